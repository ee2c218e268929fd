"""A bench in use: its ports, the unit's present settings, and getting both back into a known state."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

from analyzer.at.store import load_map
from analyzer.conformance import configure, markers
from analyzer.conformance.at_port import AtPort
from analyzer.conformance.bench import Bench
from analyzer.conformance.configure_at import At
from analyzer.conformance.patience import BUILT_IN_UNIT, UNKNOWN_UNIT, Patience
from analyzer.conformance.player import Mismatch, Player
from analyzer.conformance.steps import Line, Way
from analyzer.conformance.traffic import OtherTraffic
from analyzer.conformance.wire import Wire
from analyzer.devices.settings import AdapterSettings, Can315Settings, Settings
from analyzer.emulator import Emulator
from analyzer.errors import BenchError
from analyzer.formats.recording import RecordingWriter
from analyzer.links.addresses import url_for
from analyzer.links.network import TcpListenLink, address_of
from analyzer.links.serial_port import SerialLink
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
        brisk = (
            bench.emulated and not bench.variants and recording is None
        )  # a recording is to look like a bench's
        self.patience = Patience(bench.timeout_scale, BUILT_IN_UNIT if brisk else UNKNOWN_UNIT)
        #: The settings in force, or None while they are not known.
        self.current: Settings | None = None
        #: What came of each way's marker when the present settings were taken.
        self.echoes: dict[Way, Echo] = {}
        #: Why AT mode cannot be entered, once that has been tried in vain.
        self.no_at_mode, self.at_mode_seen = "", False
        #: Whether the last recovery found output still on its way.
        self.stragglers = False
        #: When the present settings were taken.
        self.restarted = 0.0
        self.emulator: Emulator | None = None
        self._at_port: AtPort | None = None
        self._at_map = load_map(bench.device, bench.at_map)
        self._changed = False
        self._refused: dict[Settings, configure.Unsupported] = {}
        with ExitStack() as stack:
            host, can, named = bench.host, bench.can, bench.declared_values()
            rates = {key: getattr(self.declared, key) for key in named.keys() & {"bitrate", "data_bitrate"}}
            options = rates | bench.can_options
            if host is None or can is None:
                self.emulator = stack.enter_context(self._built_in())
                self.declared = self.declared.of(self.emulator.settings)
                host, can = self.emulator.host, self.emulator.can
                options = (
                    {"fd": options["fd"]} if "fd" in options else {}
                )  # slcan has names for only a few rates
            self._declared_url = host
            other = OtherTraffic(bench.unrelated_traffic)
            self.wire = stack.enter_context(
                closing(Wire(host, can, options, self.declared, other, recording))
            )
            stack.callback(lambda: self._at_port.close() if self._at_port else None)
            self.configurator = self._configurator(named)
            self._stack = stack.pop_all()

    def _built_in(self) -> Emulator:
        bench, brisk = self.bench, {"pack_time": 1} if isinstance(self.declared, Can315Settings) else {}
        values = brisk | bench.declared_values()
        return Emulator(bench.device, values, faults=bench.faults, variants=bench.variants, check_rates=True)

    @property
    def may_retune(self) -> bool:
        return self.bench.retune or self.bench.emulated

    @property
    def working(self) -> list[Way]:
        return [way for way, echo in self.echoes.items() if echo.good]

    @property
    def address(self) -> str:
        """Where a CAN315 is on the network."""
        if self._declared_url.startswith(("tcp://", "udp://", "socket://")):
            return address_of(self._declared_url)[0]
        return str(getattr(self.declared, "address", ""))

    @property
    def at_port_open(self) -> bool:
        return self._at_port is not None

    @property
    def at_port(self) -> AtPort:
        if self._at_port is None:
            self._at_port = AtPort(
                self.wire, self.bench.device, self.address, self._at_map, self.patience.scale
            )
        return self._at_port

    def host_url(self, settings: Settings) -> str:
        if isinstance(settings, Can315Settings) and settings.socket_a != getattr(
            self.declared, "socket_a", None
        ):
            return url_for(settings, self.address)
        return self._declared_url

    def _configurator(self, named: dict[str, Any]) -> configure.Configurator:
        bench = self.bench
        if isinstance(self.declared, AdapterSettings):
            if bench.configure or bench.configure_command:
                self.warn("the adapter is configured in band, so the configure option is not used")
            return configure.InBand(self.wire, self.patience.settling)
        if bench.configure == "at":
            by_at = At(self.at_port, self.wire, self.declared, named)
            self.declared = self.wire.settings = by_at.baseline
            return by_at
        if bench.configure == "prompt":
            return configure.Prompt()
        if bench.configure_command:
            keys = [*configure.COMMON_KEYS, *named, *(Settings.LINE if bench.retune else ())]
            keys += self.declared.as_json() if bench.all_keys else ()
            return configure.Command(bench.configure_command, keys, bench.timeout_scale)
        return (
            configure.BuiltIn(self.emulator) if self.emulator and not bench.configure else configure.Fixed()
        )

    def close(self) -> None:
        with self._stack:
            if isinstance(self.configurator, At) or (self._changed and self.current != self.declared):
                try:
                    self.wire.note("configuring")
                    if self.configurator.external or isinstance(self.declared, Can315Settings):
                        self.wire.detach_host()
                    self.configurator.restore(self.declared)
                except (BenchError, configure.Unsupported) as error:
                    self.warn(f"the settings were not put back: {error}")

    def apply(self, settings: Settings) -> None:
        """Put the unit and the bench into `settings`. Raises Unsupported."""
        if settings in self._refused:
            raise self._refused[settings]
        wire, networked = self.wire, isinstance(settings, Can315Settings)
        self.current, self.echoes = None, {}
        wire.note("configuring")
        restarts = networked and not isinstance(self.configurator, configure.Fixed)
        if (restarts and not isinstance(wire.host, TcpListenLink)) or (
            self.configurator.external and isinstance(wire.host, SerialLink)
        ):
            wire.detach_host()
        try:
            self.configurator.apply(settings)
        except configure.Unsupported as refusal:
            self._refused[settings] = refusal
            raise
        self._changed = True
        try:
            wire.pump(0.001)
        except BenchError:  # a restart may take both ports away for a moment
            wire.detach_host()
            self._persist(wire.attach_can)
        wire.follow(settings)
        self.patience.hold = getattr(settings, "pack_time", 0) / 1000
        if not wire.attached or wire.host_url != self.host_url(settings):
            self.reconnect()
        if getattr(settings, "socket_a", "") == "udp-server" and Way.TO_CAN not in markers.open_ways(
            settings
        ):
            wire.write(b"\0")  # a UDP server answers its latest peer, and has none yet
        wire.announce(self.bench.device, settings)
        self.current, self.restarted = settings, wire.now()
        self.drain(0.003)

    def restart(self) -> None:
        """Restart the unit within a scenario, keeping all that it sends."""
        attached = self.wire.attached
        if self.configurator.external or isinstance(self.wire.settings, Can315Settings):
            self.wire.detach_host()
        self.configurator.apply(self.wire.settings)
        if attached and not self.wire.attached:
            self.reconnect()

    def reconnect(self) -> None:
        self._persist(lambda: self.wire.attach_host(self.host_url(self.wire.settings)))

    def _persist(self, action: Callable[[], None]) -> None:
        end = time.monotonic() + RESTART_SECONDS * self.patience.scale
        while True:
            try:
                return action()
            except BenchError:
                if time.monotonic() > end:
                    raise
                time.sleep(0.05)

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
            self.stragglers |= bool(mismatch.actual)
            self.drain(self.patience.idle)
            return Echo(False, mismatch.actual)
        return Echo(True)

    def drain(self, quiet: float) -> bool:
        return self.wire.drain(quiet, limit=self.patience.answer + quiet)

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

    def recover(self, quiet: float, worked: list[Way]) -> list[Way]:
        """Clear a scenario's leftovers. Returns the ways that worked before it and are now silent."""
        self.stragglers = self.drain(quiet)
        self.echoes |= {way: self.realign(way) for way in worked}
        if set(worked) - set(self.working) and self.configurator.automatic:
            with suppress(configure.Unsupported):
                self.enter(self.wire.settings)
        return [way for way in worked if not self.echoes.get(way, Echo(False)).heard]
