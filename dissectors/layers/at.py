"""AT requests and replies of the converters."""

import re
from collections.abc import Callable
from typing import Any

from scapy.fields import StrField
from scapy.packet import Packet

from dissectors.layers.base import Layer


class TextField(StrField):
    """The text that `pattern` matches, looked for only if `when(packet)` holds.

    It refuses a line end, which would start another command.
    """

    __slots__ = ["pattern", "when"]

    def __init__(
        self, name: str, default: bytes, pattern: bytes, when: Callable[[Packet], object] | None = None
    ) -> None:
        super().__init__(name, default)
        self.pattern = re.compile(pattern, re.IGNORECASE)
        self.when = when

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, bytes]:
        found = self.pattern.match(s) if self.when is None or self.when(pkt) else None
        end = found.end() if found else 0
        return s[end:], s[:end]

    def i2m(self, pkt: Packet | None, x: bytes | None) -> bytes:
        text = x or b""
        if (b"\r" in text or b"\n" in text) and not self.pattern.fullmatch(text):
            raise ValueError(f"the AT {self.name} {text!r} has a line end in it")
        return text


class _Text(Layer):
    def do_dissect(self, s: bytes) -> bytes:
        """Unlike Scapy's own, go on at the end of the input, so that absent parts come out empty."""
        for field in self.fields_desc:
            s, self.fields[field.name] = field.getfield(self, s)
        self.explicit = 1
        return s


class AtRequest(_Text):
    """``AT+CANMODE=NORMAL\\r``. The operator is ``=`` when there are arguments, unless you set it."""

    name = "AT request"
    fields_desc = [
        TextField("prefix", b"AT+", rb"AT\+?"),
        TextField("verb", b"", rb"\w*"),
        TextField("operator", None, rb"=\?|[=?]"),  # type: ignore[arg-type]
        TextField("arguments", b"", rb"[^\r\n]*"),
        TextField("end", b"\r", rb"\r\n?|\n"),
    ]

    def self_build(self) -> bytes:
        if self.operator is None and self.arguments:
            packet = self.copy()
            packet.operator = b"="
            return packet.self_build()
        return super().self_build()


class AtReply(_Text):
    """``\\r\\n+PACKLEN:1024\\r\\n\\r\\nOK\\r\\n``, or a status alone: ``OK``, ``+OK``, ``ERROR:4``."""

    name = "AT reply"
    fields_desc = [
        TextField("lead", b"\r\n", rb"[\r\n]*"),
        TextField("label", b"", rb"\+(?!ERROR)\w+:"),
        TextField("arguments", b"", rb"[^\r\n]*", when=lambda pkt: pkt.label),
        TextField("gap", b"", rb"[\r\n]*", when=lambda pkt: pkt.label),
        TextField("status", b"OK", rb"\+?(?:OK|ERROR(?::-?\d+)?)"),
        TextField("end", b"\r\n", rb"\r\n?|\n"),
    ]

    @classmethod
    def answering(cls, verb: str, *arguments: Any) -> "AtReply":
        """The reply to a query."""
        return cls(label=f"+{verb}:", arguments=",".join(map(str, arguments)), gap=b"\r\n\r\n")
