"""Tells the framing of host bytes by decoding a sample in each framing and seeing how much of it is explained.

This module takes the samples and measures a `SampleFit`. What counts as evidence, how much of it is enough and how a
framing ranks against its rivals is up to each framing; `dissectors/framings/base.py` has the defaults.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from analyzer.core.entries import Chunk
from dissectors.events import Cause, Event, Fault, Item
from dissectors.fit import Evidence, SampleFit
from dissectors.framings import FRAMINGS, Framing
from dissectors.scanner import Edge

#: The size of a sample, and how many are tried, spread over what has been read ahead.
SAMPLE, _TRIES = 2048, 6
#: So many messages in a row do not come about by chance.
_MANY = 16
#: Enough bytes for two of the longest records, of which the second confirms the first.
_GLIMPSE = 140
_DETECTED = sorted((kind() for kind in FRAMINGS.values() if kind.evidence), key=lambda f: f.evidence or 0)

#: The chunks of each direction.
Sample = list[list[Chunk]]


class Match(NamedTuple):
    framing: Framing
    fit: SampleFit

    @property
    def convincing(self) -> bool:
        return self.framing.is_convinced(self.fit)

    @property
    def rank(self) -> float:
        return self.framing.rank(self.fit)

    def __str__(self) -> str:
        return self.framing.described(self.fit.items)


def _measured(framing: Framing, sample: Sample) -> Match:
    items: list[Item] = []
    size = faults = in_step = reads = aligned = 0
    for chunks in sample:
        events, length = _decoded(framing, chunks)
        found = [event for event in events if isinstance(event, Item) and framing.is_evidence(event)]
        faults += sum(isinstance(event, Fault) for event in events)
        # A short file may end in the middle of a frame; that is held against a framing only by half.
        if found and isinstance(last := events[-1], Fault) and last.cause is Cause.CUT_SHORT:
            length, faults = length - last.length // 2, faults - (len(found) > 2)
        starts = {item.offset for item in found}
        offsets = accumulate((len(chunk.data) for chunk in chunks), initial=0)
        whole_reads = [
            at for at, c in zip(offsets, chunks, strict=False) if c.data and c.edge is not Edge.OPEN
        ]
        items, size, reads = items + found, size + length, reads + len(whole_reads)
        in_step += len(starts & {0, *(item.offset + item.length for item in found)})
        aligned += len(starts.intersection(whole_reads))
    return Match(
        framing, SampleFit(items, framing.explained(items) / max(size, 1), faults, in_step, reads, aligned)
    )


def _decoded(framing: Framing, chunks: list[Chunk]) -> tuple[list[Event], int]:
    """The events, and how many bytes they stand for: not those of a frame that only the sample's end cuts."""
    decoder, size = framing.decoder(), sum(len(chunk.data) for chunk in chunks)
    events = [event for chunk in chunks for event in decoder.feed(chunk.data) + decoder.at_edge(chunk.edge)]
    if chunks[-1].edge is Edge.OPEN and size > 10 * decoder.buffered > 0:
        return events, size - decoder.buffered
    return events + decoder.flush(), size


def _streams(sample: Sample) -> list[bytes]:
    return [b"".join(chunk.data for chunk in chunks) for chunks in sample]


def _is_text(sample: Sample) -> bool:
    """Whether it has no control characters, as a short length and most information bytes would be."""
    return min(b"".join(_streams(sample)).translate(None, b"\t\r\n"), default=32) >= 32


def _matches(sample: Sample, at_start: bool) -> Iterator[Match]:
    """The convincing ones, surest kind of evidence first. The search ends at one that leaves no doubt."""
    for kind in _DETECTED:
        guessed = kind.evidence is Evidence.GUESSED
        for framing in kind.candidates(_streams(sample), at_start):
            both_ways = framing.toward(True) == framing
            part = [chunks for chunks in sample if both_ways or not chunks[0].sent]
            if (guessed and _is_text(part)) or not (match := _measured(framing, part)).convincing:
                continue
            share = match.fit.share if len(match.fit.items) >= _MANY else 0
            # Of several later samples one is likely to look plausible by chance, so those must show more.
            if at_start or kind.evidence is not Evidence.PLAUSIBLE or share > 0.9:
                yield match
            if share > 0.98 and not guessed:
                return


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


def detect(chunks: Sequence[Chunk]) -> list[Match]:
    """The best match, and another if it is as good but reads the bytes differently; none if nothing fits."""
    best: list[Match] = []
    for number, sample in enumerate(_samples(chunks)):
        found = sorted(_matches(sample, at_start=not number), key=lambda match: -match.rank)
        configuring = bool(best) and best[0].framing.name == "at"  # the unit may be put to work later
        # A later sample overrules an earlier one only if it is mostly explained, and clearly better.
        if found and (
            not best or (found[0].fit.share > 0.8 and (configuring or found[0].rank > best[0].rank + 0.2))
        ):
            best = found
        if best and best[0].fit.share > 0.7 and best[0].framing.name != "at":
            break
    return [*best[:1], *[match for match in best[1:] if _rivals(match, best[0].fit)][:1]]


def _rivals(match: Match, first: SampleFit) -> bool:
    """Whether it explains as much as the best match, give or take a cut frame, but finds other messages."""
    as_good = match.fit.share >= first.share - 0.02 and match.fit.faults <= first.faults and match.rank > 0.5
    return as_good and [item.value for item in match.fit.items] != [item.value for item in first.items]


def starts_in(framing: Framing, chunk: Chunk) -> bool:
    """Whether a conversation's first read begins with messages of a framing that is expected, and has no fault."""
    decoder = framing.toward(chunk.sent).decoder()
    start = chunk.data[:_GLIMPSE]
    found = decoder.feed(start) + decoder.at_edge(chunk.edge if start == chunk.data else Edge.OPEN)
    return bool(found) and all(isinstance(event, Item) and framing.is_evidence(event) for event in found)


def with_markers(chunks: Sequence[Chunk], framing: Framing) -> Framing:
    """A framing that was asked for, with the start and end bytes that were not given, if the data shows them."""
    sample = next(_samples(chunks))
    matches = (_measured(each, sample) for each in framing.candidates(_streams(sample), True))
    convincing = [match for match in matches if match.convincing]
    return max(convincing, key=lambda match: match.fit.share).framing if convincing else framing
