"""Records in words.

Every output format takes its wording from here, so the table, CSV and JSON say the same of a record.
"""

import json
from functools import lru_cache
from typing import Any

from analyzer.core.entries import Note, Problem
from analyzer.decode.dialogue import ECHO
from analyzer.decode.records import Record
from dissectors import Frame, modbus
from dissectors.framings.at import AT_ERRORS
from dissectors.framings.usbcan import ADAPTER_COMMANDS
from dissectors.streams import AtKind, AtLine, Command, Fault, ModbusMessage, Payload

#: How many bytes of a fault a line shows.
_SHOWN = 32
#: The bits of an error frame's ID (linux/can/error.h).
_ERROR_CLASSES = (
    "transmit timeout",
    "lost arbitration",
    "controller problem",
    "protocol violation",
    "transceiver status",
    "no acknowledgement",
    "bus off",
    "bus error",
    "restarted",
    "error counters",
)
_AT_WORDS = {
    AtKind.ESCAPE: "asks for configuration mode",
    AtKind.ACKNOWLEDGE: "handshake",
    AtKind.KEYWORD: "searches for units",
}
_FRAMING_FIELDS = ("start", "code", "check", "reserved", "manual", "unknown", "id_count")


def spaced(data: bytes) -> str:
    return data.hex(" ").upper()


def with_text(data: bytes) -> str:
    """Hex, and the same bytes as text if they mostly are."""
    letters = sum(32 <= byte < 127 or byte in b"\r\n\t" for byte in data)
    if not data or letters < len(data) * 0.9:
        return spaced(data)
    return f'{spaced(data)}  "{data.decode("latin-1").encode("unicode_escape").decode()}"'


def remarks(frame: Frame) -> str:
    """What is special about a frame."""
    if frame.error:
        classes = [name for bit, name in enumerate(_ERROR_CLASSES) if frame.id >> bit & 1]
        return "error frame" + (": " + ", ".join(classes) if classes else "")
    flags = {"remote": frame.remote, "FD": frame.fd, "BRS": frame.brs, "ESI": frame.esi}
    return " ".join(name for name, on in flags.items() if on)


@lru_cache(maxsize=256)
def command_fields(raw: bytes) -> dict[str, str]:
    """The fields of an adapter command, as its layer spells them."""
    from dissectors.layers import UsbCanCommand, UsbCanManualTiming

    layer = UsbCanCommand(raw)
    fields = {}
    for field in layer.fields_desc:
        if field.name not in _FRAMING_FIELDS:
            value = layer.getfieldval(field.name)
            fields[field.name] = spaced(value) if isinstance(value, bytes) else field.i2repr(layer, value)
    if isinstance(layer, UsbCanManualTiming):
        fields["bitrate"] = f"{layer.bitrate() / 1000:g} kbit/s"
    return fields


def modbus_fields(record: Record, message: ModbusMessage) -> modbus.Fields:
    asked = record.request.value if record.request else None
    return modbus.fields(message.pdu, record.reply, asked.pdu if isinstance(asked, ModbusMessage) else None)


def latency(record: Record) -> float | None:
    """Seconds from the start of the request to the start of this reply."""
    if not record.reply or record.request is None or record.time is None or record.request.time is None:
        return None
    return round(record.time - record.request.time, 6)


def listed(value: Any) -> str:
    return " ".join(map(str, value)) if isinstance(value, list) else str(value)


def _after(record: Record) -> str:
    delay = latency(record)
    return "" if delay is None else f" after {delay * 1000:.1f} ms"


def _modbus(record: Record, message: ModbusMessage) -> str:
    fields, code = modbus_fields(record, message), message.pdu[0]
    role = "response" + _after(record) if record.reply else "request"
    head = f"unit {message.address}, {modbus.function_name(code)} ({code & 0x7F}) {role}"
    if "exception" in fields:
        return f"{head}: exception {fields['exception']}, {fields['reason']}"
    parts = ", ".join(f"{name.replace('_', ' ')} {listed(value)}" for name, value in fields.items())
    return f"{head}: {parts}" if parts else head


def _at(record: Record, line: AtLine) -> str:
    words = [_AT_WORDS[line.kind]] if line.kind in _AT_WORDS else []
    if (
        line.kind is AtKind.ERROR
        and (code := line.arguments.lstrip("-")).isdecimal()
        and int(code) in AT_ERRORS
    ):
        words.append(AT_ERRORS[int(code)])
    if record.note != ECHO and record.request and isinstance(record.request.value, AtLine):
        words.append(f"answers {record.request.value.text}{_after(record)}")
    return f"{line.text}  ({'; '.join(words)})" if words else line.text


def _note(note: Note) -> str:
    details = dict(note.details)
    if isinstance(settings := details.get("settings"), dict):
        details = {key: value for key, value in details.items() if key != "settings"} | settings
    if note.event == "text":
        return str(details.get("text"))
    words = (
        f"{key}={value if isinstance(value, str) else json.dumps(value)}" for key, value in details.items()
    )
    return " ".join([note.event, *words])


def _fault(record: Record, fault: Fault) -> str:
    where = "" if record.offset is None else f" at byte {record.offset}"
    shown = with_text(fault.raw[:_SHOWN]) + (" ..." if fault.length > _SHOWN else "")
    return f"{fault.detail} ({fault.cause}), {fault.length} byte{'s' * (fault.length != 1)}{where}: {shown}"


def meaning(record: Record) -> str:
    """One line, which may hold control characters from the file. A frame's ID and data are not in it."""
    value = record.value
    if isinstance(value, Frame):
        text = remarks(value)
    elif isinstance(value, Payload):
        text = ""
    elif isinstance(value, Command):
        fields = (f"{name.replace('_', ' ')} {shown}" for name, shown in command_fields(record.raw).items())
        asks = value.code == 0x04 and not any(value.body) and record.sent is not False
        text = "status request" if asks else f"{ADAPTER_COMMANDS[value.code]}: {', '.join(fields)}"
    elif isinstance(value, ModbusMessage):
        text = _modbus(record, value)
    elif isinstance(value, AtLine):
        text = _at(record, value)
    elif isinstance(value, Note):
        text = _note(value)
    elif isinstance(value, Problem):
        text = value.detail if value.line is None else f"line {value.line}: {value.detail}"
    else:
        text = _fault(record, value)
    return f"{text}  ({record.note})".lstrip() if record.note else text
