"""An open capture or log.

A `Log` joins the steps of reading a file. `FileSeries` has `formats` recognise it and yields its entries; `Decoding`
turns those into records; `Segments` adds the Modbus messages inside CAN frames; and `Dialogue` links replies to their
requests.
"""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from itertools import compress
from types import TracebackType
from typing import Self

from analyzer.core.entries import BusFrame, Chunk, Entries, FrameBatch, Note, Problem, Traffic
from analyzer.decode.decoding import Decoding
from analyzer.decode.dialogue import Dialogue
from analyzer.decode.framing import SEGMENTS, checked_settings
from analyzer.decode.records import Block, Record
from analyzer.decode.segments import Segments
from analyzer.decode.series import Files, FileSeries
from analyzer.decode.stream import PacketSummary
from analyzer.devices.framings import framing_name
from analyzer.errors import InputError
from dissectors.streams import AtKind, AtLine, Fault


class Log:
    """A file in any format that ``canproof decode`` reads. It is read once, by one of the four iterators.

    A folder or a list of files is read as one stream, in the order in which they were written.
    `framing` and `settings` are as for ``--framing`` and ``--set``, `input_format` and `unit` as for the options
    of those names. `on_notice` gets each line that the command would print about the file. Raises InputError if
    the file cannot be used; so may the iterators, after yielding all that comes before the damage.
    """

    def __init__(
        self,
        file: Files,
        *,
        framing: str | None = None,
        settings: Mapping[str, object] | None = None,
        input_format: str | None = None,
        unit: str | None = None,
        on_notice: Callable[[str], None] | None = None,
    ) -> None:
        implied, self.settings = checked_settings(settings or {})
        self._framing = implied if framing is None else framing_name(framing)
        self._notify = on_notice or (lambda text: None)
        #: How many faults of each cause have been met so far.
        self.faults: Counter[str] = Counter()
        self._series = FileSeries(file, self._notify, input_format, unit)
        self.name, self.format = self._series.name, self._series.format
        self._used = False
        #: Not public.
        self.packets = PacketSummary()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    def close(self) -> None:
        self._series.close()

    @property
    def progress(self) -> tuple[int, int | None]:
        """How many bytes of the file have been read, and its size if that is known."""
        return self._series.progress

    @property
    def time_of_day(self) -> bool:
        """Whether times count from midnight, as in a log with a clock but no date."""
        return self._series.time_of_day

    def entries(self) -> Iterator[Chunk | BusFrame | Note | Problem]:
        """The file's own content, with no framing applied. A chunk may be empty and only mark a break."""
        for entry in self.columns():
            yield from entry.entries() if isinstance(entry, FrameBatch | Traffic) else [entry]

    def columns(self) -> Entries:
        """For canproof's own commands: the same, with runs of entries left as `FrameBatch` or `Traffic`."""
        for entry in self._entries():
            if isinstance(entry, Problem):
                self.faults[entry.cause] += 1
            yield entry

    def records(self) -> Iterator[Record]:
        """Everything that was on the wire, and every fault, in order."""
        for block in self.blocks(bulk=False):
            yield from block

    def frames(self) -> Iterator[BusFrame]:
        """The CAN frames alone; `faults` counts what went wrong."""
        for batch in self.batches():
            yield from batch.entries()

    def batches(self) -> Iterator[FrameBatch]:
        """The CAN frames as NumPy arrays, some thousands at a time."""
        return filter(None, map(Block.frames, self.blocks(frames_only=True)))

    def _entries(self) -> Entries:
        if self._used:
            raise InputError(f"{self.name} has been read; open it again")
        self._used = True
        yield from self._series.entries()

    def blocks(
        self, *, bulk: bool = True, every_byte: bool = False, frames_only: bool = False
    ) -> Iterator[Block]:
        """For canproof's own commands. With `every_byte`, the raw bytes of the records add up to the streams.

        With `frames_only`, data packets may come as their CAN frames in the batches. `packets` then tells of them.
        """
        decoding = Decoding(
            self._entries(),
            self._framing,
            self.settings,
            self._notify,
            refusal=self._series.refusal,
            bulk=bulk and not every_byte,
            whole_faults=every_byte,
            packets=self.packets if frames_only and self._framing != SEGMENTS else None,
        )
        segments = Segments(
            self._framing == SEGMENTS, self._framing is None, self._notify, self.packets.channels
        )
        dialogue = Dialogue()

        def finished(block: Block) -> Block:
            for record in block.records:
                dialogue.follow(record)
                if isinstance(record.value, Fault | Problem):
                    self.faults[str(record.value.cause)] += 1
            if not every_byte:
                kept = [not is_filler(record) for record in block.records]
                block.records, block.places = (
                    list(compress(block.records, kept)),
                    list(compress(block.places, kept)),
                )
            return block

        def decoded() -> Iterator[Block]:
            yield from map(segments.process, decoding.blocks())
            if rest := segments.flush():
                yield Block(rest)

        yield from map(finished, self._series.own(decoded()))


def is_filler(record: Record) -> bool:
    """A blank AT line, or a note that only tells decoders the framing."""
    value = record.value
    if isinstance(value, Note):
        return value.event == "settings" and value.details.get("device") is None
    return isinstance(value, AtLine) and value.kind is AtKind.BLANK


def read_records(
    file: Files, *, framing: str | None = None, settings: Mapping[str, object] | None = None
) -> Iterator[Record]:
    """Everything in a file, faults included."""
    with Log(file, framing=framing, settings=settings) as log:
        yield from log.records()


def read_batches(
    file: Files, *, framing: str | None = None, settings: Mapping[str, object] | None = None
) -> Iterator[FrameBatch]:
    """A file's CAN frames as NumPy arrays. Warns at the end if it had faults."""
    with Log(file, framing=framing, settings=settings) as log:
        yield from log.batches()
    if log.faults:
        warnings.warn(f"{log.name}: {fault_summary(log.faults)}; read_records shows them", stacklevel=2)


def read_frames(
    file: Files, *, framing: str | None = None, settings: Mapping[str, object] | None = None
) -> Iterator[BusFrame]:
    """A file's CAN frames. Warns at the end if it had faults."""
    for batch in read_batches(file, framing=framing, settings=settings):
        yield from batch.entries()


def fault_summary(faults: Counter[str]) -> str:
    causes = ", ".join(f"{count} {cause}" for cause, count in faults.most_common())
    return f"{faults.total()} fault{'s' * (faults.total() != 1)} ({causes})"
