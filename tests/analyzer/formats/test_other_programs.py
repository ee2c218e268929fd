"""Logs of other programs and of people's scripts: each gives the right frames, a fault or a refusal."""

import io
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import can
import numpy as np
import pytest

from analyzer.errors import InputError
from analyzer.formats import source
from analyzer.offline import Log
from tests.offline_support import FILES, Result, candump_log, random_frames
from tests.support import require_tool

CASES = FILES / "cases"
WIRE, FRAME = "AA C2 03 01 0A 22 55", "103#0A22"
FORMATS = {
    "arduino-mcp-can.txt": "frame-lines",
    **{
        f"asc-{kind}.asc": "asc"
        for kind in ("classic-in-canfd-line", "negative-time", "symbolic-names", "txrq")
    },
    "blf-error-frames.blf": "blf",
    "busmaster.log": "busmaster",
    **dict.fromkeys(("canhacker-classic.trc", "canhacker-v3.trc"), "canhacker"),
    **dict.fromkeys(("cantest.csv", "savvycan-generic.csv"), "frame-table"),
    "crtd.crtd": "crtd",
    **dict.fromkeys(("decimal-list.txt", "python-bytes-repr.txt", "python-logging-prefix.txt"), "byte-lines"),
    **dict.fromkeys(("script-jsonl.jsonl", "serial-port-monitor.txt"), "byte-lines"),
    "sigrok-cli-uart.txt": "sigrok-text",
    "strace-read.txt": "strace",
    "iso-time-with-zone.txt": "tagged-hex",
    "kvaser-canking.txt": "kvaser",
    "python-can-printer.txt": "python-can-printed",
    "saleae-can-table.csv": "saleae-can",
    "slcan-text.txt": "slcan",
    "teraterm-stamped-binary.log": "stamped-binary",
    **{f"trc-{kind}.trc": "trc" for kind in ("1-2", "error-frames", "fd-esi-flags")},
}


def expected(name):
    own = (CASES / name).with_suffix(".expected")
    return (own if own.exists() else CASES / "usual.expected").read_text().split()


def wire_bytes(text):
    return b"".join(entry.data for entry in Log(io.BytesIO(text.encode())).entries())


@pytest.mark.parametrize("name", FORMATS)
def test_each_file_gives_its_frames(name):
    result = Result(CASES / name)
    assert (result.format, result.frames, result.faults) == (FORMATS[name], expected(name), [])
    assert "goes back" not in result.said


@pytest.mark.parametrize("name", [name for name in FORMATS if not name.startswith(("blf", "teraterm"))])
def test_encodings_and_line_ends_change_nothing(name):
    text = "\n".join((CASES / name).read_bytes().decode("gbk").splitlines())
    for variant in (text.encode("utf-8-sig"), text.replace("\n", "\r\n\r\n").encode("utf-16") + b"\n\0"):
        assert Result(variant).records == Result(CASES / name).records


@pytest.mark.parametrize("name", FORMATS)
def test_a_cut_file_gives_no_wrong_frame_unannounced(name):
    content, frames = (CASES / name).read_bytes(), expected(name)
    for size in range(len(content) // 2, len(content), 5):
        try:
            result = Result(content[:size])
        except InputError:
            continue
        assert result.frames == frames[: len(result.frames)] or "may be cut short" in result.said, size


@pytest.mark.parametrize("name", ["modbus-poll.txt", "libmodbus-debug.txt"])
def test_modbus_tools(name):
    result = Result(CASES / name)
    assert (result.column("kind"), result.column("sent")) == (["modbus"] * 4, [True, False] * 2)


def test_asc_from_log2asc_reads_as_the_log_that_it_was_made_from():
    frames = list(random_frames(300, fd=True))
    for options in ([], ["-f"]):
        command = [require_tool("log2asc"), *options, "can0"]
        made = subprocess.run(command, input=candump_log(frames).encode(), capture_output=True, check=True)
        result = Result(made.stdout)
        assert (result.frames, result.faults) == (list(map(str, frames)), [])


@pytest.mark.parametrize(("ending", "fd"), [("asc", True), ("blf", True), ("trc", False)])
def test_what_python_can_writes(tmp_path, ending, fd):
    frames = [frame for frame in random_frames(6000, fd=fd) if fd or not frame.remote]
    with can.Logger(tmp_path / f"log.{ending}") as writer:
        for number, frame in enumerate(frames):
            writer.on_message_received(frame.to_message(1_700_000_000 + number / 8))
    result = Result(tmp_path / f"log.{ending}")
    assert (result.frames, result.faults) == (list(map(str, frames)), [])
    assert result.records[-1].time - result.records[0].time == (len(frames) - 1) / 8


def test_a_message_name_that_looks_like_hex_is_no_id():
    lines = (
        "1.0 1 Ace Rx d 1 11 Length = 1 BitCount = 1 ID = 5x",
        "2.0 1 ACC Rx d 1 11",
        "3.0 1 Pump Rx d 1 11",
    )
    result = Result("\n".join([*lines, ""]))
    assert (result.frames, [fault.line for fault in result.faults]) == (["00000005#11"], [2, 3])


def test_blf_counts_requests_and_other_objects_and_reports_damage():
    def whole(kind, flags):
        return struct.pack("<4sHHLLL4xQHBBL8s", b"LOBJ", 32, 1, 48, kind, 2, 0, 1, flags, 1, 0x123, b"\x11")

    header = struct.pack("<4sL136x", b"LOGG", 144)
    result = Result(header + whole(1, 2) + whole(1, 1) + whole(4, 0) + b"damage" * 9)
    assert (result.frames, result.column("sent")[0], result.causes) == (["123#11"], True, ["unreadable"])
    assert "not CAN frames: 2" in result.said


@pytest.mark.parametrize(
    "text",
    [
        f"Tx:000040-{WIRE}\nRx:000041-{WIRE}\n",
        f"0040 {WIRE}\n0041 {WIRE}\n",
        f"got len=07 {WIRE}\ngot seq 41 {WIRE}\n",
        f'{{"raw": "{WIRE}"}}\n{{"event": "open"}}\n{{"raw": "{WIRE}"}}\n',
        f"10: {WIRE}\n11: {WIRE}\n",
        f"10:20:30.100 RX 000998 {WIRE}\n10:20:30.200 RX 000999 {WIRE}\n",
        f'{WIRE}    ....."U\n{WIRE}\t|....."U|\n',
    ],
)
def test_counters_and_text_columns_are_not_wire_bytes(text):
    assert wire_bytes(text) == bytes.fromhex(WIRE) * 2


@pytest.mark.parametrize("heading", ["", "RX: ", "[10/03/2026 09:41:07] Read data (COM4)\n"])
def test_a_text_column_that_looks_like_hex(heading):
    assert wire_bytes(f"{heading}41 31 42 32   A1B2\n43 33 44 34   C3D4\n") == b"A1B2C3D4"


def test_a_serial_monitors_dump_needs_no_framing_to_vouch_for_it():
    result = Result("[10/03/2026 09:41:07] Written data (COM4)\n41 31 42 32   A1B2\n43 33   C3\n")
    assert (result.column("raw"), result.column("sent")) == ([b"A1B2C3"], [True])


def test_wide_gaps_between_bytes_are_no_text_column():
    assert wire_bytes("30 31  01\n00 01   02\n") == b"01\1\0\1\2"


@pytest.mark.parametrize(
    "line", ["10:20:30.100 RX 18DAF110 02 AA 55", "18DAF110 2 AA 55", "ID=18daf110 len=2 aa55"]
)
def test_an_id_and_a_length_are_not_wire_bytes(line):
    assert Result(f"{line}\n{line}\n").frames == ["18DAF110#AA55"] * 2


@pytest.mark.parametrize("radix", ["o", "d", "x"])
def test_od_in_each_radix(radix):
    data = bytes(range(70)) + bytes(90)
    dump = subprocess.run(
        [require_tool("od"), f"-A{radix}", "-tx1"], input=data, capture_output=True, check=True
    )
    assert wire_bytes(dump.stdout.decode()) == data


def test_a_direction_in_the_place_of_candumps_channel():
    for count in (2, 200):
        result = Result(candump_log(random_frames(count), channels=("RX0", "TX1")))
        assert (result.column("sent"), set(result.column("channel"))) == (
            [False, True] * (count // 2),
            {"can0"},
        )


def test_a_frame_line_is_never_a_title():
    result = Result(";$FILEVERSION=1.1\n1) 1.5 Rx 02A4 2 1C\n2) 2.5 Rx 02A4 1 1C\n")
    assert (result.frames, result.faults[0].line) == (["2A4#1C"], 2)
    assert Result(CASES / "trc-decimal-comma.trc").frames == ["2A4#1C00", "0B3#7F02"]


def test_a_string_that_strace_cut_is_a_gap():
    whole = 'read(3, "\\252\\302\\3\\1\\n\\"U", 64) = 7\n'
    result = Result(whole * 3 + 'read(3, "\\252\\302"..., 64) = 40\n' + whole)
    assert (result.frames, "gap" in result.causes) == ([FRAME] * 4, True)


def test_stamps_in_a_binary_log_are_found_across_blocks():
    stamped = b"[2026-03-10 09:41:07.250] "
    content = stamped + bytes.fromhex(WIRE).replace(b"\n", b"\n" + stamped) * 9000
    assert len(content) > 4 * source.HEAD
    assert Result(content).frames == [FRAME] * 9000


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ((CASES / "utf8-mangled-binary.log").read_bytes(), "EF BF BD"),
        ("base hex timestamps absolute\n1.5 1 123 Rx d 8 11\n", "line 2: the length is 8"),
        ("Time Stamp,ID,Extended,Bus,LEN,D1\n", "no frame and no byte could be read"),
        ("Bench 2\n1;2;3;4.5;a\n", r"not understood: '1;2;3;4\.5;a'(?!.*--framing transparent)"),
        ("id,data,name\n1,12,Ann\n2,14,Bo\n", "no framing fits"),
        ("[x] - buy milk\n[ ] - call back\n", "no known log format"),
        ("Some words here.\n" * 40 + "123#11\n", "no known log format"),
        ("weights = [1, 2, 3]\nsizes = [4, 5, 6]\n", "no framing fits"),
        ('{"id": 291, "data": "aac203010a2255"}\n', "no known log format"),
        (Path(shutil.__file__).read_bytes(), "no known log format"),
    ],
    ids=range(10),
)
def test_refusals_name_the_cause(content, message):
    with pytest.raises(InputError, match=message):
        Result(content)


def test_asc_reads_as_asc2log_reads_it():
    """Without error frames, requests to send and names, which asc2log gives in other ways or not at all."""
    frames = list(random_frames(300, fd=True))
    written = [
        subprocess.run(
            [require_tool("log2asc"), *options, "can0", "can1"],
            input=candump_log(frames, channels=("can0", "can1")).encode(),
            capture_output=True,
            check=True,
        ).stdout
        for options in ([], ["-f"])
    ]
    for content in *written, (CASES / "asc-classic-in-canfd-line.asc").read_bytes():
        log = subprocess.run([require_tool("asc2log")], input=content, capture_output=True, check=True).stdout
        ours, theirs = Result(content), Result(log)
        assert ours.frames and (ours.frames, ours.column("sent")) == (theirs.frames, theirs.column("sent"))
        assert ours.column("channel") == theirs.column("channel")
        steps = [np.diff(result.column("time")) for result in (ours, theirs)]
        assert steps[0] == pytest.approx(steps[1], abs=2e-6)


MEMORATOR = """Kvaser Memorator Log
====================
Settings:
   Format of data field: {}
   Format of id field:   HEX
   Time Chan   Identifier Flags        DLC  Data   Counter
0.100000  Trigger (type=0x1, active=0x00, pre-trigger=0, post-trigger=-1)
"""


@pytest.mark.parametrize(
    ("text", "frames"),
    [
        (
            MEMORATOR.format("HEX")
            + "0.5  1  123x  Rx   2  10 20   1\n0.6  2  7FF  Tx   R  3  RTR   2\n"
            + f"0.7  1  12  Rx  FB  9  {'0A ' * 12} 3\n0.8  1  ErrorFrame  Rx  ERROR FRAME  4\n",
            ["00000123#1020", "7FF#R3", "012##1" + "0A" * 12, "20000080#" + "00" * 8],
        ),
        (MEMORATOR.format("DEC") + "0.5  1  123  Rx   2   10  20   1\n", ["123#0A14"]),
        (
            " 0  00000123   1  10   1.000000 R\n 0  00000000   ErrorFrame  1.100000 R\n",
            ["123#10", "20000080#" + "00" * 8],
        ),
        (" 0  000000123   2  001  200   1.000000 R\n", ["07B#01C8"]),
        (" 0  123   2  10  20   1.000000 R\n", ["07B#0A14"]),
    ],
    ids=range(5),
)
def test_kvaser(text, frames):
    result = Result(text)
    assert (result.frames, result.faults) == (frames, [])


def test_savvycan_writes_milliseconds_in_busmasters_format():
    assert Result("22:20:14:992 Rx 0 0000021A s 1 FE\n").column("time") == [22 * 3600 + 20 * 60 + 14.992]


def test_the_adapters_program_can_still_be_named():
    path = FILES / "usbcan-program.txt"
    assert Result(path, input_format="usbcan-program").records == Result(path).records


@pytest.mark.parametrize("options", [[], ["-f", "-tt", "-xx"], ["-r", "-y"]])
def test_all_that_strace_writes_of_a_real_program(tmp_path, options):
    script = f"""
import os, tty
ours, theirs = os.openpty()
tty.setraw(theirs)
os.write(ours, bytes.fromhex("{WIRE}") * 3)
print(os.read(theirs, 99))
"""
    command = [require_tool("strace"), "-o", tmp_path / "trace", *options, sys.executable, "-S", "-c", script]
    if subprocess.run(command, capture_output=True, check=False).returncode:
        pytest.skip("strace may not trace here")
    result = Result(tmp_path / "trace")
    assert (result.frames, result.column("sent")) == ([FRAME] * 6, [True] * 3 + [False] * 3)


def test_strace_joins_a_call_that_another_thread_interrupted():
    text = (
        "[pid 11] read(3,  <unfinished ...>\n[pid 12] close(9) = 0\n"
        '[pid 11] <... read resumed>"\\252\\302\\3\\1\\n\\"U", 64) = 7\n'
    )
    assert Result(text).frames == [FRAME]
