"""The five conversion modes, the direction and the filter, as the USR-CAN315 and USR-CAN316 share them."""

from typing import TypeVar

from analyzer.devices.at_interpreter import AtInterpreter
from analyzer.devices.gateway import Master, Slave
from analyzer.devices.settings import ConverterSettings
from analyzer.devices.unit import Unit
from dissectors import Frame
from dissectors.checks import modbus_crc
from dissectors.frame import max_id, split_data
from dissectors.framings.header_tail import HeaderTailDecoder, encode_header_tail
from dissectors.framings.modbus_rtu import MAX_FRAME, encode_rtu
from dissectors.framings.modbus_segments import segment
from dissectors.framings.standard import encode_record, record_fault, record_frame, record_size
from dissectors.framings.transparent import encode_transparent
from dissectors.framings.transparent_id import encode_transparent_id
from dissectors.streams import Event, Item, ModbusMessage, Payload, Reassembler

C = TypeVar("C", bound=ConverterSettings)


class Converter(Unit[C]):
    """Converts whole packets. What makes a packet, and where output goes, is up to each device."""

    #: The device's name in the map of AT commands, and whether it echoes them from the factory.
    name = ""
    echo = False

    def configure(self, settings: C) -> None:
        super().configure(settings)
        self.reassembler = Reassembler()
        self.at = AtInterpreter(self)
        roles = {"master": Master, "slave": Slave}
        self.gateway = roles[settings.gateway](self) if settings.gateway in roles else None

    def from_host(self, data: bytes) -> None:
        self.packet(data)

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
            case "header-tail":
                pieces = [piece for data in self.unwrap(packet) for piece in self.split(data) or [b""]]
                return self.data_frames(self.settings.can_id, pieces)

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

    def unwrap(self, packet: bytes) -> list[bytes]:
        events = HeaderTailDecoder(header=self.settings.header, tail=self.settings.tail).decode(packet)
        return [e.value.data for e in events if isinstance(e, Item) and isinstance(e.value, Payload)]

    # CAN to host

    def bytes_of(self, frame: Frame) -> bytes:
        s = self.settings
        match s.mode:
            case "transparent":
                return encode_transparent(frame, with_info=s.with_info, with_id=s.with_id)
            case "transparent-id":
                return encode_transparent_id(frame, id_offset=s.id_offset, id_length=s.id_length)
            case "standard":
                return encode_record(frame, s.fd)
            case "modbus":
                messages = (e.value for e in self.reassemble(frame) if isinstance(e, Item))
                return b"".join(
                    encode_rtu(m.address, m.pdu) for m in messages if isinstance(m, ModbusMessage)
                )
            case "header-tail":
                return encode_header_tail(frame.data, header=s.header, tail=s.tail)

    def reassemble(self, frame: Frame) -> list[Event]:
        return self.reassembler.feed(frame)
