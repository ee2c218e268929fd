"""Audits whole logs: judges each stretch, adds up the results, and refuses a capture that can show nothing."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import inf

from analyzer.audit.model import Rules
from analyzer.audit.report import AuditReport
from analyzer.audit.sources import CLOCK_ERROR, TwoLogs
from analyzer.audit.stretches import CaptureSplitter, OutOfOrder
from analyzer.audit.windows import WindowJudge
from analyzer.core.entries import AnyEntry
from analyzer.devices.unit import Description
from analyzer.errors import InputError


def audit_logs(
    logs: Sequence[tuple[str, Iterable[AnyEntry]]], said: Description, rules: Rules, offset: float | None
) -> AuditReport:
    """`logs` are the name and entries of one capture, or of a log of each side. `offset` is as in `TwoLogs`.

    Only a capture's entries may be an iterator, which cannot be gone through again.
    """
    name, remarks = " and ".join(name for name, _ in logs), []
    entries: Callable[[], Iterator[AnyEntry]] = partial(iter, logs[0][1])
    if len(logs) > 1:
        pair = TwoLogs(logs, offset)
        entries, rules = pair.entries, replace(rules, skew=CLOCK_ERROR, two_logs=True)
        remarks.append(f"only the time that both logs cover is judged: {pair.start:.3f} to {pair.end:.3f}")
        if offset is None:
            remarks.append(f"offset found: {pair.offset:+.6f} s; latencies are only as good as that")
    try:
        report = AuditReport.of((splitter := CaptureSplitter(said)).parts(entries()), WindowJudge(rules))
    except OutOfOrder:
        if isinstance(logs[0][1], Iterator):
            raise
        remarks.append("the capture is not in the order of its times, so it was held in memory whole")
        report = AuditReport.of((splitter := CaptureSplitter(said)).parts(entries(), inf), WindowJudge(rules))
    report.assumptions += remarks
    return concluded(report, splitter, name)


def concluded(report: AuditReport, splitter: CaptureSplitter, name: str) -> AuditReport:
    """The report with its last remarks. Raises InputError if the capture `name` could show nothing."""
    report.assumptions += splitter.remarks
    if not report.sides:
        raise InputError(f"{name} holds no traffic, so there is nothing to audit")
    if len(sides := report.sides | splitter.sides) == 1:
        has, lacks = ("host bytes", "CAN frames") if "host" in sides else ("CAN frames", "host bytes")
        raise InputError(f"{name} has {has} but no {lacks}; audit needs both sides, in one file or in two")
    if not any(stretch["audited"] for stretch in report.stretches):
        reasons = "; ".join(dict.fromkeys(stretch["reason"] for stretch in report.stretches))
        raise InputError(f"no part of {name} can be audited: {reasons}")
    if not any(totals.paired for totals in report.ways.values()):
        advice = ": check --device, --set and any --offset"
        hint = advice if report.counts else ", so the capture shows little"
        report.assumptions.append(f"no frame at all was converted as it should be{hint}")
    return report
