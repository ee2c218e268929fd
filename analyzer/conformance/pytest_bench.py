"""The benches behind the pytest plugin."""

import hashlib
import tempfile
from functools import cached_property
from pathlib import Path
from typing import Protocol

import pytest
from filelock import BaseFileLock, FileLock

from analyzer.conformance.bench.bench_file import Bench
from analyzer.conformance.language.scenario import Scenario
from analyzer.conformance.language.scenario_file import inline_scenario, load_scenarios, select
from analyzer.conformance.record import Result, Verdict
from analyzer.conformance.reports.text import account
from analyzer.conformance.run.plan import reproducible_plan
from analyzer.conformance.run.session import Session
from analyzer.core.text import printable
from analyzer.devices.catalog import DEVICES
from analyzer.errors import BenchError, InputError


class PytestBench:
    """Each xdist worker has emulators of its own, and takes turns with the others at a unit on ports."""

    def __init__(self, config: pytest.Config) -> None:
        self._config = config
        files = config.getoption("canproof_bench") or config.getini("canproof_bench")
        benches = [Bench.load(file) for file in files] or [Bench.of(device=name) for name in DEVICES]
        self._benches = {bench.device: bench for bench in benches}
        if len(self._benches) < len(benches):
            raise InputError("two bench files are for the same device")
        self._sessions: dict[str, Session] = {}
        self._locks: dict[str, BaseFileLock] = {}
        self._problems: dict[str, str] = {}
        if config.getoption("canproof"):
            _ = self.scenarios

    @cached_property
    def scenarios(self) -> list[Scenario]:
        """In an order that changes the settings seldom."""
        found = load_scenarios(self._config.getoption("canproof_scenarios"))
        chosen = select(
            [s for s in found if s.device in self._benches], self._config.getoption("canproof_only")
        )
        plans = (
            reproducible_plan([s for s in chosen if s.device == name], bench.declared())
            for name, bench in self._benches.items()
        )
        return [scenario for plan in plans for scenario, _ in plan]

    def lease(self, item: pytest.Item) -> "Lease":
        return Lease(self, item)

    def run(self, scenario: Scenario) -> Result:
        device = scenario.device
        if device not in self._benches:
            return Result(scenario, Verdict.SKIPPED, f"no bench file is for the {device}")
        if device not in self._problems:
            try:
                return self._session(self._benches[device]).run(scenario)
            except BenchError as error:
                self._problems[device] = str(error)
        return Result(scenario, Verdict.ERROR, self._problems[device])

    def _session(self, bench: Bench) -> Session:
        if bench.device not in self._sessions:
            if (
                not bench.emulated
                and hasattr(self._config, "workerinput")
                and bench.device not in self._locks
            ):
                name = hashlib.sha256(str(bench.can).encode()).hexdigest()[:16]  # units may share a bus
                lock = FileLock(Path(tempfile.gettempdir(), f"canproof-{name}.lock"), is_singleton=True)
                lock.acquire()
                self._locks[bench.device] = lock
            flags = {
                name: self._config.getoption(f"canproof_{name}")
                for name in ("strict", "allow_stored", "allow_slow")
            }
            self._sessions[bench.device] = Session(bench, **flags)
        return self._sessions[bench.device]

    def release(self) -> None:
        """Let the other workers have the units on ports."""
        while self._locks:
            device, lock = self._locks.popitem()
            try:
                if session := self._sessions.pop(device, None):
                    session.close()
            finally:
                lock.release()

    def close(self) -> None:
        self.release()
        while self._sessions:
            self._sessions.popitem()[1].close()


class Lender(Protocol):
    """Whatever has the bench between tests."""

    def run(self, scenario: Scenario) -> Result: ...
    def release(self) -> None: ...


class Lease:
    """The bench, for the length of one test."""

    def __init__(self, bench: Lender, item: pytest.Item) -> None:
        self._bench, self._item = bench, item

    def run(self, scenario: Scenario) -> Result:
        """The scenario's result, whatever it is."""
        result = self._bench.run(scenario)
        self._item.user_properties.append(("canproof_verdict", str(result.verdict)))
        return result

    def check(self, scenario: Scenario) -> Result:
        """Fail the test on `fail` and `error`; skip it on `skipped` and `observed`."""
        __tracebackhide__ = True
        result = self.run(scenario)
        if result.verdict is Verdict.FAIL:
            pytest.fail("\n".join(account(result)), pytrace=False)
        if result.verdict is Verdict.ERROR:
            pytest.fail("the bench is broken: " + printable(result.detail, keep="\n"), pytrace=False)
        if result.verdict is not Verdict.PASS:
            pytest.skip("observed: " * (result.verdict is Verdict.OBSERVED) + printable(result.detail))
        return result

    def play(self, device: str, steps: str, **settings: object) -> Result:
        """`check` steps written as in a scenario file."""
        __tracebackhide__ = True
        return self.check(inline_scenario(device, steps, settings))

    def close(self) -> None:
        self._bench.release()
