"""The USR-CAN316: a converter whose packets are cut from a serial line."""

from analyzer.devices.converter import Converter
from analyzer.devices.settings import Can316Settings

#: The shortest silence that ends a packet, in seconds. No manual gives one.
MIN_IDLE_GAP = 0.002


class Can316(Converter[Can316Settings]):
    def configure(self, settings: Can316Settings) -> None:
        super().configure(settings)
        self.pending = b""

    def idle_gap(self) -> float:
        return max(MIN_IDLE_GAP, 3.5 * self.settings.byte_time)

    def from_host(self, data: bytes) -> None:
        self.pending += data
        limit = self.settings.packet_length
        while len(self.pending) >= limit:
            packet, self.pending = self.pending[:limit], self.pending[limit:]
            self.packet(packet)
        self.after("idle", self.idle_gap(), self.line_idle)

    def line_idle(self) -> None:
        packet, self.pending = self.pending, b""
        if packet:
            self.packet(packet)
