"""From anything that ``decode`` reads to the cues that play it."""

import heapq
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import islice

from analyzer.core.entries import BusFrame, Chunk, Note
from analyzer.decode.decoding import Decoding
from analyzer.decode.records import Block, Record
from analyzer.decode.selection import Selection
from analyzer.devices.framings import converts
from analyzer.devices.unit import Unit
from analyzer.errors import InputError
from analyzer.links import CAN, HOST
from analyzer.live.playing import Cue
from analyzer.live.recorded import BLOCK_SIZE, Recorded
from analyzer.live.stored import StoredCommands
from analyzer.live.writes import spacing, why_unsendable
from dissectors import Frame
from dissectors.framings.base import DataFraming
from dissectors.framings.modbus_segments import segment
from dissectors.streams import ModbusMessage, Payload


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
        entries: Recorded,
        choice: Choice,
        unit: Unit,
        notify: Callable[[str], None],
        *,
        fastest: bool = False,
        allow_stored: bool = False,
    ) -> None:
        self._entries, self._choice, self._unit = entries, choice, unit
        self._notify = cache(notify)  # host bytes may be decoded twice, and each notice is for once
        self._guard = None if allow_stored else StoredCommands()
        self._framer = (unit.host_framing() or unit.settings.host_framing()).encoder()
        #: Whether only the bus and the line set the pace, as they must for a file without times.
        self.fastest = fastest or not entries.has_times
        self.left_out: Counter[str] = Counter()

    def cues(self, sides: Sequence[str]) -> Iterator[Cue]:
        """With both ports, each side of the file goes to its own."""
        directions = self._entries.directions
        held = [side for side, kind in ((HOST, Chunk), (CAN, BusFrame)) if directions[kind]]
        if self._choice.source and self._choice.source not in held:
            raise InputError(f"the file has nothing of the {self._choice.source} side")
        held = [self._choice.source] if self._choice.source else held
        if len(sides) == 2:
            routes = [(side, side) for side in held]
        else:
            written = True in directions[Chunk]
            own = sides[0] in held and (sides[0] == CAN or written or len(held) == 1)
            routes = [(sides[0] if own else held[-1], sides[0])] if held else []
        cues = (self._route(source, side, strictly=len(routes) == 2) for source, side in routes)
        return heapq.merge(*cues, key=lambda cue: cue.time)

    def _route(self, source: str, side: str, strictly: bool) -> Iterator[Cue]:
        choice, kind = self._choice, Chunk if source == HOST else BusFrame
        sent = self._entries.directions[kind]
        toward_unit = strictly or (True in sent and (source == HOST or self._entries.is_two_sided))
        direction = choice.direction or ("tx" if toward_unit and sent != {None} else "both")
        selection = Selection(choice.ids, None if direction == "both" else direction, choice.channels)
        records = self._records(source, side)
        while block := list(islice(records, BLOCK_SIZE)):
            for record in selection.apply(Block(block)).records:
                if record.kind != "note":
                    yield from self._to_bus(record) if side == CAN else self._to_host(record)
        for warning in selection.warnings():
            self._notify(warning)

    def _records(self, source: str, side: str) -> Iterator[Record]:
        """Host bytes keep their writes unless they must be taken apart."""
        entries = self._entries
        if source == CAN:
            return (Record(e.time, e.channel, e.sent, e.frame) for e in entries if isinstance(e, BusFrame))
        may_differ = not self._choice.verbatim and converts(self._unit.framing)
        if (
            side == CAN
            or self._choice.ids
            or self.fastest
            or (may_differ and any(map(self._differs, self._decoded())))
        ):
            return self._decoded()
        return (
            Record(e.time, e.channel, e.sent, Payload(e.data), e.data)
            for e in entries
            if isinstance(e, Chunk)
        )

    def _decoded(self) -> Iterator[Record]:
        choice = self._choice
        decoding = Decoding(
            (entry for entry in self._entries if isinstance(entry, Chunk | Note)),
            choice.framing,
            choice.settings,
            self._notify,
            refusal=choice.refusal,
            bulk=False,
            whole_faults=True,
        )
        return (record for block in decoding.blocks() for record in block.records)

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


def retimed(cues: Iterable[Cue], speed: float | None, max_gap: float | None) -> Iterator[Cue]:
    """Times from the first cue on. `speed` None leaves the pace to the holds. A clock that steps back stands still."""
    elapsed, before = 0.0, None
    for time, item, hold in cues:
        gap = max(0.0, time - before) / speed if speed and before is not None else 0.0
        elapsed, before = elapsed + (gap if max_gap is None else min(gap, max_gap)), time
        yield Cue(elapsed, item, hold)
