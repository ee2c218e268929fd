"""The program behind ``--interface``: it makes any python-can interface speak the line protocol.

It is run as a script, with the keywords of `can.Bus` as one JSON argument. It imports nothing of canproof, and so
starts quickly. An exception ends it, as it would end a `can.Notifier`, and the traceback goes into the report.
"""

import json
import os
import sys
import threading
import traceback
from types import TracebackType
from typing import TextIO

# Where asammdf is installed, python-can loads it and pandas for its MF4 files. That would be most of each start.
sys.modules["asammdf"] = None  # type: ignore[assignment]
import can  # noqa: E402

del sys.modules["asammdf"]

#: Shorter than the longest pause that a driver must bear, so that one which forgets half a frame whenever
#: `recv` times out is caught every time and not by chance.
RECEIVE_TIMEOUT = 0.05


def line_of(message: can.Message) -> str:
    """Nothing is masked or cut, so that an impossible ID or length shows."""
    identifier = f"{message.arbitration_id:0{8 if message.is_extended_id else 3}X}"
    if message.is_remote_frame:
        return f"{identifier}#R{message.dlc}"
    flags = f"#{int(message.bitrate_switch)}" if message.is_fd else ""
    return f"{identifier}#{flags}{bytes(message.data).hex()}"


def message_of(line: str) -> can.Message:
    identifier, _, body = line.strip().partition("#")
    remote, fd = body.startswith("R"), body.startswith("#")
    data = b"" if remote else bytes.fromhex(body[2:] if fd else body)
    return can.Message(
        arbitration_id=int(identifier, 16),
        is_extended_id=len(identifier) == 8,
        is_remote_frame=remote,
        dlc=int(body[1:] or 0) if remote else len(data),
        data=data,
        is_fd=fd,
        bitrate_switch=body.startswith("#1"),
    )


def send_lines(bus: can.BusABC) -> None:
    """An interface that has never taken a frame may refuse them all: it only receives."""
    has_sent = False
    for line in sys.stdin:
        try:
            bus.send(message_of(line))
            has_sent = True
        except (NotImplementedError, can.CanError) as refusal:
            if has_sent:
                raise
            print(f"send() raised {refusal!r}", file=sys.stderr)
    os._exit(0)  # canproof has gone


def print_frames(bus: can.BusABC, output: TextIO) -> None:
    while True:
        message = bus.recv(RECEIVE_TIMEOUT)
        if message is not None and not message.is_error_frame:
            print(line_of(message), file=output, flush=True)


def crash(kind: type[BaseException], error: BaseException | None, frames: TracebackType | None) -> None:
    """End at once, since the interface's own threads would keep the process alive."""
    traceback.print_exception(kind, error, frames)
    sys.stderr.flush()
    os._exit(1)


def main() -> None:
    output = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what the interface prints is no frame
    sys.excepthook = crash
    threading.excepthook = lambda failure: crash(failure.exc_type, failure.exc_value, failure.exc_traceback)
    bus = can.Bus(**json.loads(sys.argv[1]))
    threading.Thread(target=send_lines, args=(bus,)).start()
    print_frames(bus, output)


if __name__ == "__main__":
    main()
