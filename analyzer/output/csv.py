"""CSV that a spreadsheet opens unharmed: no cell is a formula, and no ID or data reads as a number like 1E5."""

from __future__ import annotations

from typing import TYPE_CHECKING

from analyzer.core.entries import SENT, FrameBatch, Problem
from analyzer.core.text import printable
from analyzer.decode.framing import SEGMENTS
from analyzer.decode.records import Block, Record
from analyzer.output import cells
from analyzer.output.cells import Cell
from analyzer.output.meaning import remarks, spaced
from analyzer.output.printer import DIRECTIONS, Printer
from dissectors import Frame
from dissectors.frame import FLAG_NAMES
from dissectors.streams import Fault, Payload
from dissectors.streams.bulk.arrays import Array

if TYPE_CHECKING:
    from analyzer.output.signals import Signals

HEADER = "time,channel,direction,kind,id,flags,length,data,meaning\n"


def _cell(text: str) -> str:
    text = printable(text)
    if text.lstrip().startswith(("=", "+", "-", "@")):
        text = "'" + text
    for (
        start
    ) in "=+-@":  # where the list separator is a semicolon, quotes in the middle of a line do not hold
        text = text.replace(";" + start, ";'" + start)
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',";') else text


def _place(channel: str, sent: bool | None) -> str:
    return f",{_cell(channel)},{DIRECTIONS[sent]},"


def _flags(frame: Frame) -> str:
    return " ".join(name for name in FLAG_NAMES if getattr(frame, name))


def _id(frame: Frame) -> str:
    return f"0x{frame.id:08X}" if frame.extended or frame.error else f"0x{frame.id:03X}"


def _error(frame: Frame) -> str:
    return remarks(frame) if frame.error else ""


class CsvPrinter(Printer):
    def heading(self, first: Block | None) -> str:
        return HEADER

    def line(self, record: Record) -> str:
        value, identifier, flags = record.value, "", ""
        data, length, text = record.raw, len(record.raw), self.explained(record)
        if isinstance(value, Frame):
            identifier, flags, data, length = _id(value), _flags(value), value.data, value.length
            text = text if value.error else text.removeprefix(remarks(value)).lstrip()
        elif isinstance(value, Payload) and value.id is not None:
            identifier = _id(record.frames[0])
        elif isinstance(value, Fault | Problem):
            flags, length = _cell(value.cause), value.length if isinstance(value, Fault) else 0
        elif record.framing == SEGMENTS:
            flags = "reassembled"
        time = "" if record.time is None else cells.seconds_text(record.time)
        rest = f"{record.kind},{identifier},{flags},{length},{spaced(data)},{_cell(text)}"
        return f"{time}{_place(record.channel, record.sent)}{rest}\n"

    def cells(self, batch: FrameBatch, micros: Array | None) -> list[Cell]:
        shapes = cells.Shapes(batch)
        return [
            *([] if micros is None else cells.seconds(micros)),
            cells.chosen(
                batch.channel * 3 + batch.sent % 3, lambda n: _place(batch.channels[n // 3], SENT[n % 3])
            ),
            b"frame,0x",
            cells.identifiers(batch, error_flag=False),
            shapes.text(lambda frame: f",{_flags(frame)},{frame.length},"),
            cells.data(batch, spaced=True)[:, 1:],
            shapes.text(lambda frame: f",{_cell(_error(frame))}\n"),
        ]

    def endings(self, batch: FrameBatch, signals: Signals) -> list[str]:
        from analyzer.output.signal_text import in_words

        texts = in_words(signals, batch)
        # Few databases have a text that needs more than quotes around it, so that is asked of all at once.
        page, starts = "".join(texts), "".join({text[:1] for text in texts})
        if '"' in page or ";" in page or not (starts + "_").isidentifier():
            return list(map(_cell, texts))
        return [f'"{text}"' if "," in text else text for text in texts]
