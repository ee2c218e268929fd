"""The traffic on both sides of a unit as NumPy columns, in which it waits to be judged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from analyzer.audit.model import Stretch, TimedFrame
from analyzer.core.entries import SENT, BusFrame, Chunk, ChunkBatch, FrameBatch, Traffic
from dissectors.streams.bulk.arrays import Array


@dataclass(frozen=True, eq=False)
class Pieces:
    """The host's writes, or its reads: their bytes end to end, where each ends, and times that never go back."""

    data: bytes
    ends: Array
    times: Array

    @classmethod
    def of(cls, chunks: ChunkBatch) -> Pieces:
        return cls(chunks.joined(), chunks.sizes.cumsum(), np.maximum.accumulate(chunks.time))

    @classmethod
    def join(cls, parts: Sequence[Pieces]) -> Pieces:
        offsets = np.cumsum([0, *(len(part.data) for part in parts)])
        return cls(
            b"".join([part.data for part in parts]),
            np.concatenate([part.ends + offset for part, offset in zip(parts, offsets, strict=False)]),
            np.maximum.accumulate(np.concatenate([part.times for part in parts])),
        )

    def __len__(self) -> int:
        return len(self.ends)

    @property
    def sizes(self) -> Array:
        return np.diff(self.ends, prepend=0)

    def piece_at(self, offsets: Array | int) -> Array:
        return np.asarray(self.ends.searchsorted(offsets, "right"))

    def offset_at(self, time: float) -> int:
        """The offset of the first byte that is not older than `time`."""
        count = self.times.searchsorted(time)
        return int(self.ends[count - 1]) if count else 0

    def cut(self, start: int, end: int) -> Pieces:
        """The bytes from `start` to `end`, either of which may be inside a piece."""
        rows = slice(int(self.piece_at(start)), int(self.piece_at(end - 1)) + 1 if start < end else 0)
        return Pieces(self.data[start:end], np.minimum(self.ends[rows], end) - start, self.times[rows])

    def between(self, start: float, end: float) -> Pieces:
        return self.cut(self.offset_at(start), self.offset_at(end))

    def select(self, offsets: Array) -> Pieces:
        """The bytes at these rising offsets, each still in its own piece."""
        numbers = self.piece_at(offsets)
        lasts = np.diff(numbers, append=-1).nonzero()[0]
        return Pieces(
            np.frombuffer(self.data, np.uint8)[offsets].tobytes(), lasts + 1, self.times[numbers[lasts]]
        )

    def listed(self, limit: int | None = None) -> list[tuple[float, bytes]]:
        spans = pairwise([0, *self.ends[:limit].tolist()])
        return [
            (time, self.data[a:b]) for time, (a, b) in zip(self.times[:limit].tolist(), spans, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Sides:
    writes: Pieces
    reads: Pieces
    frames: FrameBatch

    @classmethod
    def of(cls, chunks: ChunkBatch, frames: FrameBatch) -> Sides:
        """Bytes with no direction are taken to come from the unit. Error frames are no traffic."""
        written = chunks.sent == 1
        writes, reads = (Pieces.of(chunks.select(rows.nonzero()[0])) for rows in (written, ~written))
        return cls(writes, reads, frames.select(~frames.error) if frames.error.any() else frames)

    @classmethod
    def join(cls, parts: Sequence[Sides]) -> Sides:
        if len(parts := [part for part in parts if len(part)]) < 2:
            return parts[0] if parts else NOTHING
        writes, reads = Pieces.join([p.writes for p in parts]), Pieces.join([p.reads for p in parts])
        return cls(writes, reads, FrameBatch.chain([part.frames for part in parts]))

    def __len__(self) -> int:
        return len(self.writes) + len(self.reads) + len(self.frames)

    def between(self, start: float, end: float) -> Sides:
        """What happened from `start` to before `end`."""
        frames = self.frames.select((self.frames.time >= start) & (self.frames.time < end))
        return Sides(self.writes.between(start, end), self.reads.between(start, end), frames)


_NO_CHUNKS = ChunkBatch.collect([])
NOTHING = Sides.of(_NO_CHUNKS, FrameBatch.collect([]))


class Part(NamedTuple):
    """A stretch, or the next part of an unfinished one. Its traffic is in `sides`, and its own lists are empty."""

    stretch: Stretch
    sides: Sides

    def listed(self) -> Stretch:
        """The stretch with its traffic, as the judge takes it."""
        writes, reads, batch = self.sides.writes, self.sides.reads, self.sides.frames
        directions = [SENT[code] for code in batch.sent.tolist()]
        frames = list(map(TimedFrame, batch.time.tolist(), batch.frames(), directions))
        return replace(self.stretch, writes=writes.listed(), reads=reads.listed(), frames=frames)


class Collector:
    """Gathers single entries and batches of them into `Sides`."""

    def __init__(self) -> None:
        self.count = 0
        self._parts: list[Sides] = []
        self._chunks: list[Chunk] = []
        self._frames: list[BusFrame] = []

    def add(self, entry: Chunk | BusFrame | FrameBatch | Traffic | Sides) -> None:
        if isinstance(entry, Chunk):
            self._chunks.append(entry)
        elif isinstance(entry, BusFrame):
            self._frames.append(entry)
        else:
            self._collect_singles()
            if isinstance(entry, Traffic):
                entry = Sides.of(entry.chunks, entry.frames)
            self._parts.append(Sides.of(_NO_CHUNKS, entry) if isinstance(entry, FrameBatch) else entry)
            self.count += len(entry) - 1
        self.count += 1

    def take(self) -> Sides:
        self._collect_singles()
        parts, self._parts, self.count = self._parts, [], 0
        return Sides.join(parts)

    def _collect_singles(self) -> None:
        if self._chunks or self._frames:
            self._parts.append(Sides.of(ChunkBatch.collect(self._chunks), FrameBatch.collect(self._frames)))
            self._chunks, self._frames = [], []
