"""Predicts what a converter sends to the host for the frames on the bus.

A frame that the settings stop is forbidden. Any other is encoded for the unit's mode, in each form that the manuals
allow, and is optional where they do not say what becomes of it. In Modbus mode the segments are joined first.
"""

from collections.abc import Iterable
from functools import lru_cache
from itertools import compress

from analyzer.audit.converter_input import CLASSIC_INTO_FD, LAST_ADDRESS
from analyzer.audit.model import ExpectedOutput, Form, Rules, TimedFrame, reasons, with_filler
from analyzer.core.patterns import Pattern
from analyzer.devices.settings import Settings
from dissectors import Frame
from dissectors.framings.base import DataFraming, Framing
from dissectors.framings.modbus_rtu import encode_rtu
from dissectors.framings.modbus_segments import COUNTER_MASK, FIRST, LAST, SEGMENTED, TYPE_MASK
from dissectors.framings.standard import BRS, EDL, encode_record, information_byte
from dissectors.modbus import MODBUS_MAX_PDU
from dissectors.streams import Item, ModbusMessage, Reassembler

_REMOTE = "a remote frame"


def why_forbidden(settings: Settings, frame: Frame) -> str:
    if settings.direction == "to-can":
        return "the direction setting stops it"
    if frame.fd and not settings.fd:
        return "a CAN FD frame into a unit set to classic CAN"
    if settings.filter == "list":
        passes = not settings.filter_ids or frame.id_text in settings.filter_ids
    else:
        passes = settings.filter in ("off", "extended" if frame.extended else "standard")
    return "" if passes else "the filter stops it"


def for_host(
    settings: Settings, frames: Iterable[TimedFrame], rules: Rules
) -> tuple[list[ExpectedOutput], list[ExpectedOutput]]:
    """What these frames call for on the host side, and what is forbidden there."""
    expected, forbidden, mode = [], [], settings.mode
    modbus = _ModbusJoiner(settings, rules) if mode == "modbus" else None
    for time, frame, _ in frames:
        if reason := why_forbidden(settings, frame):
            if forms := _forms(settings, frame, rules):
                forbidden.append(ExpectedOutput(time, frame, forms, why_forbidden=reason))
            continue
        open_points = {
            CLASSIC_INTO_FD: settings.fd and not frame.fd,
            _REMOTE: frame.remote and mode != "standard",
            "a frame with no data": not (frame.data or frame.remote) and _has_only_data(settings),
            "an empty filter list": settings.filter == "list" and not settings.filter_ids,
            "data shorter than the ID's offset": mode == "transparent-id"
            and len(frame.data) < settings.id_offset,
        }
        if modbus:
            expected += modbus.feed(time, frame, open_points)
        elif forms := _forms(settings, frame, rules):
            learnable = bytes in map(type, forms)  # a match with wildcards proves too little
            expected.append(ExpectedOutput(time, frame, forms, reasons(open_points), learnable))
    return expected, forbidden


def _forms(settings: Settings, frame: Frame, rules: Rules) -> tuple[Form, ...]:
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
            forms = [with_filler(head + name + data, n) for head in heads for name in ids for n in fillers]
        case "transparent-id":
            name, offset = frame.id.to_bytes(4, "big")[-settings.id_length :], settings.id_offset
            before, after = data[:offset], data[offset:]
            forms = [before + name + after, with_filler(before, offset - len(before), name + after)]
            if frame.remote:
                forms += [_id_in_filler(name, at, frame.length) for at in (offset, min(offset, frame.length))]
        case "modbus":
            forms = [encode_rtu(frame.id & 0xFF, data[1:])] if data and not data[0] & SEGMENTED else []
        case _:
            forms = _layer_forms(_host_framing(settings), frame)
    return tuple(filter(None, dict.fromkeys(forms)))


_host_framing = lru_cache(Settings.host_framing)


def _has_only_data(settings: Settings) -> bool:
    """Whether a message has a length and data, but no ID. A frame with no data then leaves nothing to pass on."""
    framing = _host_framing(settings)
    return isinstance(framing, DataFraming) and "length" in framing.damages()


def _layer_forms(framing: Framing, frame: Frame) -> list[Form]:
    """What the framing's layer writes. Where it has no remote frames, one may come as no data or as any filler."""
    if not (frame.remote and isinstance(framing, DataFraming)):
        return [] if framing.refusal(frame) else [framing.encode(frame)]
    empty, low, high = (
        framing.encode(Frame(frame.id, data, extended=frame.extended))
        for data in (b"", bytes(frame.length), b"\xff" * frame.length)
    )
    masks = bytes(0xFF if a == b else 0 for a, b in zip(low, high, strict=True))
    return [empty, Pattern(low, masks)] if frame.length else [empty]


def _id_in_filler(name: bytes, offset: int, length: int) -> Form:
    rest = bytes(max(0, length - offset))
    return Pattern(bytes(offset) + name + rest, bytes(offset) + b"\xff" * len(name) + rest)


def _id_forms(frame: Frame, rules: Rules) -> list[bytes]:
    """No manual gives the ID's width or byte order."""
    forms = [frame.id.to_bytes(width, "big") for width in ((4,) if frame.extended else (2, 4))]
    return forms[:1] if rules.strict else forms + [form[::-1] for form in forms]


class _ModbusJoiner:
    """Joins segments into Modbus messages. A message is optional if any of its frames meets an open point."""

    def __init__(self, settings: Settings, rules: Rules) -> None:
        self._settings, self._rules = settings, rules
        #: The second stands for a unit that ignores a segment which comes twice.
        self._exact, self._forgiving = Reassembler(), Reassembler()
        #: The messages under way: when each ID last sent, when it began, and the open points so far.
        self._open: dict[tuple[int, bool], tuple[float, float, list[str]]] = {}
        self._last: Frame | None = None

    def feed(self, time: float, frame: Frame, open_points: dict[str, bool]) -> list[ExpectedOutput]:
        key, address = (frame.id, frame.extended), frame.id & 0xFF
        control = frame.data[0] if frame.data else 0
        starts, ends = (not control & SEGMENTED or control & TYPE_MASK == kind for kind in (FIRST, LAST))
        while self._open and time - next(iter(self._open.values()))[0] > self._rules.timeout:
            del self._open[next(iter(self._open))]
        last, self._last = self._last, frame
        # What a unit makes of these depends on the moment, so they are not learnable.
        of_order = {
            "follows an unfinished message": starts and bool(self._open),
            "interleaved with other frames": not starts
            and last is not None
            and (last.id, last.extended) != key,
            "a long pause between segments": not starts and key not in self._open,
        }
        of_content = {
            "an ID that is no Modbus address": frame.id > LAST_ADDRESS,
            "an ID of the other frame type": frame.extended != self._settings.extended,
            "an unsegmented message whose first byte is not 00": 0 < control < SEGMENTED,
            "a segment counter of 0": control & SEGMENTED and not control & COUNTER_MASK,
            "a short segment before the last": not ends and len(frame.data) < 8,
        }
        points = {**open_points, **of_order, **of_content}
        met = list(compress(points, points.values()))
        _, began, earlier = self._open.pop(key, (time, time, []))
        began, met = (time, met) if starts else (began, list(dict.fromkeys(earlier + met)))
        if not ends:
            self._open[key] = time, began, met
        if len(frame.data) < 2 and starts and ends:
            filler = with_filler(bytes([address]), max(frame.length, 1) + 1)
            return [ExpectedOutput(time, frame, (filler,), _REMOTE if frame.remote else "no function code")]
        exact = self._exact.feed(frame)
        forgiven = self._forgiving.feed(frame) if starts or frame != last else []
        for events, reason in ((exact, ", ".join(met)), (forgiven, "a segment that came twice")):
            for event in events:
                if isinstance(event, Item) and isinstance(message := event.value, ModbusMessage):
                    forms = (encode_rtu(address, message.pdu),)
                    if len(message.pdu) > MODBUS_MAX_PDU:
                        return [ExpectedOutput(time, frame, forms, "longer than Modbus allows", began=began)]
                    learnable = events is exact and of_order.keys().isdisjoint(met)
                    return [ExpectedOutput(time, frame, forms, reason, learnable, began=began)]
        return []
