"""Byte streams that the emulator serves: ptys and TCP connections."""

import os
import select
import socket
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from analyzer.emulator.reactor import ACCEPT, Reactor
from analyzer.errors import BenchError, InputError, reason
from analyzer.links.serial_port import PTY_BAUD

LOOPBACK = "127.0.0.1"
#: Like a line that nobody listens to, a stream forgets output that has waited this long or grown this large.
STALL_SECONDS, STALL_BYTES = 5.0, 8 << 20
_TCGETS2 = 0x802C542A


class Endpoint(ABC):
    """Never blocks. `on_data` and `on_close` are for the owner to set."""

    def __init__(self, reactor: Reactor, handle: int, rank: int) -> None:
        self.on_data: Callable[[bytes], None] = lambda data: None
        self.on_close: Callable[[], None] = lambda: None
        self.closed = False
        self._reactor, self._handle, self._rank = reactor, handle, rank
        self._waiting = bytearray()
        self._moved = 0.0
        reactor.watch(handle, rank, self._readable)

    @abstractmethod
    def _read(self) -> bytes: ...

    @abstractmethod
    def _write(self, data: bytes | bytearray) -> int: ...

    @abstractmethod
    def _release(self) -> None: ...

    def baud(self) -> int | None:
        """The speed that the other end has chosen, where there is one."""
        return None

    def unread(self) -> bool:
        """Whether the other end is known to have left some of our bytes unread."""
        return False

    def send(self, data: bytes) -> None:
        if self.closed:
            return
        if not self._waiting:
            self._waiting += data
            self._moved = time.monotonic()
            self._push()
            if self._waiting and not self.closed:
                self._reactor.watch(self._handle, self._rank, self._readable, self._writable)
        elif len(self._waiting) < STALL_BYTES:
            self._waiting += data

    def _push(self) -> None:
        try:
            del self._waiting[: self._write(self._waiting)]
            self._moved = time.monotonic()
        except BlockingIOError:
            pass
        except OSError:
            self.close()

    def _writable(self) -> None:
        if time.monotonic() - self._moved > STALL_SECONDS:
            self._waiting.clear()
        self._push()
        if not self._waiting and not self.closed:
            self._reactor.watch(self._handle, self._rank, self._readable)

    def _readable(self) -> None:
        try:
            data = self._read()
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if data:
            self.on_data(data)
        else:
            self.close()

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self._reactor.forget(self._handle)
            self._release()
            self.on_close()


class SocketStream(Endpoint):
    def __init__(self, reactor: Reactor, connection: socket.socket, rank: int) -> None:
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = connection
        super().__init__(reactor, connection.fileno(), rank)

    def keep_alive(self, seconds: int) -> None:
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option in ("TCP_KEEPIDLE", "TCP_KEEPINTVL"):
            if hasattr(socket, option):
                self._socket.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), seconds)

    def unread(self) -> bool:
        """Linux lists the sockets of this computer, with their ports and the size of their receive queues."""
        with suppress(OSError):
            ports = [f"{end[1]:04X}" for end in (self._socket.getpeername(), self._socket.getsockname())]
            for table in ("/proc/net/tcp", "/proc/net/tcp6"):
                for row in map(str.split, Path(table).read_text().splitlines()[1:]):
                    if [address.rpartition(":")[2] for address in row[1:3]] == ports:
                        return int(row[4].rpartition(":")[2], 16) > 0
        return False

    def _read(self) -> bytes:
        data = self._socket.recv(65536)
        if (
            sys.platform == "linux"
        ):  # a peer without TCP_NODELAY holds its next write until this is acknowledged
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        return data

    def _write(self, data: bytes | bytearray) -> int:
        return self._socket.send(data)

    def _release(self) -> None:
        self._socket.close()


class PtyStream(Endpoint):
    """Keeps the far end open too, so that programs can come and go."""

    def __init__(self, reactor: Reactor, rank: int) -> None:
        if sys.platform == "win32":
            raise InputError("Windows has no ptys; use tcp")
        import tty

        near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(near, False)
        self.path = os.ttyname(self._far)
        super().__init__(reactor, near, rank)

    def _read(self) -> bytes:
        return os.read(self._handle, 65536)

    def _write(self, data: bytes | bytearray) -> int:
        return os.write(self._handle, data)

    def _release(self) -> None:
        os.close(self._handle)
        os.close(self._far)

    def unread(self) -> bool:
        return bool(select.select([self._far], [], [], 0)[0])

    def baud(self) -> int | None:
        if sys.platform != "linux":
            return None
        import fcntl

        # Only struct termios2 has the speed as a number, in its last field, for speeds that have no constant too.
        with suppress(OSError):
            speed = int.from_bytes(fcntl.ioctl(self._far, _TCGETS2, bytes(44))[-4:], sys.byteorder)
            return None if speed == PTY_BAUD else speed
        return None


class ListeningSocket:
    def __init__(
        self,
        reactor: Reactor,
        rank: int,
        accepted: Callable[[Endpoint], None],
        address: tuple[str, int] = (LOOPBACK, 0),
    ) -> None:
        try:
            self._socket = socket.create_server(address)
        except OSError as error:
            raise BenchError(f"cannot listen on {address[0]}:{address[1]}: {reason(error)}") from error
        self._socket.setblocking(False)
        self.address = "{}:{}".format(*self._socket.getsockname())
        self._reactor, self._rank, self._accepted = reactor, rank, accepted
        reactor.watch(self._socket.fileno(), ACCEPT, self.accept)

    def accept(self) -> None:
        while True:
            try:
                stream = SocketStream(self._reactor, self._socket.accept()[0], self._rank)
            except OSError:
                return
            self._accepted(stream)

    def close(self) -> None:
        self._reactor.forget(self._socket.fileno())
        self._socket.close()


class Port:
    """A pty, or a loopback TCP port with any number of connections. `url` is what pyserial opens."""

    def __init__(self, reactor: Reactor, kind: str, rank: int, opened: Callable[[Endpoint], None]) -> None:
        self._streams: list[Endpoint] = []
        self._opened = opened
        self._listener: ListeningSocket | None = None
        if kind == "pty":
            pty = PtyStream(reactor, rank)
            self.url = pty.path
            self._adopt(pty)
        elif kind == "tcp":
            self._listener = ListeningSocket(reactor, rank, self._adopt)
            self.url = f"socket://{self._listener.address}"
        else:
            raise InputError(f"unknown kind of port {kind!r}; choose pty or tcp")

    def _adopt(self, stream: Endpoint) -> None:
        self._streams = [*self.streams, stream]
        self._opened(stream)

    def accept(self) -> None:
        """Take in the connections that have been made since this turn of the reactor began."""
        if self._listener:
            self._listener.accept()

    @property
    def streams(self) -> list[Endpoint]:
        return [stream for stream in self._streams if not stream.closed]

    def close(self) -> None:
        if self._listener:
            self._listener.close()
        for stream in self.streams:
            stream.close()
