"""The audit against device models, with random traffic and no clock."""

import random
from dataclasses import replace

import pytest

from analyzer.emulator.quirks import FAULTS, VARIANTS, fault_named
from analyzer.explore.messages import Dealer, stimuli
from analyzer.offline import BusFrame
from dissectors import Frame
from tests.live_support import audited, simulate
from tests.support import canproof, settings_of

DEVICES = ("usbcan", "can316", "can315")
PINS = {
    name: {"mode": name} for name in ("transparent", "transparent-id", "standard", "modbus", "header-tail")
}
PINS |= {"variable": {"format": "variable"}, "fixed": {"format": "fixed"}, "packet": {"mode": "transparent"}}
DATA_PATH = (*PINS, "direction", "filter", "mode")


def rounds(device, seed, count, *, group="", size=12, strict=False, pause=0.15):
    dealer, pins = Dealer(seed), PINS.get(group, {})
    declared = settings_of(device, pins)
    for _ in range(count):
        settings, inputs = dealer.settings(declared, pins, strict), []
        for message in dealer.messages(settings, size):
            for stimulus in stimuli(settings, message):
                inputs += [stimulus] if isinstance(stimulus, Frame) else stimulus
                inputs += [pause] * (message.damage is not None and not isinstance(stimulus, Frame))
        yield settings.as_json(), inputs


def overheard(log):
    return [replace(entry, sent=None) if isinstance(entry, BusFrame) else entry for entry in log]


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("gap, pause", [(0.01, 0.15), (0.002, 0.0), (0.0005, 0.0)])
def test_a_sound_unit_gives_no_finding(device, gap, pause):
    paired = 0
    for values, inputs in rounds(device, 1, 20 if device == "usbcan" else 50, pause=pause):
        log = simulate(device, values, inputs, gap=gap)
        report = audited(log)
        assert report.findings == [], values
        assert audited(overheard(log)).findings == [], values
        paired += sum(tally.paired for tally in report.ways.values())
    assert paired > 300


@pytest.mark.parametrize("device", DEVICES)
def test_a_sound_unit_gives_no_finding_when_strict(device):
    for values, inputs in rounds(device, 2, 40, strict=True):
        assert audited(simulate(device, values, inputs), strict=True).findings == [], values


@pytest.mark.parametrize(
    "device, quirk",
    # What is written to a variable-only adapter in the fixed format is truly lost.
    [
        (d, q)
        for d in DEVICES
        for q in VARIANTS[d]
        if q.group in (*DATA_PATH, "settings") and q.name != "variable-only"
    ],
    ids=lambda v: getattr(v, "name", v),
)
def test_a_lawful_variant_gives_no_finding(device, quirk):
    for gap in (0.07, 0.003):
        for values, inputs in rounds(device, 3, 12, group=quirk.group * (gap < 0.01)):
            log = simulate(device, values, inputs, variants=[quirk.name], gap=gap)
            assert audited(log).findings == [], (values, gap)


@pytest.mark.parametrize(
    "device, quirk",
    [
        (d, q)
        for d in DEVICES
        for q in FAULTS[d]
        if q.shown_by in (["mode", "standard"] if d == "can315" else DATA_PATH)
    ],
    ids=lambda v: getattr(v, "name", v),
)
def test_every_fault_that_random_traffic_provokes_is_found(device, quirk):
    size = 300 if "wrap" in quirk.name or "duplicate" in quirk.name else 20
    assert any(
        audited(simulate(device, values, inputs, faults=[quirk.name]), strict=quirk.strict).findings
        for values, inputs in rounds(device, 4, 200, group=quirk.group, size=size, strict=quirk.strict)
    )


@pytest.mark.parametrize(
    ("device", "name"),
    [("usbcan", "variable-at-obeyed"), ("can316", "record-escape"), ("can316", "segment-empty-last")],
)
def test_a_fault_that_takes_one_scenario_to_provoke_is_found_in_its_recording(device, name, tmp_path):
    recording, only = tmp_path / "run.pcapng", fault_named(device, name).shown_by
    assert canproof("check", device, "--fault", name, "--only", only, "--record", recording).returncode == 1
    assert canproof("audit", recording).returncode == 1


@pytest.mark.parametrize(
    ("device", "name"), [("usbcan", "variable-split-read"), ("can316", "record-brs-forced")]
)
def test_a_former_fault_that_no_clause_forbids_can_still_be_named(device, name):
    assert fault_named(device, name) in VARIANTS[device]


@pytest.mark.parametrize("device", DEVICES)
def test_noise_on_the_host_side_is_no_finding(device):
    pick = random.Random(5)
    for values, inputs in rounds(device, 5, 40):
        noisy = []
        for item in inputs:
            if isinstance(item, bytes) and pick.random() < 0.2:
                at = pick.randrange(len(item))
                item = pick.choice(
                    [item[:at], item[at:], item[:at] + pick.randbytes(1) + item[at + 1 :], item * 2]
                )
            noisy += [item] if item != b"" else []
        assert audited(simulate(device, values, noisy)).findings == [], values
