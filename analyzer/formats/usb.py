"""The data of USB bulk transfers, from Linux usbmon and Windows USBPcap. Each device is a channel."""

import struct
from collections import Counter
from collections.abc import Iterable

from analyzer.core.entries import Chunk, Entry

LINKTYPE_USBMON, LINKTYPE_USBMON_MAPPED, LINKTYPE_USBPCAP = 189, 220, 249
_CONTROL, _BULK, _IN = 2, 3, 0x80
_FTDI_VENDOR, _FTDI_STATUS = 0x0403, 2


class Usb:
    """Its methods raise struct.error if a packet's header is not whole."""

    def __init__(self, skipped: Counter[str]) -> None:
        self._skipped = skipped
        #: Devices that put two status bytes before every USB packet, and the size of those packets.
        self._ftdi: dict[str, int] = {}

    def usbmon(
        self, data: bytes, order: str, mapped: bool, time: float | None, number: int
    ) -> Iterable[Entry]:
        event, kind, endpoint, device, bus, size = struct.unpack_from(order + "8xcBBBH18xI", data)
        if event != (b"C" if endpoint & _IN else b"S"):  # the half of the exchange that has no data
            return ()
        chunk = Chunk(
            time, data[64 if mapped else 48 :], not endpoint & _IN, f"usb{bus}.{device}", packet=number
        )
        return self._transfer(kind, chunk, size)

    def usbpcap(self, data: bytes, time: float | None, number: int) -> Iterable[Entry]:
        header, returning, bus, device, endpoint, kind, size = struct.unpack_from("<H14xBHHBBI", data)
        if bool(returning & 1) != bool(endpoint & _IN):
            return ()
        return self._transfer(
            kind, Chunk(time, data[header:], not endpoint & _IN, f"usb{bus}.{device}", packet=number), size
        )

    def _transfer(self, kind: int, chunk: Chunk, size: int) -> Iterable[Entry]:
        data = chunk.data
        if kind != _BULK:
            if kind == _CONTROL and len(data) == 18 and data.startswith(b"\x12\x01"):  # a device descriptor
                self._ftdi.pop(chunk.channel, None)
                if int.from_bytes(data[8:10], "little") == _FTDI_VENDOR:
                    self._ftdi[chunk.channel] = 512 if data[13] in (7, 8, 9) else 64  # the high-speed chips
            self._skipped["not USB bulk transfers"] += 1
            return ()
        if not chunk.sent and (step := self._ftdi.get(chunk.channel)):
            chunk.data = b"".join(data[at + _FTDI_STATUS : at + step] for at in range(0, len(data), step))
            size -= len(data) - len(chunk.data)
        return chunk.cut_from(size)
