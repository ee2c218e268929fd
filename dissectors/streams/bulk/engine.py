"""What the bulk decoders share.

A bulk decoder is the stream decoder with two short cuts. It finds frames that are certain to be judged good
and takes whole runs of them, and it leaps over positions that are certain to start nothing. Everything else
goes through `judge` and the scanner's own loop, so a short cut that declines costs time and never a result.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from dissectors.events import Event
from dissectors.layout.layer import Place
from dissectors.scanner import Decoder, Edge, Judge, More, Verdict
from dissectors.streams.bulk.arrays import Array, field
from dissectors.streams.bulk.columns import FrameColumns

#: Below this many bytes NumPy's overhead outweighs its speed.
MIN_BULK = 1024


class Harvest(NamedTuple):
    """Frames taken in bulk with their offsets in the stream, and the events between them."""

    frames: FrameColumns
    offsets: Array
    events: list[Event]


class Found:
    """Good frames in one buffer, by position. They may overlap, and need not be all."""

    def __init__(self, starts: Array, ends: Array, frames: FrameColumns) -> None:
        self.starts, self.ends, self.frames = starts, ends, frames
        self._last_of_runs: list[int] = [*(starts[1:] != ends[:-1]).nonzero()[0].tolist(), len(starts) - 1]

    def run(self, at: int) -> slice | None:
        """The frames that follow each other without a gap from `at` on."""
        first = int(self.starts.searchsorted(at))
        if first == len(self.starts) or self.starts[first] != at:
            return None
        return slice(first, self._last_of_runs[bisect_left(self._last_of_runs, first)] + 1)


def found_where(good: Array, starts: Array, ends: Array, frames: FrameColumns) -> Found:
    if good.all():
        return Found(starts, ends, frames)
    rows = good.nonzero()[0]
    return Found(starts.take(rows), ends.take(rows), frames.select(rows))


def records_from(data: bytes, at: int, size: int) -> tuple[Array, Array]:
    """The whole records of `size` bytes from `at` on, as a matrix, and where each starts."""
    count = (len(data) - at) // size
    rows = np.frombuffer(data, np.uint8, count * size, at).reshape(count, size)
    return rows, np.arange(at, at + count * size, size)


def numbers_at(rows: Array, place: Place) -> Array:
    """A view of one numeric field of a layer in every row."""
    return field(rows, place.offset, f"{'<' if place.field.order == 'little' else '>'}u{place.size}")


class BulkDecoder(Decoder, ABC):
    """Use `harvest` in place of `feed` for large pieces; the two may be mixed."""

    def __init__(self, framing: Judge) -> None:
        super().__init__(framing)
        self._framing = framing
        self._found: dict[int, Found] = {}
        self._candidates: list[int] | None = None
        self._runs: list[tuple[Found, slice]] = []
        #: Where reads end in the buffer, how many of them have been passed, and the bytes up to the next.
        self._read_ends: Array = np.zeros(0, np.intp)
        self._passed = 0
        self._visible = 0, b""

    @abstractmethod
    def _family(self, at: int) -> int | None:
        """Names the search that would find a frame at `at`. Each search runs once for a buffer."""

    @abstractmethod
    def _search(self, family: int, at: int) -> Found:
        """Frames of this family, from `at` on, that `judge` would find good."""

    def _possible_starts(self, octets: Array) -> Array:
        """At least every position that `judge` would not find None when out of step."""
        return np.arange(len(octets))

    @property
    def settled(self) -> int:
        """How many bytes of the stream are in frames and events that have been handed out."""
        return self._fault.offset if self._fault else self._offset

    def pass_over(self, size: int) -> None:
        """Count whole frames that were decoded elsewhere. Nothing may be held, and no fault be open."""
        self._offset += size

    def harvest(self, data: bytes, read_ends: Array | None = None) -> Harvest:
        """`data` may be many reads, joined. The result is as if `boundary` had been called at each of `read_ends`."""
        offset, self._leaping = self._offset, True
        if read_ends is not None:
            self._read_ends, self._judge = read_ends + self.buffered, self._judge_among_reads
        try:
            events = self.feed(data)
            frames, starts = self._gathered()
            return Harvest(frames, starts + offset, events)
        finally:
            self._leaping, self._candidates, self._found, self._runs = False, None, {}, []
            self._judge, self._read_ends = self._framing.judge, self._read_ends[:0]
            self._passed, self._visible = 0, (0, b"")

    def _judge_among_reads(self, data: bytes, at: int, edge: Edge, in_step: bool) -> Verdict:
        """Among joined reads, a position is judged on no more of them than it takes to decide it."""
        ends = self._read_ends
        while self._passed < len(ends):
            first, visible = self._visible
            if at >= first + len(visible):
                self._passed = max(self._passed, int(ends.searchsorted(at, "right")))
                if self._passed == len(ends):
                    break
                first, visible = self._visible = at, data[at : ends[self._passed]]
            verdict = self._framing.judge(visible, at - first, Edge.BOUNDARY, in_step)
            if not isinstance(verdict, More):
                return verdict
            self._passed, self._visible = self._passed + 1, (0, b"")
        return self._framing.judge(data, at, edge, in_step)

    def _gathered(self) -> tuple[FrameColumns, Array]:
        if not self._runs:
            return FrameColumns.of([]), np.zeros(0, np.intp)
        starts = np.concatenate([found.starts[rows] for found, rows in self._runs])
        return FrameColumns.join([found.frames.select(rows) for found, rows in self._runs]), starts

    def _leap(self, at: int, events: list[Event]) -> int:
        family = self._family(at)
        if family is None:
            return at
        if family not in self._found:
            self._found[family] = self._search(family, at)
        found = self._found[family]
        rows = found.run(at)
        if rows is None:
            return at
        self._close(at, events)
        self._runs.append((found, rows))
        return int(found.ends[rows.stop - 1])

    def _next_start(self, at: int) -> int:
        if not self._leaping:
            return super()._next_start(at)
        if self._candidates is None:
            starts = self._possible_starts(np.frombuffer(self._buffer, np.uint8))
            self._candidates = [*starts.tolist(), len(self._buffer)]
        return self._candidates[bisect_left(self._candidates, at)]
