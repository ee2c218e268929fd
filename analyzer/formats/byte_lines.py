"""Host bytes as somebody's own script prints them. Tried last; only a framing that fits makes it right.

The spelling that finds the most bytes in the first lines is the file's. In each line, the rest may give a time, a
direction and a port. Any number that is left over is shown to the user, since it may be part of a time.
"""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

from analyzer.core.entries import SERIAL, Chunk, Entries, Entry, Notify
from analyzer.formats.byte_spellings import SPELLINGS, STRINGS, UNPADDED, Spelling, fully_escaped
from analyzer.formats.clock import ANY_STAMP, Clock, undated
from analyzer.formats.counts import DIFFERENCE, UNITS, announce, counted_seconds, unit_of
from analyzer.formats.lines import Text, is_prose
from analyzer.formats.pasted_hex import SMALL
from analyzer.formats.stencil_lines import StencilLines
from analyzer.formats.stencils import Fields, Notation, Span, byte_words
from analyzer.formats.wording import LeftOut, direction_in, normalised
from dissectors.scanner import Edge

#: How many lines the spelling is learnt from, and how much text may stand beside the bytes.
_SAMPLE, _LONGEST_REST = 60, 400
#: A shorter run of bytes may be a number in a sentence, such as ``retry 10``.
_SURE_RUN = 3
#: No framing can vouch for fewer bytes than this.
_SHORTEST = 5
#: A length or a counter, which may have two digits as a byte does.
_LABELLED_NUMBER = re.compile(
    r"""\b(?:len|length|size|count|seq|n|no|fd(?==)|port)['"]?\s*[:=]?\s*\d+(?=[\s,;])|#\d+\b|\b\d+ ?bytes?\b""",
    re.I,
)
#: A line with one of these is that of a CAN frame, whose data is not the host's bytes.
_OF_A_FRAME = re.compile(r"(?<![a-z])(?:id|dlc|arbitration|identifier|canid|pgn)(?![a-z])", re.IGNORECASE)
#: What is left of bytes on the other side of some damage.
_STRAY_BYTES = re.compile(r"\b(?:0x)?(?:[a-f][0-9a-f]|\d[a-f])[ ,]+(?:0x)?[0-9a-f]{2}\b|\\x", re.IGNORECASE)
_STRAY_AFTER = re.compile(r"[ ,:;-]{0,2}(?:[A-Fa-f]\w?\b|\w[A-Fa-f]\b|\w*\d)")
#: A line with one of these is no remark, though no bytes could be read from it.
_DAMAGED_BYTES = re.compile(
    r"""\bb['"]|\\x|\[\w+[,\]]\W*\d|<\w\w>|^\{|\b(?:\d+\W{1,2}){3}\d|\b(?=\w*\d)[0-9A-Fa-f]{9}"""
)
_COUNT = re.compile(
    r"(?P<label>[A-Za-z_]{1,20}\W{0,2}[:=]\s*)?(?<![\w.])(?P<number>\d{1,20}(?:\.\d+|,\d+(?![\w,]))?)"
    r"(?P<unit> ?[mun]?s\b)?(?![\w.])"
)
#: What may belong to a time: a number, or the name of a zone.
_UNREAD = re.compile(r"(?<![\w.-])[-+]?\d[\w.:/-]*|\b(?:[A-Z]{1,2}[SDE]T|UTC|GMT)\b\S*")
#: Bytes that spell hex are taken as that hex, as in the ``b'aa55'`` of hexlify.
_HEX_TEXT = re.compile(rb"(?:[0-9A-Fa-f]{2} ?){2,}")
_COUNTER = re.compile(r"(?<![\w.:,-])\d{3,}(?![\w.])")
_PORT = re.compile(r"\bCOM\d+\b|\btty[A-Z]+\d+\b")


class _Row(NamedTuple):
    stamp: str
    #: The line without its stamp and its bytes.
    rest: str
    data: bytes
    #: Whether no word or number comes before the bytes, and no direction after them.
    alone: bool = False

    @property
    def wording(self) -> str:
        return re.sub(r"[\W\d]+", " ", self.rest).strip()


class _Form(NamedTuple):
    """What tells one number of a line from the others, wherever it stands."""

    label: str
    fractional: bool
    as_long_as_a_date: bool


def _numbers(text: str) -> dict[_Form, re.Match[str]]:
    """The first number of each form."""
    found: dict[_Form, re.Match[str]] = {}
    for number in _COUNT.finditer(text):
        if DIFFERENCE.search(text, max(0, number.start("number") - 16), number.start("number")):
            continue
        name = re.sub(r"\W", "", number["label"] or "")
        label, digits = f"{name} {number['unit'] or ''}", number["number"]
        found.setdefault(
            _Form(label, not digits.isdecimal(), digits[:10].isdecimal() and len(digits) > 9), number
        )
    return found


def _unstamped(line: str) -> tuple[str, str]:
    """The stamp, and the line without it and without the arrow that Arduino's monitor puts after it."""
    line = normalised(line)
    stamp = ANY_STAMP.search(line, 0, _LONGEST_REST)
    if stamp is None:
        return "", line
    return stamp[0], f"{line[: stamp.start()]} {line[stamp.end() :].removeprefix(' ->')}".strip()


def _row(spelling: Spelling, stamp: str, line: str) -> _Row | None:
    if not spelling.marked:
        line = _LABELLED_NUMBER.sub(" / ", line[:_LONGEST_REST]) + line[_LONGEST_REST:]
    try:
        found = spelling.find(line) if line else None
    except ValueError:
        return None
    if found is None or len(rest := f"{found.before} {found.after}") > _LONGEST_REST:
        return None
    if not spelling.marked and (_STRAY_BYTES.search(rest) or _is_stray(found.after, len(found.data))):
        return None
    alone = not (stamp or any(map(str.isalnum, found.before))) and direction_in(found.after) is None
    return None if _OF_A_FRAME.search(rest) else _Row(stamp, rest, found.data, alone)


def _is_stray(after: str, count: int) -> bool:
    """Whether what follows `count` bytes is more of them, but damaged, and no direction, length, counter or time."""
    found = _STRAY_AFTER.match(after)
    other = re.match(rf"\W+(?:{count}\b|\d+\.\d|\d{{3,}}\b(?!\W+[0-9A-Fa-f]{{2}}\b))", after)
    return found is not None and direction_in(found[0]) is None and not other


class _Learnt(NamedTuple):
    spelling: Spelling
    rows: list[_Row]
    #: The wordings of the lines that surely hold bytes.
    wordings: set[str]

    def is_sure(self, row: _Row) -> bool:
        return self.spelling.marked or len(row.data) >= _SURE_RUN or row.wording in self.wordings


def _learn(lines: list[str]) -> _Learnt:
    split = list(map(_unstamped, lines))
    sample = split[:: len(split) // _SAMPLE + 1]
    padded = any(re.search(r"\b0[0-9A-Fa-f]\b", line) for _, line in split)

    def size(spelling: Spelling) -> int:
        rows = filter(None, (_row(spelling, *parts) for parts in sample))
        return sum(len(row.data) for row in rows if not (spelling.marked and _HEX_TEXT.fullmatch(row.data)))

    spelling = max(SPELLINGS, key=size)
    # One more byte in each line is only a length or a counter.
    if not padded and size(UNPADDED) > size(spelling) + len(sample):
        spelling = UNPADDED
    rows = [row for parts in split if (row := _row(spelling, *parts))]
    wordings = {row.wording for row in rows if len(row.data) >= _SURE_RUN}
    if not wordings and rows:  # a line for each byte
        wordings = {
            wording
            for wording, count in Counter(row.wording for row in rows).items()
            if count * 4 > len(lines)
        }
    learnt = _Learnt(spelling, rows, wordings)
    return learnt._replace(rows=list(filter(learnt.is_sure, rows)))


def _has_lengths(rows: list[_Row]) -> bool:
    """Whether each run starts with the number of its bytes in decimal, which from 10 on looks like one of them."""
    long = [row.data for row in rows if len(row.data) > 10]
    several = len({len(row.data) for row in rows}) > 1
    short = all(row.rest.split()[-1:] == [str(len(row.data))] for row in rows if len(row.data) < 10)
    return several and short and bool(long) and all(f"{data[0]:x}" == str(len(data) - 1) for data in long)


def _place_of(data: bytes, line: str, base: int) -> Span | None:
    """The only run of words in a line that spells these bytes."""
    words = list(byte_words(line, (0, len(line)), base))
    spelt = [
        "?" if found is None else f"{int(found[1]):02x}" if base == 10 else found[1].zfill(2).lower()
        for _, found in words
    ]
    wanted = data.hex()
    places = [
        (words[first][0][0], words[last][0][1])
        for first in range(len(words))
        if wanted.startswith(spelt[first])
        for last, text in enumerate(accumulate(spelt[first : first + len(data)]), first)
        if text == wanted
    ]
    return places[0] if len(places) == 1 else None


def _blanked(line: str, span: Span) -> str:
    return line[: span[0]] + " " * (span[1] - span[0]) + line[span[1] :]


class ByteLines(StencilLines):
    """``2026-03-10 09:41:07,250 DEBUG [link] received b'\\xaa\\xc0\\xff\\x07U'``

    Bytes that stand alone in a line belong to the last line with a time or a direction, as under a heading.
    """

    name = "byte-lines"

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self._clock, self._left_out = Clock(notify, text), LeftOut(notify)
        self._learnt = _learn(text.head)
        rows = self._learnt.rows
        self.time_of_day = undated([row.stamp for row in rows if row.stamp] or text.head)
        # Where each line has one byte, as from a logic analyser, the end of a line ends nothing.
        self._edge = Edge.OPEN if all(len(row.data) == 1 for row in rows) else Edge.BOUNDARY
        # Nothing but hex, under headings with a time and a direction, is a serial monitor's log of any data.
        dump = self._learnt.spelling.name == "hex" and all(row.alone for row in rows)
        headings = (rest for stamp, rest in map(_unstamped, text.head) if stamp)
        self.needs_framing = not (dump and any(direction_in(rest) is not None for rest in headings))
        self._lengths = _has_lengths(rows)
        self._ports: dict[str, str] = {}
        #: The last line with words, which may be a heading, and the chunk that ends the bytes under it.
        self._heading: _Row | None = None
        self._open: Chunk | None = None
        self._remarks = 0
        notify(
            f"bytes are read from {self._learnt.spelling.name}"
            + (", after their length" if self._lengths else "")
        )
        self._count = self._learn_count([row.rest for row in rows if not row.stamp])
        base = 10 if self._learnt.spelling.name == "decimal numbers" else 16
        self.notation = Notation(
            data_base=base, per_second=UNITS.get(self._count[1], 1) if self._count else 1
        )

    def _learn_count(self, rests: list[str]) -> tuple[_Form, str] | None:
        """How the number is written that is the time in most lines without a stamp, and its unit."""
        numbers = list(map(_numbers, rests))
        for form in dict.fromkeys(form for found in numbers for form in found):
            samples = [found[form]["number"] for found in numbers if form in found]
            if len(samples) * 2 > len(numbers) and (unit := unit_of(samples, form.label)):
                announce(unit, samples, self.notify)
                return form, unit
        return None

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        """Headings count too, if most bytes stand under one."""
        rows = [row for row in _learn(lines).rows if row.rest.expandtabs().isprintable()]
        data = b"".join(row.data for row in rows)
        if len(data) < _SHORTEST or max(data) < SMALL:
            return 0
        alone = sum(row.alone for row in rows)
        headings = sum(direction_in(_unstamped(line)[1]) is not None for line in lines)
        return len(rows) + (min(headings, alone) if alone * 2 > len(rows) else 0)

    def entries(self) -> Entries:
        yield from super().entries()
        if self._remarks:
            self.notify(f"lines left out as the program's other messages: {self._remarks}")

    def read(self, line: str) -> Iterable[Entry]:
        stamp, plain = _unstamped(line)
        row = _row(self._learnt.spelling, stamp, plain)
        if row is None or not (self._learnt.is_sure(row) or self._is_directed(row)):
            if not self._is_remark(plain):
                raise ValueError(f"it does not hold {self._learnt.spelling.name} as the other lines do")
            self._remarks += 1
            return self._close(_Row(stamp, plain[:_LONGEST_REST], b""))
        if self._learnt.spelling.name == "hex":
            self.require_whole_byte(line)
        elif not self._learnt.spelling.marked and line[-1].isalnum():
            self.warn_if_cut(b"")  # what is left of a number is a number too
        if self._heading is None or not row.alone or (self._count and self._count[0] in _numbers(row.rest)):
            chunk = self._chunk(row)
            return [*self._close(None if row.alone else row), chunk] if chunk.data else []
        if self._open is None:
            self._open = replace(self._chunk(self._heading), data=b"")
            self._remarks -= not self._heading.data
        self._left_out.tell(self.text.number, _UNREAD.findall(row.rest))
        return [replace(self._open, data=row.data, edge=Edge.OPEN)]

    def fields(self, line: str) -> Fields | None:
        """Bytes under a heading have none, since their time is another line's."""
        stamp, plain = _unstamped(line)
        row, at = _row(self._learnt.spelling, stamp, plain), line.find(stamp)
        if row is None or at < 0 or "\\x" in row.rest or (self._count and self._count[1] not in UNITS):
            return None
        time = [(at, at + len(stamp))] if stamp else []
        line = _blanked(line, (at, at + len(stamp)))
        if (data := _place_of(row.data, line, self.notation.data_base)) is None:
            return None
        if self._count and not stamp and (found := _numbers(_blanked(line, data)).get(self._count[0])):
            time = [found.span("number")]
        counters = [found.span() for found in _COUNTER.finditer(line, 0, data[0])]
        return None if row.alone and not time and self._heading else Fields([data], None, time, counters)

    def significant(self, piece: bytes) -> bytes:
        return fully_escaped(piece) if self._learnt.spelling is STRINGS else piece

    def state(self) -> object:
        return self._heading is None

    def _close(self, heading: _Row | None = None) -> list[Entry]:
        """Ends the packet under the last heading."""
        ended, self._open, self._heading = self._open, None, heading
        return [ended] if ended else []

    def _is_directed(self, row: _Row) -> bool:
        """Whether the bytes stand alone, or right after a direction."""
        return not row.wording or direction_in(row.wording.split()[-1]) is not None

    def _is_remark(self, line: str) -> bool:
        if self.text.unterminated and not line.endswith("}"):
            return False
        if line.startswith("{") and line.endswith("}"):
            return not re.search(r'"(?:raw|hex|bytes|data|payload)"', line)
        return is_prose(line) and not _DAMAGED_BYTES.search(line, 0, _LONGEST_REST)

    def _chunk(self, row: _Row) -> Chunk:
        time, rest = self._clock.seconds(row.stamp) if row.stamp else None, row.rest
        if self._count and not row.stamp and (found := _numbers(rest).get(self._count[0])):
            time = counted_seconds(found["number"], self._count[1])
            rest = f"{rest[: found.start()]} {rest[found.end() :]}"
        data = row.data[1:] if self._lengths and len(row.data) > 10 else row.data
        self._left_out.tell(
            self.text.number, [part for part in _UNREAD.findall(rest) if part != str(len(data))]
        )
        channel = SERIAL
        if port := _PORT.search(rest):  # each port is a stream of its own
            channel = self._ports.setdefault(port[0], port[0] if self._ports else SERIAL)
        return Chunk(time, data, direction_in(re.sub(r"\d", "", rest)), channel, self._edge)

    def pause(self, line: str | None) -> Iterable[Entry]:
        """No frame is made across bytes that were lost."""
        if line is None:
            return self._close()
        channels = dict.fromkeys([SERIAL, *self._ports.values()])
        return [Chunk(None, b"", sent, name, Edge.FINAL) for name in channels for sent in (None, True, False)]
