"""Tells the framing of host bytes by decoding a sample in each and seeing how much of it is explained."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from analyzer.formats.entries import Chunk
from analyzer.offline.framing import Framing
from analyzer.offline.stream import at_edge
from dissectors import Frame
from dissectors.codes import MODBUS_FUNCTIONS
from dissectors.streams import AtKind, AtLine, Cause, Event, Fault, Item, ModbusMessage
from dissectors.streams.modbus_rtu import UNUSUAL_LENGTH
from dissectors.streams.scanner import Edge
from dissectors.streams.standard import DIRTY_PADDING

#: The size of a sample, and how many are tried, spread over what has been read ahead.
SAMPLE, _TRIES = 2048, 6
_AT_FILLER = (AtKind.BLANK, AtKind.ACKNOWLEDGE)


@dataclass
class Fit:
    framing: Framing
    items: list[Item]
    #: The share of the sample that its sound items explain.
    share: float
    faults: int

    @property
    def convincing(self) -> bool:
        """A check code or start and end bytes rarely match by chance; plausible fields often do."""
        name, count, whole = self.framing.name, len(self.items), self.share > 0.999 and not self.faults
        if name in ("usbcan", "modbus-rtu"):
            return self.share >= 0.25 or (count >= 3 and self.share >= 0.05)
        if name == "at":
            spoken = any(isinstance(i.value, AtLine) and i.value.kind not in _AT_FILLER for i in self.items)
            return spoken and self.share >= 0.4
        varied = len({byte for item in self.items for byte in item.raw}) > 2
        if name == "transparent":
            if self.framing.with_id:
                return varied and (whole or (count >= 8 and self.share >= 0.9))
            return len({item.raw for item in self.items}) >= 8 and not self.faults and self.share >= 0.95
        return varied and (whole or (count >= 2 and self.share >= 0.5) or (count >= 1 and self.share > 0.6))

    @property
    def rank(self) -> float:
        """Any repeated message has some header and tail, and most bytes are some information byte."""
        if self.framing.name == "transparent":
            return self.share * (0.97 if self.framing.with_id else 0.3)
        return self.share * (0.85 if self.framing.name == "header-tail" else 1)

    def __str__(self) -> str:
        if self.framing.name != "usbcan":
            return str(self.framing)
        formats = {
            "usbcan-fixed" if i.raw[1] == 0x55 else "usbcan-variable"
            for i in self.items
            if isinstance(i.value, Frame)
        }
        return f"usbcan ({' and '.join(sorted(formats))} frames)" if formats else "usbcan"


def _sound(item: Item, name: str) -> bool:
    """Whether an item is evidence. Zeros read as frames in several framings, and any text as AT lines."""
    value = item.value
    if isinstance(value, AtLine):
        return value.kind is not AtKind.TEXT
    if isinstance(value, ModbusMessage):
        return (
            item.note != UNUSUAL_LENGTH if name == "modbus-rtu" else value.pdu[0] & 0x7F in MODBUS_FUNCTIONS
        )
    return any(item.raw[: 5 if name.startswith("standard") else None])


def _decode(framing: Framing, sample: Sequence[Chunk]) -> list[Event]:
    events: list[Event] = []
    for sent in {chunk.sent for chunk in sample}:
        decoder = framing.decoder()
        for chunk in sample:
            if chunk.sent == sent:
                events += decoder.feed(chunk.data) + at_edge(decoder, chunk.edge)
        events += decoder.flush()
    return events


def _fit(framing: Framing, sample: Sequence[Chunk]) -> Fit:
    events = _decode(framing, sample)
    items = [event for event in events if isinstance(event, Item) and _sound(event, framing.name)]
    size, faults = sum(len(chunk.data) for chunk in sample), sum(isinstance(event, Fault) for event in events)
    # A sample or a file may end in the middle of a frame; that is held against a framing only by half.
    if items and isinstance(last := events[-1], Fault) and last.cause is Cause.CUT_SHORT:
        size, faults = size - last.length // 2, faults - (len(items) > 2)
    dirty = 0.7 if framing.name == "standard" and len(items) > 2 else 0.3
    explained = sum(item.length * (dirty if item.note == DIRTY_PADDING else 1) for item in items)
    return Fit(framing, items, explained / max(size, 1), faults)


def _header_tail_fits(sample: Sequence[Chunk], fixed: Framing, given: set[str]) -> Iterator[Fit]:
    """Tries the pairs of bytes that most often stand a length byte's distance apart, end to end."""
    pairs: Counter[tuple[int, int]] = Counter()
    for sent in {chunk.sent for chunk in sample}:
        data = b"".join(chunk.data for chunk in sample if chunk.sent == sent)
        for at in range(len(data) - 2):
            end = at + data[at + 1] + 3
            if end <= len(data) and data[end : end + 1] in (b"", data[at : at + 1]) and any(data[at:end]):
                pairs[data[at], data[end - 1]] += 1 + (at == 0)
    tried = dict.fromkeys([(fixed.header, fixed.tail), *(pair for pair, _ in pairs.most_common(5))])
    for header, tail in tried:
        if ("header" not in given or header == fixed.header) and ("tail" not in given or tail == fixed.tail):
            fit = _fit(fixed.configured({"header": header, "tail": tail}), sample)
            factory = (header, tail) == (fixed.header, fixed.tail)
            if factory or _anchored(fit, sample):
                yield fit


def _anchored(fit: Fit, sample: Sequence[Chunk]) -> bool:
    """A repeated or counting message fits some pair by chance, but then reads do not start with its header."""
    if len(fit.items) < 2:
        return fit.share > 0.999 and len(fit.items[0].raw) > 3
    reads = [chunk.data for chunk in sample if chunk.data and chunk.edge is not Edge.OPEN]
    if len(reads) >= 4:
        return any(read[0] == fit.framing.header for read in reads)
    return fit.items[0].offset == 0 or len({item.raw for item in fit.items[1:]}) > 1


def _fits(sample: Sequence[Chunk]) -> Iterator[Fit]:
    for name in ("usbcan", "standard", "standard-fd", "modbus-rtu", "modbus-tcp", "at"):
        fit = _fit(Framing(name), sample)
        yield fit
        if fit.share > 0.98 and len(fit.items) >= 16 and fit.convincing:
            return
    yield from _header_tail_fits(sample, Framing("header-tail"), set())
    received = [chunk for chunk in sample if not chunk.sent]
    if (
        not b"".join(chunk.data for chunk in received)
        .translate(None, b"\t\r\n")
        .decode("latin-1")
        .isprintable()
    ):
        for with_id in (True, False):
            fit = _fit(Framing("transparent", with_info=True, with_id=with_id), received)
            fit.faults += sum(chunk.edge is Edge.FINAL for chunk in received[:-1])
            yield fit


def _samples(chunks: Sequence[Chunk]) -> Iterator[list[Chunk]]:
    """The first bytes, and then later ones in case a file starts with something else."""
    total = sum(len(chunk.data) for chunk in chunks)
    step = max(SAMPLE // 2, total // _TRIES)
    for start in range(0, max(1, total - SAMPLE // 4), step):
        sample, at = [], 0
        for chunk in chunks:
            if at + len(chunk.data) >= start and at < start + SAMPLE:
                data = chunk.data[max(0, start - at) : start + SAMPLE - at]
                edge = chunk.edge if at + len(chunk.data) <= start + SAMPLE else Edge.OPEN
                sample.append(Chunk(None, data, chunk.sent, edge=edge))
            at += len(chunk.data)
        yield sample


def detect(chunks: Sequence[Chunk]) -> list[Fit]:
    """The best fit and any other that is as good but reads the bytes differently; none if nothing fits."""
    best: list[Fit] = []
    for sample in _samples(chunks):
        fits = sorted((fit for fit in _fits(sample) if fit.convincing), key=lambda fit: -fit.rank)
        if fits and (not best or fits[0].rank > best[0].rank + 0.2):
            best = fits
        if best and best[0].rank > 0.8 and best[0].framing.name != "at":
            break
        if (
            best
            and fits
            and best[0].framing.name == "at"
            and fits[0].framing.name != "at"
            and fits[0].rank > 0.8
        ):
            best = fits  # the unit was configured and then put to work
            break
    if not best:
        return []
    first, values = best[0], [item.value for item in best[0].items]
    rivals = [
        fit
        for fit in best[1:]
        if fit.share >= first.share - 0.02 and fit.rank > 0.5 and [item.value for item in fit.items] != values
    ]
    return [first, *rivals[:1]]


def header_and_tail(chunks: Sequence[Chunk], framing: Framing, given: set[str]) -> Framing:
    """For header/tail framing that was asked for: the bytes that were not `given`, if the data shows them."""
    fits = [fit for fit in _header_tail_fits(next(_samples(chunks)), framing, given) if fit.convincing]
    return max(fits, key=lambda fit: fit.share).framing if fits else framing
