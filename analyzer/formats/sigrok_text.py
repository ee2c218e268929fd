"""The annotations of sigrok's UART and CAN decoders, as sigrok-cli prints them and PulseView exports them."""

import re
from collections.abc import Iterable

from analyzer.core.entries import (
    BUS,
    FILE_CUT,
    LINE_ERROR,
    SERIAL,
    UNREADABLE,
    BusFrame,
    Chunk,
    Entry,
    Notify,
    Problem,
)
from analyzer.formats.frame_log import logged_frame
from analyzer.formats.lines import LineFormat, Text, matching
from analyzer.formats.tables import integer
from analyzer.formats.wording import direction_in
from dissectors import Frame
from dissectors.frame import FD_LENGTHS
from dissectors.scanner import Edge

_LINE = re.compile(
    r"(?P<samples>\d+-\d+ )?(?P<decoder>uart|can|UART|CAN)(?:-(?P<number>\d+))?: "
    r"(?:(?P<row>[RT]X[ a-z/-]*|Bits|Fields|Warnings): )?(?P<text>.*)"
)
_UART_PARTS = re.compile(r"[01]|(?:Start|Stop|Parity) bit")
_UART_ERROR = re.compile(r"(?:Frame|Parity) error|Break condition")
_CAN_WARNING = re.compile(r".* must (?:not )?be .*|CRC is invalid")


class SigrokText(LineFormat):
    """``uart-1: AA``, or ``can-1: Identifier: 291 (0x123)``; a range of samples may come first."""

    name = "sigrok-text"

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        lines = list(filter(None, map(_LINE.match, text.head)))
        values = [found["text"] for found in lines if found["text"].isalnum() and len(found["text"]) < 4]
        self._base = (
            10 if all(map(str.isdecimal, values)) and any(len(value) == 3 for value in values) else 16
        )
        self._bits_shown = any(found["text"] == "Start bit" for found in lines)
        #: For each CAN decoder, the fields of the frame that has not ended yet.
        self._open: dict[str, dict[str, str]] = {}
        if any(found["samples"] for found in lines):
            notify(
                "the numbers of samples are left out, as the file has no sample rate; the .sr file gives times"
            )

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        """Without its number, a decoder's name is just a word that a script may print too."""
        marked = any(found["samples"] or found["number"] for found in map(_LINE.match, lines) if found)
        return matching(_LINE, lines) if marked else 0

    def read(self, line: str) -> Iterable[Entry]:
        found = _LINE.match(line)
        if found is None:
            raise ValueError("not an annotation of sigrok's UART or CAN decoder")
        own = "" if found["number"] in (None, "1") else f"{found['decoder']}-{found['number']}"
        if found["decoder"].lower() == "can":
            return self._can(found["text"], own or BUS)
        return self._uart(found["text"], found["row"] or "", own or SERIAL)

    def _uart(self, text: str, row: str, channel: str) -> Iterable[Entry]:
        sent = direction_in(row)
        if _UART_ERROR.fullmatch(text):
            return [Problem(LINE_ERROR, text.lower(), None, sent, channel, self.text.number)]
        if _UART_PARTS.fullmatch(text) and (self._base == 16 or not text.isdecimal() or "bits" in row):
            return ()
        if self._base == 10 and self._bits_shown and not row:
            raise ValueError("bits cannot be told from decimal bytes; give sigrok-cli format=hex")
        if not re.fullmatch(r"[0-9A-Fa-f]{2}" if self._base == 16 else r"[0-9]{1,3}", text):
            raise ValueError("not a byte; give sigrok-cli format=hex")
        return [Chunk(None, bytes([int(text, self._base)]), sent, channel, Edge.OPEN)]

    def _can(self, text: str, channel: str) -> Iterable[Entry]:
        name, _, value = text.partition(": ")
        if name == "Identifier":
            unfinished = self._unfinished(channel, UNREADABLE)
            self._open[channel] = {name: value}
            return unfinished
        if _CAN_WARNING.fullmatch(text) and not text.startswith("Identifier bits"):
            self._open.pop(channel, None)
            return [Problem(LINE_ERROR, text, None, None, channel, self.text.number)]
        if name == "End of frame" and channel in self._open:
            return [BusFrame(None, _frame(self._open.pop(channel)), None, channel)]
        if value and channel in self._open:
            self._open[channel][name] = value
        return ()

    def _unfinished(self, channel: str, cause: str) -> list[Entry]:
        if self._open.pop(channel, None) is None:
            return []
        return [Problem(cause, "a frame has no end", channel=channel, line=self.text.number)]

    def pause(self, line: str | None) -> Iterable[Entry]:
        ended = list(self._open) if line is None else []
        return [problem for channel in ended for problem in self._unfinished(channel, FILE_CUT)]


def _frame(fields: dict[str, str]) -> Frame:
    identifier = fields.get("Full Identifier", fields["Identifier"]).partition(" ")[0]
    code, fd = integer(fields.get("Data length code", "")), fields.get("Flexible data format") == "1"
    if not 0 <= code < len(FD_LENGTHS):
        raise ValueError("no such data length code")
    return logged_frame(
        integer(identifier),
        FD_LENGTHS[code] if fd else min(code, 8),
        bytes(integer(value, 16) for name, value in fields.items() if name.startswith("Data byte")),
        extended="Full Identifier" in fields,
        remote=fields.get("Remote transmission request") == "remote frame" and not fd,
        fd=fd,
        brs=fields.get("Bit rate switch") == "1",
        esi=fields.get("Error state indicator") == "1",
    )
