"""A whole run: every bench, every scenario, and a record that survives whatever ends it."""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Protocol

from analyzer.conformance.bench.configure import NothingCrosses
from analyzer.conformance.language.scenario import Scenario
from analyzer.conformance.record import Result, RunRecord, Verdict
from analyzer.conformance.run.plan import Plan
from analyzer.conformance.run.session import Session
from analyzer.core import stopping
from analyzer.devices.settings import Settings
from analyzer.errors import BenchError
from analyzer.formats.recording import RecordingWriter


class RunObserver(Protocol):
    """Its methods are never called from two threads at once."""

    def begin(self, bench: dict[str, object], scenarios: int, changes: int) -> None: ...
    def prefers_quick(self, bench: dict[str, object], changes: int) -> bool: ...
    def result(self, result: Result) -> None: ...
    def amended(self, result: Result) -> None: ...
    def warn(self, message: str) -> None: ...


class AnyBench(Protocol):
    """A bench with a unit on it, or with a driver."""

    @property
    def device(self) -> str: ...


class AnySession(Protocol):
    """What a run needs of the session on such a bench. `Session` explains each."""

    interrupted: Result | None
    changes: int

    @property
    def description(self) -> dict[str, object]: ...
    def plan(self, scenarios: Sequence[Scenario], quick: bool) -> Plan: ...
    def run(self, scenario: Scenario, settings: Settings) -> Result: ...


@dataclass
class Runner:
    record: RunRecord
    listener: RunObserver
    fail_fast: bool = False
    allow_stored: bool = False
    allow_slow: bool = False
    recording: RecordingWriter | None = None
    quick: bool = False
    #: Called once a bench's ports are open.
    begun: Callable[[], None] = lambda: None
    #: Opens a bench. It gets the arguments of `Session`.
    open_session: Callable[..., AbstractContextManager[AnySession]] = Session
    #: Given a bench and a way to warn: the benches to use in its place, each if nothing crossed the one before.
    benches_to_try: Callable[..., Iterable[AnyBench]] = lambda bench, warn: [bench]
    _ended: str = ""
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def run(self, benches: Sequence[AnyBench], scenarios: Sequence[Scenario]) -> None:
        """Fill the record. Each scenario gets a result, even if the run never reaches it."""
        record = self.record
        work = [
            (bench, own) for bench in benches if (own := [s for s in scenarios if s.device == bench.device])
        ]
        try:
            if len(work) > 1 and self.recording is None:  # only built-in emulators come several at a time
                self._side_by_side(work)
            else:
                for bench, own in work:
                    self._run_bench(bench, own)
            if self.recording:
                self.recording.end(time.time())
        except KeyboardInterrupt:
            record.interrupted, self._ended = True, "the run was interrupted"
        finally:
            done, why = (
                {result.scenario.id for result in record.results},
                self._ended or "the run ended early",
            )
            record.results += [
                Result(s, Verdict.SKIPPED, f"not run: {why}") for s in scenarios if s.id not in done
            ]
            devices = [bench.device for bench in benches]
            record.results.sort(key=lambda result: devices.index(result.scenario.device))
            record.benches.sort(key=lambda bench: devices.index(bench["device"]))
            record.duration = time.time() - record.started

    def _side_by_side(self, work: list[tuple[AnyBench, list[Scenario]]]) -> None:
        with ThreadPoolExecutor(len(work)) as pool:
            try:
                runs = [pool.submit(self._run_bench, bench, own) for bench, own in work]
                while wait(runs, timeout=0.2).not_done:  # Windows delivers Ctrl-C only between waits
                    pass
            finally:
                self._ended = self._ended or "the run was interrupted"
        for run in runs:
            run.result()

    def _run_bench(self, bench: AnyBench, scenarios: list[Scenario]) -> None:
        stopping.checkpoint()
        if self._ended:
            return None
        try:
            failure = None
            for attempt in self.benches_to_try(bench, self._warn):
                try:
                    return self._open_and_run(attempt, scenarios)
                except NothingCrosses as error:
                    failure = error
            if failure:
                raise failure
        except BenchError as error:
            self.record.problem, self._ended = str(error), "the bench is broken"

    def _open_and_run(self, bench: AnyBench, scenarios: list[Scenario]) -> None:
        with self._lock:  # what an earlier attempt at this device left
            self.record.benches[:] = [old for old in self.record.benches if old["device"] != bench.device]
            self.record.results[:] = [
                old for old in self.record.results if old.scenario.device != bench.device
            ]
        with self.open_session(
            bench,
            strict=self.record.strict,
            allow_stored=self.allow_stored,
            allow_slow=self.allow_slow,
            recording=self.recording,
            warn=self._warn,
            amended=self._amended,
        ) as session:
            self._run_session(session, scenarios)

    def _run_session(self, session: AnySession, scenarios: list[Scenario]) -> None:
        plan = session.plan(scenarios, self.quick)
        if not self.quick and self.listener.prefers_quick(session.description, session.changes):
            self.quick = True
            plan = session.plan(scenarios, self.quick)
        with self._lock:
            self.begun()
            self.record.benches.append(session.description)
            self.listener.begin(session.description, len(plan), session.changes)
        try:
            for scenario, settings in plan:
                stopping.checkpoint()
                if self._ended:
                    return
                result = session.run(scenario, settings)
                with self._lock:
                    self.record.results.append(result)
                    self.listener.result(result)
                if self.fail_fast and self.record.counts()["fail"]:
                    self._ended = "--fail-fast ended the run"
        finally:
            if session.interrupted:
                self.record.results.append(session.interrupted)

    def _warn(self, message: str) -> None:
        with self._lock:
            self.record.warnings.append(message)
            self.listener.warn(message)

    def _amended(self, result: Result) -> None:
        with self._lock:
            self.listener.amended(result)
