"""``--timing real``. Times are checked from below only, so a busy computer cannot fail these."""

import socket
import time

import pytest

from analyzer.emulator import Emulator
from analyzer.emulator.real_timing import RESTART_TIME
from analyzer.links import open_can, open_host
from dissectors import Frame
from dissectors.framings.usbcan import encode_variable
from tests.bench import bad, chosen, read_exactly, results
from tests.support import canproof


def frames(bus, quiet=0.5):
    return list(iter(lambda: bus.receive(quiet), None))


def test_bytes_take_their_time_on_the_line_in_both_directions():
    settings = {"baud": 1200, "bitrate": 1_000_000}
    with (
        Emulator("can316", settings, timing="real") as unit,
        open_host(unit.host) as host,
        open_can(unit.can) as bus,
    ):
        start = time.monotonic()
        host.write(bytes(range(48)))
        assert bus.receive(10).data == bytes(range(8))
        assert time.monotonic() - start >= 48 * 10 / 1200
        assert len(frames(bus)) == 5  # as one packet, although it was handed to the unit in pieces
        start = time.monotonic()
        for _ in range(3):
            bus.send(Frame(1, b"12345678"))
        assert read_exactly(host, 24) == b"12345678" * 3
        assert time.monotonic() - start >= 24 * 10 / 1200


def test_frames_take_their_time_on_the_bus():
    with (
        Emulator("can315", {"bitrate": 10_000}, timing="real") as unit,
        open_host(unit.host) as host,
        open_can(unit.can) as bus,
    ):
        start = time.monotonic()
        host.write(bytes(8 * 30))
        assert all(bus.receive(10) for _ in range(30))
        assert time.monotonic() - start >= 30 * 111 / 10_000


def test_the_adapter_drops_what_is_written_faster_than_the_bus_carries_it():
    burst = [Frame(number, bytes(8)) for number in range(200)]
    with (
        Emulator("usbcan", {"bitrate": 10_000}, timing="real") as unit,
        open_host(unit.host) as host,
        open_can(unit.can) as bus,
    ):
        time.sleep(0.1)
        host.write(b"".join(map(encode_variable, burst)))
        came = frames(bus)
    assert came[:16] == burst[:16]
    assert len(came) < 150


def test_a_frame_waits_until_a_node_acknowledges_it():
    with Emulator("usbcan", timing="real") as unit, open_host(unit.host) as host:
        host.write(encode_variable(Frame(0x123, b"\x11")))
        time.sleep(0.3)
        address = unit.can.rpartition("/")[2].split(":")
        with socket.create_connection((address[0], int(address[1])), timeout=10) as node:
            node.sendall(b"O\r")
            heard = b""
            while b"t123111\r" not in heard:
                heard += node.recv(100)
            time.sleep(0.1)
            node.sendall(b"V\r")
            while b"V" not in heard:
                heard += node.recv(100)
    assert heard.count(b"t123111\r") == 1


def test_a_silent_unit_converts_every_repeat_until_the_frame_is_withdrawn():
    frame = Frame(0x123, b"\x11")
    with (
        Emulator("usbcan", {"can_mode": "silent"}, timing="real") as unit,
        open_host(unit.host) as host,
        open_can(unit.can) as bus,
    ):
        bus.send(frame)
        assert read_exactly(host, 60)[:60] == encode_variable(frame) * 10
        bus.withdraw()
        end = time.monotonic() + 20
        while host.read(0.3):
            assert time.monotonic() < end


def test_a_restart_takes_time_and_a_frame_sent_meanwhile_arrives_after_it():
    with Emulator("can316", timing="real") as unit, open_host(unit.host) as host, open_can(unit.can) as bus:
        start = time.monotonic()
        unit.configure({"with_info": True})
        bus.send(Frame(1, b"hi"))
        assert read_exactly(host, 3) == b"\x02hi"
        assert time.monotonic() - start >= RESTART_TIME


@pytest.mark.parametrize(
    ("device", "only"),
    [
        ("usbcan", ["example-*", "usbcan/mode", "wrong-end-byte"]),
        ("can316", ["example-*", "can316/packet", "gateway/write-one-and-read"]),
        ("can315", ["can315/registration", "can315/cache", "standard/example-*"]),
    ],
)
def test_the_sound_emulator_passes(device, only):
    found = results({"device": device, "timing": "real"}, chosen(device, *only))
    assert (bad(found), sum(result.verdict == "pass" for result in found) >= 10) == ({}, True)


def test_an_unknown_timing_is_refused():
    for command in ("emulate", "check"):
        done = canproof(command, "usbcan", "--timing", "slow")
        assert (done.returncode, "instant" in done.stderr, "Traceback" in done.stderr) == (2, True, False)
