import io
import random
import subprocess
from datetime import datetime

import pytest

from analyzer.errors import InputError
from analyzer.formats import lines, source
from analyzer.formats.bulk_lines import BulkLines
from analyzer.offline import Log
from tests.offline_support import FILES, Result, candump_log, random_frames
from tests.support import require_tool

WIRE = "AA C2 03 01 0A 22 55"
FRAME = "103#0A22"


@pytest.mark.parametrize(
    "text",
    [
        WIRE,
        "aac203010a2255",
        "0xAA, 0xC2, 0x03, 0x01, 0x0A, 0x22, 0x55,",
        "0xaa 0xc2 0x3 0x1 0xa 0x22 0x55",
        "0xAAC203010A2255",
        "AA-C2-03-01-0A-22-55",
        "aa:c2:03:01:0a:22:55",
        "AA,C2,03,01,0A,22,55",
        "AAh C2h 03h 01h 0Ah 22h 55h",
        "AA C2 3 1 A 22 55",
        "AA\tC2\xa003 01\n0A 22 55",
        r'"\xaa\xc2\x03\x01\x0a\x22\x55"',
        repr(bytes.fromhex(WIRE)),
        "uint8_t frame[] = {\n  0xAA, 0xC2, 0x03, 0x01, // head\n  0x0A, 0x22, 0x55\n};",
        f"# from the bench\n{WIRE}  # one frame",
        '0000   aa c2 03 01 0a 22 55                              ....."U',
        f"[2026-04-01 10:20:30.000] RX: {WIRE}",
        f"10:20:30.000 -> {WIRE}",
        f"> {WIRE}",
        "01.04.2026 10:20:30.000 [RX] - 170 194 003 001 010 034 085",
        f"[10:20:30.000]IN¡û¡ô{WIRE}",
    ],
)
def test_hex_as_people_paste_it(text):
    result = Result(text + "\n")
    assert (result.frames, result.faults) == ([FRAME], [])


def test_a_damaged_hex_line_is_not_spliced_into_a_frame():
    result = Result(f"{WIRE}\nAA C2 03 01\n0A 22 55 AA C2 0Z 01\n0A 22 55\n{WIRE}\n")
    assert (result.frames, result.causes) == ([FRAME] * 2, ["cut-short", "unreadable", "noise"])


def test_a_damaged_first_line_is_a_fault_and_no_title():
    assert Result("(1.000000) can0 123#112\n(2.000000) can0 123#11\n").faults[0].line == 1


def test_hex_cut_inside_a_byte_keeps_the_frames_of_its_last_line():
    result = Result(f"{WIRE} {WIRE} A")
    assert (result.frames, result.causes) == ([FRAME] * 2, ["file-cut-short"])


@pytest.mark.parametrize(
    "command", [["xxd"], ["xxd", "-a", "-g1", "-u"], ["xxd", "-c", "8"], ["hexdump", "-C"], ["hexdump"]]
)
def test_dumps_by_the_real_programs_with_repeated_rows(command):
    data = b"|0a 0b  c|" + bytes(100) + b"ab" * 64 + random.Random(1).randbytes(51)
    dump = subprocess.run(
        [require_tool(command[0]), *command[1:]], input=data, capture_output=True, check=True
    ).stdout
    assert b"".join(entry.data for entry in Log(io.BytesIO(dump)).entries()) == data


def test_a_missing_row_of_a_dump_is_a_gap():
    rows = (FILES / "xxd.txt").read_text().splitlines(keepends=True)
    assert "16 bytes are missing" in [fault.detail[:20] for fault in Result(rows[0] + rows[2]).faults]


def test_limits_are_refused_at_once_after_what_came_before(monkeypatch):
    class Endless(io.RawIOBase):
        given = 0

        def read(self, size):
            self.given += size
            return (b"(1.000000) can0 123#11\n" * 10_000 + b"A" * self.given)[self.given - size : self.given]

    monkeypatch.setattr(lines, "MAX_LINE", 1 << 20)
    endless, frames = Endless(), []
    with pytest.raises(InputError, match="line 10001 is longer than the limit"):
        frames.extend(Log(endless).frames())
    assert (len(frames), endless.given <= 2 * BulkLines.SCALE * source.BLOCK) == (10_000, True)
    with pytest.raises(InputError, match="1 GiB"):
        Result("00000000  01 02 03 04 05 06 07 08  |........|\n*\nffffffffff\n")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_line_numbers_hold_across_blocks(monkeypatch, end):
    monkeypatch.setattr(source, "BLOCK", 4099)
    rows = candump_log(random_frames(3000)).splitlines()
    rows[1700] = rows[2999] = "broken"
    result = Result(end.join([*rows, ""]).encode("utf-16"))
    assert (len(result.frames), [fault.line for fault in result.faults]) == (2998, [1701, 3000])
    assert result.records[1700].kind == "fault"


@pytest.mark.parametrize(
    ("line", "frame", "sent"),
    [
        ("(1.5) vcan0 123#R", "123#R", None),
        ("(1.500000) can0 123#R3 T", "123#R3", True),
        ("(1.500000) can0 123##3AABB R", "123##3AABB", False),
        ("(1.500000) can0 123#1122334455667788_C", "123#1122334455667788", None),
        ("(1.500000) can0 20000004#0004000000000000", "20000004#0004000000000000", None),
        ("123#11.22", "123#1122", None),
        ("  can0  00000123   [2]  remote request", "00000123#R2", None),
        (" (2026-04-01 10:20:30.000000)  can0  123   [2]  41 27   'A''", "123#4127", None),
        (
            "  can0  TX B -  123  [12]  00 01 02 03 04 05 06 07 08 09 0A 0B",
            "123##1000102030405060708090A0B",
            True,
        ),
        ("  can0  RX - -  123  [02]  11 22", "123##01122", False),
        ("  can0  123   [2]  00010001 00100010", "123#1122", None),
        ("  can0  123   [2]  22`11", "123#1122", None),
        ("  can0       1F   [1]  11", "01F#11", None),
        (
            "  can0  20000004   [8]  00 04 00 00 00 00 00 00   ERRORFRAME\n\tcontroller-problem{rx-error-warning}",
            "20000004#0004000000000000",
            None,
        ),
        ("\x1b[31m  can0\x1b[0m  123   [1]  11", "123#11", None),
    ],
)
def test_candump_dialects(line, frame, sent):
    result = Result(line + "\n")
    assert (result.frames, result.column("sent")) == ([frame], [sent])


def test_candump_differences_are_added_up():
    text = "".join(f" ({delta:010.6f})  can0  123   [1]  11\n" for delta in (0, 0.5, 0.25, 0.5, 0.25))
    assert Result(text).column("time") == [0, 0.5, 0.75, 1.25, 1.5]


def test_a_clock_without_a_date_runs_on_past_midnight():
    times = Result(f"[23:59:59.900]发→◇{WIRE} □\n[00:00:00.100]收←◆{WIRE}\n").column("time")
    assert times[1] - times[0] == pytest.approx(0.2)


@pytest.mark.parametrize(
    "stamp", ["01.04.2026 22:20:30.5", "4/1/2026 10:20:30.500 PM", "2026-04-01 22:20:30,500"]
)
def test_dates_in_any_order(stamp):
    assert Result(f"{stamp} [TX] - {WIRE}\n").column("time") == [
        datetime(2026, 4, 1, 22, 20, 30, 500000).timestamp()
    ]


@pytest.mark.parametrize(
    ("fraction", "seconds"), [("000144019", 0.144019), ("144019000", 0.144019), ("144019", 0.144019)]
)
def test_socat_fractions_of_every_version(fraction, seconds):
    [time] = Result(f"> 2026/04/01 10:20:30.{fraction}  length=7 from=0 to=6\n {WIRE}\n").column("time")
    assert time % 1 == pytest.approx(seconds, abs=1e-6)


def test_socat_says_how_much_is_missing():
    assert (
        "file-cut-short" in Result(f"> 2026/04/01 10:20:30.144019  length=14 from=0 to=13\n {WIRE}\n").causes
    )


@pytest.mark.parametrize(
    "text",
    [
        "[2026-04-01 10:20:30.000]# SEND ASCII>\nAT+VER\n\n[2026-04-01 10:20:30.100]# RECV ASCII>\n+VER:1\nOK\n",
        "[10:20:30.000]发→◇AT+VER\n□\n[10:20:30.100]收←◆\n+VER:1\n\nOK\n",
        "01.04.2026 10:20:30.000 [TX] - AT+VER<CR>\n01.04.2026 10:20:30.100 [RX] - +VER:1<CR><LF>\nOK<CR><LF>\n",
        "[TX]:AT+VER\n[RX]:\n+VER:1\nOK\n",
    ],
)
def test_terminal_logs_in_text_mode(text):
    assert [(r.value.text, r.sent) for r in Result(text).records] == [
        ("AT+VER", True),
        ("+VER:1", False),
        ("OK", False),
    ]


@pytest.mark.parametrize(
    "spell",
    [lambda b: f"0x{b:02x}", lambda b: f"'{b}' (0x{b:02X})", str, lambda b: f"0b {b >> 4:04b} {b & 15:04b}"],
)
def test_saleae_in_each_radix_and_as_a_european_spreadsheet_saves_it(spell):
    rows = [
        f"0,{n + 1:05};{spell(byte)};;{'Error' * (n == 4)}\n" for n, byte in enumerate(bytes.fromhex(WIRE))
    ]
    result = Result("Time [s];Value;Parity Error;Framing Error\n" + "".join(rows))
    assert (result.frames, result.causes, result.records[0].time) == ([FRAME], ["line-error"], 0.00001)


def test_silence_ends_a_packet_in_a_logic_analysers_export():
    rows = "".join(f"{time},0x{n:02X},,\n" for n, time in enumerate([0, 0.001, 0.002, 0.1, 0.101]))
    result = Result("Time [s],Value,Parity Error,Framing Error\n" + rows, framing="transparent")
    assert result.column("raw") == [b"\0\1\2", b"\3\4"]


@pytest.mark.parametrize(
    "bad", ["1.5 1 123 Rx d 8 11 22", "1.5 1 123 Rx d 2 11 ZZ", "1.5 1 123 Rx", "1.5 1 123", "1.5 CANFD 1 Rx"]
)
def test_asc_lines_that_python_can_skips_or_raises_on(bad):
    good = "1.0 1 123 Rx d 1 11\n"
    result = Result(f"base hex timestamps absolute\n{good}{bad}\n{good}")
    assert (result.frames, [fault.line for fault in result.faults]) == (["123#11"] * 2, [3])


def test_asc_in_decimal_with_relative_times():
    result = Result("base dec timestamps relative\n1.0 1 291 Rx d 1 17\n0.5 1 291 Tx d 0\n")
    assert (result.frames, result.column("time")) == (["123#11", "123#"], [1.0, 1.5])


def test_savvycan_as_a_spreadsheet_saves_it():
    rows = [
        "sep=;",
        "TIME STAMP;ID;Extended;Bus;LEN;D1;D2",
        "166.064.000;21A;FALSE;0;2;5;FE",
        "#VALUE!;21A;FALSE;0;0",
    ]
    result = Result("\n".join([*rows, ";;;;;;", ""]))
    assert (result.frames, result.records[0].time, result.faults[0].line) == (["21A#05FE"], 166.064, 4)
