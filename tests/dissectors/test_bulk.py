import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dissectors import Frame, layers
from dissectors.framings import Framing
from dissectors.framings.standard import encode_record
from dissectors.framings.usbcan import encode_command, encode_fixed, encode_variable
from dissectors.streams import Fault, Item, ModbusMessage, decoder
from dissectors.streams.bulk import FrameColumns, fastest_decoder
from tests.strategies import awkward_bytes, frames

#: framing -> (frames that it carries, their bytes, their layer)
CODECS = {
    "usbcan-variable": (frames(), encode_variable, layers.UsbCanVariable),
    "usbcan-fixed": (frames(), encode_fixed, layers.UsbCanFixed),
    "standard": (frames(), lambda f: encode_record(f, False), layers.Standard),
    "standard-fd": (frames(fd=True), lambda f: encode_record(f, True), layers.StandardFd),
}
FRAMINGS = ["usbcan", *CODECS]


def plain(event):
    return event if isinstance(event, Fault) else (event.offset, event.value, event.note)


def in_bulk(framing, pieces):
    """All events in order, and how many of them took the short cut."""
    stream, events, taken = fastest_decoder(Framing(framing)), [], 0
    for piece in pieces:
        got = stream.harvest(piece)
        merged = [
            (at, frame, "") for at, frame in zip(got.offsets.tolist(), got.frames.frames(), strict=True)
        ]
        merged += map(plain, got.events)
        events += sorted(merged, key=lambda event: event.offset if isinstance(event, Fault) else event[0])
        taken += len(got.frames)
    return events + [plain(event) for event in stream.flush()], taken


def wires(framing):
    kinds = ["usbcan-variable", "usbcan-fixed"] if framing.startswith("usbcan") else [framing]
    return st.one_of(*(CODECS[kind][0].map(CODECS[kind][1]) for kind in kinds))


@pytest.mark.parametrize("framing", CODECS)
@given(data=st.data())
def test_what_the_layer_builds_is_taken_in_bulk(framing, data):
    strategy, _, layer = CODECS[framing]
    sent = data.draw(st.lists(strategy, max_size=8))
    events, taken = in_bulk(framing, [b"".join(bytes(layer.from_frame(frame)) for frame in sent)])
    assert [value for _, value, _ in events] == sent
    assert taken >= len(sent) - 1 or any(0xAA in frame.data for frame in sent)


@pytest.mark.parametrize("framing", FRAMINGS)
@given(data=st.data())
def test_equal_to_the_stream_decoder_on_damaged_input_in_any_pieces(framing, data):
    whole = wires(framing)
    cut = st.tuples(whole, st.integers(0, 20)).map(lambda p: p[0][: p[1]])
    stream = b"".join(data.draw(st.lists(st.one_of(whole, whole, cut, awkward_bytes()), max_size=20)))
    bounds = [0, *sorted(data.draw(st.lists(st.integers(0, len(stream)), max_size=4))), len(stream)]
    pieces = [stream[bounds[n] : bounds[n + 1]] for n in range(len(bounds) - 1)]
    assert in_bulk(framing, pieces)[0] == [plain(event) for event in decoder(framing).decode(stream)]


@pytest.mark.parametrize("framing", FRAMINGS)
@pytest.mark.parametrize("seed", range(3))
def test_equal_on_long_streams_with_lost_changed_and_added_bytes(framing, seed):
    chance = random.Random(seed)
    encoders = [CODECS[name][1] for name in CODECS if name == framing or name.startswith(framing + "-")]
    nested = bytes.fromhex("aa c0 00 00 55 aa c0 01")
    stream = bytearray()
    for _ in range(1500):
        extended = chance.random() < 0.4
        data = chance.choice([nested, bytes(8), chance.randbytes(8)])[: chance.randrange(9)]
        frame = Frame(chance.randrange(1 << (29 if extended else 11)), data, extended=extended)
        stream += chance.choice(encoders)(frame)
        if chance.random() < 0.02:
            stream += chance.choice([encode_command(4), b"\xaa\xd8\x23\x01\x55", b"\xaa" * 300, bytes(40)])
    for _ in range(150):
        at = chance.randrange(len(stream))
        stream[at : at + chance.randrange(3)] = chance.randbytes(chance.randrange(3))
    stream = bytes(stream)
    events, taken = in_bulk(framing, [stream[at : at + 3001] for at in range(0, len(stream), 3001)])
    assert events == [plain(event) for event in decoder(framing).decode(stream)]
    assert taken > 300


@pytest.mark.parametrize("framing", FRAMINGS)
@pytest.mark.parametrize(
    "stream",
    [b"\xaa" * 9000, b"\xaa\x55" * 4000, random.Random(5).randbytes(30_000)],
    ids=["AA", "AA55", "random"],
)
def test_noise_is_leapt_over_with_the_same_faults(framing, stream, monkeypatch):
    expected = [plain(event) for event in decoder(framing).decode(stream)]
    kind, judged = type(Framing(framing)), []
    judge = kind.judge
    monkeypatch.setattr(kind, "judge", lambda *arguments: judged.append(1) or judge(*arguments))
    assert in_bulk(framing, [stream])[0] == expected
    assert len(judged) < len(stream) / 50


@given(st.lists(frames(fd=True), max_size=6), st.lists(frames(), max_size=6))
def test_columns_keep_every_field(first, second):
    columns, both = FrameColumns.join([FrameColumns.of(first), FrameColumns.of(second)]), first + second
    assert list(columns.frames()) == both
    for name in ("id", "extended", "remote", "error", "fd", "brs", "esi", "length"):
        assert getattr(columns, name).tolist() == [getattr(frame, name) for frame in both]
    assert list(columns.select(columns.remote).frames()) == [frame for frame in both if frame.remote]


def test_modbus_tcp_resynchronises_and_is_the_same_byte_by_byte():
    message = bytes.fromhex("0001 0000 0006 01 03 0000 0002")
    stream = message + b"\xff\xfe\xfd" + message + message[:9]
    events = decoder("modbus-tcp").decode(stream)
    assert [e.value if isinstance(e, Item) else e.cause for e in events] == [
        ModbusMessage(1, message[7:]),
        "noise",
        ModbusMessage(1, message[7:]),
        "cut-short",
    ]
    slow = decoder("modbus-tcp")
    assert [event for byte in stream for event in slow.feed(bytes([byte]))] + slow.flush() == events
