"""The commands on a bench of two nodes, through each back end, with no option for the interface."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from analyzer.offline import BusFrame, Note
from tests.live_support import entries
from tests.stand_ins import STAND_INS
from tests.support import canproof

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins need Linux's sockets and ptys")
every_interface = pytest.mark.parametrize("interface", STAND_INS)
ROOT = Path(__file__).parents[3]
WITH_FD = ("socketcan", "pcan", "kvaser", "vector", "ixxat", "slcan-canable2")


@pytest.fixture
def run(tmp_path):
    def run(*words, **bench):
        command = [sys.executable, "-m", "tests.stand_ins", json.dumps(bench), *map(str, words)]
        environment = {"PYTHONPATH": str(ROOT), "HOME": str(tmp_path)}
        done = subprocess.run(
            command, capture_output=True, text=True, cwd=tmp_path, env=environment, input=""
        )
        assert "Traceback" not in done.stderr, done.stderr
        return done

    return run


@pytest.fixture
def check(run, tmp_path):
    def check(device, *words, status=0, **bench):
        """Each scenario's result, by its id without the device."""
        done = run(
            "check", device, "--json", "report.json", "--exclude=volume.toml", *words, device=device, **bench
        )
        assert done.returncode == status, done.stdout + done.stderr
        results = json.loads((tmp_path / "report.json").read_text())["results"]
        return {result["id"].partition("/")[2]: result for result in results}

    return check


def only(*globs):
    return [f"--only={glob}" for glob in globs]


def count(results, verdict):
    return sum(result["verdict"] == verdict for result in results.values())


@every_interface
def test_a_sound_adapter_passes(check, interface):
    results = check("usbcan", interface=interface)
    assert count(results, "pass") == 120
    assert results["mode/silent"]["behaviours"] == ["nothing is sent", "the bus is heard"]


@every_interface
def test_a_converter_from_its_box_passes(check, interface):
    assert count(check("can316", interface=interface), "pass") >= 15


@every_interface
def test_fd_and_other_rates_pass_or_are_skipped_with_the_reason(check, tmp_path, interface):
    (tmp_path / "bench.toml").write_text('format = 1\ndevice = "can316"\nconfigure = "at"\nretune = true\n')
    chosen = only("bitrate-*", "transparent/fd-*", "fd-classic-record-size")
    results = check("can316", "--bench", "bench.toml", *chosen, interface=interface)
    rate, fd = results["rates/bitrate-10k"], results["transparent/fd-58-bytes"]
    assert (rate["verdict"], "ip link" in rate["detail"]) == (
        ("skipped", True) if interface == "socketcan" else ("pass", False)
    )
    assert (fd["verdict"], "CAN FD" in fd["detail"]) == (
        ("pass", False) if interface in WITH_FD else ("skipped", True)
    )
    assert not list(tmp_path.glob("canproof-*"))


@every_interface
def test_a_unit_that_does_not_acknowledge_passes_and_leaves_nothing_behind(check, tmp_path, interface):
    chosen = only("can315/mode", "transparent/example-*", "transparent/lengths-*")
    results = check("can315", "--configure", "at", "--record", "run.pcapng", *chosen, interface=interface)
    assert {result["verdict"] for result in results.values()} <= {"pass", "skipped"}
    assert [results[f"mode/{name}"]["verdict"] for name in ("listen-only", "loopback")] == ["pass", "pass"]
    assert canproof("audit", tmp_path / "run.pcapng").returncode == 0


@pytest.mark.parametrize("interface", ["socketcan", "kvaser", "slcan-canable"])
def test_a_unit_that_is_off_the_bus_while_it_restarts_passes(check, interface):
    chosen = only("*/lengths-to-host", "standard/example-*", "modbus/example-*")
    results = check("can316", "--configure", "at", *chosen, interface=interface, restart_time=0.6)
    assert count(results, "pass") >= 5


@pytest.mark.parametrize("interface", ["socketcan", "pcan", "seeedstudio"])
def test_repeats_hide_no_fault(check, interface):
    bench = {"interface": interface, "faults": ["listen-only-transmits"], "status": 1}
    results = check("can315", "--configure", "at", *only("can315/mode"), **bench)
    assert results["mode/listen-only"]["verdict"] == "fail"


def test_the_rate_that_at_reads_is_the_one_that_counts(check):
    bench = {"interface": "pcan", "settings": {"bitrate": 250_000}}
    assert count(check("can316", "--configure", "at", *only("transparent/lengths-*"), **bench), "pass") == 2


@pytest.mark.parametrize(
    ("interface", "advice"), [("pcan", "no node acknowledged"), ("socketcan", "ip link")]
)
def test_a_unit_at_another_rate_than_the_declared_one_is_a_bench_problem(run, interface, advice):
    bench = {"interface": interface, "device": "can316", "settings": {"bitrate": 250_000}}
    done = run("check", "can316", "--timeout-scale", "0.3", "--set", "bitrate=100k", **bench)
    assert done.returncode == 3
    assert advice in done.stderr
    assert "--set bitrate=" in done.stderr


def test_a_rate_that_was_left_out_is_found(run):
    bench = {"interface": "pcan", "device": "can316", "settings": {"bitrate": 250_000}}
    done = run("check", "can316", *only("transparent/lengths-*"), **bench)
    assert (done.returncode, "tested with bitrate=250000" in done.stderr) == (0, True)


@pytest.mark.parametrize(
    "interface", ["socketcan", "pcan", "kvaser", "vector", "ixxat", "gs_usb", "canalystii"]
)
def test_send_on_a_dead_bus_says_so(run, tmp_path, interface):
    done = run("send", "123#11", "-q", "--record", "sent.pcapng", interface=interface)
    assert done.returncode == 3
    assert "no node acknowledged 123#11" in done.stderr
    assert "came back" not in done.stderr
    assert "unplugged" not in done.stderr
    recorded = entries(tmp_path / "sent.pcapng")
    assert [str(e.frame) for e in recorded if isinstance(e, BusFrame) and not e.frame.error] == ["123#11"]
    assert {"bus", "unacknowledged"} <= {e.event for e in recorded if isinstance(e, Note)}


@pytest.mark.parametrize(("interface", "passive"), [("pcan", True), ("ixxat", False)])
def test_a_silent_capture_opens_at_the_adapters_rate(run, interface, passive):
    words = "capture", "--bitrate", "250k", "--can-mode", "silent", "--duration", "0.2"
    for bench in ({"device": "usbcan"}, {}):
        done = run(*words, interface=interface, **bench)
        assert done.returncode == 0
        assert "at 250 kbit/s" in done.stderr
        assert ("acknowledges frames" in done.stderr) != passive


def test_repeated_error_frames_take_one_line_of_the_view(run):
    lines = run("send", "123#11", interface="pcan").stdout.splitlines()
    assert len(lines) < 20
    assert any(line.endswith("more of these error frames") for line in lines)


@pytest.mark.parametrize("interface", ["pcan", "slcan-canable"])
def test_a_recording_with_other_rates_and_a_silent_unit_verifies(check, run, tmp_path, interface):
    (tmp_path / "bench.toml").write_text('format = 1\ndevice = "usbcan"\nretune = true\n')
    chosen = only("settings/rate-125k", "settings/rate-250k", "mode/silent", "variable/example*")
    results = check("usbcan", "--bench", "bench.toml", *chosen, "--record", "run.pcapng", interface=interface)
    assert count(results, "pass") == len(results) >= 4
    done = run("replay", "run.pcapng", "--verify", interface=interface, device="usbcan")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "the unit was in silent mode" in done.stderr


def test_a_silent_unit_is_explored_without_frames_that_nobody_would_acknowledge(run):
    words = "explore", "usbcan", "--set", "can_mode=silent", "--rounds", 2, "--seed", 1
    done = run(*words, interface="pcan", device="usbcan")
    assert (done.returncode, "none are sent to it" in done.stderr) == (0, True), done.stderr


def test_a_data_rate_that_slcan_cannot_set_is_said(run):
    words = "--device", "can316", "--set", "fd=true", "--set", "brs=true", "--set", "data_bitrate=1M"
    bench = {"interface": "slcan-canable2", "device": "can316"}
    captured = run("capture", *words, "--duration", "0.2", **bench)
    sent = run("send", *words, "--to", "can", "123##1AABB", **bench)
    assert (captured.returncode, sent.returncode) == (0, 3)
    assert "1000 kbit/s" in captured.stderr and "1000 kbit/s" in sent.stderr
