"""Cuts a stretch around its outages, in which one side was not being recorded and so every frame would seem lost."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import inf

from analyzer.audit.sides import Part

NOT_RECORDED = "one side was not being recorded"
Span = tuple[float, float]


def part_between(whole: Part, start: float, end: float) -> Part:
    """What a part has from `start` to before `end`."""
    stretch = whole.stretch
    cut = replace(
        stretch,
        start=max(start, stretch.start),
        end=min(end, stretch.end),
        idle_before=stretch.idle_before and start <= stretch.start,
        idle_after=stretch.idle_after and end > stretch.end,
        resumed=stretch.resumed or start > stretch.start,
        unfinished=stretch.unfinished and end >= stretch.end,
    )
    return Part(cut, whole.sides.between(start, end))


def around_outages(whole: Part, outages: Iterable[Span], since: float) -> Iterator[Part]:
    """The parts between and in the outages, empty ones too. Those that ended before `since` have been given already."""
    at, until = -inf, whole.stretch.end if whole.stretch.unfinished else inf
    for start, end in [*sorted(outages), (inf, inf)]:
        for first, last, skipped in ((at, start, ""), (max(at, start), end, NOT_RECORDED)):
            if first < last and last >= since and first < until:
                stretch, sides = part_between(whole, first, last)
                yield Part(replace(stretch, skipped=skipped), sides)
        at = max(at, end)
