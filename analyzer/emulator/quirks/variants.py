"""Lawful units: each reads a point that no manual settles in another way than the default model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from analyzer.devices.adapter import Adapter
from analyzer.devices.timing import bus_time
from analyzer.emulator.quirks.adapter_faults import FIXED, VARIABLE, resummed
from analyzer.emulator.quirks.converter_faults import (
    HEADER_TAIL,
    MODBUS,
    STANDARD,
    TRANSPARENT,
    WITH_ID,
    padded,
)
from analyzer.emulator.quirks.quirk import Quirk, argument, around, later, misread, poke, received, result
from dissectors import Frame
from dissectors.framings.standard import record_fault, record_size
from dissectors.framings.usbcan import UNPADDED_REMOTE, UsbCan
from dissectors.streams import Event, Item


def _counting_parser(filler: bool) -> Callable[..., None]:
    """Takes as many bytes as the type byte announces, good or bad, and waits for them for ever."""

    def from_host(unit: Adapter, call: Callable[[bytes], None], data: bytes) -> None:
        held = vars(unit).get("held", b"") + data
        while len(held := held[max(0, held.find(0xAA)) :] if 0xAA in held else b"") >= 4:
            kind, size = held[1], 1
            if kind == 0x55:
                size = 5 + 4 * held[3] if held[2] in (0x10, 0x11) else 20
            elif kind >= 0xC0:
                size = (7 if kind & 0x20 else 5) + (kind & 15 if filler or not kind & 0x10 else 0)
            if len(held) < size:
                break
            whole = unit.decoder.decode(held[:size])
            if len(whole) == 1:
                unit.handle(whole[0])
            held = held[size:]
        vars(unit)["held"] = held

    return from_host


def _forgets_between_reads(unit: Any, from_host: Callable[[bytes], None], data: bytes) -> None:
    unit.decoder = UsbCan().decoder()
    from_host(data)


def _drops_when_busy(unit: Any, call: Callable[[Frame], None], frame: Frame) -> None:
    if unit.now >= getattr(unit, "busy_until", 0):
        unit.busy_until = unit.now + 0.8 * bus_time(frame, unit.bitrate)
        call(frame)


def _deaf_after_settings(unit: Any, call: Callable[[Any], None], value: Any) -> None:
    if unit.now >= getattr(unit, "ready_at", 0):
        call(value)


def _takes_time(unit: Any, call: Callable[[Any], None], settings: Any) -> None:
    call(settings)
    unit.ready_at = unit.now + 0.1


def _unpadded(event: Event) -> bool:
    return isinstance(event, Item) and event.note == UNPADDED_REMOTE


def _id_as(encode: Callable[[Frame], bytes]) -> Callable[..., bytes]:
    return lambda unit, call, frame: call(frame)[: unit.settings.with_info] + encode(frame) + frame.data


def _padded_segments(pieces: list[bytes], pdu: bytes) -> list[bytes]:
    if len(pdu) <= 63:
        return [padded(b"\0" + pdu)]
    chunks = [pdu[at : at + 63] for at in range(0, len(pdu), 63)]
    kinds = [0x80, *[0xA0] * (len(chunks) - 2), 0xC0]
    return [padded(bytes([kinds[n] | n + 1]) + chunk) for n, chunk in enumerate(chunks)]


def _record_stream(slide: bool) -> Callable[..., None]:
    """Never times out: a short record waits for the bytes of the next."""

    def from_host(unit: Any, call: Callable[[bytes], None], data: bytes) -> None:
        size = record_size(unit.settings.fd)
        unit.pending += data
        while len(unit.pending) >= size:
            record = unit.pending[:size]
            unit.packet(record)
            unit.pending = unit.pending[1 if slide and record_fault(record) else size :]

    return from_host


def _header_tail_stream(unit: Any, call: Callable[[bytes], None], data: bytes) -> None:
    """Never times out, and drops all the bytes that a bad frame's length claimed."""
    held, header = unit.pending + data, unit.settings.header
    while len(held := held[held.find(header) :] if header in held else b"") >= 2 and len(held) >= held[1] + 3:
        if held[held[1] + 2] == unit.settings.tail:
            unit.packet(held[: held[1] + 3])
        held = held[held[1] + 3 :]
    unit.pending = held


def _whole_packet_only(payloads: list[bytes], packet: bytes) -> list[bytes]:
    return payloads if len(payloads) == 1 and len(payloads[0]) + 3 == len(packet) else []


def _one_message_at_a_time(unit: Any, call: Callable[[Frame], list[Event]], frame: Frame) -> list[Event]:
    if getattr(unit, "address", None) != frame.id:
        unit.reassembler.flush()
    unit.address = frame.id
    return call(frame)


def _lenient_record(unit: Any, call: Callable[[bytes], list[Frame]], packet: bytes) -> list[Frame]:
    info = packet[0]
    if info & 0x20 and unit.settings.fd:
        return call(poke(packet, 0, info & ~0x40))
    return call(poke(packet, 0, info & 0xC0 | min(info & 15, 8)))


def _reaches_offset(unit: Any, call: Callable[[Frame], bytes], frame: Frame) -> bytes:
    return call(replace(frame, data=frame.data.ljust(unit.settings.id_offset, b"\0")))


def _carries_over(unit: Any, call: Callable[[bytes], None], data: bytes) -> None:
    unit.pending += data
    unit.after("idle", unit.idle_gap(), unit.line_idle)


def _other_byte_order(settings: Any) -> dict[str, object]:
    def swapped(variable: Any) -> Any:
        return variable.model_copy(
            update={"byte_order": "big" if variable.byte_order == "little" else "little"}
        )

    table = (
        m.model_copy(update={"variables": tuple(map(swapped, m.variables))}) for m in settings.gateway_table
    )
    return {"gateway_table": tuple(table)}


def _ignores_extra_client(unit: Any, call: Callable[..., None], name: str, connection: object) -> None:
    if len(unit.sockets[name].connections) < unit.settings.max_clients:
        call(name, connection)


_SWAPPED = {"loopback": "silent", "silent": "loopback"}

# fmt: off
ADAPTER = [
    Quirk("type-blocks-other", "settings", "passes only frames of the configured type",
          around("accepts", lambda unit, call, f: call(f) and f.extended == unit.settings.extended)),
    Quirk("both-formats", "settings", "takes either data format", result("takes", lambda takes, name: True)),
    Quirk("modes-swapped", "mode", "has loopback and silent the other way round",
          misread(lambda s: {"can_mode": _SWAPPED.get(s.can_mode, s.can_mode)})),
    Quirk("variable-only", "settings", "does not take the reported command for the fixed format",
          misread(lambda s: {"format": "variable"})),
    Quirk("remote-unpadded", "variable", "uses remote frames without filler bytes, both ways",
          result("encode", lambda d, f: d[: -1 - f.length] + d[-1:] if f.remote else d, **VARIABLE),
          around("from_host", _counting_parser(filler=False), **VARIABLE)),
    Quirk("remote-padded-only", "variable", "drops a remote frame without filler, and fills its own with junk",
          argument("handle", lambda event: None if _unpadded(event) else event),
          result("encode", lambda d, f: d[: -1 - f.length] + b"\x55\xaa\x55\xc0\1\2\x55\3"[: f.length] + d[-1:]
                 if f.remote else d, **VARIABLE)),
    Quirk("counting-parser", "variable", "waits for ever for the rest of a cut frame",
          around("from_host", _counting_parser(filler=True))),
    Quirk("idle-line-ends-frame", "variable", "drops a frame that has a pause in it",
          around("from_host", _forgets_between_reads)),
    Quirk("stale-filler", "fixed", "leaves old bytes after the data",
          result("encode", lambda d, f: resummed(d[: 10 + len(f.data)].ljust(18, b"\xa5") + d[18:]), **FIXED)),
    Quirk("drops-fast-frames", "variable", "drops frames written faster than the bus carries them",
          around("transmit", _drops_when_busy)),
    Quirk("deaf-after-settings", "settings", "ignores both ports for 100 ms after settings",
          around("configure", _takes_time), around("transmit", _deaf_after_settings),
          around("from_can", _deaf_after_settings)),
    Quirk("slow", "variable", "takes 16 ms each way", later("to_can", 0.016), later("to_host", 0.016)),
]

CONVERTER = [
    Quirk("id-4-bytes", "transparent", "writes every ID in four bytes",
          around("bytes_of", _id_as(lambda f: f.id.to_bytes(4)), with_id=True, **TRANSPARENT)),
    Quirk("id-low-byte-first", "transparent", "writes the ID low byte first",
          around("bytes_of", _id_as(lambda f: f.id.to_bytes(2 + 2 * f.extended, "little")),
                 with_id=True, **TRANSPARENT)),
    Quirk("remote-dropped", "transparent", "drops remote frames in every mode but standard",
          around("accepts", lambda u, call, f: call(f) and (not f.remote or u.settings.mode == "standard"))),
    Quirk("fd-only", "standard", "drops classic frames and records when set to CAN FD",
          received(lambda f: f if f.fd else None, fd=True), argument("to_can", lambda f: f if f.fd else None, fd=True)),
    Quirk("long-input-cut", "transparent-id", "sends only the first frame of long input",
          result("addressed_frames", lambda frames, packet: frames[:1])),
    Quirk("short-data-padded", "transparent-id", "pads data up to the ID's offset",
          around("bytes_of", _reaches_offset, **WITH_ID)),
    Quirk("no-empty-frames", "header-tail", "sends no frame for input without data",
          argument("to_can", lambda f: f if f.data else None, **WITH_ID),
          argument("to_can", lambda f: f if f.data else None, **HEADER_TAIL)),
    Quirk("empty-frames-dropped", "header-tail/empty-frame-to-host", "forwards no frame without data",
          received(lambda f: f if f.data else None, **HEADER_TAIL)),
    Quirk("brs-from-setting", "standard/fd-*", "takes BRS from its setting, whatever the record says",
          around("to_can", lambda u, call, f: call(replace(f, brs=f.fd and u.settings.brs)), **STANDARD)),
    Quirk("lenient-records", "standard", "mends an impossible information byte",
          around("record_frames", _lenient_record)),
    Quirk("unsegmented-01", "modbus", "marks an unsegmented message with 01",
          result("segments", lambda p, pdu: [poke(p[0], 0, 1)] if len(p) == 1 else p)),
    Quirk("fd-tail-padded", "modbus", "pads the last CAN FD segment", result("segments", _padded_segments, fd=True)),
    Quirk("long-pdu-dropped", "modbus", "drops a message of more than 31 segments",
          result("segments", lambda p, pdu: p if len(p) <= 31 else [])),
    Quirk("one-message-at-a-time", "modbus", "gives up a message when another ID sends",
          around("reassemble", _one_message_at_a_time)),
    Quirk("modbus-own-type-only", "modbus", "takes only IDs up to FF, of its own frame type",
          around("accepts", lambda u, call, f: call(f) and f.id < 256 and f.extended == u.settings.extended,
                 **MODBUS)),
    Quirk("no-exceptions", "gateway", "answers a bad request with silence",
          around("to_host", lambda unit, call, data: len(data) == 5 or call(data), gateway="slave")),
    Quirk("byte-orders-swapped", "points", "means by big-endian what the default means by little-endian",
          misread(_other_byte_order)),
    Quirk("packet-is-frame", "header-tail", "takes a packet only if it is exactly one frame",
          result("unwrap", _whole_packet_only)),
]

NETWORK = [
    Quirk("segment-is-packet", "standard", "converts each TCP segment by itself",
          result("whole_length", lambda whole, data: len(data))),
    Quirk("extra-client-unserved", "socket/server-keep", "leaves a client over the limit connected, and ignores it",
          around("connected", _ignores_extra_client, over_limit="keep")),
]

SERIAL = [
    Quirk("no-at-mode", "at", "does not take the reported way into AT mode",
          result("is_escape", lambda escape, packet: False)),
    Quirk("record-stream", "standard", "counts records without a time-out",
          around("from_host", _record_stream(slide=False), **STANDARD)),
    Quirk("record-stream-sliding", "standard", "has no time-out, and moves on a byte after a bad record",
          around("from_host", _record_stream(slide=True), **STANDARD)),
    Quirk("header-tail-stream", "header-tail", "waits for ever for the rest of a frame",
          around("from_host", _header_tail_stream, **HEADER_TAIL)),
    Quirk("no-idle-gap", "packet", "takes each read as a packet", around("idle_gap", lambda unit, call: 0.0)),
    Quirk("long-idle-gap", "packet", "ends a packet after 50 ms of silence",
          around("idle_gap", lambda unit, call: max(0.05, call())), result("is_whole", lambda whole, data: False)),
    Quirk("packets-carry-over", "packet", "fills a frame with bytes of two packets",
          around("from_host", _carries_over, **TRANSPARENT)),
]
# fmt: on
