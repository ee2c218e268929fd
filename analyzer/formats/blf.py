"""Vector BLF.

The file is a header and then objects. Most are containers, whose unpacked contents join into one stream of further
objects, so an object may start in one container and end in the next. `blf_objects` reads those, several
containers at a time.
"""

import struct
import zlib
from collections.abc import Iterator
from functools import partial

from analyzer.core.entries import FILE_CUT, UNREADABLE, Entries, Notify, Problem, interleaved
from analyzer.errors import InputError
from analyzer.formats.blf_objects import MARK, read_objects
from analyzer.formats.clock import wall_clock
from analyzer.formats.source import BLOCK, MAX_BLOCK, Source

#: The size of the header, the size of the file, and the start as Windows' SYSTEMTIME.
_FILE = struct.Struct("<4xL8xQ16x8H")
#: The mark, the size of the object's header, the object's size and its type.
_OBJECT = struct.Struct("<4sH2xLL")
_CONTAINER, _CONTAINER_HEADER, _STORED, _DEFLATED = 10, 16, 0, 2


class _DamageError(Exception):
    pass


class BlfReader:
    def __init__(self, source: Source, notify: Notify) -> None:
        self._source, self._notify = source, notify
        self._position = self._events = 0
        self._start = 0.0
        self._cut = False

    def entries(self) -> Entries:
        try:
            rest = b""
            for contents in self._gathered():
                frames, problems, events, damaged, rest = read_objects(
                    b"".join([rest, *contents]), self._start
                )
                yield from interleaved(frames, list(problems), partial(_one_of, problems))
                self._events += events
                if damaged:
                    raise _DamageError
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
        if mark != MARK or size < _OBJECT.size:
            raise _DamageError
        self._limit(size, f"claims {size} bytes,")
        return int(size)

    def _gathered(self) -> Iterator[list[bytes]]:
        """The contents of enough containers to be worth reading in bulk. Those before any damage come first."""
        held, size = list[bytes](), 0
        try:
            for contents in self._contents():
                held.append(contents)
                if (size := size + len(contents)) >= BLOCK:
                    yield held
                    held, size = [], 0
        except (_DamageError, struct.error, zlib.error, InputError):
            yield held
            raise
        yield held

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
        head = head[max(0, head.find(MARK, 0, 8)) :]
        return head + self._read(_OBJECT.size - len(head))


def _one_of(problems: dict[int, Problem], row: int) -> Entries:
    yield problems[row]
