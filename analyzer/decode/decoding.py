"""Decodes a file: its entries become blocks of records, in the order of their first bytes.

A file adds three things to the driver. It can be read ahead, so a channel's framing is detected before its first
byte is decoded. Its large chunks go to the bulk decoders. And its records can wait for slower streams, which puts
a frame that came in several reads before whatever started after it.
"""

import re
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import replace
from operator import itemgetter
from typing import Any

from analyzer.core.entries import SERIAL, Chunk, Entries, Entry, FrameBatch, Note, Notify
from analyzer.decode.detection import detect, with_markers
from analyzer.decode.driver import Driver
from analyzer.decode.framing import SEGMENTS, UNKNOWN, noted_framing
from analyzer.decode.records import Block
from analyzer.devices.framings import noted_settings
from analyzer.errors import InputError
from analyzer.formats.recognition import NO_FIT, TRANSPARENT_HINT
from dissectors.framings import Framing
from dissectors.scanner import Edge

#: How far detection reads ahead.
_AHEAD_ENTRIES, _AHEAD_BYTES = 20_000, 1 << 20
#: How many records are put in order at a time, and how much is decoded one event at a time in one go.
_BLOCK_RECORDS, _SLICE = 4096, 1 << 15
_MAX_ANNOUNCED = 10
#: A whole read that is nothing but AT lines, or one word of the handshake.
_AT_TALK = (
    rb"(?:[\r\n]*+(?:AT(?:\+[A-Z][ -~]*+)?|\+[A-Z]\w*+:[ -~]*+|\+?OK|\+?ERR(?:OR)?[:=]-?\d+)[\r\n]++)++"
    rb"|\+\+\+|[Aa]|\+ok|\+OK|www\.usr\.cn"
)
_AT = Framing("at")


class _Lookahead:
    """Entries in order, with a view of the coming chunks of each channel."""

    def __init__(self, entries: Entries) -> None:
        self._entries = entries
        self._queue: deque[Entry | FrameBatch] = deque()
        self._chunks: dict[str, deque[Chunk]] = {}
        self._size = 0
        #: A limit or damage that ended the reading; what came before it is still decoded.
        self.error: InputError | None = None

    def __iter__(self) -> Entries:
        while (entry := self._dequeue() if self._queue else self._read()) is not None:
            yield entry

    def coming(self, channel: str) -> list[Chunk]:
        while len(self._queue) < _AHEAD_ENTRIES and self._size < _AHEAD_BYTES:
            if self._queue and isinstance(last := self._queue[-1], Note) and last.event == "settings":
                break
            if (entry := self._read()) is None:
                break
            self._queue.append(entry)
            self._size += _size(entry)
            if isinstance(entry, Chunk):
                self._chunks.setdefault(entry.channel, deque()).append(entry)
        return list(self._chunks.get(channel, ()))

    def _dequeue(self) -> Entry | FrameBatch:
        entry = self._queue.popleft()
        self._size -= _size(entry)
        if isinstance(entry, Chunk):
            self._chunks[entry.channel].popleft()
            if not self._chunks[entry.channel]:
                del self._chunks[entry.channel]
        return entry

    def _read(self) -> Entry | FrameBatch | None:
        try:
            return next(self._entries, None)
        except InputError as error:
            self.error = error
            return None


def _size(entry: Entry | FrameBatch) -> int:
    return len(entry.data) if isinstance(entry, Chunk | FrameBatch) else 0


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
        self._entries = _Lookahead(entries)
        self._asked = None if framing == SEGMENTS else framing
        self._settings, self._notify, self._refusal = settings, notify, refusal
        self._bulk = bulk
        #: The framing and the settings in the latest settings note, and the framing of each channel since then.
        self._noted: Framing | None = None
        self._noted_settings: dict[str, Any] = {}
        self._framings: dict[str, Framing] = {}
        self._announced = 0

    def blocks(self) -> Iterator[Block]:
        for number, entry in enumerate(self._entries):
            if isinstance(entry, Chunk):
                yield from self._chunk(entry, number)
            elif isinstance(entry, FrameBatch):
                yield from self._release(everything=True)
                yield Block([], entry)
            elif isinstance(entry, Note) and entry.event == "end":
                self._end_streams()
            else:
                self._take(entry, number)
            if len(self._held) >= _BLOCK_RECORDS:
                yield from self._release()
        self._end_streams()
        yield from self._release(everything=True)
        if self._entries.error:
            raise self._entries.error

    def _settings_changed(self, note: Note) -> None:
        first, self._framings = self._noted is None, {}
        self._noted, self._noted_settings = noted_framing(note), noted_settings(note.details)
        if first and self._noted and not self._asked:
            self._announce("", f"framing {self._noted}, from the settings in the recording")

    def _release(self, everything: bool = False) -> Iterator[Block]:
        """Hand on the records that nothing still being decoded comes before, or all if too many wait."""
        held = sorted(self._held, key=itemgetter(0))
        count = len(held)
        if held and not everything:
            waiting = [since for s in self._streams.values() if (since := s.waiting_since) is not None]
            horizon = min(waiting, default=held[-1][0])
            while count and held[count - 1][0] > horizon:
                count -= 1
            count = max(count, len(held) - _BLOCK_RECORDS // 2)
            if len(self._streams) > _BLOCK_RECORDS:
                self._streams = {k: s for k, s in self._streams.items() if s.waiting_since is not None}
        self._held = held[count:]
        if count:
            yield Block([record for _, record in held[:count]])

    def _chunk(self, chunk: Chunk, number: int) -> Iterator[Block]:
        stream = self._stream_of(chunk)
        if stream is None:
            return
        if self._bulk and stream.takes_in_bulk(chunk):
            yield from self._release(everything=True)
            yield stream.harvest(chunk, number)
        elif len(chunk.data) <= _SLICE:
            self._held += stream.feed(chunk, number)
        else:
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
                framing = with_markers([first, *self._entries.coming(channel)], framing)
                self._announce(channel, f"framing {framing}")
            return framing
        sample = [first, *self._entries.coming(channel)]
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
