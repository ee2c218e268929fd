"""``(seconds) channel ID#DATA``, as ``candump -L`` prints and ``canplayer`` reads."""

import re
from functools import lru_cache

from analyzer.core.entries import BUS, SERIAL, FrameBatch
from analyzer.decode.records import Record
from analyzer.output import cells
from analyzer.output.cells import Cell
from analyzer.output.printer import Printer
from dissectors.streams.bulk.arrays import Array


@lru_cache(maxsize=256)
def _interface(channel: str) -> str:
    return BUS if channel in ("", SERIAL) else re.sub(r"[^!-~]", "_", channel)


class CandumpPrinter(Printer):
    def line(self, record: Record) -> str:
        head = f"({cells.seconds_text(record.time or 0.0)}) {_interface(record.channel)}"
        return "".join([f"{head} {frame}\n" for frame in record.frames])

    def cells(self, batch: FrameBatch, micros: Array | None) -> list[Cell]:
        return [
            b"(",
            *([b"0.000000"] if micros is None else cells.seconds(micros)),
            cells.chosen(batch.channel, lambda number: f") {_interface(batch.channels[number])} "),
            cells.identifiers(batch),
            cells.Shapes(batch).text(lambda frame: frame.prefix.removeprefix(frame.id_text)),
            cells.data(batch),
            b"\n",
        ]
