"""Host bytes as programs print them, behind any prefix. Tried last; only a framing that fits makes it right.

A line ends in its bytes: hex, a list of decimal numbers, a Python literal, libmodbus's brackets or the string of a
call in strace. Or it is a JSON object with them in one value. The rest of the line may give a time and a direction.
"""

import codecs
import json
import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

from analyzer.core.entries import GAP, SERIAL, Chunk, Entries, Entry, Notify, Problem
from analyzer.formats.clock import STAMP, Clock, undated
from analyzer.formats.lines import LineFormat, Text, is_prose
from analyzer.formats.pasted_hex import hex_bytes
from analyzer.formats.terminals import direction_of
from dissectors.scanner import Edge

_LONGEST_PREFIX = 200
_BYTE = r"(?:0x[0-9a-f]{1,2}|[0-9a-f]{2})"
_HEX = re.compile(
    rf"(.{{0,{_LONGEST_PREFIX}}}?(?:[:=>\]]|\b[a-z]*[g-z]\w*+\s))(?!\s*\d+:\s)\s*"
    rf"({_BYTE}(?:[ ,:-]{{1,2}}{_BYTE})*+|(?:[0-9a-f]{{2}}){{2,}}+)$",
    re.IGNORECASE,
)
#: A length or a counter in the prefix, which may have two digits as a byte does.
_LABELLED_NUMBER = re.compile(
    r"\b(?:len|length|size|count|seq|n|no|fd|port)\s*[:=]?\s*\d+(?=\s)", re.IGNORECASE
)
_DECIMAL = re.compile(r"([^\[]*+(?:\[[^\[]*+)*?)\[(\d{1,3}(?:, ?\d{1,3})*+)\]$")
_PYTHON = re.compile(rf"""(.{{0,{_LONGEST_PREFIX}}}?)\b(?:bytearray\()?(b(['"]).*\3)\)?$""")
_BRACKETS = re.compile(r"(?:\[[0-9A-F]{2}\]){2,}$|(?:<[0-9A-F]{2}>){2,}$")
_CALL = re.compile(
    rf'(.{{0,{_LONGEST_PREFIX}}}?)\b(read|write|recv|send)(?:from|to)?\((\d+)(?:<[^"]*>)?, '
    r'"((?:[ !#-\[\]-~]|\\(?:[0-3]?[0-7]{1,2}|x[0-9a-f]{2}|[tnvfr"\\]))*+)"(\.\.\.)?, .*\)\s+= (\d+)'
)
#: A prefix with one of these is that of a CAN frame, whose data is not the host's bytes.
_OF_A_FRAME = re.compile(r"(?<![a-z])(?:id|dlc|arbitration|identifier|canid|pgn)(?![a-z])", re.IGNORECASE)
_DATA_KEYS = ("raw", "hex", "bytes", "data", "payload")
_STAMP = re.compile(rf"(?<![\d:]){STAMP}")
_SECONDS = re.compile(r"^\W?(\d{1,12}\.\d+)\b(?!\.)|\b(1\d{9}\.\d+)")
_WORD = re.compile(r"[^\W\d_]+|->|<-|>+|<+")
#: These name a direction only by themselves; in a prefix they are as likely a part of some name or sentence.
_VAGUE = ("host", "master", "pc", "device", "slave", "unit")


class _Line(NamedTuple):
    prefix: str
    data: bytes
    channel: str = SERIAL
    #: How many bytes there were, if the line shows only the first of them.
    size: int = 0


def _hex(line: str) -> _Line | None:
    line = _LABELLED_NUMBER.sub(r"\g<0>:", line[:_LONGEST_PREFIX]) + line[_LONGEST_PREFIX:]
    found = _HEX.match(line)
    if found is None or any(
        stamp.end() > found.start(2) for stamp in _STAMP.finditer(line, 0, found.end(1) + 12)
    ):
        return None
    return _Line(found[1], hex_bytes(found[2]))


def _decimal(line: str) -> _Line | None:
    found = _DECIMAL.match(line)
    return _Line(found[1], bytes(map(int, found[2].split(",")))) if found else None


def _python(line: str) -> _Line | None:
    found = _PYTHON.match(line)
    return _Line(found[1], hex_bytes(found[2])) if found else None


def _brackets(line: str) -> _Line | None:
    return _Line("tx" if line[0] == "[" else "rx", hex_bytes(line)) if _BRACKETS.match(line) else None


def _call(line: str) -> _Line | None:
    found = _CALL.match(line)
    if found is None:
        return None
    data, size = codecs.decode(found[4], "unicode_escape").encode("latin-1"), int(found[6])
    return _Line(f"{found[1]} {found[2]}", data[:size], f"fd{found[3]}", size)


def _json(line: str) -> _Line | None:
    try:
        record = json.loads(line) if line.startswith("{") else {}
    except RecursionError:
        return None
    key = next((key for key in _DATA_KEYS if isinstance(record.get(key), str | list)), None)
    if key is None:
        return None
    value = record.pop(key)
    if isinstance(value, list) and not all(isinstance(item, int) for item in value):
        return None
    prefix = " ".join([*map(str, record.values()), *filter(_OF_A_FRAME.search, record)])
    return _Line(prefix, bytes(value) if isinstance(value, list) else hex_bytes(value))


_Spelling = Callable[[str], _Line | None]
_SPELLINGS: dict[_Spelling, str] = {
    _call: "the strings of strace's calls",
    _json: "a value of each JSON object",
    _brackets: "libmodbus's [tx] and <rx>",
    _python: "Python's bytes",
    _decimal: "lists of decimal numbers",
    _hex: "hex at the end of each line",
}


def _parsed(spelling: _Spelling, line: str) -> _Line | None:
    try:
        found = spelling(line)
    except ValueError:
        return None
    return None if found is None or _OF_A_FRAME.search(found.prefix) else found


def _commonest(lines: list[str]) -> tuple[_Spelling, int]:
    counts = Counter({way: sum(_parsed(way, line) is not None for line in lines) for way in _SPELLINGS})
    return counts.most_common(1)[0]


class ByteLines(LineFormat):
    """``2026-03-10 09:41:07,250 DEBUG [link] received b'\\xaa\\xc0\\xff\\x07U'``"""

    name = "byte-lines"
    needs_framing = True

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self._clock = Clock(notify, text)
        self._spelling, _ = _commonest(text.head)
        rows = [row for line in text.head if (row := _parsed(self._spelling, line))]
        self.time_of_day = undated([row.prefix for row in rows])
        # Where each line has one byte, as from a logic analyser, the end of a line ends nothing.
        self._edge = Edge.OPEN if all(len(row.data) == 1 for row in rows) else Edge.BOUNDARY
        self._remarks = 0
        notify(f"bytes are read from {_SPELLINGS[self._spelling]}")

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        return _commonest(lines)[1]

    def entries(self) -> Entries:
        yield from super().entries()
        if self._remarks:
            self.notify(f"lines left out as the program's other messages: {self._remarks}")

    def read(self, line: str) -> Iterable[Entry]:
        row = _parsed(self._spelling, line)
        if row is None:
            if not self._is_remark(line):
                raise ValueError(f"it does not fit {_SPELLINGS[self._spelling]}")
            self._remarks += 1
            return ()
        self.require_whole_byte(line if self._spelling is _hex else "")
        words = [word for word in _WORD.findall(row.prefix) if word.lower() not in _VAGUE]
        sides = [side for side in map(direction_of, words) if side is not None]
        chunk = Chunk(self._time(row.prefix), row.data, sides[-1] if sides else None, row.channel, self._edge)
        if row.size <= len(row.data):
            return [chunk] if row.data else []
        chunk.edge = Edge.FINAL
        detail = f"strace left out {row.size - len(row.data)} bytes; run it with -s 65536"
        return [chunk, Problem(GAP, detail, chunk.time, chunk.sent, chunk.channel, self.text.number)]

    def _is_remark(self, line: str) -> bool:
        if self.text.unterminated and not line.endswith(("+++", "}")):
            return False
        if self._spelling is _json and line.startswith("{") and line.endswith("}"):
            return not any(f'"{key}"' in line for key in _DATA_KEYS)
        if self._spelling is _call:
            return not re.search(r'\b(?:read|write|recv|send)\w*(?:\(| resumed>).*"', line)
        return is_prose(_STAMP.sub("", line)) and not re.search(
            r"""\bb['"]|\[\w+[,\]]\W*\d|<\w\w>|^\{""", line
        )

    def _time(self, prefix: str) -> float | None:
        if stamp := _STAMP.search(prefix):
            return self._clock.seconds(stamp[0])
        seconds = _SECONDS.search(prefix)
        return float(seconds[1] or seconds[2]) if seconds else None

    def pause(self, line: str | None) -> Iterable[Entry]:
        """No frame is made across bytes that were lost."""
        return [Chunk(None, b"", sent, edge=Edge.FINAL) for sent in (None, True, False)] if line else ()
