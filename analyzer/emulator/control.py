"""A loopback port through which another process changes a running emulator's settings.

A request is one JSON object of settings on a line. The answer is a line too: ``ok``, or what is wrong.
"""

import json
from collections.abc import Callable, Mapping
from functools import partial

from analyzer.emulator.ports import Endpoint, Port
from analyzer.emulator.reactor import HOST, Reactor
from analyzer.errors import InputError

MAX_REQUEST = 1 << 20


class ControlPort:
    def __init__(self, reactor: Reactor, configure: Callable[[Mapping[str, object]], None]) -> None:
        self._configure = configure
        self._port = Port(reactor, "tcp", HOST, self._opened)
        self.url = self._port.url.replace("socket://", "tcp://")

    def _opened(self, stream: Endpoint) -> None:
        stream.on_data = partial(self._read, stream, bytearray())

    def _read(self, stream: Endpoint, held: bytearray, data: bytes) -> None:
        *lines, held[:] = (held + data).split(b"\n")
        for line in lines:
            stream.send(self._answer(line).replace("\n", " ").encode() + b"\n")
        if len(held) > MAX_REQUEST:
            stream.close()

    def _answer(self, line: bytearray) -> str:
        try:
            values = json.loads(line)
            if not isinstance(values, dict):
                return "the settings should be one JSON object"
            self._configure(values)
        except (ValueError, RecursionError, InputError) as error:
            return str(error)
        return "ok"

    def close(self) -> None:
        self._port.close()
