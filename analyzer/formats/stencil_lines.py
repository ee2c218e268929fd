"""The loop of the logs that are read through stencils: `read` takes a few of their lines, and the rest follow those.

`read` gets the first line of each kind, which shows the flags, the direction and the channel of all lines of that kind.
It also gets both ends of each *run*: lines in a row whose times lie in one minute. So it keeps its own clock, with
dates, midnights and zones, and the first line of a run shows what to add to the seconds of the others. A kind whose
line it reads otherwise than the stencil did is left to `read` from then on.
"""

from abc import abstractmethod
from collections.abc import Generator
from dataclasses import replace
from math import isnan
from typing import Any, ClassVar

import numpy as np

from analyzer.core.entries import (
    AnyEntry,
    BusFrame,
    Chunk,
    ChunkBatch,
    Entry,
    FrameBatch,
    Traffic,
    interleaved,
)
from analyzer.errors import InputError
from analyzer.formats.bulk_lines import Blockwise
from analyzer.formats.stencils import Columns, Fields, Notation, Stencils
from dissectors.frame import EFF_FLAG, RTR_FLAG
from dissectors.scanner import Edge
from dissectors.streams.bulk.arrays import Array, keep_first, rows_at

#: So many kinds of line are forgotten, which keeps memory flat.
_MOST_KINDS = 30_000


class StencilLines(Blockwise):
    #: Whether `read` takes a time that goes back for a clock that has started again.
    WRAPS: ClassVar[bool] = False
    notation = Notation()
    _stencils: Stencils | None = None
    _state: object = None
    #: For each kind of line, what `read` made of one: a `BusFrame` or a `Chunk`.
    _models: dict[int, Any]
    #: The kinds that `read` must take, and the last that it read otherwise than the stencil did.
    _declined: set[int]
    _doubted = 0

    @abstractmethod
    def fields(self, line: str) -> Fields | None:
        """Where `read` would find the fields of this line. It changes nothing, and may raise ValueError."""

    def significant(self, piece: bytes) -> bytes:
        """These lines in a form that `read` would take to mean the same, if that has fewer outlines."""
        return piece

    def _piece(self, piece: bytes) -> Generator[AnyEntry, None, int]:
        """Read up to the end, or past a line that changes the state or belies its stencil."""
        state = self.notation, self.state()
        if (
            not self._stencils
            or state != self._state
            or self._stencils.full
            or len(self._models) > _MOST_KINDS
        ):
            self._stencils, self._state = Stencils(self.fields, self.notation), state
            self._models, self._declined = {}, set()
        starts = np.append(0, (np.frombuffer(piece, np.uint8) == ord("\n")).nonzero()[0] + 1)
        columns, first, end = self._stencils.cut(self.significant(piece)), self.text.number, len(starts) - 1
        good, stops = self._plan(columns) if columns else (np.zeros(end, bool), np.arange(end))
        #: What is added to the seconds from each row on, and what `read` made of the lines that are not good.
        added: dict[int, float] = {}
        others: dict[int, list[Entry]] = {}
        error = None
        places = starts.take(stops).tolist(), starts.take(stops + 1).tolist(), good.take(stops).tolist()
        for row, at, upto, expected in zip(stops.tolist(), *places, strict=True):
            self.text.number = first + row + 1
            try:
                found = self._line(piece[at : upto - 1])
            except InputError as raised:
                found, error = [], raised
            if columns and expected and (offset := self._confirm(columns, row, found)) is not None:
                added[row] = offset
                continue
            if found:
                others[row] = found
            if expected or error or (self.notation, self.state()) != state:
                good[row], end = False, row + 1
                break
        self.text.number = first + end
        rows, pending = good[:end].nonzero()[0], iter(others.values())
        if columns and len(rows):
            offsets = np.array(list(added.values())).take(np.searchsorted(list(added), rows, "right") - 1)
            positions = rows.searchsorted(list(others)) + np.arange(len(others))
            batch = self._batch(columns, rows, offsets + columns.seconds.take(rows))
            yield from interleaved(batch, positions.tolist(), lambda row: iter(next(pending)))
        else:
            yield from (entry for entries in pending for entry in entries)
        if error:
            raise error
        return int(starts[end])

    def _plan(self, columns: Columns) -> tuple[Array, Array]:
        """Which lines may be taken from the columns, and the numbers of those that `read` must get."""
        kinds, first, inverse = np.unique(
            np.where(columns.good, columns.kind, 0), return_index=True, return_inverse=True
        )
        good = columns.good & np.array([kind not in self._declined for kind in kinds.tolist()]).take(inverse)
        timeless = np.isnan(columns.seconds)
        joined = good[1:] & good[:-1] & (np.diff(columns.minute) == 0) & (timeless[1:] == timeless[:-1])
        if self.WRAPS:
            joined &= ~(np.diff(columns.seconds) < 0)
        inside = np.concatenate([[False], joined[1:] & joined[:-1], [False]])[: len(good)]
        inside[first[np.array([kind not in self._models for kind in kinds.tolist()])]] = False
        return good, (~inside).nonzero()[0]

    def _confirm(self, columns: Columns, row: int, found: list[Entry]) -> float | None:
        """If `found` is what the columns say, note it as its kind's model and return the seconds that they lack."""
        kind, seconds, at = int(columns.kind[row]), float(columns.seconds[row]), int(columns.starts[row])
        data, entry = columns.data[at : at + columns.sizes[row]], found[0] if len(found) == 1 else None
        if isinstance(entry, BusFrame):
            frame = entry.frame
            same = not frame.error and frame.id == columns.identifier[row] and data.startswith(frame.data)
        else:
            same = isinstance(entry, Chunk) and entry.edge is not Edge.FINAL and entry.data == data != b""
            same &= columns.identifier[row] < 0
        if same and isinstance(entry, BusFrame | Chunk):
            offset = 0 if entry.time is None or isnan(seconds) else round(entry.time - seconds)
            if entry.time == (None if isnan(seconds) else offset + seconds):
                self._models[kind] = entry
                return offset
        # A kind that was right before gets another chance, as only this line's time may be damaged.
        if kind not in self._models or kind == self._doubted:
            self._declined.add(kind)
        self._doubted = kind
        return None

    def _batch(self, columns: Columns, rows: Array, times: Array) -> FrameBatch | Traffic:
        """The good `rows`, each as its kind's model with its own ID, data and time."""
        kinds, inverse = np.unique(columns.kind.take(rows), return_inverse=True)
        chosen, starts = [self._models[kind] for kind in kinds.tolist()], columns.starts.take(rows)
        if isinstance(chosen[0], Chunk):
            chunks = ChunkBatch.collect(chosen).select(inverse)
            return Traffic.of(replace(chunks, buffer=columns.data, starts=starts, time=times))
        frames = FrameBatch.collect(chosen).select(inverse)
        return replace(
            frames,
            socketcan_id=frames.socketcan_id & (EFF_FLAG | RTR_FLAG)
            | columns.identifier.take(rows).astype(np.uint32),
            data=keep_first(rows_at(columns.data, starts, frames.data.shape[1]), frames.data_length),
            time=times,
        )
