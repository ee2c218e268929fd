"""Transparent mode with the ID inside the data (USR-CAN316 User Manual, 4.2)."""

from typing import Any, ClassVar, Self

from scapy.fields import XStrLenField

from dissectors.frame import Frame
from dissectors.layers.base import FrameLayer, carrying
from dissectors.layers.fields import RestField, SizedIdField


class TransparentId(FrameLayer):
    """``01 23 11 22`` at the factory offset 0 and length 2. The frame's data is `before` + `after`."""

    name = "Transparent with ID"
    id_offset: ClassVar[int] = 0
    id_length: ClassVar[int] = 2
    fields_desc = [
        XStrLenField("before", b"", length_from=lambda pkt: pkt.id_offset),
        SizedIdField("identifier", lambda pkt: pkt.id_length),
        RestField("after"),
    ]

    @classmethod
    def configured(cls, *, id_offset: int, id_length: int) -> type[Self]:
        if not (0 <= id_offset <= 7 and 1 <= id_length <= 4):
            raise ValueError("the ID's offset is 0 to 7 and its length 1 to 4")
        return cls._variant(id_offset=id_offset, id_length=id_length)

    @classmethod
    def _fields_of(cls, frame: Frame) -> dict[str, Any]:
        if len(frame.data) < cls.id_offset:
            raise ValueError(f"{len(frame.data)} data bytes do not reach the ID's offset, {cls.id_offset}")
        before, after = frame.data[: cls.id_offset], frame.data[cls.id_offset :]
        return {"before": before, "identifier": frame.id, "after": after}

    def _frame(self, like: Frame) -> Frame:
        kind = Frame(0, extended=like.extended or self.id_length > 2, fd=like.fd, brs=like.brs)
        return carrying(kind, self.before + self.after, self.identifier)
