"""Names what an alignment leaves over: dues with no output, and output with no due."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from math import inf
from statistics import median

from analyzer.analysis.audit.alignment import EVIDENCE, Alignment
from analyzer.analysis.audit.host_input import SHARED_WRITE, TOO_FAST
from analyzer.analysis.audit.model import Due, Finding, Kind, Stretch, Tally, percentile, unpacked, usual
from dissectors import Frame

#: Seconds that output may be under way at the edge of a capture, unless the unit is seen to be slower.
LEAST_GRACE = 0.05
#: Seconds after the start in which a unit may hand over what it kept from before.
BACKLOG = 1.0
#: How many dues near a piece of wrong output are compared with it.
NEAR = 8
#: The share of bytes in common that makes output an altered frame: if it may be another node's, and if not.
ALIKE, FAINTLY_ALIKE = 0.6, 0.4
#: How often a unit must convert a kind of input to be held to converting it.
TRAIT_PROOF = 3
#: The excuse of a frame that is probably the unit's own. Only its exact bytes on the host side show otherwise.
OVERHEARD = "a frame of unknown origin"
AT_EDGE = "under way at the edge of the capture"
#: Excuses for dropping input that are none for letting it overtake.
KEEP_ORDER = (TOO_FAST, SHARED_WRITE)

#: Cuts host bytes into the lengths of their frames; empty if it cannot tell.
Cutter = Callable[[bytes], list[int]]


@dataclass(slots=True, eq=False)
class Stray:
    """Output that no due accounts for in order."""

    start: int
    end: int
    time: float
    #: Whether it has been explained.
    settled: bool = False
    #: A frame that may be another node's counts against the unit only if it resembles something due.
    doubtful: bool = False
    #: Whether, were it another node's, the unit lost it on the way to the host.
    owed: bool = False


@dataclass(slots=True)
class _Gap:
    missing: list[int]
    strays: list[Stray] = field(default_factory=list)


def _shared_start(one: bytes, other: bytes) -> int:
    pairs = enumerate(zip(one, other, strict=False))
    return next((at for at, (a, b) in pairs if a != b), min(len(one), len(other)))


def likeness(one: bytes, other: bytes) -> float:
    in_place = sum(a == b for a, b in zip(one, other, strict=False))
    at_ends = _shared_start(one, other) + _shared_start(one[::-1], other[::-1])
    return min(max(in_place, at_ends), len(one), len(other)) / max(len(one), len(other), 1)


class _Index:
    """Dues by the bytes of their output."""

    def __init__(self, dues: Iterable[Due]) -> None:
        self._dues: defaultdict[bytes, list[Due]] = defaultdict(list)
        for due in dues:
            for form in due.forms:
                self._dues[usual(form)].append(due)
        self.lengths = set(map(len, self._dues))

    def before(self, data: bytes, time: float) -> list[Due]:
        """The last few with this output that can have caused it at `time`, the latest first."""
        dues = self._dues.get(data, [])
        end = bisect_right(dues, time, key=lambda due: due.time)
        overheard = [due for due in dues[end : end + NEAR] if due.time - due.early <= time]
        return dues[max(0, end - NEAR) : end][::-1] + overheard


class Diagnosis:
    """`barred` is input that must not come out, each with the reason as its excuse; bad input has no forms.

    The caller may doubt `strays` before `pair_reordered`, and settle them before `finish`.
    """

    def __init__(
        self,
        way: str,
        stretch: Stretch,
        alignment: Alignment,
        barred: Sequence[Due] = (),
        cutter: Cutter | None = None,
    ) -> None:
        self.tally = Tally()
        #: The lost dues, each with its finding.
        self.lost: dict[Due, Finding] = {}
        self._way, self._alignment, self._barred, self._cutter = way, alignment, barred, cutter
        self._dues, self._output, self._rules = alignment.dues, alignment.output, alignment.rules
        #: When each due came out, rightly or not.
        self.came: dict[Due, float] = {}
        for due, place in zip(self._dues, alignment.places, strict=True):
            if place:
                self.came[due] = self._output.time_at(place[1] - 1)
        self.tally.paired = len(self.came)
        self.tally.latencies = [time - due.time for due, time in self.came.items()]
        self._traits = Counter(
            due.excuse
            for due, place in zip(self._dues, alignment.places, strict=True)
            if due.trait and place and self._output.data[place[0] : place[1]] in map(usual, due.forms)
        )
        self._rejected = [due for due in barred if not due.forms]
        self._stretch, grace = stretch, self._grace(stretch)
        #: Before the one and after the other, the capture may lack a frame's other side.
        self._opening = -inf if stretch.idle_before else stretch.start + grace
        self._closing = inf if stretch.idle_after else stretch.end - grace
        self._known: _Index | None = None
        self._gaps = list(self._find_gaps())
        self.strays = [stray for gap in self._gaps for stray in gap.strays]

    @property
    def _index(self) -> _Index:
        if self._known is None:
            self._known = _Index(self._dues)
        return self._known

    def _required(self, due: Due) -> bool:
        return not due.excuse or (self._rules.learn and due.trait and self._traits[due.excuse] >= TRAIT_PROOF)

    def _bytes(self, stray: Stray) -> bytes:
        return self._output.data[stray.start : stray.end]

    def _shown(self, data: bytes) -> bytes | Frame:
        return unpacked(data) if self._output.framed else data

    def _find_gaps(self) -> Iterator[_Gap]:
        size, at = len(self._output.data), 0
        missing: list[int] = []
        for number, place in enumerate([*self._alignment.places, (size, size)]):
            if place is None:
                missing.append(number)
                continue
            if missing or place[0] > at:
                yield _Gap(missing, list(self._cut(at, place[0], missing)))
                missing = []
            at = place[1]

    def _cut(self, at: int, end: int, missing: list[int]) -> Iterator[Stray]:
        """The frames, as far as they can be told, in a run of unexplained output."""
        output = self._output
        edges = output.edges(at, end)
        as_due = output.framed
        if not output.framed and end > at:
            dues = [self._dues[number] for number in missing]
            sizes = [len(due.forms[0]) for due in dues if not due.excuse or len(dues) == 1]
            if not (as_due := sum(sizes) == end - at):
                sizes = self._cutter(output.data[at:end]) if self._cutter else []
            if sizes:
                edges = [at]
                for size in sizes:
                    edges.append(edges[-1] + size)
        while at < end:
            if (after := max(self._alignment.past_chatter(at))) > at:
                at = after
                continue
            later = bisect_right(edges, at)
            stop = min(edges[later], end) if later < len(edges) else end
            if not as_due:
                stop = self._known_end(at, stop, end)
            yield Stray(at, stop, output.time_at(at))
            at = stop

    def _known_end(self, at: int, stop: int, end: int) -> int:
        """Where the output of some due ends, if one starts at `at`; or else `stop`, or where chatter starts."""
        output, time = self._output, self._output.time_at(at) + self._rules.skew
        for size in sorted(self._index.lengths, reverse=True):
            whole = at + size in (stop, end) or (size >= EVIDENCE and at + size < end)
            if whole and self._index.before(output.data[at : at + size], time):
                return at + size
        starts = [output.find(form, at + 1, stop) for form in self._alignment.chatter]
        return min([stop, *(start for start in starts if start > 0)])

    def _report(self, kind: Kind, due: Due | None, stray: Stray | None, detail: str = "") -> Finding:
        finding = Finding(kind, self._way, 0.0, detail=detail)
        if stray:
            stray.settled = True
            finding.time = finding.output_time = stray.time
            finding.actual = [self._shown(self._bytes(stray))]
        if due:
            finding.time, finding.input = due.time, due.source
            finding.expected = [] if kind is Kind.INVENTED else [self._shown(usual(due.forms[0]))]
        self.tally.findings.append(finding)
        return finding

    def pair_reordered(self) -> None:
        if not self.strays or len(self.came) == len(self._dues):
            return
        index = _Index(due for due in self._dues if due not in self.came)
        for stray in self.strays:
            for due in index.before(self._bytes(stray), stray.time + self._rules.skew):
                inside = (
                    self._opening < min(due.time, stray.time) and max(due.time, stray.time) < self._closing
                )
                if due not in self.came and self._may_cause(due, stray) and (inside or not due.early):
                    self.came[due] = stray.time
                    stray.settled = True
                    if self._required(due) or due.excuse in KEEP_ORDER:
                        self._report(Kind.REORDERED, due, stray)
                    break

    def finish(self, first_input: float) -> Tally:
        """`first_input` is when the first thing went in on this way."""
        placed = [number for number, place in enumerate(self._alignment.places) if place]
        stretch, opening, closing = self._stretch, self._opening, self._closing
        kept_until = max(opening, min(first_input, stretch.start + BACKLOG))
        ragged = self._rules.two_logs or stretch.resumed
        overheard = ragged or any(due.early and due.excuse != OVERHEARD for due in self._dues)
        barred = _Index(self._barred)
        for gap in self._gaps:
            leading = not placed or (gap.missing[0] < placed[0] if gap.missing else self._leads(gap, placed))
            trailing = not placed or (
                gap.missing[0] > placed[-1] if gap.missing else self._trails(gap, placed)
            )
            strays = [stray for stray in gap.strays if not stray.settled]
            missing = [self._dues[n] for n in gap.missing if self._dues[n] not in self.came]
            for stray in strays:
                if trailing and stray.time > closing and (overheard or self._begins(stray, missing)):
                    self._excuse(stray)
                elif not (leading and stray.time < opening and overheard):
                    self._recognise(stray, barred, missing)
            self._pair_altered([stray for stray in strays if not stray.settled], missing)
            for stray in strays:
                if not stray.settled and leading and stray.time < kept_until:
                    self._excuse(stray)
                elif not stray.settled and not stray.doubtful:
                    cause = self._bad_input_before(stray)
                    self._report(Kind.INVENTED, cause, stray, cause.excuse if cause else "")
            for number in gap.missing:
                due, moved = self._dues[number], number in self._alignment.vacated
                early = (leading or moved) and due.time < opening and (due.early or ragged)
                if due not in self.came:
                    self._report_lost(number, bool(early) or ((trailing or moved) and due.time > closing))
        return self.tally

    def _grace(self, stretch: Stretch) -> float:
        """For how long output may be under way."""
        latencies = self.tally.latencies or [0.0]
        slowest = max(percentile(sorted(latencies), 0.99), -median(latencies[:9]))
        packing: float = getattr(stretch.settings, "pack_time", 0) / 1000
        return max(LEAST_GRACE, 3 * slowest) + packing

    def _begins(self, stray: Stray, missing: list[Due]) -> bool:
        """Whether it is the start of a due that the end of the capture cut off."""
        last = stray.end == len(self._output.data)
        return last and any(usual(due.forms[0]).startswith(self._bytes(stray)) for due in missing)

    def _leads(self, gap: _Gap, placed: list[int]) -> bool:
        first = self._alignment.places[placed[0]]
        return bool(gap.strays and first and gap.strays[0].start < first[0])

    def _trails(self, gap: _Gap, placed: list[int]) -> bool:
        last = self._alignment.places[placed[-1]]
        return bool(gap.strays and last and gap.strays[0].start > last[0])

    def _excuse(self, stray: Stray) -> None:
        if not stray.doubtful:
            stray.settled = True
            self.tally.excused[AT_EDGE] += 1

    def _recognise(self, stray: Stray, barred: _Index, missing: list[Due]) -> None:
        """Report it if it repeats earlier output or should have been stopped, unless later input explains it."""
        data, time = self._bytes(stray), stray.time + self._rules.skew
        causes = [
            (due, Kind.DUPLICATED)
            for due in self._index.before(data, time)
            if due in self.came and abs(stray.time - self.came[due]) <= self._rules.timeout
        ][: stray.owed or not stray.doubtful]
        if not stray.doubtful:
            recent = (
                due for due in barred.before(data, time) if stray.time - due.time <= self._rules.timeout
            )
            causes += [(due, Kind.INVENTED) for due in recent][:1]
        if causes:
            if not stray.doubtful and (bad := self._bad_input_before(stray)):
                causes.append((bad, Kind.INVENTED))
            due, kind = max(causes, key=lambda cause: cause[0].time)
            count = bisect_right(missing, time, key=lambda due: due.time)
            later = (other for other in missing[max(0, count - NEAR) : count] if other.time > due.time)
            if not any(
                self._may_cause(d, stray) and likeness(data, usual(d.forms[0])) > ALIKE for d in later
            ):
                self._report(kind, due, stray, due.excuse * (kind is Kind.INVENTED))

    def _bad_input_before(self, stray: Stray) -> Due | None:
        count = bisect_right(self._rejected, stray.time, key=lambda due: due.time)
        recent = count and stray.time - self._rejected[count - 1].time < 5 * LEAST_GRACE
        return self._rejected[count - 1] if recent else None

    def _pair_altered(self, strays: list[Stray], missing: list[Due]) -> None:
        missing = [due for due in missing if due.excuse != OVERHEARD]
        required = [due for due in missing if self._required(due)]
        one_each = len(required) == len(strays) and not any(stray.doubtful for stray in strays)
        first = 0
        last: tuple[Stray, Finding] | None = None
        for position, stray in enumerate(strays):
            data = self._bytes(stray)
            latest = bisect_right(missing, stray.time, key=lambda due: due.time)
            best, best_score = None, ALIKE if stray.doubtful else FAINTLY_ALIKE
            for number in sorted(
                {*range(first, first + NEAR), *range(max(first, latest - NEAR), latest + NEAR)}
            ):
                if number < len(missing) and self._may_cause(due := missing[number], stray):
                    score = max(likeness(data, usual(form)) for form in due.forms)
                    score += ALIKE * (one_each and due is required[position])
                    if score > best_score:
                        best, best_score = number, score
            if best is not None:
                due, first = missing[best], best + 1
                self.came[due] = stray.time
                if last and due.continues and last[1].input is due.source:
                    last[1].expected.append(self._shown(usual(due.forms[0])))
                    last = self._extend(last[1], stray)
                else:
                    last = stray, self._report(Kind.ALTERED, due, stray)
            elif last and latest <= first and self._continues(last[0], stray):
                last = self._extend(last[1], stray)

    def _may_cause(self, due: Due, stray: Stray) -> bool:
        timely = -due.early - self._rules.skew <= stray.time - due.time <= self._rules.timeout
        return timely and (not stray.doubtful or self._required(due))

    def _continues(self, before: Stray, stray: Stray) -> bool:
        """Whether it is the rest of an altered frame: more bytes, or another frame with its ID."""
        same_id = not self._output.framed or self._bytes(before)[:4] == self._bytes(stray)[:4]
        return same_id and before.end == stray.start and stray.time - before.time < LEAST_GRACE

    def _extend(self, finding: Finding, stray: Stray) -> tuple[Stray, Finding]:
        stray.settled = True
        finding.actual.append(self._shown(self._bytes(stray)))
        return stray, finding

    def _report_lost(self, number: int, at_edge: bool) -> None:
        due = self._dues[number]
        if not self._required(due):
            self.tally.excused[due.excuse] += 1
        elif at_edge:
            self.tally.excused[AT_EDGE] += 1
        elif due.continues and (finding := self.lost.get(self._dues[number - 1])):
            finding.expected.append(self._shown(usual(due.forms[0])))
            self.lost[due] = finding
        else:
            self.lost[due] = self._report(Kind.LOST, due, None)
