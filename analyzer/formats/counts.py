"""Times that a log writes as a plain number: seconds, smaller units, or the days of a spreadsheet."""

import re
from datetime import datetime, timedelta
from itertools import pairwise
from math import isfinite
from statistics import median

from analyzer.core.entries import Notify
from analyzer.formats.clock import DAY

#: How many of each unit make a second.
UNITS = {"seconds": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
DAYS = "days"
#: What comes before a number that is only the time since the line before.
DIFFERENCE = re.compile(r"(?:\+|(?<![a-z])(?:dt|delta|diff)\w{0,6}\W{0,3})$", re.IGNORECASE)
_UNIT_WORDS = {
    "ms": "ms|msecs?|millis|milliseconds?|毫秒",
    "us": "[uµμ]s|usecs?|micros|microseconds?|微秒",
    "ns": "ns|nanos|nanoseconds?",
    "seconds": "s|secs?|seconds?|秒",
}
_UNIT_IN_LABEL = {
    unit: re.compile(rf"(?:(?<![a-z])|(?<=time)|(?<=stamp))(?:{words})(?![a-z])", re.IGNORECASE)
    for unit, words in _UNIT_WORDS.items()
}
#: The years 2008 to 2039, in seconds since 1970 and in a spreadsheet's days since its day 0.
_RECENT_SECONDS, _RECENT_DAYS = (1.2e9, 2.2e9), (39448, 51136)
_NUMBER = re.compile(r"-?\d{1,20}(?:[.,]\d*)?(?:[Ee][-+]\d\d?)?")
_GROUPED = re.compile(r"\d{1,3}([,.' ])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
_DAY_0 = datetime(1899, 12, 30)
#: No CAN frame is shorter than this many seconds, so times that lie closer together must count days.
_SHORTEST_STEP = 40e-6


def _ungrouped(text: str) -> str:
    """Without the marks between thousands, where another mark before the fraction shows that they are such."""
    found = _GROUPED.fullmatch(text)
    return text.replace(found[1], "") if found else text


def _value(text: str) -> float:
    try:
        value = float(_ungrouped(text).replace(",", "."))
    except ValueError:
        raise ValueError(f"{text[:20]!r} is not a time") from None
    if not isfinite(value):
        raise ValueError(f"{text[:20]} is out of range")
    return value


def _values(samples: list[str]) -> list[float]:
    return list(map(_value, filter(_NUMBER.fullmatch, map(_ungrouped, samples))))


def unit_of(samples: list[str], label: str = "") -> str | None:
    """The unit of these times, told by their `label` or their size. None if they may as well be a counter."""
    values = _values(samples)
    if not values:
        return None
    if named := [unit for unit, words in _UNIT_IN_LABEL.items() if words.search(label)]:
        return named[0]
    for unit, scale in UNITS.items():
        if _RECENT_SECONDS[0] <= values[0] / scale < _RECENT_SECONDS[1]:
            return unit
    if all(text.isdecimal() for text in samples):
        return None
    steps = [abs(later - earlier) for earlier, later in pairwise(values)]
    days = _RECENT_DAYS[0] <= values[0] < _RECENT_DAYS[1] and steps and median(steps) < _SHORTEST_STEP
    return DAYS if days else "seconds"


def announce(unit: str, samples: list[str], notify: Notify) -> None:
    """Says how these times are read, unless they are plainly seconds."""
    first = next(iter(_values(samples)), 0)
    if unit != "seconds":
        notify(
            f"times such as {samples[0][:30]} are read as {'a spreadsheet date' if unit == DAYS else unit}"
        )
    elif _RECENT_DAYS[0] <= first < _RECENT_DAYS[1]:
        notify(f"times such as {samples[0][:30]} are read as seconds, and not as a spreadsheet date")


def counted_seconds(text: str, unit: str) -> float:
    """Raises ValueError."""
    value = _value(text)
    if unit == DAYS and _RECENT_DAYS[0] <= value < _RECENT_DAYS[1]:
        return (_DAY_0 + timedelta(seconds=round(value * DAY, 3))).timestamp()
    if unit == DAYS or abs(value) / UNITS[unit] > 1e12:
        raise ValueError(f"{text[:20]} is out of range")
    return value / UNITS[unit]
