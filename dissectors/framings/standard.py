"""Records of 13 or 69 bytes.

They have no start byte and no check code, so alignment is judged from plausibility. A record is *valid* when
its information byte and ID are possible, *clean* when its padding is zero too, and *confirmed* when it is
clean and a clean record or the end of the input follows it. A valid record that no clean one follows gives
way to a confirmed record that starts inside it: bytes were lost. It stands if it is clean, in step, and
the next record but one is clean too, for then only its neighbour was damaged.

Out of step (not right after a good record) the bar is higher: a record must be clean, and an extended one
gives way to a confirmed standard one inside it, as 21 zero bits in the ID are better evidence than 3.
"""

from dissectors.events import Cause
from dissectors.frame import FD_LENGTHS, Frame, max_id
from dissectors.scanner import Bad, Edge, Good, More, Scanner, Verdict

DIRTY_PADDING = "padding is not zero"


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


def record_size(fd: bool) -> int:
    return 69 if fd else 13


def record_fault(record: bytes) -> Cause | None:
    """Why a whole record is not valid, if so."""
    info = record[0]
    too_large = int.from_bytes(record[1:5], "big") > max_id(bool(info & FF))
    return information_fault(info, len(record) == 69) or (Cause.ID if too_large else None)


def record_frame(record: bytes) -> Frame:
    """The frame in a valid record."""
    data = record[5 : 5 + data_length(record[0])]
    return informed_frame(record[0], int.from_bytes(record[1:5], "big"), data)


def encode_record(frame: Frame, fd: bool) -> bytes:
    head = bytes([information_byte(frame)]) + frame.id.to_bytes(4, "big")
    return (head + frame.data).ljust(record_size(fd), b"\0")


def _padded_with_zeros(record: bytes) -> bool:
    return not record[5 + data_length(record[0]) :].strip(b"\0")


class StandardDecoder(Scanner):
    def __init__(self, *, fd: bool = False) -> None:
        super().__init__()
        self.size = record_size(fd)

    def judge(self, data: bytes, at: int, edge: Edge) -> Verdict:
        size = self.size
        record = data[at : at + size]
        if len(record) < size:
            return More(size) if self.in_step or edge is not Edge.FINAL else None
        if cause := record_fault(record):
            return Bad(size, cause) if self.in_step else None
        clean = _padded_with_zeros(record)
        if not clean and not self.in_step:
            return None
        followed = self._followed(data, at, edge)
        if not followed or (record[0] & FF and not self.in_step):
            if edge is not Edge.FINAL and len(data) < at + 3 * size:
                return More(size)
            inside = (start for start in range(at + 1, at + size) if not (followed and data[start] & FF))
            holds = self.in_step and clean and self._clean(data, at + 2 * size)
            if not holds and any(self._clean(data, n) and self._followed(data, n, edge) for n in inside):
                return Bad(size, Cause.CUT_SHORT) if self.in_step else None
        return Good(size, record_frame(record), "" if clean else DIRTY_PADDING)

    def _clean(self, data: bytes, at: int) -> bool:
        record = data[at : at + self.size]
        return len(record) == self.size and record_fault(record) is None and _padded_with_zeros(record)

    def _followed(self, data: bytes, at: int, edge: Edge) -> bool:
        end = at + self.size
        return (end == len(data) and edge is not Edge.OPEN) or self._clean(data, end)
