import csv
import io
import json

import pytest

from analyzer.decode.records import Block
from analyzer.decode.selection import Selection
from analyzer.errors import InputError
from analyzer.offline import Log
from analyzer.output.conversion import text_printer
from analyzer.output.detail import DetailPrinter
from analyzer.output.signals import Signals
from analyzer.output.table import TablePrinter
from analyzer.output.times import Times
from dissectors import Frame
from dissectors.framings.usbcan import encode_variable
from tests.offline_support import FILES, candump_log, random_frames

PRINTERS = {
    **{kind: lambda kind=kind: text_printer(kind) for kind in ("candump", "csv", "jsonl")},
    **{
        style: lambda style=style: TablePrinter(Times(style, False))
        for style in ("auto", "seconds", "relative", "date")
    },
}
VARIED = list(random_frames(500, fd=True, errors=True))
INPUTS = {
    "log": candump_log(VARIED, channels=("can0", "vcan12")).replace("00\n", "00 T\n").encode(),
    "from zero": candump_log(VARIED, start=0, step=0.31).encode(),
    "no data": candump_log([Frame(1)] * 200).encode(),
    "raw": b"".join(encode_variable(f) + b"\xaa" * (n % 90 == 0) for n, f in enumerate(random_frames(500))),
}


def blocks(content, **options):
    return Log(io.BytesIO(content)).blocks(**options)


def printed(printer, source):
    return b"".join(printer.pages(source)).decode()


@pytest.mark.parametrize("content", INPUTS)
@pytest.mark.parametrize("kind", PRINTERS)
def test_a_batch_prints_as_its_records_do(kind, content, monkeypatch):
    monkeypatch.setattr("analyzer.output.printer.MAX_ROWS", 91)
    assert any(block.batch for block in blocks(INPUTS[content]))
    singly = [Block(list(block)) for block in blocks(INPUTS[content], bulk=False)]
    assert printed(PRINTERS[kind](), blocks(INPUTS[content])) == printed(PRINTERS[kind](), singly)


def test_candump_output_is_its_input():
    log = candump_log(VARIED, channels=("can0", "vcan12"))
    assert printed(text_printer("candump"), blocks(log.encode())) == log


def test_json_lines_have_every_field():
    rows = map(json.loads, printed(text_printer("jsonl"), blocks(INPUTS["log"])).splitlines())
    for row, frame in zip(rows, VARIED, strict=True):
        assert (row["frame"], row["id"], row["data"], row["fd"]) == (
            str(frame),
            frame.id,
            frame.data.hex().upper(),
            frame.fd,
        )


HOSTILE = "(1.000000) =1+1 1E5#1E05\n\x1b]0;title\x07\x9b2J \u202e;=cmd|x\n(2.000000) can0 123#11\n".encode()


@pytest.mark.parametrize("kind", [*PRINTERS, "detail"])
@pytest.mark.parametrize(
    "content", [HOSTILE, b"0.1 rx " + b"\x1b[2J\x07 some text of the device".hex(" ").encode()]
)
def test_control_characters_never_come_out_raw(kind, content):
    printer = DetailPrinter(Times("auto", False)) if kind == "detail" else PRINTERS[kind]()
    assert printed(printer, blocks(content, bulk=False)).replace("\n", "").isprintable()


@pytest.mark.parametrize(
    "content", [HOSTILE, b'AT+VER\r\n+VER:1,"2"\r\n=SUM(A1)\r\n-2\r\n@x\r\nOK\r\n' + b"AT\r\nOK\r\n" * 5]
)
def test_no_csv_cell_is_a_formula(content):
    text = printed(text_printer("csv"), blocks(content))
    for delimiter in ",;":
        cells = [cell for row in csv.reader(io.StringIO(text), delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]
    assert {len(row) for row in csv.reader(io.StringIO(text))} == {9}


def test_the_detail_view_has_bits_fields_and_hex():
    text = printed(DetailPrinter(Times("auto", True)), blocks((FILES / "sscom.txt").read_bytes(), bulk=False))
    second = text.split("\n\n")[1].splitlines()
    assert second[0] == "Record 2: frame, 10:20:30.125000, serial rx, usbcan, from byte 0"
    assert {"1 ..1. .... extended: extended", "2 10 F1 DA 18 identifier: 0x18daf110"} <= {
        " ".join(s.split()) for s in second
    }
    assert second[-1].startswith("  0000  AA E2 10 F1 DA 18 AA 55  55")


def test_signals_by_id_and_by_pgn():
    signals = Signals([FILES / "signals.dbc"])
    assert (
        str(signals.decode(Frame.parse("321#0102030405060708"))) == "Motor: speed = 256.5 rpm, gear = third"
    )
    assert str(signals.decode(Frame.parse("0CDAF110#AA55"))) == "Diagnosis: heat = 130 °C"
    assert str(signals.decode(Frame.parse("321#0102"))) == "Motor: speed = 256.5 rpm"
    assert signals.decode(Frame.parse("00000321#01")) is None
    with pytest.raises(InputError, match=r"candump\.log"):
        Signals([FILES / "candump.log"])


def test_the_public_nmea_database(samples):
    decoded = Signals([samples / "canboat/canboat.dbc"]).decode(Frame.parse("09F112CC#FF725AFF7FFF7FFD"))
    assert decoded.values["heading"] == pytest.approx(2.3154)


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        (
            {"ids": ["100-3FF,0x7A0"]},
            lambda r: not r.value.error and (0x100 <= r.value.id <= 0x3FF or r.value.id == 0x7A0),
        ),
        ({"ids": ["1:3"]}, lambda r: not r.value.error and r.value.id & 3 == 1),
        ({"direction": "to-device"}, lambda r: r.sent is True),
        ({"channels": ["vcan12"]}, lambda r: r.channel == "vcan12"),
        ({"since": "+0.1", "until": "0.2"}, lambda r: 0.0999 < r.time - 1_700_000_000 < 0.2001),
        ({"since": "1700000000.5"}, lambda r: r.time >= 1_700_000_000.5),
    ],
)
def test_filters_on_batches_and_on_records(options, wanted):
    records = [record for block in blocks(INPUTS["log"]) for record in block]
    expected = list(filter(wanted, records))
    assert 0 < len(expected) < len(records)
    assert [
        record for block in blocks(INPUTS["log"]) for record in Selection(**options).apply(block)
    ] == expected
    assert Selection(**options).apply(Block(records)).records == expected


def test_a_clock_time_filters_logs_with_and_without_a_date():
    for name in ("netassist.txt", "sscom.txt"):
        [block] = blocks((FILES / name).read_bytes())
        assert len(Selection(since="10:20:30.125", until="10:20:30.250").apply(block).records) == 2


@pytest.mark.parametrize(
    "options", [{"ids": ["xyz"]}, {"ids": ["5-1"]}, {"direction": "up"}, {"since": "soon"}, {"until": "nan"}]
)
def test_a_bad_filter_is_named(options):
    with pytest.raises(InputError, match=r"xyz|5-1|up|soon|nan"):
        Selection(**options)
