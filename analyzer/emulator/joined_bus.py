"""The emulator's CAN side on a bus that already exists."""

import threading
from collections.abc import Callable, Mapping
from functools import partial

from analyzer.emulator.reactor import Reactor
from analyzer.errors import BenchError
from analyzer.links import open_can
from dissectors import Frame


def _raise(error: BenchError) -> None:
    raise error


class JoinedBus:
    def __init__(
        self, reactor: Reactor, name: str, options: Mapping[str, object], received: Callable[[Frame], None]
    ) -> None:
        self.name = name
        self._link = open_can(name, options)
        self.send = self._link.send
        self._closing = threading.Event()
        self._reader = threading.Thread(target=self._read, args=(reactor, received), daemon=True)
        self._reader.start()

    def _read(self, reactor: Reactor, received: Callable[[Frame], None]) -> None:
        try:
            while not self._closing.is_set():
                if (frame := self._link.receive(0.05)) and not frame.error:
                    reactor.call(partial(received, frame))
        except BenchError as error:
            reactor.call(partial(_raise, error))

    def close(self) -> None:
        self._closing.set()
        self._reader.join()
        self._link.close()
