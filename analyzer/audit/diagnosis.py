"""Turns what an alignment leaves over into findings.

Between two matches there may be expected items that are missing, and extra output that matches none. An extra that
equals a missing item is *reordered*. One that equals an item already seen is *duplicated*, one that resembles a missing
item is *altered*, and any other is *invented*. A required item that is still missing is *lost*. At the edges of a
capture either half of a pair may be cut off, so that is only counted. A start-up banner is only remarked on.
"""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from math import ceil, inf
from statistics import median
from typing import NamedTuple

from analyzer.audit.alignment import MIN_MATCH, MIN_SAMPLE, Alignment, by_time
from analyzer.audit.banners import BANNER, BANNER_TIME, is_banner
from analyzer.audit.host_input import SHARED_WRITE, TOO_FAST
from analyzer.audit.model import (
    ExpectedOutput,
    Finding,
    FindingKind,
    Stretch,
    Tally,
    UnaskedOutput,
    unpacked,
    usual,
)
from dissectors import Frame

#: Output may be under way at the edge of a capture for this many seconds, or for this many times the unit's latency.
MIN_GRACE, GRACE_LATENCIES = 0.05, 3
#: Seconds after the start in which a unit may hand over what it cached before.
CACHE_TIME = 1.0
#: Seconds in which bad input is named as the cause of invented output. It allows for the idle gap and the latency.
BAD_INPUT_REACH = 0.25
#: How many items near an extra are compared with it. This bounds the work.
NEAR = 8
#: The share of bytes in common that makes an extra an altered frame. One that may be another node's needs well over
#: half, since unrelated frames share flags and length. One that is surely the unit's is a finding in any case.
ALIKE, FAINTLY_ALIKE = 0.6, 0.4
#: How often a unit must convert an optional kind of input to be held to it. One or two matches may be chance.
TIMES_TO_LEARN = 3
#: How many losses of one such kind are remembered, in case the unit is held to it later. This bounds the memory.
MAX_PENDING = 1000
#: Why a frame that is probably the unit's own need not reach the host. Only its exact bytes there show otherwise.
UNKNOWN_ORIGIN = "a frame of unknown origin"
AT_EDGE = "under way at the edge of the capture"
#: Reasons for which a unit may drop input, but may not let it overtake.
KEEP_ORDER = (TOO_FAST, SHARED_WRITE)


@dataclass(slots=True, eq=False)
class ExtraOutput:
    """Bytes `start` to `end` of the output, about one frame, that no expected item matches in order."""

    start: int
    end: int
    time: float
    explained: bool = False
    #: A frame that may be another node's counts against the unit only if it resembles an expected one.
    maybe_foreign: bool = False
    #: Whether, were it another node's, the unit lost it on the way to the host.
    not_forwarded: bool = False


class _Gap(NamedTuple):
    """What lies between two matches, or before the first (`leading`), or after the last (`trailing`)."""

    missing: list[int]
    extras: list[ExtraOutput]
    leading: bool
    trailing: bool


def percentile(ordered: list[float], share: float) -> float:
    """By nearest rank."""
    return ordered[max(0, ceil(share * len(ordered)) - 1)]


def _shared_start(one: bytes, other: bytes) -> int:
    pairs = enumerate(zip(one, other, strict=False))
    return next((at for at, (a, b) in pairs if a != b), min(len(one), len(other)))


def _likeness(one: bytes, other: bytes) -> float:
    """From 0 to 1: the bytes that agree in place or, if some were added or dropped, at the two ends."""
    in_place = sum(a == b for a, b in zip(one, other, strict=False))
    at_ends = _shared_start(one, other) + _shared_start(one[::-1], other[::-1])
    return min(max(in_place, at_ends), len(one), len(other)) / max(len(one), len(other), 1)


class _ByBytes:
    """Looks up expected items by their bytes."""

    def __init__(self, items: Iterable[ExpectedOutput]) -> None:
        self._items: defaultdict[bytes, list[ExpectedOutput]] = defaultdict(list)
        for item in items:
            for form in item.forms:
                self._items[usual(form)].append(item)
        self.lengths = set(map(len, self._items))

    def causes(self, data: bytes, time: float) -> list[ExpectedOutput]:
        """The last few items that can have caused `data` at `time`, the latest first."""
        items = self._items.get(data, [])
        end = bisect_right(items, time, key=by_time)
        early = [item for item in items[end : end + NEAR] if item.time - item.early <= time]
        return items[max(0, end - NEAR) : end][::-1] + early


class Diagnosis:
    """The findings for one way. Mark the `extras` that may be foreign, call `pair_reordered`, and then `finish`.

    `cutter` gives the lengths of the frames in some host bytes, or nothing if it cannot tell.
    """

    def __init__(
        self,
        way: str,
        stretch: Stretch,
        alignment: Alignment,
        forbidden: Sequence[ExpectedOutput] = (),
        cutter: Callable[[bytes], list[int]] = lambda data: [],
    ) -> None:
        self._way, self._stretch, self.alignment, self._cutter = way, stretch, alignment, cutter
        history = alignment.history
        self._expected, self._output, self._rules = alignment.expected, alignment.output, alignment.rules
        self._forbidden, self._bad_input = _ByBytes(forbidden), [item for item in forbidden if not item.forms]
        #: The finding of each lost item, and the time at which each other item came out, rightly or not.
        self.lost: dict[ExpectedOutput, Finding] = {}
        self.arrived: dict[ExpectedOutput, float] = {}
        #: The same for each lost item whose kind the unit may yet prove to convert.
        self.pending: dict[ExpectedOutput, Finding] = {}
        self._pending_counts: Counter[str] = Counter()
        #: The items that show the unit to convert an optional kind of input.
        self.lessons: list[ExpectedOutput] = []
        #: The start and end of each piece of unsolicited output.
        self.unsolicited: list[tuple[int, int]] = []
        first_frame = None
        for item, span in zip(self._expected, alignment.spans, strict=True):
            first_frame = first_frame if item.continues else item.forms
            if span:
                self.arrived[item] = self._output.time_at(span[1] - 1)
                if item.continues and item.forms == first_frame:
                    continue  # it may be the first frame that came out, so it shows nothing of later ones
                learns = item.why_optional and item.learnable and item.time >= stretch.history.judged_until
                if learns and self._output.data[span[0] : span[1]] in map(usual, item.forms):
                    self.lessons.append(item)
        self._times_converted = history.converted + Counter(item.why_optional for item in self.lessons)
        latencies = [time - item.time for item, time in self.arrived.items()]
        self.tally = Tally(latencies=latencies)
        # The 99th percentile passes over a rare stall. A negative latency shows how far two clocks are apart.
        seen = latencies or [0.0]
        slowest = max(percentile(sorted(seen), 0.99), -median(seen[:MIN_SAMPLE]), history.slowest)
        grace = max(MIN_GRACE, GRACE_LATENCIES * slowest) + stretch.settings.pack_time / 1000
        #: Before the one time and after the other, the capture may lack a frame's other side.
        self._opening = -inf if stretch.idle_before else stretch.start + grace
        self._closing = (
            inf if stretch.idle_after else stretch.end - (MIN_GRACE if stretch.unfinished else grace)
        )
        self._gaps = list(self._find_gaps())
        self.extras = [extra for gap in self._gaps for extra in gap.extras]

    @cached_property
    def _by_bytes(self) -> _ByBytes:
        return _ByBytes(self._expected)

    def _required(self, item: ExpectedOutput) -> bool:
        learned = item.learnable and self._times_converted[item.why_optional] >= TIMES_TO_LEARN
        return not item.why_optional or (self._rules.learn and learned)

    def _bytes(self, extra: ExtraOutput) -> bytes:
        return self._output.data[extra.start : extra.end]

    def _shown(self, data: bytes) -> bytes | Frame:
        return unpacked(data) if self._output.framed else data

    def _find_gaps(self) -> Iterator[_Gap]:
        size, at = len(self._output.data), 0
        missing: list[int] = []
        for number, span in enumerate([*self.alignment.spans, (size, size)]):
            if span is None:
                missing.append(number)
                continue
            if missing or span[0] > at:
                extras = list(self._cut(at, span[0], missing))
                yield _Gap(missing, extras, leading=at == 0, trailing=number == len(self._expected))
                missing = []
            at = span[1]

    def _cut(self, at: int, end: int, missing: list[int]) -> Iterator[ExtraOutput]:
        """Cuts extra output into frames: by the missing items' sizes if they add up, by the framing, or by reads."""
        output = self._output
        edges, edges_are_sure = output.edges(at, end), output.framed
        if not output.framed and end > at:
            items = [self._expected[number] for number in missing]
            sizes = [len(item.forms[0]) for item in items if not item.why_optional or len(items) == 1]
            edges_are_sure = sum(sizes) == end - at
            if sizes := sizes if edges_are_sure else self._cutter(output.data[at:end]):
                edges = list(accumulate(sizes, initial=at))
        while (at := self._past_unsolicited(at, end)) < end:
            later = bisect_right(edges, at)
            stop = min(edges[later], end) if later < len(edges) else end
            stop = stop if edges_are_sure else self._known_end(at, stop, end)
            yield ExtraOutput(at, stop, output.time_at(at))
            at = stop

    def _past_unsolicited(self, at: int, end: int) -> int:
        edges = list(self.alignment.past_unsolicited(at))
        self.unsolicited += [span for span in pairwise(edges) if span[0] < end]
        return edges[-1]

    def _known_end(self, at: int, stop: int, end: int) -> int:
        """The end of an expected item that starts at `at`; or else `stop`, or where unsolicited output starts."""
        output, time = self._output, self._output.time_at(at) + self._rules.skew
        for size in sorted(self._by_bytes.lengths, reverse=True):
            whole = at + size in (stop, end) or (size >= MIN_MATCH and at + size < end)
            if whole and self._by_bytes.causes(output.data[at : at + size], time):
                return at + size
        starts = [output.find(form, at + 1, stop) for form in self.alignment.unsolicited]
        return min([stop, *(start for start in starts if start > 0)])

    def _report(self, kind: FindingKind, item: ExpectedOutput | None, extra: ExtraOutput | None) -> Finding:
        finding = Finding(kind, self._way, 0.0)
        if extra:
            finding.time = finding.output_time = extra.time
            self._add_actual(finding, extra)
        if item:
            finding.time, finding.input = item.time, item.source
            if kind is FindingKind.INVENTED:
                finding.detail = item.why_optional or item.why_forbidden
            else:
                finding.expected.append(self._shown(item.usual))
        self.tally.findings.append(finding)
        return finding

    def _add_actual(self, finding: Finding, extra: ExtraOutput) -> None:
        extra.explained = True
        finding.actual.append(self._shown(self._bytes(extra)))

    def _may_cause(self, item: ExpectedOutput, extra: ExtraOutput) -> bool:
        timely = -item.early - self._rules.skew <= extra.time - item.time <= self._rules.timeout
        return timely and (not extra.maybe_foreign or self._required(item))

    def pair_reordered(self) -> None:
        """Explains each extra that is exactly a missing item."""
        if not self.extras or len(self.arrived) == len(self._expected):
            return
        missing = _ByBytes(item for item in self._expected if item not in self.arrived)
        for extra in self.extras:
            for item in missing.causes(self._bytes(extra), extra.time + self._rules.skew):
                inside = all(self._opening < time < self._closing for time in (item.time, extra.time))
                if item not in self.arrived and self._may_cause(item, extra) and (inside or not item.early):
                    self.arrived[item], extra.explained = extra.time, True
                    if self._required(item) or item.why_optional in KEEP_ORDER:
                        self._report(FindingKind.REORDERED, item, extra)
                    break

    def finish(self, first_input: float, at_work: Sequence[float] = ()) -> Tally:
        """Explains or reports all that is left.

        `first_input` is when the first thing went in on this way, and `at_work` when output came on the other.
        """
        opening, closing = self._opening, self._closing
        cached_until = max(opening, min(first_input, self._stretch.start + CACHE_TIME))
        uneven = self._rules.two_logs or self._stretch.resumed  # one side was recorded before the other
        input_unsure = uneven or any(i.early and i.why_optional != UNKNOWN_ORIGIN for i in self._expected)
        for gap in self._gaps:
            extras = [extra for extra in gap.extras if not extra.explained]
            missing = [self._expected[n] for n in gap.missing if self._expected[n] not in self.arrived]
            for extra in extras:
                at_end = gap.trailing and extra.time > closing
                if at_end and (input_unsure or self._is_cut_off(extra, missing)):
                    self._count_at_edge(extra)
                elif not (gap.leading and extra.time < opening and input_unsure):
                    self._report_duplicate_or_forbidden(extra, missing)
            self._pair_altered([extra for extra in extras if not extra.explained], missing)
            if not self._output.framed:
                self._remark_on_banners([extra for extra in extras if not extra.explained], gap, at_work)
            for extra in extras:
                if not extra.explained and gap.leading and extra.time < cached_until:
                    self._count_at_edge(extra)
                elif not extra.explained and not extra.maybe_foreign:
                    self._report(FindingKind.INVENTED, self._bad_input_before(extra), extra)
            for number in gap.missing:
                item, moved = self._expected[number], number in self.alignment.displaced
                at_start = (gap.leading or moved) and item.time < opening and (item.early > 0 or uneven)
                if item not in self.arrived:
                    self._report_lost(number, at_start or ((gap.trailing or moved) and item.time > closing))
        return self.tally

    def _remark_on_banners(self, extras: list[ExtraOutput], gap: _Gap, at_work: Sequence[float]) -> None:
        """Takes the extras that follow each other within `BANNER_TIME` together, as the lines of one text."""
        output, texts = self._output, list[list[ExtraOutput]]()
        for extra in extras:
            if texts and texts[-1][-1].end == extra.start and extra.time - texts[-1][0].time < BANNER_TIME:
                texts[-1].append(extra)
            else:
                texts.append([extra])
        for number, text in enumerate(texts):
            start, time, data = text[0].start, text[0].time, output.data[text[0].start : text[-1].end]
            worked = max([self.alignment.history.last_output, *at_work[: bisect_right(at_work, time)][-1:]])
            silence = time - max(worked, output.time_at(start - 1) if start else -inf)
            first = gap.leading and not number and worked == -inf
            if is_banner(data, self._stretch.settings, silence, first=first, repeated=number > 0):
                self.tally.remarks.append(UnaskedOutput(time, BANNER, data))
                for extra in text:
                    extra.explained = True

    def _is_cut_off(self, extra: ExtraOutput, missing: list[ExpectedOutput]) -> bool:
        last = extra.end == len(self._output.data)
        return last and any(item.usual.startswith(self._bytes(extra)) for item in missing)

    def _count_at_edge(self, extra: ExtraOutput) -> None:
        if not extra.maybe_foreign:
            extra.explained = True
            self.tally.lawful_losses.append((extra.time, AT_EDGE))

    def _report_duplicate_or_forbidden(self, extra: ExtraOutput, missing: list[ExpectedOutput]) -> None:
        """Blames the latest input that gives these bytes, unless a still later one that is missing resembles them."""
        data, time, timeout = self._bytes(extra), extra.time + self._rules.skew, self._rules.timeout
        causes: list[tuple[ExpectedOutput, FindingKind]] = []
        if extra.not_forwarded or not extra.maybe_foreign:
            seen = (item for item in self._by_bytes.causes(data, time) if item in self.arrived)
            recent = [item for item in seen if abs(extra.time - self.arrived[item]) <= timeout]
            causes += [(item, FindingKind.DUPLICATED) for item in recent[:1]]
        if not extra.maybe_foreign:
            recent = [
                item for item in self._forbidden.causes(data, time) if extra.time - item.time <= timeout
            ]
            causes += [(item, FindingKind.INVENTED) for item in recent[:1]]
            if causes and (bad := self._bad_input_before(extra)):
                causes.append((bad, FindingKind.INVENTED))
        if causes:
            cause, kind = max(causes, key=lambda each: each[0].time)
            count = bisect_right(missing, time, key=by_time)
            later = (item for item in missing[max(0, count - NEAR) : count] if item.time > cause.time)
            if not any(self._may_cause(i, extra) and _likeness(data, i.usual) > ALIKE for i in later):
                self._report(kind, cause, extra)

    def _bad_input_before(self, extra: ExtraOutput) -> ExpectedOutput | None:
        count = bisect_right(self._bad_input, extra.time, key=by_time)
        recent = count and extra.time - self._bad_input[count - 1].time < BAD_INPUT_REACH
        return self._bad_input[count - 1] if recent else None

    def _pair_altered(self, extras: list[ExtraOutput], missing: list[ExpectedOutput]) -> None:
        """Pairs extras, in order, with the missing items that they are most like. One message is one finding."""
        missing = [item for item in missing if item.why_optional != UNKNOWN_ORIGIN]
        required = [item for item in missing if self._required(item)]
        one_each = len(required) == len(extras) and not any(extra.maybe_foreign for extra in extras)
        first, finding = 0, None
        previous: ExtraOutput | None = None
        for position, extra in enumerate(extras):
            data, latest = self._bytes(extra), bisect_right(missing, extra.time, key=by_time)
            best, best_score = None, ALIKE if extra.maybe_foreign else FAINTLY_ALIKE
            near = {*range(first, first + NEAR), *range(max(first, latest - NEAR), latest + NEAR)}
            for number in sorted(near):
                if number < len(missing) and self._may_cause(item := missing[number], extra):
                    score = max(_likeness(data, usual(form)) for form in item.forms)
                    if one_each and item is required[position]:  # standing in its place is evidence enough
                        score += ALIKE
                    if score > best_score:
                        best, best_score = number, score
            if best is not None:
                item, first, previous = missing[best], best + 1, extra
                self.arrived[item] = extra.time
                if finding and item.continues and finding.input is item.source:
                    finding.expected.append(self._shown(item.usual))
                    self._add_actual(finding, extra)
                else:
                    finding = self._report(FindingKind.ALTERED, item, extra)
            elif finding and previous and latest <= first and self._continues(previous, extra):
                self._add_actual(finding, previous := extra)

    def _continues(self, previous: ExtraOutput, extra: ExtraOutput) -> bool:
        """Whether `extra` is the rest of an altered frame: more bytes, or another frame with its ID."""
        same_id = not self._output.framed or self._bytes(previous)[:4] == self._bytes(extra)[:4]
        return same_id and previous.end == extra.start and extra.time - previous.time < MIN_GRACE

    def _report_lost(self, number: int, at_edge: bool) -> None:
        item = self._expected[number]
        if not self._required(item):
            self.tally.lawful_losses.append((item.time, item.why_optional))
            may_count = item.learnable and not at_edge and item.time >= self._stretch.history.judged_until
            if (
                may_count
                and self._stretch.unfinished
                and self._pending_counts[item.why_optional] < MAX_PENDING
            ):
                self._pending_counts[item.why_optional] += 1
                expected = [self._shown(item.usual)]
                self.pending[item] = Finding(FindingKind.LOST, self._way, item.time, item.source, expected)
        elif at_edge:
            self.tally.lawful_losses.append((item.time, AT_EDGE))
        elif item.continues and (finding := self.lost.get(self._expected[number - 1])):
            finding.expected.append(self._shown(item.usual))
            self.lost[item] = finding
        else:
            self.lost[item] = self._report(FindingKind.LOST, item, None)
