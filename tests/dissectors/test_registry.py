"""One module is a whole framing, and its layer is the only definition. Each test edits a copy of the package."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from analyzer.offline import read_records
from dissectors import Frame
from dissectors.framings import Framing
from dissectors.streams import decoder
from tests.live_support import Pty, needs_ptys
from tests.support import canproof
from tests.wireshark.peers import ROOT, fields
from tests.wireshark.traffic import network_packets, write_packets, write_recording

H = bytes.fromhex
TOY = Path(__file__).with_name("toy_framing.py")
GOOD, EMPTY, WRONG_CHECK = H("7E 02 0123 1122 13"), H("7E 00 07FF F8"), H("7E 02 0123 1122 12")


@pytest.fixture
def tree(tmp_path, monkeypatch):
    """The folder in which commands run, so that its `dissectors` is the one that they import."""
    shutil.copytree(ROOT / "dissectors", tmp_path / "dissectors")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))  # no installed plugin
    return tmp_path


@pytest.fixture
def toy(tree):
    shutil.copy(TOY, tree / "dissectors/framings/toy.py")
    return tree


def decoded(data, *options):
    Path("input.bin").write_bytes(data)
    done = canproof("decode", "input.bin", "--input-format", "raw", "-f", "jsonl", *options)
    assert done.returncode == 0, done.stderr
    records = map(json.loads, done.stdout.splitlines())
    return [record.get("frame") or record.get("cause") or record["data"] for record in records], done.stderr


def plugin(tree):
    done = canproof("wireshark", "generate", "plugin")
    assert done.returncode == 0, done.stderr
    return ["-X", f"lua_script:{tree / 'plugin/canproof.lua'}"]


def test_a_toy_framing_is_offered_detected_and_decoded(toy):
    assert "toy" in canproof("decode", "--help").stdout and "toy" in canproof("send", "--help").stdout
    found, said = decoded(GOOD + WRONG_CHECK + EMPTY + GOOD[:4])
    assert found == ["123#1122", "check-code", "7FF#", "cut-short"]
    assert "framing toy (sync 0x7E), detected" in said
    assert decoded(b"\x5a" + GOOD[1:] + GOOD, "--set", "sync=0x5A")[0] == ["123#1122", "noise"]
    detail = canproof("decode", "input.bin", "--framing", "toy", "-V").stdout
    assert "Toy frame" in detail and "identifier: 0x123" in detail and "check: 0x13" in detail
    refused = canproof("decode", "input.bin", "--set", "sync=256")
    assert (refused.returncode, "choose from 0 to 255" in refused.stderr) == (2, True)


def test_a_toy_framing_has_a_scapy_layer(toy):
    code = "from dissectors.layers import Toy; p = Toy(identifier=0x123, data=bytes([17, 34])); "
    code += "print(bytes(p).hex(), p.to_frame())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == [
        GOOD.hex(),
        "123#1122",
    ]


@needs_ptys
def test_a_toy_framing_is_sent_and_damaged(toy):
    with Pty() as unit:

        def send(*words):
            done = canproof("send", "--host", unit.name, "--framing", "toy", "--wait", "0", *words)
            return unit.read() if done.returncode == 0 else done.stderr

        assert send("123#1122", "7FF#") == GOOD + EMPTY
        assert send("123#1122", "--damage", "check-code") == WRONG_CHECK
        assert send("123#1122", "--damage", "length") == H("7E 03 0123 1122 12")
        assert "toy has no end-byte" in send("123#1122", "--damage", "end-byte")
        assert "cannot carry" in send("123#R2")
        assert "does not fit" in send("12345678#11")


def test_a_toy_framing_is_dissected_by_tshark(toy):
    load, names = plugin(toy), "can.id canproof.toy.check canproof.fault.cause"
    chunks = [GOOD + EMPTY[:2], EMPTY[2:], WRONG_CHECK]
    expected = [["291", "0x13", ""], ["2047", "0xf8", ""], ["", "", "check-code"]]
    path = write_recording(toy / "r.pcapng", [("toy", {}), *((False, chunk) for chunk in chunks)])
    assert fields(path, names, load=load)[1:] == expected
    path = write_packets(toy / "n.pcap", network_packets("tcp", [((20, False), chunk) for chunk in chunks]))
    for protocol in ("canproof.toy", "canproof"):  # named, and detected
        assert fields(path, names, "-d", f"tcp.port==20,{protocol}", load=load) == expected
    other_sync = fields(
        path, "can.id", "-d", "tcp.port==20,canproof.toy", "-o", "canproof.sync:0x5A", load=load
    )
    assert other_sync == [[""]] * 3


@pytest.mark.parametrize(
    ("framing", "before", "wire", "meaning"),
    [
        ("header-tail", 'Length("length"', "AA 5A 02 1122 FF", "1122"),
        ("usbcan", 'Number("identifier", 0, lambda', "AA C2 5A 2301 1122 55", "123#1122"),
        ("usbcan", 'Length("dlc"', "AA55 010101 23010000 5A 02 1122000000000000 00 B6", "123#1122"),
        ("standard", 'Number("identifier"', "02 5A 00000123 1122000000000000", "123#1122"),
    ],
)
def test_a_field_added_to_a_layer_is_in_every_decoder(tree, framing, before, wire, meaning):
    name = framing.replace("-", "_")
    module = tree / f"dissectors/framings/{name}.py"
    assert module.read_text().count(before) == 1
    added = f'__import__("dissectors").layout.fields.Number("station"), {before}'
    module.write_text(module.read_text().replace(before, added))
    assert decoded(H(wire) * 2, "--framing", framing)[0] == [meaning] * 2
    assert decoded(H(wire) * 500, "--framing", framing)[0] == [meaning] * 500  # enough for a bulk decoder
    path = write_recording(tree / "r.pcapng", [(framing, {}), (False, H(wire))])
    assert fields(path, f"canproof.{name}.station can.len", load=plugin(tree))[1] == ["90", "2"]


def test_the_architecture_page_shows_the_toy_framing():
    assert TOY.read_text().partition("\nSYNC")[2] in (ROOT / "docs/architecture.md").read_text()


def test_the_stream_decoder_and_the_file_reader_give_the_same_id(tmp_path):
    (tmp_path / "input").write_bytes(wire := H("02 1122"))
    [record] = read_records(tmp_path / "input", framing="transparent", settings={"with_info": True})
    [item] = decoder("transparent", with_info=True).decode(wire)
    assert item.value == record.value == Frame(1, H("1122"))


def test_options_are_checked_and_those_of_other_framings_ignored():
    assert Framing("standard", id_length=3) == Framing("standard")
    with pytest.raises(ValueError, match="id_length is 1 to 4, not 5"):
        decoder("transparent-id", id_length=5)
    with pytest.raises(TypeError, match="id_lenght"):
        decoder("transparent-id", id_lenght=3)
    with pytest.raises(ValueError, match="unknown framing 'usb'"):
        decoder("usb")
