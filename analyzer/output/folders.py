"""Converts a folder to a folder: which file becomes which, what is done already, and how each one went.

An output gets its name only when it is whole. A receipt is then added to a hidden file in the output folder, with the
sizes and times of the input, the options and the size of the output. A file is skipped only while its receipt holds,
so one that has grown, one whose output is damaged and one that is asked for in another way are converted again.
"""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, as_completed
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from analyzer import __version__
from analyzer.decode.survey import COMPRESSED, files_in, neighbours
from analyzer.errors import InputError, reason

RECEIPTS = ".canproof-converted.jsonl"
FORMAT_VERSION = 1
#: What `replacing` leaves behind if its process is killed.
_DRAFT = re.compile(r"\.(.+)\.\d+\.part")


@dataclass(frozen=True)
class Job:
    #: The input's path within its folder.
    name: str
    source: Path
    target: Path
    size: int
    #: What the output depends on, besides the options.
    stamps: list[list[int]]


@dataclass
class JobResult:
    #: Why there is no output, if so.
    error: str = ""
    faults: int = 0
    #: The last one counts the faults, if there are any.
    notices: list[str] = field(default_factory=list)


def _stamps(path: Path) -> list[list[int]]:
    """The size and time of a file, and of those that may have a piece of one of its frames."""
    stamps = []
    for file in filter(None, [path, *neighbours(path)]):
        with suppress(OSError):  # it has just gone, which its conversion will report
            status = file.stat()
            stamps.append([status.st_size, status.st_mtime_ns])
    return stamps


def _renamed(name: str, ending: str) -> str:
    path = Path(name)
    plain = path.with_suffix("") if path.suffix.lower() in COMPRESSED else path
    return (plain if plain.suffix[1:].isdecimal() else plain.with_suffix("")).as_posix() + ending


class FolderConversion:
    """`options` is whatever else decides the content of an output, as JSON values."""

    def __init__(self, source: Path, target: Path, ending: str, options: dict[str, Any]) -> None:
        self._source, self._target, self._options = source.resolve(), target.resolve(), options
        if self._source == self._target:
            raise InputError(f"{target} is the input; give the outputs a folder of their own")
        if target.exists() and not target.is_dir():
            raise InputError(f"{target} is a file, not a folder for the outputs")
        inside = self._target.is_relative_to(self._source)
        files = [
            p for p in files_in(self._source, deep=True) if not (inside and p.is_relative_to(self._target))
        ]
        if not files:
            raise InputError(f"there is no file to convert in {source}")
        self._receipts = self._read_receipts()
        self.jobs: list[Job] = []
        #: How many faults each file that is done already has.
        self.skipped: list[int] = []
        inputs = {path.resolve() for path in files}
        names = [path.relative_to(self._source).as_posix() for path in files]
        for path, name, output in zip(files, names, self._outputs(names, ending), strict=True):
            if (self._target / output).resolve() in inputs:
                raise InputError(f"{self._target / output} is an input; it is never overwritten")
            stamps = _stamps(path)
            job = Job(name, path, self._target / output, stamps[0][0] if stamps else 0, stamps)
            kept = self._receipts.get(output, {})
            if job.target.is_file() and kept == self._receipt(job, kept.get("faults", 0)):
                self.skipped.append(kept["faults"])
            else:
                self.jobs.append(job)

    def _outputs(self, names: list[str], ending: str) -> list[str]:
        """``a.log`` becomes ``a.parquet``, or ``a.log.parquet`` if ``a.asc`` would too. A name once given stays."""
        given = {kept["input"]: output for output, kept in self._receipts.items() if output.endswith(ending)}
        wanted = Counter(_renamed(name, ending).lower() for name in names)  # a disk may ignore case
        taken, outputs = {output.lower() for output in given.values()}, []
        for name in names:
            if (output := given.get(name)) is None:
                output = _renamed(name, ending)
                if wanted[output.lower()] > 1 or output.lower() in taken:
                    output = name + ending
                while output.lower() in taken:
                    output = f"{output.removesuffix(ending)}_{ending}"
            taken.add(output.lower())
            outputs.append(output)
        return outputs

    def _receipt(self, job: Job, faults: int) -> dict[str, Any]:
        return {
            "format": FORMAT_VERSION,
            "canproof": __version__,
            "input": job.name,
            "stamps": job.stamps,
            "options": self._options,
            "output": job.target.relative_to(self._target).as_posix(),
            "size": job.target.stat().st_size,
            "faults": faults,
        }

    def _read_receipts(self) -> dict[str, dict[str, Any]]:
        """The last one of each output. One that cannot be read only costs a conversion."""
        receipts = {}
        with suppress(OSError), (self._target / RECEIPTS).open("rb") as file:
            for line in file:
                with suppress(ValueError, KeyError, TypeError):
                    kept = json.loads(line)
                    output = Path(kept["output"])
                    within = not output.anchor and ".." not in output.parts
                    if within and isinstance(kept["input"], str) and isinstance(kept["faults"], int):
                        receipts[kept["output"]] = kept
        return receipts

    def run(
        self, executor: Executor, work: Callable[[Path, Path], JobResult]
    ) -> Iterator[tuple[Job, JobResult]]:
        """Yields each job as it ends. The largest start first, so that the workers finish together."""
        try:
            self._target.mkdir(parents=True, exist_ok=True)
            with (self._target / RECEIPTS).open("a", encoding="ascii", buffering=1) as receipts:
                receipts.write("\n")  # the last line may have been cut short
                jobs = sorted(self.jobs, key=lambda job: -job.size)
                futures = {executor.submit(work, job.source, job.target): job for job in jobs}
                for future in as_completed(futures):
                    job = futures.pop(future)
                    try:
                        outcome = future.result()
                    except Exception as error:  # a worker has died, or lacks canproof
                        outcome = JobResult(f"its worker failed: {type(error).__name__}: {reason(error)}")
                    if not outcome.error and not job.target.is_file():
                        outcome.error = f"its worker wrote {job.target}, but that is not seen from here"
                    if not outcome.error:
                        receipts.write(json.dumps(self._receipt(job, outcome.faults)) + "\n")
                    yield job, outcome
        except OSError as error:
            raise InputError(f"cannot write to {self._target}: {reason(error)}") from error

    def remove_drafts(self) -> None:
        """Those of this run's outputs, which workers that were stopped, now or earlier, have left."""
        targets = {job.target for job in self.jobs}
        for folder in {target.parent for target in targets}:
            with suppress(OSError):
                for path in folder.iterdir():
                    if (draft := _DRAFT.fullmatch(path.name)) and folder / draft[1] in targets:
                        path.unlink()
