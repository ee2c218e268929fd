"""Types for settings, which take a value as JSON gives it or as a person types it."""

import re
from contextlib import suppress
from typing import Annotated

from pydantic import BeforeValidator, Field

from dissectors.frame import MAX_EXTENDED_ID, format_id, parse_id


def integer(value: object) -> object:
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


def _hex(value: object) -> object:
    with suppress(ValueError):
        if isinstance(value, str) and value.startswith("text:"):
            return value.removeprefix("text:").encode("ascii").hex().upper()
        if isinstance(value, str):
            return bytes.fromhex(value).hex().upper()
    raise ValueError('should be hex bytes such as "01 A2", or "text:" and ASCII')


Number = Annotated[int, BeforeValidator(integer)]
Byte = Annotated[Number, Field(ge=0, le=255)]
Identifier = Annotated[Number, Field(ge=0, le=MAX_EXTENDED_ID)]
IdList = Annotated[tuple[str, ...], BeforeValidator(_ids)]
Word = BeforeValidator(_word)
HexBytes = Annotated[str, BeforeValidator(_hex)]
Port = Annotated[Number, Field(ge=0, le=65535)]
HostName = Annotated[str, Field(pattern=r"^[A-Za-z0-9]([A-Za-z0-9.-]{0,61}[A-Za-z0-9])?$")]
