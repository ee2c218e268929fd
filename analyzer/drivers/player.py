"""Plays a scenario's steps to a driver. docs/drivers.md says what each step means with the roles turned round."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from analyzer.conformance.bench.matching import Attempt, shown
from analyzer.conformance.bench.player import Mismatch, NotApplicable, Player
from analyzer.conformance.language import markers, steps
from analyzer.conformance.language.device_steps import Close, Restart
from analyzer.conformance.language.steps import Line, Step, Way, frames_named
from analyzer.conformance.record import Difference
from analyzer.drivers.claims import WINDOWS, Claim
from analyzer.drivers.rig import FIRST_ANSWER, START_LIMIT, DriverRig, Hearing
from analyzer.drivers.wire import Ended
from analyzer.errors import BenchError
from dissectors import Frame

#: Seconds that a driver gets to connect again.
RECONNECT_TIME = 3.0
LACKS = {Way.TO_CAN: "the driver does not receive", Way.TO_HOST: "the driver does not send"}
NO_RECONNECT = "the driver does not connect again"
_PLAYED = steps.Write | steps.Send | steps.Expect | steps.Either | steps.Nothing | steps.Quiet | steps.Pause


class Crash(Mismatch):
    """The driver's process ended."""


def judges_command(first: Step) -> bool:
    """Whether a scenario that starts with this step is about the settings command."""
    return isinstance(first, steps.Expect | steps.Either) and not any(frames_named([first]))


def _joined(given: Iterable[Step]) -> Iterator[Step]:
    """The steps, with consecutive writes made one."""
    held: steps.Write | None = None
    for step in given:
        if held and isinstance(step, steps.Write):
            *before, last = held.pieces
            held = replace(held, pieces=(*before, last + step.pieces[0], *step.pieces[1:]))
            continue
        if held:
            yield held
        held = step if isinstance(step, steps.Write) else None
        if held is None:
            yield step
    if held:
        yield held


class DriverPlayer(Player):
    """A driver that is not running is started by the first step that needs it."""

    def __init__(self, rig: DriverRig, claim: Claim, consistent: bool) -> None:
        super().__init__(rig.wire, rig.patience, claim.working, consistent)
        self._rig, self._driver, self._claim = rig, rig.wire, claim
        #: The frames that the scenario names, in order.
        self._named: list[Frame] = []

    def play(self, steps: Iterable[Step]) -> None:
        steps = list(_joined(steps))
        self._named = list(frames_named(steps))
        for step in steps:
            with self._crashes(step.line):
                self._step(step)

    def finish(self, line: Line, with_markers: bool) -> None:
        with self._crashes(line._replace(text="(after the last step)")):
            super().finish(line, with_markers)

    @contextmanager
    def _crashes(self, line: Line) -> Iterator[None]:
        try:
            yield
        except Ended as ended:
            side = "host" if isinstance(self._wire.last_sent, Frame) else "can"
            place, writes = (line.file, line.number, line.text), list(self._wire.writes)
            difference = Difference(
                *place, str(ended), side, self._sent(), ["no crash"], "nothing", [], writes
            )
            raise Crash(difference, None, doubtful=False) from None

    def _step(self, step: Step) -> None:
        wire = self._driver
        if isinstance(step, Restart):
            wire.reset(self._claim.settings)
            return
        if isinstance(step, steps.Write | steps.Send) and wire.answered:
            wire.writes.clear()
        if wire.program is None and not isinstance(step, steps.Write):
            self._start_on_waiting_bytes()
        if isinstance(step, Close) and step.names == ("host",):
            self._reconnect()
        elif isinstance(step, _PLAYED | steps.Probe | steps.Discard):
            super()._step(step)
            wire.other.ignores_commands = wire.settings.has("commands")
        else:
            raise NotApplicable(f"the step `{step.line.text}` is only for a unit")

    def begin(self, first: Step, is_ready: bool) -> None:
        """Unless the driver is ready, or the scenario starts it itself, start it and wait until it works.

        A scenario whose `first` step expects bytes gets the settings command that the driver sent at its start.
        """
        wire = self._driver
        with self._crashes(first.line._replace(text="(before the first step)")):
            wire.start_log()
            if not is_ready and not isinstance(first, Restart):
                wire.reset(self._claim.settings)
                self._launch()
                wire.frames.clear()
                wire.start_log()
        wire.mishap = ""
        if judges_command(first):
            wire.data[:], wire.other.ignores_commands = self._claim.command, False
            wire.remark(f"at its start the driver wrote {shown(self._claim.command)}")

    def recover(self, line: Line) -> bool:
        """After a difference: whether the driver is back in step without a restart."""
        try:
            self._wire.drain(self._patience.idle, limit=self._patience.answer)
            for way in self._working:
                self.mark(line, way, timeout=self._patience.silence)
        except (Mismatch, Ended):
            return False
        return True

    def _launch(self) -> Hearing:
        """A driver that cannot be started twice, perhaps for a lock file that it left, has not failed a scenario."""
        rig, wire = self._rig, self._driver
        rig.launch()
        wire.answered = True  # it may wait for the answer to a status request
        try:
            hearing = self._greet()
        except Ended as ended:
            if rig.port_was_used or self._claim.fate:
                raise
            raise BenchError(
                f"when it was started again, {ended} before it used its port.{wire.last_words()}"
            ) from None
        if self._claim.hearing and not hearing and not wire.writes:
            raise BenchError(f"the driver delivers no frame since it was started again.{wire.last_words()}")
        return hearing

    def _start_on_waiting_bytes(self) -> None:
        """After ``restart``, what was sent meanwhile is waiting.

        While it opens its port, a driver may throw away all of that or the start of it. It then gets it again.
        """
        wire, is_good = self._driver, self._launch() is Hearing.GOOD
        lost = len(self._named) - len(wire.frames)
        if is_good and wire.writes and lost > 0 and wire.frames == self._named[lost:]:
            self.behaviours.append("it threw away what was waiting, so that was sent again")
            waiting = b"".join(bytes.fromhex(write.data) for write in wire.writes)
            wire.writes.clear()
            wire.frames.clear()
            self._stimulate(waiting)

    def _greet(self) -> Hearing:
        """Frames that are not markers stay, for the steps to account for."""
        rig, claim, scale = self._rig, self._claim, self._patience.scale
        hearing, last_sent = Hearing.NOTHING, self._wire.last_sent
        is_deaf, is_good = not claim.hearing and not claim.fate, claim.hearing is Hearing.GOOD
        if Way.TO_CAN in claim.ways and rig.offer_markers(0.0 if is_deaf else WINDOWS[-1]):
            hearing = rig.end_offers(self._patience.answer if is_good else self._patience.silence)
        if claim.wrote:
            long_enough = FIRST_ANSWER if hearing else START_LIMIT
            rig.ask_to_send(long_enough * scale, intact=claim.wrote_data)
        self._wire.data.clear()
        self._wire.frames[:] = rig.delivered()
        self._wire.last_sent = last_sent
        return hearing

    def _reconnect(self) -> None:
        """Hang up. To end then, or to stay away, is a matter of choice; to be ended by a fault is not."""
        wire = self._driver
        if not wire.settings.has("network"):
            raise NotApplicable("only a network unit hangs up")
        wire.remark("the unit hangs up")
        wire.port.hang_up()
        end = wire.now() + RECONNECT_TIME * self._patience.scale
        try:
            while not wire.port.is_open:
                if wire.now() > end:
                    raise NotApplicable(NO_RECONNECT)
                wire.pump(end - wire.now())
        except Ended:
            if wire.program and wire.program.fatal_signal not in ("", "SIGPIPE"):
                raise
            raise NotApplicable(NO_RECONNECT) from None
        wire.remark("the driver has connected again")
        self._greet()
        wire.answered = False  # so that a failure also shows what the old connection ended with

    def _stimulate(self, *pieces: bytes | Frame) -> None:
        way = Way.TO_HOST if isinstance(pieces[0], Frame) else Way.TO_CAN
        if way not in self._claim.ways:
            raise NotApplicable(LACKS[way])
        super()._stimulate(*pieces)

    def _pause(self, seconds: float) -> None:
        self._driver.pause(seconds)
        self._packet_open = False

    def _marker(
        self, way: Way, identifier: tuple[int, bool] | None = None, long: bool = False
    ) -> markers.Marker:
        """Always one of 8 bytes, so that a bug in padding fails only the scenarios that are about lengths."""
        return super()._marker(way, identifier, long=True)

    def _sent(self) -> str:
        if isinstance(self._wire.last_sent, bytes):
            return " ".join(write.data for write in self._wire.writes)
        return shown(self._wire.last_sent)

    def _mismatch(self, line: Line, attempts: list[Attempt]) -> Mismatch:
        mismatch = super()._mismatch(line, attempts)
        difference = mismatch.difference
        if difference.expected[0] == "nothing":
            problems = "delivered a frame that was never sent", "wrote bytes that nobody asked for"
        elif mismatch.actual:
            problems = "delivered the wrong frame", "wrote the wrong bytes"
        else:
            problems = "delivered no frame", "wrote nothing"
        problem = f"the driver {problems[difference.side == 'host']}"
        mismatch.difference = replace(difference, problem=problem)
        return mismatch
