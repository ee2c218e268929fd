"""Bytes from a UART's wire: a low start bit, eight data bits, perhaps a parity bit, and a high stop bit."""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

from analyzer.core.entries import LINE_ERROR, Chunk, Problem
from analyzer.formats.logic.pulses import Pulse, Timed, bit_times, inverted
from analyzer.formats.saleae import IDLE
from dissectors.scanner import Edge

_BAUD_RATES = (
    *(300 << n for n in range(8)),
    *(14400 << n for n in range(8)),
    *(250_000 << n for n in range(4)),
    1_500_000,
    3_000_000,
)
#: A receiver allows about this share of error in the baud rate.
_TOLERANCE = 0.04
#: A wire is a UART's if this share of its bytes is sound. At a rate that is not a usual one it needs many of them.
_SOUND, _MANY = 0.9, 32


class _Byte(NamedTuple):
    start: int
    value: int
    #: What is wrong with it, if anything; and whether each of its edges lies near the end of a bit.
    error: str
    in_time: bool


class Uart(NamedTuple):
    sample_rate: float
    baud: float
    #: N, E or O.
    parity: str
    inverted: bool

    def __str__(self) -> str:
        return f"a UART at {self.baud:.0f} baud, 8{self.parity}1" + (", inverted" if self.inverted else "")

    @property
    def _size(self) -> int:
        return 10 if self.parity == "N" else 11

    def bytes_in(self, pulses: Iterable[Pulse]) -> Iterator[_Byte]:
        """Each bit is sampled in its middle, counted from the falling edge of the start bit."""
        bit, start, in_time = self.sample_rate / self.baud, 0, True
        levels: list[bool] = []
        for pulse in inverted(pulses) if self.inverted else pulses:
            if not levels:
                if pulse.high or not pulse.start or pulse.width < bit / 2:
                    continue
                start, in_time = pulse.start, True
            offset = (pulse.start - start) / bit
            in_time &= abs(offset - round(offset)) * bit <= 1 + bit / 3
            reached = min(self._size, int(offset + pulse.width / bit + 0.5))
            levels += [pulse.high] * (reached - len(levels))
            if reached == self._size:
                value = sum(level << place for place, level in enumerate(levels[1:9]))
                odd = self.parity != "N" and sum(levels[1:10]) % 2 != (self.parity == "O")
                yield _Byte(start, value, "framing" if not levels[-1] else "parity" if odd else "", in_time)
                levels = []

    def entries(self, pulses: Iterable[Pulse], sent: bool | None, channel: str) -> Iterator[Timed]:
        silence, held = IDLE * self._size * self.sample_rate / self.baud, None
        for byte in self.bytes_in(pulses):
            if held:
                yield from self._entries(held, byte.start - held.start > silence, sent, channel)
            held = byte
        if held:
            yield from self._entries(held, True, sent, channel)

    def _entries(self, byte: _Byte, last: bool, sent: bool | None, channel: str) -> Iterator[Timed]:
        time = byte.start / self.sample_rate
        yield (
            byte.start,
            Chunk(time, bytes([byte.value]), sent, channel, Edge.BOUNDARY if last else Edge.OPEN),
        )
        if byte.error:
            yield (
                byte.start,
                Problem(LINE_ERROR, f"{byte.error} error on byte {byte.value:02X}", time, sent, channel),
            )


def find_uart(pulses: list[Pulse], sample_rate: float) -> Uart | None:
    """The setting under which the most of these pulses are sound bytes, if enough are."""
    measured = [sample_rate / bit for bit in bit_times(pulses[1:-1])]
    usual = [baud for baud in _BAUD_RATES if any(abs(rate / baud - 1) < _TOLERANCE for rate in measured)]
    best, best_share = None, _SOUND
    # Of settings that do equally well, the first is the commonest.
    for upside_down, baud, parity in product((False, True), [*usual, *measured], "NEO"):
        uart = Uart(sample_rate, baud, parity, upside_down)
        found = list(uart.bytes_in(pulses))
        sound = [byte.value for byte in found if byte.in_time and not byte.error]
        varied = len(set(sound)) > 2  # a clock reads as one byte over and over
        if varied and (baud in usual or len(sound) >= _MANY) and len(sound) / len(found) > best_share:
            best, best_share = uart, len(sound) / len(found)
    return best
