"""The last value that each check lets through, and the first that it does not."""

import struct

import pytest

from dissectors import Frame
from dissectors.checks import modbus_crc
from dissectors.framings import Framing
from dissectors.framings.modbus_segments import segment
from dissectors.framings.usbcan import encode_fixed
from dissectors.streams import Cause, Item, ModbusMessage, Reassembler


def events_of(framing, data):
    decoder = Framing(framing).decoder()
    return decoder.feed(data) + decoder.flush()


def values(events):
    return [event.value for event in events if isinstance(event, Item)]


def reassembled(frames):
    reassembler = Reassembler()
    return [event for frame in frames for event in reassembler.feed(frame)] + reassembler.flush()


@pytest.mark.parametrize("at", [3, 4], ids=["type", "format"])
@pytest.mark.parametrize("byte", [0, 1, 2, 3])
def test_a_fixed_frames_type_and_format_are_1_or_2(at, byte):
    wire = bytearray(encode_fixed(Frame(0x123)))
    wire[at] = byte
    wire[-1] = sum(wire[2:-1]) & 0xFF
    [event] = events_of("usbcan-fixed", bytes(wire))
    assert isinstance(event, Item) if byte in (1, 2) else event.cause is Cause.FLAGS


@pytest.mark.parametrize("counter", [0, 1, 2])
def test_a_first_segment_counts_0_or_1(counter):
    [event] = reassembled([Frame(1, bytes([0x80 + counter, 3, 2])), Frame(1, bytes([0xC1 + counter, 0, 7]))])
    if counter < 2:
        assert event.value == ModbusMessage(1, b"\3\2\0\7")
    else:
        assert (event.cause, event.detail) == (Cause.LOST_SEGMENT, "first segment has counter 2")


def test_a_standard_and_an_extended_id_of_one_number_are_reassembled_apart():
    pdus = b"\x03\x08" + bytes(8), b"\x04\x08" + bytes(range(8))
    pairs = zip(segment(pdus[0], False), segment(pdus[1], False), strict=True)
    frames = [frame for short, long in pairs for frame in (Frame(1, short), Frame(1, long, extended=True))]
    assert [event.value.pdu for event in reassembled(frames)] == list(pdus)


@pytest.mark.parametrize(("size", "fits"), [(253 + 15, True), (253 + 16, False)])
def test_segments_hold_the_longest_pdu_and_a_units_padding(size, fits):
    [event] = reassembled([Frame(1, data) for data in segment(b"\x41" * size, False)])
    assert len(event.value.pdu) == size if fits else event.cause is Cause.TOO_LONG


@pytest.mark.parametrize("function", [0x01, 0x41], ids=["by-its-count", "by-its-crc"])
@pytest.mark.parametrize(("size", "fits"), [(253, True), (254, False)])
def test_an_rtu_message_has_up_to_256_bytes(function, size, fits):
    pdu = bytes([function, size - 2]) + b"\x77" * (size - 2)
    wire = b"\x01" + pdu + modbus_crc(b"\x01" + pdu).to_bytes(2, "little")
    events = events_of("modbus-rtu", wire)
    assert values(events) == ([ModbusMessage(1, pdu)] if fits else [])
    if fits:  # only a message that its count does not explain is noted as unusual
        assert bool(events[0].note) == (function == 0x41)


@pytest.mark.parametrize(("size", "fits"), [(0, False), (1, True), (253, True), (254, False)])
def test_a_tcp_message_has_a_pdu_of_1_to_253_bytes(size, fits):
    pdu = b"\x41" * size
    wire = struct.pack(">HHHB", 0x0101, 0, size + 1, 1) + pdu
    assert values(events_of("modbus-tcp", wire + b"\x41")) == ([ModbusMessage(1, pdu)] if fits else [])


@pytest.mark.parametrize("flag", ["brs", "esi"])
def test_only_a_can_fd_frame_has_brs_or_esi(flag):
    Frame(1, fd=True, **{flag: True}).validate()
    with pytest.raises(ValueError, match="only a CAN FD frame"):
        Frame(1, **{flag: True}).validate()
