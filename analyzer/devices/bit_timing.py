"""Bit timing choices for the converters and the adapter."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

from dissectors.framings.usbcan import ADAPTER_CLOCK

CONVERTER_CLOCK = 60_000_000
#: Per cent. The rows of the vendor's calculator are exactly the choices in this span.
USUAL_SAMPLE_POINTS = 75, 87.5


@dataclass(frozen=True)
class Timing:
    """Values as the vendor's program takes them. `sjw` is the range of lawful jump widths."""

    brp: int
    bs1: int
    bs2: int
    sjw: range
    bitrate: float
    sample_point: float
    error: float


@dataclass(frozen=True)
class Controller:
    """`offset` is how much larger a prescaler or segment is than the value that stands for it."""

    clock: int
    brp: range
    bs1: range
    bs2: range
    sjw: range
    offset: int

    def timing(self, brp: int, bs1: int, bs2: int, wanted: float) -> Timing:
        """The converters' manuals print a sample point with BRP in it; this one gives their calculator's rows."""
        before = 1 + bs1 + self.offset
        quanta = before + bs2 + self.offset
        bitrate = self.clock / (quanta * (brp + self.offset))
        jumps = range(self.sjw.start, min(self.sjw.stop, bs2 + 1))
        return Timing(brp, bs1, bs2, jumps, bitrate, 100 * before / quanta, 100 * abs(bitrate / wanted - 1))

    def choices(self, bitrate: float, tolerance: float) -> Iterator[Timing]:
        """Every timing within `tolerance` per cent of `bitrate`, by BRP and then BS1."""
        for brp, bs1, bs2 in product(self.brp, self.bs1, self.bs2):
            rate = self.clock / ((1 + bs1 + bs2 + 2 * self.offset) * (brp + self.offset))
            if 100 * abs(rate / bitrate - 1) <= tolerance + 1e-9:
                yield self.timing(brp, bs1, bs2, bitrate)


ARBITRATION = Controller(CONVERTER_CLOCK, range(256), range(64), range(8), range(16), offset=1)
DATA_PHASE = Controller(CONVERTER_CLOCK, range(256), range(16), range(8), range(8), offset=1)
#: No manual gives the adapter's ranges; these are those of the usual controller at this clock, ST's bxCAN.
ADAPTER = Controller(ADAPTER_CLOCK, range(1, 1025), range(1, 17), range(1, 9), range(1, 5), offset=0)
