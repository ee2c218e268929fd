"""Hex as people paste it: ``AA 55``, ``aa55``, ``0xAA, 0x55``, ``AA-55``, ``\\xaa\\x55``, a C array."""

import codecs
import re
from collections.abc import Iterable
from itertools import pairwise

from analyzer.core.entries import Chunk, Entry, Notify
from analyzer.formats.lines import MAX_TITLE, Text, looks_like_data
from analyzer.formats.stencil_lines import StencilLines
from analyzer.formats.stencils import Fields
from dissectors.scanner import Edge

NOT_HEX = "not whole bytes in hex"
_REMARK = re.compile(r"/\*[^*]*\*/|(?://|\s#|\s<-|←).*|^[\w \[\]*]+=\s*(?=[{\[])")
_LITERAL = re.compile(r"""(?:bytearray\()?b(['"])((?:(?!\1)[ -\[\]-~]|\\x[0-9a-f]{2}|\\[nrt\\'"])*+)\1\)?""")
_PUNCTUATION = str.maketrans(dict.fromkeys("{}[]()<>\"',;:|_-\u2013\u2014\u2212\u201c\u201d\uff0c", " "))
_MARKED_DIGIT = re.compile(r"(?:\b0x|\\x)([0-9a-f])\b", re.IGNORECASE)
_MARK = re.compile(r"0x(?=[0-9a-f])|\\x|\$|(?<=[0-9a-f]{2})h\b", re.IGNORECASE)
_DATE_OR_TIME = re.compile(r"\d{4}-\d\d-\d\d\b|\d\d?:\d\d:\d\d(?![:\w])")
_LONE_DIGIT = re.compile(r"\b(?=\w\b)")
_SHORT_TOKENS = re.compile(r"(?=.*[a-f])(?:[0-9a-f]{1,2}[ ,]+){4}", re.IGNORECASE)
_COLUMN_GAP, _WIDEST_DUMP = re.compile(r"\s{2,}|\t"), 200
_NOT_ALPHANUMERIC = re.compile(rb"[^0-9A-Za-z]")
#: Fewer first bytes than this may count up by chance.
_COUNTED = 5
#: A table in source code has numbers of 16 bits, which are no list of bytes.
_WORD_IN_CODE = re.compile(r"0x[0-9A-Fa-f]{4}[:,]")
#: A table whose numbers are all below this is no traffic, though some framing may fit it.
SMALL = 32
_PADDED = re.compile(r"\b0[0-9A-Fa-f]\b|\w{3}")


def _without_text_column(line: str) -> str:
    """A dump shows its bytes again as text, which can look like more hex. The column is told by its content."""
    for gap in _COLUMN_GAP.finditer(line, 0, _WIDEST_DUMP):
        if len(line) - gap.end() > gap.start() // 2 + 2:
            continue  # too long to be the text of what precedes it
        try:
            data = bytes.fromhex(line[: gap.start()].replace("-", " "))
        except ValueError:
            break
        column = line[gap.end() :].rstrip()
        if len(gap[0]) < 3 and gap[0] != "\t" and len(column) == 2 and column.isalnum():
            continue  # one more byte
        if data and any(shows(text, data) for text in (column, column[1:-1])):
            return line[: gap.start()]
    return line


def shows(column: str, data: bytes) -> bool:
    """Whether `column` has the letters and digits among these bytes, and no others."""
    fits = len(data.strip()) // 2 <= len(column) <= len(data)
    return (
        fits
        and _NOT_ALPHANUMERIC.sub(b"", column.encode()) == _NOT_ALPHANUMERIC.sub(b"", data)
        and bool(column)
    )


class Counters:
    """Takes off the line counter or offset that some programs put before the bytes, as in ``000040-07 03``.

    A file has one if its first lines all start with a number that is written unlike the bytes and that rises, or
    with one that counts up by one in decimal.
    """

    _LEAD = re.compile(
        r"([0-9a-f]{1,10})(\s*[-:)|]\s*|[,;]|\s+)(?=(?:0x)?[0-9a-f]{2}(?:[ ,]|$))", re.IGNORECASE
    )

    def __init__(self, lines: list[str], notify: Notify) -> None:
        lines = [line for line in lines if looks_like_data(line) or self._LEAD.match(line)]
        leads = [found for found in map(self._LEAD.match, lines) if found]
        marked = all(found[2].strip() for found in leads) and any(" " in f.string[f.end() :] for f in leads)
        wide = all(len(found[1]) > 2 for found in leads)
        numbers = [int(found[1], 16) for found in leads]
        rises = sum(later > earlier for earlier, later in pairwise(numbers))
        rising = rises * 10 >= (len(leads) - 1) * 9 and (marked or rises > 0)
        apart = (marked or wide) and len(leads) * 10 >= len(lines) * 9 > 0
        digits = [found[1] for found in leads]
        first = int(digits[0]) if len(lines) >= _COUNTED and digits and digits[0].isdecimal() else None
        counting = first is not None and digits == [str(first + n) for n in range(len(lines))]
        self._present = (apart and rising) or counting
        if self._present:
            notify(f"the number that starts each line, such as {leads[0][1]}, is a counter and is left out")
        elif apart and wide:
            notify(
                f"the group that starts each line, such as {leads[0][1]}, is read as bytes; "
                f"if it is a CAN ID, give --input-format frame-lines:id,data"
            )

    def without(self, line: str) -> str:
        found = self._LEAD.match(line) if self._present else None
        return line[found.end() :] if found else line


def hex_bytes(text: str, unpadded: bool = False) -> bytes:
    """Raises ValueError. With `unpadded`, a single digit is a byte."""
    if "  " in text or "\t" in text:
        text = _without_text_column(text)
    try:
        return bytes.fromhex(text)
    except ValueError:
        pass
    if text.startswith("b") and (literal := _LITERAL.fullmatch(text)):
        return codecs.decode(literal[2], "unicode_escape").encode("latin-1")
    if _DATE_OR_TIME.match(text):
        raise ValueError(NOT_HEX)
    text = _MARK.sub(" ", _MARKED_DIGIT.sub(r" 0\1", _REMARK.sub(" ", text))).translate(_PUNCTUATION)
    try:
        return bytes.fromhex(_LONE_DIGIT.sub("0", text) if unpadded else text)
    except ValueError:
        raise ValueError(NOT_HEX) from None


def whole_bytes(text: str) -> bytes:
    """What is left of a line of hex that ends in the middle of a byte."""
    for cut in range(1, 4):
        try:
            return hex_bytes(text[:-cut])
        except ValueError:
            continue
    return b""


def _unpadded(lines: list[str]) -> bool:
    """Arduino's ``print(x, HEX)`` drops leading zeros. A file that never has one is taken to be like that."""
    data = [line for line in lines if looks_like_data(line) or _SHORT_TOKENS.match(line)]
    return bool(data) and not any(map(_PADDED.search, data))


def _is_grid(lines: list[str]) -> bool:
    """Whether these are small numbers, some of one digit, as in a matrix or a puzzle."""
    words = re.findall(r"\b[0-9A-Fa-f]{1,2}\b", " ".join(lines))
    return any(len(word) == 1 for word in words) and all(int(word, 16) < SMALL for word in words)


class PastedHex(StencilLines):
    """``AA C2 03 01 11 22 55``. Where only silence ends a packet, each line is one."""

    name = "hex"

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self._unpadded = _unpadded(text.head)
        self._counters = Counters(text.head, notify)

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        lines = list(map(Counters(lines, lambda text: None).without, lines))
        unpadded, verdicts = _unpadded(lines), []
        if unpadded and _is_grid(lines):
            return 0
        for line in lines:
            try:
                verdicts += [not _WORD_IN_CODE.search(line)] if hex_bytes(line, unpadded) else []
            except ValueError:
                if not line.startswith(("//", ";")):
                    verdicts.append(line is lines[-1] and len(whole_bytes(line)) > 1)
        titles = [*verdicts[:MAX_TITLE], True].index(True)
        return sum(verdicts) if sum(verdicts) * 2 >= len(verdicts) - titles else 0

    def read(self, line: str) -> Iterable[Entry]:
        data = hex_bytes(self._counters.without(line), self._unpadded)
        return [Chunk(None, data)] if data else []

    def fields(self, line: str) -> Fields | None:
        """A wide gap may start a text column, and three bytes with colons may be a time; only the digits tell."""
        start = len(line) - len(self._counters.without(line))
        if _COLUMN_GAP.search(line, start) or re.search(r"^\w\w?:\w\w:\w\w(?!:)|^\w{4}-", line[start:]):
            return None
        return Fields([(start, len(line))], unused=[(0, start)])

    def pause(self, line: str | None) -> Iterable[Entry]:
        if line is not None and self.text.unterminated:
            return [Chunk(None, whole_bytes(line), edge=Edge.FINAL)]
        return [Chunk(None, b"", edge=Edge.FINAL)] if line and looks_like_data(line) else []
