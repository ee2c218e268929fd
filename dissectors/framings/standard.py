"""The converters' standard mode: records of 13 or 69 bytes (USR-CAN316 User Manual, 4.3).

They have no start byte and no check code, so alignment is judged from plausibility. A record is *valid* when
its information byte and ID are possible, *clean* when its padding is zero too, and *confirmed* when it is
clean and a clean record or the end of the input follows it. A valid record that no clean one follows gives
way to a confirmed record that starts inside it: bytes were lost. It stands if it is clean, in step, and
the next record but one is clean too, for then only its neighbour was damaged.

Out of step (not right after a good record) the bar is higher: a record must be clean, and an extended one
gives way to a confirmed standard one inside it, as 21 zero bits in the ID are better evidence than 3.
"""

from typing import Any, ClassVar

from dissectors.events import Cause, Item
from dissectors.fit import Evidence, SampleFit
from dissectors.frame import FD_LENGTHS, Frame, dlc_code, max_id
from dissectors.framings.base import Framing
from dissectors.layout.fields import Entry, Length, Number, Packed, Padded, Remark, Require, Rule
from dissectors.layout.layer import FrameLayer, Layer
from dissectors.scanner import Bad, Edge, Good, More, Verdict

DIRTY_PADDING = "padding is not zero"

# The frame information byte, which transparent mode has too. The adapter's variable format has three of its parts.
EXTENDED = Number("extended", bits=1, names={0: "standard", 1: "extended"})
REMOTE = Number("remote", bits=1, names={0: "data", 1: "remote"})
DLC = Length("dlc", lambda data: dlc_code(len(data)), bits=4)
VALID_INFORMATION = (
    Require(Cause.FLAGS, lambda remote, edl, brs: not (remote if edl else brs)),
    Require(Cause.DLC, lambda edl, dlc: edl or dlc <= 8),
)
VALID_ID = Require(Cause.ID, lambda identifier, extended: identifier <= max_id(extended))


def information(fd: bool = False, when: Rule | None = None) -> Packed:
    edl = Number("edl", int(fd), bits=1, names={0: "CAN", 1: "CAN FD"})
    return Packed(EXTENDED, REMOTE, edl, Number("brs", bits=1), DLC, when=when)


def data_length(remote: bool, edl: bool, dlc: int) -> int:
    """How many data bytes the information byte announces."""
    return 0 if remote else dlc if dlc <= 8 else FD_LENGTHS[dlc] if edl else 8


def informed_frame(
    identifier: int, data: bytes, extended: bool, remote: bool, edl: bool, brs: bool, dlc: int
) -> Frame:
    return Frame(
        identifier,
        data,
        extended=extended,
        remote=remote,
        remote_length=dlc if remote else 0,
        fd=edl,
        brs=brs,
    )


def _record(fd: bool) -> tuple[Entry, ...]:
    return (
        information(fd),
        Number("identifier", 0, 4, hex=True),
        Padded(64 if fd else 8, data_length),
        *([] if fd else [Require(Cause.FLAGS, lambda edl: not edl)]),
        *VALID_INFORMATION,
        VALID_ID,
        Remark(DIRTY_PADDING, lambda filler: any(filler)),
    )


class StandardFd(FrameLayer):
    """69 bytes, which a unit set to CAN FD uses for every frame."""

    title = "Standard FD record"
    layout = _record(fd=True)
    value = staticmethod(informed_frame)

    @classmethod
    def refusal(cls, frame: Frame, unit: Any) -> str:
        holds_fd = cls.layout is StandardFd.layout
        return "a CAN FD frame needs the framing standard-fd" if frame.fd and not holds_fd else ""


class Standard(StandardFd):
    """13 bytes: ``88 12 34 56 78 11 22 33 44 55 66 77 88``"""

    title = "Standard record"
    layout = _record(fd=False)


FF, RTR, EDL, BRS = (Standard.places()[name].mask for name in ("extended", "remote", "edl", "brs"))


class Records(Framing):
    name = "standard"
    title = "CAN converter standard record"
    layers: ClassVar[tuple[type[Layer], ...]] = (Standard,)
    order = 20
    evidence = Evidence.PLAUSIBLE
    size = Standard.size()

    def judge(self, data: bytes, at: int, edge: Edge, in_step: bool) -> Verdict:
        size = self.size
        verdict = self.layers[0].read(data, at, len(data), self)
        if not isinstance(verdict, Good):
            return verdict if in_step or (isinstance(verdict, More) and edge is not Edge.FINAL) else None
        if verdict.note and not in_step:
            return None
        followed = self._followed(data, at, edge)
        if followed and (in_step or not _is_extended(data, at)):
            return verdict
        if edge is not Edge.FINAL and len(data) < at + 3 * size:
            return More(size)
        if in_step and not verdict.note and self._clean(data, at + 2 * size):
            return verdict
        for inner in range(at + 1, at + size):
            inside = self._clean(data, inner) and self._followed(data, inner, edge)
            if inside and not (followed and _is_extended(data, inner)):
                return Bad(size, Cause.CUT_SHORT) if in_step else None
        return verdict

    def _clean(self, data: bytes, at: int) -> bool:
        return not self.layers[0].flaw(data, at, len(data), self)

    def _followed(self, data: bytes, at: int, edge: Edge) -> bool:
        return (at + self.size == len(data) and edge is not Edge.OPEN) or self._clean(data, at + self.size)

    def is_evidence(self, item: Item) -> bool:
        return item.value != Frame(0)

    def explained(self, items: list[Item]) -> float:
        """Dirty padding counts for less. Only several 13-byte records are likelier to be a unit's habit than chance."""
        dirty = 0.7 if type(self) is Records and len(items) > 2 else 0.3
        return sum(item.length * (dirty if item.note else 1) for item in items)

    def is_convinced(self, fit: SampleFit) -> bool:
        """Records that are not end to end must be several, and short: long ones cover much by chance."""
        scattered = len(fit.items) >= 4 and fit.share >= 0.7 and type(self) is Records
        return fit.varied and (fit.steady or scattered)


class FdRecords(Records):
    name = "standard-fd"
    title = "CAN converter standard FD record"
    layers = (StandardFd,)
    size = StandardFd.size()


_INFORMATION_AT = Standard.places()["extended"].offset
#: The two framings, by whether the unit is set to CAN FD.
_RECORDS = {False: Records(), True: FdRecords()}


def _is_extended(data: bytes, at: int) -> bool:
    return data[at + _INFORMATION_AT] & FF != 0


def information_byte(frame: Frame) -> int:
    return frame.extended * FF | frame.remote * RTR | frame.fd * EDL | frame.brs * BRS | frame.dlc


def record_size(fd: bool) -> int:
    return _RECORDS[fd].size


def record_fault(record: bytes) -> Cause | None:
    """Why a whole record is not valid, if so."""
    flaw = (StandardFd if len(record) == FdRecords.size else Standard).flaw(record, 0, len(record), None)
    return flaw if isinstance(flaw, Cause) else None


def record_frame(record: bytes) -> Frame:
    """The frame in a valid record."""
    verdict = (StandardFd if len(record) == FdRecords.size else Standard).read(record, 0, len(record), None)
    assert isinstance(verdict, Good) and isinstance(verdict.value, Frame)
    return verdict.value


def encode_record(frame: Frame, fd: bool) -> bytes:
    return _RECORDS[fd].encode(frame)
