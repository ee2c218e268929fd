"""Firmware bugs for the converters."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from analyzer.emulator.quirks.quirk import (
    Quirk,
    argument,
    around,
    every,
    misread,
    poke,
    received,
    result,
    sent,
    with_data,
    without_id_bit,
    written,
)
from dissectors import Frame
from dissectors.frame import FD_LENGTHS, dlc_code
from dissectors.framings.standard import record_size
from dissectors.streams import Event, Item, ModbusMessage

TRANSPARENT, WITH_ID, STANDARD, MODBUS, HEADER_TAIL = (
    {"mode": mode} for mode in ("transparent", "transparent-id", "standard", "modbus", "header-tail")
)


def padded(data: bytes) -> bytes:
    return data.ljust(FD_LENGTHS[dlc_code(len(data))], b"\0")


def _splits(length: int, at: int) -> Callable[[list[bytes], bytes], list[bytes]]:
    return lambda pieces, data: [p for d in pieces for p in ([d[:at], d[at:]] if len(d) == length else [d])]


def _controls(change: Callable[[int], int]) -> Callable[[list[bytes], bytes], list[bytes]]:
    return lambda pieces, pdu: [poke(p, 0, change(p[0])) if p[0] & 0x80 else p for p in pieces]


def _joins_blindly(key: Callable[[Frame], object], restart: bool = True) -> Callable[..., list[Event]]:
    """A reassembler that never looks at the counter."""

    def reassemble(unit: Any, call: Callable[[Frame], list[Event]], frame: Frame) -> list[Event]:
        if not frame.data or not frame.data[0] & 0x80:
            return call(frame)
        held, kind = vars(unit).setdefault("held", {}), frame.data[0] >> 5
        if kind == 4:
            held[key(frame)] = b"" if restart else held.get(key(frame), b"")
        if key(frame) not in held:
            return []
        held[key(frame)] += frame.data[1:]
        return [Item(0, b"", ModbusMessage(frame.id & 0xFF, held.pop(key(frame))))] if kind == 6 else []

    return reassemble


def _ignores_id(unit: Any, call: Callable[[Frame], list[Event]], frame: Frame) -> list[Event]:
    if frame.data and frame.data[0] >> 5 <= 4:
        unit.address = frame.id
    return call(replace(frame, id=getattr(unit, "address", frame.id)))


def _pads_short_record(unit: Any, call: Callable[[bytes], list[Frame]], packet: bytes) -> list[Frame]:
    return call(packet + bytes(-len(packet) % record_size(unit.settings.fd)))


def _any_byte_at(at: int, setting: str) -> Callable[..., list[bytes]]:
    def unwrap(unit: Any, call: Callable[[bytes], list[bytes]], packet: bytes) -> list[bytes]:
        where = packet[1] + 2 if at < 0 and len(packet) > 1 else 0
        return call(poke(packet, where, getattr(unit.settings, setting)) if where < len(packet) else packet)

    return unwrap


def _ignores_length(unit: Any, call: Callable[[bytes], list[bytes]], packet: bytes) -> list[bytes]:
    framed = len(packet) > 2 and (packet[0], packet[-1]) == (unit.settings.header, unit.settings.tail)
    return call(packet) or ([packet[2:-1]] if framed else [])


def _stumbles(unit: Any, call: Callable[[bytes], list[Frame]], packet: bytes) -> list[Frame]:
    frames, stumbled = call(packet), getattr(unit, "stumbled", False)
    unit.stumbled = not frames
    return [] if stumbled else frames


def _stumbles_over_record(unit: Any, call: Callable[[bytes], list[Frame]], packet: bytes) -> list[Frame]:
    return call(packet) if len(packet) < record_size(unit.settings.fd) else _stumbles(unit, call, packet)


def _counter_spills(pieces: list[bytes], pdu: bytes) -> list[bytes]:
    return [poke(piece, 0, piece[0] | number & 0x20) for number, piece in enumerate(pieces, 1)]


def _never_forgets(unit: Any, call: Callable[[Frame], list[Event]], frame: Frame) -> list[Event]:
    """A last segment that counts on from a finished message is added to that."""
    control, message = vars(unit).pop("finished", (0, None))
    if message and frame.data[:1] == bytes([control + 1]):
        return [Item(0, b"", ModbusMessage(message.address, message.pdu + frame.data[1:]))]
    events = call(frame)
    if events and isinstance(events[-1], Item) and frame.data[0] & 0x80:
        unit.finished = frame.data[0], events[-1].value
    return events


def _locks_up(unit: Any, call: Callable[[bytes], list[Frame]], packet: bytes) -> list[Frame]:
    """After a rejected packet nothing is converted until a restart, which makes a new reassembler."""
    frames = [] if getattr(unit, "stuck", None) is unit.reassembler else call(packet)
    if not frames:
        unit.stuck = unit.reassembler
    return frames


def _id_reversed(unit: Any, call: Callable[[bytes], list[Frame]], packet: bytes) -> list[Frame]:
    start = unit.settings.id_offset
    end = start + unit.settings.id_length
    return call(packet[:start] + packet[start:end][::-1] + packet[end:])


def _keeps_high_bytes(unit: Any, call: Callable[[Frame], None], frame: Frame) -> None:
    spare = (4 if frame.extended else 2) - unit.settings.id_length
    call(replace(frame, id=frame.id >> 8 * max(0, spare)))


def _listed(same: Callable[[Frame, str], bool]) -> Callable[..., bool]:
    return lambda unit, call, frame: any(same(frame, entry) for entry in unit.settings.filter_ids)


def _without_slot(slot: int) -> Callable[[Any], dict[str, object]]:
    return lambda s: {"filter_ids": s.filter_ids[:slot] + s.filter_ids[slot + 1 :]}


# fmt: off
FAULTS = [
    Quirk("fd-pads", "transparent", "pads 58 bytes to 64 instead of splitting them",
          result("split", lambda _, d: [padded(d[n : n + 64]) for n in range(0, len(d), 64)], fd=True, **TRANSPARENT)),
    Quirk("fd-length-20", "transparent", "sends 20 bytes as 16 + 4",
          result("split", _splits(20, 16), **TRANSPARENT)),
    Quirk("fd-length-47", "transparent", "loses the last of 47 bytes",
          around("split", lambda unit, call, d: call(d[:46] if len(d) == 47 else d), fd=True, **TRANSPARENT)),
    Quirk("fd-short-as-classic", "transparent", "sends up to 8 bytes as a classic frame when set to CAN FD",
          sent(lambda f: f if f.length > 8 else replace(f, fd=False, brs=False), **TRANSPARENT)),
    Quirk("brs-ignored", "transparent", "never switches the bit rate", misread(lambda s: {"brs": False})),
    Quirk("brs-forces-fd", "transparent", "sends CAN FD when BRS is set on classic CAN",
          misread(lambda s: {"fd": s.fd or s.brs})),
    Quirk("empty-frame-after-8", "transparent", "sends an empty frame after a multiple of 8 bytes",
          result("split", lambda pieces, d: pieces + [b""] * (len(d) % 8 == 0), fd=False, **TRANSPARENT)),
    Quirk("xoff-eaten", "transparent", "swallows the byte 13",
          argument("packet", lambda d: d.replace(b"\x13", b"") or None, **TRANSPARENT)),
    Quirk("nul-ends-output", "transparent", "stops writing a frame at a zero byte",
          written(lambda d: d.split(b"\0")[0], with_info=False, with_id=False, **TRANSPARENT)),
    Quirk("can-id-bit-20", "transparent", "clears bit 20 of the configured ID",
          misread(lambda s: {"can_id": s.can_id & ~(1 << 20)})),
    Quirk("info-after-id", "transparent", "writes the ID before the frame information",
          result("bytes_of", lambda d, f: d[1 : len(d) - len(f.data)] + d[:1] + f.data,
                 with_info=True, with_id=True, **TRANSPARENT)),
    Quirk("info-byte-count", "transparent", "puts the byte count where the DLC code belongs",
          result("bytes_of", lambda d, f: poke(d, 0, d[0] & 0xF0 | f.length & 15), with_info=True, **TRANSPARENT)),
    Quirk("info-no-brs", "transparent", "leaves BRS out of the frame information",
          written(lambda d: poke(d, 0, d[0] & ~0x10), with_info=True, **TRANSPARENT)),
    Quirk("id-needs-info", "transparent", "adds the ID only together with the frame information",
          misread(lambda s: {"with_id": s.with_id and s.with_info})),
    Quirk("own-id-only", "transparent", "forwards only frames with its own ID",
          around("accepts", lambda unit, call, f: f.id == unit.settings.can_id, **TRANSPARENT)),
    Quirk("id-little-endian", "transparent-id", "reads the ID low byte first",
          around("addressed_frames", _id_reversed)),
    Quirk("id-high-bytes-kept", "transparent-id", "keeps the high bytes of an ID that does not fit",
          around("from_can", _keeps_high_bytes, **WITH_ID)),
    Quirk("id-offset-7", "transparent-id", "takes offset 7 for 6",
          misread(lambda s: {"id_offset": min(s.id_offset, 6)})),
    Quirk("id-length-3", "transparent-id", "takes ID length 3 for 4",
          misread(lambda s: {"id_length": 4} if s.id_length == 3 else {})),
    Quirk("id-high-bytes-from-setting", "transparent-id", "fills the ID's high bytes from the CAN ID setting",
          around("to_can", lambda u, call, f: call(replace(f, id=f.id | u.settings.can_id & ~0xFF)), **WITH_ID)),
    Quirk("id-bit-24", "transparent-id", "clears ID bit 24 on the way to the host",
          received(without_id_bit(24), **WITH_ID)),
    Quirk("id-first-piece-only", "transparent-id", "gives later pieces of long input ID 0",
          result("addressed_frames", lambda frames, p: frames[:1] + [replace(f, id=0) for f in frames[1:]]),
          strict=True),
    Quirk("record-short-padded", "standard", "pads a short record and sends it",
          around("record_frames", _pads_short_record)),
    Quirk("record-first-only", "standard", "converts only the first record of a packet",
          result("record_frames", lambda frames, packet: frames[:1])),
    Quirk("record-size-by-edl", "standard", "writes 13 bytes for a classic frame when set to CAN FD",
          result("bytes_of", lambda d, f: d if f.fd else d[:13], **STANDARD)),
    Quirk("record-stale-padding", "standard", "does not zero the last byte of padding",
          result("bytes_of", lambda d, f: poke(d, -1, 0xCC) if len(f.data) + 5 < len(d) else d, **STANDARD)),
    Quirk("record-type-from-setting", "standard", "takes the frame type from the settings",
          sent(lambda f: replace(f, extended=True), extended=True, **STANDARD)),
    Quirk("record-rtr-lost", "standard", "sends a remote frame as an empty data frame",
          sent(lambda f: replace(f, remote=False, remote_length=0), **STANDARD)),
    Quirk("record-dlc-13", "standard", "takes DLC code 13 for 24 bytes",
          sent(with_data(lambda d: d[:24] if len(d) == 32 else d), **STANDARD)),
    Quirk("record-id-bit-11", "standard", "clears ID bit 11 on the way to the bus",
          sent(without_id_bit(11), **STANDARD)),
    Quirk("record-brs-lost", "standard/fd-brs-to-can", "never switches the bit rate for a record",
          sent(lambda f: replace(f, brs=False), **STANDARD)),
    Quirk("record-no-recovery", "standard/record-after-bad-ones", "loses the good record that follows a bad one",
          around("record_frames", _stumbles_over_record)),
    Quirk("record-ring-wrap", "standard", "loses every 128th frame from the bus",
          every(128, "from_can", lambda f: None, **STANDARD)),
    Quirk("crc-unchecked", "modbus", "converts a frame whose CRC is wrong",
          result("verify", lambda good, packet: len(packet) >= 4)),
    Quirk("crc-low-byte-only", "modbus", "compares only the first CRC byte",
          around("verify", lambda unit, call, p: any(call(poke(p, -1, value)) for value in range(256)))),
    Quirk("crc-swapped", "modbus", "writes the CRC high byte first",
          written(lambda d: d[:-2] + d[:-3:-1], **MODBUS)),
    Quirk("counter-from-0", "modbus", "counts segments from 0",
          result("segments", _controls(lambda c: c & 0xE0 | (c - 1) & 0x1F))),
    Quirk("counter-4-bits", "modbus", "wraps the segment counter after 15",
          result("segments", _controls(lambda c: c & ~0x10))),
    Quirk("counter-unchecked", "modbus", "joins segments without looking at the counter",
          around("reassemble", _joins_blindly(lambda f: f.id))),
    Quirk("segments-id-unchecked", "modbus", "joins segments of different IDs", around("reassemble", _ignores_id)),
    Quirk("segment-7-bytes", "modbus", "segments a message of exactly 7 bytes",
          result("segments", lambda p, d: [b"\x81" + d[:6], b"\xc2" + d[6:]] if len(d) == 7 else p, fd=False)),
    Quirk("segment-fd-as-classic", "modbus", "cuts 7-byte segments on CAN FD",
          misread(lambda s: {"fd": False} if s.mode == "modbus" else {})),
    Quirk("segment-last-full", "modbus", "marks a full last segment as a middle one",
          result("segments", lambda p, d: [*p[:-1], poke(p[-1], 0, p[-1][0] ^ 0x60)] if len(d) == 21 else p,
                 fd=False)),
    Quirk("counter-spills", "modbus/longest-message-to-can", "lets the counter run into the segment type after 31",
          result("segments", _counter_spills)),
    Quirk("message-cut-at-248", "modbus/longest-message-to-host", "writes only 248 bytes of a reassembled message",
          written(lambda d: d[:248], fd=False, **MODBUS)),
    Quirk("last-counter-bit-3", "modbus/each-control-bit", "takes a last segment that is counted 8 too far",
          received(with_data(lambda d: poke(d, 0, 0xC3) if d[:1] == b"\xcb" and len(d) == 2 else d), **MODBUS)),
    Quirk("message-never-closed", "modbus/segments-after-the-last", "adds a further segment to a finished message",
          around("reassemble", _never_forgets)),
    Quirk("address-bit-7", "modbus", "clears bit 7 of the address", sent(without_id_bit(7), **MODBUS)),
    Quirk("broadcast-dropped", "modbus", "drops messages to address 0",
          result("verify", lambda good, packet: good and packet[0] != 0)),
    Quirk("tail-unchecked", "header-tail", "takes any byte for the tail", around("unwrap", _any_byte_at(-1, "tail"))),
    Quirk("header-unchecked", "header-tail", "takes any byte for the header",
          around("unwrap", _any_byte_at(0, "header"))),
    Quirk("length-unchecked", "header-tail", "ignores the length byte", around("unwrap", _ignores_length)),
    Quirk("tail-in-data", "header-tail", "ends the data at a byte that equals the tail",
          around("unwrap", lambda u, call, p: [data.split(bytes([u.settings.tail]))[0] for data in call(p)])),
    Quirk("tail-setting-ignored", "header-tail", "always uses FF as the tail", misread(lambda s: {"tail": 0xFF})),
    Quirk("length-as-dlc", "header-tail", "writes the DLC code as the length",
          result("bytes_of", lambda d, f: poke(d, 1, f.dlc), **HEADER_TAIL)),
    Quirk("length-signed", "header-tail", "drops frames of more than 127 data bytes",
          result("unwrap", lambda payloads, packet: [data for data in payloads if len(data) < 128])),
    Quirk("header-tail-no-recovery", "header-tail", "loses the good frame that follows a bad one",
          around("frames_of", _stumbles, **HEADER_TAIL)),
    Quirk("header-tail-lock-up", "header-tail", "converts nothing after a bad frame until it restarts",
          around("frames_of", _locks_up, **HEADER_TAIL)),
    Quirk("direction-swapped", "direction", "swaps the two one-way settings",
          misread(lambda s: {"direction": {"to-can": "to-host", "to-host": "to-can"}.get(s.direction, "both")})),
    Quirk("direction-to-can-leaks", "direction", "forwards bus frames when set to serial to CAN only",
          misread(lambda s: {"direction": "both"} if s.direction == "to-can" else {})),
    Quirk("direction-not-in-modbus", "direction", "ignores the direction in Modbus mode",
          misread(lambda s: {"direction": "both"} if s.mode == "modbus" else {})),
    Quirk("bitrate-1m", "rates", "runs at 500 kbit/s when set to 1 Mbit/s",
          misread(lambda s: {"bitrate": min(s.bitrate, 500_000)})),
    Quirk("filter-slot-32", "filter", "ignores the last of 32 IDs", misread(_without_slot(31))),
    Quirk("filter-slot-17", "filter", "ignores the 17th ID", misread(_without_slot(16))),
    Quirk("filter-type-ignored", "filter", "matches a listed ID whatever the frame type",
          around("accepts", _listed(lambda f, entry: f.id == int(entry, 16)), filter="list")),
    Quirk("filter-bit-27", "filter", "does not compare ID bit 27",
          around("accepts", lambda u, call, f: call(f) or call(replace(f, id=f.id ^ 1 << 27)), filter="list")),
    Quirk("filter-unused-slots", "filter", "passes ID 0 through the unused slots of the list",
          misread(lambda s: {"filter_ids": (*s.filter_ids, "000")[:32]})),
    Quirk("filter-type-by-value", "filter", "takes an extended ID below 800 for a standard one",
          result("accepts", lambda passes, f: f.id <= 0x7FF, filter="standard")),
    Quirk("filter-remote-passes", "filter", "never filters remote frames",
          result("accepts", lambda passes, f: passes or f.remote)),
    Quirk("filter-lost-one-way", "filter", "filters only when the direction is both",
          misread(lambda s: {"filter": "off"} if s.direction == "to-host" else {})),
    Quirk("filter-both-ways", "filter", "filters what it sends too",
          around("to_can", lambda unit, call, f: unit.accepts(f) and call(f))),
    Quirk("filter-list-when-off", "filter", "uses the list although the filter is off",
          misread(lambda s: {"filter": "list"} if s.filter == "off" and s.filter_ids else {})),
]

SERIAL_FAULTS = [
    Quirk("baud-230400", "rates", "runs at 115200 baud when set to 230400",
          misread(lambda s: {"baud": min(s.baud, 115_200)})),
    Quirk("packet-length-off-by-one", "packet", "cuts packets one byte early",
          misread(lambda s: {"packet_length": s.packet_length - 1})),
    Quirk("records-past-260", "packet/39-records", "converts only the first 20 records of a write",
          argument("packet", lambda d: d[:260], fd=False, **STANDARD)),
    Quirk("packet-boundary-byte", "packet", "loses the last byte of a full packet",
          around("packet", lambda u, call, d: call(d[:-1] if len(d) == u.settings.packet_length else d))),
]
# fmt: on
