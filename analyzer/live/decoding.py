"""Events to records as they happen, with the framing detected if nobody has named it."""

from collections.abc import Iterable

from analyzer.formats.entries import BusFrame, Chunk, Note
from analyzer.links import HOST
from analyzer.links.ports import Event
from analyzer.offline.decoding import noted_framing
from analyzer.offline.detection import detect
from analyzer.offline.framing import Framing
from analyzer.offline.records import Record
from analyzer.offline.stream import Stream

_UNKNOWN = Framing("transparent", unknown=True)
#: Detection is given up after this many reads.
_MAX_SAMPLE = 24


class LiveDecoding:
    """Until a framing fits, each read is one record."""

    def __init__(self) -> None:
        self._framing = _UNKNOWN
        self._streams: dict[bool | None, Stream] = {}
        self._sample: list[Chunk] = []

    def records(self, events: Iterable[Event]) -> list[Record]:
        records: list[Record] = []
        for event in events:
            if isinstance(event, BusFrame):
                records.append(Record(event.time, event.channel, event.sent, event.frame))
            elif isinstance(event, Chunk):
                records += self._chunk(event)
            else:
                records += self._note(event)
        return records

    def flush(self) -> list[Record]:
        """Whatever is held back, as the stream has ended or has a gap."""
        streams, self._streams = self._streams.values(), {}
        return [record for stream in streams for _, record in stream.flush()]

    def _note(self, note: Note) -> list[Record]:
        if note.event != "settings":
            return [Record(note.time, "", None, note)]
        self._framing = noted_framing(note) or _UNKNOWN
        return self.flush()

    def _chunk(self, chunk: Chunk) -> list[Record]:
        records = []
        if self._framing is _UNKNOWN and len(self._sample) < _MAX_SAMPLE:
            self._sample.append(chunk)
            if fits := detect(self._sample):
                self._framing, records = fits[0].framing, self.flush()
        if chunk.sent not in self._streams:
            self._streams[chunk.sent] = Stream(HOST, chunk.sent, self._framing, whole_faults=False)
        return records + [record for _, record in self._streams[chunk.sent].feed(chunk, 0)]
