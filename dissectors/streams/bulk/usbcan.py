"""The adapter's two data formats in bulk. Commands and unpadded remote frames are left to `judge`."""

from functools import cache

import numpy as np

from dissectors.events import Cause
from dissectors.frame import EFF_FLAG, MAX_EXTENDED_ID, MAX_STANDARD_ID
from dissectors.framings.usbcan import (
    ADAPTER_COMMANDS,
    LONG_START,
    MAX_DLC,
    UsbCan,
    UsbCanFixed,
    UsbCanVariable,
)
from dissectors.layout.fields import CheckCode
from dissectors.scanner import Bad
from dissectors.streams.bulk.arrays import WORD_MASKS, Array, field, keep_first, positions, rows_at
from dissectors.streams.bulk.columns import FrameColumns
from dissectors.streams.bulk.engine import BulkDecoder, Found, found_where, numbers_at, records_from

_VARIABLE = -1  # the families from 0 up are the alignments of fixed frames
_IS_COMMAND = np.array([code in ADAPTER_COMMANDS for code in range(256)])

# The variable format. Its second byte, the *kind*, has the marker, both flags and the DLC.
_SHORT, _LONG = UsbCanVariable.places(extended=False), UsbCanVariable.places(extended=True)
_START, _END = _SHORT["start"].field.default, _SHORT["end"].field.default
_MARKER, _EXTENDED, _REMOTE, _DLC = (_SHORT[name].mask for name in ("marker", "extended", "remote", "dlc"))
_DATA_MASKS = np.array([0 if kind & _REMOTE else WORD_MASKS[kind & _DLC] for kind in range(256)], "<u8")

# The fixed format. Its *head* is the start and the code.
_FIXED, _FIXED_SIZE = UsbCanFixed.places(), UsbCanFixed.size()
_HEAD = LONG_START + bytes([_FIXED["code"].field.default])


class BulkUsbCanDecoder(BulkDecoder):
    def __init__(self, framing: UsbCan) -> None:
        super().__init__(framing)
        self._variable, self._fixed = UsbCanVariable in framing.layers, UsbCanFixed in framing.layers

    def _family(self, at: int) -> int | None:
        head = self._buffer[at : at + len(_HEAD)]
        if len(head) < len(_HEAD) or head[0] != _START:
            return None
        if head[1] >= _MARKER:
            return _VARIABLE if self._variable else None
        return at % _FIXED_SIZE if self._fixed and head == _HEAD else None

    def _search(self, family: int, at: int) -> Found:
        return _variable(self._buffer) if family == _VARIABLE else _fixed(self._buffer, at)

    def _possible_starts(self, octets: Array) -> Array:
        possible = octets == _START
        possible[:-2] &= (octets[1:-1] >= _MARKER) | (octets[1:-1] == _HEAD[1])
        starts = possible.nonzero()[0]
        kind, code = octets.take(starts + 1, mode="clip"), octets.take(starts + 2, mode="clip")
        worth: Array = starts[(kind != _HEAD[1]) | _IS_COMMAND.take(code) | (starts + 2 >= len(octets))]
        return worth


@cache
def _end_offsets() -> Array:
    """For each kind, where the layer looks for the end byte. A kind that it refuses gets 0, where none can be."""
    verdicts = (UsbCanVariable.read(bytes([_START, kind]) + bytes(62), 0, 64, None) for kind in range(256))
    return np.array(
        [v.length - 1 if isinstance(v, Bad) and v.cause is Cause.END_BYTE else 0 for v in verdicts]
    )


def _variable(data: bytes) -> Found:
    padded = data + bytes(64)
    octets = np.frombuffer(padded, np.uint8)
    starts = positions((octets[:-1] == _START) & (octets[1:] >= _MARKER))
    kind = octets[1:].take(starts)
    last = starts + _end_offsets().take(kind)
    plausible = octets.take(last) == _END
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
    rows = rows_at(
        padded, starts, -(-(_LONG["data"].offset + 8) // 16) * 16
    )  # NumPy is quickest at whole 16s
    extended = kind >= _MARKER | _EXTENDED
    identifier, short_mask = numbers_at(rows, _LONG["identifier"]), _SHORT["identifier"].mask
    payload, short_payload = (field(rows, places["data"].offset, "<u8") for places in (_LONG, _SHORT))
    if extended.all():
        good = identifier <= MAX_EXTENDED_ID
    elif not extended.any():
        identifier, payload = identifier & short_mask, short_payload
        good = identifier <= MAX_STANDARD_ID
    else:  # by arithmetic, since a choice for each frame would be a branch that cannot be predicted
        wide = extended.astype(np.uint32)
        identifier = identifier & (wide * 0xFFFFFFFF | short_mask)
        good = identifier <= (wide * MAX_EXTENDED_ID | MAX_STANDARD_ID)
        payload = short_payload * ~extended | payload * extended
    if (remote := kind & _REMOTE != 0).any():
        # Where a read ends after such a filler byte, it is the end of a remote frame that has no filler.
        good &= ~remote | (payload & 0xFF != _END) | (kind & _DLC == 0)
    frames = FrameColumns(
        identifier | (kind & (_EXTENDED | _REMOTE)).astype(np.uint32) * (EFF_FLAG // _EXTENDED),
        kind & _DLC,
        np.zeros(len(kind), np.uint8),
        (payload & _DATA_MASKS.take(kind)).view(np.uint8).reshape(-1, 8),
    )
    return found_where(good, starts, last + 1, frames)


def _check_codes(rows: Array) -> Array:
    """What each fixed frame's check code should be. Words of 8 bytes are added up in four 16-bit lanes."""
    check, even = _FIXED["check"], 0x00FF00FF00FF00FF
    assert isinstance(check.field, CheckCode)
    starts = range(len(_HEAD), check.offset - 7, 8)
    first, *others = (
        (word & even) + (word >> 8 & even) for word in (field(rows, at, "<u8").copy() for at in starts)
    )
    total = (sum(others, first) * 0x0001000100010001 >> 48).astype(np.uint8) + sum(_HEAD[check.field.first :])
    codes: Array = sum((rows[:, at] for at in range(starts[-1] + 8, check.offset)), total)
    return codes


def _fixed(data: bytes, at: int) -> Found:
    rows, starts = records_from(data, at, _FIXED_SIZE)
    extended, remote = (numbers_at(rows, _FIXED[name]) - 1 for name in ("frame_type", "frame_format"))
    dlc, identifier = (numbers_at(rows, _FIXED[name]).copy() for name in ("dlc", "identifier"))
    good = (
        (field(rows, 0, "<u4") & 0xFFFFFF == int.from_bytes(_HEAD, "little"))
        & (_check_codes(rows) == numbers_at(rows, _FIXED["check"]))
        & ((extended | remote) < 2)
        & (dlc <= MAX_DLC)
        & (identifier <= (extended.astype(np.uint32) * MAX_EXTENDED_ID | MAX_STANDARD_ID))
    )
    frames = FrameColumns(
        identifier | (extended + extended + remote).astype(np.uint32) << 30,
        dlc,
        np.zeros(len(dlc), np.uint8),
        keep_first(rows[:, _FIXED["data"].offset : _FIXED["data"].end], dlc * (remote == 0)),
    )
    return found_where(good, starts, starts + _FIXED_SIZE, frames)
