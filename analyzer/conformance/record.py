"""The run record, from which every report is made."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from analyzer.conformance.language.scenario import Scenario


class Verdict(StrEnum):
    PASS = "pass"
    FAIL = "fail"
    OBSERVED = "observed"
    SKIPPED = "skipped"
    ERROR = "error"


@dataclass(frozen=True)
class WireEntry:
    """`side` is host, can or note; `direction` is sent or received, as the harness sees it."""

    time: float
    side: str
    direction: str
    data: str


@dataclass(frozen=True)
class LoggedWrite:
    """One write to the host port, and the seconds of silence on the line before it."""

    pause: float
    data: str


@dataclass(frozen=True)
class Difference:
    """Where a unit left the script. `differing` counts the words of `actual` and of `expected[0]`, from 0."""

    file: str
    line: int
    step: str
    problem: str
    side: str
    sent: str
    expected: list[str]
    actual: str
    differing: list[int]
    #: How the bytes that led to it were cut into writes.
    writes: list[LoggedWrite] = field(default_factory=list)


@dataclass
class Result:
    scenario: Scenario
    verdict: Verdict
    #: One line: what is wrong, what was seen, or why the scenario did not run.
    detail: str = ""
    difference: Difference | None = None
    #: The names of the outcomes that the unit showed.
    behaviours: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    duration: float = 0.0
    wire: list[WireEntry] = field(default_factory=list)
    #: For a difference that could fail the unit: in how many playings it came, and how many there were.
    differed: int = 0
    played: int = 0

    @property
    def intermittent(self) -> bool:
        """Whether the difference came once and never again, so that it does not count."""
        return self.differed == 1

    #: Further text for the reports, by name, such as a driver's standard error.
    attachments: dict[str, str] = field(default_factory=dict)

    @property
    def clause(self) -> str:
        section = self.scenario.section
        return ", ".join(
            filter(None, (self.scenario.manual, f"§{section}" if section[:1].isdigit() else section))
        )


@dataclass
class RunRecord:
    started: float
    strict: bool = False
    benches: list[dict[str, Any]] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)
    duration: float = 0.0
    warnings: list[str] = field(default_factory=list)
    #: What went wrong with the bench, if anything.
    problem: str = ""
    interrupted: bool = False
    #: What was judged: "unit" or "driver".
    subject: str = "unit"

    def counts(self) -> dict[str, int]:
        counted = Counter(result.verdict for result in self.results)
        return {str(verdict): counted[verdict] for verdict in Verdict}

    @property
    def exit_status(self) -> int:
        counts = self.counts()
        if self.interrupted:
            return 130
        if self.problem:
            return 3
        return 1 if counts["fail"] else 3 if counts["error"] else 0 if counts["pass"] else 2

    @property
    def conclusion(self) -> str:
        once = sum(result.intermittent for result in self.results)
        but = f", but {once} differed once and not again" if once else ""
        return {
            0: f"No documented clause that was tested is broken{but}.",
            1: f"The {self.subject} failed.",
            2: "Nothing passed, so this run shows nothing.",
            3: "The bench is broken or not as declared, so the run is not complete.",
            130: "The run was interrupted.",
        }[self.exit_status]
