"""ASC, BLF and python-can's CSV, against python-can's writers and three other programs' readers."""

import io
import subprocess

import can
import pytest

from analyzer.offline import Log
from analyzer.output import conversion
from tests.offline_support import Result, candump_log, random_frames
from tests.support import require_tool

START = 1_700_000_000
#: Enough for several containers, and for a frame that is cut between two.
FRAMES = list(random_frames(6000, fd=True, errors=True))
LOG = candump_log(FRAMES, channels=("can0", "can3", "can0")).replace("00\n", "00 T\n").encode()
ENDINGS = {"asc": "asc", "blf": "blf", "python-can-csv": "csv"}


@pytest.fixture
def written(tmp_path, monkeypatch):
    monkeypatch.setattr("analyzer.output.vector.MAX_ROWS", 1100)

    def write(kind, content=LOG):
        path = tmp_path / f"ours.{ENDINGS[kind]}"
        with path.open("wb") as file:
            conversion.write(kind, Log(io.BytesIO(content)).blocks(), file, lambda text: None)
        return path

    return write


def by_python_can(path):
    with can.Logger(path) as writer:
        for entry in Log(io.BytesIO(LOG)).frames():
            message = entry.frame.to_message(entry.time)
            message.channel, message.is_rx = entry.channel, not entry.sent
            writer.on_message_received(message)
    return path


@pytest.mark.parametrize("kind", ENDINGS)
def test_python_can_reads_ours_as_it_reads_its_own(kind, written, tmp_path):
    ours, theirs = (
        list(can.LogReader(p)) for p in (written(kind), by_python_can(tmp_path / f"t.{ENDINGS[kind]}"))
    )
    assert len(ours) == len(FRAMES)
    shift = theirs[0].timestamp - ours[0].timestamp  # python-can takes BLF's wall-clock start for UTC
    for message, expected in zip(ours, theirs, strict=True):
        message.timestamp += shift
        assert message.equals(expected, timestamp_delta=1e-6), (message, expected)


def test_asc_has_the_very_lines_of_python_can(written, tmp_path):
    assert (
        written("asc").read_text().splitlines()[4:]
        == by_python_can(tmp_path / "t.asc").read_text().splitlines()[4:]
    )


@pytest.mark.parametrize("kind", ["asc", "blf"])
def test_we_read_back_frames_times_channels_and_directions(kind, written):
    def rows(result):
        kept = (r for r in result.records if not r.value.error)
        return [(round(r.time * 1e6), r.value, r.channel[-1], bool(r.sent)) for r in kept]

    back = Result(written(kind))
    assert (rows(back), len(back.frames), back.faults) == (rows(Result(LOG)), len(FRAMES), [])


def test_asc2log_reads_the_asc(written):
    done = subprocess.run([require_tool("asc2log"), "-I", written("asc")], capture_output=True, check=True)
    frames = [record.value for record in Result(done.stdout).records]
    assert [f for f in frames if not f.error] == [f for f in FRAMES if not f.error]
    assert len(frames) == len(FRAMES)


def test_tshark_reads_the_blf(written):
    fields = [f"-e{name}" for name in ("can.id", "can.len", "data.data")]
    done = subprocess.run(
        [require_tool("tshark"), "-r", written("blf"), "-Tfields", *fields], capture_output=True
    )
    rows = [line.split("\t") for line in done.stdout.decode().splitlines()]
    wanted = [[str(f.id), str(f.length), f.data.hex()] for f in FRAMES if f.data and not f.error]
    assert [row for row in rows if row[0] and row[2] and int(row[1])] == wanted


def test_channels_that_end_in_one_number_stay_apart(written):
    log = candump_log(FRAMES[:400], channels=("can1", "vcan1", "x", "can0")).encode()
    assert [message.channel for message in can.LogReader(written("blf", log))][:4] == [1, 0, 2, 3]
