import gzip
import json
import os
import subprocess
import sys

import can
import pyarrow.parquet
import pytest

from analyzer.cli.progress import FileProgress
from dissectors import Frame
from dissectors.framings.modbus_segments import segment
from dissectors.framings.usbcan import encode_command, encode_variable
from tests.offline_support import FILES, FRAMES, Result, candump_log, random_frames
from tests.support import CANPROOF, canproof, require_tool

VARIED = list(random_frames(300, fd=True))
GOOD = encode_variable(Frame.parse("123#11"))


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "bus.log"
    path.write_text(candump_log(VARIED, channels=("can0", "can1")))
    return path


@pytest.fixture
def damaged(tmp_path):
    path = tmp_path / "damaged.bin"
    other = encode_variable(Frame.parse("456#22"))
    path.write_bytes(GOOD * 2 + GOOD[:-2] + other + encode_command(4) + GOOD[:-1] + b"\0" + other)
    return path


def frames_of(done):
    return [line.split()[2] for line in done.stdout.splitlines()]


def test_the_table_with_no_options():
    done = canproof("decode", FILES / "netassist.txt")
    assert done.stdout.splitlines()[:3] == [
        "           time  channel dir       ID  meaning",
        "10:20:30.000000  serial  tx       321  [8] 01 02 03 04 05 06 07 08",
        "10:20:30.125000  serial  rx  18DAF110  [2] AA 55",
    ]
    assert (done.returncode, "netassist" in done.stderr, "framing usbcan" in done.stderr) == (0, True, True)


def test_compressed_standard_input():
    packed = gzip.compress((FILES / "tcp.pcapng").read_bytes())
    done = subprocess.run(
        [*CANPROOF, "decode", "-", "--format", "candump"], input=packed, capture_output=True
    )
    assert [line.split()[2] for line in done.stdout.decode().splitlines()] == FRAMES


def test_faults_are_in_place_and_on_standard_error_and_fail_only_when_strict(damaged):
    table = canproof("decode", damaged)
    assert (table.returncode, ["FAULT" in line for line in table.stdout.splitlines()[1:]].index(True)) == (
        0,
        2,
    )
    strict = canproof("decode", damaged, "--strict", "--format", "candump")
    assert (strict.returncode, frames_of(strict)) == (1, ["123#11"] * 2 + ["456#22"] * 2)
    assert "wrong end byte (end-byte), 6 bytes at byte 42" in strict.stderr
    assert "left out: 1 adapter commands" in strict.stderr
    only = canproof("decode", damaged, "--faults", "--format", "jsonl").stdout.splitlines()
    assert [json.loads(line)["cause"] for line in only] == ["cut-short", "end-byte"]


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (None, [], "No such file"),
        (b"", [], "is empty"),
        (b"\n \n", [], "is empty"),
        (b"%PDF-1.4", [], "PDF"),
        (b"Dear reader,\nnothing here.\n", [], "no known log format"),
        (bytes(range(256)), [], "--framing"),
        (GOOD, ["--framing", "usbcna"], "did you mean usbcan?"),
        (GOOD, ["--set", "haeder=1"], "did you mean header?"),
        (GOOD, ["--dbc", "missing.dbc"], "missing.dbc"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(tmp_path, content, options, words):
    if content is not None:
        (tmp_path / "file").write_bytes(content)
    done = canproof("decode", tmp_path / "file", *options)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert words in done.stderr


def test_a_closed_pipe_is_quiet(tmp_path):
    (tmp_path / "big").write_bytes(GOOD * 400_000)
    with subprocess.Popen(
        [*CANPROOF, "decode", tmp_path / "big"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        child.stdout.readline()
        child.stdout.close()
        assert (len(child.stderr.readlines()), child.wait()) == (2, 0)


def test_help_and_a_plain_decode_load_nothing_heavy():
    def loaded(*arguments):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", *CANPROOF[1:], *arguments], capture_output=True, text=True
        )
        return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}

    assert "numpy" not in loaded("--help")
    assert {"numpy", "scapy", "can", "cantools", "jinja2"} & loaded("decode", FILES / "raw.bin") == {"numpy"}


def test_progress_lines_for_long_work(monkeypatch, capsys):
    monkeypatch.setattr("analyzer.cli.progress.LINE_EVERY", 0)
    FileProgress("a.log").update(3_000_000, 12_000_000)
    assert capsys.readouterr().err == "canproof: read 3 MB of a.log (25 %)\n"


def test_stats_as_text_json_and_html(log, tmp_path):
    done = canproof(
        "stats", log, "--json", tmp_path / "s.json", "--html", tmp_path / "s.html", "--bitrate", "1M"
    )
    report = json.loads((tmp_path / "s.json").read_text())
    assert (report["format"], report["frames"], report["bus_load"][0]["bitrate"]) == (1, 300, 1_000_000)
    assert ("Bus load can1" in done.stdout, (tmp_path / "s.html").read_text().count("<svg")) == (True, 3)
    named = canproof("stats", FILES / "raw.bin", "--json", "-", "--dbc", FILES / "signals.dbc", "--id", "321")
    assert [row["name"] for row in json.loads(named.stdout)["ids"]] == ["Motor"]


@pytest.mark.parametrize(
    "name", ["out.pcapng", "out.log", "out.asc", "out.blf", "out.csv", "out.jsonl", "out.pcapng.gz"]
)
def test_convert_and_read_back(log, name):
    out = log.with_name(name)
    assert canproof("convert", log, out).returncode == 0
    before, after = Result(log), Result(out)
    assert (after.column("value"), after.column("channel")) == (VARIED, before.column("channel"))
    assert after.records[-1].time - after.records[0].time == pytest.approx(299 * 0.00125, abs=2e-6)
    assert after.records[0].time == 1_700_000_000


@pytest.mark.parametrize(
    ("name", "options"), [("o.asc", []), ("o.blf", []), ("o.log", []), ("o.csv", ["--to", "python-can-csv"])]
)
def test_python_can_reads_what_convert_writes(tmp_path, name, options):
    canproof("convert", FILES / "socat-x.log", tmp_path / name, *options)
    assert [str(Frame.from_message(message)) for message in can.LogReader(tmp_path / name)] == FRAMES


def test_tshark_and_can_utils_read_what_convert_writes(log, tmp_path):
    def can_ids(path):
        command = [require_tool("tshark"), "-r", path, "-T", "fields", "-e", "can.id"]
        return [int(word) for word in subprocess.run(command, capture_output=True, check=True).stdout.split()]

    canproof("convert", log, tmp_path / "bus.pcapng")
    assert can_ids(tmp_path / "bus.pcapng") == [frame.id for frame in VARIED]
    canproof("convert", FILES / "raw.bin", tmp_path / "raw.pcapng", "--frames")
    assert can_ids(tmp_path / "raw.pcapng") == [0x321, 0x18DAF110, 0x55, 0x700]
    text = canproof("decode", tmp_path / "bus.pcapng", "-f", "candump").stdout
    long = subprocess.run([require_tool("log2long")], input=text, capture_output=True, text=True, check=True)
    assert [frame.data for frame in Result(long.stdout).column("value")] == [frame.data for frame in VARIED]


def test_parquet(log):
    canproof("convert", log, log.with_name("bus.parquet"))
    rows = pyarrow.parquet.read_table(log.with_name("bus.parquet")).to_pylist()
    assert [(r["id"], r["data"], r["length"], r["fd"]) for r in rows] == [
        (f.id, f.data, f.length, f.fd) for f in VARIED
    ]
    assert (rows[1]["time"], rows[1]["channel"], rows[1]["direction"]) == (1700000000.00125, "can1", None)


def test_pcapng_keeps_every_host_byte_and_so_the_faults(damaged):
    damaged.write_bytes(damaged.read_bytes() * 20 + bytes(200_000) + GOOD)
    canproof("convert", damaged, damaged.with_suffix(".pcapng"))
    after, before = Result(damaged.with_suffix(".pcapng")), Result(damaged)
    assert (after.column("value"), after.column("offset")) == (
        before.column("value"),
        before.column("offset"),
    )


def test_the_input_is_never_overwritten(log):
    before, link = log.read_bytes(), log.with_name("link.log")
    os.link(log, link)
    with log.open("rb") as file:
        runs = [
            canproof("convert", log, link),
            canproof("convert", "-", log, stdin=file),
            canproof("stats", log, "--json", log),
        ]
    assert ([done.returncode for done in runs], log.read_bytes()) == ([2, 2, 2], before)


def test_a_failed_conversion_leaves_the_old_file_and_no_other(tmp_path):
    (tmp_path / "in.pcap").write_bytes((FILES / "socketcan.pcap").read_bytes() + b"\xff" * 16)
    (tmp_path / "out.asc").write_text("old")
    assert canproof("convert", tmp_path / "in.pcap", tmp_path / "out.asc").returncode == 2
    assert ((tmp_path / "out.asc").read_text(), len(list(tmp_path.iterdir()))) == ("old", 2)


@pytest.mark.parametrize(
    ("expression", "offsets"),
    [("can.id == 0x456", [16, 48]), ("canproof.fault", [12, 42]), ("!canproof.fault && !can", [22])],
)
def test_a_display_filter_selects_exactly_the_matching_records(damaged, expression, offsets):
    require_tool("tshark")
    lines = canproof("decode", damaged, "-Y", expression, "-f", "jsonl").stdout.splitlines()
    assert [json.loads(line)["offset"] for line in lines] == offsets


def test_a_display_filter_on_a_log_on_segments_and_on_tcp(log):
    require_tool("tshark")
    done = canproof("decode", "-", "-Y", "can.flags.xtd == 1", "-f", "candump", input=log.read_text())
    assert frames_of(done) == [str(frame) for frame in VARIED if frame.extended]
    log.write_text(candump_log([Frame(7, data) for data in segment(b"\x03\x14" + bytes(20), False)]))
    assert "read holding registers" in canproof("decode", log, "-Y", "modbus.func_code == 3").stdout
    assert (
        frames_of(canproof("decode", FILES / "tcp.pcapng", "-Y", "ip.src == 192.0.2.7", "-f", "candump"))
        == FRAMES[1:3]
    )
    assert canproof("decode", log, "-Y", "no.such.field").returncode == 2


def test_a_display_filter_keeps_two_buses_apart(log):
    require_tool("tshark")
    pieces = segment(b"\x03\x14" + bytes(20), False)
    log.write_text(candump_log([Frame(7, data) for data in pieces for _ in "ab"], channels=("can0", "can1")))
    done = canproof("decode", log, "--framing", "modbus-segments", "-Y", "modbus", "-f", "candump")
    assert frames_of(done) == [str(Frame(7, pieces[-1]))] * 2


@pytest.mark.parametrize(
    ("expression", "frame"),
    [
        ("j1939.pgn == 65265", "18FEF100#1122334455667788"),
        ("canopen.node_id == 5", "705#05"),
        ("iso15765 && uds.sid == 0x22", "7E0#0322F190"),
    ],
)
def test_a_display_filter_names_a_protocol_above_can(log, expression, frame):
    require_tool("tshark")
    log.write_text(candump_log([Frame.parse("001#00"), Frame.parse(frame)]))
    assert frames_of(canproof("decode", log, "-Y", expression, "-f", "candump")) == [frame]
