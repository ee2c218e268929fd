"""The command and the fixtures, on python-can's interfaces and on the glue that the docs show."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from analyzer.drivers.bench import DriverBench
from analyzer.errors import InputError
from tests.support import CANPROOF, canproof, require_tool

DOCS = Path(__file__).parents[3] / "docs"
LISTENER = """
import can, gateway

class Bus(can.BusABC):
    def __init__(self, channel, port, **options):
        print("7FF#00")
        self.frames = gateway.Gateway(channel, port).frames()
        super().__init__(channel)

    def _recv_internal(self, timeout):
        can_id, extended, _, _, data = next(self.frames)
        return can.Message(arbitration_id=can_id, is_extended_id=extended, data=data), False

    def send(self, message, timeout=None):
        raise NotImplementedError
"""
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the drivers open a pty")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / "drivers.md").read_text("utf-8"), re.DOTALL)


def check_driver(*arguments, **options):
    """A driver's traceback may be in the output, so this is not `tests.support.canproof`."""
    command = [*CANPROOF, "check-driver", *map(str, arguments), "--json", "-"]
    done = subprocess.run(command, stdout=subprocess.PIPE, **options)
    return done.returncode, {result["id"]: result for result in json.loads(done.stdout)["results"]}


def having(verdict, results):
    return {name for name, result in results.items() if result["verdict"] == verdict}


@pytest.fixture(scope="module")
def c_glue(tmp_path_factory):
    folder = tmp_path_factory.mktemp("c")
    shutil.copytree(DOCS / "drivers", folder, dirs_exist_ok=True)
    subprocess.run(
        [require_tool("cc"), "-Wall", "-Werror", "-o", "glue", "glue.c", "usbcan.c"], cwd=folder, check=True
    )
    return folder / "glue"


def test_the_c_glue_passes_and_every_report_is_written(c_glue, tmp_path):
    files = {option: tmp_path / name for option, name in (("--html", "a.html"), ("--record", "a.pcapng"))}
    options = [word for pair in files.items() for word in pair]
    status, results = check_driver("usbcan", "--command", "./glue {host}", *options, cwd=c_glue.parent)
    assert status == 0
    assert having("skipped", results) == {name for name in results if "/fixed/" in name}
    assert len(having("pass", results)) > 40
    assert "the driver <code>./glue {host}</code>" in files["--html"].read_text()
    assert "321#8182838485868788" in canproof("decode", files["--record"], "--format", "candump").stdout


def test_the_python_glue_passes(tmp_path):
    shutil.copytree(DOCS / "drivers", tmp_path, dirs_exist_ok=True)
    command = f"{shlex.quote(sys.executable)} -S glue.py {{address}} {{port}}"
    status, results = check_driver("canet", "--command", command, cwd=tmp_path)
    assert status == 0
    assert having("skipped", results) == {
        f"canet/standard/{way}-after-reconnect" for way in ("receive", "send")
    }


@pytest.mark.parametrize(
    ("device", "groups"), [("usbcan", ["variable", "fixed"]), ("can315", ["standard-fd"])]
)
def test_our_own_interface_passes(device, groups):
    only = [f"--only={group}" for group in groups]
    status, results = check_driver(device, "--interface", "canproof", *only, "--exclude=*-reconnect")
    assert (status, having("skipped", results)) == (0, set())


def test_a_stop_ends_the_driver_and_its_children(tmp_path):
    command = (
        f"sleep 600 & echo $! > {tmp_path}/pid.new; mv {tmp_path}/pid.new {tmp_path}/pid; wait; : {{host}}"
    )
    with subprocess.Popen([*CANPROOF, "check-driver", "canet", "--command", command]) as run:
        while not (tmp_path / "pid").exists() and run.poll() is None:
            time.sleep(0.05)
        run.send_signal(signal.SIGINT)
    assert run.returncode == 130
    listing = ["ps", "-o", "stat=", "-p", (tmp_path / "pid").read_text().strip()]
    assert subprocess.run(listing, capture_output=True, text=True).stdout.strip()[:1] in ("", "Z")


def test_seeedstudio_fails_for_what_its_source_shows():
    only = [
        "receive-ids",
        "receive-long-pause-in-start",
        "receive-after-stray-aa-55",
        "receive-after-length-9",
    ]
    status, results = check_driver(
        "usbcan", "--interface", "seeedstudio", *(f"--only=variable/{name}" for name in only)
    )
    ids, crash, stray, nine = (results[f"usbcan/variable/{name}"] for name in only)
    assert (status, [result["verdict"] for result in (ids, crash, stray, nine)]) == (
        1,
        ["pass", *["fail"] * 3],
    )
    assert "rx_byte_2 = ord(self.ser.read())" in crash["stderr"]
    assert stray["difference"]["actual"].startswith("456#")
    assert nine["difference"]["actual"] == "123# 11 12 13 14 15 16 17 18 19"


def test_another_interface_gets_its_options_and_may_only_receive(tmp_path):
    shutil.copy(DOCS / "drivers/gateway.py", tmp_path)
    (tmp_path / "listener-1.dist-info").mkdir()
    (tmp_path / "listener-1.dist-info/METADATA").write_text("Name: listener\nVersion: 1\n")
    (tmp_path / "listener-1.dist-info/entry_points.txt").write_text(
        "[can.interface]\nlistener = listener:Bus\n"
    )
    (tmp_path / "listener.py").write_text(LISTENER)
    options = ["--can-option=channel={address}", "--can-option=port={port}", "--only=*-ids"]
    paths = os.pathsep.join([str(tmp_path), str(DOCS.parent)])
    status, results = check_driver(
        "canet", "--interface=listener", *options, env=os.environ | {"PYTHONPATH": paths}
    )
    assert status == 0
    assert having("pass", results) == {"canet/standard/receive-ids", "canet/standard/receive-extended-ids"}
    assert results["canet/standard/send-ids"]["detail"] == "the driver does not send"
    assert "7FF#00" in results["canet/standard/receive-ids"]["stderr"]


def test_the_fixtures_as_the_docs_use_them(pytester, c_glue):
    shutil.copy(c_glue, pytester.path)
    tests = blocks("python")[1].replace('exclude=["fixed"]', 'only=["*-ids", "*-7ff"]')
    wrong = tests[tests.index("def test_a_bug") :].replace("we_had", "we_have").replace("103#1155", "103#11")
    pytester.makepyfile(tests + wrong)
    run = pytester.runpytest_subprocess("--strict-markers")
    run.assert_outcomes(passed=5, skipped=5, failed=1)
    run.stdout.fnmatch_lines(["*paste*xAA*xC2*x03*"])


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({}, "either --interface NAME or --command CMD"),
        ({"command": "./glue"}, "must hold {host}"),
        ({"command": "./glue {port}"}, "a pty has no {port}"),
        ({"interface": "seedstudio"}, "did you mean seeedstudio"),
        ({"command": "./glue {host}", "can_options": {"a": 1}}, "--can-option is for --interface"),
        ({"command": "./glue {host}", "settings": {"mode": "modbus"}}, "not tested with mode=modbus"),
        ({"command": "./glue {host}", "host_port": "udp"}, "no port of the kind 'udp'"),
    ],
)
def test_bad_usage_is_named(arguments, complaint):
    with pytest.raises(InputError, match=re.escape(complaint)):
        DriverBench("can316", **arguments)
