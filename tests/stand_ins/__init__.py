"""CAN interfaces for tests: python-can's own classes over a simulated controller.

Only the vendor's library, the socket, the USB device or the firmware is replaced. Each stand-in is written from
python-can's source and the vendor's headers; none has been compared with hardware.
"""

from tests.stand_ins import devices, libraries

STAND_INS = {
    "socketcan": devices.SocketCan,
    "pcan": libraries.Pcan,
    "kvaser": libraries.Kvaser,
    "vector": libraries.Vector,
    "ixxat": libraries.Ixxat,
    "gs_usb": devices.GsUsb,
    "canalystii": devices.Canalyst,
    "slcan-canable": devices.Slcan,
    "slcan-canable2": devices.SlcanFd,
    "slcan-lawicel": devices.Lawicel,
    "seeedstudio": devices.Seeed,
    "canproof": devices.Canproof,
}
