"""What Vector's two formats share: times that count from a start in the header, and numbered channels."""

import pickle
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from math import inf
from tempfile import TemporaryFile
from typing import NamedTuple

import numpy as np

from analyzer.core.entries import FrameBatch, Notify
from analyzer.errors import InputError
from analyzer.output.cells import MAX_ROWS, microseconds
from dissectors.streams.bulk.arrays import Array

#: BLF's 64 bits of nanoseconds end just after so many seconds.
_LAST_DATE = 18e9
#: BLF has 16 bits for a channel, which counts from 1.
_MAX_CHANNELS = 0xFFFF


class Measurement(NamedTuple):
    #: The earliest time, rounded down to the millisecond that both headers count in, and the latest.
    start: float
    end: float
    #: With the channels as Vector numbers them in `channel`.
    batches: Iterator[FrameBatch]


class _Channels:
    """A channel gets the number that its name ends in, plus 1, unless another has that."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self._taken: set[int] = set()
        self._spare = 0

    def of(self, batch: FrameBatch) -> Array:
        numbers = np.zeros(len(batch.channels), np.uint16)
        used, firsts = (
            np.unique(batch.channel, return_index=True) if len(numbers) > 1 else np.zeros((2, 1), int)
        )
        for index in used.take(firsts.argsort()).tolist():
            numbers[index] = self._number(batch.channels[index])
        return numbers.take(batch.channel)

    def _number(self, name: str) -> int:
        if name not in self._numbers:
            digits = re.search(r"\d*$", name[-9:])
            number = (int(digits[0] or 0) % 250 if digits else 0) + 1
            while number in self._taken:
                number = self._spare = self._spare + 1
            if number > _MAX_CHANNELS:
                raise InputError(f"there are more than {_MAX_CHANNELS} channels; choose some with --channel")
            self._numbers[name] = number
            self._taken.add(number)
        return self._numbers[name]


@contextmanager
def measurement(kind: str, batches: Iterable[FrameBatch], notify: Notify) -> Iterator[Measurement]:
    """The frames wait in a temporary file, as any of them may be the earliest."""
    earliest, latest, count, channels = inf, -inf, 0, _Channels()
    with TemporaryFile() as spool:
        for batch in batches:
            earliest = float(np.fmin.reduce(batch.time, initial=earliest))
            latest = float(np.fmax.reduce(batch.time, initial=latest))
            numbered = FrameBatch.placed(batch, batch.time, batch.sent, channels.of(batch), ())
            for first in range(0, len(batch), MAX_ROWS):
                pickle.dump(numbered.select(slice(first, first + MAX_ROWS)), spool, protocol=5)
                count += 1
        earliest, latest = (earliest, latest) if earliest <= latest else (0.0, 0.0)
        if latest - min(earliest, 0) > _LAST_DATE:
            raise InputError(
                f"{kind} cannot hold times from {earliest:.6f} to {latest:.6f} seconds; "
                "choose a part with --since and --until, or another format"
            )
        start = round(earliest * 1e6) // 1000 / 1000
        if start < 0:
            notify(f"{kind} starts at 0, so all times are {-start:.3f} s later than in the input")
        spool.seek(0)
        yield Measurement(start, latest, (pickle.load(spool) for _ in range(count)))


def micros_since(start: float, batch: FrameBatch) -> Array:
    """A frame with no time is put at the start."""
    micros: Array = microseconds(np.fmax(batch.time, start)) - round(start * 1e6)
    return micros


def by_kind(batch: FrameBatch) -> tuple[Array, Array, Array]:
    """The rows of the classic frames, of the CAN FD frames and of the error frames."""
    fd, error = batch.fd, batch.error
    return (~(fd | error)).nonzero()[0], (fd & ~error).nonzero()[0], error.nonzero()[0]
