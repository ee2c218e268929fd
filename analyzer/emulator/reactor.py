"""A one-thread event loop for the emulator's ports.

asyncio takes several turns to accept a connection, and a frame made meanwhile would miss a peer that has
already connected. Here each turn accepts first.
"""

import selectors
import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

Action = Callable[[], object]
#: Within a turn, ports are served in this order.
ACCEPT, BUS, HOST, CALLS = range(4)


class _Watch(NamedTuple):
    rank: int
    readable: Action
    writable: Action | None


class Reactor:
    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self._calls: deque[Action] = deque()
        self._bell, self._ringer = socket.socketpair()
        self._ringer.setblocking(False)
        self.watch(self._bell.fileno(), CALLS, self._run_calls)

    def watch(self, handle: int, rank: int, readable: Action, writable: Action | None = None) -> None:
        events = selectors.EVENT_READ | (selectors.EVENT_WRITE if writable else 0)
        known = handle in self._selector.get_map()
        (self._selector.modify if known else self._selector.register)(
            handle, events, _Watch(rank, readable, writable)
        )

    def forget(self, handle: int) -> None:
        with suppress(KeyError, ValueError):
            self._selector.unregister(handle)

    def call(self, action: Action) -> None:
        """Have the loop run `action`. Any thread may ask."""
        self._calls.append(action)
        with suppress(OSError):
            self._ringer.send(b"\0")

    def _run_calls(self) -> None:
        self._bell.recv(4096)
        while self._calls:
            self._calls.popleft()()

    def turn(self, timeout: float | None, woken: Action = lambda: None) -> None:
        """Wait for the ports, call `woken`, and serve those that are ready."""
        ready = sorted(self._selector.select(timeout), key=lambda port: port[0].data.rank)
        woken()
        for key, events in ready:
            for event, part in ((selectors.EVENT_READ, "readable"), (selectors.EVENT_WRITE, "writable")):
                current = self._selector.get_map().get(key.fd)  # an earlier action may have closed it
                if events & event and current and (action := getattr(current.data, part)):
                    action()

    def close(self) -> None:
        self._selector.close()
        self._bell.close()
        self._ringer.close()
