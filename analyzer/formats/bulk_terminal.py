"""The loop of the terminal logs: `headings` finds the plain records of a block, and the format reads the rest."""

import re
from abc import abstractmethod
from collections.abc import Generator
from itertools import pairwise
from typing import ClassVar

import numpy as np

from analyzer.core.entries import MIN_BATCH, AnyEntry, Chunk, Entry, Notify, Traffic
from analyzer.formats.bulk_lines import Blockwise
from analyzer.formats.clock import Clock
from analyzer.formats.headings import HeadedChunks, Shape, find_records, shape_of
from analyzer.formats.lines import Text, tidy
from analyzer.formats.tokens import Cursor

#: How many shapes are kept, and how many headings of a block are tried for a new one.
_MAX_SHAPES, _TRIES = 24, 50


class BulkTerminal(Blockwise):
    HEADING: ClassVar[re.Pattern[str]]
    #: Whether a heading means the same wherever it stands, and only then is anything read in bulk.
    REPEATS: ClassVar[bool] = False
    #: Whether what follows the match on a heading's line means nothing.
    IGNORES_REST: ClassVar[bool] = False

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self.clock = Clock(notify, text)
        #: The open chunk, and its bytes so far.
        self.chunk: Chunk | None = None
        self.data = bytearray()
        #: Whether the open chunk is shown as text, once that is known.
        self.textual: bool | None = None
        self._shapes: list[Shape] = []

    @abstractmethod
    def close(self) -> list[Entry]:
        """End the open chunk."""

    def _piece(self, piece: bytes) -> Generator[AnyEntry, None, int]:
        """Read up to the end, or past a heading of a new shape."""
        lines, first, done, tries = Cursor(piece), self.text.number, 0, _TRIES if self.REPEATS else 0
        starts = np.append(lines.at, len(piece))
        records = find_records(lines, self._shapes) if self._shapes else None
        cuts = (
            []
            if records is None
            else (records.first != np.append(-1, records.end)[:-1]).nonzero()[0].tolist()
        )
        for run in [*(slice(*pair) for pair in pairwise([*cuts, None])), None]:
            upto = int(records.first[run][0]) if records and run else len(lines)
            for row, (start, end) in enumerate(pairwise(starts[done : upto + 1].tolist()), done):
                line, before, self.text.number = piece[start : end - 1], self.chunk, first + row + 1
                yield from self._line(line)
                if tries and self.chunk is not before:
                    tries -= 1
                    if self._learn(line):
                        return int(end)
            done = upto
            if records and run and self._add_minutes(records, run, lines):
                self.text.number = first + upto + 1
                yield from self.close()
                chunks = records.chunks.select(run)
                yield from [Traffic.of(chunks)] if len(chunks) >= MIN_BATCH else chunks.entries()
                done = int(records.end[run][-1])
        self.text.number = first + len(lines)
        return len(piece)

    def _learn(self, line: bytes) -> bool:
        """Note the shape of the heading that was just read, if it is plain and new."""
        # A counter before the bytes would show only in a line with more than one.
        if self.chunk is None or self.textual or len(self.data) == 1 or len(self._shapes) == _MAX_SHAPES:
            return False
        found = self.HEADING.match(tidy(line))
        shape = found and shape_of(line, found, self.chunk, bytes(self.data), self.IGNORES_REST)
        if not shape or shape in self._shapes:
            return False
        self._shapes.append(shape)
        return True

    def _add_minutes(self, records: HeadedChunks, run: slice, lines: Cursor) -> bool:
        """Complete the times of a run of records. Returns False if one of its stamps is no time."""
        minutes, times = records.minute[run], records.chunks.time[run]
        for first, end in pairwise([0, *(np.diff(minutes).nonzero()[0] + 1).tolist(), None]):
            row, timing = records.first[run][first], self._shapes[records.shape[run][first]].timing
            if timing.stamp:
                try:
                    stamp = timing.minute_stamp(lines.text[lines.at[row] : lines.at[row] + timing.stamp[1]])
                    times[first:end] += self.clock.seconds(stamp)
                except ValueError:
                    return False
        return True
