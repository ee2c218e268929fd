"""The converters' fixed-size records (USR-CAN316 User Manual, 4.3)."""

from typing import Any, ClassVar

from scapy.fields import BitEnumField, BitField, XIntField, XStrLenField
from scapy.packet import Packet

from dissectors.frame import FD_LENGTHS, Frame
from dissectors.layers.base import FrameLayer
from dissectors.layers.fields import DlcField, FillerField


def information_fields() -> list[Any]:
    """The frame information byte, which transparent mode uses too."""
    return [
        BitEnumField("extended", 0, 1, {0: "standard", 1: "extended"}),
        BitEnumField("remote", 0, 1, {0: "data", 1: "remote"}),
        BitEnumField("edl", 0, 1, {0: "CAN", 1: "CAN FD"}),
        BitField("brs", 0, 1),
        DlcField("dlc"),
    ]


def information_of(frame: Frame) -> dict[str, Any]:
    flags = {"extended": frame.extended, "remote": frame.remote, "edl": frame.fd, "brs": frame.brs}
    return {**{name: int(flag) for name, flag in flags.items()}, "dlc": frame.dlc if frame.remote else None}


def data_length(packet: Packet) -> int:
    """How many data bytes the information byte announces."""
    code: int = packet.dlc
    return 0 if packet.remote else FD_LENGTHS[code] if packet.edl else min(code, 8)


def informed_frame(packet: Packet, identifier: int) -> Frame:
    return Frame(
        identifier,
        packet.data,
        extended=bool(packet.extended),
        remote=bool(packet.remote),
        remote_length=packet.dlc if packet.remote else 0,
        fd=bool(packet.edl),
        brs=bool(packet.brs),
    )


class Standard(FrameLayer):
    """13 bytes: ``88 12 34 56 78 11 22 33 44 55 66 77 88``"""

    name = "Standard record"
    data_size: ClassVar[int] = 8
    fields_desc = [
        *information_fields(),
        XIntField("identifier", 0),
        XStrLenField("data", b"", length_from=lambda pkt: min(data_length(pkt), pkt.data_size)),
        FillerField("filler", lambda pkt: pkt.data_size - len(pkt.data)),
    ]

    @classmethod
    def _fields_of(cls, frame: Frame) -> dict[str, Any]:
        if frame.fd and cls.data_size == 8:
            raise ValueError("a 13-byte record does not carry CAN FD frames")
        return {**information_of(frame), "identifier": frame.id, "data": frame.data}

    def _frame(self, like: Frame) -> Frame:
        return informed_frame(self, self.identifier)


class StandardFd(Standard):
    """69 bytes, which a unit set to CAN FD uses for every frame."""

    name = "Standard FD record"
    data_size = 64
    edl = 1  # Scapy takes this as the field's default
