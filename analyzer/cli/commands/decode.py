"""``canproof decode``"""

from __future__ import annotations

import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from analyzer.cli import file_options as options
from analyzer.cli.tuning import tune_for_files
from analyzer.errors import InputError

if TYPE_CHECKING:
    from analyzer.output.printer import Printer


class Format(StrEnum):
    TABLE = "table"
    JSONL = "jsonl"
    CSV = "csv"
    CANDUMP = "candump"
    DETAIL = "detail"


class TimeStyle(StrEnum):
    AUTO = "auto"
    SECONDS = "seconds"
    RELATIVE = "relative"
    CLOCK = "clock"
    DATE = "date"


def _printer(output: Format, time: TimeStyle, time_of_day: bool, databases: list[Path] | None) -> Printer:
    from analyzer.output.conversion import text_printer
    from analyzer.output.table import TablePrinter
    from analyzer.output.times import Times

    printer: Printer
    if output is Format.TABLE:
        ansi = "WT_SESSION" in os.environ if os.name == "nt" else os.environ.get("TERM") != "dumb"
        printer = TablePrinter(
            Times(time, time_of_day), sys.stdout.isatty() and ansi and not os.environ.get("NO_COLOR")
        )
    elif output is Format.DETAIL:
        from analyzer.output.detail import DetailPrinter

        printer = DetailPrinter(Times(time, time_of_day))
    else:
        printer = text_printer(output)
    if databases:
        if output is Format.CANDUMP:
            raise InputError("the candump format has no place for signals; leave out --dbc or choose another")
        from analyzer.output.signals import Signals

        printer.signals = Signals(databases)
    return printer


def decode(
    files: options.Files,
    framing: options.Framing = None,
    output: Annotated[
        Format, typer.Option("--format", "-f", case_sensitive=False, help="What to print.")
    ] = Format.TABLE,
    detail: Annotated[
        bool, typer.Option("--detail", "-V", help="Fields and hex of each record: short for --format detail.")
    ] = False,
    settings: options.Settings = None,
    databases: options.Databases = None,
    ids: options.Ids = None,
    direction: options.Direction = None,
    channels: options.Channels = None,
    since: options.Since = None,
    until: options.Until = None,
    faults: Annotated[bool, typer.Option("--faults", "--faults-only", help="Only faults.")] = False,
    display_filter: Annotated[
        str | None,
        typer.Option(
            "--display-filter", "-Y", metavar="FILTER", help="A Wireshark display filter; needs tshark."
        ),
    ] = None,
    time: Annotated[
        TimeStyle, typer.Option("--time", case_sensitive=False, help="How the table and detail show time.")
    ] = TimeStyle.AUTO,
    input_format: options.InputFormat = None,
    unit: options.Unit = None,
    strict: options.Strict = False,
) -> None:
    """Show what was on the wire in a capture or log, and what went wrong.

    The file's format and the framing of its bytes are found from the content.
    """
    tune_for_files()
    from analyzer.cli.reading import Reading, opened, show
    from analyzer.core.entries import Problem
    from analyzer.decode.selection import Selection
    from dissectors.streams import Fault

    output = Format.DETAIL if detail else output
    selection = Selection(ids or (), direction, channels or (), since, until, faults)
    reading = Reading(opened(files), framing, settings, input_format, unit)
    printer = _printer(output, time, reading.log.time_of_day, databases)
    on_screen = sys.stdout.isatty()
    in_view = output is not Format.CANDUMP and (faults or (on_screen and not (selection or display_filter)))
    if display_filter:
        from analyzer.wireshark.filtered_records import filtered

        path = Path(files[0]) if len(files) == 1 and files != ["-"] else None
        blocks = filtered(reading.log, path, display_filter, reading.watched)
    else:
        plain = reading.log.blocks(bulk=output is not Format.DETAIL, frames_only=output is Format.CANDUMP)
        blocks = reading.watched(
            plain, report=() if in_view else (Fault, Problem), progress=not on_screen or bool(selection)
        )
    selected = map(selection.apply, blocks)
    show(printer.pages(reading.frames_only(selected) if output is Format.CANDUMP else selected))
    reading.finish(strict, selection.warnings())


def register(app: typer.Typer) -> None:
    app.command()(decode)
