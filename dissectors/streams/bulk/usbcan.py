"""The adapter's two data formats in bulk. Commands and unpadded remote frames are left to `judge`."""

import numpy as np

from dissectors.frame import MAX_EXTENDED_ID, MAX_STANDARD_ID
from dissectors.framings.usbcan import ADAPTER_COMMANDS, UsbCanDecoder
from dissectors.streams.bulk.arrays import WORD_MASKS, Array, field, keep_first, positions, rows_at
from dissectors.streams.bulk.columns import FrameColumns
from dissectors.streams.bulk.engine import BulkDecoder, Found, found_where, records_from

FIXED_SIZE = 20
_VARIABLE = -1  # the families from 0 up are the alignments of fixed frames
_IS_COMMAND = np.isin(np.arange(256), list(ADAPTER_COMMANDS))
_DATA_MASKS = np.array([0 if kind & 0x10 else WORD_MASKS[kind & 0x0F] for kind in range(256)], "<u8")


class BulkUsbCanDecoder(UsbCanDecoder, BulkDecoder):
    def _family(self, at: int) -> int | None:
        head = self._buffer[at : at + 3]
        if len(head) < 3 or head[0] != 0xAA:
            return None
        if head[1] >= 0xC0:
            return _VARIABLE if self.variable else None
        return at % FIXED_SIZE if self.fixed and head == b"\xaa\x55\x01" else None

    def _search(self, family: int, at: int) -> Found:
        return _variable(self._buffer) if family == _VARIABLE else _fixed(self._buffer, at)

    def _possible_starts(self, octets: Array) -> Array:
        possible = octets == 0xAA
        possible[:-2] &= (octets[1:-1] >= 0xC0) | (octets[1:-1] == 0x55)
        starts = possible.nonzero()[0]
        kind, code = octets.take(starts + 1, mode="clip"), octets.take(starts + 2, mode="clip")
        worth: Array = starts[(kind != 0x55) | _IS_COMMAND.take(code) | (starts + 2 >= len(octets))]
        return worth


def _variable(data: bytes) -> Found:
    padded = data + bytes(32)
    octets = np.frombuffer(padded, np.uint8)
    starts = positions((octets[:-1] == 0xAA) & (octets[1:] >= 0xC0))
    kind = octets[1:].take(starts)
    last = starts + ((kind & 0x0F) + (kind >> 4 & 2) + 4)
    plausible = (octets.take(last) == 0x55) & (kind & 0x0F <= 8)
    if not plausible.all():
        starts, kind, last = starts[plausible], kind[plausible], last[plausible]
    for _ in range(3):
        # What only looks like a frame, inside another, would break the run. It seldom starts where a frame
        # ends, and `judge` finds it if it is reached after all.
        if np.count_nonzero(starts[1:] <= last[:-1]) * 500 <= len(starts):
            break
        ends = np.zeros(len(octets), bool)
        ends[last + 1] = ends[starts[:1]] = True
        linked = ends.take(starts)
        starts, kind, last = starts[linked], kind[linked], last[linked]
    rows = rows_at(padded, starts, 16)
    extended = kind >= 0xE0
    identifier, payload = field(rows, 2, "<u4"), field(rows, 6, "<u8")
    if extended.all():
        good = identifier <= MAX_EXTENDED_ID
    elif not extended.any():
        identifier, payload = identifier & 0xFFFF, field(rows, 4, "<u8")
        good = identifier <= MAX_STANDARD_ID
    else:  # by arithmetic, since a choice for each frame would be a branch that cannot be predicted
        wide = extended.astype(np.uint32)
        identifier = identifier & (wide * 0xFFFF0000 | 0xFFFF)
        good = identifier <= (wide * MAX_EXTENDED_ID | MAX_STANDARD_ID)
        payload = field(rows, 4, "<u8") * ~extended | payload * extended
    frames = FrameColumns(
        identifier | (kind & 0x30).astype(np.uint32) << 26,
        kind & 0x0F,
        np.zeros(len(kind), np.uint8),
        (payload & _DATA_MASKS.take(kind)).view(np.uint8).reshape(-1, 8),
    )
    return found_where(good, starts, last + 1, frames)


def _byte_sums(first: Array, second: Array) -> Array:
    """The sum of the 16 bytes in two words, added four at a time in 16-bit lanes."""
    even = 0x00FF00FF00FF00FF
    lanes = (first & even) + (first >> 8 & even) + (second & even) + (second >> 8 & even)
    sums: Array = lanes * 0x0001000100010001 >> 48
    return sums


def _fixed(data: bytes, at: int) -> Found:
    rows, starts = records_from(data, at, FIXED_SIZE)
    extended, remote, dlc = rows[:, 3] - 1, rows[:, 4] - 1, rows[:, 9].copy()
    identifier = field(rows, 5, "<u4").copy()
    total = _byte_sums(field(rows, 3, "<u8").copy(), field(rows, 11, "<u8").copy()).astype(np.uint8) + 1
    good = (
        (field(rows, 0, "<u4") & 0xFFFFFF == 0x0155AA)
        & (total == rows[:, 19])
        & ((extended | remote) < 2)
        & (dlc <= 8)
        & (identifier <= (extended.astype(np.uint32) * MAX_EXTENDED_ID | MAX_STANDARD_ID))
    )
    frames = FrameColumns(
        identifier | (extended + extended + remote).astype(np.uint32) << 30,
        dlc,
        np.zeros(len(dlc), np.uint8),
        keep_first(rows[:, 10:18], dlc * (remote == 0)),
    )
    return found_where(good, starts, starts + FIXED_SIZE, frames)
