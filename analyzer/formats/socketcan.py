"""CAN frames in packet captures: SocketCAN's link type, and Linux cooked captures of a CAN interface."""

import re

import numpy as np

from analyzer.core.entries import FrameBatch
from analyzer.formats.pcap import Interface, Packets
from analyzer.formats.recording import LINKTYPE_SOCKETCAN
from dissectors.frame import EFF_FLAG, ERR_FLAG, FDF_FLAG, MAX_EXTENDED_ID, MAX_STANDARD_ID, RTR_FLAG
from dissectors.streams.bulk import FrameColumns
from dissectors.streams.bulk.arrays import Array, columns_of, field, keep_first, rows_at

LINKTYPE_COOKED, LINKTYPE_COOKED_2 = 113, 276
#: Link type -> the size of its header, and where that has the protocol and the packet type.
_COOKED = {LINKTYPE_COOKED: (16, 14, 1), LINKTYPE_COOKED_2: (20, 0, 10)}
CAN_PROTOCOL, CAN_FD_PROTOCOL = 0x000C, 0x000D
_OUTGOING, _FD_SIZE = 4, 72


def _possible(word: Array) -> Array:
    possible: Array = (word & (EFF_FLAG | ERR_FLAG) != 0) | (word & MAX_EXTENDED_ID <= MAX_STANDARD_ID)
    return possible


class SocketCan:
    def __init__(self) -> None:
        self._orders: dict[Interface, str] = {}

    def frames(self, packets: Packets) -> tuple[Array, FrameBatch]:
        """The rows of the sound CAN frames, and those frames."""
        parts = [
            self._of_interface(packets, number, rows)
            for number, interface in enumerate(packets.interfaces)
            if interface.link_type in (LINKTYPE_SOCKETCAN, *_COOKED)
            and len(rows := (packets.interface == number).nonzero()[0])
        ]
        if not parts:
            return np.zeros(0, np.intp), FrameBatch.collect([])
        if len(parts) == 1:
            return parts[0]
        rows = np.concatenate([rows for rows, _ in parts])
        order = rows.argsort(kind="stable")
        return rows.take(order), FrameBatch.chain([batch for _, batch in parts]).select(order)

    def _of_interface(self, packets: Packets, number: int, rows: Array) -> tuple[Array, FrameBatch]:
        interface = packets.interfaces[number]
        starts, sizes, sent = packets.starts.take(rows), packets.sizes.take(rows), packets.sent.take(rows)
        name = interface.name if re.fullmatch(r"[\w.:-]{1,32}", interface.name) else "any"
        names, channel = [f"can{number}" if name == "any" else name], np.zeros(len(rows), np.intp)
        if interface.link_type in _COOKED:
            size, protocol_at, type_at = _COOKED[interface.link_type]
            cooked = rows_at(packets.data, starts, size)
            protocol = field(cooked, protocol_at, ">u2")
            fd = protocol == CAN_FD_PROTOCOL
            good = fd | (protocol == CAN_PROTOCOL)
            starts, sizes, sent = starts + size, sizes - size, (cooked[:, type_at] == _OUTGOING).view(np.int8)
            if interface.link_type == LINKTYPE_COOKED_2 and name == "any":
                indices, channel = np.unique(field(cooked, 4, ">u4") * good, return_inverse=True)
                names = [f"if{index}" for index in indices.tolist()]
            heads, order = rows_at(packets.data, starts, 16), interface.order
        else:
            heads = rows_at(packets.data, starts, 16)
            # Old captures have no FDF flag, and leave anything in the bytes after the length.
            fd = (
                (sizes == _FD_SIZE)
                | (heads[:, 4] > 8)
                | (field(heads, 4, "<u4") >> 8 & ~np.uint32(3) == FDF_FLAG)
            )
            good, order = np.ones(len(rows), bool), self._order(interface, heads)
        word, length = field(heads, 0, order + "u4").astype(np.uint32), heads[:, 4].copy()
        count = length * (word & RTR_FLAG == 0)
        good &= (length <= np.where(fd, 64, 8)) & (sizes >= 8 + count.astype(np.int64)) & _possible(word)
        data = rows_at(packets.data, starts + 8, 64) if (count * good).max() > 8 else columns_of(heads, 8, 8)
        flags = (heads[:, 5] & 3 | FDF_FLAG) * fd
        frames = FrameColumns(word, length, flags, keep_first(data, count))
        batch = FrameBatch.placed(frames, packets.times.take(rows), sent, channel, names)
        return (rows, batch) if good.all() else (rows[good], batch.select(good))

    def _order(self, interface: Interface, heads: Array) -> str:
        """The ID is big-endian, but libpcap once left it in the computer's order."""
        if interface not in self._orders:
            big, little = (field(heads, 0, order + "u4") for order in "><")
            plain = [(_possible(word) & (word & ERR_FLAG == 0)).mean() for word in (big, little)]
            swapped = plain[1] > 0.9 and plain[0] < plain[1] and _possible(big).mean() < 0.9
            self._orders[interface] = "<" if swapped else ">"
        return self._orders[interface]
