"""Results on standard output as they come, progress on standard error."""

import os
import re
import sys
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeRemainingColumn
from rich.text import Text

from analyzer.conformance.bench.configure import Prompt
from analyzer.conformance.bench.configure_at import At
from analyzer.conformance.record import Result, RunRecord, Verdict
from analyzer.conformance.reports.text import account
from analyzer.conformance.run.plan import QUICK_CHANGES
from analyzer.core import stopping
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
#: For the time left: a restart of a second or two takes as long as about this many scenarios.
CHANGE_COST = 8
_COUNT = "{task.fields[done]}/{task.fields[of]}"


@dataclass
class _Bar:
    """One device's progress, and the settings under which its last scenario ran."""

    task: TaskID
    change_cost: int
    done: int = 0
    settings: dict[str, Any] | None = None


def _asks(bench: dict[str, object]) -> bool:
    """Whether the run will ask a person to change settings."""
    return bench["configure"] == Prompt.name or (bench["configure"] == At.name and sys.stdin.isatty())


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
        self._bars: dict[str, _Bar] = {}
        self._failures = 0
        self._errors: set[str] = set()
        #: Devices that are the plain emulator, whose readings of the open points are no news.
        self._familiar: set[str] = set()

    def begin(self, bench: dict[str, object], scenarios: int, changes: int) -> None:
        device, configure = str(bench["device"]), bench["configure"]
        where = (
            "the built-in emulator"
            if bench["emulated"]
            else " and ".join(str(port) for port in (bench["host"], bench["can"]) if port)
        )
        where = f"against {bench['driver']}" if "driver" in bench else f"on {where}"
        self._err.print(
            printable(f"{DEVICES[device].title} {where}: {scenarios} to run, settings {configure}")
        )
        if bench["emulated"] and not bench["faults"] and not bench["variants"]:
            self._familiar.add(device)
        if configure == Prompt.name:
            self._err.print(
                f"Up to {changes + 1} changes of settings will be asked for, the most useful first."
            )
        elif self._err.is_terminal and not _asks(bench):
            if self._progress is None:
                count, name = (TextColumn(text, markup=False) for text in (_COUNT, "{task.description}"))
                columns = BarColumn(), count, TimeRemainingColumn(compact=True), name
                self._progress = Progress(*columns, console=self._err, transient=True, redirect_stdout=False)
                self._progress.start()
            if device in self._bars:  # of an attempt at other rates
                self._progress.remove_task(self._bars[device].task)
            cost = 0 if bench.get("timing") == "instant" else CHANGE_COST
            task = self._progress.add_task(device, total=scenarios + cost * changes, done=0, of=scenarios)
            self._bars[device] = _Bar(task, cost)

    def prefers_quick(self, bench: dict[str, object], changes: int) -> bool:
        """Ask a person at a terminal, who would have to make the changes, whether fewer will do."""
        if changes <= QUICK_CHANGES or not _asks(bench):
            return False
        offer = f"A full run changes the settings {changes} times. --quick reaches most clauses with {QUICK_CHANGES}."
        if not sys.stdin.isatty():
            self._err.print(offer)
            return False
        self._err.print(f"{offer}\nRun the quick check? [Y/n] ", end="")
        with stopping.interruptible():
            return not sys.stdin.readline().strip().lower().startswith("n")

    def stop(self) -> None:
        if self._progress:
            self._progress.stop()
            self._progress = None

    def warn(self, message: str) -> None:
        self._err.print(f"warning: {printable(message)}", style="yellow")

    def result(self, result: Result) -> None:
        if self._progress and (bar := self._bars.get(result.scenario.device)):
            changed = bool(result.settings and bar.settings) and result.settings != bar.settings
            bar.done, bar.settings = bar.done + 1, result.settings or bar.settings
            work = 1 + (bar.change_cost if changed else 0)
            self._progress.update(bar.task, advance=work, description=result.scenario.id, done=bar.done)
        self.amended(result)

    def _is_news(self, result: Result) -> bool:
        if result.verdict is Verdict.OBSERVED:
            return result.intermittent or result.scenario.device not in self._familiar
        return result.verdict is Verdict.FAIL or (
            result.verdict is Verdict.ERROR and result.detail not in self._errors
        )

    def amended(self, result: Result) -> None:
        verdict = result.verdict
        if not self._verbose and not self._is_news(result):
            return
        text = Text.assemble((f"{verdict.upper():9}", STYLES[verdict]), result.scenario.id)
        self._failures += verdict is Verdict.FAIL
        if (verdict is Verdict.FAIL or result.intermittent) and (
            self._verbose or self._failures <= FULL_ACCOUNTS
        ):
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
        if intermittent := [result for result in record.results if result.intermittent]:
            self._out.print("\nIntermittent, and so not counted as failures:", style="bold")
            for result in intermittent:
                self._out.print(f"        {result.scenario.id}, once in {result.played} playings")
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
