"""``canproof wireshark generate | install | uninstall``."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from analyzer.core.text import printable


def _list(paths: list[Path]) -> None:
    for path in paths:
        print(printable(str(path)))


def generate(directory: Annotated[Path, typer.Argument(help="Made if it does not exist.")]) -> None:
    """Write the Lua plugin from the Scapy layers.

    Load it with `tshark -X lua_script:DIRECTORY/canproof.lua`.
    """
    from analyzer.wireshark import install as installer

    _list(installer.generate(directory))


def install() -> None:
    """Put the plugin and the capture interfaces into your Wireshark."""
    from analyzer.wireshark import install as installer

    _list(installer.install(installer.personal_places()))
    print("Installed. Restart Wireshark if it is running.", file=sys.stderr)


def uninstall() -> None:
    """Remove what `install` put there."""
    from analyzer.wireshark import install as installer

    removed = installer.uninstall(installer.personal_places())
    _list(removed)
    print("Removed." if removed else "Nothing was installed.", file=sys.stderr)


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Dissectors and capture interfaces for Wireshark.")
    for command in (generate, install, uninstall):
        group.command()(command)
    app.add_typer(group, name="wireshark")
