"""Many CAN frames, one array for each field."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dissectors.frame import (
    BRS_FLAG,
    EFF_FLAG,
    ERR_FLAG,
    ESI_FLAG,
    FDF_FLAG,
    MAX_EXTENDED_ID,
    RTR_FLAG,
    Frame,
    socketcan_frame,
)
from dissectors.streams.bulk.arrays import Array, field


@dataclass(frozen=True, eq=False)
class FrameColumns:
    """Frames in SocketCAN's terms. Treat the arrays as read-only."""

    #: uint32: the ID with the extended, remote and error flags above it.
    socketcan_id: Array
    #: uint8: the number of data bytes, or the DLC of a remote frame.
    length: Array
    #: uint8: FDF, BRS and ESI.
    socketcan_flags: Array
    #: uint8, 8 or 64 bytes a row, zero after each frame's data.
    data: Array

    def __len__(self) -> int:
        return len(self.length)

    @property
    def id(self) -> Array:
        return self.socketcan_id & MAX_EXTENDED_ID

    @property
    def extended(self) -> Array:
        return _has(self.socketcan_id, EFF_FLAG)

    @property
    def remote(self) -> Array:
        return _has(self.socketcan_id, RTR_FLAG)

    @property
    def error(self) -> Array:
        return _has(self.socketcan_id, ERR_FLAG)

    @property
    def fd(self) -> Array:
        return _has(self.socketcan_flags, FDF_FLAG)

    @property
    def brs(self) -> Array:
        return _has(self.socketcan_flags, BRS_FLAG)

    @property
    def esi(self) -> Array:
        return _has(self.socketcan_flags, ESI_FLAG)

    @property
    def data_length(self) -> Array:
        """Like `length`, but 0 for a remote frame."""
        lengths: Array = self.length * ~self.remote
        return lengths

    def select(self, rows: slice | Array) -> Self:
        """The frames that a slice, a mask or an array of indices picks."""
        if not isinstance(rows, slice) and rows.dtype == bool:
            rows = rows.nonzero()[0]
        picked = {
            name: column[rows] if isinstance(rows, slice) else column.take(rows, axis=0)
            for name, column in vars(self).items()
            if isinstance(column, np.ndarray)
        }
        return replace(self, **picked)

    def frames(self) -> Iterator[Frame]:
        data, width = self.data.tobytes(), self.data.shape[1]
        rows = (data[at : at + width] for at in range(0, len(data), width))
        heads = self.socketcan_id.tolist(), self.length.tolist(), self.socketcan_flags.tolist()
        return map(socketcan_frame, *heads, rows)

    @staticmethod
    def of(frames: Sequence[Frame]) -> FrameColumns:
        width = 64 if any(len(frame.data) > 8 for frame in frames) else 8
        data = b"".join([frame.data.ljust(width, b"\0") for frame in frames])
        return FrameColumns(
            np.array([frame.socketcan_id for frame in frames], np.uint32),
            np.array([frame.length for frame in frames], np.uint8),
            np.array([frame.socketcan_flags for frame in frames], np.uint8),
            np.frombuffer(data, np.uint8).reshape(-1, width),
        )

    @staticmethod
    def join(parts: Sequence[FrameColumns]) -> FrameColumns:
        if len(parts) < 2:
            return parts[0] if parts else FrameColumns.of([])
        data, at = np.zeros((sum(map(len, parts)), max(part.data.shape[1] for part in parts)), np.uint8), 0
        for part in parts:
            row = f"V{part.data.shape[1]}"  # a row as one item is far quicker to copy than as bytes
            field(data[at : at + len(part)], 0, row)[:] = field(part.data, 0, row)
            at += len(part)
        return FrameColumns(
            np.concatenate([part.socketcan_id for part in parts]),
            np.concatenate([part.length for part in parts]),
            np.concatenate([part.socketcan_flags for part in parts]),
            data,
        )


def _has(column: Array, flag: int) -> Array:
    found: Array = (column & flag) != 0
    return found
