"""How the name of a framing relates to a unit's settings. Decoding a file needs this, and no more of a device."""

from collections.abc import Mapping
from typing import Any

from analyzer.core.text import choices
from analyzer.errors import InputError
from dissectors.framings import FRAMINGS

#: In place of a name: the framing is to be detected.
AUTO = "auto"
#: The settings that choose a framing. For any other it is ``mode``, with the framing's own name.
_CHOSEN_BY: dict[str, dict[str, object]] = {
    "usbcan": {},
    "usbcan-variable": {"format": "variable"},
    "usbcan-fixed": {"format": "fixed"},
    "standard-fd": {"mode": "standard", "fd": True},
    "modbus-rtu": {"mode": "modbus"},
    "modbus-segments": {"mode": "modbus"},
}


def settings_for(framing: str) -> dict[str, object]:
    """What a framing says of a unit's settings: ``standard-fd`` is standard mode with CAN FD."""
    return _CHOSEN_BY.get(framing, {"mode": framing} if FRAMINGS[framing].converts else {})


def converts(framing: str | None) -> bool:
    """Whether a unit turns this framing into CAN frames."""
    return framing in FRAMINGS and FRAMINGS[framing].converts


def framing_name(name: str) -> str:
    """The registry's spelling of a name that a user typed. Raises InputError."""
    spelled = name.strip().lower().replace("_", "-")
    if spelled not in FRAMINGS:
        raise InputError(f"unknown framing {name!r}; {choices(spelled, FRAMINGS)}")
    return spelled


def noted_settings(note: Mapping[str, Any]) -> dict[str, Any]:
    """The settings among the details of a recording's note, which may hold anything."""
    return dict(note["settings"]) if isinstance(note.get("settings"), dict) else {}
