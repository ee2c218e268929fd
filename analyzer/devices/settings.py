"""One vocabulary for ``--set``, bench files, scenarios, the emulator and ``--configure-command``."""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from analyzer.errors import InputError
from analyzer.formats.document import explain
from dissectors.codes import ADAPTER_BAUDS, ADAPTER_BITRATES
from dissectors.frame import MAX_EXTENDED_ID, format_id, max_id, parse_id


def parse_assignments(assignments: Iterable[str]) -> dict[str, object]:
    """Split ``KEY=VALUE`` words. The values stay text until a settings class reads them."""
    values: dict[str, object] = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{assignment!r} is not of the form KEY=VALUE")
        values[key.strip().replace("-", "_")] = value.strip()
    return values


def _integer(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    if not isinstance(value, str):
        return value
    text = value.strip().lower()
    if scaled := re.fullmatch(r"(\d+(?:\.\d+)?) ?([km])", text):
        return round(float(scaled[1]) * {"k": 1e3, "m": 1e6}[scaled[2]])
    try:
        return int(text, 16 if text.startswith("0x") else 10)
    except ValueError:
        raise ValueError("should be a whole number; write hex with 0x in front") from None


def _word(value: object) -> object:
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


def _ids(value: object) -> object:
    if isinstance(value, str):
        value = re.findall(r"""[^\s,;\[\]"']+""", value)
    if not isinstance(value, list | tuple) or not all(isinstance(item, str) for item in value):
        raise ValueError('should be hex strings such as "123" (standard) or "00000123" (extended)')
    return tuple(format_id(*parse_id(item.strip().lower().removeprefix("0x"))) for item in value)


Number = Annotated[int, BeforeValidator(_integer)]
Byte = Annotated[Number, Field(ge=0, le=255)]
Identifier = Annotated[Number, Field(ge=0, le=MAX_EXTENDED_ID)]
IdList = Annotated[tuple[str, ...], BeforeValidator(_ids)]
Word = BeforeValidator(_word)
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
            raise InputError("setting " + explain(error.errors(), cls.model_fields)) from None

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

    def serial_line(self) -> dict[str, Any]:
        """Keywords for `open_host`."""
        return {key: getattr(self, key) for key in ("baud", "parity", "stop_bits") if hasattr(self, key)}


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
    gateway: Annotated[Literal["off"], Word] = "off"

    @model_validator(mode="after")
    def _fits_the_frame_type(self) -> Self:
        if self.can_id > max_id(self.extended):
            raise ValueError(f"can_id = {self.can_id:#x} needs extended = true")
        if self.mode == "transparent-id" and self.id_length > 2 and not self.extended:
            raise ValueError(f"id_length = {self.id_length} needs extended = true")
        return self

    @property
    def framing(self) -> str:
        if self.mode == "standard":
            return "standard-fd" if self.fd else "standard"
        return "modbus-rtu" if self.mode == "modbus" else self.mode

    def in_effect(self) -> dict[str, Any]:
        matters = {
            "brs": self.fd,
            "data_bitrate": self.fd and self.brs,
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


def spell(key: str, value: object) -> str:
    """A setting as ``--set`` takes it."""
    if isinstance(value, bool):
        value = str(value).lower()
    elif isinstance(value, list | tuple):
        value = ",".join(map(str, value))
    elif key in ("can_id", "header", "tail", "filter_id", "filter_mask") and isinstance(value, int):
        value = f"0x{value:02X}"
    return f"{key}={value}"
