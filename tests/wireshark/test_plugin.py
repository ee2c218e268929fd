"""What a user of Wireshark sees."""

import json
import random
import subprocess

import pytest

from analyzer.formats.recording import RecordingWriter
from analyzer.wireshark.install import generate, personal_places
from dissectors import Frame
from dissectors.framings.modbus_rtu import encode_rtu
from dissectors.framings.modbus_segments import segment
from dissectors.framings.standard import encode_record
from dissectors.framings.usbcan import encode_variable
from tests.offline_support import pcap
from tests.support import canproof, require_tool
from tests.wireshark import traffic
from tests.wireshark.peers import LOAD, PASSES, ROOT, column, fields, infos, tshark

H, F = bytes.fromhex, Frame.parse
CAPTURES = ROOT / "captures"
REGISTERS = [str(value) for value in (10, 0, 0, 20, 0, 0, 23, 44, 55, 200)]


@pytest.fixture
def recording(tmp_path):
    return lambda *steps: traffic.write_recording(tmp_path / "r.pcapng", steps)


def test_the_info_column(recording):
    path = recording(
        ("usbcan", {}),
        (True, H("aa 55 12 03 01 00 00 00 00 00 00 00 00 00 01 00 00 00 00 17")),
        (False, H("AA C2 03 01 11 22 55  AA F2 78 56 34 12 55  AA C2 03 01 11 22 54  AA")),
        (False, H("C0 01 00 55")),
        ("standard-fd", {}),
        (True, encode_record(F("123##1AABB"), fd=True)),
        ("at", {}),
        (True, b"AT+CAN=%s\r"),
        (False, b"\r\nERROR:4\r\n"),
    )
    assert infos(path) == [
        "settings usbcan",
        "settings-variable: 500 kbit/s, standard, filter 0x0, mask 0x0, normal, send once",
        "103#1122; 12345678#R2; [wrong end byte, 7 bytes]; [1 byte pending]",
        "001#",
        "settings standard-fd",
        "123##1AABB",
        "settings at",
        "AT+CAN=%s",
        "ERROR:4 (bad value)",
    ]
    rows = fields(path, "_ws.col.Source _ws.col.Protocol canproof.part_in canproof.decoded_in", "-2")
    assert rows[1:4] == [["host", "usbcan", "", ""], ["unit", "usbcan", "", "4"], ["unit", "usbcan", "3", ""]]


def test_filters_see_fields_that_are_not_displayed():
    path = CAPTURES / "usbcan-damaged.pcapng"
    counts = {
        "canproof": 7,
        "canproof.usbcan": 7,
        "canproof.usbcan.dlc == 2": 7,
        "canproof.fault.check_code": 1,
    }
    for expression, count in counts.items():
        assert len(tshark("-r", path, "-Y", expression).splitlines()) == count
    assert "Wrong end byte" in tshark("-r", path, "-q", "-z", "expert")


def test_one_pass_and_two_show_the_same(recording):
    path = recording(*traffic.random_steps(random.Random(5), 40), "end")
    names = "_ws.col.Info _ws.col.Protocol can.id modbus.func_code _ws.expert.message canproof.fault.offset"
    assert fields(path, names) == fields(path, names, "-2")


@pytest.mark.parametrize("transport", ["serial", "tcp"])
def test_packets_read_the_same_in_whatever_order_they_are_clicked(tmp_path, recording, transport):
    """sharkd dissects as the window does: all packets once, then those that are asked for."""
    rng, places = random.Random(6), personal_places()
    generate(places.plugin)
    if transport == "serial":
        path, decode_as = recording(*traffic.random_steps(rng, 6)), []
    else:
        path, decode_as = tmp_path / "t.pcap", ["-d", "tcp.port==20,canproof.standard"]
        path.write_bytes(pcap(1, traffic.tcp_connections(rng, "standard", 6)))
        places.extcaps[0].parents[1].mkdir(parents=True)
        entry = "decode_as_entry: tcp.port,20,(none),CANPROOF.STANDARD\n"
        (places.extcaps[0].parents[1] / "decode_as_entries").write_text(entry)
    expected = infos(path, "-2", *decode_as)
    order = list(range(1, len(expected) + 1))
    order += [*rng.sample(order, len(order)), *order[::-1], 5, 5]
    calls = [
        ("load", {"file": str(path)}),
        *(("frame", {"frame": n, "proto": True, "columns": True}) for n in order),
    ]
    requests = [json.dumps({"jsonrpc": "2.0", "id": 1, "method": m, "params": p}) + "\n" for m, p in calls]
    done = subprocess.run(
        [require_tool("sharkd"), "-"], input="".join(requests), capture_output=True, text=True
    )
    answers = [json.loads(line)["result"] for line in done.stdout.splitlines() if line][1:]
    for number, answer in zip(order, answers, strict=True):
        assert answer == answers[number - 1]
        assert (
            answer["col"][-1].replace("\\t", " ").split() == expected[number - 1].replace("\\t", " ").split()
        )
    assert any("#" in info for info in expected)


def test_thousands_of_frames_in_one_packet(recording):
    frames = [Frame(n % 2048, b"\x01") for n in range(10_000)]
    path = recording(("usbcan", {}), (False, b"".join(map(encode_variable, frames))))
    assert column(path, "can.id") == [str(frame.id) for frame in frames]


def test_j1939_is_decoded_above_a_frame(recording):
    path = recording(
        ("standard", {}), *[(False, encode_record(F("18FEF100#1122334455667788"), fd=False))] * 2
    )
    for pgn, protocol, info in fields(
        path, "j1939.pgn _ws.col.Protocol _ws.col.Info", "-d", "can.subdissector,j1939"
    )[1:]:
        assert (pgn, protocol) == ("65265", "J1939")
        assert info.startswith("18FEF100#1122334455667788 PGN: ")


@PASSES
def test_the_manuals_modbus_example_has_its_register_numbers(passes):
    rows = fields(CAPTURES / "modbus-rtu.pcapng", "modbus.regnum16 modbus.regval_uint16", *passes)
    replies = [[cell.split(",") for cell in row] for row in rows if "," in row[0]]
    assert replies == [[[str(n) for n in range(99, 109)], REGISTERS]] * 4  # both ways, on both sides
    assert column(CAPTURES / "modbus-rtu.pcapng", "modbus.request_frame", *passes)[:2] == ["3", "2"]


def test_segments_inside_the_adapters_frames(recording):
    wire = b"".join(encode_variable(Frame(1, data)) for data in segment(b"\x03\x14" + bytes(20), fd=False))
    path = recording(("usbcan", {}), (False, wire[:30]), (False, wire[30:]))
    options = "-2", "-d", "can.subdissector,canproof.modbus_segments"
    rows = fields(path, "canproof.modbus_segments.counter modbus.func_code _ws.expert.message", *options)
    assert rows[1:] == [["1,2", "", ""], ["3,4", "3", ""]]


@pytest.mark.parametrize("framing", ["usbcan", "standard", "standard-fd", "header-tail", "modbus-rtu", "at"])
def test_a_recording_that_names_no_framing_is_detected(recording, framing):
    frame = F("123#1122334455667788")
    wire = {
        "usbcan": encode_variable(frame),
        "header-tail": H("AA 03 01 02 04 FF"),
        "modbus-rtu": encode_rtu(1, H("03 0063 0001")),
        "at": b"AT+VER\r\n",
    }.get(framing) or encode_record(frame, fd=framing == "standard-fd")
    path = recording((False, wire[:1]), (False, wire[1:]), (False, wire))
    assert column(path, "_ws.col.Protocol", "-2") == ["canproof", framing, framing]
    assert column(path, "_ws.expert.message", "-2") == []


def test_a_heartbeat_is_found_by_the_same_filter_after_conversion(tmp_path):
    original, converted = CAPTURES / "can315-client.pcapng", tmp_path / "c.pcapng"
    assert canproof("convert", original, converted).returncode == 0
    assert (
        column(converted, "canproof.heartbeat") == column(original, "canproof.heartbeat") == [b"alive".hex()]
    )
    assert (
        len(canproof("decode", original, "-Y", "canproof.heartbeat", "--format", "jsonl").stdout.splitlines())
        == 1
    )


@PASSES
def test_converted_connections_stay_apart(tmp_path, passes):
    """Two masters ask the same address at once; the one that asked first is answered first."""
    talk = [
        ((20, True), encode_rtu(1, H("03 0063 0001"))),
        ((21, True), encode_rtu(1, H("03 0007 0001"))),
        ((20, False), encode_rtu(1, H("03 02 000A"))),
        ((21, False), encode_rtu(1, H("03 02 000B"))),
        ((20, False), encode_rtu(1, H("03 02 000C"))[:4]),
        ((21, False), encode_rtu(1, H("03 02 000C"))[4:]),
    ]
    path = traffic.write_packets(tmp_path / "t.pcap", traffic.network_packets("tcp", talk))
    canproof("convert", path, tmp_path / "c.pcapng", "--framing", "modbus-rtu")
    rows = fields(tmp_path / "c.pcapng", "modbus.regnum16 modbus.regval_uint16", *passes)
    assert [row for row in rows if row[1]] == [["99", "10"], ["7", "11"]]
    assert column(tmp_path / "c.pcapng", "canproof.fault.offset", *passes) == ["7", "7"]


@PASSES
def test_frame_fields_off_leaves_the_frames_and_the_faults(passes):
    path, names = CAPTURES / "usbcan-damaged.pcapng", "_ws.col.Info can.id canproof.fault.cause"
    off = ["-o", "canproof.frame_fields:false", *passes]
    assert fields(path, names, *off) == fields(path, names, *passes)
    for capture in (path, CAPTURES / "usbcan-variable.pcapng"):
        assert column(capture, "canproof.usbcan.dlc", *off) == []
        assert column(capture, "canproof.usbcan.dlc", *passes)


def test_one_id_in_frames_of_changing_shape(recording):
    texts = ["123#1122334455667788", "123#11", "123#R1", "123##011", "123##111", "123#11", "123#R", "123#"]
    path = recording(("standard-fd", {}), *((False, encode_record(F(text), fd=True)) for text in texts))
    assert infos(path)[1:] == texts
    assert column(path, "can.len") == list("81111100")


@pytest.mark.parametrize(
    ("preference", "complaint"),
    [
        ("id_length:9", b"must be a number from 1 to 4"),
        ("heartbeat:beat", b"must be bytes in hex or text:WORD"),
    ],
)
def test_a_preference_out_of_range_is_named(recording, preference, complaint):
    arguments = [*LOAD, "-r", recording((True, b"\x01\x23\x11")), "-o", "canproof.framing:transparent-id"]
    done = subprocess.run(
        [require_tool("tshark"), *arguments, "-o", f"canproof.{preference}"], capture_output=True
    )
    assert f"canproof.{preference.partition(':')[0]} ".encode() + complaint in done.stderr
    assert b"123#11" in done.stdout


def test_notes_may_hold_anything(tmp_path):
    with (tmp_path / "n.pcapng").open("wb") as file:
        writer = RecordingWriter(file)
        writer.note(
            0, "scenario", id='a "b" \\ \x1b[2J é %s', nested=[{"event": "settings"}, [], {}, None, -1.5e3]
        )
        writer.note(0, "settings", framing=["usbcan"], settings=7)
        writer.note(
            0, "settings", framing="header-tail", settings={"header": [1], "tail": 1e99, "can_id": True}
        )
        writer.host(0, H("AA 01 07 FF"), True)
        writer.host(0, b"", True)
        writer.note(0, "problem", cause="gap", detail="3 bytes are missing")
    data = (tmp_path / "n.pcapng").read_bytes()
    assert infos(tmp_path / "n.pcapng") == [
        'scenario a "b" \\ \\u001b[2J \\u00e9 %s',
        "settings",
        "settings header-tail",
        "001#07",
        "",
        "problem; [3 bytes are missing]",
    ]
    (tmp_path / "n.pcapng").write_bytes(data.replace(b'"event": "scenario"', b"[" * 19))
    assert infos(tmp_path / "n.pcapng")[0] == ""


def test_a_recording_opens_without_the_plugin():
    rows = fields(CAPTURES / "standard.pcapng", "exported_pdu.exported_pdu can.id _ws.malformed", load=[])
    assert rows[1:3] == [["88123456781122334455667788", "", ""], ["", str(0x12345678), ""]]


def test_a_real_modbus_line_a_byte_at_a_time(samples, recording):
    lines = (samples / "modbus-rtu/flowmeter.frames.txt").read_text().splitlines()
    wires = [H(line.split(maxsplit=2)[2]) for line in lines]
    path = recording(("modbus-rtu", {}), *((None, bytes([byte])) for wire in wires for byte in wire))
    assert column(path, "modbus.func_code") == [str(wire[1] & 0x7F) for wire in wires]


def test_a_converted_modbus_tcp_capture(samples, tmp_path):
    original = samples / "modbus-tcp/plc4x-manual-test-capture.pcapng"
    assert canproof("convert", original, tmp_path / "c.pcapng").returncode == 0
    assert column(tmp_path / "c.pcapng", "modbus.regnum16") == column(original, "modbus.regnum16")
