"""python-can's CSV."""

import binascii
from collections.abc import Iterable

from analyzer.core.entries import BusFrame, Entry
from analyzer.formats.frame_log import BUS_ERROR, logged_frame
from analyzer.formats.tables import CsvFormat, Row, integer, number, truth


class PythonCanCsv(CsvFormat):
    """``1483389946.197,0xdadada,1,0,0,2,ESI=``: the data is in base64, and CAN FD is not marked."""

    name = "python-can-csv"
    HEADERS = ({"timestamp", "arbitrationid", "extended", "remote", "error", "dlc", "data"},)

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
