"""Gives each scenario its verdict on one bench."""

import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Self

from analyzer.conformance import plan, preflight
from analyzer.conformance.bench import Bench
from analyzer.conformance.configure import Fixed, Prompt, Unsupported
from analyzer.conformance.player import Mismatch, NotApplicable, Player
from analyzer.conformance.record import Result, Verdict
from analyzer.conformance.rig import Rig
from analyzer.conformance.scenario import Grade, Scenario, adapted, adapter_commands
from analyzer.conformance.steps import Step, ids_named
from analyzer.devices.settings import AdapterSettings, Settings, spell
from analyzer.errors import BenchError, InputError
from analyzer.formats.recording import RecordingWriter
from dissectors import Frame

#: How much longer the short waits are each time that a doubtful difference is checked again.
STRETCHES = (1.0, 6.0)
#: With other nodes on the bus, their data can pass for ours by chance.
STRETCHES_AMID_TRAFFIC = (1.0, 2.0, 2.0, 6.0)


class Session:
    """Opens a bench and runs scenarios on it. Use it as a context manager, which restores the settings.

    `run` raises BenchError when the bench breaks; `interrupted` then holds the scenario's result so far.
    """

    def __init__(
        self,
        bench: Bench,
        *,
        strict: bool = False,
        allow_stored: bool = False,
        recording: RecordingWriter | None = None,
        warn: Callable[[str], None] = warnings.warn,
    ) -> None:
        self.bench = bench
        self.interrupted: Result | None = None
        self._strict, self._allow_stored = strict, allow_stored
        self._rig = Rig(bench, recording, warn)
        self._proved = False
        self._carried: set[str] = set()
        self._strangers: set[str] = set()
        self._last_good: Settings | None = None
        self._doubts: dict[Settings, str] = {}
        self._stuck = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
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

    def plan(self, scenarios: Sequence[Scenario]) -> plan.Plan:
        """The order in which to run `scenarios`, with the settings of each."""
        rig = self._rig
        hindered = [s for s in scenarios if self._obstacle(s, adapted(rig.declared, s.needs, s.avoid))]
        rest = [scenario for scenario in scenarios if scenario not in hindered]
        planner = plan.frugal_plan if isinstance(rig.configurator, Prompt) else plan.reproducible_plan
        return planner(rest, rig.declared) + plan.reproducible_plan(hindered, rig.declared)

    def _obstacle(self, scenario: Scenario, settings: Settings) -> str:
        """Why this bench cannot run the scenario; empty if it can."""
        rig = self._rig
        if scenario.device != self.bench.device:
            return f"is for the {scenario.device}, and this bench has the {self.bench.device}"
        if isinstance(rig.configurator, Fixed) and (misfit := scenario.misfit(rig.declared)):
            return f"{misfit}, and the unit's settings are fixed"
        if scenario.stored and not self._allow_stored:
            return "sends a command that the unit stores; give --allow-stored"
        if getattr(settings, "fd", False) and not rig.wire.can.fd:
            return "needs a CAN FD interface; if this is one, give --can-option fd=true"
        values, declared = settings.as_json(), rig.declared.as_json()
        moved = [spell(key, values[key]) for key in Settings.LINE if values.get(key) != declared.get(key)]
        if moved and not rig.may_retune:
            return f"needs {', '.join(moved)}; say retune = true in the bench file if its ports can follow"
        return ""

    def run(self, scenario: Scenario, settings: Settings | None = None) -> Result:
        rig, self.interrupted = self._rig, None
        settings = settings or adapted(rig.declared, scenario.needs, scenario.avoid)
        if obstacle := self._obstacle(scenario, settings):
            return Result(scenario, Verdict.SKIPPED, obstacle)
        if self._stuck:
            return Result(scenario, Verdict.ERROR, self._stuck)
        try:
            doubt = self._prepare(settings)
        except Unsupported as refusal:
            return Result(scenario, Verdict.SKIPPED, str(refusal))
        result = Result(scenario, Verdict.ERROR, doubt, settings=settings.as_json())
        if doubt:
            return result
        start = time.perf_counter()
        rig.wire.start_log()
        rig.wire.note("scenario", id=scenario.id)
        try:
            self._judge(result, settings)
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
        entered = rig.current != settings
        if entered:
            rig.enter(settings)
        if entered or settings not in self._doubts:
            self._doubts[settings] = preflight.doubt_about(rig, self._carried, self._last_good)
            self._last_good = settings if rig.working else self._last_good
        rig.drain(0)
        return self._doubts[settings]

    def _judge(self, result: Result, settings: Settings) -> None:
        rig, scenario = self._rig, result.scenario
        steps, cleanup = scenario.steps(settings)
        own_ids = ids_named(steps)
        for number, stretch in enumerate(STRETCHES_AMID_TRAFFIC if rig.wire.other.tolerated else STRETCHES):
            if number:
                rig.wire.remark("a short pause or other traffic may be to blame; playing the scenario again")
            rig.wire.other.begin(own_ids)
            player = Player(rig.wire, rig.patience, rig.working, scenario.consistent)
            try:
                mismatch = self._play(player, scenario, steps, cleanup, stretch)
            except NotApplicable as reason:
                result.verdict, result.detail = Verdict.SKIPPED, str(reason)
                return
            worked = rig.working
            lost = self._tidy(scenario, steps + cleanup, settings, mismatch)
            if lost or mismatch is None or not mismatch.doubtful:
                break
        if lost == worked and len(lost) == 2 and not (mismatch and mismatch.after_bad_input):
            raise BenchError(f"the unit stopped answering during {scenario.id}. Check its power and cables.")
        if lost:
            self._stuck = (
                f"not run: the unit has not converted {' or '.join(lost)} since {scenario.id}; restart it"
            )
        if mismatch and scenario.grade is not Grade.OPEN:
            self._rule_out_strangers(mismatch, own_ids)
        result.behaviours = player.behaviours
        result.difference = mismatch.difference if mismatch else None
        result.verdict, result.detail = self._verdict(scenario.grade, player, mismatch)

    def _play(
        self, player: Player, scenario: Scenario, steps: list[Step], cleanup: list[Step], stretch: float
    ) -> Mismatch | None:
        rig = self._rig
        rig.patience.stretch = stretch
        try:
            player.play(steps)
            player.finish(steps[-1].line, with_markers=not scenario.resync and not self._reconfigures(steps))
        except Mismatch as mismatch:
            return mismatch
        finally:
            rig.patience.stretch = 1.0
            if cleanup:
                rig.wire.remark("cleaning up")
                with suppress(Mismatch):
                    Player(rig.wire, rig.patience).play(cleanup)
        return None

    def _reconfigures(self, steps: list[Step]) -> bool:
        return isinstance(self._rig.declared, AdapterSettings) and bool(adapter_commands(steps) - {0x04})

    def _tidy(
        self, scenario: Scenario, steps: list[Step], settings: Settings, mismatch: Mismatch | None
    ) -> list[str]:
        """Leave nothing for the next scenario to trip over. Returns the ways that no longer work."""
        rig, worked = self._rig, self._rig.working
        if self._reconfigures(steps):
            rig.enter(settings)
            return [way for way in worked if way not in rig.working]
        if mismatch or scenario.resync or scenario.cleanup:
            rig.wire.remark("getting back in step")
            return list(rig.recover(rig.patience.silence * 2 if mismatch else rig.patience.idle))
        return []

    def _rule_out_strangers(self, mismatch: Mismatch, own_ids: set[str]) -> None:
        """Traffic too rare to be heard before the run must not fail the unit either."""
        if self.bench.emulated or len(self._strangers) >= 2:
            return
        log = self._rig.wire.log
        heard = [
            entry.data.partition("#")[0]
            for entry in log
            if (entry.side, entry.direction) == ("can", "received")
        ]
        known = own_ids | self._strangers | self._rig.wire.other.ids | {"065", "00000065"}
        if isinstance(mismatch.actual, Frame):
            heard.insert(0, mismatch.actual.id_text)
        stranger = next((name for name in heard if name not in known), None)
        if stranger and self._rig.wire.other.tolerated is not True:
            self._strangers.add(stranger)
            preflight.listen_again(self._rig, stranger)

    def _verdict(self, grade: Grade, player: Player, mismatch: Mismatch | None) -> tuple[Verdict, str]:
        seen = "; ".join(player.behaviours)
        if mismatch:
            difference = mismatch.difference
            seen = difference.problem + ("" if difference.actual == "nothing" else f": {difference.actual}")
        if grade is Grade.OPEN:
            return (
                Verdict.OBSERVED,
                f"none of the known behaviours: {seen}" if mismatch else seen or "as the steps say",
            )
        if mismatch is None and (grade is Grade.DOCUMENTED or player.as_first):
            return Verdict.PASS, seen
        return Verdict.FAIL if grade is Grade.DOCUMENTED or self._strict else Verdict.OBSERVED, seen
