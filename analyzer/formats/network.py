"""TCP and UDP payloads out of IP packets. Each conversation is a channel."""

import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import ip_address

from analyzer.core.entries import GAP, Chunk, Entry, Notify, Problem
from analyzer.formats.ip_runs import ACK, FIN, RST, SYN, TCP, UDP
from analyzer.formats.tcp import TcpStream
from dissectors.framings.at import AT_PORT
from dissectors.scanner import Edge

#: How many conversations are followed at once; the one that has been silent longest gives way.
MAX_CONVERSATIONS = 1024
_MAX_ANNOUNCED, _MAX_FRAGMENTED = 10, 64
_IPV6_FRAGMENT = 44
#: A network's own services, which share the wire with a unit and are never its data.
_SERVICES = {
    TCP: {22, 53, 139, 443, 445},
    UDP: {53, 67, 68, 123, 137, 138, 443, 547, 1900, 3702, 5353, 5355},
}
_OTHERS = "of other hosts or services"
_UNIT_PORTS = (502, AT_PORT)
_FACTORY_ADDRESS = bytes([192, 168, 0, 7])

Endpoint = tuple[bytes, int]


def _spelled(endpoint: Endpoint) -> str:
    address = ip_address(endpoint[0])
    return f"{address}:{endpoint[1]}" if address.version == 4 else f"[{address}]:{endpoint[1]}"


@dataclass
class _Conversation:
    channel: str
    host: Endpoint
    unit: Endpoint
    #: As `Chunk.service`.
    service: str
    #: The TCP streams from the unit and toward it.
    streams: tuple[TcpStream, TcpStream]
    #: Whether it has carried data.
    begun: bool = False


class Network:
    """`unit` is the unit's address, port or both; only its conversations are then read."""

    def __init__(
        self, notify: Notify, skipped: Counter[str], unit: tuple[bytes | None, int | None] | None
    ) -> None:
        self._notify, self._skipped, self._unit = notify, skipped, unit
        self._conversations: dict[tuple[int, Endpoint, Endpoint], _Conversation] = {}
        self._fragments: dict[bytes, dict[int, tuple[bytes, bool]]] = {}
        self._counts: Counter[str] = Counter()
        self._announced = 0
        #: The conversation of the latest packet, if it was wanted.
        self._latest: _Conversation | None = None

    def packet(self, data: bytes, time: float | None, number: int) -> Iterator[Entry]:
        """Take an IP packet. Raises struct.error or IndexError if its headers are not whole."""
        self._latest = None
        if data[0] >> 4 == 4:
            total, fragment, protocol = struct.unpack_from(">2xH2xHxB", data)
            header, total = (data[0] & 15) * 4, total or len(data)  # segmentation offload leaves it 0
            source, target = struct.unpack_from("12x4s4s", data)
            if fragment & 0x3FFF:
                start, more = (fragment & 0x1FFF) * 8, fragment & 0x2000
                whole = self._defragment(data[4:6] + data[12:20], start, more, data[header:total])
                if whole is None:
                    return
                data, header, total = whole, 0, len(whole)
        elif data[0] >> 4 == 6:
            size, protocol, source, target = struct.unpack_from(">4xHBx16s16s", data)
            header, total = 40, 40 + size if size else len(data)
            while protocol in (0, 43, 60):  # extension headers
                protocol, header = data[header], header + 8 + 8 * data[header + 1]
            if protocol == _IPV6_FRAGMENT:
                protocol, place, key = struct.unpack_from(">BxH4s", data, header)
                whole = self._defragment(
                    key + source + target, place & ~7, place & 1, data[header + 8 : total]
                )
                if whole is None:
                    return
                data, header, total = whole, 0, len(whole)
        else:
            protocol = 0
        if protocol not in (TCP, UDP):
            self._skipped["not TCP or UDP"] += 1
            return
        ports = struct.unpack_from(">HH", data, header)
        ends = (source, ports[0]), (target, ports[1])
        if not self._wanted(protocol, ends):
            self._skipped[_OTHERS] += 1
        elif protocol == TCP:
            yield from self._tcp(ends, data[header:total], total - header, time, number)
        else:
            yield from self._udp(ends, data[header + 8 : total], total - header - 8, time, number)

    def goes_on(self, first: Chunk | None, size: int) -> bool:
        """Whether the packets that follow the latest in its run need no look. `first` is what that gave, if anything.

        If so, the `size` bytes in them count as read.
        """
        conversation = self._latest
        if conversation is None or not all(stream.in_order for stream in conversation.streams):
            return False
        if first is not None and conversation.channel.startswith("tcp"):
            conversation.streams[bool(first.sent)].pass_over(size)
        return True

    def leaves_out(self, count: int) -> bool:
        """Whether the latest packet was not wanted. If so, `count` more of its run are counted with it."""
        if self._latest is None:
            self._skipped[_OTHERS] += count
        return self._latest is None

    def close(self) -> Iterator[Entry]:
        while self._conversations:
            yield from self._end(next(iter(self._conversations)))
        if self._fragments:
            yield Problem(GAP, f"{len(self._fragments)} fragmented IP packets are not whole")
        if repeats := self._counts["repeats"]:
            self._notify(f"{repeats} retransmitted TCP segments are read once")

    def _defragment(self, key: bytes, start: int, more: int, data: bytes) -> bytes | None:
        pieces = self._fragments.setdefault(key, {})
        pieces[start] = data, bool(more)
        whole = b""
        while len(whole) in pieces and pieces[len(whole)][0]:
            piece, more = pieces[len(whole)]
            whole += piece
            if not more:
                del self._fragments[key]
                return whole
        if len(self._fragments) > _MAX_FRAGMENTED or len(pieces) > _MAX_FRAGMENTED:
            self._skipped["fragments that are not whole"] += len(
                self._fragments.pop(next(iter(self._fragments)))
            )
        return None

    def _is_named(self, endpoint: Endpoint) -> bool:
        return self._unit is not None and all(
            wanted in (None, actual) for wanted, actual in zip(self._unit, endpoint, strict=True)
        )

    def _wanted(self, protocol: int, ends: tuple[Endpoint, Endpoint]) -> bool:
        if self._unit is not None and not any(map(self._is_named, ends)):
            return False
        named_port = self._unit is not None and self._unit[1] is not None
        return named_port or _SERVICES[protocol].isdisjoint((ends[0][1], ends[1][1]))

    def _conversation(
        self, protocol: int, ends: tuple[Endpoint, Endpoint], server: Endpoint | None
    ) -> _Conversation:
        key = protocol, min(ends), max(ends)
        known = self._conversations.pop(key, None)
        if known is None:

            def likeness(end: Endpoint) -> tuple[bool, bool, bool, bool, int]:
                return (
                    self._is_named(end),
                    end[0] == _FACTORY_ADDRESS,
                    end == server,
                    end[1] in _UNIT_PORTS,
                    -end[1],
                )

            host, unit = sorted(ends, key=likeness)
            kind = "tcp" if protocol == TCP else "udp"
            channel = f"{kind}{self._counts[kind]}"
            self._counts[kind] += 1
            service = f"{kind} {unit[0].hex()} {server[1] if server else min(host[1], unit[1])}"
            streams = TcpStream(channel, False, service), TcpStream(channel, True, service)
            known = _Conversation(channel, host, unit, service, streams)
        self._latest = self._conversations[key] = known
        return known

    def _announce(self, conversation: _Conversation) -> Iterator[Entry]:
        if not conversation.begun:
            self._announced += 1
            if self._announced <= _MAX_ANNOUNCED:
                host, unit = _spelled(conversation.host), _spelled(conversation.unit)
                self._notify(f"{conversation.channel}: tx is from {host} to {unit}")
            elif self._announced == _MAX_ANNOUNCED + 1:
                self._notify("there are more conversations; --unit ADDRESS[:PORT] picks those of one unit")
            conversation.begun = True
        while len(self._conversations) > MAX_CONVERSATIONS:
            yield from self._end(next(iter(self._conversations)))

    def _end(self, key: tuple[int, Endpoint, Endpoint]) -> Iterator[Entry]:
        for stream in self._conversations.pop(key).streams:
            yield from stream.close()
            self._counts["repeats"] += stream.repeats

    def _udp(
        self, ends: tuple[Endpoint, Endpoint], data: bytes, size: int, time: float | None, number: int
    ) -> Iterator[Entry]:
        conversation = self._conversation(UDP, ends, None)
        yield from self._announce(conversation)
        chunk = Chunk(time, data, ends[1] == conversation.unit, conversation.channel, packet=number)
        chunk.service = conversation.service
        if AT_PORT in (ends[0][1], ends[1][1]):  # a keyword has no line end, and can be any word
            chunk.edge = Edge.FINAL
        yield from chunk.cut_from(size)

    def _tcp(
        self, ends: tuple[Endpoint, Endpoint], segment: bytes, size: int, time: float | None, number: int
    ) -> Iterator[Entry]:
        sequence, acknowledgement, offset, flags = struct.unpack_from(">4xIIBB", segment)
        header = (offset >> 4) * 4
        server = ends[not flags & ACK] if flags & SYN else None
        conversation = self._conversation(TCP, ends, server)
        sent = ends[1] == conversation.unit
        stream = conversation.streams[sent]
        if flags & SYN:
            if not flags & ACK and conversation.begun:  # after data, so the ports are reused
                yield from self._end((TCP, min(ends), max(ends)))
                conversation = self._conversation(TCP, ends, server)
                stream = conversation.streams[sent := ends[1] == conversation.unit]
            stream.open(sequence)
            sequence += 1
        if flags & ACK:
            yield from conversation.streams[not sent].acknowledged(acknowledgement)
        if size > header and not flags & RST:
            yield from self._announce(conversation)
            yield from stream.segment(sequence, segment[header:], size - header, time, number)
        elif flags & FIN:
            stream.finish(sequence, time, number)
        elif len(self._conversations) > 2 * MAX_CONVERSATIONS:
            yield from self._end(next(iter(self._conversations)))
