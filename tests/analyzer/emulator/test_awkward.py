"""Split reads, lost bytes and status frames."""

import time

import can
import pytest

from analyzer.emulator import Emulator
from analyzer.emulator.awkward import Awkwardness, AwkwardOutput
from analyzer.errors import InputError
from analyzer.links import open_host
from dissectors import Frame
from dissectors.streams import Command, decoder
from tests.bench import emulate, slcan

MESSAGE = bytes.fromhex("AAC82301111213141516171855")


def pieces(messages, **options):
    output, written = AwkwardOutput(Awkwardness(**options)), []
    for message in messages:
        output.send(message, written.append)
    while output.deadline < float("inf"):
        output.tick()
    return written


def test_a_seed_gives_the_same_damage_however_the_output_is_batched():
    one_by_one = b"".join(pieces([MESSAGE] * 1000, lose_bytes=0.01, seed=1))
    assert one_by_one == b"".join(pieces([MESSAGE * 1000], lose_bytes=0.01, split_reads=1e-6, seed=1))
    assert one_by_one != b"".join(pieces([MESSAGE] * 1000, lose_bytes=0.01, seed=2))
    assert 90 < 13_000 - len(one_by_one) < 170


def test_status_frames_are_well_formed_and_come_between_frames():
    values = [
        item.value for item in decoder("usbcan").decode(b"".join(pieces([MESSAGE] * 400, status_frames=0.25)))
    ]
    codes = [value.code for value in values if isinstance(value, Command)]
    assert set(codes) == {4} and 70 < len(codes) < 130 and len(values) == 400 + len(codes)


def test_a_busy_bus_builds_no_backlog():
    output = AwkwardOutput(Awkwardness(split_reads=1.0))
    output.send(MESSAGE * 1000, lambda data: None)
    assert output._held[-1][0] < time.monotonic() + 21


@pytest.mark.parametrize(
    ("device", "timing"), [("usbcan", "instant"), ("usbcan", "real"), ("canet", "instant")]
)
def test_reads_are_split_and_nothing_is_lost(device, timing):
    frame = Frame.parse("123#1112131415161718")
    expected = (MESSAGE if device == "usbcan" else bytes.fromhex("0800000123") + frame.data) * 3
    with (
        Emulator(device, split_reads=0.05, timing=timing) as unit,
        open_host(unit.host) as host,
        slcan(unit) as bus,
    ):
        for _ in range(3):
            bus.send(frame.to_message())
        reads = []
        while len(b"".join(reads)) < len(expected) and (data := host.read(5)):
            reads.append(data)
    assert b"".join(reads) == expected
    assert any(len(data) % 13 for data in reads)


def test_the_command_takes_the_options_and_our_interface_bears_them():
    options = ["--split-reads", "1ms", "--lose-bytes", "0.01", "--status-frames", "0.3", "--seed", "3"]
    frames = [Frame(0x100 + n, bytes([n, 1, 2, 3])) for n in range(60)]
    with (
        emulate("usbcan", *options) as (ports, _),
        can.Bus(ports["host"], "canproof") as driver,
        can.Bus(ports["can"].removeprefix("slcan:"), "slcan", sleep_after_open=0) as bus,
    ):
        for frame in frames:
            bus.send(frame.to_message())
        received = [Frame.from_message(message) for message in iter(lambda: driver.recv(1.5), None)]
    assert 45 < len(received) < 60 and set(received) < set(frames) and driver.faults


@pytest.mark.parametrize(
    ("options", "complaint"),
    [({"lose_bytes": 2}, "from 0 to 1"), ({"status_frames": 0.1}, "has no status frames")],
)
def test_bad_options_are_named(options, complaint):
    with pytest.raises(InputError, match=complaint):
        Emulator("can316", **options)
