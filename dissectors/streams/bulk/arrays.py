"""The few NumPy idioms that bulk parsing rests on.

Gathering a row costs the same whether it has 4 bytes or 48, and far more than arithmetic on a column, so
parsers gather once and then work on whole words.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

#: Row `n` has its first `n` bytes set.
BYTE_MASKS = np.tril(np.full((65, 64), 0xFF, np.uint8), -1)
#: The same for one little-endian word; any count above 8 keeps all of it.
WORD_MASKS = np.array([(1 << 8 * min(count, 8)) - 1 for count in range(256)], "<u8")


def rows_at(data: bytes, starts: Array, width: int) -> Array:
    """The `width` bytes at each of `starts`, as a new matrix. `data` must be long enough."""
    windows: Array = np.ndarray((len(data) - width + 1,), f"V{width}", data, 0, (1,))
    return windows[starts].view(np.uint8).reshape(-1, width)


def spans(data: bytes, starts: Array, sizes: Array) -> bytes:
    """The `sizes` bytes at each of `starts`, end to end."""
    ends = sizes.cumsum()
    if ends[-1] > 64 * len(sizes):  # long pieces are quicker to copy than to index
        return b"".join(
            [data[at : at + size] for at, size in zip(starts.tolist(), sizes.tolist(), strict=True)]
        )
    places = (starts - ends + sizes).repeat(sizes)
    places += np.arange(len(places))
    return bytes(np.frombuffer(data, np.uint8).take(places))


def linked(starts: Array, following: Array, first: int) -> Array:
    """The rows that are reached from row `first`, where each names the start that follows it.

    `starts` rises. It may have places that only look like the start of a record, inside another; those are passed over.
    """
    last_of_runs = np.append((starts[1:] != following[:-1]).nonzero()[0], len(starts) - 1)
    runs = []
    while True:
        last = last_of_runs[last_of_runs.searchsorted(first)]
        runs.append(np.arange(first, last + 1))
        first = int(starts.searchsorted(following[last]))
        if first <= last or first == len(starts) or starts[first] != following[last]:
            return np.concatenate(runs)


def field(rows: Array, offset: int, dtype: str) -> Array:
    """A view of the value at `offset` in every row of a byte matrix."""
    return rows[:, offset : offset + np.dtype(dtype).itemsize].view(dtype)[:, 0]


def columns_of(rows: Array, offset: int, width: int) -> Array:
    """A compact copy of some columns of a byte matrix."""
    kind = f"<u{width}" if width in (1, 2, 4, 8) else f"V{width}"
    return field(rows, offset, kind).copy().view(np.uint8).reshape(-1, width)


def keep_first(rows: Array, counts: Array) -> Array:
    """A compact byte matrix with all but the first `counts` bytes of each row set to zero."""
    if rows.shape[1] == 8:
        words: Array = field(rows, 0, "<u8") & WORD_MASKS.take(counts)
        return words.view(np.uint8).reshape(-1, 8)
    kept: Array = rows & BYTE_MASKS[:, : rows.shape[1]].take(counts, axis=0, mode="clip")
    return kept


def any_in_row(rows: Array) -> Array:
    """Which rows are not all zero. The matrix is compact, and its width a multiple of 8 bytes."""
    words = rows.view(np.uint64)
    merged = words[:, 0]
    for column in range(1, words.shape[1]):
        merged = merged | words[:, column]
    found: Array = merged != 0
    return found


def positions(hits: Array) -> Array:
    """Where a mask is true."""
    count = np.count_nonzero(hits)
    # Up to one hit in ten, NumPy searches with a branch for each; a tail of hits selects its branchless loop.
    if len(hits) < count * 30 < len(hits) * 4:
        hits = np.concatenate([hits, np.ones(len(hits) // 8, bool)])
    return hits.nonzero()[0][:count]
