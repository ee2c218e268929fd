"""Decides whether a difference is the unit's, before it may fail the unit.

The scenario is played again from a clean start. If the difference comes again, it counts, unless another node on
the bus turns out to be its cause. If it does not, the scenario is played on until enough messages have crossed for
a unit that loses one in a few hundred to do so again. A difference that still stands alone is intermittent.
"""

import time
from collections.abc import Callable
from dataclasses import replace

from analyzer.conformance.bench import preflight
from analyzer.conformance.bench.rig import Rig
from analyzer.conformance.record import Result
from analyzer.conformance.run.trial import Playing, Trial
from analyzer.devices.settings import Settings

#: How late, in seconds, and from how many scenarios back, unexpected output is traced to its cause.
LATE, SUSPECTS = 0.6, 8
#: A unit that loses one message in 300 gets through 1,500 unharmed once in 150 tries.
ENOUGH_MESSAGES = 1500
#: A scenario is played at least this often before a difference is called intermittent. Beyond that the playing
#: stops after so many seconds, however few messages have crossed.
FEWEST_PLAYINGS, REPLAY_SECONDS = 3, 8.0
#: Seconds to listen for the sender of a frame that nothing expected. The short time is for a difference that came
#: at once and at the same step both times, which a node that sends only every few seconds could hardly cause.
SHORT_LISTEN, LONG_LISTEN = 1.5, 12.0
#: A node that disturbed two playings sends at least once in the time between them. That is how long it is listened
#: for, with a margin and up to a limit in seconds.
LISTEN_MARGIN, LONGEST_LISTEN = 1.2, 120.0
#: How often each of the long waits may be spent in vain on one bench. A broken unit must not make a run endless.
VAIN_WAITS = 2


class Confirmation:
    """One for each bench. `blame` is given an earlier result, and the playing that shows it to be wrong."""

    def __init__(self, rig: Rig, blame: Callable[[Result, Playing], None] | None) -> None:
        self._rig, self._blame = rig, blame
        self._recent: list[tuple[Result, Trial]] = []
        #: The settings under which a difference has already come again after a restart.
        self._restarted: set[Settings] = set()
        self._listens = dict.fromkeys((SHORT_LISTEN, LONG_LISTEN, LONGEST_LISTEN), 0)

    def remember(self, result: Result, trial: Trial) -> None:
        """Note a finished scenario, whose late output may yet disturb the next."""
        self._recent = [] if result.difference else [*self._recent[-SUSPECTS:], (result, trial)]

    def confirm(self, trial: Trial, first: Playing) -> Playing:
        """The playing by which to judge the scenario. Raises BenchError if other nodes are sending."""
        rig, wire = self._rig, self._rig.wire
        if first.lost:  # the unit has stopped converting, and nothing here can restart it
            return first
        suspects = self._suspects(trial) if first.mismatch and first.mismatch.actual else []
        soon_after_restart, since = rig.restart_may_be_pending, trial.ended
        wire.remark("playing the scenario again from a clean start")
        restarted_late = rig.start_afresh(
            restart=trial.settings not in self._restarted, watch=len(self._restarted) < VAIN_WAITS
        )
        if suspects:
            rig.drain(LATE)
        again = trial.play_until_sure(first.stretch)
        if again.mismatch is None and self._blamed_one_of(suspects):
            return again
        again, played = self._play_on(trial, again)
        self._rule_out_other_nodes(trial, first, again, since)
        if again.mismatch:
            self._restarted.add(trial.settings)
            return replace(again, differed=2, played=played)
        if restarted_late and soon_after_restart:
            return again
        return replace(first, differed=1, played=played, lost=again.lost)

    def _play_on(self, trial: Trial, last: Playing) -> tuple[Playing, int]:
        """Play until a difference comes or enough was tried. Returns the last playing, and how many there were."""
        wire, played = self._rig.wire, 2
        enough, end = (
            wire.sent + ENOUGH_MESSAGES,
            time.monotonic() + REPLAY_SECONDS * self._rig.patience.scale,
        )
        while not (last.mismatch or last.lost) and (
            played < FEWEST_PLAYINGS or (trial.repeatable and wire.sent < enough and time.monotonic() < end)
        ):
            log = list(wire.log)
            last, played = trial.play_until_sure(), played + 1
            if last.mismatch is None:
                wire.log = log
        return last, played

    def _rule_out_other_nodes(self, trial: Trial, first: Playing, again: Playing, since: float) -> None:
        """Traffic too rare to be heard before the run must not fail the unit either. `first` ended at `since`."""
        rig = self._rig
        if rig.bench.emulated or rig.wire.other.tolerated is True:
            return
        ids, limit = (first.unexpected_ids | again.unexpected_ids) - rig.wire.other.ids, LONG_LISTEN
        period = LISTEN_MARGIN * (trial.ended - since)
        if again.mismatch and again.progress != first.progress and period > LONG_LISTEN:
            limit = LONGEST_LISTEN
        elif (
            again.mismatch
            and again.progress == first.progress
            and max(again.seconds, first.seconds) < SHORT_LISTEN / 2
        ):
            ids, limit = ids - trial.own_ids, SHORT_LISTEN
        if ids and self._listens[limit] < VAIN_WAITS:
            self._listens[limit] += 1
            preflight.listen_again(rig, ids, min(limit, max(period, LONG_LISTEN)))

    def _suspects(self, trial: Trial) -> list[tuple[Result, Trial]]:
        """The scenarios that ended just before this one, the latest first."""
        return [
            (result, other)
            for result, other in reversed(self._recent if self._blame else [])
            if other.ended > trial.began - LATE and other.settings == trial.settings
        ]

    def _blamed_one_of(self, suspects: list[tuple[Result, Trial]]) -> bool:
        """If one of these earlier scenarios has late output twice, and no other node sent it, move the blame there."""
        wire = self._rig.wire
        for result, other in suspects:
            log = wire.log
            wire.start_log()
            wire.remark("playing the scenario again, with a long watch")
            replay, since = other.play(watch=LATE), other.ended
            again = replay if replay.lateness is None else other.play(watch=LATE)
            replay_log, wire.log = wire.log, log
            if again.lateness is not None and self._blame:
                self._rule_out_other_nodes(other, replay, again, since)
                self._rig.patience.lateness = 1.5 * again.lateness
                result.wire = replay_log
                self._blame(result, replace(again, differed=2, played=2))
                return True
        return False
