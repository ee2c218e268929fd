"""Plays the steps for timers, further sockets, AT commands and the gateway."""

from collections.abc import Callable
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING

from analyzer.at.client import RESTART_TIME, NoAnswer, Reply
from analyzer.at.store import Refused, Snapshot
from analyzer.conformance.bench.matching import shown
from analyzer.conformance.bench.peers import Peer
from analyzer.conformance.bench.player import Mismatch, NotApplicable, Player
from analyzer.conformance.bench.rig import Rig
from analyzer.conformance.language import device_steps as steps
from analyzer.conformance.language.step import Line, Step
from analyzer.conformance.record import Difference
from analyzer.core import stopping
from analyzer.core.patterns import Fit, Pattern
from analyzer.errors import BenchError

if TYPE_CHECKING:
    from analyzer.conformance.language.modbus_peer import ModbusSlave

#: While waiting for the built-in emulator's timers, its clock moves in steps of this many seconds.
CLOCK_STEP = 0.1
#: TCP may put off an acknowledgement for this many seconds, and that must not pass for a keep-alive probe.
LAST_ACKNOWLEDGEMENT = 0.6


class DevicePlayer(Player):
    def __init__(self, rig: Rig, consistent: bool) -> None:
        super().__init__(rig.wire, rig.patience, rig.working, consistent)
        self._rig = rig
        self._peers: dict[str, Peer] = {}
        self._slave: ModbusSlave | None = None
        self._saved: Snapshot | None = None
        self._owns_backup = False
        self._reply: Reply | None = None
        self._timed = False

    def _step(self, step: Step) -> None:
        match step:
            case steps.Wait():
                self._wait(step.seconds)
            case steps.Allow():
                self._allow(step.seconds)
            case steps.Restart():
                if not self._rig.configurator.automatic:
                    raise NotApplicable(
                        "restarts the unit, which needs a configure command or --configure at"
                    )
                self._rig.restart()
            case steps.Await():
                self._await_frame(step)
            case steps.Open():
                self._wire.note("configuring")  # the recording lacks what this socket carries
                self._peers[step.name] = Peer(step.name, self._url(step.kind), self._wire)
                self._pause(self._patience.afterglow)
            case steps.Close():
                self._close(step.names)
            case steps.PeerSend():
                self._peers[step.name].send(step.data)
            case steps.PeerExpect(wanted="keep-alive"):
                self._expect_keep_alive(step)
            case steps.PeerExpect():
                self._expect_peer(step)
            case steps.AtAction():
                self._at_action(step)
            case steps.AtExchange():
                self._at_exchange(step)
            case steps.Registers():
                self._registers(step)
            case _:
                try:
                    super()._step(step)
                except Mismatch as mismatch:
                    mismatch.doubtful |= self._timed
                    raise
                self._timed |= self._leaned and self._wire.settings.gateway != "off"

    def finish(self, line: Line, with_markers: bool) -> None:
        super().finish(line, with_markers)
        for name, peer in self._peers.items():
            if peer.poll():
                raise self._differs(line, f"unexpected bytes on {name}", ["nothing"], peer.unread)

    def close(self) -> None:
        """Give back what the steps took, however they ended."""
        self._wire.responder = None
        for peer in self._peers.values():
            peer.close()
        if self._saved is not None:
            self._restore()
        if self._rig.at_port_open:
            self._rig.at_port.client.leave()

    def _differs(
        self,
        line: Line,
        problem: str,
        expected: list[str],
        actual: bytes | str,
        pattern: Pattern | None = None,
    ) -> Mismatch:
        text = actual if isinstance(actual, str) else shown(actual)
        differing = pattern.differing(actual) if pattern and isinstance(actual, bytes) else [0]
        sent = shown(self._wire.last_sent)
        difference = Difference(
            line.file, line.number, line.text, problem, "host", sent, expected, text, differing
        )
        return Mismatch(difference, None, doubtful=self._timed)

    def _until(self, done: Callable[[], object], seconds: float) -> bool:
        end = self._wire.free_at + seconds
        while not done():
            if self._wire.now() > end:
                return False
            self._wire.pump(0.001)
        return True

    # Time

    def _wait(self, seconds: float) -> None:
        self._timed = True
        if emulator := self._rig.emulator:
            self._pause(self._patience.afterglow)
            emulator.skip(seconds)
        self._pause(self._patience.afterglow if emulator else seconds)

    def _allow(self, seconds: float) -> None:
        def arrived() -> bool:
            return bool(self._wire.data or self._wire.frames or [p for p in self._peers.values() if p.poll()])

        self._timed = True
        if emulator := self._rig.emulator:
            self._until(arrived, self._patience.afterglow)
            while seconds > 0 and not arrived() and not emulator.skip(CLOCK_STEP):
                seconds -= CLOCK_STEP
        else:
            self._until(arrived, seconds * self._patience.scale)

    def _await_frame(self, step: steps.Await) -> None:
        frames = self._wire.frames
        if self._until(lambda: any(map(step.pattern.matches, frames)), 3 * self._patience.answer):
            del frames[: next(n for n, frame in enumerate(frames) if step.pattern.matches(frame)) + 1]
            return
        alike = [frame for frame in frames if frame.id == step.pattern.frame.id]
        frames[:] = alike[-1:]
        self._wire.responder = None
        self._expect(step.line, step.pattern, timeout=0.001)

    # Further sockets

    def _url(self, kind: str) -> str:
        settings, unit = self._wire.settings, self._rig.address
        if not settings.has("network"):
            raise NotApplicable("only a network unit has sockets")
        if kind == "client":
            return f"{settings.socket_a[:3]}://{unit}:{settings.local_port}"
        if kind == "target":
            return self._rig.host_url(settings)
        own = f"{settings.b_peer_host}:{settings.b_peer_port}"
        return (
            f"tcp-listen://{own}"
            if settings.socket_b == "tcp-client"
            else f"udp://{unit}:{settings.b_local_port}?bind={own}"
        )

    def _close(self, names: tuple[str, ...]) -> None:
        for name in names:
            self._wire.remark(f"{name} closes")
            if name == "host":
                self._wire.note("configuring")
                self._wire.detach_host()
                self._wire.data.clear()
            elif peer := self._peers.pop(name, None):
                peer.close()
        self._pause(self._patience.idle)

    def _expect_peer(self, step: steps.PeerExpect) -> None:
        line, name, wanted = step.line, step.name, step.wanted
        peer, patience = self._peers[name], self._patience
        fits: list[Fit] = []

        def settled() -> bool:
            received = peer.poll()
            if isinstance(wanted, Pattern):
                fits.append(peer.take(wanted))
                return fits[-1] is not Fit.NOT_YET
            return received if wanted == "quiet" else peer.connected == (wanted == "connected")

        if wanted == "quiet":
            self._timed |= step.seconds is not None
            if self._until(settled, step.seconds or patience.silence):
                raise self._differs(line, f"unexpected bytes on {name}", ["nothing"], peer.unread)
        elif isinstance(wanted, str):  # a unit that is a client takes its own time to call
            if not self._until(settled, patience.answer * (2 if self._rig.emulator else 15)):
                state = "closed" if wanted == "connected" else "connected"
                raise self._differs(line, f"{name} is not {wanted}", [wanted], state)
        elif not self._until(settled, patience.answer) or fits[-1] is Fit.NO:
            problem = f"{'wrong' if peer.unread else 'no'} bytes on {name}"
            raise self._differs(line, problem, [str(wanted)], peer.unread[:300], wanted)

    def _expect_keep_alive(self, step: steps.PeerExpect) -> None:
        """A probe carries no data, so it shows only in the system's count of a connection's segments."""
        peer, seconds = self._peers[step.name], (step.seconds or 0) * max(1, self._patience.scale)
        self._pause(LAST_ACKNOWLEDGEMENT)
        if (before := peer.segments_received) is None:
            raise NotApplicable("keep-alive probes can be counted only on a TCP connection on Linux")
        if not self._until(lambda: peer.segments_received != before, seconds):
            raise self._differs(step.line, f"no keep-alive probe on {step.name}", ["a probe"], "nothing")

    # AT commands

    def _at_action(self, step: steps.AtAction) -> None:
        rig, action = self._rig, step.action
        port = rig.at_port
        try:
            match action:
                case "enter" if rig.no_at_mode:
                    raise NotApplicable(rig.no_at_mode)
                case "enter" | "must enter":
                    port.announce()
                    port.client.enter()
                case "leave":
                    port.client.leave()
                    self._resume()
                case "restart":
                    port.client.restart()
                case "save":
                    self._saved = port.store.snapshot()
                    self._owns_backup |= port.back_up(self._saved)
                case "restore":
                    self._restore()
                case _ if self._reply is None or self._reply.echoed != (action == "echoes"):
                    seen = "an echo" if action != "echoes" else "no echo"
                    raise self._differs(step.line, f"{seen} of the command", [action], seen)
        except NoAnswer as error:
            if action in ("enter", "must enter") and not rig.at_mode_seen:
                rig.no_at_mode = f"{error}; the way in is known only from reports"
            if action == "enter" and rig.no_at_mode:
                raise NotApplicable(rig.no_at_mode) from None
            raise self._differs(step.line, str(error), ["an answer"], "nothing") from None
        rig.at_mode_seen |= port.client.entered

    def _resume(self) -> None:
        """Back on the data path. The last line end of a reply may still be on its way."""
        if self._wire.settings.has("network"):
            self._rig.reconnect()
        self._rig.drain(self._patience.idle)
        if self._saved is None:  # otherwise the steps may have changed the settings
            self._wire.announce(self._rig.bench.device, self._wire.settings)

    def _at_exchange(self, step: steps.AtExchange) -> None:
        try:
            self._reply = self._rig.at_port.client.command(step.command)
        except NoAnswer:
            self._reply, self._rig.at_port.client.entered = None, False
        text = self._reply.text if self._reply else "nothing"
        if not any(fnmatchcase(text.upper(), reply.upper()) for reply in step.replies):
            self._wire.last_sent = step.command.encode() + b"\r"
            raise self._differs(step.line, "the wrong AT reply", list(step.replies), text)

    def _restore(self) -> None:
        saved, self._saved, port = self._saved or {}, None, self._rig.at_port
        try:
            with stopping.shielded():
                port.announce()
                if not port.client.entered:
                    port.client.enter(RESTART_TIME)
                port.store.write(port.store.snapshot(), saved)
                port.client.restart()
                with suppress(Refused):  # a unit whose queries are wrong has failed a scenario for it
                    port.store.verify(saved)
        except (BenchError, Refused) as error:
            advice = port.backup.advice if port.backup else ""
            raise BenchError(f"the settings were not put back: {error}. {advice}") from None
        if self._owns_backup:
            port.restored()

    # The harness as a Modbus slave

    def _registers(self, step: steps.Registers) -> None:
        from analyzer.conformance.language.modbus_peer import ModbusSlave

        slave = self._slave = self._slave or ModbusSlave(self._wire.settings.has("network"))
        self._wire.responder = slave.respond
        if not step.expected:
            slave.set(step.address, step.table, step.start, step.patterns[0].literal())
            return

        def held() -> bytes:
            return slave.get(step.address, step.table, step.start, len(step.patterns[0]))

        if not self._until(
            lambda: any(p.fit(held()) is Fit.YES for p in step.patterns), 3 * self._patience.answer
        ):
            expected = [str(pattern) for pattern in step.patterns]
            raise self._differs(
                step.line, "wrong values in the slave's registers", expected, held(), step.patterns[0]
            )
