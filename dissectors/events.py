"""What stream decoders return. Items and faults tile the input: each byte is in exactly one.

An `Item` is a good message, and its `value` is what it means: a `Frame`, or one of the other classes here. A `Fault`
is a run of bytes that are no good message, with the `Cause`.
"""

from dataclasses import dataclass
from enum import StrEnum

from dissectors.frame import Frame
from dissectors.frozen import quick_init

#: A fault keeps at most this many of its bytes.
FAULT_SAMPLE = 260


class Cause(StrEnum):
    NOISE = "noise"
    CHECK_CODE = "check-code"
    END_BYTE = "end-byte"
    DLC = "dlc"
    ID = "id"
    FLAGS = "flags"
    CUT_SHORT = "cut-short"
    LOST_SEGMENT = "lost-segment"
    TOO_LONG = "too-long"


EXPLANATIONS = {
    Cause.NOISE: "bytes that start no frame",
    Cause.CHECK_CODE: "wrong check code",
    Cause.END_BYTE: "wrong end byte",
    Cause.DLC: "impossible data length",
    Cause.ID: "ID too large for its frame type",
    Cause.FLAGS: "impossible frame type or flags",
    Cause.CUT_SHORT: "frame cut short",
    Cause.LOST_SEGMENT: "segment lost or out of order",
    Cause.TOO_LONG: "longer than the format allows",
}


@dataclass(frozen=True, slots=True)
class Command:
    """An adapter command or status reply; the `UsbCanCommand` layer spells out the item's raw bytes."""

    code: int
    body: bytes


@quick_init
@dataclass(frozen=True, slots=True)
class Payload:
    """Data that is not a whole CAN frame: the unit's settings supply the rest, and may split it."""

    data: bytes
    id: int | None = None


@quick_init
@dataclass(frozen=True, slots=True)
class ModbusMessage:
    address: int
    pdu: bytes


class AtKind(StrEnum):
    REQUEST = "request"
    VALUE = "value"
    OK = "ok"
    ERROR = "error"
    ESCAPE = "escape"
    ACKNOWLEDGE = "acknowledge"
    KEYWORD = "keyword"
    IDENTITY = "identity"
    BLANK = "blank"
    TEXT = "text"


@dataclass(frozen=True, slots=True)
class AtLine:
    kind: AtKind
    text: str
    verb: str = ""
    operator: str = ""
    arguments: str = ""


Value = Frame | Command | Payload | ModbusMessage | AtLine


@quick_init
@dataclass(frozen=True, slots=True)
class Item:
    """Something well formed. `note` names a lawful oddity in it."""

    offset: int
    raw: bytes
    value: Value
    note: str = ""

    @property
    def length(self) -> int:
        return len(self.raw)


@quick_init
@dataclass(frozen=True, slots=True)
class Fault:
    """`length` bad bytes; `raw` has the first `FAULT_SAMPLE` of them."""

    offset: int
    length: int
    cause: Cause
    raw: bytes
    detail: str


Event = Item | Fault
