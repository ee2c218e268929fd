"""The host side over TCP and UDP."""

import select
import socket
import sys
import time
from contextlib import suppress
from typing import Any
from urllib.parse import parse_qs, urlsplit

from analyzer.core import stopping
from analyzer.devices.addresses import address_of
from analyzer.errors import BenchError, on_os_error, reason
from analyzer.links.base import HostLink

CONNECT_TIMEOUT = 5.0
#: How long a write waits for a unit that is a TCP client to call.
ACCEPT_TIMEOUT = 15.0


def _family(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def _prepared(connection: socket.socket) -> socket.socket:
    connection.settimeout(CONNECT_TIMEOUT)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


class TcpLink(HostLink):
    def __init__(self, url: str) -> None:
        self.url = url
        try:
            self._socket = _prepared(socket.create_connection(address_of(url), CONNECT_TIMEOUT))
        except OSError as error:
            advice = "Check the address, and that the unit is on and is a TCP server."
            raise BenchError(f"cannot connect to {url}: {reason(error)}. {advice}") from error

    def read(self, timeout: float) -> bytes:
        try:
            if not select.select([self._socket], [], [], timeout)[0]:
                return b""
            data = self._socket.recv(65536)
        except (OSError, ValueError) as error:
            raise self._lost(error) from error
        if not data:
            raise BenchError(
                f"{self.url} closed the connection. Did the unit restart, or another client take its place?"
            )
        return data

    def write(self, data: bytes) -> None:
        try:
            self._socket.sendall(data)
        except OSError as error:
            raise self._lost(error) from error

    def interrupt(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._socket.close()


class TcpListenLink(HostLink):
    """Waits for a unit that is a TCP client. It may hang up and call again; the latest call counts."""

    def __init__(self, url: str) -> None:
        host, port = address_of(url)
        with on_os_error(BenchError, f"cannot listen on {url}"):
            self._listener = socket.create_server((host, port), family=_family(host))
        self._listener.setblocking(False)
        self.url = f"{url.rpartition(':')[0]}:{self._listener.getsockname()[1]}"
        self._socket: socket.socket | None = None

    @property
    def connected(self) -> bool:
        return self._socket is not None

    def _answer(self) -> None:
        try:
            connection = _prepared(self._listener.accept()[0])
        except OSError:
            return
        earlier, self._socket = self._socket, connection
        if earlier:
            earlier.close()

    def read(self, timeout: float) -> bytes:
        end = time.monotonic() + timeout
        while self._listener.fileno() >= 0:
            connection = self._socket
            watched = [self._listener, connection] if connection else [self._listener]
            try:
                ready = select.select(watched, [], [], max(0.0, end - time.monotonic()))[0]
                if not ready:
                    return b""
                if connection is None or connection not in ready:
                    self._answer()
                    continue
                if data := connection.recv(65536):
                    return data
            except (OSError, ValueError):
                pass
            if connection:
                connection.close()
            if self._socket is connection:
                self._socket = None
        raise BenchError(f"{self.url} is closed")

    def write(self, data: bytes) -> None:
        end = time.monotonic() + ACCEPT_TIMEOUT
        while time.monotonic() < end:
            self._answer()
            if connection := self._socket:
                try:
                    return connection.sendall(data)
                except OSError:
                    self._socket = None if self._socket is connection else self._socket
            stopping.sleep(0.005)
        raise BenchError(f"no unit is connected to {self.url}. Check its server address and port.")

    def close(self) -> None:
        self._listener.close()
        if self._socket:
            self._socket.close()


def segments_received(link: HostLink) -> int | None:
    """How many TCP segments have come, with data or without. None where the system does not count them."""
    if sys.platform != "linux" or not isinstance(link, TcpLink | TcpListenLink) or link._socket is None:
        return None
    count = link._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 144)[140:]  # tcpi_segs_in
    return int.from_bytes(count, sys.byteorder) or None


class UdpLink(HostLink):
    """Exchanges datagrams with one unit.

    With ``?bind=HOST:PORT`` it is the target of a UDP client, and answers whichever port the unit sends from.
    """

    def __init__(self, url: str) -> None:
        self.url = url
        address, bound = address_of(url), parse_qs(urlsplit(url).query).get("bind")
        local = address_of(f"udp://{bound[-1]}") if bound else None
        self._socket = socket.socket(_family(address[0]), socket.SOCK_DGRAM)
        self._unit: Any = None
        try:
            if local:
                self._socket.bind(local)
                self._unit = socket.getaddrinfo(*address, self._socket.family, socket.SOCK_DGRAM)[0][4]
            else:
                self._socket.connect(address)
        except OSError as error:
            self._socket.close()
            raise BenchError(f"cannot use {url}: {reason(error)}") from error

    def read(self, timeout: float) -> bytes:
        try:
            if not select.select([self._socket], [], [], timeout)[0]:
                return b""
            data, source = self._socket.recvfrom(65536)
        except ConnectionError:  # nobody had the port open, as while a unit restarts
            return b""
        except (OSError, ValueError) as error:
            raise self._lost(error) from error
        if self._unit:
            if source[0] != self._unit[0]:
                return b""
            self._unit = source
        return data

    def write(self, data: bytes) -> None:
        for _ in range(2):  # an earlier datagram's refusal may be reported in place of sending this one
            try:
                self._socket.sendto(data, self._unit) if self._unit else self._socket.send(data)
            except ConnectionError:
                continue
            except OSError as error:
                raise self._lost(error) from error
            return

    def close(self) -> None:
        self._socket.close()
