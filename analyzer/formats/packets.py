"""What the packets of a pcap or pcapng file carry, by link type."""

import json
import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from heapq import heappop, heappush
from ipaddress import ip_address
from itertools import chain
from math import isnan

import numpy as np

from analyzer.core.entries import (
    SENT,
    SERIAL,
    UNREADABLE,
    Chunk,
    Entries,
    Entry,
    Note,
    Notify,
    Problem,
    Traffic,
    interleaved,
)
from analyzer.errors import InputError
from analyzer.formats.ip_runs import SegmentRuns
from analyzer.formats.network import Network
from analyzer.formats.pcap import PCAPNG_MAGIC, Interface, Packets, Pcap, Pcapng
from analyzer.formats.reads import Reads
from analyzer.formats.recording import (
    HOST_DISSECTOR,
    LINKTYPE_EXPORTED_PDU,
    LINKTYPE_SOCKETCAN,
    NOTE_DISSECTOR,
    tags,
)
from analyzer.formats.socketcan import (
    CAN_FD_PROTOCOL,
    CAN_PROTOCOL,
    LINKTYPE_COOKED,
    LINKTYPE_COOKED_2,
    SocketCan,
)
from analyzer.formats.source import Source
from analyzer.formats.usb import LINKTYPE_USBMON, LINKTYPE_USBMON_MAPPED, LINKTYPE_USBPCAP, Usb
from dissectors.scanner import Edge
from dissectors.streams.bulk.arrays import Array, rows_at

_ETHERNET = 1
#: Link type -> where its header has the protocol, and the header's size.
_TYPED = {_ETHERNET: (12, 14), LINKTYPE_COOKED: (14, 16), LINKTYPE_COOKED_2: (0, 20)}
#: Link type -> the size of the header before the IP packet: loopback and raw IP.
_BARE_IP = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
_USER = range(147, 163)
_VLAN, _IP = (0x8100, 0x88A8, 0x9100), (0x0800, 0x86DD)
_TAG_DISSECTOR = 12


def parse_unit(text: str) -> tuple[bytes | None, int | None]:
    """ADDRESS, ADDRESS:PORT or PORT."""
    address, port = text, ""
    if text.isdecimal() or text.count(":") == 1 or "]:" in text:
        address, _, port = text.rpartition(":")
    try:
        if not (address or port) or not 0 <= int(port or 0) < 65536:
            raise ValueError(text)
        return ip_address(address.strip("[]")).packed if address else None, int(port) if port else None
    except ValueError:
        raise InputError(f"the unit {text!r} is not an IP address, ADDRESS:PORT or a port") from None


def _container(source: Source) -> Pcap | Pcapng:
    return Pcapng(source) if source.head.startswith(PCAPNG_MAGIC) else Pcap(source)


class PacketReader:
    def __init__(self, source: Source, notify: Notify, unit: str | None) -> None:
        self._parts = source.parts()
        self._container = _container(next(self._parts))
        self._notify = notify
        self._skipped: Counter[str] = Counter()
        self._unknown: set[int] = set()
        self._can = SocketCan()
        self._network = Network(notify, self._skipped, None if unit is None else parse_unit(unit))
        self._usb = Usb(self._skipped)

    def entries(self) -> Entries:
        try:
            for packets in self._packets():
                yield from [packets] if isinstance(packets, Problem) else self._window(packets)
        except InputError:
            yield from self._network.close()
            raise
        yield from self._network.close()
        if self._unknown and self._skipped["of unknown link types"] == self._container.count:
            types = ", ".join(map(str, sorted(self._unknown)))
            raise InputError(
                f"{self._container.source.name} has link type {types}, which is not CAN, IP or USB"
            )
        if self._skipped.total():
            self._notify(
                "packets left out: " + ", ".join(f"{n} {why}" for why, n in self._skipped.items() if n)
            )

    def _packets(self) -> Iterable[Packets | Problem]:
        yield from self._container.packets()
        for part in self._parts:
            self._container = _container(part)
            yield from self._container.packets()

    def _window(self, packets: Packets) -> Entries:
        frame_rows, frames = self._can.frames(packets)
        if len(frame_rows) == len(packets.starts):
            return iter([frames])
        reads = Reads(packets)
        reads.left[frame_rows] = False
        for number, interface in enumerate(packets.interfaces):
            if len(rows := (reads.left & (packets.interface == number)).nonzero()[0]):
                self._take_reads(packets, interface, rows, reads)
        others, closings = self._others(packets, reads)
        chunk_rows, chunks = reads.chunks()
        is_chunk, taken = np.zeros((2, len(packets.starts)), bool)
        is_chunk[chunk_rows] = taken[chunk_rows] = taken[frame_rows] = True
        batch = Traffic(chunks, frames, is_chunk[taken]) if len(chunks) else frames
        places = taken.nonzero()[0].searchsorted(list(others)) + np.arange(len(others))
        pending = iter(others.values())
        return chain(interleaved(batch, places.tolist(), lambda row: iter(next(pending))), closings)

    def _take_reads(self, packets: Packets, interface: Interface, rows: Array, reads: Reads) -> None:
        """Take those of an interface's packets that are plain reads or writes on a serial port or on USB."""
        link, starts, sizes = interface.link_type, packets.starts.take(rows), packets.sizes.take(rows)
        if link == LINKTYPE_EXPORTED_PDU:
            head = tags(HOST_DISSECTOR)
            words, wanted = rows_at(packets.data, starts, len(head)).view("<u8"), np.frombuffer(head, "<u8")
            plain = (words[:, 0] == wanted[0]) & (words[:, 1] == wanted[1]) & (sizes > len(head))
            rows, starts, sizes = rows[plain], starts[plain] + len(head), sizes[plain] - len(head)
            if len(rows):
                reads.take(
                    rows, starts, sizes, packets.sent.take(rows), reads.channel(interface.name or "host")
                )
        elif link in _USER:
            reads.take(rows, starts, sizes, packets.sent.take(rows), reads.channel(SERIAL))
        elif link in (LINKTYPE_USBMON, LINKTYPE_USBMON_MAPPED, LINKTYPE_USBPCAP):
            self._usb.take_reads(packets, interface, rows, reads)

    def _others(self, packets: Packets, reads: Reads) -> tuple[dict[int, list[Entry]], list[Entry]]:
        """Read the packets that are left one by one, but for those that only go on with a run.

        Returns what each gives, and apart from that the ends of conversations, which need not cut the batch.
        """
        others: dict[int, list[Entry]] = {}
        closings: list[Entry] = []
        runs = SegmentRuns(packets, *_ip_packets(packets, reads.left))
        if runs.by_row:
            reads.left[runs.followers()] = False
        rows = reads.left.nonzero()[0].tolist()
        while rows:
            row, found = heappop(rows), list[Entry]()
            for entry in self._row(packets, row):
                closing = isinstance(entry, Chunk) and entry.service and not entry.data
                (closings if closing else found).append(entry)
            if (run := runs.by_row.get(row)) and not self._network.leaves_out(run.end - run.first - 1):
                first = _whole_read(found, run.first_size, packets.number + row)
                if (first or not (found or run.first_size)) and self._network.goes_on(first, run.more):
                    if first:
                        runs.accept(run, bool(first.sent), reads.channel(first.channel, first.service))
                    continue
                for follower in runs.rest_of(run):
                    heappush(rows, follower)
            if found:
                others[row] = found
        runs.hand_to(reads)
        return others, closings

    def _row(self, packets: Packets, row: int) -> Iterator[Entry]:
        start, stamp, number = packets.starts.item(row), packets.times.item(row), packets.number + row
        data, time = packets.data[start : start + packets.sizes.item(row)], None if isnan(stamp) else stamp
        interface = packets.interfaces[packets.interface.item(row)]
        try:
            yield from self._packet(interface, data, time, SENT[packets.sent.item(row)], number)
        except (struct.error, IndexError):
            yield Problem(UNREADABLE, f"packet {number} ends inside its headers", time)

    def _packet(
        self, interface: Interface, data: bytes, time: float | None, sent: bool | None, number: int
    ) -> Iterable[Entry]:
        link = interface.link_type
        if link == LINKTYPE_EXPORTED_PDU:
            return self._exported(data, Chunk(time, b"", sent, interface.name or "host", packet=number))
        if link in _BARE_IP:
            return self._network.packet(data[_BARE_IP[link] :], time, number)
        protocol = CAN_PROTOCOL if link == LINKTYPE_SOCKETCAN else 0
        if link in _TYPED:
            at, size = _TYPED[link]
            while (protocol := struct.unpack_from(">H", data, at)[0]) in _VLAN:
                at, size = size + 2, size + 4
            if protocol in _IP:
                return self._network.packet(data[size:], time, number)
        if protocol in (CAN_PROTOCOL, CAN_FD_PROTOCOL) and link != _ETHERNET:
            detail = f"packet {number} is not a whole CAN or CAN FD frame: {data[:32].hex(' ').upper()}"
            return [Problem(UNREADABLE, detail, time)]
        if link in (LINKTYPE_USBMON, LINKTYPE_USBMON_MAPPED):
            return self._usb.usbmon(data, interface.order, link == LINKTYPE_USBMON_MAPPED, time, number)
        if link == LINKTYPE_USBPCAP:
            return self._usb.usbpcap(data, time, number)
        if link in _USER:
            return [Chunk(time, data, sent, SERIAL, packet=number)]
        if link not in _TYPED:
            self._unknown.add(link)
        self._skipped["not TCP or UDP" if link in _TYPED else "of unknown link types"] += 1
        return ()

    def _exported(self, data: bytes, chunk: Chunk) -> Iterable[Entry]:
        at, found = 0, {}
        while 0 not in found:
            tag, size = struct.unpack_from(">HH", data, at)
            found[tag] = data[at + 4 : at + 4 + size]
            at += 4 + size
        dissector = found.get(_TAG_DISSECTOR, b"").rstrip(b"\0").decode(errors="replace")
        if dissector == NOTE_DISSECTOR:
            return [_note(data[at:], chunk)]
        if dissector != HOST_DISSECTOR:
            self._skipped["exported for other dissectors"] += 1
            return ()
        chunk.data = data[at:]
        return [chunk]


def _ip_packets(packets: Packets, left: Array) -> tuple[Array, Array, Array]:
    """The rows of those that are `left` and may be IPv4, where that starts in each, and how many bytes it has."""
    skips = np.full(len(left), -1)
    for number, interface in enumerate(packets.interfaces):
        link = interface.link_type
        if link in _BARE_IP:
            skips[left & (packets.interface == number)] = _BARE_IP[link]
        elif link in _TYPED:
            rows, (at, size) = (left & (packets.interface == number)).nonzero()[0], _TYPED[link]
            kinds = rows_at(packets.data, packets.starts.take(rows) + at, 6).view(">u2")
            skips[rows[kinds[:, 0] == _IP[0]]] = size
            if at + 2 == size:
                skips[rows[(kinds[:, 0] == _VLAN[0]) & (kinds[:, 2] == _IP[0])]] = size + 4
    rows = (skips >= 0).nonzero()[0]
    return rows, (packets.starts + skips).take(rows), (packets.sizes - skips).take(rows)


def _whole_read(entries: list[Entry], size: int, packet: int) -> Chunk | None:
    """The one entry, if it is all the `size` bytes of data of a packet and nothing special."""
    first = entries[0] if len(entries) == 1 else None
    plain = isinstance(first, Chunk) and (len(first.data), first.packet, first.edge) == (
        size,
        packet,
        Edge.BOUNDARY,
    )
    return first if plain and isinstance(first, Chunk) else None


def _note(text: bytes, place: Chunk) -> Note | Problem:
    try:
        details = json.loads(text)
    except (ValueError, RecursionError):
        details = None
    if not isinstance(details, dict) or not isinstance(event := details.pop("event", None), str):
        return Problem(UNREADABLE, f"packet {place.packet} is not a note", place.time)
    if event == "problem":
        cause, detail, channel = (str(details.get(key, "")) for key in ("cause", "detail", "channel"))
        sent, line = details.get("sent"), details.get("line")
        return Problem(
            cause,
            detail,
            place.time,
            sent if isinstance(sent, bool) else None,
            channel,
            line if isinstance(line, int) else None,
        )
    return Note(place.time, event, details)
