"""A device model wired to real ports."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, closing
from functools import partial
from typing import Self

from analyzer.devices.catalog import device_named
from analyzer.emulator.control import ControlPort
from analyzer.emulator.joined_bus import JoinedBus
from analyzer.emulator.ports import Stream
from analyzer.emulator.quirks import fault_named, variant_named
from analyzer.emulator.reactor import Reactor
from analyzer.emulator.serial_side import SerialSide
from analyzer.emulator.slcan import SlcanBus
from analyzer.errors import BenchError
from dissectors import Frame

#: Windows delivers Ctrl-C only between waits.
LONGEST_WAIT = 0.5


class Emulator:
    """One emulated unit. `host` and `can` are what ``--host`` and ``--can`` take.

    As a context manager it serves from a thread. With `check_rates`, a program that chooses another baud or
    bit rate than the unit's gets garbage or silence.
    """

    def __init__(
        self,
        device: str,
        settings: Mapping[str, object] | None = None,
        *,
        faults: Iterable[str] = (),
        variants: Iterable[str] = (),
        host_port: str | None = None,
        can_port: str = "tcp",
        join: str | None = None,
        can_options: Mapping[str, object] | None = None,
        check_rates: bool = False,
        control: bool = False,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._device = device_named(device)
        name = self._device.name
        quirks = [*(variant_named(name, v) for v in variants), *(fault_named(name, f) for f in faults)]
        self._settings = self._device.settings.of(settings or {})
        self._unit = self._device.model(self._settings)
        for quirk in quirks:
            quirk.install(self._unit)
        self._clock, self._check_rates = clock, check_rates
        self._unit.advance(clock())
        self._unit.configure(self._settings)
        self._stopping = False
        self._thread = threading.Thread(target=self.serve, name=f"emulator {name}", daemon=True)

        with ExitStack() as ports:
            reactor = self._reactor = ports.enter_context(closing(Reactor()))
            from_can = partial(self._input, self._unit.from_can)
            self._bus: JoinedBus | SlcanBus = ports.enter_context(
                closing(
                    JoinedBus(reactor, join, can_options or {}, from_can)
                    if join
                    else SlcanBus(reactor, can_port, from_can, self._hears_bitrate)
                )
            )
            kind = host_port or ("tcp" if sys.platform == "win32" else "pty")
            from_host = partial(self._input, self._unit.from_host)
            self._side = ports.enter_context(closing(SerialSide(reactor, kind, from_host, self._hears_baud)))
            #: The address that ``canproof emulate-set`` takes, if `control` was asked for.
            self.control = (
                ports.enter_context(closing(ControlPort(reactor, self._apply))).url if control else None
            )
            self._ports = ports.pop_all()
        self.host, self.can = self._side.url, self._bus.name

    def _hears_bitrate(self, bitrate: int) -> bool:
        return not self._check_rates or abs(bitrate / self._unit.bitrate - 1) < 0.01

    def _hears_baud(self, stream: Stream) -> bool:
        return not self._check_rates or stream.baud() in (None, self._unit.settings.baud)

    def _input(self, handler: Callable[..., None], *arguments: object) -> None:
        self._unit.advance(self._clock())
        handler(*arguments)
        self._deliver()

    def _deliver(self) -> None:
        for output in self._unit.take():
            if isinstance(output, Frame):
                self._bus.send(output)
            else:
                self._side.send(output)

    def _apply(self, values: Mapping[str, object]) -> None:
        self._settings = self._settings.replace(**values)
        self._input(self._unit.configure, self._settings)

    def configure(self, values: Mapping[str, object]) -> None:
        """Change some settings of the serving emulator and restart the unit. Raises InputError."""
        done: Future[None] = Future()

        def apply() -> None:
            try:
                self._apply(values)
                done.set_result(None)
            except Exception as error:
                done.set_exception(error)

        self._reactor.call(apply)
        try:
            done.result(timeout=30)
        except TimeoutError:
            raise BenchError("the emulator is not running") from None

    def serve(self) -> None:
        """Serve in this thread until `stop`, then close the ports."""
        with self._ports:
            while not self._stopping:
                due = self._unit.deadline
                self._reactor.turn(
                    LONGEST_WAIT if due is None else min(LONGEST_WAIT, max(0, due - self._clock()))
                )
                self._unit.advance(self._clock())
                self._deliver()

    def stop(self) -> None:
        self._stopping = True
        self._reactor.call(lambda: None)
        if self._thread.is_alive():
            self._thread.join()

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()
