"""Classic and ISO CAN FD frames from a transceiver's RX or TX wire, as ISO 11898-1 lays them out.

The wire is cut into bursts at each idle stretch. The width of each pulse gives its number of bits, which follows the
sender's clock as a controller does. A burst is a frame only if its stuffing and its CRC are right.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import product
from typing import NamedTuple

from analyzer.core.entries import LINE_ERROR, BusFrame, Problem
from analyzer.formats.frame_log import BUS_ERROR, logged_frame
from analyzer.formats.logic.pulses import MIN_SAMPLES, Pulse, Timed, bit_times, inverted
from dissectors import Frame
from dissectors.frame import FD_LENGTHS

_BIT_RATES = tuple(
    kbit * 1000 for kbit in (1000, 800, 500, 250, 125, 100, 83.333, 50, 33.333, 20, 10, 400, 200, 5)
)
#: In bits. A frame is high for at most 7 in a row, and is followed by at least 8. An error flag is low for 6.
_IDLE, _ERROR_FLAG = 7.5, 5.5
#: More pulses than the longest frame has bits.
_MAX_PULSES = 1000
_POLYNOMIALS = {15: 0x4599, 17: 0x1685B, 21: 0x102899}
#: After five equal bits comes a stuff bit.
_RUN = 5


def crc_of(bits: str, width: int) -> int:
    """CAN FD's register starts with its top bit set."""
    register = 0 if width == 15 else 1 << width - 1
    for bit in bits:
        carry = register >> width - 1 ^ (bit == "1")
        register = register << 1 & (1 << width) - 1 ^ _POLYNOMIALS[width] * carry
    return register


class _Bits:
    """Reads the fields of a frame from its bits on the wire. Raises ValueError."""

    def __init__(self, wire: str) -> None:
        self.wire, self.at = wire, 0
        #: The bits that were read, without the stuff bits.
        self.plain = ""

    def raw(self, count: int) -> str:
        self.at += count
        if self.at > len(self.wire):
            raise ValueError("it ends too soon")
        return self.wire[self.at - count : self.at]

    def unstuff(self) -> None:
        if self.at >= _RUN and len(set(self.wire[self.at - _RUN : self.at])) == 1:
            self.stuff_bit()

    def stuff_bit(self) -> None:
        if self.raw(1) == self.wire[self.at - 2]:
            raise ValueError("a stuff bit is missing")

    def field(self, count: int) -> int:
        for _ in range(count):
            self.unstuff()
            self.plain += self.raw(1)
        return int(self.plain[-count:], 2)


class _Head(NamedTuple):
    identifier: int
    extended: bool
    remote: bool
    fd: bool
    brs: bool


def _head(bits: _Bits) -> _Head:
    """The fields that are always sent at the nominal rate."""
    identifier, remote, extended = bits.field(12), bits.field(1), bits.field(1)
    if extended:
        identifier, remote = identifier << 18 | bits.field(18), bits.field(1)
    fd = bits.field(1)
    if fd or extended:
        bits.field(1)  # reserved
    return _Head(identifier, bool(extended), bool(remote and not fd), bool(fd), bool(fd and bits.field(1)))


def _frame(wire: str) -> Frame:
    bits = _Bits(wire)
    head = _head(bits)
    esi, code = head.fd and bool(bits.field(1)), bits.field(4)
    length = FD_LENGTHS[code] if head.fd else min(code, 8)
    data = b"" if head.remote else bytes(bits.field(8) for _ in range(length))
    if head.fd:
        # Four bits count the stuff bits. They and the CRC have a stuff bit before every four.
        covered, width, field = wire[: bits.at], 17 if length <= 16 else 21, ""
        while len(field) < 4 + width:
            bits.stuff_bit()
            field += bits.raw(min(4, 4 + width - len(field)))
        right = crc_of(covered + field[:4], width) == int(field[4:], 2)
    else:
        right = crc_of(bits.plain, 15) == bits.field(15)
    if not right:
        raise ValueError("its CRC is wrong")
    flags = {"extended": head.extended, "remote": head.remote, "fd": head.fd, "brs": head.brs, "esi": esi}
    return logged_frame(head.identifier, length, data, **flags)


def _wire(pulses: list[Pulse], bit: float) -> str:
    """No field has a run of 16 bits, so longer pulses need not be spelled out."""
    return "".join("01"[pulse.high] * min(16, round(pulse.width / bit)) for pulse in pulses)


def _switched_frame(burst: list[Pulse], bit: float, head: str) -> Frame:
    """A frame whose rate changes inside its BRS bit, the last of `head`.

    Where in that bit is not known, so each number of fast bits in the same pulse is tried against the CRC.
    """
    count = next(n for n in range(len(burst) + 1) if len(_wire(burst[:n], bit)) >= len(head) - 1)
    fast = burst[count + 1 :]
    for fast_bit, more in product(bit_times(fast[:-3]), range(_RUN)):
        with suppress(ValueError):
            return _frame(head + "1" * more + _wire(fast, fast_bit))
    raise ValueError("its CRC is wrong, or its data phase is too fast for the sample rate")


def _burst_frame(burst: list[Pulse], bit: float) -> Frame:
    wire = _wire(burst, bit)
    # BRS is high and shorter than a nominal bit, so what is read there from a switched frame means nothing.
    with suppress(ValueError):
        return _frame(wire)
    bits = _Bits(wire)
    if _head(bits).fd:
        return _switched_frame(burst, bit, wire[: bits.at - 1] + "1")
    return _frame(wire)


def _bursts(pulses: Iterable[Pulse], bit: float) -> Iterator[list[Pulse]]:
    """Each starts with a low pulse, and has the idle stretch after it."""
    burst: list[Pulse] = []
    for pulse in pulses:
        if (burst or not pulse.high) and len(burst) < _MAX_PULSES:
            burst.append(pulse)
        if burst and pulse.high and pulse.width > _IDLE * bit:
            yield burst
            burst = []
    if burst:
        yield burst


class Can(NamedTuple):
    sample_rate: float
    bit_rate: float
    inverted: bool

    def __str__(self) -> str:
        return f"CAN at {self.bit_rate / 1000:.4g} kbit/s" + (", inverted" if self.inverted else "")

    def entries(self, pulses: Iterable[Pulse], channel: str) -> Iterator[Timed]:
        bit = self.sample_rate / self.bit_rate
        for burst in _bursts(inverted(pulses) if self.inverted else pulses, bit):
            start = burst[0].start
            time = start / self.sample_rate
            try:
                flagged = any(not pulse.high and pulse.width > _ERROR_FLAG * bit for pulse in burst)
                yield start, BusFrame(time, BUS_ERROR if flagged else _burst_frame(burst, bit), None, channel)
            except ValueError as error:
                yield (
                    start,
                    Problem(LINE_ERROR, f"these pulses are no CAN frame: {error}", time, None, channel),
                )


def find_can(pulses: list[Pulse], sample_rate: float) -> Can | None:
    """The setting under which the most of these pulses are frames with a right CRC, if any are."""
    rates = [*_BIT_RATES, *(sample_rate / bit for bit in bit_times(pulses[1:-1]))]

    def frames(can: Can) -> int:
        found = (entry for _, entry in can.entries(pulses, ""))
        return sum(isinstance(entry, BusFrame) and not entry.frame.error for entry in found)

    possible = [rate for rate in rates if sample_rate / rate >= MIN_SAMPLES]
    counts = {
        can: frames(can) for can in (Can(sample_rate, *way) for way in product(possible, (False, True)))
    }
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None
