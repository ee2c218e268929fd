"""A unit and its settings, from whatever a user or a recording says of it."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from analyzer.devices.catalog import DEVICES, Device, device_named
from analyzer.devices.settings import Settings
from analyzer.errors import InputError

#: What each framing says of the settings.
_IMPLIED: dict[str, dict[str, object]] = {
    "usbcan": {},
    "usbcan-variable": {"format": "variable"},
    "usbcan-fixed": {"format": "fixed"},
    "standard": {"mode": "standard"},
    "standard-fd": {"mode": "standard", "fd": True},
    "transparent": {"mode": "transparent"},
    "transparent-id": {"mode": "transparent-id"},
    "header-tail": {"mode": "header-tail"},
    "modbus-rtu": {"mode": "modbus"},
    "modbus-segments": {"mode": "modbus"},
}


class Declared(NamedTuple):
    device: str
    settings: Settings


def converts(framing: str) -> bool:
    """Whether a unit turns this framing into CAN frames."""
    return framing in _IMPLIED


def device_for(device: str | None, framing: str | None, keys: Collection[str]) -> Device:
    """The named device, or else the first that has the framing and the most of the `keys`. Raises InputError."""
    adapter = framing.startswith("usbcan") if framing and converts(framing) else None
    fitting = [d for d in DEVICES.values() if adapter in (None, d.name == "usbcan")]
    if device is None:
        return max(fitting, key=lambda d: (len(d.settings.model_fields.keys() & keys), d.name != "usbcan"))
    if (chosen := device_named(device)) not in fitting:
        raise InputError(f"the {chosen.name} has no framing {framing}")
    return chosen


def declare(device: str | None, framing: str | None, values: Mapping[str, object]) -> Declared:
    """Factory settings, changed by what the framing implies and then by `values`. Raises InputError."""
    chosen = device_for(device, framing, values)
    return Declared(chosen.name, chosen.settings.of({**_IMPLIED.get(framing or "", {}), **values}))
