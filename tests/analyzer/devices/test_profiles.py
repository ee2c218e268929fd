"""A device is a profile: the 13-byte gateway is one, and a user can write another."""

import ast
import json
import re
import shutil
from pathlib import Path

import pytest

from analyzer.conformance import Verdict
from analyzer.devices import catalog
from analyzer.devices.profile_file import load_profile
from analyzer.devices.unit import Description
from analyzer.emulator import Emulator
from analyzer.emulator.quirks import FAULTS
from analyzer.errors import InputError
from analyzer.links import open_can, open_host
from dissectors import Frame
from tests.bench import BRIEF, bad, check, chosen, emulate, on, read_exactly, results
from tests.live_support import capturing, needs_ptys
from tests.support import canproof, settings_of
from tests.wireshark.peers import ROOT, column

RECORD, FRAME = bytes.fromhex("82 12345678 1122000000000000"), Frame.parse("12345678#1122")
TOY = """\
format = 1
name = "toybox"
title = "Toy converter"
host = "serial"
framings = ["toy"]

[defaults]
bitrate = "250k"
baud = 57600

[limits]
baud = { min = 9600, max = 230400 }
"""


@pytest.fixture(autouse=True)
def only_built_in_devices():
    yield
    for name in catalog.DEVICES.keys() - catalog.BUILT_IN.keys():
        del catalog.DEVICES[name]


def written(tmp_path, text, encoding="utf-8"):
    (tmp_path / "unit.toml").write_text(text, encoding=encoding)
    return tmp_path / "unit.toml"


def test_the_gateway_passes_and_only_its_records_layout_can_fail_it():
    found = results({"device": "canet"}, chosen("canet"))
    assert bad(found) == {}
    assert sum(result.verdict is Verdict.PASS for result in found) >= 20
    binding = {r.scenario.id.split("/")[1] for r in found if r.scenario.grade == "documented"}
    assert binding == {"standard", "frames"}


@pytest.mark.parametrize("fault", FAULTS["canet"], ids=lambda fault: fault.name)
def test_a_fault_in_the_gateway_fails_it_only_if_it_breaks_the_layout(fault):
    scenarios = chosen("canet", fault.shown_by, volume=True) if "/" in fault.shown_by else chosen("canet")
    found = results({"device": "canet", "faults": [fault.name]}, scenarios, stop_at_failure=True)
    assert bool(bad(found)) != fault.strict


def test_the_gateway_is_emulated_captured_audited_and_dissected(tmp_path):
    path = tmp_path / "gateway.pcapng"
    with emulate("canet") as (ports, _), open_can(ports["can"]) as bus:
        with capturing("--device", "canet", "--host", ports["host"], "-w", path, "-c", "1") as capture:
            bus.send(FRAME)
            assert capture.finish(interrupt=False) == 0
        with open_host(ports["host"]) as host:
            host.write(RECORD)
            assert bus.receive(5) == FRAME
            bus.send(FRAME)
            assert read_exactly(host, 13) == RECORD
    assert "12345678  [2] 11 22" in canproof("decode", path).stdout
    assert str(FRAME.id) in column(path, "can.id")
    for faults, status in (([], 0), (["--fault", "record-id-bit-11"], 1)):
        record = tmp_path / f"run-{status}.pcapng"
        assert (
            check(
                tmp_path,
                "canet",
                "--only=frames/*",
                BRIEF,
                "--set=extended=true",
                "--record",
                record,
                *faults,
            )[0].returncode
            == status
        )
        assert canproof("audit", record).returncode == status


def test_the_gateway_is_explored(tmp_path):
    words = "explore", "canet", "--seed", 1, "--rounds", 3, "-o", tmp_path / "found.toml"
    assert canproof(*words).returncode == 0
    assert canproof(*words, "--fault", "record-id-bit-11").returncode == 1


@needs_ptys
def test_a_toy_framing_and_a_toy_device_need_no_other_edit(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "dissectors", tmp_path / "dissectors")
    shutil.copy(ROOT / "tests/dissectors/toy_framing.py", tmp_path / "dissectors/framings/toy.py")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    toy = "--profile", str(written(tmp_path, TOY))
    with emulate(*toy, "--set", "sync=0x5A") as (ports, _):
        unit = *toy, "--set", "sync=0x5A", *on(ports)
        sent = canproof("send", *unit, "123#1122", "--record", "sent.pcapng")
        assert re.search(r"can +123 +\[2\] 11 22", sent.stdout), sent.stdout + sent.stderr
        done, report = check(tmp_path, *unit, BRIEF)
        assert (done.returncode, report["counts"]["pass"]) == (0, 3), done.stdout + done.stderr
        other_sync = check(tmp_path, *toy, *on(ports), "--timeout-scale", "0.3")[0]
        assert other_sync.returncode != 0
    assert check(tmp_path, *toy, "--exclude=*-messages", "--exclude=*-id*")[0].returncode == 0
    records = map(json.loads, canproof("decode", "sent.pcapng", "-f", "jsonl").stdout.splitlines())
    assert [(r["channel"], r["frame"]) for r in records if "frame" in r] == [
        ("host", "123#1122"),
        ("can", "123#1122"),
    ]
    assert canproof("wireshark", "generate", "plugin").returncode == 0
    load = ["-X", f"lua_script:{tmp_path / 'plugin/canproof.lua'}"]
    assert "0x13" in column(tmp_path / "sent.pcapng", "canproof.toy.check", load=load)


def test_the_manual_shows_the_toy_device():
    assert TOY in (ROOT / "docs/architecture.md").read_text()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_profile_that_is_like_a_built_in_device_gets_its_scenarios(tmp_path, encoding):
    text = 'format = 1\nname = "clone"\nlike = "CAN316"\nframings = ["standard"]\n[defaults]\nbaud = 9600\n'
    path = written(tmp_path, text, encoding)
    with Emulator(profile=path) as unit:
        assert (unit.settings["mode"], unit.settings["baud"]) == ("standard", 9600)
    listed = canproof("check", "--profile", path, "--list").stdout
    assert "clone/standard/example" in listed and "clone/transparent/" not in listed


@pytest.mark.parametrize(
    ("before", "after", "named"),
    [
        ("format = 1", "format = 9", "format"),
        ('name = "toybox"', 'name = "can316"', 'like = "can316"'),
        ('host = "serial"', "", "host"),
        ('host = "serial"', 'hots = "serial"', "hots"),
        ('["standard"]', '["standrad"]', "framings: no unit can be set to 'standrad'"),
        ('host = "serial"', 'host = "serial"\ncapabilities = ["heartbeat"]', "capabilities: heartbeat needs"),
        ('bitrate = "250k"', "bitrat = 1", "defaults.bitrat"),
        ('bitrate = "250k"', "fd = true", "defaults.fd"),
        ("baud = 57600", "baud = 300", "baud = 300: choose from 9600 to 230400"),
        ("{ min = 9600, max = 230400 }", "9600", "limits.baud"),
    ],
)
def test_a_mistake_in_a_profile_names_the_file_and_the_key(tmp_path, before, after, named):
    path = written(tmp_path, TOY.replace('"toy"', '"standard"').replace(before, after))
    with pytest.raises(InputError, match=f"unit.toml.*{re.escape(named)}"):
        load_profile(path)


def test_a_device_has_only_the_settings_that_its_capabilities_bring():
    assert "filter" not in settings_of("canet").as_json()
    with pytest.raises(InputError, match="unknown setting filter"):
        settings_of("canet", {"filter": "off"})
    with pytest.raises(InputError, match="mode = 'transparent': choose from standard"):
        settings_of("canet", {"mode": "transparent"})


@pytest.mark.parametrize(
    ("said", "device", "framing"),
    [
        ({"framing": "standard-fd"}, "can316", "standard-fd"),
        ({"framing": "usbcan-fixed"}, "usbcan", "usbcan"),
        ({"framing": "standard", "host": "udp://127.0.0.1:9"}, "can315", "standard"),
        ({"device": "CANET"}, "canet", "standard"),
        ({"values": {"mode": "header-tail"}}, "can316", "header-tail"),
        ({}, "can316", None),
    ],
)
def test_a_users_words_resolve_to_one_unit(said, device, framing):
    unit = Description(**said).resolve()
    assert (unit.profile.name, unit.framing) == (device, framing)


def sources():
    found = (path for package in ("analyzer", "dissectors") for path in (ROOT / package).rglob("*.py"))
    return {path.relative_to(ROOT): path.read_text() for path in found}


def test_code_outside_devices_does_not_ask_what_class_a_device_is():
    code = sources()
    classes = {
        node.name
        for path, text in code.items()
        if path.parent == Path("analyzer/devices")
        for node in ast.parse(text).body
        if isinstance(node, ast.ClassDef) and re.search("Adapter|Converter|Model|Settings|Profile", node.name)
    }
    asking = re.compile(rf"(isinstance|issubclass)\(.*\b({'|'.join(classes)})\b")
    outside = [text for path, text in code.items() if "devices" not in path.parts]
    assert sum(len(asking.findall(text)) for text in outside) <= 5


def test_a_framing_is_named_in_few_files():
    naming = [str(path) for path, text in sources().items() if re.search("header.?tail", text, re.IGNORECASE)]
    assert len(naming) <= 8, naming
