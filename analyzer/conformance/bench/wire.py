"""Both ports of the unit as a scenario sees them: paced sending, what has arrived, and the log of it all."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

from analyzer.conformance.bench.repeats import Repeats
from analyzer.conformance.bench.traffic import OtherTraffic
from analyzer.conformance.record import LoggedWrite, WireEntry
from analyzer.core import stopping
from analyzer.core.clock import AwakeClock, now
from analyzer.core.entries import BusFrame, Chunk, Note
from analyzer.core.patterns import show
from analyzer.devices.settings import Settings
from analyzer.errors import BenchError
from analyzer.formats.recording import RecordingWriter
from analyzer.links import CAN, HOST, BusSettings, CanLink, HostLink, open_can, open_host
from analyzer.links.ports import Event, Ports
from dissectors import Frame

#: Waits look at the clock this often; a longer gap than the second figure is taken for a stall.
SLICE, LONGEST_TICK = 0.004, 0.01 if sys.platform != "win32" else 0.02
#: Between the pieces of a split write.
PIECE_GAP = 0.002
#: A scenario's wire log keeps its first entries and its latest, up to these numbers. The recording keeps all.
LOG_HEAD, MAX_LOG = 200, 2000
#: How many of the writes that led to a difference it shows.
SHOWN_WRITES = 300
#: How many error frames a scenario's wire log shows. A bus that nobody acknowledges on makes thousands.
LOGGED_ERRORS = 3


class Wire:
    """The host port is opened at once, and the CAN interface by `attach_can`.

    An `ideal` bus, the built-in emulator's, needs no acknowledgements.
    """

    def __init__(
        self,
        host: str,
        settings: Settings,
        other: OtherTraffic,
        recording: RecordingWriter | None,
        ideal: bool,
    ) -> None:
        self.settings, self.other, self.ideal = settings, other, ideal
        #: What has arrived and not been accounted for.
        self.data = bytearray()
        self.frames: list[Frame] = []
        self.log: list[WireEntry] = []
        self.error_frames = self._logged_errors = 0
        self.last_sent: bytes | Frame | None = None
        #: The writes to the host port since the unit last answered, and how many messages were ever sent.
        self.writes: deque[LoggedWrite] = deque(maxlen=SHOWN_WRITES)
        #: The frames that were put on the bus since the unit last answered.
        self.unanswered_frames: deque[Frame] = deque(maxlen=SHOWN_WRITES)
        self.sent = 0
        #: The IDs of the frames that `drain` has thrown away.
        self.discarded_ids: set[str] = set()
        self._answered = False
        #: Answers the unit's requests while a scenario plays a Modbus slave: bytes in, (bytes used, response) out.
        self.responder: Callable[[bytes], tuple[int, bytes]] | None = None
        #: Set while the interface may be repeating a frame to a unit that does not acknowledge.
        self.repeats: Repeats | None = None
        #: Whether frames that were given up may still be waiting in the interface.
        self.uncleared = False
        #: The last complaint that nobody acknowledged a frame.
        self.unacknowledged = ""
        #: The bench's last mishap, such as an overrun, which may explain why output is missing or wrong.
        self.mishap = ""
        self.host_url = host
        self._recording = recording
        self._log_start = now()
        self.now = AwakeClock(LONGEST_TICK)
        self._host_free = self._line_free = self._bus_free = self.last_heard = 0.0
        #: When the first frame was sent that has had no answer.
        self._unanswered_since: float | None = None
        self._ports = Ports()
        self._ports.start()
        self.attach_host()

    @property
    def attached(self) -> bool:
        return HOST in self._ports

    @property
    def host(self) -> HostLink:
        return self._host

    @property
    def can(self) -> CanLink:
        return self._can

    def attach_host(self, url: str | None = None) -> None:
        self.detach_host()
        self.host_url = url or self.host_url
        self._ports.attach(HOST, lambda: open_host(self.host_url, **self.settings.serial_line()))
        self._host = self._ports.host

    def attach_can(self, name: str, options: Mapping[str, object], bus: BusSettings) -> None:
        self.detach_can()
        self._ports.attach(CAN, lambda: open_can(name, options, bus))
        self._can = self._ports.can

    def detach_host(self) -> None:
        self._detach(HOST)

    def detach_can(self) -> None:
        self._detach(CAN)

    def _detach(self, side: str) -> None:
        if side in self._ports:
            self._ports.detach(side)
            with stopping.shielded(), suppress(BenchError):
                self.pump(0)  # what it had read
                self.pump(0)  # and how it failed, which no longer matters

    @contextmanager
    def host_released(self) -> Iterator[None]:
        """Let another program have the port."""
        self.detach_host()
        try:
            yield
        finally:
            self.attach_host()

    def close(self) -> None:
        try:
            self.detach_host()
            self.detach_can()
        finally:
            self._ports.close()

    def follow(self, settings: Settings) -> None:
        """Bring the host port into line with the unit's new settings."""
        before, self.settings = self.settings, settings
        self.other.forget()
        if self.attached and settings.serial_line() != before.serial_line():
            self.host.set_line(**settings.serial_line())

    def announce(self, device: str, settings: Settings, framing: str | None = None) -> None:
        self.pump(0)
        self.note("settings", device=device, framing=framing or settings.framing, settings=settings.as_json())

    def pump(self, timeout: float) -> bool:
        """Take in all that has happened, waiting a moment, at most `timeout`, for the first of it."""
        stopping.checkpoint()
        events = self._ports.take(min(timeout, SLICE))
        for event in events:
            self._take(event)
        self._respond()
        return bool(events)

    def _respond(self) -> None:
        while self.responder and self.data and self.attached:
            used, response = self.responder(bytes(self.data))
            if not used:
                return
            del self.data[:used]
            if response:
                self._put(response)

    def wait_until(self, moment: float) -> None:
        self.pump(0)
        while (left := moment - self.now()) > 0:
            self.pump(left)

    def _take(self, event: Event) -> None:
        self._record(event)
        moment = event.time or 0.0
        if isinstance(event, Note):
            self._noted(moment, event)
        elif isinstance(event, BusFrame) and event.frame.error:
            self.error_frames, self._logged_errors = self.error_frames + 1, self._logged_errors + 1
            if self._logged_errors <= LOGGED_ERRORS:
                self._log(moment, "note", "", f"error frame {event.frame}")
        elif event.sent:
            self._log(
                moment, event.channel, "sent", show(event.data if isinstance(event, Chunk) else event.frame)
            )
        elif isinstance(event, BusFrame):
            self._log(moment, CAN, "received", show(event.frame))
            self.last_heard = self.now()
            self.frames.append(event.frame)
            if self.other.is_other(event.frame):
                self.other.note_received(event.frame, self.settings)
        elif data := self.repeats.filter(event.data) if self.repeats else event.data:
            self._log(moment, HOST, "received", show(data))
            self.last_heard = self.now()
            self.data += data

    def _noted(self, moment: float, note: Note) -> None:
        if note.event == "problem":
            self.mishap = note.details["detail"]
            self._log(moment, "note", "", self.mishap)
        elif note.event == "bus":
            text = f"the CAN interface is {note.details['state']}"
            self.mishap = text if note.details["state"] == "bus-off" else self.mishap
            self._log(moment, "note", "", text)

    def _record(self, event: Event) -> None:
        if isinstance(event, BusFrame):  # on a bench of our own, what we did not send is the unit's
            event.sent = bool(event.sent)
        try:
            if self._recording:
                self._recording.entry(event)
        except OSError:
            self._recording = (
                None  # a full disk ends the run, and must not also keep the unit from being put back
            )
            raise

    def _log(self, moment: float, side: str, direction: str, data: str) -> None:
        self.log.append(WireEntry(round(moment - self._log_start, 6), side, direction, data))
        if len(self.log) > MAX_LOG:
            gap = WireEntry(self.log[LOG_HEAD].time, "note", "", "what came here is only in the recording")
            self.log[LOG_HEAD : MAX_LOG // 2] = [gap]

    def remark(self, text: str) -> None:
        self.pump(0)
        self._log(now(), "note", "", text)

    def note(self, event: str, **details: object) -> None:
        self._record(Note(now(), event, details))

    def start_log(self) -> None:
        self.pump(0)
        self.log, self._log_start, self.last_sent, self._logged_errors = [], now(), None, 0
        self.writes.clear()
        self.unanswered_frames.clear()

    def frame_time(self, frame: Frame) -> float:
        return self.settings.bus_time(frame)

    @property
    def _gateway(self) -> bool:
        return self.settings.gateway != "off"

    @property
    def free_at(self) -> float:
        """When all that was sent has had time to cross both lines."""
        return max(self.now(), self._host_free, self._bus_free)

    def write(self, *pieces: bytes, for_the_bus: bool = True) -> None:
        self.wait_until(self._host_free)
        self._count_message()
        self.last_sent = b"".join(pieces)
        self.other.wrote(self.last_sent)
        self._put(*pieces)
        size = len(pieces[-1])
        on_the_bus = (
            (for_the_bus and not self._gateway)
            * (size // 7 + 1)
            * self.frame_time(Frame(0, bytes(8), extended=True))
        )
        self._host_free = self.now() + size * self.settings.byte_time + on_the_bus

    def _put(self, *pieces: bytes) -> None:
        """Write pieces with short pauses between them. A stop waits, so as to leave the unit no half frame."""
        byte_time, gap = self.settings.byte_time, self.settings.frame_gap
        if gap:
            stopping.sleep(self._line_free + gap - now())
            self._ports.await_gap(gap)
        for number, piece in enumerate(pieces):
            if number:
                time.sleep(PIECE_GAP + len(pieces[number - 1]) * byte_time)
            pause = max(0.0, now() - self._line_free) if self.writes else 0.0
            self._ports.put(piece)
            self.writes.append(LoggedWrite(round(pause, 4), show(piece)))
            self._line_free = now() + len(piece) * byte_time

    def _count_message(self) -> None:
        self.sent += 1
        if self._answered:
            self._answered = False
            self.writes.clear()
            self.unanswered_frames.clear()

    def await_line(self) -> None:
        """Let a write leave a converter's serial line. That may be RS-485, on which an answer would collide with it."""
        if self.settings.has("serial", "conversion-modes") and not self.ideal:
            stopping.sleep(self._line_free + PIECE_GAP - now())

    def send(self, frame: Frame, owed: int | None = None) -> None:
        """Raises Unacknowledged if the interface's queue is full and stands still.

        `owed` is how many bytes the earlier frames must put in `data`. Once they are there, both lines are free.
        """
        if owed is None:
            self.wait_until(self._bus_free)
        while owed and len(self.data) < owed and not self.ideal and (left := self._bus_free - self.now()) > 0:
            self.pump(left)
        self._count_message()
        self.last_sent = frame
        self.unanswered_frames.append(frame)
        self._unanswered_since = self._unanswered_since or now()
        self._ports.put(frame)
        size = 69 if self.settings.framing == "standard-fd" else max(20, len(frame.data) + 5)
        self._bus_free = self.now() + max(self.frame_time(frame), size * self.settings.byte_time)

    def clear_bus(self, anyway: bool = False) -> str:
        """Withdraw frames that nobody has acknowledged, so that they disturb no later step.

        Returns the complaint, if the interface has one. Without `anyway`, an interface that would have
        complained is believed.
        """
        if self.ideal:
            return ""
        complaint, since = self.can.unacknowledged(), self._unanswered_since
        if complaint:
            self.unacknowledged = complaint
            self.remark(complaint)
            self.note("unacknowledged", detail=complaint, since=since or now())
        if complaint or anyway or self.can.bus_off or (since and self.can.blind):
            self.uncleared = not self.can.withdraw()
        self._unanswered_since = None
        return complaint

    def consume(self, size: int, count: int) -> None:
        """Account for the first `size` bytes and `count` frames. An answer shows that its line is free."""
        if count:
            adapter = self.settings.has("commands")  # which has no queue to speak of
            self._host_free = self.now() + (self.frame_time(self.frames[count - 1]) if adapter else 0)
        if size:
            self._bus_free = self.now()
            self._unanswered_since = self._unanswered_since and now()
            if CAN in self._ports:
                self.can.answered()
            if self._gateway:
                self._host_free = self.now() + 4 * self.settings.byte_time
        self._answered |= bool(size or count)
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
        self.discarded_ids |= {frame.id_text for frame in self.frames}
        self._answered = True
        self.data.clear()
        self.frames.clear()
        return found
