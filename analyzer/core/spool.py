"""A list that lives in a temporary file, for work that must go over more items than memory should hold."""

import io
import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

from analyzer.core.entries import BusFrame, Chunk
from analyzer.errors import InputError, reason
from dissectors.frame import Frame, socketcan_frame

T = TypeVar("T")
#: Items are stored this many at a time. Loading so few takes well under 0.1 ms, which does not upset a replay's timing.
_BATCH = 32
#: Up to this many bytes stay in memory, so that small work needs no disk.
_IN_MEMORY = 1 << 20
#: Left to itself, pickle takes several times as long over a class with slots.
_REDUCERS: dict[type, Callable[[Any], Any]] = {
    Frame: lambda f: (socketcan_frame, (f.socketcan_id, f.length, f.socketcan_flags, f.data)),
    BusFrame: lambda e: (BusFrame, (e.time, e.frame, e.sent, e.channel)),
    Chunk: lambda e: (Chunk, (e.time, e.data, e.sent, e.channel, e.edge, e.packet)),
}


def pickled(items: object) -> bytes:
    """Like `pickle.dumps`, but quick with frames and entries."""
    pickler = pickle.Pickler(buffer := io.BytesIO())
    pickler.dispatch_table = _REDUCERS
    pickler.dump(items)
    return buffer.getvalue()


class Spool(Generic[T]):
    """Items can be added at the end, and gone through any number of times. Those that come out are copies."""

    def __init__(self, items: Iterable[T] = ()) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._batch: list[T] = []
        self._count = self._size = 0
        self.extend(items)

    def __len__(self) -> int:
        return self._count

    def append(self, item: T) -> None:
        self._batch.append(item)
        self._count += 1
        if len(self._batch) == _BATCH:
            try:
                self._file.seek(self._size)
                self._size += self._file.write(pickled(self._batch))
                self._file.flush()
            except OSError as error:
                hint = "set TMPDIR to a folder with more room"
                raise InputError(f"cannot write a temporary file: {reason(error)}; {hint}") from error
            self._batch = []

    def extend(self, items: Iterable[T]) -> None:
        for item in items:
            self.append(item)

    def __iter__(self) -> Iterator[T]:
        at = 0
        while at < self._size:
            self._file.seek(at)
            batch, at = pickle.load(self._file), self._file.tell()
            yield from batch
        yield from pickle.loads(pickled(self._batch))
