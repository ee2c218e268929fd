"""Puts one direction of a TCP connection back in order."""

import heapq
from collections.abc import Iterator

from analyzer.core.entries import GAP, Chunk, Entry, Problem
from dissectors.scanner import Edge

#: How much may wait for a missing segment before it counts as lost.
MAX_WAITING_BYTES, MAX_WAITING_SEGMENTS = 4 << 20, 4096
_WRAP = 1 << 32


class TcpStream:
    """Positions count on from the first sequence number seen, without wrapping."""

    def __init__(self, channel: str, sent: bool, service: str) -> None:
        self.channel, self.sent, self._service = channel, sent, service
        self._opened = False
        self.repeats = 0
        self._first = self._next = -1
        self._waiting: list[tuple[int, int, float | None, bytes, int]] = []
        self._waiting_bytes = 0

    def open(self, sequence: int) -> None:
        """Take a SYN."""
        if not self._opened and self._next < 0:
            self._first = self._next = _WRAP + sequence + 1
        self._opened = True

    def _position(self, sequence: int) -> int:
        if self._next < 0:
            self._first = self._next = _WRAP + sequence
        return self._next + (sequence - self._next + _WRAP // 2) % _WRAP - _WRAP // 2

    def segment(
        self, sequence: int, data: bytes, size: int, time: float | None, packet: int
    ) -> Iterator[Entry]:
        """Take `size` bytes, of which the capture kept `data`."""
        position = self._position(sequence)
        if position < self._first and not self._opened:  # the capture began in the middle of a repair
            early = data[: self._first - position]
            self._first = position
            yield from (self._break(time), Chunk(time, early, self.sent, self.channel, Edge.FINAL, packet))
        heapq.heappush(self._waiting, (position, packet, time, data, size))
        self._waiting_bytes += len(data)
        yield from self._release(self._next)
        while self._waiting_bytes > MAX_WAITING_BYTES or len(self._waiting) > MAX_WAITING_SEGMENTS:
            yield from self._release(self._waiting[0][0])

    @property
    def in_order(self) -> bool:
        return not self._waiting

    def pass_over(self, size: int) -> None:
        """Take the next `size` bytes, which were read elsewhere."""
        self._next += size

    def acknowledged(self, sequence: int) -> Iterator[Entry]:
        """What the peer has received will not be sent again, so a hole in it is the capture's."""
        if self._waiting:
            position = self._position(sequence)
            if position <= self._next + 2 * MAX_WAITING_BYTES:
                yield from self._release(position)

    def finish(self, sequence: int, time: float | None, packet: int) -> None:
        """Take a FIN, which shows whether the last bytes before it are missing."""
        if self._next >= 0 and 0 < self._position(sequence) - self._next <= MAX_WAITING_BYTES:
            heapq.heappush(self._waiting, (self._position(sequence), packet, time, b"", 0))

    def close(self) -> Iterator[Entry]:
        while self._waiting:
            yield from self._release(self._waiting[0][0])
        if self._next > self._first:
            yield Chunk(None, b"", self.sent, self.channel, Edge.FINAL, service=self._service)

    def _release(self, upto: int) -> Iterator[Entry]:
        while self._waiting and self._waiting[0][0] <= max(upto, self._next):
            position, packet, time, data, size = heapq.heappop(self._waiting)
            self._waiting_bytes -= len(data)
            if position > self._next:
                yield from self._lost(position - self._next, time, f"before packet {packet}")
                self._next = position
            if position + size <= self._next:
                self.repeats += size > 0
                continue
            if fresh := data[self._next - position :]:
                yield Chunk(time, fresh, self.sent, self.channel, packet=packet, service=self._service)
            if (cut := position + size - self._next - len(fresh)) > 0:
                yield from self._lost(cut, time, f"at the end of packet {packet}")
            self._next = position + size

    def _lost(self, count: int, time: float | None, where: str) -> Iterator[Entry]:
        yield self._break(time)
        yield Problem(
            GAP, f"{count} bytes are missing from the capture {where}", time, self.sent, self.channel
        )

    def _break(self, time: float | None) -> Chunk:
        return Chunk(time, b"", self.sent, self.channel, Edge.FINAL)
