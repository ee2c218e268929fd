"""Keeps the count, period, jitter and changing bytes of every ID.

Each ID of each channel gets a slot number, and each figure is an array by slot, so a batch needs no Python loop.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from analyzer.core.entries import FrameBatch, repeated, single_value
from dissectors.frame import EFF_FLAG, ERR_FLAG, MAX_EXTENDED_ID, RTR_FLAG
from dissectors.streams.bulk.arrays import BYTE_MASKS, Array

#: How many IDs are followed. Slot 0 gathers error frames and any further IDs.
MAX_IDS = 65_535
#: 2**64 over the golden ratio, which spreads neighbouring IDs over the whole table (Fibonacci hashing).
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_EMPTY = np.uint64(2**64 - 1)
#: Seconds. A smaller step back is taken for frames that were stamped out of turn, and not for a clock that was set.
_JITTER = 0.01
_WORD_MASKS = BYTE_MASKS.view("<u8")


class _Slots:
    """Numbers the keys from 1 in a hash table with linear probing, searched for a whole array at once."""

    def __init__(self) -> None:
        self.keys = np.array([_EMPTY])
        self._build(14)

    def _build(self, bits: int) -> None:
        self._bits, self._table = bits, np.zeros(1 << bits, np.intp)
        self._insert(np.arange(1, len(self.keys)))

    def _places(self, keys: Array) -> Array:
        places: Array = keys * _MULTIPLIER >> np.uint64(64 - self._bits)
        return places.view(np.intp)

    def _insert(self, slots: Array) -> None:
        places = self._places(self.keys.take(slots))
        while len(slots):
            free = self._table.take(places) == 0
            self._table[places[free]] = slots[free]
            left = self._table.take(places) != slots
            slots, places = slots[left], (places[left] + 1) % len(self._table)

    def _find(self, keys: Array) -> Array:
        places = self._places(keys)
        slots = self._table.take(places)
        rows = (self.keys.take(slots) != keys).nonzero()[0]
        while len(rows := rows[slots.take(rows) != 0]):
            places[rows] += 1
            slots[rows] = found = self._table.take(places.take(rows), mode="wrap")
            rows = rows[self.keys.take(found) != keys.take(rows)]
        return slots

    def number(self, keys: Array) -> Array:
        slots = self._find(keys)
        if len(self.keys) > MAX_IDS or slots.all():
            return slots
        new = np.sort(keys[slots == 0])
        new = new[np.concatenate([[True], new[1:] != new[:-1]]) & (new & ERR_FLAG == 0)]
        if not len(new):
            return slots
        known, self.keys = len(self.keys), np.concatenate([self.keys, new])[: MAX_IDS + 1]
        if (bits := min(len(self.keys).bit_length() + 5, 19)) > self._bits:
            self._build(bits)
        else:
            self._insert(np.arange(known, len(self.keys)))
        return self._find(keys)


class _Stretches:
    """Numbers the stretches of a file from 1. One ends where the time of a channel and direction steps back."""

    def __init__(self) -> None:
        self._number = 1
        self._latest = np.zeros(0)

    def of(self, batch: FrameBatch, channels: Array) -> Array:
        """The stretch of each frame. `channels` numbers those of the batch."""
        time, streams = batch.time, channels.astype(np.intp) * 3 + 1
        if (missing := int(streams.max()) + 2 - len(self._latest)) > 0:
            self._latest = np.append(self._latest, np.full(missing + len(self._latest), -np.inf))
        streams, first = streams.take(batch.channel) + batch.sent, self._number
        steps = np.zeros(len(time), bool)
        if (time[1:] < time[:-1] - _JITTER).any() or time.min() < self._latest.max() - _JITTER:
            order = streams.argsort(kind="stable")
            own, times = streams.take(order), time.take(order)
            before = np.where(
                own == np.append(-1, own[:-1]), np.append(0, times[:-1]), self._latest.take(own)
            )
            steps[order] = times < before - _JITTER
            self._number += int(np.count_nonzero(steps))
        self._latest[streams] = time  # of equal indices the last counts
        return repeated(first, len(time), np.int64) if self._number == first else first + steps.cumsum()


@dataclass(frozen=True)
class IdRow:
    channel: str
    id: int
    extended: bool
    count: int
    min_length: int
    max_length: int
    #: Of the data frames: the bits of each byte that were ever 0 and ever 1.
    changing_bits: bytes
    #: The mean, standard deviation, least and greatest of the times between frames, in seconds.
    period: float | None
    jitter: float | None
    min_period: float | None
    max_period: float | None


class PerId:
    def __init__(self) -> None:
        self._slots = _Slots()
        self._channels: dict[str, int] = {}
        size = MAX_IDS + 1  # the system hands out memory only as it is touched
        self._count = np.zeros(size, np.int64)
        #: 255 less the least length, so that zero can stand for none yet.
        self._shortfall, self._longest = np.zeros(size, np.uint8), np.zeros(size, np.uint8)
        self._ones, self._zeros = np.zeros((8, size), "<u8"), np.zeros((8, size), "<u8")
        self._stretches = _Stretches()
        #: The time of the last frame, and its stretch, which is 0 if there was none.
        self._last, self._last_stretch = np.zeros(size), np.zeros(size, np.int64)
        self._gaps, self._mean, self._spread = np.zeros(size, np.int64), np.zeros(size), np.zeros(size)
        self._least, self._most = np.zeros(size), np.zeros(size)

    @property
    def unlisted(self) -> int:
        """Error frames, and the frames of IDs beyond the limit."""
        return int(self._count[0])

    def add(self, batch: FrameBatch, timed: bool) -> None:
        """`timed` says that every frame has a time."""
        known = self._channels
        # Once no further ID is followed, further channels share one number that no key has.
        number = known.get if len(self._slots.keys) > MAX_IDS else known.setdefault
        numbers = np.array([number(name, len(known)) for name in batch.channels], np.uint64)
        only = single_value(batch.channel)
        keys = (batch.socketcan_id & ~np.uint32(RTR_FLAG)).astype(np.uint64)
        channel = numbers.take(batch.channel) if only is None else numbers[only]
        keys |= channel << np.uint64(32)
        slots = self._slots.number(keys)
        counts = np.bincount(slots)
        self._count[: len(counts)] += counts
        self._content(batch, slots)
        if timed:
            self._timing(batch.time, self._stretches.of(batch, numbers), slots, counts)

    def _content(self, batch: FrameBatch, slots: Array) -> None:
        """After the first frames of an ID little is new, so only frames with news take the slow ufunc.at."""
        for table, values in ((self._longest, batch.length), (self._shortfall, ~batch.length)):
            rows = (values > table.take(slots)).nonzero()[0]
            np.maximum.at(table, slots.take(rows), values.take(rows))
        lengths, words = batch.data_length, batch.data.view("<u8")
        self._bits(slots, words[:, :1], lengths, 0)
        if words.shape[1] > 1:  # only the frames of CAN FD reach further
            rows = (lengths > 8).nonzero()[0]
            self._bits(slots.take(rows), words.take(rows, axis=0)[:, 1:], lengths.take(rows), 1)

    def _bits(self, slots: Array, words: Array, lengths: Array, first: int) -> None:
        """Note which bits are 1 and which 0 in some words of the data, from the word `first` on."""
        columns = np.arange(first, first + words.shape[1])
        places = (columns[:, None] * (MAX_IDS + 1) + slots).ravel() if first else slots
        ones = words.T.ravel()
        zeros = ones ^ _WORD_MASKS.T[columns].take(lengths, axis=1).ravel()
        for table, bits in ((self._ones.ravel(), ones), (self._zeros.ravel(), zeros)):
            known = table.take(places)
            rows = (known | bits != known).nonzero()[0]
            np.bitwise_or.at(table, places.take(rows), bits.take(rows))

    def _timing(self, times: Array, stretches: Array, slots: Array, counts: Array) -> None:
        """A period is the time between two frames of an ID, unless time went back between them."""
        order = slots.astype(np.uint8 if len(counts) <= 256 else np.uint16).argsort(kind="stable")
        times, present = times.take(order), counts.nonzero()[0]
        counts = counts.take(present)
        ends = counts.cumsum()
        starts, gaps = ends - counts, np.empty(len(times))
        np.subtract(times[1:], times[:-1], out=gaps[1:])
        gaps[starts] = times.take(starts) - self._last.take(present)
        void: Array = gaps < 0
        if single_value(stretches) is None:
            stretches = stretches.take(order)
            void[1:] |= stretches[1:] != stretches[:-1]
        void[starts] = (gaps[starts] < 0) | (stretches[starts] != self._last_stretch.take(present))
        self._last[present], self._last_stretch[present] = times.take(ends - 1), stretches[ends - 1]
        void = void.nonzero()[0]
        earlier, count = self._gaps.take(present), counts - np.diff(void.searchsorted(ends), prepend=0)
        for table, reduce, neutral in ((self._least, np.minimum, np.inf), (self._most, np.maximum, -np.inf)):
            gaps[void] = neutral
            so_far = np.where(earlier, table.take(present), neutral)
            table[present] = reduce(reduce.reduceat(gaps, starts), so_far)
        gaps[void] = 0
        mean = np.add.reduceat(gaps, starts) / np.maximum(count, 1)
        gaps -= mean.repeat(counts)
        gaps[void] = 0
        # Means and sums of squared deviations are merged, as sums of squares would lose a small jitter.
        total, shift = np.maximum(earlier + count, 1), np.where(count > 0, mean - self._mean.take(present), 0)
        self._spread[present] += np.add.reduceat(gaps * gaps, starts) + shift**2 * earlier * count / total
        self._mean[present] += shift * count / total
        self._gaps[present] += count

    def counts(self) -> tuple[int, int]:
        """How many different IDs there are, and how many rows: one for each channel that has an ID."""
        words = np.sort(self._slots.keys[1:].astype(np.uint32))
        return len(words) - int(np.count_nonzero(words[1:] == words[:-1])), len(words)

    def rows(self, most: int | None = None) -> Iterator[IdRow]:
        """In the order of channel and ID; only the `most` busiest, if that is given."""
        names, keys = list(self._channels), self._slots.keys
        order = (-self._count[1 : len(keys)]).argsort(kind="stable")[:most] + 1
        order = order[keys.take(order).argsort()]
        changing = np.ascontiguousarray((self._ones[:, order] & self._zeros[:, order]).T).tobytes()
        jitter = np.sqrt(self._spread.take(order) / np.maximum(self._gaps.take(order), 1))
        mean, least, greatest = (table.take(order) for table in (self._mean, self._least, self._most))
        periods = np.stack([mean, jitter, least, greatest], 1)
        columns = keys, self._count, ~self._shortfall, self._longest, self._gaps
        rows = zip(*(each.take(order).tolist() for each in columns), periods.round(7).tolist(), strict=True)
        for row, (key, count, shortest, longest, gaps, timing) in enumerate(rows):
            bits = changing[64 * row : 64 * row + longest]
            identity = names[key >> 32], key & MAX_EXTENDED_ID, bool(key & EFF_FLAG)
            yield IdRow(*identity, count, shortest, longest, bits, *(timing if gaps else [None] * 4))
