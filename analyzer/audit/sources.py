"""Gets the entries to audit from one capture, or from a log of each side.

Two logs are put on the host log's clock and merged. The time that only one of them covers is marked as an outage.
"""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from statistics import median

from analyzer.audit.diagnosis import MIN_GRACE
from analyzer.audit.model import Rules
from analyzer.audit.timed_bytes import TimedBytes
from analyzer.core.entries import BusFrame, Chunk, Entry, Note, Problem
from analyzer.errors import InputError

#: How many frames are looked for in the host bytes to find the offset between two clocks.
_PROBES = 200
#: Seconds by which the clocks of two logs are taken to disagree, whatever the offset.
CLOCK_ERROR = 0.05


def one_bus(entries: Iterable[Entry], name: str, wanted: str | None) -> Iterator[Entry]:
    """A unit is on one bus, so of a file with more, one must be `wanted`."""
    chosen = wanted
    for entry in entries:
        if isinstance(entry, BusFrame):
            chosen = chosen or entry.channel
            if entry.channel != chosen:
                if wanted is not None:
                    continue
                buses = f"{chosen}, {entry.channel}"
                raise InputError(f"{name} has more than one bus ({buses}); choose with --channel")
        yield entry


def _timed(entries: Iterable[Entry], name: str) -> list[Entry]:
    kept, last = list(entries), None
    for entry in kept:
        if entry.time is None and isinstance(entry, Problem | Note):
            entry.time = last
        elif entry.time is None and (isinstance(entry, BusFrame) or entry.data):  # type: ignore[union-attr]
            raise InputError(f"{name} has no times, and without them nothing can be paired")
        last = entry.time
    return [entry for entry in kept if entry.time is not None]


class TwoLogs:
    """`offset` is added to the times of the CAN log to give those of the host log; None finds it."""

    def __init__(self, logs: Sequence[tuple[str, Iterable[Entry]]], offset: float | None) -> None:
        sides = [_timed(entries, name) for name, entries in logs]
        sides.sort(key=lambda entries: not any(isinstance(entry, Chunk) for entry in entries))
        self._host = [entry for entry in sides[0] if not isinstance(entry, BusFrame)]
        self._can = [entry for entry in sides[1] if not isinstance(entry, Chunk)]
        if not any(isinstance(entry, Chunk) for entry in self._host):
            raise InputError("neither log has host bytes; one must be of the unit's serial or network port")
        frames = [entry for entry in self._can if isinstance(entry, BusFrame)]
        if not frames:
            raise InputError("the second side's log has no CAN frames; one log must be of the bus")
        if not any(frame.sent for frame in frames):  # a listener calls every frame received
            for frame in frames:
                frame.sent = None
        self.offset = self._estimate(frames) if offset is None else offset
        for entry in self._can:
            entry.time = _time(entry) + self.offset
        spans = [(min(map(_time, side)), max(map(_time, side))) for side in (self._host, self._can)]
        #: The time that both logs cover.
        self.start, self.end = max(span[0] for span in spans), min(span[1] for span in spans)
        if self.start > self.end + Rules.timeout:
            apart = spans[0][0] - spans[1][0] + self.offset
            raise InputError(
                f"the two logs share no time: the host log starts {apart:+.3f} s from the CAN log; "
                "give --offset SECONDS or --offset auto"
            )

    def entries(self) -> Iterator[Entry]:
        """Both in order. Nothing tells when a log began or ended, so a side counts as away outside its entries."""
        first, last = min(_time(self._host[0]), _time(self._can[0])), max(map(_time, self._host + self._can))
        start, end = self.start - MIN_GRACE, self.end + MIN_GRACE
        away = [(first, "disconnected"), (start, "connected")] if first < start else []
        away += [(end, "disconnected")] if last > end else []
        notes = [Note(time, event, {"side": "log", "exact": True}) for time, event in away]
        return heapq.merge(notes, self._host, self._can, key=_time)

    def _estimate(self, frames: list[BusFrame]) -> float:
        """From frames whose data is in each log once. Latency one way adds to the offset, and the other takes away."""
        times_of: dict[bytes, list[float]] = {}
        for entry in frames:
            # Shorter data turns up by chance. The first byte may be a Modbus control byte, which the host never sees.
            if len(data := entry.frame.data) >= 3:
                times_of.setdefault(data[1:] if len(data) > 4 else data, []).append(_time(entry))
        unique = [(data, times[0]) for data, times in times_of.items() if len(times) == 1]
        unique = unique[:: max(1, len(unique) // _PROBES)]
        middles = []
        for sent in (True, False):
            chunks = [e for e in self._host if isinstance(e, Chunk) and e.data and bool(e.sent) == sent]
            host = TimedBytes([(_time(chunk), chunk.data) for chunk in chunks])
            found = ((host.data.find(data), host.data.rfind(data), time) for data, time in unique)
            if gaps := [host.time_at(first) - time for first, last, time in found if first == last >= 0]:
                middles.append(median(gaps))
        if not middles:
            raise InputError("no frame's data is in both logs exactly once, so give the offset in seconds")
        return sum(middles) / len(middles)


def _time(entry: Entry) -> float:
    return entry.time or 0.0
