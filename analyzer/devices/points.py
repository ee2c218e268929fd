"""The gateway's point table: which bytes of which CAN messages stand in which Modbus registers."""

from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field, model_validator

from analyzer.devices.values import Identifier, Number
from dissectors.frame import FD_LENGTHS, max_id

MAX_MESSAGES, MAX_VARIABLES, SLAVE_REGISTERS = 64, 32, 2400
SIZES = {"BYTE": 1, "WORD": 2, "DWORD": 4, "QWORD": 8}


class Variable(BaseModel, frozen=True, extra="forbid"):
    name: str = ""
    size: Literal["ALL", "BYTE", "WORD", "DWORD", "QWORD"]
    offset: Annotated[Number, Field(ge=0, le=64)] = 0
    register_type: Literal[3, 4] = 3
    register_address: Annotated[Number, Field(ge=0, le=65534)]
    byte_order: Literal["big", "little"] = "big"

    def span(self, length: int) -> range:
        """The bytes that it takes of a frame of `length` bytes."""
        return range(length) if self.size == "ALL" else range(self.offset, self.offset + SIZES[self.size])

    def register_count(self, length: int) -> int:
        return (len(self.span(length)) + 1) // 2


class GatewayMessage(BaseModel, frozen=True, extra="forbid"):
    """A send message goes from registers to the bus, a receive message the other way."""

    direction: Literal["send", "receive"]
    name: str = ""
    slave_address: Annotated[Number, Field(ge=1, le=255)] | None = None
    extended: bool = False
    id: Identifier
    remote: bool = False
    length: Number = 8
    rule: Literal["periodic", "on-change", "once", "triggered"] = "periodic"
    trigger_id: Identifier = 0
    trigger_extended: bool = False
    period: Annotated[Number, Field(ge=0, le=65535)] = 1000
    variables: Annotated[tuple[Variable, ...], Field(max_length=MAX_VARIABLES)] = ()

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.id > max_id(self.extended) or self.trigger_id > max_id(self.trigger_extended):
            raise ValueError("a standard frame's ID is at most 7FF")
        if self.length not in FD_LENGTHS:
            raise ValueError("a frame's length is 0 to 8, 12, 16, 20, 24, 32, 48 or 64")
        return self


def check_table(messages: Sequence[GatewayMessage], fd: bool, slave: bool) -> None:
    """Raise ValueError if the table does not suit the unit's other settings."""
    for direction, count in Counter(message.direction for message in messages).items():
        if count > MAX_MESSAGES:
            raise ValueError(f"gateway_table has {count} {direction} messages; the unit holds {MAX_MESSAGES}")
    for message in messages:
        where = f"gateway_table, {message.direction} message {message.name or f'{message.id:X}'}"
        length = message.length if message.direction == "send" else 64 if fd else 8
        if length > 8 and not fd:
            raise ValueError(f"{where}: {length} bytes need fd = true")
        for variable in message.variables:
            if variable.span(length).stop > length:
                raise ValueError(
                    f"{where}: a {variable.size} at offset {variable.offset} ends past byte {length}"
                )
            any_length = message.direction == "receive" and variable.size == "ALL"
            needed = 1 if any_length else variable.register_count(length)
            if variable.register_address + needed > (limit := SLAVE_REGISTERS if slave else 65536):
                raise ValueError(f"{where}: registers end at {limit - 1}")
