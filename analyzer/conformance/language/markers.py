"""Marked good messages for any settings, and the forms in which a lawful unit hands a frame to the host.

The harness proves silence and checks its ports with these. They are written from the manuals, apart from
the device models and the encoders, so that a mistake there cannot vouch for itself. Only a framing that no manual
describes is taken from its layer.
"""

from typing import NamedTuple

from analyzer.conformance.language.steps import Way
from analyzer.core.patterns import FramePattern, Pattern
from analyzer.devices.settings import Settings, neutral_values
from dissectors import Frame
from dissectors.checks import modbus_crc
from dissectors.frame import max_id, parse_id

MARKER_ID = 0x65
#: Two bytes of every marker, which neither text nor a wrong baud rate is likely to make.
SIGNATURE = b"\x1c\x2d"


class Marker(NamedTuple):
    stimulus: bytes | Frame
    forms: list[Pattern] | list[FramePattern]


def _data(settings: Settings, serial: int, long: bool) -> bytes:
    count = bytes([0x40 + serial % 16])
    if settings.mode == "modbus":
        return b"\x00\x03" + SIGNATURE + b"\x00" + count  # a request to read registers, which changes nothing
    return (SIGNATURE + count + b"\x3e\x19\x27\x0b\x35")[: 8 if long else max(5, settings.id_offset + 1)]


def _information(frame: Frame) -> str:
    return f"{frame.extended << 7 | frame.remote << 6 | frame.fd << 5 | frame.brs << 4 | frame.dlc:02X}"


def _adapter_forms(settings: Settings, frame: Frame, blank: str) -> list[str]:
    data, identifier = frame.data.hex(), frame.id.to_bytes(4, "little")
    if settings.format == "fixed":
        head = f"AA 55 01 0{1 + frame.extended} 0{1 + frame.remote} {identifier.hex()} {frame.length:02X}"
        return [f"{head} {data} {blank}*{8 - len(frame.data)} 00 sum"]
    kind = 0xC0 | frame.extended << 5 | frame.remote << 4 | frame.length
    head = f"AA {kind:02X} {identifier[: 4 if frame.extended else 2].hex()}"
    return [f"{head} {blank}*{frame.length} 55", f"{head} 55"] if frame.remote else [f"{head} {data} 55"]


def _converter_forms(s: Settings, frame: Frame) -> list[str]:
    data, identifier = frame.data, frame.id.to_bytes(4, "big")
    match s.mode:
        case "transparent":
            info = _information(frame) if s.with_info else ""
            return [f"{info} ??*{width} {data.hex()}" for width in ((2, 4, 1, 3) if s.with_id else (0,))]
        case "transparent-id":
            before, rest = data[: s.id_offset], identifier[-s.id_length :] + data[s.id_offset :]
            return [f"{before.hex()} ??*{gap} {rest.hex()}" for gap in sorted({0, s.id_offset - len(before)})]
        case "standard":
            return [
                f"{_information(frame)} {identifier.hex()} {data.hex()} 00*{max(0, (64 if s.fd else 8) - len(data))}"
            ]
        case "modbus":
            message = identifier[-1:] + data[1:]
            return [(message + modbus_crc(message).to_bytes(2, "little")).hex()]
        case "header-tail":
            return [f"{s.header:02X} {len(data):02X} {data.hex()} {s.tail:02X}"]
    framing = s.host_framing()
    return [] if framing.refusal(frame) else [framing.encode(frame).hex()]


def host_forms(settings: Settings, frame: Frame) -> list[Pattern]:
    """What may come out of the host port for `frame`. In Modbus mode its data is a whole message."""
    if settings.has("commands"):
        return [Pattern.parse(form) for form in _adapter_forms(settings, frame, "??")]
    return [pattern for form in _converter_forms(settings, frame) if (pattern := Pattern.parse(form))]


def to_can(settings: Settings, serial: int, long: bool = False) -> Marker:
    stimulus, frame = message_to_can(settings, MARKER_ID, _data(settings, serial, long))
    return Marker(stimulus, [frame])


def message_to_can(settings: Settings, identifier: int, data: bytes) -> tuple[bytes, FramePattern]:
    """What the host writes to have `data` sent, and the frame that this makes if the data fits one."""
    if settings.has("commands"):
        frame = Frame(identifier, data, extended=settings.extended)
        stimulus = _adapter_forms(settings, frame, "00")[0]
        return Pattern.parse(stimulus).literal(), FramePattern(frame, Pattern.exactly(data))
    identifier = settings.can_id if settings.uses_can_id else identifier
    frame = Frame(
        identifier, data, extended=settings.extended, fd=settings.fd, brs=settings.fd and settings.brs
    )
    stimulus = data.hex() if settings.mode == "transparent" else _converter_forms(settings, frame)[0]
    expected = f"[0xxxxxxx] {data[1:].hex()}" if settings.mode == "modbus" else data.hex()
    return Pattern.parse(stimulus).literal(), FramePattern(frame, Pattern.parse(expected))


def to_host(settings: Settings, identifier: tuple[int, bool], serial: int, long: bool = False) -> Marker:
    data = _data(settings, serial, long)
    frame = Frame(
        identifier[0], data, extended=identifier[1], fd=settings.fd, brs=settings.fd and settings.brs
    )
    return Marker(frame, host_forms(settings, frame))


def admitted_ids(settings: Settings) -> list[tuple[int, bool]]:
    """(ID, extended) pairs that must pass the unit's filter and be converted."""
    if settings.has("commands"):
        identifier = settings.filter_id if settings.filter_mask else MARKER_ID
        return [(identifier, settings.extended)] if identifier <= max_id(settings.extended) else []
    if settings.filter == "list":
        ids = [parse_id(text) for text in settings.filter_ids]
    else:
        ids = [(MARKER_ID, settings.extended if settings.filter == "off" else settings.filter == "extended")]
    if settings.mode == "modbus":  # no manual says what becomes of a larger ID, or of the other frame type
        return [
            (number, extended) for number, extended in ids if number <= 0xFF and extended == settings.extended
        ]
    return ids


def filtered_ids(settings: Settings) -> list[tuple[int, bool]]:
    """(ID, extended) pairs that the converter's filter must stop: near misses of those that it passes."""
    if settings.filter == "off":
        return []
    if settings.filter != "list":
        return [(number, settings.filter == "standard") for number in (MARKER_ID, 0, 0x7FF)]
    listed = [parse_id(text) for text in settings.filter_ids]
    near = [(number ^ flip, extended) for number, extended in listed for flip in (1, 0x400)]
    twins = [(number, not extended) for number, extended in listed if number <= 0x7FF]
    return [pair for pair in dict.fromkeys([*near, *twins, (0, False)]) if listed and pair not in listed]


def open_ways(settings: Settings) -> list[Way]:
    """The directions in which a marker must come through under `settings`.

    There are none unless the unit just converts, adding nothing of its own. The adapter's filter is allowed for.
    """
    neutral = neutral_values(settings.profile) | {"filter_mask": settings.filter_mask}
    if any(getattr(settings, key) != value for key, value in neutral.items()):
        return []
    return [
        way
        for way in Way
        if settings.direction in ("both", way) and (way is Way.TO_CAN or admitted_ids(settings))
    ]


def nudges(settings: Settings) -> list[bytes]:
    """Harmless writes that, tried in turn, complete whatever half a frame a parser still waits for."""
    if settings.has("commands"):
        return [bytes(24), bytes(1100)]
    if settings.mode == "standard":
        return [b"\0"] * (69 if settings.fd else 13)
    return [] if settings.host_framing().start_byte is None else [bytes([settings.junk_byte]) * 260]
