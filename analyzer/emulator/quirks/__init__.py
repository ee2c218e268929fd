"""Seeded firmware faults, and variants: lawful units that read an open or reported point another way."""

from analyzer.emulator.quirks import (
    adapter_faults,
    converter_faults,
    gateway_faults,
    network_faults,
    variants,
)
from analyzer.emulator.quirks.quirk import Quirk
from analyzer.errors import InputError
from analyzer.text import choices

_SHARED = converter_faults.FAULTS + gateway_faults.FAULTS
FAULTS = {
    "usbcan": adapter_faults.FAULTS,
    "can316": _SHARED + converter_faults.SERIAL_FAULTS + gateway_faults.SERIAL_FAULTS,
    "can315": _SHARED + network_faults.FAULTS,
}
VARIANTS = {
    "usbcan": variants.ADAPTER,
    "can316": variants.CONVERTER + variants.SERIAL,
    "can315": variants.CONVERTER + variants.NETWORK,
}


def _find(kind: str, device: str, quirks: list[Quirk], name: str) -> Quirk:
    by_name = {quirk.name: quirk for quirk in quirks}
    if name not in by_name:
        hint = choices(name, by_name)
        hint = hint if hint.endswith("?") else f"`canproof emulate {device} --list-faults` lists them"
        raise InputError(f"{device} has no {kind} {name!r}; {hint}")
    return by_name[name]


def fault_named(device: str, name: str) -> Quirk:
    return _find("fault", device, FAULTS[device], name)


def variant_named(device: str, name: str) -> Quirk:
    return _find("variant", device, VARIANTS[device], name)
