"""The AT dialogue of a unit on the bench, with its bytes in the wire log."""

from collections.abc import Iterator
from contextlib import contextmanager

from analyzer.at.client import AtClient
from analyzer.at.store import Store
from analyzer.conformance.wire import Wire
from analyzer.devices.at_map import AtMap
from analyzer.devices.settings import Can315Settings
from analyzer.links import HostLink, open_host


class AtPort:
    """The serial port of a CAN316 is the wire's own; a CAN315 has a UDP port apart, at `address`."""

    def __init__(self, wire: Wire, device: str, address: str, commands: AtMap, scale: float) -> None:
        self._wire, self._device = wire, device
        self._link: HostLink | None = None
        keyword = None
        if isinstance(settings := wire.settings, Can315Settings):
            self._link, keyword = open_host(f"udp://{address}:{settings.at_port}"), settings.at_keyword
        self.client = AtClient(self, keyword, scale)
        self.store = Store(self.client, commands)

    def read(self, timeout: float) -> bytes:
        if self._link:
            if data := self._link.read(timeout):
                self._wire.remark(f"AT port received {data!r}")
            return data
        self._wire.pump(0 if self._wire.data else timeout)
        data = bytes(self._wire.data)
        self._wire.consume(len(data), 0)
        return data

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
