"""Tables in scenario files, which let many cases share one set of steps.

    can_id | bytes          for row in ids
    001    | 00 01              send can    <can_id># 5A
    7FF    | 07 FF              expect host <bytes> 5A
                            end

A scenario's `matrix` makes one scenario from each row, and a ``for row in`` block repeats its steps for each row.
Both only copy a cell's text to where ``<column>`` stands, before the steps are parsed. Nothing is computed, so
every expected byte is still written in the file.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice, product
from math import prod
from typing import Any, Self

from analyzer.conformance.language.scenario_source import TomlBlock, written_lines
from analyzer.conformance.language.step import Line
from analyzer.core.document import MAX_SIZE
from analyzer.core.text import choices
from analyzer.errors import InputError

MAX_MATRIX = 1000
MAX_NESTING = 8
#: The fewest characters that a copied line counts for, so that very many short ones are also refused quickly.
_LEAST_SIZE = 32
_COLUMN = re.compile(r"[A-Za-z_]\w*")
_IN_VALUE = re.compile(rf"<({_COLUMN.pattern})>")
#: Quoted bytes and comments match first, without a column, so that they stay as they are.
_IN_STEP = re.compile(rf'"(?:\\.|[^"\\])*"|^#.*|\s#\s.*|{_IN_VALUE.pattern}')
_LOOP = re.compile(r"for\s+row\s+in\s+(\S+)(?:\s+#.*)?", re.IGNORECASE)


@dataclass(frozen=True)
class TableRow:
    """The cells of one row, or of one row from each of several tables, and the numbers of their lines."""

    cells: Mapping[str, str] = field(default_factory=dict)
    numbers: tuple[int, ...] = ()
    #: What the column named `settings` says.
    settings: Mapping[str, str] = field(default_factory=dict)

    def __bool__(self) -> bool:
        """False for the empty row, which stands in outside any matrix or loop."""
        return bool(self.numbers)

    def __or__(self, other: "TableRow") -> "TableRow":
        return TableRow(
            {**self.cells, **other.cells}, self.numbers + other.numbers, {**self.settings, **other.settings}
        )

    def at(self, line: Line, text: str = "") -> Line:
        """`line` with this row's `text`. An error there also names the row, whose cell may be the mistake."""
        if not self:
            return line
        filled = _FilledLine(line.file, line.number, text)
        filled.row_numbers = self.numbers
        return filled


class _FilledLine(Line):
    row_numbers: tuple[int, ...]

    def _replace(self, **changes: Any) -> Self:
        changed = super()._replace(**changes)
        changed.row_numbers = self.row_numbers
        return changed

    def error(self, message: object) -> InputError:
        rows = " and ".join(f"the row at line {number}" for number in self.row_numbers)
        return super().error(f"{message} (with {rows})")


def _cells(line: Line) -> list[str]:
    return [cell.strip().replace("\\|", "|") for cell in re.split(r"(?<!\\)\|", line.text)]


def _rows(label: str, start: Line, lines: Sequence[Line]) -> list[TableRow]:
    """Reads a line of column names and the rows under it. `label` names the table in errors."""
    lines = [line for line in lines if not line.text.startswith("#")]
    if len(lines) < 2:
        raise start.error(f"{label} needs a line of column names and at least one row")
    columns = _cells(lines[0])
    if (bad := next((name for name in columns if not _COLUMN.fullmatch(name)), None)) is not None:
        raise lines[0].error(f"{label}: {bad!r} is not a column name such as can_id")
    if len(set(columns)) < len(columns):
        raise lines[0].error(f"{label}: two columns have the same name")
    rows = []
    for line in lines[1:]:
        if len(values := _cells(line)) != len(columns):
            raise line.error(f"{label}: this row should have a cell for each of {' | '.join(columns)}")
        cells = dict(zip(columns, values, strict=True))
        words = cells.pop("settings", "").split()
        if bad := next((word for word in words if "=" not in word), None):
            raise line.error(f"{label}: {bad!r} in the settings column is not KEY=VALUE")
        rows.append(TableRow(cells, (line.number,), dict(word.split("=", 1) for word in words)))
    return rows


def _refuse_shared_columns(line: Line, label: str, one: TableRow, other: TableRow) -> None:
    if shared := one.cells.keys() & other.cells.keys():
        raise line.error(f"{label}: two tables have a column {min(shared)}; rename one")


def _verb(line: Line) -> str:
    return line.text.split(None, 1)[0].lower()


def _loop_body(opener: Line, lines: Iterator[Line]) -> list[Line]:
    """Takes the lines up to the `end` that closes `opener`."""
    body: list[Line] = []
    depth = 0
    for line in lines:
        verb = _verb(line)
        if verb == "end" and depth == 0:
            return body
        if verb in ("for", "repeat", "either"):
            depth += 1
        elif verb == "end":
            depth -= 1
        body.append(line)
    raise opener.error("this block has no `end`")


class Tables:
    """The named tables of one file. It writes out the file's matrices and loops, up to the size limit of a file."""

    def __init__(self) -> None:
        self._written: dict[str, tuple[TomlBlock, str]] = {}
        self._parsed: dict[str, list[TableRow]] = {}
        self._room = MAX_SIZE

    def define(self, block: TomlBlock, name: str, text: str) -> None:
        """The rows are read on first use, since a table that is only a setting's value has that setting's syntax."""
        if name in self._written:
            raise block.header.error(f"table {name} is also at line {self._written[name][0].start}")
        self._written[name] = block, text

    def _find(self, line: Line, key: str, name: object) -> tuple[TomlBlock, str]:
        if not isinstance(name, str) or name not in self._written:
            known = choices(str(name), self._written) if self._written else "this file has no [[table]]"
            raise line.error(f"{key}: unknown table {name}; {known}")
        return self._written[name]

    def _named(self, line: Line, key: str, name: str) -> list[TableRow]:
        if name not in self._parsed:
            block, text = self._find(line, key, name)
            self._parsed[name] = _rows(f"table {name}", block.header, block.lines("rows", text))
        return self._parsed[name]

    def setting(self, line: Line, key: str, value: object) -> object:
        """A setting's value, where ``{ table = "NAME" }`` stands for that table's text."""
        if not isinstance(value, dict) or list(value) != ["table"]:
            return value
        _, text = self._find(line, f"settings.{key}", value["table"])
        self._spend(line, len(text))
        return text

    def matrix(self, block: TomlBlock, value: object) -> Iterator[TableRow]:
        """Every combination of one row from each table that `value` names or holds. The last varies fastest."""
        start, parts = block.key("matrix"), [value] if isinstance(value, str) else value
        if not parts or not isinstance(parts, list) or not all(isinstance(part, str) for part in parts):
            raise start.error("matrix should be a table's name, a table's rows, or a list of these")
        lines = iter(block.lines("matrix", parts))
        tables, columns = [], TableRow()
        for part in parts:
            own = list(islice(lines, len(written_lines(part))))
            rows = _rows("matrix", start, own) if "\n" in part else self._named(start, "matrix", part)
            _refuse_shared_columns(start, "matrix", columns, rows[0])
            tables.append(rows)
            columns |= rows[0]
            if len(tables) > MAX_NESTING:
                raise start.error(f"matrix takes up to {MAX_NESTING} tables")
        if (size := prod(map(len, tables))) > MAX_MATRIX:
            raise start.error(f"matrix makes {size} scenarios; the limit is {MAX_MATRIX}")
        for first, *others in product(*tables):
            for other in others:
                first |= other
            yield first

    def fill(self, line: Line, key: str, value: Any, row: TableRow) -> Any:
        """The value of a scenario's `key`, with the row's cells in every string that it holds."""
        if isinstance(value, dict):
            return {name: self.fill(line, f"{key}.{name}", item, row) for name, item in value.items()}
        if isinstance(value, list):
            return [self.fill(line, key, item, row) for item in value]
        return self._filled(_IN_VALUE, value, line, key, row) if isinstance(value, str) else value

    def steps(self, key: str, lines: Sequence[Line], row: TableRow, depth: int = 0) -> Iterator[Line]:
        """The lines with the row's cells in them, and with each ``for row in`` block written out."""
        rest = iter(lines)
        for line in rest:
            if _verb(line) != "for":
                yield row.at(line, self._filled(_IN_STEP, line.text, line, key, row).strip()) if row else line
                continue
            if not (loop := _LOOP.fullmatch(line.text)) or depth == MAX_NESTING:
                raise line.error(f"a loop is written `for row in TABLE`, and nests up to {MAX_NESTING} deep")
            rows = self._named(row.at(line), key, self.fill(line, key, loop[1], row))
            _refuse_shared_columns(line, key, row, rows[0])
            if any(each.settings for each in rows):
                raise line.error(f"{key}: settings cannot change between steps; use this table as a matrix")
            if not (body := _loop_body(line, rest)):
                raise line.error("this block has no steps")
            for each in rows:
                yield from self.steps(key, body, row | each, depth + 1)

    def _filled(self, places: re.Pattern[str], text: str, line: Line, key: str, row: TableRow) -> str:
        def cell(found: re.Match[str]) -> str:
            if (column := found[1]) is None:
                return found[0]
            if column not in row.cells:
                raise line.error(f"{key}: unknown column <{column}>; {choices(column, row.cells)}")
            self._spend(line, len(row.cells[column]))
            return row.cells[column]

        if not row:
            return text
        self._spend(line, max(len(text), _LEAST_SIZE))
        return places.sub(cell, text) if "<" in text else text

    def _spend(self, line: Line, size: int) -> None:
        self._room -= size
        if self._room < 0:
            raise line.error(
                f"written out, this file's matrices and loops come to more than {MAX_SIZE >> 20} MB"
            )
