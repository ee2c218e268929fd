"""Hex dumps with offsets: xxd, hexdump with or without -C, od -tx1, and Wireshark's "copy as hex dump"."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

from analyzer.core.entries import GAP, Chunk, Entries, Entry, Notify, Problem
from analyzer.errors import InputError
from analyzer.formats.lines import LineFormat, Text, matching
from analyzer.formats.source import BLOCK
from dissectors.scanner import Edge

#: The most that one `*` line may stand for.
MAX_REPEAT = 1 << 30
_XXD = re.compile(r"([0-9a-f]{6,16}):((?: (?:[0-9a-f]{2})++)++)(?:  .*)?$", re.IGNORECASE)
_BYTES = re.compile(
    r"([0-9a-f]{4,16}) ?((?:(?: {1,2}|\t)[0-9a-f]{2}\b){1,16}+)(?:\s+\|.*|\s+>.*|\s\s.*|\t.*)?$",
    re.IGNORECASE,
)
_WORDS = re.compile(r"([0-9a-f]{7})((?: [0-9a-f]{4}){1,8})$", re.IGNORECASE)
_END = re.compile(r"[0-9a-f]{4,16}$", re.IGNORECASE)
_OFFSET = re.compile(r"[0-9a-f]{4,16}\b", re.IGNORECASE)
_LEAD = re.compile(r"[0-9a-f]{4,16}:?((?: {1,2}(?:[0-9a-f]{2})+)*)", re.IGNORECASE)


def _follow(pattern: re.Pattern[str], lines: list[str], base: int) -> int:
    """How many rows end where the next line says, with offsets in this base; -1 if they cannot be in it."""
    count = 0
    for line, following in pairwise(lines):
        if (row := pattern.match(line)) and (offset := _OFFSET.match(following)):
            try:
                count += int(offset[0], base) - int(row[1], base) == len(bytes.fromhex(row[2]))
            except ValueError:
                return -1
    return count


def _offset_base(pattern: re.Pattern[str], lines: list[str]) -> int:
    """od counts in octal unless it is told otherwise, and some programs count in decimal."""
    offsets = "".join(found[1] for found in map(pattern.match, lines) if found)
    bases = [base for base in (16, 8, 10) if all(int(digit, 16) < base for digit in offsets)]
    if 8 in bases and not any(len(found[1]) == 7 for found in map(pattern.match, lines) if found):
        bases.remove(8)  # od's octal offsets have seven digits
    return max(bases, key=lambda base: _follow(pattern, lines, base))


class HexDump(LineFormat):
    """``00000010  00 00 00 01 b9 ca 01 02  01 00 a1 88 01 03 00 63  |...............c|``"""

    name = "hex-dump"

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self._pattern = max((_XXD, _BYTES, _WORDS), key=lambda pattern: matching(pattern, text.head))
        self._base = _offset_base(self._pattern, text.head)
        self._row = b""  # held until the next offset says how much of it is data
        self._offset: int | None = None
        self._repeats = False

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        for pattern in (_XXD, _BYTES, _WORDS):
            base = _offset_base(pattern, lines)
            offsets = [int(found[1], base) for found in map(pattern.match, lines) if found]
            # One row is a dump only from its start; any other number before bytes may be an ID or a counter.
            in_rows = not any(offset % 8 for offset in offsets[:2]) and _follow(pattern, lines, base) + (
                0 in offsets
            )
            if offsets and (pattern is _XXD or in_rows):
                return len(offsets)
        return 0

    def entries(self) -> Entries:
        """Rows mean nothing on the wire, so they are joined, and can then be decoded in bulk."""
        held = bytearray()
        for entry in super().entries():
            if isinstance(entry, Chunk):
                held += entry.data
                if entry.edge is not Edge.OPEN or len(held) >= BLOCK:
                    yield Chunk(None, bytes(held), edge=entry.edge)
                    held.clear()
            else:
                yield from [Chunk(None, bytes(held), edge=Edge.OPEN), entry] if held else [entry]
                held.clear()
        if held:
            yield Chunk(None, bytes(held), edge=Edge.OPEN)

    def read(self, line: str) -> Iterable[Entry]:
        if line == "*" and self._row:
            self._repeats = True
            return ()
        if found := self._pattern.match(line):
            row = bytes.fromhex(found[2])
            if self._pattern is _WORDS:  # little-endian words
                row = bytes(row[n ^ 1] for n in range(len(row)))
            return self._advance(int(found[1], self._base), row)
        if self._offset is not None and _END.match(line) and int(line, self._base) > self._offset:
            return self._advance(int(line, self._base), b"")
        raise ValueError("not a row of a hex dump")

    def _advance(self, offset: int, following: bytes) -> Iterable[Entry]:
        row, repeats = self._row, self._repeats
        span = 0 if self._offset is None else offset - self._offset
        self._row, self._offset, self._repeats = following, offset, False
        if repeats and span > 0:
            if span > MAX_REPEAT:
                where = f"{self.text.source.name}: line {self.text.number}"
                raise InputError(f"{where}: a * stands for more than the limit of {MAX_REPEAT >> 30} GiB")
            return _repeated(row, span)
        if span <= 0:  # another dump starts, as where packets are pasted one after another
            return [Chunk(None, row)] if row else []
        if span <= len(row):
            return [Chunk(None, row[:span], edge=Edge.OPEN)]
        lost = Problem(GAP, f"{span - len(row)} bytes are missing before this line", line=self.text.number)
        return [Chunk(None, row, edge=Edge.FINAL), lost]

    def pause(self, line: str | None) -> Iterable[Entry]:
        lead = _LEAD.match(line or "")
        if line is not None and lead is None:
            return ()
        row, self._row, self._offset, self._repeats = self._row, b"", None, False
        if lead is not None and self.text.unterminated and self._pattern is not _WORDS:
            row += bytes.fromhex(lead[1])
        return [Chunk(None, row, edge=Edge.FINAL)]


def _repeated(row: bytes, size: int) -> Iterator[Chunk]:
    step = BLOCK - BLOCK % len(row)
    block = row * (min(size, step) // len(row) + 1)
    sizes = chain((step for _ in range(size // step)), [size % step])
    return (Chunk(None, block[:count], edge=Edge.OPEN) for count in sizes)
