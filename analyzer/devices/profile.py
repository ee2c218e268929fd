"""What a kind of device is, as data: its host side, framings, capabilities, defaults and limits.

Code asks ``profile.has("fd")`` and never which device it is dealing with. The built-in profiles are the TOML
files in ``profiles/``, and docs/devices.md describes the keys. This module loads no heavy library, since
Wireshark has the profiles listed at every start.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

from analyzer.devices.framings import settings_for

#: What a profile may list. Each is followed by the host side that it needs, if it needs one.
CAPABILITIES = {
    "commands": "serial",  # the adapter's settings and status commands, among its frames
    "fd": None,
    "can-mode": None,  # listen-only and loopback
    "direction": None,
    "filter": None,
    "gateway": None,  # the Modbus gateway and its point table
    "at": None,
    "parity": "serial",  # and stop bits
    "packet-length": "serial",
    "connections": "network",  # a limit on clients, short connections, a cache, and a UDP client's filter
    "socket-b": "network",
    "packing": "network",
    "heartbeat": "network",
    "registration": "network",
    "no-data-restart": "network",
}
#: What a scenario may require besides, and no profile lists.
DERIVED = ("conversion-modes", "no-manual")
#: The baud rate of a serial device whose profile gives none.
USUAL_BAUD = 115_200


@dataclass(frozen=True, eq=False)
class Profile:
    name: str
    title: str
    #: ``serial`` or ``network``.
    host: str
    #: What its host side can be set to. The first is the factory's.
    framings: tuple[str, ...]
    capabilities: tuple[str, ...] = ()
    #: The title of the manual that its scenarios cite; empty if we have none.
    manual: str = ""
    #: The factory's settings where they are not the vocabulary's, and the values that it takes.
    defaults: Mapping[str, Any] = field(default_factory=dict)
    limits: Mapping[str, Any] = field(default_factory=dict)
    #: The built-in device whose manual, AT commands and seeded faults hold for this one too.
    like: str = ""
    at_echo: bool = False
    at_factory_reset: str = ""
    #: Vendor and product, such as ``1A86:7523``, if it is a USB serial port.
    usb_id: str = ""
    #: Its place in lists of devices.
    order: int = 100

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> Self:
        """From a profile file's table, which is taken to be right."""
        values: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in table.items()}
        values.pop("format", None)
        return cls(**values)

    def has(self, *capabilities: str) -> bool:
        """Whether it has all of these. Its host side counts as one, and so do the `DERIVED`."""
        return self._all.issuperset(capabilities)

    @cached_property
    def _all(self) -> frozenset[str]:
        derived = {"conversion-modes": self.modes, "no-manual": not self.manual}
        return frozenset((self.host, *self.capabilities, *(name for name in DERIVED if derived[name])))

    @property
    def family(self) -> str:
        """The built-in device that it is, or is like; else its own name."""
        return self.like or self.name

    @property
    def baud(self) -> int:
        """The factory's baud rate."""
        return int(self.defaults.get("baud", USUAL_BAUD))

    @cached_property
    def modes(self) -> dict[str, str]:
        """Each conversion mode and its framing. The adapter has data formats instead."""
        chosen = ((settings_for(framing).get("mode"), framing) for framing in self.framings)
        return {str(mode): framing for mode, framing in chosen if mode}

    def speaks(self, framing: str) -> bool:
        """Whether some settings give it this framing."""
        chosen = settings_for(framing)
        if "mode" not in chosen:
            return self.has("commands")
        return chosen["mode"] in self.modes and ("fd" not in chosen or self.has("fd"))
