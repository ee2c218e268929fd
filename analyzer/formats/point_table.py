"""Reads the gateway's point table from CSV, by column name. docs/gateway.md lists the columns."""

import csv
import io
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from analyzer.core.document import read_text
from analyzer.core.text import choices
from analyzer.devices.points import MAX_MESSAGES, MAX_VARIABLES, SIZES, GatewayMessage
from analyzer.errors import InputError
from dissectors.frame import FD_LENGTHS, max_id

Parser = Callable[[str], Any]


def _plain(name: str) -> str:
    return re.sub(r"[(（].*?[)）]|[\W_]", "", name).lower()  # noqa: RUF001


def _words(*meanings: tuple[object, str]) -> Parser:
    """Each meaning has its spellings, separated by commas; the first is the manual's code."""
    table = {_plain(word): value for value, words in meanings for word in words.split(",")}

    def parse(text: str) -> object:
        key = _plain(re.sub(r"^0*(\d+)[.,]0+$", r"\1", text))
        if key not in table:
            raise ValueError("should be " + " or ".join(words.partition(",")[0] for _, words in meanings))
        return table[key]

    return parse


def _number(low: int, high: int) -> Parser:
    def parse(text: str) -> int:
        found = re.fullmatch(
            r"(?:0x(?P<hex>[0-9a-f]+)|(?P<digits>\d+|\d{1,2}[ ,.']\d{3})(?:[.,]00?)?) ?(?:ms)?", text, re.I
        )
        value = (
            -1
            if not found
            else int(found["hex"], 16)
            if found["hex"]
            else int(re.sub(r"\D", "", found["digits"]))
        )
        if not low <= value <= high:
            raise ValueError(f"should be a whole number from {low} to {high}")
        return value

    return parse


def _hex_id(text: str) -> int:
    if re.fullmatch(r"[\d.,]+E[+-]\d+", text, re.I):
        raise ValueError("a spreadsheet took this hex ID for a number; type it again with 0x in front")
    found = re.fullmatch(r"(?:0x)?([0-9a-f]+)h?", re.sub(r"[.,]00?$", "", text), re.I)
    if not found:
        raise ValueError("should be a hex ID")
    return int(found[1], 16)


_TYPE = _words(
    (False, "A,standard,standard frame,标准帧"), (True, "B,extended,extended frame,expand the frame,扩展帧")
)
#: Key -> the column's names, the manual's first, and how to read a cell.
MESSAGE_COLUMNS: dict[str, tuple[str, Parser]] = {
    "direction": ("direction,方向", _words(("send", "send,tx,发送"), ("receive", "receive,rx,接收"))),
    "name": ("message name,message,报文名", str),
    "slave_address": ("slave address,slave,从机地址", _number(1, 255)),
    "extended": ("frame type,帧类型", _TYPE),
    "id": ("frame ID,ID,CAN ID,帧ID", _hex_id),
    "remote": ("remote frame,remote,远程帧", _words((False, "0,no,false,否"), (True, "1,yes,true,是"))),
    "length": ("data length,length,DLC,数据长度", _number(0, 64)),
    "rule": (
        "send rules,send rule,rule,发送规则",
        _words(
            ("periodic", "1,periodic,periodic send,周期发送"),
            ("on-change", "2,on change,changes sent,变化发送"),
            ("once", "3,once,send once,单次发送"),
            ("triggered", "4,triggered,frame ID triggered,帧ID触发"),
        ),
    ),
    "trigger_id": ("trigger frame ID,trigger ID,触发帧ID", _hex_id),
    "trigger_extended": ("trigger frame type,trigger type,触发帧类型", _TYPE),
    "period": ("periodic time,period,周期时间", _number(0, 65535)),
}
VARIABLE_COLUMNS: dict[str, tuple[str, Parser]] = {
    "variable_name": ("variable name,variable,变量名", str),
    "size": ("data size,size,数据大小", _words(*((size, size) for size in ("ALL", *SIZES)))),
    "offset": ("offset,偏移量", _number(0, 64)),
    "register_type": ("register type,寄存器类型", _words((3, "03,3,holding"), (4, "04,4,input"))),
    "register_address": ("register address,register,寄存器地址", _number(0, 65534)),
    "byte_order": (
        "byte order,endianness,endian,字节序",
        _words(("big", "B,big,big endian,大端"), ("little", "S,little,little endian,小端")),
    ),
}
_COLUMNS = MESSAGE_COLUMNS | VARIABLE_COLUMNS
_KEYS = {_plain(name): key for key, (names, _) in _COLUMNS.items() for name in names.split(",")}


#: Columns that are for people, and say nothing to the unit.
_REMARKS = (
    "no",
    "number",
    "index",
    "comment",
    "comments",
    "note",
    "notes",
    "remark",
    "remarks",
    "description",
    "unit",
    "序号",
    "备注",
    "说明",
    "单位",
)


def _cell(text: str) -> str:
    return re.sub(
        r"""^(?:'|="(?=.*"$))|"$""", "", text.strip()
    ).strip()  # how spreadsheets keep a cell as text


def _header(cells: list[str]) -> dict[str, int] | None:
    columns = {
        _KEYS[_plain(cell)]: number
        for number, cell in reversed(list(enumerate(cells)))
        if _plain(cell) in _KEYS
    }
    return columns if "id" in columns and len(columns) >= 3 else None


class _Table:
    def __init__(self, source: str) -> None:
        self.source, self.row = source, 0
        self.columns: dict[str, int] = {}
        self.unknown: dict[int, str] = {}
        self.messages: list[dict[str, Any]] = []

    def error(self, key: str, problem: str) -> InputError:
        name = _COLUMNS[key][0].partition(",")[0]
        number = self.columns.get(key)
        letter = (
            ""
            if number is None
            else f"{'' if number < 26 else chr(64 + number // 26)}{chr(65 + number % 26)} "
        )
        return InputError(f"{self.source}: row {self.row}, column {letter}({name}): {problem}")

    def head(self, cells: list[str], columns: dict[str, int]) -> None:
        self.columns = columns
        self.unknown = {
            number: _cell(cell)
            for number, cell in enumerate(cells)
            if _plain(cell) and _plain(cell) not in (*_KEYS, *_REMARKS) and not _cell(cell).startswith("#")
        }

    def is_comment(self, cells: list[str]) -> bool:
        """A name may start with # too, but then no space follows the sign, and the row has other cells."""
        filled = {number: text for number, cell in enumerate(cells) if (text := _cell(cell))}
        number, first = next(iter(filled.items()))
        is_name = number in (self.columns.get("name"), self.columns.get("variable_name"))
        return first.startswith("#") and not (is_name and len(filled) > 2 and not first.startswith("# "))

    def read(self, cells: list[str]) -> None:
        for number, name in self.unknown.items():
            if number < len(cells) and _cell(cells[number]):
                known_names = [names.partition(",")[0] for names, _ in _COLUMNS.values()]
                raise InputError(
                    f"{self.source}: row {self.row}: unknown column {name!r}; {choices(name, known_names)}; "
                    "start its name with # to leave it out"
                )
        values = {}
        for key, number in self.columns.items():
            if number < len(cells) and (text := _cell(cells[number])):
                try:
                    values[key] = _COLUMNS[key][1](text)
                except ValueError as error:
                    raise self.error(key, f"{text!r}: {error}") from None
        head = {key: value for key, value in values.items() if key in MESSAGE_COLUMNS}
        known = {
            key: value for key, value in (self.messages[-1] if self.messages else {}).items() if key in head
        }
        if values and (
            known != head or not self.messages
        ):  # blank or repeated cells continue the message above
            self._begin(head)
        if variable := {
            key.removeprefix("variable_"): v for key, v in values.items() if key in VARIABLE_COLUMNS
        }:
            self._add(self.messages[-1], variable)

    def _begin(self, head: dict[str, Any]) -> None:
        head.setdefault("direction", "send" if "rule" in head else "receive")
        needed = ["id"]
        if head["direction"] == "send":
            needed += ["length", "rule", "trigger_id" if head.get("rule") == "triggered" else "period"]
        for key in needed:
            if key not in head:
                raise self.error(key, f"a {head['direction']} message needs this")
        for key, kind in (("id", "extended"), ("trigger_id", "trigger_extended")):
            if head.get(key, 0) > (limit := max_id(head.get(kind, False))):
                raise self.error(key, f"{head[key]:X} is above {limit:X}, the highest ID of this frame type")
        if head.get("length", 0) not in FD_LENGTHS:
            raise self.error("length", "should be 0 to 8, 12, 16, 20, 24, 32, 48 or 64")
        if sum(message["direction"] == head["direction"] for message in self.messages) == MAX_MESSAGES:
            raise self.error("id", f"the unit holds {MAX_MESSAGES} {head['direction']} messages")
        self.messages.append(head | {"variables": []})

    def _add(self, message: dict[str, Any], variable: dict[str, Any]) -> None:
        for key in ("size", "register_address"):
            if key not in variable:
                raise self.error(key, "a variable needs this")
        length = message["length"] if message["direction"] == "send" else 64
        if variable["size"] != "ALL" and variable.get("offset", 0) + SIZES[variable["size"]] > length:
            raise self.error("offset", f"a {variable['size']} here ends past the frame's {length} bytes")
        if message["direction"] == "receive" and variable.get("register_type", 3) != 3:
            raise self.error("register_type", "a receive message writes holding registers, 03")
        if len(message["variables"]) == MAX_VARIABLES:
            raise self.error("size", f"a message holds {MAX_VARIABLES} variables")
        message["variables"].append(variable)


def parse_points(text: str, source: str) -> list[dict[str, Any]]:
    """The table's messages as JSON objects. A second header row starts a second table."""
    for delimiter in ",;\t|":
        try:
            rows = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{source} is not CSV: {error}") from None
        if any(map(_header, rows)):
            break
    else:
        raise InputError(
            f'{source} has no header row; it needs columns such as "frame ID", "data size" and "register address"'
        )
    table = _Table(source)
    for table.row, cells in enumerate(rows, 1):
        filled = [cell for cell in map(_cell, cells) if cell]
        title = len(filled) == 1 and any(map(_header, rows[table.row : table.row + 2]))
        if columns := _header(cells):
            table.head(cells, columns)
        elif table.columns and filled and not title and not table.is_comment(cells):
            table.read(cells)
    if not table.messages:
        raise InputError(f"{source} has a header row and no message")
    return [GatewayMessage.model_validate(message).model_dump(mode="json") for message in table.messages]


def with_points(values: Mapping[str, object], folder: Path = Path()) -> dict[str, Any]:
    """Settings in which `gateway_table`, if it is a CSV file's name or its text, has been read."""
    table = values.get("gateway_table")
    if not isinstance(table, str):
        return dict(values)
    if "\n" in table:
        return {**values, "gateway_table": parse_points(table, "gateway_table")}
    points = (
        parse_points(read_text(folder / table, legacy=("gbk", "latin-1")), str(folder / table))
        if table
        else []
    )
    return {**values, "gateway_table": points}
