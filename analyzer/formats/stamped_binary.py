"""A terminal's binary log with time stamps, as Tera Term writes it: a stamp at the start, and after each byte 0A."""

import re

from analyzer.core.entries import Chunk, Entries, Notify
from analyzer.formats.clock import Clock
from analyzer.formats.source import Source
from dissectors.scanner import Edge

FIRST_STAMP = re.compile(rb"\[(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.\d{3})\] ")
_LATER_STAMP = re.compile(rb"(?<=\n)" + FIRST_STAMP.pattern)
_STAMP_SIZE = len("[2026-03-10 09:41:07.250] ")


def read_stamped(source: Source, notify: Notify) -> Entries:
    """The bytes without the stamps. A stamp says nothing of where a packet ends."""
    clock, time, held = Clock(notify), None, b"\n"
    skip = len(held)  # that line end is not in the file
    while True:
        block = source.read(1 << 16)
        data, at = held + block, skip
        for found in _LATER_STAMP.finditer(data):
            try:
                stamp = clock.seconds(found[1].decode())
            except ValueError:
                continue
            yield Chunk(time, data[at : found.start()], edge=Edge.OPEN)
            time, at = stamp, found.end()
        end = max(at, len(data) - _STAMP_SIZE) if block else len(data)
        yield Chunk(time, data[at:end], edge=Edge.OPEN)
        if not block:
            return
        held = data[end - 1 :]  # one byte that is done with, as it may be the line end before a stamp
