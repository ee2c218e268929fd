"""Bytes and frames as scenario files write them, and how they compare with what arrived."""

import re
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, lru_cache
from typing import Self

from dissectors import Frame
from dissectors.checks import sum8

MAX_BYTES = 1 << 16
_HEX = "[0-9A-Fa-f]{2}"
_PLAIN_HEX = re.compile(f"(?:{_HEX})+")
_TOKEN = re.compile(r'"(?:\\.|[^"\\])*"\S*|\S+')
_FRAME = re.compile(r"([^#\s]+\s*(?:##[0-9A-Fa-f]|#[Rr]\d?|#))(.*)")


class Fit(Enum):
    YES = auto()
    NOT_YET = auto()
    NO = auto()


@lru_cache(maxsize=1024)
def _token(word: str) -> tuple[bytes, bytes]:
    """The values and the masks that one word stands for."""
    if _PLAIN_HEX.fullmatch(word):
        return bytes.fromhex(word), b"\xff" * (len(word) // 2)
    if repeated := re.fullmatch(r"(.+)\*(\d{1,5})", word):
        values, masks = _token(repeated[1])
        if len(values) * int(repeated[2]) > MAX_BYTES:
            raise ValueError(f"{word} is more than {MAX_BYTES} bytes")
        return values * int(repeated[2]), masks * int(repeated[2])
    if word == "??":
        return b"\0", b"\0"
    if re.fullmatch(r"\[[01x]{8}\]", word):
        value, mask = word[1:-1].replace("x", "0"), word[1:-1].replace("0", "1").replace("x", "0")
        return bytes([int(value, 2)]), bytes([int(mask, 2)])
    if span := re.fullmatch(rf"({_HEX})\.\.({_HEX})", word):
        first, last = int(span[1], 16), int(span[2], 16)
        values = bytes(range(first, last + 1) if first <= last else range(first, last - 1, -1))
    elif re.fullmatch(r'"(?:\\[rnt"\\]|\\x[0-9A-Fa-f]{2}|[ !#-\[\]-~])*"', word):
        values = word[1:-1].encode().decode("unicode_escape").encode("latin-1")
    elif plain := re.fullmatch(rf"(?:0[xX])?((?:{_HEX}\.?)+),?", word):
        values = bytes.fromhex(plain[1].replace(".", ""))
    else:
        raise ValueError(f'{word!r} is not bytes such as 1A, 1A2B, 00..0F, 00*8, ?? or "text"')
    return values, b"\xff" * len(values)


@dataclass(frozen=True)
class Pattern:
    """Bytes, some bits of which may be anything. `summed` makes the last one the adapter's check code."""

    values: bytes = b""
    masks: bytes = b""
    summed: bool = False

    @classmethod
    def parse(cls, text: str) -> Self:
        words = _TOKEN.findall(text)
        summed = words[-1:] == ["sum"]
        parts = [_token(word) for word in (words[:-1] if summed else words)]
        values, masks = b"".join([part[0] for part in parts]), b"".join([part[1] for part in parts])
        if summed:
            values, masks = values + bytes([sum8(values[2:])]), masks + b"\xff"
        return cls(values, masks, summed and masks.strip(b"\xff") != b"")

    @classmethod
    def exactly(cls, data: bytes) -> Self:
        return cls(data, b"\xff" * len(data))

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def lead(self) -> bytes:
        """The bytes before the first wildcard."""
        return self.values[: len(self) - len(self.masks.lstrip(b"\xff"))]

    def __str__(self) -> str:
        words = [
            f"{value:02X}" if mask == 0xFF else "??" if mask == 0 else _bits(value, mask)
            for value, mask in zip(self.values, self.masks, strict=True)
        ]
        return " ".join([*words[:-1], "sum"] if self.summed else words)

    def literal(self) -> bytes:
        if self.masks.strip(b"\xff"):
            raise ValueError("bytes to send cannot have wildcards")
        return self.values

    def differing(self, data: bytes | bytearray) -> list[int]:
        """The positions, among those that both have, at which `data` is wrong."""
        if not self.summed and data.startswith(self.values):
            return []
        values = self.values[:-1] + bytes([sum8(data[2 : len(self) - 1])]) if self.summed else self.values
        return [at for at, byte in enumerate(data[: len(self)]) if (byte ^ values[at]) & self.masks[at]]

    def fit(self, data: bytes | bytearray) -> Fit:
        """Whether `data` starts with this."""
        return Fit.NO if self.differing(data) else Fit.YES if len(data) >= len(self) else Fit.NOT_YET


def _bits(value: int, mask: int) -> str:
    return "[" + "".join(str(value >> n & 1) if mask >> n & 1 else "x" for n in range(7, -1, -1)) + "]"


@dataclass(frozen=True)
class FramePattern:
    frame: Frame
    data: Pattern

    @classmethod
    def parse(cls, text: str) -> Self:
        found = _FRAME.fullmatch(text.strip())
        if found is None:
            raise ValueError(f"{text!r} is not a frame such as 123#11 22, 123#R2 or 123##1 00..0B")
        data = Pattern.parse(found[2])
        frame = replace(Frame.parse(found[1].replace(" ", "")), data=data.values)
        frame.validate()
        return cls(frame, data)

    def __str__(self) -> str:
        return f"{self.frame.prefix} {self.data}".strip()

    def literal(self) -> Frame:
        self.data.literal()
        return self.frame

    def same_head(self, frame: Frame) -> bool:
        """ESI is left out: it tells the sender's error state, which no scenario sets."""
        return replace(frame, data=b"", esi=False) == replace(self.frame, data=b"", esi=False)

    def matches(self, frame: Frame) -> bool:
        return (frame == self.frame and not self.data.summed) or (
            self.same_head(frame)
            and len(frame.data) == len(self.data)
            and not self.data.differing(frame.data)
        )


def show(item: bytes | Frame) -> str:
    """Bytes or a frame, written as a scenario would."""
    if isinstance(item, Frame):
        return f"{item.prefix} {show(item.data)}".strip()
    return item.hex(" ").upper()
