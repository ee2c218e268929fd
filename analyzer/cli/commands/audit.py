"""``canproof audit``"""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

import typer

from analyzer.cli import live_options as options
from analyzer.cli.live_options import option
from analyzer.errors import InputError

if TYPE_CHECKING:
    from analyzer.formats.entries import Entry
    from analyzer.offline import Log

#: How many findings are printed unless all are asked for.
SHOWN = 50
#: Seconds by which the clocks of two logs are taken to disagree, whatever the offset.
TWO_CLOCKS = 0.05


def audit(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A capture of both sides, or a log of one.")],
    other: Annotated[
        str | None, typer.Argument(metavar="[FILE]", help="The log of the other side.", show_default=False)
    ] = None,
    device: options.Device = None,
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
    from analyzer.analysis.audit.model import Rules
    from analyzer.analysis.audit.report import Report
    from analyzer.analysis.audit.sources import TwoLogs, one_bus
    from analyzer.analysis.audit.stretches import Cutting, Told
    from analyzer.cli.reading import require_destination, say, show
    from analyzer.devices.settings import parse_assignments
    from analyzer.offline import Log
    from analyzer.offline.framing import framing_name

    files = [file] if other is None else [file, other]
    if offset is not None and other is None:
        raise InputError("--offset is for two logs; one capture has one clock")
    if json and str(json) != "-":
        require_destination(json, *files)
    skew = Rules.skew if other is None else TWO_CLOCKS
    timeout, idle_gap = options.positive("--timeout", timeout), options.positive("--idle-gap", idle_gap)
    rules = Rules(strict, timeout, idle_gap, skew, two_logs=other is not None, other_nodes=unrelated)
    cutting = Cutting(Told(device, framing and framing_name(framing), parse_assignments(assignments or ())))
    shift = None if offset == "auto" else options.number("--offset", offset or "0")
    gc.disable()  # millions of small objects, and no cycles among them
    with ExitStack() as stack:
        logs = [
            stack.enter_context(Log(sys.stdin.buffer if name == "-" else name, unit=unit, on_notice=say))
            for name in files
        ]
        sides = [(log.name, one_bus(_watched(log), log.name, channel)) for log in logs]
        entries = sides[0][1]
        if other is not None:
            pair = TwoLogs(sides, shift)
            entries = pair.entries()
            cutting.remarks[
                f"only the time that both logs cover is judged: {pair.start:.3f} to {pair.end:.3f}"
            ] = None
            if shift is None:
                cutting.remarks[f"offset found: {pair.offset:+.6f} s; latencies are only as good as that"] = (
                    None
                )
        report = Report.of(cutting.stretches(entries), rules)
    report.remarks = list(cutting.remarks)
    _require_evidence(report.sides and report.sides | cutting.sides, report.stretches, " and ".join(files))
    if not any(tally.paired for tally in report.ways.values()):
        hint = (
            ": check --device, --set and any --offset" if report.findings else ", so the capture shows little"
        )
        report.remarks.append(f"no frame at all was converted as it should be{hint}")
    if json:
        options.write_json(json, report.as_json())
    if str(json) != "-":
        show(["".join(line + "\n" for line in report.lines(None if show_all else SHOWN)).encode()])
    raise typer.Exit(1 if report.findings else 0)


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


def _require_evidence(sides: set[str], stretches: list[dict[str, object]], name: str) -> None:
    if not sides:
        raise InputError(f"{name} holds no traffic, so there is nothing to audit")
    if len(sides) == 1:
        has, lacks = ("host bytes", "CAN frames") if "host" in sides else ("CAN frames", "host bytes")
        raise InputError(f"{name} has {has} but no {lacks}; audit needs both sides, in one file or in two")
    if not any(stretch["audited"] for stretch in stretches):
        reasons = "; ".join(dict.fromkeys(str(stretch["reason"]) for stretch in stretches))
        raise InputError(f"no part of {name} can be audited: {reasons}")


def register(app: typer.Typer) -> None:
    app.command()(audit)
