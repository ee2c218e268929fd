"""What the logs of CAN frames share: how a frame is put together, how events are counted, and batching."""

from collections.abc import Callable, Iterable

import numpy as np

from analyzer.core.entries import (
    MIN_BATCH,
    BusFrame,
    Entries,
    Entry,
    FrameBatch,
    Notify,
    repeated,
    single_value,
)
from analyzer.errors import InputError
from analyzer.formats.clock import Clock
from analyzer.formats.lines import LineFormat, Text
from dissectors import Frame
from dissectors.frame import (
    BRS_FLAG,
    EFF_FLAG,
    FD_LENGTHS,
    FDF_FLAG,
    MAX_EXTENDED_ID,
    MAX_STANDARD_ID,
    RTR_FLAG,
)
from dissectors.streams.bulk import FrameColumns
from dissectors.streams.bulk.arrays import Array

#: These formats do not keep SocketCAN's error classes, so each error frame becomes a bus error.
BUS_ERROR = Frame(0x80, bytes(8), error=True)
_BATCH = 8192
#: By DLC: the length of a CAN FD frame. By length: whether a CAN FD frame can have it.
LENGTH_OF_DLC, _IS_FD_LENGTH = np.array(FD_LENGTHS, np.uint8), np.isin(np.arange(256), FD_LENGTHS)


def logged_frame(
    identifier: int,
    length: int,
    data: bytes,
    *,
    extended: bool = False,
    remote: bool = False,
    fd: bool = False,
    brs: bool = False,
    esi: bool = False,
) -> Frame:
    """The frame that a log's fields stand for. Raises ValueError if no controller could have sent it.

    Some writers leave out the flag of an extended ID or of CAN FD, so a large ID or length implies it.
    """
    extended |= identifier > MAX_STANDARD_ID
    if length < 0:
        raise ValueError("the length is negative")
    if remote:
        frame = Frame(identifier, extended=extended, remote=True, remote_length=min(length, 8))
    elif len(data) != length:
        raise ValueError(f"the length is {length} but there are {len(data)} data bytes")
    else:
        frame = Frame(identifier, data, extended=extended, fd=fd or brs or length > 8, brs=brs, esi=esi)
    frame.validate()
    return frame


def logged_frames(
    identifier: Array, length: Array, data: Array, extended: Array, remote: Array, flags: Array | None = None
) -> tuple[FrameColumns, Array]:
    """`logged_frame` for columns, with SocketCAN's `flags`. Also says which of the frames are possible.

    `length` must fit a byte, and `data` be zero after it and in a remote frame.
    """
    length = length.astype(np.uint8)
    possible, word = identifier <= MAX_EXTENDED_ID, identifier.astype(np.uint32)
    word |= (extended | (word > MAX_STANDARD_ID)) * np.uint32(EFF_FLAG)
    flags = np.zeros(len(word), np.uint8) if flags is None else flags.astype(np.uint8)
    if remote.any():
        word |= remote * np.uint32(RTR_FLAG)
        length, flags = np.where(remote, np.minimum(length, 8), length), flags * ~remote
    flags |= ((flags & BRS_FLAG != 0) | (length > 8)) * np.uint8(FDF_FLAG)
    if flags.any():
        possible &= _IS_FD_LENGTH.take(length) & ((flags == 0) | (flags >= FDF_FLAG))
    return FrameColumns(word, length, flags, data), possible


def numbered_channels(numbers: Array, good: Array, name: Callable[[int], str]) -> tuple[Array, list[str]]:
    """The `channel` and `channels` of a batch, from numbers below 65536. Only those in `good` rows are named."""
    numbers = np.where(good, numbers, numbers[good.argmax()] * good.any())
    if (only := single_value(numbers)) is not None:
        return repeated(0, len(numbers), np.intp), [name(only)]
    present, names = np.bincount(numbers).nonzero()[0], dict[str, int]()
    ranks = np.zeros(present[-1] + 1, np.intp)
    ranks[present] = [names.setdefault(name(number), len(names)) for number in present.tolist()]
    return ranks.take(numbers), list(names)


def spaced_bytes(text: str) -> bytes:
    try:
        return bytes.fromhex(text)
    except ValueError:
        raise ValueError("the data is not whole bytes") from None


def batched(entries: Entries) -> Entries:
    """The same entries with runs of frames as batches, so that all later steps work in bulk."""
    run: list[BusFrame] = []

    def ended() -> Iterable[BusFrame | FrameBatch]:
        frames = run.copy()
        run.clear()
        return [FrameBatch.collect(frames)] if len(frames) >= MIN_BATCH else frames

    try:
        for entry in entries:
            if isinstance(entry, BusFrame):
                run.append(entry)
                if len(run) == _BATCH:
                    yield from ended()
            else:
                yield from ended()
                yield entry
    except InputError:
        yield from ended()
        raise
    yield from ended()


class FrameLog(LineFormat):
    """A text log with a frame on each line, and perhaps events that are no frames."""

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self.clock = Clock(notify, text)
        self.events = 0

    def event(self) -> Iterable[Entry]:
        self.events += 1
        return ()

    def header(self, line: str) -> bool:
        """Take `line` if it is part of the format's own header or footer."""
        return False

    def take(self, line: str) -> Iterable[Entry]:
        try:
            return () if self.header(line) else super().take(line)
        except ValueError as error:
            self.notify(f"line {self.text.number} of the header is left out, as {error}: {line[:80]}")
            return ()

    def entries(self) -> Entries:
        yield from batched(super().entries())
        if self.events:
            self.notify(f"lines left out as status or other events, not CAN frames: {self.events}")
