"""Dates and times as logs write them. One that names no zone is read in this computer's, and shown in it again."""

from __future__ import annotations

import re
from datetime import UTC, date, datetime, timedelta
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING

from analyzer.core.entries import Notify

if TYPE_CHECKING:
    from analyzer.formats.lines import Text

DAY = 86400
_MONTHS = {
    name: number
    for number, names in enumerate(
        (
            *("jan january", "feb february", "mar march mär mrz", "apr april", "may mai", "jun june"),
            *("jul july", "aug august", "sep sept september", "oct october okt", "nov november"),
            "dec december dez",
        ),
        1,
    )
    for name in names.split()
}
_MONTH = rf"(?i:{'|'.join(sorted(_MONTHS, reverse=True))})\.?"
_DATE = (
    r"(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}年\d\d?月\d\d?日|20\d{6}|"
    rf"\d{{1,4}}\.?[-/ ]?{_MONTH}[-/ ]?\d{{1,4}}|{_MONTH} \d\d?,? \d{{4}})"
)
_BETWEEN = r'(?:[ ,;|T_"\t:-]{1,8}|,? at )'
#: After a comma or a colon, digits may instead be the first of some bytes, or of an ID.
_FRACTION = r"(?:\.\d{1,9}(?:\.\d{1,3}\b)?|[,:](?!\d\d[ ,:][0-9A-Fa-f]{2}\b)\d{1,9}(?![\dA-Fa-fx]))?"
_TIME = rf"\d{{1,2}}:\d\d:\d\d{_FRACTION}(?: ?[AaPp][Mm]\b)?"
_ZONE = r"(?:Z| ?[+-][01]\d:?(?:00|30|45)| UTC(?![+-])| GMT(?![+-]))\b"
#: A time with or without a date, to be put into other patterns. The third form is that of syslog and ctime.
STAMP = (
    rf"(?:{_DATE}{_BETWEEN}{_TIME}(?:{_ZONE})?|{_TIME}|"
    rf"(?:[A-Z][a-z]{{2}} )?{_MONTH} {{1,2}}\d\d? {_TIME}(?:(?:{_ZONE})? 20\d\d\b)?|"
    rf"20\d{{6}}[T_ -]\d{{6}}(?:\.\d{{1,9}})?(?:{_ZONE}|\b))"
)
#: Finds a stamp anywhere in a line, but not among bytes with colons between them.
ANY_STAMP = re.compile(
    r"(?<![\dA-Za-z])(?![3-9]\d:|\d{1,2}:(?:\d\d:)?[6-9])(?<!\b[0-9A-Fa-f]{2}:)"
    rf"{STAMP}(?!:[0-9A-Fa-f]{{2}}\b|\d)"
)
_PARTS = re.compile(
    rf"(?:(\d+)([-/.])(\d+)[-/.](\d+){_BETWEEN})?(\d+):(\d\d):(\d\d)(?:[.,:](\d+(?:\.\d+)?))?(?: ?([AaPp])[Mm])?"
    rf"({_ZONE})?"
)
_DATE_AND_TIME = re.compile(
    rf"(?P<date>.+?){_BETWEEN}(?P<time>(?:{_TIME}|\d{{6}}(?:\.\d+)?)(?:{_ZONE})?)(?: (?P<year>20\d\d))?"
)
_YEAR_LAST = re.compile(rf"(?<!\d)(\d\d?)[-/.](\d\d?)[-/.](\d{{4}}|\d\d){_BETWEEN}\d\d?:\d\d:")
_AFTER_SECONDS = re.compile(r"(?<![\d:])\d\d?:\d\d:\d\d([.:])(\d+)(?![\w:])")
#: The three numbers of a date that ends in its year.
_Numbers = tuple[int, int, int]


@lru_cache(maxsize=64)
def wall_clock(year: int, month: int, day: int, hour: int, minute: int, zone: str | None = None) -> float:
    """The start of a minute in seconds since 1970. `zone` is Z, UTC or an offset such as +01:00."""
    try:
        start = datetime(year, month, day, hour, minute, tzinfo=UTC if zone else None).timestamp()
    except (ValueError, OverflowError, OSError):
        raise ValueError("no such date or time") from None
    if zone and (digits := re.sub(r"\D", "", zone)):
        offset = int(digits[:2]) * 3600 + int(digits[2:]) * 60
        return start + offset if "-" in zone else start - offset
    return start


def _ordered(numbers: _Numbers, day_first: bool) -> _Numbers:
    """The year, the month and the day."""
    lead, middle, last = numbers
    year = last + 2000 if last < 100 else last
    return (year, middle, lead) if day_first else (year, lead, middle)


def _day_first(dates: list[_Numbers]) -> bool | None:
    """The order in which more of these dates exist, or else in which they lie closer together; None if neither."""

    def doubt(day_first: bool) -> tuple[int, int]:
        days = []
        for numbers in dates:
            try:
                days.append(date(*_ordered(numbers, day_first)).toordinal())
            except ValueError:
                continue
        return -len(days), sum(abs(later - earlier) for earlier, later in pairwise(days))

    return None if doubt(True) == doubt(False) else doubt(True) < doubt(False)


class Clock:
    """Reads the stamps of one file. With no date, it counts from the first midnight and on past the next.

    The order of day and month is settled once, from the dates at the start and the end of `text`. If those leave it
    open, the first date that tells settles it.
    """

    def __init__(self, notify: Notify, text: Text | None = None) -> None:
        self._notify, self._text = notify, text
        self._days = 0
        self._last = 0.0
        self._first_date: _Numbers | None = None
        self._day_first: bool | None = None
        self._assumed: bool | None = None
        self._year_assumed = False

    def seconds(self, stamp: str) -> float:
        found = _PARTS.fullmatch(stamp) or _PARTS.fullmatch(self._in_figures(stamp))
        if found is None:
            raise ValueError("not a time")
        first, separator, middle, last, hours, minutes, seconds, fraction, half, zone = found.groups()
        hour = int(hours) % 12 + 12 * (half in "Pp") if half else int(hours)
        fraction = (fraction or "0").replace(".", "")  # ZLG's programs write 48.459.0
        within = float(f"{seconds}.{fraction.zfill(3) if len(fraction) < 3 and self._unpadded else fraction}")
        if first:
            numbers = int(first), int(middle), int(last)
            day = numbers if len(first) > 2 else _ordered(numbers, self._order(numbers, separator))
            return wall_clock(*day, hour, int(minutes), zone) + within
        minute = hour * 3600 + int(minutes) * 60
        self._days += minute < self._last - DAY / 2
        self._last = minute
        return minute + self._days * DAY + within

    @cached_property
    def _unpadded(self) -> bool:
        """Whether ``07:5`` is 5 ms past the second, as from a script that prints the milliseconds as a plain number."""
        found = _AFTER_SECONDS.findall(self._text.ends() if self._text else "")
        longer = [digits for _, digits in found if len(digits) > 1]
        if max(map(len, longer), default=0) != 3 or any(digits[0] == "0" for digits in longer):
            return False
        # A decimal fraction is short only where its zeros at the end are left out.
        unpadded = found[0][0] == ":" or any(digits[-1] == "0" for digits in longer)
        if unpadded and any(len(digits) < 3 for _, digits in found):
            self._notify("the digits after the seconds are read as milliseconds without leading zeros")
        return unpadded

    def _in_figures(self, stamp: str) -> str:
        """Turns ``10 Mar 2026 09:41:07`` or ``20260310T094107`` into ``2026-3-10 09:41:07``."""
        found = _DATE_AND_TIME.fullmatch(stamp) if len(stamp) < 80 else None
        if found is None:
            return stamp
        time = re.sub(r"^(\d\d)(\d\d)(\d\d)", r"\1:\2:\3", found["time"])
        figures = re.findall(r"\d+", re.sub(r"^(20\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", found["date"]))
        numbers = list(map(int, [*figures, found["year"]] if found["year"] else figures))
        names = [word for word in re.findall(r"[^\W\d]+", found["date"].lower()) if word in _MONTHS]
        if not names:
            return f"{'-'.join(map(str, numbers))} {time}"
        if len(numbers) not in (1, 2):
            return stamp
        month = _MONTHS[names[-1]]
        if len(numbers) == 1:
            numbers.append(self._assumed_year(month, numbers[0]))
        day, year = sorted(numbers) if max(numbers) > 99 else (numbers[0], numbers[1] + 2000)
        return f"{year}-{month}-{day} {time}"

    def _assumed_year(self, month: int, day: int) -> int:
        """The last year that had this day. Tomorrow counts, as the log may come from further east."""
        tomorrow = date.today() + timedelta(days=1)
        year = tomorrow.year - ((month, day) > (tomorrow.month, tomorrow.day))
        if not self._year_assumed:
            self._year_assumed = True
            self._notify(f"the dates have no year, so the first is taken to be in {year}")
        return year

    def _order(self, numbers: _Numbers, separator: str) -> bool:
        """Whether the day comes first."""
        shown = separator.join(map(str, numbers))
        if self._first_date is None:
            self._first_date = numbers
            seen = dict.fromkeys(_YEAR_LAST.findall(self._text.ends() if self._text else ""))
            self._day_first = _day_first([numbers, *((int(a), int(b), int(c)) for a, b, c in seen)])
            if self._day_first is None and numbers[0] != numbers[1]:
                self._assumed = separator != "/"
                if separator != ".":
                    self._notify(f"the date {shown} is read as {_order_name(self._assumed)}")
        elif self._day_first is None and numbers != self._first_date:
            self._day_first = _day_first([self._first_date, numbers])
            if self._day_first is not None and self._assumed not in (None, self._day_first):
                order = _order_name(self._day_first)
                self._notify(f"the date {shown} shows the order {order}: the dates before it were misread")
        return bool(self._assumed if self._day_first is None else self._day_first)


def _order_name(day_first: bool) -> str:
    return "day/month/year" if day_first else "month/day/year"


def undated(lines: list[str]) -> bool:
    """Whether the first stamp in these lines is a time of day with no date."""
    found = next(filter(None, map(ANY_STAMP.search, lines)), None)
    return found is not None and re.fullmatch(_TIME, found[0]) is not None
