"""The entries of a file that is to be replayed, and the ways in which they are narrowed down first.

They are kept in a temporary file, since a replay goes over them several times before it sends anything.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from math import inf

from analyzer.audit.adapter import STATUS_REQUEST
from analyzer.audit.model import Rules
from analyzer.audit.stretches import PART_SIZE, CaptureSplitter, OutOfOrder
from analyzer.audit.windows import WINDOW_SIZE, WindowJudge
from analyzer.core.entries import BusFrame, Chunk, Entry, Note, Notify
from analyzer.core.spool import Spool
from analyzer.decode.records import Block, Record
from analyzer.decode.selection import Selection
from analyzer.devices.settings import Settings
from analyzer.devices.unit import Description
from analyzer.errors import InputError
from dissectors import Frame
from dissectors.streams import Command, Item, Payload, decoder

#: How many entries or records are filtered at a time.
BLOCK_SIZE = 4096


class Recorded:
    def __init__(self, entries: Iterable[Entry]) -> None:
        self._entries: Spool[Entry] = Spool()
        #: The values of `sent` that its chunks have, and its frames.
        self.directions: dict[type, set[bool | None]] = {Chunk: set(), BusFrame: set()}
        self.settings_notes: list[Note] = []
        self.has_times = True
        for entry in entries:
            self._entries.append(entry)
            if isinstance(entry, BusFrame | Chunk):
                self.directions[type(entry)].add(entry.sent)
                if entry.time is None and (isinstance(entry, BusFrame) or entry.data):
                    self.has_times = False
            elif _is_settings(entry):
                assert isinstance(entry, Note)
                self.settings_notes.append(entry)

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries)

    @property
    def is_two_sided(self) -> bool:
        return all(self.directions.values())

    def noted_settings(self) -> list[tuple[float, Settings]]:
        """The unit's settings, each with the time from which they hold."""
        return [
            (n.time or 0.0, Description().over(n.details).resolve().settings) for n in self.settings_notes
        ]


def _is_settings(entry: Entry) -> bool:
    return isinstance(entry, Note) and entry.event == "settings"


def within(entries: Iterable[Entry], since: str | None, until: str | None) -> Iterator[Entry]:
    """The entries of a span of time, after the settings note that holds at its start."""
    entries = iter(entries)
    if since is None and until is None:
        yield from entries
        return
    selection, notes, begun = Selection(since=since, until=until), list[Entry](), False
    while block := list(islice(entries, BLOCK_SIZE)):
        records = [Record(entry.time, "", None, Payload(b""), offset=n) for n, entry in enumerate(block)]
        numbers = [record.offset or 0 for record in selection.apply(Block(records)).records]
        if not begun:
            notes = [*notes, *filter(_is_settings, block[: numbers[0]] if numbers else block)][-1:]
            if begun := bool(numbers):
                yield from (replace(note, time=block[numbers[0]].time) for note in notes)
        yield from (block[number] for number in numbers)
    if not begun:
        raise InputError("; ".join(selection.warnings()) or "nothing in the file is in that span of time")


def with_directions(recorded: Recorded, said: Description) -> Recorded:
    """In a capture of both sides, tell the unit's frames from those that went into it, as the audit does."""
    if None not in recorded.directions[BusFrame] or not recorded.is_two_sided:
        return recorded
    try:
        return Recorded(_directed(recorded, said, PART_SIZE))
    except OutOfOrder:
        return Recorded(_directed(recorded, said, inf))


def _directed(recorded: Recorded, said: Description, size: float) -> Iterator[Entry]:
    """The audit runs ahead of the entries, by a window or more."""
    verdicts = WindowJudge(Rules(), WINDOW_SIZE, find_own=True).verdicts(
        CaptureSplitter(said).parts(recorded, size)
    )
    own, until = Counter[tuple[float, Frame]](), -inf
    for entry in recorded:
        if isinstance(entry, BusFrame) and entry.sent is None:
            key = entry.time or 0.0, entry.frame
            while until < inf and (until <= key[0] or len(own) < WINDOW_SIZE // 4 or size == inf):
                verdict = next(verdicts, None)
                until = verdict.until if verdict else inf
                own.update(
                    (time, frame)
                    for time, frame, sent in (verdict.own_frames if verdict else ())
                    if sent is None
                )
            count = own.pop(key, 0)
            entry.sent = not count
            if count > 1:
                own[key] = count - 1
        yield entry


def acknowledged(recorded: Recorded, notify: Notify) -> Recorded:
    """Without the spans in which frames went to a unit that does not acknowledge them.

    How often an interface repeats such a frame, and so how often the unit converts it, differs from run to run.
    """
    noted = dict(enumerate(recorded.noted_settings(), 1))
    if all(settings.acknowledges for _, settings in noted.values()):
        return recorded
    sending = {span for span, entry in _in_spans(recorded) if isinstance(entry, BusFrame) and entry.sent}
    left_out = [
        span for span, (_, settings) in noted.items() if span in sending and not settings.acknowledges
    ]
    for span in left_out:
        notify(f"left out from {noted[span][0]:.6f}: the unit was in {noted[span][1].can_mode} mode")

    def kept() -> Iterator[Entry]:
        commands = {span: decoder("usbcan") for span in left_out if noted[span][1].has("commands")}
        for span, entry in _in_spans(recorded):
            if span not in left_out or isinstance(entry, Note):
                yield entry
            elif isinstance(entry, Chunk) and entry.sent and span in commands:
                # The adapter must still get its settings, however the writes cut or join the commands.
                for event in commands[span].feed(entry.data) + commands[span].boundary():
                    if isinstance(event, Item) and _sets_adapter(event):
                        yield replace(entry, data=event.raw)

    return Recorded(kept()) if left_out else recorded


def _sets_adapter(item: Item) -> bool:
    return isinstance(item.value, Command) and item.value.code != STATUS_REQUEST


def _in_spans(entries: Iterable[Entry]) -> Iterator[tuple[int, Entry]]:
    """Each entry, and how many settings notes there have been."""
    span = 0
    for entry in entries:
        yield (span := span + _is_settings(entry)), entry
