"""One JSON object for each record. docs/offline.md lists the keys."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from analyzer.core.entries import SENT, FrameBatch, Note, Problem
from analyzer.decode.records import Record
from analyzer.output import cells
from analyzer.output.cells import Cell
from analyzer.output.meaning import command_fields, latency, meaning, modbus_fields
from analyzer.output.printer import DIRECTIONS, Printer
from dissectors import Frame, modbus
from dissectors.frame import FLAG_NAMES
from dissectors.framings.usbcan import ADAPTER_COMMANDS
from dissectors.streams import AtLine, Command, Fault, ModbusMessage, Payload
from dissectors.streams.bulk.arrays import Array

if TYPE_CHECKING:
    from analyzer.output.signals import Signals

_encode = json.JSONEncoder(separators=(",", ":")).encode


def _members(members: dict[str, Any]) -> str:
    return "," + _encode(members)[1:-1]


def _place(channel: str, sent: bool | None, kind: str, framing: str) -> str:
    place = {"channel": channel or None, "direction": DIRECTIONS[sent] or None}
    return _members({**place, "kind": kind, "framing": framing or None})


def _flags(frame: Frame) -> dict[str, Any]:
    return {name: getattr(frame, name) for name in (*FLAG_NAMES, "length")}


def _hex(data: bytes) -> str:
    return data.hex().upper()


def _content(record: Record) -> dict[str, Any]:
    value = record.value
    if isinstance(value, Frame):
        return {"id": value.id, **_flags(value), "data": _hex(value.data), "frame": str(value)}
    content: dict[str, Any]
    if isinstance(value, Payload):
        content = {"id": value.id, "length": len(value.data), "data": _hex(value.data)}
    elif isinstance(value, Command):
        content = {
            "code": value.code,
            "name": ADAPTER_COMMANDS[value.code],
            "fields": command_fields(record.raw),
        }
    elif isinstance(value, ModbusMessage):
        code = value.pdu[0]
        content = {"address": value.address, "function": code & 0x7F, "name": modbus.function_name(code)}
        content |= {"pdu": _hex(value.pdu), "fields": modbus_fields(record, value)}
    elif isinstance(value, AtLine):
        asked = record.request.value if record.request else None
        content = {"type": value.kind, "text": value.text, "verb": value.verb, "arguments": value.arguments}
        content["request"] = asked.text if isinstance(asked, AtLine) else None
    elif isinstance(value, Note):
        content = {"event": value.event, "details": value.details}
    elif isinstance(value, Problem):
        content = {"cause": value.cause, "detail": value.detail, "line": value.line}
    else:
        assert isinstance(value, Fault)
        content = {"cause": value.cause, "detail": value.detail, "length": value.length}
    if isinstance(value, ModbusMessage | AtLine):
        content |= {"reply": record.reply, "latency": latency(record)}
    if record.raw:
        content["raw"] = _hex(record.raw)
    return content if isinstance(value, Payload) else {**content, "meaning": meaning(record)}


class JsonPrinter(Printer):
    closing = "}\n"

    def line(self, record: Record) -> str:
        content = {"offset": record.offset, **_content(record)}
        if record.note:
            content["note"] = record.note
        if decoded := self.decoded(record):
            content |= decoded.as_json()
        time = "null" if record.time is None else cells.seconds_text(record.time)
        place = _place(record.channel, record.sent, record.kind, record.framing)
        return f'{{"time":{time}{place}{_members(content)}}}\n'

    def cells(self, batch: FrameBatch, micros: Array | None) -> list[Cell]:
        def place(key: int) -> str:
            return _place(
                batch.channels[key // 6], SENT[key % 3], "frame", batch.framing if key % 6 > 2 else ""
            )

        shapes, data = cells.Shapes(batch), cells.data(batch)
        decoded = np.zeros(len(batch), bool) if batch.offset is None else batch.offset >= 0
        return [
            b'{"time":',
            *([b"null"] if micros is None else cells.seconds(micros)),
            cells.chosen(batch.channel * 6 + decoded * 3 + batch.sent % 3, place),
            b',"offset":',
            *cells.offsets(batch, b"null"),
            b',"id":',
            *cells.number(batch.id),
            shapes.text(lambda frame: _members(_flags(frame)) + ',"data":"'),
            data,
            b'","frame":"',
            cells.identifiers(batch),
            shapes.text(lambda frame: frame.prefix.removeprefix(frame.id_text)),
            data,
            b'"}\n',
        ]

    def endings(self, batch: FrameBatch, signals: Signals) -> list[str]:
        from analyzer.output.signal_text import as_members

        return as_members(signals, batch)
