"""Vector BLF, read by python-can, with limits on block size and a report of what is cut or damaged."""

import io
import struct
import zlib
from typing import Any, cast

from can.io.blf import BLFParseError, BLFReader

from analyzer.core.entries import FILE_CUT, UNREADABLE, Entries, Problem
from analyzer.errors import InputError
from analyzer.formats.python_can import message_entry
from analyzer.formats.source import MAX_BLOCK, Source

_OBJECT_HEADER = _CONTAINER_HEADER = 16
_EMPTY_OBJECT = b"LOBJ\x20\0\x01\0\0\0\0\0"  # python-can would never get past an object of size 0


class _File(io.RawIOBase):
    def __init__(self, source: Source) -> None:
        self._source = source
        self._in_container = False
        self.position = 0
        self.short = False

    def read(self, size: int = -1) -> bytes:
        if size < 0:
            raise BLFParseError
        if size > MAX_BLOCK:
            raise self._refusal(f"claims {size} bytes,")
        data = self._source.read(size)
        self.short |= len(data) < size and size > 3 and (bool(data) or size != _OBJECT_HEADER)
        if self._in_container:
            self._inspect(data)
        self._in_container = size == _OBJECT_HEADER and data.startswith(b"LOBJ") and data[12:13] == b"\x0a"
        self.position += len(data)
        return data

    def _inspect(self, container: bytes) -> None:
        objects = container[_CONTAINER_HEADER:]
        if container.startswith(b"\x02"):
            objects = zlib.decompressobj().decompress(objects, MAX_BLOCK + 1)
        if len(objects) > MAX_BLOCK:
            raise self._refusal("unpacks to")
        if _EMPTY_OBJECT in objects:
            raise BLFParseError

    def _refusal(self, what: str) -> InputError:
        where = f"{self._source.name}: the block at byte {self.position}"
        return InputError(f"{where} {what} more than the limit of {MAX_BLOCK >> 20} MiB")


def read_blf(source: Source) -> Entries:
    file = _File(source)
    try:
        reader = BLFReader(cast("Any", file))
        for message in reader:
            try:
                yield message_entry(message, not message.is_error_frame)
            except ValueError as error:
                yield Problem(UNREADABLE, f"impossible frame: {error}", message.timestamp)
        file.short |= file.position < reader.file_size
    except (BLFParseError, struct.error, zlib.error, ValueError, OverflowError):
        if not file.short:
            yield Problem(UNREADABLE, f"the file is damaged near byte {file.position}; the rest is not read")
    if file.short:
        yield Problem(FILE_CUT, f"the file is cut short after {file.position} bytes")
