"""``--timing real``: the wiring in which the serial line, the bus and a restart take time, and queues are finite.

The line and the bus work out when each byte or frame would arrive, and put that moment on an agenda. The model is run
at those moments, not at the ones at which this process happens to wake. So a busy computer delays the output, but
opens no false gap in the input. No manual gives the sizes and times below; they are those of similar devices.
"""

import time
from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any

from analyzer.devices.model import Model
from analyzer.emulator.awkward import AwkwardOutput
from analyzer.emulator.joined_bus import JoinedBus
from analyzer.emulator.network_side import NetworkSide
from analyzer.emulator.serial_side import SerialSide
from analyzer.emulator.slcan import SlcanBus
from analyzer.emulator.timed_media import Agenda, TimedBus, TimedLine
from analyzer.emulator.wiring import Wiring
from dissectors import Frame

#: Seconds for which a restarting unit is deaf and its sockets are closed.
RESTART_TIME = 0.4
#: How many frames may wait for the bus. On a network, the TCP window holds many more than the unit does.
ADAPTER_QUEUE, CONVERTER_QUEUE, NETWORK_QUEUE = 16, 200, 10_000
#: The longest wait for the ports. A longer gap between two turns is then known to be a stall of this process.
LONGEST_WAIT = 0.01


class RealTiming(Wiring):
    """A bus that is joined has its own timing, so only the slcan bus is given one."""

    def __init__(self, unit: Model, now: Callable[[], float], awkward: AwkwardOutput | None) -> None:
        super().__init__(unit, now, awkward)
        self._agenda = Agenda()
        self._line: TimedLine | None = None
        self._timed_bus: TimedBus | None = None
        self._starts = unit.starts + 1  # the first start takes no time, so that the ports work at once
        self._restarting = False
        #: The longest gap between two turns since all was last quiet, and when the last turn was.
        self._stall, self._last_turn = 0.0, time.monotonic()

    def start(self, bus: JoinedBus | SlcanBus, side: NetworkSide | SerialSide) -> None:
        if isinstance(bus, SlcanBus):
            self._timed_bus = bus.timed = TimedBus(self._agenda, self._unit, partial(self._carry, bus))
        if isinstance(side, SerialSide):
            self._line = TimedLine(self._agenda, self._unit, self._from_line, side.send)
        super().start(bus, side)

    def from_port(self, data: bytes) -> None:
        assert self._line
        self.event(self._line.receive, data)

    def _from_line(self, data: bytes) -> None:
        if not self._restarting:
            self._unit.from_host(data)

    def from_bus(self, frame: Frame) -> bool:
        if self._restarting:
            return False
        if self._timed_bus is None:
            return super().from_bus(frame)
        self._unit.from_can(frame)  # the agenda has brought the unit to this frame's moment
        return self._unit.settings.acknowledges

    def _carry(self, bus: SlcanBus, sender: object, frame: Frame) -> bool:
        return bus.carry(sender, frame) or (sender is self._unit and self._unit.settings.send_once)

    @property
    def wait(self) -> float:
        return min(super().wait, self._agenda.next - self._now(), LONGEST_WAIT)

    def woken(self) -> None:
        """Catch up before any input is read, so that it gets the right time."""
        before, self._last_turn = self._last_turn, time.monotonic()
        self._stall = max(0.0 if self._agenda.next == inf else self._stall, self._last_turn - before)
        self._advance()

    def _advance(self) -> None:
        """Each timer and each arrival gets its own moment. At the same moment, the arrival is first."""
        if self._delivering:
            return
        unit, agenda, now = self._unit, self._agenda, self._now()
        while (moment := min(agenda.next, self._timer)) <= now:
            if agenda.next == moment:
                unit.now = max(unit.now, moment)
                agenda.run_next()
            else:
                unit.advance(moment)
            self._deliver()
        unit.advance(now)

    def _take(self) -> list[Any]:
        if self._unit.starts != self._starts:
            self._go_down()
        outputs = self._unit.take()
        return [] if self._restarting else outputs

    def _to_bus(self, frame: Frame) -> None:
        if self._timed_bus is None:
            super()._to_bus(frame)
            return
        settings = self._unit.settings
        room = ADAPTER_QUEUE if settings.has("commands") else CONVERTER_QUEUE if self._line else NETWORK_QUEUE
        # Input that piled up while this process was stalled may well have been paced, so it gets more room.
        self._timed_bus.offer(self._unit, frame, room + self._stall / settings.bus_time(frame))

    def _to_host(self, output: Any) -> None:
        (self._line or self._side).send(output)

    def _go_down(self) -> None:
        """Begin a restart, which forgets the frames that wait and closes the sockets."""
        unit = self._unit
        starts = self._starts = unit.starts
        self._restarting = True
        if isinstance(self._side, NetworkSide):
            self._side.close()
        if self._timed_bus:
            self._timed_bus.withdraw(unit)

        def come_up() -> None:
            if unit.starts == starts:  # and not restarted again meanwhile
                unit.restart(unit.saved)
                self._starts, self._restarting = unit.starts, False

        self._agenda.at(unit.now + RESTART_TIME, come_up)
