"""The emulator's CAN side on a bus that already exists."""

import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

from analyzer.core import stopping
from analyzer.devices.settings import Settings
from analyzer.emulator.reactor import Reactor
from analyzer.errors import BenchError
from analyzer.links import BusSettings, open_can
from analyzer.links.bus import Unacknowledged, Unsuited
from dissectors import Frame


def _raise(error: BenchError) -> None:
    raise error


def _bus_of(unit: Settings) -> BusSettings:
    return replace(BusSettings.of(unit), assumed=True)


class JoinedBus:
    """The interface follows the unit's rates as far as it can."""

    def __init__(
        self,
        reactor: Reactor,
        name: str,
        options: Mapping[str, object],
        unit: Settings,
        received: Callable[[Frame], object],
    ) -> None:
        self.name, self._unit = name, unit
        self._link = open_can(name, options, _bus_of(unit))
        self._closing = threading.Event()
        self._reader = threading.Thread(target=self._read, args=(reactor, received), daemon=True)
        self._reader.start()

    def follow(self, unit: Settings) -> None:
        if unit is not self._unit:
            self._unit = unit
            with suppress(Unsuited):
                self._link.tune(_bus_of(unit))

    def send(self, frame: Frame) -> None:
        """Like a unit, it gives up frames that nobody takes, and goes on."""
        with stopping.shielded():
            try:
                if not frame.fd or self._link.has_fd:
                    self._link.send(frame)
            except Unacknowledged:
                self._link.withdraw()

    def _read(self, reactor: Reactor, received: Callable[[Frame], object]) -> None:
        try:
            while not self._closing.is_set():
                if frame := self._link.receive(0.05):
                    reactor.call(partial(received, frame))
        except BenchError as error:
            reactor.call(partial(_raise, error))

    def close(self) -> None:
        self._closing.set()
        self._reader.join()
        self._link.close()
