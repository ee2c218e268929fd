"""What detection measures when it reads a sample of bytes in one framing. Each framing judges these figures."""

from collections import Counter
from enum import IntEnum
from typing import NamedTuple

from dissectors.events import Item


class Evidence(IntEnum):
    """How a framing shows itself in bytes, from the surest to the least sure. They are tried in this order."""

    #: A check code or several fixed bytes, which rarely match by chance.
    CHECKED = 1
    #: Fields with plausible values. Zeros and a message that repeats often have those by chance.
    PLAUSIBLE = 2
    #: Plausible fields, and only once the unit's options have been guessed from the same bytes.
    GUESSED = 3


class SampleFit(NamedTuple):
    #: The good messages that count as evidence, and the share of the sample that they explain.
    items: list[Item]
    share: float
    faults: int
    #: How many of the items start where the stream does or another item ends.
    in_step: int
    #: How many whole reads the sample has, and how many of them start with an item.
    reads: int
    aligned: int

    @property
    def whole(self) -> bool:
        """Whether the items run from one end of the sample to the other."""
        return self.share > 0.999 and not self.faults

    @property
    def varied(self) -> bool:
        """A run of one byte reads as messages in several framings."""
        return len({byte for item in self.items for byte in item.raw}) > 1

    @property
    def steady(self) -> bool:
        """Whether the items are the whole sample, or half of it and mostly end to end."""
        return self.whole or (self.in_step * 2 >= len(self.items) and self.share >= 0.5)

    def is_coincidence(self, most_aligned: float) -> bool:
        """A message that repeats has some header and length inside it, but not where the stream or reads begin.

        Where most reads start elsewhere, it is a coincidence unless more than `most_aligned` start with an item.
        """
        count = len(self.items)
        if self.reads >= 4 and self.aligned * 2 < min(self.reads, count) and count > 1:
            return self.aligned <= most_aligned
        seen, first = Counter(item.raw for item in self.items), self.items[0]
        repeats = seen.most_common(1)[0][1] * 2 > count > 3
        return repeats and self.aligned < 2 and (first.offset > 0 or seen[first.raw] == 1)
