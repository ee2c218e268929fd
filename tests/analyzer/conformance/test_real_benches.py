"""`canproof check` on ports, as with a unit on the bench."""

import json
import os
import shlex
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from itertools import pairwise
from xml.etree import ElementTree

import pytest
import serial

from analyzer.conformance.run.plan import changes_in, frugal_plan, reproducible_plan, shared_plan
from analyzer.emulator import Emulator
from analyzer.errors import BenchError
from analyzer.links import open_can
from dissectors import Frame
from tests.bench import BRIEF, bad, check, chosen, emulate, on, results, setter
from tests.support import CANPROOF, settings_of

posix = pytest.mark.skipif(os.name != "posix", reason="needs ptys or signals")
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs a pty that tells its speed")


@pytest.mark.parametrize("device", ["usbcan", "can316"])
@pytest.mark.parametrize("ports", [pytest.param(["pty", "pty"], marks=posix), ["tcp", "tcp"]], ids="-".join)
def test_emulator_in_another_process(tmp_path, device, ports):
    with emulate(device, "--host-port", ports[0], "--can-port", ports[1]) as (printed, _):
        assert set(printed) == {"host", "can"}
        done, report = check(tmp_path, device, *on(printed), BRIEF)
    assert done.returncode == 0, done.stdout
    assert report["counts"]["pass"] >= 10


def test_a_faulty_unit_exits_1_even_if_the_fault_spoils_the_port_check(tmp_path):
    with Emulator("can316", {"mode": "modbus"}, faults=["crc-swapped"]) as unit:
        done, report = check(tmp_path, "can316", *on(unit), "--set", "mode=modbus", "--only", "example-*")
    assert done.returncode == 1
    assert [r["id"] for r in report["results"] if r["verdict"] == "fail"] == ["can316/modbus/example-to-host"]


def test_configure_command_gets_all_settings_and_puts_them_back(tmp_path):
    log = tmp_path / "log"
    with emulate("can316", "--control") as (ports, _):
        command = f"tee -a {shlex.quote(str(log))} | {setter(ports['control'])}"
        done, report = check(
            tmp_path, "can316", *on(ports), "--configure-command", command, "--only", "example*"
        )
    assert (done.returncode, report["counts"]["skipped"]) == (0, 0)
    given = [json.loads(line) for line in log.read_text().splitlines()]
    assert {settings["mode"] for settings in given} > {"modbus", "standard", "header-tail"}
    assert given[-1] == {k: v for k, v in settings_of("can316").as_json().items() if k in given[-1]}
    assert given[-1].keys() >= {"fd", "can_id", "filter_ids", "packet_length", "direction"}
    assert "baud" not in given[-1]


def test_further_keys_are_changed_only_if_the_command_is_said_to_know_them(tmp_path):
    with emulate("can315", "--control") as (ports, _):
        arguments = [
            "can315",
            *on(ports),
            "--configure-command",
            setter(ports["control"]),
            "--only",
            "can315/mode",
        ]
        done, report = check(tmp_path, *arguments)
        assert (report["counts"]["skipped"], "--all-keys" in done.stdout) == (2, True)
        assert check(tmp_path, *arguments, "--all-keys")[1]["counts"]["pass"] == 2


@posix
@pytest.mark.parametrize(("status", "expected", "words"), [(3, 0, "no modbus"), (1, 3, "exited with 1")])
def test_configure_command_that_refuses_or_breaks(tmp_path, status, expected, words):
    with Emulator("can316") as unit:
        command = f"if grep -q '\"modbus\"'; then echo no modbus; exit {status}; fi"
        only = ["--only", "transparent/lengths-to-can", "--only", "modbus/example-to-can"]
        done, report = check(tmp_path, "can316", *on(unit), "--configure-command", command, *only)
    assert done.returncode == expected
    assert [r["verdict"] for r in report["results"]] == ["pass", "skipped"]
    assert words in done.stdout + done.stderr


def test_prompt_asks_only_for_what_changes(tmp_path):
    only = ["transparent/lengths-*", "modbus/example-*", "modbus/wrong-crc", "standard/example-*"]
    with Emulator("can316") as unit:
        arguments = [
            "check",
            "can316",
            *on(unit),
            "--configure",
            "prompt",
            *(f"--only={glob}" for glob in only),
        ]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with subprocess.Popen([*CANPROOF, *arguments], text=True, **pipes) as process:
            asked, text = [], ""
            while character := process.stderr.read(1):
                text += character
                if text.endswith("skip the rest: "):
                    asked.append(
                        dict(line.strip().split("=") for line in text.splitlines() if line.startswith("    "))
                    )
                    unit.configure(asked[-1])
                    text = ""
                    print(file=process.stdin, flush=True)
            assert "7 pass" in process.stdout.read()
    assert process.returncode == 0
    assert asked[1:] == [{"mode": "modbus"}, {"mode": "standard"}]


@pytest.mark.parametrize("planner", [frugal_plan, shared_plan])
def test_scenarios_share_settings_where_a_change_costs_something(planner):
    scenarios, declared = chosen("can316"), settings_of("can316")
    plan = planner(scenarios, declared)
    assert sorted(scenario.id for scenario, _ in plan) == sorted(scenario.id for scenario in scenarios)
    assert not any(scenario.misfit(settings) for scenario, settings in plan)
    assert changes_in(plan) <= changes_in(reproducible_plan(scenarios, declared)) - 20


def test_a_scenario_runs_alone_if_the_unit_refuses_the_settings_that_it_shares(tmp_path):
    path = tmp_path / "two.toml"
    path.write_text(
        'device = "can316"\n'
        '[[scenario]]\nname = "id"\nsettings = { can_id = 5 }\nsteps = "probe to-can"\n'
        '[[scenario]]\nname = "refused"\nsettings = { with_id = true, can_id = 5 }\nsteps = "probe to-can"\n'
    )
    with emulate("can316", "--control") as (ports, _):
        refusing = (
            "import json, sys; s = json.load(sys.stdin); print(json.dumps(s)); sys.exit(3 * s['with_id'])"
        )
        values = shlex.quote(str(tmp_path / "values"))
        command = f"{shlex.join([sys.executable, '-c', refusing])} > {values} && {setter(ports['control'])} < {values}"
        _, report = check(tmp_path, "can316", *on(ports), "--configure-command", command, "--scenarios", path)
    assert [result["verdict"] for result in report["results"]] == ["pass", "skipped"]


@posix
@pytest.mark.parametrize(("answer", "asked"), [(b"\n", "Up to 13 changes"), (b"n\n", "Up to ")])
def test_a_person_at_a_terminal_is_offered_the_quick_check_first(answer, asked):
    keyboard, terminal = os.openpty()
    os.write(keyboard, answer + b"q\n")
    with Emulator("can316") as unit:
        command = [*CANPROOF, "check", "can316", *on(unit), "--configure", "prompt"]
        done = subprocess.run(command, stdin=terminal, capture_output=True, text=True, timeout=200)
    os.close(keyboard), os.close(terminal)
    assert done.stderr.index("Run the quick check? [Y/n]") < done.stderr.index(asked)
    assert ("--quick leaves it out" in done.stdout) == (answer == b"\n")


def assert_broken_bench(outcome, *words):
    done, report = outcome
    assert done.returncode == 3, done.stdout + done.stderr
    assert report["counts"]["fail"] == report["counts"]["pass"] == 0
    for word in words:
        assert word in done.stderr


@pytest.mark.parametrize("device", ["usbcan", "can316"])
def test_ports_that_belong_to_different_units(tmp_path, device):
    with Emulator(device) as one, Emulator(device) as other:
        outcome = check(tmp_path, device, "--host", one.host, "--can", other.can, "--timeout-scale", "0.2")
    assert_broken_bench(outcome, "nothing passes", "terminators")


@linux
@pytest.mark.parametrize(("device", "baud"), [("usbcan", 115200), ("can316", 9600)])
def test_wrong_baud(tmp_path, device, baud):
    with Emulator(device, {"baud": baud}, check_rates=True) as unit:
        outcome = check(tmp_path, device, *on(unit), "--set", "baud=38400", "--timeout-scale", "0.3")
    assert_broken_bench(outcome, "garbage", "--set baud=")


def test_wrong_bit_rate(tmp_path):
    with Emulator("can316", check_rates=True) as unit:
        outcome = check(
            tmp_path, "can316", *on(unit), "--can-option", "bitrate=250000", "--timeout-scale", "0.3"
        )
    assert_broken_bench(outcome, "bit rate")


def test_a_line_that_echoes(tmp_path):
    with Emulator("can316") as unit:
        outcome = check(tmp_path, "can316", "--host", "loop://", "--can", unit.can, "--timeout-scale", "0.3")
    assert_broken_bench(outcome, "comes back")


def test_a_session_names_a_wrongly_declared_mode():
    with Emulator("can316", {"mode": "modbus"}) as unit, pytest.raises(BenchError, match="is in modbus mode"):
        results({"device": "can316", "host": unit.host, "can": unit.can}, chosen("can316", "lengths-to-can"))


def test_one_dead_direction(tmp_path):
    with Emulator("can316", {"direction": "to-can"}, variants=["no-at-mode"]) as unit:
        outcome = check(tmp_path, "can316", *on(unit), "--timeout-scale", "0.3")
    assert_broken_bench(outcome, "from the bus to the host port", "RX wire")


@posix
def test_busy_and_missing_ports(tmp_path):
    with Emulator("usbcan") as unit:
        with serial.Serial(unit.host, exclusive=True):
            assert_broken_bench(check(tmp_path, "usbcan", *on(unit)), "busy")
        assert_broken_bench(
            check(tmp_path, "usbcan", "--host", tmp_path / "tty", "--can", unit.can), "no such port"
        )
        assert_broken_bench(
            check(tmp_path, "usbcan", "--host", unit.host, "--can", f"slcan:{tmp_path}/x"), "CAN interface"
        )


def test_an_interface_without_fd_skips_the_fd_scenarios():
    found = results({"device": "can316", "can_options": {"fd": "false"}}, chosen("can316", "fd-58-bytes"))
    assert [(result.verdict, "CAN FD interface" in result.detail) for result in found] == [("skipped", True)]


@contextmanager
def other_node(unit, period):
    stop = threading.Event()

    def chatter():
        with open_can(unit.can) as link:
            count = 0
            while not stop.wait(period):
                count += 1
                link.send(Frame(0x6E1, bytes([0, 3, count % 256, 0xE1, 0, 1])))
                link.send(Frame(0x18FEF100, bytes([0x7B, count % 256]), extended=True))
                while link.receive(0):
                    pass

    thread = threading.Thread(target=chatter)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@pytest.mark.parametrize("period", [0.02, 0.9])
def test_undeclared_traffic_is_a_bench_problem(tmp_path, period):
    with Emulator("usbcan") as unit, other_node(unit, period):
        done, report = check(tmp_path, "usbcan", *on(unit))
    assert (done.returncode, report["counts"]["fail"]) == (3, 0)
    assert "unrelated_traffic" in done.stderr


@pytest.mark.parametrize(
    ("device", "settings", "tolerated"),
    [
        ("usbcan", {}, True),
        ("can316", {"mode": "transparent"}, ["6E1", "18FEF100"]),
        ("can316", {"mode": "modbus"}, True),
        ("can316", {"mode": "standard"}, True),
    ],
    ids=str,
)
def test_declared_traffic_is_tolerated(device, settings, tolerated):
    with Emulator(device, settings) as unit, other_node(unit, 0.02):
        bench = {
            "device": device,
            "host": unit.host,
            "can": unit.can,
            "settings": settings,
            "unrelated_traffic": tolerated,
        }
        found = results(bench, chosen(device))
    assert bad(found) == {}
    assert sum(result.verdict == "pass" for result in found) >= 10


def test_declared_traffic_hides_no_fault():
    with Emulator("usbcan", faults=["variable-end-byte-unchecked"]) as unit, other_node(unit, 0.02):
        bench = {"device": "usbcan", "host": unit.host, "can": unit.can, "unrelated_traffic": True}
        assert list(bad(results(bench, chosen("usbcan", "wrong-end-byte")))) == [
            "usbcan/variable/wrong-end-byte"
        ]


def test_stored_commands_need_the_flag_and_are_undone(tmp_path):
    def written(report):
        return [
            e["data"]
            for r in report["results"]
            for e in r["wire"]
            if (e["side"], e["direction"]) == ("host", "sent")
        ]

    with Emulator("usbcan", faults=["allow-list-one-entry"], check_rates=True) as unit:
        done, report = check(tmp_path, "usbcan", *on(unit), "--only", "stored")
        assert (done.returncode, written(report)) == (2, [])
        done, report = check(tmp_path, "usbcan", *on(unit), "--only", "stored", "--allow-stored", "--strict")
        assert [r["verdict"] for r in report["results"]] == ["fail", "pass", "pass"]
        assert "AA 55 10 00 10" in written(report)
        assert check(tmp_path, "usbcan", *on(unit), "--only", "example-*")[0].returncode == 0


@posix
@pytest.mark.parametrize("how", ["ctrl-c", "terminate", "unplug"])
def test_reports_survive_the_end_of_a_run(tmp_path, how):
    files = {option: tmp_path / option for option in ("json", "junit", "html", "record")}
    with emulate("usbcan") as (ports, unit):
        arguments = [
            "check",
            "usbcan",
            "-v",
            *on(ports),
            *(f"--{option}={path}" for option, path in files.items()),
        ]
        with subprocess.Popen(
            [*CANPROOF, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        ) as run:
            for _ in range(5):
                run.stdout.readline()
            time.sleep(0.1)
            unit.kill() if how == "unplug" else run.send_signal(
                signal.SIGINT if how == "ctrl-c" else signal.SIGTERM
            )
            _, errors = run.communicate()
    assert run.returncode == (3 if how == "unplug" else 130)
    assert "Traceback" not in errors
    counts = json.loads(files["json"].read_text())["counts"]
    assert counts["pass"] >= 5
    assert counts["fail"] == 0
    assert ElementTree.parse(files["junit"]).getroot().get("errors") == "1"
    assert "example-standard-8-to-can" in files["html"].read_text()
    assert files["record"].stat().st_size > 1000


@pytest.mark.parametrize(("baud", "gap"), [(115_200, 0.00175), (9600, 0.004)])
def test_every_modbus_rtu_frame_has_its_gap_before_it(baud, gap):
    """As the gateway's master, as its slave, and through the converter. A shorter gap cannot come from a stall."""
    scenarios = chosen("can316", "gateway", "points/master*", "modbus/example-*")
    found = results({"device": "can316", "settings": {"baud": baud}}, scenarios)
    turns = [
        after.time - before.time
        for result in found
        for before, after in pairwise(entry for entry in result.wire if entry.side == "host")
        if after.direction == "sent"
    ]
    assert (bad(found), len(turns) > 40) == ({}, True)
    assert min(turns) >= gap
