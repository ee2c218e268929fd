"""Vector ASC, laid out as python-can writes it."""

from collections.abc import Iterable
from datetime import datetime
from typing import BinaryIO

import numpy as np

from analyzer.core.entries import FrameBatch, Notify
from analyzer.formats.asc import BRS_FLAG, ESI_FLAG, FD_FLAG
from analyzer.output import cells
from analyzer.output.cells import Cell
from analyzer.output.vector import by_kind, measurement, micros_since
from dissectors import Frame


def _identifiers(batch: FrameBatch, width: int) -> tuple[Cell, Cell, Cell]:
    """The digits, the x of an extended ID, and the spaces that fill both up to a width."""
    digits, counts = cells.bare_identifiers(batch)
    return (
        digits,
        (batch.extended * np.uint8(ord("x")))[:, None],
        cells.chosen(counts + batch.extended, lambda count: " " * (width - count)),
    )


def _directions(batch: FrameBatch) -> Cell:
    return cells.chosen(batch.sent + 1, lambda code: "Tx   " if code == 2 else "Rx   ")


def _classic(batch: FrameBatch) -> list[Cell]:
    return [
        cells.chosen(batch.channel, " {}  ".format),
        *_identifiers(batch, 16),
        _directions(batch),
        cells.Shapes(batch).text(lambda frame: f"{'r' if frame.remote else 'd'} {frame.length:x} "),
        cells.data(batch, spaced=True)[:, 1:],
        b"\n",
    ]


def _after_fd_data(frame: Frame) -> str:
    """Duration, number of bits, flags, CRC and four bit timings. Only the flags are known."""
    flags = FD_FLAG | frame.brs * BRS_FLAG | frame.esi * ESI_FLAG
    return f" {0:>8} {0:>4} {flags:>8X}" + f" {0:>8}" * 5 + "\n"


def _fd(batch: FrameBatch) -> list[Cell]:
    shapes, (digits, mark, spaces) = cells.Shapes(batch), _identifiers(batch, 8)
    return [
        cells.chosen(batch.channel, " CANFD {:>3} ".format),
        _directions(batch),
        spaces,
        digits,
        mark,
        b" " * 35,  # the column for the name is empty
        shapes.text(lambda frame: f"{frame.brs:d} {frame.esi:d} {frame.dlc:x} {frame.length:>2} "),
        cells.data(batch, spaced=True)[:, 1:],
        shapes.text(_after_fd_data),
    ]


def _error(batch: FrameBatch) -> list[Cell]:
    return [cells.chosen(batch.channel, " {}  ErrorFrame\n".format)]


def write_asc(batches: Iterable[FrameBatch], file: BinaryIO, notify: Notify) -> None:
    with measurement("ASC", batches, notify) as (start, _, numbered):
        when = datetime.fromtimestamp(max(start, 0))
        date = f"{when.ctime()[:19]}.{when.microsecond // 1000:03} {when.year}"
        file.write(f"date {date}\nbase hex  timestamps absolute\ninternal events logged\n".encode())
        file.write(f"Begin Triggerblock {date}\n 0.000000 Start of measurement\n".encode())
        for batch in numbered:
            kinds = []
            for rows, rest in zip(by_kind(batch), (_classic, _fd, _error), strict=True):
                if len(rows):
                    part = batch.select(rows)
                    line = [b" ", *cells.seconds(micros_since(start, part)), *rest(part)]
                    kinds.append((rows, cells.joined(len(rows), line)))
            file.write(cells.text_of(cells.woven(kinds)))
        file.write(b"End TriggerBlock\n")
