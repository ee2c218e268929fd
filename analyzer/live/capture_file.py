"""The files of a capture: always readable, never overwritten unasked, and rotated."""

import glob
import io
import os
import re
import sys
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from analyzer.core.clock import now
from analyzer.core.entries import Note
from analyzer.core.files import require_writable
from analyzer.errors import BenchError, InputError, reason
from analyzer.formats.recording import RecordingWriter
from analyzer.links.ports import Event

#: Seconds between the writes with which a quiet capture finds out that the reader of its pipe has gone.
PROBE_EVERY = 0.5


@dataclass(frozen=True)
class Rotation:
    size: int | None = None
    seconds: float | None = None
    keep: int | None = None

    def __bool__(self) -> bool:
        return bool(self.size or self.seconds)


class ReaderGone(Exception):
    """The program at the other end of the pipe has closed it."""


class CaptureFile:
    """Without a `path` it is the open file `descriptor`, or standard output.

    Making one only checks the path; the first `write` creates the file.

    Each `write` hands whole packets to the system at once, so a killed process leaves a file that opens.
    """

    def __init__(
        self,
        path: Path | None,
        rotation: Rotation = Rotation(),
        *,
        force: bool = False,
        descriptor: int | None = None,
    ) -> None:
        self._descriptor = descriptor
        self._path, self._rotation, self._force = path, rotation, force
        self._regular = path is not None and (path.is_file() or not path.exists())
        if rotation and not self._regular:
            raise InputError("only files can be rotated, not a folder, a pipe or a device")
        if path is None and descriptor is None and sys.stdout.isatty():
            raise InputError("-w - writes pcapng, which is not for a terminal; pipe it to a program")
        self._earlier: list[Path] = []
        if path is not None:
            require_writable(path)
            self._earlier = self._numbered(path) if rotation else list(filter(Path.is_file, [path]))
            if self._earlier and not force:
                raise InputError(
                    f"{self._earlier[0]} exists; choose another name, or give --force to overwrite it"
                )
        #: The files that hold the capture so far.
        self.paths: deque[Path] = deque()
        self._count = self._size = 0
        self._opened = self._written = 0.0
        self._file: io.FileIO | None = None
        self._buffer = io.BytesIO()
        self._writer = RecordingWriter(io.BytesIO())
        #: The notes that still hold, with which each further file starts.
        self._standing: dict[str, Note] = {}

    @staticmethod
    def _numbered(path: Path) -> list[Path]:
        name = re.compile(re.escape(path.stem) + r"_\d{5,}" + re.escape(path.suffix))
        return sorted(p for p in path.parent.glob(glob.escape(path.stem) + "_*") if name.fullmatch(p.name))

    def write(self, events: Iterable[Event]) -> None:
        rotation = self._rotation
        if self._file is None:
            self._open(now())
        for event in events:
            time = event.time or 0.0
            full = rotation.size and self._size + self._buffer.tell() >= rotation.size
            if full or (rotation.seconds and time - self._opened >= rotation.seconds):
                self._flush()
                self._open(time)
            self._writer.entry(event)
            if isinstance(event, Note):
                self.remember(event)
        if not self._regular and not self._buffer.tell() and now() - self._written > PROBE_EVERY:
            self._writer.idle(now())
        self._flush()

    def remember(self, note: Note | None) -> None:
        """Start further files with this note too, for as long as it holds."""
        if note is None:
            return
        if note.event in ("settings", "start", "disconnected"):
            self._standing[str(note.details.get("side", note.event))] = note
        elif note.event == "connected":
            self._standing.pop(str(note.details.get("side")), None)

    def _open(self, time: float) -> None:
        path, self._count = self._path, self._count + 1
        if self._file:
            self._file.close()
        if path and self._rotation:
            path = path.with_name(f"{path.stem}_{self._count:05}{path.suffix}")
        try:
            while self._rotation and self._earlier:  # or files of two captures would pass for one
                self._earlier.pop().unlink(missing_ok=True)
            while self._rotation.keep and len(self.paths) >= self._rotation.keep:
                self.paths.popleft().unlink(missing_ok=True)
            if path is None:
                self._file = io.FileIO(self._descriptor or sys.stdout.fileno(), "w", closefd=False)
            else:
                self._file = io.FileIO(path, "x" if self._regular and not self._force else "w")
                self.paths.append(path)
        except OSError as error:
            self._file = None
            kind = InputError if self._count == 1 else BenchError
            raise kind(f"cannot write {path}: {reason(error)}") from error
        self._size, self._opened = 0, time
        self._writer = RecordingWriter(self._buffer)
        for note in self._standing.values():
            self._writer.entry(replace(note, time=time))

    def _flush(self) -> None:
        assert self._file is not None
        data, done = self._buffer.getvalue(), 0
        self._buffer.seek(0)
        self._buffer.truncate()
        try:
            while done < len(data):
                done += self._file.write(memoryview(data)[done:]) or 0
        except OSError as error:
            file, self._file = self._file, None
            with file, suppress(OSError):
                os.ftruncate(file.fileno(), self._size + _whole_blocks(data, done))
            if isinstance(error, BrokenPipeError) or (os.name == "nt" and not self._regular):
                raise ReaderGone from None
            name = self.paths[-1] if self.paths else "standard output"
            kept = "; all that came before is in the file" if self._regular else ""
            raise BenchError(f"the capture stopped: cannot write {name}: {reason(error)}{kept}") from error
        self._size += len(data)
        self._written = now() if data else self._written

    def close(self) -> None:
        if self._file is not None:
            self._writer.end(now())
            with suppress(ReaderGone):
                self._flush()
        if self._file is not None:
            self._file.close()
            self._file = None


def _whole_blocks(data: bytes, size: int) -> int:
    """How many of the first `size` bytes are whole pcapng blocks."""
    at = 0
    while at + 8 <= size and (end := at + int.from_bytes(data[at + 4 : at + 8], "little")) <= size:
        at = end
    return at
