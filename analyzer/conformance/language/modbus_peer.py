"""The harness's end of Modbus, through pymodbus: framing for a master's requests, and a slave."""

import logging
from collections import defaultdict
from typing import Any

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse
from pymodbus.pdu import register_message as messages

logging.getLogger("pymodbus").addHandler(logging.NullHandler())
logging.getLogger("pymodbus.logging").setLevel(logging.CRITICAL)  # a unit's bad bytes are for the report


def _framer(tcp: bool) -> Any:
    return (FramerSocket if tcp else FramerRTU)(DecodePDU(True))


def frame(tcp: bool, pdu: bytes, address: int, transaction: int) -> bytes:
    return bytes(_framer(tcp).encode(pdu, address, transaction))


class ModbusSlave:
    """Answers for each address at which a scenario has put registers; those that it has not set are 0."""

    def __init__(self, tcp: bool) -> None:
        self._framer = _framer(tcp)
        self._tables: dict[int, dict[str, dict[int, int]]] = defaultdict(lambda: {"holding": {}, "input": {}})

    def set(self, address: int, table: str, start: int, data: bytes) -> None:
        words = (int.from_bytes(data[at : at + 2], "big") for at in range(0, len(data), 2))
        self._tables[address][table].update(enumerate(words, start))

    def get(self, address: int, table: str, start: int, size: int) -> bytes:
        registers = self._tables[address][table]
        return b"".join(registers.get(start + n, 0).to_bytes(2, "big") for n in range((size + 1) // 2))

    def respond(self, data: bytes) -> tuple[int, bytes]:
        """How many bytes of `data` were used, and the response to the request in them, if it was whole."""
        try:
            used, request = self._framer.handleFrame(data, 0, 0)
        except ModbusException:
            return len(data), b""
        if request is None or request.dev_id not in self._tables:
            return used, b""
        response = self._serve(request)
        response.dev_id, response.transaction_id = request.dev_id, request.transaction_id
        return used, self._framer.buildFrame(response)

    def _serve(self, request: Any) -> Any:
        tables, start = self._tables[request.dev_id], request.address
        match request.function_code:
            case 3:
                words = [tables["holding"].get(start + n, 0) for n in range(request.count)]
                return messages.ReadHoldingRegistersResponse(registers=words)
            case 4:
                words = [tables["input"].get(start + n, 0) for n in range(request.count)]
                return messages.ReadInputRegistersResponse(registers=words)
            case 6:
                tables["holding"][start] = request.registers[0]
                return messages.WriteSingleRegisterResponse(address=start, registers=request.registers)
            case 16:
                tables["holding"].update(enumerate(request.registers, start))
                return messages.WriteMultipleRegistersResponse(address=start, count=len(request.registers))
        return ExceptionResponse(request.function_code, 1)
