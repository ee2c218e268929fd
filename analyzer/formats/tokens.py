"""The tokenizer that reads all lines of a block of text at once, with NumPy.

A `Cursor` has a position in every line. A reader calls its methods in the order of a line's fields, and each moves
all positions past that field and returns a column. For lines such as ``12.5 1A0``:

    time = cursor.number()
    cursor.gap()
    identifier, digits = cursor.hex_number()
    cursor.end()

Nothing raises. A line that differs from what is asked for is struck from `good`, and its values mean nothing. Fetching
text at each position costs as much as thirty steps of arithmetic, so digits are checked and added up in 64-bit words.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from copy import copy

import numpy as np

from dissectors.streams.bulk.arrays import (
    WORD_MASKS,
    Array,
    any_in_row,
    field,
    keep_first,
    positions,
    rows_at,
)

#: Zeros after the text. The position in a line that is not good may run on by some fields of 64 bytes.
_SLACK = bytes(1024)
_SPACE, _LINE_END = ord(" "), ord("\n")
_ZEROS = 0x3030303030303030
_POWERS = 10 ** np.arange(17)
#: Whole numbers below this are exact as floats (2**53, rounded down).
_EXACT = 9e15
#: How many different words `names` tells apart in one block.
_MAX_NAMES = 64
_NAME = re.compile(rb"([!-~]{1,16}) ")
_BASE64 = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
#: The value of each base64 digit, and 255 for any other character.
_SEXTETS = bytes(_BASE64.find(character) % 256 for character in range(256))

#: Reads so many bytes at each position in a text. Returns them, and a matrix that is not zero at each bad one.
_Spelling = Callable[[bytes, Array, int], tuple[Array, Array]]


class Cursor:
    """`block` is whole lines, each ending in LF."""

    def __init__(self, block: bytes) -> None:
        self.text = block + _SLACK
        self._octets = np.frombuffer(self.text, np.uint8)
        self._words: Array = np.ndarray((len(self.text) - 7,), "<u8", self.text, 0, (1,))
        #: For each line: where its LF is, the position, its number in the block, and whether it has been as asked.
        self.ends = positions(self._octets == _LINE_END)
        self.at: Array = np.concatenate([[0], self.ends[:-1] + 1])
        self.rows: Array = np.arange(len(self.ends))
        self.good: Array = np.ones(len(self.ends), bool)

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, chosen: Array) -> Cursor:
        """A cursor of its own for those of the good lines that are `chosen`. It is false if there are none."""
        part = copy(self)
        if not (chosen := chosen & self.good).all():
            picks = chosen.nonzero()[0]
            part.ends, part.at, part.rows = self.ends.take(picks), self.at.take(picks), self.rows.take(picks)
        part.good = np.ones(len(part), bool)
        return part

    def require(self, condition: Array) -> None:
        self.good = self.good & condition

    def advance(self, counts: Array | int) -> None:
        self.at = self.at + counts

    # Characters and words

    def character(self, ahead: int = 0) -> Array:
        return self._octets[ahead:].take(self.at)

    def from_end(self, back: int) -> Array:
        return self._octets.take(self.ends - back)

    def sees(self, literal: bytes) -> Array:
        """Which lines go on with `literal`."""
        found: Array = self.character() == literal[0]
        if len(literal) == 2:
            found &= self.character(1) == literal[1]
            return found
        for at in range(1, len(literal), 8):
            if found.any():
                piece = literal[at : at + 8]
                found &= self._words[at:][self.at] & WORD_MASKS[len(piece)] == int.from_bytes(piece, "little")
        return found

    def skip(self, literal: bytes) -> Array:
        """Pass `literal` in the lines that have it, and say which those are."""
        found = self.sees(literal)
        if found.all():
            self.advance(len(literal))
        elif found.any():
            self.advance(found.view(np.uint8) * len(literal))
        return found

    def expect(self, literal: bytes) -> None:
        self.require(self.sees(literal))
        self.advance(len(literal))

    def choice(self, *characters: bytes) -> Array:
        """Pass one of these characters, and say where it is among them."""
        found, number = self.character(), np.zeros(len(self), np.uint8)
        for place, character in enumerate(characters, 1):
            number += (found == ord(character)).view(np.uint8) * place
        self.require(number > 0)
        self.advance(1)
        return number - (number > 0)

    def blanks(self) -> Array:
        """Pass any spaces, and say which lines had some."""
        found: Array = self.character() == _SPACE
        if found.any():
            self.advance(1 if found.all() else found)
            if (self.character() == _SPACE).any():
                self._run(lambda text: text != _SPACE)
        return found

    def gap(self) -> None:
        """Pass at least one space."""
        self.require(self.blanks())

    def at_end(self) -> Array:
        found: Array = self.at == self.ends
        return found

    def end(self) -> None:
        """Nothing but spaces may be left."""
        self.blanks()
        self.require(self.at_end())

    def word(self) -> Array:
        """Pass printable ASCII characters up to a space, and count them."""
        start = self.at
        self._run(lambda text: text - 33 > 93)
        sizes: Array = self.at - start
        return sizes

    def _run(self, stops: Callable[[Array], Array]) -> None:
        def count(at: Array) -> Array:
            return _low_zeros(np.packbits(stops(rows_at(self.text, at, 32)), bitorder="little").view("<u4"))

        counts = count(self.at)
        self.advance(counts)
        rows = (counts == 32).nonzero()[0]
        for _ in range(8):  # no field is longer, so a line that has such a run fails at its next field
            if not len(rows):
                break
            self.at[rows] += (counts := count(self.at.take(rows)))
            rows = rows[counts == 32]

    def names(self, allowed: Callable[[str], bool]) -> tuple[Array, list[str]]:
        """Pass a word of up to 16 characters, of which there are few different ones: its number, and the words."""
        first = _NAME.match(self.text, self.at[0])
        if first and allowed(first[1].decode()) and self.sees(first[0]).all():
            self.advance(len(first[1]))
            return np.zeros(len(self), np.intp), [first[1].decode()]
        start, sizes = self.at, self.word()
        self.require((sizes > 0) & (sizes <= 16))
        sizes = sizes * self.good
        keys = [self._words[start] & WORD_MASKS.take(sizes)]
        if sizes.max() > 8:
            keys.append(self._words[8:][start] & WORD_MASKS.take((sizes - 8).clip(0)))
        numbers, left, names = np.zeros(len(self), np.intp), self.good.copy(), list[str]()
        for _ in range(_MAX_NAMES):
            if not left[row := left.argmax()]:
                break
            same = np.logical_and.reduce([key == key[row] for key in keys])
            left &= ~same
            if allowed(name := self.text[start[row] : start[row] + sizes[row]].decode()):
                numbers += same * len(names)
                names.append(name)
            else:
                self.require(~same)
        self.require(~left)
        return numbers, names

    # Numbers

    def _eight_digits(self) -> tuple[Array, Array]:
        digits = self._words[self.at] ^ _ZEROS
        if digits[0] == digits[-1] and (digits == digits[0]).all():  # as the start of a time mostly is
            digits = digits[:1]
        bits = _low_zeros((digits.view(np.uint8) > 9).view("<u8"))
        digits <<= 64 - bits
        # Each step joins neighbouring groups of digits: 2561 is 10 * 2**8 + 1, and so on for 100 and 10000.
        digits = digits * 2561 >> 8 & 0x00FF00FF00FF00FF
        digits = digits * 6553601 >> 16 & 0x0000FFFF0000FFFF
        self.advance(counts := bits >> 3)
        return (digits * 42949672960001 >> 32).view(np.int64), counts

    def digits(self) -> tuple[Array, Array]:
        """Pass up to 16 decimal digits, or none: their value and their count."""
        values = self.character() - 48
        if (self.character(1) - 48 > 9).all():  # as for a channel or a length
            self.advance(found := values <= 9)
            return (values * found).astype(np.int64), found.view(np.uint8)
        values, counts = self._eight_digits()
        if (counts == 8).any():
            lower, more = self._eight_digits()
            values, counts = values * _POWERS.take(more) + lower, counts + more
        return (
            (values, counts)
            if len(values) == len(self)
            else (values.repeat(len(self)), counts.repeat(len(self)))
        )

    def integer(self, most_digits: int) -> Array:
        values, counts = self.digits()
        self.require(counts - 1 < most_digits)
        return values

    def number(self, points: bytes = b".,", needs_point: bool = False) -> Array:
        """Pass a number such as 12 or 12.5, below 10**12. The value is exactly that of Python's `float`."""
        start, whole = self.at, self.integer(12)
        point = np.logical_or.reduce([self.character() == each for each in points])
        self.advance(1 if point.all() else point)
        fraction, places = self.digits()
        self.require((places > 0) if needs_point else point == (places > 0))
        scale = _POWERS.take(places[:1] if (places == places[0]).all() else places)
        values: Array = (whole * scale + fraction) / scale
        if (rounded := (whole * scale.astype(float) >= _EXACT - scale) & self.good).any():
            # Up to nine places, the error of the fraction is too small to change how the sum is rounded.
            values = np.where(rounded, whole + fraction / scale, values)
            if len(rows := (rounded & (places > 9)).nonzero()[0]):
                text = keep_first(rows_at(self.text, start.take(rows), 32), (self.at - start).take(rows))
                text[text == ord(",")] = ord(".")
                values[rows] = text.view("S32")[:, 0].astype(float)
        return values

    def hex_number(self) -> tuple[Array, Array]:
        """Pass one to eight hex digits: their value as uint32, and their count."""
        nibbles, wrong = _nibbles(self._words[self.at].view(np.uint8))
        bits = _low_zeros(wrong.view("<u8"))
        values = _paired((nibbles.view("<u8") << 64 - bits).view(np.uint8)).view(">u4").astype(np.uint32)
        self.advance(counts := bits >> 3)
        self.require(counts > 0)
        return values, counts

    # Data. Each passes `counts` bytes, at most 64, and returns them as the `data` of a batch.

    def hex_bytes(self, counts: Array) -> Array:
        """``0A0B``"""
        return self._bytes(counts, _plain_hex, counts * 2)

    def spaced_bytes(self, counts: Array) -> Array:
        """``0A 0B``, after at least one space."""
        self.at = self.blanks() * -1 + self.at
        return self._bytes(counts, _spaced_hex, counts * 3)

    def base64_bytes(self, counts: Array) -> Array:
        """``Cgs=``"""
        digits = (counts.astype(np.intp) * 4 + 2) // 3
        data = self._bytes(counts, _base64, digits)
        for padding in (1, 2):
            self.require(self.skip(b"=") == (-digits & 3 >= padding))
        return data

    def decimal_bytes(self, counts: Array) -> Array:
        """``10 11``, after at least one space."""
        self.require(counts <= 64)
        counts = counts * self.good
        data = np.zeros((len(self), 64 if counts.max() > 8 else 8), np.uint8)
        for column in range(counts.max()):
            part, rows = self.where(counts > column), ((counts > column) & self.good).nonzero()[0]
            if not part:
                break
            part.gap()
            data[rows, column] = values = part.integer(3)
            self.at, self.good = self.at.copy(), self.good.copy()
            self.at[rows], self.good[rows] = part.at, part.good & (values < 256)
        return data

    def _bytes(self, counts: Array, spelling: _Spelling, sizes: Array) -> Array:
        self.require(counts <= 64)
        counts = counts * self.good
        data, wrong = spelling(self.text, self.at, 8)
        data, bad = keep_first(data, counts), any_in_row(keep_first(wrong, counts))
        if len(rows := (counts > 8).nonzero()[0]):
            short, data = data, np.zeros((len(self), 64), np.uint8)
            field(data, 0, "<u8")[:] = field(short, 0, "<u8")
            long, wrong = spelling(self.text, self.at.take(rows), 64)
            data[rows] = keep_first(long, counts.take(rows))
            bad[rows] = any_in_row(keep_first(wrong, counts.take(rows)))
        self.require(~bad)
        self.advance(sizes * self.good)
        return data


def _low_zeros(words: Array) -> Array:
    """How many bits below the lowest set one are zero, as uint8."""
    counts: Array = np.bitwise_count(~words & words - 1)
    return counts


def _nibbles(characters: Array) -> tuple[Array, Array]:
    """The value of each hex digit, and 1 for each character that is none."""
    letter = characters - 48 > 9
    wrong = letter & ((characters | 32) - 97 > 5)
    return (characters & 15) + letter.view(np.uint8) * 9, wrong.view(np.uint8)


def _paired(nibbles: Array) -> Array:
    pairs = nibbles.view("<u2")
    octets: Array = (pairs << 4 | pairs >> 8).astype(np.uint8)
    return octets


def hex_pairs(characters: Array) -> tuple[Array, Array]:
    """The bytes that a compact array of hex digits spells, and 1 for each that has another character."""
    nibbles, wrong = _nibbles(characters)
    return _paired(nibbles), (wrong.view("<u2") != 0).view(np.uint8)


def spaced_pairs(characters: Array) -> tuple[Array, Array]:
    """The same for a flat array in which a space comes before each pair."""
    pairs: Array = np.ndarray((len(characters) // 3,), "<u2", characters, 1, (3,))
    data, wrong = hex_pairs(pairs.copy().view(np.uint8))
    return data, wrong | (characters[::3].copy() != _SPACE).view(np.uint8)


def _plain_hex(text: bytes, starts: Array, count: int) -> tuple[Array, Array]:
    return hex_pairs(rows_at(text, starts, 2 * count))


def _spaced_hex(text: bytes, starts: Array, count: int) -> tuple[Array, Array]:
    data, wrong = spaced_pairs(rows_at(text, starts, 3 * count).ravel())
    return data.reshape(-1, count), wrong.reshape(-1, count)


def _base64(text: bytes, starts: Array, count: int) -> tuple[Array, Array]:
    groups = -(-count // 3)
    sextets = np.frombuffer(rows_at(text, starts, 4 * groups).tobytes().translate(_SEXTETS), "<u4")
    a, b, c, d = (sextets >> shift & 63 for shift in (0, 8, 16, 24))
    octets = (a << 2 | b >> 4) | (b << 4 & 255 | c >> 2) << 8 | (c << 6 & 255 | d) << 16
    # Byte `n` of a group is made of its digits `n` and `n + 1`.
    wrong = (sextets | sextets >> 8) & 0x808080
    found = np.empty((2, len(starts), 3 * groups + 1), np.uint8)
    for matrix, words in zip(found, (octets, wrong), strict=True):
        for group, column in enumerate(words.reshape(-1, groups).T):
            field(matrix, 3 * group, "<u4")[:] = column
    return found[0, :, :count], found[1, :, :count]
