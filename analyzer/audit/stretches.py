"""Cuts a capture into stretches, each with the settings that were in force.

A stretch ends at a note of new settings, and where the unit enters or leaves AT mode. Its settings come from the
capture's notes, or else from detection; then from the user; and last from the AT commands that were seen.
A long stretch is handed on in parts, so that it is never held whole.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from analyzer.audit.at_changes import AtChanges
from analyzer.audit.model import Stretch
from analyzer.audit.outages import Span, around_outages
from analyzer.audit.sides import Collector, Part, Sides
from analyzer.core.entries import AnyEntry, BusFrame, Chunk, FrameBatch, Note, Problem, Traffic
from analyzer.decode.detection import detect
from analyzer.devices.catalog import DEVICES
from analyzer.devices.framings import converts, noted_settings
from analyzer.devices.unit import Description
from analyzer.errors import InputError
from dissectors import Frame
from dissectors.streams import Item, decoder

CONFIGURING = "the settings were being changed"
AT_MODE = "the unit was in AT mode"
AT_UNKNOWN = "an AT command whose effect is not known changed the settings"
GATEWAY = "the Modbus gateway was on"
#: Seconds before a port is seen to be gone in which it may already have been.
FAILURE_DELAY = 0.25
#: How many reads, writes or bytes are looked at to detect the framing; and the bytes after which no more are added.
_SAMPLE, _SAMPLE_BYTES = 4096, 1 << 16
#: A file's traffic is handed on when this many packets have gathered. That of the last seconds stays behind, since
#: a capture of two interfaces is not strictly in order, and a note may reach back.
PART_SIZE, DISORDER = 1 << 14, 3.0
_NO_TIMES = "the capture has no times, and without them nothing can be paired"
_ASSUMED = "the capture names no mode; the factory's, transparent, is assumed"
_NO_DIRECTION = "the host bytes have no direction; all are taken to come from the unit"
#: What a stretch has until its own settings are known.
_UNKNOWN = Description().resolve().settings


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
        self._stretch = Stretch(_UNKNOWN, time, time, idle_before=self._skipped == CONFIGURING)
        self._skipped, self._stopped = skipped, inf
        #: Spans of the present stretch in which one side was not being recorded.
        self._outages: list[Span] = []
        #: The time up to which it has been handed on.
        self._handed = -inf
        #: Its first writes and reads, which tell the framing; and its last three writes, which may be ``+++``.
        self._first_writes: list[tuple[float, bytes]] = []
        self._first_reads: list[tuple[float, bytes]] = []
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
        stretch = whole.stretch
        stretch.skipped = self._skipped or self._identify_again(stretch, whole.sides)
        outages = self._outages + [(since, inf) for since in self._away.values()]
        if stretch.settings.socket_a == "udp-server" and not stretch.idle_before:
            # It has nobody to send to until somebody has written to it.
            first_times = (time for time, _ in self._first_writes[:1] + self._first_reads[:1])
            outages.append((-inf, min([stretch.end, *first_times])))
        for part in (
            around_outages(whole, outages, self._handed) if outages and not stretch.skipped else [whole]
        ):
            yield Part(replace(part.stretch, continued=self._stretch.continued), part.sides)
            self._stretch.continued |= bool(len(part.sides)) and not part.stretch.skipped

    def _identify_again(self, stretch: Stretch, sides: Sides) -> str:
        """Until there are reads and writes enough, each part may tell more of the unit."""
        known, count = self._stretch, len(self._first_writes) + len(self._first_reads)
        for sample, pieces in ((self._first_writes, sides.writes), (self._first_reads, sides.reads)):
            if len(sample) < _SAMPLE and sum(len(data) for _, data in sample) < _SAMPLE_BYTES:
                sample += pieces.listed(_SAMPLE - len(sample))
        if self._handed == -inf or count < min(_SAMPLE, len(self._first_writes) + len(self._first_reads)):
            known.skipped = self._identify(known)
        stretch.settings = known.settings
        return known.skipped

    def _identify(self, stretch: Stretch) -> str:
        """Gives a stretch its device and settings. Returns why it cannot be audited, if so."""
        said, device = self._said, self._noted.get("device")
        if device is not None and str(device) not in DEVICES:
            return f"the device {device} is not known; if it is your own, give --profile"
        if said.device and device and said.device != device:
            return f"it is of the {device}"
        noted: dict[str, Any] = {**self._noted, "settings": noted_settings(self._noted)}
        framing = said.framing or (noted.get("framing") if noted.get("unknown") is not True else None)
        gateway = said.values.get("gateway", noted["settings"].get("gateway", "off"))
        if gateway != "off" or framing == "modbus-tcp":
            return GATEWAY
        if framing and not converts(str(framing)):
            return AT_MODE if framing == "at" else f"a unit does not convert the framing {framing}"
        device = said.device or device
        if framing is None and "mode" not in said.values and (not device or len(DEVICES[device].modes) > 1):
            framing, found = self._detect(device)
            noted |= {"framing": framing, "unknown": False, "settings": found | noted["settings"]}
        unit = said.over(noted)
        if unit.profile().has("commands") and unit.framing in (None, "usbcan"):
            unit = replace(
                unit, values={"format": _adapter_format(self._first_reads, self._first_writes), **unit.values}
            )
        if said.values.get("heartbeat") == "network" or "registration" in said.values:
            unit = replace(unit, values={"socket_a": "tcp-client", **unit.values})  # a server has neither
        stretch.settings = unit.resolve().settings
        if self._at.applied:
            stretch.settings = stretch.settings.replace(**self._at.applied)
        return ""

    def _detect(self, device: str | None) -> tuple[str | None, dict[str, object]]:
        chunks = [Chunk(time, data, True) for time, data in self._first_writes]
        chunks += [Chunk(time, data, False) for time, data in self._first_reads]
        framings = [fit.framing for fit in detect(chunks)] if chunks else []
        for framing in framings:
            if converts(framing.name) and (device is None or DEVICES[device].speaks(framing.name)):
                self.remarks.setdefault(f"the capture names no framing; {framing} was detected")
                if self._handed > -inf:  # it was assumed for a part that had no host bytes
                    self.remarks.pop(_ASSUMED, None)
                return framing.name, framing.settings
        if device is None and chunks and not self._said.values:
            raise InputError(
                "the capture does not say what the unit is, and no framing fits its bytes; "
                "give --device, and its settings with --set"
            )
        self.remarks.setdefault(_ASSUMED)
        return None, {}


def _adapter_format(reads: list[tuple[float, bytes]], writes: list[tuple[float, bytes]]) -> str:
    """The data format of the first frame that the adapter sent, or else that it was sent."""
    for pieces in (reads, writes):
        for event in decoder("usbcan").decode(b"".join(data for _, data in pieces[:64])[:_SAMPLE]):
            if isinstance(event, Item) and isinstance(event.value, Frame):
                return "fixed" if event.raw[1] == 0x55 else "variable"
    return "variable"
