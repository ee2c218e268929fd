"""The signals of a batch of frames as text.

Each value has a piece of a format string, such as ``, speed = %.10g rpm``. The pieces of a whole batch are joined and
filled in by one ``%``, so the numbers are spelled by Python as they are for a single frame.
"""

import json
from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np
from cantools.database.can import Message, Signal

from analyzer.core.entries import FrameBatch
from analyzer.core.text import printable
from analyzer.output.signals import Decoded, Signals


def _literal(text: str) -> str:
    return text.replace("%", "%%")


class SignalText(ABC):
    def __init__(self, signals: Signals) -> None:
        self._signals, table = signals, signals.table
        # Each piece comes in two forms, for the first value of a frame and for the others. The pieces of numbers are
        # followed by those of values that are not finite, and then by those of the named values.
        values = [
            *(
                (number, self.number(signal, table.whole[number]))
                for number, (_, signal) in enumerate(table.signals)
            ),
            *((number, self.not_finite(signal)) for number, (_, signal) in enumerate(table.signals)),
            *((number, _literal(self.name(name))) for number, name in table.choices),
        ]
        labels = [[_literal(self.label(*pair, first)) for first in (False, True)] for pair in table.signals]
        pieces = [
            "\n" * first + labels[number][first] + value for number, value in values for first in (0, 1)
        ]
        self._pieces = np.array(pieces, object)

    @abstractmethod
    def whole(self, decoded: Decoded) -> str:
        """The text for one frame. It defines the format; the other methods give the same in pieces."""

    @abstractmethod
    def label(self, message: Message, signal: Signal, first: bool) -> str:
        """What stands before a value."""

    @abstractmethod
    def number(self, signal: Signal, whole: bool) -> str:
        """The format of a value."""

    @abstractmethod
    def not_finite(self, signal: Signal) -> str:
        """The format of an infinite value, or of one that is no number."""

    @abstractmethod
    def name(self, name: str) -> str:
        """A value that has a name."""

    def of(self, batch: FrameBatch) -> list[str]:
        """A text with no line end for each frame, which is empty if the databases do not have it."""
        signals, table = self._signals, self._signals.table
        messages, decodable = signals.matched(batch)
        values = table.values(batch, decodable.nonzero()[0], messages[decodable])
        count, numeric = len(table.signals), values.choice < 0
        first = np.diff(values.row, prepend=-1) > 0
        piece = np.where(
            numeric, values.signal + count * ~np.isfinite(values.value), values.choice + 2 * count
        )
        numbers, whole = np.empty(len(piece), object), table.whole.take(values.signal)
        integers, fractions = whole & numeric, ~whole & numeric
        numbers[integers] = values.value[integers].clip(-(2**62), 2**62).astype(np.int64)
        numbers[fractions] = values.value[fractions]
        for entry, number in table.exact(values).items():
            numbers[entry] = number
        filled = "".join(self._pieces.take(2 * piece + first).tolist()) % tuple(numbers[numeric].tolist())
        lines = self.closed(filled).split("\n")[1:]
        if len(lines) == len(batch):
            return lines
        texts, bare = np.full(len(batch), "", object), messages >= 0
        texts[values.row[first]] = lines
        bare[values.row] = bare[values.declined] = False
        # A frame with no values has one of two texts for its message.
        kinds = 2 * messages[bare] + (~decodable & ~batch.remote)[bare]
        distinct, which = np.unique(kinds, return_inverse=True)
        spelled = [self.whole(signals.without_values(*divmod(kind, 2))) for kind in distinct.tolist()]
        texts[bare] = np.array(spelled, object).take(which)
        for row, frame in zip(values.declined.tolist(), batch.select(values.declined).frames(), strict=True):
            texts[row] = self.whole(decoded) if (decoded := signals.decode(frame)) else ""
        return list(texts.tolist())

    def closed(self, lines: str) -> str:
        """Adds what follows the last value of each frame. Each line has its line end before it."""
        return lines


class SignalWords(SignalText):
    """``Motor: speed = 256.5 rpm, gear = third``"""

    def whole(self, decoded: Decoded) -> str:
        return printable(str(decoded))

    def label(self, message: Message, signal: Signal, first: bool) -> str:
        return printable(f"{message.name}: {signal.name} = " if first else f", {signal.name} = ")

    def number(self, signal: Signal, whole: bool) -> str:
        return ("%d" if whole else "%.10g") + (_literal(printable(f" {signal.unit}")) if signal.unit else "")

    def not_finite(self, signal: Signal) -> str:
        return self.number(signal, False)

    def name(self, name: str) -> str:
        return printable(name)


class SignalMembers(SignalText):
    """``,"message":"Motor","signals":{"speed":256.5,"gear":"third"}``"""

    def whole(self, decoded: Decoded) -> str:
        return "," + json.dumps(decoded.as_json(), separators=(",", ":"))[1:-1]

    def label(self, message: Message, signal: Signal, first: bool) -> str:
        opening = f',"message":{json.dumps(message.name)},"signals":{{' if first else ","
        return f"{opening}{json.dumps(signal.name)}:"

    def number(self, signal: Signal, whole: bool) -> str:
        return "%r"

    def not_finite(self, signal: Signal) -> str:
        return "null%.0s"

    def name(self, name: str) -> str:
        return json.dumps(name)

    def closed(self, lines: str) -> str:
        return lines and lines.replace("\n", "}\n")[1:] + "}"


@lru_cache(maxsize=1)
def _prepared(kind: type[SignalText], signals: Signals) -> SignalText:
    return kind(signals)


def in_words(signals: Signals, batch: FrameBatch) -> list[str]:
    return _prepared(SignalWords, signals).of(batch)


def as_members(signals: Signals, batch: FrameBatch) -> list[str]:
    return _prepared(SignalMembers, signals).of(batch)
