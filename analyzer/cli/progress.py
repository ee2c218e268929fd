"""Shows how far the reading of a file has come, once it takes long enough to wonder."""

from __future__ import annotations

import sys
from time import monotonic
from typing import TYPE_CHECKING

from analyzer.core.text import printable

if TYPE_CHECKING:
    from rich.progress import Progress

#: Seconds before a bar appears on a terminal, and between lines in a log.
BAR_AFTER, LINE_EVERY = 1.0, 5.0


class FileProgress:
    def __init__(self, name: str) -> None:
        self._name = printable(name)
        self._terminal = sys.stderr.isatty()
        self._due = monotonic() + (BAR_AFTER if self._terminal else LINE_EVERY)
        self._bar: Progress | None = None

    def update(self, done: int, size: int | None) -> None:
        if monotonic() < self._due:
            return
        if not self._terminal:
            self._due = monotonic() + LINE_EVERY
            share = f" ({100 * done // size} %)" if size else ""
            print(f"canproof: read {done / 1e6:.0f} MB of {self._name}{share}", file=sys.stderr)
            return
        if self._bar is None:
            self._bar = self._start(size)
        self._due = monotonic() + 0.1
        self._bar.update(self._bar.task_ids[0], completed=done, refresh=True)

    def _start(self, size: int | None) -> Progress:
        from rich import progress
        from rich.console import Console

        bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.DownloadColumn(),
            progress.TransferSpeedColumn(),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
        )
        bar.add_task(self._name[-40:], total=size)
        bar.start()
        return bar

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
