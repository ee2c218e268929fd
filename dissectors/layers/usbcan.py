"""The two data formats of the USB-CAN adapter (USB-CAN protocol, sections 1 and 2)."""

from typing import Any

from scapy.fields import (
    BitEnumField,
    BitField,
    ByteEnumField,
    FieldLenField,
    MultipleTypeField,
    XByteField,
    XLEIntField,
    XLEShortField,
    XShortField,
    XStrLenField,
)
from scapy.packet import Packet

from dissectors.frame import Frame
from dissectors.framings.usbcan import ADAPTER_COMMANDS
from dissectors.layers.base import FrameLayer
from dissectors.layers.fields import DlcField, FillerField, Sum8Field

FRAME_TYPES = {1: "standard", 2: "extended"}


class RemoteFillerField(FillerField):
    """The DLC filler bytes of a remote frame, which some senders leave out. Padded is tried first."""

    def __init__(self, name: str) -> None:
        super().__init__(name, lambda pkt: (pkt.dlc or 0) if pkt.remote else 0)

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, bytes]:
        if pkt.remote and s[pkt.dlc : pkt.dlc + 1] != b"\x55" and s[:1] == b"\x55":
            return s, b""
        return super().getfield(pkt, s)


def _require_classic(frame: Frame) -> None:
    if frame.fd:
        raise ValueError("the USB-CAN adapter does not carry CAN FD frames")


class UsbCanVariable(FrameLayer):
    """``AA C2 03 01 11 22 55``"""

    name = "USB-CAN variable"
    fields_desc = [
        XByteField("start", 0xAA),
        BitField("marker", 3, 2),
        BitEnumField("extended", 0, 1, {0: "standard", 1: "extended"}),
        BitEnumField("remote", 0, 1, {0: "data", 1: "remote"}),
        DlcField("dlc"),
        MultipleTypeField(
            [(XLEIntField("identifier", 0), lambda pkt: pkt.extended)], XLEShortField("identifier", 0)
        ),
        XStrLenField("data", b"", length_from=lambda pkt: 0 if pkt.remote else pkt.dlc),
        RemoteFillerField("filler"),
        XByteField("end", 0x55),
    ]

    @classmethod
    def _fields_of(cls, frame: Frame) -> dict[str, Any]:
        _require_classic(frame)
        flags = {"extended": int(frame.extended), "remote": int(frame.remote)}
        dlc = frame.dlc if frame.remote else None
        return {**flags, "dlc": dlc, "identifier": frame.id, "data": frame.data}

    def _frame(self, like: Frame) -> Frame:
        return Frame(
            self.identifier,
            self.data,
            extended=bool(self.extended),
            remote=bool(self.remote),
            remote_length=self.dlc if self.remote else 0,
        )


class UsbCanFixed(FrameLayer):
    """``AA 55 01 01 01 23 01 00 00 08 11 22 33 44 55 66 77 88 00 93``"""

    name = "USB-CAN fixed"
    fields_desc = [
        XShortField("start", 0xAA55),
        ByteEnumField("code", 1, ADAPTER_COMMANDS),
        ByteEnumField("frame_type", 1, FRAME_TYPES),
        ByteEnumField("frame_format", 1, {1: "data", 2: "remote"}),
        XLEIntField("identifier", 0),
        FieldLenField("dlc", None, length_of="data", fmt="B"),
        XStrLenField("data", b"", length_from=lambda pkt: 0 if pkt.frame_format == 2 else min(pkt.dlc, 8)),
        FillerField("filler", lambda pkt: 8 - len(pkt.data)),
        XByteField("reserved", 0),
        Sum8Field("check", first=2),
    ]

    @classmethod
    def _fields_of(cls, frame: Frame) -> dict[str, Any]:
        _require_classic(frame)
        kinds = {"frame_type": 1 + frame.extended, "frame_format": 1 + frame.remote}
        dlc = frame.dlc if frame.remote else None
        return {**kinds, "dlc": dlc, "identifier": frame.id, "data": frame.data}

    def _frame(self, like: Frame) -> Frame:
        remote = self.frame_format == 2
        return Frame(
            self.identifier,
            self.data,
            extended=self.frame_type == 2,
            remote=remote,
            remote_length=self.dlc if remote else 0,
        )
