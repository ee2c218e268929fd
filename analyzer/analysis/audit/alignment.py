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
        self._at, self._last_time = 0, -inf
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
        furthest = paths[max(paths)]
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
        best: _Path | None = None
        best_cost, passed = inf, 0.0
        for number in range(first, len(self.dues) if self._at < len(output.data) else first):
            due = self.dues[number]
            if best and (passed >= best_cost or self._earliest(due) > output.time_at(best.start)):
                break
            for form in due.forms:
                start = self._search(number, form, best.start if best else len(output.data))
                if start >= 0 and (cost := passed + self._distance(start)) < best_cost:
                    best, best_cost = _Path(number, start, start + len(form), None), cost
            passed += not due.excuse
        return self._take(best) if best else len(self.dues)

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
