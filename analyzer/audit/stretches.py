"""Cuts a capture into stretches, each with the settings that were in force.

A stretch ends at a note of new settings, and where the unit enters or leaves AT mode. Its settings come from the
capture's notes, or else from detection; then from the user; and last from the AT commands that were seen.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from math import inf
from typing import Any

from analyzer.audit.at_changes import AtChanges
from analyzer.audit.model import Stretch, TimedFrame
from analyzer.audit.network import without_peer
from analyzer.audit.outages import around_outages
from analyzer.core.entries import BusFrame, Chunk, Entry, Note, Problem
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
#: How many reads, writes or bytes are looked at to detect the framing.
_SAMPLE = 4096


#: What a stretch has until its own settings are known.
_UNKNOWN = Description().resolve().settings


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
        self._stretch = Stretch(_UNKNOWN, inf, inf)
        #: Since when each side that is disconnected has been so.
        self._away: dict[str, float] = {}
        #: Spans of the present stretch in which one side was not being recorded.
        self._outages: list[tuple[float, float]] = []
        self._last_time, self._stopped = -inf, inf

    def stretches(self, entries: Iterable[Entry]) -> Iterator[Stretch]:
        for entry in entries:
            time = entry.time
            if time is None:
                if isinstance(entry, BusFrame) or (isinstance(entry, Chunk) and entry.data):
                    raise InputError("the capture has no times, and without them nothing can be paired")
                time = self._last_time
            if self._stretch.start == inf and time > -inf:
                self._stretch.start = time
            if isinstance(entry, BusFrame):
                if not entry.frame.error:
                    self._stretch.frames.append(TimedFrame(time, entry.frame, entry.sent))
            elif isinstance(entry, Chunk):
                yield from self._chunk(time, entry)
            elif isinstance(entry, Note):
                yield from self._note(time, entry)
            else:
                self._problem(time, entry)
            self._last_time = max(self._last_time, time)
            # `check` gives a verdict only once the unit has had time for everything.
            self._stretch.idle_after = isinstance(entry, Note) and entry.event == "verdict"
        yield from self._cut(self._last_time, "")

    def _chunk(self, time: float, chunk: Chunk) -> Iterator[Stretch]:
        stretch = self._stretch
        if not chunk.data:
            return
        if chunk.sent:
            stretch.writes.append((time, chunk.data))
            if self._skipped == AT_MODE and self._at.leaves(chunk.data):
                yield from self._cut(time, "" if self._at.understood else AT_UNKNOWN)
            return
        if chunk.sent is None:
            self.remarks.setdefault("the host bytes have no direction; all are taken to come from the unit")
        if chunk.data in (b"a", b"A") and stretch.writes and not self._skipped:  # the answer to +++
            count = next((n for n in (1, 2, 3) if b"".join(d for _, d in stretch.writes[-n:]) == b"+++"), 0)
            if count:
                began = stretch.writes[-count][0]
                del stretch.writes[-count:]
                yield from self._cut(began, AT_MODE)
        self._stretch.reads.append((time, chunk.data))

    def _note(self, time: float, note: Note) -> Iterator[Stretch]:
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
            self._away.setdefault(side, time if note.details.get("exact") else time - FAILURE_DELAY)
        elif note.event == "connected" and side in self._away:
            self._outages.append((self._away.pop(side), time))
        elif note.event == "unacknowledged" and isinstance(since := note.details.get("since"), float):
            self._outages.append((min(since, time), time))  # these frames may never have reached the unit

    def _problem(self, time: float, problem: Problem) -> None:
        self.remarks.setdefault(f"the capture itself is damaged ({problem.cause})")
        if time > -inf:
            self._outages.append((min(time, max(self._last_time, time - FAILURE_DELAY)), time))

    def _cut(self, time: float, next_skipped: str) -> Iterator[Stretch]:
        stretch, skipped = self._stretch, self._skipped
        self._stretch = Stretch(_UNKNOWN, time, time, idle_before=skipped == CONFIGURING)
        self._skipped = next_skipped
        outages, self._outages = self._outages, []
        stopped, self._stopped = self._stopped, inf
        if not len(stretch):
            return
        stretch.end = min(stopped, max(time, self._last_time))
        stretch.skipped = skipped or self._identify(stretch)
        outages += [(since, inf) for since in self._away.values()] + without_peer(stretch)
        yield from around_outages(stretch, outages) if outages and not stretch.skipped else [stretch]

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
            framing, found = self._detect(stretch, device)
            noted |= {"framing": framing, "unknown": False, "settings": found | noted["settings"]}
        unit = said.over(noted)
        if unit.profile().has("commands") and unit.framing in (None, "usbcan"):
            unit = replace(unit, values={"format": _adapter_format(stretch), **unit.values})
        if said.values.get("heartbeat") == "network" or "registration" in said.values:
            unit = replace(unit, values={"socket_a": "tcp-client", **unit.values})  # a server has neither
        stretch.settings = unit.resolve().settings
        if self._at.applied:
            stretch.settings = stretch.settings.replace(**self._at.applied)
        return ""

    def _detect(self, stretch: Stretch, device: str | None) -> tuple[str | None, dict[str, object]]:
        chunks = [Chunk(time, data, True) for time, data in stretch.writes[:_SAMPLE]]
        chunks += [Chunk(time, data, False) for time, data in stretch.reads[:_SAMPLE]]
        framings = [fit.framing for fit in detect(chunks)] if chunks else []
        for framing in framings:
            if converts(framing.name) and (device is None or DEVICES[device].speaks(framing.name)):
                self.remarks.setdefault(f"the capture names no framing; {framing} was detected")
                return framing.name, framing.settings
        if device is None and chunks and not self._said.values:
            raise InputError(
                "the capture does not say what the unit is, and no framing fits its bytes; "
                "give --device, and its settings with --set"
            )
        self.remarks.setdefault("the capture names no mode; the factory's, transparent, is assumed")
        return None, {}


def _adapter_format(stretch: Stretch) -> str:
    """The data format of the first frame that the adapter sent, or else that it was sent."""
    for pieces in (stretch.reads, stretch.writes):
        for event in decoder("usbcan").decode(b"".join(data for _, data in pieces[:64])[:_SAMPLE]):
            if isinstance(event, Item) and isinstance(event.value, Frame):
                return "fixed" if event.raw[1] == 0x55 else "variable"
    return "variable"
