"""The Lua and the Python decoders agree field by field and fault by fault, through pyshark and real tshark."""

import random
import subprocess
import sys
from collections import Counter

import pytest

from analyzer.offline import read_records
from dissectors.streams import FRAMINGS, Cause
from tests.wireshark import traffic
from tests.wireshark.agreement import Python, assert_agreement, plugin_report, python_on_recording
from tests.wireshark.peers import ROOT, fields, through_pyshark

CAPTURES = sorted((ROOT / "captures").glob("*.pcapng"))


@pytest.mark.parametrize("path", CAPTURES, ids=lambda path: path.stem)
def test_our_captures(path):
    assert_agreement(plugin_report(through_pyshark(path)), python_on_recording(path).report())


@pytest.mark.parametrize(
    ("seed", "options", "last"), [(1, [], ["end"]), (2, ["-2"], [])], ids=["1 pass", "2 passes"]
)
def test_random_recordings_with_damage(tmp_path, seed, options, last):
    path = traffic.write_recording(
        tmp_path / "r.pcapng", traffic.random_steps(random.Random(seed), 30) + last
    )
    records, noise = expected = python_on_recording(path).report()
    assert_agreement(plugin_report(through_pyshark(path, *options)), expected)
    causes = {record[1] for _, record in records if record[0] == "fault"}
    assert noise
    assert causes == set(Cause) - {Cause.NOISE}


@pytest.mark.parametrize("transport", ["tcp", "udp", "usbmon", "usbpcap"])
def test_random_streams_by_decode_as(tmp_path, transport):
    settings = {"with_info": True, "with_id": True, "header": 2, "tail": 3, "id_offset": 1, "id_length": 4}
    framings = [
        "usbcan",
        "standard",
        "standard-fd",
        "transparent",
        "transparent-id",
        "header-tail",
        "modbus-rtu",
        "at",
    ]
    rng, python, queues, options = random.Random(transport), Python(), {}, ["-2"]
    for key, value in settings.items():
        options += ["-o", f"canproof.{key}:{value}"]
    for port, framing in enumerate(framings, 20):
        selector = f"usb.device==0x1{port:04x}" if "usb" in transport else f"{transport}.port=={port}"
        options += ["-d", f"{selector},canproof.{framing.replace('-', '_')}"]
        shaping = settings if framing in ("transparent", "header-tail") else {}
        shaping = {**shaping, "with_info": framing == "transparent"}
        queues |= {(port, sent): traffic.some_chunks(rng, framing, shaping, 12) for sent in (True, False)}
    chunks = traffic.interleaved(rng, queues)
    for number, ((port, sent), data) in enumerate(chunks, 1):
        python.host(number, (port, sent), framings[port - 20], settings, sent, data)
    if "usb" in transport:
        path = traffic.write_usb(tmp_path / "usb.pcap", chunks, transport)
    else:
        path = traffic.write_packets(tmp_path / "net.pcap", traffic.network_packets(transport, chunks))
    assert_agreement(plugin_report(through_pyshark(path, *options)), python.report())


def test_the_decode_command_finds_the_same_frames_and_faults(tmp_path):
    steps = traffic.random_steps(random.Random(7), 40)
    for path in [*CAPTURES, traffic.write_recording(tmp_path / "r.pcapng", steps)]:
        records = list(read_records(path))
        rows = fields(path, "can.id canproof.fault.cause", "-2")
        identifiers, causes = (
            Counter(filter(None, ",".join(cells).split(","))) for cells in zip(*rows, strict=True)
        )
        assert identifiers == Counter(str(frame.id) for record in records for frame in record.frames)
        assert causes == Counter(record.value.cause for record in records if record.kind == "fault")


def test_there_is_a_capture_of_every_framing_and_the_script_makes_them(tmp_path):
    subprocess.run([sys.executable, ROOT / "captures/make.py", tmp_path], check=True)
    assert sorted(path.name for path in tmp_path.glob("*.pcapng")) == [path.name for path in CAPTURES]
    assert set(FRAMINGS) - {path.stem for path in CAPTURES} == {"usbcan"}  # which is both of its formats
    assert all(f"`{path.name}`" in (ROOT / "captures/README.md").read_text() for path in CAPTURES)
