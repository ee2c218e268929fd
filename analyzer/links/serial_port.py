"""The host side over pyserial."""

import errno
from contextlib import suppress
from pathlib import Path

import serial

from analyzer.errors import BenchError, InputError, reason
from analyzer.links.base import HostLink

WRITE_TIMEOUT = 5.0


class SerialLink(HostLink):
    def __init__(self, url: str, *, baud: int, parity: str, stop_bits: int) -> None:
        self.url = url
        try:
            self._port = serial.serial_for_url(url, do_not_open=True, exclusive=True)
        except (ValueError, serial.SerialException) as error:
            known = "a serial port, tcp://, tcp-listen:// or udp:// HOST:PORT"
            raise InputError(f"cannot use {url} as the host port ({error}); give {known}") from None
        self.set_line(baud=baud, parity=parity, stop_bits=stop_bits)
        try:
            self._port.open()
        except Exception as error:  # pyserial lets termios.error and others through
            raise BenchError(f"cannot open {url}: {_advice(url, error)}") from error

    def set_line(self, *, baud: int = 115_200, parity: str = "none", stop_bits: int = 1) -> None:
        line = {"baudrate": baud, "parity": parity[0].upper(), "stopbits": stop_bits}
        try:
            self._port.apply_settings({**line, "write_timeout": WRITE_TIMEOUT + 2048 * 12 / baud})
        except Exception as error:
            raise BenchError(
                f"{self.url} cannot be set to {baud} baud, parity {parity}: {reason(error)}"
            ) from error

    def read(self, timeout: float) -> bytes:
        try:
            if self._port.timeout != timeout:  # setting it reconfigures the port
                self._port.timeout = timeout
            first = self._port.read(1)
            return first + self._port.read(self._port.in_waiting) if first else b""
        except Exception as error:
            raise self._lost(error) from error

    def write(self, data: bytes) -> None:
        try:
            self._port.write(data)
        except Exception as error:
            raise self._lost(error) from error

    def close(self) -> None:
        with suppress(OSError):
            self._port.close()

    def _lost(self, error: Exception) -> BenchError:
        return BenchError(f"{self.url} stopped working: {reason(error)}. Was it unplugged?")


def _advice(url: str, error: Exception) -> str:
    code, text = getattr(error, "errno", None), str(error)
    if code in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in text:  # how Windows says busy
        return f"it is busy. Close the program that has it open{holders(url)}."
    if code == errno.EACCES:
        return "permission denied. Join the group that owns it, usually dialout, and log in again."
    if code == errno.ENOENT or "FileNotFoundError" in text:
        from serial.tools.list_ports import comports

        present = ", ".join(port.device for port in comports()) or "none"
        return f"there is no such port. Check the cable and the name; serial ports present: {present}."
    return f"{reason(error)}. Is it a serial port?"


def holders(url: str) -> str:
    """The programs that have a port open, in brackets, where the system tells."""
    target, found = Path(url).resolve(), set()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if any(handle.readlink() == target for handle in (process / "fd").iterdir()):
                found.add(f"{(process / 'comm').read_text().strip()}, process {process.name}")
    return f" ({'; '.join(sorted(found))})" if found else ""
