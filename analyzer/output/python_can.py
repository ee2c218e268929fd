"""Vector ASC and BLF, and python-can's CSV, written by python-can."""

import io
import pickle
import re
import struct
from collections.abc import Iterable, Iterator
from datetime import datetime
from math import inf
from tempfile import TemporaryFile
from typing import IO, Any, BinaryIO, cast

import can
import numpy as np

from analyzer.core.entries import FrameBatch, Notify
from analyzer.errors import InputError

#: Times before 1990 are seconds from some start, and no dates. BLF's 64 bits of nanoseconds end just after the last.
_FIRST_DATE, _LAST_DATE = 631_152_000, 18e9
_BLF_TIMES_AT = 40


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


def _spooled(batches: Iterable[FrameBatch], spool: IO[bytes]) -> tuple[float, float, Iterator[FrameBatch]]:
    """The earliest and latest time, and the batches again. They wait on disk, as any frame may be the earliest."""
    earliest, latest, count = inf, -inf, 0
    for batch in batches:
        earliest = float(np.fmin.reduce(batch.time, initial=earliest))
        latest = float(np.fmax.reduce(batch.time, initial=latest))
        pickle.dump(batch, spool)
        count += 1
    spool.seek(0)
    again = (pickle.load(spool) for _ in range(count))
    return (earliest, latest, again) if earliest <= latest else (0.0, 0.0, again)


def _write(writer: can.Listener, batches: Iterable[FrameBatch], start: float) -> None:
    """Times are written as seconds since `start`."""
    channels: dict[str, int] = {}
    try:
        for batch in batches:
            for entry in batch.entries():
                message = entry.frame.to_message(0.0 if entry.time is None else round(entry.time - start, 6))
                message.channel, message.is_rx = _channel_number(entry.channel, channels), not entry.sent
                writer.on_message_received(message)
    finally:
        writer.stop()


def _write_asc(batches: Iterable[FrameBatch], file: BinaryIO, start: float) -> None:
    """python-can's own header has the time of writing, and starts at the first frame and not the earliest."""
    when = datetime.fromtimestamp(max(start, 0))
    date = f"{when.ctime()[:19]}.{when.microsecond // 1000:03} {when.year}"
    writer = can.ASCWriter(io.StringIO())
    writer.file, writer.header_written = _text(file), True
    writer.file.write(f"date {date}\nbase hex  timestamps absolute\ninternal events logged\n")
    writer.file.write(f"Begin Triggerblock {date}\n")
    writer.log_event("Start of measurement", 0.0)
    _write(writer, batches, start)


def _write_blf(batches: Iterable[FrameBatch], file: BinaryIO, start: float, end: float) -> None:
    """The header has wall-clock times, where python-can would put UTC. Times that are no dates leave it blank."""
    dated = start >= _FIRST_DATE
    writer = can.BLFWriter(cast("Any", _KeptOpen(file)))
    writer.start_timestamp = 0.0
    _write(writer, batches, start if dated else min(start, 0.0))
    file.seek(_BLF_TIMES_AT)
    for time in (start, end):
        when = datetime.fromtimestamp(max(time, 0))
        day = when.year, when.month, when.isoweekday() % 7, when.day
        fields = *day, when.hour, when.minute, when.second, when.microsecond // 1000
        file.write(struct.pack("<8H", *fields) if dated else bytes(16))
    file.seek(0, io.SEEK_END)


def _text(file: BinaryIO) -> io.TextIOWrapper:
    return io.TextIOWrapper(cast("Any", _KeptOpen(file)), "ascii", newline="\n")


def _noting_fd(batches: Iterable[FrameBatch], notify: Notify) -> Iterator[FrameBatch]:
    lost = False
    for batch in batches:
        lost |= bool(batch.fd.any())
        yield batch
    if lost:
        notify("python-can's CSV has no column for the CAN FD flags, so they are not kept")


def write_messages(kind: str, batches: Iterable[FrameBatch], file: BinaryIO, notify: Notify) -> None:
    if kind == "python-can-csv":
        _write(can.CSVWriter(_text(file)), _noting_fd(batches, notify), 0.0)
        return
    if kind == "blf" and not file.seekable():
        raise InputError("BLF cannot be written to a pipe, as its header is written last")
    with TemporaryFile() as spool:
        earliest, latest, batches = _spooled(batches, spool)
        if latest - min(earliest, 0) > _LAST_DATE:
            raise InputError(
                f"{kind.upper()} cannot hold times from {earliest:.6f} to {latest:.6f} seconds; "
                "choose a part with --since and --until, or another format"
            )
        start = round(earliest * 1e6) // 1000 / 1000  # both headers count milliseconds
        if start < 0:
            notify(f"{kind.upper()} starts at 0, so all times are {-start:.3f} s later than in the input")
        if kind == "asc":
            _write_asc(batches, file, start)
        else:
            _write_blf(batches, file, start, latest)
