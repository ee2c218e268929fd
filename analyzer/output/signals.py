"""Signals from DBC and other CAN databases, through cantools."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from math import isfinite
from pathlib import Path
from typing import Any, NamedTuple, cast

import cantools.database
import numpy as np
from cantools.database.can import Database, Message, Signal

from analyzer.errors import InputError, reason
from analyzer.formats.lines import Text, tidy
from analyzer.formats.source import Source
from analyzer.output.signal_table import SignalTable
from dissectors import Frame
from dissectors.frame import EFF_FLAG, ERR_FLAG, MAX_EXTENDED_ID
from dissectors.streams.bulk import FrameColumns
from dissectors.streams.bulk.arrays import Array

_NULL_ADDRESS = 0xFE
_FORMATS = ("dbc", "kcd", "sym", "arxml")
logging.getLogger("cantools").addHandler(logging.NullHandler())


@dataclass
class Decoded:
    message: str
    values: dict[str, int | float | str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    #: Why there are no values, if so.
    failure: str = ""

    def spelled(self, name: str) -> str:
        value = self.values[name]
        text = f"{value:.10g}" if isinstance(value, float) else str(value)
        return f"{text} {self.units[name]}" if name in self.units and not isinstance(value, str) else text

    def __str__(self) -> str:
        values = ", ".join(f"{name} = {self.spelled(name)}" for name in self.values)
        return f"{self.message}: {self.failure or values}" if self.failure or values else self.message

    def as_json(self) -> dict[str, Any]:
        values = {k: None if isinstance(v, float) and not isfinite(v) else v for k, v in self.values.items()}
        return {"message": self.message, "signals": values} | ({"note": self.failure} if self.failure else {})


class Trace(NamedTuple):
    """The values that one signal has in a batch of frames."""

    message: Message
    signal: Signal
    #: The rows of the frames that have it, rising.
    rows: Array
    #: float64, scaled. A value that has a name is its number here.
    values: Array


def _pgn(identifier: int) -> int:
    """J1939's parameter group: without priority and source, and without the destination if there is one."""
    group = identifier >> 8 & 0x3FFFF
    return group if group >> 8 & 0xFF >= 240 else group & 0x3FF00


def _load(path: Path) -> Database:
    source = Source(path)
    try:
        text = "\n".join(tidy(line) for block in Text(source).blocks() for line in block.split(b"\n"))
    finally:
        source.close()
    kind = path.suffix.lower()[1:]
    try:
        database = cantools.database.load_string(text, kind if kind in _FORMATS else "dbc", strict=False)
    except Exception as error:  # its parsers let all kinds through
        raise InputError(f"cannot read {path} as a CAN database: {reason(error)[:200]}") from None
    if not isinstance(database, Database) or not database.messages:
        raise InputError(f"{path} describes no CAN messages")
    return database


class Signals:
    """A frame matches by its ID, or else by its PGN where the message is J1939's or has the null source."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._messages = [message for path in paths for message in _load(path).messages]
        self._by_id: dict[tuple[int, bool], int] = {}
        self._by_pgn: dict[int, int] = {}
        for number, message in enumerate(self._messages):
            self._by_id.setdefault((message.frame_id, message.is_extended_frame), number)
            any_source = message.protocol == "j1939" or message.frame_id & 0xFF == _NULL_ADDRESS
            if message.is_extended_frame and any_source:
                self._by_pgn.setdefault(_pgn(message.frame_id), number)
        self._long = np.array([message.length > 8 for message in self._messages])

    @cached_property
    def table(self) -> SignalTable:
        return SignalTable(self._messages)

    def _number(self, identifier: int, extended: bool) -> int:
        number = self._by_id.get((identifier, extended), -1)
        return self._by_pgn.get(_pgn(identifier), -1) if number < 0 and extended else number

    def message(self, identifier: int, extended: bool) -> Message | None:
        number = self._number(identifier, extended)
        return None if number < 0 else self._messages[number]

    def matched(self, frames: FrameColumns) -> tuple[Array, Array]:
        """The number of each frame's message, or -1, and whether the frame can have that message's signals."""
        words, which = np.unique(frames.socketcan_id, return_inverse=True)
        numbers = [
            -1 if word & ERR_FLAG else self._number(word & MAX_EXTENDED_ID, word >= EFF_FLAG)
            for word in words.tolist()
        ]
        messages = np.array(numbers, np.intp).take(which)
        return messages, (messages >= 0) & ~frames.remote & (frames.fd | ~self._long.take(messages))

    def traces(self, frames: FrameColumns) -> Iterator[Trace]:
        """Each signal that the frames have, with its values. It is `decode` for a whole batch, as for a plot."""
        messages, decodable = self.matched(frames)
        found = self.table.values(frames, decodable.nonzero()[0], messages[decodable])
        rows, signals, values = found.row, found.signal, found.value
        if extra := list(self._by_cantools(frames, found.declined, messages)):
            more = np.array(extra).T
            rows, signals = (
                np.append(rows, more[0].astype(np.intp)),
                np.append(signals, more[1].astype(np.intp)),
            )
            values = np.append(values, more[2])
        order = (signals * len(frames) + rows).argsort()
        rows, signals, values = rows.take(order), signals.take(order), values.take(order)
        starts = np.diff(signals, prepend=-1).nonzero()[0].tolist()
        for first, end in pairwise([*starts, len(signals)]):
            message, signal = self.table.signals[int(signals[first])]
            yield Trace(message, signal, rows[first:end], values[first:end])

    def _by_cantools(
        self, frames: FrameColumns, rows: Array, messages: Array
    ) -> Iterator[tuple[int, int, Any]]:
        for row, frame in zip(rows.tolist(), frames.select(rows).frames(), strict=True):
            message, numbers = self._messages[messages[row]], self.table.numbers[messages[row]]
            with suppress(Exception):  # as in `decode`, which says why
                values = message.decode_simple(frame.data, decode_choices=False, allow_truncated=True)
                yield from [(row, numbers[name], float(cast("float", v))) for name, v in values.items()]

    def without_values(self, number: int, piece: bool) -> Decoded:
        """A frame that has no signal of its message. It may be one `piece` of a message that is too long for it."""
        message = self._messages[number]
        return Decoded(message.name, failure=f"one piece of a {message.length}-byte message" if piece else "")

    def decode(self, frame: Frame) -> Decoded | None:
        number = -1 if frame.error else self._number(frame.id, frame.extended)
        if number < 0:
            return None
        message = self._messages[number]
        if frame.remote or (message.length > 8 and not frame.fd):
            return self.without_values(number, piece=not frame.remote)
        try:
            values = message.decode_simple(frame.data, allow_truncated=True)
        except Exception as error:  # a database that is not strict can fail in any way
            return Decoded(message.name, failure=f"not decoded: {reason(error)}")
        plain = {name: v if isinstance(v, int | float) else str(v) for name, v in values.items()}
        return Decoded(
            message.name, plain, {signal.name: signal.unit for signal in message.signals if signal.unit}
        )
