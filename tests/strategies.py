"""Hypothesis strategies that tests of several packages share."""

from hypothesis import strategies as st

from dissectors import Frame
from dissectors.frame import FD_LENGTHS, max_id


def awkward_bytes(min_size=0, max_size=40):
    """Bytes rich in the values that start and end frames."""
    byte = st.sampled_from(b"\xaa\x55\x00\x01\x03\xc2\xd1\xff\x10") | st.integers(0, 255)
    return st.lists(byte, min_size=min_size, max_size=max_size).map(bytes)


@st.composite
def frames(draw, fd=False, remote=True):
    extended = draw(st.booleans())
    identifier = draw(st.integers(0, max_id(extended)))
    if fd and draw(st.booleans()):
        length = draw(st.sampled_from(FD_LENGTHS))
        data = draw(st.binary(min_size=length, max_size=length))
        return Frame(identifier, data, extended=extended, fd=True, brs=draw(st.booleans()))
    if remote and draw(st.integers(0, 4)) == 4:
        return Frame(identifier, extended=extended, remote=True, remote_length=draw(st.integers(0, 8)))
    return Frame(identifier, draw(awkward_bytes(max_size=8)), extended=extended)
