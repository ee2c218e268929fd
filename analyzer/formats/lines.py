"""Text logs as lines, whatever their encoding and line ends, and the loop that every text format shares."""

import codecs
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import ClassVar

import numpy as np

from analyzer.core.entries import FILE_CUT, UNREADABLE, Entries, Entry, Notify, Problem
from analyzer.errors import InputError
from analyzer.formats.source import Source

MAX_LINE = 16 << 20
#: How many lines before the first data may be a title.
MAX_TITLE = 3
_HEAD_LINES, _HEAD_WIDTH = 400, 2000
_COMMENT = re.compile(r"#(?![A-Z/0]{3,6}[!?,;])|//|;|```")  # but #VALUE! is a spreadsheet's error
_CONTROLS = bytes([*range(1, 9), 11, *range(14, 26), *range(28, 32), 127])
_PLAIN = bytes([9, 10, 13, *range(32, 127)])
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DOUBLE_BYTE = re.compile(rb"[\x81-\xfe]{2}")
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\ufeff\u200b\u200e\u200f\x1a]")
_SPACES = re.compile(r"[\0\f\xa0\u2007\u2009\u202f\u3000]")
_DATA = re.compile(
    r"(?<!\w)[0-9a-f]{3,8}#|(?<![\w:.-])(?:(?:0x)?[0-9a-f]{2}[ ,]+){3}|^[0-9a-f]{10}|^\(\d+\.\d",
    re.IGNORECASE,
)
_FIELD = re.compile(r"\W*(?:[\d.:/-]*\d|(?:0x)?[0-9a-f]{2,8}x?|[tr]x)\W*", re.IGNORECASE)


def looks_like_data(line: str) -> bool:
    """Whether a line that cannot be read is damaged data rather than prose."""
    return _DATA.search(line[:_HEAD_WIDTH] + " ") is not None


def is_prose(line: str) -> bool:
    """Whether a line may be a title: it has no run of bytes, and is not mostly numbers and directions."""
    words = re.split(r"[\s,;|]+", line[:_HEAD_WIDTH])
    fields = sum(_FIELD.fullmatch(word) is not None for word in words)
    return not looks_like_data(line) and (fields < 3 or fields * 2 <= len(words))


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if the start of the file is text in it. Binary data can start like a mark."""
    marked = [name for mark, name in _MARKS if head.startswith(mark)]
    for name in marked or ("utf-16-le", "utf-16-be"):
        text = head[:4096].decode(name, "replace")
        plain = len(text.encode("ascii", "ignore").translate(None, _CONTROLS + b"\0"))
        if len(text) >= (0 if marked else 4) and plain >= len(text) * (0.5 if marked else 0.8):
            return name
    return None


def _unified(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    octets = np.frombuffer(data, np.uint8)
    if not (
        (octets[:-1] == 13) > (octets[1:] == 10)
    ).any():  # only pairs, and one byte is far quicker to find
        return data.replace(b"\r", b"") + b"\n" * data.endswith(b"\r")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def tidy(line: bytes) -> str:
    """A line as text, without what editors and terminals add unseen."""
    try:
        text = line.decode()
    except UnicodeDecodeError:
        try:
            text = line.decode("gb18030" if _DOUBLE_BYTE.search(line) else "cp1252")
        except UnicodeDecodeError:
            text = line.decode("cp1252", "replace")
    if not text.isprintable():
        text = _SPACES.sub(" ", _INVISIBLE.sub("", text))
    return text.strip()


class Text:
    """A source read as text."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.encoding = _wide_encoding(source.head)
        head = source.head.decode(self.encoding, "replace").encode() if self.encoding else source.head
        sample = head[:4096]
        #: Whether the start could be a log, if a damaged one, and whether it is nothing but text.
        self.possible = len(sample) - len(sample.translate(None, _CONTROLS)) <= 8 + len(sample) // 16
        self.certain = (
            len(sample.translate(None, _PLAIN)) <= len(sample) // 4
            and tidy(sample.translate(None, b"\t\r\n")).isprintable()
        )
        lines = _unified(head).split(b"\n") if self.possible else []
        #: The first lines that are not blank, for telling the format.
        self.head: list[str] = []
        for line in lines:
            if (text := tidy(line[:_HEAD_WIDTH])) and not text.startswith(("#", "```")):
                self.head.append(text)
                if len(self.head) == _HEAD_LINES:
                    break
        #: How many lines have been read; whoever takes `blocks` keeps it up to date.
        self.number = 0
        #: Set while the last line is being read, if it has no line end.
        self.unterminated = False

    def ends(self) -> str:
        """The ASCII characters of the file's start and, if it can be reached, of the whole lines at its end."""
        tail = re.split(rb"[\r\n]", self.source.tail(), maxsplit=1)[-1]
        return (self.source.head + b"\n" + tail).replace(b"\0", b"").decode("ascii", "replace")

    def transcoded(self, scale: int = 1) -> Iterator[bytes]:
        """The bytes of the file, turned into UTF-8 if they are UTF-16 or UTF-32."""
        if self.encoding is None:
            return self.source.blocks(scale)
        return (
            text.encode() for text in codecs.iterdecode(self.source.blocks(scale), self.encoding, "replace")
        )

    def blocks(self, scale: int = 1) -> Iterator[bytes]:
        """Whole lines, each ending in LF, from `scale` blocks of the source at a time."""
        held, after_return = [b""], False
        for data in self.transcoded(scale):
            split_pair = after_return and data.startswith(b"\n")
            after_return = data.endswith(b"\r")
            data = _unified(data[1:] if split_pair else data)
            first, last = data.find(b"\n"), data.rfind(b"\n") + 1
            if sum(map(len, held)) + (first if last else len(data)) > MAX_LINE:
                where = f"{self.source.name}: line {self.number + 1}"
                raise InputError(f"{where} is longer than the limit of {MAX_LINE >> 20} MiB")
            if last:
                yield b"".join([*held, memoryview(data)[:last]])
                held = []
            held.append(data[last:])
        if rest := b"".join(held):
            self.unterminated = True
            yield rest + b"\n"

    def lines(self) -> Iterator[str]:
        for block in self.blocks():
            for line in block.split(b"\n")[:-1]:
                self.number += 1
                yield tidy(line)


class LineFormat(ABC):
    """A text format. `read` takes one line and raises ValueError, with the reason, if it cannot."""

    name: ClassVar[str]
    #: Whether times are those of a clock with no date.
    time_of_day = False
    #: Whether its lines are too weak as evidence, so that a framing must fit its bytes too.
    needs_framing = False

    def __init__(self, text: Text, notify: Notify) -> None:
        self.text = text
        self.notify = notify
        #: Whether a line of data has been read, after which nothing is a title.
        self.begun = False
        self._titles = 0

    @classmethod
    @abstractmethod
    def claims(cls, lines: list[str]) -> int:
        """How many of a file's first lines are surely in this format."""

    @abstractmethod
    def read(self, line: str) -> Iterable[Entry]: ...

    @classmethod
    def with_option(cls, text: Text, notify: Notify, option: str) -> "LineFormat":
        """The reader for ``--input-format NAME:OPTION``."""
        raise InputError(f"the input format {cls.name} takes nothing after a colon")

    def doubt(self) -> str:
        """Why the file has two readings, if it has. It is then read only in a format that the user names."""
        return ""

    def warn_if_cut(self, data: bytes) -> None:
        """For the data of a frame whose length the line does not give."""
        if self.text.unterminated and len(data) < 8:
            self.notify(f"line {self.text.number}, the last, has no line end: its data may be cut short")

    def require_whole_byte(self, line: str) -> None:
        """A file that ends in one hex digit has lost the other, unless its writer leaves out leading zeros."""
        if self.text.unterminated and re.search(r"(?:^|\W|0x)[0-9A-Fa-f]$", line[-3:]):
            if not re.search(r"(?:^|\s|0x)[0-9A-Fa-f][\s,]", line[-_HEAD_WIDTH:]):
                raise ValueError("the last byte is not whole")
            self.warn_if_cut(b"")

    def pause(self, line: str | None) -> Iterable[Entry]:
        """What must come out before an unreadable `line` is reported, or at the end of the file."""
        return ()

    def entries(self) -> Entries:
        for line in self.text.lines():
            if line:
                yield from self.take(line)
        yield from self.pause(None)

    def take(self, line: str) -> Iterable[Entry]:
        try:
            entries = self.read(line)
        except ValueError as error:
            return self.refuse(line, str(error))
        self.begun = True
        return entries

    def refuse(self, line: str, why: str) -> list[Entry]:
        if _COMMENT.match(line):
            return []
        number, shown = self.text.number, line if len(line) <= 80 else line[:77] + "..."
        if not self.begun and self._titles < MAX_TITLE and is_prose(line):
            self._titles += 1
            self.notify(f"line {number} is taken as a title: {shown}")
            return []
        if self.text.unterminated:
            problem = Problem(FILE_CUT, f"the file is cut short in this line: {shown}", line=number)
        else:
            problem = Problem(UNREADABLE, f"{why}: {shown}", line=number)
        return [*self.pause(line), problem]


def matching(pattern: re.Pattern[str], lines: list[str]) -> int:
    return sum(pattern.match(line) is not None for line in lines)
