"""One line for each record, for people."""

from __future__ import annotations

from typing import TYPE_CHECKING

from analyzer.core.entries import SENT, FrameBatch
from analyzer.core.text import printable
from analyzer.decode.records import Block, Record
from analyzer.decode.selection import first_time
from analyzer.output import cells
from analyzer.output.cells import Cell
from analyzer.output.meaning import remarks, spaced, with_text
from analyzer.output.printer import DIRECTIONS, Printer
from analyzer.output.times import Times
from dissectors import Frame
from dissectors.streams import ModbusMessage, Payload
from dissectors.streams.bulk.arrays import Array

if TYPE_CHECKING:
    from analyzer.output.signals import Signals

_RED, _PLAIN = "\x1b[31m", "\x1b[0m"


def _place(channel: str, sent: bool | None) -> str:
    return f"  {printable(channel):<7} {DIRECTIONS[sent]:<3} "


def _after_data(text: str) -> str:
    return f"  {text}" if text else ""


class TablePrinter(Printer):
    """A file with no times has byte offsets in the first column."""

    def __init__(self, times: Times, colour: bool = False) -> None:
        self._times, self._colour = times, colour

    def heading(self, first: Block | None) -> str:
        if first is None:
            return ""
        start = first_time(first)
        self._times.begin(start)
        offsets = start is None and any(
            record.offset is not None for record, _ in zip(first, range(9), strict=False)
        )
        return f"{'offset' if offsets else 'time':>{self._times.width}}  channel dir {'ID':>8}  meaning\n"

    def line(self, record: Record) -> str:
        value, text = record.value, self.explained(record)
        what = record.kind.replace("fault", "FAULT")
        if isinstance(value, Frame):
            what, text = value.id_text, f"[{value.length}] {spaced(value.data)}".rstrip() + _after_data(text)
        elif isinstance(value, Payload):
            what = what if value.id is None else record.frames[0].id_text
            text = f"[{len(value.data)}] {with_text(value.data)}".rstrip() + _after_data(text)
        elif isinstance(value, ModbusMessage) and record.offset is not None:
            text += f"  [{spaced(record.raw)}]"
        if record.time is not None:
            when = self._times.text(record.time)
        else:
            when = "" if record.offset is None else str(record.offset)
        line = f"{when:>{self._times.width}}{_place(record.channel, record.sent)}{what:>8}  {printable(text)}"
        return f"{_RED}{line}{_PLAIN}\n" if self._colour and what == "FAULT" else line + "\n"

    def cells(self, batch: FrameBatch, micros: Array | None) -> list[Cell] | None:
        width = self._times.width
        when = cells.offsets(batch, b" " * width, width) if micros is None else self._times.cells(micros)
        if when is None:
            return None
        shapes = cells.Shapes(batch)
        return [
            *when,
            cells.chosen(
                batch.channel * 3 + batch.sent % 3, lambda n: _place(batch.channels[n // 3], SENT[n % 3])
            ),
            cells.identifiers(batch, b" "),
            shapes.text(lambda frame: f"  [{frame.length}]"),
            cells.data(batch, spaced=True),
            shapes.text(lambda frame: _after_data(remarks(frame)) + "\n"),
        ]

    def endings(self, batch: FrameBatch, signals: Signals) -> list[str]:
        from analyzer.output.signal_text import in_words

        return [text and "  " + text for text in in_words(signals, batch)]
