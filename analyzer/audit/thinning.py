"""Takes out of a window the frames that plainly came out right, so that the judge sees only what is near a difference.

This is for the adapter and for standard mode, where one message is one frame. The host's bytes are decoded in bulk, and
`runs` pairs them with the bus. A pair is left out if it lies deep inside a run and can have no bearing on a finding.
The judge then gets the rest as an ordinary stretch, and must itself pair the frames on both sides of each hole as the
run did. If it does not, it gets the whole window.
"""

from copy import copy
from dataclasses import dataclass, field

import numpy as np

from analyzer.audit.adapter import CROSSING, STATUS_REQUEST
from analyzer.audit.converter_output import why_forbidden
from analyzer.audit.diagnosis import CACHE_TIME, TIMES_TO_LEARN
from analyzer.audit.host_frames import HostFrames
from analyzer.audit.host_input import BACK_TO_BACK
from analyzer.audit.matches import MATCH, NO_MATCHES
from analyzer.audit.model import TO_CAN, TO_HOST, Rules, Stretch
from analyzer.audit.network import BURST
from analyzer.audit.runs import Runs, Timed, answers, keys_of
from analyzer.audit.sides import Part, Pieces, Sides
from analyzer.devices.adapter import SETTLING_TIME, Adapter
from analyzer.devices.settings import Settings
from dissectors.frame import ESI_FLAG
from dissectors.streams import Command, Item
from dissectors.streams.bulk import FrameColumns
from dissectors.streams.bulk.arrays import Array

#: How many right pairs the judge sees on each side of a difference: enough to find its step again, and to learn from
#: the frame before what the adapter's timing allows. At the window's ends it also measures the latency.
MARGIN, END_MARGIN = 3, 24
#: Below this many packets, NumPy's overhead outweighs its speed.
MIN_PACKETS = 1024


@dataclass
class Thinned:
    """What the judge is to see of a window. With only its `sides`, it stands for all of it."""

    sides: Sides
    #: Where in the window each byte of the writes and of the reads is, and each frame.
    written: Array | None = None
    read: Array | None = None
    rows: Array | None = None
    #: For each way, the matches that are left out, those that border on them, and doubts as in `Alignment`.
    left_out: dict[str, Array] = field(default_factory=lambda: {TO_CAN: NO_MATCHES, TO_HOST: NO_MATCHES})
    borders: dict[str, Array] = field(default_factory=lambda: {TO_CAN: NO_MATCHES, TO_HOST: NO_MATCHES})
    doubts: dict[str, list[float]] = field(default_factory=lambda: {TO_CAN: [], TO_HOST: []})

    def in_window(self, way: str, matches: Array) -> Array:
        """The judge's matches with their places in the window."""
        places = {"input": self.written, "output": self.rows} if way == TO_CAN else {"output": self.read}
        for name, place in places.items():
            if place is not None:
                matches[f"{name}_start"] = place[matches[f"{name}_start"]]
                matches[f"{name}_end"] = place[matches[f"{name}_end"] - 1] + 1
        return matches

    def is_confirmed(self, way: str, matches: Array) -> bool:
        """Whether the judge's matches, placed in the window, include those that border on a hole."""
        borders = self.borders[way]
        rows = matches["output_start"].searchsorted(borders["output_start"])
        if (rows == len(matches)).any():
            return False
        return all((matches[name][rows] == borders[name]).all() for name in ("output_start", "time"))


class _Pairs:
    """The pairs in one way's runs, by their rows among the inputs and the outputs. The judge sees those `shown`."""

    def __init__(
        self, way: str, stretch: Stretch, rules: Rules, inputs: Timed, outputs: Timed, early: Array | float
    ) -> None:
        earliest, typical = inputs.times - early - rules.skew, stretch.history.ways[way].typical
        runs = Runs(inputs, outputs, earliest, rules.timeout, typical)
        firsts, first_outputs, lengths = np.array(runs.found, np.intp).reshape(-1, 3).T
        places = lengths.cumsum() - lengths
        self.inputs = (firsts - places).repeat(lengths) + np.arange(lengths.sum())
        self.outputs = self.inputs + (first_outputs - firsts).repeat(lengths)
        self.times, self.doubts = inputs.times[self.inputs], runs.doubts
        # Output that is later than the timeout is in time only by the output before it, which must then be seen.
        self.shown: Array = outputs.times[self.outputs] - self.times > rules.timeout
        self.shown[places] = self.shown[places + lengths - 1] = True
        self.shown[:END_MARGIN] = self.shown[-END_MARGIN:] = True

    def show_lessons(self, frames: FrameColumns, since: float) -> None:
        """Shows the first few of each kind of frame, from which the judge learns what the unit converts."""
        first = int(self.times.searchsorted(since))
        kinds = frames.socketcan_id >> 30 << 4 | (frames.remote & (frames.length > 0)) * np.uint8(8)
        kinds = (kinds | frames.socketcan_flags & (7 ^ ESI_FLAG))[self.inputs[first:]]
        for kind in np.bincount(kinds).nonzero()[0]:
            self.shown[first + (kinds == kind).nonzero()[0][:TIMES_TO_LEARN]] = True

    def add_margins(self) -> None:
        for _ in range(MARGIN):
            self.shown[1:] |= self.shown[:-1].copy()
            self.shown[:-1] |= self.shown[1:].copy()

    def record(self, way: str, result: Thinned, **columns: Array) -> None:
        """Puts the pairs into `result` as matches, which have these `columns` besides their times."""
        matches, hidden = np.zeros(len(self.times), MATCH), ~self.shown
        for name, column in {"time": self.times, "began": np.inf, **columns}.items():
            matches[name] = column
        beside = (np.append(False, hidden[:-1]) | np.append(hidden[1:], False))[: len(hidden)]
        result.left_out[way], result.borders[way] = matches.compress(hidden), matches[self.shown & beside]
        result.doubts[way] = self.doubts


def thinned(window: Part, rules: Rules) -> Thinned:
    stretch, sides = window
    if len(sides) < MIN_PACKETS or not _is_frame_for_frame(stretch.settings, sides.writes):
        return Thinned(sides)
    thinning = _Thinning(window, rules)
    if thinning.settings.can_mode != "normal":
        return Thinned(sides)
    thinning.pair()
    thinning.show_what_bears_on_strays()
    thinning.show_what_is_not_plain()
    return thinning.result()


class _Thinning:
    """The steps of `thinned`, in their order."""

    def __init__(self, window: Part, rules: Rules) -> None:
        (self._stretch, self._sides), self._rules, settings = window, rules, window.stretch.settings
        self._written, self._read = (
            HostFrames(pieces, settings) for pieces in (window.sides.writes, window.sides.reads)
        )
        self._adapter, self._settled = _last_adapter(
            window.stretch, window.sides.writes, self._written.commands
        )
        #: The settings at the window's end.
        self.settings = self._adapter.settings if self._adapter else settings
        self._bus, self._keys = window.sides.frames, keys_of(window.sides.frames)

    def pair(self) -> None:
        """Tells the unit's frames from its input, and finds the runs of both ways."""
        stretch, rules, bus, keys, written = self._stretch, self._rules, self._bus, self._keys, self._written
        received = (bus.sent != 1).nonzero()[0]
        received_times, is_own = np.maximum.accumulate(bus.time[received]), bus.sent[received] == 0
        if rules.other_nodes or len(received) == len(bus) or not is_own.all():  # the capture cannot tell
            is_own = answers(
                Timed(written.keys, written.last_times - rules.skew), Timed(keys[received], received_times)
            )
        own, own_times = received[is_own], received_times[is_own]
        self._is_input = _all_but(own, len(bus))
        self._stopped = self._is_input & _stopped(self.settings, self._adapter, bus)
        # The adapter's filter is only reported, so what it should stop may come all the same.
        inputs = (self._is_input if self._adapter else self._is_input & ~self._stopped).nonzero()[0]
        inputs = inputs[bus.time[inputs].argsort(kind="stable")]
        early, reads = (bus.sent[inputs] != 1) * rules.timeout, Timed(self._read.keys, self._read.first_times)
        self._to_can = _Pairs(
            TO_CAN, stretch, rules, Timed(written.keys, written.last_times), Timed(keys[own], own_times), 0.0
        )
        self._to_host = _Pairs(TO_HOST, stretch, rules, Timed(keys[inputs], bus.time[inputs]), reads, early)
        #: For each pair, its row among the bus's frames; and when the unit's frames came.
        self._own_rows, self._input_rows = own[self._to_can.outputs], inputs[self._to_host.inputs]
        self._own_times = own_times[self._to_can.outputs]
        self._inputs = inputs

    def show_what_bears_on_strays(self) -> None:
        """What is not paired is always shown. So must be whatever it may be a copy of, or show to be out of place."""
        bus, keys, written, read, rules = self._bus, self._keys, self._written, self._read, self._rules
        # A frame that a converter's settings stop needs no pair, unless it is surely the unit's own.
        unpaired = ~self._stopped | ((bus.sent == 0) & (not rules.other_nodes)) | bool(self._adapter)
        unpaired[self._own_rows] = unpaired[self._input_rows] = False
        extra = unpaired & (bus.sent != 1)
        copied = _causes(
            Timed(written.keys, written.last_times), Timed(keys[extra], bus.time[extra] + rules.skew)
        )
        self._to_can.shown |= copied[self._to_can.inputs]
        extra, inputs = (
            _all_but(self._to_host.outputs, len(read.keys)),
            np.where(self._is_input, keys, ~keys),
        )
        needed = _causes(
            Timed(inputs, bus.time), Timed(read.keys[extra], read.first_times[extra] + rules.skew)
        )
        if len(missed := written.last_times[_all_but(self._to_can.inputs, len(written.keys))]):
            # A frame that the settings stop may be the unit's own, altered.
            latest = np.append(-np.inf, missed)[missed.searchsorted(bus.time + rules.skew, "right")]
            needed |= self._stopped & (bus.sent != 1) & (bus.time - latest <= rules.timeout)
        self._to_host.shown |= (needed | self._stopped)[self._input_rows]
        self._shown_frames = unpaired | needed
        if len(self._own_times):  # text is no banner if the unit has just been at work on the bus
            self._to_can.shown[self._own_times.searchsorted(read.noise_times) - 1] = True

    def show_what_is_not_plain(self) -> None:
        stretch, written, to_can, to_host = self._stretch, self._written, self._to_can, self._to_host
        settled, first_read = self._settled, self._sides.reads.times[:1]
        if self.settings.has("network") and (first_read < stretch.start + CACHE_TIME).any():
            settled = first_read[0] + BURST  # the judge looks for the unit's cache in these
        to_can.shown |= written.odd(self.settings)[to_can.inputs] | (to_can.times <= settled)
        to_host.shown |= self._read.odd(self.settings)[to_host.outputs] | (to_host.times <= settled)
        for pairs, frames in ((to_can, written.frames), (to_host, self._bus.select(self._inputs))):
            pairs.show_lessons(frames, stretch.history.judged_until)
            pairs.add_margins()
        # What a unit may do with a frame depends on the rest of its write, so writes are shown whole.
        writes, shown = written.starts_piece.cumsum(), np.ones(len(written.keys), bool)
        shown[to_can.inputs] = to_can.shown
        to_can.shown = np.bincount(writes, shown)[writes[to_can.inputs]] > 0

    def result(self) -> Thinned:
        sides, written, read, result = self._sides, self._written, self._read, Thinned(self._sides)
        writes, reads, own = self._to_can.inputs, self._to_host.outputs, self._own_rows
        self._to_can.record(
            TO_CAN,
            result,
            came=self._own_times,
            input_start=written.starts[writes],
            input_end=written.ends[writes],
            output_start=own,
            output_end=own + 1,
        )
        self._to_host.record(
            TO_HOST,
            result,
            came=read.last_times[reads],
            output_start=read.starts[reads],
            output_end=read.ends[reads],
        )
        self._shown_frames[own], self._shown_frames[self._input_rows] = (
            self._to_can.shown,
            self._to_host.shown,
        )
        result.rows = self._shown_frames.nonzero()[0]
        result.written = _outside(result.left_out[TO_CAN], "input", len(sides.writes.data))
        result.read = _outside(result.left_out[TO_HOST], "output", len(sides.reads.data))
        result.sides = Sides(
            sides.writes.select(result.written),
            sides.reads.select(result.read),
            self._bus.select(result.rows),
        )
        return result


def _is_frame_for_frame(settings: Settings, writes: Pieces) -> bool:
    """Whether each message is one frame, and keeps the time of its write, which a logic analyser's bytes do not."""
    is_stopped = settings.direction == "to-host" and len(writes) > 0
    if not settings.has("commands") and (settings.mode != "standard" or is_stopped):
        return False
    single = writes.sizes == 1
    return not (single[1:] & single[:-1] & (np.diff(writes.times) < BACK_TO_BACK * settings.byte_time)).any()


def _last_adapter(stretch: Stretch, writes: Pieces, commands: list[Item]) -> tuple[Adapter | None, float]:
    """The adapter after the window's commands, and the time from which it has settled."""
    if not stretch.settings.has("commands"):
        return None, -np.inf
    state = stretch.history.adapter
    model, changed = (copy(state.model), state.since) if state else (Adapter(stretch.settings), -np.inf)
    for item in commands:
        if isinstance(item.value, Command) and item.value.code != STATUS_REQUEST:
            model.take_command(item.raw)
            changed = float(writes.times[writes.piece_at(item.offset + item.length - 1)])
    return model, changed + SETTLING_TIME + CROSSING


def _stopped(settings: Settings, adapter: Adapter | None, frames: FrameColumns) -> Array:
    """Which frames the settings keep from the host. The judge's own rule is asked once for each kind of frame."""
    by_id = bool(settings.filter_mask or adapter.listed) if adapter else settings.filter == "list"
    kinds = (frames.id if by_id else 0) + frames.extended * (1 << 29) + frames.fd * (1 << 30)
    _, firsts, numbers = np.unique(kinds, return_index=True, return_inverse=True)
    examples = frames.select(firsts).frames()
    stops = [
        not adapter.accepts(each) if adapter else bool(why_forbidden(settings, each)) for each in examples
    ]
    found: Array = np.array(stops, bool)[numbers]
    return found


def _all_but(rows: Array, count: int) -> Array:
    mask = np.ones(count, bool)
    mask[rows] = False
    return mask


def _causes(inputs: Timed, outputs: Timed) -> Array:
    """Which inputs are the last copy of one of these outputs before it, or the first after it."""
    found = np.zeros(len(inputs.keys), bool)
    if len(outputs.keys) and len(rows := np.isin(inputs.keys, outputs.keys).nonzero()[0]):
        keys, times = np.append(inputs.keys[rows], outputs.keys), np.append(inputs.times[rows], outputs.times)
        order = np.lexsort((times, keys))
        is_output, same = order >= len(rows), keys[order[1:]] == keys[order[:-1]]
        beside = np.append(is_output[1:] & same, False) | np.append(False, is_output[:-1] & same)
        found[rows[order[beside & ~is_output]]] = True
    return found


def _outside(matches: Array, name: str, size: int) -> Array:
    """The offsets below `size` that are not in the input, or the output, of these matches."""
    starts, ends = np.append(0, matches[f"{name}_end"]), np.append(matches[f"{name}_start"], size)
    starts, sizes = starts[starts < ends], (ends - starts)[starts < ends]
    offsets: Array = (starts - sizes.cumsum() + sizes).repeat(sizes) + np.arange(sizes.sum())
    return offsets
