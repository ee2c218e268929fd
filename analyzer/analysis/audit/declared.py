"""A unit and its settings, from whatever a user or a recording says of it."""

from collections.abc import Mapping
from typing import NamedTuple

from analyzer.devices.catalog import DEVICES, device_named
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


def declare(device: str | None, framing: str | None, values: Mapping[str, object]) -> Declared:
    """Factory settings, changed by what the framing implies and then by `values`. Raises InputError.

    With no device named, it is the first that has the framing and every key.
    """
    implied = _IMPLIED.get(framing or "", {})
    adapter = None if not converts(framing or "") else "mode" not in implied
    fitting = [d for d in DEVICES.values() if adapter in (None, d.name == "usbcan")]
    if device is not None:
        chosen = device_named(device)
        if chosen not in fitting:
            raise InputError(f"the {chosen.name} has no framing {framing}")
    else:
        fitting.sort(key=lambda d: d.name == "usbcan")
        chosen = max(fitting, key=lambda d: len(values.keys() & d.settings.model_fields.keys()))
    return Declared(chosen.name, chosen.settings.of({**implied, **values}))
