"""From what was seen to the verdict, and from the verdicts to the exit status.

The playings are scripted, so nothing here waits for a port. ``python -m tests.mutating`` shows what these tests miss.
"""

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
from analyzer.conformance import Bench, Result, Scenario, Session, Verdict
from analyzer.conformance.bench import preflight
from analyzer.conformance.bench.configure import NothingCrosses, Unsupported
from analyzer.conformance.bench.matching import attempt_outcome
from analyzer.conformance.bench.player import Mismatch
from analyzer.conformance.bench.traffic import OtherTraffic
from analyzer.conformance.language import markers
from analyzer.conformance.language.scenario import Grade
from analyzer.conformance.language.steps import Expected, Line, Way
from analyzer.conformance.pytest_bench import Lease
from analyzer.conformance.record import Difference, RunRecord
from analyzer.conformance.reports.terminal import TerminalReport
from analyzer.conformance.run import runner
from analyzer.conformance.run import session as session_module
from analyzer.conformance.run.trial import Playing, Trial
from analyzer.conformance.run.verdict import give_verdict
from analyzer.core.patterns import FramePattern, Pattern
from analyzer.errors import BenchError, InputError
from dissectors import Frame

SCENARIO = Scenario("usbcan/mine/one", "", Grade.DOCUMENTED, "", "", "", 1, (Line("", 1, "pause 1ms"),))
DIFFERENCE = Difference("", 1, "", "the wrong frame on the bus", "can", "", ["123#11"], "123#12", [1])
PLAYINGS = {
    "agrees": Playing(),
    "takes another outcome": Playing(behaviours=["the second"], as_first=False),
    "differs": Playing(Mismatch(DIFFERENCE, None, False), differed=2, played=2),
    "differs and cannot be played again": Playing(Mismatch(DIFFERENCE, None, False)),
    "differs once": Playing(Mismatch(DIFFERENCE, None, False), differed=1, played=9),
}
#: The verdict for each playing above, in that order.
VERDICTS = {
    ("documented", False): "pass pass fail fail observed",
    ("documented", True): "pass pass fail fail observed",
    ("reported", False): "pass observed observed observed observed",
    ("reported", True): "pass fail fail fail observed",
    ("open", False): "observed observed observed observed observed",
    ("open", True): "observed observed observed observed observed",
}


@pytest.mark.parametrize(("grade", "strict"), VERDICTS)
def test_verdicts(grade, strict):
    found = [Result(replace(SCENARIO, grade=Grade(grade)), Verdict.ERROR) for _ in PLAYINGS]
    for result, playing in zip(found, PLAYINGS.values(), strict=True):
        give_verdict(result, playing, strict)
    assert " ".join(result.verdict for result in found) == VERDICTS[grade, strict]
    assert [result.difference for result in found] == [None, None, *[DIFFERENCE] * 3]


def test_exit_status_of_every_mix_of_verdicts():
    for present in product((False, True), repeat=len(Verdict)):
        verdicts = [verdict for verdict, there in zip(Verdict, present, strict=True) if there]
        record = RunRecord(0, results=[Result(SCENARIO, verdict) for verdict in verdicts])
        ranked = [("fail", 1), ("error", 3), ("pass", 0)]
        assert record.exit_status == next((status for name, status in ranked if name in verdicts), 2), (
            verdicts
        )
        assert replace(record, problem="unplugged").exit_status == 3
        assert replace(record, problem="unplugged", interrupted=True).exit_status == 130


@pytest.mark.parametrize(
    ("expected", "data", "frames", "whole", "fit", "used"),
    [
        (["01 02"], "01 02", [], True, "YES", (2, 0)),
        (["01", "02 03"], "01 02 03", [], True, "YES", (3, 0)),
        (["01 02"], "01", [], True, "NOT_YET", (0, 0)),
        (["01 02"], "01 03", [], True, "NO", (0, 0)),
        (["01 02"], "01 02 03", [], True, "NO", (2, 0)),
        (["01 02"], "01 02 03", [], False, "YES", (2, 0)),
        (["01 02"], "01 02", ["123#11"], True, "NO", (2, 0)),
        (["01", "02"], "03 02", [], False, "NO", (0, 0)),
        ([], "", [], True, "YES", (0, 0)),
        (["123#11", "123#12"], "", ["123#11", "123#12"], True, "YES", (0, 2)),
        (["123#11"], "", [], True, "NOT_YET", (0, 0)),
        (["123#11"], "", ["123#12", "123#11"], False, "NO", (0, 0)),
        (["123#11"], "", ["123#11", "123#11"], True, "NO", (0, 1)),
        (["123#11"], "01", ["123#11"], True, "NO", (0, 1)),
        # EE EF and 7EE# are late markers, which are passed over unless they are what is expected.
        (["01", "123#11"], "EE EF 01 EE EF", ["7EE#", "123#11", "7EE#"], True, "YES", (5, 3)),
        (["EE EF", "7EE#"], "EE EF", ["7EE#"], True, "YES", (2, 1)),
        (["01"], "EE", [], True, "NOT_YET", (0, 0)),
        (["01"], "EE 01", [], True, "NO", (0, 0)),
    ],
)
def test_output_against_what_is_expected(expected, data, frames, whole, fit, used):
    other = OtherTraffic(False)
    other.expect_late(markers.Marker(b"", [Pattern.parse("EE EF"), FramePattern.parse("7EE#")]))
    wire = SimpleNamespace(data=bytearray.fromhex(data), frames=list(map(Frame.parse, frames)), other=other)
    items = [Expected(None, (FramePattern if "#" in text else Pattern).parse(text)) for text in expected]
    attempt = attempt_outcome(wire, items, whole)
    assert (attempt.fit.name, (attempt.size, attempt.count)) == (fit, used)
    assert bool(attempt.actual) or fit != "NO"
    assert attempt.stopped_at is [*items, None][attempt.matched]


def differs(actual=b"wrong", doubtful=False, after_bad_input=False, **more):
    mismatch = Mismatch(DIFFERENCE, actual, doubtful)
    mismatch.after_bad_input = after_bad_input
    return Playing(mismatch, **more)


AGREES = Playing()


class Scripted:
    """A session whose playings come from a script. After its end they agree, and 100 messages cross in each."""

    def __init__(self, monkeypatch, *, strict=False, emulated=False, amended=True):
        self.script, self.stretches, self.starts, self.listens, self.amended = [], [], [], [], []
        self.strangers, self.drains = set(), []
        wire = SimpleNamespace(
            sent=0, log=[], unacknowledged="", other=OtherTraffic(False), now=lambda: self.now
        )
        wire.remark = wire.start_log = wire.note = lambda *arguments, **details: None
        self.now, bench = 0.0, Bench.of(device="usbcan", **({} if emulated else {"host": "h", "can": "c"}))
        self.rig = SimpleNamespace(
            wire=wire,
            bench=bench,
            declared=bench.declared(),
            patience=SimpleNamespace(scale=1, lateness=0),
            restart_may_be_pending=False,
            restarted_late=False,
            start_afresh=lambda restart, watch: (
                self.starts.append((restart, watch)) or self.rig.restarted_late
            ),
            drain=self.drains.append,
            tune=lambda bus: None,
            doubt=lambda bus: "",
            lost_to_restart=lambda: False,
        )
        monkeypatch.setattr(session_module, "Rig", lambda *arguments: self.rig)
        monkeypatch.setattr(Trial, "play", lambda trial, stretch=1.0, watch=0.0: self._play(trial, stretch))
        monkeypatch.setattr(preflight, "listen_again", self._listen)
        self.session = Session(bench, strict=strict, amended=self.amended.append if amended else None)
        self.session._obstacle = self.session._prepare = lambda *arguments: ""

    def _play(self, trial, stretch):
        self.rig.wire.sent += 100
        self.stretches.append(stretch)
        playing = self.script.pop(0) if self.script else AGREES
        if isinstance(playing, BaseException):
            raise playing
        trial.ended = self.now = self.now + playing.seconds
        return replace(playing, stretch=stretch)

    def _listen(self, rig, ids, seconds):
        self.listens.append(seconds)
        if any(name in ids and seconds >= period for name, period in self.strangers):
            raise BenchError("other nodes")

    def run(self, *script, **scenario):
        self.script, self.stretches = list(script), []
        return self.session.run(replace(SCENARIO, **scenario))


@pytest.mark.parametrize(
    ("script", "verdict", "differed", "played"),
    [
        ([AGREES], "pass", 0, 0),
        ([differs(), differs()], "fail", 2, 2),
        ([differs(), *[AGREES] * 15, differs()], "fail", 2, 17),
        ([differs(), *[AGREES] * 16, differs()], "observed", 1, 17),
        ([differs(doubtful=True), differs(doubtful=True), AGREES], "pass", 0, 0),
        ([differs(doubtful=True)] * 4, "fail", 2, 2),
        ([differs(), differs(doubtful=True), AGREES], "observed", 1, 17),
        ([differs(lost=[Way.TO_CAN], doubtful=True), AGREES], "fail", 0, 0),
        ([differs(lost=list(Way), after_bad_input=True)], "fail", 0, 0),
        ([Playing(skipped="cannot")], "skipped", 0, 0),
        ([Playing(skipped="cannot", lost=[Way.TO_CAN])], "error", 0, 0),
        ([differs(mishap="overrun"), AGREES], "error", 0, 0),
        ([differs(), differs(mishap="overrun")], "error", 0, 0),
    ],
)
def test_what_a_difference_comes_to(monkeypatch, script, verdict, differed, played):
    result = Scripted(monkeypatch).run(*script)
    assert (result.verdict, result.differed, result.played) == (verdict, differed, played)


def test_a_doubtful_difference_is_confirmed_with_the_longest_pauses(monkeypatch):
    bench = Scripted(monkeypatch)
    bench.run(*[differs(doubtful=True)] * 4)
    assert bench.stretches == [1, 6, 16, 16]
    bench.rig.wire.other.tolerated = True
    assert bench.run(*[differs(doubtful=True)] * 4).verdict is Verdict.PASS


@pytest.mark.parametrize(
    ("grade", "strict", "playings"), [("reported", False, 1), ("reported", True, 17), ("open", True, 1)]
)
def test_only_a_difference_that_could_fail_is_played_again(monkeypatch, grade, strict, playings):
    bench = Scripted(monkeypatch, strict=strict)
    assert bench.run(differs(), grade=Grade(grade)).verdict is Verdict.OBSERVED
    assert len(bench.stretches) == playings


def test_the_playing_on_is_bounded_by_time_and_by_what_a_scenario_stores(monkeypatch):
    bench = Scripted(monkeypatch)
    assert bench.run(differs(), AGREES, differs(), stored=True).verdict is Verdict.FAIL
    assert bench.run(differs(), AGREES, AGREES, differs(), stored=True).intermittent
    bench.rig.patience.scale = 0
    assert bench.run(differs(), AGREES, AGREES, differs()).intermittent


def test_the_unit_is_restarted_until_a_failure_has_outlived_a_restart(monkeypatch):
    bench = Scripted(monkeypatch)
    for script in ([differs()], [differs(), differs()], [differs(), differs()]):
        bench.run(*script)
    for needs in ({"extended": [True]}, {"send_once": [True]}):  # two long waits in vain are enough
        bench.run(differs(), differs(), needs=needs)
    assert bench.starts == [(True, True), (True, True), (False, True), (True, True), (True, False)]


@pytest.mark.parametrize(("soon", "seen"), list(product((False, True), repeat=2)))
def test_a_late_restart_explains_only_a_difference_that_came_soon_after_the_change(monkeypatch, soon, seen):
    bench = Scripted(monkeypatch)
    bench.rig.restart_may_be_pending, bench.rig.restarted_late = soon, seen
    assert bench.run(differs()).verdict == ("pass" if soon and seen else "observed")
    assert bench.run(differs(), differs()).verdict is Verdict.FAIL


def test_a_unit_that_stops_converting_fails_once_and_is_not_judged_further(monkeypatch):
    bench = Scripted(monkeypatch)
    assert bench.run(differs(lost=[Way.TO_HOST])).verdict is Verdict.FAIL
    assert bench.run().verdict is Verdict.ERROR
    bench = Scripted(monkeypatch)
    assert bench.run(differs(), Playing(lost=[Way.TO_HOST]), differs()).intermittent
    assert bench.run().verdict is Verdict.ERROR


@pytest.mark.parametrize(
    "script", [[differs(lost=list(Way))], [Playing(lost=list(Way))], [differs(), BenchError("unplugged")]]
)
def test_a_bench_that_breaks_is_no_failure(monkeypatch, script):
    bench = Scripted(monkeypatch)
    with pytest.raises(BenchError):
        bench.run(*script)
    assert bench.session.interrupted.verdict is Verdict.ERROR
    bench.run()
    assert bench.session.interrupted is None


def test_a_doubt_about_the_interface_excuses_silence_only(monkeypatch):
    bench = Scripted(monkeypatch)
    bench.rig.doubt = lambda bus: "it may have no CAN FD"
    assert bench.run(differs(actual=None)).verdict is Verdict.SKIPPED
    assert bench.run(grade=Grade.OPEN).verdict is Verdict.SKIPPED
    assert bench.run(differs(), differs()).verdict is Verdict.FAIL
    assert bench.run().verdict is Verdict.PASS


def test_a_scenario_that_cannot_be_prepared_is_not_played(monkeypatch):
    def refuse(*arguments):
        raise Unsupported("no")

    bench = Scripted(monkeypatch)
    bench.session._require_loopback = refuse
    assert (
        bench.run(id="usbcan/loopback/one", needs={"can_mode": ["loopback-silent"]}).verdict
        is Verdict.SKIPPED
    )
    assert bench.run().verdict is Verdict.PASS
    bench.rig.tune = refuse
    assert bench.run().verdict is Verdict.SKIPPED
    bench.rig.tune, bench.session._prepare = lambda bus: None, lambda settings: "nothing passes"
    assert bench.run().verdict is Verdict.ERROR
    bench.session._obstacle = lambda *arguments: "needs more"
    assert bench.run().verdict is Verdict.SKIPPED


@pytest.mark.parametrize(
    ("first", "again", "period", "heard"),
    [
        (differs(unexpected_ids={"6E1"}), differs(), 1, True),
        (differs(), differs(unexpected_ids={"6E1"}), 1, True),
        (differs(unexpected_ids={"6E1"}), differs(), 5, False),
        (differs(unexpected_ids={"6E1"}), differs(progress=7), 5, True),
        (differs(unexpected_ids={"6E1"}), differs(seconds=0.7), 5, False),
        (differs(unexpected_ids={"6E1"}), differs(seconds=0.75), 5, True),
        (differs(unexpected_ids={"6E1"}), AGREES, 5, True),
        (differs(unexpected_ids={"065"}), differs(progress=7), 5, True),
        (differs(unexpected_ids={"065"}), differs(), 1, False),
        (differs(unexpected_ids={"6E1"}), differs(progress=7, seconds=9), 12, True),
        (differs(unexpected_ids={"6E1"}, seconds=50), differs(progress=7, seconds=20), 24, True),
        (differs(unexpected_ids={"6E1"}, seconds=50), differs(progress=7, seconds=20), 25, False),
        (differs(unexpected_ids={"6E1"}), differs(progress=7, seconds=200), 121, False),
        (differs(unexpected_ids={"6E1"}), differs(seconds=20), 13, False),
    ],
)
def test_another_node_is_listened_for(monkeypatch, first, again, period, heard):
    bench = Scripted(monkeypatch)
    bench.strangers = {("6E1", period), ("065", period)}
    with pytest.raises(BenchError) if heard else nullcontext():
        assert bench.run(first, again).verdict is Verdict.FAIL


def test_listening_is_spent_only_where_it_can_help(monkeypatch):
    stranger = differs(unexpected_ids={"6E1"})
    bench = Scripted(monkeypatch)
    for first in (differs(), differs(), stranger, stranger, stranger):
        bench.run(first, differs())
        assert bool(bench.listens) == (first is stranger)
    assert len(bench.listens) == 2
    for emulated in (True, False):
        bench = Scripted(monkeypatch, emulated=emulated)
        bench.rig.wire.other.tolerated = not emulated
        assert (bench.run(stranger, stranger).verdict, bench.listens) == ("fail", [])


LATE_OUTPUT = differs(lateness=0.2)


@pytest.mark.parametrize(
    ("earlier", "gap", "script", "verdicts"),
    [
        ({}, 0.5, [differs(), AGREES, LATE_OUTPUT, LATE_OUTPUT], "fail pass"),
        ({}, 0.5, [differs(), AGREES, differs()], "pass observed"),
        ({}, 0.5, [differs(), AGREES, LATE_OUTPUT, AGREES], "pass observed"),
        ({}, 0.5, [differs(), AGREES, AGREES, LATE_OUTPUT], "pass fail"),
        ({}, 0.5, [differs(), differs(), LATE_OUTPUT, LATE_OUTPUT], "pass fail"),
        ({}, 0.6, [differs(), AGREES, LATE_OUTPUT, LATE_OUTPUT], "pass fail"),
        ({}, 0.5, [differs(actual=None), AGREES, LATE_OUTPUT, LATE_OUTPUT], "pass fail"),
        ({"needs": {"extended": [True]}}, 0.5, [differs(), AGREES, LATE_OUTPUT, LATE_OUTPUT], "pass fail"),
    ],
)
def test_late_output_is_the_fault_of_the_scenario_that_caused_it(monkeypatch, earlier, gap, script, verdicts):
    bench = Scripted(monkeypatch)
    first = bench.run(**earlier)
    bench.session._prepare = lambda settings: setattr(bench, "now", gap)
    second = bench.run(*script)
    assert f"{first.verdict} {second.verdict}" == verdicts
    assert bench.amended == ([first] if first.verdict is Verdict.FAIL else [])
    assert (first.differed, first.played) == ((2, 2) if bench.amended else (0, 0))
    assert (bench.rig.patience.lateness > 0.2) == bool(bench.amended)
    assert bool(bench.drains) == bool(gap < 0.6 and script[0].mismatch.actual and not earlier)


def test_another_nodes_frame_is_not_taken_for_late_output(monkeypatch):
    bench, late = Scripted(monkeypatch), differs(lateness=0.2, unexpected_ids={"6E1"})
    bench.strangers, first = {("6E1", 1)}, bench.run()
    with pytest.raises(BenchError):
        bench.run(differs(), AGREES, late, late)
    assert first.verdict is Verdict.PASS


def test_short_listening_in_vain_does_not_use_up_that_for_a_rare_node(monkeypatch):
    bench, stranger = Scripted(monkeypatch), differs(unexpected_ids={"6E1"})
    bench.strangers = {("6E1", 20)}
    for again in (differs(progress=7, seconds=10), differs(progress=7, seconds=10)):
        bench.run(stranger, again)
    bench.run(replace(stranger, progress=7), Playing(seconds=20))
    with pytest.raises(BenchError):
        bench.run(stranger, differs(progress=7, seconds=20))
    assert bench.listens == [12, 12, 24]


def test_blame_is_not_moved_past_a_failure_or_where_nobody_is_told(monkeypatch):
    bench = Scripted(monkeypatch)
    bench.run(), bench.run(differs(), differs())
    assert (bench.run(differs(), AGREES, LATE_OUTPUT, LATE_OUTPUT).verdict, bench.amended) == ("fail", [])
    bench = Scripted(monkeypatch, amended=False)
    first = bench.run()
    assert (bench.run(differs(), AGREES, LATE_OUTPUT, LATE_OUTPUT).verdict, first.verdict) == ("fail", "pass")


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
