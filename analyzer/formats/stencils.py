"""Cuts the ID, the data and the time out of many lines at once, whatever their layout.

Programs print with a fixed format, so a log has few *outlines*: lines with every hex digit replaced by 0. A format
says once for each outline where the fields are. That gives a *stencil*, which has a role for each character:

    line      09:41:07.250 RX 2A4 [2] 7F 02
    outline   00:00:00.000 RX 000 [0] 00 00
    stencil   mmmmmmssssss    iii  f  db db      minute, seconds, ID, fixed, a byte's digits

The stencils of a block's lines, end to end, are a mask for the whole block. Nothing here knows what a line means. Lines
with the same outline and fixed digits get the same `kind`, and mean the same but for their ID, data and time.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import count, repeat
from typing import NamedTuple

import numpy as np

from analyzer.formats.lines import tidy
from dissectors.frame import MAX_EXTENDED_ID, MAX_STANDARD_ID
from dissectors.streams.bulk.arrays import Array

Span = tuple[int, int]

#: The roles of a character, as bits. A line end has the first four, so that each of those cuts out whole lines.
_FIXED, _ID, _SECONDS, _MINUTE, _BYTE_END, _BYTE_LEAD, _DECIMAL = (1 << bit for bit in range(7))
_LINE_END = bytes([_FIXED | _ID | _SECONDS | _MINUTE])
_DIGITS = b"0123456789abcdefABCDEF"
_OUTLINE = bytes.maketrans(_DIGITS, b"0" * len(_DIGITS))
_POINTS = bytes.maketrans(b",:", b"..")
#: Longer lines are read one by one, and so many stencils or fixed texts are forgotten, which keeps memory flat.
_LONGEST, _MOST = 1000, 30_000
#: Times are refused above this many seconds.
_LATEST = 1e12

_AROUND = r"""[\s="'\[\]]*"""
_NUMBER = {
    16: re.compile(rf"{_AROUND}(?:0x)?([0-9a-f]{{1,10}})[xhs]?{_AROUND}", re.IGNORECASE),
    10: re.compile(rf"{_AROUND}([0-9]{{1,10}})x?{_AROUND}", re.IGNORECASE),
}
_COUNT = re.compile(rf"{_AROUND}([0-9]{{1,20}}(?:[.,][0-9]{{1,20}})?){_AROUND}")
#: The seconds of a clock's time. ZLG's programs write a second point, as in 48.459.0.
_CLOCK = re.compile(r"(?<=\d:\d\d:)\d\d(?:[.,:]\d+(?:\.\d+)?)?|(?<=\d{8}[T_ -]\d{4})\d\d(?:\.\d+)?", re.ASCII)
_WORD = re.compile(r"(?:\\x)?(?:(?!\\x)[\w.\\])+")
_BYTES = {
    16: re.compile(r"(?:0x|\\x)?([0-9a-f]|(?:[0-9a-f]{2})+)h?", re.IGNORECASE),
    10: re.compile(r"([0-9]{1,3})"),
}


class Notation(NamedTuple):
    """How a file writes its numbers."""

    id_base: int = 16
    data_base: int = 16
    time_base: int = 10
    #: How many of the time's units make a second.
    per_second: int = 1


class Fields(NamedTuple):
    """Where a line has what differs from one line to the next. Any other digit is part of its kind."""

    data: Sequence[Span]
    identifier: Span | None = None
    #: A count, or a clock's time. A date that stands apart comes before it.
    time: Sequence[Span] = ()
    #: Numbers that mean nothing: those that must be decimal, and those that may be hex.
    counters: Sequence[Span] = ()
    unused: Sequence[Span] = ()


def byte_words(line: str, span: Span, base: int) -> Iterator[tuple[Span, re.Match[str] | None]]:
    """Each word in a part of a line, and a match whose group 1 is its digits, if it spells bytes."""
    for word in _WORD.finditer(line, *span):
        yield word.span(), _BYTES[base].fullmatch(line, *word.span())


def _roles(line: str, fields: Fields, notation: Notation) -> bytearray | None:
    """The role of each character, or None if a field is not plain digits."""
    roles = bytearray(_FIXED * (digit in _DIGITS) for digit in line.encode("ascii", "replace"))

    def mark(span: Span, role: int, base: int = 16) -> None:
        for at in range(*span):
            roles[at] = role | _DECIMAL if base == 10 and line[at].isdecimal() else role

    for span in fields.unused:
        mark(span, 0)
    for span in fields.counters:
        mark(span, 0, 10)
    if fields.identifier:
        if not (found := _NUMBER[notation.id_base].fullmatch(line, *fields.identifier)):
            return None
        mark(found.span(1), _ID, notation.id_base)
    for span in fields.data:
        for _, found in byte_words(line, span, notation.data_base):
            if found is None:
                return None
            first, end = found.span(1)
            mark((first, end), _BYTE_LEAD, notation.data_base)
            for last in range(end, first, -2 if notation.data_base == 16 else -3):
                mark((last - 1, last), _BYTE_END, notation.data_base)
    if not fields.time:
        return roles
    if notation.time_base == 10 and (found := _CLOCK.search(line, *fields.time[-1])):
        for span in fields.time:
            mark(span, _MINUTE, 10)
        seconds = found.span()
        # One digit may count tenths or milliseconds, which a sample with 0 would not show.
        if len(found[0]) == len("07.0"):
            return None
    elif found := (_COUNT if notation.time_base == 10 else _NUMBER[16]).fullmatch(line, *fields.time[-1]):
        seconds = found.span(1)
    else:
        return None
    mark(seconds, _SECONDS, notation.time_base)
    for at in [at for at in range(*seconds) if not line[at].isalnum()][1:]:
        roles[at] = 0
    return roles


def _stencil(raw: bytes, fields_of: Callable[[str], Fields | None], notation: Notation) -> bytes | None:
    line = tidy(raw)
    try:
        fields = fields_of(line) if 0 < len(raw) <= _LONGEST else None
    except ValueError:
        return None
    if not (roles := fields and _roles(line, fields, notation)):
        return None
    # The file's line may have more spaces than the tidy one, and more bytes for a character that is not ASCII.
    in_file = np.frombuffer(raw, np.uint8) - ord("!") <= ord("~") - ord("!")
    in_line = np.array(["!" <= character <= "~" for character in line], bool)
    if in_file.sum() != in_line.sum():
        return None
    stencil = np.zeros(len(raw), np.uint8)
    stencil[in_file] = np.frombuffer(roles, np.uint8)[in_line]
    return stencil.tobytes() + _LINE_END


def _numbering() -> defaultdict[bytes, int]:
    """Gives each new text the next number."""
    return defaultdict(count().__next__)


def _numbered(texts: list[bytes], numbering: defaultdict[bytes, int]) -> Array:
    return np.fromiter(map(numbering.__getitem__, texts), np.int64, len(texts))


class Columns(NamedTuple):
    """A row for each line of a block. Only the `good` ones mean anything."""

    good: Array
    kind: Array
    #: -1 in a line of host bytes.
    identifier: Array
    #: The seconds, or NaN; and for a clock's time, a number that differs where the date or the minute does.
    seconds: Array
    minute: Array
    #: The `sizes` bytes at `starts` in `data`, which has 64 more at its end.
    data: bytes
    starts: Array
    sizes: Array


class Stencils:
    """The stencils of one file, so far."""

    def __init__(self, fields_of: Callable[[str], Fields | None], notation: Notation) -> None:
        self._fields_of, self._notation = fields_of, notation
        #: For each outline: its number, from 1, and its stencil.
        self._known: dict[bytes, tuple[int, bytes]] = {}
        self._fixed = _numbering()

    @property
    def full(self) -> bool:
        return max(len(self._known), len(self._fixed)) > _MOST

    def _cover(self, block: bytes) -> tuple[Array, Array]:
        """The number of each line's stencil, or 0, and the role of each character of the block."""
        outlines, lines = _numbering(), block.split(b"\n")
        rows = _numbered(block.translate(_OUTLINE).split(b"\n")[:-1], outlines)
        samples, numbers, stencils = np.zeros(len(outlines), np.intp), [], []
        samples[rows] = np.arange(len(rows))
        for outline, sample, times in zip(
            outlines, samples.tolist(), np.bincount(rows).tolist(), strict=True
        ):
            # One that comes only once may never come again.
            wanted = times > 1 and outline not in self._known
            if wanted and (stencil := _stencil(lines[sample], self._fields_of, self._notation)):
                self._known[outline] = len(self._known) + 1, stencil
            number, stencil = self._known.get(outline) or (0, bytes(len(outline)) + _LINE_END)
            numbers.append(number)
            stencils.append(stencil)
        roles = b"".join(map(stencils.__getitem__, rows.tolist()))
        return np.array(numbers).take(rows), np.frombuffer(roles, np.uint8)

    def cut(self, block: bytes) -> Columns | None:
        """`block` is whole lines, each ending in LF. Returns None if no line has a stencil."""
        stencil, roles = self._cover(block)
        if not stencil.any():
            return None
        text, notation = np.frombuffer(block, np.uint8).copy(), self._notation
        good, ends = stencil > 0, (text == ord("\n")).nonzero()[0]
        letters = ((roles >= _DECIMAL) & (text > ord("9"))).nonzero()[0]
        good[ends.searchsorted(letters)], text[letters] = False, ord("0")

        def column(role: int, empty: bytes = b"") -> list[bytes]:
            cells = (text * (roles & role != 0)).tobytes().translate(_POINTS, b"\0").split(b"\n")[:-1]
            return [cell or empty for cell in cells] if empty and b"" in cells else cells

        def whole(cells: list[bytes], base: int) -> Array:
            return np.fromiter(map(int, cells, repeat(base)), np.int64, len(cells))

        identifier = whole(column(_ID, b"-1"), notation.id_base)
        if notation.time_base == 10:
            seconds = np.fromiter(map(float, column(_SECONDS, b"nan")), float, len(ends))
        else:
            ticks = whole(column(_SECONDS, b"-1"), notation.time_base)
            seconds = np.where(ticks < 0, np.nan, ticks)
        seconds /= notation.per_second
        minutes = _numbering()
        minute = _numbered(column(_MINUTE), minutes)
        good &= identifier <= MAX_EXTENDED_ID
        good &= ~(seconds >= np.where(minute == minutes[b""], _LATEST, 60))

        last = (roles & _BYTE_END != 0).nonzero()[0]
        values, zero_led = _byte_values(text, roles, last, notation.data_base)
        starts = np.append(0, last.searchsorted(ends))
        starts, sizes = starts[:-1], np.diff(starts)
        row = np.arange(len(ends)).repeat(sizes)
        good[row[values > 255]] = False

        # A reader may also go by an ID's size, by a leading zero among bytes that have none, and by padding of zeros.
        has_zero_led, used = np.zeros(len(ends), np.int64), np.zeros(len(ends), np.int64)
        has_zero_led[row[zero_led]] = 1
        used[row[values != 0]] = (np.arange(len(row)) + 1 - starts.take(row))[values != 0]
        traits = used * 4 + has_zero_led * 2 + (identifier > MAX_STANDARD_ID)
        kind = stencil << 40 | _numbered(column(_FIXED), self._fixed) << 16 | traits
        data = values.astype(np.uint8).tobytes() + bytes(64)
        return Columns(good, kind, identifier, seconds, minute, data, starts, sizes)


def _byte_values(text: Array, roles: Array, last: Array, base: int) -> tuple[Array, Array]:
    """The numbers of up to three digits that end at `last`, and which of them start with a needless zero."""
    values, zero_led = np.zeros(len(last), np.int16), np.zeros(len(last), bool)
    present = np.ones(len(last), bool)
    for back in range(2 if base == 16 else 3):
        characters = text.take(last - back)
        digits = (characters & 15) + (characters > ord("9")).view(np.uint8) * 9
        if back:
            present &= roles.take(last - back) & _BYTE_LEAD != 0
            zero_led = np.where(present, digits == 0, zero_led)
        values += digits * present * np.int16(base**back)
    return values, zero_led
