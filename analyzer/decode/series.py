"""One file or several as one stream of entries.

The files are read one after the other, in the order that `survey` finds. What is cut between two is kept whole:

- The recordings of a rotation each start by repeating the notes that still hold. Those are dropped, as a settings
  note would restart the decoders in the middle of a frame.
- Packet captures go to one reader, which keeps its TCP connections.
- The bytes of a raw dump or a text log go on in the next file, if that makes more sense as their rest than alone.

Between files that do not continue each other the streams end, so that no frame is made of the bytes of two captures.
"""

import io
import os
import re
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from math import inf
from pathlib import Path
from typing import BinaryIO

from analyzer.core.entries import FILE_CUT, GAP, UNREADABLE, Entries, Entry, Note, Notify, Problem
from analyzer.decode.records import Block
from analyzer.decode.survey import Member, described, singly, survey
from analyzer.errors import InputError
from analyzer.formats.recognition import RAW, RECORDING, TEXT, Reader, recognise
from analyzer.formats.source import Source

Name = str | os.PathLike[str]
Files = Name | BinaryIO | Sequence[Name] | Sequence[Member]

#: The note that ends a file has this detail if the next file starts earlier.
OVERLAP = "overlap"
_PACKETS = ("pcap", "pcapng")
#: Each file of these formats is whole in itself.
_BINARY = (RECORDING, "blf", "mf4")
#: How many bytes from each of two text logs are tried together. That is more than a header and some lines.
_TRIED = 4096
#: Seconds. A file that starts later than this after the last one cannot have the rest of its last frame.
_PAUSE = 1.0
#: Seconds by which it may start earlier without overlapping, as the sides of a capture are stamped by separate threads.
_SKEW = 0.01
#: Stands in the entries before and after a file that is read with its neighbours as context.
_BORDER = Note(None, "border", {})


class _Run(Source):
    """A file and those that continue it. `following` gives the next of them, when the last has been read."""

    def __init__(self, first: Source, following: Callable[["_Run"], Source | None]) -> None:
        self.current, self._following = first, following
        self.name, self.head, self.size = first.name, first.head, first.size
        self.compression, self.damage = first.compression, ""
        #: The last bytes that were read.
        self.last = b""

    def read(self, size: int) -> bytes:
        pieces = []
        while True:
            pieces.append(piece := self.current.read(size))
            self.last, size = (self.last + piece[-_TRIED:])[-_TRIED:], size - len(piece)
            if not size or not self._advance():
                return b"".join(pieces)

    def parts(self) -> Iterator[Source]:
        yield self.current
        while self._advance():
            yield self.current

    def tail(self) -> bytes:
        return self.current.tail()

    def close(self) -> None:
        self.current.close()

    def _advance(self) -> bool:
        self.damage = self.current.damage
        if self.damage or (following := self._following(self)) is None:
            return False
        self.current.close()
        self.current = following
        return True


class FileSeries:
    def __init__(self, files: Files, notify: Notify, input_format: str | None, unit: str | None) -> None:
        self._notify, self._input_format, self._unit = notify, input_format, unit
        #: The files to come. There are none if only one is read.
        self._waiting: deque[Member] = deque()
        self._said: set[str] = set()
        self._done = 0
        #: The file being read, the time of the last entry, and the notes that still hold.
        self._member = Member(Path())
        self._latest: float | None = None
        self._standing: dict[str, Note] = {}
        self._ended = False
        given = list(files) if isinstance(files, Sequence) and not isinstance(files, str) else [files]
        if not given:
            raise InputError("no file is named")
        paths = [Path(file) for file in given if isinstance(file, str | os.PathLike)]
        members = [file for file in given if isinstance(file, Member)]
        if len(paths) > 1 or any(path.is_dir() for path in paths):
            members = survey(paths, notify, input_format, unit)
        self._has_context = any(member.context for member in members)
        #: How many files are read.
        self.count = len(members) or 1
        if self.count > 1:
            self._waiting.extend(members)
            readable = [member for member in members if not member.error]
            self.name = described(paths or [member.path for member in members])
            known = [member for member in readable if member.known] or readable
            self.format = ", ".join(dict.fromkeys(member.format for member in known))
            self.time_of_day = all(member.time_of_day for member in known)
            self._size: int | None = sum(member.size for member in members)
            self._run, self._reader = self._open(readable[0].path)
            return
        only = members[0].path if members else given[0]
        assert not isinstance(only, Member)
        self._run, self._reader = self._open(only)
        self.name, self.format, self._size = self._run.name, self._reader.format, self._run.size
        self.time_of_day = self._reader.time_of_day

    @property
    def refusal(self) -> str | None:
        """The error if no framing fits the bytes of the first file."""
        return self._reader.refusal

    @property
    def progress(self) -> tuple[int, int | None]:
        return self._done + self._run.current.position, self._size

    def close(self) -> None:
        self._run.close()

    def entries(self) -> Entries:
        if self.count == 1:
            yield from self._read()
            return
        self.close()
        self._member = Member(Path(), context=self._has_context)
        while self._waiting:
            member = self._take()
            if member.context != self._member.context:
                yield _BORDER
            if member.error:
                yield Problem(UNREADABLE, f"a file is left out: {member.error}", self._latest)
                continue
            repeated = yield from self._seam(member)
            self._member, self._ended = member, False
            self._run, self._reader = self._open(member.path)
            yield from self._followed(repeated)
            self.close()

    def own(self, blocks: Iterator[Block]) -> Iterator[Block]:
        """What was decoded from the entries, less all that starts in a file that is only context."""
        inside = not self._has_context
        for block in blocks:
            while self._has_context and (parts := block.split_at(_BORDER)):
                if inside:
                    yield parts[0]
                    return
                block, inside = parts[1], True
            if inside:
                yield block

    def _take(self) -> Member:
        self._done += self._member.size
        return self._waiting.popleft()

    def _open(self, file: Name | BinaryIO) -> tuple[_Run, Reader]:
        run = _Run(Source(file), self._continuation)
        try:
            return run, recognise(run, self._notice, self._input_format, self._unit)
        except BaseException:
            run.close()
            raise

    def _notice(self, text: str) -> None:
        """What a thousand files have in common is said of the first."""
        if self.count == 1:
            self._notify(text)
        elif self._member.format and text not in self._said:
            self._said.add(text)
            self._notify(f"{self._member.path.name}: {text}")

    def _read(self) -> Entries:
        yield from self._reader.entries()
        if self._run.damage:
            yield Problem(FILE_CUT, self._run.damage)

    def _followed(self, repeated: list[Note]) -> Entries:
        """The entries of one of several files, less the `repeated` notes at its start."""
        first = self._member
        for entry in self._read():
            if isinstance(entry, Note):
                self._remember(entry)
                if standing := next((note for note in repeated if _restates(entry, note)), None):
                    repeated.remove(standing)
                    continue
            elif isinstance(entry, Problem):  # a line's number counts from the start of the run
                entry.detail += f" (in {(first if entry.line else self._member).path.name})"
            repeated = []
            last = (
                entry
                if isinstance(entry, Entry)
                else next(singly(iter([entry.select(slice(-1, None))])), None)
            )
            if last is not None and last.time is not None:
                self._latest = last.time
            yield entry

    def _remember(self, note: Note) -> None:
        side = str(note.details.get("side", note.event))
        if note.event in ("settings", "start", "disconnected"):
            self._standing[side] = note
        elif note.event == "connected":
            self._standing.pop(side, None)
        self._ended |= note.event in ("stop", "end")

    def _pause_before(self, member: Member) -> float:
        return 0.0 if member.start is None or self._latest is None else member.start - self._latest

    def _seam(self, member: Member) -> Generator[Entry, None, list[Note]]:
        """Yields what stands between the last file and this one. Returns the notes that this one only repeats."""
        before, pause = self._member, self._pause_before(member)
        if not before.format:
            return []
        steps = member.steps_from(before)
        close = steps is None and -_SKEW <= pause <= _PAUSE and not self._ended
        if member.format == before.format and (steps == 1 or close):
            return list(self._standing.values())
        away = [side for side, note in self._standing.items() if note.event == "disconnected"]
        self._standing = {}
        names = f"{before.path.name} and {member.path.name}"
        overlap = {}
        if pause < -_SKEW:
            overlap[OVERLAP] = f"time goes back by {-pause:.3f} s between {names}"
            self._notify(f"{overlap[OVERLAP]}; they are read one after the other")
        yield Note(self._latest, "end", overlap)
        if steps is not None and steps > 1:
            missing = "a file is" if steps == 2 else f"{steps - 1} files are"
            yield Problem(GAP, f"{missing} missing between {names}", self._latest)
        if member.format == before.format == RECORDING:  # so that `audit` expects nothing of the time between
            yield Note(self._latest, "disconnected", {"side": "capture", "reason": f"between {names}"})
            yield from (Note(member.start, "connected", {"side": side}) for side in ["capture", *away])
        elif before.format == RECORDING and "host" in member.sides:  # its framing is not this file's
            yield Note(member.start, "settings", {"device": None})
        return []

    def _continuation(self, run: _Run) -> Source | None:
        if not self._waiting or not self._member.format or self._reader.format in _BINARY:
            return None
        member = self._waiting[0]
        if self._reader.format in _PACKETS:
            goes_on = member.format in _PACKETS and not member.error and self._pause_before(member) >= -_SKEW
        elif self._reader.format in (RAW, TEXT):
            goes_on = member.format in (RAW, TEXT) or not member.known
        else:
            goes_on = member.format not in (*_BINARY, *_PACKETS) and self._is_rest(run, member)
        if not goes_on:
            return None
        self._take()
        self._member = replace(self._member, path=member.path, size=member.size)
        return Source(member.path)

    def _is_rest(self, run: _Run, member: Member) -> bool:
        """Whether a file has the rest of a text log: of its last line, or lines that need its header."""
        cut = not run.last.endswith((b"\n", b"\r"))
        headless = member.format != self._reader.format or (self._member.dated and not member.dated)
        if not (cut or headless):
            return False
        try:
            source = Source(member.path)
        except InputError:
            return False
        source.close()
        head, rest = _whole_lines(run.head), _whole_lines(source.head) or source.head
        last = run.last.rpartition(b"\n")[2]
        joined = self._unreadable(head + last + rest)
        if cut:
            apart = self._unreadable(head + last + b"\n" + rest)
            # A loose format reads both halves of a line. Then a new log is told by starting as a line does.
            if joined < apart or (joined == apart < inf and _shape(rest) not in (_shape(last), _shape(head))):
                return True
        return headless and joined < self._unreadable(head) + 1

    def _unreadable(self, text: bytes) -> float:
        """How many lines of some text the present format cannot read."""
        try:
            reader = recognise(Source(io.BytesIO(text)), lambda text: None, self._reader.format)
            return sum(isinstance(entry, Problem) for entry in reader.entries())
        except InputError:
            return inf


def _restates(note: Note, standing: Note) -> bool:
    """An adapter's settings may differ, as a command in the last file has changed them. That has been read."""
    adapter = str(note.details.get("framing")).startswith("usbcan")
    new, old = ({**each.details, "settings": None} if adapter else each.details for each in (note, standing))
    return note.event == standing.event and new == old


def _shape(line: bytes) -> bytes:
    return re.sub(rb"[0-9A-Fa-f]", b"0", line[:4])


def _whole_lines(head: bytes) -> bytes:
    return head[: head.rfind(b"\n", 0, _TRIED) + 1]
