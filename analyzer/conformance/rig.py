"""A bench in use: its ports, the unit's present settings, and getting both back into a known state."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import NamedTuple

from analyzer.conformance import configure, markers
from analyzer.conformance.bench import Bench
from analyzer.conformance.patience import Patience
from analyzer.conformance.player import Mismatch, Player
from analyzer.conformance.steps import Line, Way
from analyzer.conformance.traffic import OtherTraffic
from analyzer.conformance.wire import Wire
from analyzer.devices.settings import AdapterSettings, Settings
from analyzer.emulator import Emulator
from analyzer.errors import BenchError, InputError
from analyzer.formats.recording import RecordingWriter
from dissectors import Frame

#: How long ports may stay away while a unit restarts.
RESTART_SECONDS = 10.0


class Echo(NamedTuple):
    """What came of a marker: whether it was right, and if not, what arrived instead."""

    good: bool
    actual: bytes | Frame | None = None

    @property
    def heard(self) -> bool:
        return self.good or bool(self.actual)

    @property
    def recognisable(self) -> bool:
        data = self.actual.data if isinstance(self.actual, Frame) else self.actual or b""
        return self.good or markers.SIGNATURE in data or markers.SIGNATURE[::-1] in data


class Rig:
    def __init__(self, bench: Bench, recording: RecordingWriter | None, warn: Callable[[str], None]) -> None:
        self.bench, self.warn = bench, warn
        self.declared = bench.declared()
        self.patience = Patience(bench.timeout_scale)
        #: The settings in force, or None while they are not known.
        self.current: Settings | None = None
        #: What came of each way's marker when the present settings were taken.
        self.echoes: dict[Way, Echo] = {}
        self._changed = False
        self._refused: dict[Settings, configure.Unsupported] = {}
        with ExitStack() as stack:
            emulator, host, can = None, bench.host, bench.can
            if host is None or can is None:
                settings = self.declared.as_json()
                emulator = Emulator(
                    bench.device, settings, faults=bench.faults, variants=bench.variants, check_rates=True
                )
                host, can = stack.enter_context(emulator).host, emulator.can
            spoken = [key for key in Settings.LINE if self.may_retune or key in bench.declared_values()]
            rates = bench.declared_values().keys() & {"bitrate", "data_bitrate"}
            options = {key: getattr(self.declared, key) for key in rates} | bench.can_options
            if emulator:  # slcan has names for only a few rates
                options = {"fd": options["fd"]} if "fd" in options else {}
            other = OtherTraffic(bench.unrelated_traffic)
            self.wire = stack.enter_context(
                closing(Wire(host, can, options, self.declared, other, recording))
            )
            self.configurator = self._configurator(emulator, spoken)
            self._stack = stack.pop_all()

    @property
    def may_retune(self) -> bool:
        return self.bench.retune or self.bench.emulated

    @property
    def working(self) -> list[Way]:
        return [way for way, echo in self.echoes.items() if echo.good]

    def _configurator(self, emulator: Emulator | None, spoken: list[str]) -> configure.Configurator:
        bench = self.bench
        if isinstance(self.declared, AdapterSettings):
            if bench.configure or bench.configure_command:
                self.warn("the adapter is configured in band, so the configure option is not used")
            return configure.InBand(self.wire, bench.timeout_scale)
        if bench.configure == "at":
            raise InputError("configure = at is not available; use fixed, prompt or a configure command")
        if bench.configure == "prompt":
            return configure.Prompt()
        if bench.configure_command:
            return configure.Command(bench.configure_command, spoken, bench.timeout_scale)
        return configure.BuiltIn(emulator) if emulator and not bench.configure else configure.Fixed()

    def close(self) -> None:
        with self._stack:
            if self._changed and self.current != self.declared:
                try:
                    self.configurator.restore(self.declared)
                    self.wire.announce(self.bench.device, self.declared)
                except (BenchError, configure.Unsupported) as error:
                    self.warn(f"the declared settings were not put back: {error}")

    def apply(self, settings: Settings) -> None:
        """Put the unit and the bench into `settings`. Raises Unsupported."""
        if settings in self._refused:
            raise self._refused[settings]
        self.current, self.echoes = None, {}
        self.wire.note("configuring")
        try:
            self.configurator.apply(settings)
        except configure.Unsupported as refusal:
            self._refused[settings] = refusal
            raise
        self._changed = True
        try:
            self.wire.pump(0.002)
        except BenchError:
            self._reconnect()
        self.wire.follow(self.bench.device, settings)
        self.current = settings
        self.drain(0.003)

    def _reconnect(self) -> None:
        """A restart may take the ports away for a moment."""
        end = time.monotonic() + RESTART_SECONDS * self.patience.scale
        while True:
            try:
                return self.wire.reopen()
            except BenchError:
                if time.monotonic() > end:
                    raise
                time.sleep(0.1)

    def enter(self, settings: Settings) -> None:
        self.apply(settings)
        self.greet()

    def greet(self) -> None:
        """Find out which markers pass, which also waits for the unit to be ready."""
        ways = markers.open_ways(self.wire.settings)
        for attempt, share in enumerate((0.3, 0.5, 1.0)):
            for way in ways:
                if way not in self.working:
                    self.echoes[way] = self.ping(way, share * self.patience.answer, long=attempt == 1)
            if len(self.working) == len(ways) or (
                attempt and any(echo.heard for echo in self.echoes.values())
            ):
                break

    def ping(self, way: Way, timeout: float | None = None, long: bool = False) -> Echo:
        try:
            Player(self.wire, self.patience).mark(Line("", 0, ""), way, timeout, long)
        except Mismatch as mismatch:
            self.drain(self.patience.idle)
            return Echo(False, mismatch.actual)
        return Echo(True)

    def drain(self, quiet: float) -> None:
        self.wire.drain(quiet, limit=self.patience.answer + quiet)

    def listen(self, seconds: float) -> list[Frame]:
        """The frames that come while nothing is sent."""
        self.wire.wait_until(self.wire.now() + seconds)
        return list(self.wire.frames)

    def realign(self, way: Way) -> Echo:
        """Get a marker through, if need be by completing whatever half a frame the unit waits for."""
        brief = 1.2 * self.patience.idle
        echo = self.ping(way, 4 * brief)
        if echo.good or (echo := self.ping(way)).good:
            return echo
        for nudge in markers.nudges(self.wire.settings) if way is Way.TO_CAN else ():
            self.wire.write(nudge)
            self.drain(self.patience.idle)
            if self.ping(way, brief).good:
                return Echo(True)
        return echo

    def recover(self, quiet: float) -> list[Way]:
        """Clear a scenario's leftovers. Returns the ways that worked before it and are now silent."""
        self.drain(quiet)
        worked = self.working
        self.echoes |= {way: self.realign(way) for way in worked}
        if self.working != worked and self.configurator.automatic:
            with suppress(configure.Unsupported):
                self.enter(self.wire.settings)
        return self.silent(worked)

    def silent(self, ways: list[Way]) -> list[Way]:
        return [way for way in ways if not self.echoes.get(way, Echo(False)).heard]
