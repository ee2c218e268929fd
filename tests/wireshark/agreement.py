"""What the Python decoders and layers say of a capture, and what the plugin says, in one form.

A report is a list of (packet number, record) in order, and the offsets of noise. Noise stands apart because the
plugin shows each part of it in its own packet, where Python waits for its end.
"""

import json
import struct
from collections import Counter

from analyzer.core.entries import Chunk, Note
from analyzer.decode.stream import Stream
from dissectors import Frame, layers
from dissectors.events import FAULT_SAMPLE
from dissectors.framings import Framing
from dissectors.scanner import Edge
from dissectors.streams import AtLine, Cause, Command, Fault, ModbusMessage, Payload, Reassembler

TEXT_FIELDS = {"kind", "command", "remark", "cause"}
BYTES_FIELDS = {"data", "filler", "body", "entries", "before", "after", "bytes", "text", "prefix", "verb"}
BYTES_FIELDS |= {"operator", "arguments", "lead", "label", "gap", "status", "at.end", "command.reserved"}
BYTES_FIELDS |= {"registration", "heartbeat"}
LEFT_OUT = ("canproof.part_in", "canproof.at.error")


def _layer(framing, settings, item):
    value, raw = item.value, item.raw
    if isinstance(value, AtLine):
        layer = {"request": layers.AtRequest}.get(value.kind, layers.AtReply)
        return "at", layer(raw) if value.kind in ("request", "value", "ok", "error") else None
    if isinstance(value, Command):
        return "command", layers.UsbCanCommand(raw)
    if framing.startswith("usbcan"):
        return "usbcan", (layers.UsbCanFixed if raw[1] == 0x55 else layers.UsbCanVariable)(raw)
    flags = {key: settings.get(key, False) for key in ("with_info", "with_id", "extended")}
    place = {"id_offset": settings.get("id_offset", 0), "id_length": settings.get("id_length", 2)}
    layer = {
        "standard": layers.Standard,
        "standard-fd": layers.StandardFd,
        "transparent": layers.Transparent.configured(**flags),
        "transparent-id": layers.TransparentId.configured(**place),
        "header-tail": layers.HeaderTail,
        "modbus-rtu": layers.ModbusRtu,
        "modbus-tcp": layers.ModbusTcp,
    }[framing]
    return framing.replace("-", "_"), layer(raw)


def _values(packet):
    found = packet.fields.items() if packet else ()
    return {name: v if isinstance(v, list) else [v] for name, v in found if v not in (b"", [], None)}


def _can(frame):
    return "can", frame.id, frame.extended, frame.remote, frame.fd, frame.brs, frame.length


class Python:
    """Decodes as `canproof decode` does: a boundary after each packet, a flush at new settings and at the end."""

    def __init__(self):
        self.records, self.noise = [], Counter()
        self._streams, self._last = {}, {}
        self._buses, self._starts, self._latest = {}, {}, {}

    def host(self, number, key, framing, settings, sent, data):
        if key not in self._streams:
            shaping = {**settings, "with_info": False, "with_id": False} if sent else settings
            stream = Stream("host", sent, Framing(framing).configured(settings), whole_faults=False)
            self._streams[key] = stream, framing, shaping
        stream, *context = self._streams[key]
        self._last[key] = number
        self._report(number, stream.feed(Chunk(0, data, edge=Edge.BOUNDARY), number), *context)

    def segment(self, number, key, frame):
        if frame.remote:
            return
        self._starts.setdefault(key, []).append((key, frame.id, frame.extended))
        if frame.data:
            self._latest[key, frame.id, frame.extended] = number
            self.records.append((number, ("modbus_segments", _values(layers.ModbusSegment(frame.data)))))
        for event in self._buses.setdefault(key, Reassembler()).feed(frame):
            self._message(number, event)

    def flush(self, number=None):
        """At a note, or else at the end of the file, where a stream's last packet gets what it held."""
        for key in sorted(self._streams):
            stream, *context = self._streams.pop(key)
            self._report(number or self._last[key], stream.flush(), *context)
        for key, bus in self._buses.items():
            for event in bus.flush():
                self._message(number or self._latest[self._starts[key][event.offset]], event)

    def report(self, ended=True):
        if ended:
            self.flush()
        return sorted(self.records, key=lambda record: record[0]), self.noise

    def _message(self, number, event):
        if isinstance(event, Fault):
            self.records.append((number, ("fault", event.cause.value, event.detail, event.length)))
        elif (
            len(event.value.pdu) > 1 or event.value.pdu[0] < 0x80
        ):  # Wireshark refuses an exception with no code
            self.records.append(
                (number, ("modbus", event.value.address, event.value.pdu[0] & 0x7F, len(event.value.pdu)))
            )

    def _report(self, number, records, framing, settings):
        for _, record in records:
            value, offset = record.value, record.offset
            if isinstance(value, Fault) and value.cause is Cause.NOISE:
                self.noise.update([("starts", offset), *range(offset, offset + value.length)])
            elif isinstance(value, Fault):
                fault = "fault", value.cause.value, value.detail, value.length, offset, value.raw
                self.records.append((number, fault))
            elif isinstance(value, Note):
                self.records.append((number, ("extra", {value.event: [record.raw]})))
            else:
                self._item(number, record, framing, settings)

    def _item(self, number, item, framing, settings):
        name, packet = _layer(framing, settings, item)
        found, value = _values(packet), item.value
        if item.note:
            found["remark"] = [item.note]
        if isinstance(value, AtLine):
            more = {"kind": value.kind.value, "text": value.text.encode(), "command": value.verb}
            found |= {key: [text] for key, text in more.items() if text}
        self.records.append((number, (name, found)))
        if isinstance(value, ModbusMessage):
            self._message(number, item)
        frames = (
            Framing(framing).configured(settings).frames(value) if isinstance(value, Payload) else [value]
        )
        self.records += [(number, _can(frame)) for frame in frames if isinstance(frame, Frame)]


def read_recording(path):
    """(interface name, sent, bytes) for each packet, by the layout in docs/recordings.md."""
    data, at = path.read_bytes(), 0
    while at < len(data):
        kind, size, interface, _, _, length = struct.unpack_from("<6I", data, at)
        if kind == 6:
            packet, start = data[at + 28 : at + 28 + length], 0
            option, _, flags = struct.unpack_from("<HHI", data + bytes(4), at + 28 + length + -length % 4)
            sent = flags == 2 if option == 2 else None
            while interface != 1:
                tag, tag_size = struct.unpack_from(">HH", packet, start)
                start += 4 + tag_size
                if tag == 0:
                    break
            yield ("host", "can", "notes")[interface], sent, packet[start:]
        at += size


def _socketcan(record):
    word, length, flags = struct.unpack_from(">IBB", record)
    kinds = {"extended": bool(word >> 31), "fd": bool(flags & 4), "brs": bool(flags & 1)}
    if word & 1 << 30:
        return Frame(word & 0x1FFFFFFF, remote=True, remote_length=length, **kinds)
    return Frame(word & 0x1FFFFFFF, record[8 : 8 + length], **kinds)


def python_on_recording(path):
    python, note = Python(), {}
    for number, (interface, sent, data) in enumerate(read_recording(path), 1):
        key = {None: -1, True: 0, False: 1}[sent]
        if interface == "host":
            python.host(number, key, note["framing"], note["settings"], sent, data)
        elif interface == "can":
            python.records.append((number, _can(_socketcan(data))))
            if note.get("framing") in ("modbus-segments", "modbus-rtu"):
                python.segment(number, key, _socketcan(data))
        elif json.loads(data)["event"] in ("settings", "end"):
            python.flush(number)
            note = json.loads(data)
    return python


def _plugin_values(found):
    values = {}
    for full, occurrences in found.items():
        name = full.rpartition(".")[2]
        if not full.startswith("canproof.") or full in LEFT_OUT or occurrences[0][0] == "":
            continue
        if name in BYTES_FIELDS or full.removeprefix("canproof.") in BYTES_FIELDS:
            values[name] = [bytes.fromhex(raw) for _, raw in occurrences]
        else:
            values[name] = [shown if name in TEXT_FIELDS else int(shown, 0) for shown, _ in occurrences]
    return values


def _number(found, name):
    shown = found.get(name, [("0", "")])[0][0]
    return {"True": 1, "False": 0}[shown] if shown.isalpha() else int(shown, 0)


def _plugin_fault(found, noise):
    """The record of a fault, unless it is noise. Insists on the expert info that belongs to its cause."""
    values = {name: value for name, [value] in _plugin_values(found).items()}
    if values.get("cause", "noise") == "noise":
        noise.update(range(values["offset"], values["offset"] + len(values["bytes"])))
    if "cause" not in values:
        assert "_ws.expert.message" not in found
        return None
    assert "canproof.fault." + values["cause"].replace("-", "_") in found
    [(message, _)] = found["_ws.expert.message"]
    if values["cause"] == "noise":
        noise["starts", values["offset"]] += 1
        return None
    place = (values["offset"], values["bytes"][:FAULT_SAMPLE]) if "offset" in values else ()
    return (
        "fault",
        values["cause"],
        message[0].lower() + message[1:] if message[:2] != "ID" else message,
        values["length"],
        *place,
    )


def plugin_report(packets):
    """`packets` is what `through_pyshark` returns."""
    records, noise = [], Counter()
    for number, protocols in enumerate(packets, 1):
        for name, found in protocols:
            record = None
            if name == "canproof.fault":
                record = _plugin_fault(found, noise)
            elif name in ("can", "canfd") and found:  # newer Wiresharks add an empty "can" to "canfd"
                flags = (_number(found, f) == 1 for f in ("can.flags.xtd", "can.flags.rtr"))
                kind = name == "canfd", _number(found, "canfd.flags.brs") == 1
                record = "can", _number(found, "can.id"), *flags, *kind, _number(found, "can.len")
            elif name == "canproof" and {"canproof.registration", "canproof.heartbeat"} & set(found):
                record = "extra", _plugin_values(found)
            elif name == "mbudp":
                header = _number(found, "mbtcp.unit_id"), _number(found, "mbtcp.len") - 1
            elif name == "modbus":
                record = "modbus", header[0], _number(found, "modbus.func_code"), header[1]
            elif name.startswith("canproof.") and name != "canproof.note":
                record = name.removeprefix("canproof."), _plugin_values(found)
                if name == "canproof.modbus_segments":
                    record[1].pop("remark", None)
            if record:
                records.append((number, record))
    return records, noise


def assert_agreement(plugin, python):
    for ours, theirs in zip(plugin[0], python[0], strict=False):
        assert ours == theirs
    assert len(plugin[0]) == len(python[0]) > 0
    assert plugin[1] == python[1]
