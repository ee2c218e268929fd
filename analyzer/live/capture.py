"""Records ports until a limit is reached or someone stops it, for ``canproof capture`` and for Wireshark."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf

from analyzer.core import stopping
from analyzer.core.clock import now
from analyzer.core.entries import BusFrame, Chunk, Note
from analyzer.decode.driver import LiveDecoding
from analyzer.devices.adapter import Adapter, settings_command
from analyzer.devices.settings import Settings
from analyzer.errors import BenchError
from analyzer.links import CAN, HOST
from analyzer.links.ports import Event, Ports
from analyzer.live.capture_file import CaptureFile, ReaderGone
from analyzer.live.view import View

#: Seconds between writes to the file.
FLUSH_EVERY = 0.05
#: Reads are joined into one packet up to this many bytes.
LONGEST_PACKET = 2048
_SETTINGS_COMMANDS = (b"\xaa\x55\x02", b"\xaa\x55\x12")


def news(note: Note) -> str:
    """What to tell the user of a note while it happens; empty if nothing."""
    details = note.details
    match note.event:
        case "text":
            return str(details["text"])
        case "disconnected":
            return f"waiting for the {details['side']} port: {details['reason']}"
        case "connected":
            return f"the {details['side']} port is connected"
        case "bus":
            return f"the CAN interface is {details['state']}"
        case "problem":
            return f"data was lost on this computer: {details['detail']}"
    return ""


@dataclass
class CaptureTotals:
    received: int = 0
    sent: int = 0
    frames: int = 0
    error_frames: int = 0
    outages: int = 0
    losses: int = 0

    def __str__(self) -> str:
        parts = [
            f"{self.received} bytes from the unit",
            f"{self.sent} to it",
            f"{self.frames} frames from the CAN interface",
        ]
        troubles = {"error frames": self.error_frames, "outages": self.outages, "losses": self.losses}
        return ", ".join(parts + [f"{name}: {count}" for name, count in troubles.items() if count])


class Capture:
    """`unit` is the note that tells readers of the file what is known of the unit's `settings`.

    With `set_up`, the adapter is given those settings at the start and after each reconnection. With a
    `packet_gap`, reads of the host port that are fewer seconds apart are recorded as one. `watch` is given all that
    is recorded, every `FLUSH_EVERY` seconds.
    """

    def __init__(
        self,
        ports: Ports,
        settings: Settings,
        unit: Note | None,
        file: CaptureFile | None,
        view: View | None = None,
        say: Callable[[str], None] = lambda text: None,
        *,
        set_up: bool = False,
        packet_gap: float = 0.0,
        watch: Callable[[list[Event]], None] | None = None,
    ) -> None:
        self.totals, self._watch = CaptureTotals(), watch
        self._ports, self._settings, self._unit = ports, settings, unit
        self._file, self._view, self._say = file, view, say
        self._set_up, self._packet_gap = set_up, packet_gap
        #: The events from the start of a packet that may not have ended, and the time of its last read.
        self._held: list[Event] = []
        self._last_read = 0.0
        self._counting = LiveDecoding()
        self._left = inf

    def begin(self, *notes: Note) -> None:
        """Create the file, with the unit's note and these, and start reading."""
        self._keep([*filter(None, [self._unit]), *notes])
        for notice in self._ports.can.notices if CAN in self._ports else ():
            self._ports.post(Note(None, "text", {"text": notice}))
        self._ports.start()
        self._configure()

    def run(
        self,
        seconds: float | None = None,
        count: int | None = None,
        until: Callable[[], bool] = stopping.requested,
    ) -> None:
        """Raises BenchError when a port fails and `ports` does not reconnect."""
        end, self._left = now() + (seconds or inf), count or inf
        with suppress(ReaderGone):
            try:
                while self._left > 0 and (left := end - now()) > 0 and not until():
                    time.sleep(min(FLUSH_EVERY, left))
                    self._keep(self._packets(self._ports.take()))
                self._ports.post(Note(None, "stop", {}))
                self._ports.stop()
                self._keep(self._packets(self._ports.take()))
            finally:
                if self._held:
                    self._keep(self._held)

    def _packets(self, events: list[Event]) -> list[Event]:
        """`events` with close reads joined, up to the start of a packet that may still grow."""
        if not self._packet_gap:
            return events
        done: list[Event] = []
        for event in events:
            packet = self._held[0] if self._held else None
            if not isinstance(event, Chunk) or event.sent:
                (self._held if packet else done).append(event)
                continue
            close = (event.time or 0.0) - self._last_read < self._packet_gap
            if isinstance(packet, Chunk) and close and len(packet.data) < LONGEST_PACKET:
                packet.data += event.data
            else:
                done, self._held = done + self._held, [event]
            self._last_read = event.time or 0.0
        if now() - self._last_read >= self._packet_gap:
            done, self._held = done + self._held, []
        return done

    def _configure(self) -> None:
        if self._set_up and self._settings.has("commands"):
            with stopping.shielded(), suppress(BenchError):  # the reader notes that the port has gone
                self._ports.put(settings_command(self._settings))

    def _keep(self, events: list[Event]) -> None:
        kept: list[Event] = []
        for event in events:
            if self._left <= 0:
                break
            if self._left < inf or isinstance(event, Note):
                event = self._counted(event)
            kept.append(event)
            if isinstance(event, BusFrame):
                self.totals.frames += not event.frame.error
                self.totals.error_frames += event.frame.error
            elif isinstance(event, Note):
                kept += self._noted(event)
            elif event.sent:
                self.totals.sent += len(event.data)
                self._follow(event.data)
            else:
                self.totals.received += len(event.data)
        if self._file:
            self._file.write(kept)
        if self._watch:
            self._watch(kept)
        if self._view:
            self._view.show([e for e in kept if not isinstance(e, Note) or e.event == "settings"])

    def _counted(self, event: Event) -> Event:
        """The event, cut after the last frame that the count allows."""
        if isinstance(event, BusFrame) and event.frame.error:
            return event
        counted = [r for r in self._counting.records([event]) if r.kind not in ("note", "fault")]
        if len(counted) > self._left and isinstance(event, Chunk):
            surplus, last = counted[int(self._left)], counted[-1]
            at = event.data.rfind(last.raw) - ((last.offset or 0) - (surplus.offset or 0))
            event = replace(event, data=event.data[:at]) if at > 0 else event
        self._left -= len(counted)
        return event

    def _noted(self, note: Note) -> list[Event]:
        if text := news(note):
            self._say(text)
        self.totals.outages += note.event == "disconnected"
        self.totals.losses += note.event == "problem"
        if note.event == "connected" and note.details["side"] == HOST:
            self._configure()
            if self._unit and self._ports.reconnects:  # said again, so that no frame is joined across the gap
                return [replace(self._unit, time=note.time)]
        return []

    def _follow(self, data: bytes) -> None:
        """Keep up with a tapped program's settings command, for the files that start after it."""
        settings = self._settings
        if self._file and settings.has("commands") and data.startswith(_SETTINGS_COMMANDS):
            model = Adapter(settings)
            model.from_host(data)
            if model.settings != settings and self._unit:
                details = {**self._unit.details, "settings": model.settings.as_json()}
                self._settings, self._unit = model.settings, Note(now(), "settings", details)
                self._file.remember(self._unit)
