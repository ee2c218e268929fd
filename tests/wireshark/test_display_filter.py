import asyncio
import sys

import pytest

from analyzer.errors import InputError
from analyzer.wireshark.display_filter import matching_packets
from analyzer.wireshark.install import install, personal_places
from dissectors import Frame
from dissectors.framings.usbcan import encode_variable
from tests.support import canproof
from tests.wireshark.peers import ROOT
from tests.wireshark.traffic import write_recording

pytestmark = pytest.mark.usefixtures("needs_tshark")


@pytest.fixture
def path(tmp_path):
    """Packet n + 2 has ID n, and the last one is cut short."""
    chunks = [encode_variable(Frame(n, b"\x01")) for n in range(2000)] + [b"\xaa\xc8"]
    return write_recording(tmp_path / "-odd name.pcapng", [("usbcan", {}), *((False, c) for c in chunks)])


def test_packets_are_numbered_from_one(path):
    assert matching_packets(path, "can.id >= 10") == set(range(12, 2002))
    assert matching_packets(path, "canproof.fault.cut_short || canproof.note") == {1, 2002}
    assert matching_packets(path, "canproof.usbcan.dlc == 8") == set()


def test_with_the_plugin_installed_and_other_columns(path, home):
    install(personal_places())
    (home / ".config/wireshark/preferences").write_text('gui.column.format: "Length", "%L"\n')
    assert matching_packets(path, "can.id == 7") == {9}


def test_inside_and_after_an_event_loop(path):
    async def inside():
        return matching_packets(path, "can.id == 7")

    assert asyncio.run(inside()) == matching_packets(path, "can.id == 7") == {9}


def test_a_file_cut_short_yields_what_it_holds(path):
    path.write_bytes(path.read_bytes()[:-10])
    assert matching_packets(path, "can.id == 1999") == {2001}


@pytest.mark.parametrize("expression", ["can.idd == 1", "can.id ==", "-w x", "a\0b"])
def test_a_bad_filter_is_named(path, expression):
    with pytest.raises(InputError, match="display filter") as raised:
        matching_packets(path, expression)
    assert repr(expression) in str(raised.value)


def test_a_bad_file_is_named(path):
    path.write_bytes(b"no capture")
    with pytest.raises(InputError, match=r"tshark cannot read .*odd name"):
        matching_packets(path, "can")


def test_a_tshark_that_does_not_load_the_plugin_is_noticed(path, home):
    (home / ".config/wireshark").mkdir(parents=True)
    (home / ".config/wireshark/init.lua").write_text("package.loaded.canproof_registered = true")
    with pytest.raises(InputError, match="does not load"):
        matching_packets(path, "can.id == 7")


def test_without_pyshark(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyshark.tshark.tshark", None)
    with pytest.raises(InputError, match=r"pip install 'canproof\[wireshark\]'"):
        matching_packets(path, "can")


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere pyshark knows where to look without PATH")
def test_decode_without_tshark_says_what_to_install(path, monkeypatch):
    monkeypatch.setenv("PATH", str(path.parent))
    done = canproof("decode", path, "-Y", "can")
    assert done.returncode == 2
    assert "apt install tshark" in done.stderr


def test_decode_applies_a_filter():
    arguments = "decode", ROOT / "captures/usbcan-variable.pcapng", "--format", "candump"
    done = canproof(*arguments, "-Y", "canproof.usbcan.dlc == 2 && can.flags.rtr == 0")
    assert [line.split()[-1] for line in done.stdout.splitlines()] == ["103#1122"]
