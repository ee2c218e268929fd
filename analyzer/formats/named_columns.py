"""Tables of CAN frames from any program, whose header names the columns in English or Chinese."""

import re
from collections.abc import Iterable
from contextlib import suppress

from analyzer.core.entries import BUS, BusFrame, Entry, Notify
from analyzer.core.text import choices
from analyzer.errors import InputError
from analyzer.formats.clock import ANY_STAMP, Clock, undated
from analyzer.formats.counts import UNITS, announce, counted_seconds, unit_of
from analyzer.formats.frame_fields import (
    DECIMAL_DATA,
    DECIMAL_ID,
    FLAGS,
    data_bases,
    data_of,
    frame_of,
    id_bases,
    length_of,
    marks_by_width,
    shows_hex,
)
from analyzer.formats.frame_words import Style, words_of
from analyzer.formats.lines import Text
from analyzer.formats.pasted_hex import hex_bytes
from analyzer.formats.stencil_lines import StencilLines
from analyzer.formats.stencils import Fields, Notation
from analyzer.formats.tables import CsvFormat, Row, integer, truth
from analyzer.formats.wording import direction_in, normalised

#: A column that gives the direction as true or false.
_SIDE_SWITCH = r"(?:is)?([rt])x"
#: The names of each role's column, the best first. They are in lower case, with only their letters and digits.
_NAMES = {
    "id": (
        r"(?:(?:can|frame|msg|message|arb|arbitration|cob|帧|报文)id|identifier|id号)(?:hex|dec|h|\W*对齐|靠.*)?",
        r"(?:id|addr)(?:hex|dec|h)?",
    ),
    "data": (r"(?:data|databytes|payload|帧?数据|数据内容)(?:hex|dec|h)?",),
    "length": (r"(?:data)?len(?:gth)?|(?:数据|帧)?长度", r"dlc|control"),
    "time": (
        r"系统时间|systemtime",
        r"(?:abs|absolute)?(?:time|timestamp|ts|t)(?:abs|epoch|[mun]?s|sec)?|sec|时间(?:戳|标识)?[mun]?s?|millis|micros",
    ),
    "fraction": (r"[mun]s|[mun]sec",),
    "date": (r"date|日期",),
    "side": (r"dir|direction|rxtx|txrx|(?:传输)?方向", _SIDE_SWITCH),
    "channel": (r"(?:bus|can)?channel|bus|ch|chn|(?:can|源)?通道号?|第几路can",),
}
#: The columns with a frame's type and format. Programs swap those two names, so the words in them decide.
_KIND = re.compile(r"(?:frame|msg|id)?(?:type|format)|flags|(?:帧|can)(?:类型|格式)")
_BYTE_COLUMN = re.compile(r"(?:d|b|db|data|byte|数据)\d\d?")
_FLAG_COLUMNS = FLAGS | {"fd": "fd", "error": "error", "err": "error", "er": "error"}
_NOTHING = ("", "-", "--", "无")
#: The ticks of ZLG's adapters, which their programs write in hex, to a second.
_ZLG_TICKS = 10_000


def _column(role: str, names: Iterable[str]) -> str:
    return next((name for pattern in _NAMES[role] for name in names if re.fullmatch(pattern, name)), "")


def _plain(cell: str) -> str:
    """Without what keeps a cell as text in a spreadsheet, and without brackets around one value."""
    cell = normalised(cell)
    return cell.strip("=\"'") if cell[:1] != "[" or "," in cell else cell.strip("[]")


class FrameTable(CsvFormat, StencilLines):
    """``ID,Data Bytes`` or ``序号,系统时间,传输方向,ID号,帧类型,帧格式,长度,数据``, in any order."""

    name = "frame-table"

    def __init__(self, text: Text, notify: Notify, option: str = "") -> None:
        super().__init__(text, notify)
        chosen = option.split(",") if option else []
        if unknown := [word for word in chosen if word not in (DECIMAL_ID, DECIMAL_DATA)]:
            raise InputError(
                f"unknown {unknown[0]!r} in --input-format; {choices(unknown[0], (DECIMAL_ID, DECIMAL_DATA))}"
            )
        self._clock = Clock(notify, text)
        self._column = {role: _column(role, self.columns) for role in _NAMES}
        self._bytes = [] if self._column["data"] else list(filter(_BYTE_COLUMN.fullmatch, self.columns))
        self._bytes.sort(key=lambda name: int(re.sub(r"\D", "", name)))
        rows = self._rows(text.head)
        ids = [cell for row in rows if (cell := self._cell(row, "id"))]
        self._id_bases = self._bases("id", id_bases(ids), chosen)
        self._data_bases = self._bases("data", data_bases([self._data(row) for row in rows]), chosen)
        self._by_width = marks_by_width([self._cell(row, "id") for row in rows if self._data(row)])
        if re.fullmatch(_SIDE_SWITCH, self._column["side"]) and not self._is_switch(rows):
            self._column["side"] = ""
        self._kinds = [
            name for name in self.columns if _KIND.fullmatch(name) and not self._is_numeric(rows, name)
        ]
        self._flags = [name for name in self.columns if name in _FLAG_COLUMNS]
        notify(f"IDs are read in base {self._id_bases[0]}, and data in base {self._data_bases[0]}")
        times = [cell for row in rows if (cell := self._cell(row, "time"))]
        # Only beside whole seconds are they a fraction. Otherwise they may be a period.
        seconds = self._column["time"] == "sec" or any(re.search(r":\d\d$", cell) for cell in times)
        if not seconds or any(re.search(r"[.,]\d+$", cell) for cell in times):
            self._column["fraction"] = ""
        times = [cell for row in rows if (cell := self._time_cell(row))]
        self._unit = self._learn_time(times)
        ticks = any(cell.lower().startswith("0x") for cell in times)
        self.notation = Notation(
            self._id_bases[0],
            self._data_bases[0],
            *((16, _ZLG_TICKS) if ticks else (10, UNITS.get(self._unit, 1))),
        )
        known = {*self._column.values(), *self._kinds, *self._flags, *self._bytes}
        self._others = [name for name in self.columns if not name or name not in known]
        if others := list(filter(None, self._others)):
            notify(f"columns left out: {', '.join(others)}")

    @classmethod
    def is_header(cls, names: list[str]) -> bool:
        return bool(
            _column("id", names) and (_column("data", names) or any(map(_BYTE_COLUMN.fullmatch, names)))
        )

    @classmethod
    def with_option(cls, text: Text, notify: Notify, option: str) -> "FrameTable":
        return cls(text, notify, option)

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        """Any table may have an ID and data. Its rows must show lengths that agree, or IDs and data in hex."""
        header = cls._find_header(lines)
        if header is None:
            return 0
        names, rows = cls.first_rows(lines, *header)
        id_name, length, data = (_column(role, names) for role in ("id", "length", "data"))
        ids = [_plain(row.get(id_name, "")) for row in rows]
        if len(ids) > 2 and ids in ([str(n) for n in range(first, first + len(ids))] for first in (0, 1)):
            return 0  # they number the rows
        named = id_name not in ("id", "addr") or data == "databytes" or "bus" in names
        sized = sum(
            bool(re.fullmatch(r"(?:0x0*)?\w\w?(?:\.0)?", _plain(row.get(length, "")))) for row in rows
        )
        in_hex = sum(shows_hex(word) and bool(re.fullmatch(r"(?:0x)?[0-9a-f]+", word, re.I)) for word in ids)
        return len(lines) if named or (length and sized * 2 >= len(rows)) or in_hex * 2 > len(rows) else 0

    def _rows(self, lines: list[str]) -> list[Row]:
        """The first rows, without remarks and totals."""
        rows = self.first_rows(lines, self.header, self.delimiter)[1] if self.header else []
        rows = [row for row in rows if self._column["length"] in ("", *row)]
        return [row for row in rows if re.fullmatch(r"(?:0x)?[0-9a-f]+ ?[xhs]?", self._cell(row, "id"), re.I)]

    @staticmethod
    def _is_numeric(rows: list[Row], name: str) -> bool:
        return any(row.get(name, "")[:1].isdigit() for row in rows)

    def _is_switch(self, rows: list[Row]) -> bool:
        """A column named ``tx`` may instead count frames."""
        return all(self._cell(row, "side").lower() in ("0", "1", "true", "false") for row in rows)

    def _bases(self, role: str, shown: list[int], chosen: list[str]) -> list[int]:
        """The bases that a column may be in, by the user's word, by its name, or else as its cells show."""
        name = self._column[role]
        if f"decimal-{role}" in chosen or name.endswith("dec"):
            return [10]
        return [16] if name.endswith(("hex", "h")) else shown

    def _learn_time(self, cells: list[str]) -> str:
        """The unit of times that are plain numbers. A column of times that cannot be read is left out."""
        self.time_of_day = undated(cells)
        if not any(ANY_STAMP.fullmatch(cell) for cell in cells):
            self._column["date"] = ""
        if any(ANY_STAMP.fullmatch(cell) or cell.lower().startswith("0x") for cell in cells):
            return "seconds"
        unit = unit_of(
            cells, re.sub(r"^(?:absolute|abs)?(?:timestamp|time|ts|t)(?:abs)?", "", self._column["time"])
        )
        if unit:
            announce(unit, cells, self.notify)
        elif cells and all(map(str.isdecimal, cells)):
            self.notify(f"times such as {cells[0][:30]} have no unit, and are read as seconds")
        elif cells:
            self._column["time"] = ""
        return unit or "seconds"

    def doubt(self) -> str:
        open_ = [
            role for role, bases in (("id", self._id_bases), ("data", self._data_bases)) if len(bases) > 1
        ]
        decimal = ",".join(f"decimal-{role}" for role in open_)
        what = " and ".join(open_).replace("id", "IDs")
        return (
            decimal
            and f"its {what} may be hex or decimal; give --input-format {self.name} or {self.name}:{decimal}"
        )

    def _cell(self, row: Row, role: str) -> str:
        cell = _plain(row.get(self._column[role], "")) if self._column[role] else ""
        return "" if cell in _NOTHING else cell.removesuffix(".0") if role in ("id", "channel") else cell

    def _time_cell(self, row: Row) -> str:
        date, time = self._cell(row, "date"), self._cell(row, "time").strip("[]")
        if (fraction := self._cell(row, "fraction")).isdecimal():
            time += "." + fraction.zfill({"m": 3, "u": 6, "n": 9}[self._column["fraction"][0]])
        return f"{date} {time}" if date and ANY_STAMP.fullmatch(f"{date} {time}") else time

    def _data(self, row: Row) -> list[str]:
        if self._bytes:
            cells = [_plain(row.get(name, "")).removesuffix(".0") for name in self._bytes]
            while cells and cells[-1] in _NOTHING:
                cells.pop()
            return [cell or "?" for cell in cells]
        cells = (
            [self._cell(row, "data"), *row.surplus]
            if self._column["data"] == self.columns[-1]
            else [self._cell(row, "data")]
        )
        text = " ".join(cells).removeprefix("x|")
        with suppress(ValueError):
            if text.startswith(("b'", 'b"', "bytearray(")):
                return [f"0x{byte:02x}" for byte in hex_bytes(text)]
        return [] if text.lower().startswith("remote") else re.findall(r"[^\s,;:\[\]'-]+", text)

    def row(self, row: Row) -> Iterable[Entry]:
        cut = self.text.unterminated and len(row) < len(self.columns) - len(self._bytes)
        if cut or any(self._column[role] not in row for role in ("id", "length") if self._column[role]):
            raise ValueError("the row is not whole")
        kinds = " ".join(row.get(name, "") for name in self._kinds)
        flags = (
            words_of(re.sub(r"(?i)\bfd\b", "canfd", kinds).replace(".", " "), Style()).flags
            if kinds
            else set()
        )
        flags |= {
            _FLAG_COLUMNS[name]
            for name in self._flags
            if truth({"T": "1", "F": "0"}.get(row[name], row[name]))
        }
        if self._cell(row, "data").lower().startswith("remote") or ("r" in flags and not self._data(row)):
            flags.add("remote")
        words, stated = self._data(row), self._cell(row, "length")
        if not stated and (asked := re.match(r"(?i)remote.*dlc\W+(\d)", self._cell(row, "data"))):
            stated = asked[1]
        data = data_of(words, self._data_bases[0])
        self.require_whole_byte(" ".join(words))
        if not stated or self._data_bases[0] == 10:
            self.warn_if_cut(data if not stated else b"")
        length = length_of(stated, data) if stated else len(data)
        frame = frame_of(self._cell(row, "id"), self._id_bases[0], length, data, flags, self._by_width)
        channel, side = self._cell(row, "channel") or BUS, self._cell(row, "side").lower()
        sent = {"0": False, "1": True, "r": False, "t": True}.get(side, direction_in(side or kinds))
        if side and (switch := re.fullmatch(_SIDE_SWITCH, self._column["side"])):
            sent = truth(side) == (switch[1] == "t")
        if side and sent is None:
            raise ValueError(f"{side[:20]!r} is not a direction")
        return [
            BusFrame(
                self._time(self._time_cell(row)),
                frame,
                sent,
                f"can{channel}" if channel.isdecimal() else channel,
            )
        ]

    def fields(self, line: str) -> Fields | None:
        cells, column = self.spans(line), self._column
        if column["id"] not in cells or self._unit not in UNITS or len(set(self.columns)) < len(self.columns):
            return None
        data, time, unused = (
            [cells[name] for name in names if name in cells]
            for names in (
                self._bytes or [column["data"]],
                filter(None, (column["date"], column["time"])),
                self._others,
            )
        )
        # ZLG's programs put x| before the bytes.
        data = [
            (line.rfind("x|", *span) + 2 if "x|" in line[slice(*span)] else span[0], span[1]) for span in data
        ]
        return Fields(data, cells[column["id"]], time, unused=unused)

    def _time(self, cell: str) -> float | None:
        if not cell:
            return None
        if cell.lower().startswith("0x"):
            return integer(cell[:18], 16) / _ZLG_TICKS
        return self._clock.seconds(cell) if ANY_STAMP.fullmatch(cell) else counted_seconds(cell, self._unit)
