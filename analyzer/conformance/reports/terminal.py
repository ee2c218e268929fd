"""Results on standard output as they come, progress on standard error."""

import os
import re
import sys
from collections import Counter
from contextlib import suppress
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeRemainingColumn
from rich.text import Text

from analyzer.conformance.bench.configure import Prompt
from analyzer.conformance.bench.configure_at import At
from analyzer.conformance.record import Result, RunRecord, Verdict
from analyzer.conformance.reports.text import account
from analyzer.conformance.run.plan import QUICK_CHANGES
from analyzer.core.text import printable
from analyzer.devices.catalog import DEVICES
from analyzer.errors import reason

STYLES = {
    "pass": "green",
    "fail": "bold red",
    "observed": "yellow",
    "skipped": "dim",
    "error": "bold magenta",
}
#: Failures after this many get one line each, unless all is asked for.
FULL_ACCOUNTS = 12


class _Console(Console):
    """A full disk or a reader that has left must not end the run, or the reports would be lost too."""

    def print(self, *objects: Any, **options: Any) -> None:
        try:
            super().print(*objects, **options)
        except OSError as error:
            self.on_broken_pipe()
            print(f"canproof: cannot write the standard output: {reason(error)}", file=sys.stderr)

    def on_broken_pipe(self) -> None:
        self.quiet = True
        with suppress(OSError, ValueError):  # or Python would try once more at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), self.file.fileno())


class TerminalReport:
    """With `aside`, all goes to standard error, since a report has the standard output."""

    def __init__(self, verbose: bool, aside: bool = False) -> None:
        self._verbose = verbose
        self._out = _Console(stderr=aside, highlight=False, markup=False, emoji=False, soft_wrap=True)
        self._err = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)
        self._progress: Progress | None = None
        self._bars: dict[str, TaskID] = {}
        self._failures = 0
        self._errors: set[str] = set()
        #: Devices that are the plain emulator, whose readings of the open points are no news.
        self._familiar: set[str] = set()

    def begin(self, bench: dict[str, object], scenarios: int, changes: int) -> None:
        device, configure = str(bench["device"]), bench["configure"]
        where = "the built-in emulator" if bench["emulated"] else f"{bench['host']} and {bench['can']}"
        where = f"against {bench['driver']}" if "driver" in bench else f"on {where}"
        self._err.print(
            printable(f"{DEVICES[device].title} {where}: {scenarios} to run, settings {configure}")
        )
        if bench["emulated"] and not bench["faults"] and not bench["variants"]:
            self._familiar.add(device)
        asks = configure == Prompt.name or (configure == At.name and sys.stdin.isatty())
        if asks and changes > QUICK_CHANGES + 1:
            self._err.print(
                f"--quick reaches most clauses with {QUICK_CHANGES} changes of settings; try it first."
            )
        if configure == Prompt.name:
            self._err.print(f"Up to {changes} changes of settings will be asked for, the most useful first.")
        elif self._err.is_terminal and not asks:
            if self._progress is None:
                name = TextColumn("{task.description}", markup=False)
                columns = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(compact=True), name
                self._progress = Progress(*columns, console=self._err, transient=True, redirect_stdout=False)
                self._progress.start()
            self._bars[device] = self._progress.add_task(device, total=scenarios)

    def stop(self) -> None:
        if self._progress:
            self._progress.stop()
            self._progress = None

    def warn(self, message: str) -> None:
        self._err.print(f"warning: {printable(message)}", style="yellow")

    def result(self, result: Result) -> None:
        if self._progress:
            self._progress.update(
                self._bars[result.scenario.device], advance=1, description=result.scenario.id
            )
        self.amended(result)

    def _is_news(self, result: Result) -> bool:
        if result.verdict is Verdict.OBSERVED:
            return result.scenario.device not in self._familiar
        return result.verdict is Verdict.FAIL or (
            result.verdict is Verdict.ERROR and result.detail not in self._errors
        )

    def amended(self, result: Result) -> None:
        verdict = result.verdict
        if not self._verbose and not self._is_news(result):
            return
        text = Text.assemble((f"{verdict.upper():9}", STYLES[verdict]), result.scenario.id)
        self._failures += verdict is Verdict.FAIL
        if verdict is Verdict.FAIL and (self._verbose or self._failures <= FULL_ACCOUNTS):
            for line in account(result):
                text.append(f"\n    {line}", "bold red" if set(line) == {" ", "^"} else None)
            text.append("\n")
        elif result.detail:
            text.append(f": {printable(result.detail[:200])}")
        if verdict is Verdict.ERROR:
            self._errors.add(result.detail)
        (self._err if self._progress and self._out.is_terminal else self._out).print(text)  # above the bars

    def summary(self, record: RunRecord) -> None:
        self.stop()
        groups: dict[str, Counter[str]] = {}
        for result in record.results:
            groups.setdefault(result.scenario.id.rpartition("/")[0], Counter())[result.verdict] += 1
        if any(result.verdict is not Verdict.SKIPPED for result in record.results):
            self._out.print()
            for name, counts in sorted(groups.items()):
                self._out.print(Text.assemble(f"{name:28}", _tally(counts)))
        if not record.problem and not record.interrupted:
            self._skips([result.detail for result in record.results if result.verdict is Verdict.SKIPPED])
        quickened = {r.clause for r in record.results if r.detail.startswith("--quick")}
        if untested := quickened - {r.clause for r in record.results if r.verdict is not Verdict.SKIPPED}:
            self._out.print("\nClauses that --quick left out:", style="bold")
            for clause in sorted(untested):
                self._out.print(f"        {printable(clause)}")
        broken = Counter(result.clause for result in record.results if result.verdict is Verdict.FAIL)
        if broken:
            self._out.print("\nClauses broken:", style="bold")
            for clause, count in sorted(broken.items()):
                self._out.print(f"{count:6}  {printable(clause or 'none cited')}")
        style = "bold green" if record.exit_status == 0 else "bold red"
        total = _tally(Counter(record.counts()))
        self._out.print(
            Text.assemble("\n", total, f" in {record.duration:.1f} s. ", (record.conclusion, style))
        )
        if record.problem:
            self._err.print("canproof: " + printable(record.problem, keep="\n"))

    def _skips(self, details: list[str]) -> None:
        if reasons := Counter(map(_in_general, details)):
            self._out.print("\nSkipped:", style="bold")
            for why, count in reasons.most_common():
                self._out.print(f"{count:6}  {printable(why)}")


def _in_general(reason: str) -> str:
    """Why a scenario was skipped, without the settings that it names, so that like reasons count as one."""
    if reason.endswith("are fixed"):
        return "needs other settings than the fixed ones; see --set, --configure and --configure-command"
    reason = re.sub(r"^(needs \S+=|changes )[^;]*;", "needs further settings;", reason)
    return re.sub(r"command sets [^;]*;", "command sets what it needs;", reason)


def _tally(counts: Counter[str]) -> Text:
    return Text(", ").join(Text(f"{counts[v]} {v}", STYLES[v]) for v in Verdict if counts[v])
