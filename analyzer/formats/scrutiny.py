"""Checks on what any reader yields: that the file held something, and that its time runs forward."""

from collections.abc import Callable

import numpy as np

from analyzer.core.entries import (
    FILE_CUT,
    UNREADABLE,
    BusFrame,
    Chunk,
    ChunkBatch,
    Entries,
    FrameBatch,
    Notify,
    Problem,
    Traffic,
)
from analyzer.errors import InputError


def require_content(entries: Entries, refusal: Callable[[Problem | None], str]) -> Entries:
    """Raises InputError at the end if there was nothing but damage. `refusal` is given the first of that."""
    damage = None
    for entry in entries:
        yield entry
        if isinstance(entry, Problem) and entry.cause in (UNREADABLE, FILE_CUT):
            damage = damage or entry
        elif not isinstance(entry, Chunk) or entry.data:
            yield from entries
            return
    raise InputError(refusal(damage))


def watch_time(entries: Entries, notify: Notify) -> Entries:
    """Gives a notice at the first step back in time. Channels and directions may be out of step with each other."""
    latest: dict[tuple[str, bool | None], float] = {}
    for entry in entries:
        step = None
        if isinstance(entry, FrameBatch):
            step = _step_back(entry, latest)
        elif isinstance(entry, Traffic):
            step = _step_back(entry.chunks, latest) or _step_back(entry.frames, latest)
        elif isinstance(entry, BusFrame | Chunk) and entry.time is not None:
            before = latest.get((entry.channel, entry.sent), entry.time)
            latest[entry.channel, entry.sent] = entry.time
            step = (before, entry.time) if entry.time < before else None
        if step:
            notify(
                f"time goes back, first from {step[0]:.6f} to {step[1]:.6f}; "
                "no period is taken across such a step, but rates and loads may be wrong"
            )
            yield entry
            yield from entries
            return
        yield entry


def _step_back(
    batch: FrameBatch | ChunkBatch, latest: dict[tuple[str, bool | None], float]
) -> tuple[float, float] | None:
    time = batch.time
    if not len(time):
        return None
    if not (time[1:] < time[:-1]).any() and not time[0] < max(latest.values(), default=time[0]):
        [last] = batch.select(slice(-1, None)).entries()  # all is in order, as it nearly always is
        latest[last.channel, last.sent] = float(time[-1])
        return None
    places = batch.channel * 3 + batch.sent + 1
    for place in np.unique(places).tolist():
        key = batch.channels[place // 3], (None, False, True)[place % 3]
        times = time[places == place]
        times = np.concatenate([[latest.get(key, times[0])], times])
        latest[key] = float(times[-1])
        if len(back := (times[1:] < times[:-1]).nonzero()[0]):
            return float(times[back[0]]), float(times[back[0] + 1])
    return None
