"""Cuts a stretch around its outages, in which one side was not being recorded and so every frame would seem lost."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from math import inf
from typing import Any, TypeVar

from analyzer.audit.model import Stretch

NOT_RECORDED = "one side was not being recorded"
T = TypeVar("T", bound=Sequence[Any])


def _between(items: list[T], start: float, end: float) -> list[T]:
    first, last = (bisect_left(items, time, key=lambda item: item[0]) for time in (start, end))
    return items[first:last]


def part(stretch: Stretch, start: float, end: float) -> Stretch:
    """The part of a stretch from `start` to before `end`."""
    return replace(
        stretch,
        start=max(start, stretch.start),
        end=min(end, stretch.end),
        writes=_between(stretch.writes, start, end),
        reads=_between(stretch.reads, start, end),
        frames=_between(stretch.frames, start, end),
        idle_before=stretch.idle_before and start <= stretch.start,
        idle_after=stretch.idle_after and end > stretch.end,
        resumed=start > stretch.start,
    )


def around_outages(stretch: Stretch, spans: Iterable[tuple[float, float]]) -> Iterator[Stretch]:
    at, continued = -inf, False
    for start, end in [*sorted(spans), (inf, inf)]:
        if start > at and len(seen := part(stretch, at, start)):
            yield replace(seen, continued=continued)
            continued = True
        if end > at and len(unseen := part(stretch, max(at, start), end)):
            yield replace(unseen, skipped=NOT_RECORDED)
        at = max(at, end)
