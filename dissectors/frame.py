"""The CAN or CAN FD frame that every framing carries."""

from __future__ import annotations

import re
from bisect import bisect_left, bisect_right
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

from dissectors.frozen import quick_init

if TYPE_CHECKING:
    from can import Message
    from scapy.layers.can import CAN

#: The data length that each DLC code stands for on CAN FD.
FD_LENGTHS = (0, 1, 2, 3, 4, 5, 6, 7, 8, 12, 16, 20, 24, 32, 48, 64)
MAX_STANDARD_ID = 0x7FF
MAX_EXTENDED_ID = 0x1FFFFFFF
#: SocketCAN's flags in the top of the ID word, and in the byte after the length.
EFF_FLAG, RTR_FLAG, ERR_FLAG = 0x80000000, 0x40000000, 0x20000000
BRS_FLAG, ESI_FLAG, FDF_FLAG = 0x01, 0x02, 0x04
#: The names of a frame's boolean attributes.
FLAG_NAMES = ("extended", "remote", "fd", "brs", "esi", "error")

_ID = re.compile(r"[0-9A-Fa-f]{3}|[0-9A-Fa-f]{8}")
_BODY = re.compile(r"[Rr](?P<remote>\d?)|(?:#(?P<flags>[0-9A-Fa-f]))?(?P<data>[0-9A-Fa-f. ]*)")


def max_id(extended: bool) -> int:
    return MAX_EXTENDED_ID if extended else MAX_STANDARD_ID


def dlc_code(length: int) -> int:
    """The smallest DLC code that holds `length` bytes."""
    return length if length <= 8 else min(bisect_left(FD_LENGTHS, length), 15)


def fitting_length(length: int, fd: bool) -> int:
    """How many of `length` bytes one frame carries without padding."""
    return FD_LENGTHS[bisect_right(FD_LENGTHS, length) - 1] if fd else min(length, 8)


def split_data(data: bytes, fd: bool) -> list[bytes]:
    """The data fields that carry `data`, each as long as it can be without padding."""
    pieces, at = [], 0
    while at < len(data):
        size = fitting_length(len(data) - at, fd)
        pieces.append(data[at : at + size])
        at += size
    return pieces


def format_id(identifier: int, extended: bool) -> str:
    return f"{identifier:08X}" if extended else f"{identifier:03X}"


def parse_id(text: str) -> tuple[int, bool]:
    """Read an ID whose width tells its type, as can-utils writes it. Returns (ID, extended)."""
    if not _ID.fullmatch(text):
        raise ValueError(f"ID {text!r} must be 3 hex digits (standard) or 8 (extended)")
    identifier, extended = int(text, 16), len(text) == 8
    if identifier > max_id(extended):
        raise ValueError(f"ID {text} is above {max_id(extended):X}")
    return identifier, extended


@quick_init
@dataclass(frozen=True, slots=True)
class Frame:
    """One frame on the bus. A remote frame has no data and keeps its DLC in `remote_length`."""

    id: int
    data: bytes = b""
    _: KW_ONLY
    extended: bool = False
    remote: bool = False
    remote_length: int = 0
    fd: bool = False
    brs: bool = False
    esi: bool = False
    error: bool = False

    @property
    def length(self) -> int:
        return self.remote_length if self.remote else len(self.data)

    @property
    def dlc(self) -> int:
        """The four-bit length code."""
        return dlc_code(self.length)

    @property
    def id_text(self) -> str:
        return f"{self.id | ERR_FLAG:08X}" if self.error else format_id(self.id, self.extended)

    @property
    def prefix(self) -> str:
        """All of the cansend notation but the data."""
        if self.remote:
            return f"{self.id_text}#R{self.remote_length or ''}"
        if self.fd:
            return f"{self.id_text}##{self.brs * BRS_FLAG | self.esi * ESI_FLAG:X}"
        return f"{self.id_text}#"

    def __str__(self) -> str:
        return self.prefix + self.data.hex().upper()

    def validate(self) -> None:
        """Raise ValueError unless a CAN controller could send this frame."""
        if not 0 <= self.id <= max_id(self.extended):
            raise ValueError(f"ID {self.id:X} is above {max_id(self.extended):X}")
        if self.remote and (self.fd or self.data):
            raise ValueError("a remote frame is classic CAN and has no data")
        if self.fd and self.length not in FD_LENGTHS:
            raise ValueError(f"no CAN FD length code stands for {self.length} bytes")
        if not self.fd and self.length > 8:
            raise ValueError(f"a classic frame holds 8 bytes, not {self.length}")
        if not self.fd and (self.brs or self.esi):
            raise ValueError("only a CAN FD frame has BRS and ESI")

    @classmethod
    def parse(cls, text: str) -> Frame:
        """Read cansend notation: ``123#1122``, ``12345678#R4``, ``123##1 11 22`` (FD, BRS)."""
        name, separator, rest = text.strip().partition("#")
        body = _BODY.fullmatch(rest)
        if not separator or body is None:
            raise ValueError(f"{text!r} is not a frame such as 123#1122, 123#R2 or 123##1AABB")
        identifier, extended = parse_id(name)
        if body["remote"] is not None:
            frame = cls(identifier, extended=extended, remote=True, remote_length=int(body["remote"] or 0))
        else:
            try:
                data = bytes.fromhex(body["data"].replace(".", " "))
            except ValueError:
                raise ValueError(f"the data of {text!r} is not whole bytes") from None
            flags = int(body["flags"] or "0", 16)
            brs, esi = bool(flags & BRS_FLAG), bool(flags & ESI_FLAG)
            frame = cls(identifier, data, extended=extended, fd=bool(body["flags"]), brs=brs, esi=esi)
        frame.validate()
        return frame

    @classmethod
    def from_message(cls, message: Message) -> Frame:
        remote = message.is_remote_frame
        return cls(
            message.arbitration_id & MAX_EXTENDED_ID,
            b"" if remote else bytes(message.data),
            extended=message.is_extended_id,
            remote=remote,
            remote_length=message.dlc if remote else 0,
            fd=message.is_fd,
            brs=message.bitrate_switch,
            esi=message.error_state_indicator,
            error=message.is_error_frame,
        )

    def to_message(self, timestamp: float = 0.0) -> Message:
        from can import Message

        return Message(
            timestamp=timestamp,
            arbitration_id=self.id,
            is_extended_id=self.extended,
            is_remote_frame=self.remote,
            is_error_frame=self.error,
            dlc=self.length,
            data=self.data,
            is_fd=self.fd,
            bitrate_switch=self.brs,
            error_state_indicator=self.esi,
        )

    @classmethod
    def from_scapy(cls, packet: CAN) -> Frame:
        from scapy.layers.can import CANFD

        word = int(packet.flags) << 29 | packet.identifier
        flags = int(packet.fd_flags) | FDF_FLAG if isinstance(packet, CANFD) else 0
        length = packet.length if word & RTR_FLAG and packet.length else len(packet.data)
        return socketcan_frame(word, length, flags, bytes(packet.data))

    @property
    def socketcan_id(self) -> int:
        """The ID with SocketCAN's three flags above it."""
        return self.id | self.extended * EFF_FLAG | self.remote * RTR_FLAG | self.error * ERR_FLAG

    @property
    def socketcan_flags(self) -> int:
        return self.fd * FDF_FLAG | self.brs * BRS_FLAG | self.esi * ESI_FLAG

    def to_scapy(self) -> CAN:
        from scapy.layers.can import CAN, CANFD

        packet = CANFD(fd_flags=self.socketcan_flags) if self.fd else CAN()
        packet.flags = self.socketcan_id >> 29
        packet.identifier = self.id
        packet.length = self.length
        packet.data = self.data
        return packet


def socketcan_frame(word: int, length: int, flags: int, data: bytes) -> Frame:
    """The frame that SocketCAN's fields stand for. `data` may be longer than `length`."""
    remote = bool(word & RTR_FLAG)
    return Frame(
        word & MAX_EXTENDED_ID,
        b"" if remote else data[:length],
        extended=bool(word & EFF_FLAG),
        remote=remote,
        remote_length=length if remote else 0,
        fd=bool(flags & FDF_FLAG),
        brs=bool(flags & BRS_FLAG),
        esi=bool(flags & ESI_FLAG),
        error=bool(word & ERR_FLAG),
    )
