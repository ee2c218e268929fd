"""Records as a recording, one record a packet, with an interface for each channel."""

import struct
from typing import BinaryIO

import numpy as np

from analyzer.core.entries import BusFrame, Chunk, FrameBatch, Note, Problem
from analyzer.decode.framing import SEGMENTS, noted_framing
from analyzer.decode.records import Block, Record
from analyzer.formats import recording
from analyzer.formats.recording import LINKTYPE_EXPORTED_PDU, LINKTYPE_SOCKETCAN, RecordingWriter
from analyzer.output.cells import microseconds
from dissectors import Frame
from dissectors.framings import Framing
from dissectors.streams.bulk.arrays import field

_HEAD, _FLAG_OPTIONS = 28, 12


class PcapngWriter(RecordingWriter):
    def __init__(self, file: BinaryIO) -> None:
        super().__init__(file)
        self._numbers = {
            (LINKTYPE_EXPORTED_PDU, "host"): recording.HOST,
            (LINKTYPE_SOCKETCAN, "can"): recording.CAN,
        }
        self._ports: dict[str, int] = {}
        self._redirect: int | None = None
        self._framing: Framing | None = None
        self._last_time = 0.0
        #: How many packets have been written.
        self.count = 0

    def entry(self, entry: Chunk | BusFrame | Note | Problem) -> None:
        time = self._last_time = self._last_time if entry.time is None else entry.time
        if isinstance(entry, Chunk):
            self._redirect = self._interface(LINKTYPE_EXPORTED_PDU, entry.channel)
            self._port = self._ports.setdefault(entry.channel, len(self._ports))
            self.host(time, entry.data, entry.sent)
        elif isinstance(entry, BusFrame):
            self._redirect = self._interface(LINKTYPE_SOCKETCAN, entry.channel)
            self.can(time, entry.frame, entry.sent)
        elif isinstance(entry, Note):
            self.note(
                time, entry.event, **{k: v for k, v in entry.details.items() if k not in ("self", "time")}
            )
        else:
            place = {"channel": entry.channel, "sent": entry.sent, "line": entry.line}
            self.note(time, "problem", cause=entry.cause, detail=entry.detail, **place)
            self._framing = None  # bytes may be missing here, so decoders must start afresh

    def record(self, record: Record) -> None:
        value, framing = record.value, record.layout
        if isinstance(value, Note | Problem):
            self.entry(value)
            if isinstance(value, Note) and value.event == "settings":
                self._framing = noted_framing(value)
        elif framing is None:
            assert isinstance(value, Frame)
            self.entry(BusFrame(record.time, value, record.sent, record.channel))
        elif framing.name != SEGMENTS:  # that is made of frames that are written already
            self.use(framing, record.sent, record.time)
            self.entry(Chunk(record.time, record.raw, record.sent, record.channel))

    def expect(self, block: Block) -> None:
        """Tell decoders if the frames of a block are Modbus segments, and no host bytes need the notes."""
        if self._framing is None and {record.framing for record in block.records} == {"", SEGMENTS}:
            self.use(Framing(SEGMENTS), None, block.records[0].time)

    def use(self, framing: Framing, sent: bool | None, time: float | None) -> None:
        """Write a settings note, unless the last one serves."""
        if self._framing is None or self._framing.toward(sent) != framing:
            details = {"device": None, "framing": framing.name, "settings": framing.settings}
            self.entry(Note(time, "settings", {**details, "unknown": True} if framing.unknown else details))
            self._framing = framing

    def block(self, block: Block) -> None:
        if block.batch is not None and not block.records and not block.batch.framing:
            self.batch(block.batch)
        else:
            self.expect(block)
            for record in block:
                self.record(record)

    def finish(self) -> None:
        self.end(self._last_time)

    def batch(self, batch: FrameBatch) -> None:
        """Write frames as `can` would, but all at once."""
        interfaces = np.array([self._interface(LINKTYPE_SOCKETCAN, name) for name in batch.channels])
        fd, directed = batch.fd, batch.sent >= 0
        width = 64 if fd.any() else 8
        sizes = np.where(fd, 72, 16)
        totals = _HEAD + sizes + _FLAG_OPTIONS * directed + 4
        micros = microseconds(np.nan_to_num(batch.time).clip(0))
        rows = np.zeros((len(batch), _HEAD + 8 + width + _FLAG_OPTIONS + 4), np.uint8)
        words = (6, totals, interfaces.take(batch.channel), micros >> 32, micros & 0xFFFFFFFF, sizes, sizes)
        for number, word in enumerate(words):
            field(rows, 4 * number, "<u4")[:] = word
        field(rows, _HEAD, ">u4")[:] = batch.socketcan_id
        rows[:, _HEAD + 4], rows[:, _HEAD + 5] = batch.length, batch.socketcan_flags
        data = batch.data[:, :width]
        rows[:, _HEAD + 8 : _HEAD + 8 + data.shape[1]] = data
        options = _HEAD + 8 + width
        rows[:, options : options + 5] = (2, 0, 4, 0, 1)
        rows[:, options + 4] += batch.sent > 0
        field(rows, options + _FLAG_OPTIONS, "<u4")[:] = totals
        kept = np.ones(rows.shape, bool)
        kept[~fd, _HEAD + 16 : options] = kept[~directed, options : options + _FLAG_OPTIONS] = False
        self._file.write(rows[kept].tobytes())
        self.count += len(batch)
        self._last_time = float(micros[-1]) / 1e6

    def _interface(self, link_type: int, name: str) -> int:
        if (link_type, name) not in self._numbers:
            self._numbers[link_type, name] = len(self._numbers) + 1  # the notes have one too
            options = recording._options((2, name.encode(errors="replace")[:255]))
            self._file.write(recording._block(1, struct.pack("<HHI", link_type, 0, 0) + options))
        return self._numbers[link_type, name]

    def _packet(self, interface: int, time: float, data: bytes, options: bytes) -> None:
        chosen, self._redirect = interface if self._redirect is None else self._redirect, None
        super()._packet(chosen, time, data, options)
        self.count += 1
