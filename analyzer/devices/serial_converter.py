"""A converter whose packets are cut from a serial line, such as the USR-CAN316."""

from analyzer.devices.converter import Converter
from analyzer.devices.gateway import Master
from analyzer.devices.settings import Settings
from dissectors import Frame
from dissectors.framings.modbus_rtu import encode_rtu
from dissectors.framings.standard import record_size
from dissectors.scanner import Edge, Good

#: Seconds of silence that end a packet, and that make the unit give up half a frame. No manual gives them.
IDLE_GAP, FRAMED_IDLE_GAP = 0.0009, 0.01
ESCAPE = b"+++"
#: Seconds of silence before the escape, and to answer the unit's challenge.
GUARD_TIME, HANDSHAKE_TIME = 0.02, 3.0


class SerialConverter(Converter):
    def configure(self, settings: Settings) -> None:
        super().configure(settings)
        self.pending = b""
        self._last_input = -GUARD_TIME
        self._guarded = self._challenged = False

    def idle_gap(self) -> float:
        framed = self.gateway or not self.settings.mode.startswith("transparent")
        return max(FRAMED_IDLE_GAP if framed else IDLE_GAP, 3.5 * self.settings.byte_time)

    def from_host(self, data: bytes) -> None:
        quiet, self._last_input = self.now - self._last_input, self.now
        if self.at.active:
            self.to_host(self.at.feed(data))
            return
        if self._challenged:
            self._challenged = False
            self.cancel("handshake")
            if data == b"a":
                self.at.active = True
                self.to_host(b"+OK\r\n")
                return
            self.packet(ESCAPE)
        if not self.pending:
            self._guarded = quiet >= GUARD_TIME
        self.pending += data
        limit = self.settings.packet_length if self.settings.has("packet-length") else len(self.pending) + 1
        while len(self.pending) >= limit:
            packet, self.pending = self.pending[:limit], self.pending[limit:]
            self.packet(packet)
        self.after("idle", 0 if self.is_whole(self.pending) else self.idle_gap(), self.line_idle)

    def is_whole(self, data: bytes) -> bool:
        """Whether the framing shows that a packet has ended, with no need to wait for silence."""
        match "modbus" if self.gateway else self.settings.mode:
            case "standard":
                return len(data) % record_size(self.settings.fd) == 0
            case "modbus":
                return self.verify(data)
        if not (data and self.framing.self_delimiting):
            return False
        verdict = self.framing.judge(data, 0, Edge.BOUNDARY, True)
        return isinstance(verdict, Good) and verdict.length == len(data)

    def line_idle(self) -> None:
        packet, self.pending = self.pending, b""
        if self.is_escape(packet):
            self._challenged = True
            self.to_host(b"a")
            self.after("handshake", self.handshake_time(), self._no_answer)
        elif packet:
            self.packet(packet)

    def is_escape(self, packet: bytes) -> bool:
        return self._guarded and packet == ESCAPE and self.settings.has("at")

    def handshake_time(self) -> float:
        return HANDSHAKE_TIME

    def _no_answer(self) -> None:
        self._challenged = False
        self.packet(ESCAPE)

    def from_can(self, frame: Frame) -> None:
        if not self.at.active:
            super().from_can(frame)

    def packet(self, data: bytes) -> None:
        if self.gateway is None:
            super().packet(data)
        elif not self.verify(data):
            return
        elif isinstance(self.gateway, Master):
            self.gateway.answered(data[0], data[1:-2])
        elif data[0] == 0:  # a broadcast is obeyed and not answered
            self.serve(data[1:-2])
        elif self.is_own_address(data[0]):
            self.to_host(encode_rtu(data[0], self.serve(data[1:-2])))

    def is_own_address(self, address: int) -> bool:
        return address in {
            self.settings.gateway_address,
            *(m.slave_address for m in self.settings.gateway_table),
        }

    def ask_slave(self, address: int, pdu: bytes) -> None:
        if not self.at.active:
            self.to_host(encode_rtu(address, pdu))
