"""Exports of a logic analyser's decoders: the serial one with a byte a row, and the CAN one with a field a row."""

import re
from collections.abc import Iterable
from datetime import datetime

from analyzer.core.entries import FILE_CUT, LINE_ERROR, UNREADABLE, BusFrame, Chunk, Entry, Notify, Problem
from analyzer.formats.frame_log import BUS_ERROR, logged_frame
from analyzer.formats.lines import Text
from analyzer.formats.tables import CsvFormat, Row, integer, number, truth
from analyzer.formats.terminals import SnifferPorts
from dissectors.scanner import Edge

#: Silence of this many byte times ends a packet, as in Modbus RTU.
IDLE = 3.5
_NAMED = {"COMMA": 44, "' '": 32, "\\r": 13, "\\n": 10, "\\t": 9, "\\0": 0}
_HEX = re.compile(r"(?:.*\()?(?:0x|\\x)([0-9a-f]{1,4})\)?", re.IGNORECASE)
_PAIR = re.compile(r"[0-9A-Fa-f]{2}")
_DECIMAL = re.compile(r"'(\d{1,3})'|(\d{1,3})")


class Saleae(CsvFormat):
    """``0.100005,0xC8,,`` under ``Time [s],Value,Parity Error,Framing Error``; also Logic 2's data table."""

    name = "saleae"
    HEADERS = ({"times", "value"}, {"name", "type", "starttime", "data"}, {"times", "byte"})

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self._time = self._column("starttime", "times")
        self._value = self._column("data", "byte", "value")
        self._port = self._column("name", "line", "analyzername")
        self._ports = SnifferPorts(notify)
        rows = [Row(zip(self.columns, self.cells(line), strict=False)) for line in text.head]
        rows = [row for row in rows if row.get(self._time, "")[-1:].isdigit() and self._value in row]
        values = [row[self._value] for row in rows]
        self._text = any(values) and all(
            len(value) == 1 for value in values if value.isalnum() and value not in _NAMED
        )
        self._bare_hex = self._value == "byte" or any(_PAIR.fullmatch(v) and not v.isdigit() for v in values)
        self._held: dict[tuple[bool | None, str], Chunk] = {}
        self._byte_time = self._shortest_step(rows)

    def _column(self, *names: str) -> str:
        return next((name for name in names if name in self.columns), "")

    def _shortest_step(self, rows: list[Row]) -> float:
        last: dict[str, float] = {}
        shortest = float("inf")
        for row in rows:
            try:
                time, port = _seconds(row[self._time]), row.get(self._port, "")
            except ValueError:
                continue
            if time > last.get(port, time):
                shortest = min(shortest, time - last[port])
            last[port] = time
        return shortest

    def _byte(self, cell: str) -> int:
        value = None
        if cell in _NAMED or (not cell and self._text):
            value = _NAMED.get(cell, 32)
        elif found := _HEX.fullmatch(cell):
            value = int(found[1], 16)
        elif self._bare_hex:
            value = int(cell, 16) if re.fullmatch(r"[0-9A-Fa-f]{1,2}", cell) else None
        elif len(cell) == 1 and (self._text or not cell.isdigit()):
            value = ord(cell)
        elif found := _DECIMAL.fullmatch(cell):
            value = int(found[1] or found[2])
        elif re.fullmatch(r"0b[01 ]+", cell):
            value = int(cell.replace(" ", ""), 2)
        if value is None or value > 0xFF:
            raise ValueError(f"{cell[:20]!r} is not a byte")
        return value

    def row(self, row: Row) -> Iterable[Entry]:
        cell = row[self._value]
        if self.text.unterminated and (len(row) < len(self.columns) or not cell) and len(cell) < 4:
            raise ValueError("the row is not whole")
        time, value = _seconds(row[self._time]), self._byte(cell)
        sent, channel = place = self._ports.place(row.get(self._port, ""))
        entries: list[Entry] = []
        for key, held in list(self._held.items()):
            step = time - (held.time or 0.0)
            if key == place and step > 0:
                self._byte_time = min(self._byte_time, step)
            if step > IDLE * self._byte_time:
                held.edge = Edge.BOUNDARY
            if key == place or held.edge is Edge.BOUNDARY:
                entries.append(self._held.pop(key))
        self._held[place] = Chunk(time, bytes([value]), sent, channel, Edge.OPEN)
        for kind in ("parityerror", "framingerror", "error"):
            if row.get(kind):
                what = (kind.removesuffix("error") or row[kind]) + " error"
                entries.append(
                    Problem(LINE_ERROR, f"{what} on byte {value:02X}", time, *place, self.text.number)
                )
        return entries

    def pause(self, line: str | None) -> Iterable[Entry]:
        held, self._held = list(self._held.values()), {}
        for chunk in held if line is None else ():
            chunk.edge = Edge.BOUNDARY
        return held


def _seconds(cell: str) -> float:
    if "T" in cell:  # Logic 2 can export ISO 8601 times
        return datetime.fromisoformat(cell).timestamp()
    return number(cell)


class SaleaeCan(CsvFormat):
    """``"CAN","identifier_field",0.01,0.000024,0x2A4,,,,``: Logic 2's table of its CAN analyser, one field a row."""

    name = "saleae-can"
    HEADERS = ({"name", "type", "starttime", "identifier"},)

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        #: For each analyser, the rows of the frame that has not reached its CRC yet.
        self._open: dict[str, list[Row]] = {}

    def row(self, row: Row) -> Iterable[Entry]:
        kind, channel, time = row["type"], row["name"], _seconds(row["starttime"])
        if kind == "ack_field":
            return ()
        if kind == "can_error":
            self._open.pop(channel, None)
            return [BusFrame(time, BUS_ERROR, None, channel)]
        if kind == "identifier_field":
            unfinished = self._unfinished(channel, UNREADABLE)
            self._open[channel] = [row]
            return unfinished
        if channel not in self._open or kind not in ("control_field", "data_field", "crc_field"):
            raise ValueError("it is not a field of a frame that has begun")
        if kind != "crc_field":
            self._open[channel].append(row)
            return ()
        first, *fields = self._open.pop(channel)
        if not fields:
            raise ValueError("the frame has no control field")
        frame = logged_frame(
            integer(first["identifier"], 0),
            min(integer(fields[0]["numdatabytes"], 0), 8),
            bytes(integer(field["data"], 0) for field in fields[1:]),
            extended=truth(first.get("extended", "")),
            remote=truth(first.get("remoteframe", "")),
        )
        return [BusFrame(_seconds(first["starttime"]), frame, None, channel)]

    def _unfinished(self, channel: str, cause: str) -> list[Entry]:
        if self._open.pop(channel, None) is None:
            return []
        return [Problem(cause, "a frame ends before its CRC", channel=channel, line=self.text.number)]

    def pause(self, line: str | None) -> Iterable[Entry]:
        ended = list(self._open) if line is None else []
        return [problem for channel in ended for problem in self._unfinished(channel, FILE_CUT)]
