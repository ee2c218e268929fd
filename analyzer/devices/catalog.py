"""The devices by name: the built-in profiles, and any that the user has loaded."""

import tomllib
from pathlib import Path

from analyzer.core.text import choices
from analyzer.devices.profile import Profile
from analyzer.errors import InputError

_PROFILES = [
    Profile.of(tomllib.loads(path.read_text("utf-8")))
    for path in Path(__file__).with_name("profiles").glob("*.toml")
]
BUILT_IN = {profile.name: profile for profile in sorted(_PROFILES, key=lambda p: (p.order, p.name))}
DEVICES = dict(BUILT_IN)


def device_named(name: str) -> Profile:
    key = name.strip().lower()
    key = key if key in DEVICES else key.removeprefix("usr-").replace("usb-can", "usbcan")
    if key not in DEVICES:
        raise InputError(f"unknown device {name!r}; {choices(key, DEVICES)}")
    return DEVICES[key]
