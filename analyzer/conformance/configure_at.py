"""Configures a converter through its AT commands, and puts back what it found."""

import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from analyzer.at.client import RESTART_TIME, NoAnswer
from analyzer.at.store import Refused
from analyzer.conformance.at_port import AtPort
from analyzer.conformance.configure import Configurator, Prompt, Unsupported
from analyzer.conformance.wire import Wire
from analyzer.devices.settings import Settings
from analyzer.errors import BenchError


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C while the unit's settings are put back."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


class At(Configurator):
    """A setting that no known command reaches is taken to be as declared. An operator, if there is one, changes it."""

    name = "set by AT commands"

    def __init__(self, port: AtPort, wire: Wire, assumed: Settings, declared: Mapping[str, object]) -> None:
        self._port, self._wire = port, wire
        try:
            with port.command_mode() as store:
                self._originals = self._stored = store.snapshot()
        except NoAnswer as error:
            raise BenchError(
                f"{error}. Check the port and its baud rate or address, or use --configure prompt."
            ) from None
        found = store.values(self._originals)
        #: The unit as it was found, with what the user declared.
        self.baseline = assumed.of(assumed.as_json() | found | dict(declared))
        self._values = self.baseline.as_json() | found
        self._touched = False
        self.operator = Prompt(self.baseline) if sys.stdin and sys.stdin.isatty() else None

    def apply(self, settings: Settings) -> None:
        store, wanted = self._port.store, settings.as_json()
        reached = self._values | store.values(store.plan(self._stored, wanted))
        if by_hand := {key: value for key, value in wanted.items() if reached[key] != value}:
            if self.operator is None:
                raise Unsupported(
                    f"no known AT command sets {', '.join(by_hand)}; see --at-map and --configure prompt"
                )
            with self._wire.host_released():
                self.operator.ask_for(by_hand)
            self._values |= by_hand
        try:
            with self._port.command_mode(RESTART_TIME):
                self._stored = store.snapshot() if self._touched else self._stored
                target, self._touched = store.plan(self._stored, wanted), True
                store.write(self._stored, target)
                self._port.client.restart()
                store.verify(target)
                self._stored = target
        except Refused as refusal:
            raise Unsupported(str(refusal)) from None
        self._values = wanted

    def restore(self, declared: Settings) -> None:
        if self.operator:
            self.operator.restore(declared)
        if not self._touched:
            return
        print("Putting the unit's settings back.", file=sys.stderr)
        self._port.client.entered = False
        try:
            with uninterrupted(), self._port.command_mode(RESTART_TIME) as store:
                store.write(store.snapshot(), self._originals)
                self._port.client.restart()
                store.verify(self._originals)
        except (BenchError, Refused) as error:
            commands = " ".join(f"AT+{name}={text}" for name, text in self._originals.items())
            raise BenchError(f"{error}. The unit had: {commands}") from None
