"""Passes input from the emulator's ports to the device model, and the model's output back, with no delay."""

import time
from collections.abc import Callable
from math import inf
from typing import Any

from analyzer.devices.model import Model
from analyzer.devices.settings import Settings
from analyzer.emulator.awkward import AwkwardOutput
from analyzer.emulator.joined_bus import JoinedBus
from analyzer.emulator.network_side import NetworkSide
from analyzer.emulator.serial_side import SerialSide
from analyzer.emulator.slcan import SlcanBus
from dissectors import Frame


class Wiring:
    """`now` is the unit's clock. The ports report to `from_port`, `from_bus` and `event`, and are given to `start`."""

    def __init__(self, unit: Model, now: Callable[[], float], awkward: AwkwardOutput | None) -> None:
        self._unit, self._now, self._awkward = unit, now, awkward
        #: How many outputs the unit has made.
        self.delivered = 0
        self._delivering = False

    def start(self, bus: JoinedBus | SlcanBus, side: NetworkSide | SerialSide) -> None:
        self._bus, self._side = bus, side
        self._unit.take()
        self.restart(self._unit.saved)

    def restart(self, settings: Settings) -> None:
        self._unit.now = self._now()
        self._unit.restart(settings)
        self._deliver()

    def from_port(self, data: bytes) -> None:
        self.event(self._unit.from_host, data)

    def from_bus(self, frame: Frame) -> bool:
        """Returns whether the unit acknowledges."""
        self.event(self._unit.from_can, frame)
        return self._unit.settings.acknowledges

    def event(self, handler: Callable[..., None], *arguments: object) -> None:
        """Bring the unit up to the present, tell it something, and pass on what it makes of that."""
        self._advance()
        handler(*arguments)
        self._deliver()

    @property
    def wait(self) -> float:
        """Seconds until `tick` has work."""
        real = min(self._side.deadline or inf, self._awkward.deadline if self._awkward else inf)
        return min(self._timer - self._now(), real - time.monotonic())

    @property
    def _timer(self) -> float:
        deadline = self._unit.deadline
        return inf if deadline is None else deadline

    def woken(self) -> None:
        """The wait for the ports is over, and they are about to be read."""

    def tick(self) -> None:
        self.event(self._side.tick)
        if self._awkward:
            self._awkward.tick()

    def _advance(self) -> None:
        self._unit.advance(self._now())

    def _deliver(self) -> None:
        if self._delivering:  # carrying out one action has caused an event; the loop below gets its output
            return
        self._delivering = True
        try:
            if isinstance(self._bus, JoinedBus):
                self._bus.follow(self._unit.settings)
            while outputs := self._take():
                self.delivered += len(outputs)
                for output in outputs:
                    if isinstance(output, Frame):
                        self._to_bus(output)
                    elif self._awkward:
                        self._awkward.pass_on(output, self._to_host)
                    else:
                        self._to_host(output)
        finally:
            self._delivering = False

    def _take(self) -> list[Any]:
        return self._unit.take()

    def _to_bus(self, frame: Frame) -> None:
        self._bus.send(frame)

    def _to_host(self, output: Any) -> None:
        """`output` is bytes for a serial port, or an action on a socket."""
        self._side.send(output)
