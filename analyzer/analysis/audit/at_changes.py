"""The settings that a program gives a USR-CAN316 by AT commands in the course of a capture."""

import re

from analyzer.devices.at_map import FACTORY_RESET, AtMap

_COMMAND = re.compile(rb"AT\+(\w+)(?:=([ -~]*))?\??[\r\n]", re.IGNORECASE)
_DEVICE = "can316"


class AtChanges:
    """They apply at the restart. `understood` turns False once one applies that the map of commands lacks."""

    def __init__(self) -> None:
        self.applied: dict[str, object] = {}
        self.understood = True
        self._stored: dict[str, object] = {}
        self._stored_known = True
        self._line = b""

    def leaves(self, written: bytes) -> bool:
        """Follow one write in AT mode. Returns whether it ends the mode."""
        text = self._line + written
        self._line = re.split(rb"[\r\n]", text)[-1][-256:]
        for found in _COMMAND.finditer(text):
            verb, arguments = found[1].decode().upper(), found[2]
            if verb in ("Z", FACTORY_RESET[_DEVICE]):
                self.applied, self.understood = dict(self._stored), self._stored_known and verb == "Z"
            if verb in ("Z", "ENTM", FACTORY_RESET[_DEVICE]):
                return True
            if arguments is not None and verb != "E":
                try:
                    self._stored |= AtMap(_DEVICE).decode(verb, arguments.decode())
                except (KeyError, ValueError):
                    self._stored_known = False
        return False
