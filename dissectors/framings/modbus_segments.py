"""Modbus messages cut into CAN frames, and put together again for each ID."""

from dataclasses import dataclass

from dissectors.events import FAULT_SAMPLE, Cause, Event, Fault, Item, ModbusMessage
from dissectors.frame import Frame, fitting_length
from dissectors.modbus import MODBUS_MAX_PDU

SEGMENT_TYPES = {0: "first", 1: "middle", 2: "last"}
SEGMENTED, FIRST, MIDDLE, LAST = 0x80, 0x80, 0xA0, 0xC0
TYPE_MASK, COUNTER_MASK = 0xE0, 0x1F
#: How many IDs may have a message open at once; the oldest gives way.
MAX_OPEN = 512
COUNTS_FROM_ZERO = "the segment counter starts at 0"


def segment(pdu: bytes, fd: bool) -> list[bytes]:
    """The data fields that carry `pdu`. A CAN FD tail that no DLC encodes becomes further segments."""
    pieces, at = [], 0
    while at < len(pdu):
        size = fitting_length(len(pdu) - at + 1, fd) - 1
        pieces.append(pdu[at : at + size])
        at += size
    if len(pieces) == 1:
        return [b"\0" + pdu]
    kinds = [FIRST, *[MIDDLE] * (len(pieces) - 2), LAST]
    return [bytes([kinds[n] | (n + 1) & COUNTER_MASK]) + piece for n, piece in enumerate(pieces)]


@dataclass(slots=True)
class _Group:
    offset: int
    counter: int
    raw: bytes = b""
    pdu: bytes = b""
    length: int = 0
    note: str = ""
    broken: tuple[Cause, str] | None = None

    def add(self, data: bytes) -> None:
        self.length += len(data)
        if self.broken is None and len(self.pdu) + len(data) - 1 > MODBUS_MAX_PDU + 15:  # a unit may pad
            self.broken = Cause.TOO_LONG, f"message longer than {MODBUS_MAX_PDU} bytes"
        if self.broken is None:
            self.pdu += data[1:]
        if self.broken is None or len(self.raw) < FAULT_SAMPLE:
            self.raw += data

    def fault(self, cause: Cause, detail: str) -> Fault:
        cause, detail = self.broken or (cause, detail)
        return Fault(self.offset, self.length, cause, self.raw[:FAULT_SAMPLE], detail)

    def finish(self, identifier: int) -> Event:
        if self.broken is None and self.pdu:
            return Item(self.offset, self.raw, ModbusMessage(identifier & 0xFF, self.pdu), self.note)
        return self.fault(Cause.CUT_SHORT, "no function code")


class Reassembler:
    """CAN frames in, Modbus messages and faults out; a damaged message is one fault.

    An event's `offset` is the number of its first frame, from 0; `raw` is the data of all its frames.
    """

    def __init__(self) -> None:
        self._open: dict[tuple[int, bool], _Group] = {}
        self._count = 0

    def feed(self, frame: Frame) -> list[Event]:
        offset, self._count = self._count, self._count + 1
        if not frame.data:
            return [Fault(offset, 0, Cause.CUT_SHORT, b"", "no control byte")]
        key, control = (frame.id, frame.extended), frame.data[0]
        kind, counter = control & TYPE_MASK, control & COUNTER_MASK
        starts = kind == FIRST or not control & SEGMENTED
        events: list[Event] = []
        group = self._open.pop(key, None)
        if group is not None and starts:
            events.append(_unfinished(group))
        if group is None or starts:
            group = _Group(offset, counter)
            if not starts:
                group.broken = Cause.LOST_SEGMENT, "first segment lost"
            elif kind == FIRST and counter > 1:
                group.broken = Cause.LOST_SEGMENT, f"first segment has counter {counter}"
            elif kind == FIRST and counter == 0:
                group.note = COUNTS_FROM_ZERO
        else:
            group.counter = (group.counter + 1) & COUNTER_MASK
            if counter != group.counter and group.broken is None:
                group.broken = Cause.LOST_SEGMENT, f"segment {counter} where {group.counter} was due"
        if kind == TYPE_MASK and group.broken is None:
            group.broken = Cause.FLAGS, "segment type 3 does not exist"
        group.add(frame.data)
        if kind == LAST or not control & SEGMENTED:
            events.append(group.finish(frame.id))
        else:
            self._open[key] = group
            if len(self._open) > MAX_OPEN:
                events.append(_unfinished(self._open.pop(next(iter(self._open)))))
        return events

    def flush(self) -> list[Event]:
        groups, self._open = self._open.values(), {}
        return [_unfinished(group) for group in groups]


def _unfinished(group: _Group) -> Fault:
    return group.fault(Cause.LOST_SEGMENT, "last segment lost")
