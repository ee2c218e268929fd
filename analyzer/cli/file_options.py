"""The options that every command for files takes. Importing this costs nothing but Typer."""

import sys
from pathlib import Path
from typing import Annotated

import typer


def registered(what: str) -> str:
    """The names in a table of the framings' registry, for a help text.

    Loading the registry would slow every start, so they are left out unless a command's help was asked for.
    """
    if not {"-h", "--help"} & set(sys.argv[2:]):
        return "..."
    from dissectors import framings

    return ", ".join(getattr(framings, what))


Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...",
        help="A capture or log, compressed or not; - is standard input. Several, or a folder, are one stream.",
    ),
]
Framing = Annotated[
    str | None,
    typer.Option(
        "--framing",
        metavar="NAME",
        help=f"One of {registered('FRAMINGS')}. Detected if left out.",
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help=f"A setting that the framing needs: {registered('OPTIONS')}. Repeatable.",
    ),
]
InputFormat = Annotated[
    str | None,
    typer.Option("--input-format", metavar="NAME", help="Overrule the format found: raw, hex, candump, ..."),
]
Unit = Annotated[
    str | None,
    typer.Option(
        "--unit", metavar="ADDRESS[:PORT]", help="In a network capture, the unit; other traffic is left out."
    ),
]
Ids = Annotated[
    list[str] | None,
    typer.Option("--id", metavar="ID", help="Only these hex IDs: 123, 100-1FF or ID:MASK. Repeatable."),
]
Direction = Annotated[
    str | None,
    typer.Option("--direction", metavar="tx|rx", help="Only toward the unit (tx) or from it (rx)."),
]
Channels = Annotated[
    list[str] | None, typer.Option("--channel", metavar="NAME", help="Only this channel. Repeatable.")
]
Since = Annotated[
    str | None,
    typer.Option(
        "--since",
        metavar="TIME",
        help="From this time on: seconds, +SECONDS from the start, or a clock time.",
    ),
]
Until = Annotated[str | None, typer.Option("--until", metavar="TIME", help="Up to this time.")]
Databases = Annotated[
    list[Path] | None,
    typer.Option("--dbc", metavar="FILE", help="A DBC file for names and signals. Repeatable."),
]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with 1 if the file has any fault.")]
