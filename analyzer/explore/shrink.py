"""Makes a failing input as small as it can be while it still fails."""

import time
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

from analyzer.audit.model import Finding
from analyzer.conformance.bench.configure import Unsupported
from analyzer.devices.settings import Settings
from analyzer.errors import InputError
from analyzer.explore.messages import RandomMessage, stimuli
from analyzer.explore.probe import PlayResult, UnitProbe

#: How long a run of one message is tried, for a fault that strikes every so many frames.
LONG_RUNS = (600, 2200)
#: The share of the usual wait for an answer that a trial gets.
HURRY = 0.4


@dataclass(frozen=True)
class Case:
    settings: Settings
    messages: tuple[RandomMessage, ...]
    finding: Finding


class Shrinker:
    """Gives up refining at `deadline`, by `time.monotonic`."""

    def __init__(self, probe: UnitProbe, deadline: float) -> None:
        self._probe, self._deadline = probe, deadline
        self._watch = 0.0

    def cases(self, settings: Settings, messages: Sequence[RandomMessage], outcome: PlayResult) -> list[Case]:
        """Inputs that fail every time, the smallest first; none if the failure does not come again."""
        finding = outcome.findings[0]
        suspect = max(0, bisect_right(outcome.times, finding.time) - 1)
        # Late output is watched for a little longer than it took, where that was more than a usual latency.
        if finding.output_time is not None and finding.output_time - finding.time > 0.02:
            self._watch = 1.3 * (finding.output_time - finding.time)
        for size in dict.fromkeys(min(size, suspect + 1) for size in (1, 2, 4, 8)):
            if case := self._twice(settings, tuple(messages[suspect + 1 - size : suspect + 1])):
                return [self._refined(case), case]
        if case := self._counted(settings, messages[suspect]):
            return [case]
        case = self._twice(settings, tuple(messages[: suspect + 2]))
        return [self._refined(case), case] if case else []

    def _try(self, settings: Settings, messages: tuple[RandomMessage, ...]) -> Case | None:
        try:
            for message in messages:
                stimuli(settings, message)
            findings = self._probe.play(settings, messages, HURRY, self._watch).findings
        except (ValueError, Unsupported):
            return None
        return Case(settings, messages, findings[0]) if findings else None

    def _twice(self, settings: Settings, messages: tuple[RandomMessage, ...]) -> Case | None:
        return self._try(settings, messages) and self._try(settings, messages)

    def _counted(self, settings: Settings, message: RandomMessage) -> Case | None:
        """A run of like messages, as long as the distance between its failures, holds one wherever it starts."""
        plain = replace(message.frame, id=message.frame.id & 0x7F, remote=False, remote_length=0)
        for length in LONG_RUNS if message.damage is None else ():
            run = [
                RandomMessage(message.way, replace(plain, data=(n | 0x1000).to_bytes(2) + bytes(6)))
                for n in range(length)
            ]
            try:
                outcome = self._probe.play(settings, run, HURRY)
            except ValueError:
                return None
            places = sorted({bisect_right(outcome.times, finding.time) for finding in outcome.findings})
            if len(places) >= 2:
                distances = [b - a for a, b in pairwise(places)]
                period = distances[0] if len(set(distances)) == 1 else min(length, 4 * max(distances))
                return Case(settings, (run[0],) * period, outcome.findings[0])
            if time.monotonic() > self._deadline:
                break
        return None

    def _refined(self, case: Case) -> Case:
        tried = set()
        while True:
            for candidate in self._smaller(case):
                if time.monotonic() > self._deadline:
                    return case
                if candidate not in tried:
                    tried.add(candidate)
                    if smaller := self._try(*candidate):
                        case = smaller
                        break
            else:
                return case

    def _smaller(self, case: Case) -> Iterator[tuple[Settings, tuple[RandomMessage, ...]]]:
        settings, messages = case.settings, case.messages
        size = len(messages) // 2
        while size:
            yield from (
                (settings, messages[:at] + messages[at + size :]) for at in range(0, len(messages), size)
            )
            size //= 2
        if settings.fd and not self._probe.declared.fd:
            classic = tuple(replace(m, frame=replace(m.frame, fd=False, brs=False)) for m in messages)
            yield settings.replace(fd=False), classic
        yield from ((settings, shorter) for shorter in _each_changed(messages, _shorter))
        yield from ((plainer, messages) for plainer in self._plainer_settings(settings))
        yield from ((settings, plainer) for plainer in _each_changed(messages, _plainer))

    def _plainer_settings(self, settings: Settings) -> Iterator[Settings]:
        values, declared, matter = settings.as_json(), self._probe.declared.as_json(), settings.in_effect()
        changed = [key for key in values if values[key] != declared[key] and key not in ("mode", "format")]
        for keys in [changed, [key for key in changed if key not in matter], *([key] for key in changed)]:
            with suppress(InputError):
                if keys:
                    yield settings.replace(**{key: declared[key] for key in keys})


def _each_changed(
    messages: tuple[RandomMessage, ...], change: Callable[[RandomMessage], Iterator[RandomMessage]]
) -> Iterator[tuple[RandomMessage, ...]]:
    """The messages with one of them changed, in every way that `change` offers."""
    for at, message in enumerate(messages):
        yield from (
            (*messages[:at], other, *messages[at + 1 :]) for other in change(message) if other != message
        )


def _shorter(message: RandomMessage) -> Iterator[RandomMessage]:
    frame, size = message.frame, len(message.frame.data)
    yield replace(message, damage=None)
    yield replace(message, copies=1)
    cuts = dict.fromkeys(
        n for n in (0, 1, size // 2, size * 3 // 4, size - 8, size - 4, size - 1) if 0 <= n < size
    )
    pieces = [frame.data[:n] for n in cuts] + [frame.data[size // 2 :], frame.data[1:]]
    for data in pieces:
        damage = message.damage
        if damage and damage.kind == "length" and damage.value is not None:
            damage = damage._replace(value=max(0, damage.value - size + len(data)))
        yield replace(message, frame=replace(frame, data=data), damage=damage)


def _plainer(message: RandomMessage) -> Iterator[RandomMessage]:
    frame, size = message.frame, len(message.frame.data)
    counting = bytes(range(1, size + 1)) if any(frame.data) and size < 256 else frame.data
    frames = [
        replace(frame, data=bytes(size)),
        replace(frame, data=counting),
        replace(frame, brs=False),
        replace(frame, remote_length=min(frame.remote_length, 1)),
        replace(frame, id=min(frame.id, 1), extended=False),
        replace(frame, id=min(frame.id, 1)),
    ]
    bits = [1 << n for n in range(frame.id.bit_length()) if frame.id >> n & 1]
    halves = [bits[: len(bits) // 2], bits[len(bits) // 2 :]] if len(bits) > 1 else []
    frames += [replace(frame, id=sum(half)) for half in halves]
    return (replace(message, frame=other) for other in frames)
