"""Tells the framing of host bytes by decoding a sample in each and seeing how much of it is explained.

A check code or a pair of fixed bytes rarely matches by chance, so those framings need little. Plausible fields
often do, above all in zeros and in a message that repeats; those framings must run end to end as well.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import accumulate

from analyzer.formats.entries import Chunk
from analyzer.offline.framing import Framing
from analyzer.offline.stream import at_edge
from dissectors import Frame
from dissectors.framings.modbus_rtu import UNUSUAL_LENGTH
from dissectors.framings.standard import DIRTY_PADDING
from dissectors.modbus import shapes
from dissectors.scanner import Edge
from dissectors.streams import AtKind, AtLine, Cause, Event, Fault, Item, ModbusMessage

#: The size of a sample, and how many are tried, spread over what has been read ahead.
SAMPLE, _TRIES = 2048, 6
_CHECKED = ("usbcan", "modbus-rtu", "modbus-tcp")
_AT_FILLER = (AtKind.BLANK, AtKind.ACKNOWLEDGE)

#: The chunks of each direction.
Sample = list[list[Chunk]]


def _sound(event: Event, name: str) -> bool:
    """Whether an event is evidence. Zeros read as frames in several framings, and any text as AT lines."""
    if isinstance(event, Fault):
        return False
    value = event.value
    if isinstance(value, AtLine):
        return value.kind is not AtKind.TEXT
    if isinstance(value, ModbusMessage):
        return event.note != UNUSUAL_LENGTH and any(shapes(value.pdu))
    return any(event.raw[: 5 if name.startswith("standard") else None])


class Fit:
    """How well one framing reads a sample."""

    def __init__(self, framing: Framing, sample: Sample) -> None:
        self.framing = framing
        self.items: list[Item] = []
        self.faults = 0
        #: How many items start where the stream does or another item ends; how many reads start with an item.
        self._in_step = self._aligned = self._reads = self._size = 0
        for chunks in sample:
            self._read(chunks)
        dirty = 0.7 if framing.name == "standard" and len(self.items) > 2 else 0.3
        explained = sum(item.length * (dirty if item.note == DIRTY_PADDING else 1) for item in self.items)
        #: The share of the sample that its sound items explain.
        self.share = explained / max(self._size, 1)

    def _read(self, chunks: list[Chunk]) -> None:
        decoder, events = self.framing.decoder(), []
        for chunk in chunks:
            events += decoder.feed(chunk.data) + at_edge(decoder, chunk.edge)
        *reads, size = accumulate((len(chunk.data) for chunk in chunks), initial=0)
        if (
            chunks[-1].edge is Edge.OPEN and size > 10 * decoder.buffered > 0
        ):  # the sample ends inside a frame
            size -= decoder.buffered
        else:
            events += decoder.flush()
        items = [event for event in events if isinstance(event, Item) and _sound(event, self.framing.name)]
        faults = sum(isinstance(event, Fault) for event in events)
        # A short file may end in the middle of a frame; that is held against a framing only by half.
        if items and isinstance(last := events[-1], Fault) and last.cause is Cause.CUT_SHORT:
            size, faults = size - last.length // 2, faults - (len(items) > 2)
        starts, ends = {item.offset for item in items}, {0, *(item.offset + item.length for item in items)}
        whole_reads = [
            at for at, chunk in zip(reads, chunks, strict=True) if chunk.data and chunk.edge is not Edge.OPEN
        ]
        self.items += items
        self.faults += faults
        self._size += size
        self._in_step += len(starts & ends)
        self._reads += len(whole_reads)
        self._aligned += len(starts.intersection(whole_reads))

    @property
    def convincing(self) -> bool:
        name, count, share = self.framing.name, len(self.items), self.share
        if name in _CHECKED:
            return share >= 0.25 or (count >= 3 and share >= 0.05 and name != "modbus-tcp")
        if name == "at":
            spoken = any(isinstance(i.value, AtLine) and i.value.kind not in _AT_FILLER for i in self.items)
            return spoken and share >= 0.4
        if len({byte for item in self.items for byte in item.raw}) < 2:
            return False
        whole, steady = share > 0.999 and not self.faults, self._in_step * 2 >= count
        if name.startswith("standard") or self.framing == Framing("header-tail"):  # the factory's bytes
            return (
                whole or (steady and share >= 0.5) or (count >= 4 and share >= 0.7 and name != "standard-fd")
            )
        if self._is_coincidence():
            return False
        if name == "header-tail":
            return whole or (
                count >= 3 and self._in_step * 3 >= count * 2 and share >= 0.5 and self.framing.header > 0
            )
        if self.framing.with_id:
            return whole or (count >= 8 and share >= 0.85 and self.faults * 4 <= count)
        return share >= 0.95 and not self.faults and (count >= 8 or self._aligned == self._reads >= 3)

    def _is_coincidence(self) -> bool:
        """A message that repeats has some header and length, but not where the stream or the reads begin."""
        if self._reads >= 4 and self._aligned * 2 < min(self._reads, len(self.items)) and len(self.items) > 1:
            return self._aligned <= 1 or self.framing.name == "transparent"
        seen = Counter(item.raw for item in self.items)
        first = self.items[0]
        repeats = seen.most_common(1)[0][1] * 2 > len(self.items) > 3
        return repeats and self._aligned < 2 and (first.offset > 0 or seen[first.raw] == 1)

    @property
    def rank(self) -> float:
        name = self.framing.name
        if name == "transparent":  # most bytes are some information byte, and long frames hide the rest
            return self.share * (0.84 if self.framing.with_id else 0.3) * 0.9**self.faults
        return self.share * (
            1.5 if name in _CHECKED else 0.86 if name == "header-tail" else 1 - 0.2 * bool(self.faults)
        )

    def __str__(self) -> str:
        if self.framing.name != "usbcan":
            return str(self.framing)
        frames = (item for item in self.items if isinstance(item.value, Frame))
        formats = sorted({"usbcan-fixed" if item.raw[1] == 0x55 else "usbcan-variable" for item in frames})
        return f"usbcan ({' and '.join(formats)} frames)" if formats else "usbcan"


def _joined(chunks: list[Chunk]) -> bytes:
    return b"".join(chunk.data for chunk in chunks)


def _is_text(sample: Sample) -> bool:
    """Whether it has no control characters, as a short length and most information bytes would be."""
    return min(b"".join(map(_joined, sample)).translate(None, b"\t\r\n"), default=32) >= 32


def _header_tail_fits(sample: Sample, known: Framing, given: set[str]) -> Iterator[Fit]:
    """Tries the pairs of bytes that most often stand a length byte's distance apart, end to end."""
    pairs: Counter[tuple[int, int]] = Counter()
    for data in map(_joined, sample):
        for at in range(len(data) - 2):
            end = at + data[at + 1] + 3
            if end <= len(data) and data[end : end + 1] in (b"", data[at : at + 1]) and any(data[at:end]):
                pairs[data[at], data[end - 1]] += 1
    leads = [
        (data[0], data[data[1] + 2])
        for data in map(_joined, sample)
        if len(data) > 3 and len(data) > data[1] + 2
    ]
    for header, tail in dict.fromkeys([(known.header, known.tail), *leads, *dict(pairs.most_common(5))]):
        if ("header" not in given or header == known.header) and ("tail" not in given or tail == known.tail):
            yield Fit(known.configured({"header": header, "tail": tail}), sample)


def _fits(sample: Sample, at_start: bool) -> Iterator[Fit]:
    for name in (*_CHECKED, "standard", "standard-fd", "at"):
        fit = Fit(Framing(name), sample)
        if at_start or name in _CHECKED or (fit.share > 0.9 and len(fit.items) >= 16):
            yield fit
        if fit.share > 0.98 and len(fit.items) >= 16 and fit.convincing:
            return
    if _is_text(sample):
        return
    if not at_start:
        yield Fit(Framing("header-tail"), sample)
        return
    yield from _header_tail_fits(sample, Framing("header-tail"), set())
    received = [chunks for chunks in sample if not chunks[0].sent]
    if not _is_text(received):
        yield from (
            Fit(Framing("transparent", with_info=True, with_id=with_id), received)
            for with_id in (True, False)
        )


def _samples(chunks: Sequence[Chunk]) -> Iterator[Sample]:
    """The first bytes, and then later ones in case a file starts with something else."""
    total = sum(len(chunk.data) for chunk in chunks)
    for start in range(0, max(1, total - SAMPLE // 4), max(SAMPLE // 2, total // _TRIES)):
        sides: dict[bool | None, list[Chunk]] = {}
        at = 0
        for chunk in chunks:
            if at + len(chunk.data) >= start and at < start + SAMPLE:
                data = chunk.data[max(0, start - at) : start + SAMPLE - at]
                edge = chunk.edge if at + len(chunk.data) <= start + SAMPLE else Edge.OPEN
                sides.setdefault(chunk.sent, []).append(Chunk(None, data, chunk.sent, edge=edge))
            at += len(chunk.data)
        yield list(sides.values())


def detect(chunks: Sequence[Chunk]) -> list[Fit]:
    """The best fit, and another if it is as good but reads the bytes differently; none if nothing fits."""
    best: list[Fit] = []
    for number, sample in enumerate(_samples(chunks)):
        fits = sorted((fit for fit in _fits(sample, not number) if fit.convincing), key=lambda fit: -fit.rank)
        configuring = bool(best) and best[0].framing.name == "at"  # the unit may be put to work later
        if fits and (
            not best or (fits[0].share > 0.8 and (configuring or fits[0].rank > best[0].rank + 0.2))
        ):
            best = fits
        if best and best[0].share > 0.7 and best[0].framing.name != "at":
            break
    if not best:
        return []
    first, values = best[0], [item.value for item in best[0].items]
    rivals = [fit for fit in best[1:] if fit.share >= first.share - 0.02 and fit.faults <= first.faults]
    return [
        first,
        *[fit for fit in rivals if fit.rank > 0.5 and [item.value for item in fit.items] != values][:1],
    ]


def header_and_tail(chunks: Sequence[Chunk], framing: Framing, given: set[str]) -> Framing:
    """For header/tail framing that was asked for: the bytes that were not `given`, if the data shows them."""
    fits = [fit for fit in _header_tail_fits(next(_samples(chunks)), framing, given) if fit.convincing]
    return max(fits, key=lambda fit: fit.share).framing if fits else framing
