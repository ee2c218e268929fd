"""Files of format 1, as canproof 0.1.0 wrote or took them. Users have such files, so these are never rewritten.

Each input file is opened whole. Each JSON report is made again by the command that made it, and must still have
every key. A new format gets new files beside these.
"""

import json
import shutil
import tomllib
from pathlib import Path

import pytest

from analyzer.conformance import Bench, Session, load_scenarios
from analyzer.emulator import Emulator
from analyzer.offline import BusFrame, Chunk, Log, Note, Problem, read_frames
from tests.support import canproof

HERE = Path(__file__).parent
CHECK = "check --bench bench-emulated.toml --only standard/example-* --only standard/standard-remote-to-can"
#: The command that wrote each report. Replay gets the ports of a sound unit, which differs from the recorded one.
REPORTS = {
    "check": f"{CHECK} --json out.json",
    "audit": "audit recording.pcapng --json out.json",
    "stats": "stats recording.pcapng --json out.json",
    "replay": "replay recording.pcapng --verify --host {host} --can {can} --json out.json",
    "explore-pass": "explore can315 --set mode=standard --seed 1 --rounds 1 --json out.json",
    "explore-fail": "explore --bench bench-emulated.toml --seed 1 --duration 120 -o found.toml --json out.json",
    "explore-ramp": "explore can315 --set mode=standard --ramp --step 0.1 --json out.json",
    "bit-timing": "bit-timing 500000 --json",
}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(HERE, tmp_path / "released", ignore=shutil.ignore_patterns("__pycache__"))


def report(name, folder):
    with Emulator("can315", {"mode": "standard"}) as unit:
        done = canproof(
            *(word.format(host=unit.host, can=unit.can) for word in REPORTS[name].split()), cwd=folder
        )
    assert done.returncode in (0, 1), done.stderr
    return (folder / "out.json").read_text() if "out.json" in REPORTS[name] else done.stdout


def keys(value, path=""):
    """Such as ``/results/[]/id``. The keys under `excused` are sentences, whose wording may change."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, f"{path}/[]")}
    if isinstance(value, dict) and not path.endswith("/excused"):
        return {
            key for name, item in value.items() for key in {f"{path}/{name}", *keys(item, f"{path}/{name}")}
        }
    return set()


@pytest.mark.parametrize("name", REPORTS)
def test_a_report_still_has_every_key(name, folder):
    released, today = json.loads((HERE / f"{name}.json").read_text()), json.loads(report(name, folder))
    assert released["format"] == 1
    assert keys(released) - keys(today) == set()


def test_every_report_here_is_compared():
    assert {path.stem for path in HERE.glob("*.json")} == set(REPORTS)


def test_the_recording_is_read_whole():
    with Log(HERE / "recording.pcapng") as log:
        entries = list(log.entries())
    assert not [entry for entry in entries if isinstance(entry, Problem)]
    results = json.loads((HERE / "check.json").read_text())["results"]
    verdicts = [e.details for e in entries if isinstance(e, Note) and e.event == "verdict"]
    assert [(v["id"], v["verdict"]) for v in verdicts] == [(r["id"], r["verdict"]) for r in results]
    frames = [str(entry.frame) for entry in entries if isinstance(entry, BusFrame)]
    assert len(frames) == 16 and frames.count("12345678#1122334455667788") == 2
    assert sum(len(entry.data) for entry in entries if isinstance(entry, Chunk)) == 208


def test_the_recording_is_judged_as_it_was(folder):
    released, today = json.loads((HERE / "audit.json").read_text()), json.loads(report("audit", folder))
    assert released["findings"] and (today["counts"], today["verdict"]) == (released["counts"], "fail")


def test_decoded_records_are_read_back():
    frames = [
        [str(each.frame) for each in read_frames(HERE / f)] for f in ("records.jsonl", "recording.pcapng")
    ]
    assert frames[0] and frames[0] == frames[1]


def test_a_scenario_file_loads_and_runs():
    serial, network, flags = load_scenarios([HERE / "scenario.toml"])
    assert [(s.id, s.section, s.grade) for s in (serial, network, flags)] == [
        ("can316/released/both-ways", "1", "documented"),
        ("can315/released/both-ways", "2", "documented"),
        ("can316/released/flags", "3", "open"),
    ]
    assert (serial.manual, serial.avoid, serial.consistent) == (
        "A user's own notes",
        {"can_id": [0x123]},
        True,
    )
    assert flags.stored and flags.slow and flags.resync and flags.chatty
    assert (len(flags.lines), len(flags.cleanup), len(flags.needs["gateway_table"][0])) == (2, 1, 1)
    with Session(Bench.of(device="can315")) as session:
        result = session.run(network)
    assert (result.verdict, result.behaviours) == ("pass", ["high byte first"])


def test_a_scenario_that_explore_wrote_still_tells_the_faulty_unit_from_a_sound_one():
    [scenario] = load_scenarios([HERE / "explored.toml"])
    for bench, verdict in (
        (Bench.load(HERE / "bench-emulated.toml"), "fail"),
        (Bench.of(device="can315"), "pass"),
    ):
        with Session(bench) as session:
            assert session.run(scenario).verdict == verdict


@pytest.mark.parametrize("name", ["bench.toml", "bench-emulated.toml", "settings.toml"])
def test_a_bench_file_keeps_every_value(name):
    bench, written = Bench.load(HERE / name), tomllib.loads((HERE / name).read_text())
    settings = bench.declared().as_json()
    for key, value in written.pop("settings").items():
        assert len(settings[key]) == 1 if key == "gateway_table" else settings[key] == value, key
    assert written.pop("format") == 1 and written.pop("device").lower().endswith(bench.device)
    for key, value in written.items():
        assert bench.model_dump(mode="json")[key] == (str(HERE / value) if key == "at_map" else value), key


@pytest.mark.parametrize(
    ("words", "flags"), [([], (True, False)), (["--at-map", "at-map.toml"], (False, True))]
)
def test_a_settings_file_is_applied_through_an_at_map(words, flags):
    """The map swaps two flags, so the emulator, which keeps to the built-in map, gets them the other way round."""
    with Emulator("can316") as unit:
        done = canproof("at", "--host", unit.host, "--apply", "settings.toml", *words, cwd=HERE)
        assert done.returncode == 0, done.stderr
        assert (unit.settings["with_info"], unit.settings["with_id"], unit.settings["can_id"]) == (
            *flags,
            0x123,
        )
