"""Scapy fields that compute themselves when left at None."""

from collections.abc import Callable
from typing import Any

from scapy.fields import BitField, XByteField, XLEShortField, XStrLenField
from scapy.packet import Packet

from dissectors.checks import modbus_crc, sum8
from dissectors.frame import dlc_code


class Sum8Field(XByteField):
    """The low byte of the sum of all earlier bytes from offset `first` on."""

    __slots__ = ["first"]

    def __init__(self, name: str, first: int) -> None:
        super().__init__(name, None)
        self.first = first

    def addfield(self, pkt: Packet, s: bytes, val: int | None) -> bytes:
        return super().addfield(pkt, s, sum8(s[self.first :]) if val is None else val)


class ModbusCrcField(XLEShortField):
    """The Modbus CRC of all earlier bytes."""

    def __init__(self, name: str) -> None:
        super().__init__(name, None)

    def addfield(self, pkt: Packet, s: bytes, val: int | None) -> bytes:
        return super().addfield(pkt, s, modbus_crc(s) if val is None else val)


class DlcField(BitField):
    """The four-bit length code of the packet's `data`."""

    def __init__(self, name: str) -> None:
        super().__init__(name, None, 4)

    def i2m(self, pkt: Packet | None, x: int | None) -> int:
        return dlc_code(len(pkt.data)) if x is None and pkt is not None else x or 0


class FillerField(XStrLenField):
    """Bytes that mean nothing: `length_from(packet)` of them, zeros unless set."""

    def __init__(self, name: str, length_from: Callable[[Packet], int]) -> None:
        super().__init__(name, None, length_from=length_from)  # type: ignore[arg-type]

    def i2m(self, pkt: Packet | None, x: bytes | None) -> bytes:
        if x is None and pkt is not None and self.length_from is not None:
            return bytes(max(0, self.length_from(pkt)))
        return x or b""


class RestField(XStrLenField):
    """All remaining bytes but the last `trailer`."""

    __slots__ = ["trailer"]

    def __init__(self, name: str, trailer: int = 0) -> None:
        super().__init__(name, b"")
        self.trailer = trailer

    def getfield(self, pkt: Any, s: bytes) -> tuple[bytes, bytes]:
        end = max(0, len(s) - self.trailer)
        return s[end:], s[:end]


class SizedIdField(XByteField):
    """A big-endian ID of `size_from(packet)` bytes. High bytes that do not fit are left out."""

    __slots__ = ["size_from"]

    def __init__(self, name: str, size_from: Callable[[Packet], int]) -> None:
        super().__init__(name, 0)
        self.size_from = size_from

    def addfield(self, pkt: Packet, s: bytes, val: int | None) -> bytes:
        size = self.size_from(pkt)
        return s + ((val or 0) % (1 << 8 * size)).to_bytes(size, "big")

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, int]:
        size = self.size_from(pkt)
        return s[size:], int.from_bytes(s[:size], "big")
