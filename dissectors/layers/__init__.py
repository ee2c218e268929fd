"""One Scapy layer per framing. Lengths and check codes are computed unless you set them."""

from dissectors.layers.at import AtReply, AtRequest
from dissectors.layers.header_tail import HeaderTail
from dissectors.layers.modbus_rtu import ModbusRtu
from dissectors.layers.modbus_segments import ModbusSegment
from dissectors.layers.standard import Standard, StandardFd
from dissectors.layers.transparent import Transparent
from dissectors.layers.transparent_id import TransparentId
from dissectors.layers.usbcan import UsbCanFixed, UsbCanVariable
from dissectors.layers.usbcan_commands import (
    UsbCanBaud,
    UsbCanCommand,
    UsbCanIdList,
    UsbCanManualTiming,
    UsbCanSettings,
    UsbCanStatus,
    UsbCanTable,
)

__all__ = [
    "AtReply",
    "AtRequest",
    "HeaderTail",
    "ModbusRtu",
    "ModbusSegment",
    "Standard",
    "StandardFd",
    "Transparent",
    "TransparentId",
    "UsbCanBaud",
    "UsbCanCommand",
    "UsbCanFixed",
    "UsbCanIdList",
    "UsbCanManualTiming",
    "UsbCanSettings",
    "UsbCanStatus",
    "UsbCanTable",
    "UsbCanVariable",
]
