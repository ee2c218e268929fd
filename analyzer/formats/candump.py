"""candump: the log format of -l and -L, the screen format with any of its options, and the oldest dialect."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from analyzer.core.entries import BUS, GAP, BusFrame, Entry, FrameBatch, Notify, Problem
from analyzer.formats.bulk_lines import BulkLines, Scanned
from analyzer.formats.clock import Clock, wall_clock
from analyzer.formats.frame_log import logged_frames
from analyzer.formats.lines import Text
from analyzer.formats.tokens import Cursor
from dissectors import Frame
from dissectors.frame import BRS_FLAG, ERR_FLAG, ESI_FLAG, FDF_FLAG, MAX_EXTENDED_ID, MAX_STANDARD_ID
from dissectors.streams.bulk import FrameColumns
from dissectors.streams.bulk.arrays import Array

_LONGEST = 1000
_TIME = r"(?:\(\s*(?P<time>[^)]{1,40})\)\s*)?"
_LOG = re.compile(
    rf"{_TIME}(?:(?P<channel>[^\s#]\S*)\s+)?(?P<id>[0-9a-f]{{3}}|[0-9a-f]{{8}})#"
    r"(?:(?P<remote>R)(?P<length>[0-8])?|(?:#(?P<flags>[0-9a-f]))?(?P<data>[0-9a-f.]*))(?:_[9a-f])?"
    r"(?:\s+(?P<side>[RT]))?(?:\s+(?:#|//).*)?$",
    re.IGNORECASE,
)
#: Zephyr's shell prints this format too, with BRS and ESI as ``BP``. cantools adds signals after ``::``.
_SCREEN = (
    rf"{_TIME}(?:(?:(?![B-][P-]\s)(?P<channel>[^\s#]\S*)\s+)?"
    r"(?:(?:(?P<side>[RT])X\s+|(?=[B-][P-]\s))(?P<brs>[B-])\s*(?P<esi>[EP-])\s+)?"
    r"(?P<id>[0-9a-f]{1,8})|<0x(?P<old_id>[0-9a-f]{1,8})>)\s+(?:\[(?P<length>\d\d?)\]|\{(?P<code>[0-9a-f])\})"
    r"\s*(?P<data>[^']*?)\s*(?:'.*|ERRORFRAME|::.*)?$"
)
#: The old dialect's first line, and the explanations that -e prints under an error frame.
_REMARKS = (
    r"interface = (\S+), family|(?:[a-z]+-){1,5}[a-z]+\{.*\}$|(?:tx-timeout|no-ack|bus-|restarted-)\S*$"
)
_SIGNALS = r"\w+\(\)?$|\w+: |\)$"
_SHORT_TIME = re.compile(r"\((0\d\d\.\d{6,9})\)")
#: Some programs write the direction, and perhaps the number of a buffer, where candump has the channel.
_SIDE_AS_CHANNEL = re.compile(r"([RT])X\d*", re.IGNORECASE)
_DROPPED = r"DROPCOUNT: (dropped \d+ CAN frames? on '.*' socket)"


def _frame(name: str, data: bytes, remote_length: int | None, flags: int | None) -> Frame:
    word, fd = int(name, 16), flags is not None
    if word & ERR_FLAG and len(data) <= 8 and word < 2 * ERR_FLAG:
        return Frame(word & MAX_EXTENDED_ID, data, error=True)
    frame = Frame(
        word,
        data,
        extended=len(name) > 3,
        remote=remote_length is not None,
        remote_length=remote_length or 0,
        fd=fd,
        brs=bool((flags or 0) & BRS_FLAG),
        esi=bool((flags or 0) & ESI_FLAG),
    )
    frame.validate()
    return frame


def _screen_data(text: str, length: int) -> bytes:
    words = text.split()
    if "`" in text:  # -S prints the last byte first
        data = bytes.fromhex(text.replace("`", ""))[::-1]
    elif len(words) == length and all(len(word) == 8 for word in words):  # -i prints bits
        data = bytes(int(word, 2) for word in words)
    else:
        data = bytes.fromhex(text)
    return data


class Candump(BulkLines):
    """``(1700000000.000100) can0 123#1122``, ``can0  123   [2]  11 22`` or ``<0x123> [2] 11 22``"""

    name = "candump"

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self._clock = Clock(notify, text)
        self._channel = BUS
        self._has_signals = any(line.endswith("::") for line in text.head)
        self.elapsed = 0.0 if _has_deltas(text.head) else None
        if self.elapsed is not None:
            notify("times are read as differences (candump -t d) and added up")

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        return sum(bool(_LOG.match(line) or re.match(_SCREEN, line, re.IGNORECASE)) for line in lines)

    def read(self, line: str) -> Iterable[Entry]:
        if len(line) > _LONGEST:
            raise ValueError("too long for a candump line")
        if found := _LOG.match(line):
            frame = self._logged(found)
        elif found := re.match(_SCREEN, line, re.IGNORECASE):
            frame = self._shown(found)
        elif found := re.match(_DROPPED, line):
            return [Problem(GAP, f"candump {found[1]}", line=self.text.number)]
        elif self._has_signals and re.match(_SIGNALS, line):
            return ()
        elif found := re.match(_REMARKS, line):
            self._channel = found[1] or self._channel
            return ()
        else:
            raise ValueError("not a candump line")
        side, channel = found["side"], found["channel"] or self._channel
        if named := _SIDE_AS_CHANNEL.fullmatch(channel):
            side, channel = named[1], self._channel
        return [BusFrame(self._time(found["time"]), frame, side in "Tt" if side else None, channel)]

    def _logged(self, found: re.Match[str]) -> Frame:
        try:
            data = bytes.fromhex((found["data"] or "").replace(".", ""))
        except ValueError:
            raise ValueError("the data is not whole bytes") from None
        remote_length = int(found["length"] or 0) if found["remote"] else None
        frame = _frame(found["id"], data, remote_length, int(found["flags"], 16) if found["flags"] else None)
        if found["data"] is not None and not found["side"]:
            self.warn_if_cut(data)
        return frame

    def _shown(self, found: re.Match[str]) -> Frame:
        length = int(found["length"]) if found["length"] else min(int(found["code"], 16), 8)
        name = found["id"] or found["old_id"]
        name = name.zfill(8) if int(name, 16) > MAX_STANDARD_ID else name
        if found["data"].lower() in ("remote request", "remote transmission request"):
            return _frame(name, b"", length, None)
        try:
            data = _screen_data(found["data"], length)
        except ValueError:
            raise ValueError("the data is not whole bytes") from None
        if len(data) != length:
            raise ValueError(f"the length is {length} but there are {len(data)} data bytes")
        flags = (found["brs"] == "B") * BRS_FLAG | (found["esi"] in ("E", "P")) * ESI_FLAG
        return _frame(name, data, None, flags if len(found["length"] or "") == 2 else None)

    def _time(self, stamp: str | None) -> float | None:
        if stamp is None:
            return None
        if ":" in stamp:
            return self._clock.seconds(stamp.strip())
        whole, _, fraction = stamp.strip().replace(",", ".").partition(".")
        if not (whole.removeprefix("-") + fraction).isdecimal() or len(whole) > 12:
            raise ValueError("the time is not a number of seconds")
        time = float(f"{whole}.{fraction}")
        if self.elapsed is not None:
            time = self.elapsed = self.elapsed + time
        return time

    def state(self) -> object:
        return self._channel

    def scan(self, lines: Cursor) -> Iterable[Scanned]:
        """Which options a file was written with is told by what most lines have."""
        lines.require(lines.ends - lines.at <= _LONGEST)
        lines.blanks()
        time = np.full(len(lines), np.nan)
        if _most(lines.sees(b"(")) or self.elapsed is not None:
            lines.expect(b"(")
            time = (
                _scan_date(lines)
                if self.elapsed is None and _most(lines.character(4) == ord("-"))
                else lines.number()
            )
            lines.expect(b")")
            lines.blanks()
        if _most(oldest := lines.sees(b"<0x")):
            channel, names = np.zeros(len(lines), np.intp), [self._channel]
            lines.require(oldest & _is_channel(self._channel))
        else:
            channel, names = lines.names(_is_channel)
            lines.gap()
            lines.require(~lines.sees(b"<"))
        # Only the log format has a # after its ID, which has three digits or eight.
        logged = (lines.character(3) == ord("#")) | (lines.character(8) == ord("#"))
        for chosen, scan in ((logged, _scan_logged), (~logged, _scan_shown)):
            if part := lines.where(chosen):
                frames, sent = scan(part)
                yield Scanned(
                    part,
                    FrameBatch.placed(frames, time.take(part.rows), sent, channel.take(part.rows), names),
                )


def _most(found: Array) -> bool:
    return bool(np.count_nonzero(found) * 2 > len(found))


def _is_channel(word: str) -> bool:
    return not re.search("[#(]|^[Bb-][Pp-]$", word) and not _SIDE_AS_CHANNEL.fullmatch(word)


def _scan_date(lines: Cursor) -> Array:
    """``2026-03-02 09:15:02.100000``, as with -tA."""
    parts = []
    for width, following in zip((4, 2, 2, 2, 2), (b"-", b"-", b" ", b":", b":"), strict=True):
        number, digits = lines.digits()
        lines.require(digits == width)
        lines.expect(following)
        parts.append(number)
    lines.require(lines.character(2) == ord("."))
    start, time = lines.at, lines.number(needs_point=True)
    lines.require(lines.at - start <= len("02.123456789"))
    minutes = np.stack(parts, 1) * lines.good[:, None]
    firsts = np.append(True, (minutes[1:] != minutes[:-1]).any(axis=1)).nonzero()[0].tolist()
    for first, end in pairwise([*firsts, len(lines)]):
        try:
            time[first:end] += wall_clock(*minutes[first].tolist())
        except ValueError:
            time[first:end] = np.nan
    lines.require(~np.isnan(time))
    return time


def _scan_logged(lines: Cursor) -> tuple[FrameColumns, Array]:
    word, digits = lines.hex_number()
    lines.require((digits == 8) | ((digits == 3) & (word <= MAX_STANDARD_ID)))
    lines.expect(b"#")
    flags = np.zeros(len(lines), np.uint8)
    if (fd := lines.skip(b"#")).any():
        code = lines.character() - 48
        lines.require(~fd | (code < 8))
        lines.advance(fd)
        flags = (code & (BRS_FLAG | ESI_FLAG) | FDF_FLAG) * fd
    remote = lines.skip(b"R")
    dlc = lines.character() - 48
    has_dlc = remote & (dlc <= 8)
    lines.advance(has_dlc)
    marked, mark = lines.from_end(2) == ord(" "), lines.from_end(1)
    sent = (marked & (mark == ord("T"))).view(np.int8) * 2 + (marked & (mark == ord("R"))) - 1
    counts = ((lines.ends - lines.at >> 1) - (sent >= 0)).clip(0, 255).astype(np.uint8)
    lines.require(~remote | ((counts == 0) & ~fd))
    data = lines.hex_bytes(counts)
    lines.require((sent < 0) | (lines.ends - lines.at == 2))
    lines.advance((sent >= 0).view(np.uint8) * 2)
    lines.end()
    return _scanned_frames(lines, word, digits, counts + dlc * has_dlc, data, remote, flags), sent


def _scan_shown(lines: Cursor) -> tuple[FrameColumns, Array]:
    sent, flags = np.full(len(lines), -1, np.int8), np.zeros(len(lines), np.uint8)
    if _most(lines.character(1) == ord("X")):  # as with -x
        sent = lines.choice(b"R", b"T").view(np.int8)
        lines.expect(b"X ")
        flags = lines.choice(b"-", b"B") * BRS_FLAG
        lines.gap()
        flags |= lines.choice(b"-", b"E") * ESI_FLAG
        lines.gap()
    oldest = lines.skip(b"<0x")
    word, digits = lines.hex_number()
    lines.require((lines.skip(b">") == oldest) & ~(oldest & (sent >= 0)))
    lines.gap()
    lines.expect(b"[")
    length, places = lines.digits()
    lines.require(places - 1 < 2)
    lines.expect(b"]")
    remote = lines.skip(b"  remote request")
    data = lines.spaced_bytes(length * ~remote)
    lines.blanks()
    lines.require(lines.at_end() | lines.sees(b"'"))
    return _scanned_frames(
        lines, word, digits, length, data, remote, (flags | FDF_FLAG) * (places == 2)
    ), sent


def _scanned_frames(
    lines: Cursor, word: Array, digits: Array, length: Array, data: Array, remote: Array, flags: Array
) -> FrameColumns:
    """`_frame` for columns."""
    frames, possible = logged_frames(word, length, data, digits > 3, remote, flags)
    if (error := (word >> 29 == ERR_FLAG >> 29) & ~remote & (flags == 0)).any():
        frames = replace(frames, socketcan_id=np.where(error, word, frames.socketcan_id))
    lines.require((possible | error) & ((length <= 8) | ((flags > 0) & ~remote)))
    return frames


def _has_deltas(lines: list[str]) -> bool:
    """Times from the start and times since the last frame look alike, but only the first keep rising."""
    times = [float(found[1]) for found in map(_SHORT_TIME.match, lines) if found]
    from_zero = times[:1] == [0]
    steps = [later - earlier for earlier, later in pairwise(times[1:] if from_zero else times)]
    rise, fall = sum(step for step in steps if step > 0), -sum(step for step in steps if step < 0)
    if not rise and not fall:
        return from_zero and len(steps) > 1 and times[1] > 0
    return sum(step < 0 for step in steps) * 10 > len(times) and fall * 3 > rise
