"""Joins the reads of each stream of a file, so that a bulk decoder gets many at once.

Reads that come one by one wait in a queue for each stream. Reads that come as columns are sorted by stream. Where those
are of many streams, as with short TCP connections, the streams that hold nothing but whole frames are decoded together.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analyzer.core.entries import Chunk, ChunkBatch, FrameBatch
from analyzer.decode.records import Block
from analyzer.decode.stream import Numbered, NumberedBatch, Stream
from dissectors.framings.base import DataFraming
from dissectors.scanner import Edge
from dissectors.streams.bulk import BulkDecoder, fastest_decoder
from dissectors.streams.bulk.arrays import Array
from dissectors.streams.bulk.engine import MIN_BULK

#: Up to so many streams are decoded each by itself. One run of a bulk decoder costs as much as thirty single frames.
_FEW_STREAMS = 4


class Share(NamedTuple):
    """The chunks that one stream has among some, and their rows there."""

    stream: Stream
    rows: Array
    chunks: ChunkBatch


class Joining:
    """What it decodes gathers in `records` and `batches`."""

    def __init__(self) -> None:
        self.records: list[Numbered] = []
        self.batches: list[NumberedBatch] = []
        #: How many frames have been added to `batches`, and how many bytes to the queues. The owner resets them.
        self.frames = self.queued = 0
        self._queues: dict[Stream, tuple[list[Chunk], list[int]]] = {}

    def feed(self, stream: Stream, chunk: Chunk, number: int) -> None:
        """Decode a chunk, or let it wait for more if its stream can decode them together."""
        if not stream.takes_bulk:
            self.records += stream.feed(chunk, number)
            return
        if chunk.data:
            chunks, numbers = self._queues.get(stream) or self._queues.setdefault(stream, ([], []))
            chunks.append(replace(chunk, edge=Edge.OPEN) if chunk.edge is Edge.FINAL else chunk)
            numbers.append(number)
            self.queued += len(chunk.data)
        elif chunk.edge is Edge.BOUNDARY and stream in self._queues:
            chunks = self._queues[stream][0]
            chunks[-1] = replace(chunks[-1], edge=Edge.BOUNDARY)
            return
        if chunk.edge is Edge.FINAL or not chunk.data:
            self.drain(stream)
            self.records += stream.feed(Chunk(chunk.time, b"", edge=chunk.edge), number)

    def feed_columns(self, shares: list[Share], chunks: ChunkBatch, numbers: Array) -> None:
        calm = [s for s in shares if s.stream.at_rest and s.stream not in self._queues and s.chunks.whole[-1]]
        calm = [s for s in calm if s.stream.takes_bulk and not isinstance(s.stream.framing, DataFraming)]
        calm = [s for s in calm if s.stream.framing == calm[-1].stream.framing]
        done = self._harvest_together(calm, chunks, numbers) if len(calm) > _FEW_STREAMS else set()
        for stream, rows, own in shares:
            if stream in done:
                continue
            if stream.takes_bulk and own.sizes.sum() >= MIN_BULK:
                self.drain(stream)
                self._harvest(stream, own, numbers.take(rows))
            else:
                for chunk, number in zip(own.entries(), numbers.take(rows).tolist(), strict=True):
                    self.feed(stream, chunk, number)

    def drain(self, stream: Stream | None) -> None:
        """Decode the chunks of a stream that wait to be joined."""
        if stream is None or stream not in self._queues:
            return
        chunks, numbers = self._queues.pop(stream)
        if sum(len(chunk.data) for chunk in chunks) >= MIN_BULK:
            self._harvest(stream, ChunkBatch.collect(chunks), np.array(numbers))
        else:
            for chunk, number in zip(chunks, numbers, strict=True):
                self.records += stream.feed(chunk, number)

    def drain_all(self) -> None:
        for stream in list(self._queues):
            self.drain(stream)

    def hold(self, numbers: Array, batch: FrameBatch) -> None:
        if batch.framing and any(held.framing not in ("", batch.framing) for _, held in self.batches):
            self.records += zip(numbers.tolist(), Block([], batch), strict=True)  # a block has one framing
        elif len(batch):
            self.batches.append((numbers, batch))
            self.frames += len(batch)

    def _harvest(self, stream: Stream, chunks: ChunkBatch, numbers: Array) -> None:
        frames, records = stream.harvest(chunks, numbers)
        self.hold(*frames)
        self.records += records

    def _harvest_together(self, shares: list[Share], chunks: ChunkBatch, numbers: Array) -> set[Stream]:
        """Decode the bytes of several streams end to end. Returns the streams that good frames fill exactly."""
        rows, framing = np.concatenate([share.rows for share in shares]), shares[0].stream.framing
        chunks, decoder = chunks.select(rows), fastest_decoder(framing)
        assert isinstance(decoder, BulkDecoder)
        frames, offsets, events = decoder.harvest(chunks.joined())
        chunk_ends = chunks.sizes.cumsum()
        bounds = np.append(0, chunk_ends.take(np.cumsum([len(share.rows) for share in shares]) - 1))
        others = np.array([*(event.offset for event in events), decoder.settled])
        first_frame, first_other = offsets.searchsorted(bounds), others.searchsorted(bounds)
        at_frame = np.append(offsets, -1).take(first_frame) == bounds
        at_other = others.take(first_other, mode="clip") == bounds
        filled = at_frame[:-1] & (at_frame | at_other)[1:] & (np.diff(first_other) == 0)
        done, shifts = set(), np.zeros(len(shares), np.intp)
        for number in filled.nonzero()[0].tolist():
            start, end = bounds[number : number + 2].tolist()
            shifts[number] = shares[number].stream.pass_over(end - start) - start
            done.add(shares[number].stream)
        counts, source = np.diff(first_frame), chunk_ends.searchsorted(offsets, "right")
        place = (
            chunks.time.take(source),
            chunks.sent.take(source),
            chunks.channel.take(source),
            chunks.channels,
        )
        batch = FrameBatch.placed(frames, *place, framing.name, offsets + shifts.repeat(counts))
        kept, numbers = filled.repeat(counts).nonzero()[0], numbers.take(rows).take(source)
        order = kept.take(numbers.take(kept).argsort(kind="stable"))
        self.hold(numbers.take(order), batch.select(order))
        return done
