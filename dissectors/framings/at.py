"""The converters' AT dialogue: lines of text, and a few words of the handshake that have no line end.

Bytes that are not printable ASCII are noise, and a line starts at the next byte that is.
"""

import re
from functools import cache
from typing import Any, Self

from dissectors.events import AtKind, AtLine, Cause, Item
from dissectors.fit import Evidence, SampleFit
from dissectors.framings.base import Framing
from dissectors.layout.fields import TextPart, matched
from dissectors.layout.layer import Layer
from dissectors.scanner import Bad, Edge, Good, More, Verdict

AT_ERRORS = {1: "format", 2: "unknown command", 3: "wrong operator", 4: "bad value"}
AT_KEYWORD = b"www.usr.cn"
AT_PORT = 48899
MAX_LINE = 256
_PRINTABLE = re.compile(rb"[\t\x20-\x7e]*", re.IGNORECASE)
_ESCAPE = b"+++"
#: The pattern of each kind of line, in either case.
LINES = {
    AtKind.BLANK: r"\s*",
    AtKind.REQUEST: r"AT(?:\+(?P<verb>\w*)(?P<operator>=\?|[=?])?(?P<arguments>.*))?",
    AtKind.OK: r"\+?OK(?:=(?P<arguments>.*))?",
    AtKind.ERROR: r"\+?ERR(?:OR)?(?:[:=](?P<arguments>.*))?",
    AtKind.VALUE: r"\+(?P<verb>\w+):(?P<arguments>.*)",
    AtKind.IDENTITY: r"(?P<arguments>\d+\.\d+\.\d+\.\d+,[0-9A-F]{12},.*)",
}


class _AtLayer(Layer):
    def do_dissect(self: Any, s: bytes) -> bytes:
        """Unlike Scapy's own, go on at the end of the input, so that absent parts come out empty."""
        for field in self.fields_desc:
            s, self.fields[field.name] = field.getfield(self, s)
        self.explicit = 1
        return s


class AtRequest(_AtLayer):
    """``AT+CANMODE=NORMAL\\r``. The operator is ``=`` when there are arguments, unless you set it."""

    title = "AT request"
    layout = (
        TextPart("prefix", b"AT+", rb"AT\+?"),
        TextPart("verb", b"", rb"\w*"),
        TextPart("operator", lambda arguments: b"=" if arguments else b"", rb"=\?|[=?]"),
        TextPart("arguments", b"", rb"[^\r\n]*"),
        TextPart("end", b"\r", rb"\r\n?|\n"),
    )


class AtReply(_AtLayer):
    """``\\r\\n+PACKLEN:1024\\r\\n\\r\\nOK\\r\\n``, or a status alone: ``OK``, ``+OK``, ``ERROR:4``."""

    title = "AT reply"
    layout = (
        TextPart("lead", b"\r\n", rb"[\r\n]*"),
        TextPart("label", b"", rb"\+(?!ERROR)\w+:"),
        TextPart("arguments", b"", rb"[^\r\n]*", when=lambda label: label),
        TextPart("gap", b"", rb"[\r\n]*", when=lambda label: label),
        TextPart("status", b"OK", rb"\+?(?:OK|ERROR(?::-?\d+)?)"),
        TextPart("end", b"\r\n", rb"\r\n?|\n"),
    )

    @classmethod
    def answering(cls, verb: str, *arguments: Any) -> Self:
        """The reply to a query."""
        return cls(label=f"+{verb}:", arguments=",".join(map(str, arguments)), gap=b"\r\n\r\n")


#: The layer that Wireshark shows each kind of line with.
LINE_LAYERS = {AtKind.REQUEST: AtRequest, **dict.fromkeys((AtKind.OK, AtKind.ERROR, AtKind.VALUE), AtReply)}


@cache
def _line_patterns() -> dict[AtKind, re.Pattern[str]]:
    return {kind: re.compile(pattern, re.IGNORECASE) for kind, pattern in LINES.items()}


def classify(text: str) -> AtLine:
    """Tell what one line, without its line end, is."""
    for kind, pattern in _line_patterns().items():
        if found := pattern.fullmatch(text):
            parts = found.groupdict("")
            verb, operator = parts.get("verb", "").upper(), parts.get("operator", "")
            return AtLine(kind, text, verb, operator, parts.get("arguments", ""))
    return AtLine(AtKind.TEXT, text)


class AtDialogue(Framing):
    name = "at"
    title = "CAN converter AT text"
    layers = AtRequest, AtReply
    order = 80
    evidence = Evidence.PLAUSIBLE
    converts = False

    def judge(self, data: bytes, at: int, edge: Edge, in_step: bool) -> Verdict:
        if data[at : at + len(_ESCAPE)] == _ESCAPE:
            return Good(len(_ESCAPE), AtLine(AtKind.ESCAPE, _ESCAPE.decode()))
        if data[at : at + len(AT_KEYWORD)] == AT_KEYWORD:
            return Good(len(AT_KEYWORD), AtLine(AtKind.KEYWORD, AT_KEYWORD.decode()))
        if data[at] in b"aA" and (edge is Edge.FINAL if at + 1 == len(data) else data[at + 1] in b"+A"):
            return Good(1, AtLine(AtKind.ACKNOWLEDGE, data[at : at + 1].decode()))
        length = matched(_PRINTABLE, data[at : at + MAX_LINE])
        end = at + length
        text = data[at:end].decode()
        if end == len(data):
            if edge is Edge.OPEN:
                return More(length)
            if text == "a":
                return Good(length, AtLine(AtKind.ACKNOWLEDGE, text))
            line = classify(text)
            whole = edge is Edge.FINAL or text in ("+ok", "+OK") or line.kind is AtKind.IDENTITY
            return Good(length, line) if whole else More(length)
        if data[end] in b"\r\n":
            if data[end : end + 2] == b"\r" and edge is Edge.OPEN:
                return More(length + 1)
            return Good(length + (2 if data[end : end + 2] == b"\r\n" else 1), classify(text))
        return Bad(1, Cause.TOO_LONG) if length == MAX_LINE and in_step else None

    def is_evidence(self, item: Item) -> bool:
        """Any text reads as lines."""
        return isinstance(item.value, AtLine) and item.value.kind is not AtKind.TEXT

    def is_convinced(self, fit: SampleFit) -> bool:
        """Something must be said, not only line ends and the handshake's letter."""
        kinds = {item.value.kind for item in fit.items if isinstance(item.value, AtLine)}
        return bool(kinds - {AtKind.BLANK, AtKind.ACKNOWLEDGE}) and fit.share >= 0.4
