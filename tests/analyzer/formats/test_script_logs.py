"""Logs of people's own scripts, and tables with named columns, in the spellings that public ones have."""

import re
from datetime import UTC, datetime

import pytest

from analyzer.errors import InputError
from dissectors import Frame
from dissectors.framings.usbcan import encode_variable
from tests.offline_support import Result

FRAMES = ["2A4#1C00E7095A0A3381", "0B3#7F02", "18FE4A21#0D0A55AA0007C419", "5D0#00469B", "61E#A5", "2A4#"]
START = datetime(2026, 3, 10, 9, 41, 7, 250000)
SIDES = [False, True] * 3


def written(template, header=""):
    """A line for each frame, 10 ms apart. The template is an f-string; `b` is the data, and `w` the adapter's bytes."""
    lines = [header] if header else []
    for n, frame in enumerate(map(Frame.parse, FRAMES)):
        names = {"n": n, "i": frame.id, "x": frame.extended, "b": frame.data, "w": encode_variable(frame)}
        names |= {"d": "TX" if SIDES[n] else "RX", "ms": 250 + 10 * n, "l": len(frame.data)}
        names["each"] = lambda data, form, between=" ": between.join(format(byte, form) for byte in data)
        names["text"] = lambda data: re.sub(rb"[^ -~]", b".", data).decode()
        lines.append(eval(f'f"""{template} """', names)[:-1].replace("␤", "\n"))
    return "\n".join([*lines, ""])


def check(text, name, start=None):
    result = Result(text)
    assert (result.format, result.frames, result.faults) == (name, FRAMES, []), text
    if "TX" in text:
        assert result.column("sent") == SIDES
    if start is not None:
        assert result.column("time") == pytest.approx([start + n / 100 for n in range(6)], abs=1e-5, rel=0)
    return result


@pytest.mark.parametrize(
    "template",
    [
        "{d},{w.hex(' ')}",
        "{n + 8};{d};{w.hex(' ')};ok",
        '"{d}","{w.hex()}"',
        "{w.hex(' ')} {d}",
        "{d} ({len(w)} bytes): {w.hex(':')}",
        "{d} {len(w)} {w.hex(' ')}",
        "log {d}: {w.hex(' ')} ({len(w)} bytes)",
        "log {d}: {w.hex(' ')}   |{text(w)}|",
        "main.py:41 {d} {w.hex('-').upper()}",
        "{d} <Buffer {w.hex(' ')}>",
        "log {d} {[hex(byte) for byte in w]}",
        "log {d} {each(w, '#x', ', ')}",
        "log {d} {each(w, 'X')}",
        "log {d}: {each(w, 'd')}",
        "{d} {tuple(w)}",
        "{d} {[byte - 256 * (byte > 127) for byte in w]}",
        "{d} {{{each(w, 'd', ',')}}}",
        "{d} {bytearray(w)} len={len(w)}",
        "{d} {w.hex().encode()}",
        "log {d} {chr(34)}{''.join(chr(92) + format(byte, 'o') for byte in w)}{chr(34)}",
        "log {d} {''.join(chr(92) + format(byte, '#04x')[1:] for byte in w)}",
        '{{"dir": "{d}", "bytes": {list(w)}}}',
        '{{"{d}": "{w.hex()}"}}',
        '{{"dir": "{d}", "data": "{__import__("base64").b64encode(w).decode()}"}}',
        '{{"dir": "{d}", "buffer": {{"type": "Buffer", "data": {list(w)}}}}}',
        "{d} of {len(w)} bytes␤  {w[:4].hex(' ')}␤  {w[4:].hex(' ')}",
        "got {d}: {w[:4].hex(' ')}␤  {w[4:].hex(' ')}",
        "got {d}: {w.hex(' ')}␤retry 10␤waiting for {n + 20} s",
    ],
)
def test_bytes_in_any_spelling(template):
    check(written(template), "byte-lines")


STAMPS = [
    "2026-03-10 09:41:07,{ms}",
    "10 Mar 2026 09:41:07.{ms}",
    "10-MAR-26 09:41:07.{ms}",
    "March 10, 2026 9:41:07.{ms} AM",
    "[Tue Mar 10 09:41:07.{ms} 2026]",
    "[10/Mar/2026:09:41:07.{ms}]",
    "2026-Mar-10 09:41:07.{ms}",
    "2026年3月10日 09:41:07.{ms}",
    "20260310 09:41:07.{ms}",
    "20260310T094107.{ms}",
    "2026-03-10;09:41:07.{ms}",
    "2026-03-10 09:41:07.{ms}.0",
    "{46091 + (34867 + ms / 1000) / 86400:.10f}",
]


@pytest.mark.parametrize("stamp", STAMPS)
@pytest.mark.parametrize(
    ("rest", "name"),
    [(" DEBUG {d} {w}", "byte-lines"), (" {d} {i:03X} [{l}] {b.hex(' ')}", "frame-lines")],
)
def test_a_date_in_any_spelling(any_zone, stamp, rest, name):
    assert "left out of line" not in check(written(stamp + rest), name, START.timestamp()).said.replace(
        "DEBUG", ""
    )


@pytest.mark.parametrize(
    ("stamp", "start"),
    [
        ("1773135667{ms}", datetime(2026, 3, 10, 9, 41, 7, 250000, UTC).timestamp()),
        ("{ms}ms", 0.25),
        ("millis={ms}", 0.25),
        ("t_us: {ms}000", 0.25),
        ("[  12.{ms}]", 12.25),
        ("12,{ms};", 12.25),
        ("09:41:07,{ms};", 34867.25),
        ("41:07.{ms}", 2467.25),
        ("12s {ms}ms", 12.25),
        ("ts_sec: 12, ts_usec: {ms}000,", 12.25),
        ("I (12{ms}) twai:", 12.25),
        ("09:41:07, {ms} DEBUG", 34867.25),
        ('"09:41:07";"{ms} INFO', 34867.25),
    ],
)
def test_a_time_in_any_unit(stamp, start):
    check(written(stamp + " log {d} {w}"), "byte-lines", start)
    check(written(stamp + " {d} {i:03X} {l} {b.hex(' ')}"), "frame-lines", start)


@pytest.mark.parametrize(
    ("prefix", "part"),
    [
        ("09:41:07, {ms}", "250"),
        ("09:41:07;{ms}", "250"),
        ("03-10 09:41:07.{ms}", "03"),
        ("2026-03-10 09:41:07 CEST", "CEST"),
        ("1{ms}", "1250"),
        ("+0.010", "[+]?0.010"),
        ("dt=0.010", "0.010"),
    ],
)
def test_what_may_be_a_time_is_never_left_out_in_silence(prefix, part):
    for rest in " log {w}", " ID {i:03X} {l} {b.hex(' ')}":
        assert re.search(f"(?i)not read as a time.*'{part}", Result(written(prefix + rest)).said)


def test_a_date_without_a_year_gets_a_notice():
    result = check(written("Mar 10 09:41:07 pi app[812]: {w.hex(' ')}"), "byte-lines")
    assert f"{datetime.fromtimestamp(result.records[0].time):%m-%d %X}" == "03-10 09:41:07"
    assert "have no year" in result.said


@pytest.mark.parametrize(
    ("words", "sent"),
    [
        ("sent in 3 ms:", True),
        ("device -> host", False),
        ("PC -> device", True),
        ("09:41:07.250 -> got", None),
    ],
)
def test_directions(words, sent):
    assert set(Result(written(words + " {w}")).column("sent")) == {sent}


def test_two_ports_are_two_streams():
    text = written("COM3 got {w[:3].hex(' ')}␤COM4 got {w.hex(' ')}␤COM3 got {w[3:].hex(' ')}")
    assert Result(text).frames == [frame for frame in FRAMES for _ in range(2)]


@pytest.mark.parametrize(
    "template",
    [
        "09:41:07,{i:X},{l},{each(b, '02X', ',')}",
        "[2026-03-10 09:41:07.{ms}] {d}:{i:#x},{l},{b.hex(' ')}",
        "2026-03-10 09:41:07,{ms} - can.rx - INFO - {d} message with ID {i:#x}, length {l}: {b.hex()}",
        "{d} Message(arbitration_id={i:#x}, is_extended_id={x}, dlc={l}, data={bytearray(b)})",
        '{{"t": 1.{ms}, "dir": "{d}", "id": {i}, "ext": {str(x).lower()}, "dlc": {l}, "data": {list(b)}}}',
        '{{"can_id": "{i:#x}", "data": "{b.hex()}"}}',
        "ID: {i:#x} Data: {each(b, '#04x')}",
        "ID: {i:X} DLC: {l} Data: {each(b, 'X')}",
        "ID: {i:#x} DLC: {l} Data: {each(b, 'd')}",
        "{1000 + 7 * n} {i:X} {l} {b.ljust(8, bytes(1)).hex(' ')}",
        "{n} 1.{ms} 0.01 can{n % 2} {i:X}{'x' * x} {d} d {l} {b.hex(' ')}",
        "{i:X},{0},{int(x)},{l},{b.hex()}",
        "{i:03X} {l} {b.hex(' '):24}  |{text(b)}|",
        "Engine_{n} {i:X} {l} {b.hex(' ')}",
        "CAN{d} {i:X} {l} {b.hex(' ')}",
        "id={i:#x} extd={'Y' if x else 'N'} rtr=N dlc={l} data={b.hex(' ')}",
        "ID={i:#x} IDE={4 * x} RTR=0 DLC={l} Data={b.hex(' ')}",
        "bridge: {d} frame {format(i, '08X' if x else '03X')}#{b.hex()}",
        "ID:{i:#x} DLC:{l} {' '.join(f'D{at}:{byte:02X}' for at, byte in enumerate(b))}",
        "接收 09:41:07.{ms} 帧ID:{i:08X} 数据帧 {'扩展帧' if x else '标准帧'} DLC:{l:02} Data:{b.hex(' ')}",
    ],
)
def test_frames_in_any_spelling(template):
    check(written(template), "frame-lines")


def test_flags_of_a_scripts_frames():
    lines = {
        "ID: 0x123 EXT DLC: 1 Data: 11": "00000123#11",
        "ID: 0x123 DLC: 2 Data: REMOTE REQUEST FRAME": "123#R2",
        "ID: 0x123 R DLC: 0": "123#R",
        "ID: 0x123 fd=1 brs=1 DLC: 9 Data:" + " FD" * 12: "123##1" + "FD" * 12,
        "ID: 0x80000123 DLC: 1 Data: 11": "00000123#11",
        "Error frame": "20000080#" + "00" * 8,
    }
    assert Result("\n".join([*lines, ""])).frames == list(lines.values())


@pytest.mark.parametrize(
    ("header", "template", "start"),
    [
        (
            "序号,传输方向,时间戳,ID,帧格式,帧类型,长度,数据,",
            "{n},{'发送' if n % 2 else '接收'},09:41:07.{ms}.0,0x{i:08X},"
            "{'扩展帧' if x else '标准帧'},数据帧,0x{l:02X},{b.hex(' ')} ,",
            34867.25,
        ),
        (
            "序号,时间标识,名称,帧ID(靠右对齐),数据长度,数据(HEX)",
            "{n},0x{ms * 10:X},,{i:08X},{l},{b.hex(' ')}",
            0.25,
        ),
        (
            "Time [s],Packet,Type,Identifier,Control,Data,CRC,ACK",
            "0.{ms},{n},DATA,{i:#05x},{l:#x},{each(b, '#04x')},0x12,ACK",
            0.25,
        ),
        ("time;id;dlc;data", "1.234,{ms};{i:X};{l}E+00;{b.hex()}", 1234.25),
        ("time,addr,bus,data", "0.{ms},{i:#x},0,0x{b.hex()}", 0.25),
        ("time_ms,can_id,dlc,d0,d1,d2,d3,d4,d5,d6,d7", "{ms},{i:X},{l},{each(b, 'd', ',')}", 0.25),
        ("Date;Time;ID;Len;Data", "10.03.2026;09:41:07,{ms};{i:X};{l};{b.hex()}", START.timestamp()),
        ("ts,id,dir,dlc,data", "0.{ms},{i:X},{d},{l},{each(b, '02X', ',')}", 0.25),
        (
            "TimestampEpoch;BusChannel;ID;IDE;DLC;Dir;DataBytes",
            "0.{ms};1;{i:X};{int(x)};{l};{n % 2};{b.hex()}",
            0.25,
        ),
        ("Time,ID,DLC,Data", "41:07.{ms},{i:X},{l},{b.hex()}", 2467.25),
        ("Absolute Time,ID,DLC,Data", "0.{ms},{i:X},{l},{b.hex()}", 0.25),
        ("sec,usec,id,dlc,data", "12,{ms}000,{i:X},{l},{b.hex()}", 12.25),
        ("time,ms,id,dlc,data", "09:41:07,{ms},{i:X},{l},{b.hex()}", 34867.25),
        ("Time,ID,DLC,Data", "day 3,{i:X},{l},{b.hex()}", None),
    ],
    ids=range(14),
)
def test_tables_with_named_columns(header, template, start):
    text = written(template, header)
    result = check(text, "frame-table", start)
    assert Result(text.encode("gbk")).records == result.records
    assert start or "columns left out: time" in result.said


@pytest.mark.parametrize(
    ("text", "readings"),
    [
        ("ID: 291 DLC: 1 Data: 11\n", ["291#11", "123#11"]),
        ("id,dlc,data\n291,1,11\n", ["291#11", "123#11"]),
        ("ID: 0x123 DLC: 2 Data: 1 11\n", ["123#0111", "123#010B"]),
        ("1A0 2B0 2 11 22\n", ["1A0#1122", "2B0#1122"]),
    ],
)
def test_two_readings_are_both_named_with_their_options(text, readings):
    with pytest.raises(InputError) as refusal:
        Result(text)
    options = re.findall(r"frame-(?:lines|table)\S*", str(refusal.value))
    assert [Result(text, input_format=option).frames[0] for option in options] == readings


@pytest.mark.parametrize("option", ["frame-lines:id,lenght,data", "frame-lines:id", "frame-table:x", "hex:x"])
def test_a_wrong_option_is_refused(option):
    with pytest.raises(InputError, match=r"--input-format|after a colon"):
        Result("123 1 11\n", input_format=option)


@pytest.mark.parametrize(
    "text",
    [
        "name,zip,children,age\nAnn,01234,1,25\nBo,02345,1,31\n",
        "id,length,data\n1,1,12\n2,1,14\n3,1,16\n",
        "year,month,day,rain\n2026,1,10,2.5\n2026,1,11,0.0\n2026,2,12,1.5\n",
        "static const struct frame table[] = {\n  {0x123, 2, {0x11, 0x22}},\n  {0x124, 2, {0x11, 0x23}},\n};\n",
        "type,input,output,error\n" + "float,0x3f6fd5c8,0xbce80e8e,4\n" * 3,
        "Send it like this:\n123#11\n" + "Then wait for the reply.\n" * 30,
        "1 2 3 4\n5 6 7 8\n9 10 11 12\n13 14 15 16\n",
        "0x00a0: 0x00ff,\n0x00a1: 0x00ad,\n0x00a2: 0x00bd,\n",
        "Room 101 has 1 of 20 beds.\nRoom 102 has 1 of 30 beds.\n",
        "2026-03-10 09:41:07 INFO served 10 pages in 25 ms\n2026-03-10 09:41:08 INFO served 12 pages in 31 ms\n",
    ],
)
def test_unrelated_text_is_refused(text):
    with pytest.raises(InputError):
        Result(text)


def test_bytes_that_look_like_a_label_or_a_time_are_bytes():
    assert Result("got AA C1 23 01 FD 55\n" * 2).frames == ["123#FD"] * 2
    assert Result("1A0 2 11:22\n1A0 3 12:34:56\n1A0 1 11\n").frames[1] == "1A0#123456"


def test_what_a_spreadsheet_or_a_chinese_keyboard_makes_of_a_log():
    wide = str.maketrans({chr(code): chr(code + 0xFEE0) for code in range(0x21, 0x7F)})
    for template, name in (
        ("{d},{i:X},{l},{b.hex(' ')}", "frame-lines"),
        ("log,{d},{w.hex(' ')}", "byte-lines"),
    ):
        assert (
            Result(written(template).translate(wide) + ",,,\n").records
            == check(written(template), name).records
        )
    assert Result("d1,d0,dlc,id\n22,11,2,1A0\n").frames == ["1A0#1122"]
    result = Result(written("0.{ms},{i:X},{l},{b.hex(' ')}").replace("0.260", "#DIV/0!"))
    assert [fault.line for fault in result.faults] == [2]


def test_a_label_for_the_time_is_no_direction():
    assert set(Result(written("t=0.{ms} id={i:X} dlc={l} {b.hex(' ')}")).column("sent")) == {None}


@pytest.mark.parametrize("prefix", ["{n + 8} ", "{n + 10},", "9:41 ", "2026-03-10 ", "1773135667 "])
def test_a_number_before_the_bytes_is_not_one_of_them(prefix):
    result = Result(written(prefix + "{w.hex(' ')}"))
    assert (result.frames, result.faults) == (FRAMES, [])


def test_a_flag_or_a_unit_is_no_label_of_the_next_number():
    assert set(check(written("{i:X} {'X' if x else 'S'} 0 {l} {b.hex()}"), "frame-lines").column("time")) == {
        None
    }
    check(written("{ms} ms {i:X} {l} {b.hex(' ')}"), "frame-lines", 0.25)


def test_frames_without_a_length_or_labels_are_read_as_the_refusal_advises():
    text = written("0.{ms} {i:03X} {b.hex(' ')}")
    with pytest.raises(InputError) as refusal:
        Result(text)
    assert Result(text, input_format=str(refusal.value).split()[-1]).frames == FRAMES


@pytest.mark.parametrize("stamp", STAMPS)
def test_a_long_log_that_is_read_in_bulk_has_the_same_times(stamp):
    lines = [written(stamp + " RX {w.hex(' ')}").splitlines()[n // 100] for n in range(600)]
    times = [START.timestamp() + n // 100 / 100 for n in range(600)]
    assert Result("\n".join([*lines, ""])).column("time") == pytest.approx(times, abs=1e-5, rel=0)


def test_a_time_in_the_place_of_candumps_channel_is_a_time():
    check(written("12.{ms}  {i:03X}  [{l}]  {b.hex(' ')}"), "frame-lines", 12.25)
    assert Result(written("0  {i:03X}#{b.hex()}")).format == "candump"


@pytest.mark.parametrize(
    "text",
    [
        written("id={i:#x} tx={n % 2} dlc={l} data={b.hex()}"),
        written("09:41:07.{ms} {'->' if n % 2 else '<-'} {i:X} {l} {b.hex(' ')}"),
        written("{i:X},{n % 2 == 0},{l},{b.hex()}", "id,is_rx,dlc,data"),
        written("{i:X},{n % 2},{l},{b.hex()}", "id,tx,dlc,data"),
    ],
    ids=range(4),
)
def test_a_direction_as_a_switch_or_an_arrow(text):
    result = Result(text)
    assert (result.frames, result.column("sent")) == (FRAMES, SIDES)


@pytest.mark.parametrize("length", ["DLC: {l}", ""])
def test_a_period_after_the_data_is_no_byte(length):
    assert Result(written("ID: {i:#x} " + length + " Data: {b.hex(' '):26} 10 ms")).frames == FRAMES


def test_milliseconds_without_leading_zeros():
    text = "".join(f"09:41:07:{ms} RX AA C1 23 01 11 55\n" for ms in (5, 80, 250))
    assert Result(text).column("time") == pytest.approx([34867.005, 34867.08, 34867.25], abs=1e-6, rel=0)


def test_a_time_on_a_line_of_its_own():
    check(written("[2026-03-10 09:41:07.{ms}]␤{d}: {w.hex(' ')}"), "tagged-hex", START.timestamp())


@pytest.mark.parametrize(
    ("template", "name"),
    [
        ("-----␤Get data from ID: {i:#X}␤{each(b, 'X', chr(9))}", "arduino-example"),
        (
            "Received {'extended ' * x}packet with id {i:#x} and length {l}␤{each(b, 'X')}␤",
            "arduino-example",
        ),
        ("--  {format(i, '08x' if x else '03x')}   [{l}]  {b.hex(' ')}", "candump"),
        ("can0  {format(i, '08X' if x else '03X')}   [{l}]  {b.hex(' ')} :: Engine(Speed: 1 rpm)", "candump"),
    ],
    ids=["seeed", "arduino-can", "zephyr", "cantools"],
)
def test_what_the_examples_of_libraries_print(template, name):
    check(written(template), name)
