"""The work of ``convert``, for one output or for a folder of them, and what it says meanwhile."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

import typer

from analyzer.cli.progress import FileProgress
from analyzer.cli.reading import Reading, opened, say, standard_output
from analyzer.cli.tuning import tune_for_files
from analyzer.core.entries import Notify
from analyzer.core.files import replacing
from analyzer.decode.records import Block
from analyzer.decode.selection import Selection
from analyzer.decode.series import Files
from analyzer.decode.survey import described, in_context
from analyzer.errors import CanproofError, InputError, reason
from analyzer.output import conversion
from analyzer.output.folders import FolderConversion, JobResult

#: How many notices are printed about one file of a folder, before the count of its faults.
_MAX_NOTICES = 5


@dataclass(frozen=True)
class FileConverter:
    """The options of the command. It is sent to each worker."""

    kind: str
    frames: bool
    framing: str | None
    settings: list[str] | None
    input_format: str | None
    unit: str | None
    ids: list[str]
    direction: str | None
    channels: list[str]
    since: str | None
    until: str | None

    @property
    def _host_bytes(self) -> bool:
        return self.kind == "pcapng" and not self.frames

    def _selection(self) -> Selection:
        return Selection(self.ids, self.direction, self.channels, self.since, self.until)

    def _write(self, files: Files, destination: Path, strict: bool, collect: Notify | None = None) -> int:
        """Returns the number of faults."""
        selection = self._selection()
        reading = Reading(files, self.framing, self.settings, self.input_format, self.unit, collect)
        frames_only = self.frames or self.kind in conversion.FRAMES_ONLY
        decoded = reading.log.blocks(every_byte=self._host_bytes, frames_only=frames_only)
        blocks = map(selection.apply, reading.watched(decoded))
        with (
            reading.log,
            standard_output() if str(destination) == "-" else replacing(destination) as raw,
            conversion.compressed(raw, destination, self.kind) as output,
        ):
            if frames_only:
                blocks = map(Block.only_frames, reading.frames_only(blocks))
            conversion.write(self.kind, blocks, output, collect or say)
        reading.finish(strict, selection.warnings())
        return reading.log.faults.total()

    def to_file(self, source: str, destination: Path, strict: bool) -> None:
        self._write(opened([source]), destination, strict)

    def job(self, source: Path, destination: Path) -> JobResult:
        """One file of a folder, in a worker."""
        outcome = JobResult()
        try:
            destination.parent.mkdir(parents=True, exist_ok=True)
            files = source if self._host_bytes or self.input_format else in_context(source)
            outcome.faults = self._write(files, destination, False, outcome.notices.append)
        except (CanproofError, OSError) as error:
            return JobResult(reason(error))
        del outcome.notices[_MAX_NOTICES:-1]
        return outcome

    def to_folder(
        self, source: Path, destination: Path, strict: bool, jobs: int | None, scheduler: str | None
    ) -> None:
        from analyzer.output import workers

        self._refuse_bad_options(local=scheduler is None)
        options = json.loads(json.dumps(asdict(self)))
        folder = FolderConversion(source, destination, conversion.ending(self.kind), options)
        count = max(1, min(jobs or workers.cores(), len(folder.jobs)))
        pool = (
            workers.processes(count, tune_for_files) if scheduler is None else workers.cluster(scheduler, say)
        )
        meter, done, size = FileProgress(str(source)), 0, sum(job.size for job in folder.jobs)
        noticed: dict[str, list[Path]] = {}  # what many files have in common is said once
        failures, faults = {}, sum(folder.skipped)
        try:
            with pool as executor:
                for job, outcome in folder.run(executor, self.job):
                    if outcome.faults:
                        say(f"{job.name}: {outcome.notices.pop()}")
                    for notice in outcome.notices:
                        noticed.setdefault(notice, []).append(Path(job.name))
                    if outcome.error:
                        stale = "; an earlier output is left as it was" if job.target.exists() else ""
                        failures[job.name] = outcome.error + stale
                    faults, done = faults + outcome.faults, done + job.size
                    meter.update(done, size)
        finally:
            meter.close()
            folder.remove_drafts()
        for notice, names in noticed.items():
            say(f"{described(sorted(names))}: {notice}")
        for name in sorted(failures):
            say(f"failed: {name}: {failures[name]}")
        converted = len(folder.jobs) - len(failures)
        say(f"{converted} converted, {len(folder.skipped)} skipped as already done, {len(failures)} failed")
        if failures or (strict and faults):
            raise typer.Exit(InputError.exit_status if failures else 1)

    def _refuse_bad_options(self, local: bool) -> None:
        """Once, and not for each of a thousand files."""
        from analyzer.decode.framing import checked_settings
        from analyzer.devices.framings import framing_name
        from analyzer.devices.settings import parse_assignments

        self._selection()
        checked_settings(parse_assignments(self.settings or []))
        if self.framing is not None:
            framing_name(self.framing)
        if local and self.kind == "parquet":
            import analyzer.output.parquet  # noqa: F401
