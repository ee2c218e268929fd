"""A framing that no device has. test_registry.py copies it into dissectors/framings; docs/architecture.md shows it."""

from dissectors.events import Cause
from dissectors.fit import Evidence
from dissectors.frame import MAX_STANDARD_ID, Frame
from dissectors.framings.base import Framing
from dissectors.layout.fields import Bytes, CheckCode, Length, Number, Option, Require, Start
from dissectors.layout.layer import FrameLayer

SYNC = Option(0x7E, "Sync byte", "Toy mode: the first byte of a frame", range(256), hex_digits=2)


def xor(data: bytes) -> int:
    code = 0
    for byte in data:
        code ^= byte
    return code


class Toy(FrameLayer):
    """``7E 02 01 23 11 22 13``"""

    title = "Toy frame"
    layout = (
        Start("sync", SYNC, hex=True),
        Length("length", lambda data: len(data)),
        Require(Cause.DLC, lambda length: length <= 8),
        Number("identifier", size=2, hex=True),
        Bytes("data", lambda length: length),
        CheckCode("check", xor, first=1),
        Require(Cause.ID, lambda identifier: identifier <= MAX_STANDARD_ID),
    )

    @staticmethod
    def value(identifier: int, data: bytes) -> Frame:
        return Frame(identifier, data)


class ToyMode(Framing):
    name = "toy"
    title = "Toy converter frame"
    layers = (Toy,)
    evidence = Evidence.CHECKED
    sync = SYNC
