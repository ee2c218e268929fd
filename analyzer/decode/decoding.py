"""Decodes a file: its entries become blocks of records, in the order of their first bytes.

A file adds three things to the driver. It can be read ahead, so a channel's framing is detected before its first
byte is decoded. The reads of each stream can be joined and go to a bulk decoder together. And its records can wait
for slower streams, which puts a frame that came in several reads before whatever started after it.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from analyzer.core.entries import (
    SERIAL,
    Chunk,
    ChunkBatch,
    Entries,
    Entry,
    FrameBatch,
    Note,
    Notify,
    Traffic,
    without_traffic,
)
from analyzer.decode.detection import detect, with_markers
from analyzer.decode.driver import Driver
from analyzer.decode.framing import SEGMENTS, UNKNOWN, noted_framing
from analyzer.decode.lookahead import Lookahead
from analyzer.decode.order import in_order
from analyzer.decode.records import Block
from analyzer.decode.stream import NumberedBatch, Stream
from analyzer.devices.framings import noted_settings
from analyzer.errors import InputError
from analyzer.formats.recognition import NO_FIT, TRANSPARENT_HINT
from dissectors.framings import Framing
from dissectors.scanner import Edge
from dissectors.streams.bulk.arrays import Array
from dissectors.streams.bulk.engine import MIN_BULK

#: How many frames of batches, and how many bytes of single reads, are gathered before they are handed on.
_BLOCK_FRAMES, _JOINED_BYTES = 8192, 1 << 17
#: How many records are put in order at a time, and how much is decoded one event at a time in one go.
_BLOCK_RECORDS, _SLICE = 4096, 1 << 15
_MAX_ANNOUNCED = 10
#: A whole read that is nothing but AT lines, or one word of the handshake.
_AT_TALK = (
    rb"(?:[\r\n]*+(?:AT(?:\+[A-Z][ -~]*+)?|\+[A-Z]\w*+:[ -~]*+|\+?OK|\+?ERR(?:OR)?[:=]-?\d+)[\r\n]++)++"
    rb"|\+\+\+|[Aa]|\+ok|\+OK|www\.usr\.cn"
)
_AT = Framing("at")

#: The bytes that such a read can start and end with.
_AT_FIRST, _AT_LAST = (np.isin(np.arange(256), list(each)) for each in (b"\r\nA+OEw", b"\r\n+kKn"))


def _may_have_at_talk(chunks: ChunkBatch) -> bool:
    """A single letter does not count, as it is one only after other such talk."""
    octets = np.frombuffer(chunks.buffer, np.uint8)
    first, last = octets.take(chunks.starts), octets.take(chunks.starts + chunks.sizes - 1)
    suspects = chunks.select((_AT_FIRST.take(first) & _AT_LAST.take(last)).nonzero()[0])
    return any(re.fullmatch(_AT_TALK, chunk.data) for chunk in suspects.entries())


class Decoding(Driver):
    """`refusal` is the error for bytes that no framing fits; without one they are shown as they are."""

    def __init__(
        self,
        entries: Entries,
        framing: str | None,
        settings: Mapping[str, Any],
        notify: Notify,
        *,
        refusal: str | None,
        bulk: bool,
        whole_faults: bool,
    ) -> None:
        super().__init__(whole_faults)
        self._entries = Lookahead(entries if bulk else without_traffic(entries))
        self._asked = None if framing == SEGMENTS else framing
        self._settings, self._notify, self._refusal = settings, notify, refusal
        self._bulk = bulk
        #: The framing and the settings in the latest settings note, and the framing of each channel since then.
        self._noted: Framing | None = None
        self._noted_settings: dict[str, Any] = {}
        self._framings: dict[str, Framing] = {}
        self._announced = 0
        #: The number of the next entry.
        self._number = 0
        #: The batches that have not been handed on yet, and how many frames have been added since some were.
        self._batches: list[NumberedBatch] = []
        self._batched = 0
        #: The chunks that wait to be joined, with their numbers, and how many bytes have been added.
        self._queues: dict[Stream, tuple[list[Chunk], list[int]]] = {}
        self._queued = 0

    def blocks(self) -> Iterator[Block]:
        for entry in self._entries:
            if isinstance(entry, FrameBatch) and not self._bulk:
                yield from self._release(everything=True)
                yield Block([], entry)
            elif isinstance(entry, FrameBatch):
                self._hold(np.full(len(entry), self._number), entry)
                self._number += 1
            elif isinstance(entry, Traffic):
                yield from self._traffic(entry)
            else:
                yield from self._single(entry)
            if (
                len(self._held) >= _BLOCK_RECORDS
                or self._batched >= _BLOCK_FRAMES
                or self._queued >= _JOINED_BYTES
            ):
                yield from self._release()
        self._end_streams()
        yield from self._release(everything=True)
        if self._entries.error:
            raise self._entries.error

    def _single(self, entry: Entry) -> Iterator[Block]:
        number, self._number = self._number, self._number + 1
        if isinstance(entry, Chunk):
            yield from self._chunk(entry, number)
        elif isinstance(entry, Note) and entry.event == "end":
            self._end_streams()
        else:
            self._take(entry, number)

    def _traffic(self, traffic: Traffic) -> Iterator[Block]:
        if not (self._asked or self._noted) and (
            self._in_at_talk(traffic.chunks.channels) or _may_have_at_talk(traffic.chunks)
        ):
            for entry in traffic.entries():
                yield from self._single(entry)
            return
        first, self._number = self._number, self._number + len(traffic)
        self._hold((~traffic.is_chunk).nonzero()[0] + first, traffic.frames)
        numbers = traffic.is_chunk.nonzero()[0] + first
        parts = [(numbers[rows], chunks) for rows, chunks in traffic.chunks.streams()]
        for numbers, chunks in sorted(parts, key=lambda part: part[0][0]):
            stream = self._stream_of(next(chunks.select(slice(1)).entries()))
            assert stream is not None
            if stream.takes_bulk and chunks.sizes.sum() >= MIN_BULK:
                self._drain(stream)
                self._harvest(stream, chunks, numbers)
            else:
                for chunk, number in zip(chunks.entries(), numbers.tolist(), strict=True):
                    self._feed(stream, chunk, number)

    def _in_at_talk(self, channels: tuple[str, ...]) -> bool:
        streams = (self._streams.get((name, sent)) for name in channels for sent in (True, False, None))
        return any(stream is not None and stream.chosen is _AT for stream in streams)

    def _end_streams(self) -> None:
        for stream in list(self._queues):
            self._drain(stream)
        super()._end_streams()

    def _settings_changed(self, note: Note) -> None:
        first, self._framings = self._noted is None, {}
        self._noted, self._noted_settings = noted_framing(note), noted_settings(note.details)
        if first and self._noted and not self._asked:
            self._announce("", f"framing {self._noted}, from the settings in the recording")

    def _release(self, everything: bool = False) -> Iterator[Block]:
        """Hand on what nothing that is still being decoded comes before."""
        for stream in list(self._queues):
            self._drain(stream)
        waiting = (s.waiting_since for s in (() if everything else self._streams.values()))
        horizon = min((since for since in waiting if since is not None), default=inf)
        if len(self._streams) > _BLOCK_RECORDS:
            self._streams = {k: s for k, s in self._streams.items() if s.waiting_since is not None}
        block, self._held, self._batches = in_order(self._held, self._batches, horizon)
        self._batched = self._queued = 0
        if block.records or block.batch is not None:
            yield block

    def _chunk(self, chunk: Chunk, number: int) -> Iterator[Block]:
        stream = self._stream_of(chunk)
        if stream is None:
            return
        if len(chunk.data) <= _SLICE or (self._bulk and stream.takes_bulk):
            self._feed(stream, chunk, number)
            return
        for at in range(0, len(chunk.data), _SLICE):
            edge = Edge.OPEN if at + _SLICE < len(chunk.data) else chunk.edge
            piece = Chunk(chunk.time, chunk.data[at : at + _SLICE], edge=edge, packet=chunk.packet)
            self._held += stream.feed(piece, number)
            yield from self._release()

    def _feed(self, stream: Stream, chunk: Chunk, number: int) -> None:
        """Decode a chunk, or let it wait for more if its stream can decode them together."""
        if not (self._bulk and stream.takes_bulk):
            self._held += stream.feed(chunk, number)
            return
        if chunk.data:
            chunks, numbers = self._queues.get(stream) or self._queues.setdefault(stream, ([], []))
            chunks.append(replace(chunk, edge=Edge.OPEN) if chunk.edge is Edge.FINAL else chunk)
            numbers.append(number)
            self._queued += len(chunk.data)
        if chunk.edge is Edge.FINAL or not chunk.data:
            self._drain(stream)
            self._held += stream.feed(Chunk(chunk.time, b"", edge=chunk.edge), number)

    def _drain(self, stream: Stream | None) -> None:
        """Decode the chunks of a stream that wait to be joined."""
        if stream is None or stream not in self._queues:
            return
        chunks, numbers = self._queues.pop(stream)
        if sum(len(chunk.data) for chunk in chunks) >= MIN_BULK:
            self._harvest(stream, ChunkBatch.collect(chunks), np.array(numbers))
        else:
            for chunk, number in zip(chunks, numbers, strict=True):
                self._held += stream.feed(chunk, number)

    def _harvest(self, stream: Stream, chunks: ChunkBatch, numbers: Array) -> None:
        (numbers, batch), records = stream.harvest(chunks, numbers)
        if any(held.framing not in ("", batch.framing) for _, held in self._batches):  # a block has one
            records += zip(numbers.tolist(), Block([], batch), strict=True)
            records.sort(key=lambda numbered: numbered[1].offset or 0)
        else:
            self._hold(numbers, batch)
        self._held += records

    def _hold(self, numbers: Array, batch: FrameBatch) -> None:
        if len(batch):
            self._batches.append((numbers, batch))
            self._batched += len(batch)

    def _framing_of(self, chunk: Chunk) -> Framing:
        framing = self._framings.get(chunk.channel)
        if framing is None:
            framing = self._framings[chunk.channel] = self._choose(chunk.channel)
        detected = not (self._asked or self._noted)
        return _AT if detected and chunk.edge is not Edge.OPEN and self._is_at_talk(chunk) else framing

    def _is_at_talk(self, chunk: Chunk) -> bool:
        """A unit can be taken into its configuration mode in the middle of any traffic."""
        if self._framings[chunk.channel].name == "at" or not re.fullmatch(_AT_TALK, chunk.data):
            return False
        stream = self._streams.get((chunk.channel, chunk.sent))
        self._drain(stream)
        if len(chunk.data) == 1:  # the handshake's letter, or any data byte
            other = self._streams.get((chunk.channel, not chunk.sent))
            return any(s is not None and s.chosen is _AT for s in (stream, other))
        return stream is None or stream.chosen is _AT or not stream.decoder.buffered

    def _choose(self, channel: str) -> Framing:
        if self._noted:
            noted = Framing(self._asked).configured(self._noted_settings) if self._asked else self._noted
            return noted.configured(self._settings)
        if self._asked:
            framing = Framing(self._asked).configured(self._settings)
            if not set(framing.markers()) <= framing.given:
                framing = with_markers(self._entries.coming(channel), framing)
                self._announce(channel, f"framing {framing}")
            return framing
        sample = self._entries.coming(channel)
        for _, extra in UNKNOWN.configured(self._settings).extras:
            sample = [replace(chunk, data=chunk.data.replace(extra, b"")) for chunk in sample]
        fits = detect(sample)
        if not fits:
            if self._refusal:
                raise self._entries.error or InputError(self._refusal)
            self._announce(channel, f"{NO_FIT}, so they are shown as they came; {TRANSPARENT_HINT}")
            return UNKNOWN
        if len(fits) > 1:
            options = " or ".join(_option(fit.framing) for fit in fits)
            self._announce(
                channel, f"both {fits[0]} and {fits[1]} fit; the first is used; settle it with {options}"
            )
        else:
            self._announce(channel, f"framing {fits[0]}, detected")
        return fits[0].framing.configured(self._settings)

    def _announce(self, channel: str, text: str) -> None:
        self._announced += 1
        if self._announced <= _MAX_ANNOUNCED:
            self._notify(text if channel in ("", SERIAL) else f"{channel}: {text}")


def _option(framing: Framing) -> str:
    options = (
        f"--set {key}={framing.options[key].spelled(value)}" for key, value in framing.settings.items()
    )
    return " ".join([f"--framing {framing.name}", *options])
