"""Writes to a unit's host port: which frames can be sent, and how fast writes may follow each other."""

from analyzer.devices.unit import Unit
from dissectors import Frame
from dissectors.framings import FRAMINGS
from dissectors.framings.base import UNSENDABLE_ERROR, DataFraming

#: Seconds of silence left after a packet that only silence ends.
PACKET_GAP = 0.005


def why_unsendable(frame: Frame) -> str:
    """A log may hold frames that no controller can send."""
    try:
        frame.validate()
    except ValueError as error:
        return str(error)
    return UNSENDABLE_ERROR if frame.error else ""


def spacing(unit: Unit, data: bytes, frames: tuple[Frame, ...], *, needed_only: bool = False) -> float:
    """Seconds from one write to the next. `needed_only` leaves a converter's queue to do its job."""
    settings = unit.settings
    on_line = (len(data) + 4) * settings.byte_time
    on_bus = sum(map(settings.bus_time, frames))
    if unit.framing and unit.framing != "transparent" and issubclass(FRAMINGS[unit.framing], DataFraming):
        return max(on_line + PACKET_GAP, 0 if needed_only else on_bus)  # a unit takes one message to a packet
    return 0.0 if needed_only and not settings.has("commands") else max(on_line, on_bus)
