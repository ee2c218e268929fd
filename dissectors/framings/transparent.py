"""Transparent mode (USR-CAN316 User Manual, 4.1): the host's bytes are the frames' data.

The unit can be set to put the frame information byte and the ID before the data that it sends to the host. With the
information byte each message tells its own length. Without it, only silence on the line ends one.
"""

from collections.abc import Iterable
from math import inf
from typing import Any, Self

from dissectors.events import Cause, Payload
from dissectors.fit import Evidence, SampleFit
from dissectors.frame import Frame, max_id
from dissectors.framings.base import DataFraming
from dissectors.framings.standard import (
    VALID_INFORMATION,
    data_length,
    information,
    informed_frame,
)
from dissectors.layout.fields import Bytes, Number, Option, Remark, Require
from dissectors.layout.layer import FrameLayer, Layer
from dissectors.scanner import Bad, Edge, Verdict

NO_ID = "the ID is not in the stream"


def _id_size(unit: Any, extended: bool) -> int:
    return 4 if (extended if unit.with_info else unit.extended) else 2


def _data_size(unit: Any, remote: bool, edl: bool, dlc: int, rest: int) -> int:
    return data_length(remote, edl, dlc) if unit.with_info else rest


class Transparent(FrameLayer):
    """``08 00 01 11 22 33 44 55 66 77 88``: information, ID, data. `configured` leaves parts out."""

    title = "Transparent"
    assumed = "with_info", "with_id"
    layout = (
        information(when=lambda unit: unit.with_info),
        *VALID_INFORMATION,
        Number(
            "identifier", 0, _id_size, hex=True, widths=(4, 2), wraps=True, when=lambda unit: unit.with_id
        ),
        Require(
            Cause.ID, lambda unit, identifier, extended: not unit.with_info or identifier <= max_id(extended)
        ),
        Bytes("data", _data_size),
        Remark(NO_ID, lambda unit: unit.with_info and not unit.with_id),
    )

    @classmethod
    def refusal(cls, frame: Frame, unit: Any) -> str:
        """It takes any frame, and leaves out what the unit is set to leave out."""
        return ""

    @staticmethod
    def value(
        unit: Any, identifier: int, data: bytes, extended: bool, remote: bool, edl: bool, brs: bool, dlc: int
    ) -> Frame | Payload:
        if not unit.with_info:
            return Payload(data, identifier if unit.with_id else None)
        known = identifier if unit.with_id else unit.can_id % (max_id(extended) + 1)
        return informed_frame(known, data, extended, remote, edl, brs, dlc)


class _DataAlone(Layer):
    """`Transparent` at the factory settings, which leave only its data. It is much quicker to read."""

    title = Transparent.title
    layout = (Bytes("data"),)
    value = staticmethod(lambda data: Payload(data))


class TransparentMode(DataFraming):
    name = "transparent"
    title = "CAN converter transparent data"
    layers = (Transparent,)
    order = 30
    evidence = Evidence.GUESSED
    with_info = Option(False, "Unit sends frame information", "Transparent mode")
    with_id = Option(False, "Unit sends the ID", "Transparent mode")

    def toward(self, sent: bool | None) -> Self:
        return self._with(with_info=False, with_id=False, extras=()) if sent else self

    def __str__(self) -> str:
        if not self.with_info:
            return self.name
        return f"{self.name} (with_info=true, with_id={str(self.with_id).lower()})"

    @property
    def self_delimiting(self) -> bool:
        return self.with_info

    def judge(self, data: bytes, at: int, edge: Edge, in_step: bool) -> Verdict:
        """Nothing confirms a length that a bad information byte claims, so its fault is that byte alone."""
        if not self.with_info:
            if self.with_id:
                return self.judge_packet(Transparent, data, at, edge)
            return self.judge_packet(_DataAlone, data, at, edge)
        verdict = Transparent.read(data, at, len(data), self)
        if isinstance(verdict, Bad):
            return Bad(1, verdict.cause) if in_step else None
        return verdict

    def encode(self, frame: Frame) -> bytes:
        """The ID has the width of the frame's own type, whatever type the unit is set to send."""
        if self.with_info:
            return Transparent.encode(frame, self)
        return Transparent.encode(frame, _ID_ALONE[frame.extended]) if self.with_id else frame.data

    def refusal(self, frame: Frame) -> str:
        return super().refusal(frame) or ("" if frame.data else "transparent mode has no empty frames")

    def damages(self) -> list[str]:
        return []

    def candidates(self, streams: list[bytes], at_start: bool) -> Iterable[Self]:
        """Only the information byte can be found, and only from the start, since nothing resynchronises it."""
        return [self._with(with_info=True, with_id=with_id) for with_id in (True, False) if at_start]

    def is_convinced(self, fit: SampleFit) -> bool:
        count = len(fit.items)
        if not fit.varied or fit.is_coincidence(most_aligned=inf):
            return False
        if self.with_id:
            return fit.whole or (count >= 8 and fit.share >= 0.85 and fit.faults * 4 <= count)
        return fit.share >= 0.95 and not fit.faults and (count >= 8 or fit.aligned == fit.reads >= 3)

    def rank(self, fit: SampleFit) -> float:
        """Most bytes are some information byte, and long frames hide the rest, so it yields to any other guess.

        The ID's unused bits are some evidence. Without them it is too weak even to be named as a rival.
        """
        return fit.share * (0.84 if self.with_id else 0.3) * 0.9**fit.faults


_ID_ALONE = {extended: TransparentMode(with_id=True, extended=extended) for extended in (False, True)}
