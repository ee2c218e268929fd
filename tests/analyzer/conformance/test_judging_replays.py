"""When a difference counts against the unit, with playings that come from a script."""

from contextlib import nullcontext
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import pytest

from analyzer.conformance import Bench, Session, Verdict
from analyzer.conformance.bench import preflight
from analyzer.conformance.bench.configure import Unsupported
from analyzer.conformance.bench.player import Mismatch
from analyzer.conformance.bench.traffic import OtherTraffic
from analyzer.conformance.language.scenario import Grade
from analyzer.conformance.language.steps import Way
from analyzer.conformance.run import session as session_module
from analyzer.conformance.run.trial import Playing, Trial
from analyzer.errors import BenchError
from tests.analyzer.conformance.judging_support import DIFFERENCE, SCENARIO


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
