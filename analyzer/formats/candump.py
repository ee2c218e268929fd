"""candump: the log format of -l and -L, the screen format with any of its options, and the oldest dialect."""

import re
from collections.abc import Iterable
from itertools import pairwise

from analyzer.core.entries import (
    BUS,
    GAP,
    MIN_BATCH,
    BusFrame,
    Entries,
    Entry,
    Notify,
    Problem,
    interleaved,
)
from analyzer.formats.candump_bulk import parse_log
from analyzer.formats.clock import Clock
from analyzer.formats.lines import LineFormat, Text, tidy
from dissectors import Frame
from dissectors.frame import BRS_FLAG, ERR_FLAG, ESI_FLAG, MAX_EXTENDED_ID, MAX_STANDARD_ID

_LONGEST = 1000
_TIME = r"(?:\(\s*(?P<time>[^)]{1,40})\)\s*)?"
_LOG = re.compile(
    rf"{_TIME}(?:(?P<channel>[^\s#]\S*)\s+)?(?P<id>[0-9a-f]{{3}}|[0-9a-f]{{8}})#"
    r"(?:(?P<remote>R)(?P<length>[0-8])?|(?:#(?P<flags>[0-9a-f]))?(?P<data>[0-9a-f.]*))(?:_[9a-f])?"
    r"(?:\s+(?P<side>[RT]))?(?:\s+(?:#|//).*)?$",
    re.IGNORECASE,
)
_SCREEN = (
    rf"{_TIME}(?:(?:(?P<channel>[^\s#]\S*)\s+)?(?:(?P<side>[RT])X\s+(?P<brs>[B-])\s+(?P<esi>[E-])\s+)?"
    r"(?P<id>[0-9a-f]{1,8})|<0x(?P<old_id>[0-9a-f]{1,8})>)\s+(?:\[(?P<length>\d\d?)\]|\{(?P<code>[0-9a-f])\})"
    r"\s*(?P<data>[^']*?)\s*(?:'.*|ERRORFRAME)?$"
)
#: The old dialect's first line, and the explanations that -e prints under an error frame.
_CHATTER = (
    r"interface = (\S+), family|(?:[a-z]+-){1,5}[a-z]+\{.*\}$|(?:tx-timeout|no-ack|bus-|restarted-)\S*$"
)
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


class Candump(LineFormat):
    """``(1700000000.000100) can0 123#1122``, ``can0  123   [2]  11 22`` or ``<0x123> [2] 11 22``"""

    name = "candump"

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self._clock = Clock(notify, text)
        self._channel = BUS
        self._elapsed = 0.0 if _has_deltas(text.head) else None
        if self._elapsed is not None:
            notify("times are read as differences (candump -t d) and added up")

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        return sum(bool(_LOG.match(line) or re.match(_SCREEN, line, re.IGNORECASE)) for line in lines)

    def entries(self) -> Entries:
        for block in self.text.blocks():
            yield from self._block(block)

    def _block(self, block: bytes) -> Entries:
        first = self.text.number
        plain = self._elapsed is None and not self.text.unterminated and b"#" in block[-200:]
        parsed = parse_log(block) if plain and len(block) >= 20 * MIN_BATCH else None
        if parsed is None or any(map(_SIDE_AS_CHANNEL.fullmatch, parsed[0].channels)):
            for line in block.split(b"\n")[:-1]:
                self.text.number += 1
                yield from self._line(line)
            return
        batch, others, starts = parsed

        def other(row: int) -> Entries:
            self.text.number = first + row + 1
            self.begun |= row >= len(others) or others[row] != row  # a frame came before it
            yield from self._line(block[starts[row] : starts[row + 1] - 1])

        yield from interleaved(batch, others, other)
        self.begun |= len(batch) > 0
        self.text.number = first + len(starts) - 1

    def _line(self, line: bytes) -> Iterable[Entry]:
        text = tidy(line)
        return self.take(text) if text else ()

    def read(self, line: str) -> Iterable[Entry]:
        if len(line) > _LONGEST:
            raise ValueError("too long for a candump line")
        if found := _LOG.match(line):
            frame = self._logged(found)
        elif found := re.match(_SCREEN, line, re.IGNORECASE):
            frame = self._shown(found)
        elif found := re.match(_DROPPED, line):
            return [Problem(GAP, f"candump {found[1]}", line=self.text.number)]
        elif found := re.match(_CHATTER, line):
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
        if found["data"].lower() == "remote request":
            return _frame(name, b"", length, None)
        try:
            data = _screen_data(found["data"], length)
        except ValueError:
            raise ValueError("the data is not whole bytes") from None
        if len(data) != length:
            raise ValueError(f"the length is {length} but there are {len(data)} data bytes")
        flags = (found["brs"] == "B") * BRS_FLAG | (found["esi"] == "E") * ESI_FLAG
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
        if self._elapsed is not None:
            time = self._elapsed = self._elapsed + time
        return time


def _has_deltas(lines: list[str]) -> bool:
    """Times from the start and times since the last frame look alike, but only the first keep rising."""
    times = [float(found[1]) for found in map(_SHORT_TIME.match, lines) if found]
    from_zero = times[:1] == [0]
    steps = [later - earlier for earlier, later in pairwise(times[1:] if from_zero else times)]
    rise, fall = sum(step for step in steps if step > 0), -sum(step for step in steps if step < 0)
    if not rise and not fall:
        return from_zero and len(steps) > 1 and times[1] > 0
    return sum(step < 0 for step in steps) * 10 > len(times) and fall * 3 > rise
