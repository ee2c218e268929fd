"""The driver's process and the line protocol: one frame a line, as cansend writes it, in both directions.

Its standard output is a pty where there are ptys, because C and most other languages then write each line at once.
Threads serve its three streams, so that a driver which hangs, or floods one of them, cannot block the run.
"""

import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from queue import SimpleQueue

from analyzer.errors import BenchError, reason
from dissectors import Frame

#: How many bytes are kept of each stream's text, and of a line that has not ended.
KEPT_TEXT = 16_384
#: Seconds that a driver gets to end after SIGTERM, and its streams to run dry.
GRACE = 0.3
#: A shell exits with this plus the number of the signal that ended its command.
_SHELL_SIGNAL_BASE = 128
_COLOURS = re.compile(rb"\x1b\[[0-9;?]*[A-Za-z]")
_FRAME = re.compile(
    r"(?P<id>[0-9A-F]{1,8})#(?:R(?P<length>\d{0,3})|(?:#(?P<flags>[0-9A-F]))?(?P<data>(?:[ .]?[0-9A-F]{2})*))",
    re.IGNORECASE,
)


def frame_in(line: str) -> Frame | None:
    """None for a log line. Unlike `Frame.parse` it takes a frame that no bus could carry, which is a finding."""
    if (found := _FRAME.fullmatch(line.strip())) is None:
        return None
    identifier, extended = int(found["id"], 16), len(found["id"]) == 8
    if found["length"] is not None:
        return Frame(identifier, extended=extended, remote=True, remote_length=int(found["length"] or 0))
    data = bytes.fromhex(found["data"].replace(".", ""))
    brs = bool(int(found["flags"] or "0", 16) & 1)
    return Frame(identifier, data, extended=extended, fd=found["flags"] is not None, brs=brs)


def _terminal() -> tuple[int, int]:
    """Our end and the driver's end of its standard output."""
    if sys.platform == "win32":
        return os.pipe()
    import tty

    ours, its = os.openpty()
    tty.setraw(its)
    return ours, its


def _reads(handle: int) -> Iterator[bytes]:
    """All that comes until the other end closes, which a pty reports as an error."""
    with suppress(OSError):
        while data := os.read(handle, 65536):
            yield data
    os.close(handle)


class DriverProcess:
    """One run of the driver. `delivered` is called, from another thread, with each frame that it prints."""

    def __init__(self, command: str | list[str], delivered: Callable[[Frame], object]) -> None:
        self._delivered = delivered
        self._text = {"stdout": b"", "stderr": b""}
        self._text_lock = threading.Lock()
        self._input: SimpleQueue[Frame | None] = SimpleQueue()
        (output, its_output), (errors, its_errors) = _terminal(), os.pipe()
        try:
            self._process = subprocess.Popen(
                command,
                shell=isinstance(command, str),
                stdin=subprocess.PIPE,
                stdout=its_output,
                stderr=its_errors,
                env={**os.environ, "PYTHONUNBUFFERED": "1", "NO_COLOR": "1", "TERM": "dumb"},
                start_new_session=True,  # so that its children can be ended with it, and Ctrl-C is no crash
            )
        except (OSError, ValueError) as error:
            os.close(output)
            os.close(errors)
            raise BenchError(f"cannot start the driver: {reason(error)}") from error
        finally:
            os.close(its_output)
            os.close(its_errors)
        self._readers = [
            threading.Thread(target=self._read_output, args=(output,), name="driver stdout", daemon=True),
            threading.Thread(target=self._read_errors, args=(errors,), name="driver stderr", daemon=True),
        ]
        for thread in (
            *self._readers,
            threading.Thread(target=self._write, name="driver stdin", daemon=True),
        ):
            thread.start()

    def send(self, frame: Frame) -> None:
        self._input.put(frame)

    def _write(self) -> None:
        assert self._process.stdin is not None
        with suppress(OSError), self._process.stdin as stdin:  # a driver that only receives may close it
            while frame := self._input.get():
                stdin.write(f"{frame}\n".encode())
                stdin.flush()

    def _read_output(self, handle: int) -> None:
        rest = b""
        for data in _reads(handle):
            *lines, rest = re.split(rb"[\r\n]", rest[-KEPT_TEXT:] + data)
            for line in filter(None, lines):
                if frame := frame_in(_COLOURS.sub(b"", line).decode("latin-1")):
                    self._delivered(frame)
                else:
                    self._keep("stdout", line + b"\n")
        self._keep("stdout", rest)

    def _read_errors(self, handle: int) -> None:
        for data in _reads(handle):
            self._keep("stderr", data)

    def _keep(self, stream: str, data: bytes) -> None:
        with self._text_lock:
            self._text[stream] = (self._text[stream] + data)[-KEPT_TEXT:]

    def take_text(self) -> dict[str, str]:
        """The end of what it has printed besides frames since the last call, by stream."""
        with self._text_lock:
            taken, self._text = self._text, dict.fromkeys(self._text, b"")
        kept = {name: data.decode(errors="replace").rstrip() for name, data in taken.items()}
        return {name: text for name, text in kept.items() if text}

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    @property
    def fatal_signal(self) -> str:
        """The name of the signal that ended it, if one did."""
        status = self._process.returncode or 0
        with suppress(ValueError):
            return signal.Signals(-status if status < 0 else status - _SHELL_SIGNAL_BASE).name
        return ""

    @property
    def fate(self) -> str:
        """How it ended, in words."""
        if self.fatal_signal:
            return f"the driver was ended by {self.fatal_signal}"
        return f"the driver exited with status {self._process.returncode}"

    def stop(self) -> None:
        """End it and its children, and take in the last of what they printed."""
        self._input.put(None)
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/T", "/F", "/PID", str(self._process.pid)], capture_output=True)
            self._await_end()
        else:
            for number in (signal.SIGTERM, signal.SIGKILL):
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(self._process.pid, number)
                self._await_end()

    def _await_end(self) -> None:
        """The shell may end before its children. They have all gone once the streams have run dry."""
        end = time.monotonic() + GRACE
        for reader in self._readers:
            reader.join(max(0.0, end - time.monotonic()))
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(GRACE)
