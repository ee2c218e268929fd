"""Gathers the host bytes in a window of packets as columns, whichever link type carries them."""

import numpy as np

from analyzer.core.entries import ChunkBatch
from analyzer.formats.pcap import Packets
from dissectors.streams.bulk.arrays import Array


class Reads:
    def __init__(self, packets: Packets) -> None:
        self._packets = packets
        #: For each packet: whether it has yet to be read by itself.
        self.left = np.ones(len(packets.starts), bool)
        self._starts, self._sizes, self._channel = np.zeros((3, len(self.left)), np.intp)
        self._sent = np.zeros(len(self.left), np.int8)
        self._channels: dict[tuple[str, str], int] = {}

    def channel(self, name: str, service: str = "") -> int:
        return self._channels.setdefault((name, service), len(self._channels))

    def take(self, rows: Array, starts: Array, sizes: Array, sent: Array, channel: Array | int) -> None:
        """Each of these packets is one whole read, or holds nothing if its size is 0."""
        self.left[rows] = False
        self._starts[rows], self._sizes[rows], self._sent[rows] = starts, sizes, sent
        self._channel[rows] = channel

    def chunks(self) -> tuple[Array, ChunkBatch]:
        """The rows of the packets that are reads, and those as chunks."""
        packets, rows = self._packets, (self._sizes > 0).nonzero()[0]
        columns = self._starts, self._sizes, packets.times, self._sent, self._channel
        starts, sizes, times, sent, channel = (column.take(rows) for column in columns)
        names, services = tuple(name for name, _ in self._channels), {n: s for n, s in self._channels if s}
        numbers, whole = rows + packets.number, np.ones(len(rows), bool)
        return rows, ChunkBatch(
            packets.data, starts, sizes, times, sent, channel, names, numbers, whole, services
        )
