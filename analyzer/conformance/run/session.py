"""Gives each scenario its verdict on one bench."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Self

from analyzer.conformance.bench import preflight
from analyzer.conformance.bench.bench_file import Bench
from analyzer.conformance.bench.configure import Fixed, Prompt, Unsupported
from analyzer.conformance.bench.player import Mismatch
from analyzer.conformance.bench.rig import Rig
from analyzer.conformance.language.scenario import Grade, Scenario, adapted, resets
from analyzer.conformance.language.steps import Way
from analyzer.conformance.record import Result, Verdict
from analyzer.conformance.run import plan
from analyzer.conformance.run.trial import Playing, Trial
from analyzer.core import stopping
from analyzer.devices.settings import Settings, Use, keys_for, spell
from analyzer.devices.sockets import SocketSettings
from analyzer.errors import BenchError, InputError
from analyzer.formats.recording import RecordingWriter
from dissectors import Frame

#: How late, in seconds, and from how many scenarios back, stray output is traced to its cause.
LATE, SUSPECTS = 0.6, 8


class Session:
    """Opens a bench and runs scenarios on it. Use it as a context manager, which restores the settings.

    `run` raises BenchError when the bench breaks; `interrupted` then holds the scenario's result so far.
    Given `amended`, a result already returned may be corrected in place, and is then passed to it.
    """

    def __init__(
        self,
        bench: Bench,
        *,
        strict: bool = False,
        allow_stored: bool = False,
        allow_slow: bool = False,
        recording: RecordingWriter | None = None,
        warn: Callable[[str], None] = warnings.warn,
        amended: Callable[[Result], None] | None = None,
    ) -> None:
        self.bench = bench
        self.interrupted: Result | None = None
        self._strict, self._allow_stored, self._allow_slow = strict, allow_stored, allow_slow
        with stopping.deferred():
            self._rig = Rig(bench, recording, warn)
        self._proved = False
        self._carried: set[str] = set()
        self._strangers: set[str] = set()
        self._last_good: Settings | None = None
        self._doubts: dict[Settings, str] = {}
        self._ignored: dict[Settings, Unsupported] = {}
        self._stuck = ""
        self._left_out: set[str] = set()
        self._amended = amended
        self._recent: list[tuple[Result, Trial]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        with stopping.deferred():
            self._rig.close()

    @property
    def description(self) -> dict[str, object]:
        wire = self._rig.wire
        return {
            "device": self.bench.device,
            "emulated": self.bench.emulated,
            "host": wire.host.url,
            "can": wire.can.name,
            "configure": self._rig.configurator.name,
            "settings": self._rig.declared.as_json(),
            "faults": self.bench.faults,
            "variants": self.bench.variants,
        }

    def plan(self, scenarios: Sequence[Scenario], quick: bool = False) -> plan.Plan:
        """The order in which to run `scenarios`, with the settings of each.

        With `quick` the settings change at most 12 times, and `run` skips the scenarios that would need more.
        """
        rig, self._left_out = self._rig, set()
        alone = {s.id: adapted(rig.declared, s.needs, s.avoid) for s in scenarios}
        hindered = [s for s in scenarios if self._obstacle(s, alone[s.id])]
        if quick:
            hindered += [
                s for s in scenarios if s not in hindered and not rig.configurator.can_reach(alone[s.id])
            ]
        rest = [scenario for scenario in scenarios if scenario not in hindered]
        by_hand = isinstance(rig.configurator, Prompt) or getattr(rig.configurator, "operator", None)
        planner = plan.quick_plan if quick else plan.frugal_plan if by_hand else plan.reproducible_plan
        planned = planner(rest, rig.declared)
        self._left_out = {s.id for s in rest} - {s.id for s, _ in planned}
        left_out = [(s, rig.declared) for s in rest if s.id in self._left_out]
        return planned + left_out + plan.reproducible_plan(hindered, rig.declared)

    def _obstacle(self, scenario: Scenario, settings: Settings) -> str:
        """Why this bench cannot run the scenario; empty if it can."""
        rig = self._rig
        if scenario.device != self.bench.device:
            return f"is for the {scenario.device}, and this bench has the {self.bench.device}"
        if scenario.id in self._left_out:
            return f"--quick leaves it out, to keep to {plan.QUICK_CHANGES} changes of settings"
        if isinstance(rig.configurator, Fixed) and (misfit := scenario.misfit(rig.declared)):
            return f"{misfit}, and the unit's settings are fixed"
        if scenario.stored and not self._allow_stored:
            return "sends a command that the unit stores; give --allow-stored"
        if scenario.slow and not self._allow_slow and not self.bench.emulated:
            return "waits for the unit's own timers; give --allow-slow"
        if refusal := rig.fd_refusal(settings):
            return refusal
        if scenario.stored and resets(scenario.steps(settings)[0]) and not rig.configurator.complete:
            return "a factory reset can be undone only by a configure command"
        values, declared = settings.as_json(), rig.declared.as_json()
        if beyond := rig.configurator.beyond(
            key for key in values if values[key] != declared[key] and key not in keys_for(Use.LINE)
        ):
            return (
                f"changes {', '.join(beyond)}; give --all-keys if the configure command knows every setting"
            )
        moved = [spell(key, values[key]) for key in plan.PORT_KEYS if values.get(key) != declared.get(key)]
        if moved and not rig.may_retune:
            return f"needs {', '.join(moved)}; say retune = true in the bench file if its ports can follow"
        for socket in SocketSettings.all_of(settings) if settings.has("network") else ():
            prefix = "b_" * (socket.name == "b")
            if socket.is_client and not socket.peer[1]:
                return f"needs the bench's address as the unit sees it: declare {prefix}peer_host and {prefix}peer_port"
            if not socket.is_client and not socket.local_port:
                return "needs the unit's address and local_port to be declared"
        return ""

    def run(self, scenario: Scenario, settings: Settings | None = None) -> Result:
        with stopping.deferred():
            return self._run(scenario, settings)

    def _run(self, scenario: Scenario, settings: Settings | None) -> Result:
        rig, self.interrupted = self._rig, None
        settings = settings or adapted(rig.declared, scenario.needs, scenario.avoid)
        if obstacle := self._obstacle(scenario, settings):
            return Result(scenario, Verdict.SKIPPED, obstacle)
        if self._stuck:
            return Result(scenario, Verdict.ERROR, self._stuck)
        trial = Trial(rig, scenario, settings)
        try:
            doubt = self._prepare(settings)
            rig.tune(trial.bus)
        except Unsupported as refusal:
            return Result(scenario, Verdict.SKIPPED, str(refusal))
        result = Result(scenario, Verdict.ERROR, doubt, settings=settings.as_json())
        if doubt:
            return result
        start = time.perf_counter()
        rig.wire.unacknowledged = ""
        rig.wire.start_log()
        rig.wire.note("scenario", id=scenario.id)
        try:
            self._judge(result, trial)
        except BaseException as error:
            result.verdict, result.difference = Verdict.ERROR, None
            result.detail = str(error) if isinstance(error, BenchError | InputError) else "interrupted"
            self.interrupted = result
            raise
        finally:
            result.wire, result.duration = list(rig.wire.log), time.perf_counter() - start
            rig.wire.note("verdict", id=scenario.id, verdict=result.verdict)
        return result

    def _prepare(self, settings: Settings) -> str:
        rig = self._rig
        if not self._proved:
            preflight.prove_ports(rig, settings)
            self._proved, self._last_good = True, rig.current if rig.working else None
        if self._doubts.get(settings):
            return self._doubts[settings]
        if settings in self._ignored:
            raise self._ignored[settings]
        entered = rig.current != settings
        if entered:
            rig.enter(settings)
        rig.test_doubt()
        if entered or settings not in self._doubts:
            if kept := preflight.format_kept(rig):
                self._ignored[settings] = Unsupported(
                    f"the adapter keeps to the {kept} format: it does not take the settings command that we know"
                )
                if len(self._ignored) == 1:
                    rig.warn(str(self._ignored[settings]))
                raise self._ignored[settings]
            self._doubts[settings] = preflight.doubt_about(rig, self._carried, self._last_good)
            self._last_good = settings if rig.working else self._last_good
        if settings.acknowledges:
            rig.await_bus(rig.patience.answer)
        elif rig.wire.uncleared and rig.wire.can.backlog():
            raise Unsupported(f"{rig.wire.can.name} still repeats a frame that the unit did not acknowledge")
        rig.drain(0)
        return self._doubts[settings]

    def _judge(self, result: Result, trial: Trial) -> None:
        rig, scenario = self._rig, result.scenario
        playing = trial.play_until_sure()
        if playing.skipped and not playing.lost:
            result.verdict, result.detail = Verdict.SKIPPED, playing.skipped
            return
        mismatch = playing.mismatch
        if len(playing.lost) == len(Way) and not (mismatch and mismatch.after_bad_input):
            raise BenchError(
                f"the unit stopped answering during {scenario.id}. Check its power and cables; "
                "if it stops at the same place again, that input locks it up."
                + (f" Meanwhile, {rig.wire.unacknowledged}." if rig.wire.unacknowledged else "")
            )
        if playing.lost:
            ways = " or ".join(playing.lost)
            self._stuck = f"not run: the unit has converted nothing {ways} since {scenario.id}; restart it"
        unheard = scenario.grade is Grade.OPEN or (mismatch is not None and not mismatch.actual)
        if unheard and (doubt := rig.doubt(trial.bus)):
            result.verdict, result.detail = Verdict.SKIPPED, doubt
            return
        if playing.mishap:
            result.verdict, result.detail = Verdict.ERROR, f"no verdict can be given: {playing.mishap}"
            return
        if mismatch and scenario.grade is not Grade.OPEN:
            self._rule_out_strangers(mismatch, trial.own_ids)
            if mismatch.actual and not playing.lost:
                playing = self._rule_out_leftovers(trial, playing)
        give_verdict(result, playing, self._strict)
        self._recent = [] if playing.mismatch else [*self._recent[-SUSPECTS:], (result, trial)]

    def _rule_out_strangers(self, mismatch: Mismatch, own_ids: set[str]) -> None:
        """Traffic too rare to be heard before the run must not fail the unit either."""
        wire = self._rig.wire
        if self.bench.emulated or len(self._strangers) >= 2 or wire.other.tolerated is True:
            return
        heard = [mismatch.actual.id_text] if isinstance(mismatch.actual, Frame) else []
        heard += [e.data.partition("#")[0] for e in wire.log if (e.side, e.direction) == ("can", "received")]
        known = own_ids | self._strangers | wire.other.ids
        if stranger := next((name for name in heard if name not in known), None):
            self._strangers.add(stranger)
            preflight.listen_again(self._rig, stranger)

    def _rule_out_leftovers(self, trial: Trial, playing: Playing) -> Playing:
        """If the wrong output was the late work of an earlier scenario, move the blame there."""
        wire = self._rig.wire
        recent = [(result, other) for result, other in self._recent if other.ended > trial.began - LATE]
        suspects = [(result, other) for result, other in recent if other.settings == trial.settings]
        if not suspects or self._amended is None:
            return playing
        wire.remark("an earlier scenario's late output may be to blame; playing the scenario again")
        self._rig.drain(LATE)
        again = trial.play()
        if again.mismatch:
            return playing
        for result, other in reversed(suspects):
            wire.remark(f"playing {result.scenario.id} again, with a long watch")
            start = len(wire.log)
            replay = other.play(watch=LATE)
            if replay.lateness is not None:
                self._rig.patience.lateness = 1.5 * replay.lateness
                give_verdict(result, replay, self._strict)
                result.wire = wire.log[start:]
                wire.note("verdict", id=result.scenario.id, verdict=result.verdict)
                self._amended(result)
                return again
        return playing


def give_verdict(result: Result, playing: Playing, strict: bool) -> None:
    """Fill in `result` from what the playing showed and the scenario's grade."""
    grade, mismatch = result.scenario.grade, playing.mismatch
    result.behaviours, result.difference = playing.behaviours, mismatch.difference if mismatch else None
    result.detail = "; ".join(playing.behaviours)
    if difference := result.difference:
        result.detail = difference.problem + (
            "" if difference.actual == "nothing" else f": {difference.actual}"
        )
    if grade is Grade.OPEN:
        result.verdict = Verdict.OBSERVED
        result.detail = "none of the known behaviours: " * bool(mismatch) + (
            result.detail or "as the steps say"
        )
    elif mismatch is None and (grade is Grade.DOCUMENTED or playing.as_first):
        result.verdict = Verdict.PASS
    else:
        result.verdict = Verdict.FAIL if grade is Grade.DOCUMENTED or strict else Verdict.OBSERVED
