"""The values that the parts of the audit hand to each other.

A `Stretch` of a capture gives a list of `ExpectedOutput`. Comparing that with the actual output gives a `Tally` of
`Finding`s. Frames are `packed` into bytes, so that the same code compares both sides of a unit.
"""

import struct
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from itertools import compress
from typing import NamedTuple

from analyzer.core.patterns import Pattern
from analyzer.devices.settings import Settings
from dissectors.frame import ESI_FLAG, Frame, socketcan_frame

TO_CAN, TO_HOST = "to-can", "to-host"
#: One way in which output may look: exact bytes, or bytes with wildcards.
Form = bytes | Pattern
_HEAD = struct.Struct(">IBB")
HEAD_SIZE = _HEAD.size


def packed(frame: Frame) -> bytes:
    """ID, length, flags and data. ESI is left out: it tells the sender's error state, not what the unit made."""
    return _HEAD.pack(frame.socketcan_id, frame.length, frame.socketcan_flags & ~ESI_FLAG) + frame.data


def unpacked(data: bytes) -> Frame:
    word, length, flags = _HEAD.unpack_from(data)
    return socketcan_frame(word, length, flags, data[HEAD_SIZE:])


def usual(form: Form) -> bytes:
    """The likeliest bytes of a form, with its wildcards at their usual values."""
    return form if isinstance(form, bytes) else form.values


def with_filler(head: bytes, count: int, tail: bytes = b"", *, summed: bool = False) -> Form:
    """`count` bytes of any value between `head` and `tail`."""
    masks = b"\xff" * len(head) + bytes(count) + b"\xff" * len(tail)
    return Pattern(head + bytes(count) + tail, masks, summed) if count else head + tail


def reasons(conditions: Mapping[str, object]) -> str:
    """The reasons whose condition is true, as one text."""
    return ", ".join(compress(conditions, conditions.values()))


@dataclass(frozen=True)
class Rules:
    #: Hold the unit to reported facts too, as ``check --strict`` does.
    strict: bool = False
    #: Seconds that output may take, from its input or from the output before it.
    timeout: float = 2.0
    #: Seconds of silence on the host side after which any converter has ended a packet.
    idle_gap: float = 0.1
    #: Seconds by which the two sides' clocks may disagree.
    skew: float = 0.0002
    #: Whether each side was recorded on its own, so that either may start or end first.
    two_logs: bool = False
    #: Whether a frame that the capture marks as received may come from a node other than the unit.
    other_nodes: bool = False
    #: Whether a unit that is seen to convert an optional kind of input is held to converting all of it.
    learn: bool = True


class TimedFrame(NamedTuple):
    """A frame on the bus. `sent` is True toward the unit, False from it, and None if the capture does not say."""

    time: float
    frame: Frame
    sent: bool | None


@dataclass
class Stretch:
    """A part of a capture with no change of settings but the adapter's own commands."""

    settings: Settings
    start: float
    end: float
    #: Why it cannot be audited, if so.
    skipped: str = ""
    #: The times and bytes of what the host wrote to the unit, and of what it read from it.
    writes: list[tuple[float, bytes]] = field(default_factory=list)
    reads: list[tuple[float, bytes]] = field(default_factory=list)
    frames: list[TimedFrame] = field(default_factory=list)
    #: Whether it starts as an outage ends; and whether a part before that outage was audited.
    resumed: bool = False
    continued: bool = False
    #: Whether nothing can have been under way at the start, and at the end.
    idle_before: bool = False
    idle_after: bool = False

    def __len__(self) -> int:
        return len(self.writes) + len(self.reads) + len(self.frames)


@dataclass(slots=True, eq=False)
class ExpectedOutput:
    """One frame or message that the input `source` calls for at `time`. Any of its `forms` is right."""

    time: float
    source: bytes | Frame
    forms: tuple[Form, ...]
    #: Why a lawful unit may leave it out. If this is empty, the output is required.
    why_optional: str = ""
    #: Whether a unit converts such input always or never, so that its other output shows which it does.
    learnable: bool = False
    #: Seconds by which it may seem to come before its input, if that is a frame which the capture did not send.
    early: float = 0.0
    #: Whether it is a further frame of the same message as the item before it.
    continues: bool = False
    #: Why it must not come, for an item in a list of forbidden output. Bad input is listed there with no forms.
    why_forbidden: str = ""

    @property
    def usual(self) -> bytes:
        return usual(self.forms[0])

    def forbidden(self, reason: str) -> "ExpectedOutput":
        return replace(self, why_optional="", why_forbidden=reason)


class FindingKind(StrEnum):
    LOST = "lost"
    DUPLICATED = "duplicated"
    REORDERED = "reordered"
    ALTERED = "altered"
    INVENTED = "invented"


@dataclass(slots=True)
class Finding:
    """One thing that the unit did wrong. `time` is that of the input, or of the output if there is no input."""

    kind: FindingKind
    way: str
    time: float
    input: bytes | Frame | None = None
    expected: list[bytes | Frame] = field(default_factory=list)
    actual: list[bytes | Frame] = field(default_factory=list)
    output_time: float | None = None
    detail: str = ""


@dataclass
class Tally:
    """The result for one way through the unit."""

    findings: list[Finding] = field(default_factory=list)
    #: How many inputs came out right, and the seconds that each took.
    paired: int = 0
    latencies: list[float] = field(default_factory=list)
    #: Input that did not come out, and output without input, that are no findings: how many for each reason.
    excused: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Tally") -> None:
        self.findings += other.findings
        self.latencies += other.latencies
        self.paired += other.paired
        self.excused += other.excused
