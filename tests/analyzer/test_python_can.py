"""The python-can interface, opened through python-can as its users do."""

import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import can
import cantools
import pytest

from analyzer.emulator import Emulator
from analyzer.links import open_can
from dissectors import Frame
from dissectors.framings.standard import encode_record
from dissectors.framings.usbcan import encode_fixed, encode_variable
from tests.live_support import Pty, needs_ptys

CLASSIC = list(
    map(Frame.parse, ["123#AA55AA55", "1FFFFFFF#0102030405060708", "000#", "7FF#R8", "00000001#R"])
)
FD = list(map(Frame.parse, ["123##1" + "5A" * 64, "01234567##0" + "01" * 12]))
GOOD = b"".join(map(encode_variable, CLASSIC[:3]))


def bus_at(channel, **options):
    return can.Bus(channel, "canproof", ignore_config=True, **options)


def received(bus, count):
    return [Frame.from_message(bus.recv(10)) for _ in range(count)]


@contextmanager
def adapter(**options):
    with Pty() as unit, bus_at(unit.name, configure=False, **options) as bus:
        yield unit, bus


@pytest.mark.parametrize(
    "device, settings, options",
    [
        ("usbcan", {}, {"framing": "usbcan", "bitrate": 250_000}),
        ("usbcan", {}, {"framing": "usbcan-fixed"}),
        ("can316", {"mode": "standard"}, {"framing": "standard"}),
        ("can316", {"mode": "standard", "fd": True}, {"fd": True}),
        ("can315", {"mode": "standard"}, {}),
        ("can315", {"mode": "standard", "socket_a": "udp-server", "fd": True}, {"framing": "standard-fd"}),
    ],
)
def test_frames_cross_a_unit_both_ways(device, settings, options):
    frames = CLASSIC + FD * settings.get("fd", False)
    with (
        Emulator(device, settings) as emulator,
        open_can(emulator.can) as node,
        bus_at(emulator.host, **options) as bus,
    ):
        for frame in frames:
            bus.send(frame.to_message(), timeout=10)
        assert [node.receive(10) for _ in frames] == frames
        for frame in frames:
            node.send(frame)
        assert received(bus, len(frames)) == frames
        assert (bus.protocol is can.CanProtocol.CAN_FD) == settings.get("fd", False)


@needs_ptys
@pytest.mark.parametrize(
    "noise",
    [
        b"\xaa\x55",
        b"\xaa\xc8\x23\x01\x11\x22",
        b"\xaa\xc9\x23\x01" + bytes(9) + b"\x55",
        b"\xaa\xc2\x03\x01\x11\x22",
        b"\xaa\x55\x10\xff",
    ],
    ids=["stray aa 55", "cut frame", "DLC 9", "end byte lost", "like a long command"],
)
def test_bad_bytes_cost_no_good_frame(noise):
    with adapter() as (unit, bus):
        unit.write(noise + GOOD)
        assert received(bus, 3) == CLASSIC[:3]
        unit.write(noise + encode_variable(CLASSIC[2]))
        assert (received(bus, 1), bus.recv(0.05)) == ([CLASSIC[2]], None)
        assert bus.faults.total() >= 2


@needs_ptys
def test_either_format_and_either_remote_frame_is_read():
    with adapter() as (unit, bus):
        unit.write(encode_fixed(CLASSIC[0]) + b"\xaa\xd8\xff\x07\x55" + encode_variable(CLASSIC[3]))
        assert received(bus, 3) == [CLASSIC[0], CLASSIC[3], CLASSIC[3]]


@needs_ptys
def test_half_a_frame_outlives_a_time_out():
    with adapter() as (unit, bus):
        unit.write(b"\xaa")
        start = time.perf_counter()
        assert bus.recv(0.2) is None and 0.19 < time.perf_counter() - start < 5
        assert bus.recv(0) is None
        unit.write(GOOD[1:])
        assert received(bus, 3) == CLASSIC[:3]


@needs_ptys
def test_writes_are_paced_by_bus_time_and_a_send_can_time_out():
    with adapter(bitrate=5000) as (unit, bus):
        start = time.perf_counter()
        for _ in range(5):
            bus.send(CLASSIC[1].to_message())
        assert time.perf_counter() - start > 4 * 131 / 5000
        with pytest.raises(can.CanTimeoutError):
            for _ in range(100):
                bus.send(CLASSIC[1].to_message(), timeout=0)
        assert unit.read().startswith(encode_variable(CLASSIC[1]) * 5)


@needs_ptys
def test_a_port_that_takes_nothing_times_out():
    with Pty() as unit, bus_at(unit.name, fd=True, bitrate=1_000_000, baudrate=230_400) as bus:
        import termios

        termios.tcflow(unit.far, termios.TCOOFF)
        with pytest.raises(can.CanTimeoutError):
            bus.send(FD[0].to_message(), timeout=0.1)
        termios.tcflow(unit.far, termios.TCOON)
        bus.send(FD[1].to_message(), timeout=10)
        assert unit.read(138) == b"".join(encode_record(frame, True) for frame in FD)


@needs_ptys
@pytest.mark.parametrize(
    "message",
    [FD[0].to_message(), can.Message(data=bytes(9)), can.Message(arbitration_id=0x800, is_extended_id=False)],
)
def test_a_frame_that_the_unit_cannot_send_is_refused(message):
    with adapter() as (unit, bus), pytest.raises(can.CanOperationError):
        try:
            bus.send(message)
        finally:
            assert unit.read() == b""


def test_a_gateway_s_prefix_backlog_and_hanging_up():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        bus_at(f"tcp://127.0.0.1:{server.getsockname()[1]}") as bus,
    ):
        with server.accept()[0] as unit:
            unit.sendall(
                b"register"
                + b"".join(encode_record(frame, False) for frame in CLASSIC * 40)
                + b"Sorry,Limited"
            )
        assert received(bus, 200) == CLASSIC * 40
        with pytest.raises(can.CanOperationError, match="closed"):
            bus.recv(10)


@needs_ptys
def test_its_own_frames_come_back_if_asked_for():
    with adapter(receive_own_messages=True) as (_, bus):
        bus.send(CLASSIC[0].to_message())
        message = bus.recv(1)
    assert (Frame.from_message(message), message.is_rx) == (CLASSIC[0], False)


def test_what_cannot_be_opened_says_why():
    with pytest.raises(can.CanInitializationError, match="no such port"):
        bus_at("no-such-port")
    with pytest.raises(ValueError, match="bitrate"):
        bus_at("loop://", bitrate=123)


def test_filters_notifier_and_cantools():
    text = 'VERSION ""\nBO_ 291 Engine: 2 X\n SG_ Speed : 0|16@1+ (0.5,0) [0|0] "rpm" X\n'
    database, reader = cantools.database.load_string(text, "dbc"), can.BufferedReader()
    with (
        Emulator("usbcan") as emulator,
        open_can(emulator.can) as node,
        bus_at(emulator.host, can_filters=[{"can_id": 0x123, "can_mask": 0x7FF}]) as bus,
        can.Notifier(bus, [reader], timeout=0.05),
    ):
        node.send(Frame(0x124))
        node.send(Frame(0x123, b"\x10\x00"))
        message = reader.get_message(10)
    assert database.decode_message(message.arbitration_id, message.data) == {"Speed": 8.0}


def test_python_can_s_own_player_drives_it(tmp_path):
    (tmp_path / "a.log").write_text(
        "".join(f"({n / 100:.6f}) can0 {frame}\n" for n, frame in enumerate(CLASSIC[:3]))
    )
    with Emulator("can316", {"mode": "standard"}) as emulator, open_can(emulator.can) as node:
        words = [
            "--bus-kwargs",
            "framing=standard",
            "-i",
            "canproof",
            "-c",
            emulator.host,
            tmp_path / "a.log",
        ]
        subprocess.run([sys.executable, "-m", "can.player", *words], check=True, capture_output=True)
        assert [node.receive(10) for _ in range(3)] == CLASSIC[:3]
