"""Plays steps on the wire."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate, count
from math import inf

from analyzer.conformance.bench.matching import (
    Attempt,
    attempt_outcome,
    describe,
    drop_other_traffic,
    shown,
    side_of,
)
from analyzer.conformance.bench.patience import Patience
from analyzer.conformance.bench.repeats import Repeats
from analyzer.conformance.bench.wire import Wire
from analyzer.conformance.language import markers, series
from analyzer.conformance.language.steps import (
    Baud,
    Discard,
    Either,
    Expect,
    Expected,
    Line,
    Nothing,
    Outcome,
    Pause,
    Probe,
    Quiet,
    Send,
    Series,
    Step,
    Way,
    Write,
)
from analyzer.conformance.record import Difference
from analyzer.core.patterns import Fit, FramePattern, Pattern
from analyzer.links.bus import ATTEMPTS_UNTIL_HEARD, Unacknowledged
from dissectors import Frame

#: Seconds between our own attempts at a frame, so that USB does not hand several to the interface at once.
ATTEMPT_GAP = 0.002
#: A half-duplex line spoils every round that uses it both ways at once, and so one of the first few.
HALF_DUPLEX_ROUNDS = 2
_SERIALS = count()


class Mismatch(Exception):
    """The unit left the script.

    It is `doubtful` if a pause that was too short, or other traffic, could be the cause.
    """

    def __init__(self, difference: Difference, actual: bytes | Frame | None, doubtful: bool) -> None:
        super().__init__(difference.problem)
        self.difference, self.actual, self.doubtful = difference, actual, doubtful
        self.after_bad_input = False
        #: The marker that was due, if it was one.
        self.marker: markers.Marker | None = None


class NotApplicable(Exception):
    """A step cannot be carried out on this bench; the text says why."""


class Player:
    """One playing of one scenario. `working` are the ways in which markers are known to pass."""

    def __init__(
        self, wire: Wire, patience: Patience, working: Iterable[Way] = (), consistent: bool = False
    ) -> None:
        self._wire, self._patience, self._working, self._consistent = wire, patience, set(working), consistent
        self.behaviours: list[str] = []
        #: Whether the unit always showed the first outcome of an `either`.
        self.as_first = True
        self._unproven: dict[Way, None] = {}
        self._viable: dict[tuple[str, ...], set[str]] = {}
        self._packet_open = self._leaned = self._guessed = False

    def play(self, steps: Iterable[Step]) -> None:
        for step in steps:
            with self._frames_leave(step.line):
                self._step(step)

    @contextmanager
    def _frames_leave(self, line: Line) -> Iterator[None]:
        """A transmit queue that stands still is a departure from the script, like any output that is missing."""
        try:
            yield
        except Unacknowledged as error:
            mismatch = self._mismatch(line, [Attempt()])
            mismatch.difference = replace(mismatch.difference, problem=str(error), side="can")
            raise mismatch from None

    def finish(self, line: Line, with_markers: bool) -> None:
        """Make sure that nothing more is on its way."""
        line = line._replace(text="(after the last step)")
        ways = [way for way in self._unproven if way in self._working] if with_markers else []
        unmarked = with_markers and len(ways) < len(self._unproven)
        for way in ways:
            self.mark(line, way)
        self.watch(line, max(self._patience.idle * unmarked, self._patience.afterglow))

    def _step(self, step: Step) -> None:
        match step:
            case Write():
                self._stimulate(*step.pieces)
            case Send():
                self._stimulate(step.frame)
            case Expect():
                self._expect(step.line, step.pattern)
            case Either():
                self._either(step)
            case Nothing():
                self._nothing(step.line)
            case Quiet():
                self._guessed |= step.seconds is not None and self._patience.hold > 0
                self.watch(step.line, step.seconds or self._patience.silence)
            case Pause():
                self._pause(self._patience.idle if step.seconds is None else step.seconds)
            case Probe():
                self._probe(step)
            case Series():
                self._series(step)
            case Discard():
                self._pause(self._patience.idle)
                (self._wire.data if step.side == "host" else self._wire.frames).clear()
            case Baud():
                line = self._wire.settings.serial_line()
                self._wire.host.set_line(**(line | {"baud": step.baud} if step.baud else line))

    def _expect(self, line: Line, pattern: Pattern | FramePattern, timeout: float | None = None) -> None:
        self._await(line, [Outcome("", (Expected(line, pattern),))], whole=False, timeout=timeout)

    def _stimulate(self, *pieces: bytes | Frame) -> None:
        if isinstance(pieces[0], Frame):
            self._wire.await_line()
            self._send(pieces[0])
            self._unproven[Way.TO_HOST] = None
        else:
            self._wire.write(*(piece for piece in pieces if isinstance(piece, bytes)))
            self._unproven[Way.TO_CAN] = None
            self._packet_open = True
            self._leaned |= len(pieces) > 1

    def _send(self, frame: Frame) -> None:
        """A frame for a unit that does not acknowledge stays on the bus until it has been heard, and no longer."""
        wire = self._wire
        if wire.ideal or wire.settings.acknowledges:
            wire.send(frame)
            return
        if wire.uncleared and wire.can.backlog():
            raise NotApplicable(f"{wire.can.name} cannot withdraw a frame that the unit did not acknowledge")
        wire.note("configuring")  # the audit would take the repeats for the unit's own
        wire.repeats, before = wire.repeats or Repeats(), len(wire.data)
        wire.repeats.expect(markers.host_forms(wire.settings, frame))
        for _ in range(wire.can.attempts_until_heard):
            if len(wire.data) == before:
                wire.send(frame)
                wire.wait_until(wire.free_at + ATTEMPT_GAP)
        end = wire.free_at + ATTEMPTS_UNTIL_HEARD * wire.frame_time(frame) + self._patience.silence
        while len(wire.data) == before and wire.now() < end:
            wire.pump(end - wire.now())
        wire.clear_bus(anyway=True)

    def _pause(self, seconds: float) -> None:
        self._wire.wait_until(self._wire.free_at + seconds)
        self._packet_open, self._leaned = False, True

    def watch(self, line: Line, seconds: float) -> None:
        """Expect silence on both sides for a time."""
        end = self._wire.free_at + seconds
        while True:
            self._await(line, [Outcome("", ())], whole=True)
            if self._wire.now() >= end:
                return
            self._wire.pump(end - self._wire.now())

    def _nothing(self, line: Line) -> None:
        ways, open_ways = list(self._unproven or Way), markers.open_ways(self._wire.settings)
        if any(way not in open_ways for way in ways):  # then a marker only shows that the unit is alive
            self.watch(line, self._patience.silence)
            ways = open_ways
        try:
            for way in ways:
                self.mark(line, way)
        except Mismatch as mismatch:
            mismatch.after_bad_input = True
            raise
        self._unproven.clear()

    def _probe(self, step: Probe) -> None:
        settings = self._wire.settings
        ids = markers.filtered_ids(settings) if step.ids == "filtered" else markers.admitted_ids(settings)
        if step.way is Way.TO_HOST and not ids:
            raise NotApplicable("no manual says what becomes of any ID under this filter and mode")
        for identifier in ids if step.ids else [None]:
            marker = self._marker(step.way, identifier)
            self._stimulate(marker.stimulus)
            if not step.blocked:
                self._await(step.line, self._outcomes(step.line, marker), whole=True)
        if step.blocked:
            self._nothing(step.line)

    def _series(self, step: Series) -> None:
        """The wire log keeps only the last two rounds, which are all that a failure needs."""
        wire, rounds = self._wire, self._rounds(step)
        start = previous = len(wire.log)
        for number, each in enumerate(rounds, 1):
            del wire.log[start:previous]
            previous, where = len(wire.log), f"round {number} of {len(rounds)}"
            if len(rounds) > 2:
                wire.remark(where)
            try:
                self._round(step, each)
            except Mismatch as mismatch:
                if step.kind == "duplex" and number <= HALF_DUPLEX_ROUNDS:
                    raise NotApplicable("the line carries one direction at a time, as RS-485 does") from None
                found = mismatch.difference
                to_bus = each.write and (found.side == "can" or not each.frames)
                sent = shown(each.write) if to_bus else ", then ".join(map(shown, each.frames))
                problem = f"{found.problem}, in {where}" if len(rounds) > 2 else found.problem
                mismatch.difference = replace(found, problem=problem, sent=sent)
                raise

    def _rounds(self, step: Series) -> list[series.Round]:
        """Raises NotApplicable if this bench cannot play the series, or would take too long over it."""
        wire, settings = self._wire, self._wire.settings
        if step.kind.endswith("-ids") and wire.other.tolerated:
            raise NotApplicable("it would send the IDs of the other nodes on this bus")
        rounds: list[series.Round] = []
        seconds, limit = 0.0, self._patience.longest_series
        for each in series.rounds(settings, step):
            if len(rounds) == self._patience.most_rounds:
                self.behaviours.append(f"the first {len(rounds)} rounds only; --allow-slow plays all")
                break
            rounds.append(each)
            seconds += 0 if wire.ideal else each.seconds(settings)
            if seconds > limit:
                raise NotApplicable(f"takes over {limit:.0f} s at these rates; give --allow-slow")
        if not rounds:
            raise NotApplicable("these settings let no such messages through")
        if step.kind == "duplex" and not wire.ideal:
            write, frame = rounds[0].write, rounds[0].frames[0]
            if len(write) * settings.byte_time < 2 * wire.frame_time(frame):
                raise NotApplicable("this bus is too slow to keep the line busy in both directions")
        return rounds

    def _round(self, step: Series, each: series.Round) -> None:
        """The write goes amid the frames, unless the line may be RS-485 and they have to follow it."""
        wire = self._wire
        takes_turns = step.kind != "duplex" and wire.settings.has("serial", "conversion-modes")
        before_write = 0 if takes_turns else len(each.frames) // 2
        sizes = [len(forms[0]) for forms in each.on_host]
        # A Modbus segment has no answer of its own, so those that follow the first always wait their time.
        owed = [
            0,
            *(accumulate(sizes) if len(sizes) == len(each.frames) else [sum(sizes)] * len(each.frames)),
        ]
        for n, frame in enumerate(each.frames[:before_write]):
            wire.send(frame, owed[n])
        if each.write:
            self._stimulate(each.write)
        if each.frames:
            self._unproven[Way.TO_HOST] = None
            if takes_turns:
                wire.await_line()
        for n, frame in enumerate(each.frames[before_write:], before_write):
            wire.send(frame, owed[n])
        outcomes = [
            Outcome("", tuple(Expected(step.line, pattern) for pattern in (*each.on_bus, *forms)))
            for forms in (zip(*each.on_host, strict=True) if each.on_host else [()])
        ]
        self._await(step.line, outcomes, whole=True, linger=True)

    def _marker(
        self, way: Way, identifier: tuple[int, bool] | None = None, long: bool = False
    ) -> markers.Marker:
        settings = self._wire.settings
        if way is Way.TO_CAN:
            return markers.to_can(settings, next(_SERIALS), long)
        return markers.to_host(
            settings, identifier or markers.admitted_ids(settings)[0], next(_SERIALS), long
        )

    @staticmethod
    def _outcomes(line: Line, marker: markers.Marker) -> list[Outcome]:
        return [Outcome("", (Expected(line, form),)) for form in marker.forms]

    def mark(self, line: Line, way: Way, timeout: float | None = None, long: bool = False) -> None:
        """Send a marked good message and expect it alone."""
        wire = self._wire
        if way is Way.TO_CAN and self._packet_open:
            self._pause(self._patience.idle)
        if attempt_outcome(wire, (), whole=True).fit is Fit.NO:
            self._await(line, [Outcome("", ())], whole=True)
        marker, before = self._marker(way, long=long), wire.last_sent
        wire.remark("marker")
        with self._frames_leave(line):
            self._stimulate(marker.stimulus)
        start = wire.now()
        try:
            self._await(line, self._outcomes(line, marker), whole=True, timeout=timeout)
        except Mismatch as mismatch:
            problem = f"{mismatch.difference.problem}, where a good message sent as a marker was due"
            sent = f"{shown(before)}, then {shown(marker.stimulus)}" if before else shown(marker.stimulus)
            mismatch.difference = replace(mismatch.difference, problem=problem, sent=sent)
            mismatch.marker = marker
            raise
        self._patience.measured(way, max(0.0, wire.last_heard - start))
        self._unproven.pop(way, None)
        self._guessed &= bool(self._unproven)

    def _either(self, step: Either) -> None:
        names = tuple(outcome.name for outcome in step.outcomes)
        viable = self._viable.get(names, set(names)) if self._consistent else set(names)
        outcomes = [outcome for outcome in step.outcomes if outcome.name in viable]
        shown_names = self._await(step.line, outcomes, whole=True, linger=True)
        self._viable[names] = set(shown_names)
        self.as_first &= names[0] in shown_names
        if shown_names[0] not in self.behaviours:
            self.behaviours.append(shown_names[0])

    def _await(
        self,
        line: Line,
        outcomes: Sequence[Outcome],
        whole: bool,
        timeout: float | None = None,
        linger: bool = False,
    ) -> list[str]:
        """Wait for one of the outcomes and account for its output. Returns the names of all that fit.

        With `linger`, an outcome that is the start of another is believed only after a silence.
        """
        wire, patience = self._wire, self._patience
        patterns = [item.pattern for outcome in outcomes for item in outcome.items]
        on_the_wire = max(
            (
                len(p) * wire.settings.byte_time if isinstance(p, Pattern) else wire.frame_time(p.frame)
                for p in patterns
            ),
            default=0.0,
        )
        on_host = any(isinstance(pattern, Pattern) for pattern in patterns)
        since, progress = wire.free_at + on_the_wire, None
        possible_at = wire.now()
        while True:
            if whole or on_host:  # otherwise the host's bytes are for a later step to claim
                drop_other_traffic(wire, patterns, frames_too=whole)
            attempts = [attempt_outcome(wire, outcome.items, whole) for outcome in outcomes]
            state = [(attempt.fit, attempt.matched) for attempt in attempts]
            if progress is not None and state != progress and not wire.other.tolerated:
                since = max(since, wire.now() + on_the_wire)
            progress = state
            fitting = [n for n, attempt in enumerate(attempts) if attempt.fit is Fit.YES]
            undecided = any(attempt.fit is Fit.NOT_YET for attempt in attempts)
            if fitting or undecided:
                possible_at = wire.now()
            if fitting:
                deadline = since + patience.idle if undecided and linger else -inf
            elif undecided:
                deadline = since + (timeout or patience.answer)
            elif wire.other.tolerated:  # the host may have another node's frame before the bus does
                deadline = possible_at + 4 * patience.idle
            else:  # let the rest of the wrong output arrive, to show it
                deadline = since + patience.idle / 2
            if wire.now() >= deadline and (fitting or wire.now() >= deadline + 1 or not wire.pump(0)):
                break
            while wire.now() < deadline and not wire.pump(deadline - wire.now()):
                pass
        if not fitting:
            raise self._mismatch(line, attempts)
        best = attempts[fitting[0]]
        wire.consume(best.size, best.count)
        self._guessed |= undecided and linger
        if best.matched:
            self._leaned = False
        if best.count or (undecided and linger):
            self._packet_open = False
            self._leaned |= not best.matched
        return [outcomes[n].name for n in fitting]

    def _sent(self) -> str:
        """The last stimulus. A frame comes with those before it that had no answer yet, such as Modbus segments."""
        last, frames = self._wire.last_sent, self._wire.unanswered_frames
        return ", then ".join(map(shown, frames)) if isinstance(last, Frame) and frames else shown(last)

    def _mismatch(self, line: Line, attempts: list[Attempt]) -> Mismatch:
        ranked = sorted(attempts, key=lambda attempt: attempt.closeness, reverse=True)
        best = ranked[0]
        at = best.stopped_at.line if best.stopped_at else line
        stops = [str(attempt.stopped_at.pattern) if attempt.stopped_at else "nothing" for attempt in ranked]
        complaint = "" if best.actual else self._wire.clear_bus()
        difference = Difference(
            file=at.file,
            line=at.number,
            step=at.text,
            problem=complaint or describe(best),
            side=side_of(best.stopped_at.pattern if best.stopped_at else best.actual),
            sent=self._sent(),
            expected=list(dict.fromkeys(stops)),
            actual=shown(best.actual),
            writes=list(self._wire.writes),
            differing=best.differing if best.stopped_at else list(range(len(shown(best.actual).split()))),
        )
        doubtful = self._guessed or (self._leaned and not best.actual) or self._wire.other.seen > 0
        return Mismatch(difference, best.actual, doubtful)
