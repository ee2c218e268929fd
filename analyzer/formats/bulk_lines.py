"""The loop of the frame logs that are read a block of lines at a time.

A format's `scan` takes the lines of the usual shapes with the tokenizer. Each other line goes to `read`, which defines
the format, so a `scan` that declines costs time and never a result. The frames of both are put back in order.
"""

from abc import abstractmethod
from collections.abc import Generator, Iterable
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from analyzer.core.entries import AnyEntry, BusFrame, Entries, Entry, FrameBatch, interleaved
from analyzer.errors import InputError
from analyzer.formats.lines import LineFormat, tidy
from analyzer.formats.tokens import Cursor
from dissectors.streams.bulk.arrays import Array

#: Less text than this is quicker to read a line at a time.
MIN_BLOCK = 2048
#: In place of a direction: only a request to send. The frame has a line of its own once it is on the bus.
REQUEST = 2


class Scanned(NamedTuple):
    """A frame for each line of a cursor. Only those of its good lines count."""

    lines: Cursor
    frames: FrameBatch


class Blockwise(LineFormat):
    """A format that reads many lines at once, after the first that holds data."""

    #: How many blocks of the source are read together.
    SCALE: ClassVar[int] = 1

    @abstractmethod
    def _piece(self, piece: bytes) -> Generator[AnyEntry, None, int]:
        """Read some or all of these whole lines. Returns how many bytes that was."""

    def state(self) -> object:
        """All that reading in bulk depends on and a line can change. What follows such a line is read anew."""
        return None

    def entries(self) -> Entries:
        for block in self.text.blocks(self.SCALE):
            at, size = 0, len(block)
            while at < len(block):
                if self.begun and len(block) - at >= MIN_BLOCK and not self.text.unterminated:
                    end = block.index(b"\n", min(at + size, len(block)) - 1) + 1
                    used = yield from self._piece(block[at:end])
                    # Where it often stops early, little is scanned in vain.
                    at, size = at + used, max(2 * used, MIN_BLOCK)
                else:
                    end = block.index(b"\n", at) + 1
                    self.text.number += 1
                    yield from self._line(block[at : end - 1])
                    at = end
        yield from self.pause(None)

    def _line(self, line: bytes) -> list[Entry]:
        text = tidy(line)
        return list(self.take(text)) if text else []


class BulkLines(Blockwise):
    SCALE = 3  # a scan is some thousand calls of NumPy, whose overhead is a quarter of the time on one block
    #: What is added to the times that `scan` gives.
    start = 0.0
    #: The time so far, if each time counts from the line before.
    elapsed: float | None = None
    #: How many lines were left out as events that are no frames.
    events = 0

    @abstractmethod
    def scan(self, lines: Cursor) -> Iterable[Scanned]:
        """The frames that `read` would give, for any of the lines. No line may be good in two of the results."""

    def _piece(self, piece: bytes) -> Generator[AnyEntry, None, int]:
        """Read up to the end, or past a line that changes the state."""
        lines = Cursor(piece.replace(b"\t", b" "))
        starts, first, state, start = (
            np.append(lines.at, len(piece)),
            self.text.number,
            self.state(),
            self.start,
        )
        # For each line: the number of its frame among all of `parts`, or -1, and its time.
        parts, places, times = _placed(self.scan(lines), len(lines))
        singles: dict[int, BusFrame] = {}
        others: dict[int, list[Entry]] = {}
        done, end, error = 0, len(lines), None
        for row in (places < 0).nonzero()[0].tolist():
            self._add_up(times[done:row])
            done, self.text.number = row + 1, first + row + 1
            try:
                found = self._line(piece[starts[row] : starts[row + 1] - 1])
            except InputError as raised:
                found, error = [], raised
            if len(found) == 1 and isinstance(found[0], BusFrame):
                singles[row] = found[0]
            elif found:
                others[row] = found
            if error or self.state() != state:
                end = row + 1
                break
        self._add_up(times[done:end])
        times += start
        if singles or not parts:
            places[list(singles)] = np.arange(len(singles)) + sum(map(len, parts))
            parts.append(FrameBatch.collect(list(singles.values())))
            times[list(singles)] = parts[-1].time
        rows, batch = self._in_order(parts, places[:end], times)
        positions, pending = rows.searchsorted(list(others)) + np.arange(len(others)), iter(others.values())
        self.text.number = first + end
        yield from interleaved(batch, positions.tolist(), lambda row: iter(next(pending)))
        if error:
            raise error
        return int(starts[end])

    def _add_up(self, times: Array) -> None:
        if self.elapsed is not None and len(times):
            times[0] += self.elapsed
            self.elapsed = float(times.cumsum(out=times)[-1])

    def _in_order(self, parts: list[FrameBatch], places: Array, times: Array) -> tuple[Array, FrameBatch]:
        """The lines that have a frame, and those frames."""
        batch, rows = parts[0] if len(parts) == 1 else FrameBatch.chain(parts), (places >= 0).nonzero()[0]
        if (batch.sent == REQUEST).any():
            requests = batch.sent.take(places.take(rows)) == REQUEST
            self.events += int(requests.sum())
            rows = rows[~requests]
        if len(parts) > 1 or len(rows) < len(batch):
            batch = batch.select(places.take(rows))
        return rows, replace(batch, time=times if len(rows) == len(times) else times.take(rows))


def _placed(results: Iterable[Scanned], count: int) -> tuple[list[FrameBatch], Array, Array]:
    parts: list[FrameBatch] = []
    places, times = np.full(count, -1), np.zeros(count)
    for lines, frames in results:
        if len(lines) == count and not parts and lines.good.any():
            places, times = np.where(lines.good, lines.rows, -1), frames.time.copy()
            parts.append(frames)
        elif len(good := lines.good.nonzero()[0]):
            rows = lines.rows.take(good)
            places[rows], times[rows] = good + sum(map(len, parts)), frames.time.take(good)
            parts.append(frames)
    return parts, places, times
