"""Logs in which one pattern reads a line: a small class for each program."""

import re
from abc import abstractmethod
from collections.abc import Iterable
from itertools import chain
from typing import ClassVar

import numpy as np

from analyzer.core.entries import BUS, BusFrame, Entry, Notify
from analyzer.formats.clock import DAY, wall_clock
from analyzer.formats.frame_fields import data_bases, data_of, id_bases, length_of
from analyzer.formats.frame_log import BUS_ERROR, FrameLog, logged_frame, spaced_bytes
from analyzer.formats.lines import Text, matching
from analyzer.formats.stencil_lines import StencilLines
from analyzer.formats.stencils import Fields, Notation
from analyzer.formats.tables import integer, number
from analyzer.formats.wording import direction_of
from dissectors.frame import FD_LENGTHS
from dissectors.streams.bulk.arrays import spans

_PAIRS = r"(?P<data>(?:\s+[0-9a-f]{2}\b)*+)"


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


class Dialect(FrameLog, StencilLines):
    """With the groups `id`, `data` and `time` in `LINE`, and `counter` if there is one, it is read in bulk too."""

    #: A line with a frame; a line of the header or footer; and a line with an event that is no frame.
    LINE: ClassVar[re.Pattern[str]]
    HEADER: ClassVar[re.Pattern[str] | None] = None
    EVENT: ClassVar[re.Pattern[str] | None] = None

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        frames = matching(cls.LINE, lines)
        return frames and frames + sum(matching(other, lines) for other in (cls.HEADER, cls.EVENT) if other)

    def header(self, line: str) -> bool:
        return bool(self.HEADER and self.HEADER.match(line))

    def read(self, line: str) -> Iterable[Entry]:
        if found := self.LINE.match(line):
            return [self.frame(found)]
        if self.EVENT and self.EVENT.match(line):
            return self.event()
        raise ValueError(f"not a line of a {self.name} log")

    @abstractmethod
    def frame(self, found: re.Match[str]) -> BusFrame: ...

    def fields(self, line: str) -> Fields | None:
        found = self.LINE.match(line)
        return self.fields_in(found) if found and found["id"] else None

    def fields_in(self, found: re.Match[str]) -> Fields | None:
        data, time, counters = (
            [found.span(name)] if found.groupdict().get(name) else [] for name in ("data", "time", "counter")
        )
        return Fields(data, found.span("id"), time, counters)


class CanHacker(Dialect):
    """``07,250 2A4 2 7F 02``; later versions have tabs, and a channel and flags before the ID."""

    name = "canhacker"
    LINE = _pattern(
        r"(?P<time>\d{1,5}[.,]\d{3,6})(?:\t(?P<channel>\d\d?)\t(?P<flags>[0-9a-f]{4,8})\t| +)"
        r"(?P<id>[0-9a-f]{1,8})\s+(?P<length>\d\d?)\b(?P<rest>.*)"
    )
    HEADER = _pattern(r"@ TEXT @|Time\s+ID\s+DLC\s+Data")
    EVENT = _pattern(r"-{5,}\t")
    _EXTENDED, _REMOTE, _FD, _BRS = 0x01, 0x02, 0x10, 0x20
    _DATA = _pattern(_PAIRS)
    _last = _minutes = 0.0
    WRAPS = True

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        """Without its header, only the columns of the later versions tell it from a script's log."""
        marked = any(cls.HEADER.match(line) for line in lines[:5])
        return super().claims(lines) if marked or all(line.count("\t") > 4 for line in lines[:5]) else 0

    def frame(self, found: re.Match[str]) -> BusFrame:
        flags, length, rest = int(found["flags"] or "0", 16), int(found["length"]), found["rest"]
        remote = bool(flags & self._REMOTE) or rest.split()[:1] == ["RTR"]
        words = rest[1:].partition("\t")[0].split() if found["flags"] else rest.split()[:length]
        frame = logged_frame(
            int(found["id"], 16),
            length,
            b"" if remote else spaced_bytes(" ".join(words)),
            extended=bool(flags & self._EXTENDED) or len(found["id"]) > 4,
            remote=remote,
            fd=bool(flags & self._FD),
            brs=bool(flags & self._BRS),
        )
        seconds = number(found["time"])
        if seconds < self._last - 1 and self._last < 60:  # the clock starts again each minute
            self._minutes += 1
        self._last = seconds
        channel = f"can{int(found['channel'])}" if found["channel"] else BUS
        return BusFrame(self._minutes * 60 + seconds, frame, None, channel)

    def fields_in(self, found: re.Match[str]) -> Fields | None:
        data = self._DATA.match(found.string, found.start("rest"))
        return data and Fields([data.span()], found.span("id"), [found.span("time")])

    def significant(self, piece: bytes) -> bytes:
        """In the later versions the data ends at the sixth tab, and is then shown as text."""
        text = np.frombuffer(piece, np.uint8).copy()
        tabs, ends = (text == ord("\t")).nonzero()[0], (text == ord("\n")).nonzero()[0]
        starts = np.append(0, ends[:-1] + 1)
        sixth = np.append(tabs, len(text)).take(tabs.searchsorted(starts) + 5, mode="clip")
        ends = np.minimum(ends, sixth)
        text[ends] = ord("\n")
        return spans(text.tobytes(), starts, ends + 1 - starts)


class BusMaster(Dialect):
    """``09:41:07:2500 Rx 1 0x2A4 s 2 7F 02``. The header says whether numbers are hex and what times count from."""

    name = "busmaster"
    LINE = _pattern(
        r"(?P<time>\d{1,5}:\d\d?:\d\d?:\d{1,4})\s+(?P<side>[TR]x)\s+(?P<channel>\d\d?)\s+(?P<id>\w{1,10})\s+"
        r"(?P<kind>[sx])(?P<remote>r)?(?P<fd>-?fd)?\s+(?P<length>\d\d?)\b(?P<data>.*)"
    )
    HEADER = _pattern(r"\*\*\*.*\*\*\*$")
    _START = re.compile(r"START DATE AND TIME (\d\d?):(\d\d?):(\d{4}) (\d\d?):(\d\d?):(\d\d?)(?::(\d{1,3}))?")
    _mode = "SYSTEM"
    #: The year, the month and the day; and the time of the last line since that day's midnight.
    _date: tuple[int, int, int] | None = None
    _last = 0.0

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        # BusMaster writes four digits after the second. SavvyCAN, in the same format, writes milliseconds.
        stamps = [found["time"] for found in map(self.LINE.match, text.head) if found]
        self._ticks = 10_000 if any(stamp[-4:].isdecimal() for stamp in stamps) else 1000

    def header(self, line: str) -> bool:
        if not super().header(line):
            return False
        words = line.strip("* ")
        if words in ("HEX", "DEC"):
            self.notation = Notation(10, 10) if words == "DEC" else Notation()
        elif words in ("SYSTEM MODE", "ABSOLUTE MODE", "RELATIVE MODE"):
            self._mode = words.split()[0]
        elif found := self._START.match(words):
            day, month, year, hour, minute, second, milliseconds = map(int, found.groups("0"))
            wall_clock(year, month, day, hour, minute)
            self._date = year, month, day
            self._last = hour * 3600 + minute * 60 + second + milliseconds / 1000
        return True

    def _time(self, stamp: str) -> float:
        hours, minutes, seconds, ticks = map(int, stamp.split(":"))
        minute, within = hours * 3600 + minutes * 60, (seconds * self._ticks + ticks) / self._ticks
        if self._mode == "ABSOLUTE":  # since the tool connected, which the header does not date
            return minute + within
        midnight = wall_clock(*self._date, 0, 0) if self._date else 0
        if self._mode == "RELATIVE":
            self._last += minute + within
            return midnight + self._last
        if self._date:
            minute += DAY * round((self._last - minute) / DAY)
        self._last = minute + within
        return midnight + minute + within

    def state(self) -> object:
        return self._mode

    def fields_in(self, found: re.Match[str]) -> Fields | None:
        """The ticks are a decimal fraction only if they have all their digits."""
        fraction = 10 ** len(found["time"].rpartition(":")[2]) == self._ticks
        return super().fields_in(found) if fraction and self._mode != "RELATIVE" else None

    def frame(self, found: re.Match[str]) -> BusFrame:
        remote, words = bool(found["remote"]), found["data"]
        data = bytes(map(integer, words.split())) if self.notation.data_base == 10 else spaced_bytes(words)
        frame = logged_frame(
            integer(found["id"], self.notation.id_base),
            int(found["length"]),
            data,
            extended=found["kind"] in "xX",
            remote=remote,
            fd=bool(found["fd"]),
        )
        channel = f"can{int(found['channel'])}"
        return BusFrame(self._time(found["time"]), frame, direction_of(found["side"]), channel)


class Crtd(Dialect):
    """``1773135667.260000 1R11 0B3 7f 02``, from the Open Vehicle Monitoring System."""

    name = "crtd"
    LINE = _pattern(
        r"(?P<time>\d{1,12}\.\d+)\s+(?P<channel>\d?)(?P<side>[RT])(?P<bits>11|29)\s+(?P<id>[0-9a-f]{1,8})"
        r"(?P<data>(?:\s+[0-9a-f]{1,2})*)$"
    )
    EVENT = _pattern(r"\d+\.\d+\s+\d?C[A-Z]{2}\b")

    def frame(self, found: re.Match[str]) -> BusFrame:
        self.require_whole_byte(found["data"])
        data = bytes(int(word, 16) for word in found["data"].split())
        self.warn_if_cut(data)
        frame = logged_frame(int(found["id"], 16), len(data), data, extended=found["bits"] == "29")
        return BusFrame(float(found["time"]), frame, found["side"] in "Tt", f"can{found['channel'] or 1}")


class Kvaser(Dialect):
    """``0  18FE4A21 X  2  7F  02  12.270000 R``, from CanKing, in hex or decimal."""

    name = "kvaser"
    LINE = _pattern(
        r"(?P<channel>\d\d?)\s+(?:(?:0+\s+)?ErrorFrame|(?P<id>[0-9a-f]{1,10})\s+(?:(?P<flags>[XRFBE]{1,5})\s+)?(?P<length>\d\d?)"
        r"(?P<data>(?:\s+[0-9a-f]{1,3}(?=\s))*+))\s+(?P<time>\d{1,12}\.\d+)\s+(?P<side>[RT])$"
    )
    HEADER = _pattern(r"Chn\s+Identifier\s|Logging (?:stopped|started)")

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        rows = [found for found in map(self.LINE.match, text.head) if found and found["id"]]
        ids, data = [found["id"] for found in rows], [found["data"].split() for found in rows]
        hexadecimal = id_bases(ids) == [16] and data_bases(data) != [10]
        base = 16 if hexadecimal or not all(map(str.isdecimal, chain(*data))) else 10
        self.notation = Notation(base, base)
        if base == 10:
            notify("IDs and data have no letter, and are not written as hex is, so they are read as decimal")

    def frame(self, found: re.Match[str]) -> BusFrame:
        frame, flags = BUS_ERROR, (found["flags"] or "").upper()
        if found["id"]:
            frame = logged_frame(
                integer(found["id"], self.notation.id_base),
                int(found["length"]),
                bytes(integer(word, self.notation.data_base) for word in found["data"].split()),
                extended="X" in flags,
                remote="R" in flags,
                fd="F" in flags,
                brs="B" in flags,
                esi="E" in flags,
            )
        return BusFrame(float(found["time"]), frame, found["side"] in "Tt", f"can{int(found['channel'])}")


class Memorator(Dialect):
    """``12.270000  1  18FE4A21x  Rx  2  7F 02  3``: the plain text of Kvaser's loggers. The last number counts."""

    name = "kvaser-memorator"
    LINE = re.compile(
        r"(?P<time>-?\d{1,12}\.\d+)\s+(?P<channel>\d\d?)\s+(?:ErrorFrame.*|(?P<id>[0-9A-Fa-f]{1,10})(?P<extended>x)?\s+"
        r"(?P<side>[RT]x)\s+(?P<flags>(?:[EFBPRW#] *)*+)(?P<length>\d\d?)\s+(?:RTR\s+|(?P<data>(?:\w{1,3}\s+)*+))"
        r"(?P<counter>\d+))$"
    )
    HEADER = re.compile(
        r"Kvaser Memorator|=+$|Settings:|Converted from|Memorator Binary|Timestamp Offset:|CAN channel:|Time\s+Chan\s|"
        r"Format of (?P<field>data|id) field:\s*(?P<base>HEX|DEC)"
    )
    EVENT = re.compile(r"-?[\d.]+\s+(?:Trigger |\d+\s+\w+\s+TxRq )|DateTime:")

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        stated = [found for found in map(self.HEADER.match, text.head) if found and found["field"]]
        bases = {found["field"]: 10 if found["base"] == "DEC" else 16 for found in stated}
        self.notation = Notation(bases.get("id", 16), bases.get("data", 16))

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        """Only the header says whether numbers are hex."""
        return super().claims(lines) if any("Format of id field" in line for line in lines[:20]) else 0

    def frame(self, found: re.Match[str]) -> BusFrame:
        frame, flags = BUS_ERROR, found["flags"]
        if found["id"]:
            data = data_of((found["data"] or "").split(), self.notation.data_base)
            frame = logged_frame(
                integer(found["id"], self.notation.id_base),
                length_of(found["length"], data),
                data,
                extended=bool(found["extended"]),
                remote="R" in flags,
                fd="F" in flags,
                brs="B" in flags,
                esi="P" in flags,
            )
        return BusFrame(
            float(found["time"]), frame, direction_of(found["side"] or ""), f"can{found['channel']}"
        )


class PythonCanPrinted(Dialect):
    """``Timestamp: 1773135667.260000  ID: 0b3  S Rx  DL: 2  7f 02  Channel: can0``"""

    name = "python-can-printed"
    LINE = _pattern(
        r"Timestamp:\s*(?P<time>\d{1,12}\.\d+)\s+ID:\s*(?P<id>[0-9a-f]{1,8})\s+"
        r"(?P<flags>[SX](?:\s+(?:Rx|Tx|E|R|F|BS|EI))*)\s+DLC?:\s*(?P<length>\d\d?)"
        rf"{_PAIRS}(?:\s+'.*')?(?:\s+Channel:\s*(?P<channel>.+))?$"
    )
    HEADER = _pattern(r"Connected to \w+:|Can Logger \(Started on")

    def frame(self, found: re.Match[str]) -> BusFrame:
        flags, channel = found["flags"].upper().split(), found["channel"] or BUS
        frame = BUS_ERROR
        if "E" not in flags:
            frame = logged_frame(
                int(found["id"], 16),
                int(found["length"]),
                spaced_bytes(found["data"]),
                extended="X" in flags,
                remote="R" in flags,
                fd="F" in flags,
                brs="BS" in flags,
                esi="EI" in flags,
            )
        sent = True if "TX" in flags else False if "RX" in flags else None
        return BusFrame(
            float(found["time"]), frame, sent, f"can{channel}" if channel.isdecimal() else channel
        )


class Slcan(Dialect):
    """``t0B327F02``, perhaps with four digits of milliseconds after it: the Lawicel protocol, saved by a terminal."""

    name = "slcan"
    LINE = re.compile(
        r"[zZ\a]*(?P<kind>[trdb]|(?P<long>[TRDB]))(?P<id>(?(long)[01][0-9A-Fa-f]{7}|[0-7][0-9A-Fa-f]{2}))"
        r"(?P<dlc>[0-9A-Fa-f])(?P<data>(?:[0-9A-Fa-f]{2})*)$"
    )
    EVENT = re.compile(r"(?:[OCLVNFzZ\a]|[SYZ]\d|[VvNFsMm][0-9A-Za-z]{2,8})$")
    _last = _minutes = 0
    WRAPS = True
    notation = Notation(time_base=16, per_second=1000)

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        """Lines of plain hex can start with B or D too."""
        return (
            super().claims(lines) if any(line[0] in "tTrR" for line in lines if cls.LINE.match(line)) else 0
        )

    def frame(self, found: re.Match[str]) -> BusFrame:
        kind, dlc, data = found["kind"], int(found["dlc"], 16), bytes.fromhex(found["data"])
        remote, fd = kind in "rR", kind in "dDbB"
        length, time = FD_LENGTHS[dlc] if fd else min(dlc, 8), None
        if len(data) == (0 if remote else length) + 2:
            data, milliseconds = data[:-2], int.from_bytes(data[-2:])
            self._minutes += milliseconds < self._last
            self._last, time = milliseconds, self._minutes * 60 + milliseconds / 1000
        frame = logged_frame(
            int(found["id"], 16),
            length,
            data,
            extended=bool(found["long"]),
            remote=remote,
            fd=fd,
            brs=kind in "bB",
        )
        return BusFrame(time, frame)

    def fields(self, line: str) -> Fields | None:
        """Lines with and without a time can have one outline. A file has only one sort, so the other is declined."""
        if (found := self.LINE.match(line)) is None:
            return None
        (start, end), dlc = found.span("data"), int(found["dlc"], 16)
        length = 0 if found["kind"] in "rR" else FD_LENGTHS[dlc] if found["kind"] in "dDbB" else min(dlc, 8)
        data_end = min(start + 2 * length, end)
        return Fields([(start, data_end)], found.span("id"), [(data_end, end)] if data_end < end else [])


DIALECTS = (CanHacker, BusMaster, Crtd, Kvaser, Memorator, PythonCanPrinted, Slcan)
