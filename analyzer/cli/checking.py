"""What ``check`` and ``check-driver`` share: options, the choice of scenarios, and the run with its reports."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO, NamedTuple, NoReturn, cast

import typer

from analyzer.cli.live_options import option
from analyzer.core import stopping
from analyzer.core.files import LateFile, require_outputs
from analyzer.core.text import printable
from analyzer.errors import InputError, reason

if TYPE_CHECKING:
    from analyzer.conformance.language.scenario import Scenario
    from analyzer.conformance.record import RunRecord
    from analyzer.conformance.run.runner import AnyBench

Words = list[str] | None
ScenarioPaths = Annotated[Words, option("--scenarios", "PATH", "Run your own file or folder instead.")]
Only = Annotated[Words, option("--only", "GLOB", "Run matching ids, groups or names.")]
Exclude = Annotated[Words, option("--exclude", "GLOB", "Leave them out.")]
ListOnly = Annotated[bool, option("--list", None, "List the scenarios and stop.")]
FailFast = Annotated[bool, option("--fail-fast", None, "Stop at the first failure.")]
TimeoutScale = Annotated[float | None, option("--timeout-scale", "N", "Multiply every wait.")]
Json = Annotated[Path | None, option("--json", "FILE|-", "Write a JSON report.")]
Junit = Annotated[Path | None, option("--junit", "FILE", "Write a JUnit report.")]
Html = Annotated[Path | None, option("--html", "FILE", "Write an HTML report with wire logs.")]
Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Print every verdict.")]


class Outputs(NamedTuple):
    json: Path | None
    junit: Path | None
    html: Path | None
    recording: Path | None
    verbose: bool


def chosen(
    loaded: Sequence[Scenario], devices: list[str], paths: Words, only: Words, exclude: Words
) -> list[Scenario]:
    """The scenarios that the options select, in the order of `devices`. Raises InputError if there is none."""
    from analyzer.conformance.language.scenario_file import select

    scenarios = [scenario for scenario in loaded if scenario.device in devices]
    if not scenarios:
        raise InputError(f"{', '.join(paths or ())} has no scenario for {' or '.join(devices)}")
    return sorted(select(scenarios, only or (), exclude or ()), key=lambda s: devices.index(s.device))


def list_scenarios(scenarios: Sequence[Scenario]) -> None:
    for s in scenarios:
        print(printable(f"{s.id:58} {s.grade:11} {s.section:9} {s.title}"))


def run_and_report(
    record: RunRecord,
    benches: Sequence[AnyBench],
    scenarios: Sequence[Scenario],
    outputs: Outputs,
    **runner_options: Any,
) -> NoReturn:
    """Run the scenarios, write every report and exit."""
    from analyzer.conformance.reports import html, json_report, junit
    from analyzer.conformance.reports.terminal import TerminalReport
    from analyzer.conformance.reports.writing import write_reports
    from analyzer.conformance.run.runner import Runner
    from analyzer.formats.recording import RecordingWriter

    renderers = (outputs.json, json_report.render), (outputs.junit, junit.render), (outputs.html, html.render)
    reports, record_file = [(path, render) for path, render in renderers if path], outputs.recording
    if str(record_file) == "-":
        raise InputError("--record needs a file; only a report can go to the standard output")
    require_outputs((outputs.json, outputs.junit, outputs.html, record_file))
    stopping.take_over()
    terminal = TerminalReport(outputs.verbose, aside=any(str(path) == "-" for path, _ in reports))
    try:
        with ExitStack() as stack:
            stack.callback(terminal.stop)
            runner = Runner(record, terminal, **runner_options)
            if record_file:
                file = stack.enter_context(LateFile(record_file))
                runner.recording, runner.begun = RecordingWriter(cast(BinaryIO, file)), file.begin
            runner.run(benches, scenarios)
    except OSError as error:
        record.problem = f"cannot write {record_file}: {reason(error)}" if record_file else reason(error)
    try:
        terminal.summary(record)
    finally:
        complaints = write_reports(record, reports)
        for complaint in complaints:
            print(f"canproof: {printable(complaint)}", file=sys.stderr)
    raise typer.Exit(record.exit_status or (InputError.exit_status if complaints else 0))
