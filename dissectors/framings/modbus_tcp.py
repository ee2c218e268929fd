"""Modbus TCP: transaction, protocol 0, length, unit, PDU. The CAN315's gateway speaks it."""

from dissectors.events import ModbusMessage
from dissectors.modbus import MODBUS_MAX_PDU
from dissectors.scanner import Edge, Good, More, Scanner, Verdict

HEADER = 7


class ModbusTcpDecoder(Scanner):
    """An item's address is the unit; its transaction number is in the first two raw bytes."""

    def judge(self, data: bytes, at: int, edge: Edge) -> Verdict:
        head = data[at : at + HEADER + 1]
        if any(head[2:5]):
            return None
        if len(head) <= HEADER:
            return More(HEADER + 1) if self.in_step or edge is not Edge.FINAL else None
        if not 2 <= head[5] <= MODBUS_MAX_PDU + 1 or not head[HEADER] & 0x7F:
            return None
        length = HEADER - 1 + head[5]
        if at + length > len(data):
            return More(length)
        return Good(length, ModbusMessage(head[6], data[at + HEADER : at + length]))
