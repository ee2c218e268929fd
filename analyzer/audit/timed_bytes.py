"""One direction of one side as a single run of bytes, so that a search does not depend on how reads cut it up."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate

from analyzer.audit.model import Form
from analyzer.core.patterns import Fit

#: A search looks this many bytes ahead and tries this many places, which keeps the audit's time linear.
WINDOW, TRIES = 1 << 16, 64


class TimedBytes:
    """`pieces` are timed reads or writes. With `framed` they are packed frames, inside which nothing can start."""

    def __init__(self, pieces: Sequence[tuple[float, bytes]], *, framed: bool = False) -> None:
        self.framed = framed
        self.data = b"".join([data for _, data in pieces])
        #: Where each piece starts, and then the end of the last.
        self.starts = list(accumulate((len(data) for _, data in pieces), initial=0))
        self.times = list(accumulate((time for time, _ in pieces), max))

    def piece_at(self, offset: int) -> int:
        return bisect_right(self.starts, offset) - 1

    def piece(self, number: int) -> bytes:
        return self.data[self.starts[number] : self.starts[number + 1]]

    def time_at(self, offset: int) -> float:
        return self.times[bisect_right(self.starts, offset) - 1]

    def offset_at(self, time: float) -> int:
        """The offset of the first byte that is not older than `time`."""
        return self.starts[bisect_left(self.times, time)]

    def is_edge(self, offset: int) -> bool:
        return self.starts[self.piece_at(offset)] == offset

    def edges(self, after: int, before: int) -> list[int]:
        return self.starts[bisect_right(self.starts, after) : bisect_left(self.starts, before)]

    def fits(self, form: Form, at: int) -> bool:
        if isinstance(form, bytes):
            return self.data.startswith(form, at)
        if self.data.startswith(form.values, at):
            return True
        return self.data.startswith(form.lead, at) and form.fit(self.data[at : at + len(form)]) is Fit.YES

    def fitting_size(self, forms: Iterable[Form], at: int) -> int:
        """The length of the first of `forms` that stands at `at`, or 0."""
        return next((len(form) for form in forms if self.fits(form, at)), 0)

    def find(self, form: Form, start: int, stop: int) -> int:
        """Where `form` first starts from `start` to before `stop`; -1 if nowhere, or if it could be anywhere."""
        lead = form if isinstance(form, bytes) else form.lead
        stop = min(stop, start + WINDOW) + len(lead) - 1
        for _ in range(TRIES if lead else 0):
            start = self.data.find(lead, start, stop)
            if start < 0 or ((not self.framed or self.is_edge(start)) and self.fits(form, start)):
                return start
            start += 1
        return -1

    def occurrences(self, form: Form, starts: Iterable[int], stop: int) -> Iterator[int]:
        """The first few places before `stop` where `form` starts, searching on from each of `starts` in turn."""
        for at in starts:
            for _ in range(TRIES):
                if (at := self.find(form, at, stop)) < 0:
                    break
                yield at
                at += 1
