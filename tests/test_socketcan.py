"""On a kernel that has SocketCAN. ``.ci/run`` runs these in a virtual machine, whose processor is slow."""

import json
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from analyzer.emulator import Emulator
from analyzer.errors import BenchError
from analyzer.links import BusSettings, open_can
from analyzer.links.bus import Unacknowledged
from analyzer.links.ports import Ports
from analyzer.offline import BusFrame
from dissectors import Frame
from tests.bench import check
from tests.live_support import capturing, entries, until
from tests.support import canproof, require_tool


def has(*links):
    return all(Path("/sys/class/net", link).exists() for link in links)


pytestmark = [
    pytest.mark.socketcan,
    pytest.mark.timeout(900),
    pytest.mark.skipif(not has("vcan0"), reason="there is no vcan0"),
]
# These take links down and send on them, so they keep off the controllers of a real bench.
virtual_cards = pytest.mark.skipif(
    not (has("can0", "can1") and os.environ.get("CANPROOF_SPARE_CAN")),
    reason="needs can0 and can1 on a bus of their own, and CANPROOF_SPARE_CAN=1 to say so",
)
AT_500 = BusSettings(500_000)
SCALE = "--timeout-scale", "3"


def shell(command):
    subprocess.run(command.replace("sudo ", ""), shell=True, check=True)


@contextmanager
def changed(change, undo):
    shell(change)
    try:
        yield
    finally:
        shell(undo)


def checked(tmp_path, device, settings, *words):
    with Emulator(device, settings, join="socketcan:vcan0") as unit:
        done, report = check(
            tmp_path, device, "--host", unit.host, "--can", "socketcan:vcan0", *SCALE, *words
        )
    assert done.returncode == 0, done.stdout + done.stderr
    return {result["id"]: result["verdict"] for result in report["results"]}


def test_the_adapter_passes(tmp_path):
    assert list(checked(tmp_path, "usbcan", {}, "--exclude", "volume.toml").values()).count("pass") >= 115


def test_the_adapter_passes_under_load(tmp_path):
    """One series stands for all, which would take minutes here."""
    verdicts = checked(tmp_path, "usbcan", {}, "--only", "variable/sustained-load")
    assert verdicts == {"usbcan/variable/sustained-load": "pass"}


def test_the_converter_passes_with_can_fd(tmp_path):
    chosen = [f"--only={glob}" for glob in ("example-*", "transparent/fd-*", "standard/fd-*", "*/lengths-*")]
    verdicts = checked(tmp_path, "can316", {}, "--configure", "at", *chosen)
    assert (
        verdicts["can316/transparent/fd-58-bytes"]
        == verdicts["can316/standard/fd-classic-record-size"]
        == "pass"
    )
    assert list(verdicts.values()).count("pass") >= 30


def test_capture_hears_another_program_at_the_kernels_times(tmp_path):
    path = tmp_path / "bus.pcapng"
    dump = [require_tool("candump"), "-L", "-n", "20", "vcan0"]
    with (
        subprocess.Popen(dump, stdout=subprocess.PIPE, text=True) as candump,
        capturing("--can", "socketcan:vcan0", "-w", path, "--count", "20") as capture,
    ):
        shell("cangen vcan0 -n 10 -g 20 && cangen vcan0 -n 10 -g 0 -f -b")
        assert capture.finish(interrupt=False) == 0
        lines = [line.split() for line in candump.communicate(timeout=30)[0].splitlines()]
    frames = [entry for entry in entries(path) if isinstance(entry, BusFrame)]
    assert [entry.frame for entry in frames] == [Frame.parse(line[2]) for line in lines]
    assert len(frames) == 20
    assert [entry.time for entry in frames] == pytest.approx(
        [float(line[0][1:-1]) for line in lines], abs=0.02
    )


@virtual_cards
def test_300_frames_get_through_a_full_queue():
    slow = "tc qdisc add dev can0 root tbf rate 8kbit burst 160 limit 160"
    with changed(slow, "tc qdisc del dev can0 root"), open_can("socketcan:can1") as other:
        done = canproof("send", "--can", "socketcan:can0", "123#1122", "--repeat", "300", "--quiet")
        assert (done.returncode, "300 sent" in done.stderr) == (0, True), done.stderr
        dropped = json.loads(subprocess.check_output(["tc", "-s", "-j", "qdisc", "show", "dev", "can0"]))[0][
            "drops"
        ]
        heard = []
        until(lambda: heard.extend(filter(None, [other.receive(1)])) or len(heard) == 300)
    assert dropped > 0  # the queue was full
    assert set(heard) == {Frame.parse("123#1122")}


@virtual_cards
def test_a_queue_that_stands_still_is_reported_as_unacknowledged():
    stuck = "tc qdisc add dev can0 root tbf rate 8bit burst 16 limit 160"
    with (
        changed(stuck, "tc qdisc del dev can0 root"),
        Ports().open(None, {}, "socketcan:can0", {}, AT_500) as ports,
    ):
        ports.start()
        for _ in range(3):
            ports.put(Frame.parse("123#11"))
        with pytest.raises(Unacknowledged, match="no node acknowledged 123#11 on socketcan:can0 at 500"):
            ports.can.flush()


@pytest.mark.parametrize(
    ("link", "change", "wanted"),
    [
        ("vcan0", "down", AT_500),
        ("vcan0", "down && ip link set vcan0 mtu 16 up", BusSettings(500_000, fd=True)),
        pytest.param("can0", "down", AT_500, marks=virtual_cards),
        pytest.param("can0", "up", BusSettings(100_000), marks=virtual_cards),
    ],
)
def test_the_command_that_is_advised_mends_the_link(link, change, wanted):
    sound = "mtu 72 up" if link == "vcan0" else "up type can bitrate 500000"
    with changed(f"ip link set {link} {change}", f"ip link set {link} down && ip link set {link} {sound}"):
        with pytest.raises(BenchError, match="Run: sudo ip link") as refusal:
            open_can(f"socketcan:{link}", {}, wanted)
        shell(str(refusal.value).rpartition("Run: ")[2])
        with open_can(f"socketcan:{link}", {}, wanted) as can:
            can.send(Frame(0x123, b"\x11", fd=wanted.fd))
            assert can.settings.bitrate in (None, wanted.bitrate)
