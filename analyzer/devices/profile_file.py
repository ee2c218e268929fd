"""Reads a user's own profile, and adds it to the catalog."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, ValidationError

from analyzer.core.document import explain, parse_toml, read_text
from analyzer.core.text import choices
from analyzer.devices.catalog import BUILT_IN, DEVICES, device_named
from analyzer.devices.framings import settings_for
from analyzer.devices.profile import CAPABILITIES, Profile
from analyzer.devices.settings import Settings, keys_of
from analyzer.devices.values import Number, Word
from analyzer.errors import InputError
from dissectors.framings import FRAMINGS, HOST_FRAMINGS

FORMAT_VERSION = 1
_HINTS = {"standard-fd": "say standard, with the capability fd"}
_Words = list[Annotated[str, Word]]


class _Range(BaseModel, extra="forbid"):
    min: Number
    max: Number


class _File(BaseModel, extra="forbid", str_strip_whitespace=True):
    name: Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9_-]{0,39}$")]
    title: str = ""
    like: str = ""
    host: Annotated[Literal["serial", "network"], Word]
    framings: Annotated[_Words, Field(min_length=1)]
    capabilities: _Words = []
    defaults: dict[str, Any] = {}
    limits: dict[str, Any] = {}
    at_echo: bool = False
    at_factory_reset: Annotated[str, Field(pattern=r"^[A-Z0-9]*$")] = ""
    usb_id: Annotated[str, Field(pattern=r"^([0-9A-Fa-f]{4}:[0-9A-Fa-f]{4})?$")] = ""
    order: int = 100


def load_profile(path: str | Path) -> Profile:
    """Raises InputError, naming the file and the key."""
    path = Path(path)
    table = parse_toml(path, read_text(path), FORMAT_VERSION)
    try:
        profile = _profile(table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if profile.name not in DEVICES or asdict(DEVICES[profile.name]) != asdict(profile):
        DEVICES[profile.name] = profile
    return DEVICES[profile.name]


def chosen_device(device: str | None, path: str | Path | None) -> str | None:
    """The device that a command is for, given its name, a profile file, or both."""
    if path is None:
        return device
    profile = load_profile(path)
    if device is not None and device_named(device) is not profile:
        raise InputError(f"{path} describes the {profile.name}, not the {device}")
    return profile.name


def _profile(table: dict[str, Any]) -> Profile:
    base: dict[str, Any] = {}
    if "like" in table:
        if (like := str(table["like"]).strip().lower()) not in BUILT_IN:
            raise InputError(f"like = {table['like']!r}: {choices(like, BUILT_IN)}")
        table["like"], base = like, asdict(BUILT_IN[like])
    own = "name", "title", "manual", "defaults", "limits"
    inherited = {key: value for key, value in base.items() if key not in own}
    try:
        file = _File.model_validate(inherited | table)
    except ValidationError as error:
        raise InputError(explain(error.errors(), _File.model_fields)) from None
    _check_abilities(file)
    file.title, file.usb_id = file.title or file.name, file.usb_id.upper()
    values = file.model_dump() | {"manual": base.get("manual", "")}
    bare = Profile.of(values | {"defaults": {}, "limits": {}})
    for section, read in (("defaults", Settings.spelling), ("limits", _limit)):
        values[section] = {key: value for key, value in base.get(section, {}).items() if key in keys_of(bare)}
        for key, value in getattr(file, section).items():
            try:
                values[section][key] = read(bare, key, value)
            except InputError as error:
                raise InputError(f"{section}.{key}: {error}") from None
    profile = Profile.of(values)
    try:
        Settings.of(profile)
    except InputError as error:
        raise InputError(f"defaults: {error}") from None
    return profile


def _check_abilities(file: _File) -> None:
    if file.name in BUILT_IN:
        raise InputError(
            f'name = "{file.name}" is a built-in device; choose another, and say like = "{file.name}"'
        )
    usable = [name for name in HOST_FRAMINGS if FRAMINGS[name].converts and len(settings_for(name)) == 1]
    for framing in file.framings:
        if framing not in usable:
            hint = _HINTS.get(framing) or choices(framing, usable)
            raise InputError(f"framings: no unit can be set to {framing!r}; {hint}")
        if ("format" in settings_for(framing)) != ("commands" in file.capabilities):
            raise InputError(
                "framings: the adapter's framings need the capability commands, and no others can have it"
            )
    for capability in file.capabilities:
        if capability not in CAPABILITIES:
            raise InputError(f"capabilities: {capability!r} is unknown; {choices(capability, CAPABILITIES)}")
        if CAPABILITIES[capability] not in (None, file.host):
            raise InputError(f'capabilities: {capability} needs host = "{CAPABILITIES[capability]}"')
        if "commands" in file.capabilities and capability not in BUILT_IN["usbcan"].capabilities:
            raise InputError(f"capabilities: a unit with the adapter's commands has no {capability}")


def _limit(profile: Profile, key: str, limit: object) -> Any:
    if isinstance(limit, list) and limit:
        return [Settings.spelling(profile, key, value) for value in limit]
    try:
        ends = _Range.model_validate(limit).model_dump()
    except ValidationError:
        raise InputError(
            "should be a list of values, or a range such as { min = 600, max = 230400 }"
        ) from None
    return {end: Settings.spelling(profile, key, value) for end, value in ends.items()}
