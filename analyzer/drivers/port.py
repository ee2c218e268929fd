"""The unit's end of the port that the driver opens: one of the emulator's ptys or TCP servers, as a host link."""

import threading
from collections.abc import Callable

from analyzer.core.clock import now
from analyzer.emulator.ports import Endpoint, Port
from analyzer.emulator.reactor import HOST, Reactor
from analyzer.errors import BenchError
from analyzer.links import HostLink

#: Seconds after which the thread that serves the port is taken to be stuck.
STUCK = 30.0


class UnitPort(HostLink):
    """The thread that calls `read` serves the port. A write never blocks, even if the driver hangs.

    What is written while no driver is connected waits for the next connection, as in a unit's cache.
    """

    def __init__(self, kind: str, scheme: str) -> None:
        self._reactor = Reactor()
        self._received, self._backlog = bytearray(), bytearray()
        #: When the last write really went out.
        self.written_at = 0.0
        self._is_tcp, self._was_called = kind == "tcp", False
        self._port = Port(self._reactor, kind, HOST, self._opened)
        self.url = self._port.url.replace("socket://", f"{scheme}://")

    def _opened(self, stream: Endpoint) -> None:
        stream.on_data, self._was_called = self._received.extend, self._is_tcp
        if self._backlog:
            stream.send(bytes(self._backlog))
            self._backlog.clear()

    @property
    def is_open(self) -> bool:
        """A pty always is."""
        return bool(self._port.streams)

    @property
    def is_read(self) -> bool:
        """Whether the driver has taken all that was written, as far as this system tells."""
        return any(not stream.unread() for stream in self._port.streams)

    @property
    def is_used(self) -> bool:
        """Whether the driver has connected, or has taken the last write from a pty."""
        return self._was_called or (self.written_at > 0 and self.is_read)

    @property
    def baud(self) -> int | None:
        """The speed that the driver has given a pty."""
        return next((stream.baud() for stream in self._port.streams), None)

    def read(self, timeout: float) -> bytes:
        self._reactor.turn(timeout)
        data = bytes(self._received)
        self._received.clear()
        return data

    def write(self, data: bytes) -> None:
        def write() -> None:
            if not self.is_open:
                self._backlog += data
            for stream in self._port.streams:
                stream.send(data)
            self.written_at = now()

        self._in_its_thread(write)

    def hang_up(self) -> None:
        def hang_up() -> None:
            for stream in self._port.streams:
                stream.close()

        self._in_its_thread(hang_up)

    def _in_its_thread(self, action: Callable[[], None]) -> None:
        done = threading.Event()
        self._reactor.call(action)
        self._reactor.call(done.set)
        if not done.wait(STUCK):
            raise BenchError(f"{self.url} stopped working")

    def interrupt(self) -> None:
        self._reactor.call(lambda: None)

    def close(self) -> None:
        self._port.close()
        self._reactor.close()
