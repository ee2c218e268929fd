"""``canproof audit``"""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from analyzer.cli import live_options as options
from analyzer.cli.live_options import option
from analyzer.errors import InputError

if TYPE_CHECKING:
    from analyzer.core.entries import Entry
    from analyzer.decode.series import Files
    from analyzer.offline import Log

#: How many findings are printed unless all are asked for.
SHOWN = 50


def audit(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help="A capture of both sides, or a log of each. Either may be several files or a folder.",
        ),
    ],
    device: options.Device = None,
    profile: options.Profile = None,
    framing: options.Framing = None,
    assignments: options.Settings = None,
    offset: Annotated[
        str | None,
        option("--offset", "SECONDS|auto", "For two logs: add this to the CAN log's times.  [default: 0]"),
    ] = None,
    channel: Annotated[
        str | None, option("--channel", "NAME", "The unit's bus, in a log of several.")
    ] = None,
    unit: Annotated[str | None, option("--unit", "ADDRESS[:PORT]", "The unit in a network capture.")] = None,
    strict: options.Strict = False,
    unrelated: Annotated[
        bool, option("--unrelated-traffic", None, "Frames marked as received may be other nodes'.")
    ] = False,
    timeout: Annotated[float, typer.Option(metavar="SECONDS", help="Output later than this is lost.")] = 2.0,
    idle_gap: Annotated[
        float, typer.Option(metavar="SECONDS", help="Silence after which the unit has surely ended a packet.")
    ] = 0.1,
    show_all: Annotated[bool, option("--all", None, f"Print every finding, not the first {SHOWN}.")] = False,
    json: options.Json = None,
) -> None:
    """Pair what went into a unit with what came out, from a capture of both sides.

    Reports each lost, duplicated, reordered, altered or invented frame, and the conversion latency.
    Exit status 1 means findings.
    """
    from analyzer.audit.model import Rules
    from analyzer.audit.run import audit_logs
    from analyzer.audit.sources import one_bus
    from analyzer.cli.assignments import settings_given
    from analyzer.cli.reading import require_destination, say, show
    from analyzer.devices.profile_file import chosen_device
    from analyzer.devices.unit import Description
    from analyzer.offline import Log

    sources = _sources(files, unit)
    if offset is not None and len(sources) == 1:
        raise InputError("--offset is for two logs; one capture has one clock")
    if json and str(json) != "-":
        require_destination(json, *files)
    timeout, idle_gap = options.positive("--timeout", timeout), options.positive("--idle-gap", idle_gap)
    rules = Rules(strict, timeout, idle_gap, other_nodes=unrelated)
    said = Description(chosen_device(device, profile), framing, settings_given(assignments))
    shift = None if offset == "auto" else options.number("--offset", offset or "0")
    gc.disable()  # millions of small objects, and no cycles among them
    with ExitStack() as stack:
        logs = (stack.enter_context(Log(source, unit=unit, on_notice=say)) for source in sources)
        entries = ((log.name, one_bus(_watched(log), log.name, channel)) for log in logs)
        report = audit_logs(entries, said, rules, shift)
    if json:
        options.write_json(json, report.as_json())
    if str(json) != "-":
        show(["".join(line + "\n" for line in report.lines(None if show_all else SHOWN)).encode()])
    raise typer.Exit(1 if report.findings else 0)


def _sources(files: list[str], unit: str | None) -> list[Files]:
    """One capture, or a log of each side. A pipe cannot be looked at first, so it is a log by itself."""
    from analyzer.cli.reading import opened, say
    from analyzer.decode.survey import by_side, survey

    pipes = [name for name in files if name == "-" or not (Path(name).is_dir() or Path(name).is_file())]
    if len(files) <= 2 and (pipes or (len(files) == 1 and Path(files[0]).is_file())):
        return [opened([name]) for name in files]
    return list(by_side(survey(files, say, None, unit)))


def _watched(log: Log) -> Iterator[Entry]:
    from analyzer.cli.progress import FileProgress

    meter = FileProgress(log.name)
    try:
        for number, entry in enumerate(log.entries()):
            if not number % 4096:
                meter.update(*log.progress)
            yield entry
    finally:
        meter.close()


def register(app: typer.Typer) -> None:
    app.command()(audit)
