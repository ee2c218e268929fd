"""What the parts of the audit hand to each other."""

import struct
from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from analyzer.conformance.patterns import Pattern
from analyzer.devices.settings import Settings
from dissectors import Frame
from dissectors.frame import ESI_FLAG, socketcan_frame

#: Output as it may look. A frame is compared as the bytes that `packed` makes of it.
Form = bytes | Pattern
_HEAD = struct.Struct(">IBB")
HEAD_SIZE = _HEAD.size


def packed(frame: Frame) -> bytes:
    """ESI is left out: it tells the sender's error state, not what the unit made."""
    return _HEAD.pack(frame.socketcan_id, frame.length, frame.socketcan_flags & ~ESI_FLAG) + frame.data


def unpacked(data: bytes) -> Frame:
    word, length, flags = _HEAD.unpack_from(data)
    return socketcan_frame(word, length, flags, data[HEAD_SIZE:])


def usual(form: Form) -> bytes:
    return form if isinstance(form, bytes) else form.values


def with_filler(head: bytes, count: int, tail: bytes = b"", *, summed: bool = False) -> Form:
    """`count` bytes of any value between `head` and `tail`."""
    if not count:
        return head + tail
    return Pattern(
        head + bytes(count) + tail, b"\xff" * len(head) + bytes(count) + b"\xff" * len(tail), summed
    )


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


class Heard(NamedTuple):
    """A frame on the bus. `sent` is True toward the unit, False from it, None if nobody knows."""

    time: float
    frame: Frame
    sent: bool | None


@dataclass
class Stretch:
    """A part of a capture with no change of settings but the adapter's own commands."""

    device: str
    settings: Settings
    start: float
    end: float
    #: Why it cannot be audited, if so.
    skipped: str = ""
    writes: list[tuple[float, bytes]] = field(default_factory=list)
    reads: list[tuple[float, bytes]] = field(default_factory=list)
    frames: list[Heard] = field(default_factory=list)
    #: Whether it starts as an outage ends; and whether a part before that was audited.
    resumed: bool = False
    continued: bool = False
    #: Whether nothing can have been under way at the start, and at the end.
    idle_before: bool = False
    idle_after: bool = False

    def __len__(self) -> int:
        return len(self.writes) + len(self.reads) + len(self.frames)


@dataclass(slots=True, eq=False)
class Due:
    """Output that one input calls for, in any of its `forms`."""

    time: float
    source: bytes | Frame
    forms: tuple[Form, ...]
    #: Why a lawful unit may leave it out; empty if none may.
    excuse: str = ""
    #: Whether the excuse is a trait of some units, and so lapses for one that is seen not to have it.
    trait: bool = False
    #: Seconds by which its output may seem to come first, if the input was overheard and not sent.
    early: float = 0.0
    #: Whether it continues the message of the due before it.
    continues: bool = False


class Kind(StrEnum):
    LOST = "lost"
    DUPLICATED = "duplicated"
    REORDERED = "reordered"
    ALTERED = "altered"
    INVENTED = "invented"


@dataclass(slots=True)
class Finding:
    """`time` is that of the input, or of the output where it has none. Outputs are frames or host bytes."""

    kind: Kind
    way: str
    time: float
    input: bytes | Frame | None = None
    expected: list[bytes | Frame] = field(default_factory=list)
    actual: list[bytes | Frame] = field(default_factory=list)
    output_time: float | None = None
    detail: str = ""


@dataclass
class Tally:
    """One way through the unit."""

    findings: list[Finding] = field(default_factory=list)
    #: Seconds from each input to its output, for those that came out right.
    latencies: list[float] = field(default_factory=list)
    paired: int = 0
    #: Input that did not come out, and output without input, that are no findings: how many for each reason.
    excused: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Tally") -> None:
        self.findings += other.findings
        self.latencies += other.latencies
        self.paired += other.paired
        self.excused += other.excused


def percentile(ordered: list[float], share: float) -> float:
    """By nearest rank."""
    return ordered[max(0, -int(-share * len(ordered) // 1) - 1)]
