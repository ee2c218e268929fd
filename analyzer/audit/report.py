"""Adds up the results of an audit's stretches, and gives them as text and as JSON. docs/audit.md describes both."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from analyzer.audit.diagnosis import percentile
from analyzer.audit.judge import judge
from analyzer.audit.model import TO_CAN, TO_HOST, Finding, FindingKind, Rules, Stretch, Tally
from analyzer.audit.stretches import CONFIGURING
from analyzer.core.text import printable
from analyzer.devices.adapter import Adapter
from dissectors import Frame

FORMAT_VERSION = 1
_SHARES = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}
#: How many bytes or frames of one finding the text shows.
_SHOWN_BYTES, _SHOWN_FRAMES = 72, 4


@dataclass
class AuditReport:
    ways: dict[str, Tally] = field(default_factory=lambda: {TO_CAN: Tally(), TO_HOST: Tally()})
    stretches: list[dict[str, Any]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    #: Which of the two sides the capture has anything of.
    sides: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, stretches: Iterable[Stretch], rules: Rules) -> "AuditReport":
        report, adapter = cls(), None
        for stretch in stretches:
            report.sides |= {"host"} if stretch.writes or stretch.reads else set()
            report.sides |= {"can"} if stretch.frames else set()
            about: dict[str, Any] = {"start": stretch.start, "end": stretch.end, "packets": len(stretch)}
            if stretch.skipped:
                report.stretches.append(about | {"audited": False, "reason": stretch.skipped})
                continue
            settings = stretch.settings
            if adapter is None and settings.has("commands"):
                adapter = Adapter(settings)
            about |= {"audited": True, "device": settings.profile.name, "framing": settings.framing}
            report.stretches.append(about | {"settings": settings.as_json()})
            for way, tally in judge(stretch, rules, adapter).items():
                report.ways[way].add(tally)
        return report

    @property
    def findings(self) -> list[Finding]:
        return sorted((f for tally in self.ways.values() for f in tally.findings), key=lambda f: f.time)

    def as_json(self) -> dict[str, Any]:
        findings = self.findings
        kinds = Counter(finding.kind for finding in findings)
        return {
            "format": FORMAT_VERSION,
            "verdict": "fail" if findings else "pass",
            "counts": {str(kind): kinds[kind] for kind in FindingKind},
            "findings": [finding_json(finding) for finding in findings],
            "ways": {way: _tally_json(tally) for way, tally in self.ways.items()},
            "stretches": self.stretches,
            "remarks": self.remarks,
        }

    def lines(self, limit: int | None) -> Iterator[str]:
        findings = self.findings
        for finding in findings[:limit]:
            yield from finding_lines(finding)
        if limit is not None and len(findings) > limit:
            yield f"... and {len(findings) - limit} more; --all or --json lists them"
        if findings:
            yield ""
        yield from self._summary()
        yield verdict_line(findings)

    def _summary(self) -> Iterator[str]:
        audited = [s for s in self.stretches if s["audited"]]
        names = (" ".join(dict.fromkeys((s["device"], s["framing"]))) for s in audited)
        units = ", ".join(dict.fromkeys(names))
        yield f"audited: {units}" + (f", under {len(audited)} sets of settings" if len(audited) > 1 else "")
        skipped: Counter[str] = Counter()
        for stretch in self.stretches:
            if not stretch["audited"] and stretch["reason"] != CONFIGURING:
                skipped[stretch["reason"]] += stretch["packets"]
        for reason, count in skipped.items():
            yield printable(f"not audited: {count} packets, because {reason}")
        for way, tally in self.ways.items():
            spans = ", ".join(f"{key} {value * 1000:.2f}" for key, value in latency(tally.latencies).items())
            yield f"{way:8} {tally.paired} paired" + (f"; latency in ms: {spans}" if spans else "")
            for reason, count in tally.excused.most_common():
                yield f"{'':8} {count} excused: {reason}"
        yield from map(printable, self.remarks)


def verdict_line(findings: list[Finding]) -> str:
    kinds = ", ".join(f"{count} {kind}" for kind, count in Counter(f.kind for f in findings).most_common())
    noun = "finding" if len(findings) == 1 else "findings"
    return f"{len(findings)} {noun}: {kinds}" if findings else "no findings"


def latency(latencies: list[float]) -> dict[str, float]:
    ordered = sorted(latencies)
    return {name: round(percentile(ordered, share), 6) for name, share in _SHARES.items()} if ordered else {}


def _tally_json(tally: Tally) -> dict[str, Any]:
    return {
        "paired": tally.paired,
        "findings": len(tally.findings),
        "excused": dict(tally.excused),
        "latency": latency(tally.latencies) or None,
    }


def _plain(item: bytes | Frame) -> str:
    return str(item) if isinstance(item, Frame) else item.hex(" ").upper()


def finding_json(finding: Finding) -> dict[str, Any]:
    return {
        "kind": str(finding.kind),
        "way": finding.way,
        "time": round(finding.time, 6),
        "output_time": None if finding.output_time is None else round(finding.output_time, 6),
        "input": None if finding.input is None else _plain(finding.input),
        "expected": list(map(_plain, finding.expected)),
        "actual": list(map(_plain, finding.actual)),
        "detail": finding.detail,
    }


def _shortened(item: bytes | Frame) -> str:
    if isinstance(item, bytes) and len(item) > _SHOWN_BYTES:
        return f"{_plain(item[:_SHOWN_BYTES])} ... ({len(item)} bytes)"
    return _plain(item)


def _brief(items: list[bytes | Frame]) -> str:
    shown = "  ".join(map(_shortened, items[:_SHOWN_FRAMES]))
    return shown + (f"  ... ({len(items)} in all)" if len(items) > _SHOWN_FRAMES else "")


def finding_lines(finding: Finding) -> Iterator[str]:
    detail = f": {finding.detail}" if finding.detail else ""
    yield f"{finding.time:.6f}  {finding.way:8} {finding.kind}{detail}"
    if finding.input is not None:
        yield f"    in        {_brief([finding.input])}"
    if finding.expected and finding.expected != finding.actual:
        yield f"    expected  {_brief(finding.expected)}"
    if finding.output_time is not None:
        delay = (finding.output_time - finding.time) * 1000
        yield f"    out       {_brief(finding.actual)}" + (f"  (after {delay:.2f} ms)" if delay else "")
