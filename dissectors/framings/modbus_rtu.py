"""Modbus RTU, the host side of Modbus mode (USR-CAN316 User Manual, 4.4.1).

On a serial line silence ends a message, but captures do not keep it. So the function code gives the lengths that a
request and a response would have, and the CRC chooses between them. A message of any other length is found by
running the CRC until it holds, but only in step: elsewhere that would succeed by chance too often.
"""

from collections.abc import Callable, Iterable
from typing import Self

from dissectors.checks import modbus_crc
from dissectors.events import Fault, Item, ModbusMessage
from dissectors.fit import Evidence
from dissectors.frame import Frame
from dissectors.framings.base import UNSENDABLE_ERROR, DataFraming
from dissectors.framings.modbus_segments import Reassembler, segment
from dissectors.layout.fields import Bytes, CheckCode, Number
from dissectors.layout.layer import Layer
from dissectors.modbus import MODBUS_FUNCTIONS, REQUESTS, RESPONSES, is_well_formed, pdu_length
from dissectors.scanner import Edge, Good, More, Verdict

MAX_FRAME = 256
UNUSUAL_LENGTH = "length found from the CRC alone"


class ModbusRtu(Layer):
    """``08 11 00 01 00 02 2D 51``. Scapy takes all the bytes given, as silence ends an RTU frame."""

    title = "Modbus RTU"
    layout = (
        Number("address", 1),
        Number("function", 3, names=MODBUS_FUNCTIONS),
        Bytes("data"),
        CheckCode("crc", modbus_crc, 2, little=True),
    )

    @staticmethod
    def value(address: int, function: int, data: bytes) -> ModbusMessage:
        return ModbusMessage(address, function.to_bytes() + data)

    def to_frames(self, like: Frame | None = None) -> list[Frame]:
        """The segments that a converter sends for this message, of the frame type of `like`."""
        like = like or Frame(0)
        payloads = segment(bytes([self.function]) + self.data, like.fd)
        return [Frame(self.address, p, extended=like.extended, fd=like.fd, brs=like.brs) for p in payloads]

    @classmethod
    def from_frames(cls, frames: Iterable[Frame]) -> list[Self]:
        """Reassemble segments, each ID apart. Raises ValueError if one is lost; `Reassembler` reads on."""
        reassembler = Reassembler()
        messages = []
        for event in [*(e for frame in frames for e in reassembler.feed(frame)), *reassembler.flush()]:
            if isinstance(event, Fault):
                raise ValueError(f"frame {event.offset}: {event.detail}")
            assert isinstance(event.value, ModbusMessage)
            address, pdu = event.value.address, event.value.pdu
            messages.append(cls(address=address, function=pdu[0], data=pdu[1:]))
        return messages


_PDU_AT, _SHORTEST = ModbusRtu.places()["function"].offset, ModbusRtu.size()


def _length(shapes: dict[int, tuple[int, int]], data: bytes, at: int) -> int:
    """The length of the message at `at` if its PDU has one of `shapes` and is not too long, or else 0."""
    length = pdu_length(shapes, data, at + _PDU_AT) + _SHORTEST - 1
    return length if length >= _SHORTEST and length <= MAX_FRAME else 0


class ModbusMode(DataFraming):
    """In `encode`, a frame's ID is the address and its data the whole PDU. `encoder` takes segments."""

    name = "modbus-rtu"
    title = "CAN converter Modbus RTU message"
    layers = (ModbusRtu,)
    order = 60
    evidence = Evidence.CHECKED
    segments_on_bus = True

    @property
    def lacks_id(self) -> bool:
        """The address is the ID."""
        return False

    def judge(self, data: bytes, at: int, edge: Edge, in_step: bool) -> Verdict:
        verdict = self._by_shape(data, at, edge)
        if isinstance(verdict, Good) or (isinstance(verdict, More) and edge is Edge.OPEN):
            return verdict
        if not in_step:
            return verdict if isinstance(verdict, More) and edge is not Edge.FINAL else None
        unusual = self._by_crc(data, at, edge)
        return verdict if unusual is None else unusual

    def _by_shape(self, data: bytes, at: int, edge: Edge) -> Verdict:
        held = len(data) - at
        if held < _SHORTEST:
            return More(_SHORTEST)
        request, response = _length(REQUESTS, data, at), _length(RESPONSES, data, at)
        longer = request if request > response else response
        shorter = (response if request > response else request) or longer
        if not shorter or shorter > held:
            return More(shorter) if shorter else None
        verdict = ModbusRtu.read(data, at, at + shorter, self)
        # A message whose CRC ends in 00 also checks without that byte.
        if longer == shorter or (isinstance(verdict, Good) and longer > shorter + 1):
            return verdict
        if longer > held:
            settled = edge is not Edge.OPEN if isinstance(verdict, Good) else edge is Edge.FINAL
            return verdict if settled else More(longer)
        other = ModbusRtu.read(data, at, at + longer, self)
        # Nothing says which was meant, so a fault claims the shorter.
        return other if isinstance(other, Good) else verdict

    def _by_crc(self, data: bytes, at: int, edge: Edge) -> Verdict:
        """A message of no known shape, unless a message of a known one starts inside it."""
        end = at + _SHORTEST - 1
        running = modbus_crc(data[at:end])
        while running or end < at + _SHORTEST:
            if end == at + MAX_FRAME:
                return None
            if end >= len(data):
                return More(end + 1 - at) if edge is Edge.OPEN else None
            running = modbus_crc(data[end : end + 1], running)
            end += 1
        for start in range(at + 1, end):
            inner = self._by_shape(data, start, edge)
            if isinstance(inner, Good) or (isinstance(inner, More) and edge is Edge.OPEN):
                return None if isinstance(inner, Good) else More(end - at)
        found = ModbusRtu.read(data, at, end, self)
        return Good(found.length, found.value, UNUSUAL_LENGTH, ModbusRtu) if isinstance(found, Good) else None

    def encode(self, frame: Frame) -> bytes:
        return encode_rtu(frame.id & 0xFF, frame.data)

    def encoder(self) -> Callable[[Frame], bytes]:
        """Its function gives no bytes for a segment that is not the last."""
        reassembler = Reassembler()

        def encode(frame: Frame) -> bytes:
            if frame.error or frame.remote:
                raise ValueError(UNSENDABLE_ERROR if frame.error else "modbus mode has no remote frames")
            if frame.id > 0xFF:
                raise ValueError("a Modbus address is an ID up to FF")
            for event in reassembler.feed(frame)[-1:]:
                if isinstance(event, Fault):
                    raise ValueError(f"it is no Modbus segment ({event.detail})")
                assert isinstance(event.value, ModbusMessage)
                return encode_rtu(event.value.address, event.value.pdu)
            return b""

        return encode

    def is_evidence(self, item: Item) -> bool:
        return isinstance(item.value, ModbusMessage) and not item.note and is_well_formed(item.value.pdu)


def encode_rtu(address: int, pdu: bytes) -> bytes:
    """The PDU may be empty, which is what a unit makes of a segment that has only its control byte."""
    body = address.to_bytes() + pdu
    return body + modbus_crc(body).to_bytes(2, "little")
