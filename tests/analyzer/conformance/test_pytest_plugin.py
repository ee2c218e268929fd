import json

import pytest

from analyzer.emulator import Emulator


@pytest.mark.parametrize("workers", ["0", "2"])
def test_scenarios_become_tests(pytester, workers):
    run = pytester.runpytest_subprocess(
        "--canproof", "--canproof-only=can316/modbus/ex*", "--canproof-only=stored", "-n", workers
    )
    run.assert_outcomes(passed=4, skipped=3)


def test_workers_take_turns_at_a_unit_on_ports(pytester):
    with Emulator("usbcan", faults=["variable-55-ends-frame"]) as unit:
        bench = pytester.makefile(
            ".toml", f'device = "usbcan"\nhost = {json.dumps(unit.host)}\ncan = "{unit.can}"'
        )
        run = pytester.runpytest_subprocess(
            "--canproof", f"--canproof-bench={bench}", "--canproof-only=variable/example-*", "-n2"
        )
    run.assert_outcomes(passed=6, failed=2)
    run.stdout.fnmatch_lines(["*clause*USB-CAN conversion protocol, §1*"])


def test_fixtures(pytester):
    pytester.makepyfile(
        """
        def test_scenario(canproof_bench, canproof_scenario):
            assert canproof_bench.check(canproof_scenario).verdict == "pass"

        def test_own_steps(canproof_bench):
            canproof_bench.play("can316", "send host 01 02 \\n expect can 7FF#0102", can_id=0x7FF)

        def test_wrong_steps(canproof_bench):
            canproof_bench.play("can316", "send host 01 02 \\n expect can 7FF#0103", can_id=0x7FF)
        """
    )
    pytester.runpytest_subprocess("--canproof-only=can316/*/fd-58-bytes").assert_outcomes(passed=2, failed=1)


def test_a_bad_bench_file_is_a_usage_error(pytester):
    run = pytester.runpytest_subprocess("--canproof", "--canproof-bench=missing.toml")
    assert run.ret == pytest.ExitCode.USAGE_ERROR
    run.stderr.fnmatch_lines(["*cannot read missing.toml*"])
