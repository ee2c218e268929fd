"""Tables with a CAN frame in each row."""

import re
from collections.abc import Iterable
from itertools import product
from typing import ClassVar

from analyzer.core.entries import BUS, BusFrame, Chunk, Entry, Note, Notify, Problem
from analyzer.formats.clock import STAMP, Clock, undated
from analyzer.formats.frame_log import doubt_of_base, logged_frame
from analyzer.formats.lines import LineFormat, Text, matching
from analyzer.formats.pasted_hex import hex_bytes
from analyzer.formats.tables import CsvFormat, Row, checked, direction, integer, number, truth
from analyzer.formats.terminals import direction_of
from dissectors import Frame
from dissectors.frame import FLAG_NAMES


class SavvyCan(CsvFormat):
    """``166064000,0000021A,false,Rx,0,8,FE,36,12,FE,69,05,07,AD,``: microseconds; older files have no Dir."""

    name = "savvycan"
    HEADERS = ({"timestamp", "id", "extended", "bus", "len", "d1"},)
    _GROUPED = re.compile(r"\d{1,3}(?:[,.' ]\d{3})+")

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self.columns = [name for name in self.columns if name]
        self.columns += [f"d{n}" for n in range(1, 65) if f"d{n}" not in self.columns]

    def row(self, row: Row) -> Iterable[Entry]:
        length = integer(row["len"])
        cells = [row[f"d{n + 1}"] for n in range(length)]
        if self.text.unterminated and cells and len(cells[-1]) < 2:
            raise ValueError("the row is not whole")
        data = bytes(integer(cell, 16) for cell in cells)
        frame = Frame(integer(row["id"], 16), data, extended=truth(row["extended"]), fd=length > 8)
        stamp = row["timestamp"]  # whole microseconds, so a separator in it can only group thousands
        time = number(re.sub(r"\D", "", stamp) if self._GROUPED.fullmatch(stamp) else stamp, 1e18) / 1e6
        sent = direction(row.get("dir", ""))
        return [BusFrame(time, checked(frame, length), sent, f"can{integer(row['bus'])}")]


class CanproofCsv(CsvFormat):
    """What ``decode --format csv`` and ``convert`` write."""

    name = "canproof-csv"
    HEADERS = ({"time", "channel", "direction", "kind", "id", "flags", "length", "data", "meaning"},)

    def row(self, row: Row) -> Iterable[Entry]:
        time = number(row["time"]) if row["time"] else None
        sent, channel = direction(row["direction"]), row["channel"].removeprefix("'")
        kind, meaning = row["kind"], row.get("meaning", "").removeprefix("'")
        data = hex_bytes(row.get("data", ""), unpadded=True)  # a spreadsheet saves a lone 05 as 5
        if kind == "fault":
            return [Problem(row["flags"], meaning, time, sent, channel)]
        if kind == "note":
            return [Note(time, "text", {"text": meaning})]
        if kind != "frame":
            return [] if row["flags"] == "reassembled" else [Chunk(time, data, sent, channel)]
        flags, length = row["flags"].split(), integer(row["length"])
        options = {name: name in flags for name in FLAG_NAMES}
        frame = Frame(integer(row["id"], 16), data, remote_length=length * options["remote"], **options)
        return [BusFrame(time, checked(frame, length), sent, channel or BUS)]


class AdapterProgram(LineFormat):
    """``0  Receive  09:15:02:210  Data frame  Standard frame  00000123  2  11 22``, from its Windows program."""

    name = "usbcan-program"
    _HEADER = re.compile(r"(?:NO|序号)\W+(?:Direction|.{0,2}方向)", re.IGNORECASE)
    _ROW = re.compile(
        rf"\d+[\s,]+(?P<side>[^\s,]+)[\s,]+(?P<stamp>{STAMP})[\s,]+"
        r"(?P<kinds>(?:(?:(?:Data|Remote|Standard|Extend(?:ed)?)\s+frame|(?:数据|远程|标准|扩展)帧)[\s,]+){2})"
        r"(?:0x)?(?P<id>[0-9a-f]{1,8})[\s,]+(?P<length>\d\d?)\b(?P<data>.*)",
        re.IGNORECASE,
    )

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self._clock = Clock(notify, text)
        self.time_of_day = undated([line for line in text.head if self._ROW.match(line)])

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        return matching(cls._ROW, lines) + matching(cls._HEADER, lines)

    def read(self, line: str) -> Iterable[Entry]:
        if self._HEADER.match(line):
            return ()
        found = self._ROW.match(line)
        if found is None:
            raise ValueError("not a row of the adapter's program")
        kinds, length = found["kinds"].lower(), int(found["length"])
        remote, extended = "remote" in kinds or "远程" in kinds, "extend" in kinds or "扩展" in kinds
        data = b"" if remote else hex_bytes(found["data"])
        frame = Frame(
            int(found["id"], 16), data, extended=extended, remote=remote, remote_length=length * remote
        )
        sent = direction_of(found["side"]) is not False  # the word for sending differs between versions
        return [BusFrame(self._clock.seconds(found["stamp"]), checked(frame, length), sent)]


class FrameTable(CsvFormat):
    """``ID,Data Bytes`` or ``序号,系统时间,传输方向,ID号,帧类型,帧格式,长度,数据``: columns that are known by name."""

    name = "frame-table"
    ID_BASE = 16
    _NAMES: ClassVar = {
        "id": ("id", "canid", "frameid", "idhex", "id号", "帧id", "帧idhex"),
        "data": ("databytes", "data", "datahex", "数据", "数据hex", "帧数据"),
        "length": ("dlc", "len", "length", "datalength", "长度", "数据长度"),
        "time": ("系统时间", "time", "timestamp", "时间", "时间标识"),
        "side": ("dir", "direction", "传输方向", "方向"),
        "channel": ("channel", "bus", "can通道", "通道", "源通道"),
    }
    #: The columns with a frame's type and format. Programs swap those two names, so the words in them decide.
    _KINDS = ("type", "format", "frametype", "frameformat", "帧类型", "帧格式", "can类型")
    _FLAGS: ClassVar = {"extended": ("extended", "ext", "ide"), "remote": ("remote", "rtr")}
    #: Any table may have an ID and data, so a length is needed too, but for SavvyCAN's own two names.
    HEADERS = ({"id", "databytes"}, *map(set, product(_NAMES["id"], _NAMES["data"], _NAMES["length"])))

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self._clock = Clock(notify, text)
        self._column = {
            role: next((name for name in names if name in self.columns), None)
            for role, names in (self._NAMES | self._FLAGS).items()
        }
        self.time_of_day = undated(text.head[1:])
        known = {*self._column.values(), *self._KINDS}
        notify(f"IDs are read in base {self.ID_BASE}, data as hex, and a plain number for a time as seconds")
        if others := [name for name in self.columns if name and name not in known]:
            notify(f"columns left out: {', '.join(others)}")

    def doubt(self) -> str:
        name = self._column["id"] or ""
        rows = self.text.head[self.text.head.index(self.header) + 1 :]
        ids = [dict(zip(self.columns, self.cells(row), strict=False)).get(name) for row in rows]
        return "" if "hex" in name else doubt_of_base(list(filter(None, ids)), self.name)

    def _cell(self, row: Row, role: str) -> str:
        name = self._column[role]
        return "" if name is None else (row.get(name, "") if role == "data" else row[name]).strip('="')

    def row(self, row: Row) -> Iterable[Entry]:
        kinds = " ".join(row.get(name, "") for name in self._KINDS).lower()
        digits, stated = self._cell(row, "id").lower().removeprefix("0x"), self._cell(row, "length")
        remote = "remote" in kinds or "远程" in kinds or truth(self._cell(row, "remote"))
        data = b"" if remote else hex_bytes(self._cell(row, "data").removeprefix("x|"))
        if self.text.unterminated and len(row) < len(self.columns):
            raise ValueError("the row is not whole")
        if not stated:
            self.warn_if_cut(data)
        frame = logged_frame(
            integer(digits, self.ID_BASE),
            integer(stated, 16 if "x" in stated.lower() else 10) if stated else len(data),
            data,
            extended="ext" in kinds or "扩展" in kinds or truth(self._cell(row, "extended")),
            remote=remote,
            fd="fd" in kinds,
            brs="加速" in kinds or "brs" in kinds,
        )
        channel = self._cell(row, "channel") or BUS
        sent, time = direction(self._cell(row, "side")), self._time(self._cell(row, "time"))
        return [BusFrame(time, frame, sent, f"can{channel}" if channel.isdecimal() else channel)]

    def _time(self, cell: str) -> float | None:
        if cell.lower().startswith("0x"):  # the ticks of ZLG's adapters
            return integer(cell[:18], 16) / 10_000
        return None if cell in ("", "无") else self._clock.seconds(cell) if ":" in cell else number(cell)


class DecimalFrameTable(FrameTable):
    """The same with decimal IDs. It is read only when named."""

    name = "frame-table-decimal"
    ID_BASE = 10

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        return 0
