"""Audits one stretch in both ways."""

from collections import Counter
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from math import inf

from analyzer.analysis.audit import converter_output, network
from analyzer.analysis.audit.adapter import STATUS_REPLY, AdapterInput
from analyzer.analysis.audit.alignment import Alignment
from analyzer.analysis.audit.converter_input import ConverterInput, HeaderTail, Modbus, Records
from analyzer.analysis.audit.diagnosis import OVERHEARD, Diagnosis, Stray
from analyzer.analysis.audit.host_input import HostInput, Witness
from analyzer.analysis.audit.model import Due, Form, Heard, Kind, Rules, Stretch, Tally, packed
from analyzer.analysis.audit.outages import part
from analyzer.analysis.audit.stream import Stream
from analyzer.analysis.audit.transparent_input import Transparent, TransparentId
from analyzer.devices.adapter import Adapter
from analyzer.devices.settings import AdapterSettings, Can315Settings, ConverterSettings, Settings
from analyzer.offline.framing import Framing
from dissectors import Frame
from dissectors.streams import Item

TO_CAN, TO_HOST = "to-can", "to-host"
_READERS: dict[str, type[ConverterInput]] = {"standard": Records, "header-tail": HeaderTail, "modbus": Modbus}
OTHER_WRITER = "on the bus without input, which another socket or UDP sender may have given"
BACKLOG = "reads that hold frames which the unit cached before the connection"
UNKNOWN_MODE = "after a command for the adapter's transparent or offline mode, which is not audited"


class Expectation:
    """What a lawful unit makes of a stretch's input. `bus` is what it may have sent, to settle open points.

    `adapter` carries the adapter's stored ID list from one stretch to the next.
    """

    def __init__(self, stretch: Stretch, rules: Rules, bus: Stream, adapter: Adapter | None = None) -> None:
        self._settings, self._rules = stretch.settings, rules
        self._adapter: AdapterInput | None = None
        #: What may reach the host, and the bus, at any time.
        self.chatter: list[Form] = []
        self.bus_chatter: list[Form] = []
        #: From when on the unit's behaviour is unknown.
        self.unknown_from = inf
        self.barred_from_bus: list[Due] = []
        settings, written, witness = stretch.settings, HostInput(stretch, rules), Witness(bus, rules)
        if isinstance(settings, AdapterSettings):
            adapter = adapter or Adapter(settings)
            if not stretch.continued:
                adapter.configure(settings)
                adapter.manual_bitrate = None
            self._adapter = AdapterInput(adapter, written, witness, rules)
            self.on_bus = self._adapter.dues()
            self.barred_from_bus = self._adapter.rejected
            self.chatter, self.unknown_from = [STATUS_REPLY], self._adapter.unknown_from
            return
        assert isinstance(settings, ConverterSettings)
        if settings.mode == "transparent":
            self.on_bus = Transparent(settings, written, witness).dues()
        elif settings.mode == "transparent-id":
            self.on_bus = TransparentId(settings, written, witness, rules).dues()
        else:
            reader = _READERS[settings.mode](settings, written, witness, rules)
            self.on_bus, self.barred_from_bus = reader.dues(), reader.rejected
        silent = getattr(settings, "can_mode", "") == "silent"
        if silent or settings.direction == "to-host":
            reason = "the unit is set to listen only" if silent else "the direction setting stops it"
            self.barred_from_bus, self.on_bus = [replace(due, excuse=reason) for due in self.on_bus], []
        if isinstance(settings, Can315Settings):
            self.chatter, self.bus_chatter = (
                network.host_chatter(settings, rules),
                network.bus_chatter(settings),
            )

    def for_host(self, heard: Sequence[Heard]) -> tuple[list[Due], list[Due]]:
        """What is due on the host side for these frames, and what is barred from it."""
        if self._adapter:
            return self._adapter.host_dues(heard)
        assert isinstance(self._settings, ConverterSettings)
        dues, barred = converter_output.host_dues(self._settings, heard, self._rules)
        if isinstance(self._settings, Can315Settings) and self._settings.can_mode == "loopback":
            unheard = [replace(due, excuse="in loopback the bus is not heard") for due in dues]
            return network.looped_back(self._settings, self.on_bus, self._rules), unheard
        return dues, barred


def frame_sizes(settings: Settings, data: bytes) -> list[int]:
    """How the framing cuts bytes that the unit sent; empty if it finds no frame in them."""
    decoder = Framing(settings.framing).configured(settings.as_json()).decoder()
    events = decoder.decode(data) if decoder.self_delimiting else []
    return [event.length for event in events] if any(isinstance(event, Item) for event in events) else []


def judge(stretch: Stretch, rules: Rules, adapter: Adapter | None = None) -> dict[str, Tally]:
    """A frame that the capture did not send is the unit's if it is due; otherwise it is another node's input."""
    overheard = [heard for heard in stretch.frames if not heard.sent]
    bus = Stream([(heard.time, packed(heard.frame)) for heard in overheard], framed=True)
    expectation = Expectation(stretch, rules, bus, adapter)
    if expectation.unknown_from < inf:
        known = part(stretch, -inf, expectation.unknown_from)
        tallies = judge(known, rules, adapter)
        tallies[TO_CAN].excused[UNKNOWN_MODE] += len(stretch) - len(known)
        return tallies
    alignment = Alignment(expectation.on_bus, bus, rules, expectation.bus_chatter)
    to_can = Diagnosis(TO_CAN, stretch, alignment, expectation.barred_from_bus)

    def doubtful(heard: Heard) -> bool:
        return heard.sent is None or rules.other_nodes

    for stray in to_can.strays:
        stray.doubtful = doubtful(overheard[bus.piece_at(stray.start)])
    to_can.pair_reordered()
    # The strays may be input; so may a frame that only a lenient reading of the host's bytes explains.
    strays = [stray for stray in to_can.strays if not stray.settled]
    for due, place in zip(alignment.dues, alignment.places, strict=True):
        if place and due.excuse and doubtful(heard := overheard[bus.piece_at(place[0])]):
            strays.append(Stray(*place, heard.time, settled=True))
    inputs = [heard for heard in stretch.frames if heard.sent]
    stray_of: dict[int, Stray] = {}  # by the identity of a copy of its frame
    for stray in sorted(strays, key=lambda stray: stray.start):
        heard = overheard[bus.piece_at(stray.start)]
        inputs.append(Heard(heard.time, copy(heard.frame), heard.sent))
        stray_of[id(inputs[-1].frame)] = stray
    inputs.sort(key=lambda heard: heard.time)
    dues, barred = expectation.for_host(inputs)
    for due in (*dues, *barred) if strays else ():
        if origin := stray_of.get(id(due.source)):
            due.early = rules.timeout
            if not origin.doubtful or getattr(stretch.settings, "socket_b_enabled", False):
                due.excuse, due.trait = OVERHEARD, False
    backlog_end = network.backlog_end(stretch, dues)
    reads = [read for read in stretch.reads if read[0] > backlog_end]
    alignment = Alignment(
        [due for due in dues if due.time > backlog_end], Stream(reads), rules, expectation.chatter
    )
    past_backlog = replace(stretch, start=max(stretch.start, backlog_end))
    to_host = Diagnosis(TO_HOST, past_backlog, alignment, barred, partial(frame_sizes, stretch.settings))
    to_host.pair_reordered()
    if backlog_end > -inf:
        to_host.tally.excused[BACKLOG] += len(stretch.reads) - len(reads)
    to_host.finish(inputs[0].time if inputs else inf)
    to_host.tally.excused.pop(OVERHEARD, None)

    _settle_strays(stray_of, inputs, to_host)
    to_can.finish(stretch.writes[0][0] if stretch.writes else inf)
    taken = {id(f) for due, f in to_host.lost.items() if (s := stray_of.get(id(due.source))) and s.settled}
    to_host.tally.findings = [finding for finding in to_host.tally.findings if id(finding) not in taken]
    if network.has_other_writers(stretch.settings):
        uncaused = [f for f in to_can.tally.findings if f.kind is Kind.INVENTED and f.input is None]
        to_can.tally.excused += Counter({OTHER_WRITER: len(uncaused)})
        to_can.tally.findings = [f for f in to_can.tally.findings if f.kind is not Kind.INVENTED or f.input]
    return {TO_CAN: to_can.tally, TO_HOST: to_host.tally}


def own_frames(stretch: Stretch, rules: Rules) -> list[Frame]:
    """Those of the stretch's frames that the unit sent, rightly or not."""
    overheard = [heard for heard in stretch.frames if not heard.sent]
    bus = Stream([(heard.time, packed(heard.frame)) for heard in overheard], framed=True)
    expectation = Expectation(stretch, rules, bus)
    places = Alignment(expectation.on_bus, bus, rules, expectation.bus_chatter).places
    right = {bus.piece_at(place[0]) for place in places if place}
    right |= {
        n
        for n in range(len(overheard))
        if expectation.bus_chatter and bus.piece(n) in expectation.bus_chatter
    }
    wrong = {finding.output_time for finding in judge(stretch, rules)[TO_CAN].findings}
    return [heard.frame for number, heard in enumerate(overheard) if number in right or heard.time in wrong]


def _settle_strays(strays: dict[int, Stray], inputs: list[Heard], to_host: Diagnosis) -> None:
    """A frame that reached the host is another node's. So is one that need not have, if it may be."""
    if not strays:
        return
    forwarded = {id(due.source) for due in to_host.came}
    frames = [heard.frame for heard in inputs if id(heard.frame) in strays]
    other_ids = {(frame.id, frame.extended) for frame in frames if id(frame) in forwarded}
    owed = {id(due.source) for due in to_host.lost}
    for frame in frames:
        stray = strays[id(frame)]
        stray.settled |= id(frame) in forwarded or (
            (frame.id, frame.extended) in other_ids and id(frame) not in owed
        )
        stray.owed = id(frame) in owed
