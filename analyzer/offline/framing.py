"""A framing together with the unit's settings that it needs."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from analyzer.errors import InputError
from analyzer.text import choices
from dissectors import Frame, streams
from dissectors.frame import MAX_EXTENDED_ID, MAX_STANDARD_ID, split_data
from dissectors.framings.modbus_tcp import ModbusTcpDecoder
from dissectors.streams.bulk import bulk_decoder

SEGMENTS = "modbus-segments"
FRAMINGS = tuple(dict.fromkeys([*streams.FRAMINGS, "modbus-tcp"]))
_FACTORY_ID = 1
_FLAGS = ("with_info", "with_id", "extended", "fd", "brs")
_NUMBERS = {
    "header": range(256),
    "tail": range(256),
    "id_offset": range(8),
    "id_length": range(1, 5),
    "can_id": range(MAX_EXTENDED_ID + 1),
}
#: A CAN315's own packets: the setting that has the bytes -> the setting and value that switch them on.
_IMPLIED = {
    "mac": ("registration", "mac"),
    "registration_data": ("registration", "custom"),
    "heartbeat_data": ("heartbeat", "network"),
}


def framing_name(name: str) -> str:
    spelled = name.strip().lower().replace("_", "-")
    if spelled not in FRAMINGS:
        raise InputError(f"unknown framing {name!r}; {choices(spelled, FRAMINGS)}")
    return spelled


def checked_settings(given: Mapping[str, object]) -> tuple[str | None, dict[str, Any]]:
    """The framing that a user's settings imply, if they do, and the settings as JSON values."""
    if not given:
        return None, {}
    from analyzer.devices.settings import Can315Settings, Can316Settings

    given = {key: value for named, (key, value) in _IMPLIED.items() if named in given} | dict(given)
    if given.get("registration") == "mac" and "mac" not in given:
        raise InputError("registration=mac needs the unit's address too, as --set mac=D4AD20BEB029")
    networked = any(
        key in Can315Settings.model_fields and key not in Can316Settings.model_fields for key in given
    )
    kind = Can315Settings if networked else Can316Settings
    try:
        settings = kind.of(given)
    except InputError:
        if "extended" in given:
            raise
        given = {**given, "extended": True}  # a long ID says so by itself
        settings = kind.of(given)
    named = {*given, *(key for key, (switch, _) in _IMPLIED.items() if switch in given)}
    values = {key: value for key, value in settings.as_json().items() if key in named}
    if "mode" in given:
        return settings.framing, values
    implied = {
        "header-tail": ("header", "tail"),
        "transparent-id": ("id_offset", "id_length"),
        "transparent": ("with_info", "with_id"),
    }
    names = [name for name, keys in implied.items() if any(key in given for key in keys)]
    return names[0] if len(names) == 1 else None, values


@dataclass(frozen=True)
class Framing:
    name: str
    header: int = 0xAA
    tail: int = 0xFF
    id_offset: int = 0
    id_length: int = 2
    with_info: bool = False
    with_id: bool = False
    extended: bool = False
    fd: bool = False
    brs: bool = False
    can_id: int | None = None
    #: Set where no framing fits, and the bytes are only being shown.
    unknown: bool = False
    #: What a CAN315 sends between frames, as (name, bytes): its registration packet and its heartbeat.
    extras: tuple[tuple[str, bytes], ...] = ()

    def configured(self, settings: Mapping[str, Any]) -> Framing:
        """With those of `settings` that it knows. A recording may hold anything, so the rest is ignored."""
        known = {key: settings[key] for key in _FLAGS if type(settings.get(key)) is bool}
        for key, allowed in _NUMBERS.items():
            with suppress(KeyError):
                if type(settings[key]) is int and settings[key] in allowed:
                    known[key] = settings[key]
        extras = dict(self.extras)
        for key, (switch, value) in _IMPLIED.items():
            with suppress(KeyError, TypeError, ValueError):
                if settings[switch] == value and not str(settings.get("socket_a")).endswith("server"):
                    extras[switch] = bytes.fromhex(settings[key])
        return replace(self, **known, extras=tuple((name, data) for name, data in extras.items() if data))

    @property
    def settings(self) -> dict[str, Any]:
        """Those that differ from the factory's."""
        plain = Framing(self.name)
        return {
            key: getattr(self, key)
            for key in (*_FLAGS, *_NUMBERS)
            if getattr(self, key) != getattr(plain, key)
        }

    def toward(self, sent: bool | None) -> Framing:
        """The information byte, the ID and the extras are only in what the unit sends."""
        return replace(self, with_info=False, with_id=False, extras=()) if sent else self

    def __str__(self) -> str:
        if self.name == "header-tail":
            return f"header-tail (header 0x{self.header:02X}, tail 0x{self.tail:02X})"
        if self.name == "transparent" and self.with_info:
            return f"transparent (with_info=true, with_id={str(self.with_id).lower()})"
        return self.name

    @property
    def lacks_id(self) -> bool:
        """Whether its frames get the factory ID for want of the real one."""
        in_stream = self.name not in ("transparent", "header-tail") or (
            self.with_id and self.name != "header-tail"
        )
        return not in_stream and not self.unknown and self.can_id is None

    def decoder(self) -> streams.Decoder:
        if self.name == "modbus-tcp":
            return ModbusTcpDecoder()
        return bulk_decoder(self.name) or streams.decoder(
            self.name,
            header=self.header,
            tail=self.tail,
            id_offset=self.id_offset,
            id_length=self.id_length,
            with_info=self.with_info,
            with_id=self.with_id,
            extended=self.extended,
            can_id=_FACTORY_ID if self.can_id is None else self.can_id,
        )

    def frames(self, payload: streams.Payload) -> tuple[Frame, ...]:
        """The frames that a unit so set makes of a payload, or made it from."""
        if self.unknown:
            return ()
        identifier = (
            next(n for n in (payload.id, self.can_id, _FACTORY_ID) if n is not None) & MAX_EXTENDED_ID
        )
        wide = self.name == "transparent-id" and self.id_length > 2
        extended = self.extended or wide or identifier > MAX_STANDARD_ID
        return tuple(
            Frame(identifier, data, extended=extended, fd=self.fd, brs=self.fd and self.brs)
            for data in split_data(payload.data, self.fd) or [b""]
        )
