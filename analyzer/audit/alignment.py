"""Finds each expected item in the actual output, in order, much as `diff` matches the lines of two files.

While the output is right, each item stands where the last one ended. An item that is optional or has several forms
opens several readings, which are followed together until one is left. If none is left, something is wrong, and
`_resynchronise` goes on from the match that skips the least. At the end, time stamps settle which of several equal
items were the lost ones.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from math import inf
from operator import attrgetter
from statistics import median
from typing import NamedTuple

from analyzer.audit.model import ExpectedOutput, Form, Rules, WayHistory
from analyzer.audit.timed_bytes import TRIES, WINDOW, TimedBytes

#: Fewer matching bytes than this, in the middle of a read, may be chance.
MIN_MATCH = 5
#: Bounds on the work: readings followed at once, ways of resynchronising compared, and items that each is tried on.
MAX_READINGS, MAX_CANDIDATES, LOOKAHEAD = 32, 4, 300
#: Resynchronising costs 1 for each required item and each frame that it skips. Candidates within 1 of the cheapest
#: are compared further. Failing sooner than another costs 2, to outweigh that margin. A change of latency costs
#: less than 1, so that it mainly breaks ties; a change of a millisecond, the grain of USB timing, costs half of that.
MARGIN, FAILS_SOONER, LATENCY_WEIGHT, LATENCY_SCALE = 1, 2, 0.9, 0.001
#: The latency at either end is the median of a tenth of the matches: enough to outvote outliers, and still local.
MIN_SAMPLE, MAX_SAMPLE = 9, 200
by_time = attrgetter("time")


class _Match(NamedTuple):
    """Expected item `number` at bytes `start` to `end`, and the match before it in the same reading."""

    number: int
    start: int
    end: int
    before: "_Match | None" = None


class Alignment:
    """Where each expected item is in `output`. `unsolicited` output, such as a heartbeat, may come between any two."""

    def __init__(
        self,
        expected: Sequence[ExpectedOutput],
        output: TimedBytes,
        rules: Rules,
        unsolicited: Sequence[Form] = (),
        history: WayHistory | None = None,
        *,
        unfinished: bool = False,
    ) -> None:
        self.history, self._unfinished = history or WayHistory(), unfinished
        self.expected, self.output, self.rules, self.unsolicited = expected, output, rules, unsolicited
        #: For each item, the start and end of its bytes in the output, or None if it is missing.
        self.spans: list[tuple[int, int] | None] = [None] * len(expected)
        #: The items that had a span until a later, equal item proved the likelier cause of it.
        self.displaced: set[int] = set()
        #: The latency at the start, if there are matches enough to tell.
        self.typical = self.history.typical
        #: The times of equal items that seem lost, but may only wait in a queue which has not drained by the end.
        self.doubts: list[float] = []
        self._at, self._last_time, self._latency = 0, self.history.last_output, 0.0
        self._mean_size = sum(len(item.forms[0]) for item in expected) / len(expected) if expected else 1.0
        number = 0
        while number < len(expected) and self._at < len(output.data):
            item, at = expected[number], self._at
            plain = len(item.forms) == 1 and not item.why_optional
            plain = plain and not (unsolicited and output.fitting_size(unsolicited, at))
            if plain and output.fits(item.forms[0], at) and self._timely(item, at, self._last_time):
                number = self._advance(number, at, at + len(item.forms[0]))
            else:
                number = self._follow_readings(number)
        self._reassign_repeats()

    def _advance(self, number: int, start: int, end: int) -> int:
        """Records a match and moves past it. Like the methods that call it, it returns the next item's number."""
        self.spans[number] = start, end
        self._at, self._last_time = end, self.output.time_at(end - 1)
        self._latency = self._last_time - self.expected[number].time
        return number + 1

    def _accept(self, last: _Match) -> int:
        match = last.before
        while match:
            self.spans[match.number], match = (match.start, match.end), match.before
        return self._advance(last.number, last.start, last.end)

    def _earliest(self, item: ExpectedOutput) -> float:
        return item.time - item.early - self.rules.skew

    def _timely(self, item: ExpectedOutput, at: int, last_time: float) -> bool:
        latest = max(item.time, last_time) + self.rules.timeout
        return self._earliest(item) <= self.output.time_at(at) <= latest

    def past_unsolicited(self, at: int) -> Iterator[int]:
        """`at`, and the end of each unsolicited message in a row that starts there."""
        yield at
        while size := self.output.fitting_size(self.unsolicited, at):
            yield (at := at + size)

    def _follow_readings(self, first: int) -> int:
        """Follows every reading of the output until one is left, or none. Each is kept under the offset it reached."""
        output, size = self.output, len(self.output.data)
        readings: dict[int, _Match | None] = {self._at: None}
        for number in range(first, len(self.expected)):
            item = self.expected[number]
            longer: dict[int, _Match | None] = {}
            for at, last in readings.items():
                last_time = output.time_at(at - 1) if last else self._last_time
                for start in self.past_unsolicited(at):
                    for form in item.forms:
                        if output.fits(form, start) and self._timely(item, start, last_time):
                            end = start + len(form)
                            # Output that came before an optional item is rather that of an earlier one, if one fits.
                            if not (
                                item.why_optional and readings.get(end) and output.time_at(start) < item.time
                            ):
                                longer[end] = _Match(number, start, end, last)
                if item.why_optional and (start == size or output.time_at(start) >= self._earliest(item)):
                    longer.setdefault(at, last)
            if not longer:
                break
            readings = dict(sorted(longer.items())[-MAX_READINGS:]) if len(longer) > 1 else longer
            if len(readings) == 1 and (only := next(iter(readings.values()))) and only.number == number:
                return self._accept(only)
        furthest = readings[max(readings, key=lambda at: (bool(readings[at]) and output.is_edge(at), at))]
        return self._resynchronise(self._accept(furthest) if furthest else first)

    def _resynchronise(self, first: int) -> int:
        """Accepts the match, of item `first` or a later one, that leaves the least unexplained."""
        found: list[tuple[float, _Match]] = []
        least, skipped, stop = inf, 0, len(self.output.data)
        for number in range(first, len(self.expected) if self._at < stop else first):
            item = self.expected[number]
            if found and (skipped > least + MARGIN or self._earliest(item) > self.output.time_at(stop - 1)):
                break
            for form in item.forms:
                if (start := self._search(number, form, stop)) >= 0:
                    cost = skipped + self._frames_before(start)
                    found.append((cost, _Match(number, start, start + len(form))))
                    least, stop = min(least, cost), min(stop, start + 1)
            if not item.why_optional:
                skipped += 1
        best = sorted((c for c in found if c[0] <= least + MARGIN), key=lambda c: c[0])[:MAX_CANDIDATES]
        if len(best) < 2:
            return self._accept(best[0][1]) if best else len(self.expected)
        # Where traffic repeats itself several places fit, and only the right one still fits when the repeats end.
        reaches = [self._reach(match, number + LOOKAHEAD) for _, match in best]
        costs = [
            cost + self._latency_cost(match) + (FAILS_SOONER if reach < max(reaches) else 0)
            for (cost, match), reach in zip(best, reaches, strict=True)
        ]
        return self._accept(best[costs.index(min(costs))][1])

    def _reach(self, match: _Match, limit: int) -> int:
        """The first item, up to `limit`, that would be missing if `match` were accepted."""
        at, limit = match.end, min(limit, len(self.expected))
        for number in range(match.number + 1, limit):
            at = max(self.past_unsolicited(at)) if self.unsolicited else at
            size = self.output.fitting_size(self.expected[number].forms, at)
            if not size and not self.expected[number].why_optional and at < len(self.output.data):
                return number
            at += size
        return limit

    def _latency_cost(self, match: _Match) -> float:
        change = abs(self.output.time_at(match.start) - self.expected[match.number].time - self._latency)
        return LATENCY_WEIGHT * change / (change + LATENCY_SCALE)

    def _frames_before(self, start: int) -> float:
        if self.output.framed:
            return self.output.piece_at(start) - self.output.piece_at(self._at)
        return (start - self._at) / self._mean_size

    def _search(self, number: int, form: Form, stop: int) -> int:
        item, output = self.expected[number], self.output
        stop = min(stop, output.offset_at(max(item.time, self._last_time) + self.rules.timeout))
        start = max(self._at, output.offset_at(self._earliest(item)))
        # An item that may come early can be more than a window past `start`, so look around its own time too.
        likely = max(start + WINDOW, output.offset_at(item.time) - WINDOW // 2)
        places = output.occurrences(form, (start, likely) if item.early and likely < stop else (start,), stop)
        return next((at for at in places if self._convincing(number, at, at + len(form))), -1)

    def _convincing(self, number: int, start: int, end: int) -> bool:
        """Whether a match, with the items that follow it, is too long to be chance or fills whole reads."""
        output = self.output
        clean_start = output.is_edge(start) or start in self.past_unsolicited(self._at)
        for item in self.expected[number + 1 : number + 1 + 2 * MIN_MATCH]:  # half may be optional and absent
            if end - start >= MIN_MATCH or (clean_start and output.is_edge(end)):
                return True
            if not (size := output.fitting_size(item.forms, end)) and not item.why_optional:
                return False
            end += size
        return end - start >= MIN_MATCH or end == len(output.data) or (clean_start and output.is_edge(end))

    def _reassign_repeats(self) -> None:
        """Matching in order blames a loss on the last of equal items. Gives each span to the one nearest in time."""
        expected, spans, output = self.expected, self.spans, self.output
        matched = [(number, span) for number, span in enumerate(spans) if span]
        if not matched:
            return
        count = min(max(MIN_SAMPLE, len(matched) // 10), MAX_SAMPLE)
        typical, final = (
            median(output.time_at(start) - expected[number].time for number, (start, _) in sample)
            for sample in (matched[:count], matched[-MIN_SAMPLE if self._unfinished else -count :])
        )
        typical = typical if self.typical is None else self.typical
        self.typical = typical if len(matched) >= MIN_SAMPLE else self.typical
        if len(matched) == len(expected):
            return
        # Items that the end of the capture cut off are no losses: take only as many as latency has grown by.
        last = matched[-1][0]
        step = expected[last].time - expected[max(0, last - 1)].time
        horizon = expected[last].time + final - typical + min(step / 2, max(0.0, final - typical))
        following = max(last + 1, bisect_right(expected, horizon, key=by_time))
        for number, span in reversed(matched):
            best = (
                self._nearest_copy(number, following, span[0], typical) if following > number + 1 else number
            )
            if best != number:
                self.displaced.add(number)
            spans[number], spans[best], following = None, span, best
        if self._nearest_copy(last, len(expected), matched[-1][1][0], typical) != last:
            # A loss among the last few matches has not moved their median yet.
            unsure = [
                matched[-MIN_SAMPLE:][0][0],
                *(number for number in self.displaced if not spans[number]),
            ]
            self.doubts = [expected[number].time for number in unsure]

    def _nearest_copy(self, number: int, end: int, at: int, latency: float) -> int:
        """Of item `number` and the equal ones before `end`, that which best explains the output at `at`."""
        expected, time, best = self.expected, self.output.time_at(at), number
        ideal = bisect_left(expected, time - latency, number + 1, end, key=by_time)
        for other in range(max(number + 1, ideal - TRIES), min(end, ideal + TRIES)):
            item = expected[other]
            if (
                item.forms == expected[number].forms
                and self._earliest(item) <= time
                and (not item.why_optional or expected[number].why_optional)
                and abs(time - latency - item.time) < abs(time - latency - expected[best].time)
            ):
                best = other
        return best
