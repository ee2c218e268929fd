"""One vocabulary for ``--set``, bench files, scenarios, the emulator and ``--configure-command``."""

from collections.abc import Iterable, Mapping
from functools import cache
from ipaddress import IPv4Address
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model, model_validator

from analyzer.devices.points import Message, check_table
from analyzer.devices.values import Byte, HexBytes, HostName, Identifier, IdList, Number, Port, Word
from analyzer.errors import InputError
from analyzer.formats.document import explain
from dissectors import Frame
from dissectors.frame import max_id
from dissectors.framings.at import AT_KEYWORD, AT_PORT
from dissectors.framings.usbcan import ADAPTER_BAUDS, ADAPTER_BITRATES


def parse_assignments(assignments: Iterable[str]) -> dict[str, object]:
    """Split ``KEY=VALUE`` words. The values stay text until a settings class reads them."""
    values: dict[str, object] = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{assignment!r} is not of the form KEY=VALUE")
        values[key.strip().replace("-", "_")] = value.strip()
    return values


GATEWAY_SOCKETS = {"master": "tcp-client", "slave": "tcp-server"}
Mode = Literal["transparent", "transparent-id", "standard", "modbus", "header-tail"]


class Settings(BaseModel):
    """What every device has. The defaults of each subclass are the factory settings."""

    model_config = ConfigDict(frozen=True, extra="forbid")
    #: Settings that the bench's own ports must match.
    LINE: ClassVar[tuple[str, ...]] = ("bitrate", "data_bitrate", "baud", "parity", "stop_bits")

    bitrate: Number
    extended: bool = False

    @classmethod
    def of(cls, values: Mapping[str, object]) -> Self:
        """Factory settings changed by `values`. Raises InputError, naming the key."""
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            raise InputError(_complaint(error, cls)) from None

    @classmethod
    def spelling(cls, key: str, value: object) -> Any:
        """One setting's value as JSON has it, checked by itself. Raises InputError."""
        try:
            return _lone(cls).model_validate({key: value}).model_dump(mode="json")[key]
        except ValidationError as error:
            raise InputError(_complaint(error, cls)) from None

    def replace(self, **values: object) -> Self:
        return self.of({**self.as_json(), **values})

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    def in_effect(self) -> dict[str, Any]:
        """The settings that make a difference, given the others."""
        return self.as_json()

    @property
    def framing(self) -> str:
        """The framing of the host side."""
        raise NotImplementedError

    @property
    def byte_time(self) -> float:
        """Seconds that a byte takes on the host side."""
        return 0.0

    @property
    def frame_gap(self) -> float:
        """Seconds of silence that the host side's protocol asks for before each write."""
        return 0.0

    @property
    def acknowledges(self) -> bool:
        """Whether the unit acknowledges frames on the bus. A controller in loopback does not hear them."""
        return getattr(self, "can_mode", "normal") == "normal"

    def serial_line(self) -> dict[str, Any]:
        """Keywords for `open_host`."""
        return {key: getattr(self, key) for key in ("baud", "parity", "stop_bits") if hasattr(self, key)}


def _complaint(error: ValidationError, settings: type[Settings]) -> str:
    text = explain(error.errors(), settings.model_fields)
    return (
        text.replace("unknown key", "unknown setting")
        if text.startswith("unknown key")
        else f"setting {text}"
    )


@cache
def _lone(settings: type[Settings]) -> type[BaseModel]:
    """The same fields without the checks that join them."""
    fields: dict[str, Any] = {
        name: (field.annotation, field) for name, field in settings.model_fields.items()
    }
    return create_model(settings.__name__, __config__=settings.model_config, **fields)


class AdapterSettings(Settings):
    bitrate: Number = 500_000
    baud: Number = 2_000_000
    format: Annotated[Literal["variable", "fixed"], Word] = "variable"
    can_mode: Annotated[Literal["normal", "loopback", "silent", "loopback-silent"], Word] = "normal"
    filter_id: Identifier = 0
    filter_mask: Annotated[Number, Field(ge=0, le=0xFFFFFFFF)] = 0
    send_once: bool = False

    @model_validator(mode="after")
    def _known_rates(self) -> Self:
        for key, table in (("bitrate", ADAPTER_BITRATES), ("baud", ADAPTER_BAUDS)):
            if getattr(self, key) not in table.values():
                raise ValueError(
                    f"{key} = {getattr(self, key)}: choose from {', '.join(map(str, table.values()))}"
                )
        return self

    @property
    def framing(self) -> str:
        return "usbcan"

    @property
    def byte_time(self) -> float:
        return 10 / self.baud


class ConverterSettings(Settings):
    """What the USR-CAN315 and the USR-CAN316 share."""

    bitrate: Annotated[Number, Field(ge=5_000, le=1_000_000)] = 100_000
    data_bitrate: Annotated[Number, Field(ge=100_000, le=5_000_000)] = 100_000
    mode: Annotated[Mode, Word] = "transparent"
    fd: bool = False
    brs: bool = False
    can_id: Identifier = 1
    with_info: bool = False
    with_id: bool = False
    id_offset: Annotated[Number, Field(ge=0, le=7)] = 0
    id_length: Annotated[Number, Field(ge=1, le=4)] = 2
    header: Byte = 0xAA
    tail: Byte = 0xFF
    direction: Annotated[Literal["both", "to-can", "to-host"], Word] = "both"
    filter: Annotated[Literal["off", "standard", "extended", "list"], Word] = "off"
    filter_ids: Annotated[IdList, Field(max_length=32)] = ()
    gateway: Annotated[Literal["off", "master", "slave"], Word] = "off"
    gateway_address: Annotated[Number, Field(ge=1, le=255)] = 1
    gateway_table: tuple[Message, ...] = ()

    @model_validator(mode="after")
    def _fits_the_frame_type(self) -> Self:
        if self.can_id > max_id(self.extended):
            raise ValueError(f"can_id = {self.can_id:#x} needs extended = true")
        if self.mode == "transparent-id" and self.id_length > 2 and not self.extended:
            raise ValueError(f"id_length = {self.id_length} needs extended = true")
        if self.gateway != "off":
            check_table(self.gateway_table, self.fd, self.gateway == "slave")
        return self

    @property
    def framing(self) -> str:
        if self.gateway != "off":
            return "modbus-rtu"
        if self.mode == "standard":
            return "standard-fd" if self.fd else "standard"
        return "modbus-rtu" if self.mode == "modbus" else self.mode

    @property
    def junk_byte(self) -> int:
        """A byte that is neither the header nor the tail."""
        return min({0, 1, 2} - {self.header, self.tail})

    def in_effect(self) -> dict[str, Any]:
        matters = {
            "brs": self.fd,
            "data_bitrate": self.fd and self.brs,
            **dict.fromkeys(("gateway_address", "gateway_table"), self.gateway != "off"),
            "filter_ids": self.filter == "list",
            **dict.fromkeys(("with_info", "with_id"), self.mode == "transparent"),
            **dict.fromkeys(("id_offset", "id_length"), self.mode == "transparent-id"),
            **dict.fromkeys(("header", "tail"), self.mode == "header-tail"),
            "can_id": self.mode in ("transparent", "header-tail"),
        }
        return {key: value for key, value in self.as_json().items() if matters.get(key, True)}


class Can316Settings(ConverterSettings):
    packet_length: Annotated[Number, Field(ge=512, le=1024)] = 1024
    baud: Annotated[Number, Field(ge=600, le=230_400)] = 115_200
    parity: Annotated[Literal["none", "even", "odd"], Word] = "none"
    stop_bits: Annotated[Number, Field(ge=1, le=2)] = 1

    @property
    def byte_time(self) -> float:
        return (9 + (self.parity != "none") + self.stop_bits) / self.baud

    @property
    def frame_gap(self) -> float:
        """Modbus RTU's 3.5 characters, which are of 11 bits or more, or 1.75 ms above 19200 baud."""
        if self.framing != "modbus-rtu":
            return 0.0
        return 0.00175 if self.baud > 19_200 else 3.5 * max(self.byte_time, 11 / self.baud)


class Can315Settings(ConverterSettings):
    """Addresses default to loopback. On the emulator, port 0 is a free port."""

    address: IPv4Address = IPv4Address("127.0.0.1")
    netmask: IPv4Address = IPv4Address("255.255.255.0")
    router: IPv4Address = IPv4Address("127.0.0.1")
    dhcp: bool = False
    mac: Annotated[HexBytes, Field(min_length=12, max_length=12)] = "020000000315"
    socket_a: Annotated[Literal["tcp-server", "tcp-client", "udp-server", "udp-client"], Word] = "tcp-server"
    local_port: Port = 0
    peer_host: HostName = "127.0.0.1"
    peer_port: Port = 0
    max_clients: Annotated[Number, Field(ge=1, le=14)] = 8
    over_limit: Annotated[Literal["kick", "keep"], Word] = "kick"
    short_connection: bool = False
    short_timeout: Annotated[Number, Field(ge=2, le=255)] = 3
    udp_filter: bool = False
    udp_multicast: bool = False
    socket_b_enabled: bool = False
    socket_b: Annotated[Literal["tcp-client", "udp-client"], Word] = "tcp-client"
    b_local_port: Port = 0
    b_peer_host: HostName = "127.0.0.1"
    b_peer_port: Port = 0
    b_short_connection: bool = False
    b_short_timeout: Annotated[Number, Field(ge=2, le=255)] = 3
    b_udp_filter: bool = False
    b_udp_multicast: bool = False
    pack_time: Annotated[Number, Field(ge=1, le=254)] = 10
    pack_frames: Annotated[Number, Field(ge=1, le=100)] = 100
    clear_cache: bool = False
    heartbeat: Annotated[Literal["off", "network", "can"], Word] = "off"
    heartbeat_time: Annotated[Number, Field(ge=1, le=65535)] = 10
    heartbeat_data: Annotated[HexBytes, Field(max_length=128)] = b"heartbeat".hex().upper()
    heartbeat_id: Identifier = 1
    heartbeat_extended: bool = False
    heartbeat_fd: bool = False
    registration: Annotated[Literal["off", "mac", "custom"], Word] = "off"
    registration_when: Annotated[Literal["connect", "data", "both"], Word] = "connect"
    registration_data: HexBytes = b"register".hex().upper()
    can_mode: Annotated[Literal["normal", "silent", "loopback"], Word] = "normal"
    restart_time: Annotated[Number, Field(ge=0, le=65535)] = 3600
    at_port: Port = AT_PORT
    at_keyword: Annotated[str, Field(pattern=r"^[!-+\--~]{1,20}$")] = AT_KEYWORD.decode()

    @model_validator(mode="after")
    def _lawful_together(self) -> Self:
        if not 1 <= len(self.registration_data) // 2 <= 40:
            raise ValueError("registration_data holds 1 to 40 bytes")
        if self.socket_a != (wanted := GATEWAY_SOCKETS.get(self.gateway, self.socket_a)):
            raise ValueError(f"gateway = {self.gateway} needs socket_a = {wanted}")
        if self.heartbeat == "can":
            try:
                self.heartbeat_frame.validate()
            except ValueError as error:
                raise ValueError(f"heartbeat_data and heartbeat_id make no CAN frame: {error}") from None
        return self

    @property
    def heartbeat_frame(self) -> Frame:
        data = bytes.fromhex(self.heartbeat_data)
        return Frame(self.heartbeat_id, data, extended=self.heartbeat_extended, fd=self.heartbeat_fd)

    @property
    def registration_packet(self) -> bytes:
        return bytes.fromhex(
            {"off": "", "mac": self.mac, "custom": self.registration_data}[self.registration]
        )

    @property
    def framing(self) -> str:
        return "modbus-tcp" if self.gateway != "off" else super().framing

    def in_effect(self) -> dict[str, Any]:
        """Of the many network settings, the socket's mode and those that have left their factory value."""
        factory = type(self)().as_json()
        shared = {*ConverterSettings.model_fields, "socket_a"}
        return {
            key: value for key, value in super().in_effect().items() if key in shared or value != factory[key]
        }


def spell(key: str, value: object) -> str:
    """A setting as ``--set`` takes it."""
    if isinstance(value, bool):
        value = str(value).lower()
    elif key == "gateway_table" and isinstance(value, list) and value:
        value = f"({len(value)} messages)"
    elif isinstance(value, list | tuple):
        value = ",".join(map(str, value))
    elif key in ("can_id", "header", "tail", "filter_id", "filter_mask") and isinstance(value, int):
        value = f"0x{value:02X}"
    return f"{key}={value}"
