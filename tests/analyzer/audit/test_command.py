"""``canproof audit`` on files."""

import json
import random
from dataclasses import replace
from datetime import datetime

import pytest

from analyzer.audit.sources import TwoLogs
from analyzer.errors import InputError
from analyzer.offline import BusFrame, Chunk
from dissectors import Frame
from dissectors.framings.standard import encode_record
from tests.live_support import audited, saved, simulate
from tests.support import canproof

FRAMES = [Frame(0x100 + n, bytes([n, 1, 2, 3, 4, n])) for n in range(40)]


@pytest.fixture
def log():
    inputs = [encode_record(frame, False) if n % 2 else frame for n, frame in enumerate(FRAMES)]
    return simulate("can316", {"mode": "standard"}, inputs)


def without(log, frame):
    return [entry for entry in log if getattr(entry, "data", b"") != encode_record(frame, False)]


@pytest.mark.parametrize(
    "device, group", [("usbcan", "fixed"), ("can316", "header-tail"), ("can315", "mode")]
)
def test_what_check_records_of_the_sound_emulator_has_no_finding(tmp_path, device, group):
    assert (
        canproof(
            "check",
            device,
            "--only",
            group,
            "--exclude=*-ids",
            "--exclude=*-id",
            "--record",
            tmp_path / "r.pcapng",
        ).returncode
        == 0
    )
    done = canproof("audit", tmp_path / "r.pcapng")
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "no findings"), done.stdout


def test_a_finding_has_time_and_bytes_and_exit_status_1(tmp_path, log):
    done = canproof(
        "audit", saved(tmp_path / "r.pcapng", without(log, FRAMES[10])), "--json", tmp_path / "r.json"
    )
    report = json.loads((tmp_path / "r.json").read_text())
    moment = next(entry.time for entry in log if getattr(entry, "frame", None) == FRAMES[10])
    assert (done.returncode, report["format"], report["verdict"], report["counts"]["lost"]) == (
        1,
        1,
        "fail",
        1,
    )
    assert f"{moment:.6f}  to-host  lost\n    in        10A#0A010203040A\n" in done.stdout
    assert report["findings"][0]["expected"] == ["06 00 00 01 0A 0A 01 02 03 04 0A 00 00"]
    assert report["ways"]["to-can"]["latency"]["p99"] == pytest.approx(0.0004, abs=2e-6)


@pytest.mark.parametrize("offset", ["-3600.5", "auto"])
def test_a_log_of_each_side_with_an_offset(tmp_path, log, offset):
    lines = []
    for entry in (entry for entry in without(log, FRAMES[10]) if isinstance(entry, Chunk)):
        stamp = datetime.fromtimestamp(entry.time).strftime("%Y/%m/%d %H:%M:%S.%f")
        lines += [f"{'>' if entry.sent else '<'} {stamp}  length=13 from=0 to=12", " " + entry.data.hex(" ")]
    (tmp_path / "host.log").write_text("\n".join(lines) + "\n")
    frames = [f"({e.time + 3600.5:.6f}) can0 {e.frame}\n" for e in log if isinstance(e, BusFrame)]
    (tmp_path / "can.log").write_text("".join(frames))
    words = [
        "audit",
        tmp_path / "can.log",
        tmp_path / "host.log",
        "--device",
        "can316",
        "--set",
        "mode=standard",
    ]
    done = canproof(*words, "--offset", offset, "--json", "-")
    assert [(f["kind"], f["input"]) for f in json.loads(done.stdout)["findings"]] == [
        ("lost", str(FRAMES[10]))
    ]
    done = canproof(*words)
    assert (done.returncode, "--offset" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    "keep, words, message",
    [
        (Chunk, [], "no CAN frames"),
        (object, ["--set", "mdoe=standard"], "did you mean mode"),
        (object, ["--device", "usbcan"], "it is of the can316"),
        (object, ["--offset", "1"], "two logs"),
    ],
)
def test_what_cannot_be_audited_is_refused(tmp_path, log, keep, words, message):
    file = saved(tmp_path / "r.pcapng", [log[0], *(entry for entry in log[1:] if isinstance(entry, keep))])
    done = canproof("audit", file, *words)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr


def test_a_side_that_was_recorded_but_silent_is_audited(tmp_path, log):
    frames = [entry for entry in log if isinstance(entry, BusFrame) and entry.sent]
    assert canproof("audit", saved(tmp_path / "a", [log[0], *frames, log[-1]])).stdout.endswith("20 lost\n")
    assert "no host bytes" in canproof("audit", saved(tmp_path / "b", frames)).stderr


def test_logs_that_start_and_stop_at_different_times_give_no_finding(log):
    host = [entry for entry in log if isinstance(entry, Chunk)][8:]
    bus = [entry for entry in log if isinstance(entry, BusFrame)][:-8]
    report = audited(TwoLogs([("host", host), ("bus", bus)], 0.0).entries(), two_logs=True)
    assert (report.findings, report.ways["to-can"].paired) == ([], 12)
    assert [s["audited"] for s in report.stretches] == [False, True, False]


def test_any_bytes_under_any_settings_give_a_report():
    pick = random.Random(1)
    units = [("usbcan", {}), ("usbcan", {"format": "fixed", "can_mode": "loopback"})]
    modes = ("transparent", "transparent-id", "standard", "modbus", "header-tail")
    units += [
        (d, {"mode": mode, "fd": fd}) for d in ("can316", "can315") for mode in modes for fd in (False, True)
    ]
    for device, values in units * 6:
        log = simulate(device, values, [])[:1]
        for _ in range(60):
            data = bytes(
                pick.choice(b"\xaa\x55\xc1\x01\x00\x81\xff\x04\x12\xd2") for _ in range(pick.randrange(1, 30))
            )
            moment, sent = (
                log[-1].time + pick.choice([0, 0.001, 0.2, -0.01]),
                pick.choice([True, False, None]),
            )
            frame = Frame(pick.randrange(3), data[: pick.randrange(9)], fd=pick.random() < 0.3)
            frame = (
                replace(frame, data=b"", fd=False, remote=True, remote_length=2) if data[0] == 0xD2 else frame
            )
            log.append(Chunk(moment, data, sent) if pick.random() < 0.5 else BusFrame(moment, frame, sent))
        report = audited(log, strict=pick.random() < 0.3)
        assert report.findings and json.dumps(report.as_json(), allow_nan=False)


def test_a_capture_without_times_is_refused():
    with pytest.raises(InputError, match="no times"):
        audited([BusFrame(None, FRAMES[0])])
