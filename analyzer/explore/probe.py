"""Plays messages on a bench, each after the answer to the one before, and has the audit judge them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from io import BytesIO
from typing import BinaryIO

from analyzer.audit.judge import judge
from analyzer.audit.model import Finding, Rules, Stretch, TimedFrame
from analyzer.conformance.bench import preflight
from analyzer.conformance.bench.bench_file import Bench
from analyzer.conformance.bench.player import Mismatch, Player
from analyzer.conformance.bench.rig import Rig
from analyzer.conformance.language import markers
from analyzer.conformance.language.scenario import Scenario
from analyzer.conformance.language.steps import Way
from analyzer.core.clock import now
from analyzer.devices.settings import Settings
from analyzer.explore.messages import RandomMessage, is_risky, stimuli
from analyzer.formats.recording import RecordingWriter
from analyzer.live.simulation import Simulation
from dissectors import Frame
from dissectors.framings.modbus_segments import segment

#: Seconds that the device's model is run after each input, which outlasts its idle gap and packing time.
MODEL_TIME = 0.3
#: Read file record: a request that changes nothing and is too long for one classic frame.
_READ_REQUEST = bytes.fromhex("14 07 06 0001 0000 0001")


class _Collector(RecordingWriter):
    """Keeps the traffic for the audit, besides writing it to a recording if there is one."""

    def __init__(self, file: BinaryIO | None, settings: Settings) -> None:
        super().__init__(file or BytesIO())
        self.stretch = Stretch(settings, 0.0, 0.0)
        self._writing = file is not None

    def host(self, time: float, data: bytes, sent: bool | None) -> None:
        (self.stretch.writes if sent else self.stretch.reads).append((time, data))
        if self._writing:
            super().host(time, data, sent)

    def can(self, time: float, frame: Frame, sent: bool | None) -> None:
        if not frame.error:
            self.stretch.frames.append(TimedFrame(time, frame, sent))
        if self._writing:
            super().can(time, frame, sent)


@dataclass
class PlayResult:
    """`times` says when each message began."""

    findings: list[Finding]
    times: list[float]
    stretch: Stretch


class UnitProbe:
    def __init__(
        self, bench: Bench, record: BinaryIO | None, strict: bool, warn: Callable[[str], None]
    ) -> None:
        self._collector = _Collector(record, bench.declared())
        self.rig = Rig(bench, self._collector, warn)
        self.device, self.declared = bench.device, self.rig.declared
        self.rules = Rules(
            strict, timeout=2.0 * bench.timeout_scale, other_nodes=bool(bench.unrelated_traffic)
        )
        #: How many messages have been played.
        self.played = 0
        self._may_be_out_of_step, self._warn = False, warn
        self._last_written = b""
        #: The IDs, as empty frames, for which the unit may hold half a Modbus message.
        self._half_sent: set[Frame] = set()

    def close(self) -> None:
        self.rig.close()

    def prove_ports(self) -> None:
        """Raises BenchError unless something crosses the unit. The built-in emulator's ports need no proof."""
        if not self.rig.bench.emulated:
            preflight.prove_ports(self.rig, self.declared)
        if not self.may_send_frames(self.declared):
            self._warn(
                "the unit does not acknowledge frames in this mode, so none are sent to it; "
                "if another node does, say unrelated_traffic = true in a bench file"
            )

    def may_send_frames(self, settings: Settings) -> bool:
        """Not if nobody would acknowledge them: the interface would repeat each, and the unit convert it again."""
        return settings.acknowledges or self.rig.wire.ideal or bool(self.rig.bench.unrelated_traffic)

    def enter(self, settings: Settings) -> None:
        """Raises Unsupported."""
        rig = self.rig
        if rig.current != settings:
            ready_at_once = rig.bench.emulated and settings.socket_a == "tcp-server"
            (rig.apply if ready_at_once else rig.enter)(settings)
            self._may_be_out_of_step &= settings.has("commands")
        rig.test_doubt()

    def begin(self) -> Stretch:
        """Collect from now on."""
        wire = self.rig.wire
        self.rig.drain(0)
        self._collector.stretch = Stretch(wire.settings, now(), now(), idle_before=True, idle_after=True)
        wire.start_log()
        return self._collector.stretch

    def put(self, item: bytes | Frame) -> float:
        """Send at once, whatever the lines are still carrying. Returns the time."""
        wire = self.rig.wire
        wire.pump(0)
        moment = now()
        if isinstance(item, Frame):
            self._collector.can(moment, item, True)
            wire.can.send(item)
        else:
            self._collector.host(moment, item, True)
            wire.host.write(item)
        return moment

    def findings(self, stretch: Stretch, *, hasty: bool = True) -> list[Finding]:
        """With `hasty`, the pauses that were left count as long enough, and no trait is held against the unit."""
        rules = replace(self.rules, idle_gap=0.015, learn=False) if hasty else self.rules
        stretch.end = now()
        return sorted(
            (f for tally in judge(stretch, rules).values() for f in tally.findings), key=lambda f: f.time
        )

    def play(
        self, settings: Settings, messages: Sequence[RandomMessage], patience: float, watch: float = 0.0
    ) -> PlayResult:
        """`patience` multiplies the wait for expected output; `watch` is seconds to listen at the end."""
        self._end_messages()
        self.enter(settings)
        self.settle()
        wire, model = self.rig.wire, Simulation(settings)
        stretch, times = self.begin(), []
        timeout, awaited = patience * self.rig.patience.silence, 0
        for message in messages:
            times.append(now())
            if message.way is Way.TO_HOST and not self.may_send_frames(settings):
                continue
            for stimulus in stimuli(settings, message):
                if isinstance(stimulus, Frame):
                    wire.send(stimulus)
                    if message.damage:
                        self._half_sent.add(replace(stimulus, data=b""))
                    awaited += sum(
                        len(out) for out in model.feed(stimulus, MODEL_TIME) if isinstance(out, bytes)
                    )
                    if self._await(lambda: len(wire.data) >= awaited, 0):  # noqa: B023
                        wire.consume(awaited, 0)
                        awaited = 0
                elif not is_risky(self._last_written + b"".join(stimulus)):
                    output = model.feed(b"".join(stimulus), MODEL_TIME)
                    awaited += sum(len(out) for out in output if isinstance(out, bytes))
                    self._write(stimulus, [out for out in output if isinstance(out, Frame)], timeout)
            self._may_be_out_of_step |= message.damage is not None
            self.played += 1
        self._await(lambda: len(wire.data) >= awaited, timeout)
        wire.wait_until(max(wire.now() + self.rig.patience.afterglow / 2, wire.last_heard + 0.003) + watch)
        findings = self.findings(stretch)
        self._may_be_out_of_step |= bool(findings)
        return PlayResult(findings, times, stretch)

    def _await(self, done: Callable[[], bool], timeout: float) -> bool:
        wire = self.rig.wire
        end = wire.free_at + timeout
        wire.pump(0)
        while not done() and wire.now() < end:
            wire.pump(end - wire.now())
        return done()

    def _write(self, pieces: tuple[bytes, ...], expected: list[Frame], timeout: float) -> None:
        wire = self.rig.wire
        wire.pump(0)
        wire.frames.clear()
        wire.write(*pieces)
        self._last_written = b"".join(pieces)[-2:]
        if not expected:
            wire.wait_until(wire.free_at + self.rig.patience.idle * 0.6)
        elif self._await(lambda: len(wire.frames) >= len(expected), timeout):
            wire.consume(0, len(expected))

    def settle(self, anyway: bool = False) -> None:
        """After bad input or a fault, get any frame through, so that the next messages start in step."""
        rig, settings = self.rig, self.rig.wire.settings
        out_of_step, self._may_be_out_of_step = self._may_be_out_of_step, False
        self._end_messages()
        if not (out_of_step or anyway) or Way.TO_CAN not in markers.open_ways(settings):
            return
        if rig.bench.emulated and not settings.has("commands"):
            rig.current = None
            self.enter(settings)
            return
        marker = markers.to_can(settings, 0)
        assert isinstance(marker.stimulus, bytes)
        for nudge in (b"", b"", *markers.nudges(settings), b""):
            if nudge:
                self._write((nudge,), [], 0)
            rig.wire.pump(0)
            frames_before = len(self._collector.stretch.frames)
            self._write((marker.stimulus,), [Frame(0)], rig.patience.idle * 2)
            if len(self._collector.stretch.frames) > frames_before:
                rig.drain(0.003)
                return
        if rig.configurator.automatic:
            rig.enter(settings)

    def _end_messages(self) -> None:
        """A good segmented message on each ID, so that no later one is joined to what is left of a damaged one."""
        wire = self.rig.wire
        if self._half_sent and wire.settings.mode == "modbus":
            for head in self._half_sent:
                for data in segment(_READ_REQUEST, fd=False):
                    wire.send(replace(head, data=data))
            self.rig.drain(self.rig.patience.afterglow)
        self._half_sent.clear()

    def fails(self, scenario: Scenario, settings: Settings) -> bool:
        """Whether the unit departs from a scenario, played as ``check`` plays it."""
        self.enter(settings)
        self.settle()
        self.rig.drain(self.rig.patience.silence)
        self.begin()
        self._may_be_out_of_step = True
        with suppress(Mismatch):
            player = Player(self.rig.wire, self.rig.patience)
            player.play(scenario.steps(settings)[0])
            return self.rules.strict and not player.as_first
        return True
