"""A converter's AT command mode. Settings are stored at once and apply at the next restart."""

from typing import TYPE_CHECKING

from analyzer.devices.at_map import CUSTOM_RATE, AtMap
from analyzer.devices.profile import Profile
from analyzer.errors import InputError
from dissectors.framings.at import MAX_LINE, classify
from dissectors.streams import AtKind

if TYPE_CHECKING:
    from analyzer.devices.converter import Converter

OK = "OK"
BAD_FORMAT, UNKNOWN_COMMAND, WRONG_OPERATOR, BAD_VALUE = (f"ERROR:{code}" for code in range(1, 5))
VERSION = "V1.0.0"


def model_name(device: Profile) -> str:
    return device.title if device.manual else device.name.upper()


class AtInterpreter:
    def __init__(self, unit: "Converter") -> None:
        self.active = False
        self._unit, self._profile = unit, unit.settings.profile
        self._map = AtMap(self._profile)
        self._line = b""

    def feed(self, data: bytes) -> bytes:
        """The echo of `data` and the replies to the commands that it completes."""
        output = b""
        for piece in data.splitlines(keepends=True):
            if not self.active:
                break
            output += piece if self._unit.echo else b""
            self._line = (self._line + piece)[-2 * MAX_LINE :]
            if piece.endswith((b"\r", b"\n")):
                line, self._line = self._line.strip(), b""
                output += self._reply(self._unit.at_command(line.decode("latin-1"))) if line else b""
        return output

    def _reply(self, text: str) -> bytes:
        if text.startswith("+"):
            return f"\r\n{text}\r\n\r\nOK\r\n".encode()
        return f"\r\n{'+OK' if text == OK else text}\r\n".encode()

    def obey(self, line: str) -> str:
        unit, request = self._unit, classify(line)
        if (
            request.kind is not AtKind.REQUEST
            or len(line) > MAX_LINE
            or (request.arguments and not request.operator)
        ):
            return BAD_FORMAT
        verb, operator, arguments = request.verb, request.operator, request.arguments
        identity = {"VER": VERSION, "MID": model_name(self._profile), "SN": "EMULATED"}
        query = operator in ("", "?") and not arguments
        if verb in ("", "ENTM", "Z", self._profile.at_factory_reset):
            return WRONG_OPERATOR if operator else self._act(verb)
        if verb in identity:
            return f"+{verb}:{identity[verb]}" if query else WRONG_OPERATOR
        if verb != "E" and verb not in self._map.names:
            return UNKNOWN_COMMAND
        if query and verb == "E":
            return "+E:ON" if unit.echo else "+E:OFF"
        if query:
            return f"+{verb}:{self._map.encode(verb, unit.saved.as_json())}"
        return self._set(verb, arguments) if operator == "=" else WRONG_OPERATOR

    def _set(self, verb: str, arguments: str) -> str:
        unit = self._unit
        try:
            if verb == "E":
                unit.echo = bool(("OFF", "ON").index(arguments.upper()))
            elif CUSTOM_RATE.search(arguments):
                return BAD_VALUE
            else:
                unit.saved = unit.saved.replace(**self._map.decode(verb, arguments))
        except (ValueError, InputError):
            return BAD_VALUE
        return OK

    def _act(self, verb: str) -> str:
        unit = self._unit
        if verb and verb == self._profile.at_factory_reset:
            unit.saved, unit.echo = unit.factory, self._profile.at_echo
        if verb:
            self.active = False
        if verb not in ("", "ENTM"):
            unit.after("restart", 0, lambda: unit.restart(unit.saved))  # once the reply is out
        return OK
