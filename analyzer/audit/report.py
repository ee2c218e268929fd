"""Adds up the results of an audit's stretches, and gives them as text and as JSON. docs/audit.md describes both."""

import heapq
import json
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from math import ceil
from operator import attrgetter
from typing import Any

import numpy as np

from analyzer.audit.banners import BANNER
from analyzer.audit.model import TO_CAN, TO_HOST, Finding, FindingKind, UnaskedOutput
from analyzer.audit.sides import Part
from analyzer.audit.stretches import CONFIGURING
from analyzer.audit.windows import WindowJudge, WindowResult
from analyzer.core.spool import Spool
from analyzer.core.text import printable
from dissectors import Frame
from dissectors.streams.bulk.arrays import Array

FORMAT_VERSION = 1
_SHARES = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}
#: Latencies are counted to the microsecond, and to this many digits, so that there are only so many different ones.
_DIGITS = 4
#: How many bytes or frames of one finding the text shows.
_SHOWN_BYTES, _SHOWN_FRAMES = 72, 4
by_time = attrgetter("time")


@dataclass
class WayTotals:
    """One way through the unit, over the whole capture."""

    paired: int = 0
    findings: int = 0
    excused: Counter[str] = field(default_factory=Counter)
    #: How many inputs took each number of seconds.
    latencies: Counter[float] = field(default_factory=Counter)

    def add_latencies(self, seconds: Array) -> None:
        micros = (seconds * 1e6).round()
        grain = 10 ** np.maximum(0, np.log10(abs(micros) + 1) // 1 + 1 - _DIGITS)
        rounded = micros // grain * grain
        if len(micros) and micros.max() / 1e6 > max(self.latencies, default=-np.inf):
            rounded[micros.argmax()] = micros.max()
        values, counts = np.unique(rounded, return_counts=True)
        self.latencies.update(dict(zip((values / 1e6).tolist(), counts.tolist(), strict=True)))
        self.paired += len(seconds)


class AuditReport:
    def __init__(self) -> None:
        self.ways = {TO_CAN: WayTotals(), TO_HOST: WayTotals()}
        self.stretches: list[dict[str, Any]] = []
        #: What was assumed about the capture.
        self.assumptions: list[str] = []
        #: Which of the two sides the capture has anything of.
        self.sides: set[str] = set()
        #: How many findings there are of each kind.
        self.counts: Counter[FindingKind] = Counter()
        self._findings: Spool[Finding] = Spool()
        self._revised: list[Finding] = []
        #: The first remark of each kind, and how many there were.
        self._remarks: dict[str, tuple[UnaskedOutput, int]] = {}
        #: How many packets the stretch under way has had.
        self._packets = 0

    @classmethod
    def of(cls, parts: Iterable[Part], judge: WindowJudge) -> "AuditReport":
        report = cls()
        for part in parts:
            report.add_part(part)
            report.add_verdict(judge.add(part))
        return report

    def add_part(self, part: Part) -> None:
        stretch, sides = part
        self.sides |= {"host"} if len(sides.writes) or len(sides.reads) else set()
        self.sides |= {"can"} if len(sides.frames) else set()
        self._packets += len(sides)
        if stretch.unfinished or not self._packets:
            return
        about: dict[str, Any] = {"start": stretch.start, "end": stretch.end, "packets": self._packets}
        if stretch.skipped:
            about |= {"audited": False, "reason": stretch.skipped}
        else:
            settings, values = stretch.settings, stretch.settings.as_json()
            # One copy serves all the stretches between which there was only an outage.
            values = next((s["settings"] for s in self.stretches[-2:] if s.get("settings") == values), values)
            about |= {
                "audited": True,
                "device": settings.profile.name,
                "framing": settings.framing,
                "settings": values,
            }
        self.stretches.append(about)
        self._packets = 0

    def add_verdict(self, verdict: WindowResult | None) -> list[Finding]:
        """Returns the findings that are new."""
        findings, revised = list[Finding](), list[Finding]()
        for way, result in verdict.ways.items() if verdict else ():
            totals = self.ways[way]
            findings += result.findings
            revised += [finding for _, finding in result.revised]
            totals.findings += len(result.findings) + len(result.revised)
            totals.excused += result.excused
            totals.excused -= Counter(reason for reason, _ in result.revised)
            totals.add_latencies(result.latencies)
            for remark in result.remarks:
                first, count = self._remarks.get(remark.kind, (remark, 0))
                self._remarks[remark.kind] = first, count + 1
        findings.sort(key=by_time)
        self._findings.extend(findings)
        self._revised += revised
        self.counts.update(finding.kind for finding in revised + findings)
        return revised + findings

    def each_finding(self) -> Iterator[Finding]:
        """By time. They are read back from disk, since a broken unit may give millions."""
        return heapq.merge(self._findings, sorted(self._revised, key=by_time), key=by_time)

    @property
    def findings(self) -> list[Finding]:
        return list(self.each_finding())

    @property
    def remarks(self) -> list[str]:
        return self.assumptions + [_remark_line(first, count) for first, count in self._remarks.values()]

    def as_json(self) -> dict[str, Any]:
        report: dict[str, Any] = json.loads(b"".join(self.json_pieces()))
        return report

    def json_pieces(self) -> Iterator[bytes]:
        report = {
            "format": FORMAT_VERSION,
            "verdict": "fail" if self.counts else "pass",
            "counts": {str(kind): self.counts[kind] for kind in FindingKind},
            "findings": [],
            "ways": {way: _totals_json(totals) for way, totals in self.ways.items()},
            "stretches": self.stretches,
            "remarks": self.remarks,
        }
        return json_with_findings(report, self.each_finding())

    def lines(self, limit: int | None) -> Iterator[str]:
        for finding in islice(self.each_finding(), limit):
            yield from finding_lines(finding)
        if limit is not None and self.counts.total() > limit:
            yield f"... and {self.counts.total() - limit} more; --all or --json lists them"
        if self.counts:
            yield ""
        yield from self.summary()

    def summary(self) -> Iterator[str]:
        audited = [s for s in self.stretches if s["audited"]]
        names = (" ".join(dict.fromkeys((s["device"], s["framing"]))) for s in audited)
        units = ", ".join(dict.fromkeys(names))
        yield f"audited: {units}" + (f", in {len(audited)} stretches" if len(audited) > 1 else "")
        skipped: Counter[str] = Counter()
        for stretch in self.stretches:
            if not stretch["audited"] and stretch["reason"] != CONFIGURING:
                skipped[stretch["reason"]] += stretch["packets"]
        for reason, count in skipped.items():
            yield printable(f"not audited: {count} packets, because {reason}")
        for way, totals in self.ways.items():
            spans = ", ".join(f"{key} {value * 1000:.2f}" for key, value in latency(totals.latencies).items())
            yield f"{way:8} {totals.paired} paired" + (f"; latency in ms: {spans}" if spans else "")
            for reason, count in totals.excused.most_common():
                yield f"{'':8} {count} excused: {reason}"
        yield from map(printable, self.remarks)
        yield verdict_line(self.counts)


def verdict_line(counts: Counter[FindingKind]) -> str:
    kinds = ", ".join(f"{count} {kind}" for kind, count in counts.most_common())
    noun = "finding" if counts.total() == 1 else "findings"
    return f"{counts.total()} {noun}: {kinds}" if counts else "no findings"


def latency(latencies: Iterable[float]) -> dict[str, float]:
    """The percentiles, by nearest rank, of a list of seconds or of a `Counter` of them."""
    if not (counted := sorted(Counter(latencies).items())):
        return {}
    ranks = np.cumsum([count for _, count in counted])
    return {
        name: round(counted[ranks.searchsorted(ceil(share * ranks[-1]))][0], 6)
        for name, share in _SHARES.items()
    }


def json_with_findings(report: dict[str, Any], findings: Iterable[Finding]) -> Iterator[bytes]:
    """The text of a report whose list of findings is empty, with these put in one at a time."""
    head, key, tail = json.dumps(report, indent=1).partition('\n "findings": [')
    yield (head + key).encode()
    separator = ""
    for finding in findings:
        yield f"{separator}\n  {json.dumps(finding_json(finding))}".encode()
        separator = ","
    yield (("\n " if separator else "") + tail + "\n").encode()


def _remark_line(first: UnaskedOutput, count: int) -> str:
    shown = repr(first.data[:_SHOWN_BYTES].strip())[1:] if first.kind == BANNER else _plain(first.data)
    more = f", and {count - 1} more later" if count > 1 else ""
    return f"the unit sent a {first.kind} at {first.time:.6f}{more}: {shown}"


def _totals_json(totals: WayTotals) -> dict[str, Any]:
    return {
        "paired": totals.paired,
        "findings": totals.findings,
        "excused": dict(totals.excused),
        "latency": latency(totals.latencies) or None,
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
