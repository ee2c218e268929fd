"""Audits one stretch in both ways.

A capture often cannot tell the unit's frames from those of other nodes, so the two ways depend on each other. The bus
is aligned first, and a frame that the host's bytes call for is the unit's. Every other frame is then tried as input to
the host side. If it arrives there it was another node's; if not, it may be a finding in one way or the other.
"""

from collections import Counter
from copy import copy
from dataclasses import replace
from functools import partial
from math import inf

from analyzer.audit import network
from analyzer.audit.alignment import Alignment
from analyzer.audit.diagnosis import UNKNOWN_ORIGIN, Diagnosis, ExtraOutput
from analyzer.audit.model import TO_CAN, TO_HOST, FindingKind, Rules, Stretch, Tally, TimedFrame, packed
from analyzer.audit.outages import part
from analyzer.audit.prediction import Prediction
from analyzer.audit.timed_bytes import TimedBytes
from analyzer.devices.adapter import Adapter
from analyzer.devices.settings import Settings
from dissectors import Frame
from dissectors.framings import Framing
from dissectors.streams import Item

OTHER_WRITER = "on the bus without input, which another socket or UDP sender may have given"
CACHED = "reads that hold frames which the unit cached before the connection"
UNKNOWN_MODE = "after a command for the adapter's transparent or offline mode, which is not audited"
#: The extra output on the bus that each frame tried as input stands for, by the frame's `id()`.
_Origins = dict[int, ExtraOutput]


def frame_sizes(settings: Settings, data: bytes) -> list[int]:
    """How the framing cuts bytes that the unit sent; empty if it finds no frame in them."""
    decoder = Framing(settings.framing).configured(settings.as_json()).decoder()
    events = decoder.decode(data) if decoder.self_delimiting else []
    return [event.length for event in events] if any(isinstance(event, Item) for event in events) else []


def _received(stretch: Stretch) -> tuple[list[TimedFrame], TimedBytes]:
    """The frames that may be the unit's, which are those that the capture did not send, and their packed bytes."""
    frames = [each for each in stretch.frames if not each.sent]
    return frames, TimedBytes([(each.time, packed(each.frame)) for each in frames], framed=True)


def judge(stretch: Stretch, rules: Rules, adapter: Adapter | None = None) -> dict[str, Tally]:
    """The result for each way. `adapter` carries the adapter's state from one stretch to the next."""
    received, bus = _received(stretch)
    prediction = Prediction(stretch, rules, bus, adapter)
    if prediction.unknown_from < inf:
        known = part(stretch, -inf, prediction.unknown_from)
        tallies = judge(known, rules, adapter)
        tallies[TO_CAN].excused[UNKNOWN_MODE] += len(stretch) - len(known)
        return tallies
    alignment = Alignment(prediction.on_bus, bus, rules, prediction.unsolicited_on_bus)
    to_can = Diagnosis(TO_CAN, stretch, alignment, prediction.forbidden_on_bus)

    def maybe_foreign(offset: int) -> bool:
        return received[bus.piece_at(offset)].sent is None or rules.other_nodes

    for extra in to_can.extras:
        extra.maybe_foreign = maybe_foreign(extra.start)
    to_can.pair_reordered()
    # The extras may be input; so may a frame that only a lenient reading of the host's bytes explains.
    candidates = [extra for extra in to_can.extras if not extra.explained]
    for item, span in zip(alignment.expected, alignment.spans, strict=True):
        if span and item.why_optional and maybe_foreign(span[0]):
            candidates.append(ExtraOutput(*span, bus.time_at(span[0]), explained=True))
    inputs, origins = [each for each in stretch.frames if each.sent], _Origins()
    for extra in sorted(candidates, key=lambda extra: extra.start):
        time, frame, sent = received[bus.piece_at(extra.start)]
        inputs.append(TimedFrame(time, copy(frame), sent))
        origins[id(inputs[-1].frame)] = extra
    inputs.sort(key=lambda each: each.time)
    to_host = _judge_host_side(stretch, rules, prediction, inputs, origins)
    _explain_foreign_frames(inputs, origins, to_host)
    to_can.finish(stretch.writes[0][0] if stretch.writes else inf)

    # A frame that turned out to be the unit's own was no input, and so cannot have been lost.
    void = {id(f) for item, f in to_host.lost.items() if (e := origins.get(id(item.source))) and e.explained}
    to_host.tally.findings = [finding for finding in to_host.tally.findings if id(finding) not in void]
    if network.has_other_writers(stretch.settings):
        kept = [f for f in to_can.tally.findings if f.kind is not FindingKind.INVENTED or f.input]
        to_can.tally.excused += Counter({OTHER_WRITER: len(to_can.tally.findings) - len(kept)})
        to_can.tally.findings = kept
    return {TO_CAN: to_can.tally, TO_HOST: to_host.tally}


def _judge_host_side(
    stretch: Stretch, rules: Rules, prediction: Prediction, inputs: list[TimedFrame], origins: _Origins
) -> Diagnosis:
    expected, forbidden = prediction.for_host(inputs)
    for item in (*expected, *forbidden) if origins else ():
        if origin := origins.get(id(item.source)):
            item.early = rules.timeout
            if not origin.maybe_foreign or stretch.settings.socket_b_enabled:
                item.why_optional, item.learnable = UNKNOWN_ORIGIN, False
    start = network.end_of_cached_output(stretch, expected)
    reads = TimedBytes([read for read in stretch.reads if read[0] > start])
    expected = [item for item in expected if item.time > start]
    alignment = Alignment(expected, reads, rules, prediction.unsolicited_to_host)
    rest = replace(stretch, start=max(stretch.start, start))
    to_host = Diagnosis(TO_HOST, rest, alignment, forbidden, partial(frame_sizes, stretch.settings))
    to_host.pair_reordered()
    if start > -inf:
        to_host.tally.excused[CACHED] += len(stretch.reads) - len(reads.times)
    to_host.finish(inputs[0].time if inputs else inf).excused.pop(UNKNOWN_ORIGIN, None)
    return to_host


def _explain_foreign_frames(inputs: list[TimedFrame], origins: _Origins, to_host: Diagnosis) -> None:
    """A frame that reached the host is another node's. So is one with the same ID that did not have to."""
    if not origins:
        return
    forwarded, lost = ({id(item.source) for item in items} for items in (to_host.arrived, to_host.lost))
    frames = [each.frame for each in inputs if id(each.frame) in origins]
    foreign_ids = {(frame.id, frame.extended) for frame in frames if id(frame) in forwarded}
    for frame in frames:
        extra = origins[id(frame)]
        extra.not_forwarded = id(frame) in lost
        if id(frame) in forwarded or ((frame.id, frame.extended) in foreign_ids and not extra.not_forwarded):
            extra.explained = True


def own_frames(stretch: Stretch, rules: Rules) -> list[Frame]:
    """Those of the stretch's frames that the unit sent, rightly or not."""
    received, bus = _received(stretch)
    prediction = Prediction(stretch, rules, bus)
    spans = Alignment(prediction.on_bus, bus, rules, prediction.unsolicited_on_bus).spans
    right = {bus.piece_at(span[0]) for span in spans if span}
    right |= {n for n in range(len(received)) if bus.piece(n) in prediction.unsolicited_on_bus}
    wrong = {finding.output_time for finding in judge(stretch, rules)[TO_CAN].findings}
    return [each.frame for number, each in enumerate(received) if number in right or each.time in wrong]
