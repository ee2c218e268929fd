"""``canproof capture`` on ptys and loopback sockets."""

import io
import json
import os
import random
import select
import signal
import socket
import subprocess
import time
from contextlib import closing

import pytest
import serial

from analyzer.audit.model import Rules
from analyzer.core.clock import now
from analyzer.emulator import Emulator
from analyzer.links import open_can
from analyzer.live import soak
from analyzer.offline import BusFrame, Chunk, Note, read_frames
from dissectors import Frame
from dissectors.framings.standard import encode_record
from dissectors.framings.usbcan import encode_variable
from tests.live_support import Pty, capturing, entries, host_bytes, needs_ptys, until
from tests.support import canproof, require_tool

pytestmark = needs_ptys
FRAMES = [Frame(0x100 + n % 3, bytes([n, 0x55, 0xAA])) for n in range(30)]
STREAM = b"".join(map(encode_variable, FRAMES))


@pytest.fixture
def unit():
    with Pty() as pty:
        yield pty


@pytest.fixture
def file(tmp_path):
    return tmp_path / "c.pcapng"


def events(path):
    return [entry.event for entry in entries(path) if isinstance(entry, Note)]


def test_every_byte_is_kept_and_nothing_is_sent(unit, file):
    data = STREAM + random.Random(1).randbytes(400_000) + STREAM[:5]
    with capturing("--host", unit.name, "--framing", "usbcan", "-w", file, "--view", "scroll") as child:
        unit.write(data)
        until(lambda: host_bytes(file) == data)
        assert child.finish() == 0
    assert (host_bytes(file), unit.read()) == (data, b"")
    assert "     101  [3] 01 55 AA" in child.output.decode()


def test_the_adapter_is_set_up_when_asked(unit, file):
    with capturing("--host", unit.name, "--bitrate", "250k", "--can-mode", "silent", "-w", file) as child:
        command = unit.read(20)
        assert child.finish() == 0
    assert command.hex() == "aa5512050100000000000000000200000000001a" == host_bytes(file, sent=True).hex()


def test_a_killed_capture_opens_and_has_all_but_its_last_second(unit, file):
    with capturing("--host", unit.name, "--framing", "usbcan", "-w", file) as child:
        unit.write(STREAM)
        end = time.monotonic() + 1
        while time.monotonic() < end:
            unit.write(STREAM)
            time.sleep(0.002)
        child.kill()
        child.wait()
    assert host_bytes(file).startswith(STREAM)
    assert subprocess.run([require_tool("tshark"), "-r", file], capture_output=True).returncode == 0


def test_limits_by_count_and_time(unit, file):
    with capturing("--host", unit.name, "--framing", "usbcan", "-w", file, "--count", 7) as child:
        unit.write(STREAM)
        assert child.finish(interrupt=False) == 0
    assert [entry.frame for entry in read_frames(file)] == FRAMES[:7]
    assert (
        canproof("capture", "--host", unit.name, "-w", file, "--force", "--duration", "100ms").returncode == 0
    )
    assert host_bytes(file) == b""


def test_a_file_is_not_overwritten_unasked(unit, file):
    file.write_bytes(b"precious")
    done = canproof("capture", "--host", unit.name, "-w", file)
    assert (done.returncode, "--force" in done.stderr, file.read_bytes()) == (2, True, b"precious")


def test_rotated_files_each_stand_alone_and_the_oldest_go(unit, file):
    words = ["--host", unit.name, "--framing", "usbcan", "-w", file, "--rotate-size", "1k", "--keep", 3]
    with capturing(*words) as child:
        until(lambda: unit.write(STREAM) or not list(file.parent.glob("c_0000[12].pcapng")))
        child.finish()
    files = sorted(file.parent.iterdir())
    assert len(files) == 3 and all(events(path)[0] == "settings" for path in files)
    assert STREAM in b"".join(map(host_bytes, files)) in STREAM * 100
    assert canproof("capture", *words).returncode == 2


def test_a_pipe_carries_pcapng_as_it_happens_and_may_be_closed(unit, file):
    with capturing("--host", unit.name, "--framing", "usbcan", "-w", "-") as child:
        unit.write(STREAM)
        piped = b""
        while STREAM[-8:] not in piped:
            piped += child.stdout.read(65536)
        child.stdout.close()
        unit.write(STREAM)
        assert child.wait(20) == 0
    file.write_bytes(piped)
    assert host_bytes(file) == STREAM


def test_a_full_disk_stops_it_with_a_message_and_a_whole_file(unit, file):
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1"}
    with capturing("--host", unit.name, "-w", file, preexec_fn=limit, env=environment) as child:
        unit.write(STREAM)
        until(lambda: host_bytes(file))
        unit.write(STREAM * 10)
        assert child.finish(interrupt=False) == 3
    assert f"cannot write {file}" in child.said
    assert host_bytes(file).startswith(STREAM)
    assert canproof("decode", file, "--faults").stdout.count("file") == 0


def test_a_dropped_connection_is_marked_and_made_again(file):
    record = encode_record(FRAMES[0], False)
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(20)
        url = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        with capturing("--host", url, "--framing", "standard", "-w", file) as child:
            with server.accept()[0] as first:
                first.sendall(record + record[:6])
            with server.accept()[0] as second:
                second.sendall(record)
                until(lambda: len(host_bytes(file)) == 32)
                assert child.finish() == 0
    assert events(file) == ["settings", "start", "disconnected", "connected", "settings", "stop", "end"]
    assert canproof("decode", file, "--format", "candump").stdout.count(str(FRAMES[0])) == 2


def test_an_unplugged_port_is_marked_and_opened_again(file, tmp_path):
    link = tmp_path / "ttyUSB0"
    first, second = Pty(), Pty()
    link.symlink_to(first.name)
    with second, capturing("--host", link, "--bitrate", "500k", "-w", file) as child:
        command = first.read(20)
        link.unlink()
        first.__exit__()
        child.await_line("waiting for the host port")
        link.symlink_to(second.name)
        assert second.read(20) == command
        second.write(STREAM)
        until(lambda: host_bytes(file) == STREAM)
        assert child.finish() == 0
    assert events(file)[2:4] == ["disconnected", "connected"]


def test_a_tap_passes_both_directions_unchanged(unit, file, tmp_path):
    down, up = (random.Random(seed).randbytes(3000) for seed in (1, 2))
    with capturing("--host", unit.name, "--tap", f"pty:{tmp_path / 'tap'}", "-w", file) as child:
        with serial.Serial(str(tmp_path / "tap"), timeout=10) as program:
            program.write(down)
            assert unit.read(len(down)) == down
            unit.write(up)
            assert program.read(len(up)) == up
        assert child.finish() == 0
    assert (host_bytes(file, sent=True), host_bytes(file)) == (down, up)
    assert not (tmp_path / "tap").is_symlink()


def test_the_view_by_id_has_one_row_each(unit):
    with capturing("--host", unit.name, "--view", "ids", "--count", 30) as child:
        unit.write(STREAM)
        child.finish(interrupt=False)
    rows = [line.split() for line in child.output.decode().splitlines()[1:] if line.strip()]
    assert [(row[0], row[3], row[-3]) for row in rows] == [
        ("100", "10", "1B"),
        ("101", "10", "1C"),
        ("102", "10", "1D"),
    ]


@pytest.mark.parametrize("faults, status", [([], 0), (["record-id-bit-11"], 1)])
def test_both_sides_through_a_tap_can_be_audited(file, tmp_path, faults, status):
    own = [Frame(0x1800 + n, bytes([n] * 8), extended=True) for n in range(10)]
    with Emulator("can316", {"mode": "standard"}, faults=faults) as emulator:
        ports = ["--host", emulator.host, "--can", emulator.can, "--tap", f"pty:{tmp_path / 'tap'}"]
        with (
            capturing(*ports, "--framing", "standard", "-w", file) as child,
            open_can(emulator.can) as node,
            serial.Serial(str(tmp_path / "tap"), timeout=10) as program,
        ):
            for mine, other in zip(own, FRAMES, strict=False):
                program.write(encode_record(mine, False))
                assert node.receive(10)
                node.send(other)
                assert program.read(13) == encode_record(other, False)
            until(lambda: sum(isinstance(entry, BusFrame) for entry in entries(file)) == 20)
            child.finish()
    done = canproof("audit", file)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (
        status,
        ["no findings", "10 findings: 10 altered"][status],
    )


@pytest.mark.parametrize("faults, status", [([], 0), (["record-id-bit-11"], 1)])
def test_audit_judges_while_it_records(file, tmp_path, faults, status):
    own, report = Frame(0x1800, bytes(8), extended=True), tmp_path / "report.json"
    with Emulator("can316", {"mode": "standard"}, faults=faults) as emulator:
        words = ["--host", emulator.host, "--can", emulator.can, "--tap", f"pty:{tmp_path / 'tap'}"]
        words += ["--framing", "standard", "-w", file, "--audit", "--json", report]
        with (
            capturing(*words, start_new_session=True) as child,
            open_can(emulator.can) as node,
            serial.Serial(str(tmp_path / "tap"), timeout=10) as program,
        ):
            program.write(encode_record(own, False))
            assert node.receive(10)
            for frame in FRAMES:
                node.send(frame)
                assert program.read(13) == encode_record(frame, False)
            if faults:  # it is printed while the capture goes on
                assert select.select([child.stdout], [], [], 30)[0]
                assert b"to-can   altered" in child.stdout.readline()
            until(lambda: sum(isinstance(entry, BusFrame) for entry in entries(file)) == 31)
            os.killpg(child.pid, signal.SIGINT)  # as Ctrl-C does, to the judge's process too
            assert child.finish(interrupt=False) == status
    assert child.output.decode().splitlines()[-1] == ["no findings", "1 finding: 1 altered"][status]
    live, later = json.loads(report.read_text()), json.loads(canproof("audit", file, "--json", "-").stdout)
    assert (live["counts"], live["ways"]["to-host"]["paired"]) == (later["counts"], 30)


def test_a_judge_that_falls_behind_leaves_traffic_out_and_says_so(monkeypatch):
    monkeypatch.setattr(soak, "MAX_BACKLOG", 2000)
    screen, notices = io.StringIO(), []
    with closing(soak.Soak(Rules(), screen, notices.append)) as audit:
        audit.add([Note(now(), "settings", {"device": "can316", "framing": "standard"})])
        time.sleep(0.1)
        while len(notices) < 2:
            for frame in FRAMES[:5]:
                audit.add([BusFrame(now(), frame), Chunk(now(), encode_record(frame, False), False)])
            time.sleep(0.02)
        assert not audit.finish(None)
    assert "cannot keep up" in notices[0] and "not audited" in screen.getvalue()


@pytest.mark.parametrize(
    "words, message",
    [
        (["--audit", "--framing", "standard"], "both sides"),
        (["--audit", "--can", "virtual:x"], "--framing"),
        (["--strict"], "for --audit"),
    ],
)
def test_an_audit_that_could_show_nothing_is_refused_at_once(words, message):
    done = canproof("capture", "--host", "loop://", *words)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize(
    "words, status, message",
    [
        ([], 2, "give a port"),
        (["--host", "no-such-port"], 3, "no such port"),
        (["--host", "loop://", "--framing", "usbcna"], 2, "did you mean usbcan"),
        (["--host", "loop://", "--duration", "soon"], 2, "not a time"),
        (["--host", "loop://", "--framing", "standard", "--bitrate", "1M"], 2, "adapter"),
    ],
)
def test_bad_input_is_named_and_leaves_no_file(file, words, status, message):
    done = canproof("capture", *words, "-w", file)
    assert (done.returncode, message in done.stderr, file.exists()) == (status, True, False), done.stderr
