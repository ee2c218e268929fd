"""One vocabulary for ``--set``, bench files, scenarios, the emulator and ``--configure-command``.

Each setting is declared once, below, with the capability that brings it and the uses that it has. A device has
the settings that its profile's capabilities and framings bring. Any other can still be read, and has the value
that makes no difference: a unit without a filter has ``filter == "off"``.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import Flag, auto
from functools import cache
from ipaddress import IPv4Address
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, InstanceOf, TypeAdapter, ValidationError

from analyzer.core.document import explain
from analyzer.core.text import choices
from analyzer.devices.framings import settings_for
from analyzer.devices.points import GatewayMessage, check_table
from analyzer.devices.profile import USUAL_BAUD, Profile
from analyzer.devices.timing import bus_time
from analyzer.devices.values import Byte, HexBytes, HostName, Identifier, IdList, Number, Port, Word
from analyzer.errors import InputError
from dissectors import Frame
from dissectors.frame import max_id
from dissectors.framings import FRAMINGS, OPTIONS, Framing
from dissectors.framings.at import AT_KEYWORD, AT_PORT
from dissectors.framings.usbcan import ADAPTER_BAUDS, ADAPTER_BITRATES

GATEWAY_SOCKETS = {"master": "tcp-client", "slave": "tcp-server"}


class Use(Flag):
    """What the program does with a setting, beyond giving it to the unit."""

    NONE = 0
    #: The bench's own ports must match it.
    LINE = auto()
    #: Every configure command is expected to know it.
    COMMON = auto()
    #: It decides what a frame is converted to, so a scenario that is written from a run names it.
    CONVERSION = auto()
    #: It should not change the conversion, but such a scenario names it once it has left its factory value.
    SUSPECT = auto()
    #: At any but its first value it blocks frames or adds traffic, so a scenario needs that value unless it says not.
    NEUTRAL = auto()
    #: It says how to reach the unit's AT mode.
    AT_ACCESS = auto()
    #: A network port, for which the emulator finds a free one when it is 0.
    PORT = auto()
    #: People write it in hex.
    HEX = auto()


@dataclass(frozen=True)
class Key:
    """`needs` names the capabilities that bring a setting. With None, a framing that has it as an option does."""

    needs: str | None = ""
    use: Use = Use.NONE
    #: Whether it makes a difference, given the other settings.
    matters: Callable[["Settings"], object] | None = None


_SHAPING = Use.COMMON | Use.CONVERSION
_OPTION, _HEX_OPTION = Key(None, _SHAPING), Key(None, _SHAPING | Use.HEX)
_NETWORK, _CONNECTIONS, _SOCKET_B = Key("network"), Key("connections"), Key("socket-b")
_HEARTBEAT, _REGISTRATION = Key("heartbeat"), Key("registration")
_Rate = Annotated[Number, Field(ge=5_000, le=1_000_000)]
_ShortTimeout = Annotated[Number, Field(ge=2, le=255)]


class Settings(BaseModel, frozen=True, extra="allow"):
    """One unit's settings. Make them with `of`. Addresses default to loopback.

    A framing's option that is not declared here is kept as one of pydantic's extra fields.
    """

    profile: Annotated[InstanceOf[Profile], Field(exclude=True, repr=False)]

    bitrate: Annotated[_Rate, Key(use=Use.LINE)] = 500_000
    extended: Annotated[bool, Key(use=_SHAPING)] = False
    data_bitrate: Annotated[
        Number, Field(ge=100_000, le=5_000_000), Key("fd", Use.LINE, lambda s: s.fd and s.brs)
    ] = 100_000
    mode: Annotated[str, Word, _OPTION] = ""
    format: Annotated[str, Word, Key("commands", Use.CONVERSION)] = ""
    fd: Annotated[bool, Key("fd", _SHAPING)] = False
    brs: Annotated[bool, Key("fd", _SHAPING, lambda s: s.fd)] = False
    can_id: Annotated[Identifier, Key(None, _SHAPING | Use.HEX, lambda s: s.uses_can_id)] = 1
    with_info: Annotated[bool, _OPTION] = False
    with_id: Annotated[bool, _OPTION] = False
    id_offset: Annotated[Number, Field(ge=0, le=7), _OPTION] = 0
    id_length: Annotated[Number, Field(ge=1, le=4), _OPTION] = 2
    header: Annotated[Byte, _HEX_OPTION] = OPTIONS["header"].default
    tail: Annotated[Byte, _HEX_OPTION] = OPTIONS["tail"].default
    direction: Annotated[Literal["both", "to-can", "to-host"], Word, Key("direction", _SHAPING)] = "both"
    filter: Annotated[Literal["off", "standard", "extended", "list"], Word, Key("filter", _SHAPING)] = "off"
    filter_ids: Annotated[
        IdList, Field(max_length=32), Key("filter", _SHAPING, lambda s: s.filter == "list")
    ] = ()
    gateway: Annotated[Literal["off", "master", "slave"], Word, Key("gateway", Use.COMMON | Use.NEUTRAL)] = (
        "off"
    )
    gateway_address: Annotated[
        Number, Field(ge=1, le=255), Key("gateway", Use.COMMON, lambda s: s.gateway != "off")
    ] = 1
    gateway_table: Annotated[
        tuple[GatewayMessage, ...], Key("gateway", matters=lambda s: s.gateway != "off")
    ] = ()
    can_mode: Annotated[
        Literal["normal", "loopback", "silent", "loopback-silent"],
        Word,
        Key("can-mode", Use.CONVERSION | Use.NEUTRAL),
    ] = "normal"

    filter_id: Annotated[Identifier, Key("commands", Use.SUSPECT | Use.HEX)] = 0
    filter_mask: Annotated[
        Number, Field(ge=0, le=0xFFFFFFFF), Key("commands", Use.CONVERSION | Use.NEUTRAL | Use.HEX)
    ] = 0
    send_once: Annotated[bool, Key("commands", Use.SUSPECT)] = False

    packet_length: Annotated[Number, Field(ge=1), Key("packet-length", Use.COMMON | Use.SUSPECT)] = 1024
    baud: Annotated[Number, Field(ge=1), Key("serial", Use.LINE | Use.AT_ACCESS)] = USUAL_BAUD
    parity: Annotated[Literal["none", "even", "odd"], Word, Key("parity", Use.LINE | Use.AT_ACCESS)] = "none"
    stop_bits: Annotated[Number, Field(ge=1, le=2), Key("parity", Use.LINE | Use.AT_ACCESS)] = 1

    address: Annotated[IPv4Address, _NETWORK] = IPv4Address("127.0.0.1")
    netmask: Annotated[IPv4Address, Key("network at")] = IPv4Address("255.255.255.0")
    router: Annotated[IPv4Address, Key("network at")] = IPv4Address("127.0.0.1")
    dhcp: Annotated[bool, Key("network at")] = False
    mac: Annotated[HexBytes, Field(min_length=12, max_length=12), _REGISTRATION] = "020000000315"
    socket_a: Annotated[
        Literal["tcp-server", "tcp-client", "udp-server", "udp-client"], Word, Key("network", Use.COMMON)
    ] = "tcp-server"
    local_port: Annotated[Port, Key("network", Use.PORT)] = 0
    peer_host: Annotated[HostName, _NETWORK] = "127.0.0.1"
    peer_port: Annotated[Port, Key("network", Use.PORT)] = 0
    max_clients: Annotated[Number, Field(ge=1), _CONNECTIONS] = 8
    over_limit: Annotated[Literal["kick", "keep"], Word, _CONNECTIONS] = "kick"
    short_connection: Annotated[bool, Key("connections", Use.NEUTRAL)] = False
    short_timeout: Annotated[_ShortTimeout, _CONNECTIONS] = 3
    udp_filter: Annotated[bool, _CONNECTIONS] = False
    udp_multicast: Annotated[bool, _CONNECTIONS] = False
    socket_b_enabled: Annotated[bool, _SOCKET_B] = False
    socket_b: Annotated[Literal["tcp-client", "udp-client"], Word, _SOCKET_B] = "tcp-client"
    b_local_port: Annotated[Port, _SOCKET_B] = 0
    b_peer_host: Annotated[HostName, _SOCKET_B] = "127.0.0.1"
    b_peer_port: Annotated[Port, Key("socket-b", Use.PORT)] = 0
    b_short_connection: Annotated[bool, _SOCKET_B] = False
    b_short_timeout: Annotated[_ShortTimeout, _SOCKET_B] = 3
    b_udp_filter: Annotated[bool, _SOCKET_B] = False
    b_udp_multicast: Annotated[bool, _SOCKET_B] = False
    pack_time: Annotated[Number, Field(ge=0), Key("packing")] = 0
    pack_frames: Annotated[Number, Field(ge=1), Key("packing")] = 100
    clear_cache: Annotated[bool, _CONNECTIONS] = False
    heartbeat: Annotated[Literal["off", "network", "can"], Word, Key("heartbeat", Use.NEUTRAL)] = "off"
    heartbeat_time: Annotated[Number, Field(ge=1, le=65535), _HEARTBEAT] = 10
    heartbeat_data: Annotated[HexBytes, Field(max_length=128), _HEARTBEAT] = b"heartbeat".hex().upper()
    heartbeat_id: Annotated[Identifier, Key("heartbeat", Use.HEX)] = 1
    heartbeat_extended: Annotated[bool, _HEARTBEAT] = False
    heartbeat_fd: Annotated[bool, _HEARTBEAT] = False
    registration: Annotated[Literal["off", "mac", "custom"], Word, Key("registration", Use.NEUTRAL)] = "off"
    registration_when: Annotated[Literal["connect", "data", "both"], Word, _REGISTRATION] = "connect"
    registration_data: Annotated[HexBytes, _REGISTRATION] = b"register".hex().upper()
    restart_time: Annotated[Number, Field(ge=0, le=65535), Key("no-data-restart")] = 0
    at_port: Annotated[Port, Key("network at", Use.PORT | Use.AT_ACCESS)] = AT_PORT
    at_keyword: Annotated[str, Field(pattern=r"^[!-+\--~]{1,20}$"), Key("network at", Use.AT_ACCESS)] = (
        AT_KEYWORD.decode()
    )

    @classmethod
    def of(cls, profile: Profile, values: Mapping[str, object] = {}) -> Self:
        """The factory settings changed by `values`. Raises InputError, naming the key."""
        settings = cls._each_checked(profile, {**_factory(profile), **values})
        if problem := settings._conflict():
            raise InputError(f"setting {problem}")
        return settings

    @classmethod
    def spelling(cls, profile: Profile, key: str, value: object) -> Any:
        """One setting's value as JSON has it, checked by itself. Raises InputError."""
        return cls._each_checked(profile, {key: value}).model_dump(mode="json", include={key})[key]

    @classmethod
    def _each_checked(cls, profile: Profile, values: dict[str, Any]) -> Self:
        keys = keys_of(profile)
        for key, value in values.items():
            if key not in keys:
                raise InputError(f"unknown setting {key}; {choices(key, keys)}")
            if key not in KEYS:
                values[key] = option_value(key, value)
        try:
            settings = cls(profile=profile, **values)
        except ValidationError as error:
            text = explain(error.errors(), keys)
            raise InputError(text if text.startswith("unknown key") else f"setting {text}") from None
        for key, allowed in _limits(profile).items():
            if key in values and getattr(settings, key) not in allowed:
                raise InputError(f"setting {key} = {values[key]!r}: choose from {_listed(allowed)}")
        return settings

    def _conflict(self) -> str:
        """Why settings that are each possible cannot hold together; empty if they can."""
        if self.can_id > max_id(self.extended):
            return f"can_id = {self.can_id:#x} needs extended = true"
        if self.mode == "transparent-id" and self.id_length > 2 and not self.extended:
            return f"id_length = {self.id_length} needs extended = true"
        if not 1 <= len(self.registration_data) // 2 <= 40:
            return "registration_data holds 1 to 40 bytes"
        if self.has("network") and self.socket_a != GATEWAY_SOCKETS.get(self.gateway, self.socket_a):
            return f"gateway = {self.gateway} needs socket_a = {GATEWAY_SOCKETS[self.gateway]}"
        try:
            if self.gateway != "off":
                check_table(self.gateway_table, self.fd, self.gateway == "slave")
        except ValueError as error:
            return str(error)
        try:
            if self.heartbeat == "can":
                self.heartbeat_frame.validate()
        except ValueError as error:
            return f"heartbeat_data and heartbeat_id make no CAN frame: {error}"
        return ""

    def replace(self, **values: object) -> Self:
        return self.of(self.profile, {**self.as_json(), **values})

    @property
    def factory(self) -> "Settings":
        return factory_settings(self.profile)

    def has(self, *capabilities: str) -> bool:
        return self.profile.has(*capabilities)

    def as_json(self) -> dict[str, Any]:
        """The settings that the device has."""
        return self.model_dump(mode="json", include=set(keys_of(self.profile)))

    def in_effect(self) -> dict[str, Any]:
        """The settings that make a difference, given the others. Of those with no other use, only changed ones."""
        options, factory = FRAMINGS[self._mode_framing].options, self.factory.as_json()

        def matters(name: str, value: object) -> object:
            key = KEYS.get(name, _OPTION)
            if key.matters:
                return key.matters(self)
            if key.needs is None:
                return name == "mode" or name in options
            return key.use & (_SHAPING | Use.LINE | Use.SUSPECT) or value != factory[name]

        return {name: value for name, value in self.as_json().items() if matters(name, value)}

    # The host side

    @property
    def _mode_framing(self) -> str:
        if self.format:
            return f"usbcan-{self.format}"
        return "standard-fd" if self.mode == "standard" and self.fd else self.profile.modes[self.mode]

    @property
    def framing(self) -> str:
        """The name of the framing that reads the host side. The adapter's reads both its data formats."""
        if self.gateway != "off":
            return "modbus-tcp" if self.has("network") else "modbus-rtu"
        return "usbcan" if self.format else self._mode_framing

    def host_framing(self) -> Framing:
        """The framing, with its options, in which the host gives frames to a unit so set."""
        name = self._mode_framing if self.format else self.framing
        return Framing(name).configured(self.as_json()).toward(True)

    @property
    def uses_can_id(self) -> bool:
        """Whether the host's bytes carry no ID, so that frames get `can_id`."""
        return Framing(self._mode_framing).lacks_id

    @property
    def junk_byte(self) -> int:
        """A byte that is neither the header nor the tail."""
        return min({0, 1, 2} - {self.header, self.tail})

    @property
    def byte_time(self) -> float:
        """Seconds that a byte takes on the host side."""
        if self.profile.host != "serial":
            return 0.0
        return (9 + (self.parity != "none") + self.stop_bits) / self.baud

    @property
    def frame_gap(self) -> float:
        """Seconds of silence before each write. Modbus RTU asks for 3.5 characters of at least 11 bits."""
        if self.framing != "modbus-rtu" or not self.has("serial"):
            return 0.0
        return 0.00175 if self.baud > 19_200 else 3.5 * max(self.byte_time, 11 / self.baud)

    def serial_line(self) -> dict[str, Any]:
        """Keywords for `open_host`."""
        return self.model_dump(include={"baud", "parity", "stop_bits"}) if self.has("serial") else {}

    @property
    def registration_packet(self) -> bytes:
        return bytes.fromhex(
            {"off": "", "mac": self.mac, "custom": self.registration_data}[self.registration]
        )

    # The CAN side

    @property
    def acknowledges(self) -> bool:
        """Whether the unit acknowledges frames on the bus. A controller in loopback does not hear them."""
        return self.can_mode == "normal"

    def bus_time(self, frame: Frame) -> float:
        return bus_time(frame, self.bitrate, self.data_bitrate)

    @property
    def heartbeat_frame(self) -> Frame:
        data = bytes.fromhex(self.heartbeat_data)
        return Frame(self.heartbeat_id, data, extended=self.heartbeat_extended, fd=self.heartbeat_fd)


#: Each setting of the vocabulary.
KEYS = {
    name: key
    for name, field in Settings.model_fields.items()
    for key in field.metadata
    if isinstance(key, Key)
}


def keys_for(use: Use) -> list[str]:
    """The settings that have any of these uses. A framing's own options count as shaping the conversion."""
    return [name for name in {**KEYS, **OPTIONS} if KEYS.get(name, _OPTION).use & use]


def neutral_values(profile: Profile) -> dict[str, Any]:
    """The values at which the device's settings neither block a frame nor add one."""
    return {
        key: Settings.model_fields[key].default for key in keys_for(Use.NEUTRAL) if key in keys_of(profile)
    }


@cache
def keys_of(profile: Profile) -> tuple[str, ...]:
    """The names of the settings that a device has."""
    options = {name for framing in profile.framings for name in FRAMINGS[framing].options}
    options |= {"mode"} if profile.modes else set()
    known = [
        name
        for name, key in KEYS.items()
        if (name in options if key.needs is None else profile.has(*key.needs.split()))
    ]
    return (*known, *sorted(options - KEYS.keys()))


@cache
def _factory(profile: Profile) -> dict[str, Any]:
    options = {name: OPTIONS[name].default for name in keys_of(profile) if name not in KEYS}
    return {**options, **settings_for(profile.framings[0]), **profile.defaults}


@cache
def factory_settings(profile: Profile) -> Settings:
    return Settings.of(profile)


@cache
def _limits(profile: Profile) -> dict[str, range | list[Any]]:
    limits: dict[str, range | list[Any]] = {}
    if profile.has("commands"):  # which have codes for only these
        limits |= {"bitrate": list(ADAPTER_BITRATES.values()), "baud": list(ADAPTER_BAUDS.values())}
        limits["format"] = [settings_for(framing)["format"] for framing in profile.framings]
    else:
        limits["mode"] = list(profile.modes)
    for name, limit in profile.limits.items():
        allowed = range(limit["min"], limit["max"] + 1) if isinstance(limit, dict) else limit
        limits[name] = [value for value in limits[name] if value in allowed] if name in limits else allowed
    return limits


def _listed(allowed: range | list[Any]) -> str:
    if isinstance(allowed, range):
        return f"{allowed.start} to {allowed.stop - 1}"
    return ", ".join(map(str, allowed))


def option_value(name: str, value: object) -> object:
    """Read the value of a framing's option that is not in the vocabulary. Raises InputError."""
    option = OPTIONS[name]
    with suppress(ValidationError):
        kind: Any = bool if isinstance(option.default, bool) else Number
        if (read := TypeAdapter(kind).validate_python(value)) in option.allowed:
            return read
    raise InputError(f"setting {name} = {value}: choose from {_listed(option.allowed)}")


def parse_assignments(assignments: Iterable[str]) -> dict[str, object]:
    """Split ``KEY=VALUE`` words. The values stay text until `Settings.of` reads them."""
    values: dict[str, object] = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{assignment!r} is not of the form KEY=VALUE")
        values[key.strip().replace("-", "_")] = value.strip()
    return values


def spell(key: str, value: object) -> str:
    """A setting as ``--set`` takes it."""
    if isinstance(value, bool):
        value = str(value).lower()
    elif key == "gateway_table" and isinstance(value, list) and value:
        value = f"({len(value)} messages)"
    elif isinstance(value, list | tuple):
        value = ",".join(map(str, value))
    elif key in KEYS and KEYS[key].use & Use.HEX and isinstance(value, int):
        value = f"0x{value:02X}"
    return f"{key}={value}"
