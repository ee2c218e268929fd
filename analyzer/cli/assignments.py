"""Reads the words of ``--set``, and says how it read one that could be taken two ways."""

import sys
from collections.abc import Iterable

from analyzer.devices.settings import Use, keys_for, parse_assignments


def settings_given(words: Iterable[str] | None) -> dict[str, object]:
    """A number is decimal unless it starts with 0x, although an ID is hex in a frame such as ``123#11``."""
    values = parse_assignments(words or ())
    for key in keys_for(Use.HEX):
        text = str(values.get(key, ""))
        if text.isascii() and text.isdigit() and len(text) < 12 and int(text) > 9:
            notice = f"{key}={text} is read as decimal, which is 0x{int(text):X}; for hex, write 0x{text}"
            print(f"canproof: {notice}", file=sys.stderr)
    return values
