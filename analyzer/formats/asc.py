"""Vector ASC.

Each line is a time and then a classic frame, a ``CANFD`` line, an error frame or another event. A ``CANFD`` line is
any frame on a CAN FD channel: only its flags say whether the frame itself is CAN FD, classic or remote.
"""

import re
from collections.abc import Iterable
from copy import copy

import numpy as np

from analyzer.core.entries import BUS, BusFrame, Entry, FrameBatch
from analyzer.formats.bulk_lines import REQUEST, BulkLines, Scanned
from analyzer.formats.clock import wall_clock
from analyzer.formats.frame_log import (
    BUS_ERROR,
    LENGTH_OF_DLC,
    FrameLog,
    logged_frame,
    logged_frames,
    numbered_channels,
    spaced_bytes,
)
from analyzer.formats.lines import matching
from analyzer.formats.tokens import Cursor
from dissectors import Frame
from dissectors.frame import FD_LENGTHS, FDF_FLAG, MAX_STANDARD_ID
from dissectors.streams.bulk import FrameColumns
from dissectors.streams.bulk.arrays import Array

#: In the flags of a ``CANFD`` line, and of the BLF object that it stands for.
REMOTE_FLAG, FD_FLAG, BRS_FLAG, ESI_FLAG = 0x10, 0x1000, 0x2000, 0x4000
#: The first letters of each month in English and German.
_MONTHS = (
    "jan",
    "feb",
    "mar|m.{0,2}r|mrz",
    "apr",
    "ma[yi]",
    "jun",
    "jul",
    "aug",
    "sep",
    "o[ck]t",
    "nov",
    "de[cz]",
)
_TIME = r"(?P<time>-?\d{1,12}[.,]\d+)\s+"
_DIRECTION = r"(?P<side>Rx|TxRq|Tx)"
_CLASSIC = re.compile(
    rf"{_TIME}(?P<channel>\d{{1,3}})\s+(?P<id>\S+)\s+{_DIRECTION}\s+(?P<kind>[dr])"
    r"(?:\s+(?P<dlc>[0-9a-f]{1,2})\b(?P<data>(?:\s+[0-9a-f]{1,3}\b)*+))?(?P<rest>\s+(?:\w+\s*=|//).*)?$",
    re.IGNORECASE,
)
_FD = re.compile(
    rf"{_TIME}CANFD\s+(?P<channel>\d{{1,3}})\s+{_DIRECTION}\s+(?P<id>\S+)\s+(?:[a-z_]\S*\s+)?"
    r"(?P<brs>[01])\s+(?P<esi>[01])\s+(?P<dlc>[0-9a-f]|1[0-5])\s+(?P<length>\d\d?)\b(?P<rest>.*)",
    re.IGNORECASE,
)
_ERROR = re.compile(rf"{_TIME}(?:CANFD\s+)?(?P<channel>\d{{1,3}})\s+(?:[TR]x\s+)?ErrorFrame\b", re.IGNORECASE)
#: Any other line with a time, unless it starts as a frame does and so is a damaged one.
_EVENT = re.compile(
    rf"{_TIME}(?!CANFD\b|\d+\s+(?:[0-9a-f]+x?(?:\s|$)|\S+\s+[TR]x\b))(?:\d+\s+)?[a-z]\S", re.IGNORECASE
)
_HEADER = re.compile(
    r"(?P<dated>date|begin\s+triggerblock)\b(?P<date>.*)|(?:no\s+)?internal\s+events|end\s+triggerblock|//"
    r"|base\s+(?P<base>hex|dec)(?:\s+timestamps\s+(?P<times>\w+))?|(?P<start>[\d.,]+)\s+Start\s+(?:of|der)\s",
    re.IGNORECASE,
)
_DATE = re.compile(
    r"(\S+)\s+(\d\d?)\s+(\d\d?):(\d\d):(\d\d)(?:[.,](\d{1,3}))?\s+(?:([ap])m\s+)?(\d{4})$", re.IGNORECASE
)
_SIGN = re.compile(r"base\s+(?:hex|dec)\s+timestamps|Begin Triggerblock", re.IGNORECASE)
_DECIMAL_ID = re.compile(r"\bID\s*=\s*(\d+)(x?)")


def _date(text: str) -> float:
    """``Tue Mar 10 09:41:07.250 am 2026``. The part after the seconds counts milliseconds, padded or not."""
    if found := _DATE.search(text[-60:]):
        name, day, hours, minute, second, milliseconds, half, year = found.groups()
        hour = int(hours) % 12 + 12 * (half in "Pp") if half else int(hours)
        for month, start in enumerate(_MONTHS, 1):
            if re.match(start, name, re.IGNORECASE):
                within = int(second) + int(milliseconds or 0) / 1000
                return wall_clock(int(year), month, int(day), hour, int(minute)) + within
    raise ValueError("its date is in no known form")


class Asc(FrameLog, BulkLines):
    """``17.876708 1  6F9  Rx  d 2 05 0C``"""

    name = "asc"
    _base = 16
    _trigger: float | None = None

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        sure = sum(matching(pattern, lines) for pattern in (_SIGN, _CLASSIC, _FD, _ERROR))
        return sure and sure + matching(_EVENT, lines)

    def header(self, line: str) -> bool:
        found = _HEADER.match(line)
        if found is None:
            return False
        if found["base"]:
            self._base = 16 if found["base"].lower() == "hex" else 10
            self.elapsed = 0.0 if (found["times"] or "").lower() == "relative" else None
        elif found["date"] and found["dated"].lower() == "date":
            self.start = _date(found["date"])
        elif found["date"]:
            self._trigger = _date(found["date"])
        elif found["start"] and self._trigger is not None:
            # The measurement starts with this block. python-can's `date` is only when it wrote the file.
            self.start = self._trigger
        return True

    def read(self, line: str) -> Iterable[Entry]:
        found = _CLASSIC.match(line) or _ERROR.match(line) or _FD.match(line) or _EVENT.match(line)
        if found is None:
            raise ValueError("not a whole frame or event of ASC")
        time = float(found["time"].replace(",", "."))
        if self.elapsed is not None:
            time = self.elapsed = self.elapsed + time
        if found.re is _EVENT:
            return self.event()
        channel = vector_channel(int(found["channel"]))
        if found.re is _ERROR:
            return [BusFrame(self.start + time, BUS_ERROR, None, channel)]
        side = found["side"].lower()
        if side == "txrq":  # a request to send; the frame has a line of its own once it is on the bus
            return self.event()
        frame = self._classic(found) if found.re is _CLASSIC else self._on_fd_channel(found)
        return [BusFrame(self.start + time, frame, side == "tx", channel)]

    def _identifier(self, word: str, rest: str = "") -> tuple[int, bool]:
        """The ID and whether it is extended. A message's name may stand in its place, and may look like hex."""
        may_be_name = not word[0].isdigit()
        if may_be_name and (found := _DECIMAL_ID.search(rest)):
            if self.text.unterminated and found.end() == len(rest):
                raise ValueError("the ID may not be whole")
            return int(found[1]), bool(found[2])
        extended = word[-1] in "xX"
        try:
            identifier = int(word[:-1] if extended else word, self._base)
        except ValueError:
            identifier = None
        if (
            identifier is None
            or "_" in word
            or (may_be_name and not extended and identifier > MAX_STANDARD_ID)
        ):
            raise ValueError(f"{word[:40]} is no ID; export the log with numeric IDs in place of names")
        return identifier, extended

    def _data(self, words: list[str]) -> bytes:
        if self._base == 10:
            return bytes(map(int, words))
        if words and len(words[-1]) < 2 and self.text.unterminated:
            raise ValueError("the last byte is not whole")
        return spaced_bytes(" ".join([word.zfill(2) for word in words]))

    def _classic(self, found: re.Match[str]) -> Frame:
        identifier, extended = self._identifier(found["id"], found["rest"] or "")
        remote = found["kind"] in "rR"
        if found["dlc"] is None and not remote:
            raise ValueError("the length is missing")
        dlc, data = int(found["dlc"] or "0", self._base), self._data((found["data"] or "").split())
        # A classic frame with a DLC above 8 has 8 bytes. Some writers put CAN FD frames on such lines too.
        length = min(dlc, 8) if len(data) <= 8 else FD_LENGTHS[dlc] if dlc < len(FD_LENGTHS) else dlc
        return logged_frame(identifier, length, data, extended=extended, remote=remote)

    def _on_fd_channel(self, found: re.Match[str]) -> Frame:
        identifier, extended = self._identifier(found["id"])
        length, words = int(found["length"]), found["rest"].split()
        dlc = int(found["dlc"], 16 if len(found["dlc"]) == 1 else 10)
        after = words[length:]  # the duration, the bit count, the flags, and more
        if self.text.unterminated and len(after) < 4:
            raise ValueError("the flags may be missing")
        flags = int(after[2], 16) if len(after) > 2 else FD_FLAG if length or not dlc else REMOTE_FLAG
        if flags & REMOTE_FLAG:
            return logged_frame(identifier, dlc, b"", extended=extended, remote=True)
        brs = found["brs"] == "1"
        fd = bool(flags & FD_FLAG) or brs or length > 8
        if length != (FD_LENGTHS[dlc] if fd else min(dlc, 8)):
            raise ValueError(f"the DLC is {dlc} but the length is {length}")
        data, esi = self._data(words[:length]), fd and found["esi"] == "1"
        return logged_frame(identifier, length, data, extended=extended, fd=fd, brs=brs, esi=esi)

    # The same for a block of lines

    def state(self) -> object:
        return self._base, self.start, self.elapsed is None

    def scan(self, lines: Cursor) -> Iterable[Scanned]:
        lines.blanks()
        time = lines.number(needs_point=True)
        lines.gap()
        on_fd_channel = lines.skip(b"CANFD ")
        lines.blanks()
        channel = lines.integer(3)
        lines.gap()
        for chosen, scan in ((~on_fd_channel, self._scan_classic), (on_fd_channel, self._scan_fd)):
            if part := lines.where(chosen):
                frames, sent = scan(part)
                channels = numbered_channels(channel.take(part.rows), part.good, vector_channel)
                yield Scanned(part, FrameBatch.placed(frames, time.take(part.rows), sent, *channels))

    def _scan_identifier(self, lines: Cursor) -> tuple[Array, Array, Array]:
        """The ID, whether it is extended, and whether the word is surely an ID unless the line has another."""
        may_be_name, number = lines.character() - 48 > 9, copy(lines)
        identifier = number.hex_number()[0] if self._base == 16 else number.integer(9)
        extended = number.skip(b"x")
        plain = number.good & (number.character() == ord(" "))
        lines.at = number.at
        if not plain.all():
            lines.word()
        return identifier, extended, plain & (~may_be_name | extended | (identifier <= MAX_STANDARD_ID))

    def _scan_data(self, lines: Cursor, counts: Array) -> Array:
        return lines.spaced_bytes(counts) if self._base == 16 else lines.decimal_bytes(counts)

    def _scan_classic(self, lines: Cursor) -> tuple[FrameColumns, Array]:
        may_be_name = lines.character() - 48 > 9
        identifier, extended, sure = self._scan_identifier(lines)
        lines.gap()
        sent = _scan_direction(lines)
        remote = lines.choice(b"d", b"r").view(bool)
        spaced = lines.blanks()
        dlc = lines.character() - 48
        has_dlc = spaced & (dlc <= 8)
        lines.require(has_dlc | remote)
        lines.advance(has_dlc)
        data = self._scan_data(lines, dlc * (has_dlc & ~remote))
        spaced = lines.blanks() | (spaced & ~has_dlc)
        if not (ended := lines.at_end()).all():
            lines.require(ended | (spaced & lines.skip(b"Length =")))
        if tails := lines.where(may_be_name & ~ended):  # the ID there overrules a word that may be a name
            rows = lines.rows.searchsorted(tails.rows)
            for label in (b"BitCount =", b"ID ="):
                tails.gap()
                tails.integer(16)
                tails.gap()
                tails.expect(label)
            tails.gap()
            identifier[rows], extended[rows], sure[rows] = tails.integer(9), tails.skip(b"x"), tails.good
            tails.end()
            sure[rows] &= tails.good
        frames, possible = logged_frames(identifier, dlc * has_dlc, data, extended, remote)
        lines.require(sure & possible)
        return frames, sent

    def _scan_fd(self, lines: Cursor) -> tuple[FrameColumns, Array]:
        sent = _scan_direction(lines)
        identifier, extended, sure = self._scan_identifier(lines)
        lines.gap()
        if (named := ((lines.character() | 32) - 97 < 26) | lines.sees(b"_")).any():
            start = lines.at
            lines.word()
            lines.gap()
            lines.at = np.where(named, lines.at, start)
        brs = lines.choice(b"0", b"1")
        lines.gap()
        esi = lines.choice(b"0", b"1")
        lines.gap()
        dlc, digits = lines.hex_number()
        lines.require((digits == 1) | ((digits == 2) & (dlc - 0x10 <= 5)))
        dlc = np.where(digits == 1, dlc, dlc - 6) & 15  # two digits are decimal
        lines.gap()
        length = lines.integer(2)
        data = self._scan_data(lines, length)
        for _ in ("duration", "bit count"):
            lines.gap()
            lines.word()
        lines.gap()
        flags = lines.hex_number()[0]
        lines.require(lines.sees(b" ") | lines.at_end())
        remote, fd = flags & REMOTE_FLAG != 0, (flags & FD_FLAG != 0) | (brs > 0) | (length > 8)
        lines.require(length == np.where(fd, LENGTH_OF_DLC.take(dlc), np.minimum(dlc, 8)) * ~remote)
        frames, possible = logged_frames(
            identifier, np.where(remote, dlc, length), data, extended, remote, (brs + 2 * esi + FDF_FLAG) * fd
        )
        lines.require(sure & possible)
        return frames, sent


def _scan_direction(lines: Cursor) -> Array:
    sent = lines.choice(b"R", b"T").view(np.int8)
    lines.expect(b"x")
    if (request := lines.skip(b"Rq")).any():
        lines.require(~request | (sent > 0))
        sent[request] = REQUEST
    lines.gap()
    return sent


def vector_channel(number: int) -> str:
    """Vector counts channels from 1."""
    return f"can{number - 1}" if number else BUS
