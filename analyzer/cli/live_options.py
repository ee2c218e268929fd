"""The options that the commands for live work share. Importing this costs nothing but Typer."""

import json
import math
import re
from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from analyzer.cli.file_options import registered
from analyzer.core.files import replacing
from analyzer.errors import InputError


class Side(StrEnum):
    HOST = "host"
    CAN = "can"


def option(name: str, metavar: str | None, text: str) -> Any:
    """`name` may be several, with spaces between them."""
    return typer.Option(*name.split(), metavar=metavar, help=text, show_default=False)


Host = Annotated[str | None, option("--host", "URL", "The unit's serial or network port.")]
Can = Annotated[str | None, option("--can", "INTERFACE:CHANNEL", "A python-can interface on its bus.")]
CanOptions = Annotated[list[str] | None, option("--can-option", "KEY=VALUE", "An option for python-can.")]
_DEVICES = "usbcan, can316, can315 or canet."
Device = Annotated[str | None, option("--device", "DEVICE", _DEVICES)]
DeviceArgument = Annotated[str | None, typer.Argument(help=_DEVICES, show_default=False)]
Profile = Annotated[Path | None, option("--profile", "FILE.toml", "A device of your own.")]
Framing = Annotated[
    str | None, option("--framing", "NAME", f"The host side's: {registered('HOST_FRAMINGS')}.")
]
Settings = Annotated[
    list[str] | None, option("--set", "KEY=VALUE", "A setting that the unit has. Repeatable.")
]
Baud = Annotated[
    int | None, option("--baud", "N", "The serial speed.  [default: 2000000 for the adapter, else 115200]")
]
Bitrate = Annotated[str | None, option("--bitrate", "RATE", "First set the adapter to this bit rate.")]
CanMode = Annotated[
    str | None,
    option("--can-mode", "MODE", "First set the adapter to normal, silent, loopback or loopback-silent."),
]
AllowStored = Annotated[bool, option("--allow-stored", None, "Also send commands that the unit stores.")]
Strict = Annotated[bool, option("--strict", None, "Hold the unit to reported facts too.")]
Json = Annotated[Path | None, option("--json", "FILE", "Write a JSON report; - is standard output.")]
Record = Annotated[Path | None, option("--record", "FILE.pcapng", "Record both sides.")]
Timing = Annotated[
    str, option("--timing", "instant|real", "real: the emulator's line, bus and restarts take time.")
]
Force = Annotated[bool, option("--force", None, "Overwrite files that exist.")]

_UNITS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0}


def number(name: str, text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise InputError(f"{name} {text!r} is not a number")


def positive(name: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise InputError(f"{name} should be above 0, not {value:g}")
    return value


def seconds(name: str, text: str) -> float:
    found = re.fullmatch(r"(\d{1,9}\.?\d*|\.\d+) ?(us|ms|s|min|m|h|)", text.strip().lower())
    if found is None:
        raise InputError(f"{name} {text!r} is not a time such as 2.5, 10ms, 30s, 5m or 1h")
    return float(found[1]) * _UNITS[found[2]]


def write_json(path: Path, report: object) -> None:
    write_pieces(path, [json.dumps(report, indent=1).encode() + b"\n"])


def write_pieces(path: Path, pieces: Iterable[bytes]) -> None:
    if str(path) == "-":
        from analyzer.cli.reading import show

        show(pieces)
    else:
        with replacing(path) as file:
            file.writelines(pieces)
