"""What every device model is: input in, output into a box, and time only as the caller tells it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from analyzer.devices.settings import Settings
from dissectors import Frame


class Model(ABC):
    """Call `advance` before each input and at `deadline`, then `take` what came out."""

    def __init__(self, settings: Settings) -> None:
        self.now = 0.0
        #: How often it has been started.
        self.starts = 0
        self._outbox: list[Any] = []
        self._timers: dict[object, tuple[float, Callable[[], None]]] = {}
        #: What a factory reset gives.
        self.factory = settings.factory
        self.restart(settings)

    def restart(self, settings: Settings) -> None:
        """Store `settings` and start afresh with them."""
        self.saved = settings
        self.starts += 1
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self.settings = settings
        self._timers.clear()

    @abstractmethod
    def from_host(self, data: bytes) -> None: ...

    def host_busy(self) -> None:
        """A byte from the host has begun to arrive, so its line is not idle."""
        self.cancel("idle")

    def connect_host(self) -> None:  # noqa: B027
        """Give it one host to talk to, for a caller that has no real ports. `from_host` then comes from that."""

    @abstractmethod
    def from_can(self, frame: Frame) -> None: ...

    def to_host(self, data: bytes) -> None:
        if data:
            self._outbox.append(data)

    def to_can(self, frame: Frame) -> None:
        self._outbox.append(frame)

    def take(self) -> list[Any]:
        """Frames for the bus, and bytes or socket actions for the host side, in the order of their making."""
        output, self._outbox = self._outbox, []
        return output

    @property
    def bitrate(self) -> float:
        return self.settings.bitrate

    def after(self, key: object, delay: float, action: Callable[[], None]) -> None:
        """Start the timer `key`, or start it again."""
        self._timers[key] = self.now + delay, action

    def cancel(self, key: object) -> None:
        self._timers.pop(key, None)

    @property
    def deadline(self) -> float | None:
        return min((moment for moment, _ in self._timers.values()), default=None)

    def advance(self, now: float) -> None:
        """Let time pass, firing each timer at its own moment."""
        while (moment := self.deadline) is not None and moment <= now:
            key = next(key for key, timer in self._timers.items() if timer[0] == moment)
            self.now = max(self.now, moment)
            self._timers.pop(key)[1]()
        self.now = max(self.now, now)
