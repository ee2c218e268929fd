"""The host side over pyserial."""

import select
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import serial

from analyzer.errors import BenchError, InputError, reason
from analyzer.links.base import HostLink
from analyzer.links.serial_errors import is_pty, why_not_open

WRITE_TIMEOUT = 5.0
_UNPLUGGED = ". Was it unplugged?"
#: Five seconds at 2 Mbaud. pyserial asks Windows for 4096 bytes, which last 20 ms.
RECEIVE_BUFFER, TRANSMIT_BUFFER = 1 << 20, 4096
#: The speed of a pty that refuses the real one, as macOS's do above 230400 baud. No unit runs at it.
PTY_BAUD = 300
#: CE_RXOVER and CE_OVERRUN: the driver's buffer or the chip's was full.
_OVERRUN_FLAGS = 0x3


class _WindowsErrors:
    """Stands in for pyserial's ClearCommError, to keep the error flags that each of its reads clears unseen."""

    def __init__(self, clear: Callable[..., int]) -> None:
        self._clear = clear
        #: The flags that each port's handle has had.
        self.flags: dict[object, int] = {}

    def __call__(self, handle: object, flags: Any, status: object) -> int:
        succeeded = self._clear(handle, flags, status)
        if flags._obj.value:
            self.flags[handle] = self.flags.get(handle, 0) | flags._obj.value
        return succeeded

    @classmethod
    def installed(cls) -> "_WindowsErrors | None":
        win32: Any = sys.modules.get("serial.win32")
        if win32 and not isinstance(win32.ClearCommError, cls):
            win32.ClearCommError = cls(win32.ClearCommError)
        return win32.ClearCommError if win32 else None


class SerialLink(HostLink):
    def __init__(self, url: str, *, baud: int, parity: str, stop_bits: int) -> None:
        self.url = url
        try:
            self._port: Any = serial.serial_for_url(url, do_not_open=True, exclusive=True, timeout=0)
        except (ValueError, serial.SerialException) as error:
            known = "a serial port, tcp://, tcp-listen:// or udp:// HOST:PORT"
            raise InputError(f"cannot use {url} as the host port ({error}); give {known}") from None
        self._pty = is_pty(url)
        self._windows_errors = _WindowsErrors.installed()
        self.set_line(baud=PTY_BAUD if self._pty else baud, parity=parity, stop_bits=stop_bits)
        try:
            self._port.open()
            if hasattr(self._port, "set_buffer_size"):
                self._port.set_buffer_size(RECEIVE_BUFFER, TRANSMIT_BUFFER)
        except Exception as error:  # pyserial lets termios.error and others through
            raise BenchError(f"cannot open {url}: {why_not_open(url, error)}") from error
        self.set_line(baud=baud, parity=parity, stop_bits=stop_bits)

    def set_line(self, *, baud: int = 115_200, parity: str = "none", stop_bits: int = 1) -> None:
        line = {"parity": parity[0].upper(), "stopbits": stop_bits}
        try:
            try:
                self._port.apply_settings({"baudrate": baud})
            except Exception:
                if not self._pty:
                    raise
                self._port.baudrate = PTY_BAUD
            self._port.apply_settings({**line, "write_timeout": WRITE_TIMEOUT + 2048 * 12 / baud})
        except Exception as error:
            raise BenchError(
                f"{self.url} cannot be set to {baud} baud, parity {parity}: {reason(error)}"
            ) from error

    def read(self, timeout: float) -> bytes:
        port = self._port
        try:
            # A new time-out sets the port up again, and macOS then passes through 38400 baud.
            if getattr(port, "fd", None) is not None:
                return port.read(65536) if select.select([port.fd], [], [], timeout)[0] else b""
            if port.timeout != timeout:
                port.timeout = timeout
            first: bytes = port.read(1)
            return first + port.read(port.in_waiting) if first else b""
        except Exception as error:
            raise self._lost(error, _UNPLUGGED) from error

    def overran(self) -> bool:
        errors = self._windows_errors
        return bool(
            errors and errors.flags.pop(getattr(self._port, "_port_handle", None), 0) & _OVERRUN_FLAGS
        )

    def write(self, data: bytes) -> None:
        try:
            self._port.write(data)
        except Exception as error:
            raise self._lost(error, _UNPLUGGED) from error

    def close(self) -> None:
        with suppress(OSError):
            self._port.close()
