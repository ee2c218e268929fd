"""Reads input that has a framing, as every lawful parser would at once.

After bad input, parsers differ in where they go on: one byte later, after the length that was announced, or
at the end of the packet. So the reader keeps every position at which some parser may be. A frame is required
only if it is at the one position left, and a good frame that is seen to come out leaves only one.
"""

from abc import abstractmethod
from collections.abc import Sequence
from heapq import heappop, heappush
from math import inf
from typing import NamedTuple

from analyzer.audit.host_input import TOO_CLOSE, InputReader
from analyzer.audit.model import ExpectedOutput, Form

OUT_OF_STEP = "follows bad input, from which no manual says how a unit recovers"
BAD_INPUT = "it follows input that should have been dropped"
IN_PIECES = "written in pieces"
MALFORMED = "malformed, in a way that a unit may mend"
#: Timing may cost a unit some good frames. If it converts none of this many, timing is not the cause.
DEAD_AFTER = 8

#: The frames of one message, each in the forms that it may take.
MessageFrames = Sequence[tuple[Form, ...]]


class Parse(NamedTuple):
    """What may be made of the bytes at one position."""

    #: Where a parser that takes them goes on, and where else one may.
    end: int
    other_ends: Sequence[int] = ()
    #: The ways in which they may come out, the usual one first. The last two are as in `ExpectedOutput`.
    options: Sequence[MessageFrames] = ()
    why_optional: str = ""
    learnable: bool = False


class FramedReader(InputReader):
    #: The reason that this reader gives for input that follows other input too soon.
    TOO_SOON = TOO_CLOSE
    #: The last good message that was seen to come out: its start, its end, and its place on the bus.
    converted_start, converted_end, converted_at = 0, -1, 0

    @abstractmethod
    def parse(self, at: int, in_step: bool) -> Parse:
        """`in_step` says that every parser is at this position."""

    def timing(self, at: int, end: int, seen: bool) -> tuple[str, bool]:
        """Why its timing makes a good message optional, and whether that is learnable. `seen` says it came out."""
        return "", False

    def read(self) -> list[ExpectedOutput]:
        written, positions = self.written, [0]
        while positions and positions[0] < len(written.data):
            at = heappop(positions)
            while positions and positions[0] == at:
                heappop(positions)
            parse = self.parse(at, not positions)
            if not positions and (not parse.options or parse.why_optional == MALFORMED):
                time, write = written.time_at(at), written.piece(written.piece_at(at))
                self.bad_input.append(ExpectedOutput(time, write, (), why_forbidden=BAD_INPUT))
            if parse.options and self._expect(at, parse, not positions):
                positions = [parse.end]
                continue
            for position in {parse.end, *parse.other_ends}:
                heappush(positions, position)
        too_soon = [item for item in self.expected if item.why_optional == self.TOO_SOON]
        if self.bus.fastest == inf and len(too_soon) >= DEAD_AFTER:
            for item in too_soon:
                item.why_optional = ""
        return self.expected

    def _expect(self, at: int, parse: Parse, in_step: bool) -> bool:
        """Lists the frames of a parse. Returns whether the bus proves that the unit parsed the bytes so."""
        bus, time, source = self.bus, self.written.time_at(parse.end - 1), self.written.data[at : parse.end]
        frames, span = parse.options[0], (at, parse.end)
        if len(parse.options) > 1:
            frames = max(parse.options, key=lambda o: sum(bus.find(forms, time) >= 0 for forms in o) / len(o))
        place = bus.find(frames[0], time)
        if parse.why_optional == MALFORMED:
            if place >= 0:
                self.expected += [
                    ExpectedOutput(time, source, forms, MALFORMED, place=span) for forms in frames
                ]
            return False
        reason, learnable = (parse.why_optional, parse.learnable) if in_step else (OUT_OF_STEP, False)
        timing, timing_learnable = self.timing(at, parse.end, place >= 0)
        if timing and (not reason or learnable):
            reason, learnable = timing, timing_learnable and not reason
        for number, forms in enumerate(frames):
            item = ExpectedOutput(time, source, forms, reason, learnable, continues=number > 0, place=span)
            self.expected.append(item)
        if place < 0 or (parse.other_ends and not (in_step and bus.is_prompt(place, time))):
            return False
        if (parse.other_ends or not in_step) and self.is_repeated(at, parse.end, place):
            return False
        self.converted_start, self.converted_end, self.converted_at = at, parse.end, place
        bus.claim(place, time)
        for forms in frames[1:]:
            bus.claim(bus.find(forms, time), time)
        return True

    def is_repeated(self, at: int, end: int, place: int) -> bool:
        """Whether the output at `place` may as well belong to a later copy of the same bytes."""
        horizon = self.written.offset_at(self.bus.output.time_at(place) + self.rules.skew)
        return self.written.find(self.written.data[at:end], end, horizon) >= 0

    def require(self, reason: str, end: int) -> None:
        """Makes the message that ends at `end` required, if it was optional for this `reason`."""
        time = self.written.time_at(end - 1)
        for item in reversed(self.expected):
            if item.time != time or item.why_optional != reason:
                break
            item.why_optional = ""
