"""Offers the scenarios and a bench to pytest. It does nothing, and imports little, until asked."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

from analyzer.errors import InputError

if TYPE_CHECKING:
    from analyzer.conformance.language.scenario import Scenario
    from analyzer.conformance.pytest_bench import PytestBench

pytest_plugins = ["analyzer.drivers.pytest_plugin"]
_BENCH = pytest.StashKey["PytestBench"]()


def pytest_addoption(parser: pytest.Parser) -> None:
    option = parser.getgroup("canproof").addoption
    many: dict[str, Any] = {"action": "append", "default": []}
    option("--canproof", action="store_true", help="add each scenario as a test")
    option(
        "--canproof-bench", metavar="FILE", help="a bench file; without one, the built-in emulator", **many
    )
    option("--canproof-scenarios", metavar="PATH", help="your own scenarios, not the built-in ones", **many)
    option("--canproof-only", metavar="GLOB", help="only scenarios with matching ids or groups", **many)
    option("--canproof-strict", action="store_true", help="fail a unit that differs from a reported fact")
    option(
        "--canproof-allow-stored", action="store_true", help="send, and undo, commands that the unit stores"
    )
    option("--canproof-allow-slow", action="store_true", help="wait for timers of up to minutes")
    parser.addini("canproof_bench", "bench files, one for each device", type="paths")


def _bench(config: pytest.Config) -> "PytestBench":
    if _BENCH not in config.stash:
        from analyzer.conformance.pytest_bench import PytestBench

        try:
            config.stash[_BENCH] = PytestBench(config)
        except InputError as error:
            raise pytest.UsageError(f"canproof: {error}") from None
    return config.stash[_BENCH]


def pytest_configure(config: pytest.Config) -> None:
    if config.getoption("canproof"):
        _bench(config)  # so that a bad file is one clear error


class ScenarioItem(pytest.Item):
    def __init__(self, *, scenario: "Scenario", **arguments: Any) -> None:
        super().__init__(**arguments)
        self.scenario = scenario

    def runtest(self) -> None:
        with closing(_bench(self.config).lease(self)) as lease:
            lease.check(self.scenario)

    def reportinfo(self) -> tuple[Path, int, str]:
        return Path(self.scenario.file), self.scenario.line - 1, self.scenario.id


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(
    session: pytest.Session, config: pytest.Config, items: list[pytest.Item]
) -> None:
    if config.getoption("canproof"):
        items += [
            ScenarioItem.from_parent(
                session, name=scenario.id, nodeid=f"canproof::{scenario.id}", scenario=scenario
            )
            for scenario in _bench(config).scenarios
        ]


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "canproof_scenario" in metafunc.fixturenames:
        scenarios = _bench(metafunc.config).scenarios
        metafunc.parametrize("canproof_scenario", scenarios, ids=[scenario.id for scenario in scenarios])


@pytest.fixture
def canproof_bench(request: pytest.FixtureRequest) -> Iterator[object]:
    """The unit under test: ``check(scenario)`` runs a scenario, ``play(device, steps, **settings)`` your own steps."""
    with closing(_bench(request.config).lease(request.node)) as lease:
        yield lease


def pytest_sessionfinish(session: pytest.Session) -> None:
    if _BENCH in session.config.stash:
        session.config.stash[_BENCH].close()
