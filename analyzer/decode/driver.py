"""The one path from timed entries to records, for files and live ports alike.

Each direction of each channel is a `Stream` with its own decoder. The driver hands a chunk to its stream, restarts
the stream if its framing has changed, and ends all streams at a settings note. A subclass says only which framing a
chunk is in: `Decoding` can read ahead in a file to find out, and `LiveDecoding` must go by what it has seen so far.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable

from analyzer.core.entries import BusFrame, Chunk, Entry, Note
from analyzer.decode.detection import detect
from analyzer.decode.framing import UNKNOWN, noted_framing
from analyzer.decode.records import Record
from analyzer.decode.stream import Numbered, PacketSummary, Stream
from dissectors.framings import Framing

#: Live detection is given up after this many reads.
_MAX_LIVE_SAMPLE = 24


class Driver(ABC):
    def __init__(self, whole_faults: bool = False, packets: PacketSummary | None = None) -> None:
        self._whole_faults, self._packets = whole_faults, packets
        self._streams: dict[tuple[str, bool | None], Stream] = {}
        #: The records that have not been handed on yet.
        self._held: list[Numbered] = []

    @abstractmethod
    def _framing_of(self, chunk: Chunk) -> Framing: ...

    @abstractmethod
    def _settings_changed(self, note: Note) -> None: ...

    def _take(self, entry: Entry, number: int) -> None:
        if isinstance(entry, Chunk):
            if stream := self._stream_of(entry):
                self._held += stream.feed(entry, number)
        elif isinstance(entry, Note):
            if entry.event == "settings":
                self._end_streams()
                self._settings_changed(entry)
            self._held.append((number, Record(entry.time, "", None, entry)))
        else:
            value = entry.frame if isinstance(entry, BusFrame) else entry
            self._held.append((number, Record(entry.time, entry.channel, entry.sent, value)))

    def _stream_of(self, chunk: Chunk) -> Stream | None:
        """An empty chunk only marks a break, so it starts no stream."""
        stream = self._streams.get((chunk.channel, chunk.sent))
        if not chunk.data:
            return stream
        framing = self._framing_of(chunk)
        if stream is None:
            stream = Stream(chunk.channel, chunk.sent, framing, self._whole_faults, self._packets)
            self._streams[chunk.channel, chunk.sent] = stream
        elif stream.chosen is not framing:
            self._held += stream.flush()
            stream.restart(framing)
        return stream

    def _end_streams(self) -> None:
        for stream in self._streams.values():
            self._held += stream.flush()


class LiveDecoding(Driver):
    """Records as they happen. Until a settings note names a framing or one is detected, each read is one record."""

    def __init__(self) -> None:
        super().__init__()
        self._framing = UNKNOWN
        self._sample: list[Chunk] = []

    def records(self, events: Iterable[Entry]) -> list[Record]:
        for event in events:
            self._take(event, 0)
            if isinstance(event, Note) and event.event == "settings":
                self._held.pop()  # the user has just given them
        records, self._held = [record for _, record in self._held], []
        return records

    def flush(self) -> list[Record]:
        """Whatever is held back, as the stream has ended or has a gap."""
        self._end_streams()
        return self.records(())

    def _settings_changed(self, note: Note) -> None:
        self._framing = noted_framing(note) or UNKNOWN

    def _framing_of(self, chunk: Chunk) -> Framing:
        if self._framing is UNKNOWN and len(self._sample) < _MAX_LIVE_SAMPLE:
            self._sample.append(chunk)
            self._framing = next((match.framing for match in detect(self._sample)), UNKNOWN)
        return self._framing
