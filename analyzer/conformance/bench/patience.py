"""How long to wait. The times on the wire, which follow from the baud and bit rate, come on top."""

from collections import deque
from statistics import median
from typing import NamedTuple

from analyzer.devices.adapter import SETTLING_TIME


class Floors(NamedTuple):
    """The least seconds for each kind of short wait."""

    idle: float
    silence: float
    afterglow: float
    settling: float


UNKNOWN_UNIT = Floors(idle=0.025, silence=0.1, afterglow=0.004, settling=SETTLING_TIME)
#: The built-in emulator's own idle gaps are known, and it needs no time after settings.
BUILT_IN_UNIT = Floors(idle=0.014, silence=0.03, afterglow=0.002, settling=0.01)


class Patience:
    """Each wait is a floor plus a multiple of the unit's measured latency, times the user's scale."""

    def __init__(self, scale: float, floors: Floors) -> None:
        self.scale, self._floors = scale, floors
        #: Lengthens the short waits while a scenario is played a second time.
        self.stretch = 1.0
        #: How late the unit has been caught sending something extra.
        self.lateness = 0.0
        #: How long the unit is set to hold back its output.
        self.hold = 0.0
        #: How long after a change of settings the unit has been caught still running, before it restarted.
        self.shutdown = 0.0
        #: How long the last few changes of settings took until a marker passed.
        self.restarts: deque[float] = deque(maxlen=5)
        #: A series of messages that would take more seconds than this is skipped. At the factory's rates none does.
        self.longest_series = 45.0
        #: If set, a series ends after this many rounds.
        self.most_rounds: int | None = None
        self._latencies: dict[str, deque[float]] = {}

    def measured(self, way: str, latency: float) -> None:
        self._latencies.setdefault(way, deque(maxlen=5)).append(max(0.0, latency - self.hold))

    def _wait(self, floor: float, latencies: int) -> float:
        return (
            floor + latencies * max(map(median, self._latencies.values()), default=0.01)
        ) * self.scale + self.hold

    @property
    def answer(self) -> float:
        """For output that must come."""
        return self._wait(1.0, 4)

    @property
    def idle(self) -> float:
        """For the unit to end a packet, or to show output that may or may not come."""
        return self._wait(self._floors.idle, 2) * self.stretch

    @property
    def silence(self) -> float:
        """Before silence is believed without a marker behind it."""
        return self._wait(self._floors.silence, 3)

    @property
    def settling(self) -> float:
        """After an adapter's settings command."""
        return self._floors.settling * max(1.0, self.scale)

    @property
    def restart(self) -> float:
        """For a restart whose end no marker can show."""
        return max(self.shutdown, 1.25 * max(self.restarts, default=0.0))

    @property
    def afterglow(self) -> float:
        """For stragglers after a scenario's closing marker."""
        return self._wait(self._floors.afterglow, 1) + self.lateness
