"""A network unit's sockets: their settings, the UDP source filter, and the actions that the model asks for."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network
from typing import NamedTuple, Self

from analyzer.devices.addresses import as_ip
from analyzer.devices.settings import Settings

Address = tuple[str, int]
BROADCAST = "255.255.255.255"
#: The name of the UDP port for AT commands, beside the sockets "a" and "b".
AT = "at"


@dataclass(frozen=True)
class SocketSettings:
    name: str
    mode: str
    local_port: int
    peer: Address
    short_connection: bool
    short_timeout: int
    udp_filter: bool
    udp_multicast: bool

    @classmethod
    def all_of(cls, s: Settings) -> list[Self]:
        """The sockets that are switched on."""
        a = s.local_port, (s.peer_host, s.peer_port), s.short_connection, s.short_timeout
        b = s.b_local_port, (s.b_peer_host, s.b_peer_port), s.b_short_connection, s.b_short_timeout
        sockets = [cls("a", s.socket_a, *a, s.udp_filter, s.udp_multicast)]
        if s.socket_b_enabled:
            sockets.append(cls("b", s.socket_b, *b, s.b_udp_filter, s.b_udp_multicast))
        return sockets

    @property
    def is_client(self) -> bool:
        return self.mode.endswith("client")

    @property
    def is_tcp(self) -> bool:
        return self.mode.startswith("tcp")

    @property
    def group(self) -> str | None:
        """The multicast group to join, if any."""
        target = as_ip(self.peer[0])
        lawful = target is not None and IPv4Address("224.0.0.2") <= target <= IPv4Address("239.255.255.255")
        return self.peer[0] if lawful and self.udp_multicast and self.mode == "udp-client" else None

    def passes(self, source: Address, netmask: IPv4Address) -> bool:
        """The source filter of a UDP client (USR-CAN315 User Manual, 3.5.3)."""
        (host, port), target = self.peer, as_ip(self.peer[0])
        if not self.udp_filter:
            return True
        if source[1] != port:
            return False
        if host == BROADCAST or self.group or target is None:
            return True
        try:
            segment = IPv4Network(f"{host}/{netmask}", strict=False)
        except ValueError:
            return source[0] == host
        return IPv4Address(source[0]) in segment if target == segment.broadcast_address else source[0] == host


class Rebind(NamedTuple):
    """Close everything, then open these sockets and the AT port."""

    sockets: list[SocketSettings]
    at_port: int | None


class Dial(NamedTuple):
    """Keep calling the socket's peer until it answers."""

    socket: str


class Transmit(NamedTuple):
    connection: object
    data: bytes


class HangUp(NamedTuple):
    connection: object


class Datagram(NamedTuple):
    socket: str
    address: Address
    data: bytes
