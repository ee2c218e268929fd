"""Scenario files, the engine that plays them against a unit, and its reports."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from analyzer.conformance.bench.bench_file import Bench
    from analyzer.conformance.language.scenario import Scenario
    from analyzer.conformance.language.scenario_file import load_scenarios
    from analyzer.conformance.record import Result, Verdict
    from analyzer.conformance.run.session import Session

__all__ = ["Bench", "Result", "Scenario", "Session", "Verdict", "load_scenarios"]
_HOMES = {
    "Bench": "bench.bench_file",
    "Scenario": "language.scenario",
    "Session": "run.session",
    "load_scenarios": "language.scenario_file",
}


def __getattr__(name: str) -> object:
    """Import on first use, since every pytest run on the machine imports the plugin in this package."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'record')}"), name)
