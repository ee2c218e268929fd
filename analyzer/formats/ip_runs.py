"""Finds the runs of TCP and UDP packets in which nothing happens but that the next bytes arrive.

`Network` reads the first packet of a run as it reads any other. If that leaves the conversation in order, the rest of
the run is taken as columns. A run is of one direction, and of packets with data or of those without. It ends wherever
anything else happens in its conversation: a SYN, a FIN, a gap or a retransmission.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from analyzer.formats.pcap import Packets
from analyzer.formats.reads import Reads
from dissectors.streams.bulk.arrays import Array, field, rows_at

TCP, UDP = 6, 17
FIN, SYN, RST, ACK = 0x01, 0x02, 0x04, 0x10
#: All runs end after so many other events, before `Network` could give up a conversation for having been silent.
_MAX_EVENTS = 512


class SegmentRun(NamedTuple):
    #: Its place among the sorted packets.
    first: int
    end: int
    #: How many bytes of data its first packet has, and how many the others have.
    first_size: int
    more: int


class SegmentRuns:
    """`rows` are the packets with the IP header at `starts` and `sizes` bytes from there on."""

    def __init__(self, packets: Packets, rows: Array, starts: Array, sizes: Array) -> None:
        #: By the row of their first packet.
        self.by_row: dict[int, SegmentRun] = {}
        self._taken: list[tuple[int, int, int, int]] = []
        ip = rows_at(packets.data, starts, 20)
        protocol, total = ip[:, 9], field(ip, 2, ">u2").astype(np.intp)
        known = (ip[:, 0] >> 4 == 4) & (ip[:, 0] & 15 >= 5) & (field(ip, 6, ">u2") & 0x3FFF == 0)
        known &= (protocol == TCP) | (protocol == UDP)
        if not known.all():
            rows, starts, sizes, ip, total = (each[known] for each in (rows, starts, sizes, ip, total))
        if not len(rows):
            return
        header, tcp = (ip[:, 0] & 15) * 4, ip[:, 9] == TCP
        inner = rows_at(packets.data, starts + header, 16)
        header += np.where(tcp, (inner[:, 12] >> 4) * 4, 8).astype(np.uint8)
        plain = (total <= sizes) & (total >= header)
        plain &= ~tcp | ((inner[:, 13] & (FIN | SYN | RST | ACK) == ACK) & (inner[:, 12] >> 4 >= 5))
        size = (total - header) * plain
        source, target = (
            field(ip, 12 + 4 * end, ">u4").astype(np.int64) << 16 | field(inner, 2 * end, ">u2")
            for end in (0, 1)
        )
        conversation, by_conversation = _numbered(
            np.minimum(source, target), np.maximum(source, target) * 2 + tcp
        )
        group = conversation * 4 + (source > target) * 2 + (size > 0)
        order = by_conversation.take(group.take(by_conversation).argsort(kind="stable"))
        sequence = field(inner, 4, ">u4").astype(np.int64).take(order)
        self._rows, self._starts, self._sizes = (
            rows.take(order),
            (starts + header).take(order),
            size.take(order),
        )
        new_group, plain = _changes(group.take(order)), plain.take(order)
        follows = np.append(False, (sequence[:-1] + self._sizes[:-1] - sequence[1:]) & 0xFFFFFFFF == 0)
        event = np.empty(len(rows), bool)
        event[order] = ~plain | new_group | (tcp.take(order) & (self._sizes > 0) & ~follows)
        stretch = np.empty(len(rows), np.intp)
        stretch[by_conversation] = event.take(by_conversation).cumsum()
        stretch += event.cumsum() // _MAX_EVENTS
        firsts = (_changes(stretch.take(order)) | np.append(True, ~plain[:-1]) | event.take(order)).nonzero()[
            0
        ]
        totals = np.add.reduceat(self._sizes, firsts).tolist()
        heads = (column.take(firsts).tolist() for column in (self._rows, self._sizes, plain))
        for (first, end), total, row, first_size, is_plain in zip(
            pairwise([*firsts.tolist(), len(rows)]), totals, *heads, strict=True
        ):
            if is_plain:
                self.by_row[row] = SegmentRun(first, end, first_size, total - first_size)

    def followers(self) -> Array:
        """The rows of all packets that are in a run, but not first."""
        inside = np.zeros(len(self._rows), bool)
        for run in self.by_row.values():
            inside[run.first + 1 : run.end] = True
        rows: Array = self._rows[inside]
        return rows

    def rest_of(self, run: SegmentRun) -> list[int]:
        rows: list[int] = self._rows[run.first + 1 : run.end].tolist()
        return rows

    def accept(self, run: SegmentRun, sent: bool, channel: int) -> None:
        self._taken.append((run.first, run.end - run.first, sent, channel))

    def hand_to(self, reads: Reads) -> None:
        """Add the packets that have been accepted."""
        if self._taken:
            firsts, counts, sent, channel = np.array(self._taken).T
            picks = (firsts - counts.cumsum() + counts).repeat(counts) + np.arange(counts.sum())
            rows, starts, sizes = (column.take(picks) for column in (self._rows, self._starts, self._sizes))
            reads.take(rows, starts, sizes, sent.repeat(counts), channel.repeat(counts))


def _changes(column: Array) -> Array:
    return np.append(True, column[1:] != column[:-1])


def _numbered(*keys: Array) -> tuple[Array, Array]:
    """A number for each different pair of keys, and the order that brings equal ones together."""
    order = np.lexsort(keys)
    numbers = np.empty(len(order), np.intp)
    numbers[order] = np.logical_or.reduce([_changes(key.take(order)) for key in keys]).cumsum()
    return numbers, order
