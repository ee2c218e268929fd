import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dissectors import Frame, layers
from dissectors.framings import Framing
from dissectors.framings.at import classify
from dissectors.framings.modbus_rtu import encode_rtu
from dissectors.framings.modbus_segments import segment
from dissectors.framings.standard import encode_record
from dissectors.framings.transparent import TransparentMode
from dissectors.framings.usbcan import encode_fixed, encode_variable
from dissectors.streams import FRAMINGS, Cause, Fault, Item, ModbusMessage, Payload, Reassembler, decoder
from tests.strategies import awkward_bytes, frames

H = bytes.fromhex
F = Frame.parse
OPTIONS = {"with_info": True, "with_id": True}

registers = st.binary(min_size=2, max_size=40).map(
    lambda d: bytes([3, len(d) // 2 * 2]) + d[: len(d) // 2 * 2]
)
requests = st.tuples(st.sampled_from([1, 3, 5, 6]), st.binary(min_size=4, max_size=4)).map(
    lambda p: bytes([p[0]]) + p[1]
)
#: framing -> (values, the bytes of a value by the fast encoder, the same by the layer)
CODECS = {
    "usbcan-variable": (frames(), encode_variable, layers.UsbCanVariable.from_frame),
    "usbcan-fixed": (frames(), encode_fixed, layers.UsbCanFixed.from_frame),
    "standard": (frames(), lambda f: encode_record(f, False), layers.Standard.from_frame),
    "standard-fd": (frames(fd=True), lambda f: encode_record(f, True), layers.StandardFd.from_frame),
    "transparent": (
        frames(fd=True),
        TransparentMode(**OPTIONS).encode,
        layers.Transparent.from_frame,
    ),
    "header-tail": (
        awkward_bytes(max_size=70).map(Payload),
        lambda p: Framing("header-tail").encode(Frame(0, p.data)),
        lambda p: layers.HeaderTail(data=p.data),
    ),
    "modbus-rtu": (
        st.builds(ModbusMessage, st.integers(1, 247), registers | requests),
        lambda m: encode_rtu(m.address, m.pdu),
        lambda m: layers.ModbusRtu(address=m.address, function=m.pdu[0], data=m.pdu[1:]),
    ),
    "modbus-tcp": (
        st.builds(ModbusMessage, st.integers(1, 247), registers | requests),
        lambda m: H("0101 0000 00") + bytes([len(m.pdu) + 1, m.address]) + m.pdu,
        lambda m: layers.ModbusTcp(transaction=0x101, address=m.address, function=m.pdu[0], data=m.pdu[1:]),
    ),
    "at": (
        st.sampled_from(["AT+VER", "AT+CAN=100,1,NDTF", "+CANLT:OFF", "OK", "ERROR:4"]).map(classify),
        lambda line: line.text.encode() + b"\r\n",
        None,
    ),
}
BYTE_FRAMINGS = [name for name in FRAMINGS if name != "modbus-segments"]


def values(events):
    return [event.value for event in events if isinstance(event, Item)]


def damaged_streams(framing):
    kinds = {"usbcan": ["usbcan-variable", "usbcan-fixed"], "transparent-id": []}.get(framing, [framing])
    whole = st.one_of(awkward_bytes(), *(CODECS[kind][0].map(CODECS[kind][1]) for kind in kinds))
    cut = st.tuples(whole, st.integers(0, 20)).map(lambda p: p[0][: p[1]])
    return st.lists(whole | whole | cut, max_size=12).map(b"".join)


@pytest.mark.parametrize("framing", CODECS)
@given(data=st.data())
def test_round_trip_and_agreement_with_the_layer(framing, data):
    strategy, encode, layer = CODECS[framing]
    sent = data.draw(st.lists(strategy, max_size=8))
    events = decoder(framing, **OPTIONS).decode(b"".join(map(encode, sent)))
    assert [event.value for event in events] == sent
    if layer:
        assert [event.raw for event in events] == [bytes(layer(value)) for value in sent]


@pytest.mark.parametrize("framing", BYTE_FRAMINGS)
@given(data=st.data())
def test_any_chunking_gives_the_same_events_and_they_tile_the_input(framing, data):
    stream = data.draw(damaged_streams(framing))
    whole = decoder(framing, **OPTIONS).decode(stream)
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)), max_size=10)))
    for bounds in ([0, *cuts, len(stream)], range(len(stream) + 1)):
        chunked = decoder(framing, **OPTIONS)
        events = [e for n in range(len(bounds) - 1) for e in chunked.feed(stream[bounds[n] : bounds[n + 1]])]
        assert events + chunked.flush() == whole
    at = 0
    for event in whole:
        assert event.offset == at
        assert event.length > 0
        assert stream[at : at + event.length].startswith(event.raw)
        at += event.length
    assert at == len(stream)


#: Garbage that no framing can tell from a frame is left out: these bytes cannot form or complete one.
GARBAGE = {
    "usbcan-variable": b"\x00\x01\x13\x7f\xaa",
    "usbcan-fixed": b"\x00\x01\xc8\x7f\xaa",
    "standard": b"\x3f\xff\x7e\xf0",
    "standard-fd": b"\x1f\xff\x7e\xf0",
    "transparent": b"\x1f\xff\x7e\xf0",
    "header-tail": b"\x00\x55\xff\x03",
    "modbus-rtu": b"\x7f\x55",
    "modbus-tcp": b"\x7f\x55",
    "at": b"\x00\xff\x1b",
}


@pytest.mark.parametrize("framing", CODECS)
@given(data=st.data())
def test_garbage_between_frames_loses_none(framing, data):
    strategy, encode, _ = CODECS[framing]
    if framing.startswith("standard"):  # a record of zeros reads the same at any alignment
        strategy = strategy.filter(lambda f: f.id > 0xFF and f.data and 0 not in f.data and f.data[-1] < 0x80)
    garbage = st.lists(st.sampled_from(GARBAGE[framing]), max_size=30).map(bytes)
    pairs = data.draw(st.lists(st.tuples(garbage, strategy), max_size=6))
    events = decoder(framing, **OPTIONS).decode(b"".join(junk + encode(value) for junk, value in pairs))
    assert values(events) == [value for _, value in pairs]


@pytest.mark.parametrize("framing", BYTE_FRAMINGS)
def test_the_buffer_is_bounded(framing):
    noise = random.Random(1).randbytes(20_000)
    stream = decoder(framing, **OPTIONS)
    for source in (noise, b"\xaa" * 8000, b"A" * 3000, H("aa 55 33 ff") + noise):
        for at in range(0, len(source), 1000):
            events = stream.feed(source[at : at + 1000])
            assert stream.buffered <= 6 + 20 * 255
            assert all(len(e.raw) <= 260 for e in events if isinstance(e, Fault))


GOOD = {
    "usbcan": "AA C2 03 01 11 22 55",
    "standard": "08 00000123 1122334455667788",
    "header-tail": "AA 03 01 02 04 FF",
    "modbus-rtu": "01 03 00 63 00 01 74 14",
}


@pytest.mark.parametrize(
    ("framing", "bad", "cause"),
    [
        ("usbcan", "AA C2 03 01 11 22 54", Cause.END_BYTE),
        ("usbcan", "AA C2 03 01 11 22", Cause.CUT_SHORT),
        ("usbcan", "AA C8 03 01", Cause.CUT_SHORT),
        ("usbcan", "AA C9 03 01 01 02 03 04 05 06 07 08 09 55", Cause.DLC),
        ("usbcan", "AA C0 00 08 55", Cause.ID),
        ("usbcan", "aa55 010101 23010000 08 1122334455667788 00 94", Cause.CHECK_CODE),
        ("usbcan", "aa55 010301 23010000 08 1122334455667788 00 95", Cause.FLAGS),
        ("usbcan", "AA 55", Cause.NOISE),
        ("standard", "09 00000123 1122334455667788", Cause.DLC),
        ("standard", "18 00000123 1122334455667788", Cause.FLAGS),
        ("standard", "08 00000800 1122334455667788", Cause.ID),
        ("standard", "08 00000123 11223344", Cause.CUT_SHORT),
        ("standard", b"Sorry,Limited".hex(), Cause.FLAGS),
        ("header-tail", "AA 03 01 02 03 04", Cause.END_BYTE),
        ("header-tail", "AA F0 01", Cause.CUT_SHORT),
        ("modbus-rtu", "01 06 00 01 00 55 18 36", Cause.CHECK_CODE),
        ("modbus-rtu", "01 06 00 01 00", Cause.CUT_SHORT),
    ],
)
def test_a_fault_has_its_offset_and_cause_and_the_next_frame_survives(framing, bad, cause):
    good, bad = H(GOOD[framing]), H(bad)
    first, fault, *rest = decoder(framing).decode(good + bad + good + good)
    assert (fault.offset, fault.raw, fault.cause) == (len(good), bad, cause)
    assert [event.raw for event in [first, *rest]] == [good] * 3


def test_the_manuals_rejected_header_tail_example():
    events = decoder("header-tail").decode(H("AA 03 01 02 03 04 FF"))
    assert [event.cause for event in events] == [Cause.END_BYTE, Cause.NOISE]


def test_remote_frames_with_and_without_filler():
    stream = H("aa d8 23 01 55  aa c2 03 01 11 22 55  aa d2 23 01 55 55 55  aa d3 23 01 55")
    assert values(decoder("usbcan").decode(stream)) == [F("123#R8"), F("103#1122"), F("123#R2"), F("123#R3")]


@pytest.mark.parametrize(
    ("framing", "wire"),
    [
        ("usbcan", "aa d8 23 01 55"),
        ("standard", GOOD["standard"]),
        ("modbus-rtu", encode_rtu(1, b"\x41\x02").hex()),
        ("at", "4f4b0d"),
    ],
)
def test_a_boundary_releases_a_held_frame(framing, wire):
    wire = H(wire)
    stream = decoder(framing)
    assert stream.feed(wire) == []
    assert [event.raw for event in stream.boundary()] == [wire]


def test_a_boundary_inside_a_frame_loses_nothing():
    for framing, wire in GOOD.items():
        stream = decoder(framing)
        events = [e for byte in H(wire) * 2 for e in stream.feed(bytes([byte])) + stream.boundary()]
        assert [event.raw for event in events] == [H(wire)] * 2


def test_packets_with_an_id_inside():
    stream = decoder("transparent-id", id_offset=2, id_length=3)
    assert values(stream.decode(H("00 01 12 34 56 02"))) == [Payload(H("000102"), 0x123456)]
    assert stream.decode(H("00 01 12"))[0].cause is Cause.CUT_SHORT


def test_an_at_dialogue():
    events = decoder("at").decode(b"+++a+ok\r\nAT+PACKLEN?\r\r\n+PACKLEN:1024\r\n\r\nOK\r\nwww.usr.cn")
    kinds = "escape acknowledge ok request blank value blank ok keyword"
    assert " ".join(line.kind for line in values(events)) == kinds


@pytest.mark.parametrize("name", ["brainchild", "flowmeter"])
def test_real_modbus_lines(samples, name):
    lines = [
        line.split(maxsplit=2)
        for line in (samples / f"modbus-rtu/{name}.frames.txt").read_text().splitlines()
    ]
    wires = [H(line[2]) for line in lines]
    assert [event.raw for event in decoder("modbus-rtu").decode(b"".join(wires))] == wires


def reassemble(frames):
    reassembler = Reassembler()
    return [event for frame in frames for event in reassembler.feed(frame)] + reassembler.flush()


@given(st.lists(st.binary(min_size=1, max_size=253), min_size=1, max_size=4), st.booleans(), st.randoms())
def test_interleaved_ids_are_reassembled_apart(pdus, fd, shuffler):
    queues = [[Frame(n, data, fd=fd) for data in segment(pdu, fd)] for n, pdu in enumerate(pdus)]
    turns = [n for n, queue in enumerate(queues) for _ in queue]
    shuffler.shuffle(turns)
    sent = [queues[n].pop(0) for n in turns]
    for frame in sent:
        frame.validate()
    assert {m.address: m.pdu for m in values(reassemble(sent))} == dict(enumerate(pdus))


@pytest.mark.parametrize("order", [[0, 2, 3], [1, 2, 3], [0, 1, 2], [0, 2, 1, 3], [0, 1, 1, 2, 3]])
def test_a_damaged_message_is_one_fault_and_the_next_survives(order):
    pieces = [Frame(1, data) for data in segment(bytes(range(1, 23)), False)]
    fault, message = reassemble([pieces[n] for n in order] + pieces)
    assert (fault.cause, fault.offset) == (Cause.LOST_SEGMENT, 0)
    assert fault.length == sum(len(pieces[n].data) for n in order)
    assert message.value.pdu == bytes(range(1, 23))


def test_a_counter_from_zero_is_taken_with_a_note():
    [item] = reassemble([F("001#8003060001000200"), F("001#C103")])
    assert "starts at 0" in item.note
