"""The AT dialogue of a unit on the bench, with its bytes in the wire log."""

import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from analyzer.at.backup import Backup
from analyzer.at.client import AtClient
from analyzer.at.store import Snapshot, Store
from analyzer.conformance.bench.bench_file import Bench
from analyzer.conformance.bench.wire import Wire
from analyzer.core import stopping
from analyzer.devices.at_map import AtMap
from analyzer.devices.settings import spell
from analyzer.links import HostLink, open_host


class AtPort:
    """The serial port of a CAN316 is the wire's own; a CAN315 has a UDP port apart, at `address`.

    A stop takes effect between two commands, so that no reply is left to be taken for the next one's.
    """

    def __init__(
        self, wire: Wire, bench: Bench, address: str, commands: AtMap, warn: Callable[[str], None]
    ) -> None:
        self._wire, self._device, self._warn = wire, bench.device, warn
        self._link: HostLink | None = None
        #: The file that holds the settings which the unit had before the run, while they are changed.
        self.backup: Backup | None = None
        url, line, keyword = wire.host_url, wire.settings.serial_line(), None
        if (settings := wire.settings).has("network"):
            url, keyword = f"udp://{address}:{settings.at_port}", settings.at_keyword
            self._link, line = open_host(url), {"at_keyword": keyword}
        factory = settings.factory.as_json()
        options = [
            word
            for key in line
            if line[key] != factory.get(key, line[key])
            for word in ("--set", spell(key, line[key]))
        ]
        options += ["--at-map", bench.at_map] if bench.at_map else []
        #: The options with which ``canproof at`` reaches this unit.
        self._reach = shlex.join(["--host", url.replace("tcp://", "socket://"), *options])
        self.client = AtClient(self, keyword, bench.timeout_scale)
        self.store = Store(self.client, commands)

    def back_up(self, snapshot: Snapshot) -> bool:
        """Save the unit's settings before they are changed. Returns False if earlier ones are saved already."""
        if first := self.backup is None:
            self.backup = Backup(self._device, self.store.values(snapshot), self._reach, self._warn)
        return first

    def restored(self) -> None:
        """The unit has the saved settings again."""
        if self.backup:
            self.backup.discard()
        self.backup = None

    @stopping.shielded()
    def read(self, timeout: float) -> bytes:
        if self._link:
            if data := self._link.read(timeout):
                self._wire.remark(f"AT port received {data!r}")
            return data
        self._wire.pump(0 if self._wire.data else timeout)
        data = bytes(self._wire.data)
        self._wire.consume(len(data), 0)
        return data

    @stopping.shielded()
    def write(self, data: bytes) -> None:
        if self._link:
            self._wire.remark(f"AT port sent {data!r}")
            self._link.write(data)
        else:
            self._wire.write(data, for_the_bus=False)

    def announce(self) -> None:
        """Make ready for AT text: tell readers of the recording, or let go of a connection that a restart drops."""
        if self._link:
            self._wire.detach_host()
        else:
            self._wire.announce(self._device, self._wire.settings, framing="at")
        self._wire.note("configuring")

    @contextmanager
    def command_mode(self, patience: float = 0.0) -> Iterator[Store]:
        self.announce()
        with self.client.command_mode(patience):
            yield self.store

    def close(self) -> None:
        if self._link:
            self._link.close()
