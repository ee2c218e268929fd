"""Seeded firmware faults, and variants: lawful units that read an open or reported point another way."""

from analyzer.core.text import choices
from analyzer.devices.catalog import device_named
from analyzer.emulator.quirks import (
    adapter_faults,
    converter_faults,
    gateway_faults,
    network_faults,
    variants,
    volume_faults,
)
from analyzer.emulator.quirks.quirk import Quirk
from analyzer.errors import InputError

_SHARED = converter_faults.FAULTS + gateway_faults.FAULTS + volume_faults.CONVERTER
FAULTS = {
    "usbcan": adapter_faults.FAULTS + volume_faults.ADAPTER,
    "can316": _SHARED + converter_faults.SERIAL_FAULTS + gateway_faults.SERIAL_FAULTS,
    "can315": _SHARED + network_faults.FAULTS + volume_faults.NETWORK,
}
VARIANTS = {
    "usbcan": variants.ADAPTER,
    "can316": variants.CONVERTER + variants.SERIAL,
    "can315": variants.CONVERTER + variants.NETWORK,
}

#: Names that `--fault` still takes, of behaviour that no clause forbids.
_NOW_VARIANTS = {"variable-split-read": "idle-line-ends-frame", "record-brs-forced": "brs-from-setting"}


def _of_records(quirks: list[Quirk], layout: tuple[str, ...], others: tuple[str, ...] = ()) -> list[Quirk]:
    """For a unit of which only the 13-byte record is known: the `others` break no more than a reported fact."""
    named = {quirk.name: quirk for quirk in quirks}
    return [*(named[name] for name in layout), *(named[name].reported() for name in others)]


FAULTS["canet"] = volume_faults.CANET + _of_records(
    FAULTS["can315"],
    ("record-stale-padding", "record-rtr-lost", "record-id-bit-11"),
    ("record-short-padded", "record-first-only"),
)
VARIANTS["canet"] = _of_records(VARIANTS["can315"], ("lenient-records", "segment-is-packet"))


def quirks_of(device: str, table: dict[str, list[Quirk]]) -> list[Quirk]:
    """A device's `FAULTS` or `VARIANTS`. A user's profile has those of the device that it is like, if any."""
    return table.get(device_named(device).family, [])


def _find(kind: str, device: str, quirks: list[Quirk], name: str) -> Quirk:
    by_name = {quirk.name: quirk for quirk in quirks}
    if name not in by_name:
        hint = choices(name, by_name)
        hint = hint if hint.endswith("?") else f"`canproof emulate {device} --list-faults` lists them"
        raise InputError(f"{device} has no {kind} {name!r}; {hint}")
    return by_name[name]


def fault_named(device: str, name: str) -> Quirk:
    lawful = {quirk.name: quirk for quirk in quirks_of(device, VARIANTS)}
    if _NOW_VARIANTS.get(name) in lawful:
        return lawful[_NOW_VARIANTS[name]]
    return _find("fault", device, quirks_of(device, FAULTS), name)


def variant_named(device: str, name: str) -> Quirk:
    return _find("variant", device, quirks_of(device, VARIANTS), name)
