"""``canproof check``."""

import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated, BinaryIO, cast

import typer

from analyzer.cli import live_options as options
from analyzer.cli.live_options import option
from analyzer.core import stopping
from analyzer.core.files import LateFile, require_outputs
from analyzer.core.text import printable
from analyzer.errors import InputError, reason

Words = list[str] | None


def check(
    device: options.DeviceArgument = None,
    profile: options.Profile = None,
    host: Annotated[str | None, option("--host", "URL", "The unit's serial or network port.")] = None,
    can: Annotated[
        str | None, option("--can", "INTERFACE:CHANNEL", "A python-can interface on its bus.")
    ] = None,
    can_options: Annotated[Words, option("--can-option", "KEY=VALUE", "An option for python-can.")] = None,
    bench_file: Annotated[Path | None, option("--bench", "FILE.toml", "All of this from a file.")] = None,
    assignments: Annotated[Words, option("--set", "KEY=VALUE", "A setting that the unit has.")] = None,
    configure: Annotated[
        str | None,
        option("--configure", "fixed|prompt|at", "How a converter's settings change.  [default: fixed]"),
    ] = None,
    configure_command: Annotated[
        str | None,
        option("--configure-command", "CMD", "A command that applies the JSON settings on its input."),
    ] = None,
    all_keys: Annotated[bool, option("--all-keys", None, "That command knows every setting.")] = False,
    at_map: Annotated[
        str | None, option("--at-map", "FILE", "Your own map of settings to AT commands.")
    ] = None,
    paths: Annotated[Words, option("--scenarios", "PATH", "Run your own file or folder instead.")] = None,
    only: Annotated[Words, option("--only", "GLOB", "Run matching ids, groups or names.")] = None,
    exclude: Annotated[Words, option("--exclude", "GLOB", "Leave them out.")] = None,
    list_only: Annotated[bool, option("--list", None, "List the scenarios and stop.")] = False,
    fail_fast: Annotated[bool, option("--fail-fast", None, "Stop at the first failure.")] = False,
    quick: Annotated[bool, option("--quick", None, "Change the settings at most 12 times.")] = False,
    strict: Annotated[
        bool, option("--strict", None, "Fail a unit that differs from a reported fact.")
    ] = False,
    allow_stored: Annotated[
        bool, option("--allow-stored", None, "Also send, and undo, commands that the unit stores.")
    ] = False,
    allow_slow: Annotated[
        bool, option("--allow-slow", None, "Also wait for timers of up to minutes.")
    ] = False,
    timeout_scale: Annotated[float | None, option("--timeout-scale", "N", "Multiply every wait.")] = None,
    unrelated: Annotated[bool, option("--unrelated-traffic", None, "Tolerate other nodes' frames.")] = False,
    faults: Annotated[Words, option("--fault", "NAME", "Seed a bug in the built-in emulator.")] = None,
    variants: Annotated[Words, option("--variant", "NAME", "Make it a lawful unit of another kind.")] = None,
    timing: options.Timing = "",
    json: Annotated[Path | None, option("--json", "FILE|-", "Write a JSON report.")] = None,
    junit: Annotated[Path | None, option("--junit", "FILE", "Write a JUnit report.")] = None,
    html: Annotated[Path | None, option("--html", "FILE", "Write an HTML report with wire logs.")] = None,
    record_file: Annotated[Path | None, option("--record", "FILE.pcapng", "Record both sides.")] = None,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Print every verdict.")] = False,
) -> None:
    """Test a unit against its manual. This transmits on the CAN bus.

    Without ports it tests the built-in emulator; without a device, all of them.
    """
    from analyzer.cli.assignments import settings_given
    from analyzer.conformance.bench.bench_file import benches_for
    from analyzer.conformance.language.scenario_file import load_scenarios, select
    from analyzer.conformance.record import RunRecord
    from analyzer.conformance.reports import html as html_report
    from analyzer.conformance.reports import json_report
    from analyzer.conformance.reports import junit as junit_report
    from analyzer.conformance.reports.terminal import TerminalReport
    from analyzer.conformance.reports.writing import write_reports
    from analyzer.conformance.run.runner import Runner
    from analyzer.devices.settings import parse_assignments
    from analyzer.formats.recording import RecordingWriter

    given = {
        "device": device,
        "profile": profile,
        "host": host,
        "can": can,
        "can_options": parse_assignments(can_options or ()),
        "settings": settings_given(assignments),
        "configure": configure,
        "configure_command": configure_command,
        "all_keys": all_keys,
        "at_map": at_map,
        "unrelated_traffic": unrelated,
        "faults": faults,
        "variants": variants,
        "timing": timing or None,
    }
    given = {key: value for key, value in given.items() if value or value == ""}
    benches = benches_for(
        bench_file, given if timeout_scale is None else given | {"timeout_scale": timeout_scale}
    )
    devices = [bench.device for bench in benches]
    scenarios = [scenario for scenario in load_scenarios(paths or (), devices) if scenario.device in devices]
    if not scenarios:
        raise InputError(f"{', '.join(paths or ())} has no scenario for {' or '.join(devices)}")
    scenarios = sorted(select(scenarios, only or (), exclude or ()), key=lambda s: devices.index(s.device))
    if list_only:
        for s in scenarios:
            print(printable(f"{s.id:58} {s.grade:11} {s.section:9} {s.title}"))
        return

    renderers = (json, json_report.render), (junit, junit_report.render), (html, html_report.render)
    reports = [(path, render) for path, render in renderers if path]
    if str(record_file) == "-":
        raise InputError("--record needs a file; only a report can go to the standard output")
    require_outputs((json, junit, html, record_file))
    stopping.take_over()
    record = RunRecord(time.time(), strict)
    terminal = TerminalReport(verbose, aside=any(str(path) == "-" for path, _ in reports))
    try:
        with ExitStack() as stack:
            stack.callback(terminal.stop)
            runner = Runner(record, terminal, fail_fast, allow_stored, allow_slow, quick=quick)
            if record_file:
                file = stack.enter_context(LateFile(record_file))
                runner.recording, runner.begun = RecordingWriter(cast(BinaryIO, file)), file.begin
            runner.run(benches, scenarios)
    except OSError as error:
        record.problem = f"cannot write {record_file}: {reason(error)}" if record_file else reason(error)
    try:
        if record.exit_status == 1:
            from analyzer.identify.declared import withdraw_false_failures

            with suppress(KeyboardInterrupt):
                withdraw_false_failures(record, benches[0])
        terminal.summary(record)
    finally:
        complaints = write_reports(record, reports)
        for complaint in complaints:
            print(f"canproof: {printable(complaint)}", file=sys.stderr)
    raise typer.Exit(record.exit_status or (InputError.exit_status if complaints else 0))


def register(app: typer.Typer) -> None:
    app.command()(check)
