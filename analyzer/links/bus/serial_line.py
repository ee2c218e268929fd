"""CAN interfaces behind a serial port: slcan, and a second USB-CAN adapter or converter."""

import re
import socket
import struct
import time
from contextlib import suppress
from typing import Any

import can
from can.exceptions import error_check

from analyzer.links.bus.backend import Backend
from analyzer.links.bus.model import BusSettings, Unsuited, spell_rate
from analyzer.links.serial_errors import is_pty, why_not_open
from dissectors import Frame

#: What python-can's parsers raise for a damaged or cut line.
_GARBLED = (ValueError, IndexError, TypeError, struct.error)
_FRAME_LINE = re.compile(r"[tTrRdDbBx][0-9A-Fa-f]+\r")
_LINE_END = re.compile(rb"[\r\a]")
#: Seconds that slcan firmware gets for an answer.
ANSWER_TIME = 0.3


class _OverSerial(Backend):
    @classmethod
    def advice(cls, interface: str, channel: str, error: Exception) -> str:
        cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
        if "://" in channel or not isinstance(cause, OSError):
            return super().advice(interface, channel, error)
        return why_not_open(channel.partition("@")[0], cause)

    def read(self, timeout: float) -> tuple[Frame, float] | None:
        try:
            return super().read(timeout)
        except Exception as error:
            if not isinstance(error, _GARBLED) and not isinstance(error.__cause__, UnicodeError):
                raise
            self.news.append("the interface sent a damaged frame")
            return None


class SlcanBackend(_OverSerial):
    """Lawicel's text protocol. A CANable's own firmware answers only ``V``, and has ``M1`` in place of ``L``."""

    def open(self, keywords: dict[str, Any]) -> can.BusABC:
        if self.channel.startswith("socket://") or is_pty(self.channel):
            keywords.setdefault("sleep_after_open", 0)  # the default waits 2 s for a board to boot
        self._own_timing = "timing" in keywords or "btr" in keywords
        self._version: str | None = None
        self._has_fd: bool | None = None
        return super().open(keywords)

    def prepare(self) -> None:
        connection = getattr(self.bus.serialPortOrig, "_socket", None)
        if isinstance(connection, socket.socket):  # or a frame waits up to 200 ms for the one before it
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connection, self._unread = connection, bytearray()
        self.bus._read = self._read_line
        self.fd = False
        if self.settings.fd or self.settings.passive:
            self._set(self.settings)

    def _read_line(self, timeout: float | None) -> str | None:
        """Stands in for python-can's reader, which makes several system calls for each byte."""
        port, end = self.bus.serialPortOrig, time.monotonic() + (timeout or 0)
        expired = False
        while not (found := _LINE_END.search(self._unread)):
            if expired:
                return None
            with error_check("Could not read from serial device"):
                self._unread += (first := port.read(1))
                if first and (waiting := port.in_waiting):  # of a socket, pyserial counts at most one byte
                    self._unread += self._connection.recv(4096) if self._connection else port.read(waiting)
            expired = timeout is not None and time.monotonic() >= end
        line, self._unread = self._unread[: found.end()], self._unread[found.end() :]
        return line.decode()

    def _answer(self) -> str:
        """The firmware's next line that is not a frame, or empty. python-can would take some for frames."""
        end = time.monotonic() + ANSWER_TIME
        while (left := end - time.monotonic()) > 0 and (line := self.bus._read(left)):
            if not _FRAME_LINE.fullmatch(line):
                return str(line)
            self.bus._queue.put_nowait(line)
        return ""

    def _identify(self) -> None:
        """With the channel closed, ask for the version, and whether a data bit rate can be set."""
        self.bus._write("V")
        while (version := self._answer()) in ("\r", "\a"):  # the answers to earlier commands
            pass
        self._version = version
        if "canable-fw" in version or "canable2" in version:
            self._has_fd = "canable2" in version
        else:
            self.bus._write("Y2")
            self._has_fd = self._answer() == "\r" or None

    @property
    def _is_canable(self) -> bool:
        return "normaldotcom" in (self._version or "")

    def _set(self, wanted: BusSettings) -> None:
        bus, before = self.bus, self.settings
        bus.close()
        try:
            if self._version is None and (wanted.fd or wanted.passive):
                self._identify()
            if wanted.fd and self._has_fd is False:
                raise Unsuited(f"needs a CAN FD interface, and the firmware of {self.name} has no CAN FD")
            if wanted.bitrate and not self._own_timing:
                bus._write(bus._BITRATES[wanted.bitrate])
            if wanted.fd and (code := bus._DATA_BITRATES.get(wanted.data_bitrate)):
                bus._write(code)
            if self._is_canable and (wanted.passive or before.passive):
                bus._write(f"M{wanted.passive:d}")
            bus._listen_only = wanted.passive and not self._is_canable
            self.settings, self.fd = wanted, self._has_fd if wanted.fd else False
        finally:
            bus.open()

    def take(self, wanted: BusSettings) -> bool:
        have = self.settings
        if wanted.bitrate is None and have.bitrate:
            return False
        changed = (wanted.bitrate, wanted.passive) != (have.bitrate, have.passive)
        if changed or (wanted.fd and (not have.fd or wanted.data_bitrate != have.data_bitrate)):
            with self.reader_paused():  # opening the port anew would reset many boards
                self._set(wanted)
        return True

    @property
    def data_bitrate_problem(self) -> str:
        rate = self.settings.data_bitrate
        if rate is None or rate in self.bus._DATA_BITRATES:
            return ""
        return f"slcan has data bit rates of 2 and 5 Mbit/s, not the unit's {spell_rate(rate)}"

    def withdraw(self) -> bool:
        """Closing the channel resets the controller, but some firmware keeps a queue of its own."""
        self.bus.close()
        self.bus.open()
        return False

    def close(self) -> None:
        if self._is_canable and self.settings.passive:  # or it stays silent for the next program
            with suppress(Exception):
                self.bus.close()
                self.bus._write("M0")
        super().close()


class SeeedBackend(_OverSerial):
    """The USB-CAN adapter under python-can's own driver."""

    def open(self, keywords: dict[str, Any]) -> can.BusABC:
        return can.Bus(self.channel, self.interface, ignore_config=True, **keywords)

    def poll(self) -> None:
        _ = self.bus.ser.in_waiting  # raises if the port has gone, which `recv` takes for silence

    def withdraw(self) -> bool:
        self.bus.init_frame()
        time.sleep(self.driver.ready_after)
        return False


class CanproofBackend(Backend):
    """Our own python-can interface. It sets an adapter's rate and mode, and only uses a converter as it is."""

    def prepare(self) -> None:
        super().prepare()
        self.may_send_once = self.bus.sets_unit

    def take(self, wanted: BusSettings) -> bool:
        taken = super().take(wanted)
        if not taken and not self.bus.sets_unit and (self.fd or not wanted.fd):
            raise Unsuited(
                f"the unit behind {self.name} is used as it is set, so its rates cannot be changed"
            )
        return taken

    @property
    def active_problem(self) -> str:
        return (
            "" if self.bus.sets_unit else f"the unit behind {self.name} is used as it is set, not listen-only"
        )

    def withdraw(self) -> bool:
        self.bus.set_unit()
        return False
