"""Plays rounds of random traffic until one fails, and turns that into a scenario that is known to show it."""

import re
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from analyzer.audit.model import Finding
from analyzer.conformance.bench.bench_file import Bench
from analyzer.conformance.bench.configure import Unsupported
from analyzer.conformance.language.scenario_file import inline_scenario
from analyzer.conformance.record import Verdict
from analyzer.conformance.run.session import Session
from analyzer.devices.settings import Settings
from analyzer.explore.messages import Dealer, RandomMessage, stimuli
from analyzer.explore.probe import PlayResult, UnitProbe
from analyzer.explore.shrink import Case, Shrinker
from analyzer.live.scenario_writer import StimulusStep, lawful_lines, needs

#: Messages for each way in one round: where settings change at no cost, and elsewhere.
SHORT_ROUND, LONG_ROUND = 12, 60
#: Seconds that shrinking may take, on a bench that answers at once.
SHRINK_SECONDS = 4.0
#: How long such a bench waits before it calls output missing. A slower one gets more time in proportion.
QUICK_SILENCE = 0.13
#: A failure that no input brings back counts once its like has been seen in this many rounds, and this share of all.
INTERMITTENT, INTERMITTENT_SHARE = 3, 0.05
#: Seconds of silence before a scenario is played again, so that nothing late from shrinking can fail it.
CALM = 0.4


@dataclass
class Failure:
    """`lines` are the steps of its scenario. It is `intermittent` if they did not fail when they were tried."""

    settings: Settings
    lines: list[str]
    finding: Finding
    messages: int
    intermittent: bool = False


class Search:
    """With `vary`, each round but the first has other settings, except for the `pinned` keys."""

    def __init__(
        self, probe: UnitProbe, seed: int, pinned: Iterable[str], vary: bool, say: Callable[[str], None]
    ) -> None:
        self._probe, self._vary, self._say = probe, vary, say
        rig = probe.rig
        self._pinned = {*pinned, *rig.configurator.beyond(rig.declared.as_json())}
        if rig.declared.has("fd") and rig.fd_refusal(rig.declared.replace(fd=True, brs=False)):
            self._pinned.add("fd")
        if not rig.wire.ideal:  # a frame that the unit does not acknowledge would be repeated
            self._pinned.add("can_mode")
        self._dealer = Dealer(seed)
        self.rounds = 0
        self.tried: set[Settings] = set()
        #: Failures that were seen once and did not come again.
        self.unexplained: list[Failure] = []

    def run(self, seconds: float, rounds: int | None) -> Failure | None:
        probe, end = self._probe, time.monotonic() + seconds
        latest = end + seconds
        cheap = self._vary and probe.rig.bench.emulated and not probe.declared.has("commands")
        while time.monotonic() < end and self.rounds != rounds:
            settings = probe.declared
            if self._vary and self.rounds:
                settings = self._dealer.settings(settings, self._pinned, probe.rules.strict)
            messages = self._dealer.messages(settings, SHORT_ROUND if cheap else LONG_ROUND)
            self.rounds += 1
            try:
                outcome = probe.play(settings, messages, patience=1.0, watch=0.0 if cheap else 0.2)
            except Unsupported as refusal:
                named = set(re.findall(r"\w+", str(refusal))) & settings.as_json().keys()
                drawn, declared = settings.as_json(), probe.declared.as_json()
                changed = [key for key in drawn if drawn[key] != declared[key] and key != "mode"]
                # If the unit does not say which setting it refuses, leave one more as declared each time.
                self._pinned |= named - {"mode"} or set(changed[:1])
                continue
            self.tried.add(settings)
            began = time.monotonic()
            if outcome.findings and (failure := self._pursue(settings, messages, outcome)):
                return failure
            # A false trail does not use up the search's time.
            end = min(latest, end + time.monotonic() - began)
        return None

    def _pursue(
        self, settings: Settings, messages: Sequence[RandomMessage], outcome: PlayResult
    ) -> Failure | None:
        probe = self._probe
        probe.rig.listen(2 * probe.rig.patience.silence)  # what seems lost may only be late
        outcome.findings = probe.findings(outcome.stretch)
        certain = probe.findings(outcome.stretch, hasty=False)
        if not outcome.findings:
            return None
        self._say(
            f"round {self.rounds}: {outcome.findings[0].kind} on the way {outcome.findings[0].way}; shrinking"
        )
        slowness = probe.rig.patience.silence / QUICK_SILENCE if not probe.rig.bench.emulated else 1.0
        shrinker = Shrinker(probe, time.monotonic() + SHRINK_SECONDS * max(1.0, slowness))
        for case in shrinker.cases(settings, messages, outcome):
            if failure := self._confirmed(case):
                return failure
        self._say("it did not come again")
        if not certain:
            return None
        seen = replace(self._failure(Case(settings, tuple(messages), certain[0])), intermittent=True)
        self.unexplained.append(seen)
        alike = sum(
            (f.finding.kind, f.finding.way) == (certain[0].kind, certain[0].way) for f in self.unexplained
        )
        return seen if alike >= max(INTERMITTENT, INTERMITTENT_SHARE * self.rounds) else None

    def _failure(self, case: Case) -> Failure:
        steps = [
            StimulusStep(stimulus)
            for message in case.messages
            for stimulus in stimuli(case.settings, message)
        ]
        lines = lawful_lines(case.settings, steps, strict=self._probe.rules.strict)
        return Failure(case.settings, lines, case.finding, len(case.messages))

    def _confirmed(self, case: Case) -> Failure | None:
        """The scenario must fail on the unit twice and pass on the sound emulator."""
        failure, device = self._failure(case), self._probe.device
        scenario = inline_scenario(device, "\n".join(failure.lines), needs(case.settings))
        if not self._probe.fails(scenario, case.settings):
            return None
        self._probe.rig.drain(CALM)
        if not self._probe.fails(scenario, case.settings):
            return None
        with Session(Bench.of(device=device), warn=lambda text: None) as sound:
            return failure if sound.run(replace(scenario, resync=True)).verdict is Verdict.PASS else None
