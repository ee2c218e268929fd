"""Audits a capture while it is being recorded, for ``canproof capture --audit``.

The judge runs in a process of its own. In a thread it would hold Python's lock, and so keep the readers from their
ports and spoil their time stamps. The capture hands it what has gathered whenever it is free, and never waits for it.
So a judge that falls behind gets larger windows, which cost less for each frame.
"""

import gc
import multiprocessing
import os
import pickle
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from itertools import chain
from math import inf
from pathlib import Path
from typing import TextIO

from analyzer.audit.model import Rules
from analyzer.audit.report import AuditReport, finding_lines
from analyzer.audit.run import concluded
from analyzer.audit.sides import Part
from analyzer.audit.stretches import CaptureSplitter
from analyzer.audit.windows import WindowJudge, WindowResult
from analyzer.core.clock import now
from analyzer.core.entries import Note
from analyzer.core.files import replacing
from analyzer.core.spool import pickled
from analyzer.devices.profile_file import chosen_device
from analyzer.devices.unit import Description
from analyzer.errors import BenchError
from analyzer.links.ports import Event

#: Seconds from one judgement to the next, at the least.
JUDGE_EVERY = 1.0
#: Seconds for which traffic waits, since the note that a port has gone reaches back, and so may a driver's time stamp.
HOLD_BACK = 0.5
#: Bytes that may wait for the judge, which are minutes of a full bus; and that it is given at a time.
MAX_BACKLOG, MAX_PORTION = 64 << 20, 4 << 20


class LiveAudit:
    """Judges events as they come. Each method returns the lines to print."""

    def __init__(self, rules: Rules) -> None:
        self.report = AuditReport()
        self._splitter, self._judge = CaptureSplitter(Description()), WindowJudge(rules)
        self._handed = -inf

    def add(self, events: Iterable[Event], complete_until: float) -> list[str]:
        lines: list[str] = []
        for event in events:
            late = event.time is not None and event.time < self._handed
            lines += self._judged(self._splitter.feed(replace(event, time=self._handed) if late else event))
        self._handed = max(self._handed, complete_until - HOLD_BACK)
        return lines + self._judged(self._splitter.hand_on(self._handed)) + self._lines(self._judge.judge())

    def finish(self) -> list[str]:
        """The last findings. Raises InputError if the capture could show nothing."""
        lines = self._judged(self._splitter.finish())
        concluded(self.report, self._splitter, "the capture")
        return lines

    def _judged(self, parts: Iterable[Part]) -> list[str]:
        lines: list[str] = []
        for part in parts:
            self.report.add_part(part)
            lines += self._lines(self._judge.add(part))
        return lines

    def _lines(self, verdict: WindowResult | None) -> list[str]:
        return [line for finding in self.report.add_verdict(verdict) for line in finding_lines(finding)]


class Soak:
    """The capture's end of it. The findings and the summary are printed on `screen`, and `say` gets notices."""

    def __init__(
        self, rules: Rules, screen: TextIO, say: Callable[[str], None], profile: Path | None = None
    ) -> None:
        self._screen, self._say = screen, say
        # A terminal that is paused must not hold up the capture. It holds up the judge instead.
        self._printer = ThreadPoolExecutor(1)
        #: Pickled events, each list with the time up to which all have been taken; and their size.
        self._waiting: deque[tuple[bytes, float]] = deque()
        self._size = 0
        self._skipping = self._failed = False
        self._asked = now()
        self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        self._working = self._printer.submit(self._ask, _start, rules, profile)
        self._working.result()  # its imports are not to compete with the capture

    def add(self, events: list[Event]) -> None:
        """Takes the events since the last call, and shows the findings that have become sure."""
        if self._failed:
            return
        if (self._size > MAX_BACKLOG // (2 if self._skipping else 1)) != self._skipping:
            self._skipping = not self._skipping
            self._say(
                "the audit cannot keep up, and leaves traffic out" if self._skipping else "the audit goes on"
            )
            events = [
                Note(now(), "disconnected" if self._skipping else "connected", {"side": "audit"}),
                *events,
            ]
        data = pickled([event for event in events if isinstance(event, Note)] if self._skipping else events)
        self._waiting.append((data, now()))
        self._size += len(data)
        try:
            if self._working.done() and (now() - self._asked >= JUDGE_EVERY or self._size > MAX_PORTION):
                self._hand_over()
        except Exception as error:  # whatever becomes of the judge, the recording must go on
            self._failed = True
            self._say(f"the audit has stopped, and the capture goes on: {error}")

    def _ask(self, function: Callable[..., list[str]], *arguments: object) -> None:
        """Calls a function in the judge's process, and prints its lines."""
        self._screen.write("".join(line + "\n" for line in self._pool.submit(function, *arguments).result()))
        self._screen.flush()

    def _hand_over(self) -> None:
        self._working.result()
        portion, size, until = [], 0, -inf
        while self._waiting and size < MAX_PORTION:
            data, until = self._waiting.popleft()
            portion.append(data)
            size += len(data)
        self._size, self._asked = self._size - size, now()
        self._working = self._printer.submit(self._ask, _add, portion, until)

    def finish(self, json: Path | None) -> bool:
        """Shows the last findings and the summary, and writes the report. Returns whether there were findings."""
        try:
            while self._waiting and not self._failed:
                self._hand_over()
            self._working.result()
            self._ask(_finish, json)
            return self._pool.submit(_has_findings).result()
        except BrokenProcessPool:
            raise BenchError("the audit's process ended, so there is no verdict; audit the file") from None

    def close(self) -> None:
        self._printer.shutdown()
        self._pool.shutdown()


# The rest runs in the judge's process.

_audit: LiveAudit


def _start(rules: Rules, profile: Path | None) -> list[str]:
    global _audit
    chosen_device(None, profile)  # the recording names the device, which this process must then know
    _audit = LiveAudit(rules)
    gc.set_threshold(50_000)  # a window makes many small objects, and next to no cycles
    for name in (
        "SIGINT",
        "SIGTERM",
        "SIGHUP",
        "SIGBREAK",
    ):  # the capture hears them, and still needs the summary
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(5)
    threading.Thread(target=_end_with_capture, daemon=True).start()
    return []


def _end_with_capture() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _add(portion: list[bytes], until: float) -> list[str]:
    return _audit.add(chain.from_iterable(map(pickle.loads, portion)), until)


def _finish(json: Path | None) -> list[str]:
    lines, report = _audit.finish(), _audit.report
    if json:
        with replacing(json) as file:
            file.writelines(report.json_pieces())
    return [*lines, *([""] if report.counts else []), *report.summary()]


def _has_findings() -> bool:
    return bool(_audit.report.counts)
