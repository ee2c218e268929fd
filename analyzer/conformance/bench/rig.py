"""A bench in use: its ports, the unit's present settings, and getting both back into a known state."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from itertools import count
from math import inf
from typing import Any, NamedTuple

from analyzer.at.store import load_map
from analyzer.conformance.bench import configure
from analyzer.conformance.bench.at_port import AtPort
from analyzer.conformance.bench.bench_file import Bench
from analyzer.conformance.bench.configure_at import At
from analyzer.conformance.bench.patience import BUILT_IN_UNIT, UNKNOWN_UNIT, Patience
from analyzer.conformance.bench.player import Mismatch, Player
from analyzer.conformance.bench.traffic import OtherTraffic
from analyzer.conformance.bench.wire import Wire
from analyzer.conformance.language import markers
from analyzer.conformance.language.steps import Line, Way
from analyzer.core import stopping
from analyzer.devices.addresses import address_of, url_for
from analyzer.devices.settings import Settings, Use, keys_for
from analyzer.emulator import Emulator
from analyzer.errors import BenchError
from analyzer.formats.recording import RecordingWriter
from analyzer.links.bus import BusSettings, Unacknowledged, Unsuited
from analyzer.links.network import TcpListenLink
from analyzer.links.serial_port import SerialLink
from dissectors import Frame

#: How long ports may stay away while a unit restarts.
RESTART_SECONDS = 10.0
#: How long a unit is watched for a restart that begins only after its configure command has returned.
SHUTDOWN_SECONDS = 4.0


class Echo(NamedTuple):
    """What came of a marker: whether it was right, and if not, what arrived instead."""

    good: bool
    actual: bytes | Frame | None = None

    @property
    def anything_came(self) -> bool:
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
            bench.instant and not bench.variants and recording is None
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
        #: When the unit was ready under the present settings, on the wire's clock.
        self.restarted = 0.0
        #: When it was last given settings, on `time.monotonic`; and how long it may then stay silent.
        self._configured, self._restart_limit = -inf, RESTART_SECONDS * bench.timeout_scale
        #: Whether wrong markers may still be those of the old settings. One wait in vain ends that hope.
        self._may_restart_late = not bench.emulated
        self.emulator: Emulator | None = None
        self._at_port: AtPort | None = None
        self._at_map = load_map(self.declared.profile, bench.at_map)
        self._changed = False
        self._refused: dict[Settings, configure.Unsupported] = {}
        self._fd_refusals: dict[BusSettings, str] = {}
        #: The doubts about the CAN interface that have proved true.
        self._confirmed_doubts: set[str] = set()
        with ExitStack() as stack:
            host, can, self._can_options = bench.host, bench.can, bench.can_options
            if host is None:
                self.emulator = stack.enter_context(self._built_in())
                self.declared = self.declared.replace(**self.emulator.settings)
                host, can = self.emulator.host, self.emulator.can
                self._can_options = {key: value for key, value in bench.can_options.items() if key == "fd"}
            # An adapter that is tested in loopback alone gets a bus on which there is nobody.
            self._declared_url, self._can = host, can or f"virtual:canproof-{id(self)}"
            other = OtherTraffic(bench.unrelated_traffic)
            other.ignores_status = self.declared.has("commands")
            self.wire = stack.enter_context(
                closing(Wire(host, self.declared, other, recording, bench.instant or bench.host_only))
            )
            stack.callback(lambda: self._at_port.close() if self._at_port else None)
            self._open_can(assumed=bench.configure == "at")  # that reads the unit's real rates next
            assumed_bus = BusSettings.of(self.declared)
            self.configurator = self._configurator(bench.declared_values())
            if bench.configure == "at" and (
                self.wire.can.notices or BusSettings.of(self.declared) != assumed_bus
            ):
                self._open_can()
            for notice in self.wire.can.notices if bench.can else ():
                warn(notice)
            if isinstance(self.configurator, configure.Fixed) and self.wire.can.may_use_fd:
                self.wire.can.tune(BusSettings.of(self.declared))  # no scenario could run without its CAN FD
            self._stack = stack.pop_all()

    def _open_can(self, assumed: bool = False) -> None:
        """Open the CAN interface at the unit's nominal rate. CAN FD is asked for when a scenario needs it."""
        bus = replace(BusSettings.of(self.declared).classic(), assumed=assumed or self.bench.emulated)
        self.wire.attach_can(self._can, self._can_options, bus)

    def tune(self, bus: BusSettings) -> None:
        """Give the CAN interface these settings. Raises Unsupported."""
        try:
            self.wire.can.tune(bus)
        except Unsuited as refusal:
            if (
                self.bench.emulated and bus.bitrate
            ):  # its slcan has names for only a few rates, and needs none
                return self.tune(replace(bus, bitrate=None))
            raise configure.Unsupported(str(refusal)) from None
        if (doubt := self.doubt(bus)) in self._confirmed_doubts:
            raise configure.Unsupported(doubt)
        return None

    def fd_refusal(self, settings: Settings) -> str:
        """Why the CAN interface cannot carry the CAN FD frames of a unit so set; empty if it can, or may."""
        bus = replace(BusSettings.of(settings), bitrate=self.declared.bitrate)
        if bus.fd and bus not in self._fd_refusals:
            try:
                self.tune(bus)
                self._fd_refusals[bus] = ""
            except configure.Unsupported as refusal:
                self._fd_refusals[bus] = str(refusal)
        return self._fd_refusals.get(bus, "")

    def doubt(self, bus: BusSettings) -> str:
        """Why the CAN interface may be unable to carry such frames, unless it has been seen to."""
        return "" if self.bench.emulated else self.wire.can.doubt(bus)

    def test_doubt(self) -> None:
        """After `greet`: raise Unsupported if no marker passed and the CAN interface is the likely cause."""
        doubt = self.doubt(BusSettings.of(self.wire.settings))
        if doubt and self.echoes and not any(echo.recognisable for echo in self.echoes.values()):
            if len(self.echoes) == len(Way) and doubt not in self._confirmed_doubts:
                self._confirmed_doubts.add(doubt)
                self.warn(f"scenarios are skipped: {doubt}")
            raise configure.Unsupported(doubt)

    def _built_in(self) -> Emulator:
        bench, brisk = self.bench, {"pack_time": 1} if self.declared.has("packing") else {}
        values = brisk | bench.declared_values()
        return Emulator(
            bench.device,
            values,
            faults=bench.faults,
            variants=bench.variants,
            check_rates=True,
            timing=bench.timing,
        )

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
        return str(self.declared.address)

    @property
    def at_port_open(self) -> bool:
        return self._at_port is not None

    @property
    def at_port(self) -> AtPort:
        if self._at_port is None:
            self._at_port = AtPort(self.wire, self.bench, self.address, self._at_map, self.warn)
        return self._at_port

    def host_url(self, settings: Settings) -> str:
        if settings.socket_a != self.declared.socket_a:
            return url_for(settings, self.address)
        return self._declared_url

    def _configurator(self, named: dict[str, Any]) -> configure.Configurator:
        bench = self.bench
        if self.declared.has("commands"):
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
            keys = [*keys_for(Use.COMMON), *named, *(keys_for(Use.LINE) if bench.retune else ())]
            keys += self.declared.as_json() if bench.all_keys else ()
            return configure.ConfigureCommand(bench.configure_command, keys, bench.timeout_scale)
        if self.emulator and not bench.configure:
            return configure.BuiltIn(self.emulator, bench.instant)
        return configure.Fixed()

    def close(self) -> None:
        """Put the unit back as it was declared, whether or not a stop is asked for, and close the ports."""
        with stopping.shielded(), self._stack:
            if isinstance(self.configurator, At) or (self._changed and self.current != self.declared):
                try:
                    self._restore()
                except (BenchError, configure.Unsupported) as error:
                    self.warn(f"the settings were not put back: {error}")

    def _restore(self) -> None:
        wire = self.wire
        with suppress(OSError):  # the recording's disk may be full
            wire.note("configuring")
        if self.configurator.external or self.declared.has("network"):
            wire.detach_host()
        if not self.bench.emulated:  # the interface may have gone, or be flooding the unit with repeats
            wire.detach_can()
        if self.current is None and isinstance(self.configurator, configure.InBand):
            wire.write(b"".join(markers.nudges(self.declared)), for_the_bus=False)
        self.configurator.restore(self.declared)

    def apply(self, settings: Settings) -> None:
        """Put the bench and then the unit into `settings`. Raises Unsupported."""
        if settings in self._refused:
            raise self._refused[settings]
        wire, networked = self.wire, settings.has("network")
        self.tune(BusSettings.of(settings))
        self.current, self.echoes, self._changed, self._configured = None, {}, True, -inf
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
        self._configured = time.monotonic()
        try:
            self._await_restart(
                self.patience.shutdown if markers.open_ways(settings) else self.patience.restart
            )
            wire.pump(0.001)
        except BenchError:  # a restart may take both ports away for a moment
            wire.detach_host()
            self._persist(self._open_can)
            self.tune(BusSettings.of(settings))
        wire.follow(settings)
        self.patience.hold = settings.pack_time / 1000
        if not wire.attached or wire.host_url != self.host_url(settings):
            self.reconnect()
        self._introduce()
        wire.announce(self.bench.device, settings)
        self.current, self.restarted = settings, wire.now()
        self.drain(0.003)

    def _introduce(self) -> None:
        """A UDP server answers its latest peer. Where no marker goes to it, it needs a datagram to have one."""
        settings = self.wire.settings
        if settings.socket_a == "udp-server" and Way.TO_CAN not in markers.open_ways(settings):
            self.wire.write(b"\0")

    def _since_configured(self) -> float:
        return time.monotonic() - self._configured

    def _await_restart(self, seconds: float) -> None:
        while (left := seconds - self._since_configured()) > 0:
            self.wire.pump(left)

    def restart(self) -> None:
        """Restart the unit within a scenario, keeping all that it sends."""
        attached = self.wire.attached
        if self.configurator.external or self.wire.settings.has("network"):
            self.wire.detach_host()
        self.configurator.apply(self.wire.settings)
        self._configured = time.monotonic()
        self._await_restart(self.patience.restart)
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
                stopping.sleep(0.05)

    def enter(self, settings: Settings) -> None:
        self.apply(settings)
        self.greet()

    def greet(self) -> None:
        """Find out which markers pass, which also waits for the unit to be ready.

        While the unit is silent the markers follow each other quickly, to catch the end of a restart. Once anything
        has come, a way that failed gets one more marker and a long wait.
        """
        ways, patience, answered = markers.open_ways(self.wire.settings), self.patience, 0
        limit = self._restart_limit if self.configurator.hasty else 0.0
        for attempt in count() if ways else ():
            for way in ways:
                if way not in self.working:
                    timeout = patience.answer * (1.0 if answered else 0.3)
                    self.echoes[way] = self.ping(way, timeout, long=attempt % 2 == 1, may_be_late=True)
            answered += any(echo.anything_came for echo in self.echoes.values())
            if len(self.working) == len(ways):
                if answered > 2:
                    self._restarts_late()
                break
            if answered >= 2 and not (self._may_restart_late and self.restart_may_be_pending):
                self._may_restart_late = False
                break
            if not answered and attempt >= 4 and self._since_configured() > limit:
                self._restart_limit = 2 * patience.restart  # one long wait in vain is enough
                break
            self._introduce()
        if ways and len(self.working) == len(ways) and self.configurator.hasty:
            patience.restarts.append(self._since_configured())
            self.restarted = self.wire.now()
        if self.echoes.get(Way.TO_HOST, Echo(False)).recognisable:
            bus = BusSettings.of(self.wire.settings)
            self.wire.can.carried(bus.fd, bus.brs)

    @property
    def restart_may_be_pending(self) -> bool:
        """Whether the unit was given its settings so recently that it may only now be restarting."""
        window = self.patience.shutdown + SHUTDOWN_SECONDS * self.patience.scale
        return self.configurator.hasty and not self.bench.emulated and self._since_configured() < window

    def _restarts_late(self) -> None:
        if not self.patience.shutdown:
            self.warn(
                "the unit restarts only after it is said to be ready, so each change will now be waited out"
            )
        self.patience.shutdown = min(
            max(self._since_configured() + 0.1, 1.5 * self.patience.shutdown),
            RESTART_SECONDS * self.patience.scale,
        )

    def lost_to_restart(self) -> bool:
        """After a BenchError: whether a late restart may have closed the connection. If so, make ready to retry."""
        if not self.restart_may_be_pending or not self.declared.has("network"):
            return False
        self._restarts_late()
        self.wire.detach_host()
        self._await_restart(
            SHUTDOWN_SECONDS * self.patience.scale
        )  # an earlier change may still be pending too
        self.current = None
        return True

    def start_afresh(self, restart: bool, watch: bool) -> bool:
        """Give a scenario a clean start. With `watch`, wait for a late restart, and return whether one was seen."""
        if restart and self.configurator.automatic:
            with suppress(configure.Unsupported):
                self.enter(self.wire.settings)
        while watch and self.restart_may_be_pending:
            self.listen(0.05)
            if not all(
                self.ping(way, 0.3 * self.patience.answer, may_be_late=True).good for way in self.working
            ):
                self.echoes = {}
                self.greet()
                self._restarts_late()
                return True
        self.drain(self.patience.idle)
        return False

    def await_bus(self, timeout: float) -> bool:
        """Wait for frames that could not be withdrawn to leave, and drop the output that they cause.

        Returns False if they are known to be waiting still.
        """
        wire = self.wire
        if wire.uncleared:
            with suppress(Unacknowledged):
                wire.can.flush(timeout)
            if wire.can.backlog():
                return False
        if wire.uncleared or wire.repeats:
            self.drain(self.patience.idle)
        wire.uncleared, wire.repeats = False, None
        return True

    def clear_bus(self) -> None:
        """After a scenario: leave no frame waiting, if need be by letting the unit acknowledge it."""
        wire, settings = self.wire, self.wire.settings
        if wire.repeats is None:
            if not wire.ideal and wire.can.unacknowledged():
                wire.clear_bus()
        elif not wire.uncleared:
            self.await_bus(0)
            wire.announce(self.bench.device, settings)
        elif self.configurator.automatic:
            with suppress(configure.Unsupported):
                self.apply(settings.replace(can_mode="normal"))
                self.await_bus(self.patience.answer)
            self.enter(settings)

    def ping(
        self, way: Way, timeout: float | None = None, long: bool = False, may_be_late: bool = False
    ) -> Echo:
        """Send a marker. With `may_be_late`, it does no harm if it arrives after the time-out."""
        if not self.await_bus(timeout or self.patience.answer) and way is Way.TO_HOST:
            return Echo(False)
        try:
            Player(self.wire, self.patience).mark(Line("", 0, ""), way, timeout, long)
        except Mismatch as mismatch:
            self.stragglers |= bool(mismatch.actual)
            if may_be_late and mismatch.marker:
                self.wire.other.expect_late(mismatch.marker)
            passed_over = self.wire.frames if way is Way.TO_CAN else [bytes(self.wire.data)]
            earlier = (Echo(False, output) for output in passed_over)
            echo = next((echo for echo in earlier if echo.recognisable), Echo(False))
            self.drain(self.patience.idle)
            return Echo(False, mismatch.actual) if mismatch.actual else echo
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
        return [way for way in worked if not self.echoes.get(way, Echo(False)).anything_came]
