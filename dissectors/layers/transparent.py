"""Transparent mode, with the optional information byte and ID (USR-CAN316 User Manual, 4.1.2)."""

from typing import Any, ClassVar, Self

from scapy.fields import ConditionalField, XStrLenField

from dissectors.frame import Frame
from dissectors.layers.base import FrameLayer, carrying
from dissectors.layers.fields import SizedIdField
from dissectors.layers.standard import data_length, information_fields, information_of, informed_frame


def _id_size(packet: Any) -> int:
    return 4 if (packet.extended if packet.with_info else packet.extended_unit) else 2


class Transparent(FrameLayer):
    """``08 00 01 11 22 33 44 55 66 77 88``: information, ID, data. `configured` leaves parts out."""

    name = "Transparent"
    with_info: ClassVar[bool] = True
    with_id: ClassVar[bool] = True
    extended_unit: ClassVar[bool] = False
    fields_desc = [
        *(ConditionalField(field, lambda pkt: pkt.with_info) for field in information_fields()),
        ConditionalField(SizedIdField("identifier", _id_size), lambda pkt: pkt.with_id),
        XStrLenField("data", b"", length_from=lambda p: data_length(p) if p.with_info else len(p.original)),
    ]

    @classmethod
    def configured(cls, *, with_info: bool, with_id: bool, extended: bool = False) -> type[Self]:
        """The layer for a unit so set. `extended` gives the ID's width when no information byte does."""
        return cls._variant(with_info=with_info, with_id=with_id, extended_unit=extended)

    @classmethod
    def _fields_of(cls, frame: Frame) -> dict[str, Any]:
        return {**information_of(frame), "identifier": frame.id, "data": frame.data}

    def _frame(self, like: Frame) -> Frame:
        identifier = self.identifier if self.with_id else like.id
        if self.with_info:
            return informed_frame(self, identifier)
        kind = Frame(0, extended=self.extended_unit or like.extended, fd=like.fd, brs=like.brs)
        return carrying(kind, self.data, identifier)
