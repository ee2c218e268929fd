"""A few inputs for each target of the fuzzer, which keeps it in working order between its long runs."""

import random
import shutil
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the fuzzer needs Linux")


def test_every_target_has_samples_and_survives_some_mutations(tmp_path):
    from tests.fuzzing import ROOT, TARGETS, failure, mutated

    shutil.copytree(ROOT / "tests/released", tmp_path, dirs_exist_ok=True)
    chance = random.Random(0)
    for name, (read, samples) in TARGETS.items():
        for data in chance.choices(samples(), k=2):
            assert failure(read, mutated(data, chance), tmp_path / "input") is None, name


def test_a_traceback_and_a_hang_are_findings(monkeypatch):
    from tests import fuzzing

    def spin(data, path):
        while True:
            pass

    monkeypatch.setattr(fuzzing, "MAX_SECONDS", 0.05)
    assert fuzzing.failure(spin, b"", None).startswith("Hang-test_fuzzing")
    assert fuzzing.failure(lambda data, path: data[0], b"", None).startswith("IndexError-test_fuzzing")
