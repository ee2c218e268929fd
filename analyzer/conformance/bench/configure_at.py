"""Configures a converter through its AT commands, and puts back what it found."""

import sys
from collections.abc import Mapping

from analyzer.at.client import RESTART_TIME, NoAnswer
from analyzer.at.store import Refused
from analyzer.conformance.bench.at_port import AtPort
from analyzer.conformance.bench.configure import Configurator, NothingCrosses, Prompt, Unsupported
from analyzer.conformance.bench.wire import Wire
from analyzer.core.text import printable
from analyzer.devices.settings import Settings
from analyzer.errors import BenchError


class At(Configurator):
    """A setting that no known command reaches is taken to be as declared. An operator, if there is one, changes it."""

    name = "set by AT commands"

    def __init__(self, port: AtPort, wire: Wire, assumed: Settings, declared: Mapping[str, object]) -> None:
        self._port, self._wire = port, wire
        try:
            with port.command_mode() as store:
                self._originals = self._stored = store.snapshot()
        except NoAnswer as error:
            raise NothingCrosses(
                f"{error}. Check the port and its baud rate or address, or use --configure prompt."
            ) from None
        for reply in store.unreadable:
            print(f"warning: {printable(reply)} is of no known form, so it is left alone", file=sys.stderr)
        found = store.values(self._originals)
        #: The unit as it was found, with what the user declared.
        self.baseline = assumed.replace(**found | dict(declared))
        self._values = self.baseline.as_json() | found
        self._touched = False
        self.operator = Prompt(self.baseline) if sys.stdin and sys.stdin.isatty() else None

    def _by_hand(self, wanted: Mapping[str, object]) -> dict[str, object]:
        """Those of the `wanted` settings that no known command reaches."""
        store = self._port.store
        reached = self._values | store.values(store.plan(self._stored, wanted))
        return {key: value for key, value in wanted.items() if reached[key] != value}

    def can_reach(self, settings: Settings) -> bool:
        return self.operator is not None or not self._by_hand(settings.as_json())

    def apply(self, settings: Settings) -> None:
        store, wanted = self._port.store, settings.as_json()
        if by_hand := self._by_hand(wanted):
            if self.operator is None:
                raise Unsupported(
                    f"no known AT command sets {', '.join(by_hand)}; see --at-map and --configure prompt"
                )
            with self._wire.host_released():
                self.operator.ask_for(by_hand)
            self._values |= by_hand
        if self._port.back_up(self._originals) and self._port.backup:
            print(
                f"The unit's settings are kept in {self._port.backup.path} until they are put back.",
                file=sys.stderr,
            )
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
        if self._touched:
            print("Putting the unit's settings back.", file=sys.stderr)
            self._put_back()
        self._port.restored()

    def _put_back(self) -> None:
        port = self._port
        port.client.entered = False
        try:
            with port.command_mode(RESTART_TIME) as store:
                store.write(store.snapshot(), self._originals)
                port.client.restart()
                store.verify(self._originals)
        except (BenchError, Refused) as error:
            raise BenchError(f"{error}. {port.backup.advice if port.backup else ''}") from None
