"""Finds out what a driver claims: which framings it speaks, and whether it receives and sends in each.

The driver is started once for each framing, since bytes of another one may put it out of step or crash it. A claim
needs only a sign of trying, so that a driver which garbles every frame fails and is not skipped.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from analyzer.conformance.language import markers
from analyzer.conformance.language.steps import Way
from analyzer.core.patterns import Fit
from analyzer.devices.settings import Settings
from analyzer.drivers.bench import DriverBench, framing_of
from analyzer.drivers.rig import FIRST_ANSWER, READS, START_LIMIT, DriverRig, Hearing
from analyzer.drivers.traffic import SETTINGS_CODES, settings_command
from analyzer.drivers.wire import Ended
from analyzer.errors import BenchError
from dissectors import Frame

#: Seconds for which a driver may read markers and deliver none: at first, and again if no framing worked.
WINDOWS = (1.0, 5.0)
#: Seconds to wait for a frame from a driver that has already ignored one.
SECOND_ASKING = 0.5


@dataclass
class Claim:
    """What a driver did when it was started on a unit with these `settings`."""

    settings: Settings
    hearing: Hearing = Hearing.NOTHING
    #: Whether it opened the port, and whether it kept reading it.
    opened: bool = False
    reads: bool = False
    #: What it wrote when it was asked to send a frame, and the framing in which that is right, if there is one.
    wrote: bytes = b""
    wrote_framing: str = ""
    #: Whether that frame's data was among those bytes, and whether it also printed the frame.
    wrote_data: bool = False
    echoes: bool = False
    #: The settings command that it sent, well formed or not.
    command: bytes = b""
    #: The speed that it gave its port, if that is a pty.
    baud: int | None = None
    #: How it ended, if it did; whether it had been given a frame to send by then; and after how many seconds.
    fate: str = ""
    was_asked: bool = False
    lifetime: float = 0.0
    last_words: str = ""
    #: The ways in which it is to be judged, and those of them in which a marker passes.
    ways: set[Way] = field(default_factory=set)
    working: set[Way] = field(default_factory=set)

    @property
    def commanded(self) -> str:
        """The framing that its settings command chooses."""
        return SETTINGS_CODES.get(self.command[2], "") if self.command else ""

    @property
    def shows_life(self) -> bool:
        """Whether anything shows that it is a driver for this device. A crash does, if our bytes caused it."""
        recognised = self.hearing >= Hearing.RECOGNISABLE or markers.SIGNATURE in self.wrote
        return recognised or bool(self.fate)


class ClaimFinder:
    def __init__(self, bench: DriverBench, rig: DriverRig, warn: Callable[[str], None]) -> None:
        self._bench, self._rig, self._warn = bench, rig, warn
        self._framings = bench.framings()
        self._met: dict[str, Claim] = {}
        #: The claim for which the driver has been left running, if it has.
        self.running: Claim | None = None

    def claims(self) -> dict[str, Claim]:
        """The framings in which the driver is to be judged. Raises BenchError if there is none."""
        names = list(self._framings)
        # Backwards, so that the driver is left running in the framing that is played first.
        groups = [[name] for name in reversed(names)] if self._bench.is_told_framing else [names]
        chosen = {name: self._met[name] for group in groups for name in self._choose(group)}
        if not chosen:
            raise BenchError(self._advice())
        for name, claim in chosen.items():
            tries_to_send = claim.wrote or (claim.fate and claim.was_asked)
            if claim.hearing or claim.reads or claim.fate:
                claim.ways.add(Way.TO_CAN)
            sends_another = claim.wrote_framing in chosen.keys() - {name} and not self._bench.is_told_framing
            if tries_to_send and not sends_another:
                claim.ways.add(Way.TO_HOST)
            passes = {Way.TO_CAN: claim.hearing is Hearing.GOOD, Way.TO_HOST: claim.wrote_framing == name}
            claim.working = {way for way in claim.ways if passes[way]}
        for way, lack in ((Way.TO_CAN, "does not read its port"), (Way.TO_HOST, "sends nothing when asked")):
            if not any(way in claim.ways or claim.fate for claim in chosen.values()):
                self._warn(f"the driver {lack}, so that direction is not tested")
        if any(claim.echoes for claim in chosen.values()):
            self._warn("the driver also prints the frames that it sends; they are passed over")
        for baud, usual in {(claim.baud, claim.settings.baud) for claim in chosen.values()}:
            if baud and baud != usual:
                self._warn(
                    f"the driver's port is at {baud} baud, and a {self._bench.device} leaves the factory "
                    f"at {usual}; a pty works at any rate, so this fails no scenario"
                )
        return chosen

    def _choose(self, names: list[str]) -> list[str]:
        """Those of `names` that the driver speaks. Only an adapter's driver can speak two without being told."""
        for window in WINDOWS:
            for name in names:
                claim = self._met[name] = self._meet(self._framings[name], window)
                if not claim.opened and not claim.fate:
                    return []
                only_this = claim.commanded == name and claim.wrote_framing in ("", name)
                if claim.hearing is Hearing.GOOD and (only_this or not claim.settings.has("commands")):
                    return [name]
                if not claim.reads and not claim.hearing and claim.wrote_framing == name:
                    return [name]
            met = {name: self._met[name] for name in names}
            # Records of one size can be recognised in a driver for the other, so there only a good marker counts.
            if spoken := [
                name
                for name, claim in met.items()
                if claim.hearing >= Hearing.RECOGNISABLE and claim.settings.has("commands")
            ]:
                return spoken
            if any(claim.hearing or claim.fate or not claim.reads for claim in met.values()):
                break

        def evidence(name: str) -> tuple[bool, ...]:
            claim = met[name]
            named = claim.wrote_framing == name, claim.commanded == name
            return claim.hearing >= Hearing.RECOGNISABLE, *named, claim.shows_life

        best = max(names, key=evidence)
        return [best] if met[best].shows_life and not self._ends_by_itself(met[best]) else []

    def _ends_by_itself(self, claim: Claim) -> bool:
        """Whether a driver that ended before it did anything also does so on a silent port, as for a bad option."""
        if not claim.fate or claim.hearing or claim.wrote:
            return False
        wire = self._rig.wire
        wire.reset(claim.settings)
        self._rig.launch()
        try:
            wire.wait_until(wire.now() + 2 * claim.lifetime + WINDOWS[0])
        except Ended:
            return True
        wire.stop()
        return False

    def _meet(self, settings: Settings, window: float) -> Claim:
        rig, wire, claim = self._rig, self._rig.wire, Claim(settings)
        first_answer = FIRST_ANSWER * rig.patience.scale
        is_mute = any(met.hearing and not met.wrote and not met.fate for met in self._met.values())
        wire.reset(settings)
        rig.launch()
        started = wire.now()

        def listen(wake_sender: bool) -> None:
            if rig.offer_markers(window, wake_sender):
                claim.hearing = Hearing.GARBAGE  # at least, should it end before more is known
                claim.hearing = rig.end_offers(first_answer)

        try:
            listen(wake_sender=True)
            if claim.hearing or rig.port_was_used:
                frame, claim.wrote = rig.ask_to_send(SECOND_ASKING if is_mute else first_answer)
                claim.wrote_framing = self._framing_of(frame, claim.wrote)
                claim.wrote_data, claim.echoes = frame.data in claim.wrote, frame in wire.frames
            if not claim.hearing and rig.reads >= READS and claim.wrote_framing == framing_of(settings):
                listen(wake_sender=False)  # it may only now have stopped throwing its input away
        except Ended as ended:
            claim.fate, claim.was_asked = str(ended), bool(wire.other.sent)
            claim.lifetime = wire.now() - started
            if rig.delivered() and not claim.hearing:
                claim.hearing = Hearing.GARBAGE
        claim.opened, claim.reads = bool(claim.hearing) or rig.port_was_used, rig.reads >= READS
        claim.command = settings_command(wire.opening) if settings.has("commands") else b""
        claim.baud = wire.port.baud if claim.opened else None
        self.running = claim if claim.hearing is Hearing.GOOD and not claim.fate else None
        if self.running:
            wire.data.clear()
            wire.frames.clear()
        else:
            wire.stop()
            claim.last_words = wire.last_words()
        return claim

    def _framing_of(self, frame: Frame, data: bytes) -> str:
        """The longer framings come first, since a record of 69 bytes starts like one of 13."""
        for name, settings in reversed(self._framings.items()):
            for form in markers.host_forms(settings, frame):
                if any(form.fit(data[at : at + len(form)]) is Fit.YES for at in range(len(data))):
                    return name
        return ""

    def _advice(self) -> str:
        claim = next(iter(self._met.values()))
        if claim.fate:
            symptom = f"{claim.fate} at its start"
        elif not claim.opened:
            symptom = f"the driver did not use its port within {START_LIMIT * self._rig.patience.scale:g} s"
        else:
            symptom = (
                f"the driver neither receives nor sends a frame in {' or '.join(self._met)}. Check that it is "
                f"one for the {self._bench.device}, and that it prints each frame at once, as a line like 123#1122"
            )
        return f"{symptom}.{claim.last_words}"
