"""Gives each scenario its verdict on one driver.

One run of the driver serves scenario after scenario, until one of them leaves it in doubt. A crash fails at once.
Any other difference counts only if it comes again in a driver that was just started.
"""

import time
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from analyzer.conformance.bench.player import Mismatch, NotApplicable
from analyzer.conformance.language.device_steps import Close
from analyzer.conformance.language.scenario import Scenario
from analyzer.conformance.language.steps import Step, Way, ways_used
from analyzer.conformance.record import Difference, Result, Verdict, WireEntry
from analyzer.conformance.run.plan import Plan
from analyzer.conformance.run.trial import Playing
from analyzer.conformance.run.verdict import give_verdict, may_fail
from analyzer.core import stopping
from analyzer.devices.settings import Settings
from analyzer.drivers.bench import DriverBench, framing_of
from analyzer.drivers.claims import Claim, ClaimFinder
from analyzer.drivers.player import LACKS, NO_RECONNECT, Crash, DriverPlayer, judges_command
from analyzer.drivers.rig import DriverRig
from analyzer.drivers.wire import DriverWire
from analyzer.errors import BenchError, InputError
from analyzer.formats.recording import RecordingWriter

#: A difference is intermittent once so many playings have gone without it.
ACQUITTING_PLAYINGS = 3
#: A driver with a time-out may itself be held up in a pause. A difference there counts if it comes twice at the same
#: place, or this often at any.
SCATTERED_DIFFERENCES = 4
#: So many playings may be spoilt by pauses that this computer made too long, before the scenario is an error.
SPOILT_PLAYINGS = 8
#: Once a driver has failed, each scenario's first playing waits this share of the time, so that a broken driver
#: does not make the run long. The playing that confirms a difference waits in full.
HASTE = 0.25


@dataclass
class DriverPlaying(Playing):
    log: list[WireEntry] = field(default_factory=list)
    printed: dict[str, str] = field(default_factory=dict)

    @property
    def needs_confirming(self) -> bool:
        return self.mismatch is not None and not isinstance(self.mismatch, Crash) and not self.mishap

    @property
    def had_pause(self) -> bool:
        return self.mismatch is not None and len(self.mismatch.difference.writes) > 1

    @property
    def place(self) -> tuple[object, ...]:
        """Where it differed. The bytes tell apart the rows of a loop, which share their lines."""
        assert self.mismatch is not None
        difference = self.mismatch.difference
        return difference.line, difference.step, *(write.data for write in difference.writes[:1])


def pasteable(difference: Difference) -> str:
    """The writes as a Python list of (seconds of pause, bytes). Without its ``b``, each string is also one of C."""
    strings = ("".join(f"\\x{byte}" for byte in write.data.split()) for write in difference.writes)
    pairs = (f'({w.pause:.3g}, b"{text}")' for w, text in zip(difference.writes, strings, strict=True))
    return f"[{', '.join(pairs)}]"


class DriverSession:
    """Use it as a context manager, which ends the driver. It takes and ignores the options that only a unit has."""

    #: How often the settings change, which costs nobody any effort here.
    changes = 0

    def __init__(
        self,
        bench: DriverBench,
        *,
        strict: bool = False,
        recording: RecordingWriter | None = None,
        warn: Callable[[str], None] = warnings.warn,
        **for_a_unit: object,
    ) -> None:
        self.bench, self._strict, self._warn = bench, strict, warn
        self.interrupted: Result | None = None
        self._framings = bench.framings()
        self._wire = DriverWire(bench, next(iter(self._framings.values())), recording)
        self._rig = DriverRig(self._wire, bench.timeout_scale)
        #: The claim for which the driver is running, and known to be in step.
        self._ready: Claim | None = None
        self._has_failed = self._stays_away = False
        #: For each framing in which the driver delivers no marker, the scenario that has failed for it.
        self._deaf: dict[str, str] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        with stopping.shielded():
            self._wire.close()

    @property
    def description(self) -> dict[str, object]:
        return {
            "device": self.bench.device,
            "driver": self.bench.name,
            "emulated": False,
            "host": self.bench.port_kind,
            "can": "",
            "configure": "as the driver shows them",
            "settings": dict(self.bench.settings),
            "faults": [],
            "variants": [],
        }

    @cached_property
    def _claims(self) -> dict[str, Claim]:
        survey = ClaimFinder(self.bench, self._rig, self._warn)
        claims, self._ready = survey.claims(), survey.running
        return claims

    def _settings_for(self, scenario: Scenario) -> Settings | None:
        """Those of the first framing that suits the scenario, and among them one that the driver has."""
        fitting = [name for name, settings in self._framings.items() if not scenario.misfit(settings)]
        return self._framings[max(fitting, key=lambda name: name in self._claims)] if fitting else None

    def plan(self, scenarios: Sequence[Scenario], quick: bool = False) -> Plan:
        """The scenarios of one framing stay together, since a change of framing restarts the driver."""
        framings = list(self._framings.values())

        def place(scenario: Scenario) -> int:
            return next((n for n, settings in enumerate(framings) if not scenario.misfit(settings)), 0)

        return [(scenario, framings[place(scenario)]) for scenario in sorted(scenarios, key=place)]

    def run(self, scenario: Scenario, settings: Settings | None = None) -> Result:
        """The scenario's own needs and the driver's claims decide the settings. Raises BenchError."""
        with stopping.deferred():
            return self._run(scenario)

    def _run(self, scenario: Scenario) -> Result:
        wire, self.interrupted = self._wire, None
        if (settings := self._settings_for(scenario)) is None:
            misfit = scenario.misfit(next(iter(self._framings.values())))
            return Result(scenario, Verdict.SKIPPED, f"{misfit}, in which this driver is not tested")
        if (claim := self._claims.get(framing_of(settings))) is None:
            return Result(scenario, Verdict.SKIPPED, f"the driver does not speak {framing_of(settings)}")
        steps, _ = scenario.steps(settings)
        if obstacle := self._obstacle(claim, steps):
            return Result(scenario, Verdict.SKIPPED, obstacle)
        result, start = Result(scenario, Verdict.ERROR, settings=settings.as_json()), time.perf_counter()
        wire.note("scenario", id=scenario.id)
        try:
            self._judge(result, claim, steps)
        except BaseException as error:
            result.detail = str(error) if isinstance(error, BenchError | InputError) else "interrupted"
            result.wire, self.interrupted, self._ready = list(wire.log), result, None
            raise
        finally:
            result.duration = time.perf_counter() - start
            wire.note("verdict", id=scenario.id, verdict=result.verdict)
        return result

    def _obstacle(self, claim: Claim, steps: list[Step]) -> str:
        ways = ways_used(steps)
        if lacking := sorted(ways - claim.ways):
            return LACKS[lacking[0]]
        if judges_command(steps[0]) and not claim.command:
            return "the driver sends no settings command"
        if self._stays_away and any(isinstance(step, Close) for step in steps):
            return NO_RECONNECT
        if Way.TO_CAN in ways and (first := self._deaf.get(framing_of(claim.settings))):
            return f"the driver delivers no frame at all, as {first} shows"
        return ""

    def _judge(self, result: Result, claim: Claim, steps: list[Step]) -> None:
        playing = self._play_until_sure(result.scenario, claim, steps)
        result.wire, result.attachments = playing.log, playing.printed
        if playing.skipped:
            result.verdict, result.detail = Verdict.SKIPPED, playing.skipped
            self._stays_away |= playing.skipped == NO_RECONNECT
        elif playing.mishap:
            result.detail = f"no verdict can be given: {playing.mishap}"
        else:
            give_verdict(result, playing, self._strict)
        if isinstance(playing.mismatch, Crash):  # whatever the scenario's grade
            result.verdict, result.detail = Verdict.FAIL, playing.mismatch.difference.problem
        if result.difference and result.difference.writes:
            result.attachments = {"paste": pasteable(result.difference), **result.attachments}
        if result.verdict is Verdict.FAIL:
            self._has_failed = True
            # One that ended after it was asked to send may have had no time to show that it receives.
            may_receive = claim.hearing or (
                claim.was_asked and result.difference and result.difference.writes
            )
            if not may_receive and Way.TO_CAN in ways_used(steps):
                self._deaf[framing_of(claim.settings)] = result.scenario.id

    def _play_until_sure(self, scenario: Scenario, claim: Claim, steps: list[Step]) -> DriverPlaying:
        """The playing by which to judge the scenario."""
        counts, was_hasty = may_fail(scenario.grade, self._strict), self._has_failed
        playing = last_different = self._play_unspoilt(scenario, claim, steps, hasty=was_hasty and counts)
        if not counts or not playing.needs_confirming:
            return playing
        places, passed = Counter([playing.place]), 0
        while passed < ACQUITTING_PLAYINGS:
            self._ready = None
            playing = self._play_unspoilt(scenario, claim, steps, hasty=False)
            if playing.needs_confirming:
                last_different = playing
                places[playing.place] += 1
                enough = SCATTERED_DIFFERENCES if playing.had_pause else 2
                if places[playing.place] == 2 or places.total() >= enough:
                    return replace(playing, differed=places.total(), played=places.total() + passed)
            elif playing.mismatch or playing.skipped or (was_hasty and places.total() == 1):
                return playing
            else:
                passed += 1
        return replace(last_different, differed=1, played=places.total() + passed)

    def _play_unspoilt(
        self, scenario: Scenario, claim: Claim, steps: list[Step], hasty: bool
    ) -> DriverPlaying:
        for _ in range(SPOILT_PLAYINGS):
            if not (playing := self._play(scenario, claim, steps, hasty)).mishap:
                break
            self._ready = None
        return playing

    def _play(self, scenario: Scenario, claim: Claim, steps: list[Step], hasty: bool) -> DriverPlaying:
        wire, patience, playing = self._wire, self._rig.patience, DriverPlaying()
        player = DriverPlayer(self._rig, claim, scenario.consistent)
        is_ready, self._ready = self._ready is claim, None
        wire.other.ignores_echoes = claim.echoes
        try:
            player.begin(steps[0], is_ready)
            patience.scale = self.bench.timeout_scale * (HASTE if hasty else 1.0)
            player.play(steps)
            if not scenario.chatty:
                player.finish(steps[-1].line, with_markers=not scenario.resync)
            self._ready = None if scenario.resync or scenario.chatty else claim
        except NotApplicable as reason:
            playing.skipped = str(reason)
        except Mismatch as mismatch:
            playing.mismatch, playing.mishap = mismatch, "" if isinstance(mismatch, Crash) else wire.mishap
        finally:
            patience.scale = self.bench.timeout_scale
        playing.behaviours, playing.as_first = player.behaviours, player.as_first
        playing.log = list(wire.log)
        # A driver that has failed is spared a restart if it can be: what it does next counts only from a clean start.
        if self._has_failed and playing.needs_confirming and not hasty and player.recover(steps[-1].line):
            self._ready = claim
        elif self._ready is None:
            wire.stop()
        playing.printed = wire.take_text()
        return playing
