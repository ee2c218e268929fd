"""The devices by name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from analyzer.devices.adapter import Adapter
from analyzer.devices.can315 import Can315
from analyzer.devices.can316 import Can316
from analyzer.devices.settings import AdapterSettings, Can315Settings, Can316Settings, Settings
from analyzer.devices.unit import Unit
from analyzer.errors import InputError
from analyzer.text import choices


@dataclass(frozen=True)
class Device:
    name: str
    title: str
    manual: str
    settings: type[Settings]
    model: Callable[[Any], Unit[Any]]


DEVICES = {
    device.name: device
    for device in (
        Device("usbcan", "USB-CAN adapter", "USB-CAN conversion protocol", AdapterSettings, Adapter),
        Device("can316", "USR-CAN316", "USR-CAN316 User Manual", Can316Settings, Can316),
        Device("can315", "USR-CAN315", "USR-CAN315 User Manual", Can315Settings, Can315),
    )
}


def device_named(name: str) -> Device:
    key = name.strip().lower().removeprefix("usr-").replace("usb-can", "usbcan")
    if key not in DEVICES:
        raise InputError(f"unknown device {name!r}; {choices(key, DEVICES)}")
    return DEVICES[key]
