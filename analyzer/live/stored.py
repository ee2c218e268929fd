"""Keeps commands that a unit stores from being sent unasked."""

import re

from analyzer.conformance.language.scenario import STORED_ADAPTER_COMMANDS, STORED_AT_COMMANDS
from dissectors.streams import Command, Item, decoder

_STORED_START = re.compile(b"\xaa\x55[" + re.escape(bytes(sorted(STORED_ADAPTER_COMMANDS))) + b"]")
#: No adapter command is longer.
_LONGEST = 5200


class StoredCommands:
    """Watches one stream of writes, however a command is spread over them."""

    def __init__(self) -> None:
        self._recent = b""

    def without(self, data: bytes) -> bytes:
        """`data` less the bytes of any stored command that it would complete."""
        while span := self._first(self._recent + data):
            start, end = (max(0, at - len(self._recent)) for at in span)
            data = data[:start] + data[end:]
        both = self._recent + data
        begun = _STORED_START.search(both, max(0, len(both) - _LONGEST))
        self._recent = both[min(begun.start() if begun else len(both), max(0, len(both) - 10)) :]
        return data

    def _first(self, data: bytes) -> tuple[int, int] | None:
        for found in _STORED_START.finditer(data):
            event = decoder("usbcan").decode(data[found.start() : found.start() + _LONGEST])[0]
            end = found.start() + event.length
            if isinstance(event, Item) and isinstance(event.value, Command) and end > len(self._recent):
                return found.start(), end
        found_at = STORED_AT_COMMANDS.search(data)
        return found_at.span() if found_at else None
