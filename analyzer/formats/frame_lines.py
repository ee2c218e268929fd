"""CAN frames as somebody's own script prints them. The shape of a line is learnt from the first lines of the file.

A line is cut into words, without its labels. The data is a run of words, with a fixed number of others before and
after it. A cut is right if one of those others always gives the data's length, one is an ID, and the rest are a time,
a direction, a counter or a constant. The file is claimed only if exactly one cut is right.
"""

import re
from collections.abc import Iterable
from itertools import pairwise, product
from typing import NamedTuple

from analyzer.core.entries import BUS, BusFrame, Entry, Notify
from analyzer.formats.clock import STAMP, undated
from analyzer.formats.frame_log import FrameLog, doubt_of_base, logged_frame, spaced_bytes
from analyzer.formats.lines import Text
from analyzer.formats.tables import direction, integer, number
from analyzer.formats.terminals import direction_of

#: How many lines are learnt from, how many words may stand on each side of the data, and how long a line may be.
_SAMPLE, _BESIDE, _LONGEST = 40, 6, 1000
_STAMP = re.compile(STAMP)
_LABEL = re.compile(
    r"\b(?![tr]x\b)(?:can )?(?:[a-z_]*[g-z_][a-z_]*\s*[:=]|(?:id|dlc|len|data)\b)|->", re.IGNORECASE
)
_REMOTE = re.compile(r"\b(?:remote(?: request)?(?: frame)?|rtr)$", re.IGNORECASE)
_WORD = re.compile(r"""[^\s,;|:=\[\](){}"']+""")
_ID = re.compile(r"0x[0-9a-f]{1,8}|[0-9a-f]{1,8}")
_SECONDS = re.compile(r"\d{1,12}\.\d+")
_TYPES = {"standard": False, "std": False, "s": False, "extended": True, "ext": True, "x": True}


class _Shape(NamedTuple):
    #: How many words come before the data, and what each word beside the data is.
    before: int
    roles: tuple[str, ...]
    #: The words of the columns that never change, and the IDs that were seen.
    constants: dict[int, str]
    ids: list[str]


def _words(line: str) -> list[str]:
    return _WORD.findall(_LABEL.sub(" ", _STAMP.sub(" ", line[:_LONGEST], 1)).lower())


def _cut(words: list[str], before: int, after: int) -> tuple[list[str], bytes]:
    """The words beside the data, and the data."""
    end = len(words) - after
    if end < before:
        raise ValueError("it has too few columns")
    data = [word.removeprefix("0x").zfill(2) for word in words[before:end]]
    if len(data) > 1 and any(len(word) != 2 for word in data):
        raise ValueError("the data is not whole bytes")
    return words[:before] + words[end:], spaced_bytes(" ".join(data))


def _role(column: tuple[str, ...], lengths: list[int], labelled: bool) -> str:
    decimal = all(word.isdecimal() and len(word) < 19 for word in column)
    if decimal and sum(int(w) == n for w, n in zip(column, lengths, strict=True)) * 4 > len(column) * 3:
        return "length"
    if all(map(_SECONDS.fullmatch, column)):
        return "seconds"
    if all(direction_of(word) is not None for word in column):
        return "direction"
    if all(word in _TYPES for word in column):
        return "type"
    if decimal and len(column) > 2 and all(int(a) < int(b) for a, b in pairwise(column)):
        return "counter"
    # A column of two digits is as likely a byte, unless the lines say that they have an ID.
    if all(map(_ID.fullmatch, column)) and (any(len(w.removeprefix("0x")) > 2 for w in column) or labelled):
        return "ID"
    return "constant" if len(set(column)) == 1 and not re.fullmatch(r"(?:0x)?[0-9a-f]{2}", column[0]) else ""


def _learn(lines: list[str]) -> tuple[_Shape, float] | None:
    """The one shape that fits, and the share of the lines that have it."""
    sample = [words for words in map(_words, lines[:_SAMPLE]) if any(map(str.isdigit, "".join(words)))]
    labelled = any(re.search(r"\bid\b", line, re.IGNORECASE) for line in lines[:_SAMPLE])
    shapes = []
    for before, after in product(range(_BESIDE + 1), repeat=2):
        rows = []
        for words in sample:
            try:
                rows.append(_cut(words, before, after))
            except ValueError:
                continue
        if len(rows) * 2 <= len(sample) or not any(data for _, data in rows):
            continue
        columns, lengths = (
            list(zip(*(words for words, _ in rows), strict=True)),
            [len(data) for _, data in rows],
        )
        roles = tuple(_role(column, lengths, labelled) for column in columns)
        single = all(roles.count(role) < 2 for role in ("seconds", "direction", "type"))
        if all(roles) and single and roles.count("length") == roles.count("ID") == 1:
            constants = {at: columns[at][0] for at, role in enumerate(roles) if role == "constant"}
            shape = _Shape(before, roles, constants, list(columns[roles.index("ID")]))
            shapes.append((shape, len(rows) / len(lines[:_SAMPLE])))
    return shapes[0] if len(shapes) == 1 else None


class FrameLines(FrameLog):
    """``09:41:07.250 RX ID: 0x2A4 DLC: 2 Data: 7F 02``, or the same in another order or without the labels."""

    name = "frame-lines"
    ID_BASE = 16

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self.time_of_day = undated(text.head[-1:])
        learnt = _learn(text.head)
        self._shape = shape = learnt[0] if learnt else _Shape(2, ("ID", "length"), {}, [])
        # Eight digits mark an extended ID only where other IDs have fewer.
        self._by_width = self.ID_BASE == 16 and any(len(word.removeprefix("0x")) < 8 for word in shape.ids)
        order = ", ".join([*shape.roles[: shape.before], "data", *shape.roles[shape.before :]])
        notify(f"each line is read as {order}, with the ID in base {self.ID_BASE} and the data in hex")

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        learnt = _learn(lines) if cls.ID_BASE == 16 else None
        return round(learnt[1] * len(lines)) if learnt else 0

    def doubt(self) -> str:
        return doubt_of_base(self._shape.ids, self.name)

    def read(self, line: str) -> Iterable[Entry]:
        if len(line) > _LONGEST:
            raise ValueError("too long for a frame")
        shape, (plain, remote) = self._shape, _REMOTE.subn("", line)
        words = _words(plain)
        beside, data = _cut(words, shape.before, len(shape.roles) - shape.before)
        if any(beside[at] != word for at, word in shape.constants.items()):
            raise ValueError("it differs in a column that is the same in the first lines")
        if shape.before == len(shape.roles):
            self.require_whole_byte(" ".join(words[shape.before :]))
        cells = dict(zip(shape.roles, beside, strict=True))
        digits = cells["ID"].removeprefix("0x")
        extended = _TYPES.get(cells.get("type", ""), self._by_width and len(digits) == 8)
        identifier, length = integer(digits, self.ID_BASE), integer(cells["length"])
        frame = logged_frame(identifier, length, data, extended=extended, remote=bool(remote))
        time = number(cells["seconds"]) if "seconds" in cells else None
        if stamp := _STAMP.search(line):
            time = self.clock.seconds(stamp[0])
        channel = next((word for word in shape.constants.values() if re.fullmatch(r"v?can\d+", word)), BUS)
        return [BusFrame(time, frame, direction(cells.get("direction", "")), channel)]


class DecimalFrameLines(FrameLines):
    """The same with decimal IDs. It is read only when named."""

    name = "frame-lines-decimal"
    ID_BASE = 10
