"""CAN frames as somebody's own script prints them, in a layout that is learnt from the file or named by the user."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress

from analyzer.core.entries import BUS, BusFrame, Entry, Notify
from analyzer.errors import InputError
from analyzer.formats.clock import undated
from analyzer.formats.counts import UNITS, announce, counted_seconds
from analyzer.formats.frame_fields import (
    DECIMAL_DATA,
    DECIMAL_ID,
    data_of,
    frame_of,
    length_of,
    marks_by_width,
)
from analyzer.formats.frame_layout import LONGEST, SKIPPED, TIMES, Layout, ends_apart, learn
from analyzer.formats.frame_log import BUS_ERROR, FrameLog
from analyzer.formats.frame_words import Words, label_of, words_of
from analyzer.formats.lines import Text
from analyzer.formats.stencil_lines import StencilLines
from analyzer.formats.stencils import Fields, Notation, Span
from analyzer.formats.wording import LeftOut

_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]{3,6}[!?]")
_HEX = re.compile(r"[0-9a-f]+")


def _fitting(layout: Layout, sample: list[Words]) -> list[tuple[Words, dict[str, int], list[str]]]:
    """Each line that has the layout's columns, with the place of each role and its data."""
    rows = []
    for words in sample:
        with suppress(ValueError):
            places, data = layout.split(words)
            rows.append((words, dict(zip(layout.roles, places, strict=True)), data))
    return rows


def _located(numbers: list[str], line: str) -> list[Span | None]:
    """Where each of a line's numbers stands. A flag's 0 or 1 is not among them, which can leave a place in doubt."""

    def leftmost(words: list[str], text: str) -> Iterator[int]:
        at = 0
        for word in words:
            found = re.compile(rf"(?<![0-9a-f]){re.escape(word)}(?![0-9a-f])").search(text, at)
            if found is None:
                raise ValueError("the numbers are not written as they were read")
            at = found.end()
            yield at

    ends = leftmost(numbers, line)
    starts = [len(line) - end for end in leftmost([word[::-1] for word in reversed(numbers)], line[::-1])]
    spans = zip(reversed(starts), ends, numbers, strict=True)
    return [(start, end) if end - start == len(word) else None for start, end, word in spans]


class FrameLines(FrameLog, StencilLines):
    """``09:41:07.250 RX ID: 0x2A4 DLC: 2 Data: 7F 02``, or the same in another order or without the labels."""

    name = "frame-lines"

    def __init__(self, text: Text, notify: Notify, option: str = "") -> None:
        super().__init__(text, notify)
        self._left_out = LeftOut(notify)
        layouts, sample, self._style = learn(text.head)
        self._layouts = [Layout.named(option)] if option else layouts
        if not self._layouts:
            raise InputError(
                f"{text.source.name}: no ID, length and data were found in its lines; name their numbers in order, "
                f"as in --input-format {self.name}:seconds,id,length,data"
            )
        self._layout = layout = self._layouts[0]
        self._id = "id" if "id" in layout.roles else DECIMAL_ID
        self._data = "data" if "data" in layout.roles else DECIMAL_DATA
        self._unit = next((role for role in layout.roles if role in TIMES), None)
        id_base, data_base = (10 if role in layout.roles else 16 for role in (DECIMAL_ID, DECIMAL_DATA))
        self.notation = Notation(id_base, data_base, per_second=UNITS.get(self._unit or "", 1))
        rows = _fitting(layout, sample)
        self.time_of_day = undated([words.stamp for words, _, _ in rows if words.stamp][-1:])
        self._by_width = marks_by_width([words.numbers[places[self._id]] for words, places, _ in rows])
        labelled = sum(label_of(words.leads[places[self._id]]) == "id" for words, places, _ in rows)
        self._labelled = labelled * 2 > len(rows)
        #: A lone R marks a remote frame, unless frames with data have it too.
        self._r_is_received = any("r" in words.flags and data for words, _, data in rows)
        notify(f"the numbers of each line are read as {layout}")
        if self._unit:
            announce(
                self._unit, [words.numbers[places[self._unit]] for words, places, _ in rows] or [""], notify
            )

    @classmethod
    def with_option(cls, text: Text, notify: Notify, option: str) -> "FrameLines":
        return cls(text, notify, option)

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        layouts, sample, _ = learn(lines)
        return len(_fitting(layouts[0], sample)) if layouts else 0

    def doubt(self) -> str:
        if len(self._layouts) == 1:
            return ""
        options = " or ".join(f"--input-format {self.name}:{layout}" for layout in self._layouts[:4])
        line = self.text.head[len(self.text.head) // 2][:100]
        return f"lines such as {line!r} can be read in more than one way; choose with {options}"

    def fields(self, line: str) -> Fields | None:
        words = words_of(line, self._style)
        places, data_words = self._layout.split(words)
        at = line.find(words.stamp)
        if at < 0 or len(line.lower()) != len(line) or self._unit not in (None, *UNITS):
            return None
        stamp = at, at + len(words.stamp)
        spans = _located(words.numbers, (line[:at] + " " * len(words.stamp) + line[stamp[1] :]).lower())
        found: defaultdict[str, list[Span]] = defaultdict(list)
        for role, first in zip(self._layout.roles, places, strict=True):
            for place in range(first, first + (len(data_words) if role.endswith("data") else 1)):
                if span := spans[place]:
                    in_hex = role == SKIPPED and _HEX.fullmatch(words.numbers[place])
                    found["unused" if in_hex else role].append(span)
                elif role not in ("length", "channel"):
                    return None
        time = found[self._unit] if self._unit else [stamp] if words.stamp else []
        data = found[self._data]
        return Fields(data, found[self._id][0], time, found[SKIPPED], found["unused"])

    def read(self, line: str) -> Iterable[Entry]:
        if len(line) > LONGEST:
            raise ValueError("too long for a frame")
        if not any(map(str.isalnum, line)):  # a rule, or a spreadsheet's empty row
            return ()
        if _SPREADSHEET_ERROR.search(line):
            raise ValueError("a cell holds a spreadsheet's error")
        words, roles = words_of(line, self._style), self._layout.roles
        time = self.clock.seconds(words.stamp) if words.stamp else None
        if "error" in words.flags and len(words.numbers) < len(roles):
            if self._unit == roles[0] and words.numbers:
                time = counted_seconds(words.numbers[0], roles[0])
            return [BusFrame(time, BUS_ERROR, words.sent, words.channel or BUS)]
        places, data_words = self._layout.split(words)
        columns = [(role, at) for role, at in zip(roles, places, strict=True) if not role.endswith("data")]
        cells = {role: words.numbers[at] for role, at in columns}
        if self._labelled and label_of(words.leads[dict(columns)[self._id]]) != "id":
            raise ValueError("it has no ID where the other lines do")
        if "length" not in cells and ends_apart(words, places[roles.index(self._data)], len(data_words)):
            raise ValueError("its last number stands apart from the data, and no length says what it is")
        data = data_of(data_words, self.notation.data_base)
        if roles[-1] == "data" and "length" in cells:
            self.require_whole_byte(" ".join(data_words))
        elif not words.leads[-1]:
            self.warn_if_cut(b"")
        flags, sent = words.flags, words.sent
        if "r" in flags and sent is None and self._r_is_received:
            sent = False
        elif "r" in flags and not self._r_is_received:
            flags.add("remote")
        length = length_of(cells["length"], data) if "length" in cells else len(data)
        frame = frame_of(cells[self._id], self.notation.id_base, length, data, flags, self._by_width)
        if self._unit:
            time = counted_seconds(cells[self._unit], self._unit)
        skipped = [words.numbers[at] for role, at in columns if role == SKIPPED]
        self._left_out.tell(self.text.number, skipped + words.others)
        channel = f"can{cells['channel']}" if "channel" in cells else words.channel or BUS
        return [BusFrame(time, frame, True if sent is None and "t" in flags else sent, channel)]
