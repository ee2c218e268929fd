"""Plays a recording's stimulus and compares the unit's answers with the recorded ones.

The answers go to disk as they come. They are compared once the playing is over, some thousands at a time.
"""

import heapq
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from math import inf

from analyzer.audit.adapter import STATUS_REPLY, host_forms
from analyzer.audit.alignment import Alignment, by_time
from analyzer.audit.diagnosis import NEAR, Diagnosis
from analyzer.audit.judge import frame_sizes
from analyzer.audit.model import (
    TO_CAN,
    TO_HOST,
    ExpectedOutput,
    Finding,
    FindingKind,
    Form,
    Rules,
    Stretch,
    Tally,
    packed,
)
from analyzer.audit.timed_bytes import TimedBytes
from analyzer.core.clock import now
from analyzer.core.entries import BusFrame, Chunk, Entry, Note
from analyzer.core.spool import Spool
from analyzer.decode.driver import LiveDecoding
from analyzer.decode.records import Record
from analyzer.devices.unit import Description, Unit
from analyzer.links import CAN, HOST
from analyzer.links.ports import Event
from analyzer.live.playing import Cue, Playback
from dissectors import Frame
from dissectors.streams import Command

#: Only content and order are compared, so no answer is too early or too late.
_ANY_TIME = Rules(timeout=1e12, skew=1e12)
#: Seconds to listen for answers that the recording does not have.
AFTERGLOW = 0.25
#: How many recorded answers are aligned at a time. The last quarter only helps to place the rest, and is aligned again.
WINDOW = 8192
#: Bytes that came from the unit, or a packed frame, and when.
_Piece = tuple[float, bytes]


@dataclass
class AnswerComparison:
    #: How many answers were as recorded, and how many differences there are of each kind.
    same: int = 0
    counts: Counter[FindingKind] = field(default_factory=Counter)
    _ways: dict[str, Spool[Finding]] = field(default_factory=lambda: {TO_CAN: Spool(), TO_HOST: Spool()})

    def add(self, way: str, tally: Tally) -> None:
        self.same += len(tally.latencies)
        self.counts.update(finding.kind for finding in tally.findings)
        self._ways[way].extend(sorted(tally.findings, key=lambda finding: finding.time))

    def findings(self) -> Iterator[Finding]:
        return heapq.merge(*self._ways.values(), key=lambda finding: finding.time)


class Verification:
    """A stimulus waits, for up to `patience` seconds, for the answers that came before it in the recording.

    So a slow moment on the bench cannot join two packets that the recording kept apart.
    """

    def __init__(self, entries: Iterable[Entry], sides: Sequence[str], unit: Unit, patience: float) -> None:
        self._unit, self._sides, self._patience = unit, sides, patience
        self._recorded: Spool[Event] = Spool()
        #: For each side, the time and size of each recorded answer.
        answers: dict[str, Spool[tuple[float, int]]] = {side: Spool() for side in sides}
        for entry in entries:
            if isinstance(entry, Note) or (isinstance(entry, Chunk | BusFrame) and entry.sent is False):
                self._recorded.append(entry)
                if (side := _side(entry)) in sides:
                    answers[side].append((entry.time or 0.0, _size(entry)))
        self.expects_nothing = not any(answers.values())
        self._answers = {side: iter(spool) for side, spool in answers.items()}
        self._next_answer = {side: next(answers, None) for side, answers in self._answers.items()}
        #: For each side, the bytes or frames that the recording has so far, and that have come.
        self._owed, self._arrived = dict.fromkeys(sides, 0), dict.fromkeys(sides, 0)
        self._actual: dict[str, Spool[_Piece]] = {HOST: Spool(), CAN: Spool()}
        #: What to add to the present time to get the recording's.
        self._shift = 0.0

    def deliver(self, events: list[Event]) -> None:
        for event in events:
            if not isinstance(event, Note) and not event.sent:
                side = _side(event)
                data = (
                    event.data
                    if isinstance(event, Chunk)
                    else b""
                    if event.frame.error
                    else packed(event.frame)
                )
                if data:
                    self._actual[side].append(((event.time or 0.0) + self._shift, data))
                    self._arrived[side] += _size(event)

    def run(
        self,
        playing: Playback,
        cues: Iterable[Cue],
        timed: Iterable[Cue],
        changes: Iterable[tuple[float, Callable[[], None]]] = (),
    ) -> None:
        """`timed` are `cues` with their deadlines. Each of the `changes` is made at its time in the recording."""
        pending = sorted(changes, key=lambda change: change[0])[::-1]
        playing.start = now()
        for cue, timed_cue in zip(cues, timed, strict=True):
            waited = self._await(playing, cue.time)
            while pending and pending[-1][0] <= cue.time:
                pending.pop()[1]()
                waited = True
            if waited:
                playing.start = max(playing.start, now() - timed_cue.time)
            self._shift = cue.time - max(now(), playing.start + timed_cue.time)
            playing.put(timed_cue)
        self._await(playing, inf)
        playing.wait(AFTERGLOW)

    def _await(self, playing: Playback, moment: float) -> bool:
        owed = self._owed
        for side, answer in self._next_answer.items():
            while answer and answer[0] <= moment:
                owed[side] += answer[1]
                answer = self._next_answer[side] = next(self._answers[side], None)
        playing.listen(0)
        end, waited = now() + self._patience, False
        while any(self._arrived[side] < owed[side] for side in owed) and now() < end:
            before = dict(self._arrived)
            playing.listen(end - now())
            end, waited = end if before == self._arrived else now() + self._patience, True
        if now() >= end:  # they are not coming; wait for them no more, and for the next ones less
            self._arrived = {side: max(count, owed[side]) for side, count in self._arrived.items()}
            self._patience = max(self._patience / 2, min(self._patience, 0.05))
        return waited

    def compare(self, cues: Spool[Cue]) -> AnswerComparison:
        comparison, whole = (
            AnswerComparison(),
            Stretch(self._unit.settings, 0.0, 0.0, idle_before=True, idle_after=True),
        )
        for way, side in ((TO_CAN, CAN), (TO_HOST, HOST)):
            if side in self._sides:
                unasked = [STATUS_REPLY] if side == HOST and whole.settings.has("commands") else []
                for alignment in _alignments(
                    self._dues(side, cues), iter(self._actual[side]), side == CAN, unasked
                ):
                    diagnosis = Diagnosis(way, whole, alignment, cutter=partial(frame_sizes, whole.settings))
                    diagnosis.pair_reordered()
                    comparison.add(way, diagnosis.finish(-inf))
        return comparison

    def _dues(self, side: str, cues: Spool[Cue]) -> Iterator[ExpectedOutput]:
        """The recorded answers, each with the last cue before it on the other side, if that side has any."""
        causes = (cue for cue in cues if isinstance(cue.item, Frame) == (side == HOST))
        if (cause := next(causes, None)) is None:
            cause = next(causes := (cue for cue in cues))
        following = next(causes, None)
        for record in self._records(side):
            if record.kind != "note" and not (isinstance(record.value, Frame) and record.value.error):
                while following and following.time <= (record.time or 0.0):
                    cause, following = following, next(causes, None)
                yield ExpectedOutput(record.time or 0.0, cause.item, _forms(record))

    def _records(self, side: str) -> Iterator[Record]:
        """With all the bytes of each fault, of which a decoder keeps only a sample."""
        decoding, data = LiveDecoding(), bytearray()
        events = (event for event in self._recorded if _side(event) in (side, ""))
        while (some := list(islice(events, WINDOW))) or data:
            data += b"".join(event.data for event in some if isinstance(event, Chunk))
            for record in decoding.records(some) if some else decoding.flush():
                size = getattr(record.value, "length", 0) if record.kind == "fault" else len(record.raw)
                record.raw = bytes(data[:size])
                del data[:size]
                yield record
            if not some:
                return


def _alignments(
    expected: Iterator[ExpectedOutput], actual: Iterator[_Piece], framed: bool, unasked: list[Form]
) -> Iterator[Alignment]:
    """Alignments that between them hold each of the `expected`, and each byte of the `actual` answers, once."""
    items, pieces = list[ExpectedOutput](), list[_Piece]()
    while True:
        items += islice(expected, WINDOW - len(items))
        # Twice the expected bytes leave room for unexpected output.
        room = 2 * max(WINDOW, sum(len(item.forms[0]) for item in items)) - sum(
            len(data) for _, data in pieces
        )
        while room > 0 and (piece := next(actual, None)):
            pieces.append(piece)
            room -= len(piece[1])
        output = TimedBytes(pieces, framed=framed)
        alignment = Alignment(items, output, _ANY_TIME, unasked)
        if len(items) < WINDOW and room > 0:
            yield alignment
            return
        count, end = _sure_part(alignment)
        number = output.piece_at(end)
        head, pieces = pieces[:number], pieces[number:]
        if inside := end - output.starts[number]:
            time, data = pieces[0]
            head, pieces[0] = [*head, (time, data[:inside])], (time, data[inside:])
        yield Alignment(items[:count], TimedBytes(head, framed=framed), _ANY_TIME, unasked)
        del items[:count]


def _sure_part(alignment: Alignment) -> tuple[int, int]:
    """How many items and bytes at the start of a window belong together, whatever follows."""
    items, spans, output = alignment.expected, alignment.spans, alignment.output
    count = min(len(items), WINDOW * 3 // 4)
    for number in range(count - 1, max(0, count - WINDOW // 2) - 1, -1):
        # After a gap, the item that is missing may yet come.
        if (span := spans[number]) and all(spans[max(0, number - NEAR) : number + NEAR]):
            return number + 1, span[1]
    if matched := [(number + 1, span[1]) for number, span in enumerate(spans[:count]) if span]:
        return matched[-1]
    # Nothing is as recorded, so only the times can tell.
    later = next((span[0] for span in spans if span), None)
    if later is None and output.data and (not items or output.times[-1] < items[count - 1].time):
        return bisect_left(items, output.times[-1], key=by_time), len(output.data)
    return count, output.offset_at(items[count - 1].time) if later is None else later


def _side(event: Event) -> str:
    return "" if isinstance(event, Note) else HOST if isinstance(event, Chunk) else CAN


def _size(event: Event) -> int:
    return (
        len(event.data)
        if isinstance(event, Chunk)
        else int(isinstance(event, BusFrame) and not event.frame.error)
    )


def _forms(record: Record) -> tuple[Form, ...]:
    """An adapter's filler bytes and error counters may differ from one run to the next."""
    if not record.raw:
        assert isinstance(record.value, Frame)
        return (packed(record.value),)
    if isinstance(record.value, Command) and record.value.code == 0x04:
        return record.raw, STATUS_REPLY
    if isinstance(record.value, Frame) and record.framing.startswith("usbcan"):
        settings = _FIXED if record.raw[1] == 0x55 else _VARIABLE
        return tuple(dict.fromkeys((record.raw, *host_forms(settings, record.value))))
    return (record.raw,)


_VARIABLE, _FIXED = (
    Description(framing=f"usbcan-{name}").resolve().settings for name in ("variable", "fixed")
)
