"""Which framing is meant: by a user's `--framing` and `--set`, or by the settings note of a recording."""

from collections.abc import Mapping
from typing import Any

from analyzer.core.entries import Note
from analyzer.devices.framings import noted_settings
from analyzer.errors import InputError
from dissectors.framings import FRAMINGS, HOST_FRAMINGS, OPTIONS, Framing
from dissectors.framings.base import EXTRAS

SEGMENTS = "modbus-segments"
#: For bytes that no framing fits: each read is one record, and none is a CAN frame.
UNKNOWN = Framing("transparent", unknown=True)


def checked_settings(given: Mapping[str, object]) -> tuple[str | None, dict[str, Any]]:
    """The framing that a user's settings imply, if they do, and the settings as JSON values."""
    if not given:
        return None, {}
    from analyzer.devices.settings import KEYS, Settings, option_value
    from analyzer.devices.unit import Description

    given = {key: value for named, (key, value) in EXTRAS.items() if named in given} | dict(given)
    if given.get("registration") == "mac" and "mac" not in given:
        raise InputError("registration=mac needs the unit's address too, as --set mac=D4AD20BEB029")
    own = {key: option_value(key, given.pop(key)) for key in (OPTIONS.keys() & given) - KEYS.keys()}
    device = Description(values={"mode": "", **given}).profile()  # a converter that has these settings
    try:
        settings = Settings.of(device, given)
    except InputError:
        if "extended" in given:
            raise
        given = {**given, "extended": True}  # a long ID says so by itself
        settings = Settings.of(device, given)
    named = {*given, *(key for key, (switch, _) in EXTRAS.items() if switch in given)}
    values = {key: value for key, value in settings.as_json().items() if key in named} | own
    if "mode" in given:
        return settings.framing, values
    owners = ([name for name in FRAMINGS if key in FRAMINGS[name].options] for key in values)
    implied = {names[0] for names in owners if len(names) == 1}
    return implied.pop() if len(implied) == 1 else None, values


def noted_framing(note: Note) -> Framing | None:
    """The framing that a recording's settings note names, if this version knows it."""
    name = note.details.get("framing")
    if name not in HOST_FRAMINGS:
        return None
    return Framing(name, unknown=note.details.get("unknown") is True).configured(noted_settings(note.details))
