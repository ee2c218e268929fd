"""Several files, or a folder, as one stream."""

import gzip
import json
import random
import socket
from dataclasses import replace
from itertools import pairwise

import pytest
from scapy.layers.inet import IP, TCP

from analyzer.errors import InputError
from analyzer.live.capture_file import CaptureFile, Rotation
from analyzer.offline import BusFrame, Chunk, Note
from dissectors import Frame
from dissectors.framings.standard import encode_record
from dissectors.framings.usbcan import encode_variable
from tests.live_support import simulate
from tests.offline_support import FILES, Result, candump_log, pcap, random_frames
from tests.support import canproof

FRAMES = list(random_frames(300))
TEXTS = list(map(str, FRAMES))
STREAM = b"".join(map(encode_variable, FRAMES))
START = 1_700_000_000
SETTINGS = Note(START, "settings", {"device": "usbcan", "framing": "usbcan", "settings": {}})


def captured(path, entries, size=None):
    """The files that `capture` writes."""
    file = CaptureFile(path, Rotation(size))
    file.write(entries)
    file.close()
    return list(file.paths)


def reads(data, start=START, sent=False):
    return [Chunk(start + at / 1e4, data[at : at + 7], sent) for at in range(0, len(data), 7)]


def split(folder, data, cuts, name="part{}"):
    for number, (first, end) in enumerate(pairwise([0, *cuts, len(data)]), 1):
        (folder / name.format(number)).write_bytes(data[first:end])
    return folder


def test_a_rotation_reads_as_the_capture_in_one_file_does(tmp_path):
    [whole] = captured(tmp_path / "whole.pcapng", [SETTINGS, *reads(STREAM)])
    paths = captured(tmp_path / "bus.pcapng", [SETTINGS, *reads(STREAM)], 2000)
    assert len(paths) > 10 and any(Result(path).faults for path in paths)
    random.Random(1).shuffle(paths)
    together, alone = Result(paths), Result(whole)
    assert (together.frames, together.faults) == (TEXTS, [])
    assert [together.column(name) for name in ("time", "kind")] == [
        alone.column(name) for name in ("time", "kind")
    ]


def test_settings_that_a_tapped_command_changed_cut_no_frame(tmp_path):
    file, chunks = CaptureFile(tmp_path / "bus.pcapng", Rotation(2000)), reads(STREAM)
    file.write([SETTINGS])
    for number, chunk in enumerate(chunks):
        file.remember(replace(SETTINGS, details={**SETTINGS.details, "settings": {"bitrate": 1000 * number}}))
        file.write([chunk])
    file.close()
    result = Result(tmp_path)
    assert (result.frames, result.faults) == (TEXTS, [])


def test_overlapping_logs_are_read_in_turn_with_a_notice(tmp_path):
    for name, start in (("can1", START + 0.1), ("can0", START)):
        (tmp_path / f"{name}.log").write_text(candump_log(FRAMES, start, channels=(name,)))
    result = Result([tmp_path / "can1.log", tmp_path / "can0.log"])
    assert result.column("channel") == ["can0"] * 300 + ["can1"] * 300
    assert "time goes back by 0.274 s between can0.log and can1.log" in result.said


def test_a_file_missing_from_a_rotation_is_a_gap_and_makes_no_frame(tmp_path):
    captured(tmp_path / "bus.pcapng", [SETTINGS, *reads(STREAM)], 2000)[3].unlink()
    result = Result(tmp_path)
    [gap] = [fault for fault in result.faults if fault.cause == "gap"]
    assert "between bus_00003.pcapng and bus_00005.pcapng" in gap.detail
    assert set(result.frames) < set(TEXTS)


def test_no_frame_is_made_of_the_bytes_of_two_captures(tmp_path):
    frame = encode_variable(Frame.parse("123#11223344"))
    for name, data, start in (("b", STREAM + frame[:5], START), ("a", frame[5:] + STREAM, START + 60)):
        path = captured(tmp_path / f"{name}.pcapng", [replace(SETTINGS, time=start), *reads(data, start)])[0]
        path.write_bytes(path.read_bytes().replace(b'"end"', b'"xxx"'))  # as if it had been killed
    result = Result(tmp_path)
    assert (result.frames, result.causes) == (TEXTS * 2, ["cut-short", "noise"])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["raw", "candump", "asc", "csv", "hex"])
def test_a_file_that_is_split_anywhere(tmp_path, kind, seed):
    rows = list(enumerate(frame for frame in FRAMES if not frame.remote))
    texts = {
        "candump": candump_log(FRAMES),
        "asc": "date Tue Nov 14 22:13:20.000 2023\r\nbase dec  timestamps absolute\r\n"
        + "".join(
            f"{n / 100:11.6f} 1  {f.id}{'x' * f.extended}  Rx   d {f.length} {' '.join(map(str, f.data))}\r\n"
            for n, f in rows
        ),
        "csv": "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n"
        + "".join(
            f"{n},{f.id:08X},{f.extended},Rx,0,{f.length},{f.data.hex(',')}\n".lower() for n, f in rows
        ),
        "hex": "".join(f"[10:20:{n / 100:06.3f}] RX: {encode_variable(f).hex(' ')}\n" for n, f in rows),
    }
    data = texts[kind].encode() if kind in texts else STREAM
    cuts = random.Random(seed).sample(range(400, len(data)), 11)
    cuts[0] = data.index(b"\n", 400) + 1  # a piece that starts with a whole line, but has no header
    whole, result = Result(data), Result(split(tmp_path, data, sorted(set(cuts))))
    assert len(whole.frames) > 250
    assert (result.frames, result.column("time"), result.faults) == (whole.frames, whole.column("time"), [])


def test_logs_without_a_last_line_end_are_not_run_together(tmp_path):
    for number in range(3):
        (tmp_path / f"{number}.log").write_text(candump_log(FRAMES, START + number).rstrip())
    result = Result(tmp_path)
    assert (result.frames, result.faults) == (TEXTS * 3, [])


def test_a_tcp_connection_goes_on_in_the_next_capture_file(tmp_path):
    data = b"".join(encode_record(frame, False) for frame in FRAMES[:60])
    head = IP(src="192.168.0.7", dst="192.168.0.201")
    packets = [
        head / TCP(sport=8234, dport=50000, seq=at, flags="A") / data[at : at + 100]
        for at in range(0, 780, 100)
    ]
    whole, first = pcap(101, packets), pcap(101, packets[:3])
    (tmp_path / "net.pcap").write_bytes(first)
    (tmp_path / "net.pcap1").write_bytes(whole[:24] + whole[len(first) :])
    result = Result(tmp_path)
    assert (result.frames, result.faults) == (TEXTS[:60], [])


def test_a_folder_of_mixed_formats_goes_by_time_and_leaves_foreign_files_out(tmp_path):
    (tmp_path / "z.log").write_text(candump_log(FRAMES[:100]))
    (tmp_path / "y.log.gz").write_bytes(gzip.compress(candump_log(FRAMES[100:200], START + 5).encode()))
    captured(tmp_path / "x.pcapng", [BusFrame(START + 9 + n / 100, f) for n, f in enumerate(FRAMES[200:])])
    (tmp_path / "README.md").write_text(candump_log(FRAMES[:3]))
    (tmp_path / "notes.txt").write_text("The engine was cold.\n")
    (tmp_path / "photo.dat").write_bytes(random.Random(1).randbytes(5000))
    (tmp_path / "new.log").touch()
    (tmp_path / "inner").mkdir()
    result = Result(tmp_path)
    assert (result.frames, result.faults, result.format) == (TEXTS, [], "candump, recording")
    assert result.notices == [
        "left out as empty: new.log",
        "left out as no capture or log: notes.txt, photo.dat",
    ]


def test_damage_names_its_file_and_a_ruined_file_is_a_fault(tmp_path):
    (tmp_path / "1.log").write_text(candump_log(FRAMES[:100]))
    (tmp_path / "2.log").write_bytes(b"PK\x03\x04" + bytes(50))
    (tmp_path / "3.log").write_text(candump_log(FRAMES[100:], START + 5) + "(1700000009.0) can0 12#Z\n")
    result = Result(tmp_path)
    assert result.frames == TEXTS
    assert ["2.log" in result.faults[0].detail, "3.log" in result.faults[1].detail] == [True, True]
    assert [fault.line for fault in result.faults] == [None, 201]


def test_what_cannot_be_one_stream_is_refused(tmp_path):
    log = FILES / "candump.log"
    with pytest.raises(InputError, match="no capture or log in"):
        Result(tmp_path)
    for other, message in ((log, "twice"), (tmp_path / "x", "no such file"), (FILES / "signals.dbc", "dbc")):
        with pytest.raises(InputError, match=message):
            Result([log, other])
    assert "standard input" in canproof("decode", log, "-", input="").stderr


def test_a_report_never_replaces_a_log_in_the_folder(tmp_path):
    (tmp_path / "bus.log").write_text(candump_log(FRAMES))
    assert "never overwritten" in canproof("stats", tmp_path, "--json", tmp_path / "bus.log").stderr
    for _ in range(2):
        assert canproof("stats", tmp_path, "--json", tmp_path / "report.json").returncode == 0
    assert json.loads((tmp_path / "report.json").read_text())["totals"]["frames"] == 300


def test_a_report_never_replaces_a_log_that_a_wildcard_put_in_its_place(tmp_path):
    logs = [tmp_path / "1.log", tmp_path / "2.log"]
    for log in logs:
        log.write_text(candump_log(FRAMES))
    for words in ("stats", "--html"), ("stats", "--json"), ("audit", "--json"):
        assert "never replaces" in canproof(*words, *logs).stderr
    assert logs[0].read_text() == candump_log(FRAMES)


def test_a_broken_link_in_a_folder_is_a_fault(tmp_path):
    (tmp_path / "1.log").write_text(candump_log(FRAMES))
    (tmp_path / "2.log").symlink_to(tmp_path / "gone")
    result = Result(tmp_path)
    assert (result.frames, ["2.log" in fault.detail for fault in result.faults]) == (TEXTS, [True])


def test_audit_blames_no_unit_for_a_copy_of_its_traffic(tmp_path):
    frames = [Frame(0x100 + n, bytes([n])) for n in range(40)]
    for name in "a.pcapng", "a (copy).pcapng":
        captured(tmp_path / name, list(simulate("can316", {"mode": "standard"}, frames)))
    done = canproof("audit", tmp_path)
    assert (done.returncode, done.stdout, "audit them separately" in done.stderr) == (2, "", True)


def test_audit_takes_a_rotation_or_several_files_of_each_side(tmp_path):
    frames = [Frame(0x100 + n, bytes([n, 1, 2, 3, 4, n])) for n in range(40)]
    note, *log = simulate("can316", {"mode": "standard"}, frames)
    pieces = [note]
    for entry in log:
        if not isinstance(entry, Chunk):
            pieces.append(entry)
        elif entry.data != encode_record(frames[10], False):
            pieces += [replace(entry, data=entry.data[:6]), replace(entry, data=entry.data[6:])]
    for name in ("both", "apart"):
        (tmp_path / name).mkdir()
    paths = captured(tmp_path / "both" / "r.pcapng", pieces, 5000)
    captured(tmp_path / "apart" / "host.pcapng", [e for e in pieces if not isinstance(e, BusFrame)], 3000)
    captured(tmp_path / "apart" / "bus.pcapng", [e for e in pieces if isinstance(e, BusFrame)], 1000)
    assert len(paths) > 1
    for files in (paths, [tmp_path / "apart"]):
        report = json.loads(canproof("audit", *files, "--json", "-").stdout)
        assert [(f["kind"], f["input"]) for f in report["findings"]] == [("lost", str(frames[10]))]
        assert report["ways"]["to-host"]["paired"] == 39


def test_decode_and_replay_take_a_rotation(tmp_path):
    paths = captured(tmp_path / "bus.pcapng", [SETTINGS, *reads(STREAM, sent=True)], 3000)
    done = canproof("decode", *paths, "--format", "candump", "--strict")
    assert (done.returncode, [line.split()[2] for line in done.stdout.splitlines()]) == (0, TEXTS)
    with socket.create_server(("127.0.0.1", 0)) as server:
        done = canproof("replay", tmp_path, "--host", f"tcp://127.0.0.1:{server.getsockname()[1]}")
        assert done.returncode == 0, done.stderr
        with server.accept()[0] as connection, connection.makefile("rb") as received:
            assert received.read() == STREAM


def test_a_span_that_ends_before_it_starts_gets_a_notice():
    done = canproof("decode", FILES / "candump.log", "--since", "+5", "--until", "+1")
    assert "--until is before --since" in done.stderr
