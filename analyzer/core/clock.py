"""The clocks of live work: one for time stamps, one for time-outs, and a CAN driver's own."""

import time
from collections.abc import Sequence
from math import inf

from analyzer.core import stopping

#: A sleep can overrun by `SPIN` seconds, so the rest of a wait is spent watching the clock; until `LAST_SPIN`
#: before the end, the reading threads get their turn.
SPIN, LAST_SPIN = 0.005, 0.00025

_EPOCH = time.time() - time.perf_counter()


def now() -> float:
    """Seconds since 1970, on a clock that never jumps. Recordings are stamped with it."""
    return _EPOCH + time.perf_counter()


def sleep_until(moment: float, spin: float = SPIN) -> None:
    stopping.sleep(moment - now() - spin)
    while (left := moment - now()) > 0:
        if left > LAST_SPIN:
            time.sleep(0)


class AwakeClock:
    """A clock for time-outs that never holds this process's own stalls against the unit.

    It counts seconds from its making. A gap between two readings counts for at most `longest_tick`.
    """

    def __init__(self, longest_tick: float) -> None:
        self._longest_tick = longest_tick
        self._last, self._seconds = time.perf_counter(), 0.0

    def __call__(self) -> float:
        before, self._last = self._last, time.perf_counter()
        self._seconds += min(self._last - before, self._longest_tick)
        return self._seconds


class DriverClock:
    """Maps a CAN driver's time stamps to `now`.

    A driver counts from any moment that it likes, and its crystal drifts. A frame is always read after it was
    stamped, so the smallest difference between the two times is the best estimate of the clocks' offset.
    """

    #: How fast the offset may grow: two crystals that are each 100 ppm off.
    DRIFT = 2e-4
    #: A stamp this many seconds before the last one means that the driver's counter wrapped or was reset.
    RESET = 0.5

    def __init__(self) -> None:
        self._offset, self._last_stamp, self._last_time = inf, -inf, now()

    def times(self, frames: Sequence[tuple[float, float]]) -> list[float]:
        """`frames` holds each one's stamp and when it was read. The times that it returns never go back."""
        times: list[float] = []
        start = 0
        for end in range(1, len(frames) + 1):
            if end == len(frames) or frames[end][0] < frames[end - 1][0] - self.RESET:
                times += self._run(frames[start:end])
                start = end
        return times

    def _run(self, frames: Sequence[tuple[float, float]]) -> list[float]:
        elapsed = frames[-1][0] - self._last_stamp
        drifted = self._offset + self.DRIFT * max(0.0, elapsed)
        if frames[0][0] < self._last_stamp - self.RESET:
            drifted = inf
        self._offset = min(drifted, *(read - stamp for stamp, read in frames))
        times = []
        for stamp, _ in frames:
            self._last_stamp, self._last_time = stamp, max(self._last_time, stamp + self._offset)
            times.append(self._last_time)
        return times
