"""The series of messages behind volume.toml: that they hold what their titles say, and spare a sound unit."""

import sys

import pytest

from analyzer.conformance import Verdict, load_scenarios
from analyzer.conformance.language import series
from analyzer.conformance.language.step import Line
from analyzer.conformance.language.steps import Series
from analyzer.emulator import Emulator
from analyzer.emulator.quirks import FAULTS
from analyzer.emulator.quirks.quirk import Quirk, around
from analyzer.errors import InputError
from tests.bench import bad, chosen, results
from tests.support import settings_of


def rounds(kind, device="can316", count=0, **values):
    return list(series.rounds(settings_of(device, values), Series(Line("", 0, ""), kind, count)))


def both_ways(found):
    return [p.frame for each in found for p in each.on_bus], [f for each in found for f in each.frames]


def test_every_standard_id_and_every_value_of_each_byte_of_an_extended_one():
    for frames in both_ways(rounds("standard-ids", mode="standard")):
        assert [(frame.id, frame.extended) for frame in frames] == [(n, False) for n in range(2048)]
    for frames in both_ways(rounds("extended-ids", mode="standard")):
        assert len({frame.id for frame in frames if frame.extended}) == 1024
        assert [len({frame.id >> shift & 0xFF for frame in frames}) for shift in (0, 8, 16, 24)] == [
            256
        ] * 3 + [32]


@pytest.mark.parametrize("mode", ["transparent", "transparent-id", "standard", "modbus", "header-tail"])
@pytest.mark.parametrize("size", [8, 64])
def test_every_byte_value_stands_at_every_position(mode, size):
    for frames in both_ways(rounds("bytes", mode=mode, fd=size == 64)):
        for at in range(mode == "modbus", size):  # byte 0 is the segment's control byte
            assert len({frame.data[at] for frame in frames if len(frame.data) > at}) == 256


def test_the_longest_write_is_the_packet_or_one_tcp_segment():
    assert len(rounds("lengths", packet_length=600)[0].write) == 600
    assert len(rounds("lengths", "can315")[0].write) == 1448
    records = rounds("load", count=50, mode="standard", fd=True, packet_length=512)
    assert max(len(each.write) for each in records) == 7 * 69


@pytest.mark.parametrize("device", ["usbcan", "can316", "can315", "canet"])
def test_the_long_run_fits_the_time_allowed_at_the_factory_rates(device):
    found, settings = rounds("load", device, 4200), settings_of(device)
    assert min(map(len, both_ways(found))) > 4096
    assert sum(each.seconds(settings) for each in found) < 45


def test_the_ids_put_every_value_at_every_position_of_every_length():
    for frames in both_ways(rounds("standard-ids", mode="standard")):
        assert len({(len(f.data), *place) for f in frames for place in enumerate(f.data)}) == 36 * 256


@pytest.mark.parametrize("can_id", [0x65, 0x66, 0x67])
def test_the_bench_never_sends_the_id_that_the_unit_is_sending(can_id):
    theirs, ours = both_ways(rounds("load", count=20, can_id=can_id))
    assert {frame.id for frame in theirs}.isdisjoint(frame.id for frame in ours)


@pytest.mark.parametrize(
    ("device", "only"),
    [
        ("usbcan", ["fixed/every-byte-*", "keywords-*"]),
        (
            "can316",
            ["keywords-*", "fd-long-messages", "modbus/sustained-load", "transparent/many-extended-ids"],
        ),
        ("can315", ["transparent/long-messages", "110-records", "standard/sustained-load"]),
        ("canet", ["keywords-*"]),
    ],
)
def test_a_sound_unit_passes(device, only):
    found = results({"device": device}, chosen(device, *only, volume=True), allow_slow=True)
    assert {result.verdict for result in found} == {Verdict.PASS}, bad(found)


def test_the_sound_emulator_gets_a_sample_and_says_so():
    [result] = results({"device": "usbcan"}, chosen("usbcan", "4200-messages", volume=True))
    assert (result.verdict, result.detail) == (
        Verdict.PASS,
        "the first 48 rounds only; --allow-slow plays all",
    )


def test_a_failure_shows_its_round_and_not_the_thousands_before():
    bench = {"device": "usbcan", "faults": ["fixed-byte-3"]}
    [result] = results(bench, chosen("usbcan", "fixed/every-byte-everywhere", volume=True))
    assert "in round 31 of 288" in result.detail
    assert "0F 34 59 7E" in result.difference.sent and "0F 34 59 5E" in result.difference.actual
    assert not any(entry.data == "round 29 of 288" for entry in result.wire)


def test_a_series_is_skipped_if_it_would_take_minutes_or_disturb_other_nodes():
    with Emulator("can316", {"mode": "standard"}) as unit:
        bench = {"device": "can316", "host": unit.host, "can": unit.can, "unrelated_traffic": ["6E1"]}
        scenarios = chosen("can316", "standard/every-standard-id", "standard/sustained-load", volume=True)
        ids, load = results(bench | {"settings": {"mode": "standard", "baud": 600}}, scenarios)
    assert (ids.verdict, load.verdict) == (Verdict.SKIPPED, Verdict.SKIPPED)
    assert "other nodes" in ids.detail and "--allow-slow" in load.detail


def test_a_half_duplex_line_fails_nothing(monkeypatch, tmp_path):
    def talking(unit, call, data):
        unit.talks_until = (
            max(unit.now, getattr(unit, "talks_until", 0)) + len(data) * unit.settings.byte_time
        )
        call(data)

    def listening(unit, call, data):
        if unit.now - len(data) * unit.settings.byte_time >= getattr(unit, "talks_until", 0):
            call(data)

    rs485 = Quirk("rs-485", "", "", around("to_host", talking), around("from_host", listening))
    monkeypatch.setitem(FAULTS, "can316", [rs485])
    (tmp_path / "s.toml").write_text('device = "can316"\n[[scenario]]\nname = "a"\nsteps = "probe load 80"')
    scenarios = load_scenarios([tmp_path]) + chosen(
        "can316", "transparent/both-ways-*", "standard/full-*", volume=True
    )
    found = results({"device": "can316", "timing": "real", "faults": ["rs-485"]}, scenarios)
    assert [result.verdict for result in found] == [Verdict.PASS, Verdict.PASS, Verdict.SKIPPED]
    assert "RS-485" in found[-1].detail


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts a connection's segments")
def test_keep_alive_probes_are_seen(monkeypatch):
    monkeypatch.setattr("analyzer.devices.network_converter.KEEP_ALIVE_TIME", 1)
    found = results({"device": "can315"}, chosen("can315", "*-keep-alive"), allow_slow=True)
    assert [result.verdict for result in found] == [Verdict.PASS] * 2


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("load", "takes a count"),
        ("bytes 3", "nothing more"),
        ("data 00*65", "up to 64"),
        ("byts", "mean bytes"),
    ],
)
def test_a_mistaken_probe_is_named(tmp_path, step, message):
    (tmp_path / "s.toml").write_text(f'device = "can316"\n[[scenario]]\nname = "a"\nsteps = "probe {step}"')
    with pytest.raises(InputError, match=message):
        load_scenarios([tmp_path])
