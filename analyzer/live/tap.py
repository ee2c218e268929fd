"""Stands between a program and the unit, and passes both directions on unchanged."""

import os
import queue
import select
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from analyzer.core import stopping
from analyzer.core.entries import Note
from analyzer.errors import BenchError, InputError, reason
from analyzer.links import HostLink, open_host
from analyzer.links.ports import READ_TIMEOUT, RETRY_EVERY, Ports

#: How many reads may wait for a program that is not taking them.
BACKLOG = 4096


class _Pty(HostLink):
    """A serial port for the program to open. Its far end stays open here, so programs can come and go."""

    def __init__(self, link: Path | None) -> None:
        if sys.platform == "win32":
            raise InputError(
                "Windows has no ptys; tap one end of a virtual COM pair, or tcp-listen://HOST:PORT"
            )
        import tty

        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.url, self._link, self._closed = os.ttyname(self._far), None, False
        if link is not None:
            try:
                link.symlink_to(self.url)
            except OSError as error:
                self.close()
                raise InputError(f"cannot make the link {link}: {reason(error)}") from error
            self.url, self._link = str(link), link

    def read(self, timeout: float) -> bytes:
        with suppress(BlockingIOError):
            return os.read(self._near, 65536) if select.select([self._near], [], [], timeout)[0] else b""
        return b""

    def write(self, data: bytes) -> None:
        with suppress(OSError, ValueError):  # it was closed meanwhile
            while data and not self._closed:
                if select.select([], [self._near], [], READ_TIMEOUT)[1]:
                    with suppress(BlockingIOError):
                        data = data[os.write(self._near, data) :]

    def close(self) -> None:
        self._closed = True
        os.close(self._near)
        os.close(self._far)
        if self._link:
            self._link.unlink(missing_ok=True)


class Tap:
    """`port` is ``pty``, ``pty:LINK`` or anything that ``--host`` takes."""

    def __init__(self, port: str, line: dict[str, Any], ports: Ports) -> None:
        self._port, self._line, self._ports = port, line, ports
        self._link = self._open()
        self.url = self._link.url
        self._stop = threading.Event()
        self._outbox: queue.Queue[bytes] = queue.Queue(BACKLOG)
        self._overflowing = False
        self._threads = [
            threading.Thread(target=run, daemon=True) for run in (self._to_unit, self._to_program)
        ]
        ports.on_read = self._queue_for_program

    def _open(self) -> HostLink:
        kind, _, link = self._port.partition(":")
        return _Pty(Path(link) if link else None) if kind == "pty" else open_host(self._port, **self._line)

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        self._stop.set()
        for thread in self._threads:
            if thread.is_alive():
                thread.join(4 * READ_TIMEOUT)
        self._link.close()

    def _say(self, text: str) -> None:
        self._ports.post(Note(None, "text", {"text": text}))

    def _queue_for_program(self, data: bytes) -> None:
        try:
            self._outbox.put_nowait(data)
            self._overflowing = False
        except queue.Full:
            if not self._overflowing:
                self._say(
                    "the tapped program is not reading; the unit's output is recorded but not passed on"
                )
            self._overflowing = True

    @stopping.shielded()
    def _to_program(self) -> None:
        while not self._stop.is_set():
            with suppress(queue.Empty, BenchError):
                data = self._outbox.get(timeout=READ_TIMEOUT)
                self._link.write(data)

    @stopping.shielded()
    def _to_unit(self) -> None:
        while not self._stop.is_set():
            try:
                data = self._link.read(READ_TIMEOUT)
            except BenchError as error:
                self._say(f"the tap: {error}")
                self._reopen()
                continue
            try:
                if data:
                    self._ports.put(data)
            except BenchError:
                self._say(f"the unit's port is away; not passed on: {data.hex(' ').upper()}")

    def _reopen(self) -> None:
        self._link.close()
        while not self._stop.wait(RETRY_EVERY):
            with suppress(BenchError):
                self._link = self._open()
                return
