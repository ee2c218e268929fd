"""Vector ASC and BLF, and python-can's CSV, written by python-can."""

import io
import re
from collections.abc import Iterable
from typing import Any, BinaryIO, cast

import can

from analyzer.core.entries import FrameBatch, Notify
from analyzer.errors import InputError

_LAST_DATE = 32e9


class _KeptOpen(io.BufferedIOBase):
    """python-can closes the file that it is given, but this one belongs to the caller."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        return self._file.write(data)

    def tell(self) -> int:
        return self._file.tell()

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def seekable(self) -> bool:
        return self._file.seekable()


def _channel_number(name: str, taken: dict[str, int]) -> int:
    """The number that a name ends in, unless another channel has it."""
    if name not in taken:
        digits = re.search(r"\d*$", name[-9:])
        number = int(digits[0] or 0) % 250 if digits else 0
        while number in taken.values():
            number += 1
        taken[name] = number
    return taken[name]


def write_messages(kind: str, batches: Iterable[FrameBatch], file: BinaryIO, notify: Notify) -> None:
    binary = cast("Any", _KeptOpen(file))
    writer: can.Listener
    if kind == "blf":
        if not file.seekable():
            raise InputError("BLF cannot be written to a pipe, as its header is written last")
        writer = can.BLFWriter(binary)
    else:
        text = io.TextIOWrapper(binary, "ascii", newline="\n")
        writer = can.ASCWriter(text) if kind == "asc" else can.CSVWriter(text)
    channels: dict[str, int] = {}
    lost_fd = False
    try:
        for batch in batches:
            lost_fd |= kind == "python-can-csv" and bool(batch.fd.any())
            for entry in batch.entries():
                message = entry.frame.to_message(min(max(entry.time or 0.0, 0.0), _LAST_DATE))
                message.channel, message.is_rx = _channel_number(entry.channel, channels), not entry.sent
                writer.on_message_received(message)
    finally:
        writer.stop()
    if lost_fd:
        notify("python-can's CSV has no column for the CAN FD flags, so they are not kept")
