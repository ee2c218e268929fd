"""`canproof check usbcan --host PORT`, with no CAN interface."""

import sys

import pytest

from analyzer.emulator import Emulator
from analyzer.links import open_can
from tests.bench import check
from tests.live_support import Pty
from tests.support import canproof

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells the speed of a pty")


def test_an_adapter_alone_is_tested_in_loopback_and_the_limits_are_said(tmp_path):
    with Emulator("usbcan", timing="real") as unit, open_can(unit.can) as bus:
        done, report = check(tmp_path, "usbcan", "--host", unit.host)
        assert bus.receive(0.1) is None
        assert unit._unit.settings.can_mode == "normal"
    assert (done.returncode, report["benches"][0]["can"]) == (0, None), done.stdout + done.stderr
    assert report["counts"]["pass"] >= 20
    assert "cannot show that its transceiver works" in report["warnings"][0]
    assert "needs a CAN interface" in done.stdout


@pytest.mark.parametrize(
    "fault", ["variable-end-byte-unchecked", "fixed-check-unchecked", "fixed-id-big-endian"]
)
def test_a_broken_adapter_fails_there(tmp_path, fault):
    with Emulator("usbcan", faults=[fault]) as unit:
        done, _ = check(tmp_path, "usbcan", "--host", unit.host, "--fail-fast", "--exclude", "*long-run")
    assert done.returncode == 1, done.stdout + done.stderr


def test_its_baud_rate_is_found(tmp_path):
    with Emulator("usbcan", {"baud": 115_200}, check_rates=True) as unit:
        done, report = check(tmp_path, "usbcan", "--host", unit.host, "--only", "*-remote")
    assert (done.returncode, report["benches"][0]["settings"]["baud"]) == (0, 115_200), done.stderr


def test_a_dead_port_and_one_that_echoes_are_no_adapter(tmp_path):
    with Pty() as port:
        done, _ = check(
            tmp_path, "usbcan", "--host", port.name, "--set", "baud=2000000", "--timeout-scale", "0.3"
        )
    assert (done.returncode, "no frame comes back" in done.stderr) == (3, True)
    done, _ = check(tmp_path, "usbcan", "--host", "loop://")
    assert (done.returncode, "all that is written to the host port comes back" in done.stderr) == (3, True)


def test_a_converter_still_needs_both_ports():
    done = canproof("check", "can316", "--host", "loop://")
    assert (done.returncode, "both its ports" in done.stderr) == (2, True)
