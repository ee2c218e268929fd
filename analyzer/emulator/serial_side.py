"""The emulator's host side for devices with a serial port."""

from collections.abc import Callable
from functools import partial

from analyzer.emulator.ports import Endpoint, Port
from analyzer.emulator.reactor import HOST, Reactor


def _garbled(data: bytes) -> bytes:
    """Bytes as a receiver at another speed might read them."""
    return bytes(0xF8 if byte & 1 else 0x80 for byte in data[::2])


class SerialSide:
    """`hears` says whether the unit understands a program that chose some baud rate."""

    def __init__(
        self,
        reactor: Reactor,
        kind: str,
        received: Callable[[bytes], None],
        hears: Callable[[Endpoint], bool],
    ) -> None:
        self._received, self._hears = received, hears
        self._port = Port(reactor, kind, HOST, self._opened)
        self.url = self._port.url

    deadline = trouble = None

    def tick(self) -> None:
        """A serial line has no timers."""

    def _opened(self, stream: Endpoint) -> None:
        stream.on_data = partial(self._read, stream)

    def _read(self, stream: Endpoint, data: bytes) -> None:
        self._received(data if self._hears(stream) else _garbled(data))

    def send(self, data: bytes) -> None:
        for stream in self._port.streams:
            stream.send(data if self._hears(stream) else _garbled(data))

    def close(self) -> None:
        self._port.close()
