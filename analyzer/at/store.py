"""A unit's stored settings, read and written through the map of AT commands."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from pydantic import ValidationError

from analyzer.at.client import AtClient, NoAnswer, checked
from analyzer.core.document import explain, parse_toml, read_text
from analyzer.core.text import choices
from analyzer.devices.at_map import CUSTOM_RATE, FORMAT_VERSION, AtCommand, AtField, AtMap
from analyzer.devices.profile import Profile
from analyzer.devices.settings import keys_of
from analyzer.errors import BenchError, CanproofError, InputError

#: Command name -> its arguments, as the unit spells them.
Snapshot = dict[str, str]


class Refused(CanproofError):
    """The unit did not take a setting."""

    exit_status = 1


def load_map(device: Profile, path: str | Path | None) -> AtMap:
    if path is None:
        return AtMap(device)
    table = parse_toml(Path(path), read_text(Path(path)), FORMAT_VERSION)
    if list(table) != ["command"] or not isinstance(table["command"], list):
        raise InputError(f"{path} should hold [[command]] tables and nothing else")
    commands, known = [], keys_of(device)
    for number, entry in enumerate(table["command"], 1):
        try:
            commands.append(AtCommand.model_validate(entry))
        except ValidationError as error:
            keys = [*AtCommand.model_fields, *AtField.model_fields]
            raise InputError(f"{path}: command {number}: {explain(error.errors(), keys)}") from None
        for field in commands[-1].fields if commands[-1].is_for(device) else ():
            if field.setting not in known:
                raise InputError(
                    f"{path}: command {number}: unknown setting {field.setting}; {choices(field.setting, known)}"
                )
    return AtMap(device, commands)


class Store:
    """The client must be in AT mode."""

    def __init__(self, client: AtClient, commands: AtMap) -> None:
        self._client, self._map = client, commands
        #: The replies of the last snapshot that are of no known form.
        self.unreadable: list[str] = []

    def snapshot(self) -> Snapshot:
        """Commands that the unit does not know, or answers in an unknown form, are left out and so never set."""
        found, self.unreadable = {}, []
        for name in self._map.names:
            try:
                value = self._client.command(f"AT+{name}?").value
            except NoAnswer:  # a datagram may be lost, and asking twice does no harm
                value = self._client.command(f"AT+{name}?").value
            try:
                if value is not None:
                    self._map.decode(name, value)
                    found[name] = value
            except ValueError:
                self.unreadable.append(f"+{name}:{value}")
        return found

    def whole_snapshot(self) -> Snapshot:
        """Raises BenchError rather than leave out a setting that the unit did report."""
        found = self.snapshot()
        if self.unreadable:
            replies = " and ".join(self.unreadable)
            raise BenchError(
                f"the unit answers {replies}, which is of no known form; --at-map can describe it"
            )
        return found

    def values(self, snapshot: Snapshot) -> dict[str, object]:
        return {
            key: value
            for name, text in snapshot.items()
            for key, value in self._map.decode(name, text).items()
        }

    def plan(self, snapshot: Snapshot, wanted: Mapping[str, object], reversible: bool = True) -> Snapshot:
        """The snapshot that comes nearest to `wanted`; what is right already keeps the unit's spelling.

        With `reversible`, a command is left alone if no command could put its present value back.
        """
        target = dict(snapshot)
        for name, text in snapshot.items():
            if reversible and CUSTOM_RATE.search(text):
                continue
            with suppress(ValueError):
                arguments = self._map.encode(name, wanted)
                meant = self._map.decode(name, arguments)
                exact = all(wanted[key] == value for key, value in meant.items())
                if exact and meant != self._map.decode(name, text) and not CUSTOM_RATE.search(arguments):
                    target[name] = checked(arguments) if arguments else arguments
        return target

    def write(self, snapshot: Snapshot, target: Snapshot) -> bool:
        """Store what differs, and say whether anything did. Raises Refused."""
        changes = [f"AT+{name}={text}" for name, text in target.items() if snapshot.get(name) != text]
        # One that fails gets a second turn, as it may be lawful only after a later one.
        for command in [command for command in changes if self._client.command(command).error is not None]:
            if (reply := self._client.command(command)).error is not None:
                raise Refused(f"the unit answers {command} with {reply.explained}")
        return bool(changes)

    def verify(self, target: Snapshot) -> None:
        """Read the settings back. Raises Refused if they are not `target`."""
        found = self.snapshot()
        for name, text in target.items():
            if name not in found or self._map.decode(name, found[name]) != self._map.decode(name, text):
                raise Refused(f"AT+{name} was set to {text} and reads back as {found.get(name, 'nothing')}")
