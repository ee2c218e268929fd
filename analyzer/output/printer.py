"""What the text formats share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from analyzer.core.entries import FrameBatch
from analyzer.decode.records import Block, Record
from analyzer.output.cells import MAX_ROWS, Cell, joined, microseconds, text_of
from analyzer.output.meaning import meaning
from dissectors import Frame
from dissectors.streams.bulk.arrays import Array

if TYPE_CHECKING:
    from analyzer.output.signals import Decoded, Signals

DIRECTIONS = {True: "tx", False: "rx", None: ""}


class Printer(ABC):
    """Turns blocks into UTF-8. `line` defines a format; `cells` gives the same text for a batch, faster."""

    #: Set this to have signals decoded.
    signals: Signals | None = None
    #: How each line of a frame ends.
    closing = "\n"

    @abstractmethod
    def line(self, record: Record) -> str:
        """With its line end."""

    def cells(self, batch: FrameBatch, micros: Array | None) -> list[Cell] | None:
        """`micros` is None if there are no times. Returns None to leave the batch to `line`."""
        return None

    def endings(self, batch: FrameBatch, signals: Signals) -> list[str]:
        """What the signals add to each line of `cells`, before its `closing`."""
        return []

    def heading(self, first: Block | None) -> str:
        """What comes before the first block, or stands alone if there is none."""
        return ""

    def decoded(self, record: Record) -> Decoded | None:
        frames: tuple[Frame, ...] = record.frames if self.signals else ()
        return self.signals.decode(frames[0]) if self.signals and len(frames) == 1 else None

    def explained(self, record: Record) -> str:
        return "  ".join(filter(None, [meaning(record), str(self.decoded(record) or "")]))

    def pages(self, blocks: Iterable[Block]) -> Iterator[bytes]:
        """The heading, and then the text of each block."""
        begun = False
        for block in blocks:
            if block.records or block.batch is not None:
                if not begun:
                    yield self.heading(block).encode()
                begun = True
                yield from map(self.text, block.pieces(MAX_ROWS))
        if not begun:
            yield self.heading(None).encode()

    def text(self, block: Block) -> bytes:
        cells = None if block.batch is None else self._cells(block.batch)
        if block.batch is None or cells is None:
            return "".join(map(self.line, block)).encode(errors="backslashreplace")
        lines = joined(len(block.batch), cells)
        endings = self.endings(block.batch, self.signals) if self.signals else []

        def part(rows: slice) -> bytes:
            return self._ended(text_of(lines[rows]), endings[rows]) if endings else text_of(lines[rows])

        pieces, done = [], 0
        for place, record in zip(block.places, block.records, strict=True):
            pieces += [part(slice(done, place)), self.line(record).encode(errors="backslashreplace")]
            done = place
        return b"".join([*pieces, part(slice(done, None))])

    def _ended(self, lines: bytes, endings: list[str]) -> bytes:
        pieces = [self.closing] * (3 * len(endings))
        pieces[::3], pieces[1::3] = lines.decode().split(self.closing)[:-1], endings
        return "".join(pieces).encode(errors="backslashreplace")

    def _cells(self, batch: FrameBatch) -> list[Cell] | None:
        if batch.time.min() >= 0:
            return self.cells(batch, microseconds(batch.time))
        return self.cells(batch, None) if np.isnan(batch.time).all() else None
