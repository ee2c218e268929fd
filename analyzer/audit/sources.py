"""Gets the entries to audit from one capture, or from a log of each side.

Two logs are put on the host log's clock and merged. The time that only one of them covers is marked as an outage.
Neither is held in memory, so each is read once to learn what it covers, and again to be judged.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby, islice
from math import inf
from statistics import median
from typing import Any
from zlib import crc32

import numpy as np

from analyzer.audit.diagnosis import MIN_GRACE
from analyzer.audit.model import Rules
from analyzer.audit.sides import NOTHING, Pieces
from analyzer.core.entries import (
    AnyEntry,
    BusFrame,
    Chunk,
    ChunkBatch,
    Entries,
    FrameBatch,
    Note,
    Problem,
    Traffic,
    repeated,
)
from analyzer.errors import InputError
from dissectors.frame import FD_LENGTHS

#: How many frames are looked for in the host bytes to find the offset between two clocks, and among how many
#: different ones they are chosen.
_PROBES, _CANDIDATES = 200, 20_000
#: Seconds by which the clocks of two logs are taken to disagree, whatever the offset.
CLOCK_ERROR = 0.05
#: How many single entries are made into one batch.
_BATCH = 4096
#: What a log is merged in: runs of one side, and the single entries between them.
_Run = ChunkBatch | FrameBatch | Note | Problem


def one_bus(entries: Iterable[AnyEntry], name: str, wanted: str | None) -> Entries:
    """A unit is on one bus, so of a file with more, one must be `wanted`."""
    chosen = wanted

    def is_chosen(channel: str) -> bool:
        nonlocal chosen
        chosen = chosen or channel
        if channel != chosen and wanted is None:
            raise InputError(f"{name} has more than one bus ({chosen}, {channel}); choose with --channel")
        return channel == chosen

    for entry in entries:
        if isinstance(entry, FrameBatch | Traffic):
            frames = entry if isinstance(entry, FrameBatch) else entry.frames
            numbers = [
                n for n in np.bincount(frames.channel).nonzero()[0] if not is_chosen(frames.channels[n])
            ]
            kept = ~np.isin(frames.channel, numbers) if numbers else None
            if kept is None:
                yield entry
            elif isinstance(entry, FrameBatch):
                yield entry.select(kept)
            else:
                rows = entry.is_chunk.copy()
                rows[~entry.is_chunk] = kept
                yield Traffic(entry.chunks, frames.select(kept), entry.is_chunk[rows])
        elif not isinstance(entry, BusFrame) or is_chosen(entry.channel):
            yield entry


class _OneLog:
    """`entries` can be gone through more than once."""

    def __init__(self, name: str, entries: Iterable[AnyEntry]) -> None:
        self._name, self._entries = name, entries
        #: The first and last time of each kind of run.
        self._spans: dict[type, tuple[float, float]] = {}
        self.sends_frames = False
        for run in self.runs():
            first, last = self._spans.get(type(run), (inf, -inf))
            times = np.asarray(run.time)
            self._spans[type(run)] = min(first, float(times.min())), max(last, float(times.max()))
            self.sends_frames |= isinstance(run, FrameBatch) and bool((run.sent == 1).any())

    def has(self, kind: type) -> bool:
        return kind in self._spans

    def span(self, without: type) -> tuple[float, float]:
        firsts, lasts = zip(*(span for kind, span in self._spans.items() if kind is not without), strict=True)
        return min(firsts), max(lasts)

    def runs(self) -> Iterator[_Run]:
        """All with their times: a note that has none gets that of the entry before."""
        last: float | None = None
        for run in self._batched():
            if isinstance(run, Note | Problem):
                if (last := last if run.time is None else run.time) is not None:
                    yield replace(run, time=last)
            elif len(run):
                if np.isnan(run.time).any():
                    raise InputError(f"{self._name} has no times, and without them nothing can be paired")
                last = float(run.time[-1])
                yield run

    def _batched(self) -> Iterator[_Run]:
        entries: Iterator[Any] = (
            entry for entry in self._entries if not isinstance(entry, Chunk) or entry.data
        )
        for kind, group in groupby(entries, type):
            if kind is Traffic:
                yield from (run for traffic in group for run in (traffic.chunks, traffic.frames))
            elif kind in (Chunk, BusFrame):
                while singles := list(islice(group, _BATCH)):
                    yield ChunkBatch.collect(singles) if kind is Chunk else FrameBatch.collect(singles)
            else:
                yield from group


class TwoLogs:
    """`offset` is added to the times of the CAN log to give those of the host log; None finds it."""

    def __init__(self, logs: Sequence[tuple[str, Iterable[AnyEntry]]], offset: float | None) -> None:
        self._host, self._can = sorted(
            (_OneLog(*log) for log in logs), key=lambda log: not log.has(ChunkBatch)
        )
        if not self._host.has(ChunkBatch):
            raise InputError("neither log has host bytes; one must be of the unit's serial or network port")
        if not self._can.has(FrameBatch):
            raise InputError("the second side's log has no CAN frames; one log must be of the bus")
        self.offset = self._estimate() if offset is None else offset
        host, can = self._host.span(FrameBatch), [time + self.offset for time in self._can.span(ChunkBatch)]
        #: The time that both logs cover, and that either does.
        self.start, self.end = max(host[0], can[0]), min(host[1], can[1])
        self._first, self._last = min(host[0], can[0]), max(host[1], can[1])
        if self.start > self.end + Rules.timeout:
            raise InputError(
                f"the two logs share no time: the host log starts {host[0] - can[0] + self.offset:+.3f} s from "
                "the CAN log; give --offset SECONDS or --offset auto"
            )

    def entries(self) -> Entries:
        """Both in order. Nothing tells when a log began or ended, so a side counts as away outside its entries."""
        start, end = self.start - MIN_GRACE, self.end + MIN_GRACE
        away = [(self._first, "disconnected"), (start, "connected")] if self._first < start else []
        away += [(end, "disconnected")] if self._last > end else []
        notes = (Note(time, event, {"side": "log", "exact": True}) for time, event in away)
        return _merged(
            [notes, (run for run in self._host.runs() if not isinstance(run, FrameBatch)), self._bus()]
        )

    def _bus(self) -> Iterator[_Run]:
        for run in self._can.runs():
            if isinstance(run, FrameBatch):  # a listener calls every frame received
                sent = run.sent if self._can.sends_frames else repeated(-1, len(run), np.int8)
                yield replace(run, time=run.time + self.offset, sent=sent)
            elif not isinstance(run, ChunkBatch):
                yield replace(run, time=(run.time or 0.0) + self.offset)

    def _estimate(self) -> float:
        """From frames whose data is in each log once. Latency one way adds to the offset, and the other takes away."""
        probes, middles = self._probes(), []
        for sent in (True, False):
            times: dict[bytes, list[float]] = {data: [] for data in probes}
            host = NOTHING.reads
            for run in self._host.runs():
                if isinstance(run, ChunkBatch) and len(chunks := run.select((run.sent == 1) == sent)):
                    # The end of the bytes before stays, for data that lies across the two.
                    kept = min(len(host.data), FD_LENGTHS[-1])
                    host = Pieces.join([host.cut(len(host.data) - kept, len(host.data)), Pieces.of(chunks)])
                    for data, found in times.items():
                        at = max(0, kept - len(data) + 1) - 1
                        while len(found) < 2 and (at := host.data.find(data, at + 1)) >= 0:
                            found.append(float(host.times[host.piece_at(at)]))
            if gaps := [found[0] - probes[data] for data, found in times.items() if len(found) == 1]:
                middles.append(median(gaps))
        if not middles:
            raise InputError("no frame's data is in both logs exactly once, so give the offset in seconds")
        return sum(middles) / len(middles)

    def _probes(self) -> dict[bytes, float]:
        """Data that is in the CAN log once, with its time. Of too many kinds, only those with certain hashes count."""
        times: dict[bytes, float | None] = {}
        one_in = 1
        for run in self._can.runs():
            for frame, time in (
                zip(run.frames(), run.time.tolist(), strict=True) if isinstance(run, FrameBatch) else ()
            ):
                # Shorter data turns up by chance. The first byte may be a Modbus control byte, unseen by the host.
                data = frame.data[1:] if len(frame.data) > 4 else frame.data
                if len(data) >= 3 and not crc32(data) % one_in:
                    times[data] = None if data in times else time
            while len(times) > _CANDIDATES:
                one_in *= 2
                times = {data: time for data, time in times.items() if not crc32(data) % one_in}
        unique = [(data, time) for data, time in times.items() if time is not None]
        return dict(unique[:: max(1, len(unique) // _PROBES)])


def _merged(logs: Sequence[Iterator[_Run]]) -> Entries:
    """In the order of their times. Only one of the `logs` has chunks, and only one has frames."""
    heads = {log: head for log in logs if (head := next(log, None)) is not None}
    while heads:
        until = min(np.asarray(head.time).max() for head in heads.values())
        # A note holds from its time on, so it goes before the traffic of that same time.
        noted = any(isinstance(head, Note | Problem) and head.time == until for head in heads.values())
        chunks, frames, singles = None, NOTHING.frames, []
        for log, head in list(heads.items()):
            rest: _Run | None = head
            if isinstance(head, ChunkBatch | FrameBatch):
                count = int(
                    np.maximum.accumulate(head.time).searchsorted(until, "left" if noted else "right")
                )
                if isinstance(head, FrameBatch):
                    frames = head.select(slice(count))
                elif count:
                    chunks = head.select(slice(count))
                rest = head.select(slice(count, None)) if count < len(head) else next(log, None)
            elif head.time == until:
                singles.append(head)
                rest = next(log, None)
            if rest is None:
                del heads[log]
            else:
                heads[log] = rest
        if chunks is not None:
            yield Traffic(
                chunks, frames, np.append(chunks.time, frames.time).argsort(kind="stable") < len(chunks)
            )
        elif len(frames):
            yield frames
        yield from singles
