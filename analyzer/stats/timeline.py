"""Keeps sums over time in a bounded number of bins, and counts the bits that frames take, for the bus load."""

from functools import cache
from typing import ClassVar

import numpy as np

from analyzer.core.entries import FrameBatch
from dissectors.frame import BRS_FLAG, FDF_FLAG
from dissectors.streams.bulk.arrays import Array

MAX_BINS = 4096


class Timeline:
    """Bins start at whole multiples of their width, which doubles whenever they would become too many."""

    #: What an empty bin holds, how two bins become one, and how many there may be.
    _EMPTY = 0.0
    _JOIN: ClassVar[np.ufunc] = np.add
    _MOST = MAX_BINS

    def __init__(self, series: int, width: float) -> None:
        self.width = width
        self._first = 0
        self.sums = np.zeros((series, 0))

    @property
    def start(self) -> float:
        return self._first * self.width

    def add(self, places: Array, values: Array) -> None:
        """Add the columns of `values`, which has a row for each series."""
        self._cover(float(places.min()), float(places.max()))
        bins = (np.floor(places / self.width) - self._first).astype(np.intp)
        first, end = bins.min(), bins.max() + 1
        for row, weights in zip(self.sums, values, strict=True):
            row[first:end] += np.bincount(bins - first, weights)

    def runs(self, places: Array) -> Array:
        """Where each run of `places` that lies in one bin starts; few, if they are in order."""
        self._cover(float(places.min()), float(places.max()))
        bins = np.floor(places / self.width)
        return np.concatenate([[0], (bins[1:] != bins[:-1]).nonzero()[0] + 1])

    def _cover(self, low: float, high: float) -> None:
        while True:
            first, end = int(np.floor(low / self.width)), int(np.floor(high / self.width)) + 1
            held = self.sums.shape[1]
            if held:
                first, end = min(first, self._first), max(end, self._first + held)
            if end - first <= self._MOST:
                break
            self.coarsen()
        if end - first > held:
            sums = np.full((len(self.sums), end - first), self._EMPTY)
            at = self._first - first if held else 0
            sums[:, at : at + held] = self.sums
            self.sums, self._first = sums, first

    def coarsen(self) -> None:
        held, lead = self.sums.shape[1], self._first % 2
        if held:
            padded = np.full((len(self.sums), (held + lead + 1) // 2 * 2), self._EMPTY)
            padded[:, lead : lead + held] = self.sums
            self.sums = self._JOIN(padded[:, ::2], padded[:, 1::2])
        self._first, self.width = self._first // 2, self.width * 2


class Extremes(Timeline):
    """Keeps the lowest and the highest value in each bin, so that a spike of one frame survives any coarsening."""

    _EMPTY = np.nan
    _JOIN = np.fmax
    _MOST = 512  # about two pixels each

    def __init__(self, width: float) -> None:
        super().__init__(2, width)  # the highest values, and the negatives of the lowest

    def add(self, places: Array, values: Array) -> None:
        """Add one value for each place."""
        starts = self.runs(places)
        bins = (np.floor(places[starts] / self.width) - self._first).astype(np.intp)
        np.fmax.at(self.sums[0], bins, np.maximum.reduceat(values, starts))
        np.fmax.at(self.sums[1], bins, -np.minimum.reduceat(values, starts))

    def filled(self) -> tuple[Array, Array, Array]:
        """The middle, the lowest and the highest value of each bin that has any."""
        bins = np.flatnonzero(~np.isnan(self.sums[0]))
        return self.start + (bins + 0.5) * self.width, -self.sums[1, bins], self.sums[0, bins]


def frame_bits(extended: bool, fd: bool, brs: bool, count: int) -> tuple[int, int, int, int]:
    """Bits at the nominal rate and at the data rate, with the space between frames (ISO 11898-1).

    The first two are without stuff bits that depend on the data, the last two with as many as there can be.
    """
    if not fd:
        stuffed = (54 if extended else 34) + 8 * count
        return stuffed + 13, 0, stuffed + 13 + (stuffed - 1) // 4, 0
    head, body = 36 if extended else 17, 5 + 8 * count
    check = 4 + (17 + 6 if count <= 16 else 21 + 7)  # the stuff count, the CRC and its fixed stuff bits
    slow, fast = head + 13, body + check
    slow_stuff = (head - 1) // 4
    fast_stuff = (head + body - 1) // 4 - slow_stuff
    if brs:
        return slow, fast, slow + slow_stuff, fast + fast_stuff
    return slow + fast, 0, slow + fast + slow_stuff + fast_stuff, 0


@cache
def _bit_table() -> Array:
    """`frame_bits` of every frame, at 128 times its flags plus its length."""
    table = np.zeros((4, 16 * 128), np.int32)
    for flags in (0, FDF_FLAG, FDF_FLAG | BRS_FLAG):
        for extended in (0, 1):
            first = (extended * 8 + flags) * 128
            counts = range(65 if flags else 9)
            bits = [frame_bits(bool(extended), bool(flags), bool(flags & BRS_FLAG), n) for n in counts]
            table[:, first : first + len(bits)] = np.array(bits).T
    return table


def bits_of_runs(batch: FrameBatch, starts: Array) -> Array:
    """The sums of `frame_bits` over each run of frames. Error frames count for nothing."""
    kinds = batch.extended.view(np.uint8) * 8 + (batch.socketcan_flags & (FDF_FLAG | BRS_FLAG))
    kinds |= batch.error.view(np.uint8) * 2  # no flags have this bit, so its part of the table is zero
    keys = (kinds.astype(np.uint16) * 128 + batch.data_length).astype(np.intp)
    table, sums = _bit_table(), np.zeros((4, len(starts)))
    for row in range(4) if batch.brs.any() else (0, 2):
        sums[row] = np.add.reduceat(table[row].take(keys), starts)
    return sums
