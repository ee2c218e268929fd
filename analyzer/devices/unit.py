"""The one way from what a user or a recording says of a unit to the unit itself.

    unit = Description(framing="standard-fd", values={"bitrate": "250k"}).resolve()
    unit.profile.name, unit.settings.mode, unit.settings.fd     # can316, standard, True

Every word is optional. A `Unit` has complete settings, and remembers which of them were said and which assumed.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from analyzer.devices.addresses import host_side, implied_by
from analyzer.devices.catalog import DEVICES, device_named
from analyzer.devices.framings import converts, framing_name, noted_settings, settings_for
from analyzer.devices.profile import Profile
from analyzer.devices.settings import Settings, keys_of
from analyzer.errors import InputError
from dissectors.framings import Framing


@dataclass(frozen=True)
class Unit:
    settings: Settings
    #: The framing of its host side, or None if nothing was said from which that follows.
    framing: str | None
    #: Whether the device was named, and the settings that were.
    named: bool
    stated: frozenset[str]
    #: The port's speed, where it is one that the unit's settings cannot hold.
    odd_baud: int | None = None

    @property
    def profile(self) -> Profile:
        return self.settings.profile

    @property
    def line(self) -> dict[str, Any]:
        """Keywords for `open_host`."""
        return self.settings.serial_line() | ({"baud": self.odd_baud} if self.odd_baud else {})

    def host_framing(self) -> Framing | None:
        """The framing in which the host gives it frames; None if that is not known."""
        if not converts(self.framing):
            return None
        if self.framing == self.settings.framing:
            return self.settings.host_framing()
        return Framing(self.framing).configured(self.settings.as_json()).toward(True)  # no device has it

    def known(self) -> dict[str, Any]:
        """The details of a recording's settings note: only what is known, so that no guess passes for a fact."""
        values = self.settings.as_json()
        if not self.named:
            values = {key: value for key, value in values.items() if key in self.stated}
        elif "format" not in self.stated:  # the adapter keeps the last one that any program gave it
            values.pop("format", None)
        return {
            "device": self.profile.name if self.named else None,
            "framing": self.framing,
            "settings": values,
        }


@dataclass(frozen=True)
class Description:
    """What has been said of a unit. `values` are settings, as typed or as JSON has them."""

    device: str | None = None
    framing: str | None = None
    values: Mapping[str, object] = field(default_factory=dict)
    #: The URL of its host port, which tells the role of a socket; and the speed of a serial port.
    host: str | None = None
    baud: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "device", None if self.device is None else device_named(self.device).name)
        object.__setattr__(self, "framing", framing_name(self.framing) if self.framing else None)

    @property
    def says_framing(self) -> bool:
        return bool(self.device or self.framing or "mode" in self.values)

    def with_values(self, **values: object) -> Self:
        return replace(self, values={**self.values, **values})

    def over(self, note: Mapping[str, Any]) -> Self:
        """These words, with a recording's settings note filling in what they leave out."""
        noted = noted_settings(note)
        framing = note.get("framing") if note.get("unknown") is not True else None
        if self.framing:
            noted = {key: value for key, value in noted.items() if key not in ("mode", "format")}
        elif converts(framing) and "mode" in {*self.values, *noted}:
            noted, framing = settings_for(str(framing)) | noted, None
        device = self.device or (str(note["device"]) if note.get("device") else None)
        both = replace(self, device=device, framing=self.framing or framing, values={**noted, **self.values})
        keys = keys_of(both.profile())
        return replace(both, values={k: v for k, v in both.values.items() if k in keys or k in self.values})

    def profile(self) -> Profile:
        """The named device, or else the first that has the framing and the most of the settings."""
        framing = self.framing if converts(self.framing) else None
        fitting = [profile for profile in DEVICES.values() if framing is None or profile.speaks(framing)]
        if self.device is not None:
            if DEVICES[self.device] not in fitting:
                raise InputError(f"the {self.device} has no framing {framing}")
            return DEVICES[self.device]
        socket = {"socket_a"} if host_side(self.host or "") == "network" else set()

        def fit(profile: Profile) -> tuple[int, ...]:
            keys = set(keys_of(profile))
            return len(keys & self.values.keys()), len(keys & socket), bool(profile.modes)

        return max(fitting or DEVICES.values(), key=fit)

    def resolve(self) -> Unit:
        """The factory settings, changed by what the framing and the URL imply and then by `values`.

        Raises InputError.
        """
        profile, framing = self.profile(), self.framing
        spoken = framing is not None and converts(framing) and profile.speaks(framing)
        chosen = settings_for(str(framing)) if spoken else {}
        socket = implied_by(self.host or "") if profile.has("network") else {}
        settings = Settings.of(profile, {**chosen, **socket, **self.values})
        if settings.mode != chosen.get("mode", settings.mode):
            raise InputError(f"--framing {framing} and --set mode={self.values['mode']} disagree")
        if spoken or (framing is None and (self.says_framing or profile.has("commands"))):
            framing = settings.framing
        stated = {*self.values, *({"format"} & chosen.keys()), *({"socket_a"} & socket.keys())}
        unit = Unit(settings, framing, self.device is not None, frozenset(stated))
        if self.baud is None:
            return unit
        if self.baud < 1:
            raise InputError(f"--baud should be above 0, not {self.baud}")
        try:
            return replace(unit, settings=settings.replace(baud=self.baud), stated=unit.stated | {"baud"})
        except InputError:
            return replace(unit, odd_baud=self.baud)
