"""The unit as the user describes it: how to frame what is written to it, and how fast it may be written."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from analyzer.devices.declared import converts, declare
from analyzer.devices.settings import AdapterSettings, Settings
from analyzer.devices.timing import bus_time
from analyzer.errors import InputError
from analyzer.formats.entries import Note
from analyzer.live.damage import host_framing
from analyzer.offline.framing import framing_name
from dissectors import Frame

#: Seconds of silence left after a packet that only silence ends.
PACKET_GAP = 0.005
_ONE_TO_A_PACKET = ("transparent-id", "header-tail", "modbus-rtu")


@dataclass(frozen=True)
class Target:
    """`framing` is None if the user has said nothing from which it follows; `stated` is what they did say."""

    device: str
    settings: Settings
    framing: str | None
    device_named: bool
    stated: tuple[str, ...]
    #: The port's speed, where it is one that the unit's settings cannot hold.
    odd_baud: int | None = None

    @classmethod
    def of(cls, device: str | None, framing: str | None, values: Mapping[str, object]) -> "Target":
        framing = framing and framing_name(framing)
        name, settings = declare(device, framing, values)
        implied = declare(name, framing, {}).settings
        if framing and converts(framing) and getattr(settings, "mode", "") != getattr(implied, "mode", ""):
            raise InputError(f"--framing {framing} and --set mode={values['mode']} disagree")
        if converts(framing or "") or (not framing and (device or "mode" in values or name == "usbcan")):
            formatted = ("format",) * (framing in ("usbcan-variable", "usbcan-fixed"))
            return cls(name, settings, settings.framing, device is not None, (*values, *formatted))
        return cls(name, settings, framing, device is not None, tuple(values))

    @property
    def is_adapter(self) -> bool:
        return isinstance(self.settings, AdapterSettings)

    @property
    def line(self) -> dict[str, Any]:
        """Keywords for `open_host`."""
        return self.settings.serial_line() | ({"baud": self.odd_baud} if self.odd_baud else {})

    def at_baud(self, baud: int) -> "Target":
        try:
            return replace(self, settings=self.settings.replace(baud=baud), stated=(*self.stated, "baud"))
        except InputError:
            return replace(self, odd_baud=baud)

    def note(self, time: float) -> Note | None:
        """What a recording should say of it: only what is known, so that no guess passes for a fact."""
        if self.framing is None:
            return None
        values: dict[str, Any] = self.settings.as_json()
        if not self.device_named:
            values = {key: values[key] for key in self.stated}
        elif self.is_adapter and "format" not in self.stated:
            del values["format"]
        device = self.device if self.device_named else None
        return Note(time, "settings", {"device": device, "framing": self.framing, "settings": values})

    def spacing(self, data: bytes, frames: tuple[Frame, ...], *, needed_only: bool = False) -> float:
        """Seconds from one write to the next. `needed_only` leaves a converter's queue to do its job."""
        on_line = (len(data) + 4) * self.settings.byte_time
        on_bus = sum(self.bus_time(frame) for frame in frames)
        if self.framing in _ONE_TO_A_PACKET:
            return max(on_line + PACKET_GAP, 0 if needed_only else on_bus)
        return 0.0 if needed_only and not self.is_adapter else max(on_line, on_bus)

    def bus_time(self, frame: Frame) -> float:
        return bus_time(frame, self.settings.bitrate, getattr(self.settings, "data_bitrate", None))


def why_unsendable(frame: Frame) -> str:
    """A log may hold frames that no controller can send."""
    try:
        frame.validate()
    except ValueError as error:
        return str(error)
    return "an error frame cannot be sent" * frame.error


class Framer:
    """Makes the bytes for which a unit puts a frame on the bus. Raises ValueError for a frame that it cannot."""

    def __init__(self, settings: Settings, framing: str | None = None) -> None:
        self._encode = host_framing(settings, framing).encoder()

    def __call__(self, frame: Frame) -> bytes:
        """Empty for a Modbus segment that is not the last."""
        if frame.error:
            raise ValueError(why_unsendable(frame))
        return self._encode(frame)
