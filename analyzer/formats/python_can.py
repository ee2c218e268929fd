"""Vector ASC, PEAK TRC and python-can's CSV, read by python-can.

Its text readers skip some lines in silence and give up at others, so they are fed one line at a time here,
and every line that yields no frame is accounted for.
"""

from __future__ import annotations

import io
import logging
import re
from abc import abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any, ClassVar, cast

from analyzer.core.entries import BUS, BusFrame, Entries, Entry, Notify
from analyzer.errors import InputError
from analyzer.formats.lines import LineFormat, Text, matching
from analyzer.formats.tables import CsvFormat, Row, checked, integer, number, truth
from dissectors import Frame
from dissectors.frame import MAX_STANDARD_ID

if TYPE_CHECKING:
    from can import Message

#: These formats do not keep SocketCAN's error classes, so each error frame becomes a bus error.
BUS_ERROR = Frame(0x80, bytes(8), error=True)
logging.getLogger("can").addHandler(logging.NullHandler())  # what it would warn of is reported here


def message_entry(message: Message, directed: bool = True) -> BusFrame:
    """Raises ValueError if the message is not a possible frame."""
    frame = BUS_ERROR if message.is_error_frame else Frame.from_message(message)
    if frame.id > MAX_STANDARD_ID:  # some writers leave the flag out
        frame = replace(frame, extended=True)
    if frame.remote:  # python-can takes a CAN FD frame without data for a remote one
        checked(replace(frame, fd=False, brs=False, esi=False, remote_length=0), 0)
        frame = replace(frame, remote_length=min(max(frame.length, 0), 8))
    elif not frame.error:
        checked(frame, len(frame.data) if frame.fd else min(message.dlc, 8))
    if not abs(message.timestamp) < 1e12:
        raise ValueError("the time is out of range")
    channel = f"can{message.channel}" if isinstance(message.channel, int) and message.channel >= 0 else BUS
    return BusFrame(message.timestamp, frame, not message.is_rx if directed else None, channel)


class _Lines(io.TextIOBase):
    """An iterator of lines that passes for a file."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines

    def __next__(self) -> str:  # type: ignore[override]
        return next(self._lines)


class _Fed(LineFormat):
    """A format whose lines python-can pulls."""

    #: Lines that are no frames and no damage either.
    EVENT: ClassVar[re.Pattern[str]]
    directed = True

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self._ready: deque[Entry] = deque()
        self._line: str | None = None
        self._events = 0

    @abstractmethod
    def reader(self, lines: Iterator[str]) -> Iterable[Message]:
        """A new reader of `lines`, which have no header."""

    @abstractmethod
    def heading(self, line: str) -> bool:
        """Take `line` if it belongs to the header."""

    def read(self, line: str) -> Iterable[Entry]:
        if not self.EVENT.match(line):
            raise ValueError(f"not a frame or event of {self.name.upper()}")
        self._events += 1
        return ()

    def entry(self, message: Message, line: str) -> BusFrame:
        return message_entry(message, self.directed)

    def _feed(self, lines: Iterator[str]) -> Iterator[str]:
        for line in lines:
            self._line = line
            yield line
            if self._line is not None:
                self._ready += self.take(line)
                if len(self._ready) > 1000:
                    return

    def entries(self) -> Entries:
        lines = (line for line in self.text.lines() if line and not self.heading(line))
        for first in lines:
            try:
                for message in self.reader(self._feed(chain([first], lines))):
                    line, self._line, self.begun = self._line or "", None, True
                    yield from _drained(self._ready)
                    try:
                        yield self.entry(message, line)
                    except ValueError as error:
                        yield from self.refuse(line, str(error))
            except (ValueError, LookupError, OverflowError):
                self._ready += self.refuse(self._line or first, f"not a whole {self.name.upper()} frame")
            yield from _drained(self._ready)
        if self._events:
            self.notify(f"lines left out as status or other events, not CAN frames: {self._events}")


def _drained(queue: deque[Entry]) -> Iterator[Entry]:
    while queue:
        yield queue.popleft()


class Asc(_Fed):
    """``17.876708 1  6F9  Rx  d 2 05 0C``"""

    name = "asc"
    EVENT = re.compile(
        r"\d+\.\d+\s+(?!\d+\s+(?:[0-9a-f]+x?(?:\s|$)|\w+\s+[TR]x\s+[dr]\b))(?:\d+\s+)?[a-z]\S{2}",
        re.IGNORECASE,
    )
    _HEADER = re.compile(
        r"date\s|base\s+(?P<base>hex|dec)(?:\s+timestamps\s+(?P<times>\w+))?|(?:no\s+)?internal\s+events"
        r"|(?:begin|end)\s+triggerblock|\d+\.\d+\s+Start\s+(?:of|der)\s|//",
        re.IGNORECASE,
    )
    _SIGN = re.compile(
        r"base\s+(?:hex|dec)\s+timestamps|Begin Triggerblock|\d+\.\d+\s+(?:CANFD\s+\d+\s+[TR]x\s"
        r"|\d+\s+(?:\w+\s+[TR]x\s+[dr]\b|ErrorFrame))",
        re.IGNORECASE,
    )
    _base = "hex"
    _elapsed: float | None = None

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        return matching(cls._SIGN, lines) and matching(cls._SIGN, lines) + matching(cls.EVENT, lines)

    def heading(self, line: str) -> bool:
        found = self._HEADER.match(line)
        if found and found["base"]:
            self._base = found["base"].lower()
            self._elapsed = 0.0 if (found["times"] or "").lower() == "relative" else None
        return found is not None

    def reader(self, lines: Iterator[str]) -> Iterable[Message]:
        from can import ASCReader

        return ASCReader(cast("Any", _Lines(chain(["internal events logged"], lines))), base=self._base)

    def read(self, line: str) -> Iterable[Entry]:
        entries = super().read(line)
        if self._elapsed is not None:
            self._elapsed += float(line.split()[0])
        return entries

    def entry(self, message: Message, line: str) -> BusFrame:
        if self._elapsed is not None:  # each time counts from the line before
            message.timestamp = self._elapsed = self._elapsed + message.timestamp
        if message.is_fd and not message.is_remote_frame and len(message.data) < message.dlc:
            raise ValueError("data bytes are missing")
        if message.is_fd and message.is_remote_frame and not message.dlc:
            message.is_remote_frame = False
        if self.text.unterminated and self._base == "hex" and message.data and line[-2].isspace():
            raise ValueError("the line is not whole")
        return message_entry(message, not message.is_error_frame)


class Trc(_Fed):
    """``3)  17700.3  Tx  00000100  2  11 22``, in versions 1.0 to 2.1."""

    name = "trc"
    EVENT = re.compile(r"\d+\)?\s+[\d.]+\s+(?:\d+\s+)?(?:Warng|Error|ST|EC|ER|EV|FFFFFFFF)\b")
    _SIGN = re.compile(
        r";\$FILEVERSION=|\d+\)\s+[\d.]+\s+(?:\d+\s+)?(?:[TR]x\s+)?[0-9A-F]{4,8}\s", re.IGNORECASE
    )

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self._header: dict[str, str] = {}

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        return (
            len(lines)
            if any(line.startswith(";$FILEVERSION") for line in lines)
            else matching(cls._SIGN, lines)
        )

    def heading(self, line: str) -> bool:
        key = line.partition("=")[0]
        if key in (";$FILEVERSION", ";$STARTTIME", ";$COLUMNS"):
            self._header[key] = line
        return line.startswith(";")

    def reader(self, lines: Iterator[str]) -> Iterable[Message]:
        from can import TRCReader

        version = self._header.get(";$FILEVERSION", "=1.0").partition("=")[2]
        if version not in ("1.0", "1.1", "1.3", "2.0", "2.1"):
            raise InputError(f"{self.text.source.name}: TRC version {version[:10]} cannot be read")
        self.directed = version != "1.0"
        return TRCReader(cast("Any", _Lines(chain(self._header.values(), lines))))

    def entry(self, message: Message, line: str) -> BusFrame:
        if message.data and line[-2].isspace():
            raise ValueError("the last byte is not whole")
        return super().entry(message, line)


class PythonCanCsv(CsvFormat):
    """``1483389946.197,0xdadada,1,0,0,2,ESI=``: the data is in base64, and CAN FD is not marked."""

    name = "python-can-csv"
    HEADERS = ({"timestamp", "arbitrationid", "extended", "remote", "error", "dlc", "data"},)

    def row(self, row: Row) -> Iterable[Entry]:
        from can import CSVReader

        flags = [int(truth(row[name])) for name in ("extended", "remote", "error")]
        cells = number(row["timestamp"]), hex(integer(row["arbitrationid"], 16)), *flags, integer(row["dlc"])
        line = ",".join(map(str, [*cells, row.get("data", "")]))
        [message] = CSVReader(io.StringIO(f"header\n{line}"))
        message.is_fd = len(message.data) > 8 and len(message.data) == message.dlc
        return [message_entry(message, directed=False)]
