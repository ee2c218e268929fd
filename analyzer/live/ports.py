"""Either or both of a unit's ports, read by threads and stamped by one clock."""

import threading
import time
from collections.abc import Callable, Mapping
from typing import Self

from analyzer.errors import BenchError, InputError
from analyzer.formats.entries import BusFrame, Chunk, Note
from analyzer.formats.recording import RecordingWriter
from analyzer.links import CanLink, HostLink, open_can, open_host
from analyzer.links.network import TcpListenLink
from dissectors import Frame

Event = Chunk | BusFrame | Note
HOST, CAN = "host", "can"
READ_TIMEOUT, RETRY_EVERY = 0.05, 0.2
#: Seconds for which a port is still read after the end, for what it holds already.
LAST_READS = 0.3
#: Readers wait while this many bytes have not been taken, which bounds the memory.
MAX_WAITING, EVENT_SIZE = 32 << 20, 200
#: A sleep can overrun by `SPIN` seconds, so the rest of a wait is spent watching the clock; until `LAST_SPIN`
#: before the end, the reading threads get their turn.
SPIN, LAST_SPIN = 0.005, 0.00025

_EPOCH = time.time() - time.perf_counter()


def now() -> float:
    """Seconds since 1970, on a clock that never jumps."""
    return _EPOCH + time.perf_counter()


def sleep_until(moment: float, spin: float = SPIN) -> None:
    while (left := moment - now()) > spin:
        time.sleep(min(left - spin, 0.25))
    while (left := moment - now()) > 0:
        if left > LAST_SPIN:
            time.sleep(0)


def record(writer: RecordingWriter, event: Event) -> None:
    assert event.time is not None
    if isinstance(event, Chunk):
        writer.host(event.time, event.data, event.sent)
    elif isinstance(event, BusFrame):
        writer.can(event.time, event.frame, event.sent)
    else:
        writer.note(event.time, event.event, **event.details)


class Ports:
    """With `reconnect`, a port that fails is noted and opened again; otherwise `take` raises BenchError.

    Frames are stamped with no direction, since a listener cannot tell the unit's from another node's.
    """

    def __init__(
        self,
        host: str | None,
        can: str | None,
        can_options: Mapping[str, object],
        line: Mapping[str, object],
        *,
        reconnect: bool = False,
    ) -> None:
        if host is None and can is None:
            raise InputError("give a port: --host, --can or both")
        #: Called in the reading thread with each read from the host port.
        self.on_read: Callable[[bytes], None] = lambda data: None
        self._reconnect = reconnect
        self._openers: dict[str, Callable[[], HostLink | CanLink]] = {}
        if can is not None:  # first, as some interfaces take seconds to open
            self._openers[CAN] = lambda: open_can(can, can_options)
        if host is not None:
            self._openers[HOST] = lambda: open_host(host, **line)  # type: ignore[arg-type]
        self._links: dict[str, HostLink | CanLink] = {}
        self._events: list[Event] = []
        self._waiting = 0
        self._error: BenchError | None = None
        self._changed = threading.Condition()
        self._stop = threading.Event()
        self._readers = [
            threading.Thread(target=self._read, args=(side,), daemon=True) for side in self._openers
        ]
        try:
            for side, opener in self._openers.items():
                self._links[side] = opener()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __contains__(self, side: str) -> bool:
        return side in self._openers

    @property
    def names(self) -> list[str]:
        return [link.name if isinstance(link, CanLink) else link.url for link in self._links.values()]

    def opening_note(self) -> Note:
        """So that a reader can tell a silent side from one that was not recorded."""
        return Note(now(), "start", {"sides": sorted(self._openers, reverse=True)})

    def start(self) -> None:
        for reader in self._readers:
            reader.start()

    def stop(self) -> None:
        """End the reading. What has been read can still be taken."""
        self._stop.set()
        with self._changed:
            self._changed.notify_all()
        for reader in self._readers:
            if reader.is_alive():
                reader.join(LAST_READS + 1)

    def close(self) -> None:
        self.stop()
        for link in list(self._links.values()):
            link.close()

    def put(self, item: bytes | Frame) -> float:
        """Write bytes to the host port, or send a frame on the bus. Returns the time."""
        link = self._links.get(CAN if isinstance(item, Frame) else HOST)
        if link is None:
            raise BenchError("the port is away")
        if isinstance(item, Frame):
            assert isinstance(link, CanLink)
            moment = self.post(BusFrame(None, item, True, CAN))
            link.send(item)
        else:
            assert isinstance(link, HostLink)
            moment = self.post(Chunk(None, item, True, HOST))
            link.write(item)
        return moment

    def post(self, event: Event) -> float:
        """Stamp an event and queue it."""
        with self._changed:
            event.time = moment = now()
            self._events.append(event)
            self._waiting += EVENT_SIZE + (len(event.data) if isinstance(event, Chunk) else 0)
            self._changed.notify_all()
        return moment

    def take(self, timeout: float = 0.0) -> list[Event]:
        """All that has happened, in order, waiting up to `timeout` for the first of it."""
        with self._changed:
            if timeout > 0 and not self._events and not self._error:
                self._changed.wait(timeout)
            if self._error and not self._events:
                raise self._error
            events, self._events, self._waiting = self._events, [], 0
            self._changed.notify_all()
        return events

    def _read(self, side: str) -> None:
        while not self._stop.is_set():
            try:
                self._listen(self._links[side])
            except BenchError as error:
                if self._stop.is_set():
                    return
                if not self._reconnect:
                    with self._changed:
                        self._error = error
                        self._changed.notify_all()
                    return
                self.post(Note(None, "disconnected", {"side": side, "reason": str(error)}))
                self._links.pop(side).close()
                self._reopen(side)

    def _reopen(self, side: str) -> None:
        while not self._stop.wait(RETRY_EVERY):
            try:
                self._links[side] = self._openers[side]()
            except (BenchError, InputError):
                continue
            self.post(Note(None, "connected", {"side": side}))
            return

    def _listen(self, link: HostLink | CanLink) -> None:
        called = True
        while not self._stop.is_set():
            if isinstance(link, TcpListenLink) and link.connected != called:
                called = not called
                why = {} if called else {"reason": f"no unit is connected to {link.url}"}
                self.post(Note(None, "connected" if called else "disconnected", {"side": HOST, **why}))
            self._read_once(link, READ_TIMEOUT)
            if self._waiting > MAX_WAITING:
                with self._changed:
                    self._changed.wait_for(lambda: self._waiting <= MAX_WAITING or self._stop.is_set())
        end = now() + LAST_READS
        while self._read_once(link, 0.002) and now() < end:
            pass

    def _read_once(self, link: HostLink | CanLink, timeout: float) -> bool:
        if isinstance(link, CanLink):
            if frame := link.receive(timeout):
                self.post(BusFrame(None, frame, None, CAN))
            return frame is not None
        if data := link.read(timeout):
            self.post(Chunk(None, data, False, HOST))
            self.on_read(data)
        return bool(data)
