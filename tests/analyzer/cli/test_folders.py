"""``canproof convert`` from a folder to a folder."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import duckdb
import pytest

from analyzer.cli.converting import FileConverter
from analyzer.live.capture_file import CaptureFile, Rotation
from analyzer.offline import BusFrame, Chunk, Note
from dissectors.framings.usbcan import encode_variable
from tests.offline_support import Result, candump_log, random_frames
from tests.support import CANPROOF, canproof

FRAMES = list(random_frames(300, fd=True, errors=True))
TEXTS = list(map(str, FRAMES))
START = 1_700_000_000


@pytest.fixture
def logs(tmp_path):
    (tmp_path / "logs" / "truck 2").mkdir(parents=True)
    for number, name in enumerate(("a.log", "b.log", "truck 2/a.log")):
        (tmp_path / "logs" / name).write_text(candump_log(FRAMES, START + number))
    return tmp_path / "logs"


def outputs(folder):
    paths = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    return sorted(set(paths) - {".canproof-converted.jsonl"})


def counts(done):
    return tuple(map(int, re.findall(r"\d+", done.stderr.splitlines()[-1])))


def test_a_bad_file_is_listed_and_the_documented_query_sees_the_others(logs, tmp_path, monkeypatch):
    (logs / "broken.blf").write_bytes(b"LOGG" + bytes(20))
    (logs / "README.md").write_text("Logs of the fleet")
    done = canproof("convert", logs, tmp_path / "fleet", "--to", "parquet", "--jobs", 2)
    assert (done.returncode, counts(done), "failed: broken.blf: " in done.stderr) == (2, (3, 0, 1), True)
    assert outputs(tmp_path / "fleet") == ["a.parquet", "b.parquet", "truck 2/a.parquet"]
    manual = (Path(__file__).parents[3] / "docs/offline.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    rows = duckdb.sql(re.search(r"```sql\n(.*?)```", manual, re.DOTALL)[1]).fetchall()
    expected = Counter((f"{frame.id:X}", frame.extended) for frame in FRAMES if not frame.error)
    assert {row[:2]: row[2:4] for row in rows} == {key: (3 * count, 3) for key, count in expected.items()}
    assert min(row[4] for row in rows) == START


def test_only_what_is_whole_and_up_to_date_is_skipped(logs):
    out = logs / "out"
    words = ["convert", logs, out, "--to", "candump", "-j", 1]
    assert counts(canproof(*words)) == (3, 0, 0)
    untouched = (out / "truck 2" / "a.log").stat().st_mtime_ns
    os.truncate(out / "a.log", 100)
    (out / ".a.log.123.part").write_text("left by a killed run")
    with (logs / "b.log").open("a") as file:
        file.write("(1700000002.0) can0 12#Z\n" + candump_log(FRAMES, START + 9))
    (logs / "a.txt").write_text(candump_log(FRAMES[:5]))
    done = canproof(*words)
    assert (done.returncode, counts(done), "b.log: 1 fault" in done.stderr) == (0, (3, 1, 0), True)
    assert outputs(out) == ["a.log", "a.txt.log", "b.log", "truck 2/a.log"]
    assert [Result(out / name).frames for name in outputs(out)] == [TEXTS, TEXTS[:5], TEXTS * 2, TEXTS]
    assert (out / "truck 2" / "a.log").stat().st_mtime_ns == untouched
    done = canproof(*words, "--strict")
    assert (done.returncode, counts(done)) == (1, (0, 4, 0))
    assert counts(canproof(*words, "--id", "0-FF")) == (4, 0, 0)


@pytest.mark.parametrize(("count", "size"), [(100, 1500), (6000, 200_000)])
def test_each_frame_of_a_rotation_is_in_exactly_one_output(tmp_path, count, size):
    frames = list(random_frames(count))
    data, file = b"".join(map(encode_variable, frames)), CaptureFile(tmp_path / "bus.pcapng", Rotation(size))
    file.write([Note(START, "settings", {"device": "usbcan", "framing": "usbcan", "settings": {}})])
    file.write(Chunk(START + at / 1e4, data[at : at + 7], False) for at in range(0, len(data), 7))
    file.close()
    assert len(file.paths) > 2 and any(Result(path).faults for path in file.paths)
    converter = FileConverter("candump", False, None, None, None, None, [], None, [], None, None)
    outcomes = [converter.job(path, tmp_path / "out" / f"{path.stem}.log") for path in file.paths]
    assert {(outcome.error, outcome.faults) for outcome in outcomes} == {("", 0)}
    assert Result(tmp_path / "out").frames == list(map(str, frames))


def test_a_file_missing_from_a_rotation_and_a_broken_link_are_reported(logs, tmp_path):
    file = CaptureFile(logs / "bus.pcapng", Rotation(3000))
    file.write(BusFrame(START + n, frame, False) for n, frame in enumerate(FRAMES))
    file.close()
    for number in 0, 2, 3:  # the oldest may have gone for --keep
        file.paths[number].unlink()
    (logs / "c.log").symlink_to(tmp_path / "gone")
    done = canproof("convert", logs, tmp_path / "out", "--to", "jsonl")
    assert "failed: c.log" in done.stderr and "bus_00005.pcapng: 1 fault (1 gap)" in done.stderr
    gaps = [
        path.name for path in (tmp_path / "out").glob("bus*") if "2 files are missing" in path.read_text()
    ]
    assert gaps == ["bus_00005.jsonl"]


def test_a_format_may_be_named_by_its_ending(logs, tmp_path):
    assert canproof("convert", logs / "a.log", tmp_path / "out", "--to", "log").returncode == 0
    assert Result(tmp_path / "out").format == "candump"


def test_a_folder_goes_into_one_file_if_that_is_named(logs, tmp_path):
    assert canproof("convert", logs, tmp_path / "all.log").returncode == 0
    assert Result(tmp_path / "all.log").frames == TEXTS * 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["logs", "out"], "give --to"),
        (["logs", "logs", "--to", "candump"], "is the input"),
        (["logs", "logs/b.log"], "never overwritten"),
        (["logs", "out", "--to", "asc", "--id", "xyz"], "xyz"),
        (["logs/a.log", "out.asc", "--jobs", "2"], "a folder to a folder"),
    ],
)
def test_bad_usage_is_refused_before_any_work(logs, words, message):
    done = canproof("convert", *words, cwd=logs.parent)
    assert (done.returncode, len(done.stderr.splitlines()), message in done.stderr) == (2, 1, True)
    assert outputs(logs.parent) == ["logs/a.log", "logs/b.log", "logs/truck 2/a.log"]


@pytest.mark.skipif(os.name == "nt", reason="needs process groups")
def test_ctrl_c_leaves_no_draft_and_no_traceback(tmp_path):
    (tmp_path / "logs").mkdir()
    for name in "abc":
        (tmp_path / "logs" / f"{name}.log").write_text(candump_log(FRAMES) * 1000)
    command = [*CANPROOF, "convert", tmp_path / "logs", tmp_path / "out", "--to", "jsonl", "-j", "1"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as child:
        while child.poll() is None and not list(tmp_path.glob("out/.*.part")):
            time.sleep(0.005)
        os.killpg(child.pid, signal.SIGINT)
        said = child.communicate()[1]
    assert (child.returncode != 0, "Traceback" in said) == (True, False), said
    assert set(outputs(tmp_path / "out")) <= {"a.jsonl", "b.jsonl"}


def test_a_dask_cluster_does_the_same_work(logs, tmp_path):
    from distributed import LocalCluster

    (logs / "empty.log").touch()
    # The scheduler's HTTP server starts even without a dashboard, so it too is kept on loopback.
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet
    ) as cluster:
        words = ["convert", "logs", "out", "--to", "candump", "--scheduler", cluster.scheduler_address]
        done = canproof(*words, cwd=tmp_path)
        assert cluster.scheduler.n_tasks == 4
    assert (done.returncode, counts(done), "failed: empty.log" in done.stderr) == (2, (3, 0, 1), True)
    assert [Result(tmp_path / "out" / name).frames for name in outputs(tmp_path / "out")] == [TEXTS] * 3


def test_without_dask_the_extra_is_named_and_a_dead_scheduler_is_a_broken_bench(logs):
    def run(setup):
        code = f"import sys; {setup}; from analyzer.cli.main import main; main()"
        words = ["convert", logs, logs.parent / "out", "--to", "csv", "--scheduler", address]
        done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
        [line] = done.stderr.splitlines()
        return done.returncode, line

    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        status, line = run("sys.modules['distributed'] = None")
        assert (status, "canproof[dask]" in line) == (2, True)
        status, line = run("import analyzer.output.workers as w; w._PATIENCE = 0.3")
        assert (status, address in line) == (3, True)
