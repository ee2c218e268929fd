"""Records of 13 or 69 bytes in bulk: in step, a clean record that a clean one follows is good."""

import numpy as np

from dissectors.frame import BRS_FLAG, FD_LENGTHS, FDF_FLAG, MAX_EXTENDED_ID, MAX_STANDARD_ID
from dissectors.framings.standard import BRS, EDL, FF, RTR, StandardDecoder, information_fault
from dissectors.streams.bulk.arrays import Array, any_in_row, columns_of, field, keep_first, rows_at
from dissectors.streams.bulk.columns import FrameColumns
from dissectors.streams.bulk.engine import BulkDecoder, Found, found_where, records_from

_LENGTHS = np.array(FD_LENGTHS, np.uint8)
_VALID_FD = np.array([information_fault(info, fd_allowed=True) is None for info in range(256)])


class BulkStandardDecoder(StandardDecoder, BulkDecoder):
    def _family(self, at: int) -> int | None:
        return at % self.size if self.in_step else None

    def _search(self, family: int, at: int) -> Found:
        rows, starts = records_from(self._buffer, at, self.size)
        clean, frames = self._read(rows)
        good = clean[:-1] & clean[1:]
        return found_where(good, starts[:-1], starts[1:], frames.select(slice(len(good))))

    def _possible_starts(self, octets: Array) -> Array:
        whole = max(0, len(octets) - self.size + 1)  # a later position has no whole record yet
        starts = (self._valid(octets[:whole]) & (octets[1 : whole + 1] < 0x20)).nonzero()[0]
        if len(starts):
            starts = starts[self._read(rows_at(self._buffer, starts, self.size))[0]]
        return np.concatenate([starts, np.arange(whole, len(octets))])

    def _valid(self, info: Array) -> Array:
        return info & 0x3F <= 8 if self.size == 13 else _VALID_FD.take(info)

    def _read(self, rows: Array) -> tuple[Array, FrameColumns]:
        """Which records are clean, and the frames in those that are."""
        info, identifier = rows[:, 0].copy(), field(rows, 1, ">u4").astype(np.uint32)
        length: Array = info & 0x0F
        flags: Array = np.zeros(len(info), np.uint8)
        if self.size != 13:
            length = _LENGTHS.take(length)
            flags = (info & EDL) // (EDL // FDF_FLAG) | (info & BRS) // (BRS // BRS_FLAG)
        data = columns_of(rows, 5, self.size - 5)
        padding = data ^ keep_first(data, length * (info & RTR == 0))
        limit = (info >= FF).astype(np.uint32) * MAX_EXTENDED_ID | MAX_STANDARD_ID
        clean = self._valid(info) & (identifier <= limit) & ~any_in_row(padding)
        word = identifier | (info & (FF | RTR)).astype(np.uint32) << 24
        return clean, FrameColumns(word, length, flags, data)
