"""Modbus RTU without timing: the function code gives the possible lengths and the CRC chooses among them."""

from dissectors.checks import modbus_crc
from dissectors.events import Cause, ModbusMessage
from dissectors.modbus import SHAPES
from dissectors.scanner import Bad, Edge, Good, More, Scanner, Verdict

MAX_FRAME = 256
UNUSUAL_LENGTH = "length found from the CRC alone"


def _good(data: bytes, at: int, length: int, note: str = "") -> Good:
    return Good(length, ModbusMessage(data[at], data[at + 1 : at + length - 2]), note)


class ModbusRtuDecoder(Scanner):
    def judge(self, data: bytes, at: int, edge: Edge) -> Verdict:
        verdict = self._by_shape(data, at, edge)
        if isinstance(verdict, Good) or (isinstance(verdict, More) and edge is Edge.OPEN):
            return verdict
        if not self.in_step:
            return verdict if isinstance(verdict, More) and edge is not Edge.FINAL else None
        return self._by_crc(data, at, edge) or verdict

    def _by_shape(self, data: bytes, at: int, edge: Edge) -> Verdict:
        held = len(data) - at
        if held < 4:
            return More(4)
        # A count byte that has not arrived stands for 0: that shape is then longer than what is held.
        shapes = SHAPES.get(data[at + 1], ())
        possible = {fixed + (data[at + count] if 0 < count < held else 0) for fixed, count in shapes}
        lengths = sorted(length for length in possible if length <= MAX_FRAME)
        for length in lengths:
            if length > held:
                if edge is not Edge.FINAL or length == lengths[0]:
                    return More(length)
                break
            if modbus_crc(data[at : at + length]):
                continue
            if length + 1 in lengths:  # a frame whose CRC ends in 00 also checks without that byte
                if length == held and edge is Edge.OPEN:
                    return More(length)
                if length < held and data[at + length] == 0:
                    return _good(data, at, length + 1)
            return _good(data, at, length)
        # Nothing says which shape was meant, so the fault claims the shortest.
        return Bad(lengths[0], Cause.CHECK_CODE) if lengths else None

    def _by_crc(self, data: bytes, at: int, edge: Edge) -> Good | More | None:
        """A frame of no known shape, unless a frame of a known one starts inside it."""
        running = modbus_crc(data[at : at + 3])
        for end in range(at + 4, at + MAX_FRAME + 1):
            if end > len(data):
                return More(end - at) if edge is Edge.OPEN else None
            running = modbus_crc(data[end - 1 : end], running)
            if running == 0:
                break
        else:
            return None
        for start in range(at + 1, end):
            inner = self._by_shape(data, start, edge)
            if isinstance(inner, Good):
                return None
            if isinstance(inner, More) and edge is Edge.OPEN:
                return More(end - at)
        return _good(data, at, end - at, UNUSUAL_LENGTH)


def encode_rtu(address: int, pdu: bytes) -> bytes:
    body = bytes([address]) + pdu
    return body + modbus_crc(body).to_bytes(2, "little")
