"""What a capture or log holds before any framing is applied. Every reader yields these.

Times are seconds, since 1970 where the file gives a date, and None where it gives no time. `sent` is True for
what the recording computer sent toward the unit, False for what it received, and None if the file does not say.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import isnan
from typing import Any

import numpy as np

from dissectors import Frame
from dissectors.scanner import Edge
from dissectors.streams.bulk import FrameColumns
from dissectors.streams.bulk.arrays import Array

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
    return np.broadcast_to(dtype(value), (count,))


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
    #: For frames decoded from host bytes: their framing, and where each starts in its stream.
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

    def entries(self) -> Iterator[BusFrame]:
        places = zip(self.time.tolist(), self.sent.tolist(), self.channel.tolist(), strict=True)
        for frame, (time, sent, channel) in zip(self.frames(), places, strict=True):
            yield BusFrame(None if isnan(time) else time, frame, SENT[sent], self.channels[channel])


Entry = Chunk | BusFrame | Note | Problem
#: Readers may hand over a run of `BusFrame` entries as one batch.
Entries = Iterator[Entry | FrameBatch]


def interleaved(batch: FrameBatch, rows: Sequence[int], other: Callable[[int], Entries]) -> Entries:
    """Put a file's order back. `batch` has all but the numbered `rows`, and `other` reads one of those."""
    singles = batch.entries() if len(batch) < MIN_BATCH * len(rows) else None
    done = 0
    for count, row in enumerate([*rows, len(batch) + len(rows)]):
        upto = row - count
        if singles is not None:
            yield from (next(singles) for _ in range(upto - done))
        elif upto > done:
            yield batch.select(slice(done, upto)) if rows else batch
        done = upto
        if count < len(rows):
            yield from other(row)
