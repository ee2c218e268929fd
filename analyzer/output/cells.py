"""Builds many lines of text at once. A cell is a byte matrix with a row for each line; zeros in it are left out."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from analyzer.core.entries import FrameBatch, single_value
from dissectors import Frame
from dissectors.frame import EFF_FLAG, ERR_FLAG, MAX_EXTENDED_ID, socketcan_frame
from dissectors.streams.bulk.arrays import BYTE_MASKS, WORD_MASKS, Array, field

#: A matrix, or the same text on every line.
Cell = Array | bytes

#: How many lines are built at a time, which bounds memory and fits the cache.
MAX_ROWS = 8192

_HEX = np.frombuffer(bytes(range(256)).hex().upper().encode(), "<u2")
_SPACED_HEX = _HEX.astype("<u4") << 8 | ord(" ")
_FOUR_DIGITS = (np.arange(10_000)[:, None] // [1000, 100, 10, 1] % 10 + 48).astype(np.uint8).view("<u4")[:, 0]
_POWERS = 10 ** np.arange(1, 19)
_HEX_POWERS = 16 ** np.arange(1, 8, dtype=np.uint32)


def joined(count: int, cells: Sequence[Cell]) -> Array:
    widths = [len(cell) if isinstance(cell, bytes) else cell.shape[1] for cell in cells]
    blank = b"".join(cell if isinstance(cell, bytes) else bytes(cell.shape[1]) for cell in cells)
    lines, at = np.frombuffer(bytearray(blank) * count, np.uint8).reshape(count, len(blank)), 0
    for cell, width in zip(cells, widths, strict=True):
        if width and not isinstance(cell, bytes):
            field(lines, at, f"V{width}")[:] = field(cell, 0, f"V{width}")
        at += width
    return lines


def woven(kinds: Sequence[tuple[Array, Array]]) -> Array:
    """Lines of several widths end to end, in their order. Each kind is the numbers of its lines, and their matrix."""
    if len(kinds) == 1:
        return kinds[0][1].reshape(-1)
    sizes = np.empty(sum(len(rows) for rows, _ in kinds), np.intp)
    for rows, lines in kinds:
        sizes[rows] = lines.shape[1]
    ends = sizes.cumsum()
    whole = np.empty(ends[-1], np.uint8)
    for rows, lines in kinds:
        width = lines.shape[1]
        windows: Array = np.ndarray((len(whole) - width + 1,), f"V{width}", whole, 0, (1,))
        windows[ends.take(rows) - width] = field(lines, 0, f"V{width}")
    return whole


def text_of(lines: Array) -> bytes:
    return lines.tobytes().translate(None, b"\0")


def digits(values: Array, width: int) -> Array:
    """With leading zeros."""
    groups = np.empty((len(values), -(-width // 4)), "<u4")
    for column in reversed(range(groups.shape[1])):
        higher = values // 10_000
        groups[:, column], values = _FOUR_DIGITS.take(values - higher * 10_000), higher
    return groups.view(np.uint8)[:, -width:]


def number(values: Array, pad_to: int = 0) -> list[Cell]:
    """Whole numbers from 0 up, with spaces before them up to a width."""
    values = values.astype(np.int64, copy=False)
    narrowest, width = len(str(values.min())), len(str(values.max()))
    text = digits(values, width)
    if narrowest < width:
        blank = BYTE_MASKS[:, :width].take(width - 1 - _POWERS.searchsorted(values, "right"), axis=0)
        padding = np.array([32 * (column >= width - pad_to) for column in range(width)], np.uint8)
        text = text & ~blank | padding & blank
    return [b" " * (pad_to - width), text]


def offsets(batch: FrameBatch, absent: bytes, pad_to: int = 0) -> list[Cell]:
    """Where each frame starts in its stream, or `absent` for one that the file holds as such."""
    if batch.offset is None:
        return [absent]
    if batch.offset.min() >= 0:
        return number(batch.offset, pad_to)
    known = (batch.offset >= 0)[:, None]
    shown = joined(len(batch), number(batch.offset.clip(0), pad_to))
    return [shown * known, np.frombuffer(absent, np.uint8) * ~known]


def microseconds(times: Array) -> Array:
    rounded: Array = np.rint(times * 1e6).astype(np.int64)
    return rounded


def seconds(micros: Array, pad_to: int = 0) -> list[Cell]:
    whole = micros // 10**6
    return [*number(whole, pad_to - 7), b".", digits(micros - whole * 10**6, 6)]


def seconds_text(time: float) -> str:
    """What `seconds` gives, for one time of any sign."""
    micros = round(time * 1e6)
    return f"{'-' * (micros < 0)}{abs(micros) // 10**6}.{abs(micros) % 10**6:06}"


def chosen(keys: Array, spell: Callable[[int], str]) -> Cell:
    """Text for each line by a key, of which there are few."""
    if (only := single_value(keys)) is not None:
        return spell(only).encode()
    if keys.min() >= 0 and keys.max() < 1 << 16:
        present = np.bincount(keys).nonzero()[0]
        ranks = np.zeros(present[-1] + 1, np.intp)
        ranks[present] = np.arange(len(present))
        rows = ranks.take(keys)
    else:
        present, rows = np.unique(keys, return_inverse=True)
    texts = np.array([spell(key).encode() for key in present.tolist()])
    return texts.take(rows).view(np.uint8).reshape(len(keys), -1)


class Shapes:
    """The frames of a batch without their IDs and data: only a few kinds, so their text is looked up."""

    def __init__(self, batch: FrameBatch) -> None:
        word = batch.socketcan_id
        self._keys = (word >> 29 << 10 | batch.socketcan_flags.astype(np.uint32) << 7 | batch.length).astype(
            np.intp
        )
        if (errors := batch.error).any():
            self._keys |= (batch.id * errors).astype(np.intp) << 13

    def text(self, spell: Callable[[Frame], str]) -> Cell:
        return chosen(self._keys, lambda key: spell(_shape(key)))


@lru_cache(maxsize=1024)
def _shape(key: int) -> Frame:
    return socketcan_frame((key >> 10 & 7) << 29 | key >> 13, key & 127, key >> 7 & 7, bytes(64))


def bare_identifiers(batch: FrameBatch) -> tuple[Array, Array]:
    """The IDs in hex with no leading zeros, and how many digits each has."""
    identifier = batch.id
    counts = _HEX_POWERS.searchsorted(identifier, "right") + 1
    text = _HEX.take(identifier.astype(">u4").view(np.uint8)).view("<u8") & ~WORD_MASKS.take(8 - counts)
    return text.view(np.uint8).reshape(-1, 8), counts


def identifiers(batch: FrameBatch, fill: bytes = b"\0", error_flag: bool = True) -> Array:
    """Three hex digits or eight, as can-utils writes them."""
    word = batch.socketcan_id
    shown = word & (MAX_EXTENDED_ID | ERR_FLAG * error_flag)
    text = _HEX.take(shown.astype(">u4").view(np.uint8)).view("<u8")
    short = word & (EFF_FLAG | ERR_FLAG) == 0
    change = np.uint64(int.from_bytes(bytes(a ^ fill[0] for a in b"00000"), "little"))
    marked: Array = text ^ short * change
    return marked.view(np.uint8).reshape(-1, 8)


def data(batch: FrameBatch, spaced: bool = False) -> Array:
    """The data in hex; if `spaced`, with a space before each byte."""
    counts = batch.data_length
    width = int(counts.max())
    table = _SPACED_HEX if spaced else _HEX
    text = table.take(batch.data[:, :width])
    if counts.min() < width:
        text *= (BYTE_MASKS[:, :width] & 1).astype(text.dtype).take(counts, axis=0)
    return text.view(np.uint8)
