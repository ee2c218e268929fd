"""Series of messages that are too many to write out in a scenario file, such as one for every standard ID.

    probe standard-ids          probe bytes          probe load 1100

A series suits whatever the settings are. It is a run of rounds: at most one write to the host port, a few frames on
the bus, and all the output that these must cause. The next round starts when that output has come, so the unit never
holds more than a round, however slow its line or bus is. As in `markers`, the bytes are written from the manuals.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, count, cycle, islice, zip_longest
from typing import NamedTuple

from analyzer.conformance.language import markers
from analyzer.conformance.language.markers import MARKER_ID
from analyzer.conformance.language.steps import Series, Way
from analyzer.core.patterns import FramePattern, Pattern
from analyzer.devices.settings import Settings
from dissectors import Frame
from dissectors.frame import FD_LENGTHS, max_id

#: The most messages that go one way in a round. The smallest transmit queues of CAN interfaces hold 8 frames.
WINDOW = 8
#: Under load, one round in this many has a whole window of frames from the bus. More would only cost time.
BURST_EVERY = 32
#: What a round is taken to cost beyond its time on the wire, for USB and for the unit to see that a packet has ended.
ROUND_TIME = 0.003
#: The most data that one TCP segment holds on Ethernet, time stamp option included.
TCP_SEGMENT = 1448
#: The modes that spread a long message from the host over as many frames as it takes.
_SPLITTING = ("transparent", "header-tail", "modbus")
#: Transparent mode with ID is only reported to do so, and gets long messages only from ``probe lengths``.
_TAKING_LONG = (*_SPLITTING, "transparent-id")
#: The least that `packet_length` can be, which cannot always be measured in that mode.
SHORTEST_PACKET = 512
#: 2**29 divided by the golden ratio, and odd. Its multiples spread evenly over the high and the low bits of an ID.
_ID_STEP = 0x13C6EF37
#: Extended IDs that firmware may treat apart: those of OBD, UDS and J1939, and the end of the standard range.
_KNOWN_IDS = (
    0x18DB33F1,
    0x18DAF110,
    0x18DA10F1,
    0x18EAFF00,
    0x18EEFF00,
    0x1CECFF00,
    0x7DF,
    0x7E0,
    0x7E8,
    0x7FF,
    0x800,
)


class SeriesMessage(NamedTuple):
    """In Modbus mode `id` is the address, and `data` is what follows the function code and the byte count."""

    id: int
    data: bytes


class Round(NamedTuple):
    write: bytes = b""
    on_bus: Sequence[FramePattern] = ()
    frames: Sequence[Frame] = ()
    #: For each message that `frames` carry, the forms in which a lawful unit hands it to the host.
    on_host: Sequence[Sequence[Pattern]] = ()

    def seconds(self, settings: Settings) -> float:
        """About how long a real unit takes over it."""
        size = len(self.write) + sum(len(forms[0]) for forms in self.on_host)
        frames = [*self.frames, *(pattern.frame for pattern in self.on_bus)]
        held = settings.pack_time / 1000 if self.frames else 0
        return size * settings.byte_time + sum(map(settings.bus_time, frames)) + held + ROUND_TIME


# What the manuals make of a message


def _frame_size(s: Settings) -> int:
    return 64 if s.fd else 8


def _split(s: Settings, data: bytes) -> Iterator[bytes]:
    """Each piece is the longest that a DLC encodes (USR-CAN316 User Manual, 4.1.1)."""
    while data:
        size = max(n for n in FD_LENGTHS if n <= min(len(data), _frame_size(s)))
        yield data[:size]
        data = data[size:]


def _pdu(s: Settings, data: bytes) -> bytes:
    """A response to function 01, padded so that a DLC encodes its last segment. No manual says what else would do."""
    while (len(data) + 1) % (_frame_size(s) - 1) + 2 not in FD_LENGTHS:
        data += b"\0"
    return bytes([1, len(data)]) + data


def _segments(s: Settings, pdu: bytes) -> list[bytes]:
    """The data of the frames that carry a PDU (USR-CAN316 User Manual, 4.4.1)."""
    size = _frame_size(s) - 1
    pieces = [pdu[at : at + size] for at in range(0, len(pdu), size)]
    if len(pieces) == 1:
        return [b"\0" + pdu]
    kinds = [0x80, *[0xA0] * (len(pieces) - 2), 0xC0]
    return [bytes([kinds[n] | n + 1]) + piece for n, piece in enumerate(pieces)]


def _to_can(s: Settings, messages: Sequence[SeriesMessage]) -> Round:
    """The messages in one write. Where the mode splits long messages, they are joined into one."""
    if s.mode not in _TAKING_LONG:
        each = [markers.message_to_can(s, *message) for message in messages]
        return Round(b"".join(write for write, _ in each), [pattern for _, pattern in each])
    data = b"".join(message.data for message in messages)
    if s.mode == "modbus":
        pdu = _pdu(s, data)
        data, pieces = b"\0" + pdu, _segments(s, pdu)
    else:
        pieces = list(_split(s, data))
    write, whole = markers.message_to_can(s, messages[0].id, data)
    if len(pieces) == 1:
        return Round(write, [whole])
    return Round(write, [FramePattern(replace(whole.frame, data=p), Pattern.exactly(p)) for p in pieces])


def _to_host(s: Settings, messages: Sequence[SeriesMessage]) -> Round:
    frames, on_host = [], []
    for identifier, data in messages:
        frame = Frame(identifier, data, extended=s.extended, fd=s.fd, brs=s.fd and s.brs)
        if s.mode == "modbus":
            pdu = _pdu(s, data)
            frames += [replace(frame, data=segment) for segment in _segments(s, pdu)]
            on_host.append(markers.host_forms(s, replace(frame, data=b"\0" + pdu)))
        elif forms := markers.host_forms(s, frame):
            frames.append(frame)
            on_host.append(
                _with_known_ids(s, frame, forms[0]) if s.mode == "transparent" and s.with_id else forms
            )
    return Round(frames=frames, on_host=on_host)


def _with_known_ids(s: Settings, frame: Frame, marker_form: Pattern) -> list[Pattern]:
    """A marker takes any bytes for the ID of transparent mode. A series wants one of its known forms."""
    info, widths = marker_form.values[: s.with_info], (4,) if frame.extended else (2, 4)
    ids = [frame.id.to_bytes(width, order) for width in widths for order in ("big", "little")]
    return [Pattern.exactly(info + identifier + frame.data) for identifier in ids]


def _per_write(s: Settings) -> int:
    """How many messages one write may carry. Only a manual can promise more than one."""
    if s.has("no-manual") or s.mode not in ("standard", *_SPLITTING):
        return 1
    return min(WINDOW, _longest_write(s) // (5 + _frame_size(s))) if s.mode == "standard" else WINDOW


def _longest_write(s: Settings) -> int:
    return s.packet_length if s.has("serial") else TCP_SEGMENT


# The messages of each series


def _shortest(s: Settings) -> int:
    """No manual says what becomes of data that ends before the ID's offset."""
    return max(1, s.id_offset) if s.mode == "transparent-id" else 1


def _bytes(start: int, size: int) -> bytes:
    """Over 256 starts, each position has every value. The step is odd, so a slip by any count shows."""
    return bytes((start + (37 + 2 * (start >> 8)) * at + (at >> 8)) & 0xFF for at in range(size))


def _numbered(s: Settings, identifier: int, number: int) -> SeriesMessage:
    """Every seventh message is shorter, so that messages meet the end of a ring buffer at every alignment."""
    size = 8 if number % 7 else max(_shortest(s), 1 + number // 7 % 8)
    return SeriesMessage(identifier, _bytes(number, size))


def _id_bits(s: Settings, way: Way) -> int:
    """How many bits of an ID the host can choose, or the bus may."""
    width = max_id(s.extended).bit_length()
    if way is Way.TO_HOST:
        return width if s.filter == "off" else 0
    if s.mode == "transparent-id":
        return min(width, 8 * s.id_length)
    return 0 if s.uses_can_id else width


def _ids(s: Settings, way: Way) -> Iterable[int]:
    if not (bits := _id_bits(s, way)):
        return []
    if s.mode == "modbus":
        return range(1, 248)
    if not s.extended:
        return range(1 << bits)
    sample = [*_KNOWN_IDS, *(value * 0x01010101 for value in range(256))]
    sample += [n * _ID_STEP for n in range(1, 1025 - len(sample))]
    return dict.fromkeys(identifier & (1 << bits) - 1 for identifier in sample)


def _lengths(s: Settings, way: Way) -> list[int]:
    """Each length of data up to 64. Then those at which buffers and segments end, and their neighbours."""
    if s.mode not in _TAKING_LONG or (way is Way.TO_HOST and s.mode != "modbus"):
        return []
    # A Modbus PDU is the data and two more bytes. It holds 253, and 31 classic segments hold 217.
    limits = {
        "modbus": 250 if s.fd else 215,
        "header-tail": 255,
        "transparent-id": SHORTEST_PACKET - s.id_length,
    }
    longest = limits.get(s.mode, _longest_write(s))
    ends = [longest, *(1 << power for power in range(6, 11))]
    lengths = {end + step for end in ends for step in (-1, 0, 1)}
    if s.mode == "modbus":  # a whole frame is 3 bytes longer again
        lengths |= {length - extra for length in lengths for extra in (2, 5)}
        lengths |= {end + step - 2 for end in range(0, longest, _frame_size(s) - 1) for step in (0, 1)}
    return sorted(
        (length for length in lengths.union(range(64)) if _shortest(s) <= length <= longest), reverse=True
    )


def _fixed_id(s: Settings, way: Way) -> int:
    """The two ways have different IDs, since two nodes must never send the same one at once."""
    if way is Way.TO_CAN:
        return MARKER_ID
    if s.filter != "off":
        return markers.admitted_ids(s)[0][0]
    return MARKER_ID + (2 if s.can_id == MARKER_ID + 1 else 1)


def _messages(s: Settings, step: Series, way: Way) -> Iterable[SeriesMessage]:
    own = _fixed_id(s, way)
    match step.kind:
        case "standard-ids" | "extended-ids":
            # The lengths take turns, so 2,048 IDs also put every value at every position of every short frame.
            sizes = cycle(max(_shortest(s), size) for size in range(1, 9))
            return (SeriesMessage(i, _bytes(n // 8, next(sizes))) for n, i in enumerate(_ids(s, way)))
        case "bytes":  # in Modbus mode, the rest of a first segment and the first 7 bytes of the next
            return (
                SeriesMessage(own, _bytes(n, _frame_size(s) + 4 * (s.mode == "modbus"))) for n in range(256)
            )
        case "lengths":
            return (SeriesMessage(own, _bytes(length, length)) for length in _lengths(s, way))
        case "data" if (step.data, s.mode, way) == (b"+++", "transparent", Way.TO_CAN) and s.has("serial"):
            return []  # as a packet by itself, this is the way into AT mode
        case "data" if s.mode == "modbus" or (s.mode in _SPLITTING and way is Way.TO_CAN):
            return [SeriesMessage(own, step.data)]
        case "data":
            return (SeriesMessage(own, piece.ljust(_shortest(s), b" ")) for piece in _split(s, step.data))
        case "sweep" if s.mode == "modbus":
            return []
        case "sweep":
            lengths = [n for n in FD_LENGTHS if _shortest(s) <= n <= _frame_size(s)]
            payloads = [bytes(range(0x81, 0x81 + n)) for n in lengths]
            payloads += [bytes(range(start, start + lengths[-1])) for start in range(0, 256, lengths[-1])]
            id_bits = (SeriesMessage(1 << bit, payloads[0]) for bit in range(_id_bits(s, way)))
            return [*(SeriesMessage(own, data) for data in payloads), *id_bits]
    return (_numbered(s, own, n) for n in range(step.count))


# Messages as rounds


def _batches(messages: Iterable[SeriesMessage], size: int) -> Iterator[list[SeriesMessage]]:
    rest = iter(messages)
    while batch := list(islice(rest, size)):
        yield batch


def _one_way(s: Settings, step: Series, way: Way) -> Iterator[Round]:
    if way not in markers.open_ways(s):
        return iter(())
    if way is Way.TO_HOST and s.filter != "off":
        s = s.model_copy(update={"extended": markers.admitted_ids(s)[0][1]})
    messages = _messages(s, step, way)
    if way is Way.TO_CAN:
        together = step.kind in ("load", "duplex") or (s.mode == "standard" and step.kind != "sweep")
        return (_to_can(s, batch) for batch in _batches(messages, _per_write(s) if together else 1))
    size = 1 if s.mode == "modbus" or step.kind == "sweep" else WINDOW
    return (_to_host(s, batch) for batch in _batches(messages, size))


def _both_ways(s: Settings, step: Series) -> Iterator[Round]:
    """The bus gets as many messages as the host port, and now and then a burst, which fills the unit's queue."""
    if len(markers.open_ways(s)) < len(Way) or s.filter != "off":
        return
    size, own = _per_write(s), _fixed_id(s, Way.TO_HOST)
    numbers = count(1)
    for n, to_can in enumerate(_one_way(s, step, Way.TO_CAN), 1):
        messages = [
            _numbered(s, own, number) for number in islice(numbers, size if n % BURST_EVERY else WINDOW)
        ]
        if s.mode == "modbus":
            messages = [SeriesMessage(own, b"".join(message.data for message in messages))]
        yield _to_host(s, messages)._replace(write=to_can.write, on_bus=to_can.on_bus)


def rounds(settings: Settings, step: Series) -> Iterator[Round]:
    """None at all if the settings do not let such messages through. The two ways take turns, or go at once."""
    if step.kind in ("load", "duplex"):
        return _both_ways(settings, step)
    if step.kind.endswith("-ids") and (extended := step.kind == "extended-ids") != settings.extended:
        if settings.mode not in ("standard", "transparent", "header-tail"):  # elsewhere the setting decides
            return iter(())
        settings = settings.model_copy(update={"extended": extended})
    turns = zip_longest(*(_one_way(settings, step, way) for way in Way))
    return (each for each in chain.from_iterable(turns) if each and (each.write or each.frames))
