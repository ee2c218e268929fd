"""Reads a file's entries ahead, so that a channel's framing can be detected before its first byte is decoded."""

from collections import deque
from collections.abc import Iterable
from itertools import islice

from analyzer.core.entries import AnyEntry, Chunk, Entries, FrameBatch, Note, Traffic
from analyzer.errors import InputError

#: How far it reads ahead: until either is reached.
_AHEAD_ENTRIES, _AHEAD_BYTES = 20_000, 1 << 20


class Lookahead:
    """Entries in order, with a view of the coming chunks of each channel."""

    def __init__(self, entries: Entries) -> None:
        self._entries = entries
        self._queue: deque[AnyEntry] = deque()
        self._current: AnyEntry | None = None
        #: For each channel, the entries in the queue that have its bytes.
        self._by_channel: dict[str, deque[AnyEntry]] = {}
        self._count = self._size = 0
        #: A limit or damage that ended the reading; what came before it is still decoded.
        self.error: InputError | None = None

    def __iter__(self) -> Entries:
        while (entry := self._dequeue() if self._queue else self._read()) is not None:
            self._current = entry
            yield entry

    def coming(self, channel: str) -> list[Chunk]:
        """The channel's chunks in the entry that was yielded last and in those after it."""
        while self._count < _AHEAD_ENTRIES and self._size < _AHEAD_BYTES:
            if self._queue and isinstance(last := self._queue[-1], Note) and last.event == "settings":
                break
            if (entry := self._read()) is None:
                break
            self._queue.append(entry)
            self._weigh(entry, 1)
            for name in _channels(entry):
                self._by_channel.setdefault(name, deque()).append(entry)
        entries = [self._current, *self._by_channel.get(channel, ())]
        return list(islice((chunk for each in entries for chunk in _chunks(each, channel)), _AHEAD_ENTRIES))

    def _dequeue(self) -> AnyEntry:
        entry = self._queue.popleft()
        self._weigh(entry, -1)
        for name in _channels(entry):
            self._by_channel[name].popleft()
            if not self._by_channel[name]:
                del self._by_channel[name]
        return entry

    def _weigh(self, entry: AnyEntry, sign: int) -> None:
        self._count += sign * (len(entry) if isinstance(entry, Traffic) else 1)
        if isinstance(entry, Traffic):
            self._size += sign * int(entry.chunks.sizes.sum())
        elif isinstance(entry, Chunk | FrameBatch):
            self._size += sign * len(entry.data)

    def _read(self) -> AnyEntry | None:
        try:
            return next(self._entries, None)
        except InputError as error:
            self.error = error
            return None


def _channels(entry: AnyEntry) -> Iterable[str]:
    if isinstance(entry, Traffic):
        return entry.chunks.channels
    return (entry.channel,) if isinstance(entry, Chunk) else ()


def _chunks(entry: AnyEntry | None, channel: str) -> Iterable[Chunk]:
    if isinstance(entry, Traffic):
        chunks = entry.chunks
        return chunks.select((chunks.channel == chunks.channels.index(channel)).nonzero()[0]).entries()
    return (entry,) if isinstance(entry, Chunk) else ()
