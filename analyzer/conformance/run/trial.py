"""Plays one scenario on a rig, and leaves nothing behind for the next to trip over."""

import re
from contextlib import suppress
from dataclasses import dataclass, field

from analyzer.conformance.bench.player import Mismatch, NotApplicable
from analyzer.conformance.bench.rig import Rig
from analyzer.conformance.language.device_steps import AtAction, Close, Open, Restart
from analyzer.conformance.language.markers import MARKER_ID
from analyzer.conformance.language.scenario import Scenario, adapter_commands
from analyzer.conformance.language.steps import Way, frames_named
from analyzer.conformance.run.device_player import DevicePlayer
from analyzer.core import stopping
from analyzer.devices.settings import Settings
from analyzer.links import BusSettings
from dissectors.frame import format_id

#: How much longer the short waits are each time that a doubtful difference is checked again.
STRETCHES = (1.0, 6.0, 16.0)
#: With other nodes on the bus, their data can pass for ours by chance.
STRETCHES_AMID_TRAFFIC = (1.0, 2.0, 2.0, 6.0, 16.0)
STATUS_REQUEST = 0x04
#: Text this many seconds after a change of settings may be the unit's start-up banner.
BANNER_TIME = 0.3
_TEXT = re.compile(rb"[ -~\r\n]{4}")


@dataclass
class Playing:
    """What one playing showed."""

    mismatch: Mismatch | None = None
    behaviours: list[str] = field(default_factory=list)
    as_first: bool = True
    #: Why it could not be played to its end, if so.
    skipped: str = ""
    #: The ways that worked before it and could not be made to work after it.
    lost: list[Way] = field(default_factory=list)
    #: If the mismatch came during the watch after the last step, how many seconds into it.
    lateness: float | None = None
    #: What went wrong with the bench itself meanwhile, such as an overrun.
    mishap: str = ""
    #: By how much the short waits were lengthened.
    stretch: float = 1.0
    #: How many messages had been sent when the steps ended, and how many seconds they had taken.
    progress: int = 0
    seconds: float = 0.0
    #: The IDs of the frames that no step accounted for.
    unexpected_ids: set[str] = field(default_factory=set)
    #: If a difference was to be confirmed: in how many playings one came, and how many there were.
    differed: int = 0
    played: int = 0


class Trial:
    def __init__(self, rig: Rig, scenario: Scenario, settings: Settings) -> None:
        self._rig, self._scenario, self.settings = rig, scenario, settings
        self._steps, self._cleanup = scenario.steps(settings)
        frames = list(frames_named(self._steps))
        self.own_ids = {frame.id_text for frame in frames} | {format_id(MARKER_ID, e) for e in (False, True)}
        #: What the CAN interface must be set to for these steps.
        self.bus = BusSettings.of(settings).carrying(frames)
        every = self._steps + self._cleanup
        commands = adapter_commands(every) - {STATUS_REQUEST} if settings.has("commands") else set()
        #: Whether the steps leave the unit or the ports in another state than they found.
        self._reconfigures = bool(commands) or any(
            isinstance(step, AtAction | Close | Open | Restart) for step in every
        )
        self.began = self.ended = rig.wire.now()

    @property
    def repeatable(self) -> bool:
        """Whether it may be played hundreds of times: it neither restarts the unit nor writes to its flash."""
        return not self._reconfigures and not self._scenario.stored

    def play_until_sure(self, least_stretch: float = 1.0) -> Playing:
        """A difference that timing or other traffic could explain is tried again with longer pauses."""
        stretches = STRETCHES_AMID_TRAFFIC if self._rig.wire.other.tolerated else STRETCHES
        first, *others = (stretch for stretch in stretches if stretch >= least_stretch)
        self.began = self._rig.wire.now()
        playing = self.play(first)
        for stretch in others:
            if playing.lost or playing.mismatch is None or not playing.mismatch.doubtful:
                break
            self._rig.wire.remark(
                "a short pause or other traffic may be to blame; playing the scenario again"
            )
            playing = self.play(stretch)
        return playing

    def play(self, stretch: float = 1.0, watch: float = 0.0) -> Playing:
        rig, playing, last = self._rig, Playing(stretch=stretch), self._steps[-1].line
        rig.wire.other.begin(self.own_ids)
        rig.wire.mishap, rig.wire.discarded_ids = "", set()
        sent_before, start = rig.wire.sent, rig.wire.now()
        if self._reconfigures:
            rig.current = None  # until the settings are entered again, so that a stop restores them
        player = DevicePlayer(rig, self._scenario.consistent)
        rig.patience.stretch, rig.stragglers, watched_from = stretch, False, None
        try:
            player.play(self._steps)
            if not self._scenario.chatty:
                player.finish(last, with_markers=not self._scenario.resync and not self._reconfigures)
            if watch and not self._scenario.chatty:
                watched_from = rig.wire.now()
                player.watch(last._replace(text="(some time after the last step)"), watch)
        except NotApplicable as reason:
            playing.skipped = str(reason)
        except Mismatch as mismatch:
            playing.mismatch = mismatch
            playing.lateness = None if watched_from is None else rig.wire.now() - watched_from
        except BaseException:
            rig.current = None  # the steps may have left the unit half a frame
            raise
        finally:
            rig.patience.stretch = 1.0
            playing.progress, playing.seconds = rig.wire.sent - sent_before, rig.wire.now() - start
            with stopping.shielded():
                self._clean_up(player)
        playing.behaviours, playing.as_first = player.behaviours, player.as_first
        if playing.mismatch and rig.wire.mishap:
            playing.mishap, playing.mismatch.doubtful = rig.wire.mishap, True
        playing.lost = self._tidy(playing.mismatch is not None)
        playing.unexpected_ids = set(rig.wire.discarded_ids)
        if playing.mismatch and not playing.mismatch.actual and rig.stragglers:  # perhaps late, not lost
            playing.mismatch.doubtful = True
        if playing.mismatch and isinstance(actual := playing.mismatch.actual, bytes) and _TEXT.search(actual):
            playing.mismatch.doubtful |= self.began < rig.restarted + BANNER_TIME and stretch == 1
        self.ended = rig.wire.now()
        return playing

    def _clean_up(self, player: DevicePlayer) -> None:
        try:
            if self._cleanup:
                self._rig.wire.remark("cleaning up")
                with suppress(Mismatch):
                    DevicePlayer(self._rig, consistent=False).play(self._cleanup)
        finally:
            player.close()

    def _tidy(self, differed: bool) -> list[Way]:
        rig, worked = self._rig, self._rig.working
        rig.clear_bus()
        if self._reconfigures:
            rig.enter(self.settings)
            return rig.recover(0, worked) if rig.working != worked else []
        if differed or self._scenario.resync or self._cleanup:
            rig.wire.remark("getting back in step")
            return rig.recover(2 * rig.patience.silence if differed else rig.patience.idle, worked)
        return []
