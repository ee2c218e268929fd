"""Puts something into one port of an unknown unit, and collects what comes out of the other."""

import re
from collections.abc import Callable, Iterable
from typing import TypeVar

from analyzer.core import stopping
from analyzer.core.clock import AwakeClock
from analyzer.core.entries import BusFrame, Chunk
from analyzer.devices.timing import bus_time
from analyzer.errors import BenchError
from analyzer.links.bus import BusSettings, Unacknowledged, Unsuited
from analyzer.links.ports import Ports
from analyzer.links.serial_port import SerialLink
from dissectors import Frame

#: Seconds that a unit may take to answer. One on a network may hold frames for 254 ms, to pack them.
SERIAL_LATENCY, NETWORK_LATENCY = 0.15, 0.4
#: Seconds that a unit may take for each frame of a burst.
FRAME_WORK = 0.0005
#: How many times longer the second wait for an answer is.
PATIENCE = 3.0
#: Seconds of silence that end an answer. A USB serial port hands bytes over every 16 ms.
SILENCE = 0.04
#: Seconds after which an answer is cut off, beyond its time on the line.
LONGEST_ANSWER = 3.0
#: Seconds to listen for other nodes at the first bit rate, and at each further one.
FIRST_LISTEN, LATER_LISTEN = 0.5, 0.1
#: How often a frame is sent in the hope of a moment in which no other node sends.
TRIES_AMID_TRAFFIC = 8
#: An adapter's status frame, which it may send unasked.
_STATUS = re.compile(rb"\xaa\x55\x04.{17}", re.DOTALL)
_Answer = TypeVar("_Answer")


class Prober:
    """`ports` are open and being read. With `shared`, other nodes may send on the bus. Waits are times `scale`."""

    def __init__(self, ports: Ports, line: dict[str, object], shared: bool, scale: float) -> None:
        self._ports, self._line, self.shared, self._scale = ports, dict(line), shared, scale
        self.can = ports.can
        self.serial = isinstance(ports.host, SerialLink)
        self._data, self._frames, self._errors = bytearray(), list[Frame](), 0
        self._now = AwakeClock(longest_tick=0.02)
        self._strangers: set[str] = set()
        self._listened = self._written = False
        self._patience = 1.0

    @property
    def baud(self) -> int:
        return int(str(self._line["baud"]))

    @property
    def _byte_time(self) -> float:
        return 12 / self.baud if self.serial else 0.0

    def set_baud(self, baud: int) -> bool:
        """Returns False if the port cannot take it."""
        try:
            if self.serial and baud != self.baud:
                self._ports.host.set_line(**self._line | {"baud": baud})  # type: ignore[arg-type]
        except BenchError:
            return False
        self._line["baud"] = baud
        return True

    def tune(self, bus: BusSettings) -> bool:
        """Take these rates and listen. Returns False if the interface cannot; raises BenchError if others send."""
        try:
            self.can.tune(bus)
        except Unsuited:
            return False
        self._take(0)
        self._frames, self._errors = [], 0
        end = self._now() + (LATER_LISTEN if self._listened else FIRST_LISTEN) * self._scale
        while self._now() < end:
            self._take(0.01)
        if not self._written:  # or these may be the unit's, which it repeats until they are acknowledged
            self._strangers |= {frame.id_text for frame in self._frames}
            if not self.shared and (self._strangers or (self._errors and not self._listened)):
                which = (
                    f"ID {', '.join(sorted(self._strangers)[:8])}"
                    if self._strangers
                    else "at another bit rate"
                )
                raise BenchError(
                    f"other nodes are sending on the bus ({which}). Take them off it, or, if they can bear "
                    "the test frames, give --unrelated-traffic and --set bitrate=N."
                )
        self._listened = True
        return True

    def _take(self, timeout: float) -> bool:
        """Whether anything of the unit's came."""
        stopping.checkpoint()
        before = len(self._data), len(self._frames)
        for event in self._ports.take(timeout):
            if isinstance(event, Chunk) and not event.sent:
                self._data += event.data
            elif isinstance(event, BusFrame) and event.frame.error:
                self._errors += 1
            elif isinstance(event, BusFrame) and not event.sent:
                self._frames.append(event.frame)
        return (len(self._data), len(self._frames)) != before

    def _collect(self, busy: float) -> None:
        """Wait for an answer to input that takes `busy` seconds to go in, and then for its end."""
        latency = (SERIAL_LATENCY if self.serial else NETWORK_LATENCY) * self._patience
        on_bus = bus_time(Frame(0, bytes(8), extended=True), self.can.settings.bitrate or 100_000, None)
        silence = SILENCE * self._scale + 4 * (self._byte_time + on_bus)
        start = self._now()
        end, latest = (
            start + busy + latency * self._scale + silence,
            start + busy + LONGEST_ANSWER * self._scale,
        )
        while self._now() < min(end, latest + 150 * on_bus):
            if self._take(0.005):
                end = max(start + busy, self._now()) + silence
                if self._data and self.can.unacknowledged():  # a unit that only listens converts every repeat
                    self.can.withdraw()

    def surely(self, question: Callable[[], _Answer]) -> _Answer:
        """Ask, and if nothing comes, ask again with more patience, since silence is to be taken for a setting."""
        if answer := question():
            return answer
        self._patience = PATIENCE
        try:
            return question()
        finally:
            self._patience = 1.0

    def _forget(self) -> None:
        self._take(0)
        self._data, self._frames = bytearray(), []

    def send(self, frames: Iterable[Frame]) -> bytes:
        """What the host gets for these frames. Raises Unacknowledged if that is nothing, and nobody took them."""
        frames = list(frames)
        for _ in range(TRIES_AMID_TRAFFIC if self.shared else 1):
            self._forget()
            try:
                for frame in frames:
                    self._ports.put(frame)
                self._collect((len(frames) - 1) * FRAME_WORK)
                if not self._data and (complaint := self.can.unacknowledged()):
                    raise Unacknowledged(complaint)
            except Unacknowledged:
                self.can.withdraw()
                raise
            if not self._frames:
                break
        return _STATUS.sub(b"", self._data)

    def write(self, *packets: bytes) -> list[Frame]:
        """The frames that the unit sends for these writes, each of which is followed by silence."""
        self._forget()
        self._written = True
        for packet in packets[:-1]:
            self._ports.put(packet)
            stopping.sleep((len(packet) + 4) * self._byte_time + 0.015 * self._scale)
        self._ports.put(packets[-1])
        self._collect(len(packets[-1]) * self._byte_time)
        return [frame for frame in self._frames if frame.id_text not in self._strangers]


class SerialChannel:
    """The host port as an AT client wants it."""

    def __init__(self, ports: Ports) -> None:
        self._ports = ports

    def read(self, timeout: float) -> bytes:
        return b"".join(e.data for e in self._ports.take(timeout) if isinstance(e, Chunk) and not e.sent)

    def write(self, data: bytes) -> None:
        self._ports.put(data)
