"""How the table and the detail view show time."""

import time as system_time
from datetime import datetime, timedelta

from analyzer.decode.selection import EPOCH_FROM
from analyzer.formats.clock import DAY
from analyzer.output import cells
from analyzer.output.cells import Cell
from dissectors.streams.bulk.arrays import Array

_WIDTHS = {"seconds": 17, "relative": 15, "clock": 15, "date": 26}
_LAST_DATE = 32e9  # what every system's clock functions can convert
_MICROS_A_DAY = DAY * 10**6


def _utc_offset(micros: int) -> int:
    dated = EPOCH_FROM <= micros / 1e6 < _LAST_DATE
    return system_time.localtime(micros // 10**6).tm_gmtoff * 10**6 if dated else 0


def _date(local_micros: int) -> str:
    day = min(max(local_micros // _MICROS_A_DAY, 0), int(_LAST_DATE) // DAY)
    return f"{datetime(1970, 1, 1) + timedelta(days=day):%Y-%m-%d} "


class Times:
    """`style` is seconds, relative, clock, date, or auto for a clock where the file has one."""

    def __init__(self, style: str, time_of_day: bool) -> None:
        self.style, self._time_of_day = style, time_of_day
        self._start = 0

    def begin(self, first: float | None) -> None:
        self._start = round((first or 0) * 1e6)
        if self.style == "auto":
            self.style = (
                "clock" if self._time_of_day or EPOCH_FROM <= (first or 0) < _LAST_DATE else "seconds"
            )

    @property
    def width(self) -> int:
        return 12 if self.style == "seconds" and self._start < 10**10 else _WIDTHS[self.style]

    def text(self, time: float) -> str:
        micros = round(time * 1e6)
        if self.style in ("seconds", "relative"):
            return cells.seconds_text((micros - self._start * (self.style == "relative")) / 1e6)
        micros += _utc_offset(micros)
        seconds, fraction = divmod(micros % _MICROS_A_DAY, 10**6)
        clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{fraction:06}"
        return _date(micros) + clock if self.style == "date" else clock

    def cells(self, micros: Array) -> list[Cell] | None:
        first, last = int(micros.min()), int(micros.max())
        if self.style in ("seconds", "relative"):
            start = self._start * (self.style == "relative")
            return cells.seconds(micros - start, self.width) if first >= start else None
        offset = _utc_offset(first)
        day = (first + offset) // _MICROS_A_DAY
        if offset != _utc_offset(last) or day != (last + offset) // _MICROS_A_DAY:
            return None
        micros = micros + (offset - day * _MICROS_A_DAY)
        seconds = micros // 10**6
        clock = cells.chosen(seconds // 60, lambda minute: f"{minute // 60:02}:{minute % 60:02}:")
        date = _date(first + offset).encode() if self.style == "date" else b""
        within = cells.digits(micros - seconds // 60 * (60 * 10**6), 8)
        return [date, clock, within[:, :2], b".", within[:, 2:]]
