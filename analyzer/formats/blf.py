"""Vector BLF.

The file is a header and then objects. Most are containers, whose unpacked contents join into one stream of further
objects, so an object may start in one container and end in the next. `blf_objects` reads those, several
containers at a time.
"""

import struct
import zlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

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
#: How many containers are unpacked ahead, and how much of each at most. They usually hold 128 KiB.
_AHEAD, _EARLY_SIZE = 24, 1 << 20


class _DamageError(Exception):
    """Has the position in the file."""


class _Container(NamedTuple):
    contents: bytes
    #: Where it ends in the file.
    end: int
    #: For one that is deflated: its first `_EARLY_SIZE` bytes.
    early: Future[bytes] | None


def _inflated(contents: bytes, most: int) -> bytes:
    return zlib.decompressobj().decompress(contents, most)


class BlfReader:
    def __init__(self, source: Source, notify: Notify) -> None:
        self._source, self._notify = source, notify
        self._position = self._events = 0
        self._start = 0.0
        self._cut = False

    def entries(self) -> Entries:
        rest = b""
        try:
            for contents, reached in self._gathered():
                frames, problems, events, damaged, rest = read_objects(
                    b"".join([rest, *contents]), self._start
                )
                yield from interleaved(frames, list(problems), partial(_one_of, problems))
                self._events += events
                if damaged or (len(rest) >= _OBJECT.size and not self._size(rest)):
                    raise _DamageError(reached)
            self._cut |= bool(rest.strip(b"\0"))
        except _DamageError as error:
            yield Problem(UNREADABLE, f"the file is damaged near byte {error}; the rest is not read")
        if self._cut:
            yield Problem(FILE_CUT, f"the file is cut short after {self._position} bytes")
        if self._events:
            self._notify(f"objects left out as status or other events, not CAN frames: {self._events}")

    def _read(self, size: int) -> bytes:
        self._limit(size, f"claims {size} bytes,", self._position)
        data = self._source.read(size)
        self._position += len(data)
        self._cut |= len(data) < size
        return data

    def _limit(self, size: int, what: str, position: int) -> None:
        if size > MAX_BLOCK:
            where = f"{self._source.name}: the block at byte {position}"
            raise InputError(f"{where} {what} more than the limit of {MAX_BLOCK >> 20} MiB")

    def _size(self, head: bytes) -> int:
        """The size of the object that starts with `head`, or 0 if none does."""
        mark, _, size, _ = _OBJECT.unpack_from(head)
        if mark != MARK or size < _OBJECT.size:
            return 0
        self._limit(size, f"claims {size} bytes,", self._position)
        return int(size)

    def _gathered(self) -> Iterator[tuple[list[bytes], int]]:
        """The contents of enough containers to be worth reading in bulk, and where the last of them ends."""
        held, size, reached = list[bytes](), 0, 0
        try:
            for container in self._ahead():
                held.append(self._unpacked(container))
                size, reached = size + len(held[-1]), container.end
                if size >= 2 * BLOCK:
                    yield held, reached
                    held, size = [], 0
        except (_DamageError, InputError):
            yield held, reached  # what comes before the damage is sound
            raise
        yield held, reached

    def _ahead(self) -> Iterator[_Container]:
        """The containers, some time after a thread has started to unpack them, which is a third of all work."""
        waiting: deque[_Container] = deque()
        with ThreadPoolExecutor(1) as pool:
            try:
                for contents, deflated in self._containers():
                    early = pool.submit(_inflated, contents, _EARLY_SIZE) if deflated else None
                    waiting.append(_Container(contents, self._position, early))
                    while len(waiting) > (_AHEAD if len(contents) <= _EARLY_SIZE else 0):
                        yield waiting.popleft()
            except (struct.error, _DamageError, InputError) as error:
                yield from waiting
                if isinstance(error, InputError):
                    raise
                if not self._cut:
                    raise _DamageError(self._position) from None
            else:
                yield from waiting

    def _unpacked(self, container: _Container) -> bytes:
        if container.early is None:
            return container.contents
        try:
            if len(contents := container.early.result()) == _EARLY_SIZE:
                contents = _inflated(container.contents, MAX_BLOCK + 1)
        except zlib.error:
            raise _DamageError(container.end) from None
        self._limit(len(contents), "unpacks to", container.end)
        return contents

    def _containers(self) -> Iterator[tuple[bytes, bool]]:
        """The stream of objects, a container at a time, and whether that is deflated."""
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
            if not (size := self._size(head)):
                raise _DamageError
            body = self._read(size - _OBJECT.size)
            if _OBJECT.unpack(head)[3] != _CONTAINER:
                yield head + body, False
                continue
            method = int.from_bytes(body[:2], "little")
            if method not in (_STORED, _DEFLATED):
                raise _DamageError
            yield body[_CONTAINER_HEADER:], method == _DEFLATED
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
