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
from analyzer.decode.detection import detect, starts_in, with_markers
from analyzer.decode.driver import Driver
from analyzer.decode.framing import SEGMENTS, UNKNOWN, noted_framing
from analyzer.decode.joining import Joining, Share
from analyzer.decode.lookahead import Lookahead
from analyzer.decode.order import in_order
from analyzer.decode.records import Block
from analyzer.decode.stream import PacketSummary
from analyzer.devices.framings import noted_settings
from analyzer.errors import InputError
from analyzer.formats.recognition import NO_FIT, TRANSPARENT_HINT
from dissectors.framings import Framing
from dissectors.scanner import Edge

#: How many frames of batches, and how many bytes of single reads, are gathered before they are handed on.
_BLOCK_FRAMES, _JOINED_BYTES = 8192, 1 << 17
#: How many records are put in order at a time, and how much is decoded one event at a time in one go.
_BLOCK_RECORDS, _SLICE = 4096, 1 << 15
_MAX_ANNOUNCED = 10
#: Detection takes a millisecond. Once it has found one framing in so many conversations in a row with one service, a
#: further one need only start in that framing. Those before it are the ones whose framing is announced.
_HABIT = _MAX_ANNOUNCED
#: From so many streams on, those of closed conversations are forgotten.
_MAX_STREAMS = 1024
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
        packets: PacketSummary | None = None,
    ) -> None:
        super().__init__(whole_faults, packets)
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
        self._joining = Joining()
        #: For each service: the framing of its latest conversations, and for how many in a row it was detected.
        self._habits: dict[str, tuple[Framing, int]] = {}
        #: The channels of the network conversations that have ended.
        self._closed: set[str] = set()

    def blocks(self) -> Iterator[Block]:
        for entry in self._entries:
            if isinstance(entry, FrameBatch) and not self._bulk:
                yield from self._release(everything=True)
                yield Block([], entry)
            elif isinstance(entry, FrameBatch):
                self._joining.hold(np.full(len(entry), self._number), entry)
                self._number += 1
            elif isinstance(entry, Traffic):
                yield from self._traffic(entry)
            else:
                yield from self._single(entry)
            if (
                len(self._held) + len(self._joining.records) >= _BLOCK_RECORDS
                or self._joining.frames >= _BLOCK_FRAMES
                or self._joining.queued >= _JOINED_BYTES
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
        self._joining.hold((~traffic.is_chunk).nonzero()[0] + first, traffic.frames)
        shares, everything = [], np.arange(len(traffic.chunks))
        for rows, chunks in sorted(traffic.chunks.streams(), key=lambda part: everything[part[0]][0]):
            stream = self._stream_of(chunks.first())
            assert stream is not None
            shares.append(Share(stream, everything[rows], chunks))
        self._joining.feed_columns(shares, traffic.chunks, traffic.is_chunk.nonzero()[0] + first)

    def _in_at_talk(self, channels: tuple[str, ...]) -> bool:
        streams = (self._streams.get((name, sent)) for name in channels for sent in (True, False, None))
        return any(stream is not None and stream.chosen is _AT for stream in streams)

    def _end_streams(self) -> None:
        self._joining.drain_all()
        super()._end_streams()

    def _settings_changed(self, note: Note) -> None:
        first, self._framings = self._noted is None, {}
        self._noted, self._noted_settings = noted_framing(note), noted_settings(note.details)
        if first and self._noted and not self._asked:
            self._announce("", f"framing {self._noted}, from the settings in the recording")

    def _release(self, everything: bool = False) -> Iterator[Block]:
        """Hand on what nothing that is still being decoded comes before."""
        joining = self._joining
        joining.drain_all()
        waiting = (s.waiting_since for s in (() if everything else self._streams.values()))
        horizon = min((since for since in waiting if since is not None), default=inf)
        if len(self._streams) > _MAX_STREAMS:
            self._forget_closed()
        block, self._held, joining.batches = in_order(self._held + joining.records, joining.batches, horizon)
        joining.records, joining.frames, joining.queued = [], 0, 0
        if block.records or block.batch is not None:
            yield block

    def _forget_closed(self) -> None:
        """Keeps memory flat over any number of network conversations."""
        for channel in self._closed:
            for sent in (True, False):
                if stream := self._streams.pop((channel, sent), None):
                    self._held += stream.flush()
            self._framings.pop(channel, None)
        self._closed = set()
        if len(self._streams) > 4 * _MAX_STREAMS:  # nothing closes those of UDP
            self._streams = {key: stream for key, stream in self._streams.items() if not stream.at_rest}
            self._framings = {
                name: self._framings[name] for name, _ in self._streams if name in self._framings
            }

    def _chunk(self, chunk: Chunk, number: int) -> Iterator[Block]:
        stream = self._stream_of(chunk)
        if stream is None:
            return
        if chunk.service and chunk.edge is Edge.FINAL and not chunk.data:
            self._closed.add(chunk.channel)
        if self._bulk and stream.takes_bulk:
            self._joining.feed(stream, chunk, number)
            return
        if len(chunk.data) <= _SLICE:
            self._held += stream.feed(chunk, number)
            return
        for at in range(0, len(chunk.data), _SLICE):
            edge = Edge.OPEN if at + _SLICE < len(chunk.data) else chunk.edge
            piece = Chunk(chunk.time, chunk.data[at : at + _SLICE], edge=edge, packet=chunk.packet)
            self._held += stream.feed(piece, number)
            yield from self._release()

    def _framing_of(self, chunk: Chunk) -> Framing:
        framing = self._framings.get(chunk.channel)
        if framing is None:
            framing = self._framings[chunk.channel] = self._choose(chunk)
        detected = not (self._asked or self._noted)
        return _AT if detected and chunk.edge is not Edge.OPEN and self._is_at_talk(chunk) else framing

    def _is_at_talk(self, chunk: Chunk) -> bool:
        """A unit can be taken into its configuration mode in the middle of any traffic."""
        if self._framings[chunk.channel].name == "at" or not re.fullmatch(_AT_TALK, chunk.data):
            return False
        stream = self._streams.get((chunk.channel, chunk.sent))
        self._joining.drain(stream)
        if len(chunk.data) == 1:  # the handshake's letter, or any data byte
            other = self._streams.get((chunk.channel, not chunk.sent))
            return any(s is not None and s.chosen is _AT for s in (stream, other))
        return stream is None or stream.chosen is _AT or not stream.decoder.buffered

    def _choose(self, first: Chunk) -> Framing:
        channel = first.channel
        if self._noted:
            noted = Framing(self._asked).configured(self._noted_settings) if self._asked else self._noted
            return noted.configured(self._settings)
        if self._asked:
            framing = Framing(self._asked).configured(self._settings)
            if not set(framing.markers()) <= framing.given:
                framing = with_markers(self._entries.coming(channel), framing)
                self._announce(channel, f"framing {framing}")
            return framing
        habit, count = self._habits.get(first.service, (UNKNOWN, 0))
        if count >= _HABIT and starts_in(habit, first):
            return habit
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
        framing = fits[0].framing.configured(self._settings)
        if first.service and len(self._habits) < _MAX_STREAMS:
            self._habits[first.service] = framing, count + 1 if framing == habit and len(fits) == 1 else 1
        return framing

    def _announce(self, channel: str, text: str) -> None:
        self._announced += 1
        if self._announced <= _MAX_ANNOUNCED:
            self._notify(text if channel in ("", SERIAL) else f"{channel}: {text}")


def _option(framing: Framing) -> str:
    options = (
        f"--set {key}={framing.options[key].spelled(value)}" for key, value in framing.settings.items()
    )
    return " ".join([f"--framing {framing.name}", *options])
