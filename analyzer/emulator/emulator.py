"""A device model wired to real ports."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, closing
from functools import partial
from math import inf
from pathlib import Path
from typing import Any, Self

from analyzer.devices.addresses import url_for
from analyzer.devices.catalog import device_named
from analyzer.devices.models import model_for
from analyzer.devices.network_converter import NetworkConverter
from analyzer.devices.profile_file import chosen_device
from analyzer.devices.settings import Settings, Use, keys_for, keys_of
from analyzer.devices.sockets import AT, Datagram, HangUp, Transmit
from analyzer.emulator.awkward import Awkwardness, AwkwardOutput
from analyzer.emulator.control import ControlPort
from analyzer.emulator.joined_bus import JoinedBus
from analyzer.emulator.network_side import FreePorts, NetworkSide
from analyzer.emulator.ports import LOOPBACK, Stream
from analyzer.emulator.quirks import fault_named, variant_named
from analyzer.emulator.reactor import Reactor
from analyzer.emulator.real_timing import RESTART_TIME, Agenda, TimedBus, TimedLine, queue_length
from analyzer.emulator.serial_side import SerialSide
from analyzer.emulator.slcan import SlcanBus
from analyzer.errors import BenchError, InputError
from analyzer.formats.point_table import with_points
from dissectors import Frame

#: Seconds between two questions to `serve`'s `until`.
LONGEST_WAIT = 0.2
#: With real timing it is shorter, so that a longer gap between two turns is known to be a stall of this process.
LONGEST_TIMED_WAIT = 0.01
TIMINGS = ("instant", "real")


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
        self._awkward = AwkwardOutput(awkwardness) if split_reads or lose_bytes or status_frames else None
        quirks = [*(variant_named(name, v) for v in variants), *(fault_named(name, f) for f in faults)]
        given = with_points(settings or {})
        Settings.of(kind, given)
        self._clock, self._check_rates, self._listen = clock, check_rates, listen
        self._skipped, self._delivered = 0.0, 0
        self._stopping = self._delivering = False
        self._agenda = Agenda() if timing == "real" else None
        self._restarting = False
        #: The longest gap between two turns since the unit's queue was last empty, and when the last turn was.
        self._stall, self._last_turn = 0.0, time.monotonic()
        self._thread = threading.Thread(target=self.serve, name=f"emulator {name}", daemon=True)

        with ExitStack() as ports:
            port_keys = [key for key in keys_for(Use.PORT) if key in keys_of(kind)]
            self._free = ports.enter_context(closing(FreePorts(listen, port_keys, given))).values
            self._unit = unit = model_for(Settings.of(kind, given | self._free))
            unit.factory = unit.factory.replace(**{key: getattr(unit.saved, key) for key in port_keys})
            for quirk in quirks:
                quirk.install(unit)
            reactor = self._reactor = ports.enter_context(closing(Reactor()))
            self._bus: JoinedBus | SlcanBus = ports.enter_context(
                closing(
                    JoinedBus(reactor, join, can_options or {}, unit.settings, self._from_bus)
                    if join
                    else SlcanBus(reactor, can_port, self._from_bus, self._hears_bitrate)
                )
            )
            if self._agenda and isinstance(self._bus, SlcanBus):
                self._bus.timed = TimedBus(self._agenda, unit, partial(self._carry, self._bus))
            self._line: TimedLine | None = None
            self._side: NetworkSide | SerialSide
            if isinstance(unit, NetworkConverter):
                self._side = NetworkSide(reactor, listen, unit, self._input)
            else:
                port = host_port or ("tcp" if sys.platform == "win32" else "pty")
                self._side = SerialSide(reactor, port, self._from_port, self._hears_baud)
                if self._agenda:
                    self._line = TimedLine(self._agenda, unit, self._from_line, self._side.send)
            ports.callback(self._side.close)
            #: The address that ``canproof emulate-set`` takes, if `control` was asked for.
            self.control = (
                ports.enter_context(closing(ControlPort(reactor, self._apply))).url if control else None
            )
            self._unit.take()
            self._starts = unit.starts + 1  # its first start takes no time, so its ports work at once
            self._restart(unit.saved)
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

    def _hears_baud(self, stream: Stream) -> bool:
        return not self._check_rates or stream.baud() in (None, self._unit.settings.baud)

    def _now(self) -> float:
        return self._clock() + self._skipped

    def _from_port(self, data: bytes) -> None:
        self._input(self._line.receive if self._line else self._unit.from_host, data)

    def _from_line(self, data: bytes) -> None:
        if not self._restarting:
            self._unit.from_host(data)

    def _from_bus(self, frame: Frame) -> bool:
        """Returns whether the unit acknowledges."""
        if self._restarting:
            return False
        if isinstance(self._bus, SlcanBus) and self._bus.timed:  # which runs from the agenda
            self._unit.from_can(frame)
        else:
            self._input(self._unit.from_can, frame)
        return self._unit.settings.acknowledges

    def _carry(self, bus: SlcanBus, sender: object, frame: Frame) -> bool:
        return bus.carry(sender, frame) or (sender is self._unit and self._unit.settings.send_once)

    def _input(self, handler: Callable[..., None], *arguments: object) -> None:
        if not (self._agenda and self._delivering):
            self._advance()
        handler(*arguments)
        self._deliver()

    def _advance(self) -> None:
        """Bring the unit up to the present. With real timing, each timer and arrival gets its own moment."""
        unit, agenda, now = self._unit, self._agenda, self._now()
        while agenda and (moment := min(agenda.next, self._unit_deadline)) <= now:
            if agenda.next == moment:
                unit.now = max(unit.now, moment)
                agenda.run_next()
            else:
                unit.advance(moment)
            self._deliver()
        unit.advance(now)

    @property
    def _unit_deadline(self) -> float:
        deadline = self._unit.deadline
        return inf if deadline is None else deadline

    def _deliver(self) -> None:
        if self._delivering:  # carrying out one action has caused an event; the loop below gets its output
            return
        self._delivering = True
        try:
            if isinstance(self._bus, JoinedBus):
                self._bus.follow(self._unit.settings)
            if self._agenda and self._unit.starts != self._starts:
                self._go_down(self._agenda)
            while outputs := self._unit.take():
                self._delivered += len(outputs)
                for output in () if self._restarting else outputs:
                    if isinstance(output, Frame):
                        self._to_bus(output)
                    else:
                        self._to_host(output)
        finally:
            self._delivering = False

    def _to_host(self, output: Any) -> None:
        """`output` is bytes for a serial port, or an action on a socket."""
        send: Callable[[Any], None] = (self._line or self._side).send
        if self._awkward is None:
            send(output)
        elif isinstance(output, bytes):
            self._awkward.send(output, send)
        elif isinstance(output, Transmit):
            self._awkward.send(output.data, lambda data: send(output._replace(data=data)))
        elif isinstance(output, HangUp):
            self._awkward.in_turn(partial(send, output))
        elif isinstance(output, Datagram) and output.socket != AT:  # no read splits one
            send(output._replace(data=self._awkward.damaged(output.data)))
        else:
            send(output)

    def _to_bus(self, frame: Frame) -> None:
        unit = self._unit
        if isinstance(self._bus, SlcanBus) and self._bus.timed:
            # Input that piled up while this process was stalled may well have been paced, so it gets more room.
            room = queue_length(unit) + self._stall / unit.settings.bus_time(frame)
            self._bus.timed.offer(unit, frame, room)
        else:
            self._bus.send(frame)

    def _go_down(self, agenda: Agenda) -> None:
        """Begin a restart, which forgets the frames that wait and closes the sockets."""
        unit = self._unit
        starts = self._starts = unit.starts
        self._restarting = True
        if isinstance(self._side, NetworkSide):
            self._side.close()
        if isinstance(self._bus, SlcanBus) and self._bus.timed:
            self._bus.timed.withdraw(unit)

        def come_up() -> None:
            if unit.starts == starts:  # and not restarted again meanwhile
                unit.restart(unit.saved)
                self._starts, self._restarting = unit.starts, False

        agenda.at(unit.now + RESTART_TIME, come_up)

    def _restart(self, settings: Settings) -> None:
        self._unit.now = self._now()
        self._unit.restart(settings)
        self._deliver()
        if self._side.trouble:
            raise InputError(str(self._side.trouble))

    def _apply(self, values: Mapping[str, object]) -> None:
        free = {key: port for key, port in self._free.items() if str(values.get(key)) == "0"}
        self._restart(self._unit.saved.replace(**{**values, **free}))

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
        before = self._delivered

        def skip() -> None:
            self._skipped += seconds
            self._input(lambda: None)

        self._in_loop(skip)
        return self._delivered != before

    def serve(self, until: Callable[[], bool] = lambda: False) -> None:
        """Serve in this thread until `stop` is called or `until` returns true, then close the ports."""
        with self._ports:
            while not self._stopping and not until():
                waits = [LONGEST_WAIT, self._unit_deadline - self._now()]
                if self._side.deadline is not None:
                    waits.append(self._side.deadline - time.monotonic())
                if self._awkward:
                    waits.append(self._awkward.deadline - time.monotonic())
                if self._agenda:
                    waits += [LONGEST_TIMED_WAIT, self._agenda.next - self._now()]
                self._reactor.turn(max(0.0, min(waits)), self._woken)
                self._input(self._side.tick)
                if self._awkward:
                    self._awkward.tick()

    def _woken(self) -> None:
        """With real timing, catch up before any input is read, so that it gets the right time."""
        if self._agenda:
            before, self._last_turn = self._last_turn, time.monotonic()
            timed = self._bus.timed if isinstance(self._bus, SlcanBus) else None
            calm = self._agenda.next == inf and (timed is None or timed.is_idle(self._unit))
            self._stall = max(0.0 if calm else self._stall, self._last_turn - before)
            self._advance()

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
