"""The ways to put a unit into the settings that a scenario needs."""

import json
import os
import subprocess
import sys
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from analyzer.conformance.bench.wire import Wire
from analyzer.core import stopping
from analyzer.core.text import printable
from analyzer.devices.adapter import settings_command
from analyzer.devices.settings import Settings, spell
from analyzer.emulator import Emulator
from analyzer.errors import BenchError

COMMAND_TIMEOUT = 120.0


class Unsupported(Exception):
    """The unit cannot be given these settings; the text says why."""


class NothingCrosses(BenchError):
    """The ports opened but the unit is not reached through them, as at a wrong baud or bit rate."""


class Configurator(ABC):
    name: str
    #: Whether changes cost nobody any effort, so that the harness may make some of its own.
    automatic = True
    #: Whether it sets every setting, so that it can undo a factory reset.
    complete = False
    #: Whether another program does the work, and may need the serial port for it.
    external = False
    #: Whether `apply` may return while the unit is still restarting, or even before it has begun to.
    hasty = False

    @abstractmethod
    def apply(self, settings: Settings) -> None:
        """Return once `settings` are in force. Raises Unsupported or BenchError."""

    def beyond(self, keys: Iterable[str]) -> list[str]:
        """Those of `keys` that it cannot be trusted to change."""
        return []

    def can_reach(self, settings: Settings) -> bool:
        """False if it is known beforehand that `apply` would refuse these."""
        return True

    def restore(self, declared: Settings) -> None:
        """Leave the unit as the user declared it."""
        self.apply(declared)


class Fixed(Configurator):
    name, automatic = "fixed", False

    def apply(self, settings: Settings) -> None:
        """The plan holds only scenarios that fit the declared settings."""


class InBand(Configurator):
    name = "sent in band"

    def __init__(self, wire: Wire, settling: float) -> None:
        self._wire, self._settling = wire, settling

    def apply(self, settings: Settings) -> None:
        self._wire.write(settings_command(settings))
        self._wire.wait_until(self._wire.free_at + self._settling)


class BuiltIn(Configurator):
    name, complete = "set directly", True

    def __init__(self, emulator: Emulator, instant: bool) -> None:
        self._emulator, self.hasty = emulator, not instant

    def apply(self, settings: Settings) -> None:
        self._emulator.configure(settings.as_json())


class ConfigureCommand(Configurator):
    """`keys` are the settings that the command is known to understand; it gets those, and only those.

    It might ignore any other, and a sound unit then fail.
    """

    name, complete, external, hasty = "set by a command", True, True, True

    def __init__(self, command: str, keys: Iterable[str], scale: float) -> None:
        self._command, self._keys, self._timeout = command, set(keys), COMMAND_TIMEOUT * scale
        self._shown = False

    def beyond(self, keys: Iterable[str]) -> list[str]:
        return [key for key in keys if key not in self._keys]

    def apply(self, settings: Settings) -> None:
        self._run(self._command, settings)

    def restore(self, declared: Settings) -> None:
        """A terminal sends Ctrl-C and its hang-up to the command too, which must not end this run of it."""
        self._run(f"trap '' INT TERM HUP; {self._command}" if os.name == "posix" else self._command, declared)

    def _run(self, command: str, settings: Settings) -> None:
        values = {key: value for key, value in settings.as_json().items() if key in self._keys}
        if not self._shown:  # it may come from a bench file that somebody else wrote
            self._shown = True
            print(f"The configure command is: {printable(self._command)}", file=sys.stderr, flush=True)
        # A file, not a pipe: a program that the command leaves running would hold a pipe open.
        with tempfile.TemporaryFile() as output:
            child = subprocess.Popen(command, shell=True, stdin=subprocess.PIPE, stdout=output, stderr=output)
            status = self._await(child, json.dumps(values).encode() + b"\n")
            output.seek(0)
            said = output.read().decode(errors="replace").strip().splitlines()
        stopping.checkpoint()  # the signal that stops us may have ended the command
        last_words = f": {said[-1][:300]}" if said else ""
        if status == 3:
            raise Unsupported(f"the unit cannot take these settings, says the configure command{last_words}")
        if status:
            raise BenchError(f"the configure command exited with {status}{last_words}")

    def _await(self, child: "subprocess.Popen[bytes]", given: bytes | None) -> int:
        """A stop waits for the command, which might otherwise leave the unit half set up."""
        end, explained = time.monotonic() + self._timeout, False
        while time.monotonic() < end:
            with suppress(subprocess.TimeoutExpired):
                child.communicate(given, min(1.0, self._timeout))
                return child.returncode
            given = None
            if stopping.requested() and not explained:
                explained = True
                print(f"Waiting up to {self._timeout:g} s for the configure command.", file=sys.stderr)
        child.kill()
        child.wait()
        raise BenchError(f"the configure command did not end within {self._timeout:g} s")


class Prompt(Configurator):
    name, automatic, external, hasty = "set by the operator", False, True, True

    def __init__(self, known: Settings | None = None) -> None:
        self._known = known.as_json() if known else None
        self._given_up = False

    def _changes(self, settings: Settings) -> dict[str, Any]:
        if self._known is None:  # all that matters, and whatever else is not as it left the factory
            factory, matters = settings.factory.as_json(), settings.in_effect()
            return {k: v for k, v in settings.as_json().items() if k in matters or v != factory[k]}
        return {key: value for key, value in settings.as_json().items() if value != self._known[key]}

    def apply(self, settings: Settings) -> None:
        if changes := self._changes(settings):
            self.ask_for(changes)
        self._known = settings.as_json()

    def ask_for(self, changes: Mapping[str, Any]) -> None:
        if not self._given_up:
            _show("Set the unit to this, save, restart it, and close the program that you used:", changes)
            answer = self._ask()
            self._given_up = answer == "q"
            if answer == "s":
                raise Unsupported("the operator skipped these settings")
        if self._given_up:
            raise Unsupported("the operator made no more changes")
        self._known = self._known and self._known | dict(changes)

    @staticmethod
    def _ask() -> str:
        while True:
            print(
                "Enter when done, s to skip these, q to skip the rest: ", end="", file=sys.stderr, flush=True
            )
            line = ""
            with stopping.interruptible(), suppress(OSError):  # a terminal that has hung up cannot be read
                line = sys.stdin.readline() if sys.stdin else ""
            answer = line.strip().lower()[:1] if line else "q"
            if answer in ("", "y", "s", "q"):
                return answer

    def restore(self, declared: Settings) -> None:
        if self._known is not None and (changes := self._changes(declared)):
            _show("To go back to the declared settings:", changes)


def _show(heading: str, changes: Mapping[str, Any]) -> None:
    lines = [spell(key, value) for key, value in changes.items()]
    lines += [f"  {json.dumps(message)}" for message in changes.get("gateway_table", ())]
    print(f"\n{heading}", *lines, sep="\n    ", file=sys.stderr)
