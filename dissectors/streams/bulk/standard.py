"""Records of 13 or 69 bytes in bulk: in step, a clean record that a clean one follows is good."""

from functools import cache

import numpy as np

from dissectors.frame import BRS_FLAG, EFF_FLAG, FD_LENGTHS, FDF_FLAG, MAX_EXTENDED_ID, MAX_STANDARD_ID
from dissectors.framings.standard import BRS, EDL, FF, RTR, Records
from dissectors.streams.bulk.arrays import Array, any_in_row, columns_of, keep_first, rows_at
from dissectors.streams.bulk.columns import FrameColumns
from dissectors.streams.bulk.engine import BulkDecoder, Found, found_where, numbers_at, records_from

_LENGTHS = np.array(FD_LENGTHS, np.uint8)


@cache
def _valid_information(framing: Records) -> Array:
    """For each value of the information byte, whether the layer takes it."""
    layer = framing.layers[0]
    at, size = layer.places()["dlc"].offset, layer.size()
    records = ((bytes(at) + bytes([info])).ljust(size, b"\0") for info in range(256))
    return np.array([not layer.flaw(record, 0, size, None) for record in records])


class BulkStandardDecoder(BulkDecoder):
    def __init__(self, framing: Records) -> None:
        super().__init__(framing)
        self._size, self._valid = framing.size, _valid_information(framing)
        # Two tests that are quicker than a look in that table: one for bytes that surely are not valid, and one for
        # bytes that surely are, whatever their FF and RTR.
        self._never_set = int(np.bitwise_or.reduce(self._valid.nonzero()[0])) ^ 0xFF
        self._valid_below = int(self._valid.reshape(-1, RTR).all(axis=0).argmin())
        places = framing.layers[0].places()
        self._dlc, self._identifier, self._data = places["dlc"], places["identifier"], places["data"]

    def _family(self, at: int) -> int | None:
        return at % self._size if self.in_step else None

    def _search(self, family: int, at: int) -> Found:
        rows, starts = records_from(self._buffer, at, self._size)
        clean, frames = self._read(rows)
        good = clean[:-1] & clean[1:]
        return found_where(good, starts[:-1], starts[1:], frames.select(slice(len(good))))

    def _possible_starts(self, octets: Array) -> Array:
        whole = max(0, len(octets) - self._size + 1)  # a later position has no whole record yet
        info, top = (octets[place.offset :][:whole] for place in (self._dlc, self._identifier))
        starts = ((info & self._never_set == 0) & (top <= MAX_EXTENDED_ID >> 24)).nonzero()[0]
        starts = starts[self._valid.take(info.take(starts))]
        if len(starts):
            starts = starts[self._read(rows_at(self._buffer, starts, self._size))[0]]
        return np.concatenate([starts, np.arange(whole, len(octets))])

    def _read(self, rows: Array) -> tuple[Array, FrameColumns]:
        """Which records are clean, and the frames in those that are."""
        info = numbers_at(rows, self._dlc).copy()
        identifier = numbers_at(rows, self._identifier).astype(np.uint32)
        length: Array = info & self._dlc.mask
        flags: Array = np.zeros(len(info), np.uint8)
        if self._data.size > 8:
            length = _LENGTHS.take(length)
            flags = (info & EDL) // (EDL // FDF_FLAG) | (info & BRS) // (BRS // BRS_FLAG)
        data = columns_of(rows, self._data.offset, self._data.size)
        padding = data ^ keep_first(data, length * (info & RTR == 0))
        limit = (info >= FF).astype(np.uint32) * MAX_EXTENDED_ID | MAX_STANDARD_ID
        valid = info & RTR - 1 < self._valid_below
        clean = (
            (valid if valid.all() else self._valid.take(info)) & (identifier <= limit) & ~any_in_row(padding)
        )
        word = identifier | (info & (FF | RTR)).astype(np.uint32) * (EFF_FLAG // FF)
        return clean, FrameColumns(word, length, flags, data)
