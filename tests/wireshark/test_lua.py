"""The plugin under both Lua versions that Wireshark has been built with."""

import random
import subprocess
from pathlib import Path

import pytest

from tests.support import require_tool
from tests.wireshark import traffic
from tests.wireshark.agreement import assert_agreement, plugin_report, python_on_recording, read_recording
from tests.wireshark.peers import PLUGIN

HERE = Path(__file__).parent


def run_plugin(lua, path):
    directions = {None: -1, True: 0, False: 1}
    packets = "".join(
        f"{name} {directions[sent]} {data.hex()}\n" for name, sent, data in read_recording(path)
    )
    command = [require_tool(lua), HERE / "stand_in.lua", PLUGIN]
    done = subprocess.run(command, input=packets, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def parsed(output):
    packets = []
    for name, shown, raw in (line.split("\t") for line in output.splitlines() if line):
        if name == "packet":
            packets.append([])
        elif name == "protocol":
            packets[-1].append((shown, {}))
        else:
            packets[-1][-1][1].setdefault(name, []).append((shown, raw))
    return packets


@pytest.mark.parametrize("seed", [3, 4])
def test_both_interpreters_agree_with_python_and_print_alike(tmp_path, seed):
    path = traffic.write_recording(tmp_path / "r.pcapng", traffic.random_steps(random.Random(seed), 100))
    output = run_plugin("lua5.4", path)
    assert_agreement(plugin_report(parsed(output)), python_on_recording(path).report())
    assert run_plugin("lua5.2", path).splitlines() == output.splitlines()


def test_luacheck():
    command = [require_tool("luacheck"), "--no-color", "--config", HERE / "luacheckrc", PLUGIN]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
