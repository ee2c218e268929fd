"""Applies a Wireshark display filter through pyshark, with the plugin loaded."""

import asyncio
import re
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import as_file, files
from pathlib import Path

from analyzer.errors import InputError, reason

NO_PYSHARK = "a display filter needs pyshark: pip install 'canproof[wireshark]'"
NO_TSHARK = (
    "a display filter needs tshark, which was not found. Install Wireshark, or only tshark: "
    "`apt install tshark`, `dnf install wireshark-cli` or `brew install wireshark`"
)
NOT_LOADED = (
    "a display filter needs the Lua plugin, which this tshark does not load. "
    "Wireshark 4.4 runs no Lua script as root, so run as another user; or else it was built without Lua"
)
#: A preference of the plugin, at its default. Without it, a filter would match too little in silence.
_PROOF_OF_LOADING = "canproof.framing:auto"
#: Protocols above CAN that Wireshark decodes only when told to, and how to tell it.
_DECODE_AS = {
    "j1939": ["can.subdissector,j1939"],
    "canopen": ["can.subdissector,canopen"],
    "uds": ["can.subdissector,iso15765", "iso15765.subdissector,uds"],
    "iso15765": ["can.subdissector,iso15765"],
}
_LITERALS = re.compile(r'"(?:\\.|[^"\\])*"')


def first_named(names: str, expression: str) -> str | None:
    """The first field or protocol that `expression` names and the regular expression `names` matches."""
    found = re.search(rf"(?<![\w.])(?:{names})(?![\w-])", _LITERALS.sub("", expression))
    return found and found[0]


def upper_protocol(expression: str) -> str:
    """The protocol above CAN that `expression` names, if any."""
    return next((name for name in _DECODE_AS if first_named(name, expression)), "")


def matching_packets(path: Path, expression: str) -> set[int]:
    """The numbers, from 1, of the packets of a pcap or pcapng file that match `expression`.

    tshark makes two passes, so a frame that the end of the file cuts short is a fault of the last packet.
    """
    if "\0" in expression:
        raise InputError(f"the display filter {expression!r} has a NUL character in it")
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return _match(path, expression)
    with ThreadPoolExecutor(1) as pool:  # as in a notebook, where pyshark cannot run a loop of its own
        return pool.submit(_match, path, expression).result()


def _match(path: Path, expression: str) -> set[int]:
    try:
        from pyshark.tshark.tshark import TSharkNotFoundException

        from analyzer.wireshark.pyshark_captures import NumbersCapture
    except ImportError:
        raise InputError(NO_PYSHARK) from None
    loop = asyncio.new_event_loop()
    try:
        path.open("rb").close()
        with as_file(files("dissectors.lua") / "plugin" / "canproof.lua") as plugin:
            options = ["-2", "-X", f"lua_script:{plugin}", "-o", _PROOF_OF_LOADING]
            for rule in _DECODE_AS.get(upper_protocol(expression), ()):
                options += ["-d", rule]
            capture = NumbersCapture(path.absolute(), expression, options, loop)
            with capture:
                numbers = set(capture)
    except TSharkNotFoundException:
        raise InputError(NO_TSHARK) from None
    except OSError as error:
        raise InputError(f"cannot run tshark on {path}: {reason(error)}") from error
    finally:
        loop.close()
    complaint = re.sub(r"\A.*?^tshark: ", "", capture.complaint, flags=re.DOTALL | re.MULTILINE).rstrip()
    if not capture.status or "cut short" in complaint:  # then all that the file holds was read
        return numbers
    if _PROOF_OF_LOADING in complaint:
        raise InputError(NOT_LOADED)
    if path.name in complaint or capture.status < 0:
        raise InputError(f"tshark cannot read {path}: {complaint or 'it was killed'}")
    raise InputError(f"tshark does not accept the display filter {expression!r}: {complaint}")
