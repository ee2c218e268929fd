"""Audits whole logs: judges each stretch, adds up the results, and refuses a capture that can show nothing."""

from collections.abc import Iterable
from dataclasses import replace

from analyzer.audit.model import Rules
from analyzer.audit.report import AuditReport
from analyzer.audit.sources import CLOCK_ERROR, TwoLogs
from analyzer.audit.stretches import CaptureSplitter
from analyzer.core.entries import Entry
from analyzer.devices.unit import Description
from analyzer.errors import InputError


def audit_logs(
    logs: Iterable[tuple[str, Iterable[Entry]]], said: Description, rules: Rules, offset: float | None
) -> AuditReport:
    """`logs` are the name and entries of one capture, or of a log of each side. `offset` is as in `TwoLogs`."""
    splitter, logs, remarks = CaptureSplitter(said), list(logs), []
    name, entries = " and ".join(name for name, _ in logs), logs[0][1]
    if len(logs) > 1:
        pair = TwoLogs(logs, offset)
        entries, rules = pair.entries(), replace(rules, skew=CLOCK_ERROR, two_logs=True)
        remarks.append(f"only the time that both logs cover is judged: {pair.start:.3f} to {pair.end:.3f}")
        if offset is None:
            remarks.append(f"offset found: {pair.offset:+.6f} s; latencies are only as good as that")
    report = AuditReport.of(splitter.stretches(entries), rules)
    report.remarks = [*remarks, *splitter.remarks]
    if not report.sides:
        raise InputError(f"{name} holds no traffic, so there is nothing to audit")
    if len(sides := report.sides | splitter.sides) == 1:
        has, lacks = ("host bytes", "CAN frames") if "host" in sides else ("CAN frames", "host bytes")
        raise InputError(f"{name} has {has} but no {lacks}; audit needs both sides, in one file or in two")
    if not any(stretch["audited"] for stretch in report.stretches):
        reasons = "; ".join(dict.fromkeys(stretch["reason"] for stretch in report.stretches))
        raise InputError(f"no part of {name} can be audited: {reasons}")
    if not any(tally.paired for tally in report.ways.values()):
        advice = ": check --device, --set and any --offset"
        hint = advice if report.findings else ", so the capture shows little"
        report.remarks.append(f"no frame at all was converted as it should be{hint}")
    return report
