"""Output that is as awkward as a real unit's can be: split reads, lost bytes and status frames that nobody asked for.

Each of the three has a random generator of its own, which draws once for each byte or message. So the same seed and
the same output give the same damage, however fast the computer is and whichever of the others is switched on.
"""

import time
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from math import inf
from random import Random
from typing import Any, NamedTuple

from analyzer.devices.profile import Profile
from analyzer.devices.sockets import AT, Datagram, HangUp, Transmit
from analyzer.errors import InputError
from dissectors.framings.usbcan import UsbCanStatus

#: The chance of a cut after each byte, which puts two or three into a frame.
CUT_CHANCE = 0.2
#: Once output is this many pauses behind, it is sent without further ones, so that a busy bus builds no backlog.
MOST_PAUSES_BEHIND = 20
LONGEST_PAUSE = 10.0


class Awkwardness(NamedTuple):
    #: The longest pause at a cut, in seconds; 0 makes no cuts.
    split_reads: float = 0.0
    #: The chance that a byte is lost, and that a status frame follows a message.
    lose_bytes: float = 0.0
    status_frames: float = 0.0
    seed: int = 0

    def check(self, device: Profile) -> None:
        """Raises InputError."""
        for name, chance in (("lose-bytes", self.lose_bytes), ("status-frames", self.status_frames)):
            if not 0 <= chance <= 1:
                raise InputError(f"--{name} is a share from 0 to 1, such as 0.01, not {chance:g}")
        if not 0 <= self.split_reads <= LONGEST_PAUSE:
            raise InputError(f"--split-reads takes a pause of up to {LONGEST_PAUSE:g} s, such as 5ms")
        if self.status_frames and not device.has("commands"):
            raise InputError(f"the {device.name} has no status frames; only the adapter has")


class AwkwardOutput:
    """Output goes through `pass_on`. The owner calls `tick` for what was held back, at `deadline` at the latest."""

    def __init__(self, awkwardness: Awkwardness) -> None:
        self._wanted = awkwardness
        self._cuts, self._losses, self._statuses = (Random(f"{awkwardness.seed} {n}") for n in range(3))
        self._held: deque[tuple[float, Callable[[], None]]] = deque()
        #: When the next piece may go, on `time.monotonic`.
        self._free_at = 0.0

    def damaged(self, message: bytes) -> bytes:
        """`message`, perhaps with a status frame after it, without the bytes that are lost."""
        wanted = self._wanted
        if wanted.status_frames and self._statuses.random() < wanted.status_frames:
            counters = {name: self._statuses.randrange(128) for name in ("receive_errors", "transmit_errors")}
            message += UsbCanStatus.write(counters, None)
        if wanted.lose_bytes:
            return bytes(byte for byte in message if self._losses.random() >= wanted.lose_bytes)
        return message

    def pass_on(self, output: Any, send: Callable[[Any], None]) -> None:
        """`output` is bytes for a serial port, or an action on a socket."""
        if isinstance(output, bytes):
            self.send(output, send)
        elif isinstance(output, Transmit):
            self.send(output.data, lambda data: send(output._replace(data=data)))
        elif isinstance(output, HangUp):
            self.in_turn(partial(send, output))
        elif isinstance(output, Datagram) and output.socket != AT:  # no read splits one
            send(output._replace(data=self.damaged(output.data)))
        else:
            send(output)

    def send(self, message: bytes, write: Callable[[bytes], None]) -> None:
        data, longest = self.damaged(message), self._wanted.split_reads
        pauses = {}
        for end in range(1, len(data) + 1) if longest else ():
            if self._cuts.random() < CUT_CHANCE:
                pauses[end] = longest * self._cuts.uniform(0.5, 1)  # a much shorter one would split no read
        for start, end in pairwise(sorted({0, *pauses, len(data)})):
            self.in_turn(partial(write, data[start:end]))
            if self._free_at < time.monotonic() + MOST_PAUSES_BEHIND * longest:
                self._free_at += pauses.get(end, 0.0)

    def in_turn(self, action: Callable[[], None]) -> None:
        """Do something once all the output before it has gone."""
        self._free_at = max(self._free_at, time.monotonic())
        self._held.append((self._free_at, action))
        self.tick()

    @property
    def deadline(self) -> float:
        return self._held[0][0] if self._held else inf

    def tick(self) -> None:
        while self.deadline <= time.monotonic():
            self._held.popleft()[1]()
