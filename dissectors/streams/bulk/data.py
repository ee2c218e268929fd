"""The converters' three modes that carry data rather than records, in bulk.

These decoders give the CAN frames that a unit makes of each message, as `Framing.frames` does, and not the message. So
they serve only those who want nothing but frames. The frames of one message all have its offset.
"""

from functools import cache

import numpy as np

from dissectors.frame import EFF_FLAG, MAX_EXTENDED_ID, MAX_STANDARD_ID, Frame, split_data
from dissectors.framings.base import DataFraming
from dissectors.framings.header_tail import HeaderTail, HeaderTailMode
from dissectors.framings.transparent import TransparentMode
from dissectors.framings.transparent_id import TransparentIdMode
from dissectors.scanner import MAX_PACKET, Decoder, Edge, Good
from dissectors.streams.bulk.arrays import Array, field, keep_first, rows_at, spans
from dissectors.streams.bulk.columns import FrameColumns
from dissectors.streams.bulk.engine import BulkDecoder, Found, found_where

#: Zeros after a buffer, so that the longest message of any of these modes can be gathered at its end.
_SLACK = bytes(320)


def data_decoder(framing: DataFraming) -> BulkDecoder | None:
    if isinstance(framing, HeaderTailMode):
        return _HeaderTail(framing)
    if isinstance(framing, TransparentMode) and framing.with_info:
        return _Informed(framing)
    return _WholeReads(framing) if isinstance(framing, TransparentMode | TransparentIdMode) else None


class _OneSearch(BulkDecoder):
    def __init__(self, framing: DataFraming) -> None:
        super().__init__(framing)
        self._unit = framing

    def _family(self, at: int) -> int | None:
        return 0

    def _next_start(self, at: int) -> int:
        return Decoder._next_start(self, at)


class PayloadDecoder(_OneSearch):
    """Its searches find only where messages are. The frames are made of those that have been taken."""

    #: How many bytes come before a message's ID and data, and after them.
    _lead = _trail = 0
    #: The buffer that was searched last.
    _searched = b""

    def _identifier(self) -> tuple[int, int]:
        """Where the ID is among the data, and its size, which is 0 if there is none."""
        place = self._unit.layers[0].places(unit=self._unit).get("identifier")
        return (place.offset, place.size) if place else (0, 0)

    def _messages(self, starts: Array, ends: Array) -> Found:
        self._searched = self._buffer + _SLACK
        return Found(starts, ends, FrameColumns.of([]))

    def _gathered(self) -> tuple[FrameColumns, Array]:
        if not self._runs:
            return super()._gathered()
        starts = np.concatenate([found.starts[rows] for found, rows in self._runs])
        ends = np.concatenate([found.ends[rows] for found, rows in self._runs]) - self._trail
        unit, first, (id_at, id_size) = self._unit, starts + self._lead, self._identifier()
        word: Array = np.full(len(starts), unit.can_id, np.uint32)
        if id_size:
            word = _big_endian(self._searched, first + id_at, id_size) & MAX_EXTENDED_ID
        word |= (unit.sends_extended | (word > MAX_STANDARD_ID)) * np.uint32(EFF_FLAG)
        after = first + id_at + id_size
        parts = (
            np.stack([first, after], 1).ravel(),
            np.stack([np.full_like(first, id_at), ends - after], 1).ravel(),
        )
        sizes, present = ends - first - id_size, np.bincount(ends - first - id_size).nonzero()[0].tolist()
        cuts = [_frame_lengths(size, unit.fd) for size in present]
        counts, table_starts = np.zeros((2, present[-1] + 1), np.intp)
        counts[present] = list(map(len, cuts))
        table_starts[present] = counts[present].cumsum() - counts[present]
        counts = counts.take(sizes)
        picks = (table_starts.take(sizes) - counts.cumsum() + counts).repeat(counts) + np.arange(counts.sum())
        length = np.concatenate(cuts).take(picks)
        places = length.cumsum(dtype=np.intp) - length
        data = rows_at(spans(self._searched, *parts) + _SLACK, places, 64 if length.max() > 8 else 8)
        flags = np.full(len(length), Frame(0, fd=unit.fd, brs=unit.fd and unit.brs).socketcan_flags, np.uint8)
        return FrameColumns(word.repeat(counts), length, flags, keep_first(data, length)), starts.repeat(
            counts
        )


@cache
def _frame_lengths(size: int, fd: bool) -> Array:
    return np.array([len(data) for data in split_data(bytes(size), fd)] or [0], np.uint8)


def _big_endian(data: bytes, starts: Array, sizes: Array | int) -> Array:
    values: Array = field(rows_at(data, starts, 4), 0, ">u4").astype(np.uint32) >> 32 - 8 * sizes
    return values


class _HeaderTail(PayloadDecoder):
    _lead, _trail = HeaderTail.places()["length"].end, 1

    def _search(self, family: int, at: int) -> Found:
        octets = np.frombuffer(self._buffer + _SLACK, np.uint8)
        starts = (octets[: len(self._buffer)] == self._unit.header).nonzero()[0]
        ends = starts + octets.take(starts + self._lead - 1) + (self._lead + self._trail)
        good = (octets.take(ends - 1) == self._unit.tail) & (ends <= len(self._buffer))
        return self._messages(starts[good], ends[good])


class _WholeReads(PayloadDecoder):
    """Only silence ends a message, so each read is one."""

    def _search(self, family: int, at: int) -> Found:
        sizes = np.diff(self._read_ends, prepend=0)
        good = (sizes <= MAX_PACKET) & (sizes >= max(1, sum(self._identifier())))
        return self._messages((self._read_ends - sizes)[good], self._read_ends[good])


@cache
def _informed(framing: DataFraming) -> tuple[bytes, FrameColumns, Array]:
    """For each information byte: the size of its message, or 1; its frame without ID and data; whether it is valid."""
    verdicts = [framing.judge(bytes([info]) + _SLACK, 0, Edge.OPEN, True) for info in range(256)]
    sizes = bytes(verdict.length if isinstance(verdict, Good) else 1 for verdict in verdicts)
    frames = [v.value if isinstance(v, Good) and isinstance(v.value, Frame) else Frame(0) for v in verdicts]
    return sizes, FrameColumns.of(frames), np.array([isinstance(verdict, Good) for verdict in verdicts])


class _Informed(_OneSearch):
    """Transparent mode with the information byte. Nothing marks a start, so the lengths are followed one by one."""

    def _search(self, family: int, at: int) -> Found:
        data, (table, shapes, valid) = self._buffer + _SLACK, _informed(self._unit)
        sizes, end, walked = self._buffer.translate(table), len(self._buffer), []
        while at < end:
            walked.append(at)
            at += sizes[at]
        starts, ends = np.array(walked), np.array([*walked[1:], at])
        info = np.frombuffer(data, np.uint8).take(starts)
        word, length, flags = (
            each.take(info) for each in (shapes.socketcan_id, shapes.length, shapes.socketcan_flags)
        )
        counts, good = shapes.data_length.take(info), valid.take(info) & (ends <= end)
        if self._unit.with_id:
            extended = word >= EFF_FLAG
            identifier = _big_endian(data, starts + 1, extended.astype(np.uint32) * 2 + 2)
            good &= identifier <= np.where(extended, MAX_EXTENDED_ID, MAX_STANDARD_ID)
            word |= identifier
        content = keep_first(rows_at(data, ends - counts, 64 if counts.max() > 8 else 8), counts)
        return found_where(good, starts, ends, FrameColumns(word, length, flags, content))
