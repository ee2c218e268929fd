"""Each signal's values over time, in memory that does not grow with the file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from analyzer.core.entries import FrameBatch, single_value
from analyzer.decode.records import Block
from analyzer.stats.timeline import Extremes

if TYPE_CHECKING:
    from cantools.database.can import Message, Signal

    from analyzer.output.signals import Signals

#: Each curve takes 8 KiB, and a browser is slow with more plots than this.
MAX_CURVES = 2000
#: The seconds in a bin until there are too many. No two frames of one ID are closer.
_FIRST_WIDTH = 2.0**-15


@dataclass
class Curve:
    """One signal from one sender. A J1939 message has the same signals under the ID of each of its senders."""

    message: Message
    signal: Signal
    channel: str
    #: As SocketCAN has it, with the flag of an extended ID.
    identifier: int
    extremes: Extremes
    count: int = 0


class SignalHistory:
    """Give it a file's blocks in order. If the first frame has no time, frames are placed by their number."""

    def __init__(self, signals: Signals) -> None:
        self._signals = signals
        self._curves: dict[tuple[str, int, str], Curve] = {}
        self.frames = 0
        self.timed = True
        #: How many values are in no curve: they are not finite, lack a time, or came after MAX_CURVES.
        self.left_out = 0

    @property
    def curves(self) -> list[Curve]:
        """By channel and ID, and within a message as they lie in its data."""
        return sorted(self._curves.values(), key=lambda c: (c.channel, c.identifier, c.signal.start))

    def add(self, block: Block) -> None:
        if (batch := block.frames()) is not None and len(batch):
            self._add(batch)

    def _add(self, batch: FrameBatch) -> None:
        if not self.frames:
            self.timed = not np.isnan(batch.time[0])
        places = batch.time if self.timed else np.arange(len(batch), dtype=np.float64) + self.frames
        self.frames += len(batch)
        senders = batch.channel.astype(np.int64) << 32 | batch.socketcan_id
        for message, signal, rows, values in self._signals.traces(batch):
            when, who = places[rows], senders[rows]
            usable = np.isfinite(values) & np.isfinite(when)
            self.left_out += len(rows)
            for sender in [int(who[0])] if single_value(who) is not None else np.unique(who).tolist():
                key = batch.channels[sender >> 32], sender & 0xFFFF_FFFF, signal.name
                own = usable & (who == sender)
                if key not in self._curves and len(self._curves) < MAX_CURVES and own.any():
                    extremes = Extremes(_FIRST_WIDTH if self.timed else 1)
                    self._curves[key] = Curve(message, signal, *key[:2], extremes)
                if (curve := self._curves.get(key)) and (count := int(own.sum())):
                    curve.extremes.add(when[own], values[own])
                    curve.count += count
                    self.left_out -= count
