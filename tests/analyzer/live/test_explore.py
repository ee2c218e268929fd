"""``canproof explore``."""

import json

import pytest

from analyzer.conformance.language.scenario import STORED_ADAPTER_COMMANDS
from analyzer.emulator import Emulator
from analyzer.emulator.quirks import FAULTS
from analyzer.emulator.quirks.quirk import Quirk, around
from analyzer.explore.messages import Dealer, stimuli
from tests.live_support import host_bytes
from tests.support import canproof, settings_of


def explore(*words):
    done = canproof("explore", *words, "--seed", 1, "--json", "-")
    assert done.returncode in (0, 1), done.stderr
    return done.returncode, json.loads(done.stdout)


def test_a_seed_gives_the_same_traffic_again():
    def traffic(seed):
        dealer = Dealer(seed)
        return [dealer.messages(dealer.settings(settings_of("can316"), {}, False), 12) for _ in range(5)]

    assert traffic(1) == traffic(1) != traffic(2)


def test_pinned_settings_stay():
    dealer, pinned = Dealer(1), {"mode": "transparent-id", "extended": False}
    drawn = [dealer.settings(settings_of("can316", pinned), pinned, False) for _ in range(40)]
    assert {(s.mode, s.extended) for s in drawn} == {("transparent-id", False)}
    assert {s.id_offset for s in drawn} == set(range(8))


@pytest.mark.parametrize("data_format", ["variable", "fixed"])
def test_no_message_holds_the_start_of_a_stored_command(data_format):
    settings = settings_of("usbcan", {"format": data_format})
    messages = Dealer(1).messages(settings, 8000)
    written = [b"".join(s) for m in messages for s in stimuli(settings, m) if isinstance(s, tuple)]
    assert len(written) > 8000
    assert not any(bytes([0xAA, 0x55, code]) in data for data in written for code in STORED_ADAPTER_COMMANDS)


@pytest.mark.parametrize(
    "words",
    [
        ["usbcan", "--variant", "counting-parser", "--rounds", 1],
        ["can316", "--rounds", 12],
        ["can315", "--rounds", 12],
    ],
)
def test_a_lawful_unit_passes(tmp_path, words):
    status, report = explore(*words, "-o", tmp_path / "s.toml", "--record", tmp_path / "r.pcapng")
    assert (status, report["verdict"], (tmp_path / "s.toml").exists()) == (0, "pass", False)
    assert report["messages"] > 100 and host_bytes(tmp_path / "r.pcapng", sent=True)


@pytest.mark.parametrize(
    "device, fault, pinned, size",
    [
        ("can316", "xoff-eaten", [], 1),
        ("can315", "header-tail-no-recovery", ["--set", "mode=header-tail"], 2),
        ("usbcan", "fixed-duplicate", ["--set", "format=fixed"], 100),
    ],
)
def test_a_fault_is_shrunk_to_a_scenario_that_tells_it_from_a_sound_unit(
    tmp_path, device, fault, pinned, size
):
    file = tmp_path / "s.toml"
    status, report = explore(device, "--fault", fault, *pinned, "-o", file, "--duration", 90)
    assert (status, report["size"], report["intermittent"]) == (1, size, False)
    assert canproof("check", device, "--scenarios", file, "--fault", fault).returncode == 1
    assert canproof("check", device, "--scenarios", file).returncode == 0


def test_a_unit_on_ports_keeps_its_settings(tmp_path):
    with Emulator("can316", {"mode": "modbus"}, faults=["crc-unchecked"]) as emulator:
        words = ["can316", "--host", emulator.host, "--can", emulator.can, "--set", "mode=modbus"]
        status, report = explore(*words, "-o", tmp_path / "s.toml", "--duration", 90)
        assert (status, report["finding"]["kind"], report["size"]) == (1, "invented", 1)
        assert canproof("check", *words, "--scenarios", tmp_path / "s.toml").returncode == 1


def test_a_dead_port_is_a_broken_bench():
    assert (
        canproof(
            "explore", "can316", "--host", "loop://", "--can", "virtual:x", "--timeout-scale", 0.2
        ).returncode
        == 3
    )


def test_the_ramp_finds_the_rate_above_which_frames_are_lost(monkeypatch):
    def slow(unit, call, frame):
        """Takes 60 frames a second, with a queue of 12."""
        busy_until = max(unit.now, getattr(unit, "busy_until", 0))
        if busy_until - unit.now < 12 / 60:
            unit.busy_until = busy_until + 1 / 60
            call(frame)

    monkeypatch.setitem(FAULTS, "can316", [Quirk("slow", "", "", around("from_can", slow))])
    with Emulator("can316", {"mode": "standard", "direction": "to-host"}, faults=["slow"]) as emulator:
        ports = [
            "--host",
            emulator.host,
            "--can",
            emulator.can,
            "--set",
            "mode=standard",
            "--set",
            "direction=to-host",
        ]
        status, report = explore("can316", *ports, "--ramp", "--step", "0.5")
    highest = report["highest"]["to-host"]
    assert (status, highest["limited_by"]) == (0, "unit")
    assert 5 < highest["rate"] < 100 and 0 < highest["latency"]["p50"] < 1
