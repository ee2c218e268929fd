"""Deliberate damage to the bytes of one frame.

Any bytes can be cut or split. The other kinds spoil one field, so they are those that the framing has a field for.
"""

from typing import NamedTuple

from analyzer.core.text import choices
from analyzer.errors import InputError
from dissectors.framings import FRAMINGS, Framing

_ANY_BYTES = ("cut", "split")


def kinds(framing: Framing | None) -> list[str]:
    return [*(framing.damages() if framing else ()), *_ANY_BYTES]


class Damage(NamedTuple):
    """`value` is the bits to invert, the length to announce, the bytes to keep, or the bytes in a piece."""

    kind: str
    value: int | None = None

    @classmethod
    def parse(cls, text: str) -> "Damage":
        kind, equals, value = text.strip().lower().replace("_", "-").partition("=")
        known = sorted(
            {kind for framing in FRAMINGS.values() if framing.converts for kind in kinds(framing())}
        )
        if kind not in known:
            raise InputError(f"unknown damage {kind!r}; {choices(kind, known)}")
        try:
            number = int(value, 16 if value.startswith("0x") else 10) if equals else None
        except ValueError:
            raise InputError(f"--damage {text}: {value!r} is not a whole number") from None
        least, most = 0 if kind == "length" else 1, 0xFFFF if kind in _ANY_BYTES else 0xFF
        if number is not None and not least <= number <= most:
            raise InputError(f"--damage {text}: {number} is out of range")
        return cls(kind, number)

    def apply(self, data: bytes, framing: Framing | None) -> tuple[bytes, ...]:
        """The writes. Raises ValueError if there is no such part to damage."""
        if self.kind not in kinds(framing):
            whose = (
                f"{framing.name} has no {self.kind}" if framing else f"{self.kind} damage needs a --framing"
            )
            raise ValueError(f"{whose}; choose from {', '.join(kinds(framing))}")
        if framing and self.kind not in _ANY_BYTES:
            return (framing.damaged(data, self.kind, self.value),)
        size = self.value or (len(data) - 1 if self.kind == "cut" else (len(data) + 1) // 2)
        if not 0 < size < len(data):
            raise ValueError(f"{len(data)} bytes cannot be {self.kind} after {size}")
        pieces = tuple(data[at : at + size] for at in range(0, len(data), size))
        return pieces[:1] if self.kind == "cut" else pieces
