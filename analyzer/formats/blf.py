"""Vector BLF.

The file is a header and then objects. Most are containers, whose unpacked contents join into one stream of further
objects, so an object may start in one container and end in the next. Each container is read as a whole.
"""

import struct
import zlib
from collections.abc import Iterator

from analyzer.core.entries import FILE_CUT, UNREADABLE, BusFrame, Entries, Notify, Problem
from analyzer.errors import InputError
from analyzer.formats.asc import BRS_FLAG, ESI_FLAG, FD_FLAG, REMOTE_FLAG, vector_channel
from analyzer.formats.clock import wall_clock
from analyzer.formats.frame_log import BUS_ERROR, batched, logged_frame
from analyzer.formats.source import MAX_BLOCK, Source
from dissectors.frame import EFF_FLAG, MAX_EXTENDED_ID

#: The size of the header, the size of the file, and the start as Windows' SYSTEMTIME.
_FILE = struct.Struct("<4xL8xQ16x8H")
#: The mark, the size of the object's header, the object's size and its type. The unit of time and the time follow.
_OBJECT, _TIME = struct.Struct("<4sH2xLL"), struct.Struct("<16xL4xQ")
_MARK = b"LOBJ"
_CONTAINER, _CONTAINER_HEADER, _STORED, _DEFLATED = 10, 16, 0, 2
_TEN_MICROSECONDS = 1
#: Channel, flags, DLC, ID and data. The second also has its CAN FD flags and its length before the data.
_CLASSIC, _FD = struct.Struct("<HBBL8s"), struct.Struct("<HBBL5xBB5x64s")
#: Channel, DLC, length, ID, flags, direction, and where the data ends if more follows it.
_FD_64 = struct.Struct("<BBBxL4xL18xBB4x")
_CLASSIC_TYPES, _FD_TYPE, _FD_64_TYPE = (1, 86), 100, 101
#: The type of an error frame -> its first field, the channel.
_ERROR_TYPES = {2: struct.Struct("<H"), 73: struct.Struct("<H"), 104: struct.Struct("<B")}
_REMOTE_BIT = 0x80
_SENT, _REQUESTED = 1, 2


class _DamageError(Exception):
    pass


class BlfReader:
    def __init__(self, source: Source, notify: Notify) -> None:
        self._source, self._notify = source, notify
        self._position = self._events = 0
        self._start = 0.0
        self._cut = False

    def entries(self) -> Entries:
        return batched(self._entries())

    def _entries(self) -> Entries:
        try:
            rest = b""
            for contents in self._contents():
                objects, rest = _split(rest + contents)
                yield from filter(None, map(self._entry, objects))
                if len(rest) >= _OBJECT.size:
                    self._size(rest)
            self._cut |= bool(rest.strip(b"\0"))
        except (_DamageError, struct.error, zlib.error):
            if not self._cut:
                yield Problem(
                    UNREADABLE, f"the file is damaged near byte {self._position}; the rest is not read"
                )
        if self._cut:
            yield Problem(FILE_CUT, f"the file is cut short after {self._position} bytes")
        if self._events:
            self._notify(f"objects left out as status or other events, not CAN frames: {self._events}")

    def _read(self, size: int) -> bytes:
        self._limit(size, f"claims {size} bytes,")
        data = self._source.read(size)
        self._position += len(data)
        self._cut |= len(data) < size
        return data

    def _limit(self, size: int, what: str) -> None:
        if size > MAX_BLOCK:
            where = f"{self._source.name}: the block at byte {self._position}"
            raise InputError(f"{where} {what} more than the limit of {MAX_BLOCK >> 20} MiB")

    def _size(self, head: bytes) -> int:
        """The size of the object that starts with `head`."""
        mark, _, size, _ = _OBJECT.unpack_from(head)
        if mark != _MARK or size < _OBJECT.size:
            raise _DamageError
        self._limit(size, f"claims {size} bytes,")
        return int(size)

    def _contents(self) -> Iterator[bytes]:
        """The stream of objects, a container at a time."""
        header_size, file_size, year, month, _, day, hour, minute, second, milliseconds = _FILE.unpack(
            self._read(_FILE.size)
        )
        self._read(max(0, header_size - _FILE.size))
        try:
            self._start = wall_clock(year, month, day, hour, minute) + second + milliseconds / 1000
        except ValueError:
            if year:
                self._notify("the start in the header is no date, so times count from 0")
        while head := self._next_head():
            body = self._read(self._size(head) - _OBJECT.size)
            if _OBJECT.unpack(head)[3] != _CONTAINER:
                yield head + body
                continue
            method, contents = int.from_bytes(body[:2], "little"), body[_CONTAINER_HEADER:]
            if method == _DEFLATED:
                contents = zlib.decompressobj().decompress(contents, MAX_BLOCK + 1)
                self._limit(len(contents), "unpacks to")
            elif method != _STORED:
                raise _DamageError
            yield contents
        self._cut |= self._position < file_size

    def _next_head(self) -> bytes:
        """The start of the next object in the file, after its padding; nothing at the end."""
        head = self._source.read(_OBJECT.size)
        self._position += len(head)
        if not head.strip(b"\0") and len(head) < _OBJECT.size:
            return b""
        head = head[max(0, head.find(_MARK, 0, 8)) :]
        return head + self._read(_OBJECT.size - len(head))

    def _entry(self, whole: bytes) -> BusFrame | Problem | None:
        _, header_size, _, kind = _OBJECT.unpack_from(whole)
        if kind not in (*_CLASSIC_TYPES, _FD_TYPE, _FD_64_TYPE, *_ERROR_TYPES):
            self._events += 1
            return None
        unit, ticks = _TIME.unpack_from(whole)
        time = self._start + ticks / (1e5 if unit == _TEN_MICROSECONDS else 1e9)
        if kind in _ERROR_TYPES:
            return BusFrame(
                time, BUS_ERROR, None, vector_channel(*_ERROR_TYPES[kind].unpack_from(whole, header_size))
            )
        if kind == _FD_64_TYPE:
            channel, dlc, length, word, flags, side, end = _FD_64.unpack_from(whole, header_size)
            # Vector's programs fill up with zeros where the object holds less than its length.
            data = whole[header_size + _FD_64.size : end or None].ljust(length, b"\0")
            remote, fd, brs, esi = (bool(flags & bit) for bit in (REMOTE_FLAG, FD_FLAG, BRS_FLAG, ESI_FLAG))
        else:
            if kind == _FD_TYPE:
                channel, flags, dlc, word, fd_flags, length, data = _FD.unpack_from(whole, header_size)
            else:
                channel, flags, dlc, word, data = _CLASSIC.unpack_from(whole, header_size)
                fd_flags, length = 0, min(dlc, 8)
            # A request has not been on the bus, so it has none of the transceiver's flags.
            side = _REQUESTED if flags & ~_REMOTE_BIT == _REQUESTED else flags & _SENT
            remote = bool(flags & _REMOTE_BIT)
            fd, brs, esi = bool(fd_flags & 1), bool(fd_flags & 2), bool(fd_flags & 4)
        if side == _REQUESTED:  # the frame has an object of its own once it is on the bus
            self._events += 1
            return None
        try:
            frame = logged_frame(
                word & MAX_EXTENDED_ID,
                dlc if remote else length if fd else min(length, 8),
                data[: length if fd else min(length, 8)],
                extended=bool(word & EFF_FLAG),
                remote=remote,
                fd=fd,
                brs=fd and brs,
                esi=fd and esi,
            )
        except ValueError as error:
            return Problem(UNREADABLE, f"impossible frame: {error}", time)
        return BusFrame(time, frame, side == _SENT, vector_channel(channel))


def _split(stream: bytes) -> tuple[list[bytes], bytes]:
    """The whole objects at the start of `stream`, and the rest. A few bytes of padding may precede each."""
    objects: list[bytes] = []
    at = 0
    while (start := stream.find(_MARK, at, at + 8)) >= 0:
        size = int.from_bytes(stream[start + 8 : start + 12], "little")
        if size < _OBJECT.size or start + size > len(stream):
            return objects, stream[start:]
        objects.append(stream[start : start + size])
        at = start + size
    return objects, stream[at:]
