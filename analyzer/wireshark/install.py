"""Puts the plugin and the extcap into Wireshark's personal folders, and takes them out again."""

import os
import shlex
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from analyzer.core.files import replacing
from analyzer.errors import InputError, on_os_error, reason

EXTCAP_MODULE = "analyzer.wireshark.extcap"


@dataclass(frozen=True)
class Places:
    """The plugin's own folder, and the extcap's path for each generation of Wireshark."""

    plugin: Path
    extcaps: tuple[Path, ...]


def personal_places(platform: str = sys.platform, environment: Mapping[str, str] = os.environ) -> Places:
    """Where Wireshark looks, by its own rules."""
    chosen = environment.get("WIRESHARK_CONFIG_DIR")
    if platform == "win32":
        roaming = Path(environment.get("APPDATA") or Path.home() / "AppData" / "Roaming")
        config = Path(chosen or environment.get("WIRESHARK_APPDATA") or roaming / "Wireshark")
        return Places(config / "plugins" / "canproof", (config / "extcap" / "canproof.bat",))
    home = Path(environment.get("HOME") or Path.home())
    config = Path(environment.get("XDG_CONFIG_HOME") or home / ".config") / "wireshark"
    if chosen:
        config = Path(chosen)
    elif not config.is_dir() and (home / ".wireshark").is_dir():  # a new folder would hide these settings
        config = home / ".wireshark"
    library = home / ".local" / "lib" / "wireshark"
    # Wireshark 4.2 moved extcaps from the configuration folder to the library folder.
    return Places(library / "plugins" / "canproof", (config / "extcap/canproof", library / "extcap/canproof"))


def generate(folder: Path) -> list[Path]:
    """Write the plugin's files into `folder`, which is made if need be."""
    from dissectors.lua.generator import plugin_files

    try:
        texts = plugin_files()
    except ValueError as error:
        raise InputError(f"cannot generate the plugin: {error}") from error
    return [_write(folder / name, text) for name, text in texts.items()]


def install(places: Places) -> list[Path]:
    """Returns the files that were written. Raises InputError if Wireshark would not see them."""
    settings = places.plugin.parent.parent
    if places.extcaps[0].suffix == ".bat" and _hidden_from_others(settings):
        staged = Path.home() / "canproof-wireshark"
        extcaps = tuple(staged / path.relative_to(settings) for path in places.extcaps)
        _install(Places(staged / places.plugin.relative_to(settings), extcaps))
        raise InputError(
            "this Python is from the Microsoft Store, and Windows hides from other programs what it writes "
            f"under AppData. The files are in {staged} instead. To finish, run:\n"
            f'    xcopy /E /I /Y "{staged}" "{settings}"'
        )
    return _install(places)


def _hidden_from_others(folder: Path) -> bool:
    """Whether Windows sends our new files in `folder` to a private copy, as it does for a packaged program."""
    if "appdata" not in str(folder).lower():
        return False
    if any("windowsapps" in path.lower() for path in (sys.base_prefix, sys.executable)):
        return True
    probe = _write(folder / "canproof.tmp", "")
    try:
        return "localcache" in os.path.realpath(probe).lower()
    finally:
        _remove(probe)


def _install(places: Places) -> list[Path]:
    written = generate(places.plugin)
    for earlier in set(places.plugin.glob("canproof*.lua")) - set(written):
        _remove(earlier)
    for path in places.extcaps:
        written.append(_write(path, launcher(sys.executable, batch=path.suffix == ".bat")))
        path.chmod(0o755)
    return written


def uninstall(places: Places) -> list[Path]:
    """Returns what was removed. Other files in the same folders stay."""
    removed = [*sorted(places.plugin.glob("canproof*.lua")), *filter(Path.is_file, places.extcaps)]
    for path in removed:
        _remove(path)
    with suppress(OSError):
        places.plugin.rmdir()
    return removed


def launcher(python: str, *, batch: bool) -> str:
    """The script that Wireshark runs. -P keeps the folder that it was started in off the import path."""
    if batch:
        command = f'"{python.replace("%", "%%")}" -P -m {EXTCAP_MODULE} %*'
        return f"@echo off\r\nchcp 65001 >nul\r\n{command}\r\n"
    return f'#!/bin/sh\nexec {shlex.quote(python)} -P -m {EXTCAP_MODULE} "$@"\n'


def _write(path: Path, text: str) -> Path:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        why = "it is a file" if path.parent.is_file() else reason(error)
        raise InputError(f"cannot make the folder {path.parent}: {why}") from error
    with replacing(path) as file:
        file.write(text.encode(errors="surrogateescape"))
    return path


def _remove(path: Path) -> None:
    with on_os_error(InputError, f"cannot remove {path}"):
        path.unlink()
