"""A sound unit never fails, and a broken one never passes."""

import json

import pytest

from analyzer.conformance import Verdict, load_scenarios
from analyzer.emulator.quirks import FAULTS, VARIANTS
from tests.bench import SCENARIOS, bad, check, chosen, results


def each(table):
    """The converters share most quirks; those run on the first device that has them."""
    seen = {}
    for device, quirks in table.items():
        for quirk in quirks:
            seen.setdefault(quirk, device)
    return [pytest.param(device, quirk, id=f"{device}-{quirk.name}") for quirk, device in seen.items()]


@pytest.mark.parametrize("device", FAULTS)
def test_the_sound_emulator_passes_everything_even_strictly(device):
    found = results({"device": device}, chosen(device), strict=True, allow_stored=True)
    assert bad(found) == {}
    for result in found:
        expected = Verdict.OBSERVED if result.scenario.grade == "open" else Verdict.PASS
        assert result.verdict is (Verdict.SKIPPED if "keep-alive" in result.scenario.id else expected), (
            result.detail
        )


@pytest.mark.parametrize(("device", "fault"), each(FAULTS))
def test_each_fault_fails_a_scenario_of_its_group(device, fault):
    bench = {"device": device, "faults": [fault.name]}
    options = {"strict": fault.strict, "allow_stored": True, "allow_slow": "keep-alive" in fault.name}
    scenarios = chosen(device, f"{device}/{fault.shown_by}", volume=fault.shown_by != fault.group)
    found = results(bench, scenarios, stop_at_failure=True, **options)
    assert found[-1].verdict is Verdict.FAIL
    assert found[-1].difference or found[-1].behaviours


@pytest.mark.parametrize(("device", "variant"), each(VARIANTS))
def test_no_lawful_variant_fails(device, variant):
    found = results(
        {"device": device, "variants": [variant.name]}, chosen(device, f"{device}/{variant.shown_by}")
    )
    assert bad(found) == {}
    assert any(result.verdict is Verdict.PASS for result in found)


def test_every_group_has_a_fault():
    groups = {tuple(scenario.id.split("/")[:2]) for scenario in SCENARIOS}
    groups -= {("canet", "rates")}
    assert groups == {(device, fault.group) for device, faults in FAULTS.items() for fault in faults}


def test_a_reported_fact_fails_only_when_strict():
    bench, scenarios = {"device": "can316", "variants": ["id-4-bytes"]}, chosen("can316", "standard-id-form")
    [lenient], [strict] = results(bench, scenarios), results(bench, scenarios, strict=True)
    assert (lenient.verdict, strict.verdict) == (Verdict.OBSERVED, Verdict.FAIL)
    assert lenient.detail == "4 bytes, high byte first"


def test_an_open_point_names_the_behaviour_and_never_fails():
    bench = {"device": "can316", "variants": ["fd-tail-padded"]}
    [result] = results(bench, chosen("can316", "fd-tail-without-dlc"), strict=True)
    assert (result.verdict, result.detail) == (Verdict.OBSERVED, "a padded frame")


def test_a_unit_that_locks_up_is_restarted_for_the_next_scenario():
    bench = {"device": "can316", "faults": ["header-tail-lock-up"]}
    found = results(bench, chosen("can316", "header-tail/example-rejected", "header-tail/lengths-to-can"))
    assert [result.verdict for result in found] == [Verdict.FAIL, Verdict.PASS]


def test_a_unit_that_cannot_be_restarted_fails_once_and_the_rest_is_not_judged():
    bench = {
        "device": "can316",
        "faults": ["header-tail-lock-up"],
        "configure": "fixed",
        "settings": {"mode": "header-tail"},
    }
    found = results(bench, chosen("can316", "header-tail/example-rejected", "header-tail/lengths-to-can"))
    assert [result.verdict for result in found] == [Verdict.FAIL, Verdict.ERROR]
    assert "example-rejected" in found[1].detail


def test_late_output_is_blamed_on_the_scenario_that_caused_it(tmp_path):
    path = tmp_path / "late.toml"
    path.write_text(
        'device = "usbcan"\n'
        '[[scenario]]\nname = "culprit"\nsteps = ["send host AA C1 23 01 11 55", "expect can 123#11"]\n'
        '[[scenario]]\nname = "bystander"\nsteps = "expect quiet 400ms"\n'
    )
    bench = {"device": "usbcan", "faults": ["variable-late-duplicate"]}
    found = results(bench, load_scenarios([path]), amended=lambda result: None)
    assert [result.verdict for result in found] == [Verdict.FAIL, Verdict.PASS]


@pytest.mark.parametrize(
    "settings",
    [
        {"mode": "header-tail", "header": 1, "tail": 0, "extended": True, "can_id": 0x12345},
        {"mode": "header-tail", "header": 0x7E, "tail": 0x7E},
        {"mode": "transparent", "fd": True, "brs": True, "with_info": True, "can_id": 0x7FF},
        {"mode": "transparent-id", "id_offset": 6, "id_length": 3, "extended": True, "fd": True},
        {"mode": "modbus", "filter": "list", "filter_ids": ["001", "7FF", "00000002"]},
        {"mode": "standard", "direction": "to-host", "filter": "extended"},
    ],
    ids=str,
)
def test_fixed_settings_of_any_kind_get_a_run_with_no_false_alarm(settings):
    found = results({"device": "can316", "configure": "fixed", "settings": settings}, chosen("can316"))
    assert bad(found) == {}
    assert any(result.verdict is Verdict.PASS for result in found)
    assert all(result.detail for result in found if result.verdict is Verdict.SKIPPED)


@pytest.mark.parametrize("mode", ["transparent", "transparent-id", "standard", "modbus", "header-tail"])
def test_a_sound_unit_with_a_long_id_of_its_own_passes(mode):
    bench = {"device": "can316", "settings": {"mode": mode, "extended": True, "can_id": 0x1234567}}
    found = results(bench | {"configure": "fixed"}, chosen("can316", f"can316/{mode}/*", "direction"))
    assert bad(found) == {}
    assert any(result.verdict is Verdict.PASS for result in found)


def test_a_long_packing_time_does_not_fail_the_cache():
    assert bad(results({"device": "can315", "settings": {"pack_time": 254}}, chosen("can315", "cache"))) == {}


def test_a_quick_run_makes_twelve_changes_and_says_what_it_left_out(tmp_path):
    done, report = check(tmp_path, "can316", "--quick", "--only", "direction", "--only", "filter")
    ran = [result for result in report["results"] if result["verdict"] != "skipped"]
    left_out = [result for result in report["results"] if result["detail"].startswith("--quick")]
    assert done.returncode == 0, done.stdout
    assert len({json.dumps(result["settings"]) for result in ran}) in (12, 1 + 12)
    assert {result["id"].split("/")[1] for result in ran} == {"direction", "filter"}
    assert left_out and f"{len(left_out)}  --quick leaves it out" in done.stdout
