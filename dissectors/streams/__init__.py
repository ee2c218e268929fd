"""Stream decoders: bytes in, items and faults out, with no I/O and a bounded buffer. These are the public names."""

from typing import Any

from dissectors import framings
from dissectors.events import AtKind, AtLine, Cause, Command, Event, Fault, Item, ModbusMessage, Payload
from dissectors.framings.modbus_segments import Reassembler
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

FRAMINGS = tuple(framings.FRAMINGS)


def decoder(framing: str, **options: Any) -> Decoder:
    """A new decoder. The keywords are the unit's settings, such as `id_offset`; each framing reads its own.

    `with_info` and `with_id` shape only what the unit sends, so leave them off for what the host sends.
    """
    return framings.Framing(framing, **options).decoder()
