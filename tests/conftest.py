import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def samples():
    """The folder of public sample files, which is not part of the project."""
    folder = os.environ.get("CANPROOF_SAMPLES")
    if not folder:
        pytest.skip("CANPROOF_SAMPLES is not set")
    return Path(folder)
