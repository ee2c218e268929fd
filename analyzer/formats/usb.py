"""The data of USB bulk transfers, from Linux usbmon and Windows USBPcap. Each device is a channel."""

import struct
from collections import Counter
from collections.abc import Iterable

import numpy as np

from analyzer.core.entries import Chunk, Entry
from analyzer.formats.pcap import Interface, Packets
from analyzer.formats.reads import Reads
from dissectors.streams.bulk.arrays import Array, field, rows_at

LINKTYPE_USBMON, LINKTYPE_USBMON_MAPPED, LINKTYPE_USBPCAP = 189, 220, 249
_CONTROL, _BULK, _IN = 2, 3, 0x80
_FTDI_VENDOR, _FTDI_STATUS = 0x0403, 2
_DESCRIPTOR_SIZE, _NOT_BULK = 18, "not USB bulk transfers"


class Usb:
    """Its methods raise struct.error if a packet's header is not whole."""

    def __init__(self, skipped: Counter[str]) -> None:
        self._skipped = skipped
        #: Devices that put two status bytes before every USB packet, and the size of those packets.
        self._ftdi: dict[str, int] = {}

    def take_reads(self, packets: Packets, interface: Interface, rows: Array, reads: Reads) -> None:
        """What the two methods below do, for all whole packets but those of a device that is being described."""
        starts, sizes, order = packets.starts.take(rows), packets.sizes.take(rows), interface.order
        heads = rows_at(packets.data, starts, 36)
        if interface.link_type == LINKTYPE_USBPCAP:
            header, endpoint, kind = field(heads, 0, "<u2").astype(np.intp), heads[:, 21], heads[:, 22]
            bus, device, size = field(heads, 17, "<u2"), field(heads, 19, "<u2"), field(heads, 23, "<u4")
            has_data, whole = (heads[:, 16] & 1 > 0) == (endpoint >= _IN), sizes >= 27
        else:
            header = np.full(len(rows), 64 if interface.link_type == LINKTYPE_USBMON_MAPPED else 48)
            kind, endpoint, device = heads[:, 9], heads[:, 10], heads[:, 11]
            bus, size = field(heads, 12, order + "u2"), field(heads, 32, order + "u4")
            has_data, whole = heads[:, 8] == np.where(endpoint >= _IN, ord("C"), ord("S")), sizes >= 36
        starts, sizes, address = starts + header, sizes - header, bus.astype(np.int64) << 16 | device
        described = has_data & (kind == _CONTROL) & (sizes == _DESCRIPTOR_SIZE)
        whole &= ~np.isin(address, address[described])
        reads.left[rows[whole & ~(has_data & (kind == _BULK))]] = False
        self._skipped[_NOT_BULK] += int(np.count_nonzero(whole & has_data & (kind != _BULK)))
        whole &= has_data & (kind == _BULK) & (sizes >= size)
        for each in set(address[whole].tolist()):
            name, own = f"usb{each >> 16}.{each & 0xFFFF}", whole & (address == each)
            status = np.zeros(len(rows), np.intp)
            if step := self._ftdi.get(name):
                status, own = (endpoint >= _IN) * _FTDI_STATUS, own & ((endpoint < _IN) | (sizes <= step))
            data = (starts + status)[own], (sizes - status)[own].clip(0)
            reads.take(rows[own], *data, endpoint[own] < _IN, reads.channel(name))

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
            if (
                kind == _CONTROL and len(data) == _DESCRIPTOR_SIZE and data.startswith(b"\x12\x01")
            ):  # a device descriptor
                self._ftdi.pop(chunk.channel, None)
                if int.from_bytes(data[8:10], "little") == _FTDI_VENDOR:
                    self._ftdi[chunk.channel] = 512 if data[13] in (7, 8, 9) else 64  # the high-speed chips
            self._skipped[_NOT_BULK] += 1
            return ()
        if not chunk.sent and (step := self._ftdi.get(chunk.channel)):
            chunk.data = b"".join(data[at + _FTDI_STATUS : at + step] for at in range(0, len(data), step))
            size -= len(data) - len(chunk.data)
        return chunk.cut_from(size)
