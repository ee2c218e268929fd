"""``canproof audit``"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from analyzer.cli import live_options as options
from analyzer.cli.live_options import option
from analyzer.cli.tuning import tune_for_files
from analyzer.errors import InputError

if TYPE_CHECKING:
    from analyzer.core.entries import AnyEntry, Entries
    from analyzer.decode.series import Files
    from analyzer.offline import Log

#: How many findings are printed unless all are asked for.
SHOWN = 50
#: How many lines are printed at a time.
_PAGE = 1000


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
    tune_for_files()

    from analyzer.audit.model import Rules
    from analyzer.audit.run import audit_logs
    from analyzer.cli.assignments import settings_given
    from analyzer.cli.reading import require_report_destination, show
    from analyzer.devices.profile_file import chosen_device
    from analyzer.devices.unit import Description

    sources = _sources(files, unit)
    if offset is not None and len(sources) == 1:
        raise InputError("--offset is for two logs; one capture has one clock")
    if json and str(json) != "-":
        require_report_destination(json, *files)
    timeout, idle_gap = options.positive("--timeout", timeout), options.positive("--idle-gap", idle_gap)
    rules = Rules(strict, timeout, idle_gap, other_nodes=unrelated)
    said = Description(chosen_device(device, profile), framing, settings_given(assignments))
    shift = None if offset == "auto" else options.number("--offset", offset or "0")
    logs = [_Reopened(source, unit, channel) for source in sources]
    report = audit_logs([(log.name, log.entries(len(logs) > 1)) for log in logs], said, rules, shift)
    if json:
        options.write_pieces(json, report.json_pieces())
    if str(json) != "-":
        lines = report.lines(None if show_all else SHOWN)
        show(iter(lambda: "".join(line + "\n" for line in islice(lines, _PAGE)).encode(), b""))
    raise typer.Exit(1 if report.counts else 0)


def _sources(files: list[str], unit: str | None) -> list[Files]:
    """One capture, or a log of each side. A pipe cannot be looked at first, so it is a log by itself."""
    from analyzer.cli.reading import opened, say
    from analyzer.decode.survey import by_side, survey

    if len(files) <= 2 and (any(map(_is_pipe, files)) or (len(files) == 1 and Path(files[0]).is_file())):
        return [opened([name]) for name in files]
    return list(by_side(survey(files, say, None, unit)))


class _Reopened:
    """A log that is opened anew for each pass over it. Only the first says what it notices."""

    def __init__(self, source: Files, unit: str | None, channel: str | None) -> None:
        from analyzer.cli.reading import say
        from analyzer.offline import Log

        self._source, self._unit, self._channel = source, unit, channel
        self._unread: Log | None = Log(source, unit=unit, on_notice=say)
        self.name = self._unread.name

    def entries(self, twice: bool) -> Iterable[AnyEntry]:
        """A pipe cannot be opened anew, so it is kept on disk if it is needed `twice`."""
        from analyzer.core.entries import FrameBatch, Traffic
        from analyzer.core.spool import Spool

        source = self._source
        if isinstance(source, list) and not any(isinstance(name, str) and _is_pipe(name) for name in source):
            return self
        if not twice:
            return iter(self)
        return Spool(
            e for each in self for e in (each.entries() if isinstance(each, FrameBatch | Traffic) else [each])
        )

    def __iter__(self) -> Entries:
        from analyzer.audit.sources import one_bus
        from analyzer.cli.progress import FileProgress
        from analyzer.core.entries import FrameBatch, Note, Traffic
        from analyzer.decode.series import OVERLAP
        from analyzer.offline import Log

        log, self._unread = self._unread or Log(self._source, unit=self._unit), None
        with log, closing(FileProgress(log.name)) as meter:
            for number, entry in enumerate(one_bus(log.columns(), log.name, self._channel)):
                if not number % 4096 or isinstance(entry, FrameBatch | Traffic):
                    meter.update(*log.progress)
                if isinstance(entry, Note) and OVERLAP in entry.details:
                    raise InputError(
                        f"{entry.details[OVERLAP]}, so one may be a copy of the other; audit them separately"
                    )
                yield entry


def _is_pipe(name: str) -> bool:
    return name == "-" or not (Path(name).is_dir() or Path(name).is_file())


def register(app: typer.Typer) -> None:
    app.command()(audit)
