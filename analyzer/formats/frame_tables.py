"""Tables with a CAN frame in each row."""

import re
from collections.abc import Iterable

from analyzer.core.entries import BUS, BusFrame, Chunk, Entry, Note, Notify, Problem
from analyzer.formats.lines import Text
from analyzer.formats.pasted_hex import hex_bytes
from analyzer.formats.stencil_lines import StencilLines
from analyzer.formats.stencils import Fields, Notation
from analyzer.formats.tables import CsvFormat, Row, checked, direction, integer, number, truth
from dissectors import Frame
from dissectors.frame import FLAG_NAMES


class SavvyCan(CsvFormat, StencilLines):
    """``166064000,0000021A,false,Rx,0,8,FE,36,12,FE,69,05,07,AD,``: microseconds; older files have no Dir."""

    name = "savvycan"
    HEADERS = ({"timestamp", "id", "extended", "bus", "len", "d1"},)
    _GROUPED = re.compile(r"\d{1,3}(?:[,.' ]\d{3})+")
    notation = Notation(per_second=10**6)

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

    def fields(self, line: str) -> Fields | None:
        cells = self.spans(line)
        if not {"id", "timestamp"} <= set(cells) or self._GROUPED.search(line, *cells["timestamp"]):
            return None
        data = [cells[name] for n in range(1, 65) if (name := f"d{n}") in cells]
        return Fields(data, cells["id"], [cells["timestamp"]])


class CanproofCsv(CsvFormat, StencilLines):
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

    def fields(self, line: str) -> Fields | None:
        row, cells = Row.of(self.columns, self.cells(line)), self.spans(line)
        if row["kind"] != "frame" or not {"id", "time", "data"} <= set(cells):
            return None
        return Fields([cells["data"]], cells["id"], [cells["time"]] if row["time"] else [])
