"""Finds out which unit a stretch is of, and how it was set.

The settings come from the capture's notes, or else from detection; then from the user; and last from the AT commands
that were seen.
"""

from collections.abc import Mapping
from dataclasses import replace
from math import inf
from typing import Any

from analyzer.audit.sides import Sides
from analyzer.core.entries import Chunk
from analyzer.decode.detection import detect
from analyzer.devices.catalog import DEVICES
from analyzer.devices.framings import converts, noted_settings
from analyzer.devices.unit import Description
from analyzer.errors import InputError
from dissectors import Frame
from dissectors.streams import Item, decoder

AT_MODE = "the unit was in AT mode"
GATEWAY = "the Modbus gateway was on"
#: What a stretch has until its own settings are known.
UNKNOWN = Description().resolve().settings
#: How many reads, writes or bytes are looked at to detect the framing; and the bytes after which no more are added.
_SAMPLE, _SAMPLE_BYTES = 4096, 1 << 16
_ASSUMED = "the capture names no mode; the factory's, transparent, is assumed"


class Identity:
    """`noted` are the details of the settings note, and `applied` what AT commands changed. It adds to `remarks`."""

    def __init__(
        self,
        said: Description,
        noted: Mapping[str, Any],
        applied: Mapping[str, object],
        remarks: dict[str, None],
    ) -> None:
        self._said, self._noted, self._applied, self._remarks = said, noted, applied, remarks
        self.settings, self.skipped = UNKNOWN, ""
        #: The stretch's first writes and reads, with their times.
        self._writes: list[tuple[float, bytes]] = []
        self._reads: list[tuple[float, bytes]] = []
        self._looked = self._assumed = False

    @property
    def first_host_time(self) -> float:
        return min((time for time, _ in self._writes[:1] + self._reads[:1]), default=inf)

    def look_at(self, sides: Sides) -> None:
        """Until there are reads and writes enough, each part of the stretch may tell more."""
        count = len(self._writes) + len(self._reads)
        for sample, pieces in ((self._writes, sides.writes), (self._reads, sides.reads)):
            if len(sample) < _SAMPLE and sum(len(data) for _, data in sample) < _SAMPLE_BYTES:
                sample += pieces.listed(_SAMPLE - len(sample))
        if not self._looked or count < min(_SAMPLE, len(self._writes) + len(self._reads)):
            self.skipped, self._looked = self._identify(), True

    def _identify(self) -> str:
        """Finds the device and settings. Returns why the stretch cannot be audited, if so."""
        said, device = self._said, self._noted.get("device")
        if device is not None and str(device) not in DEVICES:
            return f"the device {device} is not known; if it is your own, give --profile"
        if said.device and device and said.device != device:
            return f"it is of the {device}"
        noted: dict[str, Any] = {**self._noted, "settings": noted_settings(self._noted)}
        framing = said.framing or (noted.get("framing") if noted.get("unknown") is not True else None)
        gateway = said.values.get("gateway", noted["settings"].get("gateway", "off"))
        if gateway != "off" or framing == "modbus-tcp":
            return GATEWAY
        if framing and not converts(str(framing)):
            return AT_MODE if framing == "at" else f"a unit does not convert the framing {framing}"
        device = said.device or device
        if framing is None and "mode" not in said.values and (not device or len(DEVICES[device].modes) > 1):
            framing, found = self._detect(device)
            noted |= {"framing": framing, "unknown": False, "settings": found | noted["settings"]}
        unit = said.over(noted)
        if unit.profile().has("commands") and unit.framing in (None, "usbcan"):
            unit = replace(unit, values={"format": _adapter_format(self._reads, self._writes), **unit.values})
        if said.values.get("heartbeat") == "network" or "registration" in said.values:
            unit = replace(unit, values={"socket_a": "tcp-client", **unit.values})  # a server has neither
        self.settings = unit.resolve().settings
        if self._applied:
            self.settings = self.settings.replace(**self._applied)
        return ""

    def _detect(self, device: str | None) -> tuple[str | None, dict[str, object]]:
        chunks = [Chunk(time, data, True) for time, data in self._writes]
        chunks += [Chunk(time, data, False) for time, data in self._reads]
        framings = [fit.framing for fit in detect(chunks)] if chunks else []
        for framing in framings:
            if converts(framing.name) and (device is None or DEVICES[device].speaks(framing.name)):
                self._remarks.setdefault(f"the capture names no framing; {framing} was detected")
                if self._assumed:  # for a part that had no host bytes
                    self._remarks.pop(_ASSUMED, None)
                return framing.name, framing.settings
        if device is None and chunks and not self._said.values:
            raise InputError(
                "the capture does not say what the unit is, and no framing fits its bytes; "
                "give --device, and its settings with --set"
            )
        self._assumed = self._assumed or _ASSUMED not in self._remarks
        self._remarks.setdefault(_ASSUMED)
        return None, {}


def _adapter_format(reads: list[tuple[float, bytes]], writes: list[tuple[float, bytes]]) -> str:
    """The data format of the first frame that the adapter sent, or else that it was sent."""
    for pieces in (reads, writes):
        for event in decoder("usbcan").decode(b"".join(data for _, data in pieces[:64])[:_SAMPLE]):
            if isinstance(event, Item) and isinstance(event.value, Frame):
                return "fixed" if event.raw[1] == 0x55 else "variable"
    return "variable"
