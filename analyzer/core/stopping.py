"""Stopping without harm: Ctrl-C, SIGTERM, SIGHUP and a closed Windows console all ask the program to stop.

Python raises KeyboardInterrupt at whatever line is running, which can leave a lock held or a unit half
configured. Here a signal only sets a flag. Code that waits calls `checkpoint`, which raises KeyboardInterrupt
at a place that is known to be safe, and code that puts a unit back runs `shielded`, where checkpoints do
nothing. Ctrl-\\ (SIGQUIT) and SIGKILL still end the process at once.
"""

import atexit
import errno
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

#: The longest that a wait goes without a checkpoint, in seconds.
POLL = 0.05
_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
]
#: CTRL_CLOSE_EVENT, CTRL_LOGOFF_EVENT and CTRL_SHUTDOWN_EVENT, for which Python has no signal.
_CONSOLE_CLOSING = (2, 5, 6)
#: What a write gives once the terminal or the reader of a pipe has gone. Windows uses the last two.
_READER_GONE = (errno.EIO, errno.EPIPE, errno.ENXIO, errno.EINVAL, errno.EBADF)


class _Thread(threading.local):
    shielded = False
    interruptible = False


_thread = _Thread()
_requested = _ends_with_reader = False
_finished = threading.Event()
_console_handlers: list[object] = []  # ctypes frees a callback that nothing refers to


def request(*signal_and_frame: object) -> None:
    """Ask the program to stop. It takes no lock, so it can serve as a signal handler."""
    global _requested
    _requested = True
    if _thread.interruptible:
        _thread.interruptible = False
        raise KeyboardInterrupt


def requested() -> bool:
    return _requested


def checkpoint() -> None:
    """Raise KeyboardInterrupt if a stop was asked for, unless this thread is shielded."""
    if _requested and not _thread.shielded:
        raise KeyboardInterrupt


def sleep(seconds: float) -> None:
    """`time.sleep` with checkpoints."""
    end = time.monotonic() + seconds
    checkpoint()
    while (left := end - time.monotonic()) > 0:
        time.sleep(min(left, POLL))
        checkpoint()


@contextmanager
def shielded() -> Iterator[None]:
    """Let this thread finish a piece of work whether or not a stop is asked for."""
    before, _thread.shielded = _thread.shielded, True
    try:
        yield
    finally:
        _thread.shielded = before


@contextmanager
def interruptible() -> Iterator[None]:
    """For a blocking call that cannot reach a checkpoint and is safe to leave, such as reading a reply."""
    try:
        _thread.interruptible = not _thread.shielded
        checkpoint()
        yield
    finally:
        _thread.interruptible = False


def take_over() -> None:
    """For a command: from now until the process ends, signals only ask it to stop."""
    for number in _SIGNALS:
        under_nohup = (
            number not in (signal.SIGINT, signal.SIGTERM) and signal.getsignal(number) is signal.SIG_IGN
        )
        if not under_nohup:
            signal.signal(number, request)
    atexit.register(_leave)
    sys.stdout, sys.stderr = (
        s if isinstance(s, _Output) else s and _Output(s) for s in (sys.stdout, sys.stderr)
    )
    if sys.platform == "win32":
        import ctypes

        _console_handlers.append(ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(console_event))
        ctypes.windll.kernel32.SetConsoleCtrlHandler(_console_handlers[-1], True)


def end_with_reader() -> None:
    """For a command whose only product is its standard output: stop when that has no reader, as after ``| head``."""
    global _ends_with_reader
    _ends_with_reader = True


def _leave() -> None:
    _finished.set()
    for number in _SIGNALS:  # Python is about to remove its handlers, and the exit status is already chosen
        signal.signal(number, signal.SIG_IGN)


def console_event(event: int) -> bool:
    """Windows calls this in a thread of its own, and ends the process when it returns or after about 5 s."""
    if event not in _CONSOLE_CLOSING:
        return False
    request()
    _finished.wait()
    return True


@contextmanager
def deferred() -> Iterator[None]:
    """For library code: within the block, signals that the caller's program does not handle only ask to stop.

    A request that no checkpoint has acted on becomes KeyboardInterrupt at the end of the block.
    """
    global _requested
    unhandled = (signal.SIG_DFL, signal.default_int_handler)
    in_main = threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, request) for n in _SIGNALS if in_main and signal.getsignal(n) in unhandled}
    try:
        yield
        if before:
            checkpoint()
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        _requested &= not before


class _Output:
    """Standard output or error that outlives its terminal, so that a message cannot cut a clean-up short."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._reader_may_go():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._reader_may_go():
            self._stream.flush()

    @contextmanager
    def _reader_may_go(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in _READER_GONE:
                raise
            with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())
                if _ends_with_reader and self._stream.fileno() == 1:
                    request()
