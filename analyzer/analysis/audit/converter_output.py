"""What a converter owes the host for the frames on the bus."""

from collections.abc import Iterable

from analyzer.analysis.audit.converter_input import LAST_ADDRESS
from analyzer.analysis.audit.model import Due, Form, Heard, Rules, with_filler
from analyzer.conformance.patterns import Pattern
from analyzer.devices.settings import ConverterSettings
from dissectors import Frame
from dissectors.framings.modbus_rtu import encode_rtu
from dissectors.framings.modbus_segments import COUNTER_MASK, FIRST, LAST, SEGMENTED, TYPE_MASK
from dissectors.framings.standard import BRS, EDL, encode_record, information_byte
from dissectors.modbus import MODBUS_MAX_PDU
from dissectors.streams import Item, ModbusMessage, Reassembler

_CLASSIC = "a classic frame into a unit set to CAN FD"
_REMOTE = "a remote frame"


def obstacle(settings: ConverterSettings, frame: Frame) -> str:
    """Why the frame must not reach the host, if so."""
    if settings.direction == "to-can":
        return "the direction setting stops it"
    if frame.fd and not settings.fd:
        return "a CAN FD frame into a unit set to classic CAN"
    if settings.filter == "list":
        return (
            "the filter stops it" if settings.filter_ids and frame.id_text not in settings.filter_ids else ""
        )
    return (
        ""
        if settings.filter in ("off", "extended" if frame.extended else "standard")
        else "the filter stops it"
    )


def host_dues(
    settings: ConverterSettings, heard: Iterable[Heard], rules: Rules
) -> tuple[list[Due], list[Due]]:
    """What is due on the host side, and what is barred from it."""
    dues: list[Due] = []
    barred: list[Due] = []
    messages = _Messages(settings, rules) if settings.mode == "modbus" else None
    for time, frame, _ in heard:
        if reason := obstacle(settings, frame):
            if forms := _forms(settings, frame, rules):
                barred.append(Due(time, frame, forms, reason))
            continue
        doubts = [_CLASSIC] * (settings.fd and not frame.fd)
        if frame.remote and settings.mode != "standard":
            doubts.append(_REMOTE)
        if settings.filter == "list" and not settings.filter_ids:
            doubts.append("an empty filter list")
        if settings.mode == "transparent-id" and len(frame.data) < settings.id_offset:
            doubts.append("data shorter than the ID's offset")
        if messages:
            dues += messages.feed(time, frame, doubts)
        elif forms := _forms(settings, frame, rules):
            dues.append(Due(time, frame, forms, ", ".join(doubts), trait=any(map(_is_plain, forms))))
    return dues, barred


def _is_plain(form: Form) -> bool:
    return isinstance(form, bytes)


def _forms(settings: ConverterSettings, frame: Frame, rules: Rules) -> tuple[Form, ...]:
    data, fillers = frame.data, (0, frame.length) if frame.remote else (0,)
    infos = [information_byte(frame)]
    if settings.fd and not frame.fd and not frame.remote:
        infos += [infos[0] | EDL, infos[0] | EDL | BRS]
    forms: list[Form]
    match settings.mode:
        case "standard":
            record = encode_record(frame, settings.fd)
            forms = [bytes([info]) + record[1:] for info in infos] if len(infos) > 1 else [record]
        case "transparent":
            heads = [bytes([info]) for info in infos] if settings.with_info else [b""]
            ids = _id_forms(frame, rules) if settings.with_id else [b""]
            forms = [
                with_filler(head + name + data, count) for head in heads for name in ids for count in fillers
            ]
        case "transparent-id":
            name, offset = frame.id.to_bytes(4, "big")[-settings.id_length :], settings.id_offset
            before, after = data[:offset], data[offset:]
            forms = [before + name + after, with_filler(before, offset - len(before), name + after)]
            if frame.remote:
                forms += [
                    _remote_with_id(name, gap, frame.length) for gap in (offset, min(offset, frame.length))
                ]
        case "header-tail":
            head, tail = bytes([settings.header]), bytes([settings.tail])
            forms = [with_filler(head + bytes([len(data) + count]) + data, count, tail) for count in fillers]
        case _:
            forms = [encode_rtu(frame.id & 0xFF, data[1:])] if data and not data[0] & SEGMENTED else []
    return tuple(filter(None, dict.fromkeys(forms)))


def _remote_with_id(name: bytes, offset: int, length: int) -> Form:
    rest = bytes(max(0, length - offset))
    return Pattern(bytes(offset) + name + rest, bytes(offset) + b"\xff" * len(name) + rest)


def _id_forms(frame: Frame, rules: Rules) -> list[bytes]:
    """No manual gives the ID's width or byte order."""
    widths = (4,) if frame.extended else (2, 4)
    forms = [frame.id.to_bytes(width, "big") for width in widths]
    return forms[:1] if rules.strict else forms + [form[::-1] for form in forms]


class _Messages:
    """Segments joined into Modbus messages, with the doubts that their frames and their order raise."""

    def __init__(self, settings: ConverterSettings, rules: Rules) -> None:
        self._settings, self._rules = settings, rules
        self._exact, self._forgiving = Reassembler(), Reassembler()
        #: The messages under way: when each ID last sent, and the doubts so far.
        self._open: dict[tuple[int, bool], tuple[float, list[str]]] = {}
        self._last: Frame | None = None

    def feed(self, time: float, frame: Frame, doubts: list[str]) -> list[Due]:
        key, address = (frame.id, frame.extended), frame.id & 0xFF
        control = frame.data[0] if frame.data else 0
        starts = not control & SEGMENTED or control & TYPE_MASK == FIRST
        ends = not control & SEGMENTED or control & TYPE_MASK == LAST
        while self._open and time - next(iter(self._open.values()))[0] > self._rules.timeout:
            del self._open[next(iter(self._open))]
        last, self._last = self._last, frame
        unsettled = {
            "follows an unfinished message": starts and bool(self._open),
            "interleaved with other frames": not starts
            and last is not None
            and (last.id, last.extended) != key,
            "a long pause between segments": not starts and key not in self._open,
        }
        traits = {
            "an ID that is no Modbus address": frame.id > LAST_ADDRESS,
            "an ID of the other frame type": frame.extended != self._settings.extended,
            "an unsegmented message whose first byte is not 00": 0 < control < SEGMENTED,
            "a segment counter of 0": bool(control & SEGMENTED) and not control & COUNTER_MASK,
            "a short segment before the last": not ends and len(frame.data) < 8,
        }
        doubts += [doubt for doubt, applies in (unsettled | traits).items() if applies]
        earlier = self._open.pop(key, (time, []))[1]
        doubts = list(dict.fromkeys(doubts if starts else earlier + doubts))
        if not ends:
            self._open[key] = time, doubts
        if len(frame.data) < 2 and starts and ends:
            filler = with_filler(bytes([address]), max(frame.length, 1) + 1)
            return [Due(time, frame, (filler,), _REMOTE if frame.remote else "no function code")]
        exact = self._exact.feed(frame)
        forgiven = self._forgiving.feed(frame) if starts or frame != last else []
        for events, excuses in ((exact, doubts), (forgiven, ["a segment that came twice"])):
            for event in events:
                if isinstance(event, Item) and isinstance(message := event.value, ModbusMessage):
                    size = len(message.pdu)
                    excuse = "longer than Modbus allows" if size > MODBUS_MAX_PDU else ", ".join(excuses)
                    trait = events is exact and size <= MODBUS_MAX_PDU and not unsettled.keys() & set(doubts)
                    return [Due(time, frame, (encode_rtu(address, message.pdu),), excuse, trait)]
        return []
