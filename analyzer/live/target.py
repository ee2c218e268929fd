"""The unit as the user describes it: how to frame what is written to it, and how fast it may be written."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from analyzer.devices.declared import converts, declare
from analyzer.devices.settings import AdapterSettings, ConverterSettings, Settings
from analyzer.devices.timing import bus_time
from analyzer.errors import InputError
from analyzer.formats.entries import Note
from analyzer.offline.framing import framing_name
from dissectors import Frame
from dissectors.framings.header_tail import encode_header_tail
from dissectors.framings.modbus_rtu import encode_rtu
from dissectors.framings.standard import encode_record
from dissectors.framings.transparent_id import encode_transparent_id
from dissectors.framings.usbcan import encode_fixed, encode_variable
from dissectors.streams import Item, ModbusMessage, Reassembler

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

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._reassembler = Reassembler()

    def __call__(self, frame: Frame) -> bytes:
        """Empty for a Modbus segment that is not the last."""
        settings = self._settings
        if frame.error:
            raise ValueError(why_unsendable(frame))
        if isinstance(settings, AdapterSettings):
            if frame.fd:
                raise ValueError("the adapter has no CAN FD")
            return encode_fixed(frame) if settings.format == "fixed" else encode_variable(frame)
        assert isinstance(settings, ConverterSettings)
        if settings.mode == "standard":
            if frame.fd and not settings.fd:
                raise ValueError("a CAN FD frame needs the framing standard-fd")
            return encode_record(frame, settings.fd)
        if frame.remote:
            raise ValueError(f"{settings.mode} mode has no remote frames")
        if settings.mode == "modbus":
            return self._modbus(frame)
        if settings.mode == "header-tail":
            return encode_header_tail(frame.data, header=settings.header, tail=settings.tail)
        if settings.mode == "transparent":
            if not frame.data:
                raise ValueError("transparent mode has no empty frames")
            return frame.data
        if frame.id >> 8 * settings.id_length:
            raise ValueError(f"the ID needs more than id_length={settings.id_length} bytes")
        if len(frame.data) < settings.id_offset:
            raise ValueError(f"the data ends before id_offset={settings.id_offset}")
        return encode_transparent_id(frame, id_offset=settings.id_offset, id_length=settings.id_length)

    def _modbus(self, frame: Frame) -> bytes:
        if frame.id > 0xFF:
            raise ValueError("a Modbus address is an ID up to FF")
        for event in self._reassembler.feed(frame)[-1:]:
            if not isinstance(event, Item):
                raise ValueError(f"it is no Modbus segment ({event.detail})")
            assert isinstance(event.value, ModbusMessage)
            return encode_rtu(event.value.address, event.value.pdu)
        return b""
