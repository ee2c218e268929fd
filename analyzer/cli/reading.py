"""What ``decode``, ``stats`` and ``convert`` share: opening a file, and what goes to the two output streams."""

import os
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import typer

from analyzer.cli.progress import FileProgress
from analyzer.core.entries import Notify, Problem
from analyzer.core.files import require_writable
from analyzer.core.text import printable
from analyzer.decode.log import Log, fault_summary
from analyzer.decode.records import Block, Record
from analyzer.decode.series import Files
from analyzer.errors import InputError, reason
from analyzer.formats.recognition import RAW, TEXT
from dissectors.streams import Fault

#: How many faults are spelled out on standard error.
MAX_SHOWN = 100
_MAX_NOTICES = 200
_NOT_FRAMES = {
    "command": "adapter commands",
    "data": "data packets",
    "modbus": "Modbus messages",
    "at": "AT lines",
}


def say(text: str) -> None:
    print("canproof: " + printable(text), file=sys.stderr)


@contextmanager
def standard_output() -> Iterator[BinaryIO]:
    """A reader that has gone, as `head` does, ends the command quietly."""
    try:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would try again at exit
        if isinstance(error, BrokenPipeError) or (os.name == "nt" and error.errno == 22):
            raise typer.Exit from None
        raise InputError(f"cannot write to standard output: {reason(error)}") from error


def show(pages: Iterable[bytes]) -> None:
    """Print UTF-8 text. A terminal gets it in its own encoding."""
    encoding = sys.stdout.encoding if sys.stdout.isatty() else "utf-8"
    with standard_output() as output:
        for page in pages:
            output.write(page if page.isascii() else page.decode().encode(encoding, "backslashreplace"))
            output.flush()


def _same_file(path: Path, other: str | Path) -> bool:
    try:
        if other == "-":
            return os.path.samestat(path.stat(), os.fstat(sys.stdin.fileno())) and path.is_file()
        return path.samefile(other)
    except (OSError, ValueError):
        return False


def require_destination(path: Path, *inputs: str | Path) -> None:
    if any(_same_file(path, other) for other in inputs):
        raise InputError(f"{path} is the input; it is never overwritten")
    require_writable(path)
    if path.is_file() and any(Path(other).is_dir() and _same_file(path.parent, other) for other in inputs):
        from analyzer.decode.survey import is_log

        if is_log(path):
            raise InputError(f"{path} is in the folder that is read; an input is never overwritten")


def require_report_destination(path: Path, *inputs: str | Path) -> None:
    """In ``stats --html *.log`` the shell makes the first log the report's name."""
    require_destination(path, *inputs)
    if path.is_file() and path.suffix.lower() != ".json":
        from analyzer.decode.survey import is_log

        if is_log(path):
            raise InputError(f"{path} is a capture or log; a report never replaces one")


def opened(files: Sequence[str]) -> Sequence[str] | BinaryIO:
    """What `Log` takes for the files on a command line."""
    if "-" in files and len(files) > 1:
        raise InputError("standard input cannot be read together with other files")
    return sys.stdin.buffer if "-" in files else files


class Reading:
    """One command's pass over a file, or over several as one stream.

    With `collect` nothing is printed. That gets the notices and the count of faults, but no single fault.
    """

    def __init__(
        self,
        files: Files,
        framing: str | None,
        settings: list[str] | None,
        input_format: str | None,
        unit: str | None,
        collect: Notify | None = None,
    ) -> None:
        self._say, self._quiet = collect or say, collect is not None
        given: dict[str, object] = {}
        if settings:
            from analyzer.devices.settings import parse_assignments

            given = parse_assignments(settings)
        self._said = self._shown = 0
        self._introduced = self._quiet
        self._waiting: list[str] = []
        self._kinds: Counter[str] = Counter()
        self._lacks_id = self._only_frames = False
        if files is getattr(sys.stdin, "buffer", None) and sys.stdin.isatty():
            say("reading standard input; paste, then end it with Ctrl-D (Ctrl-Z and Enter on Windows)")
        self.log = Log(
            files,
            framing=framing,
            settings=given,
            input_format=input_format,
            unit=unit,
            on_notice=self.notice,
        )

    def notice(self, text: str) -> None:
        """Notices wait for the first result, so that a file that is refused gets its one line alone."""
        self._said += 1
        if self._said <= _MAX_NOTICES:
            self._waiting.append(text)
        if self._introduced:
            self._introduce()

    def _introduce(self) -> None:
        if not self._introduced:
            self._introduced = True
            say(f"{self.log.name}: {'raw bytes' if self.log.format in (RAW, TEXT) else self.log.format}")
        for text in self._waiting:
            self._say(text)
        self._waiting = []

    def watched(
        self, blocks: Iterable[Block], *, report: tuple[type, ...] = (Fault, Problem), progress: bool = True
    ) -> Iterator[Block]:
        """Pass blocks on, showing progress and the kinds of fault to `report`."""
        meter = FileProgress(self.log.name)
        try:
            for block in blocks:
                self._introduce()
                for record in block.records:
                    if isinstance(record.value, report) and not self._quiet:
                        self._report(record)
                yield block
                if progress and not self._quiet:
                    meter.update(*self.log.progress)
            self._introduce()
        finally:
            meter.close()
            self.log.close()

    def frames_only(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Pass blocks on to a format that has only CAN frames, counting what it cannot hold."""
        self._only_frames = True
        for block in blocks:
            for record in block.records:
                if record.frames:
                    self._lacks_id |= record.layout is not None and record.layout.lacks_id
                elif record.kind in _NOT_FRAMES and record.offset is not None:
                    self._kinds[_NOT_FRAMES[record.kind]] += 1
            yield block

    def _report(self, record: Record) -> None:
        self._shown += 1
        if self._shown <= MAX_SHOWN or (isinstance(record.value, Problem) and self._shown <= 10 * MAX_SHOWN):
            from analyzer.output.meaning import meaning

            side = "" if record.sent is None else f" in {record.channel} {'tx' if record.sent else 'rx'}"
            when = "" if record.time is None else f" at {record.time:.6f}"
            say(f"fault{side}{when}: {meaning(record)}")

    def finish(self, strict: bool, warnings: Iterable[str] = ()) -> None:
        for warning in warnings:
            self._say(warning)
        if self._lacks_id or (self._only_frames and self.log.packets.lack_id):
            self._say(
                "these bytes carry no CAN ID, so the factory's, 001, is used; give yours with --set can_id=0x..."
            )
        if self._kinds:
            counts = ", ".join(f"{count} {kind}" for kind, count in self._kinds.items())
            self._say(f"not CAN frames, so left out: {counts}")
        if self.log.faults:
            more = "; decode --faults lists them all" if self._shown > MAX_SHOWN else ""
            self._say(fault_summary(self.log.faults) + more)
            if strict:
                raise typer.Exit(1)
