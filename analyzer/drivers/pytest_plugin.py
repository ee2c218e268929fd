"""``canproof check-driver`` as pytest fixtures, for a driver's own test suite. It imports little until it is used."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pytest

from analyzer.errors import InputError

if TYPE_CHECKING:
    from analyzer.drivers.pytest_driver import PytestDriver

_DRIVERS = pytest.StashKey[dict[str, "PytestDriver"]]()
_MARK = "canproof_device"


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers",
        f"{_MARK}(device, only=[], exclude=[], paths=[]): the scenarios for canproof_driver_scenario",
    )


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "canproof_driver_scenario" not in metafunc.fixturenames:
        return
    from analyzer.drivers.pytest_driver import marked_scenarios

    try:
        if (mark := metafunc.definition.get_closest_marker(_MARK)) is None:
            raise InputError(f'canproof_driver_scenario needs a mark such as @pytest.mark.{_MARK}("usbcan")')
        scenarios = marked_scenarios(*mark.args, **mark.kwargs)
    except InputError as error:
        pytest.fail(f"canproof: {error}", pytrace=False)
    metafunc.parametrize("canproof_driver_scenario", scenarios, ids=[scenario.id for scenario in scenarios])


@pytest.fixture
def canproof_driver(request: pytest.FixtureRequest) -> Callable[..., object]:
    """``canproof_driver(command=...)`` or ``(interface=...)`` is the driver, with the methods of `canproof_bench`."""
    from analyzer.conformance.pytest_bench import Lease
    from analyzer.drivers.pytest_driver import PytestDriver

    config = request.config
    drivers = config.stash.setdefault(_DRIVERS, {})

    def driver(**options: Any) -> Lease:
        """Tests that give the same options share one run of the driver."""
        key = repr(sorted(options.items()))
        return Lease(
            drivers.setdefault(key, PytestDriver(options, config.getoption("canproof_strict"))), request.node
        )

    return driver


def pytest_sessionfinish(session: pytest.Session) -> None:
    for driver in session.config.stash.get(_DRIVERS, {}).values():
        driver.close()
