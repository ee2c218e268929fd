"""Writes canproof's own pcapng files. docs/recordings.md describes the layout."""

import json
import struct
from collections.abc import Mapping
from functools import lru_cache
from typing import BinaryIO

from analyzer import __version__
from analyzer.core.entries import BusFrame, Chunk, Note
from dissectors import Frame

FORMAT_VERSION = 1
LINKTYPE_SOCKETCAN, LINKTYPE_EXPORTED_PDU = 227, 252
#: The Wireshark dissectors that host bytes and notes are addressed to.
HOST_DISSECTOR, NOTE_DISSECTOR = "canproof", "canproof.note"
HOST, CAN, NOTES = range(3)
_INTERFACES = (("host", LINKTYPE_EXPORTED_PDU), ("can", LINKTYPE_SOCKETCAN), ("notes", LINKTYPE_EXPORTED_PDU))
_COMMENT, _NAME, _FLAGS, _APPLICATION = 1, 2, 2, 4
_INBOUND, _OUTBOUND = 1, 2
_TAG_DISSECTOR, _TAG_SOURCE_PORT = 12, 25


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)


def _options(*options: tuple[int, bytes]) -> bytes:
    encoded = b"".join(struct.pack("<HH", code, len(value)) + _padded(value) for code, value in options)
    return encoded + bytes(4) if encoded else b""


def _block(kind: int, body: bytes) -> bytes:
    size = struct.pack("<I", len(body) + 12)
    return struct.pack("<I", kind) + size + body + size


def _ticks(time: float) -> tuple[int, int]:
    """Microseconds, as a high and a low word."""
    return divmod(max(0, round(time * 1e6)), 1 << 32)


@lru_cache
def tags(dissector: str, port: int = 0) -> bytes:
    name = _padded(dissector.encode())
    source = struct.pack(">HHI", _TAG_SOURCE_PORT, 4, port) if port else b""
    return struct.pack(">HH", _TAG_DISSECTOR, len(name)) + name + source + bytes(4)


_DIRECTION = {
    True: _options((_FLAGS, struct.pack("<I", _OUTBOUND))),
    False: _options((_FLAGS, struct.pack("<I", _INBOUND))),
    None: b"",
}


class RecordingWriter:
    """Times are seconds since 1970. `sent` is True toward the unit, False from it, None if unknown."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._host_open = False
        #: Which of several host ports is being written, from 0. A Lua dissector cannot see a packet's interface.
        self._port = 0
        about = _options(
            (_COMMENT, json.dumps({"canproof": FORMAT_VERSION}).encode()),
            (_APPLICATION, f"canproof {__version__}".encode()),
        )
        file.write(_block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1) + about))
        for name, link_type in _INTERFACES:
            file.write(_block(1, struct.pack("<HHI", link_type, 0, 0) + _options((_NAME, name.encode()))))

    def entry(self, entry: Chunk | BusFrame | Note) -> None:
        """Write what happened on a port. It must have its time."""
        assert entry.time is not None
        if isinstance(entry, Chunk):
            self.host(entry.time, entry.data, entry.sent)
        elif isinstance(entry, BusFrame):
            self.can(entry.time, entry.frame, entry.sent)
        else:
            self.note(entry.time, entry.event, **entry.details)

    def host(self, time: float, data: bytes, sent: bool | None) -> None:
        """One read from the host port, or one write to it."""
        self._host_open = True
        self._packet(HOST, time, tags(HOST_DISSECTOR, self._port) + data, _DIRECTION[sent])

    def can(self, time: float, frame: Frame, sent: bool | None) -> None:
        head = struct.pack(">IBBxx", frame.socketcan_id, frame.length, frame.socketcan_flags)
        self._packet(CAN, time, head + frame.data.ljust(64 if frame.fd else 8, b"\0"), _DIRECTION[sent])

    def settings(self, time: float, device: str | None, framing: str, settings: Mapping[str, object]) -> None:
        """Say how to read the host bytes from now on. Decoders start afresh here."""
        self.note(time, "settings", device=device, framing=framing, settings=dict(settings))

    def end(self, time: float) -> None:
        """Say that no host bytes follow, so that a single pass of tshark reports a frame cut short too."""
        if self._host_open:
            self.note(time, "end")
        self._host_open = False

    def note(self, time: float, event: str, **details: object) -> None:
        """A JSON object, repeated as the packet's comment for a Wireshark without the plugin."""
        text = json.dumps({"event": event, **details}).encode()
        self._packet(NOTES, time, tags(NOTE_DISSECTOR) + text, _options((_COMMENT, text[:0xFFFF])))

    def idle(self, time: float) -> None:
        """Write a block that says only what time it is: interface statistics with no counts. It is no packet."""
        self._file.write(_block(5, struct.pack("<3I", NOTES, *_ticks(time))))

    def _packet(self, interface: int, time: float, data: bytes, options: bytes) -> None:
        head = struct.pack("<5I", interface, *_ticks(time), len(data), len(data))
        self._file.write(_block(6, head + _padded(data) + options))
