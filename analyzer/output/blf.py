"""Vector BLF, with the objects that python-can writes: a header, and then the frames in compressed containers."""

import io
import struct
import zlib
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from typing import BinaryIO

import numpy as np

from analyzer.core.entries import FrameBatch, Notify
from analyzer.errors import InputError
from analyzer.output.cells import woven
from analyzer.output.vector import by_kind, measurement, micros_since
from dissectors.frame import EFF_FLAG, MAX_EXTENDED_ID, dlc_code
from dissectors.streams.bulk.arrays import Array, field

#: The mark, the header's size, the application and its version, the format's version, the file's size as it is and
#: unpacked, the number of objects, and the start and the end as Windows' SYSTEMTIME.
_FILE = struct.Struct("<4sL4B4BQQL4x16s16s72x")
#: The mark, the size and version of the object's header, the object's size and its type.
_OBJECT = struct.Struct("<4sHHLL")
#: What follows that: in a frame the unit of its time and the time, and in a container its method and unpacked size.
_TIME, _PACKING = struct.Struct("<L4xQ"), struct.Struct("<H6xL4x")
_HEAD = 32
_CLASSIC, _CONTAINER, _ERROR, _FD = 1, 10, 73, 100
_NANOSECONDS, _DEFLATED, _REMOTE_BIT = 2, 2, 0x80
#: The unpacked size of a container, as in Vector's own files.
_CONTAINER_SIZE = 128 << 10
#: zlib's default level takes twice as long, for a file that is 6 % smaller on the benchmark's traffic.
_LEVEL = 1
#: Compression is most of the work, and runs beside Python. More threads than this would wait for their input.
_THREADS = 4
#: Times before 1990 are seconds from some start, and no dates.
_FIRST_DATE = 631_152_000
_DLC = np.array([dlc_code(length) for length in range(65)], np.uint8)


def _objects(kind: int, size: int, batch: FrameBatch, start: float) -> tuple[Array, Array]:
    """Objects with their times and channels, and a view of the `size` bytes after each one's header."""
    blank = _OBJECT.pack(b"LOBJ", _HEAD, 1, _HEAD + size, kind) + _TIME.pack(_NANOSECONDS, 0) + bytes(size)
    rows = np.frombuffer(bytearray(blank) * len(batch), np.uint8).reshape(len(batch), -1)
    field(rows, _HEAD - 8, "<u8")[:] = micros_since(start, batch).astype(np.uint64) * 1000
    field(rows, _HEAD, "<u2")[:] = batch.channel
    return rows, rows[:, _HEAD:]


def _message(kind: int, size: int, batch: FrameBatch, start: float) -> tuple[Array, Array]:
    rows, body = _objects(kind, size, batch, start)
    body[:, 2], body[:, 3] = batch.remote * _REMOTE_BIT + (batch.sent > 0), _DLC.take(batch.length)
    field(body, 4, "<u4")[:] = batch.socketcan_id & (EFF_FLAG | MAX_EXTENDED_ID)
    return rows, body


def _classic(batch: FrameBatch, start: float) -> Array:
    rows, body = _message(_CLASSIC, 16, batch, start)
    field(body, 8, "<u8")[:] = field(batch.data, 0, "<u8")
    return rows


def _fd(batch: FrameBatch, start: float) -> Array:
    rows, body = _message(_FD, 84, batch, start)
    body[:, 13], body[:, 14] = 1 + 2 * batch.brs + 4 * batch.esi, batch.length
    body[:, 20 : 20 + batch.data.shape[1]] = batch.data
    return rows


def _error(batch: FrameBatch, start: float) -> Array:
    rows, body = _objects(_ERROR, 32, batch, start)
    body[:, 10], body[:, 24:] = _DLC.take(batch.length), batch.data[:, :8]
    field(body, 16, "<u4")[:] = batch.socketcan_id & (EFF_FLAG | MAX_EXTENDED_ID)
    return rows


def _container(contents: bytes) -> bytes:
    packed = zlib.compress(contents, _LEVEL)
    size = _HEAD + len(packed)
    head = _OBJECT.pack(b"LOBJ", _OBJECT.size, 1, size, _CONTAINER) + _PACKING.pack(_DEFLATED, len(contents))
    return head + packed + bytes(size % 4)  # Vector pads by the remainder, not up to a multiple


def _system_time(time: float) -> bytes:
    when = datetime.fromtimestamp(time)
    day = when.year, when.month, when.isoweekday() % 7, when.day
    return struct.pack("<8H", *day, when.hour, when.minute, when.second, when.microsecond // 1000)


def write_blf(batches: Iterable[FrameBatch], file: BinaryIO, notify: Notify) -> None:
    """The header has wall-clock times. Times that are no dates leave it blank."""
    if not file.seekable():
        raise InputError("BLF cannot be written to a pipe, as its header is written last")
    with measurement("BLF", batches, notify) as (start, end, numbered), ThreadPoolExecutor(_THREADS) as pool:
        dated = start >= _FIRST_DATE
        origin = start if dated else min(start, 0.0)
        count, unpacked, rest = 0, _FILE.size, b""
        packing: Iterator[bytes] = iter([bytes(_FILE.size)])
        for batch in numbered:
            kinds = zip(by_kind(batch), (_classic, _fd, _error), strict=True)
            rest += woven(
                [(rows, make(batch.select(rows), origin)) for rows, make in kinds if len(rows)]
            ).data
            pieces = [rest[at : at + _CONTAINER_SIZE] for at in range(0, len(rest), _CONTAINER_SIZE)]
            rest, count = pieces.pop(), count + len(batch)
            unpacked += (_HEAD + _CONTAINER_SIZE) * len(pieces)
            packed, packing = packing, pool.map(_container, pieces)
            file.writelines(packed)
        file.writelines(packing)
        if rest:
            file.write(_container(rest))
            unpacked += _HEAD + len(rest)
        size, times = file.tell(), (_system_time(time) if dated else b"" for time in (start, end))
        file.seek(0)
        file.write(
            _FILE.pack(b"LOGG", _FILE.size, 5, 0, 0, 0, 2, 6, 8, 1, size, unpacked, count % 2**32, *times)
        )
        file.seek(0, io.SEEK_END)
