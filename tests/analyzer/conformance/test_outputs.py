"""`check` loses neither a report nor a file of the user's, and its exit status follows from the verdicts."""

import json
import os
import subprocess
from itertools import product
from pathlib import Path

import pytest

from analyzer.conformance.record import Result, RunRecord, Verdict
from analyzer.emulator import Emulator
from tests.bench import SCENARIOS, on
from tests.support import CANPROOF, canproof

POINTS = (
    (Path(__file__).parents[3] / "docs/gateway.md").read_text().partition("```csv\n")[2].partition("```")[0]
)
ONE = "usbcan", "--only", "fixed/example*"
needs_full_disk = pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("present", list(product((False, True), repeat=len(Verdict))))
def test_the_exit_status_of_every_mix_of_verdicts(present):
    verdicts = [verdict for verdict, wanted in zip(Verdict, present, strict=True) if wanted]
    results = [Result(SCENARIOS[0], verdict) for verdict in verdicts]
    worst_first = {"fail": 1, "error": 3, "pass": 0}
    expected = next((status for verdict, status in worst_first.items() if verdict in verdicts), 2)
    assert RunRecord(0, results=results).exit_status == expected
    assert RunRecord(0, results=results, problem="unplugged").exit_status == 3
    assert RunRecord(0, results=results, problem="unplugged", interrupted=True).exit_status == 130


def test_a_report_on_the_standard_output_is_alone_there():
    done = canproof("check", *ONE, "--json", "-")
    assert (done.returncode, json.loads(done.stdout)["counts"]["pass"] > 0) == (0, True)
    assert "No documented clause" in done.stderr
    assert os.listdir() == []  # noqa: PTH208


@needs_full_disk
def test_reports_are_written_when_the_standard_output_is_full():
    with Path("/dev/full").open("w") as full:
        command = [*CANPROOF, "check", *ONE, "-v", "--json", "r.json"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr.count("cannot write the standard output")) == (0, 1), done.stderr
    assert json.loads(Path("r.json").read_text())["counts"]["skipped"] == 0


@needs_full_disk
@pytest.mark.parametrize(("fault", "status"), [([], 2), (["--fault", "variable-55-ends-frame"], 1)])
def test_one_report_that_fails_does_not_cost_the_others(fault, status):
    done = canproof(
        "check", "usbcan", "--only", "variable/framing-*", *fault, "--json", "/dev/full", "--html", "r.html"
    )
    assert (done.returncode, "cannot write /dev/full" in done.stderr) == (status, True)
    assert "</html>" in Path("r.html").read_text()


@pytest.mark.parametrize("option", ["--json", "--record"])
@pytest.mark.parametrize("name", ["bench.toml", "map.toml", "points.csv", "mine/one.toml", "link"])
def test_no_output_replaces_an_input(option, name):
    Path("mine").mkdir()
    files = {
        "bench.toml": 'device = "can316"\nat_map = "map.toml"\n[settings]\ngateway_table = "points.csv"\n',
        "map.toml": '[[command]]\nname = "MSG"\ngrade = "open"\nfields = [{ setting = "with_id" }]\n',
        "points.csv": POINTS,
        "mine/one.toml": 'device = "can316"\n[[scenario]]\nname = "one"\nsteps = "probe to-can"\n',
    }
    for path, text in files.items():
        Path(path).write_text(text)
    os.link("bench.toml", "link")
    done = canproof("check", "--bench", "bench.toml", "--scenarios", "mine", option, name)
    assert (done.returncode, "it is an input" in done.stderr) == (2, True), done.stderr
    assert all(Path(path).read_text() == text for path, text in files.items())


def test_a_run_that_does_not_begin_leaves_the_old_files():
    for name in ("r.json", "r.pcapng"):
        Path(name).write_text("old")
    ports = "--host", "no-such-port", "--can", "virtual:0"
    done = canproof("check", "usbcan", *ports, "--json", "r.json", "--record", "r.pcapng", "--junit", "r.xml")
    assert (done.returncode, "r.json is still that of an earlier run" in done.stderr) == (3, True)
    assert Path("r.json").read_text() == Path("r.pcapng").read_text() == "old"
    assert "<testsuite" in Path("r.xml").read_text()


@pytest.mark.parametrize(
    "ports", [("spy://loop://?file=kept", "virtual:0"), ("loop://", "slcan:SPY://x?file=kept")]
)
def test_a_bench_file_cannot_overwrite_a_file(ports):
    Path("kept").write_text("kept")
    Path("bench.toml").write_text('device = "usbcan"\nhost = "{}"\ncan = "{}"\n'.format(*ports))
    done = canproof("check", "--bench", "bench.toml")
    assert (done.returncode, "spy://" in done.stderr, Path("kept").read_text()) == (2, True, "kept")


@pytest.mark.skipif(os.name != "posix", reason="uses a POSIX shell")
def test_a_bench_files_command_is_shown():
    Path("bench.toml").write_text('device = "can316"\nconfigure_command = "exit 9 # \\u001b[2K"\n')
    with Emulator("can316") as unit:
        done = canproof("check", "--bench", "bench.toml", *on(unit), "--only", "standard/example*")
    assert "The configure command is: exit 9" in done.stderr
    assert "\x1b" not in done.stderr


@pytest.mark.parametrize(("typed", "noticed"), [("123", True), ("0x123", False), ("7", False)])
def test_a_decimal_id_gets_a_notice(typed, noticed):
    done = canproof("check", "can316", "--set", f"can_id={typed}", "--list")
    assert ("can_id=123 is read as decimal, which is 0x7B" in done.stderr) == noticed == bool(done.stderr)


def test_a_scenario_that_would_fill_the_memory_is_refused_at_once():
    steps = ["repeat 199990", "send host FF*65535", "end", "expect nothing"]
    Path("huge.toml").write_text(
        f'device = "can316"\n[[scenario]]\nname = "a"\nsteps = {json.dumps(steps)}\n'
    )
    done = canproof("check", "can316", "--list", "--scenarios", "huge.toml")
    assert (done.returncode, "more than 16 MB" in done.stderr) == (2, True)
