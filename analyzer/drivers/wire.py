"""The wire to a driver: the unit's port as the host side, and the driver's process as the CAN side.

Nothing is paced, since there is no line and no bus. Instead each write is timed, so that a failure can say how its
bytes were cut, and a pause that this computer made too long fails nobody.
"""

from dataclasses import replace

from analyzer.conformance.bench.wire import PIECE_GAP, Wire
from analyzer.conformance.language.steps import MAX_WRITTEN
from analyzer.conformance.record import LoggedWrite
from analyzer.core.clock import now
from analyzer.core.entries import BusFrame, Chunk
from analyzer.core.patterns import show
from analyzer.devices.settings import Settings
from analyzer.drivers.bench import DriverBench, framing_of
from analyzer.drivers.port import UnitPort
from analyzer.drivers.program import KEPT_TEXT, DriverProcess
from analyzer.drivers.traffic import STATUS, DriverTraffic
from analyzer.formats.recording import RecordingWriter
from analyzer.links import CAN, HOST
from analyzer.links.ports import Event
from dissectors import Frame
from dissectors.framings.usbcan import UsbCan, encode_command
from dissectors.streams import Command, Item

#: The longest pause within a frame that every driver must bear, in seconds.
BEARABLE_PAUSE = 0.1
#: How many of the driver's last lines a message quotes.
QUOTED_LINES = 8
#: A driver is stopped once it has printed this many frames more than it was given bytes and frames.
FLOOD = 1000


class Ended(Exception):
    """The driver's process has ended; the text says how."""


class DriverWire(Wire):
    other: DriverTraffic

    def __init__(self, bench: DriverBench, settings: Settings, recording: RecordingWriter | None) -> None:
        self._bench = bench
        self.program: DriverProcess | None = None
        self._running = False
        #: The start of what this run of the driver has written.
        self.opening = b""
        #: Whether the driver has delivered a frame since the last write. If not, it may hold half a frame.
        self.answered = True
        self._pause, self._frames_left = 0.0, FLOOD
        self._decoder, self._status_requests = UsbCan().decoder(), 0
        super().__init__("", settings, DriverTraffic(), recording, ideal=True)

    def attach_host(self, url: str | None = None) -> None:
        self.detach_host()
        self.port = UnitPort(self._bench.port_kind, "tcp" if self._bench.is_networked else "socket")
        self._ports.attach(HOST, lambda: self.port)
        self._host, self.host_url = self.port, self.port.url

    def reset(self, settings: Settings) -> None:
        """End the driver, and offer a new port on which nothing of that run is left."""
        self.stop()
        self.attach_host()
        self.settings, self.program = settings, None
        self.data.clear()
        self.frames.clear()
        self.other.sent.clear()
        self.other.ignores_commands = settings.has("commands")
        self._frames_left = FLOOD
        self.writes.clear()
        self.opening, self.answered, self.last_sent = b"", True, None
        self._decoder, self._status_requests = UsbCan().decoder(), 0
        self.announce(self._bench.device, settings)

    def launch(self) -> None:
        self.remark("the driver is started")
        self.program = DriverProcess(
            self._bench.launch(self.port.url, framing_of(self.settings)),
            lambda frame: self._ports.post(BusFrame(None, frame, False, CAN)),
        )
        self._running = True

    def stop(self) -> None:
        if self.program and self._running:
            self._running = False
            self.program.stop()

    def take_text(self) -> dict[str, str]:
        """What the driver has printed besides frames since the last call, by stream."""
        return self.program.take_text() if self.program else {}

    def last_words(self) -> str:
        """The end of that text, to follow a message."""
        lines = [line for text in self.take_text().values() for line in text.splitlines()[-QUOTED_LINES:]]
        return "".join([" It printed:" if lines else "", *(f"\n  {line}" for line in lines)])

    def close(self) -> None:
        self.stop()
        super().close()

    def pump(self, timeout: float) -> bool:
        """Raises Ended once the driver has ended and all that it printed has been taken in."""
        busy = super().pump(timeout)
        if self.program and self._running and not busy and self.program.has_ended:
            self.stop()
            super().pump(0)
            raise Ended(self.program.fate)
        if self._running and (self._frames_left < 0 or len(self.data) > MAX_WRITTEN):
            self.stop()
            raise Ended("the driver was stopped, since its output has no end")
        while self._status_requests and self.answered and self.attached:  # never into the middle of a frame
            self._status_requests -= 1
            self.offer(encode_command(STATUS))
        return busy

    def _take(self, event: Event) -> None:
        super()._take(event)
        if isinstance(event, BusFrame):
            self._frames_left += 1 if event.sent else -1
        elif isinstance(event, Chunk) and event.sent:
            self._frames_left += len(event.data)
        elif isinstance(event, Chunk):
            self.opening = (self.opening + event.data)[:KEPT_TEXT]
            for found in self._decoder.feed(event.data) if self.settings.has("commands") else ():
                if isinstance(found, Item) and isinstance(found.value, Command):
                    self._status_requests += found.value.code == STATUS

    def _record(self, event: Event) -> None:
        """A recording is made from the host's side, and holds only frames that a bus could carry."""
        if isinstance(event, BusFrame):
            try:
                event.frame.validate()
            except ValueError:
                return
        super()._record(replace(event, sent=not event.sent) if isinstance(event, Chunk | BusFrame) else event)

    @property
    def free_at(self) -> float:
        return self.now()

    def offer(self, data: bytes) -> None:
        """Write a whole message that is no part of a scenario."""
        self._ports.put(data)

    def pause(self, seconds: float) -> None:
        """Let `seconds` pass after the last write, by the real clock, which is the one that the driver has."""
        self._pause += seconds
        end = now() + seconds if self.answered else self.port.written_at + self._pause
        while (left := end - now()) > 0:
            self.pump(left)

    def write(self, *pieces: bytes, for_the_bus: bool = True) -> None:
        self.last_sent = b"".join(pieces)
        if self.answered:  # so it has borne any pause before
            self.mishap = ""
        for number, piece in enumerate(pieces):
            if number:
                self.pause(PIECE_GAP)
            before, meant = self.port.written_at, 0.0 if self.answered else self._pause
            self.answered, self._pause = False, 0.0
            self._ports.put(piece)
            real = self.port.written_at - before if self.writes else 0.0
            self.writes.append(LoggedWrite(round(real, 4), show(piece)))
            if 0 < meant <= BEARABLE_PAUSE < real:
                self.mishap = f"this computer made a pause of {meant * 1000:g} ms last {real * 1000:.0f} ms"
                self.remark(self.mishap)

    def send(self, frame: Frame, owed: int | None = None) -> None:
        assert self.program is not None
        self.last_sent = frame
        self.other.sent.add(frame)
        self._ports.post(BusFrame(None, frame, True, CAN))
        self.program.send(frame)

    def consume(self, size: int, count: int) -> None:
        self.answered |= count > 0
        del self.data[:size], self.frames[:count]
