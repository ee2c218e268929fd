"""Follows the AT commands that a program gives a serial converter in a capture, to know the settings after them."""

import re

from analyzer.devices.at_map import AtMap
from analyzer.devices.catalog import DEVICES

_COMMAND = re.compile(rb"AT\+(\w+)(?:=([ -~]*))?\??[\r\n]", re.IGNORECASE)
#: The dialect is read as that of the first such device, since the capture may name none.
_DEVICE = next(device for device in DEVICES.values() if device.has("serial", "at"))


class AtChanges:
    """Stored settings are `applied` at a restart. `understood` turns False if one came from an unknown command."""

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
            if verb in ("Z", _DEVICE.at_factory_reset):
                self.applied, self.understood = dict(self._stored), self._stored_known and verb == "Z"
            if verb in ("Z", "ENTM", _DEVICE.at_factory_reset):
                return True
            if arguments is not None and verb != "E":
                try:
                    self._stored |= AtMap(_DEVICE).decode(verb, arguments.decode())
                except (KeyError, ValueError):
                    self._stored_known = False
        return False
