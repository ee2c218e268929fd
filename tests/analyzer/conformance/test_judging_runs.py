"""How a whole run ends and what status it gives, with sessions whose verdicts are given."""

import json
import time
from contextlib import nullcontext
from dataclasses import replace
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import pytest
import typer

from analyzer.cli import checking
from analyzer.conformance import Result, Verdict
from analyzer.conformance.bench.configure import NothingCrosses
from analyzer.conformance.pytest_bench import Lease
from analyzer.conformance.record import RunRecord
from analyzer.conformance.reports.terminal import TerminalReport
from analyzer.conformance.run import runner
from analyzer.errors import BenchError, InputError
from tests.analyzer.conformance.judging_support import SCENARIO


class Canned:
    """A session that gives each scenario the verdict in its name, or raises what the name says."""

    changes, interrupted = 0, None

    def __init__(self, bench, **options):
        if getattr(bench, "missing", False):
            raise BenchError("no such port")
        self.dead = getattr(bench, "dead", False)
        self.description = {
            "device": bench.device,
            "emulated": False,
            "configure": "",
            "host": "h",
            "can": "c",
        }

    def plan(self, scenarios, quick):
        return [(scenario, None) for scenario in scenarios[: 1 if quick else None]]

    def run(self, scenario, settings):
        name = scenario.id.split("/")[2]
        if self.dead and name != "skipped":
            raise NothingCrosses("nothing passes")
        if name == "crash":
            raise OSError(5, "input/output error")
        if name == "slow":
            time.sleep(0.5)
            name = "pass"
        if name in ("unplug", "ctrl-c", "disk-full"):
            self.interrupted = Result(scenario, Verdict.ERROR)
            raise {
                "unplug": BenchError("unplugged"),
                "ctrl-c": KeyboardInterrupt,
                "disk-full": OSError(28, "full"),
            }[name]
        return Result(scenario, Verdict(name))


def whole_run(tmp_path, monkeypatch, names, junit=None, recording=None, **options):
    """The exit status and the verdicts. A name that ends in ``*`` is for a second device."""
    signals_caught = []
    monkeypatch.setattr(checking.stopping, "take_over", lambda: signals_caught.append(True))
    ids = [
        f"{'can316' if '*' in name else 'usbcan'}/{n}/{name.strip('*')}"
        for n, name in enumerate(names.split())
    ]
    with pytest.raises(typer.Exit) as end:
        checking.run_and_report(
            RunRecord(0),
            [SimpleNamespace(device="usbcan"), SimpleNamespace(device="can316")],
            [replace(SCENARIO, id=name) for name in ids],
            checking.Outputs(tmp_path / "report.json", junit, None, recording, False),
            open_session=lambda *arguments, **keywords: nullcontext(Canned(*arguments, **keywords)),
            **options,
        )
    assert signals_caught
    report = json.loads((tmp_path / "report.json").read_text())
    return end.value.exit_code, " ".join(result["verdict"] for result in report["results"])


@pytest.mark.parametrize(
    ("names", "options", "status", "verdicts"),
    [
        ("pass observed skipped", {}, 0, "pass observed skipped"),
        ("pass fail pass", {}, 1, "pass fail pass"),
        ("pass fail pass", {"fail_fast": True}, 1, "pass fail skipped"),
        ("pass error", {}, 3, "pass error"),
        ("observed skipped", {}, 2, "observed skipped"),
        ("fail unplug pass", {}, 3, "fail error skipped"),
        ("pass disk-full pass", {}, 3, "pass error skipped"),
        ("pass ctrl-c pass", {}, 130, "pass error skipped"),
        ("fail* pass", {}, 1, "pass fail"),
        ("disk-full*", {}, 3, "error"),
    ],
)
def test_a_whole_run(tmp_path, monkeypatch, names, options, status, verdicts):
    assert whole_run(tmp_path, monkeypatch, names, **options) == (status, verdicts)


def test_an_error_beside_another_bench_is_not_lost(tmp_path, monkeypatch):
    assert whole_run(tmp_path, monkeypatch, "pass crash*")[0] == 3


def test_no_further_bench_is_opened_once_the_run_has_ended(tmp_path, monkeypatch):
    def benches(bench, warn):
        return [SimpleNamespace(device=bench.device, missing=bench.device == "can316")]

    options = {"recording": tmp_path / "run.pcapng", "fail_fast": True, "benches_to_try": benches}
    assert whole_run(tmp_path, monkeypatch, "fail pass*", **options) == (1, "fail skipped")


@pytest.mark.parametrize(("checkpoints", "verdicts"), [(0, "skipped skipped"), (2, "pass skipped")])
def test_a_signal_ends_the_run_between_scenarios(tmp_path, monkeypatch, checkpoints, verdicts):
    opened, calls = [], iter(range(checkpoints))

    def checkpoint():
        if next(calls, None) is None:
            raise KeyboardInterrupt

    monkeypatch.setattr(runner.stopping, "checkpoint", checkpoint)
    assert whole_run(tmp_path, monkeypatch, "pass pass", begun=lambda: opened.append(1)) == (130, verdicts)
    assert bool(opened) == bool(checkpoints)


def test_ctrl_c_ends_benches_that_run_side_by_side(tmp_path, monkeypatch):
    def interrupted(*arguments, **keywords):
        raise KeyboardInterrupt

    monkeypatch.setattr(runner, "wait", interrupted)
    status, verdicts = whole_run(tmp_path, monkeypatch, "slow slow fail slow* slow* fail*")
    assert (status, "fail" in verdicts) == (130, False)


@pytest.mark.parametrize(("quick", "accepts"), list(product((False, True), repeat=2)))
def test_the_quick_plan_is_used_if_asked_for_or_accepted(tmp_path, monkeypatch, quick, accepts):
    offers = []
    monkeypatch.setattr(TerminalReport, "prefers_quick", lambda *arguments: offers.append(1) or accepts)
    outcome = whole_run(tmp_path, monkeypatch, "pass fail", quick=quick)
    assert outcome == ((0, "pass skipped") if quick or accepts else (1, "pass fail"))
    assert bool(offers) != quick


@pytest.mark.parametrize(
    ("dead", "outcome"), [([1, 0], (0, "skipped pass")), ([1, 1], (3, "skipped skipped"))]
)
def test_a_bench_that_nothing_crosses_is_tried_again_at_other_rates(tmp_path, monkeypatch, dead, outcome):
    attempts = [SimpleNamespace(device="usbcan", dead=each) for each in dead]
    assert whole_run(tmp_path, monkeypatch, "skipped pass", benches_to_try=lambda *_: attempts) == outcome


@pytest.mark.parametrize("recording", ["-", "report.json"])
def test_an_output_that_cannot_be_is_bad_usage(tmp_path, monkeypatch, recording):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError):
        whole_run(tmp_path, monkeypatch, "pass", recording=Path(recording))


@pytest.mark.parametrize(("name", "status"), [("pass", 2), ("fail", 1)])
def test_a_report_that_cannot_be_written_spoils_only_a_good_status(tmp_path, monkeypatch, name, status):
    monkeypatch.setattr(checking, "require_outputs", lambda paths: None)
    assert whole_run(tmp_path, monkeypatch, name, junit=tmp_path / "no" / "such.xml")[0] == status


@pytest.mark.parametrize(
    ("verdict", "outcome"),
    [
        ("pass", "passed"),
        ("fail", "Failed"),
        ("error", "Failed"),
        ("observed", "Skipped"),
        ("skipped", "Skipped"),
    ],
)
def test_what_pytest_makes_of_a_verdict(verdict, outcome):
    bench = SimpleNamespace(run=lambda scenario: Result(scenario, Verdict(verdict), settings={}))
    try:
        Lease(bench, SimpleNamespace(user_properties=[])).check(SCENARIO)
        seen = "passed"
    except (pytest.fail.Exception, pytest.skip.Exception) as raised:
        seen = type(raised).__name__
    assert seen == outcome
