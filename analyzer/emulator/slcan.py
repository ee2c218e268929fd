"""A CAN bus that programs join through slcan, with the CAN FD letters that python-can uses."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from analyzer.emulator.ports import Endpoint, Port
from analyzer.emulator.reactor import BUS, Reactor
from analyzer.emulator.timed_media import TimedBus
from dissectors import Frame
from dissectors.frame import FD_LENGTHS

BITRATES = (10_000, 20_000, 50_000, 100_000, 125_000, 250_000, 500_000, 750_000, 1_000_000, 83_300)
MAX_LINE = 160
#: With real timing, how many frames of one connection may wait for the bus.
PEER_QUEUE = 4096
_FRAME = re.compile(r"([trdb][0-9A-Fa-f]{3}|[TRDB][0-9A-Fa-f]{8})([0-9A-Fa-f])((?:[0-9A-Fa-f]{2})*)")
_ANSWERS = {"V": b"V0100\r", "N": b"N0000\r", "F": b"F00\r"}


def encode(frame: Frame) -> bytes:
    letter = "r" if frame.remote else "b" if frame.brs else "d" if frame.fd else "t"
    letter = letter.upper() if frame.extended else letter
    return f"{letter}{frame.id_text}{frame.dlc:X}{frame.data.hex().upper()}\r".encode()


def decode(line: str) -> Frame | None:
    found = _FRAME.fullmatch(line)
    if found is None:
        return None
    kind, length = line[0].lower(), FD_LENGTHS[int(found[2], 16)]
    frame = Frame(
        int(found[1][1:], 16),
        bytes.fromhex(found[3]),
        extended=line[0].isupper(),
        remote=kind == "r",
        remote_length=length if kind == "r" else 0,
        fd=kind in "db",
        brs=kind == "b",
    )
    with suppress(ValueError):
        frame.validate()
        return frame if frame.length == length else None
    return None


@dataclass
class _Channel:
    """The state of one connection's controller."""

    bitrate: int | None = None
    #: The last of the commands O (open), L (listen only) and C (close).
    state: str = "C"


class SlcanBus:
    """Each frame reaches the unit and every other connection.

    `received` gives the unit a frame, and says whether it acknowledged. `hears` says whether the unit and a
    connection that chose a bit rate understand each other.
    """

    def __init__(
        self, reactor: Reactor, kind: str, received: Callable[[Frame], bool], hears: Callable[[int], bool]
    ) -> None:
        self._received, self._hears = received, hears
        self._channels: dict[Endpoint, _Channel] = {}
        #: With real timing, where frames wait for their turn. A closed channel then hears nothing.
        self.timed: TimedBus | None = None
        self._port = Port(reactor, kind, BUS, self._opened)
        self.name = f"slcan:{self._port.url}"

    def _opened(self, stream: Endpoint) -> None:
        self._channels[stream] = _Channel()
        stream.on_data = partial(self._read, stream, bytearray())
        stream.on_close = partial(self._closed, stream)

    def _closed(self, stream: Endpoint) -> None:
        del self._channels[stream]
        if self.timed:
            self.timed.withdraw(stream)

    def _read(self, stream: Endpoint, held: bytearray, data: bytes) -> None:
        *lines, rest = (held + data).split(b"\r")
        held[:] = rest[-MAX_LINE:]
        self._port.accept()  # a program that connected before these lines were written must hear them
        channel = self._channels[stream]
        for line in lines:
            self._obey(stream, channel, line.decode("latin-1").strip())

    def _obey(self, stream: Endpoint, channel: _Channel, line: str) -> None:
        if frame := decode(line):
            channel.state = "O"  # also for a script that never opens the channel
            if self.timed is None:
                self.carry(stream, frame)
            elif stream.closed or not self.timed.offer(stream, frame, PEER_QUEUE):
                stream.send(b"\a")
            return
        if re.fullmatch(r"S[0-9]", line):
            channel.bitrate = BITRATES[int(line[1])]
        elif line in ("O", "L", "C"):
            channel.state = line
            if self.timed and line == "C":
                self.timed.withdraw(stream)
        elif line[:1] not in "OLCsYZMmX":
            stream.send(_ANSWERS.get(line, b"\a"))
            return
        stream.send(b"\r")

    def _in_tune(self, channel: _Channel) -> bool:
        return channel.bitrate is None or self._hears(channel.bitrate)

    def carry(self, sender: object, frame: Frame) -> bool:
        """Give every other node the frame of a connection, or of the unit. Returns whether one acknowledged it."""
        line, acknowledged = encode(frame), False
        own = self._channels.get(sender, _Channel()) if isinstance(sender, Endpoint) else None
        for stream, channel in list(self._channels.items()):
            listens = self.timed is None or channel.state != "C"
            if stream is not sender and listens and (own or self._in_tune(channel)):
                stream.send(line)
                acknowledged |= channel.state == "O"
        if own and self._in_tune(own):
            acknowledged |= self._received(frame)
        return acknowledged

    def send(self, frame: Frame) -> None:
        self.carry(None, frame)

    def close(self) -> None:
        self._port.close()
