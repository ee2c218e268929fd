"""What a user has said of a driver: the device that it is for, and how it is started."""

import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from analyzer.conformance.language.scenario import Scenario
from analyzer.conformance.language.scenario_file import load_scenarios
from analyzer.devices.catalog import device_named
from analyzer.devices.framings import settings_for
from analyzer.devices.settings import Settings, spell
from analyzer.errors import InputError
from analyzer.links.bus.opening import Options, split_can

SCENARIOS = Path(__file__).with_name("scenarios")
#: The framings that carry whole frames, in the order in which a driver is tried in them.
FRAMINGS = ("usbcan-variable", "usbcan-fixed", "standard", "standard-fd")
#: The settings that a user may give, besides those that choose among the framings, and the one value of each.
_ONLY_VALUE = {"mode": "standard", "socket_a": "tcp-server"}


def driver_scenarios(device: str, paths: Sequence[str | Path] = ()) -> list[Scenario]:
    """The scenarios for a driver of `device`, from these files and folders or the built-in ones."""
    return load_scenarios(paths, [device], SCENARIOS)


def framing_of(settings: Settings) -> str:
    """Unlike `Settings.framing`, it tells the adapter's two formats apart."""
    return f"usbcan-{settings.format}" if settings.format else settings.framing


@dataclass(frozen=True)
class DriverBench:
    """A shell `command`, or a python-can `interface` with its `can_options`. Raises InputError."""

    device: str
    command: str | None = None
    interface: str | None = None
    can_options: Mapping[str, object] = field(default_factory=dict)
    #: ``format`` or ``fd``, to try the driver in that framing alone.
    settings: Mapping[str, object] = field(default_factory=dict)
    #: ``pty`` or ``tcp``, for a serial device.
    host_port: str | None = None
    timeout_scale: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "device", device_named(self.device).name)
        if (self.command is None) == (self.interface is None):
            raise InputError("give either --interface NAME or --command CMD")
        if self.command is not None and self.can_options:
            raise InputError("--can-option is for --interface; put a program's options into its command")
        if self.command is not None and "{host}" not in self.command and "{port}" not in self.command:
            raise InputError(
                "the command must hold {host}, which is replaced with the port that it is to open"
            )
        if self.interface is not None:
            split_can(f"{self.interface}:channel")
            Options(self.can_options)
        if self.host_port not in (None, "tcp", "tcp" if self.is_networked else "pty"):
            raise InputError(f"the {self.device} has no port of the kind {self.host_port!r}")
        if "{port}" in self._words and self.port_kind == "pty":
            raise InputError("a pty has no {port}; use {host}, or give --host-port tcp")
        if not 0 < self.timeout_scale <= 1000:
            raise InputError(
                f"--timeout-scale should be above 0 and at most 1000, not {self.timeout_scale:g}"
            )
        if not self.framings():
            raise InputError(f"the {self.device} has neither the adapter's formats nor standard mode")

    @property
    def name(self) -> str:
        return self.command or f"python-can's interface {self.interface}"

    @property
    def is_networked(self) -> bool:
        return device_named(self.device).has("network")

    @property
    def port_kind(self) -> str:
        return self.host_port or ("tcp" if self.is_networked or sys.platform == "win32" else "pty")

    @property
    def _keywords(self) -> dict[str, object]:
        own = {"framing": "{framing}"} if self.interface == "canproof" else {}
        return {"channel": "{host}", **own, **self.can_options}

    @property
    def _words(self) -> str:
        return self.command or " ".join(map(str, self._keywords.values()))

    @property
    def is_told_framing(self) -> bool:
        """Whether the driver learns from its arguments which framing to speak."""
        return "{framing}" in self._words

    def framings(self) -> dict[str, Settings]:
        """The unit's settings in each framing that the driver may have."""
        profile = device_named(self.device)
        declared = Settings.of(profile, self.settings).as_json()
        declared = {key: declared[key] for key in self.settings}
        for key, value in declared.items():
            if key not in ("format", "fd") and (key, value) not in _ONLY_VALUE.items():
                raise InputError(
                    f"a driver is not tested with {spell(key, value)}: only format and fd can be chosen, "
                    "and a converter is in standard mode and, on a network, a TCP server"
                )
        spoken = [
            name for name in FRAMINGS if profile.speaks(name) and (profile.modes or name in profile.framings)
        ]
        every = {name: Settings.of(profile, settings_for(name)) for name in spoken}
        return {
            name: settings
            for name, settings in every.items()
            if all(getattr(settings, key) == value for key, value in declared.items())
        }

    def launch(self, host: str, framing: str) -> str | list[str]:
        """The shell command, or the program and its arguments, that starts the driver on the port `host`."""
        address, _, port = host.partition("://")[2].rpartition(":")

        def filled(text: str) -> str:
            for name, value in {"host": host, "address": address, "port": port, "framing": framing}.items():
                text = text.replace(f"{{{name}}}", value)
            return text

        if self.command is not None:
            return filled(self.command)
        options = Options({key: filled(v) if isinstance(v, str) else v for key, v in self._keywords.items()})
        keywords = {**options.values, **options.rates, "interface": self.interface}
        keywords |= {} if options.fd is None else {"fd": options.fd}
        keywords.pop("timing", None)  # python-can makes it again from the same options
        glue = Path(__file__).with_name("python_can_glue.py")
        return [sys.executable, "-P", str(glue), json.dumps(keywords)]
