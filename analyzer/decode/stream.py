"""One direction of one channel: runs a decoder and gives each event the time of its first byte.

A decoder knows only offsets. So each chunk leaves a *mark* with its offset, time and packet, and an event gets those
of the mark that its first byte lies under. Marks are dropped once all their bytes are in records. A CAN315's own
packets are taken out before the decoder sees them, but only where it stands between two frames.
"""

import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import isnan
from typing import NamedTuple

import numpy as np

from analyzer.core.entries import Chunk, ChunkBatch, FrameBatch, Note, direction_code, repeated
from analyzer.decode.records import Record
from dissectors.events import EXPLANATIONS, FAULT_SAMPLE
from dissectors.framings import Framing
from dissectors.scanner import Edge
from dissectors.streams import Cause, Event, Fault, Item
from dissectors.streams.bulk import BulkDecoder, fastest_decoder
from dissectors.streams.bulk.arrays import Array
from dissectors.streams.bulk.data import PayloadDecoder

#: Where every byte is kept, a long fault is handed on in pieces of this size.
MAX_FAULT_PIECE = 60_000
_MAX_MARKS = 8192

#: A record, and the number of the file's entry that it starts in.
Numbered = tuple[int, Record]
#: The same for each frame of a batch.
NumberedBatch = tuple[Array, FrameBatch]


@dataclass
class PacketSummary:
    """What is known of the data packets that were handed on only as their CAN frames."""

    count: int = 0
    channels: set[str] = field(default_factory=set)
    #: Whether some got the factory's ID for want of their own.
    lack_id: bool = False


class _Mark(NamedTuple):
    offset: int
    time: float | None
    packet: int | None
    number: int


def _after(values: Sequence[float | None], column: Array) -> Array:
    return np.concatenate([np.array(values, column.dtype), column])


class Stream:
    """With `whole_faults`, a fault's record has all of its bytes rather than the first few.

    With `packets`, `harvest` also takes data packets, gives only their frames, and counts them there.
    """

    def __init__(
        self,
        channel: str,
        sent: bool | None,
        framing: Framing,
        whole_faults: bool,
        packets: PacketSummary | None = None,
    ) -> None:
        self._packets = packets
        self.channel, self.sent = channel, sent
        self._marks: deque[_Mark] = deque()
        self._fed = self._accounted = 0
        self._unaccounted = bytearray() if whole_faults else None
        self.restart(framing)

    def restart(self, framing: Framing) -> None:
        """Go on in another framing. Call `flush` first."""
        self.chosen, self.framing = framing, framing.toward(self.sent)
        self.decoder = fastest_decoder(self.framing, frames_only=self._packets is not None)
        #: Whether `harvest` may be used.
        self.takes_bulk = isinstance(self.decoder, BulkDecoder) and not self.framing.extras
        self._base = self._fed

    @property
    def waiting_since(self) -> int | None:
        """The number of the first entry that has bytes in no record yet."""
        return self._mark(self._accounted).number if self._accounted < self._fed else None

    @property
    def at_rest(self) -> bool:
        """Whether all bytes so far are in records, and the last of those is no fault."""
        return self._accounted == self._fed and self.decoder.in_step

    def pass_over(self, size: int) -> int:
        """Count whole frames that were decoded elsewhere while it was at rest. Returns the offset of the first."""
        assert isinstance(self.decoder, BulkDecoder)
        self.decoder.pass_over(size)
        self._fed = self._accounted = self._fed + size
        return self._fed - size

    def feed(self, chunk: Chunk, number: int) -> list[Numbered]:
        if not self.framing.extras:
            return self._feed(chunk, number)
        names = {data: name for name, data in self.framing.extras}
        records, done = [], 0
        for found in re.finditer(b"|".join(map(re.escape, sorted(names, key=len, reverse=True))), chunk.data):
            if found.start() > done:
                if not self.decoder.self_delimiting:  # nothing tells it from data there
                    break
                before = replace(chunk, data=chunk.data[done : found.start()], edge=Edge.BOUNDARY)
                records += self._feed(before, number)
                done = found.start()
            if not self.decoder.buffered:  # it stands between two frames
                records += [*self.flush(), self._extra(names[found[0]], found[0], chunk, number)]
                done = found.end()
        return records + self._feed(replace(chunk, data=chunk.data[done:]), number)

    def _extra(self, name: str, data: bytes, chunk: Chunk, number: int) -> Numbered:
        note = Note(chunk.time, name, {"data": data.hex().upper()})
        record = Record(chunk.time, self.channel, self.sent, note, data, self._fed, packet=chunk.packet)
        self._fed = self._accounted = self._fed + len(data)
        self._base += len(data)
        return number, record

    def _feed(self, chunk: Chunk, number: int) -> list[Numbered]:
        self._note(chunk, number)
        records = self._records(self.decoder.feed(chunk.data) + self.decoder.at_edge(chunk.edge))
        if self._unaccounted is not None:
            while len(self._unaccounted) - self.decoder.buffered > MAX_FAULT_PIECE:
                records.append(self._piece(Cause.NOISE, MAX_FAULT_PIECE))
        return records

    def harvest(self, chunks: ChunkBatch, numbers: Array) -> tuple[NumberedBatch, list[Numbered]]:
        """What `feed` would give for each of the chunks, with the plain frames among that as one batch."""
        assert isinstance(self.decoder, BulkDecoder)
        self._forget_marks()
        data, ends = chunks.joined(), chunks.sizes.cumsum()
        starts = ends - chunks.sizes + self._fed
        self._fed += len(data)
        frames, offsets, events = self.decoder.harvest(data, ends[:-1][chunks.whole[:-1]])
        events += self.decoder.at_edge(Edge.BOUNDARY if chunks.whole[-1] else Edge.OPEN)
        offsets += self._base
        if self._packets is not None and isinstance(self.decoder, PayloadDecoder) and len(offsets):
            self._packets.count += 1 + int(np.count_nonzero(np.diff(offsets)))
            self._packets.channels.add(self.channel)
        if self._packets is not None and len(offsets):
            self._packets.lack_id |= self.framing.lacks_id
        # The first frame may start under the marks of earlier chunks.
        earlier, count = list(self._marks), len(frames)
        counts = np.diff(offsets.searchsorted(_after([m.offset for m in earlier], starts)), append=count)
        times = _after([mark.time for mark in earlier], chunks.time)
        batch = FrameBatch.placed(
            frames,
            repeated(np.nan, count, np.float64) if np.isnan(times).all() else times.repeat(counts),
            repeated(direction_code(self.sent), count, np.int8),
            repeated(0, count, np.intp),
            [self.channel],
            self.framing.name,
            offsets,
        )
        # Only the chunks that an event starts in, or that may yet have one, need a mark.
        settled, held_from = self._base + self.decoder.settled, self._fed - self.decoder.buffered
        wanted = [*(self._base + event.offset for event in events), settled, held_from]
        *rows, last = (starts.searchsorted(wanted, "right") - 1).clip(0).tolist()
        for row in sorted({*rows, *range(last, len(chunks))}):
            time, packet = float(chunks.time[row]), int(chunks.packet[row]) or None
            self._marks.append(
                _Mark(int(starts[row]), None if isnan(time) else time, packet, int(numbers[row]))
            )
        records = self._records(events)
        self._accounted = max(self._accounted, settled)
        return (_after([mark.number for mark in earlier], numbers).repeat(counts), batch), records

    def flush(self) -> list[Numbered]:
        return self._records(self.decoder.flush())

    def _forget_marks(self) -> None:
        marks = self._marks
        if self._accounted == self._fed:
            marks.clear()
        elif len(marks) > _MAX_MARKS:  # inside a long fault only its start matters
            first, held_from = self._mark(self._accounted), self._fed - self.decoder.buffered
            if self._mark(held_from) is not first:
                marks.appendleft(first)
        else:
            self._mark(self._accounted)

    def _note(self, chunk: Chunk, number: int) -> None:
        self._forget_marks()
        if chunk.data:
            self._marks.append(_Mark(self._fed, chunk.time, chunk.packet, number))
            self._fed += len(chunk.data)
            if self._unaccounted is not None:
                self._unaccounted += chunk.data

    def _mark(self, offset: int) -> _Mark:
        """The chunk that has this byte. Those before it are forgotten."""
        marks = self._marks
        while len(marks) > 1 and marks[1].offset <= offset:
            marks.popleft()
        return marks[0]

    def _records(self, events: list[Event]) -> list[Numbered]:
        records = []
        for event in events:
            start = self._base + event.offset
            if isinstance(event, Item) or self._unaccounted is None:
                records.append(self._record(start, event))
            else:
                while (left := start + event.length - self._accounted) > 0:
                    records.append(self._piece(event.cause, min(left, MAX_FAULT_PIECE)))
        return records

    def _piece(self, cause: Cause, size: int) -> Numbered:
        assert self._unaccounted is not None
        raw = bytes(self._unaccounted[:size])
        fault = Fault(self._accounted - self._base, size, cause, raw[:FAULT_SAMPLE], EXPLANATIONS[cause])
        number, record = self._record(self._accounted, fault)
        record.raw = raw
        return number, record

    def _record(self, start: int, event: Event) -> Numbered:
        mark, length = self._mark(start), event.length
        self._accounted = start + length
        if self._unaccounted is not None:
            del self._unaccounted[:length]
        value, note = (event.value, event.note) if isinstance(event, Item) else (event, "")
        return mark.number, Record(
            mark.time,
            self.channel,
            self.sent,
            value,
            event.raw,
            start,
            note,
            mark.packet,
            layout=self.framing,
        )
