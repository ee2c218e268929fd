"""Seeded firmware faults, and variants: lawful units that read an open or reported point another way."""

from analyzer.emulator.quirks import adapter_faults, converter_faults, variants
from analyzer.emulator.quirks.quirk import Quirk
from analyzer.errors import InputError
from analyzer.text import choices

FAULTS = {"usbcan": adapter_faults.FAULTS, "can316": converter_faults.FAULTS + converter_faults.SERIAL_FAULTS}
VARIANTS = {"usbcan": variants.ADAPTER, "can316": variants.CONVERTER + variants.SERIAL}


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
