"""ASAM MDF 4 with CAN bus logging, finalised or not, read by asammdf through python-can."""

import gc
import logging
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from importlib.util import find_spec
from io import StringIO
from mmap import ACCESS_READ, mmap
from pathlib import Path

from can import Message, MF4Reader

from analyzer.core.entries import BUS, UNREADABLE, BusFrame, Entries, Notify, Problem
from analyzer.errors import InputError
from analyzer.formats.frame_log import BUS_ERROR, batched, logged_frame
from analyzer.formats.source import Source


def read_mf4(source: Source, notify: Notify) -> Entries:
    if find_spec("asammdf") is None:
        raise InputError(f"{source.name} is an MDF file, which needs asammdf: pip install 'canproof[mf4]'")
    logging.getLogger("asammdf").disabled = True  # it logs tracebacks of what is reported here
    return batched(_entries(source, notify))


def _entries(source: Source, notify: Notify) -> Entries:
    with source.copied(".mf4") as path:
        # python-can makes every frame extended and received if the file lacks these channels.
        with path.open("rb") as copy, mmap(copy.fileno(), 0, access=ACCESS_READ) as content:
            typed, directed = (content.find(name) >= 0 for name in (b"Frame.IDE", b"Frame.Dir"))
        if not typed:
            notify("the file does not mark extended IDs, so only those above 7FF are taken as extended")
        try:
            for message in _messages(path):
                yield _entry(message, typed, directed)
        except Exception as error:  # asammdf raises whatever a damaged link leads to
            why = " ".join(str(error).replace(str(path), source.name).split())[:200]
            yield Problem(UNREADABLE, f"the file is damaged or cut short, and the rest is not read: {why}")


def _messages(path: Path) -> Iterator[Message]:
    with _opened(path) as reader:
        yield from reader


def _opened(path: Path) -> MF4Reader:
    """Raises ValueError. What asammdf had built of a damaged file prints a traceback when it is freed.

    So it is freed here, with those reports turned off.
    """
    hook, sys.unraisablehook = sys.unraisablehook, lambda report: None
    try:
        try:
            with redirect_stdout(StringIO()):
                return MF4Reader(path)
        except Exception as error:
            why = str(error)
        gc.collect()
    finally:
        sys.unraisablehook = hook
    raise ValueError(why)


def _entry(message: Message, typed: bool, directed: bool) -> BusFrame | Problem:
    time, channel = message.timestamp, BUS if message.channel is None else f"can{message.channel}"
    if message.is_error_frame:
        return BusFrame(time, BUS_ERROR, None, channel)
    try:
        frame = logged_frame(
            message.arbitration_id,
            message.dlc,
            bytes(message.data),
            extended=typed and message.is_extended_id,
            remote=message.is_remote_frame,
            fd=message.is_fd,
            brs=message.bitrate_switch,
            esi=message.error_state_indicator,
        )
    except ValueError as error:
        return Problem(UNREADABLE, f"impossible frame: {error}", time)
    return BusFrame(time, frame, not message.is_rx if directed else None, channel)
