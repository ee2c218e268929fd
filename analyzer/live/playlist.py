"""From anything that ``decode`` reads to the cues that play it."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from analyzer.audit.judge import own_frames
from analyzer.audit.model import Rules
from analyzer.audit.stretches import CaptureSplitter
from analyzer.core.entries import BusFrame, Chunk, Entry, Note, Problem
from analyzer.decode.decoding import Decoding
from analyzer.decode.records import Block, Record
from analyzer.decode.selection import Selection
from analyzer.devices.framings import converts
from analyzer.devices.unit import Description, Unit
from analyzer.errors import InputError
from analyzer.links import CAN, HOST
from analyzer.live.playing import Cue
from analyzer.live.stored import StoredCommands
from analyzer.live.writes import Framer, spacing, why_unsendable
from dissectors import Frame
from dissectors.framings.base import DataFraming
from dissectors.framings.modbus_segments import segment
from dissectors.streams import ModbusMessage, Payload


def is_two_sided(entries: Sequence[Entry]) -> bool:
    return {Chunk, BusFrame} <= set(map(type, entries))


def find_directions(entries: Sequence[Entry], said: Description) -> None:
    """In a capture of both sides, tell the unit's frames from those that went into it, as the audit does."""
    unknown = [entry for entry in entries if isinstance(entry, BusFrame) and entry.sent is None]
    if unknown and is_two_sided(entries):
        stretches = (stretch for stretch in CaptureSplitter(said).stretches(entries) if not stretch.skipped)
        own = {id(frame) for stretch in stretches for frame in own_frames(stretch, Rules())}
        for entry in unknown:
            entry.sent = id(entry.frame) not in own


def within(entries: list[Entry], since: str | None, until: str | None) -> list[Entry]:
    """The entries of a span of time, after the settings note that holds at its start."""
    if since is None and until is None:
        return entries
    selection = Selection(since=since, until=until)
    records = [Record(entry.time, "", None, Payload(b""), offset=n) for n, entry in enumerate(entries)]
    numbers = [record.offset or 0 for record in selection.apply(Block(records)).records]
    if not numbers:
        raise InputError("; ".join(selection.warnings()) or "nothing in the file is in that span of time")
    notes = [e for e in entries[: numbers[0]] if isinstance(e, Note) and e.event == "settings"]
    return [
        *(replace(note, time=entries[numbers[0]].time) for note in notes[-1:]),
        *(entries[n] for n in numbers),
    ]


@dataclass(frozen=True)
class Choice:
    """What to take from the file. `source` is a side, or None to choose by the port."""

    source: str | None = None
    direction: str | None = None
    ids: Sequence[str] = ()
    channels: Sequence[str] = ()
    framing: str | None = None
    settings: Mapping[str, object] = field(default_factory=dict)
    #: Host bytes are for the unit that they were recorded from, so they are never framed anew.
    verbatim: bool = False
    #: Starts the error for bytes that no framing fits; without it they are played as they are.
    refusal: str | None = None


class Playlist:
    """Cues at the file's own times. `left_out` counts, for each reason, what cannot be played."""

    def __init__(
        self,
        entries: Sequence[Entry],
        choice: Choice,
        unit: Unit,
        notify: Callable[[str], None],
        *,
        fastest: bool = False,
        allow_stored: bool = False,
    ) -> None:
        self._entries, self._choice, self._unit, self._notify = entries, choice, unit, notify
        self._guard = None if allow_stored else StoredCommands()
        self._framer = Framer(unit.settings, unit.host_framing())
        #: Whether only the bus and the line set the pace, as they must for a file without times.
        self.fastest = fastest or any(
            e.time is None for e in entries if isinstance(e, BusFrame) or _has_bytes(e)
        )
        self.left_out: Counter[str] = Counter()

    def cues(self, sides: Sequence[str]) -> list[Cue]:
        """With both ports, each side of the file goes to its own."""
        kinds = set(map(type, self._entries))
        held = [side for side, kind in ((HOST, Chunk), (CAN, BusFrame)) if kind in kinds]
        if self._choice.source and self._choice.source not in held:
            raise InputError(f"the file has nothing of the {self._choice.source} side")
        held = [self._choice.source] if self._choice.source else held
        if len(sides) == 2:
            routes = [(side, side) for side in held]
        else:
            written = any(isinstance(e, Chunk) and e.sent for e in self._entries)
            own = sides[0] in held and (sides[0] == CAN or written or len(held) == 1)
            routes = [(sides[0] if own else held[-1], sides[0])] if held else []
        cues = [
            cue for source, side in routes for cue in self._route(source, side, strictly=len(routes) == 2)
        ]
        return cues if len(routes) == 1 else sorted(cues, key=lambda cue: cue.time)

    def _route(self, source: str, side: str, strictly: bool) -> Iterator[Cue]:
        choice, kind = self._choice, Chunk if source == HOST else BusFrame
        entries = [e for e in self._entries if isinstance(e, kind | Note)]
        sent = {e.sent for e in entries if not isinstance(e, Note | Problem)}
        toward_unit = strictly or (True in sent and (source == HOST or is_two_sided(self._entries)))
        direction = choice.direction or ("tx" if toward_unit and sent != {None} else "both")
        selection = Selection(choice.ids, None if direction == "both" else direction, choice.channels)
        records = self._records(entries, source, side)
        chosen = selection.apply(Block(records)).records
        for warning in selection.warnings():
            self._notify(warning)
        for record in chosen:
            if record.kind != "note":
                yield from self._to_bus(record) if side == CAN else self._to_host(record)

    def _records(self, entries: Sequence[Entry], source: str, side: str) -> list[Record]:
        """Host bytes keep their writes unless they must be taken apart."""
        if source == CAN:
            return [Record(e.time, e.channel, e.sent, e.frame) for e in entries if isinstance(e, BusFrame)]
        writes = [
            Record(e.time, e.channel, e.sent, Payload(e.data), e.data)
            for e in entries
            if isinstance(e, Chunk)
        ]
        apart = side == CAN or bool(self._choice.ids) or self.fastest
        if not apart and (self._choice.verbatim or not converts(self._unit.framing)):
            return writes
        choice = self._choice
        decoding = Decoding(
            iter(entries),
            choice.framing,
            choice.settings,
            self._notify,
            refusal=choice.refusal,
            bulk=False,
            whole_faults=True,
        )
        records = [record for block in decoding.blocks() for record in block.records]
        return records if apart or any(map(self._differs, records)) else writes

    def _differs(self, record: Record) -> bool:
        """Whether its bytes are in another framing than the target's."""
        source, unit = record.layout, self._unit
        if self._choice.verbatim or source is None or source.unknown:
            return False
        if not converts(source.name) or not converts(unit.framing):
            return False
        if source.name.startswith("usbcan") and unit.settings.has("commands"):
            data_format = "usbcan-fixed" if record.raw[1:2] == b"\x55" else "usbcan-variable"
            return (
                record.kind == "frame"
                and "format" in unit.stated
                and data_format != f"usbcan-{unit.settings.format}"
            )
        keys = source.options.keys() - DataFraming.options.keys()  # those that shape the bytes
        changed = any(
            key in unit.stated and getattr(source, key) != getattr(unit.settings, key) for key in keys
        )
        headed = source.name == "transparent" and (source.with_info or source.with_id)
        return source.name != unit.framing or changed or headed

    def _frames(self, record: Record) -> tuple[Frame, ...]:
        if isinstance(message := record.value, ModbusMessage):
            fd, extended = (getattr(record.layout, key, False) for key in ("fd", "extended"))
            return tuple(
                Frame(message.address, d, extended=extended, fd=fd) for d in segment(message.pdu, fd)
            )
        if not record.frames and record.raw:
            self.left_out["it is no CAN frame"] += 1
        reasons = [why_unsendable(frame) for frame in record.frames]
        self.left_out.update(filter(None, reasons))
        return tuple(frame for frame, reason in zip(record.frames, reasons, strict=True) if not reason)

    def _to_bus(self, record: Record) -> Iterator[Cue]:
        for frame in self._frames(record):
            yield Cue(record.time or 0.0, frame, self._unit.settings.bus_time(frame) * self.fastest)

    def _to_host(self, record: Record) -> Iterator[Cue]:
        time, unit = record.time or 0.0, self._unit
        writes: list[tuple[bytes, float]] = []
        if record.raw and not self._differs(record):
            writes.append((record.raw, spacing(unit, record.raw, record.frames) * self.fastest))
        elif isinstance(record.value, Frame) and not converts(unit.framing):
            raise InputError("say how to frame CAN frames for the host port: give --framing or --device")
        else:
            for frame in self._frames(record):
                try:
                    data = self._framer(frame)
                    writes.append((data, spacing(unit, data, (frame,), needed_only=not self.fastest)))
                except ValueError as error:
                    self.left_out[str(error)] += 1
        for data, hold in writes:
            safe = self._guard.without(data) if self._guard else data
            if safe != data:
                self.left_out["the unit would store this command; --allow-stored sends it"] += 1
            if safe:
                yield Cue(time, safe, hold)


def _has_bytes(entry: Entry) -> bool:
    return isinstance(entry, Chunk) and bool(entry.data)


def retimed(cues: Sequence[Cue], speed: float | None, max_gap: float | None) -> list[Cue]:
    """Times from the first cue on. `speed` None leaves the pace to the holds. A clock that steps back stands still."""
    timed, elapsed = [], 0.0
    for before, cue in zip([*cues[:1], *cues], cues, strict=False):
        gap = max(0.0, cue.time - before.time) / speed if speed else 0.0
        elapsed += gap if max_gap is None else min(gap, max_gap)
        timed.append(Cue(elapsed, cue.item, cue.hold))
    return timed
