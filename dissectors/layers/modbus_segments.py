"""The data field of a CAN frame in Modbus mode (USR-CAN316 User Manual, 4.4.1)."""

from typing import Any

from scapy.fields import BitEnumField, BitField

from dissectors.frame import Frame
from dissectors.framings.modbus_segments import SEGMENT_TYPES
from dissectors.layers.base import FrameLayer, carrying
from dissectors.layers.fields import RestField


class ModbusSegment(FrameLayer):
    """``81 03 14 00 0A 00 00 00``. The CAN ID is the Modbus address; `ModbusRtu` joins and splits."""

    name = "Modbus segment"
    fields_desc = [
        BitField("segmented", 0, 1),
        BitEnumField("segment_type", 0, 2, SEGMENT_TYPES),
        BitField("counter", 0, 5),
        RestField("data"),
    ]

    @classmethod
    def _fields_of(cls, frame: Frame) -> dict[str, Any]:
        if not frame.data:
            raise ValueError("a Modbus segment has at least its control byte")
        return dict(cls(frame.data).fields)

    def _frame(self, like: Frame) -> Frame:
        return carrying(like, bytes(self))
