"""Finds Modbus messages that travel as CAN segments, and adds a record for each after its last frame.

Any CAN source may carry them. Unless the user or a recording says so, each channel is judged once by its first
frames: they must have small IDs and join into PDUs of the right length for their function.
"""

from collections.abc import Container, Iterator

import numpy as np

from analyzer.core.entries import Note, Notify
from analyzer.decode.framing import SEGMENTS
from analyzer.decode.records import Block, Record
from dissectors import Frame
from dissectors.framings import FRAMINGS, Framing
from dissectors.modbus import is_well_formed
from dissectors.streams import Event, Item, ModbusMessage, Reassembler

_SAMPLE = 400
#: Beyond so many channels, those without segments are forgotten, and judged anew if they come again.
_MAX_VERDICTS = 8192
_FRAMING = Framing(SEGMENTS)


def _looks_segmented(frames: list[Frame]) -> bool:
    """Whether most of these frames are Modbus messages of the right length for their function."""
    reassembler = Reassembler()
    items = [event for frame in frames for event in reassembler.feed(frame) if isinstance(event, Item)]
    sound = [item for item in items if isinstance(item.value, ModbusMessage) and _telling(item.value.pdu)]
    share = sum(item.length for item in sound) / max(1, sum(len(frame.data) for frame in frames))
    in_pieces = any(item.raw[0] & 0x80 for item in sound)
    # A counter that runs through several frames is strong evidence; a single frame that starts with 00 is not.
    return share >= 0.3 if in_pieces else share >= 0.9 and len({item.raw for item in sound}) > 1


def _telling(pdu: bytes) -> bool:
    return len(pdu) > 3 and is_well_formed(pdu)


def _puts_segments_on_bus(note: Note) -> bool:
    named = FRAMINGS.get(str(note.details.get("framing")))
    return note.event == "settings" and named is not None and named.segments_on_bus


class Segments:
    """Reassembles everywhere if `asked`, where a recording's settings say so, or else where it seems right.

    The frames of the channels that are `made_of_data` were not seen as such, and so are no evidence.
    """

    def __init__(self, asked: bool, may_detect: bool, notify: Notify, made_of_data: Container[str]) -> None:
        self._made_of_data = made_of_data
        self._asked, self._may_detect, self._notify = asked, may_detect, notify
        self._on_bus = self._found = False
        self._verdicts: dict[str, bool] = {}
        self._open: dict[tuple[str, bool | None], tuple[Reassembler, Record]] = {}

    def process(self, block: Block) -> Block:
        notes = [record.value for record in block.records if isinstance(record.value, Note)]
        self._may_detect &= not any(note.details.get("device") for note in notes)  # then the settings tell
        if self._may_detect:
            self._detect(block)
        if not (self._asked or self._on_bus or self._found or any(map(_puts_segments_on_bus, notes))):
            return block
        return Block([added for record in block for added in self._take(record)])

    def flush(self) -> list[Record]:
        opened, self._open = self._open.values(), {}
        return [_record(event, last) for reassembler, last in opened for event in reassembler.flush()]

    def _detect(self, block: Block) -> None:
        channels = {record.channel for record in block.records if isinstance(record.value, Frame)}
        if channels.union(block.batch.channels if block.batch else ()) <= self._verdicts.keys():
            return
        rows = [row for row, record in enumerate(block.records) if isinstance(record.value, Frame)]
        places = [block.places[row] for row in rows] if block.batch else []
        frames = Block([block.records[row] for row in rows], block.batch, places).frames()
        assert frames is not None
        if len(self._verdicts) > _MAX_VERDICTS:
            self._verdicts = {channel: True for channel, verdict in self._verdicts.items() if verdict}
        order, identifiers = frames.channel.argsort(kind="stable"), frames.id
        ends = np.bincount(frames.channel, minlength=len(frames.channels)).cumsum().tolist()
        for channel, first, end in sorted(zip(frames.channels, [0, *ends], ends, strict=False)):
            sample = order[first : min(end, first + _SAMPLE)]
            if channel in self._verdicts or not len(sample):
                continue
            self._verdicts[channel] = False
            if channel in self._made_of_data or identifiers.take(sample).max() > 0xFF:
                continue
            ordered = sorted(frames.select(sample).entries(), key=lambda entry: bool(entry.sent))
            if _looks_segmented([entry.frame for entry in ordered]):
                self._verdicts[channel] = self._found = True
                self._notify(f"{channel}: framing {SEGMENTS}, detected in the CAN frames")

    def _take(self, record: Record) -> Iterator[Record]:
        value = record.value
        if isinstance(value, Note) and value.event == "settings":
            yield from self.flush()
            self._on_bus = _puts_segments_on_bus(value)
        yield record
        wanted = self._asked or self._verdicts.get(record.channel) or (self._on_bus and not record.framing)
        if wanted and isinstance(value, Frame) and not (value.remote or value.error):
            key = record.channel, record.sent
            reassembler = self._open[key][0] if key in self._open else Reassembler()
            self._open[key] = reassembler, record
            yield from (_record(event, record) for event in reassembler.feed(value))


def _record(event: Event, last: Record) -> Record:
    value, note = (event.value, event.note) if isinstance(event, Item) else (event, "")
    return Record(last.time, last.channel, last.sent, value, event.raw, note=note, layout=_FRAMING)
