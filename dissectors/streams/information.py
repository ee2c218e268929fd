"""The converters' frame information byte: FF, RTR, EDL, BRS and the DLC code."""

from dissectors.frame import FD_LENGTHS, Frame
from dissectors.streams.events import Cause

FF, RTR, EDL, BRS = 0x80, 0x40, 0x20, 0x10


def information_byte(frame: Frame) -> int:
    return frame.extended * FF | frame.remote * RTR | frame.fd * EDL | frame.brs * BRS | frame.dlc


def information_fault(info: int, fd_allowed: bool) -> Cause | None:
    """Why no frame can have this information byte, if so."""
    if info & EDL:
        return Cause.FLAGS if info & RTR or not fd_allowed else None
    if info & BRS:
        return Cause.FLAGS
    return Cause.DLC if info & 0x0F > 8 else None


def data_length(info: int) -> int:
    return 0 if info & RTR else FD_LENGTHS[info & 0x0F]


def informed_frame(info: int, identifier: int, data: bytes) -> Frame:
    return Frame(
        identifier,
        data,
        extended=bool(info & FF),
        remote=bool(info & RTR),
        remote_length=info & 0x0F if info & RTR else 0,
        fd=bool(info & EDL),
        brs=bool(info & BRS),
    )
