"""Each record as a tree of fields with their bytes, and a hex dump, as in Wireshark's lower panes.

The fields are those of the Scapy class of whichever layer read the record, so a new framing needs nothing here.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from scapy.packet import Packet

from analyzer.core.entries import Problem
from analyzer.core.text import printable
from analyzer.decode.records import Block, Record
from analyzer.decode.selection import first_time
from analyzer.output.meaning import latency, listed, meaning, modbus_fields, remarks, spaced
from analyzer.output.printer import DIRECTIONS, Printer
from analyzer.output.times import Times
from dissectors import Frame, modbus
from dissectors.layers.packets import packet_class
from dissectors.streams import AtLine, Fault, ModbusMessage, Payload

_BYTES_WIDTH = 24


def _packet(record: Record) -> Packet | None:
    """The record's bytes as its layer reads them, unless they are nothing but data."""
    framing = record.layout
    if framing is None or framing.on_bus or record.kind == "fault" or record.value == Payload(record.raw):
        return None
    layer = framing.layer_of(record.raw)
    return packet_class(layer, framing)(record.raw) if layer else None


def _bits_left(rest: bytes | tuple[bytes, int]) -> int:
    return 8 * len(rest) if isinstance(rest, bytes) else 8 * len(rest[0]) - rest[1]


def _layer_lines(packet: Packet, raw: bytes) -> Iterator[str]:
    yield f"  {packet.name}"
    rest: Any = raw
    for field in packet.fields_desc:
        start = 8 * len(raw) - _bits_left(rest)
        rest, value = field.getfield(packet, rest) if _bits_left(rest) else (rest, None)
        end = 8 * len(raw) - _bits_left(rest)
        if end == start:
            continue
        if start % 8 or end % 8:
            bits = ("." * (start % 8) + f"{raw[start // 8]:08b}"[start % 8 : start % 8 + end - start]).ljust(
                8, "."
            )
            source = f"{bits[:4]} {bits[4:]}"
        else:
            source = spaced(raw[start // 8 : end // 8])
        source = source if len(source) < _BYTES_WIDTH else source[: _BYTES_WIDTH - 3] + ".."
        shown = spaced(value) if isinstance(value, bytes) else field.i2repr(packet, value)
        yield f"    {start // 8:>3}  {source:<{_BYTES_WIDTH}} {field.name.replace('_', ' ')}: {shown}"


def _section(title: str, fields: dict[str, Any]) -> Iterator[str]:
    yield f"  {title}"
    yield from (f"    {name}: {listed(value)}" for name, value in fields.items() if value not in (None, ""))


def _dump(data: bytes) -> Iterator[str]:
    for at in range(0, len(data), 16):
        row = data[at : at + 16]
        text = "".join(chr(byte) if 32 <= byte < 127 else "." for byte in row)
        yield f"  {at:04X}  {spaced(row[:8]):<23}  {spaced(row[8:]):<23}  {text}"


def _value_lines(record: Record) -> Iterator[str]:
    value, delay = record.value, latency(record)
    after = {"time since the request": None if delay is None else f"{delay * 1000:.3f} ms"}
    for frame in record.frames:
        kind = "error class" if frame.error else "extended" if frame.extended else "standard"
        fields = {"ID": f"0x{frame.id:X} ({kind})", "flags": remarks(frame), "length": frame.length}
        yield from _section(f"CAN frame {frame}", {**fields, "data": spaced(frame.data)})
    if isinstance(value, ModbusMessage):
        head: dict[str, Any] = {"unit": value.address}
        head["function"] = f"{modbus.function_name(value.pdu[0])} ({value.pdu[0] & 0x7F})"
        title = "Modbus response" if record.reply else "Modbus request"
        yield from _section(title, {**head, **modbus_fields(record, value), **after})
    elif isinstance(value, AtLine):
        asked = record.request.value if record.request else None
        parts = {"verb": value.verb, "operator": value.operator, "arguments": value.arguments}
        request = asked.text if isinstance(asked, AtLine) else None
        yield from _section(f"AT {value.kind}", {"text": value.text, **parts, "request": request, **after})
    elif isinstance(value, Fault):
        yield from _section("FAULT", {"cause": value.cause, "detail": value.detail, "bytes": value.length})
    elif isinstance(value, Problem):
        yield from _section("FAULT", {"cause": value.cause, "detail": value.detail, "line": value.line})
    elif not record.frames and (text := meaning(record)):
        yield f"  {text}"


class DetailPrinter(Printer):
    def __init__(self, times: Times) -> None:
        self._times = times
        self._count = 0

    def heading(self, first: Block | None) -> str:
        self._times.begin(None if first is None else first_time(first))
        return ""

    def line(self, record: Record) -> str:
        self._count += 1
        place = [
            "" if record.time is None else self._times.text(record.time),
            f"{record.channel} {DIRECTIONS[record.sent]}".strip(),
            record.framing,
            "" if record.offset is None else f"from byte {record.offset}",
            "" if record.packet is None else f"packet {record.packet}",
        ]
        lines = [f"Record {self._count}: {', '.join([record.kind, *filter(None, place)])}"]
        if (packet := _packet(record)) is not None:
            lines += _layer_lines(packet, record.raw)
        lines += _value_lines(record)
        if record.note:
            lines.append(f"  Note: {record.note}")
        if decoded := self.decoded(record):
            values = {name: decoded.spelled(name) for name in decoded.values}
            lines += _section(decoded.message, {**values, "note": decoded.failure})
        lines += _dump(
            record.value.data if isinstance(record.value, Frame) and not record.raw else record.raw
        )
        return "".join(printable(line) + "\n" for line in lines) + "\n"
