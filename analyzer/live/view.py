"""The live views. They run in a thread of their own, and skip traffic rather than hold up the recording."""

import os
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TextIO

from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from analyzer.core.clock import now
from analyzer.core.entries import Chunk, Note
from analyzer.decode.driver import LiveDecoding
from analyzer.decode.records import Block, Record
from analyzer.links.ports import Event
from analyzer.output.printer import DIRECTIONS
from analyzer.output.table import TablePrinter
from analyzer.output.times import Times
from dissectors import Frame
from dissectors.streams import ModbusMessage

REFRESH = 0.1
#: How many bytes are decoded for one refresh; a frame on the bus counts as `_FRAME_SIZE`.
BUDGET, _FRAME_SIZE = 16_000, 13
#: Seconds for which a changed byte stands out.
GLOW = 1.0
MAX_ROWS = 2048


class View(ABC):
    """With `complete`, nothing is skipped, however far behind the view falls."""

    def __init__(self, stream: TextIO, *, complete: bool = False) -> None:
        self._stream, self._complete = stream, complete
        self._decoding = LiveDecoding()
        self._lock = threading.Lock()
        self._waiting: list[Event] = []
        self._size = self._skipped = 0
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @abstractmethod
    def draw(self, records: list[Record], skipped: int) -> None:
        """`skipped` packets came after these records and are not shown."""

    def finish(self) -> None:  # noqa: B027
        """Leave the terminal in order."""

    def show(self, events: Sequence[Event]) -> None:
        with self._lock:
            for event in events:
                if self._size < BUDGET or self._complete or isinstance(event, Note):
                    self._size += len(event.data) if isinstance(event, Chunk) else _FRAME_SIZE
                    self._waiting.append(event)
                else:
                    self._skipped += 1

    def close(self) -> None:
        self._stop.set()
        self._thread.join(None if self._complete else 2)

    def _run(self) -> None:
        try:
            ended = False
            while not ended:
                ended = self._stop.wait(REFRESH)
                with self._lock:
                    events, skipped = self._waiting, self._skipped
                    self._waiting, self._size, self._skipped = [], 0, 0
                records = self._decoding.records(events)
                if skipped:  # a frame cut by the skipping is no fault of the unit's
                    self._decoding.flush()
                self.draw(records + (self._decoding.flush() if ended else []), skipped)
            self.finish()
        except OSError:  # nobody reads the view any more
            self._complete = False
            with suppress(OSError, ValueError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())


class ScrollingView(View):
    """The table of ``canproof decode``."""

    def __init__(self, stream: TextIO, *, complete: bool = False) -> None:
        colour = Console(file=stream).color_system is not None and sys.platform != "win32"
        self._printer = TablePrinter(Times("clock", False), colour and not os.environ.get("NO_COLOR"))
        self._headed = self._after_gap = False
        #: The error frames that were shown since the last other record, and how many repeats were not.
        self._errors: set[Frame] = set()
        self._repeats = 0
        super().__init__(stream, complete=complete)

    def draw(self, records: list[Record], skipped: int) -> None:
        if self._after_gap and records and records[0].kind == "fault":
            records = records[1:]
        self._after_gap = bool(skipped)
        lines = []
        if records and not self._headed:
            lines, self._headed = [self._printer.heading(Block(records))], True
        for record in records:
            error = record.value if isinstance(record.value, Frame) and record.value.error else None
            if error in self._errors:
                self._repeats += 1
                continue
            self._errors = self._errors | {error} if error else set()
            lines += [self._repeated(), self._printer.line(record)]
        if skipped:
            lines.append(f"... {skipped} packets are not shown, to keep up; none is missing from the file\n")
        self._stream.write("".join(lines))
        self._stream.flush()

    def _repeated(self) -> str:
        """A frame that nobody acknowledges makes thousands of error frames a second."""
        count, self._repeats = self._repeats, 0
        return f"... and {count} more of these error frames\n" if count else ""

    def finish(self) -> None:
        self._stream.write(self._repeated())
        self._stream.flush()


@dataclass
class _Row:
    time: float
    count: int = 0
    period: float | None = None
    data: bytes = b""
    #: When each byte last changed.
    changed: list[float] = field(default_factory=list)

    def update(self, time: float, data: bytes) -> None:
        if self.count:
            gap = time - self.time
            self.period = gap if self.period is None else 0.8 * self.period + 0.2 * gap  # of about five gaps
        moment = time if self.count else 0.0  # the first data is no change
        self.changed = [
            self.changed[at] if self.data[at : at + 1] == data[at : at + 1] else moment
            for at in range(len(data))
        ]
        self.time, self.data, self.count = time, data, self.count + 1


class IdView(View):
    """One row for each ID, side and direction; bytes that have just changed stand out."""

    def __init__(self, stream: TextIO) -> None:
        self._rows: dict[tuple[str, str, str], _Row] = {}
        self._faults = self._unseen = 0
        self._live = Live(
            console=Console(file=stream),
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=stream.isatty(),
        )
        self._live.start()
        super().__init__(stream)

    def draw(self, records: list[Record], skipped: int) -> None:
        self._unseen += skipped
        for record in records:
            value = record.value
            self._faults += record.kind == "fault" and not self._unseen
            if isinstance(value, ModbusMessage):
                self._update(record, f"{value.address:03X}", value.pdu)
            elif record.kind == "data" and not record.frames:
                self._update(record, "data", record.raw[:64])
            for frame in record.frames:
                self._update(record, f"{frame.id_text}R" if frame.remote else frame.id_text, frame.data)
        self._live.update(self._table(self._live.console.height - 3), refresh=self._stream.isatty())

    def _update(self, record: Record, name: str, data: bytes) -> None:
        key = name.rjust(9), record.channel, DIRECTIONS[record.sent]
        if key in self._rows or len(self._rows) < MAX_ROWS:
            self._rows.setdefault(key, _Row(0.0)).update(record.time or 0.0, data)

    def _table(self, height: int) -> Group:
        lines = [Text(f"{'ID':>9}  side  dir {'count':>8} {'every ms':>9}  data", style="bold")]
        recent = now() - GLOW
        for key in sorted(self._rows)[:height]:
            row = self._rows[key]
            period = "" if row.period is None else f"{row.period * 1000:.1f}"
            lines.append(Text(f"{key[0]}  {key[1]:5} {key[2]:3} {row.count:8} {period:>9} ", no_wrap=True))
            for byte, changed in zip(row.data, row.changed, strict=True):
                lines[-1].append(" ").append(f"{byte:02X}", "bold reverse" if changed > recent else "")
        remarks = {
            f"{len(self._rows) - height} more IDs": len(self._rows) > height,
            f"{self._faults} faults": self._faults,
            f"{self._unseen} packets not counted here, to keep up": self._unseen,
        }
        footer = "; ".join(text for text, applies in remarks.items() if applies)
        return Group(*lines, Text(footer)) if footer else Group(*lines)

    def finish(self) -> None:
        self._live.update(self._table(MAX_ROWS))
        self._live.stop()
        self._stream.write("" if self._stream.isatty() else "\n")
