"""Audits one stretch in both ways.

A capture often cannot tell the unit's frames from those of other nodes, so the two ways depend on each other. The bus
is aligned first, and a frame that the host's bytes call for is the unit's. Every other frame is then tried as input to
the host side. If it arrives there it was another node's; if not, it may be a finding in one way or the other.
"""

from copy import copy
from dataclasses import replace
from functools import partial
from math import inf

from analyzer.audit import network
from analyzer.audit.alignment import Alignment
from analyzer.audit.diagnosis import UNKNOWN_ORIGIN, Diagnosis, ExtraOutput
from analyzer.audit.model import (
    TO_CAN,
    TO_HOST,
    ExpectedOutput,
    FindingKind,
    Form,
    Rules,
    Stretch,
    Tally,
    TimedFrame,
    UnaskedOutput,
    packed,
)
from analyzer.audit.prediction import Prediction
from analyzer.audit.timed_bytes import TimedBytes
from analyzer.devices.settings import Settings
from dissectors.framings import Framing
from dissectors.streams import Item

OTHER_WRITER = "on the bus without input, which another socket or UDP sender may have given"
CACHED = "reads that hold frames which the unit cached before the connection"
UNASKED_STATUS = "status frame that the host did not ask for"
#: The extra output on the bus that each frame tried as input stands for, by the frame's `id()`.
_Origins = dict[int, ExtraOutput]


def frame_sizes(settings: Settings, data: bytes) -> list[int]:
    """How the framing cuts bytes that the unit sent; empty if it finds no frame in them."""
    decoder = Framing(settings.framing).configured(settings.as_json()).decoder()
    events = decoder.decode(data) if decoder.self_delimiting else []
    return [event.length for event in events] if any(isinstance(event, Item) for event in events) else []


class Judgement:
    """`ways` has the diagnosis of each way, and so its tally."""

    def __init__(self, stretch: Stretch, rules: Rules) -> None:
        self._stretch, self._rules = stretch, rules
        #: The numbers of the frames that may be the unit's, which are those that the capture did not send.
        self.received = [number for number, each in enumerate(stretch.frames) if not each.sent]
        frames = [stretch.frames[number] for number in self.received]
        bus = TimedBytes([(each.time, packed(each.frame)) for each in frames], framed=True)
        self.prediction = prediction = Prediction(stretch, rules, bus)
        alignment = self._aligned(TO_CAN, prediction.on_bus, bus, prediction.unsolicited_on_bus)
        to_can = Diagnosis(TO_CAN, stretch, alignment, prediction.forbidden_on_bus)

        def maybe_foreign(offset: int) -> bool:
            return frames[bus.piece_at(offset)].sent is None or rules.other_nodes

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
            time, frame, sent = frames[bus.piece_at(extra.start)]
            inputs.append(TimedFrame(time, copy(frame), sent))
            origins[id(inputs[-1].frame)] = extra
        inputs.sort(key=lambda each: each.time)
        at_work = sorted([alignment.history.last_output, *to_can.arrived.values()])
        to_host = self._host_side(inputs, origins, at_work)
        _explain_foreign_frames(inputs, origins, to_host)
        to_can.finish(stretch.writes[0][0] if stretch.writes else inf)
        self.ways = {TO_CAN: to_can, TO_HOST: to_host}

        # A frame that turned out to be the unit's own was no input, and so cannot have been lost.
        own = {source for source, extra in origins.items() if extra.explained}
        void = {id(finding) for item, finding in to_host.lost.items() if id(item.source) in own}
        to_host.tally.findings = [finding for finding in to_host.tally.findings if id(finding) not in void]
        for way in self.ways.values():
            way.tally.pending = [
                (i.why_optional, f) for i, f in way.pending.items() if id(i.source) not in own
            ]
        if network.has_other_writers(stretch.settings):
            findings, to_can.tally.findings = to_can.tally.findings, []
            for finding in findings:
                if finding.kind is FindingKind.INVENTED and not finding.input:
                    to_can.tally.lawful_losses.append((finding.time, OTHER_WRITER))
                else:
                    to_can.tally.findings.append(finding)

    def _aligned(
        self, way: str, expected: list[ExpectedOutput], output: TimedBytes, unsolicited: list[Form]
    ) -> Alignment:
        history, unfinished = self._stretch.history.ways[way], self._stretch.unfinished
        return Alignment(expected, output, self._rules, unsolicited, history, unfinished=unfinished)

    def _host_side(self, inputs: list[TimedFrame], origins: _Origins, at_work: list[float]) -> Diagnosis:
        stretch, prediction = self._stretch, self.prediction
        expected, forbidden = prediction.for_host(inputs)
        for item in (*expected, *forbidden) if origins else ():
            if origin := origins.get(id(item.source)):
                item.early = self._rules.timeout
                if not origin.maybe_foreign or stretch.settings.socket_b_enabled:
                    item.why_optional, item.learnable = UNKNOWN_ORIGIN, False
        start = network.end_of_cached_output(stretch, expected)
        reads = TimedBytes([read for read in stretch.reads if read[0] > start])
        expected = [item for item in expected if item.time > start]
        alignment = self._aligned(TO_HOST, expected, reads, prediction.unsolicited_to_host)
        rest = replace(stretch, start=max(stretch.start, start))
        to_host = Diagnosis(TO_HOST, rest, alignment, forbidden, partial(frame_sizes, stretch.settings))
        to_host.pair_reordered()
        tally = to_host.finish(inputs[0].time if inputs else inf, at_work)
        cached = [(time, CACHED) for time, _ in stretch.reads if time <= start]
        tally.lawful_losses = cached + [loss for loss in tally.lawful_losses if loss[1] != UNKNOWN_ORIGIN]
        if prediction.adapter:
            requests = prediction.adapter.status_requests[::-1]
            for first, end in to_host.unsolicited:
                time = reads.time_at(first)
                while requests and requests[-1] < time - self._rules.timeout:
                    requests.pop()
                if requests and requests[-1] <= time + self._rules.skew:
                    requests.pop()
                else:
                    tally.remarks.append(UnaskedOutput(time, UNASKED_STATUS, reads.data[first:end]))
        return to_host

    def own_frames(self) -> list[TimedFrame]:
        """Those of the stretch's frames that the unit sent, rightly or not."""
        to_can = self.ways[TO_CAN]
        bus, unsolicited = to_can.alignment.output, self.prediction.unsolicited_on_bus
        right = {bus.piece_at(span[0]) for span in to_can.alignment.spans if span}
        wrong = {finding.output_time for finding in to_can.tally.findings}
        frames = enumerate(self._stretch.frames[number] for number in self.received)
        return [each for n, each in frames if n in right or each.time in wrong or bus.piece(n) in unsolicited]


def judge(stretch: Stretch, rules: Rules) -> dict[str, Tally]:
    """The result for each way."""
    return {way: diagnosis.tally for way, diagnosis in Judgement(stretch, rules).ways.items()}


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
