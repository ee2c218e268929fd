"""Transparent mode with the ID inside the data (USR-CAN316 User Manual, 4.2).

Only silence on the line ends a message, and any bytes are one, so this framing is never detected.
"""

from typing import Any, ClassVar

from dissectors.events import Payload
from dissectors.frame import Frame
from dissectors.framings.base import DataFraming
from dissectors.layout.fields import Bytes, Number, Option
from dissectors.layout.layer import FrameLayer

ID_OFFSET = Option(0, "ID offset", "Transparent with ID: where the ID starts, 0 to 7", range(8))
ID_LENGTH = Option(2, "ID length", "Transparent with ID: bytes of ID, 1 to 4", range(1, 5))


class TransparentId(FrameLayer):
    """``01 23 11 22`` at the factory offset 0 and length 2. The frame's data is `before` + `after`."""

    title = "Transparent with ID"
    layout = (
        Bytes("before", ID_OFFSET),
        Number("identifier", 0, ID_LENGTH, hex=True, wraps=True),
        Bytes("after"),
    )
    # Data shorter than the offset is simply followed by the ID.
    carries: ClassVar = {
        "before": lambda frame, unit: frame.data[: unit.id_offset],
        "after": lambda frame, unit: frame.data[unit.id_offset :],
    }

    @staticmethod
    def value(before: bytes, identifier: int, after: bytes) -> Payload:
        return Payload(before + after, identifier)

    @classmethod
    def refusal(cls, frame: Frame, unit: Any) -> str:
        short = len(frame.data) < unit.id_offset
        return f"{len(frame.data)} data bytes do not reach id_offset={unit.id_offset}" if short else ""


class TransparentIdMode(DataFraming):
    name = "transparent-id"
    title = "CAN converter transparent data with ID"
    layers = (TransparentId,)
    order = 40
    id_offset, id_length = ID_OFFSET, ID_LENGTH

    @property
    def self_delimiting(self) -> bool:
        return False

    @property
    def sends_extended(self) -> bool:
        return self.extended or self.id_length > 2

    def refusal(self, frame: Frame) -> str:
        if frame.id >> 8 * self.id_length and not frame.remote:
            return f"the ID needs more than id_length={self.id_length} bytes"
        return super().refusal(frame)
