"""The resynchronising loop that cuts a byte stream into messages, whatever the framing.

A framing only judges one position. The loop moves past a good frame, and one byte on after anything else,
so a good frame that starts inside a bad one is found. A bad candidate claims its nominal length: what lies
in that span belongs to its fault, and if a good frame starts there, the cause becomes "cut short".
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Protocol

from dissectors.events import EXPLANATIONS, FAULT_SAMPLE, Cause, Event, Fault, Item, Value

#: The largest packet length that a converter can be set to.
MAX_PACKET = 1024


@dataclass(slots=True)
class Good:
    length: int
    value: Value
    note: str = ""
    #: The layer that read it, if one did.
    layer: Any = None


@dataclass(slots=True)
class Bad:
    """A frame that claims `length` bytes starts here, but fails a check."""

    length: int
    cause: Cause


@dataclass(slots=True)
class More:
    """Not decidable yet. At the end of the stream it is a frame of `length` bytes, cut short."""

    length: int


#: None means that no frame starts here.
Verdict = Good | Bad | More | None


class Edge(Enum):
    """What is known about the end of the buffer."""

    OPEN = auto()  # more bytes may follow at once
    BOUNDARY = auto()  # a read or a packet ends here
    FINAL = auto()  # the stream ends or falls silent here


class Judge(Protocol):
    """What the loop needs of a framing. `framings/base.py` explains each."""

    @property
    def start_byte(self) -> int | None: ...
    @property
    def self_delimiting(self) -> bool: ...
    def judge(self, data: bytes, at: int, edge: Edge, in_step: bool) -> Verdict: ...


@dataclass(slots=True)
class _OpenFault:
    offset: int
    cause: Cause
    claimed_end: int | None  # None for noise, which lasts until something else starts
    raw: bytes = b""


class Decoder:
    """Bytes in, items and faults out. How the bytes are cut into `feed` calls changes nothing."""

    #: Set by a bulk decoder while `_leap` is worth calling.
    _leaping = False

    def __init__(self, framing: Judge) -> None:
        self._judge, self._start_byte = framing.judge, framing.start_byte
        #: False where only silence on the line ends a packet.
        self.self_delimiting = framing.self_delimiting
        self._buffer = b""
        self._offset = 0
        self._fault: _OpenFault | None = None
        #: Whether the position being judged is the start of the stream or follows a good frame.
        self.in_step = True

    @property
    def buffered(self) -> int:
        """How many bytes are held."""
        return len(self._buffer)

    def feed(self, data: bytes) -> list[Event]:
        self._buffer += data
        if not self.self_delimiting and len(self._buffer) < MAX_PACKET:
            return []
        return self._scan(Edge.OPEN)

    def at_edge(self, edge: Edge) -> list[Event]:
        """Say what follows the bytes that were just fed."""
        if edge is Edge.OPEN:
            return []
        return self.boundary() if edge is Edge.BOUNDARY else self.flush()

    def decode(self, data: bytes) -> list[Event]:
        """Decode a whole stream."""
        return self.feed(data) + self.flush()

    def boundary(self) -> list[Event]:
        """Say that a read or a packet ended here. Releases a whole frame held to see what follows."""
        return self._scan(Edge.BOUNDARY) if self._buffer else []

    def flush(self) -> list[Event]:
        """Say that the stream ended or fell silent. Accounts for every byte; feeding may go on."""
        events = self._scan(Edge.FINAL)
        self._close(0, events)
        self.in_step = True
        return events

    def _scan(self, edge: Edge) -> list[Event]:
        events: list[Event] = []
        data, at = self._buffer, 0
        while at < len(data):
            if self._leaping and (end := self._leap(at, events)) > at:
                self.in_step, at = True, end
                continue
            verdict = self._judge(data, at, edge, self.in_step)
            if isinstance(verdict, Good):
                if self._fault is not None:
                    self._close(at, events)
                end = at + verdict.length
                events.append(Item(self._offset + at, data[at:end], verdict.value, verdict.note))
                self.in_step, at = True, end
                continue
            if isinstance(verdict, More):
                if edge is not Edge.FINAL:
                    break
                verdict = Bad(verdict.length, Cause.CUT_SHORT)
            at = self._reject(at, verdict, events)
        if self._fault is not None:
            self._sample(self._fault, at)
        self._buffer, self._offset = data[at:], self._offset + at
        return events

    def _reject(self, at: int, verdict: Bad | None, events: list[Event]) -> int:
        """Put the byte at `at` into a fault. Returns the next position worth judging."""
        offset = self._offset + at
        if verdict is not None and self._fault is not None and self._fault.claimed_end is None:
            self._close(at, events)
        if self._fault is None:
            cause, claim = (verdict.cause, offset + verdict.length) if verdict else (Cause.NOISE, None)
            self._fault = _OpenFault(offset, cause, claim)
        self.in_step = False
        following = self._next_start(at + 1)
        claim = self._fault.claimed_end
        if claim is not None and self._offset + following >= claim:
            following = claim - self._offset
            self._close(following, events)
        return following

    def _next_start(self, at: int) -> int:
        """Leap over positions from `at` on that would be judged None when out of step."""
        if self._start_byte is None:
            return at
        found = self._buffer.find(self._start_byte, at)
        return found if found >= 0 else len(self._buffer)

    def _leap(self, at: int, events: list[Event]) -> int:
        """Where judging goes on, if a bulk decoder has taken a run of good frames at `at`."""
        return at

    def _sample(self, fault: _OpenFault, end: int) -> None:
        if len(fault.raw) < FAULT_SAMPLE:
            start = max(0, fault.offset - self._offset)
            fault.raw += self._buffer[start : min(end, start + FAULT_SAMPLE - len(fault.raw))]

    def _close(self, at: int, events: list[Event]) -> None:
        fault, self._fault = self._fault, None
        if fault is None:
            return
        self._sample(fault, at)
        end = self._offset + at
        cause = Cause.CUT_SHORT if fault.claimed_end is not None and end < fault.claimed_end else fault.cause
        events.append(Fault(fault.offset, end - fault.offset, cause, fault.raw, EXPLANATIONS[cause]))
