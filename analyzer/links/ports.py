"""The one reader of a unit's ports, for ``check``, ``capture``, ``send``, ``replay`` and Wireshark alike.

Each open port has a thread that reads it. What they read, and what is sent, goes into one list in the order in
which it happened, stamped by one clock. The owner calls `take` for it.
"""

import threading
from collections.abc import Callable, Mapping
from typing import Any, Self

from analyzer.core.clock import DriverClock, now, sleep_until
from analyzer.core.entries import BusFrame, Chunk, Note
from analyzer.errors import BenchError, CanproofError, InputError
from analyzer.links.base import CAN, HOST, Closing, HostLink, loss_note
from analyzer.links.bus import BusSettings, CanLink, open_can
from analyzer.links.host import open_host
from analyzer.links.network import TcpListenLink
from dissectors import Frame

Event = Chunk | BusFrame | Note
Link = HostLink | CanLink
READ_TIMEOUT, RETRY_EVERY = 0.03, 0.2
#: Seconds for which a port is still read after `stop`, for what it holds already.
LAST_READS = 0.3
#: Readers wait while this many bytes have not been taken, which bounds the memory.
MAX_WAITING, EVENT_SIZE = 32 << 20, 200
#: The longest that a write waits for a gap in the unit's output, in seconds.
LONGEST_TURN = 0.5


class _Side:
    """One port: how to open it, the link while it is open, and the thread that reads it."""

    def __init__(self, name: str, opener: Callable[[], Link], read: Callable[["_Side"], None]) -> None:
        self.name, self.opener = name, opener
        self.link: Link | None = opener()
        self.ending = threading.Event()
        self.reader = threading.Thread(target=read, args=(self,), name=f"{name} reader", daemon=True)


class Ports(Closing):
    """With `reconnect`, a port that fails is noted and opened again; otherwise `take` raises BenchError, once.

    With `driver_times`, a frame gets its driver's time stamp rather than the time at which it was read. Frames
    that are read have no direction, since a listener cannot tell the unit's from another node's.
    """

    def __init__(self, *, reconnect: bool = False, driver_times: bool = False) -> None:
        #: Called in the reading thread with each read from the host port.
        self.on_read: Callable[[bytes], None] = lambda data: None
        self.reconnects = reconnect
        self._driver_clock = DriverClock() if driver_times else None
        self._sides: dict[str, _Side] = {}
        self._started = self._stopped = False
        self._events: list[Event] = []
        #: The frames among `_events` that have a driver's stamp, with that stamp.
        self._stamped: list[tuple[float, BusFrame]] = []
        self._waiting = 0
        self._last_read = 0.0
        self._error: BenchError | None = None
        self._changed = threading.Condition(threading.Lock())

    def open(
        self,
        host: str | None,
        line: Mapping[str, Any],
        can: str | None,
        options: Mapping[str, object],
        bus: BusSettings,
    ) -> Self:
        """Attach the ports that are named, or none if one fails. `line` is for the first, the rest for the second."""
        if host is None and can is None:
            raise InputError("give a port: --host, --can or both")
        try:
            if can is not None:  # first, as some interfaces take seconds to open
                self.attach(CAN, lambda: open_can(can, options, bus))
            if host is not None:
                self.attach(HOST, lambda: open_host(host, **line))
        except BaseException:
            self.close()
            raise
        return self

    def __contains__(self, side: str) -> bool:
        return side in self._sides

    # Opening and closing

    def attach(self, side: str, opener: Callable[[], Link]) -> None:
        """Open a port in place of the one that `side` has. It is read from `start` on."""
        self.detach(side)
        self._sides[side] = _Side(side, opener, self._read)
        if self._started:
            self._sides[side].reader.start()

    def detach(self, side: str) -> None:
        """Close a port. What has been read from it can still be taken."""
        if (leaving := self._sides.pop(side, None)) is None:
            return
        self._end(leaving)
        if isinstance(leaving.link, HostLink):
            leaving.link.interrupt()
        self._join(leaving)
        if leaving.link:
            leaving.link.close()

    def start(self) -> None:
        self._started = True
        for side in self._sides.values():
            side.reader.start()

    def stop(self) -> None:
        """End the reading, once the ports have given what they hold. That can still be taken."""
        self._stopped = True
        for step in (self._end, self._join):
            for side in self._sides.values():
                step(side)

    def close(self) -> None:
        for side in self._sides.values():
            self._end(side)
        for name in list(self._sides):
            self.detach(name)

    def _end(self, side: _Side) -> None:
        side.ending.set()
        with self._changed:
            self._changed.notify_all()

    @staticmethod
    def _join(side: _Side) -> None:
        if side.reader.is_alive():
            side.reader.join(LAST_READS + 2)

    def _link(self, side: str) -> Link:
        link = self._sides[side].link if side in self._sides else None
        if link is None:
            raise BenchError(f"the {side} port is away")
        return link

    @property
    def host(self) -> HostLink:
        link = self._link(HOST)
        assert isinstance(link, HostLink)
        return link

    @property
    def can(self) -> CanLink:
        link = self._link(CAN)
        assert isinstance(link, CanLink)
        return link

    def opening_note(self) -> Note:
        """So that a reader can tell a silent side from one that was not recorded."""
        return Note(now(), "start", {"sides": sorted(self._sides, reverse=True)})

    # Sending and taking

    def await_gap(self, seconds: float) -> None:
        """Wait until the host port has been silent for `seconds`, as Modbus RTU asks before each frame."""
        give_up = now() + seconds + LONGEST_TURN
        while now() < (quiet := min(self._last_read + seconds, give_up)):
            sleep_until(quiet, spin=0)

    def put(self, item: bytes | Frame) -> float:
        """Write bytes to the host port, or send a frame on the bus. Returns the time."""
        if isinstance(item, Frame):
            can, moment = self.can, self.post(BusFrame(None, item, True, CAN))
            can.send(item)
        else:
            host, moment = self.host, self.post(Chunk(None, item, True, HOST))
            host.write(item)
        return moment

    def post(self, event: Event) -> float:
        """Stamp an event and queue it."""
        with self._changed:
            if self._driver_clock and isinstance(event, BusFrame) and event.time is not None:
                self._stamped.append((event.time, event))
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
                error, self._error = self._error, None
                raise error
            events, stamped = self._events, self._stamped
            self._events, self._stamped, self._waiting = [], [], 0
            self._changed.notify_all()
        if stamped and self._driver_clock:
            times = self._driver_clock.times([(stamp, frame.time or 0.0) for stamp, frame in stamped])
            for (_, frame), time in zip(stamped, times, strict=True):
                frame.time = time
            events.sort(key=lambda event: event.time or 0.0)
        return events

    # The reading threads

    def _read(self, side: _Side) -> None:
        while side.link and not side.ending.is_set():
            try:
                self._listen(side, side.link)
            except BenchError as error:
                if side.ending.is_set():
                    return
                if not self.reconnects:
                    with self._changed:
                        self._error = self._error or error
                        self._changed.notify_all()
                    return
                self.post(Note(None, "disconnected", {"side": side.name, "reason": str(error)}))
                self._reopen(side)

    def _reopen(self, side: _Side) -> None:
        broken, side.link = side.link, None
        if broken:
            broken.close()
        while side.link is None and not side.ending.wait(RETRY_EVERY):
            try:
                side.link = side.opener()
            except CanproofError:
                continue
            self.post(Note(None, "connected", {"side": side.name}))

    def _listen(self, side: _Side, link: Link) -> None:
        called = True
        while not side.ending.is_set():
            if isinstance(link, TcpListenLink) and link.connected != called:
                called = not called
                why = {} if called else {"reason": f"no unit is connected to {link.url}"}
                self.post(Note(None, "connected" if called else "disconnected", {"side": HOST, **why}))
            self._read_once(link, READ_TIMEOUT)
            if self._waiting > MAX_WAITING:
                with self._changed:
                    self._changed.wait_for(lambda: self._waiting <= MAX_WAITING or side.ending.is_set())
        end = now() + LAST_READS
        while self._stopped and self._read_once(link, 0.002) and now() < end:
            pass

    def _read_once(self, link: Link, timeout: float) -> bool:
        if isinstance(link, CanLink):
            events = link.read(timeout)
            for event in events:
                self.post(event)
            return bool(events)
        if data := link.read(timeout):
            self._last_read = self.post(Chunk(None, data, False, HOST))
            self.on_read(data)
        if link.overran():
            self.post(loss_note(HOST, f"the receive buffer of {link.url} overran"))
        return bool(data)
