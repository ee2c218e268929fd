"""Draws each signal as a band from its lowest to its highest value in each bin. A steady signal is a line."""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil, floor, log10

import numpy as np

from analyzer.core.text import printable
from analyzer.stats.axes import WIDTH, Ticks, tick_step, x_ticks
from analyzer.stats.signal_history import Curve, SignalHistory
from dissectors.frame import EFF_FLAG, MAX_EXTENDED_ID
from dissectors.streams.bulk.arrays import Array

HEIGHT = 90
#: The bins of all plots together, which keeps their paths to about 1 MB; and the fewest that one plot gets.
_ALL_BINS, _FEWEST_BINS = 60_000, 60
#: The line breaks at a silence of this many usual periods.
_SILENCE = 10
#: Values are drawn within this size, so that the difference of two is finite.
_LARGEST = 1e300


@dataclass
class SignalPlot:
    title: str
    #: The values that were seen, and those that the database allows.
    ranges: str
    out_of_range: bool
    height: int
    outline: str
    y_ticks: Ticks


@dataclass
class SignalSection:
    """The plots by the title of their message, on one axis."""

    messages: dict[str, list[SignalPlot]]
    axis: str
    x_ticks: Ticks
    left_out: int


def _y_ticks(low: float, high: float, whole: bool) -> list[float]:
    """Round values from below `low` to above `high`. Those of a `whole` signal have no fraction."""
    if high - low <= max(abs(high) * 1e-12, 1 / _LARGEST):  # too close to be told apart
        return [high]
    step = max(tick_step(high - low, 3), whole)
    return [n * step for n in range(floor(low / step), ceil(high / step) + 1)]


def _y_label(value: float, step: float, curve: Curve) -> str:
    """The value's name if it has one, or else the digits that tell it from the next tick."""
    signal = curve.signal
    if signal.choices and (signal.scale, signal.offset) == (1, 0) and value in signal.choices:
        name = printable(str(signal.choices[int(value)]))
        return name if len(name) <= 12 else name[:11] + "…"
    digits = floor(log10(abs(value) or step)) - floor(log10(step)) + 1
    return f"{value:.{min(max(digits, 6), 12)}g}" if abs(value) < 1e12 else f"{value:.{min(digits, 6)}g}"


def _path(xs: Array, ys: Array) -> str:
    """The points of a line, without those in the middle of a level stretch."""
    needed = np.ones(len(xs), bool)
    needed[1:-1] = (ys[1:-1] != ys[:-2]) | (ys[1:-1] != ys[2:])
    return " ".join(f"{x:g},{y:g}" for x, y in zip(xs[needed].tolist(), ys[needed].tolist(), strict=True))


def _outline(xs: Array, lows: Array, highs: Array) -> str:
    gaps = np.diff(xs)
    breaks = np.flatnonzero(gaps > _SILENCE * max(np.median(gaps) if len(gaps) else 0, 1)) + 1
    stretches = zip(*(np.split(column, breaks) for column in (xs, lows, highs)), strict=True)
    return "".join(f"M{_path(x, high)} {_path(x[::-1], low[::-1])}Z" for x, low, high in stretches)


def _ranges(curve: Curve, low: float, high: float) -> tuple[str, bool]:
    signal = curve.signal
    unit = f" {signal.unit}" if signal.unit else ""
    seen = f"always {low:.10g}" if low == high else f"{low:.10g} to {high:.10g}"
    text = f"{seen}{unit} in {curve.count:,} frame{'' if curve.count == 1 else 's'}"
    if signal.minimum is None or signal.maximum is None:
        return text, False
    slack = abs(signal.scale) / 2  # a database rounds its limits
    outside = bool(low < signal.minimum - slack or high > signal.maximum + slack)
    allowed = f"{signal.minimum:.10g} to {signal.maximum:.10g}{unit}"
    return f"{text}; {'outside' if outside else 'within'} the database's range of {allowed}", outside


def _plot(curve: Curve, origin: float, span: float, most_bins: int) -> SignalPlot:
    while curve.extremes.sums.shape[1] > most_bins:
        curve.extremes.coarsen()
    places, lows, highs = curve.extremes.filled()
    ranges, outside = _ranges(curve, float(lows.min()), float(highs.max()))
    band = np.clip([lows, highs], -_LARGEST, _LARGEST)
    ticks = _y_ticks(float(band.min()), float(band.max()), bool((band % 1 == 0).all()))

    steady = len(ticks) == 1

    def heights(values: Array) -> Array:
        return values * 0 if steady else np.round((ticks[-1] - values) / (ticks[-1] - ticks[0]) * HEIGHT, 1)

    xs = np.rint(np.clip((places - origin) / span, 0, 1) * WIDTH)
    labels = [_y_label(tick, (abs(tick) or 1) if steady else ticks[1] - ticks[0], curve) for tick in ticks]
    title = curve.signal.name + (f", {curve.signal.unit}" if curve.signal.unit else "")
    y_ticks = list(zip(heights(np.array(ticks)).tolist(), labels, strict=True))
    outline = _outline(xs, *heights(band))
    return SignalPlot(printable(title), printable(ranges), outside, 0 if steady else HEIGHT, outline, y_ticks)


def signal_section(history: SignalHistory, start: float | None, duration: float | None) -> SignalSection:
    """`start` and `duration` are the whole file's, so that the signals line up with the page's other plots."""
    curves = history.curves
    origin, span = (start or 0, duration or 1) if history.timed else (0, history.frames)
    moving = sum(lows.min() < highs.max() for _, lows, highs in (curve.extremes.filled() for curve in curves))
    most_bins = max(_FEWEST_BINS, _ALL_BINS // max(moving, 1))
    messages: dict[str, list[SignalPlot]] = {}
    for curve in curves:
        digits = 8 if curve.identifier & EFF_FLAG else 3
        title = f"{curve.message.name}: ID {curve.identifier & MAX_EXTENDED_ID:0{digits}X} on {curve.channel}"
        messages.setdefault(printable(title), []).append(_plot(curve, origin, span, most_bins))
    axis = "seconds from the start" if history.timed else "the number of the frame, as the file has no times"
    return SignalSection(messages, axis, x_ticks(span), history.left_out)
