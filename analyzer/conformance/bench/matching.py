"""Compares what has arrived with what an outcome expects, and describes the difference."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from analyzer.conformance.bench.wire import Wire
from analyzer.conformance.language.steps import Expected
from analyzer.core.patterns import Fit, FramePattern, Pattern, show
from dissectors import Frame

#: How many bytes of unexpected output a difference shows.
SHOWN = 300


@dataclass
class Attempt:
    """How far one outcome gets. `size` bytes and `count` frames are accounted for."""

    fit: Fit = Fit.YES
    size: int = 0
    count: int = 0
    matched: int = 0
    #: The expectation at which it stopped; None if it stopped at output that nothing expects.
    stopped_at: Expected | None = None
    actual: bytes | Frame | None = None
    differing: list[int] = field(default_factory=list)

    @property
    def closeness(self) -> tuple[int, bool, int]:
        return self.matched, self.stopped_at is not None and bool(self.actual), -len(self.differing)


def _host(wire: Wire, attempt: Attempt, pattern: Pattern | None) -> Fit:
    """Match `pattern`, or the end of the data, after any output that is to be passed over."""
    while True:
        rest = wire.data[attempt.size :]
        fit = pattern.fit(rest) if pattern else Fit.NO if rest else Fit.YES
        echo, length = wire.other.echo(rest) if fit is Fit.NO else (Fit.NO, 0)
        if echo is not Fit.YES:
            break
        attempt.size += length
    if fit is Fit.YES:
        attempt.size += len(pattern or b"")
        return fit
    attempt.actual = bytes(rest[: len(pattern) + 16 if pattern else SHOWN])
    if pattern:
        lengths = sorted((len(pattern), len(attempt.actual)))
        attempt.differing = pattern.differing(rest) + list(range(*lengths))
    return Fit.NOT_YET if echo is Fit.NOT_YET else fit


def _can(wire: Wire, attempt: Attempt, pattern: FramePattern | None) -> Fit:
    for frame in wire.frames[attempt.count :]:
        if pattern and pattern.matches(frame):
            attempt.count += 1
            return Fit.YES
        if not wire.other.is_ignored(frame):
            attempt.actual = frame
            if pattern:
                lengths = sorted((len(pattern.data), len(frame.data)))
                in_data = pattern.data.differing(frame.data) + list(range(*lengths))
                attempt.differing = [0] * (not pattern.same_head(frame)) + [at + 1 for at in in_data]
            return Fit.NO
        attempt.count += 1
    return Fit.NOT_YET if pattern else Fit.YES


def drop_other_traffic(wire: Wire, patterns: Sequence[Pattern | FramePattern], frames_too: bool) -> None:
    """Account for the unrelated traffic at the head of each side, as far as none of `patterns` could claim it."""
    if not wire.other.tolerated:
        return
    while frames_too and wire.frames and wire.other.is_other(frame := wire.frames[0]):
        if any(isinstance(pattern, FramePattern) and pattern.matches(frame) for pattern in patterns):
            break
        del wire.frames[0]
    while wire.data and all(isinstance(p, FramePattern) or p.fit(wire.data) is Fit.NO for p in patterns):
        fit, length = wire.other.echo(wire.data)
        if fit is not Fit.YES:
            break
        del wire.data[:length]


def attempt_outcome(wire: Wire, items: Sequence[Expected], whole: bool) -> Attempt:
    """With `whole`, the items must account for all that has arrived, on both sides."""
    attempt = Attempt()
    for item in items:
        pattern = item.pattern
        attempt.fit = (
            _host(wire, attempt, pattern) if isinstance(pattern, Pattern) else _can(wire, attempt, pattern)
        )
        if attempt.fit is not Fit.YES:
            attempt.stopped_at = item
            return attempt
        attempt.matched += 1
    if whole:
        attempt.fit = _can(wire, attempt, None)
        if attempt.fit is Fit.YES:
            attempt.fit = _host(wire, attempt, None)
    return attempt


def side_of(item: object) -> str:
    return "can" if isinstance(item, Frame | FramePattern) else "host"


def describe(attempt: Attempt) -> str:
    """What went wrong, in a few words."""
    if attempt.stopped_at is None:
        return (
            "an unexpected frame on the bus"
            if side_of(attempt.actual) == "can"
            else "unexpected bytes on the host side"
        )
    if side_of(attempt.stopped_at.pattern) == "can":
        return "the wrong frame on the bus" if attempt.actual else "no frame on the bus"
    if not attempt.actual:
        return "no bytes on the host side"
    return "too few bytes on the host side" if attempt.fit is Fit.NOT_YET else "wrong bytes on the host side"


def shown(item: bytes | Frame | None) -> str:
    return show(item) if item else "nothing"
