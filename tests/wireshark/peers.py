"""Runs the plugin in real tshark."""

import asyncio
import subprocess
from pathlib import Path

import pytest

from analyzer.wireshark.pyshark_captures import PatientCapture
from tests.support import require_tool

ROOT = Path(__file__).parents[2]
PLUGIN = ROOT / "dissectors/lua/plugin"
LOAD = ["-X", f"lua_script:{PLUGIN / 'canproof.lua'}"]
PASSES = pytest.mark.parametrize("passes", [[], ["-2"]], ids=["1 pass", "2 passes"])


def _assert_content(status, errors):
    assert not [line for line in errors.splitlines() if not line.startswith("Running as user")], errors
    assert status == 0


def tshark(*arguments, load=LOAD):
    """Standard output. Anything that Lua or a dissector complains of fails the test."""
    command = [require_tool("tshark"), *map(str, arguments), "-n", *load]
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    _assert_content(done.returncode, done.stderr)
    assert "Lua Error" not in done.stdout
    return done.stdout


def fields(path, names, *options, load=LOAD):
    """A row for each packet; the occurrences of one field are joined by commas."""
    wanted = [word for name in [*names.split(), "_ws.lua.error"] for word in ("-e", name)]
    rows = [
        line.split("\t")
        for line in tshark("-r", path, "-T", "fields", *wanted, *options, load=load).splitlines()
    ]
    assert not any(row.pop() for row in rows)
    return rows


def column(path, name, *options, load=LOAD):
    """Every occurrence of one field in the file."""
    return [value for [cell] in fields(path, name, *options, load=load) if cell for value in cell.split(",")]


def infos(path, *options):
    return tshark("-r", path, "-o", 'gui.column.format:"Info","%i"', *options).splitlines()


def through_pyshark(path, *options):
    """For each packet its protocols in order, as (name, {field: [(as shown, bytes in hex)]})."""
    require_tool("tshark")
    loop = asyncio.new_event_loop()
    packets = []
    with PatientCapture(path, custom_parameters=[*LOAD, *options], eventloop=loop) as capture:
        for packet in capture:
            layers = []
            for layer in packet.layers:
                found = {}
                for field in layer._get_all_fields_with_alternates():
                    found.setdefault(field.name, []).append((field.show, field.raw_value))
                assert "_ws.lua.error" not in found, f"packet {packet.number}: {found}"
                assert not layer.layer_name.startswith("_ws.lua"), f"packet {packet.number}: {found}"
                layers.append((layer.layer_name, found))
            packets.append(layers)
    loop.close()
    _assert_content(capture.status, capture.complaint)
    return packets
