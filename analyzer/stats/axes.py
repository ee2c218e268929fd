"""What the plots of the page share: their size, and the ticks of their axes."""

from math import floor, log10

WIDTH, HEIGHT = 900, 150
#: The position and the label of each tick.
Ticks = list[tuple[float, str]]


def tick_step(span: float, count: int) -> float:
    """A round step that cuts `span` into at most `count` parts."""
    power = 10.0 ** floor(log10(span / count))
    return next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor * count >= span)


def tick_label(value: float) -> str:
    for size, prefix in ((1e9, " G"), (1e6, " M"), (1e4, " k")):
        if value >= size:
            return f"{value / (1e3 if size == 1e4 else size):.4g}{prefix}"
    return f"{value:.4g}"


def x_ticks(span: float) -> Ticks:
    step = tick_step(span, 10)
    return [(round(n * step / span * WIDTH, 1), tick_label(n * step)) for n in range(int(span / step) + 1)]
