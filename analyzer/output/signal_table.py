"""Takes the signals out of a whole batch of frames at once, with the values that cantools gives.

A batch has hundreds of messages mixed, so a loop over them would be slow. Instead the database is a table with a row
for each signal. Each frame is repeated once for each of its signals, and all of those are shifted, masked and scaled
in one go. A multiplexer's value then selects a further group of signals, which are taken in the next round.

What is too odd for that is declined, and left to cantools.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from cantools.database.can import Message, Signal
from cantools.database.utils import start_bit

from dissectors.streams.bulk import FrameColumns
from dissectors.streams.bulk.arrays import Array, rows_at

#: A signal and a raw value make one key for a look-up. Choices and multiplexer values must be nearer to 0 than this.
_KEY_RANGE = 1 << 39
#: How to take a signal from the 8 bytes at `byte`: shift them `up` to drop the bits before it, and then `down`.
_SIGNAL = np.dtype(
    [
        ("byte", np.intp),
        ("up", np.uint64),
        ("down", np.uint64),
        ("bytes_needed", np.uint8),
        ("big_endian", bool),
        ("signed", bool),
        ("float_bits", np.uint8),
        ("scale", np.float64),
        ("offset", np.float64),
        ("has_choices", bool),
        ("whole", bool),
    ]
)


@dataclass(frozen=True)
class SignalValues:
    """An entry for each signal of each frame, in the order of the frames, and within one in cantools' order."""

    #: The frame's row in its batch.
    row: Array
    #: Indices into `SignalTable.signals`.
    signal: Array
    #: The bits as int64, with the sign extended if the signal has one.
    raw: Array
    #: float64, scaled.
    value: Array
    #: Indices into `SignalTable.choices` where the value has a name, and else -1.
    choice: Array
    #: The rows of the frames that have no entries, because cantools must decode them.
    declined: Array


class _Lookup:
    """A dictionary from a number and a raw value to an index, which takes whole columns."""

    def __init__(self, entries: dict[tuple[int, int], int]) -> None:
        pairs = sorted((2 * _KEY_RANGE * number + raw, index) for (number, raw), index in entries.items())
        self._keys, self._indices = np.array([*pairs, (np.iinfo(np.int64).max, -1)], np.int64).T.copy()

    def find(self, numbers: Array, raws: Array) -> Array:
        """-1 where there is none."""
        keys = 2 * _KEY_RANGE * numbers.astype(np.int64) + raws.clip(-_KEY_RANGE, _KEY_RANGE).astype(np.int64)
        places = self._keys.searchsorted(keys)
        return np.where(self._keys.take(places) == keys, self._indices.take(places), -1)


def _is_plain(signal: Signal, message: Message) -> bool:
    """Whether it lies in 8 bytes of its message, and is looked up by a raw value that fits a key."""
    start, names = start_bit(signal), [str(name) for name in (signal.choices or {}).values()]
    if (
        signal.length < 1
        or start < 0
        or start % 8 + signal.length > 64
        or start + signal.length > 8 * message.length
    ):
        return False
    if signal.is_float:
        return signal.length in (32, 64) and not names and not signal.is_multiplexer
    if signal.is_multiplexer and (signal.scale, signal.offset, len(set(names))) != (1, 0, len(names)):
        return False
    return all(abs(raw) < _KEY_RANGE for raw in [*(signal.choices or ()), *(signal.multiplexer_ids or ())])


def _overlap(signals: list[Signal]) -> bool:
    """Whether two of one byte order share a bit, or are out of order. cantools then reads others than they name."""
    ends: dict[str, int] = {}
    for signal in signals:
        if start_bit(signal) < ends.get(signal.byte_order, 0):
            return True
        ends[signal.byte_order] = start_bit(signal) + signal.length
    return False


def _described(signal: Signal) -> tuple[Any, ...]:
    """A row of the table. A signal that is not plain gets one that is never used."""
    start, length, big = max(0, start_bit(signal)), signal.length, signal.byte_order == "big_endian"
    up = start % 8 if big else 64 - start % 8 - length
    unscaled = (signal.scale, signal.offset) == (1, 0)
    return (
        start // 8,
        up % 64,
        (64 - length) % 64,
        min(255, -(-(start + length) // 8)),
        big,
        signal.is_signed and not signal.is_float,
        length % 128 if signal.is_float else 0,
        signal.scale,
        -0.0 if unscaled else signal.offset,  # adding +0.0 would take the sign off a float's -0.0
        bool(signal.choices),
        isinstance(signal.conversion.raw_to_scaled(1, False), int) and not signal.is_float,
    )


class SignalTable:
    def __init__(self, messages: Sequence[Message]) -> None:
        self.signals = [(message, signal) for message in messages for signal in message.signals]
        #: The signal and the name of each value that has one.
        self.choices: list[tuple[int, str]] = []
        rows = np.array([_described(signal) for _, signal in self.signals], _SIGNAL)
        self._columns = {name: rows[name].copy() for name in _SIGNAL.names or ()}
        #: For each signal, whether its values are integers.
        self.whole = self._columns["whole"]
        # A group is the signals that a message always has, or those that one value of a multiplexer adds. It is a run
        # of slots, each of which has a signal. Their order is the one in which cantools decodes.
        self._slots: list[int] = []
        self._groups: list[range] = []
        self._branches: dict[tuple[int, int], int] = {}
        #: For each message, the indices of its signals by name.
        self.numbers: list[dict[str, int]] = []
        roots, first = [], 0
        for message in messages:
            numbers = {signal.name: first + n for n, signal in enumerate(message.signals)}
            self.numbers.append(numbers)
            first += len(message.signals)
            plain = len(numbers) == len(message.signals) and all(
                _is_plain(s, message) for s in message.signals
            )
            roots.append(
                self._group(message.signal_tree, numbers) if plain and not message.is_container else -1
            )
        self._roots = np.array(roots, np.intp)
        self._slot_signals = np.array(self._slots, np.intp)
        self._group_starts = np.array([group.start for group in self._groups], np.intp)
        self._group_sizes = np.array([len(group) for group in self._groups], np.intp)
        self._selects = np.isin(np.arange(len(self._slots)), [slot for slot, _ in self._branches])
        self._branch = _Lookup(self._branches)
        named = {}
        for number, (_, signal) in enumerate(self.signals):
            for raw, name in (signal.choices or {}).items():
                if abs(raw) < _KEY_RANGE:
                    named[number, raw] = len(self.choices)
                    self.choices.append((number, str(name)))
        self._choice = _Lookup(named)

    def _group(self, tree: Any, numbers: dict[str, int]) -> int:
        """Adds a node of cantools' signal tree and those below it. Returns its group, or -1 to decline it."""
        members = [numbers[node if isinstance(node, str) else next(iter(node))] for node in tree]
        if _overlap([self.signals[number][1] for number in members]):
            return -1
        group, slots = len(self._groups), range(len(self._slots), len(self._slots) + len(members))
        self._groups.append(slots)
        self._slots += members
        for slot, node in zip(slots, tree, strict=True):
            for raw, branch in () if isinstance(node, str) else next(iter(node.values())).items():
                self._branches[slot, raw] = self._group(branch, numbers)
        return group

    def values(self, frames: FrameColumns, rows: Array, messages: Array) -> SignalValues:
        """The signals of the frames in `rows`, which rise. `messages` has the index of each one's message.

        A signal that a short frame does not hold whole is left out.
        """
        data, groups = frames.data.tobytes() + bytes(8), self._roots.take(messages)
        rounds, declined = [], []
        while True:
            declined.append(rows[groups < 0])
            rows, slots = self._slots_of(rows[groups >= 0], groups[groups >= 0])
            held = self._columns["bytes_needed"].take(self._slot_signals.take(slots)) <= frames.length.take(
                rows
            )
            if not held.all():
                rows, slots = rows[held], slots[held]
            raw, number = self._taken(data, rows * frames.data.shape[1], self._slot_signals.take(slots))
            rounds.append((rows, slots, raw, number))
            if not len(selecting := self._selects.take(slots).nonzero()[0]):
                break
            rows, groups = (
                rows.take(selecting),
                self._branch.find(slots.take(selecting), number.take(selecting)),
            )
        refused = np.unique(np.concatenate(declined))
        if len(rounds) > 1:
            rows, slots, raw, number = map(np.concatenate, zip(*rounds, strict=True))
            order = (rows * len(self._slots) + slots).argsort(kind="stable")
            order = order[~np.isin(rows.take(order), refused)]
            rows, slots, raw, number = (column.take(order) for column in (rows, slots, raw, number))
        signals = self._slot_signals.take(slots)
        choice, named = np.full(len(rows), -1), self._columns["has_choices"].take(signals).nonzero()[0]
        choice[named] = self._choice.find(signals.take(named), number.take(named))
        with np.errstate(all="ignore"):  # a float signal may be anything
            value = number * self._columns["scale"].take(signals) + self._columns["offset"].take(signals)
        return SignalValues(rows, signals, raw, value, choice, refused)

    def exact(self, values: SignalValues) -> dict[int, int | float]:
        """The few values that float64 may have rounded otherwise than Python's integers do, by their entries."""
        large = np.abs(values.value) + np.abs(self._columns["offset"].take(values.signal)) >= 2.0**52
        large |= np.abs(values.raw.astype(np.float64)) >= 2.0**52
        found: dict[int, Any] = {}
        for entry in (large & (self._columns["float_bits"].take(values.signal) == 0)).nonzero()[0].tolist():
            signal, raw = self.signals[values.signal[entry]][1], int(values.raw[entry])
            found[entry] = signal.conversion.raw_to_scaled(raw if signal.is_signed else raw % 2**64, False)
        return found

    def _slots_of(self, rows: Array, groups: Array) -> tuple[Array, Array]:
        """Each row once for each slot of its group, and those slots."""
        sizes = self._group_sizes.take(groups)
        slots = (self._group_starts.take(groups) - sizes.cumsum() + sizes).repeat(sizes)
        return rows.repeat(sizes), slots + np.arange(len(slots))

    def _taken(self, data: bytes, starts: Array, signals: Array) -> tuple[Array, Array]:
        """The raw value of a signal in the frame at each of `starts`: as its bits, and as a number."""

        def column(name: str) -> Array:
            return self._columns[name].take(signals)

        words = rows_at(data, starts + column("byte"), 8).view("<u8")[:, 0]
        words = np.where(column("big_endian"), words.byteswap(), words) << column("up")
        down, signed = column("down"), column("signed")
        unsigned = words >> down
        raw = np.where(signed, words.view(np.int64) >> down.view(np.int64), unsigned.view(np.int64))
        number = raw.astype(np.float64)
        wrapped = (raw < 0) & ~signed
        number[wrapped] = unsigned[wrapped]
        if (bits := column("float_bits")).any():
            with np.errstate(invalid="ignore"):
                number[bits == 32] = unsigned[bits == 32].astype(np.uint32).view(np.float32)
            number[bits == 64] = unsigned[bits == 64].view(np.float64)
        return raw, number
