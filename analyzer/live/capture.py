"""Records ports until a limit is reached or someone stops it."""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf

from analyzer.devices.adapter import Adapter, settings_command
from analyzer.devices.settings import AdapterSettings
from analyzer.errors import BenchError
from analyzer.formats.entries import BusFrame, Chunk, Note
from analyzer.live.capture_file import CaptureFile, ReaderGone
from analyzer.live.decoding import LiveDecoding
from analyzer.live.ports import HOST, Event, Ports, now
from analyzer.live.target import Target
from analyzer.live.view import View

#: Seconds between writes to the file.
FLUSH_EVERY = 0.05
_SETTINGS_COMMANDS = (b"\xaa\x55\x02", b"\xaa\x55\x12")


@dataclass
class Totals:
    received: int = 0
    sent: int = 0
    frames: int = 0
    outages: int = 0

    def __str__(self) -> str:
        parts = [
            f"{self.received} bytes from the unit",
            f"{self.sent} to it",
            f"{self.frames} frames from the CAN interface",
        ]
        return ", ".join(parts + [f"outages: {self.outages}"] * bool(self.outages))


class Capture:
    """With `set_up`, the adapter is given the target's settings at the start and after each reconnection."""

    def __init__(
        self,
        ports: Ports,
        target: Target,
        file: CaptureFile | None,
        view: View | None,
        say: Callable[[str], None],
        *,
        set_up: bool = False,
    ) -> None:
        self.totals = Totals()
        self._ports, self._target, self._file, self._view, self._say = ports, target, file, view, say
        self._set_up = set_up
        self._counting = LiveDecoding()
        self._left = inf

    def begin(self) -> None:
        """Create the file and start reading."""
        note = self._target.note(now()) if HOST in self._ports else None
        self._keep([*filter(None, [note]), self._ports.opening_note()])
        self._ports.start()
        self._configure()

    def run(self, stop: threading.Event, seconds: float | None = None, count: int | None = None) -> None:
        end, self._left = now() + (seconds or inf), count or inf
        with suppress(ReaderGone):
            while self._left > 0 and now() < end and not stop.wait(min(FLUSH_EVERY, end - now())):
                self._keep(self._ports.take())
            self._ports.post(Note(None, "stop", {}))
            self._ports.stop()
            self._keep(self._ports.take())

    def _configure(self) -> None:
        if self._set_up and isinstance(self._target.settings, AdapterSettings):
            with suppress(BenchError):  # the reader notes that the port has gone, and it is tried again
                self._ports.put(settings_command(self._target.settings))

    def _keep(self, events: list[Event]) -> None:
        kept: list[Event] = []
        for event in events:
            if self._left <= 0:
                break
            if self._left < inf or isinstance(event, Note):
                event = self._counted(event)
            kept.append(event)
            if isinstance(event, BusFrame):
                self.totals.frames += 1
            elif isinstance(event, Note):
                kept += self._noted(event)
            elif event.sent:
                self.totals.sent += len(event.data)
                self._follow(event.data)
            else:
                self.totals.received += len(event.data)
        if self._file:
            self._file.write(kept)
        if self._view:
            self._view.show([e for e in kept if not isinstance(e, Note) or e.event == "settings"])

    def _counted(self, event: Event) -> Event:
        """The event, cut after the last frame that the count allows."""
        counted = [r for r in self._counting.records([event]) if r.kind not in ("note", "fault")]
        if len(counted) > self._left and isinstance(event, Chunk):
            surplus, last = counted[int(self._left)], counted[-1]
            at = event.data.rfind(last.raw) - ((last.offset or 0) - (surplus.offset or 0))
            event = replace(event, data=event.data[:at]) if at > 0 else event
        self._left -= len(counted)
        return event

    def _noted(self, note: Note) -> list[Event]:
        side = note.details.get("side")
        if note.event == "text":
            self._say(str(note.details["text"]))
        elif note.event == "disconnected":
            self.totals.outages += 1
            self._say(f"waiting for the {side} port: {note.details['reason']}")
        elif note.event == "connected":
            self._say(f"the {side} port is connected")
            if side == HOST:
                self._configure()
                again = self._target.note(note.time or 0.0)  # so that no frame is joined across the gap
                return [again] if again else []
        return []

    def _follow(self, data: bytes) -> None:
        """Keep up with a tapped program's settings command, for the files that start after it."""
        settings = self._target.settings
        if self._file and isinstance(settings, AdapterSettings) and data.startswith(_SETTINGS_COMMANDS):
            model = Adapter(settings)
            model.from_host(data)
            if model.settings != settings:
                self._target = replace(
                    self._target, settings=model.settings, stated=tuple(settings.as_json())
                )
                self._file.remember(self._target.note(now()))
