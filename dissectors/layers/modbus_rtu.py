"""Modbus RTU, the host side of Modbus mode (USR-CAN316 User Manual, 4.4.1)."""

from collections.abc import Iterable
from typing import Self

from scapy.fields import ByteEnumField, ByteField

from dissectors.frame import Frame
from dissectors.framings.modbus_segments import segment
from dissectors.layers.base import Layer
from dissectors.layers.fields import ModbusCrcField, RestField
from dissectors.modbus import MODBUS_FUNCTIONS
from dissectors.streams import Fault, ModbusMessage, Reassembler


class ModbusRtu(Layer):
    """``08 11 00 01 00 02 2D 51``. It takes all the bytes given, as silence ends an RTU frame."""

    name = "Modbus RTU"
    fields_desc = [
        ByteField("address", 1),
        ByteEnumField("function", 3, MODBUS_FUNCTIONS),
        RestField("data", trailer=2),
        ModbusCrcField("crc"),
    ]

    def to_frames(self, like: Frame | None = None) -> list[Frame]:
        """The segments that a converter sends for this message, of the frame type of `like`."""
        like = like or Frame(0)
        payloads = segment(bytes([self.function]) + self.data, like.fd)
        return [Frame(self.address, p, extended=like.extended, fd=like.fd, brs=like.brs) for p in payloads]

    @classmethod
    def from_frames(cls, frames: Iterable[Frame]) -> list[Self]:
        """Reassemble segments, each ID apart. Raises ValueError if one is lost; `Reassembler` reads on."""
        reassembler = Reassembler()
        messages = []
        for event in [*(e for frame in frames for e in reassembler.feed(frame)), *reassembler.flush()]:
            if isinstance(event, Fault):
                raise ValueError(f"frame {event.offset}: {event.detail}")
            assert isinstance(event.value, ModbusMessage)
            address, pdu = event.value.address, event.value.pdu
            messages.append(cls(address=address, function=pdu[0], data=pdu[1:]))
        return messages
