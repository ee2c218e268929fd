"""PEAK TRC. Versions 1.0 to 1.3 have fixed columns; later versions name theirs in the header."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta

import numpy as np

from analyzer.core.entries import BusFrame, Entry, FrameBatch, repeated
from analyzer.errors import InputError
from analyzer.formats.bulk_lines import BulkLines, Scanned
from analyzer.formats.clock import STAMP, wall_clock
from analyzer.formats.frame_log import (
    BUS_ERROR,
    LENGTH_OF_DLC,
    FrameLog,
    logged_frame,
    logged_frames,
    numbered_channels,
    spaced_bytes,
)
from analyzer.formats.lines import matching
from analyzer.formats.tables import Row, direction, integer, number
from analyzer.formats.tokens import Cursor
from dissectors.frame import BRS_FLAG, ESI_FLAG, FD_LENGTHS, FDF_FLAG

#: The columns have the letters of ``$COLUMNS``: O offset, B bus, T type, I ID, d direction, l length, L DLC, D data.
_VERSION_1 = re.compile(
    r"\d+\)\s+(?P<O>-?[\d.,]+)\s+(?:(?:(?P<B>\d+)\s+)?(?P<d>[TR]x|Warng|Error)\s+)?"
    r"(?P<I>[0-9a-f]{3,8})\s+(?:(?P<R>-)\s+)?(?P<L>\d\d?)\b\s*(?P<D>.*)",
    re.IGNORECASE,
)
_VERSIONS = {"1.0": "", "1.1": "", "1.2": "", "1.3": "", "2.0": "NOTIdlD", "2.1": "NOTBIdRLD"}
#: Type -> whether the frame is CAN FD, has BRS and has ESI.
_FRAME_TYPES = {
    "DT": (False, False, False),
    "RR": (False, False, False),
    "FD": (True, False, False),
    "FB": (True, True, False),
    "FE": (True, False, True),
    "BI": (True, True, True),
}
_SCANNED_COLUMNS = re.compile("N?OT?B?(?:dI|Id?)R?[lL]D")
_EVENT_TYPES = ("ST", "EC", "EV")
_KEYWORD = re.compile(r";\s*\$(\w+)\s*=\s*(.*)")
_START_REMARK = rf";\s*Start time:\s*({STAMP})"
_DAY_ZERO = datetime(1899, 12, 30)


class Trc(FrameLog, BulkLines):
    """``3)  17700.3  Tx  00000100  2  11 22`` or ``3  17700.300 DT 1  00000100 Tx -  2  11 22``"""

    name = "trc"
    _columns = ""
    #: The columns that the first line has, where the version has fixed ones.
    _first_columns = ""
    _start: float | None = None

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        marked = any(line.startswith(";$FILEVERSION") for line in lines[:10])
        return len(lines) if marked else matching(_VERSION_1, lines)

    def header(self, line: str) -> bool:
        if not line.startswith(";"):
            return False
        if found := _KEYWORD.match(line):
            self._keyword(found[1].upper(), found[2])
        elif "Start time:" in line and (self._start is None or line.endswith("+00:00")):
            # Version 1.0 has only this remark. python-can counts $STARTTIME in UTC, and says so here.
            found = re.match(_START_REMARK, line)
            self._start = self.clock.seconds(found[1]) if found else self._start
        return True

    def _keyword(self, key: str, value: str) -> None:
        if key == "FILEVERSION":
            version = value.replace(",", ".")
            if version not in _VERSIONS:
                raise InputError(f"{self.text.source.name}: TRC version {value[:10]} cannot be read")
            self._columns, self._start = _VERSIONS[version], None
        elif key == "COLUMNS":
            self._columns = "".join(filter(str.isalpha, value))
        elif key == "STARTTIME" and (days := number(value, 1e6)) > 0:
            start = _DAY_ZERO + timedelta(days=days)
            within = round(start.second + start.microsecond / 1e6, 5)  # the days have ten decimals
            self._start = wall_clock(start.year, start.month, start.day, start.hour, start.minute) + within

    def _cells(self, line: str) -> Row:
        if self._columns:
            return Row(zip(self._columns, line.split(None, len(self._columns) - 1), strict=False))
        found = _VERSION_1.match(line)
        if found is None:
            raise ValueError("not a frame or event of TRC")
        row = Row({column: cell for column, cell in found.groupdict().items() if cell})
        self._first_columns = self._first_columns or "N" + "".join(c for c in "OBdIRL" if c in row) + "D"
        side, data = row.get("d", "").lower(), row.get("D", "").upper()
        if side == "error" or "ERROR" in data.split()[:1]:
            row["T"] = "ER"
        elif side == "warng" or row["I"].upper() == "FFFFFFFF":
            row["T"] = "ST"
        elif data == "RTR":
            row["T"] = "RR"
        return row

    def read(self, line: str) -> Iterable[Entry]:
        row = self._cells(line)
        time, kind = (self._start or 0.0) + number(row["O"]) / 1000, row.get("T", "DT").upper()
        if kind in _EVENT_TYPES:
            return self.event()
        channel = f"can{integer(row.get('B', '1'))}"
        if kind == "ER":
            return [BusFrame(time, BUS_ERROR, None, channel)]
        if kind not in _FRAME_TYPES:
            raise ValueError("not a frame or event of TRC")
        fd, brs, esi = _FRAME_TYPES[kind]
        data = b"" if kind == "RR" else spaced_bytes(row.get("D", ""))
        length = integer(row["l"] if "l" in row else row["L"])
        if "l" not in row and 8 < length < len(FD_LENGTHS):
            length = FD_LENGTHS[length] if fd or len(data) > 8 else 8
        extended, remote = len(row["I"]) > 4, kind == "RR"
        frame = logged_frame(
            integer(row["I"], 16), length, data, extended=extended, remote=remote, fd=fd, brs=brs, esi=esi
        )
        return [BusFrame(time, frame, direction(row.get("d", "")), channel)]

    def state(self) -> object:
        return self._columns, self._first_columns, self._start

    def scan(self, lines: Cursor) -> Iterable[Scanned]:
        columns, count = self._columns or self._first_columns, len(lines)
        if not _SCANNED_COLUMNS.fullmatch(columns):
            return
        sent, bus = repeated(-1, count, np.int8), np.ones(count, np.intp)
        remote, flags = np.zeros(count, bool), np.zeros(count, np.uint8)
        lines.blanks()
        for place, column in enumerate(columns[:-1]):
            if place:
                lines.gap()
            if column == "N":
                lines.integer(16)
                if not self._columns:
                    lines.expect(b")")
            elif column == "O":
                time = (self._start or 0.0) + lines.number() / 1000
            elif column == "T":
                kinds = {kind: lines.sees(kind.encode()) for kind in _FRAME_TYPES}
                for kind, (fd, brs, esi) in _FRAME_TYPES.items():
                    flags += kinds[kind] * np.uint8(fd * FDF_FLAG | brs * BRS_FLAG | esi * ESI_FLAG)
                remote = kinds["RR"]
                lines.require(kinds["DT"] | remote | (flags > 0))
                lines.advance(2)
            elif column == "B":
                bus = lines.integer(3)
            elif column == "I":
                identifier, digits = lines.hex_number()
                lines.require(digits >= 3)
            elif column == "d":
                sent = lines.choice(b"R", b"T").view(np.int8)
                lines.expect(b"x")
            elif column == "R":
                lines.expect(b"-")
            else:
                length = lines.integer(2)
        if "L" in columns:
            lines.require((length <= 8) | ((length < len(FD_LENGTHS)) & (flags > 0)))
            length = LENGTH_OF_DLC.take(length, mode="clip")
        if not self._columns:
            lines.advance(lines.blanks() * -1)
            remote = lines.skip(b" RTR")
        data = lines.spaced_bytes(length * ~remote)
        lines.end()
        frames, possible = logged_frames(identifier, length, data, digits > 4, remote, flags)
        lines.require(possible)
        yield Scanned(
            lines, FrameBatch.placed(frames, time, sent, *numbered_channels(bus, lines.good, "can{}".format))
        )
