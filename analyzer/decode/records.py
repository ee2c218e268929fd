"""What decoding yields.

A `Record` is one message, fault or note. Millions of them would be slow, so they travel in a `Block`, where a run of
plain CAN frames is one batch of NumPy columns. Iterating over a block gives records either way.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from analyzer.core.entries import BusFrame, FrameBatch, Note, Problem
from dissectors import Frame
from dissectors.framings import Framing
from dissectors.streams import AtLine, Command, Fault, ModbusMessage, Payload

_KINDS = {
    Frame: "frame",
    Command: "command",
    Payload: "data",
    ModbusMessage: "modbus",
    AtLine: "at",
    Note: "note",
    Fault: "fault",
    Problem: "fault",
}


@dataclass(slots=True)
class Record:
    """One thing that was on the wire, or one fault. Its time is that of its first byte."""

    time: float | None
    channel: str
    #: True toward the unit, False from it, None if the file does not say.
    sent: bool | None
    value: Frame | Command | Payload | ModbusMessage | AtLine | Note | Fault | Problem
    #: For what was decoded from host bytes: those bytes, and where they start in their stream.
    raw: bytes = b""
    offset: int | None = None
    #: A lawful oddity, such as padding that is not zero.
    note: str = ""
    #: The packet of a pcap or pcapng file that its bytes start in.
    packet: int | None = None
    #: For Modbus and AT: whether it is a reply, and the request that it answers, if that was seen.
    reply: bool = False
    request: Record | None = field(default=None, repr=False)
    #: Not public: the framing with its settings.
    layout: Framing | None = field(default=None, repr=False)

    @property
    def kind(self) -> str:
        """frame, command, data, modbus, at, note or fault."""
        return _KINDS[type(self.value)]

    @property
    def framing(self) -> str:
        """Empty for a frame that the file holds as such."""
        return self.layout.name if self.layout else ""

    @property
    def frames(self) -> tuple[Frame, ...]:
        """The CAN frames that it stands for. Data that is no whole frame is split as a unit would."""
        if isinstance(self.value, Payload) and self.layout:
            return self.layout.frames(self.value)
        return (self.value,) if isinstance(self.value, Frame) else ()

    def bus_frames(self) -> list[BusFrame]:
        return [BusFrame(self.time, frame, self.sent, self.channel) for frame in self.frames]


@dataclass(slots=True)
class Block:
    """A stretch of a file: a batch of plain frames, and other records. Record `n` follows `places[n]` frames."""

    records: list[Record]
    batch: FrameBatch | None = None
    places: list[int] = field(default_factory=list)

    def __iter__(self) -> Iterator[Record]:
        """Everything in order. Frames from the batch have no `raw` bytes."""
        if self.batch is None:
            yield from self.records
            return
        framing = Framing(self.batch.framing) if self.batch.framing else None
        offsets = [-1] * len(self.batch) if self.batch.offset is None else self.batch.offset.tolist()
        others = list(zip(self.places, self.records, strict=True))[::-1]
        for row, entry in enumerate(self.batch.entries()):
            while others and others[-1][0] == row:
                yield others.pop()[1]
            record = Record(entry.time, entry.channel, entry.sent, entry.frame)
            if offsets[row] >= 0:
                record.offset, record.layout = offsets[row], framing
            yield record
        yield from (record for _, record in reversed(others))

    def pieces(self, size: int) -> Iterator[Block]:
        """The same content, with at most `size` frames in each batch."""
        if self.batch is None:
            yield self
            return
        done = 0
        for first in range(0, len(self.batch), size):
            end = first + size
            upto = bisect_right(self.places, end)
            places = [place - first for place in self.places[done:upto]]
            yield Block(self.records[done:upto], self.batch.select(slice(first, end)), places)
            done = upto

    def split_at(self, value: object) -> tuple[Block, Block] | None:
        """What comes before and after the record that has this very value, if one has."""
        at = next((number for number, record in enumerate(self.records) if record.value is value), None)
        if at is None:
            return None
        before, after = Block(self.records[:at]), Block(self.records[at + 1 :])
        if self.batch is not None and (rows := self.places[at]):
            before.batch, before.places = self.batch.select(slice(rows)), self.places[:at]
        if self.batch is not None and (rows := self.places[at]) < len(self.batch):
            after.batch = self.batch.select(slice(rows, None))
            after.places = [place - rows for place in self.places[at + 1 :]]
        return before, after

    def only_frames(self) -> Block:
        """Its CAN frames as if the file had held them as such."""
        frames = self.frames()
        return Block([], None if frames is None else replace(frames, framing="", offset=None))

    def frames(self) -> FrameBatch | None:
        """All of its CAN frames in order, if it has any."""
        singles = [record.bus_frames() for record in self.records]
        if not any(singles):
            return self.batch
        extra = FrameBatch.collect([frame for frames in singles for frame in frames])
        if self.batch is None:
            return extra
        places = np.repeat(self.places, [len(frames) for frames in singles])
        order = np.insert(np.arange(len(self.batch)), places, np.arange(len(extra)) + len(self.batch))
        return FrameBatch.chain([self.batch, extra]).select(order)
