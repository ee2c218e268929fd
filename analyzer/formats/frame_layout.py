"""Learns from a log's first lines which of their numbers are the ID, the length, the time and the data.

The data is a run of numbers with one separator, and a fixed count of other numbers stands before and after it. Every
such cut is tried. A cut fits if one of the other numbers gives the data's length and another can be an ID.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import NamedTuple, Self

from analyzer.core.text import choices
from analyzer.errors import InputError
from analyzer.formats.clock import ANY_STAMP, undated
from analyzer.formats.counts import DAYS, DIFFERENCE, UNITS, unit_of
from analyzer.formats.frame_fields import (
    DECIMAL_DATA,
    DECIMAL_ID,
    data_bases,
    data_of,
    id_bases,
    length_of,
    shows_hex,
    unpadded,
)
from analyzer.formats.frame_words import INDEXED, Style, Words, label_of, words_of
from analyzer.formats.wording import normalised
from dissectors.frame import FD_LENGTHS

#: How many lines are learnt from, how many numbers may stand on each side of the data, and how long a line may be.
_SAMPLE, _BESIDE, LONGEST = 40, 8, 1000
SKIPPED = "skip"
TIMES = (*UNITS, DAYS)
_ROLES = ("id", DECIMAL_ID, "length", "data", DECIMAL_DATA, "channel", *TIMES, SKIPPED)
#: An ID has 29 bits, and perhaps the top bit as a flag. In decimal it has up to nine digits.
_ID = re.compile(r"(?:0x)?(?:[0189][0-9a-f]{7}|[0-9a-f]{1,7})[xh]?|\d{8,9}")
_BYTE = {16: re.compile(r"(?:0x)?[0-9a-f]{2}"), 10: re.compile(r"[12]?\d?\d")}
#: The end of a statement or of a row of a table, in source code.
_CODE = ("},", ");", "};")


class Layout(NamedTuple):
    """What each number of a line is, as in ``seconds,id,length,data``. The data stands for a run of them."""

    roles: tuple[str, ...]

    def __str__(self) -> str:
        return ",".join(self.roles)

    @classmethod
    def named(cls, text: str) -> Self:
        roles = tuple(text.split(","))
        if unknown := [role for role in roles if role not in _ROLES]:
            raise InputError(
                f"unknown column {unknown[0]!r} in --input-format; {choices(unknown[0], _ROLES)}"
            )
        if any(sum(role.endswith(needed) for role in roles) != 1 for needed in ("id", "data")):
            raise InputError(
                "the columns in --input-format must have one id and one data, as in id,length,data"
            )
        return cls(roles)

    def split(self, words: Words) -> tuple[list[int], list[str]]:
        """Where the number of each role is in a line, and the words of the data. Raises ValueError."""
        before = self.roles.index("data" if "data" in self.roles else DECIMAL_DATA)
        row = _cut(words, before, len(self.roles) - before - 1)
        return [*row.places[:before], before, *row.places[before:]], row.data


class _Row(NamedTuple):
    words: Words
    #: Where the numbers beside the data are, and the data.
    places: list[int]
    data: list[str]


class _Column(NamedTuple):
    values: list[str]
    #: The text before and after it, in the line with the most data.
    lead: str
    trail: str

    @property
    def label(self) -> str:
        return label_of(self.lead)


class _Strength(NamedTuple):
    """The evidence for a layout, the weightiest first."""

    agreement: int
    id_rank: int
    #: The count of columns that have no use, negated.
    explained: int


def _cut(words: Words, before: int, after: int) -> _Row:
    end = len(words.numbers) - after
    if end < before:
        raise ValueError("it has too few columns")
    if len(set(words.leads[before + 1 : end])) > 1:
        raise ValueError("the data is not whole bytes")
    return _Row(words, [*range(before), *range(end, end + after)], words.numbers[before:end])


def ends_apart(words: Words, first: int, count: int) -> bool:
    """Whether the last of `count` numbers is set off from the others, as a period or a text column would be."""
    last = first + count - 1
    if count and re.match(r"[mun]?s\b|hz\b", words.leads[last + 1].lstrip()):
        return True
    # Some logs pad short numbers with spaces.
    widths = [words.gaps[at] + len(words.numbers[at]) for at in range(first + 1, last + 1)]
    return (
        count > 2 and words.gaps[last] > max(words.gaps[first + 1 : last]) and widths[-1] > max(widths[:-1])
    )


def _agreement(column: _Column, datas: list[bytes]) -> int:
    """How well a column gives the lengths: a line counts 2, or 1 if its data is padded. Most lines must count."""
    scores = []
    for word, data in zip(column.values, datas, strict=True):
        with suppress(ValueError):
            length = length_of(word, data) if len(word) < 5 or "+" in word else -1
            if length in FD_LENGTHS and len(unpadded(data, length)) == length:
                scores.append(2 if length == len(data) else 1)
    # A remote frame has a length and no data, and the last line may be cut short.
    misses = sum(map(bool, datas)) - len(scores)
    most = misses * 3 <= len(scores) or (misses == 1 and len(scores) > 1)
    return sum(scores) if most and len(scores) * 2 >= len(datas) else 0


def _id_rank(column: _Column, named: bool) -> int:
    """How surely a column is the ID, or 0. `named` says that the header has an ID."""
    values = column.values
    if sum(_ID.fullmatch(word) is not None for word in values) * 4 <= len(values) * 3:
        return 0
    if column.label:
        return 4 if column.label == "id" else 0
    if all(len(word.removeprefix("0x")) < 3 for word in values):  # as likely a byte, a channel or a flag
        return int(named and any(len(word) > 1 for word in values))
    if not all(map(str.isdecimal, values)):
        return 3
    numbers = [int(word) for word in values if word.isdecimal()]
    if len(numbers) > 2 and numbers == sorted(numbers) and len(set(numbers)) * 2 > len(numbers):
        return 0  # a counter or a time
    # One that never changes and follows a word, as in ``app[812]``, is a process or a port.
    after_word = re.search(r"[a-z]\W?$", column.lead) and not column.lead.endswith(("rx", "tx"))
    return 0 if len(set(values)) == 1 and after_word and not named else 2


def _time_unit(column: _Column, header: str) -> str | None:
    if DIFFERENCE.search(column.lead):
        return None
    suffix = column.trail[:2] if re.match(r"[mun]s\b", column.trail) else ""
    label = f"{column.lead[-16:] if column.label == 'time' else ''} {suffix}"
    numbers = [word for word in column.values if re.fullmatch(r"-?[\d.,]+(?:e[-+]\d+)?", word)]
    if len(numbers) * 4 < len(column.values) * 3:
        return None
    fractional = not all(map(str.isdecimal, numbers))
    return unit_of(numbers, f"{label} {header}" if fractional else label)


def _readings(rows: list[_Row], before: int, header: str, least: float) -> Iterator[tuple[_Strength, Layout]]:
    """The layouts that fit one cut, each with the strength of its evidence. `least` rows must fit."""
    bases = data_bases([row.data for row in rows])
    parsed = []
    for row in rows:
        with suppress(ValueError):
            parsed.append((row, data_of(row.data, bases[0])))
    if len(parsed) < least or not any(data for _, data in parsed):
        return
    rows, datas = [row for row, _ in parsed], [data for _, data in parsed]
    leads, places, data = (
        (full := max(rows, key=lambda row: len(row.data))).words.leads,
        full.places,
        full.data,
    )
    columns = [
        _Column([row.words.numbers[row.places[n]] for row in rows], leads[at], leads[at + 1])
        for n, at in enumerate(places)
    ]
    data_label = label_of(leads[before])
    if data_label not in ("", "data") or any(column.label == "data" for column in columns):
        return
    scores = [_agreement(column, datas) if column.label in ("", "length") else 0 for column in columns]
    best = max(scores, default=0)
    length = scores.index(best) if best else None
    ranks = [
        0 if n == length else _id_rank(c, bool(re.search(r"\bid\b", header))) for n, c in enumerate(columns)
    ]
    for at in (n for n, rank in enumerate(ranks) if rank and rank == max(ranks)):
        ids, labelled = columns[at].values, columns[at].label == "id"
        plainly_hex = any(
            not word.isdecimal() for word in [*ids, *(word for row in rows for word in row.data)]
        )
        if length is None:  # only labels can vouch for a line without a length
            if sum(ends_apart(row.words, before, len(row.data)) for row in rows) * 2 > len(rows):
                continue
            plain_id = any(map(shows_hex, ids)) or re.search("can|arb", columns[at].lead)
            if not (labelled and data_label and plain_id) or any(
                column.label == "length" for column in columns
            ):
                continue
        elif not labelled and max(map(len, datas)) < (2 if plainly_hex or header else 4):
            continue
        roles = [SKIPPED] * len(columns)
        for n, column in enumerate(columns):
            unit = None if any(row.words.stamp for row in rows) else _time_unit(column, header)
            if n in (at, length):
                roles[n] = "id" if n == at else "length"
            elif column.label == "channel":
                roles[n] = "channel"
            elif unit and not set(roles) & set(TIMES):
                roles[n] = unit
        separator = leads[before + 1] if len(data) > 1 else ""
        like_data = [
            all(map(_BYTE[bases[0]].fullmatch, column.values))
            and separator in (column.lead, column.trail)
            and not (n == before and ends_apart(full.words, before, len(data) + 1))
            for n, column in enumerate(columns)
        ]
        # A column that is written just as the data is, and has no other use, may be more of it.
        unused = [n for n, role in enumerate(roles) if role == SKIPPED and like_data[n]]
        if any(n >= before and length is None for n in unused) or (len(unused) > 1 and not data_label):
            continue
        if bases[0] == 10 and like_data[at] and not labelled and length is not None and like_data[length]:
            continue
        # One byte agrees with the length by chance too easily, unless the lengths differ.
        vouched = labelled or header or len(set(map(len, datas))) > 1
        if length is not None and like_data[length] and not vouched and (unused or length >= before):
            continue
        # JSON and Python write numbers in decimal, unless they are in quotes.
        id_is_number = columns[at].lead.endswith(('":', "':")) and all(map(str.isdecimal, ids))
        listed = leads[before].endswith("[") and separator == "," and not any(map(shows_hex, data))
        for id_base, data_base in product([10] if id_is_number else id_bases(ids), [10] if listed else bases):
            roles[at] = "id" if id_base == 16 else DECIMAL_ID
            layout = Layout((*roles[:before], "data" if data_base == 16 else DECIMAL_DATA, *roles[before:]))
            yield _Strength(len(rows) if length is None else best, ranks[at], -roles.count(SKIPPED)), layout


class Learnt(NamedTuple):
    #: The layouts that fit best, and the lines that they were learnt from.
    layouts: list[Layout]
    sample: list[Words]
    style: Style


def learn(lines: list[str]) -> Learnt:
    lines = [normalised(line) for line in lines if len(line) <= LONGEST and not line.endswith(_CODE)]
    indexed, arrows = any(map(INDEXED.search, lines)), any(" <- " in line for line in lines)
    numeric = [line for line in lines if len(re.findall(r"\b\d", line)) > 1]
    stamps = [found[0] for found in map(ANY_STAMP.search, numeric) if found]
    stamped = len(stamps) * 2 > len(numeric) or not all(undated([stamp]) for stamp in stamps)
    attempts = []
    for decimal_commas in (True, False) if any(re.search(r"\d,\d", line) for line in lines) else (True,):
        style = Style(decimal_commas, stamped, indexed, arrows)
        every = [words_of(line, style) for line in lines]
        header = " ".join(words.leads[0] for words in every[:3] if not words.numbers and not words.stamp)
        every = [words for words in every if len(words.numbers) > 1]
        sample = every[:: len(every) // _SAMPLE + 1]
        found: list[tuple[_Strength, Layout]] = []
        for before, after in product(range(_BESIDE + 1), repeat=2):
            rows = []
            for words in sample:
                with suppress(ValueError):
                    rows.append(_cut(words, before, after))
            if rows and len(rows) * 2 >= len(sample):
                found += _readings(rows, before, header, len(sample) / 2)
        strength = max((fit for fit, _ in found), default=_Strength(0, 0, 0))
        layouts = [layout for fit, layout in found if fit == strength]
        attempts.append((strength, Learnt(layouts, every, style)))
    return max(attempts, key=lambda attempt: attempt[0])[1]
