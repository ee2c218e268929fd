"""The shapes of the headings in a terminal program's log, and the bytes under them, for a block of lines at once.

This knows no format. When a format's own reader has taken a heading, its `Shape` is noted: the text, which characters
are digits of the time, and the direction and channel that it gave. A heading of a known shape that has nothing but
spaced hex up to the next such heading is then a *record*, and is read with NumPy.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analyzer.core.entries import Chunk, ChunkBatch, direction_code
from analyzer.formats.tokens import Cursor, spaced_pairs
from dissectors.streams.bulk.arrays import Array, any_in_row, rows_at, spans

_MAX_HEADING = 128
#: A fraction of one digit may count tenths or milliseconds, which a sample with 0 would not show.
_SECONDS = re.compile(rb"(?<=\d:\d\d:)(\d\d)(?:[.,:](\d{2,9}))?")
#: What a line is, if it is no heading. Those are numbered by their shapes.
_HEX_OR_BLANK, _UNKNOWN = -1, -2
#: So many digits are exact as a float, if they are a time of our days in microseconds.
_MAX_DIGITS, _EXACT = 16, 2**53


class TimeDigits(NamedTuple):
    """Where a heading has its time. Each place is that of one digit."""

    #: The digits that may differ, and those of them that are the date, the hour and the minute.
    digits: tuple[int, ...] = ()
    minute: tuple[int, ...] = ()
    #: The digits of the seconds, and what their number is divided by, one after the other.
    seconds: tuple[int, ...] = ()
    divisors: tuple[int, int] = (1, 1)
    #: Where the stamp starts and ends, if the time is one and not a count.
    stamp: tuple[int, int] | None = None

    def minute_stamp(self, line: bytes) -> str:
        """The stamp of the start of the minute."""
        assert self.stamp
        zeroed = _zeroed(line, self.digits[len(self.minute) :])
        return zeroed[self.stamp[0] : self.stamp[1]].decode()


@dataclass(frozen=True)
class Shape:
    #: The heading up to its data, with zeros for the digits that may differ.
    text: bytes
    has_data: bool
    #: What follows on the line; None if any text may.
    ending: bytes | None
    timing: TimeDigits
    #: The places of the digits that announce the number of bytes.
    length: tuple[int, ...]
    sent: int
    channel: str


def shape_of(
    line: bytes, found: re.Match[str], chunk: Chunk, data: bytes, ignores_rest: bool
) -> Shape | None:
    """The shape of a heading that gave `chunk` with `data` so far, if it can be told how it did."""
    groups = {name: text.encode() for name, text in found.groupdict().items() if text}
    end, ending = len(line.rstrip(b" ")), b""
    if data:
        end = line.lower().rfind(shown := data.hex(" ").encode())
        ending = line[end + len(shown) :].strip(b" ")
    elif ignores_rest:
        end = len(found[0]) if line.startswith(found[0].encode()) else 0
    timing, length = _timing(line, groups.get("stamp"), groups.get("time"), chunk.time), range(0)
    if "length" in groups and (number := re.search(rb"[=/](%b)(?![\d/])" % groups["length"], line)):
        length = range(*number.span(1))
    if timing is None or not 0 < end <= _MAX_HEADING or bool(length) != ("length" in groups):
        return None
    if max((*timing.digits, *length), default=0) >= end or set(timing.digits) & set(length):
        return None
    text, place = _zeroed(line[:end], (*timing.digits, *length)), (direction_code(chunk.sent), chunk.channel)
    return Shape(text, bool(data), None if ignores_rest else ending, timing, tuple(length), *place)


def _timing(line: bytes, stamp: bytes | None, count: bytes | None, time: float | None) -> TimeDigits | None:
    """Of the ways to read the digits, the only one that gives `time`."""
    if time is None:
        return None if stamp or count else TimeDigits()
    if (start := line.find(shown := stamp or count or b"\n")) < 0:
        return None
    digits, ways = tuple(start + at for at, character in enumerate(shown) if 48 <= character <= 57), []
    if count and len(digits) <= _MAX_DIGITS:
        scale = 10 ** len(count.partition(b".")[2])
        ways = [
            TimeDigits(digits, (), digits, (scale, per_second)) for per_second in (1, 10**3, 10**6, 10**9)
        ]
    elif stamp and (found := _SECONDS.search(line, start, start + len(stamp))):
        digits = tuple(at for at in digits if at < found.end())
        minute, fraction = tuple(at for at in digits if at < found.start()), tuple(range(*found.span(2)))
        # One version of socat pads microseconds to nine digits.
        for kept in (fraction, fraction[3:]) if len(fraction) == 9 else (fraction,):
            seconds = (*range(*found.span(1)), *kept)
            ways.append(
                TimeDigits(digits, minute, seconds, (10 ** len(kept), 1), (start, start + len(stamp)))
            )
        time %= 60
    row = np.frombuffer(line, np.uint8)[None]
    ways = [way for way in ways if abs(_seconds(row, way)[0] - time) < 3e-7]
    return ways[0] if len(ways) == 1 else None


def _zeroed(text: bytes, places: tuple[int, ...]) -> bytes:
    return bytes(48 if at in places else character for at, character in enumerate(text))


def _number(rows: Array, places: tuple[int, ...]) -> Array:
    number = np.zeros(len(rows), np.int64)
    for place in places:
        number = number * 10 + (rows[:, place] - 48)
    return number


def _seconds(rows: Array, timing: TimeDigits) -> Array:
    if not timing.seconds:
        return np.full(len(rows), np.nan)
    number = _number(rows, timing.seconds)
    return np.where(number < _EXACT, number / timing.divisors[0] / timing.divisors[1], np.inf)


class HeadedChunks(NamedTuple):
    #: Their times lack the start of the minute, if they are stamps.
    chunks: ChunkBatch
    #: For each: its first line, the line after its last, its shape, and a number that differs where the minute does.
    first: Array
    end: Array
    shape: Array
    minute: Array


def find_records(lines: Cursor, shapes: list[Shape]) -> HeadedChunks:
    octets, count = np.frombuffer(lines.text, np.uint8), len(lines)
    kind, seconds = np.full(count, _HEX_OR_BLANK), np.zeros(count)
    minute, announced = np.zeros(count, np.int64), np.full(count, -1)
    # Where each line's hex starts and ends.
    starts = lines.at + (lines.character() == 32)
    ends = np.maximum(lines.ends - (octets.take(lines.ends - 1) == 32), starts)
    styles = [shape.text[slice(*shape.timing.stamp or (0, 0))] for shape in shapes]
    for number, shape in enumerate(shapes):
        rows, texts = _with_shape(lines, (kind == _HEX_OR_BLANK).nonzero()[0], shape)
        starts[rows] = after = lines.at.take(rows) + len(shape.text)
        if shape.ending is None:
            ends[rows] = after
        elif shape.ending:
            ends[rows] = last = ends.take(rows) - len(shape.ending)
            ends[rows] -= octets.take(last - 1) == 32
        fits = (ends.take(rows) > after) if shape.has_data else (ends.take(rows) == after)
        if shape.ending:
            fits &= (rows_at(lines.text, last.clip(0), len(shape.ending)) == list(shape.ending)).all(axis=1)
        seconds[rows] = within = _seconds(texts, shape.timing)
        kind[rows] = np.where(fits & ~(within >= (60 if shape.timing.stamp else 1e12)), number, _UNKNOWN)
        minute[rows] = _number(texts, shape.timing.minute) * len(shapes) + styles.index(styles[number])
        if shape.length:
            announced[rows] = _number(texts, shape.length)
    sizes, rest = np.divmod((ends - starts + 1).clip(0), 3)
    kind[(rest != 0) & (ends != starts)] = _UNKNOWN
    sizes *= kind != _UNKNOWN
    places = np.append(0, sizes.cumsum())
    # The character before each line's hex stands for a space.
    characters = np.frombuffer(bytearray(spans(b" " + lines.text, starts, sizes * 3) + b" 00"), np.uint8)
    characters[places * 3] = 32
    data, wrong = spaced_pairs(characters)
    kind[places.searchsorted(wrong.nonzero()[0], "right") - 1] = _UNKNOWN
    headings, unknown = (kind >= 0).nonzero()[0], (kind == _UNKNOWN).cumsum()
    first, end = headings[:-1], headings[1:]
    sizes, stated = places.take(end) - places.take(first), announced.take(first)
    good = (unknown.take(first) == unknown.take(end)) & (sizes > 0) & ((stated < 0) | (stated == sizes))
    first, end, sizes = first[good], end[good], sizes[good]
    names, kind = tuple(dict.fromkeys(shape.channel for shape in shapes)), kind.take(first)
    sent = np.array([shape.sent for shape in shapes], np.int8).take(kind)
    channel = np.array([names.index(shape.channel) for shape in shapes]).take(kind)
    no_packet, whole = np.zeros(len(first), np.intp), np.ones(len(first), bool)
    chunks = ChunkBatch(
        data.tobytes(), places.take(first), sizes, seconds.take(first), sent, channel, names, no_packet, whole
    )
    return HeadedChunks(chunks, first, end, kind, minute.take(first))


def _with_shape(lines: Cursor, rows: Array, shape: Shape) -> tuple[Array, Array]:
    """Those of `rows` that start with the shape's text, and a matrix of their starts."""
    width = -(-len(shape.text) // 8) * 8
    # A character fits if it is at most so much above the shape's.
    leeway = np.zeros(width, np.uint8)
    leeway[[*shape.timing.digits, *shape.length]], leeway[len(shape.text) :] = 9, 255
    texts = rows_at(lines.text, lines.at.take(rows), width)
    wrong = texts - np.frombuffer(shape.text.ljust(width, b"\0"), np.uint8) > leeway
    fitting = (~any_in_row(wrong.view(np.uint8))).nonzero()[0]
    return rows.take(fitting), texts.take(fitting, axis=0)
