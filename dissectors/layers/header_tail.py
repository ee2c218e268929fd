"""Custom header and tail (USR-CAN316 User Manual, 4.5)."""

from typing import Any

from scapy.fields import FieldLenField, XByteField, XStrLenField

from dissectors.frame import Frame
from dissectors.layers.base import FrameLayer, carrying


class HeaderTail(FrameLayer):
    """``AA 03 01 02 04 FF``"""

    name = "Header/tail"
    fields_desc = [
        XByteField("header", 0xAA),
        FieldLenField("length", None, length_of="data", fmt="B"),
        XStrLenField("data", b"", length_from=lambda pkt: pkt.length),
        XByteField("tail", 0xFF),
    ]

    @classmethod
    def _fields_of(cls, frame: Frame) -> dict[str, Any]:
        return {"data": frame.data}

    def _frame(self, like: Frame) -> Frame:
        return carrying(like, self.data)
