"""Live capture from the emulator, through the installed extcap and `tshark -i`."""

import os
import shlex
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from analyzer.emulator import Emulator
from analyzer.links import open_can, open_host
from analyzer.wireshark.install import install, personal_places
from dissectors import Frame
from dissectors.framings.standard import encode_record
from tests.live_support import entries
from tests.support import require_tool
from tests.wireshark.peers import column, tshark

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the emulator's serial side is a pty")
FRAMES = [Frame.parse(text) for text in ("123#AA55", "12345678#1122334455667788", "7FF#R2")]


@pytest.fixture(autouse=True)
def installed(home):
    install(personal_places())


def command(device, **options):
    chosen = [
        word for key, value in options.items() for word in ("-o", f"extcap.canproof_{device}.{key}:{value}")
    ]
    return [require_tool("tshark"), "-n", "-l", "-i", f"canproof_{device}", "-a", "duration:60", *chosen]


@contextmanager
def capturing(device, *more, **options):
    """A function that gives the Info of the next packet, once the extcap has its ports open."""
    arguments = [*command(device, **options), "-P", "-T", "fields", "-e", "_ws.col.Info", *map(str, more)]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:

        def next_info():
            while (line := process.stdout.readline()).endswith(" pending]\n"):
                pass
            assert line, process.stderr.read()
            return line.strip()

        try:
            assert next_info().startswith(f"settings {device}")
            yield next_info
        finally:
            process.terminate()
        assert "Traceback" not in process.stderr.read()


def test_the_devices_are_listed():
    listed = tshark("-D", load=[])
    for line in ("canproof_usbcan (canproof: USB-CAN adapter)", "_can316 (", "_can315 (", "_canet ("):
        assert listed.count(line) == 1


def test_the_adapter_is_set_up_and_its_frames_are_captured(tmp_path):
    options = {"bitrate": 250_000, "framing": "usbcan-fixed", "settings": "can_mode=silent"}
    with (
        Emulator("usbcan") as unit,
        open_can(unit.can) as bus,
        capturing("usbcan", "-w", tmp_path / "live.pcapng", port=unit.host, **options) as next_info,
    ):
        assert next_info() == "settings-fixed: 250 kbit/s, standard, filter 0x0, mask 0x0, silent, retransmit"
        for frame in FRAMES:
            bus.send(frame)
            assert next_info() == str(frame)
    assert column(tmp_path / "live.pcapng", "canproof.usbcan.frame_type", load=[]) == ["1", "2", "1"]


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"mode": "standard"}, {}),
        (
            {"mode": "header-tail", "header": 2, "can_id": 0x123},
            {"settings": "mode=header-tail header=2 can_id=0x123"},
        ),
        ({"mode": "transparent-id", "baud": 9600}, {"framing": "transparent-id", "baud": 9600}),
    ],
    ids=["detected", "header-tail", "transparent-id"],
)
def test_the_serial_converter(settings, options):
    with (
        Emulator("can316", settings, check_rates=True) as unit,
        open_can(unit.can) as bus,
        capturing("can316", port=unit.host, **options) as next_info,
    ):
        bus.send(FRAMES[0])
        assert next_info() == "123#AA55"


def test_the_13_byte_gateway():
    with (
        Emulator("canet") as unit,
        open_can(unit.can) as bus,
        capturing("canet", port=unit.host) as next_info,
    ):
        bus.send(FRAMES[0])
        assert next_info() == "123#AA55"


def test_reads_close_together_are_one_transparent_packet():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        capturing(
            "can316",
            port=f"socket://127.0.0.1:{server.getsockname()[1]}",
            framing="transparent-id",
            baud=600,
            settings="parity=even stop_bits=2",
        ) as next_info,
        server.accept()[0] as unit,
    ):
        unit.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for byte in b"\x01\x23\xaa\x55":
            unit.send(bytes([byte]))
            time.sleep(0.001)  # of the 80 ms that four bytes take at this rate
        assert next_info() == "123#AA55"


def test_a_converter_on_the_network_with_the_bus_beside_it():
    with socket.create_server(("127.0.0.1", 0)) as unit, socket.create_server(("127.0.0.1", 0)) as slcan:
        port, can = (
            f"tcp://127.0.0.1:{unit.getsockname()[1]}",
            f"slcan:socket://127.0.0.1:{slcan.getsockname()[1]}",
        )
        with (
            capturing("can315", port=port, framing="standard", can=can) as next_info,
            unit.accept()[0] as host,
            slcan.accept()[0] as bus,
        ):
            bus.sendall(b"t1232AA55\r")
            assert "0x123" in next_info()
            host.sendall(encode_record(FRAMES[0], fd=False))
            assert next_info() == "123#AA55"
            host.sendall(b"\x08\x00")
            host.shutdown(socket.SHUT_WR)
            assert next_info() == "end; [frame cut short, 2 bytes]"


@pytest.mark.parametrize("mode", ["tcp-server", "tcp-client", "udp-client"])
def test_the_network_converter(mode):
    own = {"registration": "mac", "registration_when": "data", "mac": "D4AD20BEB029"}
    with (
        Emulator("can315", {"mode": "standard", "socket_a": mode, **own}) as unit,
        open_can(unit.can) as bus,
        capturing("can315", port=unit.host, settings="mode=standard mac=D4AD20BEB029") as next_info,
    ):
        bus.send(FRAMES[0])
        while (info := next_info()).startswith(("disconnected host", "connected host")):
            assert mode == "tcp-client"
        assert info == "registration D4AD20BEB029; " * mode.endswith("client") + "123#AA55"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"port": "/no/such port"}, "cannot open /no/such port: there is no such port"),
        ({"port": "loop://", "settings": "heder=1"}, "did you mean header?"),
        ({"port": "loop://", "settings": "heartbeat=network"}, "unknown setting"),
    ],
)
def test_a_mistake_is_shown_and_ends_the_capture(options, message):
    done = subprocess.run(command("can316", **options), capture_output=True, text=True, timeout=50)
    assert message in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("stop", ["closes the pipe", "kills the launcher"])
def test_a_quiet_capture_ends_when_wireshark_stops_only_the_launcher(tmp_path, stop):
    fifo = tmp_path / "fifo"
    os.mkfifo(fifo)
    with Emulator("can316") as unit:
        words = [
            "--capture",
            "--extcap-interface",
            "canproof_can316",
            "--fifo",
            str(fifo),
            "--port",
            unit.host,
        ]
        script = shlex.join([sys.executable, "-m", "analyzer.wireshark.extcap", *words]) + "; true"
        with (
            subprocess.Popen(script, shell=True, stderr=subprocess.PIPE) as launcher,
            fifo.open("rb", 0) as pipe,
        ):
            written = b""
            while b'"settings"' not in written or not written.endswith(b"\x18\0\0\0"):  # up to an idle block
                written += pipe.read(4096)
            pipe.close() if stop == "closes the pipe" else launcher.kill()
            assert launcher.communicate(timeout=20)[1] == b""  # which returns once the extcap has gone too
        open_host(unit.host).close()
    (tmp_path / "quiet.pcapng").write_bytes(written)
    assert len(column(tmp_path / "quiet.pcapng", "frame.number", load=[])) == 1
    assert [entry.event for entry in entries(tmp_path / "quiet.pcapng")] == ["settings"]
