"""Puts cues on the ports, each at a deadline counted from the start, so that lateness never adds up."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import NamedTuple

from analyzer.core import stopping
from analyzer.core.clock import SPIN, now, sleep_until
from analyzer.links import BusSettings
from analyzer.links.ports import Event, Ports
from dissectors import Frame

#: Seconds between deliveries of what has happened, when there is no spare time for them.
_DELIVER_EVERY = 0.1


class Cue(NamedTuple):
    """`time` is seconds from the start. The next cue for the same side waits at least `hold` seconds."""

    time: float
    item: bytes | Frame
    hold: float = 0.0


def looped(cues: Callable[[], Iterable[Cue]], times: int, period: float) -> Iterator[Cue]:
    """`cues` gives those of one turn. `times` 0 is for ever."""
    for turn in range(times) if times else count():
        for cue in cues():
            yield Cue(cue.time + turn * period, cue.item, cue.hold)


class Playback:
    """`deliver` gets everything that happens on the ports. A write waits for `gap` seconds of the unit's silence."""

    def __init__(self, ports: Ports, deliver: Callable[[list[Event]], None], gap: float = 0.0) -> None:
        self._ports, self._deliver, self._gap = ports, deliver, gap
        self.played = 0
        self.start = self._delivered = now()
        self._free = {True: 0.0, False: 0.0}
        #: How many cues were late by each number of microseconds, to two digits.
        self._lateness: Counter[int] = Counter()

    def play(self, cues: Iterable[Cue]) -> None:
        self.start = now() + SPIN
        for cue in cues:
            self.put(cue)

    def put(self, cue: Cue) -> None:
        on_bus, deadline = isinstance(cue.item, Frame), self.start + cue.time
        moment = max(deadline, self._free[on_bus])
        while moment - now() > SPIN or now() - self._delivered > _DELIVER_EVERY:
            self.listen(moment - now() - SPIN)
        sleep_until(moment)
        if self._gap and not on_bus:
            self._ports.await_gap(self._gap)
        sent = self._ports.put(cue.item)
        self._free[on_bus] = sent + cue.hold
        self.played += 1
        self._lateness[int(float(f"{(sent - deadline) * 1e6:.1e}"))] += 1

    def listen(self, timeout: float) -> None:
        """Deliver what has happened, waiting up to `timeout` for the first of it."""
        stopping.checkpoint()
        self._deliver(self._ports.take(min(timeout, _DELIVER_EVERY)))
        self._delivered = now()

    def wait(self, seconds: float) -> None:
        """Listen for a time after the lines have carried all that was put. Raises Unacknowledged."""
        if self._free[True]:
            self._ports.can.flush()
        end = max(now(), *self._free.values()) + seconds
        while (left := end - now()) > 0:
            self.listen(left)
        self.listen(0)

    def retune(self, bus: BusSettings) -> None:
        """Give the CAN interface other rates, once its frames have left. Raises Unsuited."""
        if self._free[True]:
            self._ports.can.flush()
        self._ports.can.tune(bus)

    def late_by(self, share: float) -> float:
        """Seconds within which this share of the cues left."""
        left = share * self.played
        for micros in sorted(self._lateness):
            if (left := left - self._lateness[micros]) <= 0:
                return micros / 1e6
        return 0.0
