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
from math import inf
from typing import NamedTuple

from analyzer.core.patterns import Pattern
from analyzer.devices.adapter import Adapter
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


class AdapterState(NamedTuple):
    """The adapter's settings from a time on, and whether it is sure to have taken the command that gave them."""

    since: float
    model: Adapter
    sure: bool


@dataclass
class WayHistory:
    """What is known of one way through the unit from traffic that the judge is not shown."""

    #: How often the unit has converted each optional kind of input.
    converted: Counter[str] = field(default_factory=Counter)
    #: When the last right output came.
    last_output: float = -inf
    #: In seconds: the latency at the start of the stretch, and the 99th percentile of late.
    typical: float | None = None
    slowest: float = 0.0


@dataclass
class History:
    """What a window of a long stretch needs to know of the rest. As it is made, it stands for a whole stretch."""

    #: Traffic before this time has been judged, and is only there to explain what follows.
    judged_until: float = -inf
    ways: dict[str, WayHistory] = field(default_factory=lambda: {TO_CAN: WayHistory(), TO_HOST: WayHistory()})
    #: The shortest latency to the bus.
    fastest: float = inf
    #: None if no command has changed the adapter's settings.
    adapter: AdapterState | None = None
    #: For each offset in the writes before which bytes are left out: how many came since the line last rested.
    since_rest: Mapping[int, int] = field(default_factory=dict)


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
    #: Whether it goes on after `end`, in traffic that has not been read yet.
    unfinished: bool = False
    history: History = field(default_factory=History)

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
    #: Where its input starts and ends in the host's writes; or, if that is several frames, when the first came.
    place: tuple[int, int] = (0, 0)
    began: float = inf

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


class UnaskedOutput(NamedTuple):
    """Output that no input calls for, but that a sound unit may send. The report counts each `kind`."""

    time: float
    kind: str
    data: bytes


@dataclass
class Tally:
    """The result for one way through the unit."""

    findings: list[Finding] = field(default_factory=list)
    #: The seconds that each input took which came out right.
    latencies: list[float] = field(default_factory=list)
    #: Input that did not come out, and output without input, that are no findings: the time and reason of each.
    lawful_losses: list[tuple[float, str]] = field(default_factory=list)
    #: The losses among those, with their reasons, that become findings if the unit proves to convert their kind.
    pending: list[tuple[str, Finding]] = field(default_factory=list)
    remarks: list[UnaskedOutput] = field(default_factory=list)
