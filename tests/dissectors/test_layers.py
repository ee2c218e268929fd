import struct

import can
import pytest
from scapy.layers.can import CAN, CANFD
from scapy.packet import Padding, fuzz

from dissectors import Frame
from dissectors.layers import (
    AtReply,
    AtRequest,
    HeaderTail,
    ModbusRtu,
    ModbusSegment,
    Standard,
    StandardFd,
    Transparent,
    TransparentId,
    UsbCanBaud,
    UsbCanCommand,
    UsbCanFixed,
    UsbCanIdList,
    UsbCanManualTiming,
    UsbCanSettings,
    UsbCanStatus,
    UsbCanTable,
    UsbCanVariable,
)
from dissectors.streams import Item, decoder

H = bytes.fromhex
F = Frame.parse

WORKED_EXAMPLES = [
    (UsbCanVariable, "usbcan", "AA C8 23 01 11 22 33 44 55 66 77 88 55", "123#1122334455667788"),
    (UsbCanVariable, "usbcan", "AA C2 03 01 11 22 55", "103#1122"),
    (UsbCanVariable, "usbcan", "AA E8 67 45 23 01 11 22 33 44 55 66 77 88 55", "01234567#1122334455667788"),
    (UsbCanVariable, "usbcan", "AA E2 21 30 03 01 11 22 55", "01033021#1122"),
    (UsbCanVariable, "usbcan", "aa c6 a9 03 9e 29 37 55 18 35 55", "3A9#9E2937551835"),
    (UsbCanFixed, "usbcan", "aa55 010101 23010000 08 1122334455667788 00 93", "123#1122334455667788"),
    (UsbCanFixed, "usbcan", "aa55 010201 78563412 08 0102030405060708 00 44", "12345678#0102030405060708"),
    (UsbCanFixed, "usbcan", "aa55 010101 56030000 08 1414f302aa000000 00 2b", "356#1414F302AA000000"),
    (Standard, "standard", "88 12345678 1122334455667788", "12345678#1122334455667788"),
    (Standard, "standard", "01 00000123 1100000000000000", "123#11"),
    (Standard, "standard", "81 00000123 1100000000000000", "00000123#11"),
    (Standard, "standard", "43 00000123 0000000000000000", "123#R3"),
    (StandardFd, "standard-fd", "3F 00000123" + "5A" * 64, "123##1" + "5A" * 64),
    (StandardFd, "standard-fd", "02 00000123 1122" + "00" * 62, "123#1122"),
    (Transparent, "transparent", "08 00 01 11 22 33 44 55 66 77 88", "001#1122334455667788"),
]


@pytest.mark.parametrize(("layer", "framing", "wire", "frame"), WORKED_EXAMPLES)
def test_worked_example(layer, framing, wire, frame):
    wire, frame = H(wire), F(frame)
    assert bytes(layer.from_frame(frame)) == wire
    assert layer(wire).to_frame() == frame
    followed = layer(wire + b"\xaa\x01")
    assert followed.to_frame() == frame
    assert followed[Padding].load == b"\xaa\x01"
    assert layer.from_message(layer(wire).to_message()).to_frame() == frame
    assert layer.from_can(layer(wire).to_can()).to_frame() == frame

    expected = [Item(0, wire, frame)]
    assert decoder(framing, with_info=True, with_id=True).decode(wire) == expected
    slow = decoder(framing, with_info=True, with_id=True)
    assert [e for byte in wire for e in slow.feed(bytes([byte]))] + slow.flush() == expected
    assert decoder(framing, with_info=True, with_id=True).decode(wire + b"\xff\xfe")[:1] == expected


def test_remote_frame_is_read_in_both_forms_and_built_padded():
    assert UsbCanVariable(H("aa d8 23 01 11 22 33 44 55 66 77 88 55")).to_frame() == F("123#R8")
    assert UsbCanVariable(H("aa d8 23 01 55")).to_frame() == F("123#R8")
    assert bytes(UsbCanVariable.from_frame(F("123#R2"))) == H("aa d2 23 01 00 00 55")


def test_a_value_that_is_set_is_not_computed():
    assert bytes(UsbCanVariable(dlc=9, data=b"\x11", end=0x54)) == H("aa c9 00 00 11 54")
    assert bytes(UsbCanFixed(check=0xEE))[-1] == 0xEE
    assert bytes(HeaderTail(length=3, data=H("01020304"))) == H("AA 03 01 02 03 04 FF")
    assert bytes(ModbusRtu(crc=0x1234)) == H("01 03 34 12")
    assert bytes(Standard(dlc=9, filler=b"")) == H("09 00000000")


def test_changing_a_built_layer_recomputes_its_length():
    packet = UsbCanVariable.from_frame(F("123#11"))
    packet.data = b"\x01\x02"
    assert bytes(packet) == H("aa c2 23 01 01 02 55")


@pytest.mark.parametrize(
    ("packet", "wire"),
    [
        (UsbCanSettings(once=1), "aa 55 12 03 01 00 00 00 00 00 00 00 00 00 01 00 00 00 00 17"),
        (
            UsbCanSettings(frame_type="extended", filter=0x10000100, mask=0x10000108, mode=3),
            "aa 55 12 03 02 00 01 00 10 08 01 00 10 03 00 00 00 00 00 44",
        ),
        (UsbCanIdList(ids=[0x12345678]), "aa 55 10 01 78 56 34 12 25"),
        (UsbCanIdList(code="block-list"), "aa 55 11 00 11"),
        (UsbCanStatus(), "aa 55 04" + "00" * 16 + "04"),
        (UsbCanBaud(baud="115200 baud"), "aa 55 06 02" + "00" * 15 + "08"),
        (
            UsbCanManualTiming(bs1=5, bs2=1, prescaler=8),
            "aa55 13 01 01 00000000 00000000 00 05 01 0800 00 23",
        ),
        (UsbCanTable(entries=bytes(36)), "aa 55 30 02 00" + "00" * 36 + "32"),
        (UsbCanTable(code=0x33, entries=bytes(20)), "aa 55 33 01 00" + "00" * 20 + "34"),
        (UsbCanCommand(code=0x32), "aa 55 32" + "00" * 16 + "32"),
    ],
)
def test_adapter_command(packet, wire):
    assert bytes(packet) == H(wire)
    read = UsbCanCommand(H(wire))
    assert type(read) is type(packet)
    assert read.check == H(wire)[-1]
    assert not read.payload
    [item] = decoder("usbcan").decode(H(wire))
    assert item.value.code == packet.code


@pytest.mark.parametrize("layer", [UsbCanVariable, UsbCanFixed, Standard, HeaderTail, UsbCanSettings])
def test_a_fuzzed_layer_can_be_built(layer):
    assert len({bytes(fuzz(layer())) for _ in range(50)}) > 1


def test_bytes_that_end_inside_a_number_are_refused():
    with pytest.raises(struct.error, match="identifier"):
        UsbCanVariable(H("AA C2 03"))


def test_manual_timing_rate():
    assert UsbCanManualTiming(bs1=5, bs2=1, prescaler=8).bitrate() == 500_000


def test_transparent_parts_can_be_left_out():
    frame = F("12345678#1122")
    for with_info, with_id, wire in [(1, 0, "82 1122"), (0, 1, "12345678 1122"), (0, 0, "1122")]:
        layer = Transparent.configured(with_info=with_info, with_id=with_id, extended=True)
        assert bytes(layer.from_frame(frame)) == H(wire)
        assert layer(H(wire)).to_frame(like=F("12345678#")) == frame


def test_transparent_id_examples():
    layer = TransparentId.configured(id_offset=2, id_length=3)
    assert (layer.id_offset, layer.id_length) == (2, 3)
    wire, frame = H("00 01 12 34 56 02 03 04 05 06 07"), F("00123456#0001020304050607")
    assert bytes(layer.from_frame(frame)) == wire
    assert layer(wire).to_frame() == frame
    assert bytes(TransparentId.from_frame(F("01020304#AA"))) == H("03 04 AA")
    with pytest.raises(ValueError, match="do not reach"):
        layer.from_frame(F("123#11"))


def test_header_tail_example():
    assert bytes(HeaderTail(data=H("010204"))) == H("AA 03 01 02 04 FF")
    assert HeaderTail(H("AA 03 01 02 04 FF")).to_frame(like=F("001#")) == F("001#010204")


def test_modbus_examples():
    long = H("01 03 14 00 0A 00 00 00 00 00 14 00 00 00 00 00 17 00 2C 00 37 00 C8 4E 35")
    frames = [F(f"001#{d}") for d in ("810314000A000000", "a200001400000000", "a30017002C003700", "c4c8")]
    assert ModbusRtu(long).to_frames() == frames
    assert [bytes(m) for m in ModbusRtu.from_frames(frames)] == [long]
    short = H("08 11 00 01 00 02 2D 51")
    assert ModbusRtu(short).to_frames() == [F("008#001100010002")]
    assert bytes(ModbusRtu(address=8, function=0x11, data=H("00010002"))) == short
    last = ModbusSegment.from_frame(frames[3])
    assert (last.segmented, last.segment_type, last.counter, last.data) == (1, 2, 4, b"\xc8")
    assert (
        ModbusSegment(segmented=1, segment_type="last", counter=4, data=b"\xc8").to_frame(frames[0])
        == frames[3]
    )
    with pytest.raises(ValueError, match="segment 3 where 2 was due"):
        ModbusRtu.from_frames([frames[0], *frames[2:]])


@pytest.mark.parametrize(
    ("wire", "verb", "operator", "arguments"),
    [
        (b"AT+PACKLEN?\r", b"PACKLEN", b"?", b""),
        (b"AT+RSTIM?\r\n", b"RSTIM", b"?", b""),
        (b"AT+SOCKA=TCPS,192.168.0.7,1234\r", b"SOCKA", b"=", b"TCPS,192.168.0.7,1234"),
        (b"AT+SOCKBEN=ON\r", b"SOCKBEN", b"=", b"ON"),
        (b"AT+RELD", b"RELD", b"", b""),
    ],
)
def test_at_request(wire, verb, operator, arguments):
    request = AtRequest(wire)
    assert (request.verb, request.operator, request.arguments) == (verb, operator, arguments)
    assert bytes(request) == wire


def test_at_building_and_replies():
    assert bytes(AtRequest(verb="CANMODE", arguments="NORMAL")) == b"AT+CANMODE=NORMAL\r"
    assert (
        bytes(AtReply.answering("SEARCH", 48899, "www.usr.cn"))
        == b"\r\n+SEARCH:48899,www.usr.cn\r\n\r\nOK\r\n"
    )
    reply = AtReply(b"\r\n+CANLT:OFF\r\n\r\nOK\r\n")
    assert (reply.label, reply.arguments, reply.status) == (b"+CANLT:", b"OFF", b"OK")
    assert AtReply(b"+OK\r\n").status == b"+OK"
    assert AtReply(b"\r\nERROR:4\r\n").status == b"ERROR:4"
    with pytest.raises(ValueError, match="line end"):
        bytes(AtRequest(verb="MID", arguments="x\rAT+RELD"))


def test_scapy_and_python_can_objects():
    packet = StandardFd.from_can(CANFD(identifier=5, flags="extended", fd_flags=5, data=bytes(48)))
    assert bytes(packet)[:5] == H("BE 00000005")
    assert bytes(Standard(H("02 00000123 1122000000000000")).to_can()) == bytes(
        CAN(identifier=0x123, data=H("1122"))
    )
    message = can.Message(arbitration_id=0x103, is_extended_id=False, data=[0x11, 0x22])
    assert UsbCanVariable(H("AA C2 03 01 11 22 55")).to_message().equals(message)


@pytest.mark.parametrize("layer", [UsbCanVariable, UsbCanFixed, Standard])
def test_classic_framings_refuse_fd(layer):
    with pytest.raises(ValueError, match="CAN FD"):
        layer.from_frame(F("123##011"))


@pytest.mark.parametrize(
    "text", ["12#11", "800#11", "123#1", "123#" + "00" * 9, "123##0" + "00" * 9, "123#R9", "x"]
)
def test_impossible_frames_are_refused(text):
    with pytest.raises(ValueError):
        F(text)
