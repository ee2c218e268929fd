"""AT text, a line at a time, with the handshake words that have no line end."""

import re

from dissectors.events import AtKind, AtLine, Cause
from dissectors.scanner import Bad, Edge, Good, More, Scanner, Verdict

AT_ERRORS = {1: "format", 2: "unknown command", 3: "wrong operator", 4: "bad value"}
AT_KEYWORD = b"www.usr.cn"
AT_PORT = 48899
MAX_LINE = 256
_TEXT = re.compile(rb"[\t\x20-\x7e]{0,%d}" % MAX_LINE)
_WORDS = {b"+++": AtKind.ESCAPE, AT_KEYWORD: AtKind.KEYWORD}
_LINES = {
    AtKind.BLANK: r"\s*",
    AtKind.REQUEST: r"AT(?:\+(?P<verb>\w*)(?P<operator>=\?|[=?])?(?P<arguments>.*))?",
    AtKind.OK: r"\+?OK(?:=(?P<arguments>.*))?",
    AtKind.ERROR: r"\+?ERR(?:OR)?(?:[:=](?P<arguments>.*))?",
    AtKind.VALUE: r"\+(?P<verb>\w+):(?P<arguments>.*)",
    AtKind.IDENTITY: r"(?P<arguments>\d+\.\d+\.\d+\.\d+,[0-9A-F]{12},.*)",
}
_PATTERNS = {kind: re.compile(pattern, re.IGNORECASE) for kind, pattern in _LINES.items()}


def classify(text: str) -> AtLine:
    """Tell what one line, without its line end, is."""
    for kind, pattern in _PATTERNS.items():
        if found := pattern.fullmatch(text):
            parts = found.groupdict("")
            verb, operator = parts.get("verb", "").upper(), parts.get("operator", "")
            return AtLine(kind, text, verb, operator, parts.get("arguments", ""))
    return AtLine(AtKind.TEXT, text)


class AtDecoder(Scanner):
    """Bytes that are not printable ASCII are noise; a line starts at the next byte that is."""

    def judge(self, data: bytes, at: int, edge: Edge) -> Verdict:
        for word, kind in _WORDS.items():
            if data.startswith(word, at):
                return Good(len(word), AtLine(kind, word.decode()))
        last = at + 1 == len(data)
        if data[at] in b"aA" and (edge is Edge.FINAL if last else data[at + 1] in b"+A"):
            return Good(1, AtLine(AtKind.ACKNOWLEDGE, chr(data[at])))
        found = _TEXT.match(data, at)
        assert found is not None
        end, text = found.end(), found[0].decode()
        if end == len(data):
            if edge is Edge.OPEN:
                return More(end - at)
            line = classify(text)
            whole = edge is Edge.FINAL or text in ("a", "+ok", "+OK") or line.kind is AtKind.IDENTITY
            if not whole:
                return More(end - at)
            return Good(end - at, AtLine(AtKind.ACKNOWLEDGE, text) if text == "a" else line)
        if data[end] in b"\r\n":
            if data[end] == 0x0D and end + 1 == len(data) and edge is Edge.OPEN:
                return More(end + 1 - at)
            return Good(end - at + (2 if data.startswith(b"\r\n", end) else 1), classify(text))
        if len(text) == MAX_LINE:
            return Bad(1, Cause.TOO_LONG) if self.in_step else None
        return None
