"""A device model wired to real ports."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any, Self

from analyzer.devices.addresses import url_for
from analyzer.devices.catalog import device_named
from analyzer.devices.models import model_for
from analyzer.devices.network_converter import NetworkConverter
from analyzer.devices.profile_file import chosen_device
from analyzer.devices.settings import Settings, Use, keys_for, keys_of
from analyzer.emulator.awkward import Awkwardness, AwkwardOutput
from analyzer.emulator.control import ControlPort
from analyzer.emulator.joined_bus import JoinedBus
from analyzer.emulator.network_side import FreePorts, NetworkSide
from analyzer.emulator.ports import LOOPBACK, Endpoint
from analyzer.emulator.quirks import fault_named, variant_named
from analyzer.emulator.reactor import Reactor
from analyzer.emulator.real_timing import RealTiming
from analyzer.emulator.serial_side import SerialSide
from analyzer.emulator.slcan import SlcanBus
from analyzer.emulator.wiring import Wiring
from analyzer.errors import BenchError, InputError
from analyzer.formats.point_table import with_points

#: Seconds between two questions to `serve`'s `until`.
LONGEST_WAIT = 0.2
TIMINGS = {"instant": Wiring, "real": RealTiming}


class Emulator:
    """One emulated unit. `host` and `can` are what ``--host`` and ``--can`` take.

    As a context manager it serves from a thread. With `check_rates`, a program that chooses another baud or
    bit rate than the unit's gets garbage or silence. `profile` is a file that describes a device of your own.
    With ``timing="real"``, the serial line, the bus and a restart take time, and queues can overflow.
    `split_reads`, `lose_bytes`, `status_frames` and `seed` make the host side's output awkward, as the options do.
    """

    def __init__(
        self,
        device: str | None = None,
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
        listen: str = LOOPBACK,
        clock: Callable[[], float] = time.monotonic,
        profile: str | Path | None = None,
        timing: str = "instant",
        split_reads: float = 0.0,
        lose_bytes: float = 0.0,
        status_frames: float = 0.0,
        seed: int = 0,
    ) -> None:
        if timing not in TIMINGS:
            raise InputError(f"unknown timing {timing!r}; choose {' or '.join(TIMINGS)}")
        if (chosen := chosen_device(device, profile)) is None:
            raise InputError("name the device to emulate, or give its profile")
        kind = device_named(chosen)
        name, awkwardness = kind.name, Awkwardness(split_reads, lose_bytes, status_frames, seed)
        awkwardness.check(kind)
        awkward = AwkwardOutput(awkwardness) if split_reads or lose_bytes or status_frames else None
        quirks = [*(variant_named(name, v) for v in variants), *(fault_named(name, f) for f in faults)]
        given = with_points(settings or {})
        Settings.of(kind, given)
        self._clock, self._check_rates, self._listen = clock, check_rates, listen
        self._skipped, self._stopping = 0.0, False
        self._thread = threading.Thread(target=self.serve, name=f"emulator {name}", daemon=True)

        with ExitStack() as ports:
            port_keys = [key for key in keys_for(Use.PORT) if key in keys_of(kind)]
            self._free = ports.enter_context(closing(FreePorts(listen, port_keys, given))).values
            self._unit = unit = model_for(Settings.of(kind, given | self._free))
            unit.factory = unit.factory.replace(**{key: getattr(unit.saved, key) for key in port_keys})
            for quirk in quirks:
                quirk.install(unit)
            wiring = self._wiring = TIMINGS[timing](unit, self._now, awkward)
            reactor = self._reactor = ports.enter_context(closing(Reactor()))
            self._bus: JoinedBus | SlcanBus = ports.enter_context(
                closing(
                    JoinedBus(reactor, join, can_options or {}, unit.settings, wiring.from_bus)
                    if join
                    else SlcanBus(reactor, can_port, wiring.from_bus, self._hears_bitrate)
                )
            )
            self._side: NetworkSide | SerialSide
            if isinstance(unit, NetworkConverter):
                self._side = NetworkSide(reactor, listen, unit, wiring.event)
            else:
                port = host_port or ("tcp" if sys.platform == "win32" else "pty")
                self._side = SerialSide(reactor, port, wiring.from_port, self._hears_baud)
            ports.callback(self._side.close)
            #: The address that ``canproof emulate-set`` takes, if `control` was asked for.
            self.control = (
                ports.enter_context(closing(ControlPort(reactor, self._apply))).url if control else None
            )
            wiring.start(self._bus, self._side)
            self._require_ports()
            self._ports = ports.pop_all()
        self.can = self._bus.name

    @property
    def settings(self) -> dict[str, Any]:
        """The unit's stored settings, with the ports that were chosen for it."""
        return self._unit.saved.as_json()

    @property
    def _address(self) -> str:
        return LOOPBACK if self._listen == "0.0.0.0" else self._listen

    @property
    def host(self) -> str:
        return (
            self._side.url
            if isinstance(self._side, SerialSide)
            else url_for(self._unit.settings, self._address)
        )

    @property
    def at(self) -> str | None:
        """Where a network unit takes AT commands."""
        settings = self._unit.settings
        return f"udp://{self._address}:{settings.at_port}" if settings.has("network", "at") else None

    def _hears_bitrate(self, bitrate: int) -> bool:
        return not self._check_rates or abs(bitrate / self._unit.bitrate - 1) < 0.01

    def _hears_baud(self, stream: Endpoint) -> bool:
        return not self._check_rates or stream.baud() in (None, self._unit.settings.baud)

    def _now(self) -> float:
        return self._clock() + self._skipped

    def _require_ports(self) -> None:
        if self._side.trouble:
            raise InputError(str(self._side.trouble))

    def _apply(self, values: Mapping[str, object]) -> None:
        free = {key: port for key, port in self._free.items() if str(values.get(key)) == "0"}
        self._wiring.restart(self._unit.saved.replace(**{**values, **free}))
        self._require_ports()

    def _in_loop(self, action: Callable[[], None]) -> None:
        done: Future[None] = Future()

        def call() -> None:
            try:
                action()
                done.set_result(None)
            except Exception as error:
                done.set_exception(error)

        self._reactor.call(call)
        try:
            done.result(timeout=30)
        except TimeoutError:
            raise BenchError("the emulator is not running") from None

    def configure(self, values: Mapping[str, object]) -> None:
        """Change some settings of the serving emulator and restart the unit. Raises InputError."""
        self._in_loop(partial(self._apply, with_points(values)))

    def skip(self, seconds: float) -> bool:
        """Put the serving unit's clock forward, firing its timers on the way. Returns whether it sent anything."""
        before = self._wiring.delivered

        def skip() -> None:
            self._skipped += seconds
            self._wiring.event(lambda: None)

        self._in_loop(skip)
        return self._wiring.delivered != before

    def serve(self, until: Callable[[], bool] = lambda: False) -> None:
        """Serve in this thread until `stop` is called or `until` returns true, then close the ports."""
        with self._ports:
            while not self._stopping and not until():
                self._reactor.turn(max(0.0, min(LONGEST_WAIT, self._wiring.wait)), self._wiring.woken)
                self._wiring.tick()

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
