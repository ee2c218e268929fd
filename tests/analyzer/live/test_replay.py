"""``canproof replay``: playing, verifying, and saving scenarios."""

import json
import tracemalloc
from dataclasses import replace
from itertools import pairwise

import pytest

from analyzer.core.spool import Spool
from analyzer.devices.adapter import settings_command
from analyzer.devices.unit import Description
from analyzer.emulator import Emulator
from analyzer.links import open_can
from analyzer.live import playing, verify
from analyzer.live.playing import Cue, Playback, looped
from analyzer.live.playlist import Choice, Playlist, retimed
from analyzer.live.recorded import Recorded, acknowledged, with_directions, within
from analyzer.offline import BusFrame, Chunk
from dissectors import Frame
from dissectors.framings.standard import encode_record
from dissectors.framings.usbcan import encode_fixed, encode_variable
from tests.live_support import START, Pty, entries, needs_ptys, saved, simulate
from tests.support import canproof, settings_of

FRAMES = [Frame(0x400 + n % 2, bytes([n, 7])) for n in range(8)]
ON_BUS = [BusFrame(START + n / 100, frame) for n, frame in enumerate(FRAMES)]
STORED = bytes.fromhex("aa5510017856341225")


def played(log, sides, framing=None, fastest=False, **choice):
    playlist = Playlist(
        Recorded(log), Choice(**choice), Description(None, framing, {}).resolve(), print, fastest=fastest
    )
    return list(playlist.cues(sides)), playlist.left_out


def items(*arguments, **options):
    return [cue.item for cue in played(*arguments, **options)[0]]


@pytest.fixture
def candump(tmp_path):
    path = tmp_path / "bus.log"
    path.write_text("".join(f"({entry.time:.6f}) can0 {entry.frame}\n" for entry in ON_BUS))
    return path


def test_host_bytes_keep_their_writes_and_their_damage():
    data = b"".join(map(encode_variable, FRAMES)) + b"\xaa\xc2junk"
    log = [Chunk(START + at, data[at : at + 5], True) for at in range(0, len(data), 5)]
    assert items(log, ["host"], "usbcan") == items(log, ["host"]) == [chunk.data for chunk in log]


def test_host_bytes_are_framed_anew_for_another_target():
    log = [Chunk(entry.time, encode_variable(entry.frame), False) for entry in ON_BUS]
    assert items(log, ["host"], "usbcan-fixed") == list(map(encode_fixed, FRAMES))
    assert items(log, ["host"], "standard") == [encode_record(frame, False) for frame in FRAMES]
    assert items(log, ["can"]) == FRAMES


def test_filters():
    assert items(ON_BUS, ["can"], ids=["401"]) == FRAMES[1::2]
    assert items(within(ON_BUS, "+0.02", "+0.04"), ["can"]) == FRAMES[2:5]


def test_of_a_recording_only_the_stimulus_is_played():
    stimulus = [FRAMES[0], encode_variable(FRAMES[1]), FRAMES[2]]
    log = simulate("usbcan", {}, stimulus)
    assert items(log, ["host", "can"], "usbcan") == stimulus
    assert items(log, ["can"]) == stimulus[::2]
    assert items(log, ["can"], direction="both") == FRAMES[:3]


def test_what_cannot_or_must_not_be_played_is_counted():
    cues, left_out = played([Chunk(START, STORED + encode_variable(FRAMES[0]), True)], ["host"])
    assert ([cue.item for cue in cues], left_out.total()) == ([encode_variable(FRAMES[0])], 1)
    cues, left_out = played([*ON_BUS, BusFrame(START + 1, Frame.parse("123##111"))], ["host"], "usbcan")
    assert (len(cues), dict(left_out)) == (8, {"the adapter has no CAN FD": 1})


def test_scaling_gaps_and_loops():
    cues = [Cue(time, b"x") for time in (10.0, 12.0, 11.0, 111.0)]
    assert [cue.time for cue in retimed(cues, 2.0, None)] == [0, 1, 1, 51]
    assert [cue.time for cue in looped(lambda: retimed(cues, 1.0, 5.0), 2, 10.0)] == [
        0,
        2,
        2,
        7,
        10,
        12,
        12,
        17,
    ]


def test_deadlines_are_absolute_and_holds_are_kept(monkeypatch):
    class SlowPorts:
        clock, times = 0.0, []

        def put(self, item):
            self.times.append(self.clock)
            self.clock += 0.025 if item == b"stall" else 0.001
            return self.times[-1]

        def take(self, timeout):
            self.clock += max(0, timeout) + 1e-6
            return []

    ports = SlowPorts()
    monkeypatch.setattr(playing, "now", lambda: ports.clock)
    monkeypatch.setattr(
        playing, "sleep_until", lambda moment: setattr(ports, "clock", max(ports.clock, moment))
    )
    Playback(ports, list).play(Cue(n / 100, b"stall" if n == 1 else b"x", 0.004) for n in range(100))
    times = [time - ports.times[0] for time in ports.times]
    assert times[5:] == pytest.approx([n / 100 for n in range(5, 100)])
    assert min(b - a for a, b in pairwise(times)) == pytest.approx(0.004)


def test_at_full_speed_frames_are_a_bus_time_apart():
    assert all(0.00014 < cue.hold < 0.0002 for cue in played(ON_BUS, ["host"], "usbcan", fastest=True)[0])


@needs_ptys
def test_a_candump_log_goes_out_through_an_adapter(candump, tmp_path):
    with Emulator("usbcan") as emulator, open_can(emulator.can) as node:
        words = ["--host", emulator.host, "--framing", "usbcan", "--loop", 2, "--speed", 0.5]
        assert canproof("replay", candump, *words, "--record", tmp_path / "r").returncode == 0
        assert [node.receive(5) for _ in range(16)] == FRAMES * 2
    times = [entry.time for entry in entries(tmp_path / "r") if isinstance(entry, Chunk)]
    assert times[-1] - times[0] > 0.2


@needs_ptys
def test_a_bad_request_sends_nothing(candump):
    with Pty() as unit:
        for words, message in ([], "--framing"), (["--verify", "--framing", "usbcan"], "nothing to verify"):
            done = canproof("replay", candump, "--host", unit.name, *words)
            assert (done.returncode, message in done.stderr, unit.read()) == (2, True, b""), done.stderr


def test_a_file_in_no_known_format_is_not_played(tmp_path):
    (tmp_path / "letter.txt").write_text("Dear reader, this is no log.\n")
    done = canproof("replay", tmp_path / "letter.txt", "--host", "loop://")
    assert (done.returncode, "no known format" in done.stderr) == (2, True)


STIMULUS = [
    FRAMES[0],
    encode_record(Frame(0x1800, b"\1", extended=True), False),
    encode_record(FRAMES[1], False),
]
STANDARD = {"mode": "standard"}


@pytest.mark.parametrize("faults, kinds", [([], []), (["record-id-bit-11"], ["altered"])])
def test_verify_compares_the_answers(tmp_path, faults, kinds):
    file = saved(tmp_path / "r.pcapng", simulate("can316", STANDARD, STIMULUS))
    with Emulator("can316", STANDARD, faults=faults) as emulator:
        done = canproof(
            "replay", file, "--host", emulator.host, "--can", emulator.can, "--verify", "--json", "-"
        )
    assert ([f["kind"] for f in json.loads(done.stdout)["findings"]], done.returncode) == (kinds, len(kinds))


def test_verify_plays_bytes_in_the_other_format_as_they_were(tmp_path):
    stimulus = [encode_fixed(FRAMES[0]), 0.2, encode_variable(FRAMES[1])]
    file = saved(tmp_path / "r.pcapng", simulate("usbcan", {}, stimulus))
    with Emulator("usbcan") as emulator:
        done = canproof("replay", file, "--host", emulator.host, "--can", emulator.can, "--verify")
    assert done.stdout == "2 played; answers as recorded: 1; no findings\n"


def numbered(count):
    return [Frame(n % 0x800, n.to_bytes(4)) for n in range(count)]


def test_verify_compares_long_recordings_a_window_at_a_time(monkeypatch):
    monkeypatch.setattr(verify, "WINDOW", 64)
    frames = numbered(1000)
    log = simulate("can316", STANDARD, frames)
    answers = [entry for entry in log if isinstance(entry, Chunk)]
    answers[900:900] = [replace(answers[900], data=b"\xff" * 13)] * 300
    answers.insert(703, answers.pop(700))
    del answers[300:500], answers[47]
    unit = Description().over(log[0].details).resolve()
    verification = verify.Verification(log, ["host"], unit, 1.0)
    verification.deliver(answers)
    comparison = verification.compare(
        Spool(Cue(START + 1 + n / 100, frame) for n, frame in enumerate(frames))
    )
    assert (comparison.same, comparison.counts) == (798, {"lost": 201, "reordered": 1, "invented": 300})
    assert next(comparison.findings()).input == frames[47]


def test_a_silent_span_keeps_the_adapter_s_commands_however_they_are_written():
    command, frame = settings_command(settings_of("usbcan", {})), encode_variable(FRAMES[0])
    writes = [frame + command[:2], command[2:] + frame, command[:-1] + bytes([command[-1] ^ 1])]
    log = simulate("usbcan", {"can_mode": "silent"}, [FRAMES[1], *writes])
    assert [e.data for e in acknowledged(Recorded(log), print) if isinstance(e, Chunk)] == [command]


def test_a_listener_s_frames_get_their_directions_in_every_window(monkeypatch):
    monkeypatch.setattr("analyzer.live.recorded.PART_SIZE", 50)
    monkeypatch.setattr("analyzer.live.recorded.WINDOW_SIZE", 200)
    log = simulate(
        "can316", STANDARD, [encode_record(f, False) if f.id % 3 else f for f in numbered(600)], gap=0.1
    )
    heard = Recorded(replace(entry, sent=None) if isinstance(entry, BusFrame) else entry for entry in log)
    assert list(with_directions(heard, Description())) == log


def test_memory_does_not_grow_with_the_file(monkeypatch):
    monkeypatch.setattr("analyzer.core.spool._IN_MEMORY", 1)
    monkeypatch.setattr("analyzer.live.playlist.BLOCK_SIZE", 200)

    def peak(count):
        tracemalloc.start()
        try:
            log = Recorded(BusFrame(START + n, FRAMES[n % 8]) for n in range(count))
            cues = Spool(
                Playlist(log, Choice(), Description(None, "usbcan", {}).resolve(), print).cues(["host"])
            )
            assert sum(1 for _ in looped(lambda: retimed(cues, 1.0, None), 2, 0.0)) == 2 * count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(100)  # for the imports and caches
    assert peak(10_000) < 400_000  # the entries alone would take a megabyte in a list


def test_verify_refuses_a_change_of_settings_that_it_cannot_make(tmp_path):
    later = simulate("can316", {}, [b"\1"])
    for entry in later:
        entry.time += 10
    file = saved(tmp_path / "r.pcapng", simulate("can316", STANDARD, STIMULUS) + later)
    done = canproof("replay", file, "--host", "loop://", "--can", "virtual:x", "--verify")
    assert (done.returncode, "--configure-command" in done.stderr) == (2, True)


@pytest.mark.parametrize("expect, sound, faulty", [("lawful", 0, 1), ("recorded", 1, 0)])
def test_a_fault_in_a_capture_becomes_a_scenario(tmp_path, expect, sound, faulty):
    stimulus = [Frame(1), 0.5, *STIMULUS, STIMULUS[1][:6], 0.2, FRAMES[2]]
    file = saved(
        tmp_path / 'odd "name".pcapng', simulate("can316", STANDARD, stimulus, faults=["record-id-bit-11"])
    )
    scenario = tmp_path / "field.toml"
    words = ["replay", file, "--since", "+1.2", "--save-scenario", scenario, "--expect", expect]
    assert canproof(*words).returncode == 0
    assert "001#" not in scenario.read_text()
    assert canproof("check", "can316", "--scenarios", scenario).returncode == sound
    assert (
        canproof("check", "can316", "--scenarios", scenario, "--fault", "record-id-bit-11").returncode
        == faulty
    )
    assert canproof(*words).returncode == 2
