"""The adapter's commands and status reply. No manual has them; they are known from public drivers."""

from typing import Any

from scapy.fields import (
    ByteEnumField,
    ByteField,
    FieldLenField,
    FieldListField,
    LEShortField,
    XByteField,
    XLEIntField,
    XShortField,
    XStrFixedLenField,
    XStrLenField,
)
from scapy.packet import Packet

from dissectors.framings.usbcan import (
    ADAPTER_BAUDS,
    ADAPTER_BITRATES,
    ADAPTER_CLOCK,
    ADAPTER_COMMANDS,
    ADAPTER_COUNTED_COMMANDS,
    ADAPTER_MODES,
)
from dissectors.layers.base import Layer
from dissectors.layers.fields import Sum8Field
from dissectors.layers.usbcan import FRAME_TYPES


def _command(code: int, *body: Any) -> list[Any]:
    head = [XShortField("start", 0xAA55), ByteEnumField("code", code, ADAPTER_COMMANDS)]
    return [*head, *body, Sum8Field("check", first=2)]


def _acceptance() -> list[Any]:
    return [ByteEnumField("frame_type", 1, FRAME_TYPES), XLEIntField("filter", 0), XLEIntField("mask", 0)]


def _zeros(name: str, length: int) -> XStrFixedLenField:
    return XStrFixedLenField(name, bytes(length), length)


ENTRY_SIZES = {code: size for code, (_, size) in ADAPTER_COUNTED_COMMANDS.items()}


def _entry_size(packet: Packet) -> int:
    return ENTRY_SIZES.get(packet.code, 1)


class UsbCanCommand(Layer):
    """A 20-byte command of unknown layout. Given bytes, it returns the layer that their code selects."""

    name = "USB-CAN command"
    fields_desc = _command(0x07, _zeros("body", 16))

    @classmethod
    def dispatch_hook(cls, _pkt: bytes | None = None, *args: Any, **kwargs: Any) -> type[Packet]:
        return COMMAND_LAYERS.get(_pkt[2], cls) if _pkt and len(_pkt) > 2 else cls


class UsbCanSettings(Layer):
    """Bit rate, acceptance and mode. The code chooses the format: 02 fixed, 12 variable."""

    name = "USB-CAN settings"
    fields_desc = _command(
        0x12,
        ByteEnumField("rate", 3, {code: f"{rate // 1000} kbit/s" for code, rate in ADAPTER_BITRATES.items()}),
        *_acceptance(),
        ByteEnumField("mode", 0, ADAPTER_MODES),
        ByteEnumField("once", 0, {0: "retransmit", 1: "send once"}),
        _zeros("reserved", 4),
    )


class UsbCanManualTiming(Layer):
    """Settings with a hand-made bit timing (03 fixed, 13 variable). SJW, BS1 and BS2 are stored less one."""

    name = "USB-CAN manual timing"
    fields_desc = _command(
        0x13,
        ByteField("manual", 1),
        *_acceptance(),
        ByteField("sjw", 0),
        ByteField("bs1", 0),
        ByteField("bs2", 0),
        LEShortField("prescaler", 1),
        XByteField("unknown", 0),
    )

    def bitrate(self) -> float:
        clocks: int = (self.bs1 + self.bs2 + 3) * self.prescaler
        return ADAPTER_CLOCK / clocks if clocks else 0.0


class UsbCanStatus(Layer):
    """The status request (all zero) and its reply."""

    name = "USB-CAN status"
    fields_desc = _command(
        0x04,
        ByteField("receive_errors", 0),
        ByteField("transmit_errors", 0),
        XShortField("flags", 0),
        _zeros("reserved", 12),
    )


class UsbCanBaud(Layer):
    """The serial baud rate. The unit stores it."""

    name = "USB-CAN serial baud"
    fields_desc = _command(
        0x06,
        ByteEnumField("baud", 0, {code: f"{baud} baud" for code, baud in ADAPTER_BAUDS.items()}),
        _zeros("reserved", 15),
    )


class UsbCanIdList(Layer):
    """The IDs to allow (10) or block (11); an empty list turns it off. The unit stores it."""

    name = "USB-CAN ID list"
    fields_desc = _command(
        0x10,
        FieldLenField("id_count", None, count_of="ids", fmt="B"),
        FieldListField(
            "ids", [], XLEIntField("identifier", 0), count_from=lambda p: p.id_count, max_count=256
        ),
    )


class UsbCanTable(Layer):
    """The offline send table (30) or reply table (33). The layout of an entry is not known."""

    name = "USB-CAN table"
    fields_desc = _command(
        0x30,
        FieldLenField(
            "entry_count", None, length_of="entries", fmt="B", adjust=lambda p, n: n // _entry_size(p)
        ),
        XByteField("unknown", 0),
        XStrLenField("entries", b"", length_from=lambda p: p.entry_count * _entry_size(p)),
    )


COMMAND_LAYERS: dict[int, type[Packet]] = {
    0x02: UsbCanSettings,
    0x12: UsbCanSettings,
    0x03: UsbCanManualTiming,
    0x13: UsbCanManualTiming,
    0x04: UsbCanStatus,
    0x06: UsbCanBaud,
    0x10: UsbCanIdList,
    0x11: UsbCanIdList,
    0x30: UsbCanTable,
    0x33: UsbCanTable,
}
