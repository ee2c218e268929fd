"""Puts what the streams of a file have decoded back into the order of its first bytes.

Every entry of a file has a number, and so has each record and each frame of a batch: that of the entry which it starts
in. What shares a number comes from one stream, and is in the order of its offsets.
"""

from bisect import bisect_right
from dataclasses import replace
from operator import itemgetter

import numpy as np

from analyzer.core.entries import FrameBatch, repeated
from analyzer.decode.records import Block
from analyzer.decode.stream import Numbered, NumberedBatch

#: How many records, or frames of batches, may wait for a stream that has stalled in the middle of a message.
_MAX_WAITING = 2048


def in_order(
    records: list[Numbered], batches: list[NumberedBatch], horizon: float
) -> tuple[Block, list[Numbered], list[NumberedBatch]]:
    """A block of all that has a number up to `horizon`, and the records and the batches that must still wait."""
    records = sorted(records, key=lambda numbered: (numbered[0], numbered[1].offset or 0))
    if len(records) > _MAX_WAITING:
        horizon = max(horizon, records[-_MAX_WAITING][0])
    if not batches:
        count = bisect_right(records, horizon, key=itemgetter(0))
        return Block([record for _, record in records[:count]]), records[count:], []
    numbers, batch = _merged(batches)
    if len(numbers) > _MAX_WAITING:
        horizon = max(horizon, int(numbers[-_MAX_WAITING]))
    count = bisect_right(records, horizon, key=itemgetter(0))
    rows = len(numbers) if horizon >= numbers[-1] else int(numbers.searchsorted(int(horizon), "right"))
    waiting = [(numbers[rows:], batch.select(slice(rows, None)).compacted())] if rows < len(numbers) else []
    block = Block([record for _, record in records[:count]])
    if rows:
        block.batch = batch.select(slice(rows)) if waiting else batch
        block.places = _places(records[:count], (numbers, batch))
    return block, records[count:], waiting


def _merged(parts: list[NumberedBatch]) -> NumberedBatch:
    if len(parts) == 1:
        return parts[0]
    numbers, batches = np.concatenate([numbers for numbers, _ in parts]), [batch for _, batch in parts]
    batch = FrameBatch.chain(batches)
    if framing := max(each.framing for each in batches):
        offsets = [repeated(-1, len(b), np.intp) if b.offset is None else b.offset for b in batches]
        batch = replace(batch, framing=framing, offset=np.concatenate(offsets))
    if (numbers[1:] < numbers[:-1]).any():
        order = numbers.argsort(kind="stable")
        return numbers.take(order), batch.select(order)
    return numbers, batch


def _places(records: list[Numbered], frames: NumberedBatch) -> list[int]:
    """How many of the frames come before each record."""
    if not records:
        return []
    numbers, batch = frames
    wanted = [number for number, _ in records]
    places, ends = numbers.searchsorted(wanted), numbers.searchsorted(wanted, "right")
    if batch.offset is not None:
        for row in (places < ends).nonzero()[0].tolist():
            places[row] += batch.offset[places[row] : ends[row]].searchsorted(records[row][1].offset or 0)
    found: list[int] = places.tolist()
    return found
