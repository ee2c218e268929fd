"""Runs a search or a ramp, and says whether the unit passed."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from analyzer.audit.report import finding_json, finding_lines
from analyzer.core.files import replacing
from analyzer.core.text import printable
from analyzer.errors import BenchError, InputError
from analyzer.explore.probe import UnitProbe
from analyzer.explore.ramp import Load, Ramp
from analyzer.explore.search import Failure, Search
from analyzer.live.scenario_writer import needs, scenario_file, scenario_table

Say = Callable[[str], None]
_LIMITS = {
    "unit": "above that it lost or damaged frames",
    "bus": "the bus carries no more",
    "line": "the serial line carries no more",
    "bench": "this computer sent no faster",
}


class Report(NamedTuple):
    """The result as lines for a terminal, and as the keys of the JSON report."""

    lines: list[str]
    json: dict[str, Any]


def search_report(
    probe: UnitProbe, seed: int, seconds: float, rounds: int | None, output: Path, say: Say
) -> Report:
    """Search for a failure, and write its scenario to `output`."""
    lines: list[str] = []
    bench = probe.rig.bench
    vary = probe.rig.configurator.automatic and bench.configure != "fixed"
    search, failure = Search(probe, seed, bench.settings, vary, say), None
    try:
        failure = search.run(seconds, rounds)
    except KeyboardInterrupt:
        say("interrupted")
    report = {
        "verdict": "fail" if failure else "pass",
        "seed": seed,
        "rounds": search.rounds,
        "messages": probe.played,
    }
    effort = f"{probe.played} messages in {search.rounds} rounds under {len(search.tried)} sets of settings"
    if failure is None:
        if not search.tried:
            raise BenchError("no round was played to its end, so nothing can be said of the unit")
        for once in search.unexplained:
            lines += ["seen once, and not again:", *finding_lines(once.finding)]
        lines.append(f"no failure in {effort}")
        return Report(
            lines, report | {"unexplained": [finding_json(once.finding) for once in search.unexplained]}
        )
    _save(failure, probe, seed, output)
    size = f"{failure.messages} message{'s' * (failure.messages != 1)}"
    state = "intermittent, so it may pass" if failure.intermittent else f"shrunk to {size}"
    lines += [
        *finding_lines(failure.finding),
        f"failed after {effort}",
        printable(f"wrote {output}: {state}"),
    ]
    details = {
        "finding": finding_json(failure.finding),
        "settings": needs(failure.settings),
        "scenario": str(output),
        "size": failure.messages,
        "intermittent": failure.intermittent,
    }
    return Report(lines, report | details)


def _save(failure: Failure, probe: UnitProbe, seed: int, output: Path) -> None:
    finding = failure.finding
    title = f"A frame is {finding.kind} on the way {finding.way} (explore, seed {seed})"
    name = f"{finding.kind}-{finding.way}-{seed}"
    table = scenario_table(name, title, failure.settings, failure.lines, strict=probe.rules.strict)
    with replacing(output) as file:
        file.write(scenario_file("explored", [table]))


def ramp_report(probe: UnitProbe, seconds: float, say: Say) -> Report:
    """Find the highest load without loss in each direction. Each rate lasts `seconds`."""
    ramp, loads = Ramp(probe, seconds), list[Load]()
    lines = [f"{'way':8}{'frames/s':>9}{'bus load':>10}{'sent':>8}{'faulty':>8}{'p50 ms':>9}{'p99 ms':>9}"]
    for load in ramp.run():
        say(f"{load.way} at {load.rate:.0f} frames/s: {load.faulty} of {load.sent} faulty")
        spans = "".join(f"{load.latency[name] * 1000:9.2f}" for name in ("p50", "p99") if load.latency)
        lines.append(f"{load.way:8}{load.rate:9.0f}{load.bus_load:10.0%}{load.sent:8}{load.faulty:8}{spans}")
        loads.append(load)
    if not loads:
        raise InputError("these settings let nothing through the unit")
    highest: dict[str, Any] = {}
    for way, limit in ramp.limited_by.items():
        ceiling = min((load.rate for load in loads if load.way == way and load.faulty), default=float("inf"))
        clean = [load for load in loads if load.way == way and not load.faulty and load.rate < ceiling]
        best = max(clean, key=lambda load: load.rate, default=None)
        highest[way] = best and asdict(best) | {"limited_by": limit}
        lines.append(
            f"{way}: {best.rate:.0f} frames/s without loss ({best.bus_load:.0%} of the bus), latency "
            f"p50 {best.latency['p50'] * 1000:.2f} ms, p99 {best.latency['p99'] * 1000:.2f} ms; {_LIMITS[limit]}"
            if best
            else f"{way}: frames were lost or damaged at every rate"
        )
    verdict = "pass" if all(highest.values()) else "fail"
    return Report(lines, {"verdict": verdict, "highest": highest, "steps": list(map(asdict, loads))})
