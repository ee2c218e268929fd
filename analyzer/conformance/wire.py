"""Both ports of the unit on one clock: paced sending, what has arrived, and the log of it all."""

import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

from analyzer.clock import AwakeClock
from analyzer.conformance.patterns import show
from analyzer.conformance.record import WireEntry
from analyzer.conformance.traffic import OtherTraffic
from analyzer.devices.settings import AdapterSettings, Settings
from analyzer.devices.timing import bus_time
from analyzer.errors import BenchError
from analyzer.formats.recording import RecordingWriter
from analyzer.links import CanLink, HostLink, open_can, open_host
from dissectors import Frame

READ_TIMEOUT = 0.03
#: Waits look at the clock this often; a longer gap than the second figure is taken for a stall.
SLICE, LONGEST_TICK = 0.004, 0.01 if sys.platform != "win32" else 0.02
#: Between the pieces of a split write.
PIECE_GAP = 0.002
#: A scenario's wire log stops growing here; the recording does not.
MAX_LOG = 5000

Stamped = tuple[float, bool, bytes | Frame] | BenchError


class Wire:
    def __init__(
        self,
        host: str,
        can: str,
        can_options: Mapping[str, object],
        settings: Settings,
        other: OtherTraffic,
        recording: RecordingWriter | None,
    ) -> None:
        self.settings = settings
        self.other = other
        #: What has arrived and not been accounted for.
        self.data = bytearray()
        self.frames: list[Frame] = []
        self.log: list[WireEntry] = []
        self.error_frames = 0
        self.last_sent: bytes | Frame | None = None
        #: Answers the unit's requests while a scenario plays a Modbus slave: bytes in, (bytes used, response) out.
        self.responder: Callable[[bytes], tuple[int, bytes]] | None = None
        self.host_url, self._can_name, self._can_options = host, can, dict(can_options)
        self._recording = recording
        self._epoch = time.time() - time.perf_counter()
        self._log_start = self._wall()
        self.now = AwakeClock(LONGEST_TICK)
        self._host_free = self._bus_free = self.last_heard = 0.0
        # Not SimpleQueue: its get() can block for ever when a short time-out runs out at the wrong moment.
        self._events: queue.Queue[Stamped] = queue.Queue()
        self._stamping = threading.Lock()
        self._readers: dict[str, tuple[threading.Thread, threading.Event]] = {}
        try:
            self.attach_host()
            self.attach_can()
        except BaseException:
            self.close()
            raise

    def _wall(self) -> float:
        return self._epoch + time.perf_counter()

    def _start(self, side: str, read: Callable[[float], bytes | Frame | None]) -> None:
        stop = threading.Event()
        self._readers[side] = threading.Thread(target=self._read, args=(read, stop), daemon=True), stop
        self._readers[side][0].start()

    def _end(self, side: str, interrupt: Callable[[], None] = lambda: None) -> None:
        reader, stop = self._readers.pop(side)
        stop.set()
        interrupt()
        reader.join(2)

    @property
    def attached(self) -> bool:
        return "host" in self._readers

    def attach_host(self, url: str | None = None) -> None:
        self.detach_host()
        self.host_url = url or self.host_url
        self.host: HostLink = open_host(self.host_url, **self.settings.serial_line())
        self._start("host", self.host.read)

    def detach_host(self) -> None:
        if self.attached:
            self._end("host", self.host.interrupt)
            self.host.close()
            self._flush()

    @contextmanager
    def host_released(self) -> Iterator[None]:
        """Let another program have the port."""
        self.detach_host()
        try:
            yield
        finally:
            self.attach_host()

    def attach_can(self) -> None:
        self._detach_can()
        self.can: CanLink = open_can(self._can_name, self._can_options)
        self._start("can", self.can.receive)

    def _detach_can(self) -> None:
        if "can" in self._readers:
            self._end("can")
            self.can.close()
            self._flush()

    def _flush(self) -> None:
        while not self._events.empty():
            with suppress(BenchError):
                self.pump(0)

    def close(self) -> None:
        self.detach_host()
        self._detach_can()

    def follow(self, settings: Settings) -> None:
        """Bring the bench's own ports into line with the unit's new settings."""
        before, self.settings = self.settings, settings
        self.other.forget()
        if self.attached and settings.serial_line() != before.serial_line():
            self.host.set_line(**settings.serial_line())
        if settings.bitrate != before.bitrate:
            self._can_options["bitrate"] = settings.bitrate
            if not self.can.retune(settings.bitrate):
                self.attach_can()

    def announce(self, device: str, settings: Settings, framing: str | None = None) -> None:
        self.pump(0)
        if self._recording:
            self._recording.settings(self._wall(), device, framing or settings.framing, settings.as_json())

    def _read(self, read: Callable[[float], bytes | Frame | None], stop: threading.Event) -> None:
        try:
            while not stop.is_set():
                if item := read(READ_TIMEOUT):
                    self._stamp(False, item)
        except BenchError as error:
            if not stop.is_set():
                self._events.put(error)

    def _stamp(self, sent: bool, item: bytes | Frame) -> None:
        with self._stamping:  # so that the queue is in time order
            self._events.put((self._wall(), sent, item))

    def pump(self, timeout: float) -> bool:
        """Take in all that has happened, waiting a moment, at most `timeout`, for the first of it."""
        try:
            event = self._events.get(timeout > 0, min(max(0.0, timeout), SLICE))
        except queue.Empty:
            return False
        while True:
            if isinstance(event, BenchError):
                raise event
            self._take(*event)
            if self._events.empty():
                self._respond()
                return True
            event = self._events.get()

    def _respond(self) -> None:
        while self.responder and self.data and self.attached:
            used, response = self.responder(bytes(self.data))
            if not used:
                return
            del self.data[:used]
            if response:
                self._stamp(True, response)
                self.host.write(response)

    def wait_until(self, moment: float) -> None:
        self.pump(0)
        while (left := moment - self.now()) > 0:
            self.pump(left)

    def _take(self, moment: float, sent: bool, item: bytes | Frame) -> None:
        side = "can" if isinstance(item, Frame) else "host"
        self._log(moment, side, "sent" if sent else "received", show(item))
        if self._recording and isinstance(item, Frame):
            self._recording.can(moment, item, sent)
        elif self._recording and isinstance(item, bytes):
            self._recording.host(moment, item, sent)
        if sent:
            return
        self.last_heard = self.now()
        if isinstance(item, bytes):
            self.data += item
        elif item.error:
            self.error_frames += 1
        else:
            self.frames.append(item)
            if self.other.is_other(item):
                self.other.heard(item, self.settings)

    def _log(self, moment: float, side: str, direction: str, data: str) -> None:
        if len(self.log) < MAX_LOG:
            self.log.append(WireEntry(round(moment - self._log_start, 6), side, direction, data))
        elif len(self.log) == MAX_LOG:
            self.log.append(WireEntry(self.log[-1].time, "note", "", "the rest is only in the recording"))

    def remark(self, text: str) -> None:
        self.pump(0)
        self._log(self._wall(), "note", "", text)

    def note(self, event: str, **details: object) -> None:
        if self._recording:
            self._recording.note(self._wall(), event, **details)

    def start_log(self) -> None:
        self.pump(0)
        self.log, self._log_start, self.last_sent = [], self._wall(), None

    def frame_time(self, frame: Frame) -> float:
        return bus_time(frame, self.settings.bitrate, getattr(self.settings, "data_bitrate", None))

    @property
    def _gateway(self) -> bool:
        return getattr(self.settings, "gateway", "off") != "off"

    @property
    def free_at(self) -> float:
        """When all that was sent has had time to cross both lines."""
        return max(self.now(), self._host_free, self._bus_free)

    def write(self, *pieces: bytes, for_the_bus: bool = True) -> None:
        self.wait_until(self._host_free)
        self.last_sent = b"".join(pieces)
        self.other.wrote(self.last_sent)
        for number, piece in enumerate(pieces):
            if number:
                time.sleep(PIECE_GAP + len(pieces[number - 1]) * self.settings.byte_time)
            self._stamp(True, piece)
            self.host.write(piece)
        size = len(pieces[-1])
        on_the_bus = (
            (for_the_bus and not self._gateway)
            * (size // 7 + 1)
            * self.frame_time(Frame(0, bytes(8), extended=True))
        )
        self._host_free = self.now() + size * self.settings.byte_time + on_the_bus

    def send(self, frame: Frame) -> None:
        self.wait_until(self._bus_free)
        self.last_sent = frame
        self._stamp(True, frame)
        self.can.send(frame)
        size = 69 if self.settings.framing == "standard-fd" else max(20, len(frame.data) + 5)
        self._bus_free = self.now() + max(self.frame_time(frame), size * self.settings.byte_time)

    def consume(self, size: int, count: int) -> None:
        """Account for the first `size` bytes and `count` frames. An answer shows that its line is free."""
        if count:
            adapter = isinstance(self.settings, AdapterSettings)  # it has no queue to speak of
            self._host_free = self.now() + (self.frame_time(self.frames[count - 1]) if adapter else 0)
        if size:
            self._bus_free = self.now()
            if self._gateway:
                self._host_free = self.now() + 4 * self.settings.byte_time
        del self.data[:size], self.frames[:count]

    def drain(self, quiet: float, limit: float) -> bool:
        """Throw away all that arrives until both ports have been `quiet`, or for `limit` seconds.

        Returns whether there was anything.
        """
        start = self.free_at
        if self.other.tolerated:  # the bus may never fall silent; stop in a gap, so as to cut no frame in two
            self.wait_until(start + quiet)
            quiet = min(quiet, 0.003)
        self.pump(0)
        while (moment := min(max(start, self.last_heard) + quiet, start + limit)) > self.now():
            self.wait_until(moment)
        found = bool(self.data or self.frames)
        self.data.clear()
        self.frames.clear()
        return found
