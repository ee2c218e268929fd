"""Cuts a capture into stretches, each with the settings that were in force.

A stretch ends at a note of new settings, and where the unit enters or leaves AT mode. A long stretch is handed
on in parts, so that it is never held whole.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from analyzer.audit.at_changes import AtChanges
from analyzer.audit.identity import AT_MODE, UNKNOWN, Identity
from analyzer.audit.model import Stretch
from analyzer.audit.outages import Span, around_outages
from analyzer.audit.sides import Collector, Part
from analyzer.core.entries import AnyEntry, BusFrame, Chunk, FrameBatch, Note, Problem, Traffic
from analyzer.devices.unit import Description
from analyzer.errors import InputError

CONFIGURING = "the settings were being changed"
AT_UNKNOWN = "an AT command whose effect is not known changed the settings"
#: Seconds before a port is seen to be gone in which it may already have been.
FAILURE_DELAY = 0.25
#: A file's traffic is handed on when this many packets have gathered. That of the last seconds stays behind, since
#: a capture of two interfaces is not strictly in order, and a note may reach back.
PART_SIZE, DISORDER = 1 << 14, 3.0
_NO_TIMES = "the capture has no times, and without them nothing can be paired"
_NO_DIRECTION = "the host bytes have no direction; all are taken to come from the unit"


class OutOfOrder(InputError):
    """Traffic has turned up for a time that has been handed on."""


class CaptureSplitter:
    def __init__(self, said: Description) -> None:
        """`said` is what the user says of the unit, which overrules the capture."""
        #: What a reader of the report should know of how the capture was read, as an ordered set.
        self.remarks: dict[str, None] = {}
        #: The sides that are known to have been recorded, silent or not.
        self.sides: set[str] = set()
        self._said = said
        # Refuse a bad setting before a long file is read. Alone, it may lack an `extended` that the file has.
        replace(said, values={"extended": True, **said.values}).resolve()
        self._noted: Mapping[str, Any] = {}
        self._skipped = ""
        self._at = AtChanges()
        self._traffic = Collector()
        #: Since when each side that is disconnected has been so.
        self._away: dict[str, float] = {}
        self._last_time = -inf
        self._begin(inf, "")

    def _begin(self, time: float, skipped: str) -> None:
        self._stretch = Stretch(UNKNOWN, time, time, idle_before=self._skipped == CONFIGURING)
        self._skipped, self._stopped = skipped, inf
        #: Spans of the present stretch in which one side was not being recorded.
        self._outages: list[Span] = []
        #: The time up to which it has been handed on.
        self._handed = -inf
        self._identity: Identity | None = None
        #: Its last three writes, which may be ``+++``.
        self._last_writes: list[tuple[float, bytes]] = []

    def stretches(self, entries: Iterable[AnyEntry]) -> Iterator[Stretch]:
        """Each stretch whole, with its traffic in lists."""
        return (part.listed() for part in self.parts(entries, inf) if len(part.sides))

    def parts(self, entries: Iterable[AnyEntry], size: float = PART_SIZE) -> Iterator[Part]:
        """Parts of about `size` packets; some are empty. Raises OutOfOrder."""
        limit = size
        for entry in entries:
            yield from self.feed(entry)
            if self._traffic.count >= limit:
                yield from self.hand_on(self._last_time - DISORDER)
                limit = max(size, 2 * self._traffic.count)
        yield from self.finish()

    def feed(self, entry: AnyEntry) -> Iterator[Part]:
        """Takes the next entry, and gives the parts that it ends."""
        if isinstance(entry, FrameBatch | Traffic):
            yield from self._batch(entry)
            return
        is_traffic = isinstance(entry, BusFrame) or (isinstance(entry, Chunk) and bool(entry.data))
        if entry.time is None and is_traffic:
            raise InputError(_NO_TIMES)
        time = self._last_time if entry.time is None else entry.time
        if self._stretch.start == inf and time > -inf:
            self._stretch.start = time
        if is_traffic and time < self._handed:
            raise self._out_of_order(time)
        if isinstance(entry, BusFrame):
            self._traffic.add(entry)
        elif isinstance(entry, Chunk):
            yield from self._chunk(time, entry)
        elif isinstance(entry, Note):
            yield from self._note(time, entry)
        else:
            self._problem(time, entry)
        self._last_time = max(self._last_time, time)
        # `check` gives a verdict only once the unit has had time for everything.
        self._stretch.idle_after = isinstance(entry, Note) and entry.event == "verdict"

    def hand_on(self, until: float) -> Iterator[Part]:
        """Gives the traffic before `until`, after which no older entry may be fed."""
        if until > max(self._handed, self._stretch.start):
            sides = self._traffic.take()
            self._traffic.add(sides.between(until, inf))
            stretch = replace(self._stretch, end=until, idle_after=False, unfinished=True)
            yield from self._parts(Part(stretch, sides.between(-inf, until)))
            ended = [span for span in self._outages if span[1] < until]
            self._outages = [span for span in self._outages if span[1] >= until]
            self._outages += [(-inf, max(end for _, end in ended))] if ended else []
            self._handed = until

    def finish(self) -> Iterator[Part]:
        return self._cut(self._last_time, "")

    def _out_of_order(self, time: float) -> OutOfOrder:
        return OutOfOrder(
            f"the capture's times go back from {self._last_time:.3f} to {time:.3f}; "
            "sort it with Wireshark's reordercap"
        )

    def _batch(self, batch: FrameBatch | Traffic) -> Iterator[Part]:
        if isinstance(batch, Traffic) and (self._skipped == AT_MODE or self._may_enter_at_mode(batch)):
            for entry in batch.entries():
                yield from self.feed(entry)
            return
        times = (
            batch.time if isinstance(batch, FrameBatch) else np.append(batch.chunks.time, batch.frames.time)
        )
        if not len(times):
            return
        if np.isnan(first := float(times.min())):
            raise InputError(_NO_TIMES)
        if first < self._handed:
            raise self._out_of_order(first)
        if isinstance(batch, Traffic):
            writes = batch.chunks.select((batch.chunks.sent == 1).nonzero()[0][-3:]).entries()
            self._last_writes = [*self._last_writes, *((w.time or 0.0, w.data) for w in writes)][-3:]
            if (batch.chunks.sent < 0).any():
                self.remarks.setdefault(_NO_DIRECTION)
        self._traffic.add(batch)
        self._stretch.start = first if self._stretch.start == inf else self._stretch.start
        self._last_time, self._stretch.idle_after = max(self._last_time, float(times.max())), False

    def _may_enter_at_mode(self, batch: Traffic) -> bool:
        """Whether a read of one letter follows a short write that ends in a plus."""
        chunks = batch.chunks
        last_bytes, written = (
            np.frombuffer(chunks.buffer, np.uint8)[chunks.starts + chunks.sizes - 1],
            chunks.sent == 1,
        )
        before = any(data.endswith(b"+") for _, data in self._last_writes[-1:])
        plus = np.append(before, ((chunks.sizes <= 3) & (last_bytes == ord("+")))[written])
        return bool(
            (plus[written.cumsum()] & ~written & (chunks.sizes == 1) & (last_bytes | 0x20 == ord("a"))).any()
        )

    def _chunk(self, time: float, chunk: Chunk) -> Iterator[Part]:
        if not chunk.data:
            return
        if chunk.sent:
            self._traffic.add(chunk)
            self._last_writes = [*self._last_writes[-2:], (time, chunk.data)]
            if self._skipped == AT_MODE and self._at.leaves(chunk.data):
                yield from self._cut(time, "" if self._at.understood else AT_UNKNOWN)
            return
        if chunk.sent is None:
            self.remarks.setdefault(_NO_DIRECTION)
        if chunk.data in (b"a", b"A") and not self._skipped:  # the answer to +++
            last = self._last_writes
            if count := next((n for n in (1, 2, 3) if b"".join(data for _, data in last[-n:]) == b"+++"), 0):
                sides = self._traffic.take()
                self._traffic.add(
                    replace(sides, writes=sides.writes.cut(0, max(0, len(sides.writes.data) - 3)))
                )
                yield from self._cut(last[-count][0], AT_MODE)
        self._traffic.add(chunk)

    def _note(self, time: float, note: Note) -> Iterator[Part]:
        side = str(note.details.get("side"))
        if isinstance(sides := note.details.get("sides"), list) and note.event == "start":
            self.sides.update(map(str, sides))
            self._stopped = inf
        if note.details.get("framing") != "modbus-segments":  # the one framing that is of the bus
            self.sides.update({"settings": ["host"], "scenario": ["host", "can"]}.get(note.event, ()))
        if note.event == "configuring":
            yield from self._cut(time, CONFIGURING)
        elif note.event == "settings" and (note.details != self._noted or self._skipped):
            yield from self._cut(time, "")
            self._noted, self._at = note.details, AtChanges()
        elif note.event == "stop":
            self._stopped = time
        elif note.event == "disconnected":
            since = time if note.details.get("exact") else time - FAILURE_DELAY
            self._away.setdefault(side, max(since, self._handed))
        elif note.event == "connected" and side in self._away:
            self._outages.append((self._away.pop(side), max(time, self._handed)))
        elif note.event == "unacknowledged" and isinstance(began := note.details.get("since"), float):
            self._add_outage(min(began, time), time)  # these frames may never have reached the unit

    def _problem(self, time: float, problem: Problem) -> None:
        self.remarks.setdefault(f"the capture itself is damaged ({problem.cause})")
        if time > -inf:
            self._add_outage(min(time, max(self._last_time, time - FAILURE_DELAY)), time)

    def _add_outage(self, start: float, end: float) -> None:
        self._outages.append((max(start, self._handed), max(end, self._handed)))

    def _cut(self, time: float, next_skipped: str) -> Iterator[Part]:
        self._stretch.end = min(self._stopped, max(time, self._last_time))
        if self._traffic.count or self._handed > -inf:
            yield from self._parts(Part(self._stretch, self._traffic.take()))
        self._begin(time, next_skipped)

    def _parts(self, whole: Part) -> Iterator[Part]:
        stretch, outages = whole.stretch, self._outages + [(since, inf) for since in self._away.values()]
        stretch.skipped = self._skipped
        if not stretch.skipped:
            identity = self._identity or Identity(self._said, self._noted, self._at.applied, self.remarks)
            identity.look_at(whole.sides)
            self._identity, stretch.settings, stretch.skipped = identity, identity.settings, identity.skipped
            if stretch.settings.socket_a == "udp-server" and not stretch.idle_before:
                # It has nobody to send to until somebody has written to it.
                outages.append((-inf, min(stretch.end, identity.first_host_time)))
        parts = around_outages(whole, outages, self._handed) if outages and not stretch.skipped else [whole]
        for part in parts:
            yield Part(replace(part.stretch, continued=self._stretch.continued), part.sides)
            self._stretch.continued |= bool(len(part.sides)) and not part.stretch.skipped
