"""The ``canproof`` command: collects the subcommands and turns errors into exit statuses."""

import importlib
import io
import pkgutil
import signal
import sys
from typing import Annotated

import typer

from analyzer import __version__
from analyzer.cli import commands
from analyzer.core.text import printable
from analyzer.errors import CanproofError


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"canproof {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Capture, analyse and test the CH340 USB-CAN adapter, the USR-CAN316 and the USR-CAN315.

    Exit status: 0 fine; 1 the unit or capture failed; 2 bad usage or input; 3 the bench is broken.
    """


def build_app(wanted: str = "") -> typer.Typer:
    """With the `wanted` command alone if it has a module of its name, as building all takes 50 ms or more."""
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in [wanted] if wanted in names else names:
        importlib.import_module(f"{commands.__name__}.{name}").register(app)
    return app


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console's code page may lack a character
    signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # a script's background job starts out ignoring it
    try:
        build_app("".join(sys.argv[1:2]))(prog_name="canproof")
    except CanproofError as error:
        print("canproof: " + printable(str(error), keep="\n"), file=sys.stderr)
        sys.exit(error.exit_status)
