"""The Modbus gateway, on PDUs; each converter adds its own framing.

No manual says how bytes lie in registers. Here big-endian keeps the registers' order, little-endian reverses a
variable (each word, for ALL), and a BYTE is a register's low byte.
"""

import struct
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from analyzer.devices.points import SLAVE_REGISTERS, GatewayMessage, Variable
from dissectors import Frame

if TYPE_CHECKING:
    from analyzer.devices.converter import Converter

READ_HOLDING, WRITE_ONE, WRITE_MANY = 3, 6, 16
ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE = 1, 2, 3
MAX_READ, MAX_WRITE = 125, 123
SHORTEST_PERIOD = 0.005
#: Seconds that the master waits for a slave besides the time on the line, and how many requests may wait.
RESPONSE_TIME, MAX_QUEUE = 0.25, 4096

Done = Callable[[bytes | None], None]


def to_frame_bytes(variable: Variable, registers: bytes, size: int) -> bytes:
    if variable.size == "BYTE":
        return registers[1:2]
    if variable.byte_order == "big":
        return registers[:size]
    if variable.size == "ALL":
        return bytes(registers[at ^ 1] for at in range(size))
    return registers[::-1]


class Gateway(ABC):
    """What both roles share: the rules for sending, and the mapping of variables."""

    def __init__(self, unit: "Converter") -> None:
        self._unit = unit
        self._table: tuple[GatewayMessage, ...] = unit.settings.gateway_table
        self._last: dict[int, bytes] = {}
        self._collecting: set[int] = set()

    @abstractmethod
    def _read(self, message: GatewayMessage, variable: Variable, count: int, done: Done) -> None: ...

    @abstractmethod
    def _write(self, message: GatewayMessage, address: int, registers: bytes) -> None: ...

    def start(self) -> None:
        """Start the timers: at power-on, or when the link to the slave is up."""
        for number, message in enumerate(self._table):
            if message.direction == "send" and message.rule != "triggered":
                if message.rule == "on-change":
                    self._collect(number)
                self._schedule(number)

    def _schedule(self, number: int) -> None:
        period = max(SHORTEST_PERIOD, self._table[number].period / 1000)
        self._unit.after(("message", number), period, partial(self._period_over, number))

    def _period_over(self, number: int) -> None:
        if self._table[number].rule != "once":
            self._schedule(number)
        if number not in self._collecting:
            self._collect(number)

    def from_can(self, frame: Frame) -> None:
        seen = frame.id, frame.extended
        for number, message in enumerate(self._table):
            if message.direction == "receive":
                if (message.id, message.extended) == seen:
                    self._store(message, frame.data)
            elif message.rule == "triggered" and (message.trigger_id, message.trigger_extended) == seen:
                self._collect(number)

    def _store(self, message: GatewayMessage, data: bytes) -> None:
        for variable in message.variables:
            span = variable.span(len(data))
            if span and span.stop <= len(data):
                value = data[span.start : span.stop]
                padded = b"\0" + value if variable.size == "BYTE" else value + bytes(len(value) % 2)
                self._write(message, variable.register_address, padded)

    def _collect(self, number: int, done: int = 0, data: bytes | None = None) -> None:
        """Read the message's variables from the `done`-th on, one after another, then send it."""
        message = self._table[number]
        frame_data = bytearray(message.length) if data is None else bytearray(data)
        if done == len(message.variables):
            self._collecting.discard(number)
            self._send(number, bytes(frame_data))
            return
        self._collecting.add(number)
        variable = message.variables[done]
        span = variable.span(message.length)

        def fill(registers: bytes | None) -> None:
            if registers is None:
                self._collecting.discard(number)
                return
            frame_data[span.start : span.stop] = to_frame_bytes(variable, registers, len(span))
            self._collect(number, done + 1, bytes(frame_data))

        if span:
            self._read(message, variable, variable.register_count(message.length), fill)
        else:
            fill(b"")

    def _send(self, number: int, data: bytes) -> None:
        message, settings = self._table[number], self._unit.settings
        before, self._last[number] = self._last.get(number, data), data
        if message.rule == "on-change" and data == before:
            return
        if message.remote and not settings.fd:
            frame = Frame(message.id, extended=message.extended, remote=True, remote_length=message.length)
        else:
            frame = Frame(
                message.id, data, extended=message.extended, fd=settings.fd, brs=settings.fd and settings.brs
            )
        self._unit.to_can(frame)


class Slave(Gateway):
    def __init__(self, unit: "Converter") -> None:
        super().__init__(unit)
        self.registers = bytearray(2 * SLAVE_REGISTERS)
        self.start()

    def _read(self, message: GatewayMessage, variable: Variable, count: int, done: Done) -> None:
        done(bytes(self.registers[2 * variable.register_address : 2 * (variable.register_address + count)]))

    def _write(self, message: GatewayMessage | None, address: int, registers: bytes) -> None:
        registers = registers[: len(self.registers) - 2 * address]
        self.registers[2 * address : 2 * address + len(registers)] = registers

    def serve(self, pdu: bytes) -> bytes:
        function, refusal = pdu[0], bytes([pdu[0] | 0x80])
        if function not in (READ_HOLDING, WRITE_ONE, WRITE_MANY):
            return refusal + bytes([ILLEGAL_FUNCTION])
        address, count = struct.unpack(">HH", pdu[1:5].ljust(4, b"\0"))
        if function == WRITE_MANY:
            well_formed = (
                1 <= count <= MAX_WRITE and pdu[5:6] == bytes([2 * count]) and len(pdu) == 6 + 2 * count
            )
        else:
            count = 1 if function == WRITE_ONE else count
            well_formed = len(pdu) == 5 and 1 <= count <= MAX_READ
        if not well_formed:
            return refusal + bytes([ILLEGAL_VALUE])
        if address + count > SLAVE_REGISTERS:
            return refusal + bytes([ILLEGAL_ADDRESS])
        if function == READ_HOLDING:
            return bytes([function, 2 * count]) + self.registers[2 * address : 2 * (address + count)]
        self._write(None, address, pdu[3:] if function == WRITE_ONE else pdu[6:])
        return pdu[:5]


class _Request(NamedTuple):
    address: int
    pdu: bytes
    reply_length: int
    done: Done


class Master(Gateway):
    """One request is on the line at a time. A message whose registers cannot be read is not sent."""

    def __init__(self, unit: "Converter") -> None:
        super().__init__(unit)
        self._queue: deque[_Request] = deque()
        if unit.settings.byte_time:  # a serial line is always up
            self.start()

    def _read(self, message: GatewayMessage, variable: Variable, count: int, done: Done) -> None:
        pdu = struct.pack(">BHH", variable.register_type, variable.register_address, count)
        self._ask(message, pdu, 2 + 2 * count, lambda reply: done(reply and reply[2:]))

    def _write(self, message: GatewayMessage, address: int, registers: bytes) -> None:
        head = struct.pack(">BHHB", WRITE_MANY, address, len(registers) // 2, len(registers))
        self._ask(message, head + registers, 5, lambda reply: None)

    def _ask(self, message: GatewayMessage, pdu: bytes, reply_length: int, done: Done) -> None:
        if len(self._queue) >= MAX_QUEUE:
            done(None)
            return
        address = message.slave_address or self._unit.settings.gateway_address
        self._queue.append(_Request(address, pdu, reply_length, done))
        if len(self._queue) == 1:
            self._transmit()

    def _transmit(self) -> None:
        request = self._queue[0]
        on_the_line = (len(request.pdu) + request.reply_length + 6) * self._unit.settings.byte_time
        self._unit.after("response", RESPONSE_TIME + on_the_line, partial(self._finish, None))
        self._unit.ask_slave(request.address, request.pdu)

    def answered(self, address: int, pdu: bytes) -> None:
        request = self._queue[0] if self._queue else None
        if request and (address, pdu[0] & 0x7F) == (request.address, request.pdu[0]):
            self._finish(pdu if pdu[0] < 0x80 and len(pdu) == request.reply_length else None)

    def _finish(self, reply: bytes | None) -> None:
        self._unit.cancel("response")
        request = self._queue.popleft()
        if self._queue:
            self._transmit()
        request.done(reply)
