"""The USR-CAN316: a converter whose packets are cut from a serial line."""

from analyzer.devices.converter import Converter
from analyzer.devices.settings import Can316Settings
from dissectors.streams.standard import record_size

#: Seconds of silence that end a packet, and that make the unit give up half a frame. No manual gives them.
IDLE_GAP, FRAMED_IDLE_GAP = 0.0009, 0.01


class Can316(Converter[Can316Settings]):
    def configure(self, settings: Can316Settings) -> None:
        super().configure(settings)
        self.pending = b""

    def idle_gap(self) -> float:
        framed = not self.settings.mode.startswith("transparent")
        return max(FRAMED_IDLE_GAP if framed else IDLE_GAP, 3.5 * self.settings.byte_time)

    def from_host(self, data: bytes) -> None:
        self.pending += data
        limit = self.settings.packet_length
        while len(self.pending) >= limit:
            packet, self.pending = self.pending[:limit], self.pending[limit:]
            self.packet(packet)
        self.after("idle", 0 if self.is_whole(self.pending) else self.idle_gap(), self.line_idle)

    def is_whole(self, data: bytes) -> bool:
        """Whether the framing shows that a packet has ended, with no need to wait for silence."""
        match self.settings.mode:
            case "standard":
                return len(data) % record_size(self.settings.fd) == 0
            case "modbus":
                return self.verify(data)
            case "header-tail":
                return len(data) > 2 and (len(data), data[-1]) == (data[1] + 3, self.settings.tail)
        return False

    def line_idle(self) -> None:
        packet, self.pending = self.pending, b""
        if packet:
            self.packet(packet)
