"""Firmware bugs that only many messages provoke: one ID, one byte value at one position, a keyword, load, a wrap."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from analyzer.emulator.quirks.adapter_faults import FIXED, VARIABLE
from analyzer.emulator.quirks.converter_faults import HEADER_TAIL, MODBUS, STANDARD, TRANSPARENT, WITH_ID
from analyzer.emulator.quirks.quirk import Patch, Quirk, argument, around, every, poke, received, result, sent
from dissectors import Frame


def _without_id(identifier: int, mask: int = 0x1FFFFFFF) -> Callable[[Frame], Frame | None]:
    return lambda frame: None if frame.id & mask == identifier else frame


def _spoils(value: int, at: int) -> Callable[[Frame], Frame]:
    def change(frame: Frame) -> Frame:
        hit = frame.data[at : at + 1] == bytes([value])
        return replace(frame, data=poke(frame.data, at, value ^ 0x20)) if hit else frame

    return change


def _overrun(turns: int, **when: object) -> tuple[Patch, Patch]:
    """Loses a frame from the bus once traffic has changed direction so often, with no long run one way between."""

    def watching(way: str) -> Callable[..., None]:
        def wrapper(unit: Any, call: Callable[[Frame], None], frame: Frame) -> None:
            last, run, count = getattr(unit, "traffic", ("", 0, 0))
            run, count = (run + 1, count if run < 20 else 0) if way == last else (0, count + 1)
            lost = way == "from_can" and count >= turns
            unit.traffic = way, run, 0 if lost else count
            if not lost:
                call(frame)

        return wrapper

    return around("to_can", watching("to_can"), **when), around("from_can", watching("from_can"), **when)


def _loses_byte(number: int) -> Callable[..., None]:
    def to_host(unit: Any, call: Callable[[bytes], None], data: bytes) -> None:
        at = number - 1 - getattr(unit, "bytes_written", 0) % number
        unit.bytes_written = getattr(unit, "bytes_written", 0) + len(data)
        call(data[:at] + data[at + 1 :])

    return to_host


def _obeys_xoff(unit: Any, call: Callable[[bytes], None], packet: bytes) -> None:
    if packet in (b"\x11", b"\x13"):
        unit.stopped = packet == b"\x13"
    call(packet)


def _unless_stopped(unit: Any, call: Callable[[bytes], None], data: bytes) -> None:
    if not vars(unit).pop("stopped", False):
        call(data)


def _refuses_256th(unit: Any, call: Callable[..., None], name: str, connection: object) -> None:
    unit.accepted = getattr(unit, "accepted", 0) + 1
    if unit.accepted % 256:
        call(name, connection)


def _gives_up_calling(unit: Any, call: Callable[[Any], None], socket: Any) -> None:
    socket.losses = getattr(socket, "losses", 0) + 1
    if socket.losses < 5:
        call(socket)


def _learns_16_peers(unit: Any, call: Callable[..., None], socket: Any, source: object) -> None:
    known = vars(socket).setdefault("known", set())
    if source in known or len(known) < 16:
        known.add(source)
        call(socket, source)


# fmt: off
ADAPTER = [
    Quirk("variable-id-7e5", "variable/every-standard-id", "keeps ID 7E5 for its boot loader",
          received(_without_id(0x7E5), **VARIABLE)),
    Quirk("fixed-id-byte-ea", "fixed/many-extended-ids", "drops extended IDs whose second byte is EA",
          sent(_without_id(0xEA0000, 0xFF0000), **FIXED)),
    Quirk("fixed-byte-3", "fixed/every-byte-everywhere", "changes a 7E in data byte 3",
          sent(_spoils(0x7E, 3), **FIXED)),
    Quirk("variable-at-obeyed", "variable/keywords-in-data", "keeps data that starts with AT+ for itself",
          sent(lambda f: None if f.data.startswith(b"AT+") else f, **VARIABLE)),
    Quirk("fixed-overrun", "fixed/sustained-load", "loses a frame when both directions have long been busy",
          *_overrun(200, **FIXED)),
    Quirk("frame-4096", "endurance/4200-messages", "loses every 4,096th frame from the bus",
          every(4096, "from_can", lambda f: None)),
]

CONVERTER = [
    Quirk("record-id-7e5", "standard/every-standard-id", "keeps ID 7E5 for its boot loader",
          received(_without_id(0x7E5), **STANDARD)),
    Quirk("id-byte-ea", "transparent-id/many-extended-ids", "drops extended IDs whose second byte is EA",
          sent(_without_id(0xEA0000, 0xFF0000), **WITH_ID)),
    Quirk("address-43", "modbus/every-address", "drops messages to address 43, which is a plus sign",
          sent(_without_id(43), **MODBUS)),
    Quirk("record-fd-byte-47", "standard/fd-every-byte-everywhere", "changes a 7E in data byte 47",
          received(_spoils(0x7E, 47), **STANDARD)),
    Quirk("header-tail-byte-3", "header-tail/every-byte-everywhere", "changes a 7E in data byte 3",
          sent(_spoils(0x7E, 3), **HEADER_TAIL)),
    Quirk("write-of-512", "transparent/fd-long-messages", "loses the last byte of 512, on CAN FD",
          argument("packet", lambda d: d[:-1] if len(d) == 512 else d, fd=True, **TRANSPARENT)),
    Quirk("segment-empty-last", "modbus/long-messages", "ends a message of four full segments with an empty fifth",
          result("segments", lambda p, d: [*p[:3], poke(p[3], 0, 0xA4), b"\xc5"] if len(d) == 28 else p, fd=False)),
    Quirk("record-escape", "standard/keywords-in-data", "takes +++ inside a record for the way into AT mode",
          argument("packet", lambda d: None if b"+++" in d else d, **STANDARD)),
    Quirk("xoff-obeyed", "transparent/keywords-in-data", "drops the output that follows an XOFF",
          around("packet", _obeys_xoff, **TRANSPARENT), around("to_host", _unless_stopped)),
    Quirk("header-tail-overrun", "header-tail/sustained-load", "loses a frame when both directions have long been busy",
          *_overrun(200, **HEADER_TAIL)),
    Quirk("id-frame-700", "transparent-id/sustained-load", "loses every 700th frame to the bus",
          every(700, "to_can", lambda f: None, extended=False, **WITH_ID)),
    Quirk("byte-16384", "endurance/4200-messages", "loses every 16,384th byte to the host",
          around("to_host", _loses_byte(1 << 14))),
]

NETWORK = [
    Quirk("write-past-1024", "transparent/long-messages", "converts only the first 1,024 bytes of a TCP segment",
          argument("packet", lambda d: d[:1024])),
    Quirk("connection-256", "socket/server-260-connections", "does not serve every 256th connection",
          around("connected", _refuses_256th)),
    Quirk("reconnects-4-times", "socket/client-reconnects-10-times", "stops calling after the fifth lost connection",
          around("lost", _gives_up_calling)),
    Quirk("udp-16-peers", "socket/udp-server-40-peers", "as a UDP server, learns only 16 peers",
          around("learn", _learns_16_peers)),
    Quirk("keep-alive-2-hours", "socket/client-keep-alive", "probes an idle connection only after two hours",
          around("keep_alive_time", lambda unit, call: 7200)),
]

CANET = [
    Quirk("record-id-7e5", "frames/every-standard-id", "keeps ID 7E5 for its boot loader",
          received(_without_id(0x7E5))),
]
# fmt: on
