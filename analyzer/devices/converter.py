"""The conversion modes, the direction and the filter, as the USR-CAN315 and USR-CAN316 share them.

A mode that is not written out here converts as its framing's layer reads and writes.
"""

from analyzer.devices.at_interpreter import AtInterpreter
from analyzer.devices.gateway import Master, Slave
from analyzer.devices.model import Model
from analyzer.devices.settings import Settings
from dissectors import Frame
from dissectors.checks import modbus_crc
from dissectors.frame import max_id, split_data
from dissectors.framings.base import DataFraming
from dissectors.framings.modbus_rtu import MAX_FRAME, encode_rtu
from dissectors.framings.modbus_segments import segment
from dissectors.framings.standard import record_fault, record_frame, record_size
from dissectors.streams import Event, Item, ModbusMessage, Payload, Reassembler


class Converter(Model):
    """Converts whole packets. What makes a packet, and where output goes, is up to each host side."""

    def __init__(self, settings: Settings) -> None:
        #: Whether it echoes AT commands.
        self.echo = settings.profile.at_echo
        super().__init__(settings)

    def configure(self, settings: Settings) -> None:
        super().configure(settings)
        #: The framing of what the host writes, and the same with what the unit adds to its own output.
        self.framing = settings.host_framing()
        self._output = self.framing.configured(settings.as_json())
        self.reassembler = Reassembler()
        self.at = AtInterpreter(self)
        roles = {"master": Master, "slave": Slave}
        self.gateway = roles[settings.gateway](self) if settings.gateway in roles else None

    def ask_slave(self, address: int, pdu: bytes) -> None:
        """Send the gateway master's request; its answer goes to ``gateway.answered``."""
        raise NotImplementedError

    def serve(self, pdu: bytes) -> bytes:
        """The gateway slave's response to a request."""
        assert isinstance(self.gateway, Slave)
        return self.gateway.serve(pdu)

    def at_command(self, line: str) -> str:
        """The reply to one AT command, without line ends: a value, ``OK`` or an error."""
        return self.at.obey(line)

    def packet(self, data: bytes) -> None:
        if self.settings.direction != "to-host":
            for frame in self.frames_of(data):
                self.to_can(frame)

    def from_can(self, frame: Frame) -> None:
        if self.gateway:
            self.gateway.from_can(frame)
        elif self.settings.direction != "to-can" and self.accepts(frame):
            self.to_host(self.bytes_of(frame))

    def accepts(self, frame: Frame) -> bool:
        settings = self.settings
        if frame.fd and not settings.fd:
            return False
        if settings.filter == "list":
            return frame.id_text in settings.filter_ids
        return settings.filter == "off" or frame.extended == (settings.filter == "extended")

    # Host to CAN

    def frames_of(self, packet: bytes) -> list[Frame]:
        match self.settings.mode:
            case "transparent":
                return self.data_frames(self.settings.can_id, self.split(packet))
            case "transparent-id":
                return self.addressed_frames(packet)
            case "standard":
                return self.record_frames(packet)
            case "modbus":
                return self.data_frames(packet[0], self.segments(packet[1:-2])) if self.verify(packet) else []
        return [frame for message in self.unwrap(packet) for frame in self.message_frames(message)]

    def message_frames(self, message: bytes | Frame) -> list[Frame]:
        if isinstance(message, Frame):
            return [message]
        return self.data_frames(self.settings.can_id, self.split(message) or [b""])

    def data_frames(self, identifier: int, pieces: list[bytes]) -> list[Frame]:
        s = self.settings
        identifier &= max_id(s.extended)
        return [Frame(identifier, data, extended=s.extended, fd=s.fd, brs=s.fd and s.brs) for data in pieces]

    def split(self, data: bytes) -> list[bytes]:
        return split_data(data, self.settings.fd)

    def addressed_frames(self, packet: bytes) -> list[Frame]:
        start = self.settings.id_offset
        end = start + self.settings.id_length
        if len(packet) < end:
            return []
        pieces = self.split(packet[:start] + packet[end:]) or [b""]
        return self.data_frames(int.from_bytes(packet[start:end], "big"), pieces)

    def record_frames(self, packet: bytes) -> list[Frame]:
        size = record_size(self.settings.fd)
        records = (packet[at : at + size] for at in range(0, len(packet) - size + 1, size))
        return [record_frame(record) for record in records if record_fault(record) is None]

    def verify(self, packet: bytes) -> bool:
        return 4 <= len(packet) <= MAX_FRAME and modbus_crc(packet) == 0

    def segments(self, pdu: bytes) -> list[bytes]:
        return segment(pdu, self.settings.fd)

    def unwrap(self, packet: bytes) -> list[bytes | Frame]:
        """The good messages in a packet: frames, or data that has no ID."""
        messages: list[bytes | Frame] = []
        for event in self.framing.decoder().decode(packet):
            if isinstance(event, Item) and isinstance(value := event.value, Frame):
                messages.append(value)
            elif isinstance(event, Item) and isinstance(value, Payload):
                messages += [value.data] if value.id is None else self.framing.frames(value)
        return messages

    # CAN to host

    def bytes_of(self, frame: Frame) -> bytes:
        if self.settings.mode == "modbus":
            messages = (e.value for e in self.reassemble(frame) if isinstance(e, Item))
            return b"".join(encode_rtu(m.address, m.pdu) for m in messages if isinstance(m, ModbusMessage))
        carried = isinstance(self._output, DataFraming) or not self._output.refusal(frame)
        return self._output.encode(frame) if carried else b""

    def reassemble(self, frame: Frame) -> list[Event]:
        return self.reassembler.feed(frame)
