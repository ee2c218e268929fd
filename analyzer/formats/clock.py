"""Dates and times as logs write them. They are read in this computer's time zone, and shown in it again."""

import re
from datetime import datetime
from functools import lru_cache

from analyzer.core.entries import Notify

DAY = 86400
_DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
#: A time with or without a date, to be put into other patterns.
STAMP = rf"(?:{_DATE}[ ,T_]+)?\d{{1,2}}:\d\d:\d\d(?:[.,:]\d{{1,9}})?(?: ?[AaPp][Mm]\b)?"
_PARTS = re.compile(
    r"(?:(\d+)([-/.])(\d+)[-/.](\d+)[ ,T_]+)?(\d+):(\d\d):(\d\d)(?:[.,:](\d+))?(?: ?([AaPp])[Mm])?"
)


@lru_cache(maxsize=64)
def _minute(year: int, month: int, day: int, hour: int, minute: int) -> float:
    try:
        return datetime(year, month, day, hour, minute).timestamp()
    except (ValueError, OverflowError, OSError):
        raise ValueError("no such date or time") from None


class Clock:
    """Reads the stamps of one file. With no date, it counts from the first midnight and on past the next."""

    def __init__(self, notify: Notify) -> None:
        self._notify = notify
        self._days = 0
        self._last = 0.0
        self._day_first: bool | None = None

    def seconds(self, stamp: str) -> float:
        found = _PARTS.fullmatch(stamp)
        if found is None:
            raise ValueError("not a time")
        first, separator, middle, last, hours, minutes, seconds, fraction, half = found.groups()
        hour = int(hours) % 12 + 12 * (half in "Pp") if half else int(hours)
        within = float(f"{seconds}.{fraction or 0}")
        if first:
            return _minute(*self._date(first, separator, int(middle), int(last)), hour, int(minutes)) + within
        time = hour * 3600 + int(minutes) * 60 + within
        self._days += time < self._last - DAY / 2
        self._last = time
        return time + self._days * DAY

    def _date(self, first: str, separator: str, middle: int, last: int) -> tuple[int, int, int]:
        lead = int(first)
        if len(first) > 2:
            return lead, middle, last
        if lead > 12 or middle > 12:
            self._day_first = lead > 12
        elif self._day_first is None:
            self._day_first = separator != "/"
            if separator == "/" and lead != middle:
                self._notify(f"the date {first}/{middle}/{last} is read as month/day/year")
        year = last + 2000 * (last < 100)
        return (year, middle, lead) if self._day_first else (year, lead, middle)


def undated(lines: list[str]) -> bool:
    """Whether the first stamp in these lines is a time of day with no date."""
    found = next(filter(None, map(_PARTS.search, filter(re.compile(r"\d:\d\d:").search, lines))), None)
    return found is not None and not found[1]
