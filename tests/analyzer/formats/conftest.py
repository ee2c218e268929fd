import time

import pytest


@pytest.fixture(params=["UTC0", "CST-8", "EST5EDT,M3.2.0,M11.1.0"])
def any_zone(request, monkeypatch):
    """Runs a test in UTC, and east and west of it."""
    from analyzer.formats.clock import wall_clock

    if not hasattr(time, "tzset"):
        pytest.skip("the time zone cannot be changed here")
    with monkeypatch.context() as patch:
        patch.setenv("TZ", request.param)
        time.tzset()
        wall_clock.cache_clear()
        yield
    time.tzset()
    wall_clock.cache_clear()
