"""Reads candump's log format with NumPy. It takes only lines of the usual shape and leaves the rest.

Lines whose time and channel have the same widths are read together. Their text is gathered into a matrix, and
digits are checked and added up eight at a time in 64-bit words.
"""

import re

import numpy as np

from analyzer.core.entries import FrameBatch, repeated
from dissectors.frame import ERR_FLAG, FD_LENGTHS, FDF_FLAG, MAX_STANDARD_ID, RTR_FLAG
from dissectors.streams.bulk import FrameColumns
from dissectors.streams.bulk.arrays import (
    WORD_MASKS,
    Array,
    any_in_row,
    field,
    keep_first,
    positions,
    rows_at,
)

_PREFIX = re.compile(rb"\((\d{1,10})\.(\d{6})\) ( {0,14}([!-\"$-~][!-~]{0,14}) )[0-9A-Fa-f]{3}")
#: How many widths and channels one block is searched for.
_MAX_SHAPES = 24
_LEAD = 16  # bytes before each line, so that every word of digits can end where its number does
_ZEROS = 0x3030303030303030
_IS_FD_LENGTH = np.isin(np.arange(256), FD_LENGTHS)


def parse_log(block: bytes) -> tuple[FrameBatch, list[int], Array]:
    """The frames, the numbers of the lines that are left, and where each line starts and the last ends."""
    text = b"".join([bytes(_LEAD), block, bytes(192)])
    ends = positions(np.frombuffer(block, np.uint8) == 10)
    starts = np.concatenate([[0], ends + 1])
    parts: list[tuple[Array, FrameBatch]] = []
    waiting = np.arange(len(ends))
    for _ in range(_MAX_SHAPES):
        shape = next(filter(None, (_PREFIX.match(block, at) for at in starts[waiting[:200]].tolist())), None)
        if shape is None:
            break
        whole = len(waiting) == len(ends)
        first, last = (starts[:-1], ends) if whole else (starts.take(waiting), ends.take(waiting))
        fits, good, batch = _parse_shape(text, first, last + _LEAD, shape)
        rows = waiting if fits is None else waiting[fits]
        parts.append((rows, batch) if good.all() else (rows[good], batch.select(good)))
        waiting = waiting[:0] if fits is None else waiting[~fits]
    if len(parts) == 1 and len(parts[0][0]) == len(ends):
        return parts[0][1], [], starts
    if not parts:
        return FrameBatch.collect([]), waiting.tolist(), starts
    place = np.full(len(ends), -1)
    rows = np.concatenate([rows for rows, _ in parts])
    place[rows] = np.arange(len(rows))
    batch = FrameBatch.chain([batch for _, batch in parts]).select(place[place >= 0])
    return batch, (place < 0).nonzero()[0].tolist(), starts


def _parse_shape(
    text: bytes, starts: Array, ends: Array, shape: re.Match[bytes]
) -> tuple[Array | None, Array, FrameBatch]:
    """Which lines have this shape (None for all), which of those are good, and their frames."""
    digits, width = len(shape[1]), shape.end(3) - shape.start()
    rows = rows_at(text, starts, _LEAD + width + 16)
    dot = _LEAD + 1 + digits
    fits = (rows[:, _LEAD] == ord("(")) & (rows[:, dot] == ord("."))
    between = b") " + shape[3]
    for at in range(0, len(between), 8):
        piece = between[at : at + 8]
        fits &= field(rows, dot + 7 + at, "<u8") & WORD_MASKS[len(piece)] == int.from_bytes(piece, "little")
    everything = bool(fits.all())
    if not everything:
        kept = fits.nonzero()[0]
        rows, starts, ends = rows.take(kept, axis=0), starts.take(kept), ends.take(kept)
    seconds, good = _decimal(field(rows, dot - 8, "<u8"), min(digits, 8))
    if digits > 8:
        high = field(rows, dot - 16, "<u8") & ~WORD_MASKS[16 - digits]
        high, plain = _decimal(high[:1] if (high == high[0]).all() else high, digits - 8)
        seconds, good = seconds + high * 10**8, good & plain
    micros, plain = _decimal(field(rows, dot - 1, "<u8"), 6)
    time = (seconds * 10**6 + micros).view(np.int64) / 1e6
    word, extended, named = _identifier(rows, _LEAD + width)
    sent, ends = _direction(text, ends)
    body = starts + (extended.view(np.uint8) * 5 + (_LEAD + width + 4))
    frames, whole = _body(text, body, ends - body, word)
    batch = FrameBatch.placed(frames, time, sent, repeated(0, len(time), np.intp), [shape[4].decode()])
    return None if everything else fits, good & plain & named & whole, batch


def _decimal(words: Array, count: int) -> tuple[Array, Array]:
    """The number in the last `count` characters of each word, and whether they are all digits."""
    digits = (words ^ _ZEROS) & ~WORD_MASKS[8 - count]
    good = (digits.view(np.uint8) > 9).view(np.uint64) == 0
    digits = digits * 2561 >> 8 & 0x00FF00FF00FF00FF
    digits = digits * 6553601 >> 16 & 0x0000FFFF0000FFFF
    return digits * 42949672960001 >> 32, good


def _hex(characters: Array) -> tuple[Array, Array]:
    """The bytes that a compact matrix of hex digits spells, and a matrix that is not zero at other characters."""
    digit, letter = characters - 48, (characters | 32) - 97
    wrong = ((digit > 9) & (letter > 5)).view(np.uint8)
    pairs = ((characters & 15) + (digit > 9).view(np.uint8) * 9).view("<u2")
    return (pairs << 4 | pairs >> 8).astype(np.uint8), wrong


def _identifier(rows: Array, at: int) -> tuple[Array, Array, Array]:
    """SocketCAN's ID word, which IDs have eight digits, and which are well formed."""
    extended = rows[:, at + 3] != ord("#")
    digits = field(rows, at, "<u8").copy()
    short = digits << 40 | _ZEROS >> 24
    octets, wrong = _hex((short ^ (short ^ digits) * extended).view(np.uint8).reshape(-1, 8))
    value = field(octets, 0, ">u4").astype(np.uint32)
    wide = extended.astype(np.uint32)
    good = ~any_in_row(wrong) & (~extended | (rows[:, at + 8] == ord("#")))
    good &= value <= (wide * (2 * ERR_FLAG - 1) | MAX_STANDARD_ID)
    return value | (wide & (value < ERR_FLAG)) << 31, extended, good


def _direction(text: bytes, ends: Array) -> tuple[Array, Array]:
    """Takes a final `` R`` or `` T`` off the lines."""
    octets = np.frombuffer(text, np.uint8)
    spaced = octets.take(ends - 2) == ord(" ")
    if not spaced.any():
        return repeated(-1, len(ends), np.int8), ends
    mark = octets.take(ends - 1)
    sent, received = spaced & (mark == ord("T")), spaced & (mark == ord("R"))
    return sent.view(np.int8) * 2 + received.view(np.int8) - 1, ends - (sent | received).view(np.uint8) * 2


def _body(text: bytes, starts: Array, sizes: Array, word: Array) -> tuple[FrameColumns, Array]:
    """Reads what follows the first ``#``."""
    octets = np.frombuffer(text, np.uint8)
    first, size = octets.take(starts), sizes.clip(-1, 255).astype(np.uint8)
    fd, remote = first == ord("#"), first == ord("R")
    flags: Array = np.zeros(len(size), np.uint8)
    good: Array = size <= 16
    if fd.any():
        code = octets.take(starts + 1) - 48
        starts, size, flags = starts + fd * 2, size - fd.view(np.uint8) * 2, (code & 3 | FDF_FLAG) * fd
        good = np.where(fd, (code < 8) & _IS_FD_LENGTH.take(size >> 1), good)
    length = size >> 1
    if remote.any():
        dlc = (octets.take(starts + 1) - 48) * (size == 2)
        good &= ~remote | ((size <= 2) & (dlc <= 8))
        word, length, size = (
            word | remote * np.uint32(RTR_FLAG),
            np.where(remote, dlc, length),
            size * ~remote,
        )
    count = (size >> 1) * good
    data, wrong = _hex(rows_at(text, starts, 16 if count.max() <= 8 else 128))
    wrong_pairs = (wrong.view(np.uint16) != 0).view(np.uint8)
    good &= (size & 1 == 0) & ~any_in_row(keep_first(wrong_pairs, count))
    good &= (word & ERR_FLAG == 0) | ~(fd | remote)
    return FrameColumns(word, length, flags, keep_first(data, count)), good
