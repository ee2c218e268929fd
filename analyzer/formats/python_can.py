"""python-can's CSV."""

import binascii
from collections.abc import Iterable

import numpy as np

from analyzer.core.entries import BUS, BusFrame, Entry, FrameBatch, repeated
from analyzer.formats.bulk_lines import BulkLines, Scanned
from analyzer.formats.frame_log import BUS_ERROR, logged_frame, logged_frames
from analyzer.formats.tables import CsvFormat, Row, integer, number, truth
from analyzer.formats.tokens import Cursor

_COLUMNS = ["timestamp", "arbitrationid", "extended", "remote", "error", "dlc", "data"]


class PythonCanCsv(CsvFormat, BulkLines):
    """``1483389946.197,0xdadada,1,0,0,2,ESI=``: the data is in base64, and CAN FD is not marked."""

    name = "python-can-csv"
    HEADERS = (set(_COLUMNS),)

    def row(self, row: Row) -> Iterable[Entry]:
        time = number(row["timestamp"])
        if truth(row["error"]):
            return [BusFrame(time, BUS_ERROR)]
        data, dlc = binascii.a2b_base64(row.get("data", "")), integer(row["dlc"])
        extended, remote = truth(row["extended"]), truth(row["remote"])
        length = dlc if len(data) > 8 else min(dlc, 8)
        frame = logged_frame(
            integer(row["arbitrationid"], 16), length, data, extended=extended, remote=remote
        )
        return [BusFrame(time, frame)]

    def scan(self, lines: Cursor) -> Iterable[Scanned]:
        if self.columns != _COLUMNS:
            return
        comma, count = self.delimiter.encode(), len(lines)
        time = lines.number(b".,".replace(comma, b""))
        lines.expect(comma)
        lines.expect(b"0x")
        identifier = lines.hex_number()[0]
        lines.expect(comma)
        extended = lines.choice(b"0", b"1").view(bool)
        lines.expect(comma)
        remote = lines.choice(b"0", b"1").view(bool)
        lines.expect(comma + b"0" + comma)
        length = lines.integer(2)
        lines.expect(comma)
        data = lines.base64_bytes(length * ~remote)
        lines.end()
        frames, possible = logged_frames(identifier, length, data, extended, remote)
        lines.require(possible)
        unknown, first = repeated(-1, count, np.int8), repeated(0, count, np.intp)
        yield Scanned(lines, FrameBatch.placed(frames, time, unknown, first, [BUS]))
