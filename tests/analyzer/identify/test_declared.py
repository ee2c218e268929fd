"""What `check` makes of settings that were left out, or declared wrongly."""

import sys

import pytest

from analyzer.emulator import Emulator
from tests.bench import check, on

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells the speed of a pty")
SOME = [f"--only={glob}" for glob in ("*lengths-to-*", "direction", "filter", "packet", "transparent-id")]
WITHOUT_AT = {"variants": ["no-at-mode"], "check_rates": True}


@pytest.mark.parametrize(
    "settings",
    [
        {"can_id": 0x123, "with_id": True, "packet_length": 601, "baud": 57_600, "bitrate": 250_000},
        {"mode": "header-tail", "header": 2, "tail": 3, "fd": True, "filter": "standard"},
        {"mode": "transparent-id", "id_offset": 2, "id_length": 3, "extended": True},
    ],
    ids=str,
)
def test_settings_that_were_left_out_are_measured(tmp_path, settings):
    with Emulator("can316", settings, **WITHOUT_AT) as unit:
        done, report = check(tmp_path, "can316", *on(unit), *SOME)
    assert done.returncode == 0, done.stdout + done.stderr
    assert report["benches"][0]["settings"].items() >= settings.items()
    assert "as measured" in report["warnings"][0]


def test_a_packet_length_that_does_not_show_is_not_assumed(tmp_path):
    with Emulator("can316", {"mode": "standard", "packet_length": 512}, **WITHOUT_AT) as unit:
        done, report = check(tmp_path, "can316", *on(unit), *SOME)
    assert done.returncode == 0, done.stdout + done.stderr
    assert any(
        "packet_length, which could not be measured" in result["detail"] for result in report["results"]
    )


def test_one_way_conversion_is_believed_if_the_unit_says_so(tmp_path):
    with Emulator("can315", {"direction": "to-host"}) as unit:
        at_port = f"at_port={unit.settings['at_port']}"
        done, report = check(tmp_path, "can315", *on(unit), "--set", at_port, *SOME)
    assert (done.returncode, report["benches"][0]["settings"]["direction"]) == (0, "to-host"), done.stderr


@pytest.mark.parametrize(
    ("declared", "true"),
    [
        ("can_id=0x124", "can_id=0x123"),
        ("fd=false", "fd=true"),
        ("with_id=false", "with_id=true"),
        ("filter=off", "filter=standard"),
        ("packet_length=1024", "packet_length=601"),
        ("mode=standard", "mode=modbus"),
    ],
)
def test_a_setting_that_is_not_as_declared_is_named(tmp_path, declared, true):
    with Emulator("can316", dict([true.split("=")])) as unit:
        done, report = check(tmp_path, "can316", *on(unit), "--set", declared)
    assert (done.returncode, report["counts"]["fail"]) == (3, 0), done.stdout + done.stderr
    assert f"{true}, not {declared}" in done.stderr
    assert f"--set {true}" in report["problem"]


def test_a_filter_list_must_be_declared_and_rightly(tmp_path):
    rates = ["--set", "bitrate=1M", "--set", "baud=230400"]
    with Emulator("can316", {"filter": "list", "filter_ids": ["321"]}) as unit:
        arguments = ["can316", *on(unit), *rates, *SOME]
        assert "--set filter=list --set filter_ids=" in check(tmp_path, *arguments)[1]["problem"]
        arguments += ["--set", "filter=list", "--set"]
        assert "passes ID 321" in check(tmp_path, *arguments, "filter_ids=322")[1]["problem"]
        assert check(tmp_path, *arguments, "filter_ids=321")[0].returncode == 0


def test_a_fault_that_looks_like_a_setting_does_not_pass_if_the_unit_has_stored_another(tmp_path):
    with Emulator("can316") as unit:
        unit._unit.settings = unit._unit.settings.replace(filter="standard")
        done, _ = check(tmp_path, "can316", *on(unit))
    assert (done.returncode, "filter=standard, not filter=off, which it has stored" in done.stderr) == (
        3,
        True,
    )


@pytest.mark.parametrize(
    ("device", "settings", "options"),
    [("usbcan", {"baud": 115_200}, []), ("can316", {"baud": 57_600}, ["--configure", "at"])],
)
def test_the_rates_of_a_unit_that_we_configure_are_found(tmp_path, device, settings, options):
    with Emulator(device, settings, check_rates=True) as unit:
        done, report = check(tmp_path, device, *on(unit), *options, "--only", "example-*", cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert [bench["settings"]["baud"] for bench in report["benches"]] == [settings["baud"]]
    assert len({result["id"] for result in report["results"]}) == len(report["results"])
