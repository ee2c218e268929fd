"""Stream decoders: bytes in, items and faults out, with no I/O and a bounded buffer."""

from collections.abc import Callable

from dissectors.events import AtKind, AtLine, Cause, Command, Event, Fault, Item, ModbusMessage, Payload
from dissectors.framings.at import AtDecoder
from dissectors.framings.header_tail import HeaderTailDecoder
from dissectors.framings.modbus_rtu import ModbusRtuDecoder
from dissectors.framings.modbus_segments import Reassembler
from dissectors.framings.standard import StandardDecoder
from dissectors.framings.transparent import InformedDecoder, PacketDecoder, id_size
from dissectors.framings.usbcan import UsbCanDecoder
from dissectors.scanner import Decoder

__all__ = [
    "FRAMINGS",
    "AtKind",
    "AtLine",
    "Cause",
    "Command",
    "Decoder",
    "Event",
    "Fault",
    "Item",
    "ModbusMessage",
    "Payload",
    "Reassembler",
    "decoder",
]

FRAMINGS = (
    "usbcan",
    "usbcan-variable",
    "usbcan-fixed",
    "standard",
    "standard-fd",
    "transparent",
    "transparent-id",
    "header-tail",
    "modbus-rtu",
    "modbus-segments",
    "at",
)


def decoder(
    framing: str,
    *,
    header: int = 0xAA,
    tail: int = 0xFF,
    id_offset: int = 0,
    id_length: int = 2,
    with_info: bool = False,
    with_id: bool = False,
    extended: bool = False,
    can_id: int = 0,
) -> Decoder:
    """A new decoder. The keywords are the unit's settings; each framing reads those that it needs.

    `with_info` and `with_id` shape only what the unit sends, so leave them off for what the host sends.
    """

    def transparent() -> Decoder:
        if with_info:
            return InformedDecoder(with_id=with_id, can_id=can_id)
        return PacketDecoder(id_length=id_size(extended) if with_id else 0)

    makers: dict[str, Callable[[], Decoder]] = {
        "usbcan": UsbCanDecoder,
        "usbcan-variable": lambda: UsbCanDecoder(fixed=False),
        "usbcan-fixed": lambda: UsbCanDecoder(variable=False),
        "standard": StandardDecoder,
        "standard-fd": lambda: StandardDecoder(fd=True),
        "transparent": transparent,
        "transparent-id": lambda: PacketDecoder(id_offset=id_offset, id_length=id_length),
        "header-tail": lambda: HeaderTailDecoder(header=header, tail=tail),
        "modbus-rtu": ModbusRtuDecoder,
        "at": AtDecoder,
    }
    if framing == "modbus-segments":
        raise ValueError("modbus-segments is carried in CAN frames, not in a byte stream; use Reassembler")
    if framing not in makers:
        raise ValueError(f"unknown framing {framing!r}; choose from {', '.join(FRAMINGS)}")
    return makers[framing]()
