"""Header/tail mode (USR-CAN316 User Manual, 4.5): a header byte, a length, the data and a tail byte.

The user chooses the two bytes, so detection has to find them in the data first.
"""

from collections import Counter
from collections.abc import Iterable
from typing import Self

from dissectors.events import Payload
from dissectors.fit import Evidence, SampleFit
from dissectors.framings.base import DataFraming
from dissectors.layout.fields import Bytes, End, Length, Option, Start
from dissectors.layout.layer import FrameLayer

HEADER = Option(0xAA, "Header byte", "Header/tail mode: the first byte of a packet", range(256), 2)
TAIL = Option(0xFF, "Tail byte", "Header/tail mode: the last byte of a packet", range(256), 2)


class HeaderTail(FrameLayer):
    """``AA 03 01 02 04 FF``"""

    title = "Header/tail"
    layout = (
        Start("header", HEADER, hex=True),
        Length("length", lambda data: len(data)),
        Bytes("data", lambda length: length),
        End("tail", TAIL, hex=True),
    )

    @staticmethod
    def value(data: bytes) -> Payload:
        return Payload(data)


class HeaderTailMode(DataFraming):
    name = "header-tail"
    title = "CAN converter header/tail packet"
    layers = (HeaderTail,)
    order = 50
    evidence = Evidence.GUESSED
    header, tail = HEADER, TAIL

    def candidates(self, streams: list[bytes], at_start: bool) -> Iterable[Self]:
        """The known pair of bytes, the pair around the first message, and the five that most often enclose one."""
        pairs = [(self.header, self.tail)]
        length_at, overhead = HeaderTail.places()["length"].offset, HeaderTail.size()
        seen: Counter[tuple[int, int]] = Counter()
        for data in streams if at_start else ():
            for at in range(len(data) - overhead + 1):
                end = at + data[at + length_at] + overhead
                if at == 0 and end <= len(data) > overhead:
                    pairs.append((data[0], data[end - 1]))
                if end <= len(data) and data[end : end + 1] in (b"", data[at : at + 1]) and any(data[at:end]):
                    seen[data[at], data[end - 1]] += 1
        for header, tail in dict.fromkeys([*pairs, *dict(seen.most_common(5))]):
            guessed = {"header": header, "tail": tail}
            if all(guessed[key] == getattr(self, key) for key in self.given & guessed.keys()):
                yield self._with(**guessed)

    def is_convinced(self, fit: SampleFit) -> bool:
        """The factory's bytes were not picked to suit the sample, so they need less than a guessed pair."""
        count = len(fit.items)
        if not fit.varied:
            return False
        if (self.header, self.tail) == (HEADER.default, TAIL.default):
            return fit.steady or (count >= 4 and fit.share >= 0.7)
        mostly = count >= 3 and fit.in_step * 3 >= count * 2 and fit.share >= 0.5 and self.header > 0
        return not fit.is_coincidence(most_aligned=1) and (fit.whole or mostly)

    def rank(self, fit: SampleFit) -> float:
        """Below flawless records (1), which can look like this; above damaged ones (0.8) and transparent (0.84)."""
        return fit.share * 0.86
