"""The frames due for framed input, under every lawful parser at once.

After bad input, parsers differ in where they go on: one byte later, after the length that was announced, or
at the end of the packet. So the reader keeps every position at which some parser may be. A frame is required
only if it is at the one position left, and a good frame that is seen to come out leaves only one.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from heapq import heappop, heappush
from typing import NamedTuple

from analyzer.analysis.audit.host_input import TOO_CLOSE, HostInput, Witness
from analyzer.analysis.audit.model import Due, Form, Rules

OUT_OF_STEP = "follows bad input, from which no manual says how a unit recovers"
BAD_INPUT = "it follows input that should have been dropped"
IN_PIECES = "written in pieces"
MALFORMED = "malformed, in a way that a unit may mend"
#: A unit that converts none of this many good frames has no excuse in their timing.
DEAD_AFTER = 8

#: The frames of one message, each in the forms that it may take.
Frames = Sequence[tuple[Form, ...]]


class Reading(NamedTuple):
    """What may be made of the bytes at one position."""

    #: Where a parser that takes them goes on, and where else one may.
    end: int
    others: Sequence[int] = ()
    #: The ways in which they may come out, the usual one first.
    options: Sequence[Frames] = ()
    excuse: str = ""
    trait: bool = False


class FramedInput(ABC):
    #: Excuses that come from timing alone.
    HASTE: tuple[str, ...] = (TOO_CLOSE,)

    def __init__(self, written: HostInput, witness: Witness, rules: Rules) -> None:
        self.written, self.witness, self.rules = written, witness, rules
        #: The end of the last good frame that was seen to come out.
        self.converted = -1
        #: Its start and end, and its place in the output.
        self.last_claim = 0, 0, 0
        #: Bad input, each as a due with no form.
        self.rejected: list[Due] = []
        self._dues: list[Due] = []

    @abstractmethod
    def read(self, at: int, alone: bool) -> Reading:
        """`alone` says that every parser is at this position."""

    def haste(self, at: int, end: int, seen: bool) -> tuple[str, bool]:
        """The excuse that timing gives a good frame, and whether it is a trait."""
        return "", False

    def dues(self) -> list[Due]:
        size, live = len(self.written.data), [0]
        while live and live[0] < size:
            at = heappop(live)
            while live and live[0] == at:
                heappop(live)
            reading = self.read(at, not live)
            if not live and (not reading.options or reading.excuse == MALFORMED):
                write = self.written.piece_at(at)
                self.rejected.append(Due(self.written.times[write], self.written.piece(write), (), BAD_INPUT))
            if reading.options and self._expect(at, reading, bool(live)):
                live = [reading.end]
                continue
            for position in {reading.end, *reading.others}:
                heappush(live, position)
        hasty = [due for due in self._dues if due.excuse in self.HASTE]
        if self.converted < 0 and len(hasty) >= DEAD_AFTER:
            for due in hasty:
                due.excuse = ""
        return self._dues

    def _expect(self, at: int, reading: Reading, in_doubt: bool) -> bool:
        """Add the dues of a reading. Returns whether the output proves that the unit read it so."""
        written, witness = self.written, self.witness
        time, source = written.time_at(reading.end - 1), written.data[at : reading.end]
        frames = reading.options[0]
        if len(reading.options) > 1:
            frames = max(reading.options, key=lambda o: sum(witness.find(f, time) >= 0 for f in o) / len(o))
        place = witness.find(frames[0], time)
        if reading.excuse == MALFORMED:
            if place >= 0:
                self._dues += [Due(time, source, forms, MALFORMED) for forms in frames]
            return False
        excuse, trait = (OUT_OF_STEP, False) if in_doubt else (reading.excuse, reading.trait)
        hasty, hasty_trait = self.haste(at, reading.end, place >= 0)
        if hasty and (not excuse or trait):
            excuse, trait = hasty, hasty_trait and not excuse
        for number, forms in enumerate(frames):
            self._dues.append(Due(time, source, forms, excuse, trait, continues=number > 0))
        if place < 0 or (in_doubt and reading.others):
            return False
        if (in_doubt or reading.others) and self.is_repeated(at, reading.end, place):
            return False
        if reading.others and not witness.is_prompt(place, time):
            return False
        self.last_claim = at, reading.end, place
        witness.claim(place, time)
        for forms in frames[1:]:
            if (place := witness.find(forms, time)) >= 0:
                witness.claim(place, time)
        self.converted = reading.end
        return True

    def is_repeated(self, at: int, end: int, place: int) -> bool:
        """Whether the output at `place` may as well belong to a later copy of the same bytes."""
        horizon = self.written.offset_at(self.witness.output.time_at(place) + self.rules.skew)
        return self.written.find(self.written.data[at:end], end, horizon) >= 0

    def revoke(self, excuse: str, end: int) -> None:
        """Take an excuse back from the message that ends at `end`."""
        time = self.written.time_at(end - 1)
        for due in reversed(self._dues):
            if due.time != time or due.excuse != excuse:
                break
            due.excuse = ""
