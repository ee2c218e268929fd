"""Writes the statistics as one HTML page. Its plots are inline SVG, so it needs no script and no network."""

from dataclasses import dataclass
from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from analyzer import __version__
from analyzer.core.text import printable
from analyzer.stats.axes import HEIGHT, WIDTH, Ticks, tick_label, tick_step, x_ticks
from analyzer.stats.signal_history import MAX_CURVES, SignalHistory
from analyzer.stats.signal_plots import signal_section
from analyzer.stats.text import StatsReport, fault_table, id_table, is_numeric, summary

#: Bins are joined until they are this many seconds wide, unless a plot has no more than this many.
_FINEST, _FEWEST_BINS = 0.1, 32


@dataclass
class Plot:
    title: str
    style: str
    axis: str
    outline: str
    x_ticks: Ticks
    y_ticks: Ticks
    #: Position, width and the text shown under the pointer.
    bins: list[tuple[float, float, str]]


def _plot(
    report: StatsReport, title: str, style: str, start: float, step: float, values: list[float]
) -> Plot:
    line = report["timeline"]
    timed = line["axis"] == "time"
    origin = report["start"] if timed else 0
    span = (report["duration"] if timed else 0) or line["start"] - origin + line["step"] * len(line["frames"])
    y_step = max(tick_step(max(values) or 1, 4), 1 if style == "fault" else 0)  # faults are whole
    top = y_step * -(-(max(values) or 1) // y_step)
    edges = [min(max(start - origin + step * n, 0), span) for n in range(len(values) + 1)]
    xs = [round(edge / span * WIDTH, 1) for edge in edges]
    steps = "".join(f"V{HEIGHT * (1 - v / top):.1f}H{x}" for v, x in zip(values, xs[1:], strict=True))
    unit = "s" if timed else "bytes"
    y_ticks = [n * y_step for n in range(round(top / y_step) + 1)]
    tips = [f"{value:.6g} at {edge:.6g} {unit}" for value, edge in zip(values, edges, strict=False)]
    return Plot(
        printable(title),
        style,
        "seconds from the start" if timed else "byte offset",
        f"M{xs[0]} {HEIGHT}{steps}V{HEIGHT}",
        x_ticks(span),
        [(round(HEIGHT * (1 - y / top), 1), tick_label(y)) for y in y_ticks],
        [(xs[n], round(xs[n + 1] - xs[n], 1), tip) for n, tip in enumerate(tips)],
    )


def _averaged(step: float, values: list[float]) -> tuple[float, list[float]]:
    """Rates over bins of a tenth of a second or more, if the file is long enough. Finer ones show single frames."""
    count = 1
    while step * count < _FINEST and len(values) > _FEWEST_BINS * count:
        count *= 2
    groups = [values[at : at + count] for at in range(0, len(values), count)]
    return step * count, [sum(group) / len(group) for group in groups]


def _plots(report: StatsReport) -> list[Plot]:
    line, plots = report["timeline"], []
    timed, step = line["axis"] == "time", line["step"]
    each = f"in each {step:g} s" if timed else f"in each {step:.0f} bytes"
    for key, name in (("frames", "Frames"), ("other", "Other messages")):
        if any(line[key]):
            width, values = (
                _averaged(step, [count / step for count in line[key]]) if timed else (step, line[key])
            )
            title = f"{name} a second, over {width:g} s" if timed else f"{name} {each}"
            plots.append(_plot(report, title, "", line["start"], width, values))
    for load in report["bus_load"]:
        own = load["timeline"]
        width, percent = _averaged(own["step"], own["percent"])
        title = f"Bus load of {load['channel']}, % of {load['bitrate'] / 1000:g} kbit/s, over {width:g} s"
        plots.append(_plot(report, title, "load", own["start"], width, percent))
    if any(line["faults"]):
        plots.append(_plot(report, f"Faults {each}", "fault", line["start"], step, line["faults"]))
    return plots


def as_html(report: StatsReport, history: SignalHistory | None = None) -> str:
    jinja = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    jinja.filters["printable"] = printable
    tables = {"Faults by cause": fault_table(report), "IDs": id_table(report)}
    template = jinja.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    return template.render(
        name=report["file"],
        summary=summary(report),
        plots=_plots(report),
        signals=history and signal_section(history, report["start"], report["duration"]),
        max_curves=MAX_CURVES,
        tables={title: rows for title, rows in tables.items() if rows},
        is_numeric=is_numeric,
        width=WIDTH,
        height=HEIGHT,
        version=__version__,
    )
