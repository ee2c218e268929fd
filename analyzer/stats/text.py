"""Puts the statistics into words and columns, for the terminal and the HTML page alike, and into JSON."""

import json
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from analyzer.core.entries import FILE_CUT, GAP, LINE_ERROR, UNREADABLE
from analyzer.core.text import printable
from analyzer.decode.selection import EPOCH_FROM
from dissectors.events import EXPLANATIONS

StatsReport = dict[str, Any]
#: The text and the page list this many IDs, the busiest; the JSON report has all.
MAX_ROWS = 5000
_CAUSES = {
    **{str(cause): text for cause, text in EXPLANATIONS.items()},
    UNREADABLE: "line or packet that cannot be read",
    FILE_CUT: "the file ends in the middle of something",
    GAP: "bytes or frames missing from the capture",
    LINE_ERROR: "parity or framing error on the serial line",
}
_SOURCES = {"given": "", "file": ", as the file says", "assumed": ", assumed: give --bitrate"}
_FLAG_NAMES = {
    "extended": "extended",
    "remote": "remote",
    "fd": "CAN FD",
    "error": "error",
    "tx": "tx",
    "rx": "rx",
}
_KINDS = {
    "command": "Adapter commands",
    "data": "Data packets",
    "modbus": "Modbus messages",
    "at": "AT lines",
}


def summary(report: StatsReport) -> Iterator[tuple[str, str]]:
    totals = report["totals"]
    yield "File", f"{report['file']} ({', '.join([report['input_format'], *report['framings']])})"
    parts = ", ".join(f"{totals[key]} {name}" for key, name in _FLAG_NAMES.items() if totals[key])
    yield "Frames", f"{totals['frames']} ({parts})" if parts else str(totals["frames"])
    if totals["frames"]:
        more = totals["frames_of_unlisted_ids"]
        yield "IDs", f"{totals['ids']}" + (f", the limit; {more} frames have other IDs" if more else "")
        if totals["id_rows"] > MAX_ROWS:
            yield "Listed", f"the {MAX_ROWS} busiest IDs; --json has all"
        yield "Data bytes", str(totals["data_bytes"])
    yield from ((name, str(totals[kind])) for kind, name in _KINDS.items() if totals[kind])
    if report["duration"] is None:
        yield "Duration", "unknown: no record has a time, so there are no periods and no bus load"
    else:
        dated = EPOCH_FROM <= report["start"] < 32e9
        start = f" from {datetime.fromtimestamp(report['start']):%Y-%m-%d %H:%M:%S}" if dated else ""
        rate = f", {report['frames_per_second']:.1f} frames/s" if report["frames_per_second"] else ""
        yield "Duration", f"{report['duration']:.3f} s{start}{rate}"
    for load in report["bus_load"]:
        rates = "/".join(f"{load[key] / 1000:g}" for key in ("bitrate", "data_bitrate") if load[key])
        mean = f"{load['percent']:.1f} % ({load['percent_with_most_stuffing']:.1f} % with most stuff bits)"
        peak = f"peak {load['peak_percent']:.1f} % in {load['peak_window']:.3g} s"
        if load["peak_percent"] > 110:  # a full bus can read a little over 100, as frames straddle windows
            peak += " (so the times are coarse, or the bus is faster)"
        source = _SOURCES[load["bitrate_source"]]
        yield f"Bus load {load['channel']}", f"{mean}, {peak}, at {rates} kbit/s{source}"
    yield "Faults", str(totals["faults"])


def fault_table(report: StatsReport) -> list[list[str]]:
    """A heading and rows, or nothing."""
    rows = [
        [cause, str(fault["count"]), str(fault["bytes"]), _CAUSES.get(cause, "")]
        for cause, fault in report["faults"].items()
    ]
    return [["cause", "count", "bytes", "meaning"], *rows] if rows else []


def id_table(report: StatsReport) -> list[list[str]]:
    """A heading and rows, or nothing."""
    timed, named = report["duration"] is not None, any("name" in row for row in report["ids"])
    periods = {"period": "period ms", "jitter": "jitter ms", "min_period": "min ms", "max_period": "max ms"}
    headings = ["channel", "ID", "count", *(periods.values() if timed else ()), "length", "changing bytes"]
    rows = [[*headings, "name"]]
    listed = report["ids"]
    if len(listed) > MAX_ROWS:
        listed = sorted(listed, key=lambda row: -row["count"])[:MAX_ROWS]
    for row in listed:
        times = ("" if row[key] is None else f"{row[key] * 1000:.3f}" for key in periods if timed)
        length = "-".join(map(str, dict.fromkeys((row["min_length"], row["max_length"]))))
        changing = " ".join(map(str, row["changing_bytes"])) or "-"
        cells = [row["channel"], row["id_text"], str(row["count"]), *times, length, changing]
        rows.append([*cells, row.get("name", "")])
    return [row if named else row[:-1] for row in rows] if listed else []


def is_numeric(heading: str) -> bool:
    return heading in ("ID", "count", "bytes", "length") or heading.endswith(" ms")


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = (">" if is_numeric(heading) else "<" for heading in rows[0])
    pattern = "  ".join(f"{{:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
    return (pattern.format(*row).rstrip() for row in rows)


def as_text(report: StatsReport) -> str:
    facts = list(summary(report))
    width = max(len(name) for name, _ in facts)
    lines = [f"{name:<{width}}  {value}" for name, value in facts]
    for table in filter(None, (fault_table(report), id_table(report))):
        lines += ["", *_aligned(table)]
    return "".join(printable(line) + "\n" for line in lines)


def as_json(report: StatsReport) -> str:
    """Each ID on a line of its own, so that two reports can be compared with diff."""
    ids = ",\n".join("    " + json.dumps(row) for row in report["ids"])
    members = {key: json.dumps(value) for key, value in report.items() if key != "ids"}
    members["ids"] = f"[\n{ids}\n  ]" if ids else "[]"
    return "{\n" + ",\n".join(f'  "{key}": {text}' for key, text in members.items()) + "\n}\n"
