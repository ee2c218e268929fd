"""Finds each due in the output, in order, and gets back in step after anything that is wrong."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from math import inf
from statistics import median
from typing import NamedTuple

from analyzer.analysis.audit.model import Due, Form, Rules
from analyzer.analysis.audit.stream import TRIES, WINDOW, Stream

#: How many readings of ambiguous output are followed at once.
MAX_READINGS = 32
#: Fewer matching bytes than this, in the middle of a read, may be chance.
EVIDENCE = 5
#: How many ways of getting back in step are compared, and over how many dues.
RIVALS, LOOKAHEAD = 4, 300
#: How many frames show the latency at the start and at the end.
SAMPLE = 200


class _Path(NamedTuple):
    number: int
    start: int
    end: int
    before: "_Path | None"


class Alignment:
    """Due `n` is at `places[n]`, or that is None. `chatter` may come between any two dues."""

    def __init__(
        self, dues: Sequence[Due], output: Stream, rules: Rules, chatter: Sequence[Form] = ()
    ) -> None:
        self.dues, self.output, self.rules, self.chatter = dues, output, rules, chatter
        self.places: list[tuple[int, int] | None] = [None] * len(dues)
        #: The dues that had a place until a later copy of them proved the likelier cause.
        self.vacated: set[int] = set()
        self._at, self._last_time, self._latency = 0, -inf, 0.0
        self._usual_size = sum(len(due.forms[0]) for due in dues) / len(dues) if dues else 1.0
        number = 0
        while number < len(dues) and self._at < len(output.data):
            due = dues[number]
            form = due.forms[0]
            plain = len(due.forms) == 1 and not due.excuse and not chatter
            if plain and output.fits(form, self._at) and self._timely(due, self._at, self._last_time):
                self._place(number, self._at, self._at + len(form))
                number += 1
            else:
                number = self._follow(number)
        self._slide()

    def _place(self, number: int, start: int, end: int) -> None:
        self.places[number] = start, end
        self._at, self._last_time = end, self.output.time_at(end - 1)
        self._latency = self._last_time - self.dues[number].time

    def _earliest(self, due: Due) -> float:
        return due.time - due.early - self.rules.skew

    def _timely(self, due: Due, at: int, last_time: float) -> bool:
        return self._earliest(due) <= self.output.time_at(at) <= max(due.time, last_time) + self.rules.timeout

    def past_chatter(self, at: int) -> Iterator[int]:
        """`at`, and the end of each piece of chatter that follows it."""
        yield at
        while form := next((form for form in self.chatter if self.output.fits(form, at)), None):
            at += len(form)
            yield at

    def _follow(self, first: int) -> int:
        """Follow every reading of the output until one is left, or none. Returns the next due to place."""
        output, size = self.output, len(self.output.data)
        paths: dict[int, _Path | None] = {self._at: None}
        for number in range(first, len(self.dues)):
            due = self.dues[number]
            grown: dict[int, _Path | None] = {}
            for at, path in paths.items():
                last_time = output.time_at(at - 1) if path else self._last_time
                start = at
                for start in self.past_chatter(at):
                    for form in due.forms:
                        if output.fits(form, start) and self._timely(due, start, last_time):
                            grown[start + len(form)] = _Path(number, start, start + len(form), path)
                if due.excuse and (start == size or output.time_at(start) >= self._earliest(due)):
                    grown.setdefault(at, path)
            if not grown:
                break
            paths = dict(sorted(grown.items())[-MAX_READINGS:]) if len(grown) > 1 else grown
            if len(paths) == 1 and (only := next(iter(paths.values()))) and only.number == number:
                return self._take(only)
        furthest = paths[max(paths, key=lambda at: (bool(paths[at]) and output.is_edge(at), at))]
        return self._resynchronise(self._take(furthest) if furthest else first)

    def _take(self, path: _Path) -> int:
        step = path.before
        while step:
            self.places[step.number] = step.start, step.end
            step = step.before
        self._place(path.number, path.start, path.end)
        return path.number + 1

    def _resynchronise(self, first: int) -> int:
        """Place the due that leaves the least unexplained, counting dues and frames passed over."""
        output = self.output
        found: list[tuple[float, _Path]] = []
        least, passed, stop = inf, 0, len(output.data)
        for number in range(first, len(self.dues) if self._at < stop else first):
            due = self.dues[number]
            if found and (passed > least + 1 or self._earliest(due) > output.time_at(stop - 1)):
                break
            for form in due.forms:
                if (start := self._search(number, form, stop)) >= 0:
                    found.append(
                        (passed + self._distance(start), _Path(number, start, start + len(form), None))
                    )
                    least, stop = min(least, found[-1][0]), min(stop, start + 1)
            passed += not due.excuse
        rivals = sorted((each for each in found if each[0] <= least + 1), key=lambda each: each[0])[:RIVALS]
        if len(rivals) < 2:
            return self._take(rivals[0][1]) if rivals else len(self.dues)
        # Where traffic repeats itself several places fit, and only the right one still fits when the repeats end.
        reaches = [self._reach(path, number + LOOKAHEAD) for _, path in rivals]
        costs = [
            cost + self._oddness(self.dues[path.number], path.start) + 2 * (reach < max(reaches))
            for (cost, path), reach in zip(rivals, reaches, strict=True)
        ]
        return self._take(rivals[costs.index(min(costs))][1])

    def _reach(self, path: _Path, limit: int) -> int:
        """Up to which due, at most `limit`, the output follows from it without a hitch."""
        at, limit = path.end, min(limit, len(self.dues))
        for number in range(path.number + 1, limit):
            due = self.dues[number]
            at = max(self.past_chatter(at)) if self.chatter else at
            form = next((form for form in due.forms if self.output.fits(form, at)), b"")
            if not form and not due.excuse and at < len(self.output.data):
                return number
            at += len(form)
        return limit

    def _oddness(self, due: Due, start: int) -> float:
        """Under 1, so that it only decides between equals: how far the latency would be from the last one."""
        change = abs(self.output.time_at(start) - due.time - self._latency)
        return 0.9 * change / (change + 0.001)

    def _distance(self, start: int) -> float:
        if self.output.framed:
            return self.output.piece_at(start) - self.output.piece_at(self._at)
        return (start - self._at) / self._usual_size

    def _search(self, number: int, form: Form, stop: int) -> int:
        due, output = self.dues[number], self.output
        stop = min(stop, output.offset_at(max(due.time, self._last_time) + self.rules.timeout))
        start = max(self._at, output.offset_at(self._earliest(due)))
        likely = max(start + WINDOW, output.offset_at(due.time) - WINDOW // 2)
        for at in (start, likely) if due.early and likely < stop else (start,):
            for _ in range(TRIES):
                at = output.find(form, at, stop)
                if at < 0:
                    break
                if self._convincing(number, at, at + len(form)):
                    return at
                at += 1
        return -1

    def _convincing(self, number: int, start: int, end: int) -> bool:
        output = self.output
        clean_start = output.is_edge(start) or start in self.past_chatter(self._at)
        for due in self.dues[number + 1 : number + 1 + 2 * EVIDENCE]:
            if end - start >= EVIDENCE or (clean_start and output.is_edge(end)):
                return True
            form = next((form for form in due.forms if output.fits(form, end)), b"")
            if not form and not due.excuse:
                return False
            end += len(form)
        return end - start >= EVIDENCE or end == len(output.data) or (clean_start and output.is_edge(end))

    def _slide(self) -> None:
        """Where input repeats itself, a loss shows only when the repeats end. Move it back to its time."""
        dues, places, output = self.dues, self.places, self.output
        placed = [(number, place) for number, place in enumerate(places) if place]
        if not placed or len(placed) == len(dues):
            return
        count = min(max(9, len(placed) // 10), SAMPLE)
        typical, final = (
            median(output.time_at(start) - dues[number].time for number, (start, _) in sample)
            for sample in (placed[:count], placed[-count:])
        )
        # Dues that the end of the capture cut off are no losses: take only as many as latency has grown by.
        last = placed[-1][0]
        step = dues[last].time - dues[max(0, last - 1)].time
        horizon = dues[last].time + final - typical + min(step / 2, max(0.0, final - typical))
        following = max(last + 1, bisect_right(dues, horizon, key=lambda due: due.time))
        for number, (start, end) in reversed(placed):
            best, time = number, output.time_at(start)
            if following > number + 1:
                ideal = bisect_left(dues, time - typical, number + 1, following, key=lambda due: due.time)
                for other in range(max(number + 1, ideal - TRIES), min(following, ideal + TRIES)):
                    due = dues[other]
                    if (
                        due.forms == dues[number].forms
                        and self._earliest(due) <= time
                        and (not due.excuse or due.excuse == dues[number].excuse or bool(dues[number].excuse))
                        and abs(time - typical - due.time) < abs(time - typical - dues[best].time)
                    ):
                        best = other
            if best != number:
                self.vacated.add(number)
            places[number], places[best], following = None, (start, end), best
