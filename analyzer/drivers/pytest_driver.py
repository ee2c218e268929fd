"""The drivers behind the pytest fixtures."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from analyzer.conformance.language.scenario import Scenario
from analyzer.conformance.language.scenario_file import select
from analyzer.conformance.record import Result, Verdict
from analyzer.devices.catalog import device_named
from analyzer.drivers.bench import DriverBench, driver_scenarios
from analyzer.drivers.session import DriverSession
from analyzer.errors import BenchError


def marked_scenarios(
    device: str, only: Sequence[str] = (), exclude: Sequence[str] = (), paths: Sequence[str | Path] = ()
) -> list[Scenario]:
    """The scenarios that a test's mark names, by framing. Raises InputError."""
    only, exclude = ([globs] if isinstance(globs, str) else globs for globs in (only, exclude))
    files = [paths] if isinstance(paths, str | Path) else paths
    scenarios = select(driver_scenarios(device_named(device).name, files), only, exclude)
    groups = [scenario.id.rpartition("/")[0] for scenario in scenarios]
    return sorted(scenarios, key=lambda scenario: groups.index(scenario.id.rpartition("/")[0]))


class PytestDriver:
    """One driver, started when a scenario first needs it. `options` are the fields of `DriverBench`."""

    def __init__(self, options: Mapping[str, Any], strict: bool) -> None:
        self._options, self._strict = options, strict
        self._sessions: dict[str, DriverSession] = {}
        self._problems: dict[str, str] = {}

    def run(self, scenario: Scenario) -> Result:
        device = scenario.device
        if device not in self._problems:
            try:
                if device not in self._sessions:
                    bench = DriverBench(device, **self._options)
                    self._sessions[device] = DriverSession(bench, strict=self._strict)
                return self._sessions[device].run(scenario)
            except BenchError as error:
                self._problems[device] = str(error)
        return Result(scenario, Verdict.ERROR, self._problems[device])

    def release(self) -> None:
        """Each xdist worker has a driver and a port of its own, so nobody waits for them."""

    def close(self) -> None:
        while self._sessions:
            self._sessions.popitem()[1].close()
