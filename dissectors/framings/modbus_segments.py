"""The CAN side of Modbus mode (USR-CAN316 User Manual, 4.4.1): a PDU cut into frames whose ID is its address.

Each frame's data starts with a control byte. A PDU that fits one frame has 00 there; the segments of a longer one
say whether they are the first, a middle or the last, and count from 1. Several IDs may be at it at once.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from dissectors.events import FAULT_SAMPLE, Cause, Event, Fault, Item, ModbusMessage, Payload
from dissectors.frame import Frame, fitting_length
from dissectors.framings.base import Framing
from dissectors.layout.fields import Bytes, Number, Packed
from dissectors.layout.layer import FrameLayer
from dissectors.modbus import MODBUS_MAX_PDU
from dissectors.scanner import Decoder

SEGMENT_TYPES = {0: "first", 1: "middle", 2: "last"}
#: How many IDs may have a message open at once; the oldest gives way.
MAX_OPEN = 512
COUNTS_FROM_ZERO = "the segment counter starts at 0"
#: What can happen to the segments of a message.
SEGMENT_DAMAGES = ("lose", "swap", "renumber", "other-id")


class ModbusSegment(FrameLayer):
    """``81 03 14 00 0A 00 00 00``. The CAN ID is the Modbus address; `ModbusRtu` joins and splits."""

    title = "Modbus segment"
    layout = (
        Packed(
            Number("segmented", bits=1),
            Number("segment_type", bits=2, names=SEGMENT_TYPES),
            Number("counter", bits=5),
        ),
        Bytes("data"),
    )
    carries: ClassVar = {
        "segmented": lambda frame: _control(frame, "segmented"),
        "segment_type": lambda frame: _control(frame, "segment_type"),
        "counter": lambda frame: _control(frame, "counter"),
        "data": lambda frame: frame.data[1:],
    }

    @staticmethod
    def value(raw: bytes) -> Payload:
        return Payload(raw)

    @classmethod
    def refusal(cls, frame: Frame, unit: Any) -> str:
        return "" if frame.data else "a Modbus segment has at least its control byte"


_CONTROL = {name: place for name, place in ModbusSegment.places().items() if place.size}
SEGMENTED, COUNTER_MASK = _CONTROL["segmented"].mask, _CONTROL["counter"].mask
TYPE_MASK = SEGMENTED | _CONTROL["segment_type"].mask
FIRST, MIDDLE, LAST = (SEGMENTED | code * _CONTROL["segment_type"].step for code in SEGMENT_TYPES)


def _control(frame: Frame, name: str) -> int:
    return (frame.data[0] & _CONTROL[name].mask) // _CONTROL[name].step


class Segmented(Framing):
    name = "modbus-segments"
    title = "CAN converter Modbus segment"
    layers = (ModbusSegment,)
    order = 70
    on_bus = segments_on_bus = True

    def decoder(self) -> Decoder:
        raise ValueError("modbus-segments is carried in CAN frames, not in a byte stream; use Reassembler")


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


def segment_frames(whole: Frame, damage: str = "", choice: int = 0) -> list[Frame]:
    """The frames for the PDU that is the data of `whole`. `choice` picks where one of `SEGMENT_DAMAGES` strikes."""
    frames = [replace(whole, data=data) for data in segment(whole.data, whole.fd)] if whole.data else []
    if len(frames) < (2 if damage else 1):
        raise ValueError("too few segments")
    at = 1 + choice % max(1, len(frames) - 1)
    if damage == "lose":
        del frames[at - 1]
    elif damage == "swap":
        frames[at - 1], frames[at] = frames[at], frames[at - 1]
    elif damage == "renumber":
        frames[at] = replace(frames[at], data=bytes([frames[at].data[0] ^ 0x08]) + frames[at].data[1:])
    elif damage:
        frames[at] = replace(frames[at], id=whole.id ^ 1)
    return frames


@dataclass(slots=True)
class _PartialMessage:
    """The segments of one message so far. Once it is `broken` it only collects bytes for its fault."""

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
        self._open: dict[tuple[int, bool], _PartialMessage] = {}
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
            group = _PartialMessage(offset, counter)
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


def _unfinished(group: _PartialMessage) -> Fault:
    return group.fault(Cause.LOST_SEGMENT, "last segment lost")
