"""Plays a recording's stimulus and compares the unit's answers with the recorded ones."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import accumulate

from analyzer.audit.adapter import STATUS_REPLY, host_forms
from analyzer.audit.alignment import Alignment
from analyzer.audit.diagnosis import Diagnosis
from analyzer.audit.judge import frame_sizes
from analyzer.audit.model import TO_CAN, TO_HOST, ExpectedOutput, Form, Rules, Stretch, Tally, packed
from analyzer.audit.timed_bytes import TimedBytes
from analyzer.core.clock import now
from analyzer.core.entries import BusFrame, Chunk, Entry, Note
from analyzer.decode.driver import LiveDecoding
from analyzer.decode.records import Record
from analyzer.devices.unit import Description, Unit
from analyzer.links import CAN, HOST
from analyzer.links.ports import Event
from analyzer.live.playing import Cue, Playing
from dissectors import Frame
from dissectors.streams import Command

#: Only content and order are compared, so no answer is too early or too late.
_ANY_TIME = Rules(timeout=1e12, skew=1e12)
#: Seconds to listen for answers that the recording does not have.
AFTERGLOW = 0.25


class Verification:
    """A stimulus waits, for up to `patience` seconds, for the answers that came before it in the recording.

    So a slow moment on the bench cannot join two packets that the recording kept apart.
    """

    def __init__(self, entries: Sequence[Entry], sides: Sequence[str], unit: Unit, patience: float) -> None:
        self._unit, self._sides, self._patience = unit, sides, patience
        self._recorded: list[Event] = [
            entry
            for entry in entries
            if isinstance(entry, Note) or (isinstance(entry, Chunk | BusFrame) and entry.sent is False)
        ]
        answers = {side: [e for e in self._recorded if _side(e) == side] for side in sides}
        self._times = {side: [e.time or 0.0 for e in events] for side, events in answers.items()}
        self._totals = {
            side: list(accumulate(map(_size, events), initial=0)) for side, events in answers.items()
        }
        self._arrived = dict.fromkeys(sides, 0)
        self._actual: dict[str, list[tuple[float, bytes]]] = {HOST: [], CAN: []}
        #: What to add to the present time to get the recording's.
        self._shift = 0.0

    @property
    def expects_nothing(self) -> bool:
        return not any(self._times.values())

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
        playing: Playing,
        cues: Sequence[Cue],
        timed: Sequence[Cue],
        changes: Iterable[tuple[float, Callable[[], None]]] = (),
    ) -> dict[str, Tally]:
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
        self._await(playing, float("inf"))
        playing.wait(AFTERGLOW)
        ways = {TO_CAN: CAN, TO_HOST: HOST}
        return {way: self._compare(way, side, cues) for way, side in ways.items() if side in self._sides}

    def _await(self, playing: Playing, moment: float) -> bool:
        owed = {side: self._totals[side][bisect_right(times, moment)] for side, times in self._times.items()}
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

    def _compare(self, way: str, side: str, cues: Sequence[Cue]) -> Tally:
        decoding = LiveDecoding()
        records = decoding.records(e for e in self._recorded if _side(e) in (side, "")) + decoding.flush()
        causes = [cue for cue in cues if isinstance(cue.item, Frame) == (side == HOST)] or list(cues)
        dues = []
        for record in records if side == CAN else self._whole(records):
            if record.kind != "note" and not (isinstance(record.value, Frame) and record.value.error):
                cause = causes[max(0, bisect_right(causes, record.time or 0.0, key=lambda cue: cue.time) - 1)]
                dues.append(ExpectedOutput(record.time or 0.0, cause.item, _forms(record)))
        output = TimedBytes(self._actual[side], framed=side == CAN)
        whole = Stretch(self._unit.settings, 0.0, 0.0, idle_before=True, idle_after=True)
        alignment = Alignment(dues, output, _ANY_TIME)
        diagnosis = Diagnosis(way, whole, alignment, cutter=partial(frame_sizes, whole.settings))
        diagnosis.pair_reordered()
        return diagnosis.finish(-float("inf"))

    def _whole(self, records: list[Record]) -> list[Record]:
        """With all the bytes of each fault, of which a decoder keeps only a sample."""
        data, at = b"".join(event.data for event in self._recorded if isinstance(event, Chunk)), 0
        for record in records:
            size = getattr(record.value, "length", 0) if record.kind == "fault" else len(record.raw)
            record.raw, at = data[at : at + size], at + size
        return records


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
