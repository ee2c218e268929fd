"""Gives each scenario its verdict on one bench."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Self

from analyzer.conformance.bench import preflight
from analyzer.conformance.bench.bench_file import Bench
from analyzer.conformance.bench.configure import Prompt, Unsupported
from analyzer.conformance.bench.rig import Rig
from analyzer.conformance.language.scenario import Grade, Scenario, adapted
from analyzer.conformance.language.steps import Way
from analyzer.conformance.record import Result, Verdict
from analyzer.conformance.run import plan
from analyzer.conformance.run.confirmation import Confirmation
from analyzer.conformance.run.obstacles import obstacle
from analyzer.conformance.run.trial import Playing, Trial
from analyzer.conformance.run.verdict import give_verdict, may_fail
from analyzer.core import stopping
from analyzer.devices.settings import Settings
from analyzer.errors import BenchError, InputError
from analyzer.formats.recording import RecordingWriter

#: How often a scenario is begun anew because a restart that came late closed the connection.
LATE_RESTARTS = 3
HOST_ONLY = (
    "with no CAN interface only the adapter's loopback mode is tested. That shows how it reads and writes frames on "
    "its serial port. It cannot show that its transceiver works, that its bit rates are right, or that a frame on "
    "the bus is the one that was meant: a mistake made both ways cancels out"
)
#: The built-in emulator has no rare fault unless one is seeded, so it gets only this many rounds of a series.
SAMPLE_ROUNDS = 48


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
        #: How often the last plan changes the settings.
        self.changes = 0
        self._strict, self._allow_stored, self._allow_slow = strict, allow_stored, allow_slow
        with stopping.deferred():
            self._rig = Rig(bench, recording, warn)
        if allow_slow:
            self._rig.patience.longest_series = math.inf
        elif bench.instant and not bench.faults:
            self._rig.patience.most_rounds = SAMPLE_ROUNDS
        self._proved = False
        self._carried: set[str] = set()
        self._last_good: Settings | None = None
        self._doubts: dict[Settings, str] = {}
        self._ignored: dict[Settings, Unsupported] = {}
        self._stuck = ""
        self._shares = False
        self._left_out: set[str] = set()
        self._amended = amended
        self._confirmation = Confirmation(self._rig, self._blame if amended else None)
        self._loops: dict[Settings, bool] = {}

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
            "can": None if self.bench.host_only else wire.can.name,
            "configure": self._rig.configurator.name,
            "settings": self._rig.declared.as_json(),
            "faults": self.bench.faults,
            "variants": self.bench.variants,
            "timing": self.bench.timing if self.bench.emulated else None,
        }

    @property
    def by_hand(self) -> bool:
        """Whether a person makes some or all of the changes of settings."""
        configurator = self._rig.configurator
        return isinstance(configurator, Prompt) or getattr(configurator, "operator", None) is not None

    def plan(self, scenarios: Sequence[Scenario], quick: bool = False) -> plan.Plan:
        """The order in which to run `scenarios`, with the settings of each.

        With `quick` the settings change at most 12 times, and `run` skips the scenarios that would need more.
        """
        rig, self._left_out = self._rig, set()
        alone = {s.id: adapted(rig.declared, s.needs, s.avoid) for s in scenarios}
        hindered = [s for s in scenarios if self._obstacle(s, alone[s.id])]
        if not self.by_hand or quick:
            hindered += [
                s for s in scenarios if s not in hindered and not rig.configurator.can_reach(alone[s.id])
            ]
        rest = [scenario for scenario in scenarios if scenario not in hindered]
        restarts = not self.bench.instant and not rig.declared.has("commands")
        self._shares = restarts and not quick and not self.by_hand
        if quick:
            planned = plan.quick_plan(rest, rig.declared)
        elif self.by_hand:
            planned = plan.frugal_plan(rest, rig.declared)
        else:
            planned = (plan.shared_plan if self._shares else plan.reproducible_plan)(rest, rig.declared)
        self.changes = plan.changes_in(planned)
        self._left_out = {s.id for s in rest} - {s.id for s, _ in planned}
        left_out = [(s, rig.declared) for s in rest if s.id in self._left_out]
        return planned + left_out + plan.reproducible_plan(hindered, rig.declared)

    def _obstacle(self, scenario: Scenario, settings: Settings) -> str:
        if scenario.id in self._left_out:
            return f"--quick leaves it out, to keep to {plan.QUICK_CHANGES} changes of settings"
        return obstacle(self._rig, scenario, settings, self._allow_stored, self._allow_slow)

    def run(self, scenario: Scenario, settings: Settings | None = None) -> Result:
        """Play a scenario under `settings`, or else under the declared ones and its own."""
        rig = self._rig
        own = adapted(rig.declared, scenario.needs, scenario.avoid)
        settings = settings or own
        with stopping.deferred():
            result = self._run_despite_restarts(scenario, settings)
            if self._shares and settings != own and not result.wire:
                # The unit may have refused a setting that only other scenarios need.
                return self._run_despite_restarts(scenario, own)
            return result

    def _run_despite_restarts(self, scenario: Scenario, settings: Settings) -> Result:
        for _ in range(LATE_RESTARTS):
            try:
                return self._run(scenario, settings)
            except BenchError:
                if not self._rig.lost_to_restart():
                    raise
        return self._run(scenario, settings)

    def _run(self, scenario: Scenario, settings: Settings) -> Result:
        rig, self.interrupted = self._rig, None
        if why := self._obstacle(scenario, settings):
            return Result(scenario, Verdict.SKIPPED, why)
        if self._stuck:
            return Result(scenario, Verdict.ERROR, self._stuck)
        trial = Trial(rig, scenario, settings)
        try:
            doubt = self._prepare(settings)
            rig.tune(trial.bus)
            if scenario.in_loopback:
                self._require_loopback(settings)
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

    def prove(self, settings: Settings) -> None:
        """Raise BenchError unless data is seen to cross the unit. `run` does this before its first scenario."""
        rig = self._rig
        if not self._proved and self.bench.host_only:
            preflight.prove_loopback(rig, settings)
            rig.warn(HOST_ONLY)
        elif not self._proved:
            preflight.prove_ports(rig, settings)
            self._last_good = rig.current if rig.working else None
        self._proved = True

    def _require_loopback(self, settings: Settings) -> None:
        """The command for loopback is only reported, so an adapter that does not take it must not fail."""
        if settings not in self._loops:
            self._loops[settings] = preflight.loops_back(self._rig)
        if not self._loops[settings]:
            raise Unsupported(
                f"the adapter hands no frame back in loopback mode and the {settings.format} format"
            )

    def _prepare(self, settings: Settings) -> str:
        rig = self._rig
        self.prove(settings)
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
        playing = trial.play_until_sure()
        if self._without_verdict(result, trial, playing):
            return
        if playing.mismatch and may_fail(result.scenario.grade, self._strict):
            playing = self._confirmation.confirm(trial, playing)
            if self._without_verdict(result, trial, playing):
                return
        give_verdict(result, playing, self._strict)
        self._confirmation.remember(result, trial)

    def _without_verdict(self, result: Result, trial: Trial, playing: Playing) -> bool:
        """If the playing says nothing of the unit, mark the result as skipped or an error, and return True."""
        rig, scenario, mismatch = self._rig, result.scenario, playing.mismatch
        if len(playing.lost) == len(Way) and not (mismatch and mismatch.after_bad_input):
            raise BenchError(
                f"the unit stopped answering during {scenario.id}. Check its power and cables; "
                "if it stops at the same place again, that input locks it up."
                + (f" Meanwhile, {rig.wire.unacknowledged}." if rig.wire.unacknowledged else "")
            )
        if playing.lost:
            ways = " or ".join(playing.lost)
            self._stuck = f"not run: the unit has converted nothing {ways} since {scenario.id}; restart it"
        silent = scenario.grade is Grade.OPEN or (mismatch is not None and not mismatch.actual)
        if playing.skipped and not playing.lost:
            result.verdict, result.detail = Verdict.SKIPPED, playing.skipped
        elif silent and (doubt := rig.doubt(trial.bus)):
            result.verdict, result.detail = Verdict.SKIPPED, doubt
        elif why := playing.mishap or playing.skipped:
            result.verdict, result.detail = Verdict.ERROR, f"no verdict can be given: {why}"
        else:
            return False
        return True

    def _blame(self, result: Result, playing: Playing) -> None:
        """Correct an earlier result, whose scenario turns out to have late output."""
        give_verdict(result, playing, self._strict)
        self._rig.wire.note("verdict", id=result.scenario.id, verdict=result.verdict)
        if self._amended:
            self._amended(result)
