"""Why a serial port does not open, in words that say what to do, on Linux, macOS and Windows."""

import errno
import os
import re
from contextlib import suppress
from pathlib import Path

from analyzer.errors import reason

#: pyserial gives a Windows error only as text: ``PermissionError(13, 'Access is denied.', None, 5)``.
_WINDOWS_ERROR = re.compile(r"\w+\(\d+, (['\"])(.*)\1, None, (\d+)\)")
_NOT_FOUND, _ACCESS_DENIED, _NOT_FUNCTIONING = 2, 5, 31


def is_pty(name: str) -> bool:
    """Whether `name` is a pseudo-terminal, by the names that Linux and macOS give them."""
    return re.fullmatch(r"/dev/(pts/\d+|ttys\d{3,})", os.path.realpath(name)) is not None


def why_not_open(name: str, error: Exception) -> str:
    """The cause, what to do about it, and the ports that exist."""
    return f"{_cause(name, error)} Serial ports present: {', '.join(present_ports()) or 'none'}."


def _cause(name: str, error: Exception) -> str:
    code, windows = getattr(error, "errno", None), _WINDOWS_ERROR.search(str(error))
    windows_code = int(windows[3]) if windows else None
    if code in (errno.EBUSY, errno.EAGAIN) or windows_code == _ACCESS_DENIED:
        return f"it is busy. Close the program that has it open{holders(name)}."
    if code == errno.EACCES:
        return "permission denied. Join the group that owns it, usually dialout, and log in again."
    if code == errno.ENOENT or windows_code == _NOT_FOUND:
        return "there is no such port. Check the cable and the name."
    if windows is None:
        return f"{reason(error)}. Is it a serial port?"
    said = f"{windows[2].rstrip('.')} (Windows error {windows_code})."
    if windows_code == _NOT_FUNCTIONING:
        return f"{said} Plug it in again. With a CH340, version 3.8 of its driver does this; install an older one."
    return said


def present_ports() -> list[str]:
    """Each serial port, with the name and the IDs of a USB one: ``COM3 (USB-SERIAL CH340, 1A86:7523)``."""
    from serial.tools.list_ports import comports

    names = []
    for port in sorted(comports(), key=lambda port: port.device):
        title = (port.product or port.description or "").replace(f"({port.device})", "").strip()
        details = [title] if title not in ("", "n/a", Path(port.device).name) else []
        details += [f"{port.vid:04X}:{port.pid:04X}"] if port.vid is not None else []
        names.append(f"{port.device} ({', '.join(details)})" if details else port.device)
    return names


def holders(name: str) -> str:
    """The programs that have a port open, in brackets, where the system tells."""
    target, found = Path(name).resolve(), set()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if any(handle.readlink() == target for handle in (process / "fd").iterdir()):
                found.add(f"{(process / 'comm').read_text().strip()}, process {process.name}")
    return f" ({'; '.join(sorted(found))})" if found else ""
