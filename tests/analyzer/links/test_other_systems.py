"""What Windows and macOS do to a serial port, imitated on pyserial's own code or with its own error texts."""

import ctypes
import errno
import os
import sys
from types import SimpleNamespace

import pytest
import serial
from serial.tools.list_ports_common import ListPortInfo

from analyzer.emulator import Emulator
from analyzer.errors import BenchError
from analyzer.links import BusSettings, open_can, open_host
from analyzer.links.ports import Ports
from analyzer.offline import Note
from tests.bench import bad, chosen, results
from tests.live_support import until


@pytest.fixture(autouse=True)
def ch340(monkeypatch):
    port = ListPortInfo("COM3", skip_link_detection=True)
    port.description, port.vid, port.pid = "USB-SERIAL CH340 (COM3)", 0x1A86, 0x7523
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: [port, ListPortInfo("COM1", True)])


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("could not open port 'COM7': PermissionError(13, 'Zugriff verweigert', None, 5)", "it is busy"),
        ("could not open port 'COM7': FileNotFoundError(2, 'Not found.', None, 2)", "there is no such port"),
        (
            "Cannot configure port, something went wrong. Original message: "
            "PermissionError(13, 'A device attached to the system is not functioning.', None, 31)",
            "A device attached to the system is not functioning (Windows error 31). Plug it in again. With a CH340",
        ),
        (
            "could not open port 'COM7': OSError(22, \"Le délai d'attente a expiré.\", None, 121)",
            "Le délai d'attente a expiré (Windows error 121)",
        ),
    ],
)
@pytest.mark.parametrize(
    "opener", [lambda: open_host("COM7"), lambda: open_can("slcan:COM7")], ids=["host", "can"]
)
def test_a_windows_error_keeps_its_text_and_the_ports_are_listed(monkeypatch, opener, text, advice):
    def refuse(port):
        raise serial.SerialException(text)

    monkeypatch.setattr(serial.Serial, "open", refuse)
    with pytest.raises(BenchError) as raised:
        opener()
    assert f": {advice}" in str(raised.value)
    assert str(raised.value).endswith("Serial ports present: COM1, COM3 (USB-SERIAL CH340, 1A86:7523).")


@pytest.fixture
def windows_port(monkeypatch):
    """pyserial's Windows class over a kernel32 whose receive buffer has the size that it was told."""
    port = SimpleNamespace(size=0, held=b"", flags=0)

    def arrive(data):
        port.flags |= len(port.held + data) > port.size
        port.held = (port.held + data)[: port.size]

    def clear_errors(handle, flags, status):
        flags._obj.value, port.flags, status._obj.cbInQue = port.flags, 0, len(port.held)
        return 1

    def read(handle, buffer, size, count, overlapped):
        data, port.held = port.held[:size], port.held[size:]
        buffer.raw, count._obj.value = data, len(data)
        return 1

    calls = {"SetupComm": lambda handle, size, _: setattr(port, "size", size), "ClearCommError": clear_errors}
    calls["ReadFile"] = read

    class Dll:
        def __getattr__(self, name):
            return lambda *arguments: calls.get(name, lambda *_: 1)(*arguments)

    monkeypatch.setattr(ctypes, "WinDLL", lambda name: Dll(), raising=False)
    import serial.serialwin32

    monkeypatch.setattr(serial, "Serial", serial.serialwin32.Serial)
    port.arrive = arrive
    yield port
    for name in ("win32", "serialwin32"):
        del sys.modules[f"serial.{name}"]
        delattr(serial, name)


@pytest.mark.skipif(sys.platform == "win32", reason="it is the real thing there")
def test_windows_gets_a_large_buffer_and_an_overrun_is_noted(windows_port):
    with Ports().open("COM3", {"baud": 2_000_000}, None, {}, BusSettings()) as ports:
        windows_port.arrive(bytes(200_000))  # a second's worth
        assert len(ports.host.read(0.01)) == 200_000
        assert not ports.host.overran()
        windows_port.arrive(bytes(2 << 20))
        ports.start()
        [note] = until(lambda: [event for event in ports.take(0.1) if isinstance(event, Note)])
    assert (note.event, note.details["detail"]) == ("problem", "the receive buffer of COM3 overran")


def test_an_overrun_on_this_computer_does_not_fail_the_unit(monkeypatch):
    from analyzer.links.serial_port import SerialLink

    read, lost = SerialLink.read, []

    def lossy(link, timeout):
        data = read(link, timeout)
        lost.extend([True] * (b"\x03\x01\x11" in data or b"\x11\x22" in data))
        return data.replace(b"\x11\x22", b"")

    monkeypatch.setattr(SerialLink, "read", lossy)
    monkeypatch.setattr(SerialLink, "overran", lambda link: bool(lost and lost.pop()))
    with Emulator("usbcan") as unit:
        bench = {"device": "usbcan", "host": unit.host, "can": unit.can, "timeout_scale": 0.3}
        [result] = results(bench, chosen("usbcan", "variable/example-standard-2-to-host"))
    assert (result.verdict, "overran" in result.detail) == ("error", True)


@pytest.mark.skipif(os.name != "posix", reason="needs ptys")
def test_a_pty_that_refuses_2_mbaud_as_on_macos(monkeypatch):
    import termios

    def refuse(port, baud):
        raise OSError(errno.ENOTTY, "Inappropriate ioctl for device")

    monkeypatch.delattr(termios, "B2000000", raising=False)
    monkeypatch.setattr(serial.Serial, "BAUDRATE_CONSTANTS", {})
    monkeypatch.setattr(serial.Serial, "_set_special_baudrate", refuse)
    found = results({"device": "usbcan"}, chosen("usbcan", "example-*"))
    assert (bad(found), {result.verdict for result in found}) == ({}, {"pass"})
