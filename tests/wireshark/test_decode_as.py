"""Captures that are not our own."""

import random
import struct
from collections import Counter

import pytest
from scapy.layers.inet import TCP

from analyzer.offline import read_records
from dissectors import Frame
from dissectors.framings.modbus_segments import segment
from dissectors.framings.standard import encode_record
from dissectors.framings.usbcan import encode_variable
from tests.offline_support import pcap
from tests.wireshark import traffic
from tests.wireshark.peers import PASSES, column, fields, infos

H, F = bytes.fromhex, Frame.parse
REPLY = segment(b"\x03\x14" + bytes(range(20)), fd=False)


@PASSES
@pytest.mark.parametrize("link_type", [227, 113], ids=["SocketCAN", "Linux cooked"])
def test_segments_on_top_of_any_can_capture(tmp_path, passes, link_type):
    frames = [Frame(n, data, extended=n > 1) for data in [H("00 03 0063 000A"), *REPLY] for n in (1, 0x1234)]
    with (tmp_path / "can.pcap").open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type))
        for junk, frame in enumerate(frames):  # old kernels leave the reserved bytes as they were
            cooked = struct.pack(">HHH8xH", 0, 280, 0, 12) if link_type == 113 else b""
            head = struct.pack("<IBxBx" if cooked else ">IBxBx", frame.socketcan_id, frame.length, junk)
            packet = cooked + head + frame.data.ljust(8, b"\0")
            file.write(struct.pack("<4I", 0, 0, len(packet), len(packet)) + packet)
    options = "-d", "can.subdissector,canproof.modbus_segments", *passes
    rows = fields(tmp_path / "can.pcap", "mbtcp.unit_id modbus.request_frame canproof.part_in", *options)
    assert rows[-2:] == [["1", "1", "3,5,7"], ["52", "2", "4,6,8"]]


def test_at_on_its_udp_port_needs_no_decode_as(tmp_path):
    talk = [b"www.usr.cn", b"192.168.0.7,D4AD20010203,USR-CAN315", b"AT+SOCKBEN=ON\r", b"\r\nERROR:2\r\n"]
    packets = traffic.network_packets("udp", [((48899, n % 2 == 0), data) for n, data in enumerate(talk)])
    path = traffic.write_packets(tmp_path / "at.pcap", packets)
    assert fields(path, "canproof.at.kind canproof.at.command canproof.at.error") == [
        ["keyword", "", ""],
        ["identity", "", ""],
        ["request", "SOCKBEN", ""],
        ["blank,error", "", "2"],
    ]


@PASSES
@pytest.mark.parametrize(
    ("order", "preference", "identifiers", "causes"),
    [
        ([0, 1, 1, 2, 3], None, [1, 2, 3, 4, 5, 6], []),
        ([0, 1, 1, 2, 3], "tcp.no_subdissector_on_error:false", [1, 2, 3, 4, 5, 6], []),
        ([0, 2, 1, 3], "tcp.reassemble_out_of_order:true", [1, 2, 3, 4, 5, 6], []),
        ([0, 2, 3], None, [1, 5, 6], ["cut-short", "gap", "noise"]),
    ],
    ids=["repeated", "repeated and passed on", "out of order", "lost"],
)
def test_tcp_trouble(tmp_path, passes, order, preference, identifiers, causes):
    wire = b"".join(encode_variable(Frame(n, bytes(8))) for n in range(1, 7))
    packets = traffic.network_packets("tcp", [((20, False), wire[at : at + 20]) for at in range(0, 80, 20)])
    path = traffic.write_packets(tmp_path / "t.pcap", [packets[n].copy() for n in order])
    options = ["-d", "tcp.port==20,canproof.usbcan", *passes, *(["-o", preference] if preference else [])]
    rows = fields(path, "can.id canproof.fault.cause", *options)
    found = [[word for row in rows for word in row[n].split(",") if word] for n in (0, 1)]
    assert found == [list(map(str, identifiers)), causes]


@pytest.mark.parametrize("protocol", ["canproof", "canproof.standard"])
def test_a_can315s_own_packets_by_preference(tmp_path, protocol):
    mac, record = H("D4AD20BEB029"), encode_record(F("123#"), fd=False)
    inside = encode_record(Frame(0x124, b"50% beat"), fd=False)
    talk = [(False, mac), (False, b"50% beat" + record + mac), (False, inside), (True, record), (True, mac)]
    packets = traffic.network_packets("tcp", [((20, sent), data) for sent, data in talk])
    path = traffic.write_packets(tmp_path / "t.pcap", packets)
    options = ["-2", "-d", f"tcp.port==20,{protocol}", "-o", "canproof.registration:d4:ad:20:be:b0:29"]
    assert infos(path, *options, "-o", "canproof.heartbeat:text:50% beat") == [
        "registration D4AD20BEB029",
        'heartbeat "50% beat"; 123#; registration D4AD20BEB029',
        "124#3530252062656174",
        "123#",
        "[frame cut short, 6 bytes]",
    ]


def test_a_real_usb_capture(samples):
    options = "-d", "usb.device==0x0001000a,canproof.transparent"
    rows = fields(samples / "usb/cdc-acm-usbmon.dev10.pcapng", "usb.src canproof.transparent.data", *options)
    sent, received = (
        H("".join(data for source, data in rows if (source == "host") == way)) for way in (True, False)
    )
    assert sent == received
    assert len(sent) == 48
    assert sent.endswith(b"testing\rhello\r")


@PASSES
@pytest.mark.parametrize("framing", ["usbcan", "standard"])
def test_connections_that_come_and_go_read_as_in_decode(tmp_path, passes, framing):
    path = tmp_path / "t.pcap"
    path.write_bytes(pcap(1, traffic.tcp_connections(random.Random(framing), framing, 25)))
    records = list(read_records(path, framing=framing))
    rows = fields(path, "can.id canproof.fault.cause", "-d", f"tcp.port==20,canproof.{framing}", *passes)
    identifiers, causes = (
        Counter(filter(None, ",".join(cells).split(","))) for cells in zip(*rows, strict=True)
    )
    assert identifiers == Counter(str(frame.id) for record in records for frame in record.frames)
    assert causes == Counter(record.value.cause for record in records if record.kind == "fault")
    assert causes["gap"] > 10


@PASSES
def test_a_fin_shows_what_was_pending(tmp_path, passes):
    data, fin = traffic.network_packets("tcp", [((20, False), H("AA C8 AA C0 01 00 55")), ((20, False), b"")])
    fin[TCP].flags = "FA"
    path = traffic.write_packets(tmp_path / "t.pcap", [data, fin])
    options = "-d", "tcp.port==20,canproof.usbcan", *passes
    assert infos(path, *options) == ["[7 bytes pending]", "[frame cut short, 2 bytes]; 001#"]


def test_a_fin_that_overtakes_the_data_waits_for_it(tmp_path):
    wire = b"".join(encode_variable(Frame(n)) for n in (1, 2))
    first, late, fin = traffic.network_packets(
        "tcp", [((20, False), data) for data in (wire[:7], wire[7:], b"")]
    )
    fin[TCP].flags = "FA"
    path = traffic.write_packets(tmp_path / "t.pcap", [first, fin, late])
    options = "-d", "tcp.port==20,canproof.usbcan", "-o", "tcp.reassemble_out_of_order:true"
    assert (column(path, "can.id", *options), column(path, "canproof.fault.cause", *options)) == (
        ["1", "2"],
        [],
    )


@PASSES
def test_segments_to_two_clients_stay_apart(tmp_path, passes):
    talk = [((port, False), encode_record(Frame(1, data), fd=False)) for data in REPLY for port in (20, 21)]
    path = traffic.write_packets(tmp_path / "t.pcap", traffic.network_packets("tcp", talk))
    options = "-d", "tcp.port==20-21,canproof.standard", "-d", "can.subdissector,canproof.modbus_segments"
    rows = fields(path, "modbus.func_code canproof.part_in _ws.expert.message", *options, *passes)
    assert rows == [["", "", ""]] * 6 + [["3", "1,3,5", ""], ["3", "2,4,6", ""]]


def test_segments_on_two_buses_of_a_cooked_capture_stay_apart(tmp_path):
    packets = [
        struct.pack(">HxxIHxx8x", 12, bus, 280) + struct.pack("<IB3x8s", 1, len(data), data)
        for data in REPLY
        for bus in (3, 4)
    ]
    (tmp_path / "any.pcap").write_bytes(pcap(276, packets))
    rows = fields(
        tmp_path / "any.pcap", "canproof.part_in", "-d", "can.subdissector,canproof.modbus_segments"
    )
    assert rows[-2:] == [["1,3,5"], ["2,4,6"]]


@pytest.mark.parametrize("protocol", ["canproof", "canproof.usbcan"])
def test_a_user_link_type(tmp_path, protocol):
    wire = b"".join(encode_variable(Frame(n, b"\x01")) for n in (1, 2, 3))
    (tmp_path / "serial.pcap").write_bytes(pcap(147, [wire[:8], wire[8:]]))
    table = f'uat:user_dlts:"User 0 (DLT=147)","{protocol}","0","","0",""'
    assert infos(tmp_path / "serial.pcap", "-o", table) == ["001#01; [2 bytes pending]", "002#01; 003#01"]


def test_a_keyword_of_the_users_own_ends_with_its_datagram(tmp_path):
    packets = traffic.network_packets("udp", [((48899, True), data) for data in (b"find-me", b"AT+VER\r")])
    path = traffic.write_packets(tmp_path / "at.pcap", packets)
    assert (
        infos(path)
        == [record.value.text for record in read_records(path, framing="at")]
        == ["find-me", "AT+VER"]
    )
