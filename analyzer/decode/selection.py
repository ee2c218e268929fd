"""Filters by ID, direction, channel, time and faults.

A `Selection` holds the filter options of one command. It tests records one by one and batches with NumPy, and notes
what the file lacked, so that an empty result can be explained.
"""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta

import numpy as np

from analyzer.core.entries import FrameBatch
from analyzer.decode.records import Block, Record
from analyzer.errors import InputError
from analyzer.formats.clock import STAMP, Clock
from dissectors import Frame
from dissectors.frame import MAX_EXTENDED_ID
from dissectors.streams import ModbusMessage
from dissectors.streams.bulk.arrays import Array

#: Times from here on are taken to count from 1970.
EPOCH_FROM = 1e8
_ID = re.compile(r"(?:0x)?([0-9a-f]{1,8})(?:([-:/])(?:0x)?([0-9a-f]{1,8}))?", re.IGNORECASE)
_DIRECTIONS = {"tx": True, "to-device": True, "rx": False, "to-host": False}


def _id_rules(words: Iterable[str]) -> list[tuple[int, int, int]]:
    """Each rule is a mask, and the lowest and highest value under it."""
    rules = []
    for word in (word for text in words for word in text.replace(",", " ").split() or [text]):
        found = _ID.fullmatch(word)
        first, last = (int(found[1], 16), int(found[3] or found[1], 16)) if found else (0, 0)
        if not found or first > MAX_EXTENDED_ID or (found[2] == "-" and last < first):
            raise InputError(
                f"--id {word!r} is not a hex ID (123), a range (100-1FF) or an ID:MASK (100:700)"
            )
        rules.append(
            (last, first & last, first & last) if found[2] in (":", "/") else (MAX_EXTENDED_ID, first, last)
        )
    return rules


class _Moment:
    """A bound on time, whose meaning may depend on when the file starts."""

    def __init__(self, option: str, text: str) -> None:
        self._text = text.strip()
        self._clock = re.fullmatch(STAMP, self._text + ":00" * (self._text.count(":") == 1))
        try:
            self._value = Clock(lambda text: None).seconds(self._clock[0]) if self._clock else float(text)
            if not abs(self._value) < 1e12:
                raise ValueError(text)
        except ValueError:
            examples = "12.5, +12.5 from the start, 09:15:02.1 or '2026-03-02 09:15:02'"
            raise InputError(f"{option} {text!r} is not a time such as {examples}") from None

    def resolved(self, start: float) -> float:
        dateless = start >= EPOCH_FROM > self._value
        if self._clock and dateless:
            midnight = datetime.fromtimestamp(start).replace(hour=0, minute=0, second=0, microsecond=0)
            return (midnight + timedelta(seconds=self._value)).timestamp()
        return start + self._value if dateless or self._text.startswith("+") else self._value


class Selection:
    def __init__(
        self,
        ids: Iterable[str] = (),
        direction: str | None = None,
        channels: Iterable[str] = (),
        since: str | None = None,
        until: str | None = None,
        faults: bool = False,
    ) -> None:
        if direction is not None and direction.lower() not in _DIRECTIONS:
            raise InputError(f"unknown direction {direction!r}; choose tx (to-device) or rx (to-host)")
        self._ids = _id_rules(ids)
        self._sent = None if direction is None else _DIRECTIONS[direction.lower()]
        self._channels = set(channels)
        self._since = None if since is None else _Moment("--since", since)
        self._until = None if until is None else _Moment("--until", until)
        self._faults = faults
        self._timed = since is not None or until is not None
        self._span: tuple[float, float] | None = None
        self._met_direction = False
        self._met_channels: set[str] = set()

    def __bool__(self) -> bool:
        return bool(self._ids or self._sent is not None or self._channels or self._timed or self._faults)

    def warnings(self) -> list[str]:
        """Why, once the file has been read, a filter could not match."""
        known = ", ".join(sorted(self._met_channels - {""})[:20])
        reasons = {
            "the file has no times, so --since and --until match nothing": self._timed and self._span is None,
            "--until is before --since, so nothing matches": bool(
                self._span and self._span[1] < self._span[0]
            ),
            "the file has no directions, so --direction matches nothing": (
                self._sent is not None and not self._met_direction
            ),
            f"there is no such channel; the file has {known}": bool(self._channels - self._met_channels),
        }
        return [reason for reason, applies in reasons.items() if applies]

    def apply(self, block: Block) -> Block:
        if not self:
            return block
        if self._timed and self._span is None:
            self._find_span(block)
        kept = [number for number, record in enumerate(block.records) if self._takes(record)]
        records = [block.records[number] for number in kept]
        if block.batch is None or not (mask := self._mask(block.batch)).any():
            return Block(records)
        before = np.concatenate([[0], mask.cumsum()])
        return Block(
            records, block.batch.select(mask), [int(before[block.places[number]]) for number in kept]
        )

    def _find_span(self, block: Block) -> None:
        start = first_time(block)
        if start is not None:
            slack = 4e-7  # times are kept to the microsecond
            since = self._since.resolved(start) - slack if self._since else -np.inf
            self._span = since, self._until.resolved(start) + slack if self._until else np.inf

    def _takes(self, record: Record) -> bool:
        self._met_direction |= record.sent is not None
        if self._channels:
            self._met_channels.add(record.channel)
        if self._faults and record.kind != "fault":
            return False
        if self._sent not in (None, record.sent) or (self._channels and record.channel not in self._channels):
            return False
        if self._timed and not (
            self._span and record.time is not None and self._span[0] <= record.time <= self._span[1]
        ):
            return False
        return not self._ids or any(
            low <= identifier & mask <= high for identifier in _ids(record) for mask, low, high in self._ids
        )

    def _mask(self, batch: FrameBatch) -> Array:
        mask = np.full(len(batch), not self._faults)
        if self._sent is not None:
            self._met_direction |= bool((batch.sent >= 0).any())
            mask &= batch.sent == self._sent
        if self._channels:
            self._met_channels.update(batch.channels)
            mask &= np.array([name in self._channels for name in batch.channels]).take(batch.channel)
        if self._timed:
            since, until = self._span or (np.inf, np.inf)
            mask &= (batch.time >= since) & (batch.time <= until)
        if self._ids:
            ids = batch.id
            hits = [(ids & bits >= low) & (ids & bits <= high) for bits, low, high in self._ids]
            mask &= np.logical_or.reduce(hits) & ~batch.error
        return mask


def _ids(record: Record) -> list[int]:
    if isinstance(record.value, ModbusMessage):
        return [record.value.address]
    frames: tuple[Frame, ...] = record.frames
    return [frame.id for frame in frames[:1] if not frame.error]


def first_time(block: Block) -> float | None:
    times = [record.time for record in block.records if record.time is not None][:1]
    if block.batch is not None and len(known := (block.batch.time == block.batch.time).nonzero()[0]):
        times.append(float(block.batch.time[known[0]]))
    return min(times, default=None)
