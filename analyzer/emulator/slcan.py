"""A CAN bus that programs join through slcan, with the CAN FD letters that python-can uses."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from weakref import WeakKeyDictionary

from analyzer.emulator.ports import Port, Stream
from analyzer.emulator.reactor import BUS, Reactor
from dissectors import Frame
from dissectors.frame import FD_LENGTHS

BITRATES = (10_000, 20_000, 50_000, 100_000, 125_000, 250_000, 500_000, 750_000, 1_000_000, 83_300)
MAX_LINE = 160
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


class SlcanBus:
    """Each frame reaches the unit and every other connection.

    `hears` says whether the unit and a connection that chose a bit rate understand each other.
    """

    def __init__(
        self, reactor: Reactor, kind: str, received: Callable[[Frame], None], hears: Callable[[int], bool]
    ) -> None:
        self._received, self._hears = received, hears
        self._bitrates: WeakKeyDictionary[Stream, int] = WeakKeyDictionary()
        self._port = Port(reactor, kind, BUS, self._opened)
        self.name = f"slcan:{self._port.url}"

    def _opened(self, stream: Stream) -> None:
        stream.on_data = partial(self._read, stream, bytearray())

    def _read(self, stream: Stream, held: bytearray, data: bytes) -> None:
        *lines, rest = (held + data).split(b"\r")
        held[:] = rest[-MAX_LINE:]
        self._port.accept()  # a program that connected before these lines were written must hear them
        for line in lines:
            self._obey(stream, line.decode("latin-1").strip())

    def _obey(self, stream: Stream, line: str) -> None:
        if frame := decode(line):
            for other in self._port.streams:
                if other is not stream:
                    other.send(encode(frame))
            if self._in_tune(stream):
                self._received(frame)
        elif re.fullmatch(r"S[0-9]", line):
            self._bitrates[stream] = BITRATES[int(line[1])]
            stream.send(b"\r")
        else:
            stream.send(_ANSWERS.get(line, b"\r" if line[:1] in "OLCsYZMmX" else b"\a"))

    def _in_tune(self, stream: Stream) -> bool:
        return stream not in self._bitrates or self._hears(self._bitrates[stream])

    def send(self, frame: Frame) -> None:
        line = encode(frame)
        for stream in self._port.streams:
            if self._in_tune(stream):
                stream.send(line)

    def close(self) -> None:
        self._port.close()
