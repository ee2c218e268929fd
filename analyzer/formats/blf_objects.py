"""The objects inside a BLF file's containers, read as columns.

Every object is first taken for a classic frame, as most are. The fields of the other types are then put in their rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from analyzer.core.entries import UNREADABLE, FrameBatch, Problem
from analyzer.formats.asc import BRS_FLAG, ESI_FLAG, FD_FLAG, REMOTE_FLAG, vector_channel
from analyzer.formats.frame_log import BUS_ERROR, logged_frames, numbered_channels
from dissectors import frame
from dissectors.frame import EFF_FLAG, FDF_FLAG, MAX_EXTENDED_ID
from dissectors.streams.bulk.arrays import Array, field, keep_first, linked, positions, rows_at

MARK = b"LOBJ"
#: An object starts with the mark, the size of its header, its size and its type. The unit of time and the time follow.
BASE_SIZE, _TIMED_SIZE = 16, 32
_TEN_MICROSECONDS = 1
#: So many bytes of padding may come before an object.
_MAX_PADDING = 4
#: Zeros after the objects, so that the fields of any type can be gathered after a header of any size.
_SLACK = bytes((1 << 16) + 128)
_FD, _FD_64, _FD_ERROR = 100, 101, 104
_CLASSIC, _ERRORS = (1, 86), (2, 73, _FD_ERROR)
#: By type, for those that are CAN frames: how many bytes must follow the header.
_BODY_SIZES = np.zeros(256, np.intp)
_BODY_SIZES[[*_CLASSIC, _FD, _FD_64, *_ERRORS]] = 16, 16, 84, 40, 2, 2, 1
_REMOTE_BIT = 0x80
_SENT, _REQUESTED = 1, 2


class Objects(NamedTuple):
    frames: FrameBatch
    #: For each frame that no controller could have sent: its number among the frames, if it had been one of them.
    problems: dict[int, Problem]
    #: How many were no frames.
    events: int
    #: Whether the reading ended at an object that is too short for its type.
    damaged: bool
    #: What follows the last whole object.
    rest: bytes


def read_objects(stream: bytes, start_time: float) -> Objects:
    """The whole objects at the start of `stream`."""
    data = stream + _SLACK
    starts, heads, end = _whole_objects(data, len(stream))
    kind, size = field(heads, 12, "<u4").clip(0, 255), field(heads, 8, "<u4")
    bodies, needed = starts + field(heads, 4, "<u2"), _BODY_SIZES.take(kind)
    short = (needed > 0) & ((bodies + needed > starts + size) | (size < _TIMED_SIZE))
    count = int(short.argmax()) if short.any() else len(starts)
    rows = needed[:count].nonzero()[0]
    if len(rows) < len(starts):
        starts, heads, kind, bodies = (column.take(rows, axis=0) for column in (starts, heads, kind, bodies))
    batch, problems = FrameBatch.collect([]), dict[int, Problem]()
    if len(rows):
        per_second = np.where(field(heads, 16, "<u4") == _TEN_MICROSECONDS, 1e5, 1e9)
        time = start_time + field(heads, 24, "<u8") / per_second
        batch, problems = _frames(data, kind, bodies, starts, time)
    return Objects(batch, problems, count - len(batch) - len(problems), bool(short.any()), stream[end:])


def _whole_objects(data: bytes, size: int) -> tuple[Array, Array, int]:
    """Where they start, their first bytes, and where the rest starts."""
    octets = np.frombuffer(data, np.uint8, size + 1)
    starts = positions((octets[:-1] == MARK[0]) & (octets[1:] == MARK[1]))
    heads = rows_at(data, starts, _TIMED_SIZE)
    ends = starts + field(heads, 8, "<u4")
    marked = field(heads, 0, "<u4") == int.from_bytes(MARK, "little")
    rows = (marked & (ends >= starts + BASE_SIZE) & (ends <= size)).nonzero()[0]
    starts, ends, end = starts.take(rows), ends.take(rows), 0
    if len(rows) and starts[0] <= _MAX_PADDING:
        following, padded = ends.copy(), (starts[1:] != ends[:-1]).nonzero()[0]
        nearest = starts.take(starts.searchsorted(ends.take(padded)), mode="clip")
        following[padded] = nearest.clip(ends.take(padded), ends.take(padded) + _MAX_PADDING)
        chain = linked(starts, following, 0)
        end = int(ends[chain[-1]])
    else:
        chain = rows[:0]
    end = max(end, data.find(MARK, end, end + _MAX_PADDING + len(MARK)))
    return starts.take(chain), heads.take(rows.take(chain), axis=0), end


def _frames(
    data: bytes, kind: Array, bodies: Array, starts: Array, time: Array
) -> tuple[FrameBatch, dict[int, Problem]]:
    def of_type(*kinds: int) -> tuple[Array, Callable[[int, str], Array]]:
        rows = np.logical_or.reduce([kind == each for each in kinds]).nonzero()[0]
        fields = rows_at(data, bodies.take(rows), 40)
        return rows, lambda offset, dtype: field(fields, offset, dtype)

    body = rows_at(data, bodies, 16)
    channel, bits, dlc = field(body, 0, "<u2").astype(np.intp), body[:, 2].copy(), body[:, 3].copy()
    word, remote = field(body, 4, "<u4").copy(), bits >= _REMOTE_BIT
    # A request has not been on the bus, so it has none of the transceiver's flags.
    side = np.where(bits & _REMOTE_BIT - 1 == _REQUESTED, _REQUESTED, bits & _SENT)
    length, flags = dlc.copy(), np.zeros(len(kind), np.uint8)
    data_at, present = bodies + 8, np.full(len(kind), 64, np.uint8)

    rows, get = of_type(_FD)
    length[rows], data_at[rows] = get(14, "u1"), bodies.take(rows) + 20
    flags[rows] = _flags(get(13, "u1"), 1, 2, 4)

    rows, get = of_type(_FD_64)
    channel[rows], dlc[rows], length[rows], side[rows] = (get(offset, "u1") for offset in (0, 1, 2, 34))
    remote[rows], data_at[rows] = get(12, "<u4") & REMOTE_FLAG != 0, bodies.take(rows) + 40
    flags[rows] = _flags(get(12, "<u4"), FD_FLAG, BRS_FLAG, ESI_FLAG)
    # More may follow the data. Vector's programs fill up with zeros where the object holds less than its length.
    size, data_end = field(rows_at(data, starts.take(rows), 12), 8, "<u4"), get(35, "u1")
    size = np.where(data_end > 0, np.minimum(data_end, size), size)
    present[rows] = (starts.take(rows) + size - data_at.take(rows)).clip(0, 64)

    errors, get = of_type(*_ERRORS)
    channel[errors] = np.where(kind.take(errors) == _FD_ERROR, get(0, "u1"), get(0, "<u2"))
    word[errors], length[errors], present[errors], remote[errors], side[errors] = 0, 8, 0, False, 0

    length = np.where(remote, dlc, np.where(flags > 0, length, np.minimum(length, 8)))
    counts = np.minimum(length, present) * ~remote
    content = keep_first(rows_at(data, data_at, 64 if (length * ~remote).max() > 8 else 8), counts)
    frames, possible = logged_frames(word & MAX_EXTENDED_ID, length, content, word >= EFF_FLAG, remote, flags)
    frames.socketcan_id[errors] = BUS_ERROR.socketcan_id
    sent = (side == _SENT).view(np.int8)
    sent[errors] = -1
    on_bus = side != _REQUESTED  # a request has an object of its own once it is on the bus
    batch = FrameBatch.placed(frames, time, sent, *numbered_channels(channel, on_bus, vector_channel))
    if not on_bus.all():
        batch, possible = batch.select(on_bus), possible[on_bus]
    problems = {row: _problem(batch, row) for row in (~possible).nonzero()[0].tolist()}
    return batch.select(possible) if problems else batch, problems


def _flags(bits: Array, fd: int, brs: int, esi: int) -> Array:
    """SocketCAN's flags from those of an object."""
    flags: Array = (FDF_FLAG | (bits & brs != 0) * frame.BRS_FLAG | (bits & esi != 0) * frame.ESI_FLAG) * (
        bits & fd != 0
    )
    return flags


def _problem(batch: FrameBatch, row: int) -> Problem:
    detail = f"impossible frame: no CAN FD length code stands for {batch.length[row]} bytes"
    return Problem(UNREADABLE, detail, float(batch.time[row]))
