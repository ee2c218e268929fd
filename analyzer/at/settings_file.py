"""Settings as TOML. The file is also a bench file without ports."""

import json
from collections.abc import Mapping
from pathlib import Path

from analyzer.core.document import parse_toml, read_text
from analyzer.devices.catalog import device_named
from analyzer.devices.settings import spell
from analyzer.errors import InputError
from analyzer.formats.point_table import with_points

#: That of bench files too.
FORMAT_VERSION = 1


def render(device: str, values: Mapping[str, object]) -> str:
    def toml(key: str, value: object) -> str:
        return spell(key, value).partition("=")[2] if isinstance(value, int) else json.dumps(value)

    lines = [f"format = {FORMAT_VERSION}", f'device = "{device}"', "", "[settings]"]
    return "\n".join(lines + [f"{key} = {toml(key, value)}" for key, value in values.items()]) + "\n"


def load(path: Path, device: str) -> dict[str, object]:
    """The settings that the file names, as it spells them."""
    table = parse_toml(path, read_text(path), FORMAT_VERSION)
    if device_named(str(table.get("device", device))).name != device:
        raise InputError(f"{path} is for the {table['device']}, not the {device}")
    if not isinstance(table.get("settings"), dict) or not table["settings"]:
        raise InputError(f"{path} has no [settings] table")
    return with_points(table["settings"], path.parent)
