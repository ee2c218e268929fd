import io
import random
import struct
import subprocess

import pytest
from scapy.layers.inet import IP, TCP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, fragment6
from scapy.layers.l2 import ARP, Dot1Q, Ether

from analyzer.errors import InputError
from analyzer.formats.recording import RecordingWriter
from analyzer.offline import BusFrame, Chunk, Log, Note
from dissectors import Frame
from dissectors.framings.standard import encode_record
from dissectors.framings.usbcan import encode_variable
from tests.offline_support import FILES, Result, pcap, random_frames
from tests.support import require_tool

FRAMES = [Frame(0x100 + n, bytes([n + 1] * 8)) for n in range(20)]
NAMES = [str(frame) for frame in FRAMES]
STREAM = b"".join(encode_record(frame, False) for frame in FRAMES)
LINK = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:07")
HOST, UNIT = ("192.0.2.1", 50000), ("192.0.2.7", 8234)


def tcp(seq, data=b"", ends=(UNIT, HOST), flags="A", ack=0):
    (source, sport), (target, dport) = ends
    return (
        LINK
        / IP(src=source, dst=target)
        / TCP(sport=sport, dport=dport, seq=seq % 2**32, ack=ack, flags=flags)
        / data
    )


def socketcan(frame, order=">"):
    head = struct.pack(order + "IBBxx", frame.socketcan_id, frame.length, frame.socketcan_flags)
    return head + frame.data.ljust(64 if frame.fd else 8, b"\0")


@pytest.mark.parametrize("seed", range(4))
def test_tcp_with_reordering_overlaps_retransmissions_and_a_sequence_wrap(seed):
    chance, first = random.Random(seed), 2**32 - 100
    cuts = [0, *sorted(chance.sample(range(1, len(STREAM)), 12)), len(STREAM)]
    spans = [(cuts[n], cuts[n + 1]) for n in range(13)] + [
        (at, at + 40) for at in chance.sample(range(200), 5)
    ]
    chance.shuffle(spans)
    result = Result(pcap(1, [tcp(first - 1, flags="SA"), *(tcp(first + a, STREAM[a:b]) for a, b in spans)]))
    assert (result.frames, result.faults, set(result.column("sent"))) == (NAMES, [], {False})


@pytest.mark.parametrize("acknowledged", [True, False])
def test_a_gap_is_reported_and_no_frame_is_made_across_it(acknowledged):
    ack = [tcp(1, ends=(HOST, UNIT), ack=131)] * acknowledged
    result = Result(pcap(1, [tcp(1, STREAM[:59]), tcp(73, STREAM[72:130]), *ack, tcp(131, STREAM[130:])]))
    assert result.frames == NAMES[:4] + NAMES[6:]
    assert [fault.detail[:20] for fault in result.faults if fault.cause == "gap"] == ["13 bytes are missing"]


def test_a_snapshot_length_and_a_loss_before_the_fin_are_gaps():
    cut = bytes(tcp(1, STREAM[:130]))
    result = Result(pcap(1, [(cut[:-26], len(cut)), tcp(131, STREAM[130:247]), tcp(261, flags="FA")]))
    assert (result.frames, result.causes) == (NAMES[:8] + NAMES[10:19], ["gap", "gap"])


def test_each_conversation_has_its_own_framing_and_services_are_left_out():
    def udp(sport, dport, data):
        return LINK / IP(src=HOST[0], dst=UNIT[0]) / UDP(sport=sport, dport=dport) / data

    other = (("192.0.2.9", 20001), HOST)
    packets = [
        udp(5000, 48899, b"www.usr.cn"),
        udp(5353, 5353, b"x"),
        LINK / ARP(hwsrc=LINK.src, psrc=HOST[0]),
    ]
    capture = pcap(
        1, [*packets, tcp(1, STREAM[:20]), tcp(1, encode_variable(FRAMES[0]), other), tcp(21, STREAM[20:39])]
    )
    result = Result(capture)
    assert [(r.channel, r.framing) for r in result.records] == [
        ("udp0", "at"),
        ("tcp0", "standard"),
        ("tcp0", "standard"),
        ("tcp1", "usbcan"),
        ("tcp0", "standard"),
    ]
    assert "1 of other hosts or services, 1 not TCP or UDP" in result.said
    assert Result(capture, unit="192.0.2.9:20001").frames == NAMES[:1]
    assert set(Result(capture, unit="50000").column("sent")) == {True}


@pytest.mark.parametrize("again", [10, 9000])
def test_a_new_connection_between_the_same_ports(again):
    def connection(seq):
        return [tcp(seq, ends=(HOST, UNIT), flags="S"), tcp(seq + 1, STREAM[:26], (HOST, UNIT))]

    result = Result(pcap(1, connection(9000) + connection(again)))
    assert (result.frames, result.faults) == (NAMES[:2] * 2, [])


def test_vlan_ipv6_ethernet_padding_and_fragments():
    datagram = UDP(sport=8234, dport=50000) / STREAM
    tagged = LINK / Dot1Q(vlan=5) / IPv6(src="2001:db8::7", dst="2001:db8::1") / datagram
    pieces = [LINK / piece for piece in fragment(IP(src=UNIT[0], dst=HOST[0]) / datagram, 96)]
    pieces += [
        LINK / piece
        for piece in fragment6(
            IPv6(src="2001:db8::8", dst="2001:db8::1") / IPv6ExtHdrFragment() / datagram, 144
        )
    ]
    padded = [bytes(tcp(1 + at, STREAM[at : at + 2])).ljust(60, b"\0") for at in range(0, 26, 2)]
    assert Result(pcap(1, [tagged, *reversed(pieces), *padded])).frames == NAMES * 3 + NAMES[:2]


def test_ftdi_status_bytes_are_taken_off():
    def packet(kind, endpoint, data):
        return struct.pack("<HQIHBHHBBI", 27, 1, 0, 9, 1, 1, 5, endpoint, kind, len(data)) + data

    descriptor = bytes.fromhex("12 01 0002 000000 08 0304 0160 0006 01 02 03 01")
    transfer = b"".join(b"\x01\x60" + STREAM[at : at + 62] for at in range(0, len(STREAM), 62))
    result = Result(
        pcap(249, [packet(2, 0x80, descriptor), packet(3, 0x81, b"\x01\x60"), packet(3, 0x81, transfer)])
    )
    assert (result.frames, result.faults) == (NAMES, [])


@pytest.mark.parametrize(("file_order", "id_order"), ["<>", ">>", "<<"])
@pytest.mark.parametrize("fd", [False, True])
def test_socketcan_in_any_byte_order_and_across_windows(file_order, id_order, fd, monkeypatch):
    monkeypatch.setattr("analyzer.formats.pcap.BLOCK", 5000)
    frames = list(random_frames(600, fd=fd, errors=True))
    result = Result(pcap(227, [socketcan(frame, id_order) for frame in frames], file_order))
    assert (result.column("value"), result.column("time")) == (frames, list(range(1000, 1600)))


@pytest.mark.parametrize("container", ["pcapng", "nsecpcap", "modpcap"])
def test_containers_that_editcap_writes(container, tmp_path):
    frames = list(random_frames(300, fd=True))
    (tmp_path / "in").write_bytes(pcap(227, map(socketcan, frames)))
    command = [require_tool("editcap"), "-F", container, "-t", "0.25", "-a", "7:a comment", "in", "out"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    result = Result(tmp_path / "out")
    assert (result.column("value"), result.records[1].time) == (frames, 1001.25)


def test_a_packet_that_is_no_frame_is_reported_in_place():
    good = socketcan(FRAMES[0])
    result = Result(pcap(227, [good, good[:10], good[:4] + b"\xff" + good[5:], good]))
    assert result.column("kind") == ["frame", "fault", "fault", "frame"]
    assert "packet 2" in result.faults[0].detail


@pytest.mark.parametrize("name", ["socketcan.pcap", "tcp.pcapng"])
def test_a_cut_capture_yields_its_whole_packets(name):
    result = Result((FILES / name).read_bytes()[:-3])
    assert (len(result.frames), result.causes) == (3, ["file-cut-short"])


def test_a_cut_blf_file_is_announced():
    assert "file-cut-short" in Result((FILES / "vector.blf").read_bytes()[:-20]).causes


@pytest.mark.parametrize(
    ("name", "block"),
    [
        ("socketcan.pcap", struct.pack("<4I", 0, 0, 1 << 30, 1 << 30)),
        ("tcp.pcapng", struct.pack("<3I", 6, 1 << 30, 0)),
        ("vector.blf", b"LOBJ" + struct.pack("<HHII", 16, 1, 1 << 30, 10)),
    ],
)
def test_an_oversized_block_is_refused_after_the_frames_before_it(name, block):
    frames = []
    with pytest.raises(InputError, match="16 MiB"):
        frames.extend(Log(io.BytesIO((FILES / name).read_bytes() + block)).frames())
    assert len(frames) == 4


def test_a_capture_of_something_else_is_named():
    with pytest.raises(InputError, match="link type 127"):
        Result(pcap(127, [b"radio"]))


def recording():
    file = io.BytesIO()
    writer = RecordingWriter(file)
    writer.settings(1, "can316", "header-tail", {"header": 2, "tail": 3, "can_id": 0x55, "future": []})
    writer.host(2, b"\x02\x02\x11", True)
    writer.can(2.5, Frame.parse("055#1122"), False)
    writer.host(3, b"\x22\x03\x02", True)
    writer.settings(4, "can316", "transparent", {"with_info": True, "with_id": True})
    writer.host(5, bytes.fromhex("01 0123 AA"), False)
    writer.host(6, bytes.fromhex("01 0123 AA"), True)
    writer.settings(7, "can316", "modbus-rtu", {"mode": "modbus"})
    writer.can(8, Frame.parse("008#000300000001"), False)
    return file.getvalue()


def test_settings_in_a_recording_switch_the_framing():
    result = Result(recording())
    assert result.frames == ["055#1122", "055#1122", "123#AA", "001#010123AA", "008#000300000001"]
    assert " ".join(result.column("kind")) == "note data frame fault note frame data note frame modbus"


def test_the_entries_of_a_recording_are_its_reads_unchanged():
    entries = list(Log(io.BytesIO(recording())).entries())
    assert isinstance(entries[0], Note)
    assert entries[1:3] == [
        Chunk(2, b"\x02\x02\x11", True, "host", packet=2),
        BusFrame(2.5, Frame.parse("055#1122"), False, "can"),
    ]


def test_a_recording_from_a_later_version_is_refused():
    with pytest.raises(InputError, match="format 7"):
        Result(recording().replace(b'"canproof": 1', b'"canproof": 7'))
