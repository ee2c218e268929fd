"""The step language of scenario files: one line, one step. docs/scenarios.md is its reference."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from analyzer.conformance.language import device_steps
from analyzer.conformance.language.step import Line as Line
from analyzer.conformance.language.step import Step as Step
from analyzer.conformance.language.step import seconds, some_bytes
from analyzer.core.patterns import FramePattern, Pattern
from analyzer.core.text import choices
from dissectors import Frame

MAX_STEPS = 200_000
#: The most bytes that repeats may make a scenario write, which is over a minute at the fastest baud rate.
MAX_WRITTEN = 16 << 20


class Way(StrEnum):
    TO_CAN = "to-can"
    TO_HOST = "to-host"


class Expected(NamedTuple):
    line: Line
    pattern: Pattern | FramePattern


class Outcome(NamedTuple):
    name: str
    items: tuple[Expected, ...]


@dataclass(frozen=True)
class Write(Step):
    pieces: tuple[bytes, ...]


@dataclass(frozen=True)
class Send(Step):
    frame: Frame


@dataclass(frozen=True)
class Expect(Step):
    pattern: Pattern | FramePattern


@dataclass(frozen=True)
class Either(Step):
    outcomes: tuple[Outcome, ...]


@dataclass(frozen=True)
class Nothing(Step):
    """Silence, proved by a marked good message that must come through alone."""


@dataclass(frozen=True)
class Quiet(Step):
    """Silence for a time, where no marker can follow."""

    seconds: float | None


@dataclass(frozen=True)
class Pause(Step):
    """None waits out the unit's idle gap."""

    seconds: float | None


@dataclass(frozen=True)
class Probe(Step):
    """Marked messages that suit whatever the settings are. `ids` is "", "listed" or "filtered"."""

    way: Way
    blocked: bool
    ids: str = ""


@dataclass(frozen=True)
class Series(Step):
    """Many messages that suit whatever the settings are. `kind` is one of `_SERIES`; `series` makes the messages."""

    kind: str
    count: int = 0
    data: bytes = b""


@dataclass(frozen=True)
class Discard(Step):
    """Accept whatever one side has received, or receives in the next moment."""

    side: str


@dataclass(frozen=True)
class Baud(Step):
    """None goes back to the settings' baud rate."""

    baud: int | None


_PROBES = {
    "to-can": (Way.TO_CAN, False, ""),
    "to-can blocked": (Way.TO_CAN, True, ""),
    "to-host": (Way.TO_HOST, False, ""),
    "to-host blocked": (Way.TO_HOST, True, ""),
    "listed": (Way.TO_HOST, False, "listed"),
    "filtered": (Way.TO_HOST, True, "filtered"),
}
_SERIES = ("sweep", "standard-ids", "extended-ids", "bytes", "lengths", "data", "load", "duplex")
#: The most bytes of `probe data`, which every mode must be able to carry in one message.
MAX_PROBE_DATA = 64
_FORMS = (
    *("send host", "send can", "expect host", "expect can", "expect nothing", "expect quiet"),
    *(
        "pause",
        "probe",
        "discard host",
        "discard can",
        "baud",
        "either",
        "or",
        "repeat",
        "end",
        "send modbus",
        "expect modbus",
    ),
    *device_steps.FORMS,
)
_QUOTED = r'"(?:\\.|[^"\\])*"'


def _pieces(text: str) -> tuple[bytes, ...]:
    if text.startswith("bytewise "):
        return tuple(bytes([byte]) for byte in some_bytes(text.removeprefix("bytewise ")).literal())
    parts = re.sub(rf"{_QUOTED}|\|", lambda found: "\n" if found[0] == "|" else found[0], text).split("\n")
    return tuple(some_bytes(part).literal() for part in parts)


def _series(line: Line, kind: str, argument: str) -> Series:
    if kind == "data":
        data = some_bytes(argument).literal()
        if len(data) > MAX_PROBE_DATA:
            raise ValueError(f"`probe data` takes up to {MAX_PROBE_DATA} bytes")
        return Series(line, kind, data=data)
    if kind in ("load", "duplex"):
        if not re.fullmatch(r"[1-9][0-9]{0,5}", argument):
            raise ValueError(f"`probe {kind}` takes a count of messages from 1 to 999999")
        return Series(line, kind, count=int(argument))
    if argument:
        raise ValueError(f"`probe {kind}` takes nothing more")
    return Series(line, kind)


def _simple_step(line: Line, text: str) -> Step:
    verb, side, rest = [*text.split(None, 2), "", ""][:3]
    tail = f"{side} {rest}".strip().lower()
    match verb.lower(), side.lower():
        case "send", "host":
            return Write(line, _pieces(rest))
        case "send", "can":
            return Send(line, FramePattern.parse(rest).literal())
        case "expect", "host":
            return Expect(line, some_bytes(rest))
        case "expect", "can":
            return Expect(line, FramePattern.parse(rest))
        case "expect", "nothing" if not rest:
            return Nothing(line)
        case "expect", "quiet":
            return Quiet(line, seconds(rest) if rest else None)
        case "pause", _:
            return Pause(line, None if tail == "idle" else seconds(tail))
        case "probe", kind if kind in _SERIES:
            return _series(line, kind, rest)
        case "probe", _:
            if tail not in _PROBES:
                raise ValueError(f"unknown probe {tail!r}; {choices(tail, [*_PROBES, *_SERIES])}")
            return Probe(line, *_PROBES[tail])
        case "discard", "host" | "can" if not rest:
            return Discard(line, side.lower())
        case "baud", _ if tail == "back" or re.fullmatch(r"[1-9][0-9]{1,7}", tail):
            return Baud(line, None if tail == "back" else int(tail))
    raise ValueError(f"unknown step {text!r}; {choices(f'{verb} {side}'.strip().lower(), _FORMS)}")


class _Parser:
    def __init__(self, lines: Iterable[Line], fills: Mapping[str, str], modbus_tcp: bool) -> None:
        self._fills, self._modbus_tcp = fills, modbus_tcp
        self._peers: set[str] = set()
        self._transaction = 0x1200
        self._lines = self._meaningful(lines)

    @staticmethod
    def _meaningful(lines: Iterable[Line]) -> Iterator[tuple[Line, str, str]]:
        for line in lines:
            text = re.sub(rf"({_QUOTED})|(?:^|\s)#(?:\s.*|$)|^#.*", lambda m: m[1] or "", line.text).strip()
            if text:
                verb, rest = [*text.split(None, 1), ""][:2]
                yield line._replace(text=text), verb.lower(), rest

    def _fill(self, found: re.Match[str]) -> str:
        if found[1] is None:
            return found[0]
        if found[1] not in self._fills:
            raise ValueError(f"unknown placeholder {found[0]}; {choices(found[1], self._fills)}")
        return self._fills[found[1]]

    def _step(self, line: Line) -> Step:
        try:
            text = re.sub(rf"{_QUOTED}|\{{(\w+)\}}", self._fill, line.text)
            if modbus := re.fullmatch(r"(send|expect)\s+modbus\s+(.+)", text):
                return self._modbus_step(line, modbus[1] == "send", some_bytes(modbus[2]).literal())
            return device_steps.device_step(line, text, self._peers) or _simple_step(line, text)
        except ValueError as error:
            raise line.error(error) from None

    def _modbus_step(self, line: Line, sending: bool, message: bytes) -> Step:
        """`message` is an address and a PDU, which pymodbus frames for RTU or TCP."""
        from analyzer.conformance.language.modbus_peer import frame

        self._transaction = (self._transaction + sending) % 0xFFFF
        data = frame(self._modbus_tcp, message[1:], message[0], self._transaction)
        return Write(line, (data,)) if sending else Expect(line, Pattern.exactly(data))

    def block(self, opener: Line | None, depth: int = 0) -> list[Step]:
        steps: list[Step] = []
        for line, verb, rest in self._lines:
            if verb == "end" and opener:
                return steps
            if verb in ("end", "or"):
                raise line.error(f"`{verb}` is outside a block")
            if verb == "repeat":
                if not re.fullmatch(r"[1-9][0-9]{0,5}", rest) or depth > 8:
                    raise line.error("`repeat` takes a count from 1 to 999999, and nests up to 8 deep")
                body = self.block(line, depth + 1)
                if len(steps) + len(body) * int(rest) > MAX_STEPS:
                    raise line.error(f"this makes more than {MAX_STEPS} steps")
                if _written(steps) + _written(body) * int(rest) > MAX_WRITTEN:
                    raise line.error(f"this writes more than {MAX_WRITTEN >> 20} MB to the host port")
                steps += body * int(rest)
            else:
                steps.append(self._either(line, rest) if verb == "either" else self._step(line))
        if opener:
            raise opener.error("this block has no `end`")
        return steps

    def _either(self, opener: Line, name: str) -> Either:
        outcomes: list[Outcome] = []
        head, body = opener, []
        for line, verb, rest in self._lines:
            if verb not in ("or", "end"):
                body.append(self._step(line))
                if not isinstance(body[-1], Expect | Nothing):
                    raise line.error("an outcome holds only `expect host`, `expect can` or `expect nothing`")
                continue
            if not name or not body:
                raise head.error("an outcome needs a name and at least one `expect` line")
            outcomes.append(
                Outcome(name, tuple(Expected(s.line, s.pattern) for s in body if isinstance(s, Expect)))
            )
            if verb == "end":
                return Either(opener, tuple(outcomes))
            head, name, body = line, rest, []
        raise opener.error("this block has no `end`")


def parse_steps(lines: Iterable[Line], fills: Mapping[str, str], modbus_tcp: bool = False) -> list[Step]:
    """`fills` gives the text for each ``{placeholder}``. Raises InputError with the file and line."""
    return _Parser(lines, fills, modbus_tcp).block(None)


def ways_used(steps: Iterable[Step]) -> set[Way]:
    kinds = {type(step) for step in steps}
    return {way for kind, way in ((Write, Way.TO_CAN), (Send, Way.TO_HOST)) if kind in kinds}


def frames_named(steps: Iterable[Step]) -> Iterator[Frame]:
    """Every frame that the steps send or expect."""
    for step in steps:
        if isinstance(step, Send):
            yield step.frame
        patterns = [step.pattern] if isinstance(step, Expect | device_steps.Await) else []
        if isinstance(step, Either):
            patterns = [item.pattern for outcome in step.outcomes for item in outcome.items]
        yield from (pattern.frame for pattern in patterns if isinstance(pattern, FramePattern))


def _written(steps: Iterable[Step]) -> int:
    return sum(len(piece) for step in steps if isinstance(step, Write) for piece in step.pieces)
