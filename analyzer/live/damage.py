"""Deliberate damage to the bytes of one frame."""

from typing import NamedTuple

from analyzer.devices.settings import AdapterSettings, Settings
from analyzer.errors import InputError
from analyzer.text import choices
from dissectors.checks import sum8

#: The layouts that have each part; None is any.
_HAVE: dict[str, tuple[str, ...] | None] = {
    "check-code": ("usbcan-fixed", "modbus-rtu"),
    "end-byte": ("usbcan-variable", "header-tail"),
    "length": ("usbcan-variable", "usbcan-fixed", "standard", "standard-fd", "header-tail"),
    "header": ("usbcan-variable", "usbcan-fixed", "header-tail"),
    "cut": None,
    "split": None,
}


def layout(settings: Settings) -> str:
    return f"usbcan-{settings.format}" if isinstance(settings, AdapterSettings) else settings.framing


def kinds(layout: str | None) -> list[str]:
    return [kind for kind, layouts in _HAVE.items() if layouts is None or layout in layouts]


class Damage(NamedTuple):
    """`value` is the bits to invert, the length to announce, the bytes to keep, or the bytes in a piece."""

    kind: str
    value: int | None = None

    @classmethod
    def parse(cls, text: str) -> "Damage":
        kind, equals, value = text.strip().lower().replace("_", "-").partition("=")
        if kind not in _HAVE:
            raise InputError(f"unknown damage {kind!r}; {choices(kind, _HAVE)}")
        try:
            number = int(value, 16 if value.startswith("0x") else 10) if equals else None
        except ValueError:
            raise InputError(f"--damage {text}: {value!r} is not a whole number") from None
        if number is not None and not (kind != "length") <= number <= (
            0xFFFF if _HAVE[kind] is None else 0xFF
        ):
            raise InputError(f"--damage {text}: {number} is out of range")
        return cls(kind, number)

    def apply(self, data: bytes, layout: str | None) -> tuple[bytes, ...]:
        """The writes. Raises ValueError if there is no such part to damage."""
        if self.kind not in kinds(layout):
            whose = f"{layout} has no {self.kind}" if layout else f"{self.kind} damage needs a --framing"
            raise ValueError(f"{whose}; choose from {', '.join(kinds(layout))}")
        if self.kind in ("cut", "split"):
            size = self.value or (len(data) - 1 if self.kind == "cut" else (len(data) + 1) // 2)
            if not 0 < size < len(data):
                raise ValueError(f"{len(data)} bytes cannot be {self.kind} after {size}")
            return (
                (data[:size],)
                if self.kind == "cut"
                else tuple(data[n : n + size] for n in range(0, len(data), size))
            )
        if len(data) < (20 if layout == "usbcan-fixed" else 3):
            raise ValueError(f"{len(data)} bytes are too few for a frame of {layout}")
        changed = bytearray(data)
        if self.kind == "length":
            self._announce(changed, layout)
        else:
            changed[0 if self.kind == "header" else -1] ^= self.value or 0x01
        return (bytes(changed),)

    def _announce(self, data: bytearray, layout: str | None) -> None:
        """Where the size is fixed, only an impossible length is a wrong one."""
        if layout == "usbcan-fixed":
            data[9] = 9 if self.value is None else self.value
            data[19] = sum8(data[2:19])
        elif layout == "header-tail":
            data[1] = (data[1] + 1) & 0xFF if self.value is None else self.value
        else:
            at = int(layout == "usbcan-variable")
            if not at and data[0] & 0x20 and self.value is None:
                raise ValueError("every length code is possible on CAN FD; give one, as in length=15")
            code = ((data[1] & 15) + 1 if at else 9) if self.value is None else self.value
            if code > 15:
                raise ValueError(f"the length code has four bits, too few for {code}")
            data[at] = data[at] & 0xF0 | code
