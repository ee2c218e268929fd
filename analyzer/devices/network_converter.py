"""A converter behind sockets, such as the USR-CAN315. It asks for socket actions and is told of socket events."""

import struct
from dataclasses import dataclass, field
from functools import partial

from analyzer.devices.at_interpreter import VERSION, model_name
from analyzer.devices.converter import Converter
from analyzer.devices.gateway import Master
from analyzer.devices.settings import Settings
from analyzer.devices.sockets import AT, Address, Datagram, Dial, HangUp, Rebind, SocketSettings, Transmit
from dissectors import Frame
from dissectors.framings.standard import record_size
from dissectors.scanner import Edge, More

CACHE_FRAMES = 200
AT_IDLE_TIME = 30.0
KEEP_ALIVE_TIME = 15
SHORTEST_RESTART_TIME = 60
#: Seconds that half a message waits for the rest, which TCP may carry in another segment.
REMAINDER_TIME = 0.01
_MBAP = struct.Struct(">HHHB")


@dataclass
class Socket:
    settings: SocketSettings
    #: The open TCP connections, oldest first, each with its unfinished input.
    connections: dict[object, bytes] = field(default_factory=dict)
    #: Where UDP output goes.
    peer: Address | None = None
    #: The output of each frame that came while there was no connection.
    cache: list[bytes] = field(default_factory=list)
    dialling: bool = False


class NetworkConverter(Converter):
    def configure(self, settings: Settings) -> None:
        self.sockets = {each.name: Socket(each) for each in SocketSettings.all_of(settings)}
        self._packed: list[bytes] = []
        self._transaction = 0
        super().configure(settings)
        at_port = settings.at_port if settings.has("at") else None
        self._outbox.append(Rebind([socket.settings for socket in self.sockets.values()], at_port))
        for socket in self.sockets.values():
            if socket.settings.mode == "udp-client":
                socket.peer = socket.settings.peer
                self.linked(socket)
            elif socket.settings.mode == "tcp-client" and not socket.settings.short_connection:
                self.dial(socket)
        self.restart_no_data_timer()
        if settings.heartbeat == "can":
            self.after("can heartbeat", settings.heartbeat_time, self._can_heartbeat)

    # Socket events

    def connect_host(self) -> None:
        self.connected("a", self)

    def from_host(self, data: bytes) -> None:
        self.received("a", self, data)

    def connected(self, name: str, connection: object) -> None:
        socket, settings = self.sockets[name], self.settings
        socket.dialling = False
        if len(socket.connections) >= settings.max_clients:
            if settings.over_limit == "keep":
                self._outbox.append(HangUp(connection))
                return
            self._hang_up(socket, next(iter(socket.connections)))
        socket.connections[connection] = b""
        self.linked(socket)
        cached, socket.cache = socket.cache, []
        if not self.clears_cache(socket):
            for at in range(0, len(cached), settings.pack_frames):
                self._send_data(socket, b"".join(cached[at : at + settings.pack_frames]))
        if isinstance(self.gateway, Master) and name == "a":
            self.gateway.start()

    def disconnected(self, name: str, connection: object) -> None:
        socket = self.sockets.get(name)
        if socket and socket.connections.pop(connection, None) is not None:
            self.lost(socket)

    def lost(self, socket: Socket) -> None:
        if socket.settings.is_client and not socket.settings.short_connection:
            self.dial(socket)

    def received(self, name: str, connection: object, data: bytes) -> None:
        socket = self.sockets.get(name)
        if socket is None or connection not in socket.connections:
            return
        self.restart_no_data_timer()
        self.active(socket)
        data = socket.connections[connection] + data
        if self.gateway:
            socket.connections[connection] = self._modbus_tcp(connection, data) if name == "a" else b""
            return
        whole = self.whole_length(data)
        socket.connections[connection] = data[whole:]
        self.after(("remainder", id(connection)), REMAINDER_TIME, partial(self._give_up, socket, connection))
        if whole:
            self.packet(data[:whole])

    def whole_length(self, data: bytes) -> int:
        """How much of a TCP stream can be converted without waiting for more."""
        if self.settings.mode == "standard":
            return len(data) - len(data) % record_size(self.settings.fd)
        at = 0
        while self.framing.start_byte is not None and at < len(data):
            verdict = self.framing.judge(data, at, Edge.BOUNDARY, True)
            if verdict is None:
                break
            if isinstance(verdict, More):
                return at
            at += verdict.length
        return len(data)

    def _give_up(self, socket: Socket, connection: object) -> None:
        if rest := socket.connections.get(connection):
            socket.connections[connection] = b""
            self.packet(rest)

    def datagram(self, name: str, source: Address, data: bytes) -> None:
        if name == AT:
            self._at_datagram(source, data)
        elif (socket := self.sockets.get(name)) and data and self.admits(socket, source):
            self.restart_no_data_timer()
            self.active(socket)
            self.learn(socket, source)
            self.packet(data)

    def admits(self, socket: Socket, source: Address) -> bool:
        return not socket.settings.is_client or socket.settings.passes(source, self.settings.netmask)

    def learn(self, socket: Socket, source: Address) -> None:
        if not socket.settings.is_client:
            socket.peer = source

    # The bus

    def from_can(self, frame: Frame) -> None:
        if self.settings.can_mode != "loopback":
            super().from_can(frame)

    def to_can(self, frame: Frame) -> None:
        if self.settings.can_mode != "silent":
            super().to_can(frame)
        if self.settings.can_mode == "loopback":
            super().from_can(frame)

    def _can_heartbeat(self) -> None:
        self.after("can heartbeat", self.settings.heartbeat_time, self._can_heartbeat)
        self.to_can(self.settings.heartbeat_frame)

    # Output to the network

    def to_host(self, data: bytes) -> None:
        """Pack one frame's output."""
        if data:
            self._packed.append(data)
            if len(self._packed) >= self.settings.pack_frames:
                self._send_packed()
            elif len(self._packed) == 1:
                self.after("pack", self.settings.pack_time / 1000, self._send_packed)

    def _send_packed(self) -> None:
        self.cancel("pack")
        packed, self._packed = self._packed, []
        for socket in self.sockets.values():
            if socket.connections or socket.peer:
                self._send_data(socket, b"".join(packed))
            elif socket.settings.is_tcp:
                socket.cache = (socket.cache + packed)[: self.cache_frames()]
                if socket.settings.is_client:
                    self.dial(socket)

    def cache_frames(self) -> int:
        return CACHE_FRAMES

    def clears_cache(self, socket: Socket) -> bool:
        return self.settings.clear_cache and not (
            socket.settings.is_client and socket.settings.short_connection
        )

    def registration(self, socket: Socket, moment: str) -> bytes:
        wanted = socket.settings.is_client and self.settings.registration_when in (moment, "both")
        return self.settings.registration_packet if wanted else b""

    def _send_data(self, socket: Socket, data: bytes) -> None:
        self.transmit(socket, self.registration(socket, "data") + data)
        self.active(socket)

    def transmit(self, socket: Socket, data: bytes) -> None:
        if data:
            self._outbox += [Transmit(connection, data) for connection in self.receivers(socket)]
            self._outbox += [Datagram(socket.settings.name, socket.peer, data)] if socket.peer else []

    def receivers(self, socket: Socket) -> list[object]:
        return list(socket.connections)

    # Connections and their timers

    def keep_alive_time(self) -> int:
        return KEEP_ALIVE_TIME

    def dial(self, socket: Socket) -> None:
        if not socket.dialling:
            socket.dialling = True
            self._outbox.append(Dial(socket.settings.name))

    def linked(self, socket: Socket) -> None:
        self.transmit(socket, self.registration(socket, "connect"))
        self.active(socket)

    def active(self, socket: Socket) -> None:
        """Data has passed, so the socket's idle timers start again."""
        own = socket.settings
        if own.mode == "tcp-client" and own.short_connection:
            self.after(("short", own.name), own.short_timeout, partial(self._hang_up_all, socket))
        if self.has_heartbeat(socket):
            self._await_heartbeat(socket)

    def has_heartbeat(self, socket: Socket) -> bool:
        return self.settings.heartbeat == "network" and socket.settings.is_client

    def _await_heartbeat(self, socket: Socket) -> None:
        def beat() -> None:
            self.transmit(socket, bytes.fromhex(self.settings.heartbeat_data))
            self._await_heartbeat(socket)

        self.after(("heartbeat", socket.settings.name), self.settings.heartbeat_time, beat)

    def _hang_up(self, socket: Socket, connection: object) -> None:
        del socket.connections[connection]
        self._outbox.append(HangUp(connection))

    def _hang_up_all(self, socket: Socket) -> None:
        for connection in list(socket.connections):
            self._hang_up(socket, connection)

    def restart_no_data_timer(self) -> None:
        if self.settings.restart_time >= SHORTEST_RESTART_TIME:
            self.after("no data", self.settings.restart_time, lambda: self.restart(self.saved))

    # Modbus TCP, for the gateway

    def _modbus_tcp(self, connection: object, data: bytes) -> bytes:
        """Handle each whole message in `data`, and return the rest."""
        while len(data) >= _MBAP.size:
            transaction, protocol, length, address = _MBAP.unpack_from(data)
            if protocol or not 2 <= length <= 254:
                return b""
            if len(data) < 6 + length:
                break
            pdu, data = data[_MBAP.size : 6 + length], data[6 + length :]
            if not isinstance(self.gateway, Master):
                self._outbox.append(Transmit(connection, self.mbap(transaction, address, self.serve(pdu))))
            elif transaction == self._transaction:
                self.gateway.answered(address, pdu)
        return data

    def mbap(self, transaction: int, address: int, pdu: bytes) -> bytes:
        return _MBAP.pack(transaction, 0, len(pdu) + 1, address) + pdu

    def ask_slave(self, address: int, pdu: bytes) -> None:
        self._transaction = self._transaction % 0xFFFF + 1
        self.transmit(self.sockets["a"], self.mbap(self._transaction, address, pdu))

    # AT commands

    def at_idle_time(self) -> float:
        return AT_IDLE_TIME

    def _at_datagram(self, source: Address, data: bytes) -> None:
        settings, interpreter = self.settings, self.at
        if data.strip() == settings.at_keyword.encode():
            interpreter.active = True
            reply = f"{settings.address},{settings.mac},{model_name(settings.profile)},{VERSION}".encode()
        elif interpreter.active:
            reply = interpreter.feed(data)
        else:
            return
        self.after("at", self.at_idle_time(), lambda: setattr(interpreter, "active", False))
        self._outbox += [Datagram(AT, source, reply)] if reply else []
