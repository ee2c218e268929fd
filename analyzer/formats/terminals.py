"""Logs of terminal programs and serial sniffers: a stamped heading, then the bytes as hex or as text."""

import re
from abc import abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from itertools import pairwise

from analyzer.core.entries import FILE_CUT, GAP, SERIAL, Chunk, Entry, Notify, Problem
from analyzer.formats.bulk_terminal import BulkTerminal
from analyzer.formats.clock import STAMP, undated
from analyzer.formats.counts import announce, counted_seconds, unit_of
from analyzer.formats.lines import Text, looks_like_data, matching
from analyzer.formats.pasted_hex import NOT_HEX, Counters, hex_bytes, whole_bytes
from analyzer.formats.source import BLOCK
from analyzer.formats.wording import RECEIVED, SENT, direction_of
from dissectors.scanner import Edge

_SPACED_HEX = re.compile(r"(?:[0-9A-Fa-f]{2}(?: +|$))++$")
_CONTROL_NAMES = {"<CR>": "\r", "<LF>": "\n", "<HT>": "\t", "<NUL>": "\0", "<ESC>": "\x1b"}


class SnifferPorts:
    """Gives directions to the ports of a sniffer, whose names may not tell."""

    def __init__(self, notify: Notify) -> None:
        self._notify = notify
        self._known: dict[str, tuple[bool | None, str]] = {"": (None, SERIAL)}

    def place(self, name: str) -> tuple[bool | None, str]:
        """The direction and the channel."""
        if name not in self._known:
            sent = direction_of(name)
            free = [side for side in (True, False) if (side, SERIAL) not in self._known.values()]
            if sent is None and free:
                sent = free[0]
                self._notify(f"{name} is shown as {'tx' if sent else 'rx'}")
            self._known[name] = sent, name if sent is None else SERIAL
        return self._known[name]


class Terminal(BulkTerminal):
    """Gathers the lines under each heading into one chunk."""

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self.ports = SnifferPorts(notify)
        self.time_of_day = undated([line for line in text.head if self.HEADING.match(line)])
        #: How many more bytes its heading announced, if it says.
        self.missing_bytes: int | None = None

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        return matching(cls.HEADING, lines)

    @abstractmethod
    def heading(self, found: re.Match[str]) -> list[Entry]:
        """Call `open`, and `add` any data on the line."""

    def body(self, line: str) -> bytes:
        return hex_bytes(line)

    def read(self, line: str) -> Iterable[Entry]:
        if found := self.HEADING.match(line):
            self.begun = True
            return self.heading(found)
        if self.chunk is None:
            raise ValueError("no heading with a time or direction comes before it")
        return self.add(self.body(line))

    def open(
        self, time: float | None, sent: bool | None, data: bytes = b"", channel: str = SERIAL
    ) -> list[Entry]:
        done = self.close()
        self.chunk = Chunk(time, b"", sent, channel)
        return done + self.add(data)

    def add(self, data: bytes) -> list[Entry]:
        self.data += data
        if self.missing_bytes is not None:
            self.missing_bytes -= len(data)
        return self._release(Edge.OPEN) if len(self.data) >= BLOCK else []

    def close(self, cause: str = GAP) -> list[Entry]:
        chunk, missing, self.missing_bytes = self.chunk, self.missing_bytes or 0, None
        done = self._release(Edge.FINAL if missing > 0 else Edge.BOUNDARY)
        if chunk and missing > 0:
            detail = f"the log is cut short: {missing} of the bytes that a heading announced are missing"
            done.append(Problem(cause, detail, chunk.time, chunk.sent, chunk.channel, self.text.number))
        self.chunk = None
        return done

    def _release(self, edge: Edge) -> list[Entry]:
        chunk, data, self.data = self.chunk, bytes(self.data), bytearray()
        if chunk is None or not (data or edge is Edge.FINAL):
            return []
        return [Chunk(chunk.time, data, chunk.sent, chunk.channel, edge)]

    def pause(self, line: str | None) -> Iterable[Entry]:
        if line is None:
            return self.close(FILE_CUT)
        if not (looks_like_data(line) or self.text.unterminated or self.HEADING.match(line)):
            return self._release(Edge.BOUNDARY)
        done: list[Entry] = []
        shorter = line[:-1].rstrip() if self.text.unterminated else ""
        if found := self.HEADING.match(shorter or line):
            try:
                done = self.heading(found)
            except ValueError:  # the heading still says whose bytes were lost
                done = self.close()
                self.chunk = Chunk(None, b"", direction_of(found.groupdict().get("side") or ""))
        elif shorter:
            self.data += whole_bytes(line)
        self.missing_bytes = None
        return done + self._release(Edge.FINAL)

    def shown(self, text: str, textual: bool | None = None) -> bytes:
        """The bytes behind a line from a program that shows either hex or text."""
        if textual is None and text:
            textual = not _SPACED_HEX.match(text) and not looks_like_data(text)
        self.textual = textual
        if not textual:
            return hex_bytes(text)
        if "<" in text and any(name in text for name in _CONTROL_NAMES):
            for name, character in _CONTROL_NAMES.items():
                text = text.replace(name, character)
            return text.encode()
        return text.encode() + (b"" if text in ("", "+++", "a") else b"\r\n")


class Socat(Terminal):
    """``> 2026/03/02 09:15:02.000100000  length=8 from=0 to=7``, then hex, from ``socat -x`` or ``-x -v``."""

    name = "socat"
    REPEATS = IGNORES_REST = True
    HEADING = re.compile(rf"(?P<side>[<>])\s+(?P<stamp>{STAMP})\s+length=(?P<length>\d{{1,9}})\s+from=")
    _CHATTER = re.compile(rf"--$|{STAMP} socat\[\d+")
    _ROW = re.compile(r"((?:[0-9a-f]{2} )++) .*", re.IGNORECASE)
    _NINE_DIGITS = re.compile(r"\.(\d{3})(\d{6})\b")

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        # Version 1.7.4 pads microseconds to nine digits.
        fractions = (self._NINE_DIGITS.search(line) for line in text.head if self.HEADING.match(line))
        self._padded = all(found[1] == "000" for found in fractions if found)

    def read(self, line: str) -> Iterable[Entry]:
        return () if self._CHATTER.match(line) else super().read(line)

    def heading(self, found: re.Match[str]) -> list[Entry]:
        stamp = self._NINE_DIGITS.sub(r".\2", found["stamp"]) if self._padded else found["stamp"]
        done = self.open(self.clock.seconds(stamp), found["side"] == ">")
        self.missing_bytes = int(found["length"])
        return done

    def body(self, line: str) -> bytes:
        row = self._ROW.fullmatch(line)
        try:
            return bytes.fromhex(row[1] if row else line)
        except ValueError:
            raise ValueError(f"{NOT_HEX} (socat needs -x)") from None


class Jpnevulator(Terminal):
    """``2026-03-02 09:15:02.100000: /dev/ttyS0``, then hex, with or without --ascii and --byte-count."""

    name = "jpnevulator"
    REPEATS = True
    HEADING = re.compile(r"(?P<stamp>\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.\d{6}):(?:\s+(?P<side>\S+))?$")
    _COUNT = re.compile(r"[0-9A-Fa-f]{8}\t")

    def heading(self, found: re.Match[str]) -> list[Entry]:
        sent, channel = self.ports.place(found["side"] or "")
        return self.open(self.clock.seconds(found["stamp"]), sent, channel=channel)

    def body(self, line: str) -> bytes:
        return hex_bytes(line[9 if self._COUNT.match(line) else 0 :].partition("\t")[0])


class PyserialSpy(Terminal):
    """``000000.031 RX   0000  01 01 01 01 90 48                                 .....H``"""

    name = "pyserial-spy"
    HEADING = re.compile(
        r"(?P<time>\d{6,12}\.\d{3})\s+(?:(?P<side>[TR]X)\s+(?P<offset>[0-9A-F]{4,})\s+"
        r"(?P<data>(?:[0-9A-F]{2}(?: {1,2}|$)){1,16}+)(?P<rest>.*)|RX\s+<empty>|(?![TR]X)[A-Z-]{2,4}\s+\S)",
        re.IGNORECASE,
    )

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        """Any short word after a time would pass for a control line."""
        own = any(found and (found["side"] or "Q-" in found[0]) for found in map(cls.HEADING.match, lines))
        return super().claims(lines) if own else 0

    def heading(self, found: re.Match[str]) -> list[Entry]:
        if found["side"] is None:  # a control line, a query or a read that timed out
            return []
        data = bytes.fromhex(found["data"])
        if len(data) < 16 and found["rest"][:1].strip():
            raise ValueError(NOT_HEX)
        sent = found["side"].upper() == "TX"
        if int(found["offset"], 16) and self.chunk and self.chunk.sent == sent:
            return self.add(data)
        return self.open(float(found["time"]), sent, data)

    def body(self, line: str) -> bytes:
        raise ValueError("not a line of a spy:// log")


class NetAssist(Terminal):
    """``[2026-03-02 09:15:02.210]# RECV HEX FROM 192.0.2.7 :1234>``, then hex or text."""

    name = "netassist"
    REPEATS = True
    HEADING = re.compile(
        rf"\[(?P<stamp>{STAMP})\]#\s*(?:(?P<side>SEND|RECV)\s+(?P<view>HEX|ASCII)(?:/(?P<length>\d{{1,9}}))?"
        r"(?:\s+(?:FROM|TO)\s+(?P<peer>[\d.]+\s*:\d+))?)?",
        re.IGNORECASE,
    )

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self._peers: dict[str, str] = {}

    def heading(self, found: re.Match[str]) -> list[Entry]:
        if found["side"] is None:  # the program's own report, such as of a new connection
            return self.close()
        channel = SERIAL
        if found["peer"]:  # each peer is a stream of its own
            peer = "".join(found["peer"].split())
            channel = self._peers.setdefault(peer, peer if self._peers else SERIAL)
        done = self.open(self.clock.seconds(found["stamp"]), direction_of(found["side"]), channel=channel)
        self.textual = found["view"].upper() == "ASCII"
        self.missing_bytes = int(found["length"]) if found["length"] and not self.textual else None
        return done

    def body(self, line: str) -> bytes:
        return self.shown(line, self.textual)


class Sscom(Terminal):
    """``[09:15:02.100]发→◇AA C0 FF 07 55 □``, also in English, and as read in a Western code page."""

    name = "sscom"
    REPEATS = True
    HEADING = re.compile(
        rf"\[(?P<stamp>{STAMP})\]\s*(?P<side>发|收|發|OUT|IN|·¢|ÊÕ)(?:→◇|←◆|¡ú¡ó|¡û¡ô)(?P<data>.*)"
    )

    def heading(self, found: re.Match[str]) -> list[Entry]:
        time, data = self.clock.seconds(found["stamp"]), self.shown(_without_end_mark(found["data"]))
        return self.open(time, found["side"] in ("发", "發", "OUT", "·¢"), data)

    def body(self, line: str) -> bytes:
        return self.shown(_without_end_mark(line), self.textual)


def _without_end_mark(text: str) -> str:
    return text.removesuffix("□").removesuffix("¡õ").strip()


class Docklight(Terminal):
    """``02.03.2026 09:15:02.100 [TX] - AA C0 FF 07 55``; a remark may follow after two spaces."""

    name = "docklight"
    REPEATS = True
    HEADING = re.compile(
        rf"(?:(?P<stamp>{STAMP})\s+)?\[(?P<side>[^\]]{{1,20}})\] [-\u2013](?:\s+(?P<data>.*))?$"
    )
    _REMARK = re.compile(r"((?:[0-9A-Fa-f]{2} )++) \s*(?![0-9A-Fa-f]{2}\b)\S.*")
    _DECIMAL = re.compile(r"(?:[0-2]\d\d(?: |$)){2,}+$")

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        """A word in brackets and a dash start many lines of prose, so a time or a direction is needed too."""
        headings = filter(None, map(cls.HEADING.match, lines))
        return sum(bool(found["stamp"]) or direction_of(found["side"]) is not None for found in headings)

    def heading(self, found: re.Match[str]) -> list[Entry]:
        time = self.clock.seconds(found["stamp"]) if found["stamp"] else None
        self.textual = None
        data = self.body(found["data"] or "")
        sent, channel = self.ports.place(found["side"])
        return self.open(time, sent, data, channel)

    def body(self, line: str) -> bytes:
        if self._DECIMAL.match(line):
            return bytes(map(int, line.split()))
        remarked = self._REMARK.fullmatch(line)
        return self.shown(remarked[1] if remarked else line, self.textual)


class UsrProgram(Terminal):
    """``2025-04-25,10:17:24:174: [TX]:AT+RSTIM?``; the stamp may stand on a line of its own."""

    name = "usr-config"
    HEADING = re.compile(
        rf"(?=.)(?:(?P<stamp>{STAMP}):\s*)?(?:\[(?P<side>[TR]X)\]\s?[:\uff1a]\s*(?P<data>.*))?$",
        re.IGNORECASE,
    )
    _time: float | None = None

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        return sum(bool(found and found["side"]) for found in map(cls.HEADING.match, lines))

    def heading(self, found: re.Match[str]) -> list[Entry]:
        if found["stamp"]:
            self._time = self.clock.seconds(found["stamp"])
        if found["side"] is None:
            return self.close()
        return self.open(self._time, direction_of(found["side"]), self.shown(found["data"]))

    def body(self, line: str) -> bytes:
        return self.shown(line, self.textual)


class TaggedHex(Terminal):
    """``09:15:02.100 TX: AA C0 FF 07 55``: hex after a time, a direction or both, as scripts print it."""

    name = "tagged-hex"
    REPEATS = True
    HEADING = re.compile(
        rf"(?:[\[(]?(?:(?P<stamp>(?>{STAMP}))|(?P<time>\d{{1,12}}\.\d+))(?:[\])]:?\s*|:?\s+)(?:->\s*)?)?"
        rf"(?:\[?(?P<side>{SENT}|{RECEIVED})\]?(?:\s*[:\uff1a]\s*|\s+))?(?<=.)"
        r"(?P<data>(?:\d{1,10}[-:)] ?)?(?:0x)?[0-9a-f]{2}(?:[0-9a-f]{2}|[\s,-]|$).*)",
        re.IGNORECASE,
    )
    #: XCOM and HTerm put the time on a line of its own.
    _TIME_ALONE = re.compile(rf"\[?(?P<stamp>{STAMP})\]?:?$")
    _time_above: float | None = None

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self.time_of_day = undated(
            [line for line in text.head if self.HEADING.match(line) or self._TIME_ALONE.match(line)]
        )
        headings = list(filter(None, map(self.HEADING.match, text.head)))
        self._counters = Counters([found["data"] for found in headings], notify)
        times = [found["time"] for found in headings if found["time"]]
        self._unit = unit_of(times) or "seconds"
        announce(self._unit, times, notify)

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        """A file whose lines only start like hex, such as ``RX 13 bytes: AA ...``, is for the general reader."""
        tails = [found["data"] for found in map(cls.HEADING.match, lines) if found]
        tails += [
            below
            for line, below in pairwise(lines)
            if cls._TIME_ALONE.match(line) and not cls.HEADING.match(below)
        ]
        counters, whole = Counters(tails, lambda text: None), 0
        for tail in tails:
            with suppress(ValueError):
                hex_bytes(counters.without(tail))
                whole += 1
        return len(tails) if whole * 4 >= (len(tails) - 1) * 3 and (whole or len(lines) == 1) else 0

    def read(self, line: str) -> Iterable[Entry]:
        if found := self._TIME_ALONE.match(line):
            self._time_above = self.clock.seconds(found["stamp"])
            return self.open(self._time_above, None)
        return super().read(line)

    def heading(self, found: re.Match[str]) -> list[Entry]:
        time = self.clock.seconds(found["stamp"]) if found["stamp"] else self._time_above
        time = counted_seconds(found["time"], self._unit) if found["time"] else time
        return self.open(
            time, direction_of(found["side"] or ""), hex_bytes(self._counters.without(found["data"]))
        )


TERMINALS = (Socat, Jpnevulator, PyserialSpy, NetAssist, Sscom, Docklight, UsrProgram)
