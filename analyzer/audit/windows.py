"""Judges a stretch of any length a window at a time, so that memory stays flat and findings come as they are sure.

Say a window holds the traffic up to second 60, and output may take 2 s. What went in before second 58 has had its
chance, so the verdict on it stands. The next window starts at about second 56: those two seconds have been judged, but
a duplicate or a late frame may refer to them. Each side is cut where the judge paired it with the other, so the next
window starts in step even if the unit never rests. What else it must know goes in a `History`.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from math import inf

import numpy as np

from analyzer.audit.diagnosis import CACHE_TIME, MAX_PENDING, TIMES_TO_LEARN, Diagnosis
from analyzer.audit.host_input import END_OF_PACKET
from analyzer.audit.judge import Judgement
from analyzer.audit.matches import matches_of
from analyzer.audit.model import (
    TO_CAN,
    TO_HOST,
    AdapterState,
    Finding,
    History,
    Rules,
    Stretch,
    TimedFrame,
    UnaskedOutput,
    WayHistory,
)
from analyzer.audit.outages import part_between
from analyzer.audit.sides import Collector, Part, Pieces, Sides
from analyzer.audit.thinning import Thinned, thinned
from dissectors.streams.bulk.arrays import Array

UNKNOWN_MODE = "after a command for the adapter's transparent or offline mode, which is not audited"
#: A window is judged once it has this many packets, and this many times as many as the last one left to it.
WINDOW_SIZE, GROWTH = 1 << 16, 4
#: In traffic that repeats itself, a queue that grows looks like losses. It gets this many timeouts to drain, unless the
#: window comes to hold more packets than this.
DRAINING_TIMEOUTS, MAX_WAITING = 30, 1 << 18


@dataclass
class WayVerdict:
    """What has become sure of one way through the unit."""

    findings: list[Finding] = field(default_factory=list)
    latencies: Array = field(default_factory=lambda: np.zeros(0))
    excused: Counter[str] = field(default_factory=Counter)
    remarks: list[UnaskedOutput] = field(default_factory=list)
    #: Losses that earlier verdicts excused, with the reasons, and that are findings now that the unit is better known.
    revised: list[tuple[str, Finding]] = field(default_factory=list)


@dataclass
class WindowResult:
    """The result for the time from the verdict before to `until`."""

    until: float
    ways: dict[str, WayVerdict] = field(default_factory=lambda: {TO_CAN: WayVerdict(), TO_HOST: WayVerdict()})
    #: The frames that the unit sent, if they were asked for.
    own_frames: list[TimedFrame] = field(default_factory=list)


class WindowJudge:
    """Give it the parts of a capture in order. With `find_own`, each verdict lists the frames that the unit sent."""

    def __init__(
        self, rules: Rules, size: float = WINDOW_SIZE, *, bulk: bool = True, find_own: bool = False
    ) -> None:
        self._rules, self._size, self._bulk, self._find_own = rules, size, bulk and not find_own, find_own
        self._traffic = Collector()
        #: The stretch under way, and the adapter as the one before left it.
        self._stretch: Stretch | None = None
        self._adapter: AdapterState | None = None
        self._begin()

    def _begin(self) -> None:
        self._stretch, self._history, self._limit, self._unknown = None, History(), self._size, False
        self._pending: dict[str, list[tuple[str, Finding]]] = {TO_CAN: [], TO_HOST: []}
        #: How many bytes were written between the line's last rest and the window.
        self._since_rest = 0

    def verdicts(self, parts: Iterable[Part]) -> Iterator[WindowResult]:
        return (verdict for part in parts if (verdict := self.add(part)))

    def add(self, part: Part) -> WindowResult | None:
        """Judges the window if it is full, or if `part` ends the stretch."""
        stretch, verdict = part.stretch, None
        if self._unknown:
            verdict = WindowResult(stretch.end)
            verdict.ways[TO_CAN].excused[UNKNOWN_MODE] += len(part.sides)
        elif not stretch.skipped and (self._stretch is not None or len(part.sides)):
            if self._stretch is None and self._adapter:
                self._history.adapter = _resumed(self._adapter, stretch)
            self._stretch = stretch
            self._traffic.add(part.sides)
            if not stretch.unfinished or self._traffic.count >= self._limit:
                verdict = self.judge()
        if not stretch.unfinished:
            self._begin()
        return verdict

    def judge(self) -> WindowResult | None:
        """Judges the window now, however little it holds."""
        if self._stretch is None or self._unknown:
            return None
        window = Part(replace(self._stretch, history=self._history), self._traffic.take())
        view, judgement, matches = self._judged(window)
        adapter, unjudged = judgement.prediction.adapter, 0
        if adapter and adapter.unknown_from < inf:
            known = part_between(window, -inf, adapter.unknown_from)
            known.stretch.unfinished, self._unknown = False, True
            window, unjudged = known, len(window.sides) - len(known.sides)
            view, judgement, matches = self._judged(window)
        since = self._history.judged_until
        until = (
            max(since, self._sure_until(window, view, judgement, matches))
            if window.stretch.unfinished
            else inf
        )
        verdict = WindowResult(min(until, window.stretch.end))
        for way, diagnosis in judgement.ways.items():
            verdict.ways[way] = self._way_verdict(way, diagnosis, matches[way], until)
        verdict.ways[TO_CAN].excused += Counter({UNKNOWN_MODE: unjudged})
        if self._find_own:
            verdict.own_frames = [each for each in judgement.own_frames() if since <= each.time < until]
        if window.stretch.unfinished:
            self._carry_over(window, judgement, matches, until)
        elif adapter and (self._history.adapter or adapter.states[1:]):
            self._adapter = adapter.states[-1]
        return verdict

    def _judged(self, window: Part) -> tuple[Thinned, Judgement, dict[str, Array]]:
        """What the judge was shown, its judgement, and all the window's matches."""
        view = thinned(window, self._rules) if self._bulk else Thinned(window.sides)
        while True:
            stretch = replace(window.stretch, history=self._history_for(window, view))
            judgement, size = (
                Judgement(Part(stretch, view.sides).listed(), self._rules),
                len(view.sides.reads.data),
            )
            matches = {way: view.in_window(way, matches_of(judgement, way, size)) for way in judgement.ways}
            if all(view.is_confirmed(way, found) for way, found in matches.items()):
                return (
                    view,
                    judgement,
                    {way: np.append(found, view.left_out[way]) for way, found in matches.items()},
                )
            view = Thinned(window.sides)

    def _history_for(self, window: Part, view: Thinned) -> History:
        """The history, with what the judge would have learnt from the frames that it is not shown."""
        history = replace(self._history, ways=dict(self._history.ways), since_rest={0: self._since_rest})
        for way, matches in view.left_out.items():
            if len(latencies := matches["came"] - matches["time"]):
                slowest = max(history.ways[way].slowest, _slowest(latencies))
                history.ways[way] = replace(history.ways[way], slowest=slowest)
                history.fastest = min(history.fastest, latencies.min()) if way == TO_CAN else history.fastest
        if view.written is not None and window.stretch.settings.has("packet-length"):
            resumes = (np.diff(view.written, prepend=-2) > 1).nonzero()[0]
            counts = self._written_since_rest(window, view.written[resumes])
            history.since_rest = dict(zip(resumes.tolist(), counts.tolist(), strict=True))
        return history

    def _written_since_rest(self, window: Part, offsets: Array) -> Array:
        """For these offsets in the writes, how many bytes came before since the line last rested."""
        writes, byte_time = window.sides.writes, window.stretch.settings.byte_time
        rests = writes.ends[:-1][np.diff(writes.times) > (writes.sizes[:-1] + END_OF_PACKET) * byte_time]
        rests = np.concatenate([[-self._since_rest], rests, [len(writes.data)]])
        counts: Array = offsets - rests[rests.searchsorted(offsets, "right") - 1]
        return counts

    def _reach(self, stretch: Stretch) -> float:
        """The seconds over which one packet can bear on the verdict on another."""
        rules = self._rules
        return (
            max(rules.timeout, CACHE_TIME)
            + rules.skew
            + 2 * rules.idle_gap
            + stretch.settings.pack_time / 1000
        )

    def _sure_until(
        self, window: Part, view: Thinned, judgement: Judgement, matches: dict[str, Array]
    ) -> float:
        """The time before which nothing that is still to come can change a verdict."""
        stretch = window.stretch
        recent = stretch.end - self._reach(stretch)
        drained = max(self._history.judged_until, stretch.end - DRAINING_TIMEOUTS * self._rules.timeout)
        times = [recent]
        for way, diagnosis in judgement.ways.items():
            times += [f.time for f in diagnosis.tally.findings if (f.output_time or -inf) >= recent]
            if len(fresh := matches[way]["time"][matches[way]["came"] >= recent]):
                times.append(float(fresh.min()))
                if len(window.sides) < MAX_WAITING:
                    times += [
                        time for time in diagnosis.alignment.doubts + view.doubts[way] if time >= drained
                    ]
        return min(times)

    def _way_verdict(self, way: str, diagnosis: Diagnosis, matches: Array, until: float) -> WayVerdict:
        since, tally, converted = (
            self._history.judged_until,
            diagnosis.tally,
            self._history.ways[way].converted,
        )
        verdict = WayVerdict(
            [finding for finding in tally.findings if since <= finding.time < until],
            (matches["came"] - matches["time"])[(matches["time"] >= since) & (matches["time"] < until)],
            Counter(reason for time, reason in tally.lawful_losses if since <= time < until),
            [remark for remark in tally.remarks if since <= remark.time < until],
        )
        converted.update(item.why_optional for item in diagnosis.lessons if item.time < until)
        pending, self._pending[way], counts = self._pending[way], [], Counter[str]()
        for reason, finding in pending + [each for each in tally.pending if each[1].time < until]:
            counts[reason] += 1
            if converted[reason] >= TIMES_TO_LEARN:
                verdict.revised.append((reason, finding))
            elif counts[reason] <= MAX_PENDING:
                self._pending[way].append((reason, finding))
        return verdict

    def _carry_over(
        self, window: Part, judgement: Judgement, matches: dict[str, Array], until: float
    ) -> None:
        """Keeps the traffic that the next window needs, and sums up the rest in the history."""
        (stretch, sides), history = window, self._history
        start = needed = until - self._reach(stretch)
        for found in matches.values():
            start = found["time"][found["came"] >= needed].min(initial=start)
        history.judged_until = until
        if start > stretch.start + self._reach(
            stretch
        ):  # or the rules for the start of a capture still apply
            to_can, to_host = matches[TO_CAN], matches[TO_HOST]
            kept = sides.frames.time >= to_host["began"][to_host["time"] >= start].min(initial=start)
            kept[to_can["output_start"]] = to_can["time"] >= start
            written, read = (
                _cut(sides.writes, to_can, "input", start),
                _cut(sides.reads, to_host, "output", start),
            )
            self._since_rest = int(self._written_since_rest(window, np.array([written]))[0])
            writes, reads = (
                sides.writes.cut(written, len(sides.writes.data)),
                sides.reads.cut(read, len(sides.reads.data)),
            )
            sides = Sides(writes, reads, sides.frames.select(kept))
            for way, found in matches.items():
                _remember(history.ways[way], found, start, judgement.ways[way].alignment.typical)
            history.fastest = (to_can["came"] - to_can["time"]).min(initial=history.fastest)
            if adapter := judgement.prediction.adapter:
                history.adapter = [history.adapter, *(s for s in adapter.states[1:] if s.since < start)][-1]
        self._traffic.add(sides)
        self._limit = max(self._size, min(GROWTH * len(sides), len(sides) + MAX_WAITING))


def _resumed(state: AdapterState, stretch: Stretch) -> AdapterState:
    """The adapter keeps its ID list from one stretch to the next, and over an outage all its settings."""
    model = copy(state.model)
    if not stretch.continued and stretch.settings.has("commands"):
        model.configure(stretch.settings)
        model.manual_bitrate = None
    return AdapterState(-inf, model, True)


def _slowest(latencies: Array) -> float:
    rank = len(latencies) * 99 // 100
    return float(np.partition(latencies, rank)[rank])


def _cut(pieces: Pieces, matches: Array, name: str, time: float) -> int:
    """The offset that is nearest to `time`, and between the matches of earlier input and of later."""
    earlier = matches["time"] < time
    lowest = matches[f"{name}_end"][earlier].max(initial=0)
    return int(matches[f"{name}_start"][~earlier].min(initial=max(lowest, pieces.offset_at(time))))


def _remember(history: WayHistory, matches: Array, start: float, typical: float | None) -> None:
    history.last_output = float(matches["came"][matches["time"] < start].max(initial=history.last_output))
    history.typical = typical
    if len(matches):
        history.slowest = _slowest(matches["came"] - matches["time"])
