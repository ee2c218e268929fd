"""Settings as TOML. The file is also a bench file without ports."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import tomli_w

from analyzer.core.document import parse_toml, read_text
from analyzer.devices.catalog import device_named
from analyzer.devices.settings import spell
from analyzer.errors import InputError
from analyzer.formats.point_table import with_points

#: That of bench files too.
FORMAT_VERSION = 1


def render(device: str, values: Mapping[str, object], bench: Mapping[str, object] = {}) -> str:
    """`bench` has further keys of a bench file. Those that are empty or false are left out."""
    given = {key: value for key, value in bench.items() if value}
    head = tomli_w.dumps({"format": FORMAT_VERSION, "device": device, **given})
    return f"{head}\n[settings]\n{''.join(toml_pairs(values))}"


def toml_pairs(settings: Mapping[str, object]) -> Iterator[str]:
    """Each setting as TOML. Numbers are spelled as for ``--set``, since people read some of them in hex."""
    for key, value in settings.items():
        yield (
            spell(key, value).replace("=", " = ") + "\n"
            if isinstance(value, int)
            else tomli_w.dumps({key: value})
        )


def load(path: Path, device: str) -> dict[str, object]:
    """The settings that the file names, as it spells them."""
    table = parse_toml(path, read_text(path), FORMAT_VERSION)
    if device_named(str(table.get("device", device))).name != device:
        raise InputError(f"{path} is for the {table['device']}, not the {device}")
    if not isinstance(table.get("settings"), dict) or not table["settings"]:
        raise InputError(f"{path} has no [settings] table")
    return with_points(table["settings"], path.parent)
