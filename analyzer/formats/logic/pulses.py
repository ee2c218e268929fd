"""A wire as the stretches between its edges, and the bit time that their widths show."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from analyzer.core.entries import Entry

#: With fewer samples than this to a bit, the width of a pulse does not tell its number of bits.
MIN_SAMPLES = 3
#: The most bits in one pulse of a UART's byte. A CAN frame has fewer.
_LONGEST_RUN = 9


class Pulse(NamedTuple):
    """`start` and `width` are in samples. The first and the last pulse are cut by the ends of the capture."""

    start: int
    width: int
    high: bool


#: An entry, and the sample at which it starts.
Timed = tuple[float, Entry]


def inverted(pulses: Iterable[Pulse]) -> Iterator[Pulse]:
    return (Pulse(start, width, not high) for start, width, high in pulses)


def bit_times(pulses: list[Pulse]) -> list[float]:
    """The likely lengths of a bit, in samples.

    The shortest pulse is one bit, unless it is a glitch; so the pulse that a twentieth of them are shorter than is
    tried too. Each guess is then sharpened on pulses of more and more bits.
    """
    widths = np.sort([pulse.width for pulse in pulses])
    found = []
    for guess in {widths[0], widths[len(widths) // 20]} if len(widths) else ():
        bit = float(widths[(widths >= guess) & (widths <= guess * 1.5)].mean())
        for longest in range(2, _LONGEST_RUN + 1):
            counts = np.rint(widths / bit)
            # A pause of any length between two bytes must not count as some number of bits.
            whole = (counts >= 1) & (counts <= longest) & (abs(widths - counts * bit) <= max(1, bit / 4))
            bit = float(widths[whole].sum() / counts[whole].sum()) if whole.any() else bit
        found.append(bit)
    return [bit for bit in found if round(bit) >= MIN_SAMPLES]
