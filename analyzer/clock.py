"""A clock for time-outs that never holds this process's own stalls against the unit."""

import time


class AwakeClock:
    """Seconds from its making. A gap between two readings counts for at most `longest_tick`."""

    def __init__(self, longest_tick: float) -> None:
        self._longest_tick = longest_tick
        self._last, self._seconds = time.perf_counter(), 0.0

    def __call__(self) -> float:
        before, self._last = self._last, time.perf_counter()
        self._seconds += min(self._last - before, self._longest_tick)
        return self._seconds
