"""Takes out of a window the frames that plainly came out right, so that the judge sees only what is near a difference.

This is for the adapter and for standard mode, where one message is one frame. The host's bytes are decoded in bulk, and
`runs` pairs them with the bus. A pair is left out if it lies deep inside a run and can have no bearing on a finding.
The judge then gets the rest as an ordinary stretch, and must itself pair the frames on both sides of each hole as the
run did. If it does not, it gets the whole window.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field

import numpy as np

from analyzer.audit.adapter import CROSSING, STATUS_REQUEST
from analyzer.audit.converter_output import why_forbidden
from analyzer.audit.diagnosis import CACHE_TIME, TIMES_TO_LEARN
from analyzer.audit.host_input import BACK_TO_BACK
from analyzer.audit.matches import MATCH, NO_MATCHES
from analyzer.audit.model import TO_CAN, TO_HOST, Rules, Stretch
from analyzer.audit.network import BURST
from analyzer.audit.runs import Runs, Timed, answers, keys_of
from analyzer.audit.sides import Part, Pieces, Sides
from analyzer.devices.adapter import SETTLING_TIME, Adapter
from analyzer.devices.settings import Settings
from dissectors import Frame
from dissectors.frame import ESI_FLAG
from dissectors.framings import Framing
from dissectors.framings.standard import record_size
from dissectors.framings.usbcan import LONG_START, UsbCanFixed, UsbCanVariable
from dissectors.streams import Command, Item
from dissectors.streams.bulk import BulkDecoder, FrameColumns, fastest_decoder
from dissectors.streams.bulk.arrays import Array

#: How many right pairs the judge sees on each side of a difference: enough to find its step again, and to learn from
#: the frame before what the adapter's timing allows. At the window's ends it also measures the latency.
MARGIN, END_MARGIN = 3, 24
#: Below this many packets, NumPy's overhead outweighs its speed.
MIN_PACKETS = 1024
#: The size of a variable frame with no data, by whether it is extended; and the place of a fixed frame's reserved byte.
_BARE_SIZES = np.array([UsbCanVariable.places(extended=kind)["data"].offset + 1 for kind in (False, True)])
_RESERVED_AT = UsbCanFixed.places()["data"].end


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


class _HostFrames:
    """The frames in the host's writes or reads. One is `odd` if it is not as most are, or has other bytes before it."""

    def __init__(self, pieces: Pieces, settings: Settings) -> None:
        framing = Framing("usbcan" if settings.has("commands") else settings.framing)
        decoder, octets = fastest_decoder(framing), np.frombuffer(pieces.data, np.uint8)
        assert isinstance(decoder, BulkDecoder)
        frames, starts, events = decoder.harvest(pieces.data)
        odd = np.zeros(len(starts), bool)
        if settings.has("commands"):
            fixed = octets[starts + 1] == LONG_START[1]
            ends = starts + np.where(
                fixed, UsbCanFixed.size(), _BARE_SIZES[frames.extended * 1] + frames.length
            )
            odd = fixed & (octets.take(starts + _RESERVED_AT, mode="clip") != 0)
        else:
            ends = starts + record_size(settings.fd)
        items = [event for event in events + decoder.flush() if isinstance(event, Item)]
        self.commands = [item for item in items if isinstance(item.value, Command)]
        if singles := [(item, item.value) for item in items if isinstance(item.value, Frame)]:
            starts = np.append(starts, [item.offset for item, _ in singles])
            order = starts.argsort(kind="stable")
            frames = FrameColumns.join([frames, FrameColumns.of([frame for _, frame in singles])]).select(
                order
            )
            ends = np.append(ends, [item.offset + item.length for item, _ in singles])[order]
            starts, odd = starts[order], np.append(odd, np.ones(len(singles), bool))[order]
        self.frames, self.keys, self.starts, self.ends = frames, keys_of(frames), starts, ends
        self.odd: Array = odd | (starts != np.append(0, ends[:-1]))
        numbers = np.arange(len(pieces)).repeat(pieces.sizes)  # quicker than a search for each frame
        self.first_times, self.last_times = pieces.times[numbers[starts]], pieces.times[numbers[ends - 1]]
        self.starts_piece: Array = (starts == 0) | (numbers[starts] != numbers[starts - 1])
        #: When bytes that are no frame began.
        strays = np.append(0, ends)[np.append(starts, len(octets)) != np.append(0, ends)]
        self.stray_times = pieces.times[numbers[strays]]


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

    def borders(self) -> Array:
        """Which pairs are shown, and next to one that is not."""
        beside: Array = np.append(False, ~self.shown[:-1]) | np.append(~self.shown[1:], False)
        return self.shown & beside[: len(self.shown)]


def thinned(window: Part, rules: Rules) -> Thinned:
    stretch, sides = window
    settings, bus = stretch.settings, sides.frames
    if len(sides) < MIN_PACKETS or not _is_frame_for_frame(settings, sides.writes):
        return Thinned(sides)
    written, read = _HostFrames(sides.writes, settings), _HostFrames(sides.reads, settings)
    adapter, settled = _last_adapter(stretch, sides.writes, written.commands)
    if (adapter.settings if adapter else settings).can_mode != "normal":
        return Thinned(sides)
    if settings.has("network") and (sides.reads.times[:1] < stretch.start + CACHE_TIME).any():
        settled = sides.reads.times[0] + BURST  # the judge looks for the unit's cache in these
    keys, host_inputs = keys_of(bus), Timed(written.keys, written.last_times)

    # Where the capture cannot tell, a frame is the unit's if a write calls for it, and otherwise input.
    heard = (bus.sent != 1).nonzero()[0]
    heard_times = np.maximum.accumulate(bus.time[heard])
    is_own = bus.sent[heard] == 0
    if rules.other_nodes or len(heard) == len(bus) or not is_own.all():
        is_own = answers(
            Timed(written.keys, written.last_times - rules.skew), Timed(keys[heard], heard_times)
        )
    own, own_times, is_input = heard[is_own], heard_times[is_own], np.ones(len(bus), bool)
    is_input[own] = False
    stopped = is_input & _stopped(settings, adapter, bus)
    inputs = (is_input & ~stopped if adapter is None else is_input).nonzero()[0]
    inputs = inputs[bus.time[inputs].argsort(kind="stable")]

    to_can = _Pairs(TO_CAN, stretch, rules, host_inputs, Timed(keys[own], own_times), 0.0)
    early, host_outputs = (bus.sent[inputs] != 1) * rules.timeout, Timed(read.keys, read.first_times)
    to_host = _Pairs(TO_HOST, stretch, rules, Timed(keys[inputs], bus.time[inputs]), host_outputs, early)
    write_rows, own_rows, input_rows, read_rows = (
        to_can.inputs,
        own[to_can.outputs],
        inputs[to_host.inputs],
        to_host.outputs,
    )

    # What is not paired stays in any case. So must whatever it may be a copy of, or show to be out of place.
    unpaired = ~stopped | ((bus.sent == 0) & (not rules.other_nodes)) | (adapter is not None)
    unpaired[own_rows] = unpaired[input_rows] = False
    strays = unpaired & (bus.sent != 1)
    needed_writes = _causes(host_inputs, Timed(keys[strays], bus.time[strays] + rules.skew))
    strays = _all_but(read_rows, len(read.keys))
    candidates = Timed(np.where(is_input, keys, ~keys), bus.time)
    needed = stopped & (adapter is not None) | _causes(
        candidates, Timed(read.keys[strays], read.first_times[strays] + rules.skew)
    )
    if len(missed := written.last_times[_all_but(write_rows, len(written.keys))]):
        # A frame that the filter stops may be the unit's own, altered.
        latest = np.append(-np.inf, missed)[missed.searchsorted(bus.time + rules.skew, "right")]
        needed |= stopped & (bus.sent != 1) & (bus.time - latest <= rules.timeout)
    if adapter:
        for host in (written, read):
            host.odd |= (host.ends - host.starts == UsbCanFixed.size()) != (
                adapter.settings.format == "fixed"
            )
    to_can.shown |= (written.odd | needed_writes)[write_rows] | (to_can.times <= settled)
    to_host.shown |= needed[input_rows] | read.odd[read_rows] | (to_host.times <= settled)
    # Stray text is no banner if the unit has just been at work on the bus.
    to_can.shown[(own_times[to_can.outputs].searchsorted(read.stray_times) - 1)[: len(own_rows) and None]] = (
        True
    )
    for pairs, frames in ((to_can, written.frames), (to_host, bus.select(inputs))):
        pairs.show_lessons(frames, stretch.history.judged_until)
        pairs.add_margins()
    # What a unit may do with a frame depends on the rest of its write, so writes stay or go whole.
    groups, stays = written.starts_piece.cumsum(), np.ones(len(written.keys), bool)
    stays[write_rows] = to_can.shown
    to_can.shown = np.bincount(groups, stays)[groups[write_rows]] > 0

    can_matches, host_matches = np.zeros(len(write_rows), MATCH), np.zeros(len(read_rows), MATCH)
    can_columns = (
        own_times[to_can.outputs],
        written.starts[write_rows],
        written.ends[write_rows],
        own_rows,
        own_rows + 1,
    )
    host_columns = read.last_times[read_rows], 0, 0, read.starts[read_rows], read.ends[read_rows]
    result = Thinned(sides)
    for way, pairs, matches, columns in (
        (TO_CAN, to_can, can_matches, can_columns),
        (TO_HOST, to_host, host_matches, host_columns),
    ):
        for name, column in zip(MATCH.names or (), (pairs.times, np.inf, *columns), strict=True):
            matches[name] = column
        result.left_out[way], result.borders[way] = matches.compress(~pairs.shown), matches[pairs.borders()]
        result.doubts[way] = pairs.doubts
    unpaired |= needed
    unpaired[own_rows], unpaired[input_rows] = to_can.shown, to_host.shown
    result.rows = unpaired.nonzero()[0]
    result.written = _outside(result.left_out[TO_CAN], "input", len(sides.writes.data))
    result.read = _outside(result.left_out[TO_HOST], "output", len(sides.reads.data))
    result.sides = Sides(
        sides.writes.select(result.written), sides.reads.select(result.read), bus.select(result.rows)
    )
    return result


def _is_frame_for_frame(settings: Settings, writes: Pieces) -> bool:
    """Whether each message is one frame, and keeps the time of its write, which a logic analyser's bytes do not."""
    if not settings.has("commands") and (settings.mode != "standard" or settings.direction == "to-host"):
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
    stops: Callable[[Frame], object]
    if adapter:
        stops = lambda frame: not adapter.accepts(frame)  # noqa: E731
        by_id = bool(adapter.settings.filter_mask or adapter.listed)
    else:
        stops, by_id = lambda frame: why_forbidden(settings, frame), settings.filter == "list"
    kinds = (frames.id if by_id else 0) + frames.extended * (1 << 29) + frames.fd * (1 << 30)
    _, firsts, numbers = np.unique(kinds, return_index=True, return_inverse=True)
    found: Array = np.array([bool(stops(frame)) for frame in frames.select(firsts).frames()], bool)[numbers]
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
