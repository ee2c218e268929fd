"""From bus settings and the user's ``--can-option`` words to the keywords that python-can is called with.

For example, CAN FD at 100 kbit/s and 2 Mbit/s is a `BitTimingFd` for PCAN, and six segment lengths for IXXAT.
Whatever the user gave replaces what is computed here.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import can
from can.util import cast_from_string

from analyzer.core.text import choices
from analyzer.errors import InputError
from analyzer.links.bus.backend import DriverFacts
from analyzer.links.bus.model import BusSettings, Unsuited, same_rate, spell_rate
from analyzer.links.bus.timing import classic_timing, fd_timing

#: python-can's usual rates, for CAN FD on a bus of which nothing is known.
USUAL_BITRATE, USUAL_DATA_BITRATE = 500_000, 2_000_000
#: The options with which a user sets a bit timing, in any driver's spelling.
_TIMING_OPTION = re.compile(r"timing|btr|f_clock\w*|\w*(brp|tseg[12]|sjw)\w*")
_SEGMENTS = ("brp", "tseg1", "tseg2", "sjw")


def split_can(name: str) -> tuple[str, str]:
    """Split and check INTERFACE:CHANNEL."""
    interface, _, channel = name.partition(":")
    if not channel:
        raise InputError(f"{name!r} should be INTERFACE:CHANNEL, such as socketcan:can0 or slcan:COM4")
    if interface not in can.VALID_INTERFACES:
        known = choices(interface, sorted(can.VALID_INTERFACES))
        raise InputError(f"python-can has no interface {interface!r}; {known}")
    return interface, channel


class Options:
    """The user's options for python-can. Text that reads as a number or a boolean is one."""

    def __init__(self, given: Mapping[str, object]) -> None:
        self.values: dict[str, Any] = {
            key: cast_from_string(value) if isinstance(value, str) else value for key, value in given.items()
        }
        #: Whether the user said that the interface has CAN FD, or has not.
        self.fd: bool | None = bool(self.values.pop("fd")) if "fd" in self.values else None
        #: The nominal and data bit rates that the options name, or that their timing makes.
        self.rates = {
            key: _rate(key, self.values.pop(key)) for key in ("bitrate", "data_bitrate") if key in given
        }
        self.sets_timing = any(map(_TIMING_OPTION.fullmatch, self.values))
        if timing := self.values.get("timing") or self._timing():
            self.values["timing"] = timing
        if isinstance(timing, can.BitTimingFd):
            self.fd, self.rates = True, {"bitrate": timing.nom_bitrate, "data_bitrate": timing.data_bitrate}
        elif isinstance(timing, can.BitTiming):
            self.fd, self.rates = False, {"bitrate": timing.bitrate}

    def _timing(self) -> can.BitTiming | can.BitTimingFd | None:
        """python-can makes one from these options only when it also reads its configuration files."""
        values = {"nof_samples": 1, "f_clock": self.values.get("f_clock_mhz", 0) * 1_000_000, **self.values}
        fd_keys = [f"{phase}_{part}" for phase in ("nom", "data") for part in _SEGMENTS]
        for kind, keys in ((can.BitTimingFd, fd_keys), (can.BitTiming, [*_SEGMENTS, "nof_samples"])):
            if values["f_clock"] and values.keys() >= set(keys):
                try:
                    return kind(**{key: int(values[key]) for key in ("f_clock", *keys)}, strict=False)
                except (ValueError, TypeError) as error:
                    raise InputError(f"the CAN options make no bit timing: {error}") from None
        return None

    def over(self, wanted: BusSettings) -> BusSettings:
        """`wanted` with the user's choices on top."""
        settings = replace(wanted, **self.rates, assumed=wanted.assumed and not self.rates)  # type: ignore[arg-type]
        if self.fd is None:
            return settings
        return replace(settings, fd=True) if self.fd else settings.classic()


def _rate(key: str, value: object) -> int:
    if isinstance(value, str) and (found := re.fullmatch(r"(\d{1,7}(?:\.\d+)?) ?([kKM])", value)):
        value = float(found[1]) * (1_000_000 if found[2] == "M" else 1000)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 1 <= value < 1e9:
        raise InputError(f"the CAN option {key}={value} is not a rate such as 500000 or 500k")
    return round(value)


def keywords(
    name: str, driver: DriverFacts, wanted: BusSettings, options: Options
) -> tuple[BusSettings, dict[str, Any]]:
    """The settings that the interface `name` will have, and python-can's keywords for them. Raises Unsuited."""
    if wanted.fd and not (driver.fd or (driver.fd is None and options.fd)):
        hint = "; if it has, give --can-option fd=true" if driver.fd is None else ""
        raise Unsuited(f"needs a CAN FD interface, and {name} has no CAN FD in python-can{hint}")
    settings = _completed(driver, wanted)
    words: dict[str, Any] = {"bitrate": settings.bitrate}
    if settings.fd:
        words |= {"fd": True, "data_bitrate": settings.data_bitrate}
    if not options.sets_timing:
        settings, timing = _timed(name, driver, settings)
        segments = {
            word: getattr(timing, key) for key, word in driver.timing_keywords.items() if hasattr(timing, key)
        }
        words |= segments or {"timing": timing}
        if settings.fd:
            words["data_bitrate"] = settings.data_bitrate
    words = {key: value for key, value in words.items() if value is not None}
    words |= {**driver.options, **((driver.passive or {}) if settings.passive else {}), **options.values}
    if isinstance(state := words.get("state"), str) and state.upper() in can.BusState.__members__:
        words["state"] = can.BusState[state.upper()]
    return settings, words


def _completed(driver: DriverFacts, wanted: BusSettings) -> BusSettings:
    """`wanted`, with a rate wherever the driver cannot do without one."""
    bitrate = wanted.bitrate or driver.default_bitrate
    if wanted.fd and driver.fd_clocks:
        data_bitrate = wanted.data_bitrate or USUAL_DATA_BITRATE
        return replace(wanted, bitrate=bitrate or USUAL_BITRATE, data_bitrate=data_bitrate)
    if bitrate and driver.bitrates:  # such as 83333 for a driver that calls it 83300
        bitrate = next((rate for rate in driver.bitrates if same_rate(rate, bitrate)), bitrate)
    return replace(wanted, bitrate=bitrate)


def _timed(
    name: str, driver: DriverFacts, settings: BusSettings
) -> tuple[BusSettings, can.BitTiming | can.BitTimingFd | None]:
    """The bit timing that the driver needs for `settings`, if it needs one."""
    bitrate, data_bitrate = settings.bitrate, settings.data_bitrate
    if bitrate and data_bitrate and settings.fd and driver.fd_clocks:
        for rate in [data_bitrate] if settings.brs else [data_bitrate, USUAL_DATA_BITRATE]:
            for clock in driver.fd_clocks:
                with suppress(ValueError):
                    return replace(settings, data_bitrate=rate), fd_timing(clock, bitrate, rate)
        rates = f"{spell_rate(bitrate)} with data at {spell_rate(data_bitrate)}"
        raise Unsuited(f"{name} has no CAN FD bit timing for {rates}")
    if bitrate is None or driver.bitrates is None or bitrate in driver.bitrates:
        return settings, None
    if driver.clock:
        with suppress(ValueError):
            return settings, classic_timing(driver.clock, bitrate)
    known = ", ".join(f"{rate / 1000:g}" for rate in sorted(driver.bitrates))
    raise Unsuited(f"{name} cannot run at {spell_rate(bitrate)}; it has {known} kbit/s")
