"""What a capture or log holds before any framing is applied. Every reader yields these.

Times are seconds, since 1970 where the file gives a date, and None where it gives no time. `sent` is True for
what the recording computer sent toward the unit, False for what it received, and None if the file does not say.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise
from math import isnan
from typing import Any

import numpy as np

from dissectors import Frame
from dissectors.scanner import Edge
from dissectors.streams.bulk import FrameColumns
from dissectors.streams.bulk.arrays import Array, spans

#: The channels of files that name none.
SERIAL, BUS = "serial", "can0"
#: Causes of problems with the file itself; the stream decoders' causes are in `dissectors.streams.Cause`.
UNREADABLE, FILE_CUT, GAP, LINE_ERROR = "unreadable", "file-cut-short", "gap", "line-error"
#: A shorter run of frames is not worth a batch.
MIN_BATCH = 64

Notify = Callable[[str], None]


@dataclass(slots=True)
class Chunk:
    """Bytes on the host side. `edge` says what follows: more of them, the end of a read, or a break."""

    time: float | None
    data: bytes
    sent: bool | None = None
    channel: str = SERIAL
    edge: Edge = Edge.BOUNDARY
    #: The number of the packet, from 1, in a pcap or pcapng file.
    packet: int | None = None
    #: For a network conversation: the unit and the port that was called. Conversations that share it are alike.
    service: str = field(default="", compare=False, repr=False)

    def cut_from(self, size: int) -> list[Entry]:
        """This chunk, with a gap after it if the capture kept less than the `size` bytes on the wire."""
        if len(self.data) >= size:
            return [self] if self.data else []
        self.edge = Edge.FINAL
        detail = (
            f"{size - len(self.data)} bytes are missing from the capture at the end of packet {self.packet}"
        )
        return [self, Problem(GAP, detail, self.time, self.sent, self.channel)]


@dataclass(slots=True)
class BusFrame:
    """A frame that the file holds as such."""

    time: float | None
    frame: Frame
    sent: bool | None = None
    channel: str = BUS


@dataclass(slots=True)
class Note:
    """A note in a recording; docs/recordings.md lists the events and their details."""

    time: float | None
    event: str
    details: Mapping[str, Any]


@dataclass(slots=True)
class Problem:
    """Something wrong with the file or the capture, rather than with a frame."""

    cause: str
    detail: str
    time: float | None = None
    sent: bool | None = None
    channel: str = ""
    line: int | None = None


def repeated(value: float, count: int, dtype: type[np.generic]) -> Array:
    """A column with one value, which takes no memory."""
    column: Array = np.ndarray((count,), dtype, dtype(value).tobytes(), 0, (0,))
    return column


def single_value(column: Array) -> int | None:
    """The value of an integer column that has only one."""
    same = column.strides == (0,) or bool((column == column[0]).all())
    return int(column[0]) if same else None


def direction_code(sent: bool | None) -> int:
    return -1 if sent is None else int(sent)


#: Indexed by a direction code.
SENT = (False, True, None)


@dataclass(frozen=True, eq=False)
class FrameBatch(FrameColumns):
    """Frames with their time and place, one array for each field."""

    #: float64 seconds; NaN where unknown.
    time: Array
    #: int8: 1 sent, 0 received, -1 unknown.
    sent: Array
    #: Indices into `channels`.
    channel: Array
    channels: tuple[str, ...]
    #: For frames decoded from host bytes: their framing, and where each starts in its stream. Where a file has both
    #: sides of a unit, the frames that it holds as such stand between them, with the offset -1.
    framing: str = ""
    offset: Array | None = None

    @classmethod
    def placed(
        cls,
        frames: FrameColumns,
        time: Array,
        sent: Array,
        channel: Array,
        channels: Sequence[str],
        framing: str = "",
        offset: Array | None = None,
    ) -> FrameBatch:
        fields = frames.socketcan_id, frames.length, frames.socketcan_flags, frames.data
        return cls(*fields, time, sent, channel, tuple(channels), framing, offset)

    @classmethod
    def collect(cls, entries: Sequence[BusFrame]) -> FrameBatch:
        channels: dict[str, int] = {}
        return cls.placed(
            FrameColumns.of([entry.frame for entry in entries]),
            np.array([entry.time for entry in entries], np.float64),
            np.array([direction_code(entry.sent) for entry in entries], np.int8),
            np.array([channels.setdefault(entry.channel, len(channels)) for entry in entries], np.intp),
            tuple(channels),
        )

    @classmethod
    def chain(cls, parts: Sequence[FrameBatch]) -> FrameBatch:
        """One batch of several. It has no `framing` or `offset`."""
        names = list(dict.fromkeys(name for part in parts for name in part.channels))
        numbers = {name: number for number, name in enumerate(names)}
        channel = [np.array([numbers[name] for name in p.channels], np.intp).take(p.channel) for p in parts]
        return cls.placed(
            FrameColumns.join(parts),
            np.concatenate([part.time for part in parts]),
            np.concatenate([part.sent for part in parts]),
            np.concatenate(channel),
            names,
        )

    def compacted(self) -> FrameBatch:
        """Without the names of channels that have no frame in it."""
        used, channel = np.unique(self.channel, return_inverse=True)
        return replace(self, channel=channel, channels=tuple(self.channels[n] for n in used.tolist()))

    def entries(self) -> Iterator[BusFrame]:
        places = zip(self.time.tolist(), self.sent.tolist(), self.channel.tolist(), strict=True)
        for frame, (time, sent, channel) in zip(self.frames(), places, strict=True):
            yield BusFrame(None if isnan(time) else time, frame, SENT[sent], self.channels[channel])


@dataclass(frozen=True, eq=False)
class ChunkBatch:
    """Chunks, one array for each field. None is empty, and no break follows any."""

    #: Chunk `n` is the `sizes[n]` bytes at `starts[n]` in this.
    buffer: bytes
    starts: Array
    sizes: Array
    #: As in a `FrameBatch`.
    time: Array
    sent: Array
    channel: Array
    channels: tuple[str, ...]
    #: The numbers of the packets; 0 where the file has none.
    packet: Array
    #: bool: whether a read ends with the chunk (`Edge.BOUNDARY`), or may go on (`Edge.OPEN`).
    whole: Array
    #: The `service` of each channel that has one.
    services: Mapping[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.sizes)

    @classmethod
    def collect(cls, chunks: Sequence[Chunk]) -> ChunkBatch:
        channels: dict[str, int] = {}
        sizes = np.array([len(chunk.data) for chunk in chunks], np.intp)
        return cls(
            b"".join([chunk.data for chunk in chunks]),
            sizes.cumsum() - sizes,
            sizes,
            np.array([chunk.time for chunk in chunks], np.float64),
            np.array([direction_code(chunk.sent) for chunk in chunks], np.int8),
            np.array([channels.setdefault(chunk.channel, len(channels)) for chunk in chunks], np.intp),
            tuple(channels),
            np.array([chunk.packet or 0 for chunk in chunks], np.intp),
            np.array([chunk.edge is Edge.BOUNDARY for chunk in chunks], bool),
        )

    def select(self, rows: slice | Array) -> ChunkBatch:
        """The chunks that a slice, a mask or an array of indices picks."""
        picked: dict[str, Any] = {
            k: column[rows] for k, column in vars(self).items() if isinstance(column, np.ndarray)
        }
        return ChunkBatch(**vars(self) | picked)

    def streams(self) -> Iterator[tuple[slice | Array, ChunkBatch]]:
        """The rows and the chunks of each direction of each channel."""
        keys = self.channel * 3 + self.sent
        if single_value(keys) is not None:
            yield slice(None), self
            return
        order = keys.argsort(kind="stable")
        for first, end in pairwise([0, *(np.diff(keys.take(order)).nonzero()[0] + 1).tolist(), len(order)]):
            yield order[first:end], self.select(order[first:end])

    def first(self) -> Chunk:
        at, name, time = int(self.starts[0]), self.channels[self.channel[0]], float(self.time[0])
        edge, data = Edge.BOUNDARY if self.whole[0] else Edge.OPEN, self.buffer[at : at + self.sizes[0]]
        place = SENT[self.sent[0]], name, edge, int(self.packet[0]) or None, self.services.get(name, "")
        return Chunk(None if isnan(time) else time, data, *place)

    def joined(self) -> bytes:
        """The bytes of all of them, end to end."""
        if (self.starts[1:] == self.starts[:-1] + self.sizes[:-1]).all():
            return self.buffer[self.starts[0] : self.starts[-1] + self.sizes[-1]] if len(self) else b""
        return spans(self.buffer, self.starts, self.sizes)

    def entries(self) -> Iterator[Chunk]:
        columns = self.starts, self.sizes, self.time, self.sent, self.channel, self.packet, self.whole
        for at, size, time, sent, channel, packet, whole in zip(*(c.tolist() for c in columns), strict=True):
            yield Chunk(
                None if isnan(time) else time,
                self.buffer[at : at + size],
                SENT[sent],
                self.channels[channel],
                Edge.BOUNDARY if whole else Edge.OPEN,
                packet or None,
                self.services.get(self.channels[channel], ""),
            )


@dataclass(frozen=True, eq=False)
class Traffic:
    """A run of `Chunk` and `BusFrame` entries in columns. It has at least one chunk, and perhaps no frame."""

    chunks: ChunkBatch
    frames: FrameBatch
    #: bool, for each entry in the file's order: whether it is the next chunk, or else the next frame.
    is_chunk: Array

    def __len__(self) -> int:
        return len(self.is_chunk)

    @classmethod
    def of(cls, chunks: ChunkBatch) -> Traffic:
        return cls(chunks, FrameBatch.collect([]), np.ones(len(chunks), bool))

    def select(self, rows: slice) -> Traffic | FrameBatch:
        first, end, _ = rows.indices(len(self))
        before, count = (int(np.count_nonzero(self.is_chunk[part])) for part in (slice(first), rows))
        frames = self.frames.select(slice(first - before, end - before - count))
        chunks = self.chunks.select(slice(before, before + count))
        return Traffic(chunks, frames, self.is_chunk[rows]) if count else frames

    def entries(self) -> Iterator[Chunk | BusFrame]:
        chunks, frames = self.chunks.entries(), self.frames.entries()
        return (next(chunks) if is_chunk else next(frames) for is_chunk in self.is_chunk.tolist())


Entry = Chunk | BusFrame | Note | Problem
#: Readers may hand over a run of `BusFrame` entries as one batch, and a run with chunks in it as `Traffic`.
AnyEntry = Entry | FrameBatch | Traffic
Entries = Iterator[AnyEntry]


def without_traffic(entries: Entries) -> Entries:
    """The same entries, with each chunk by itself."""
    for entry in entries:
        if isinstance(entry, Traffic):
            yield from entry.entries()
        else:
            yield entry


def interleaved(batch: FrameBatch | Traffic, rows: Sequence[int], other: Callable[[int], Entries]) -> Entries:
    """Put a file's order back. `batch` has all but the numbered `rows`, and `other` reads one of those."""
    # A slice of the columns costs as much as about eight entries.
    singles = batch.entries() if len(batch) < 8 * len(rows) else None
    done = 0
    for count, row in enumerate([*rows, len(batch) + len(rows)]):
        upto = row - count
        if upto > done and singles is not None:
            yield from islice(singles, upto - done)
        elif upto > done:
            yield batch.select(slice(done, upto)) if rows else batch
        done = upto
        if count < len(rows):
            yield from other(row)
