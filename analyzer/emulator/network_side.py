"""The emulator's host side for a network unit: carries out the model's socket actions and reports socket events."""

import errno
import logging
import socket
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial

from analyzer.devices.network_converter import NetworkConverter
from analyzer.devices.sockets import AT, Datagram, Dial, HangUp, Rebind, SocketSettings, Transmit
from analyzer.emulator.ports import Endpoint, ListeningSocket, SocketStream
from analyzer.emulator.reactor import HOST, Reactor
from analyzer.errors import BenchError, reason

#: Seconds between a TCP client's calls, and how long each may take.
REDIAL_TIME, CALL_TIME = 0.02, 2.0


class FreePorts:
    """A free port for each of the port settings `keys` that is 0 or, for the AT port, not given."""

    def __init__(self, listen: str, keys: Iterable[str], given: Mapping[str, object]) -> None:
        self._holders: list[socket.socket] = []
        self.values = {key: self._reserve(listen) for key in keys if str(given.get(key, 0)) == "0"}

    def _reserve(self, listen: str) -> int:
        holder = socket.socket()
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            holder.bind((listen, 0))
        except OSError as error:
            holder.close()
            raise BenchError(f"cannot listen on {listen}: {reason(error)}") from error
        port: int = holder.getsockname()[1]
        if (
            sys.platform == "linux"
        ):  # there, a socket that does not listen keeps the port without being in the way
            self._holders.append(holder)
        else:
            holder.close()
        return port

    def close(self) -> None:
        for holder in self._holders:
            holder.close()


class NetworkSide:
    """`tell(method, *arguments)` passes an event to the model."""

    def __init__(
        self, reactor: Reactor, listen: str, unit: NetworkConverter, tell: Callable[..., None]
    ) -> None:
        self._reactor, self._listen, self._unit, self._tell = reactor, listen, unit, tell
        self._sockets: dict[str, SocketSettings] = {}
        self._listeners: list[ListeningSocket] = []
        self._streams: set[Endpoint] = set()
        self._udp: dict[str, socket.socket] = {}
        self._calls: dict[str, socket.socket] = {}
        #: When to call each socket's peer next, by the real clock.
        self._redial: dict[str, float] = {}
        #: Why the last restart left a port closed, if it did.
        self.trouble: BenchError | None = None

    @property
    def deadline(self) -> float | None:
        return min(self._redial.values(), default=None)

    def send(self, action: Rebind | Dial | Transmit | HangUp | Datagram) -> None:
        match action:
            case Rebind():
                self._rebind(action)
            case Dial():
                self._call(action.socket)
            case Transmit(connection=Endpoint() as stream):
                stream.send(action.data)
            case HangUp(connection=Endpoint() as stream):
                stream.close()
            case Datagram() if action.socket in self._udp:
                with suppress(OSError):  # as on a real network, a datagram that cannot be delivered is lost
                    self._udp[action.socket].sendto(action.data, action.address)

    def _rebind(self, action: Rebind) -> None:
        self.close()
        self._sockets, self.trouble = {each.name: each for each in action.sockets}, None
        try:
            if action.at_port is not None:
                self._bind_udp(AT, action.at_port, None)
            for each in action.sockets:
                if each.mode == "tcp-server":
                    adopt = partial(self._adopt, each.name)
                    self._listeners.append(
                        ListeningSocket(self._reactor, HOST, adopt, (self._listen, each.local_port))
                    )
                elif not each.is_tcp:
                    self._bind_udp(each.name, each.local_port, each.group)
        except BenchError as error:
            self.trouble = error
            logging.getLogger(__name__).warning("%s", error)

    def _bind_udp(self, name: str, port: int, group: str | None) -> None:
        endpoint = socket.socket(type=socket.SOCK_DGRAM)
        try:
            endpoint.setblocking(False)
            endpoint.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            endpoint.bind((self._listen, port))
            if group:
                membership = socket.inet_aton(group) + socket.inet_aton(self._listen)
                endpoint.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        except OSError as error:
            endpoint.close()
            raise BenchError(f"cannot use UDP port {self._listen}:{port}: {reason(error)}") from error
        self._udp[name] = endpoint
        self._reactor.watch(endpoint.fileno(), HOST, partial(self._datagram, name, endpoint))

    def _datagram(self, name: str, endpoint: socket.socket) -> None:
        try:
            data, source = endpoint.recvfrom(65536)
        except OSError:
            return
        self._tell(self._unit.datagram, name, source, data)

    def _adopt(self, name: str, stream: Endpoint) -> None:
        self._streams.add(stream)
        stream.on_data = partial(self._tell, self._unit.received, name, stream)
        stream.on_close = partial(self._closed, name, stream)
        if isinstance(stream, SocketStream):
            stream.keep_alive(self._unit.keep_alive_time())
        self._tell(self._unit.connected, name, stream)

    def _closed(self, name: str, stream: Endpoint) -> None:
        if stream in self._streams:
            self._streams.remove(stream)
            self._tell(self._unit.disconnected, name, stream)

    def tick(self) -> None:
        for name in [name for name, deadline in self._redial.items() if deadline <= time.monotonic()]:
            self._call(name)

    def _call(self, name: str) -> None:
        self._drop_call(name)
        caller = socket.socket()
        caller.setblocking(False)
        try:
            caller.bind((self._listen, 0))
            ringing = caller.connect_ex(self._sockets[name].peer) in (0, errno.EINPROGRESS, errno.EWOULDBLOCK)
        except OSError:
            ringing = False
        self._redial[name] = time.monotonic() + (CALL_TIME if ringing else REDIAL_TIME)
        if ringing:
            self._calls[name] = caller
            self._reactor.watch(caller.fileno(), HOST, partial(self._rung, name), partial(self._rung, name))
        else:
            caller.close()

    def _rung(self, name: str) -> None:
        caller = self._calls[name]
        if caller.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self._drop_call(name)
            self._redial[name] = time.monotonic() + REDIAL_TIME
            return
        del self._calls[name], self._redial[name]
        self._reactor.forget(caller.fileno())
        self._adopt(name, SocketStream(self._reactor, caller, HOST))

    def _drop_call(self, name: str) -> None:
        if caller := self._calls.pop(name, None):
            self._reactor.forget(caller.fileno())
            caller.close()

    def close(self) -> None:
        streams, self._streams = self._streams, set()
        for name in list(self._calls):
            self._drop_call(name)
        for endpoint in self._udp.values():
            self._reactor.forget(endpoint.fileno())
            endpoint.close()
        for listener in self._listeners:
            listener.close()
        for stream in streams:
            stream.close()
        self._listeners, self._udp, self._redial = [], {}, {}
