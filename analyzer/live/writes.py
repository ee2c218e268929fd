"""Writes to a unit's host port: the bytes that make it send a frame, and how fast they may follow each other."""

from analyzer.devices.settings import Settings
from analyzer.devices.unit import Unit
from dissectors import Frame
from dissectors.framings import FRAMINGS, Framing
from dissectors.framings.base import DataFraming

#: Seconds of silence left after a packet that only silence ends.
PACKET_GAP = 0.005


def why_unsendable(frame: Frame) -> str:
    """A log may hold frames that no controller can send."""
    try:
        frame.validate()
    except ValueError as error:
        return str(error)
    return "an error frame cannot be sent" if frame.error else ""


class Framer:
    """Makes the bytes for which a unit puts a frame on the bus. Raises ValueError for a frame that it cannot."""

    def __init__(self, settings: Settings, framing: Framing | None = None) -> None:
        self._encode = (framing or settings.host_framing()).encoder()

    def __call__(self, frame: Frame) -> bytes:
        """Empty for a Modbus segment that is not the last."""
        if frame.error:
            raise ValueError(why_unsendable(frame))
        return self._encode(frame)


def spacing(unit: Unit, data: bytes, frames: tuple[Frame, ...], *, needed_only: bool = False) -> float:
    """Seconds from one write to the next. `needed_only` leaves a converter's queue to do its job."""
    settings = unit.settings
    on_line = (len(data) + 4) * settings.byte_time
    on_bus = sum(map(settings.bus_time, frames))
    if unit.framing and unit.framing != "transparent" and issubclass(FRAMINGS[unit.framing], DataFraming):
        return max(on_line + PACKET_GAP, 0 if needed_only else on_bus)  # a unit takes one message to a packet
    return 0.0 if needed_only and not settings.has("commands") else max(on_line, on_bus)
