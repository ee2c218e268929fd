"""What the CSV formats share: a header row, any common delimiter, and numbers as spreadsheets save them."""

import csv
import re
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import isfinite
from typing import ClassVar

from analyzer.core.entries import Entry, Notify
from analyzer.formats.lines import LineFormat, Text
from analyzer.formats.wording import direction_of
from dissectors import Frame

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 12
_TRUTH = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False, "": False}


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        raise ValueError("not a row of cells") from None
    return [cell.strip() for cell in cells or line.split(delimiter)]


def _names(line: str, delimiter: str) -> list[str]:
    return [re.sub(r"[\W_]", "", cell.lower()) for cell in _cells(line, delimiter)]


def number(cell: str, limit: float = 1e12) -> float:
    """The default `limit` is that of times in seconds."""
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        raise ValueError(f"{cell[:20]!r} is not a number") from None
    if not isfinite(value) or abs(value) > limit:
        raise ValueError(f"{cell[:20]} is out of range")
    return value


def integer(cell: str, base: int = 10) -> int:
    try:
        return int(cell.removesuffix(".0"), base)
    except ValueError:
        raise ValueError(f"{cell[:20]!r} is not a {'hex' if base == 16 else 'whole'} number") from None


def truth(cell: str) -> bool:
    word = cell.lower().removesuffix(".0")
    if word not in _TRUTH:
        raise ValueError(f"{cell[:20]!r} is neither true nor false")
    return _TRUTH[word]


def direction(cell: str) -> bool | None:
    if cell and direction_of(cell) is None:
        raise ValueError(f"{cell[:20]!r} is not a direction")
    return direction_of(cell)


def checked(frame: Frame, length: int) -> Frame:
    """The frame of a log line that gives `length`, if a controller could have sent it."""
    if not frame.remote and len(frame.data) != length:
        raise ValueError(f"the length is {length} but there are {len(frame.data)} data bytes")
    if frame.length < 0:
        raise ValueError("the length is negative")
    if (
        frame.remote and frame.fd
    ):  # python-can reads a CAN FD frame without data so, and files made from it keep that
        replace(frame, fd=False, brs=False, esi=False).validate()
    elif not frame.error or frame.length > 8:
        frame.validate()
    return frame


class Row(dict[str, str]):
    """Cells by column name, in lower case and with only its letters and digits."""

    #: The cells past the last column.
    surplus: Sequence[str] = ()

    @classmethod
    def of(cls, names: list[str], cells: list[str]) -> "Row":
        row = cls(zip(names, cells, strict=False))
        row.surplus = cells[len(names) :]
        return row

    def __missing__(self, name: str) -> str:
        raise ValueError(f"the row ends before its {name} column")


class CsvFormat(LineFormat):
    #: The sets of column names, any one of which marks the format.
    HEADERS: ClassVar[tuple[set[str], ...]]

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self.header, self.delimiter = self._find_header(text.head) or ("", ",")
        self.columns = _names(self.header, self.delimiter)
        self._in_table = False

    @classmethod
    def _find_header(cls, lines: list[str]) -> tuple[str, str] | None:
        for line in lines[:_HEADER_WITHIN]:
            for delimiter in filter(line.__contains__, _DELIMITERS):
                if cls.is_header(_names(line, delimiter)):
                    return line, delimiter
        return None

    @classmethod
    def is_header(cls, names: list[str]) -> bool:
        return any(wanted <= set(names) for wanted in cls.HEADERS)

    @staticmethod
    def first_rows(lines: list[str], header: str, delimiter: str) -> tuple[list[str], list[Row]]:
        """The names of the columns, and the rows among `lines`."""
        names = _names(header, delimiter)
        return names, [Row.of(names, _cells(line, delimiter)) for line in lines[lines.index(header) + 1 :]]

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        return len(lines) if cls._find_header(lines) else 0

    @abstractmethod
    def row(self, row: Row) -> Iterable[Entry]: ...

    def cells(self, line: str) -> list[str]:
        return _cells(line, self.delimiter)

    def spans(self, line: str) -> dict[str, tuple[int, int]]:
        """Where each column's cell is in a line, with its quotes. Cells past the last column count to it."""
        cell, found, at = re.compile(rf' *"(?:[^"]|"")*"|[^{re.escape(self.delimiter)}]*'), {}, 0
        for name in self.columns:
            if at <= len(line) and (match := cell.match(line, at)):
                found[name], at = (
                    (at, len(line) if name == self.columns[-1] else match.end()),
                    match.end() + 1,
                )
        return found

    def take(self, line: str) -> Iterable[Entry]:
        if line == self.header:
            self._in_table = self.begun = True
        elif line.strip(self.delimiter + '" ') and not line.lower().startswith("sep="):
            return super().take(line)
        return ()

    def read(self, line: str) -> Iterable[Entry]:
        if not self._in_table:
            raise ValueError("it comes before the header row")
        return self.row(Row.of(self.columns, self.cells(line)))
