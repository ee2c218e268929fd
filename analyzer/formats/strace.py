"""What strace shows of a program's reads and writes. Each file descriptor is a channel.

Descriptors that the trace shows to be ordinary files, and the program's own output, are left out.
"""

import codecs
import re
from collections.abc import Iterable

from analyzer.core.entries import GAP, Chunk, Entries, Entry, Notify, Problem
from analyzer.formats.clock import Clock
from analyzer.formats.lines import LineFormat, Text, matching
from dissectors.scanner import Edge

_LINE = re.compile(
    r"(?:\[pid +(?P<thread>\d+)\] |(?P<process>\d+) +)?"
    r"(?:(?P<stamp>\d\d:\d\d:\d\d(?:\.\d+)?) |(?P<time>\d{1,12}\.\d+) )?"
    r"(?:(?P<call>\w+\(.*(?:\) += (?:-?\d|\?).*|<(?:unfinished|detached) \.\.\.>))|<\.\.\. \w+ resumed> ?(?P<rest>.*)"
    r"|\+\+\+ .* \+\+\+|--- .* ---|strace: .*)$"
)
_STRING = r'"((?:[ !#-\[\]-~]|\\(?:[0-3]?[0-7]{1,2}|x[0-9a-f]{2}|[tnvfr"\\]))*+)"'
_TRANSFER = re.compile(r"(read|write|recv|send)(?:v|from|to|msg)?\((\d+)(?:<(.*?)>)?, (.*)\) += (\d{1,9})\b")
_OPEN = re.compile(r'open\w*\([^"]*"([^"]*)".*\) += (\d+)')
#: After one of these calls, a descriptor is no ordinary file: it is closed, or has proved to be a terminal.
_NO_FILE = re.compile(r"(?:close|ioctl(?=\(\d+, .*TC[GS]ETS.*\) += 0))\((\d+)")
_UNFINISHED = " <unfinished ...>"
#: How many threads may be inside a call at once.
_MAX_THREADS = 1024


def _is_ordinary(path: str) -> bool:
    """Whether it is a file with no wire behind it. A link to a pseudo-terminal may be in any folder."""
    path = re.sub(r"\\x([0-9a-f]{2})", lambda found: chr(int(found[1], 16)), path)
    return not re.search(r"^/dev/(?!u?random|null)|(?:^|/)(?:tty|pty)[^./]*$|^\w[\w-]*:", path)


class Strace(LineFormat):
    """``09:41:07.250000 read(3, "\\\\252\\\\300\\\\377\\\\7U", 64) = 5``"""

    name = "strace"

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self._clock = Clock(notify)
        lines = list(filter(None, map(_LINE.match, text.head)))
        self.time_of_day = any(found["stamp"] for found in lines)
        #: With -r, each time is the difference from the line before.
        self._adding = any(found["time"] and not float(found["time"]) for found in lines[:1])
        self._time = 0.0
        self._unfinished: dict[str | None, str] = {}
        self._files: set[str] = set()
        self._others = 0

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        return matching(_LINE, lines) if any(re.search(r"\w\(\d.*\) += \d", line) for line in lines) else 0

    def entries(self) -> Entries:
        yield from super().entries()
        if self._others:
            self.notify(
                f"lines left out as other calls, or reads and writes of ordinary files: {self._others}"
            )

    def read(self, line: str) -> Iterable[Entry]:
        found = _LINE.match(line)
        if found is None:
            raise ValueError("not a line of strace")
        time = self._clock.seconds(found["stamp"]) if found["stamp"] else None
        if found["time"]:
            time = self._time = float(found["time"]) + (self._time if self._adding else 0)
        thread, call = found["thread"] or found["process"], found["call"] or ""
        if call.endswith(_UNFINISHED) and len(self._unfinished) < _MAX_THREADS:
            self._unfinished[thread] = call.removesuffix(_UNFINISHED)
            return ()
        if found["rest"] is not None:
            if thread not in self._unfinished and '"' in found["rest"]:
                raise ValueError("the start of this call is missing")
            call = self._unfinished.pop(thread, "") + found["rest"]
        entries = self._transfer(call, time)
        self._others += not entries
        if (opened := _OPEN.match(call)) and _is_ordinary(opened[1]):
            self._files.add(opened[2])
        elif reused := opened or _NO_FILE.match(call):
            self._files.discard(reused.groups()[-1])
        return entries

    def _transfer(self, call: str, time: float | None) -> list[Entry]:
        found = _TRANSFER.match(call)
        if found is None:
            return []
        verb, descriptor, path, arguments, size = found.groups()
        if _is_ordinary(path) if path else descriptor in self._files:
            return []
        vector = "iov_base=" in arguments
        strings = re.findall("iov_base=" + _STRING if vector else "^" + _STRING, arguments)
        if not strings and int(size):
            raise ValueError("its bytes are not shown as a string")
        # What follows a string that strace cut short does not join on to it.
        whole = arguments.partition('"...')[0].count("iov_base=") if vector else 1
        data = codecs.decode("".join(strings[:whole]), "unicode_escape").encode("latin-1")[: int(size)]
        if not data or descriptor in ("1", "2") or data.startswith(b"\x7fELF"):
            return []
        chunk = Chunk(time, data, verb in ("write", "send"), f"fd{descriptor}")
        if len(data) == int(size):
            return [chunk]
        chunk.edge = Edge.FINAL
        detail = f"strace left out {int(size) - len(data)} bytes; run it with -s 65536"
        return [chunk, Problem(GAP, detail, time, chunk.sent, chunk.channel, self.text.number)]
