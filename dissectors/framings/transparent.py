"""The two transparent modes. Only the information byte makes one of them self-delimiting."""

from dissectors.events import EXPLANATIONS, Cause, Event, Fault, Item, Payload
from dissectors.frame import Frame, max_id
from dissectors.framings.standard import FF, data_length, information_byte, information_fault, informed_frame
from dissectors.scanner import MAX_PACKET, Bad, Decoder, Edge, Good, More, Scanner, Verdict

NO_ID = "the ID is not in the stream"


def id_size(extended: bool) -> int:
    return 4 if extended else 2


class InformedDecoder(Scanner):
    """Transparent output with the information byte. Frames get `can_id` if the stream has no ID."""

    def __init__(self, *, with_id: bool, can_id: int = 0) -> None:
        super().__init__()
        self.with_id = with_id
        self.can_id = can_id

    def judge(self, data: bytes, at: int, edge: Edge) -> Verdict:
        info = data[at]
        if cause := information_fault(info, fd_allowed=True):
            return Bad(1, cause) if self.in_step else None
        extended = bool(info & FF)
        body = at + 1 + (id_size(extended) if self.with_id else 0)
        end = body + data_length(info)
        if body > len(data):
            return More(end - at)
        identifier = self.can_id & max_id(extended)
        if self.with_id:
            identifier = int.from_bytes(data[at + 1 : body], "big")
            if identifier > max_id(extended):
                return Bad(1, Cause.ID) if self.in_step else None
        if end > len(data):
            return More(end - at)
        return Good(end - at, informed_frame(info, identifier, data[body:end]), "" if self.with_id else NO_ID)


class PacketDecoder(Decoder):
    """Packets that `boundary`, `flush` or `MAX_PACKET` ends, with an ID inside if `id_length` is not 0."""

    self_delimiting = False

    def __init__(self, *, id_offset: int = 0, id_length: int = 0) -> None:
        self.id_offset = id_offset
        self.id_length = id_length
        self._buffer = b""
        self._offset = 0

    @property
    def buffered(self) -> int:
        return len(self._buffer)

    def feed(self, data: bytes) -> list[Event]:
        data = self._buffer + data
        whole = len(data) - len(data) % MAX_PACKET
        self._buffer = data[whole:]
        return [self._packet(data[at : at + MAX_PACKET]) for at in range(0, whole, MAX_PACKET)]

    def boundary(self) -> list[Event]:
        return self.flush()

    def flush(self) -> list[Event]:
        packet, self._buffer = self._buffer, b""
        return [self._packet(packet)] if packet else []

    def _packet(self, raw: bytes) -> Event:
        offset, self._offset = self._offset, self._offset + len(raw)
        if not self.id_length:
            return Item(offset, raw, Payload(raw))
        start, end = self.id_offset, self.id_offset + self.id_length
        if len(raw) < end:
            return Fault(offset, len(raw), Cause.CUT_SHORT, raw, EXPLANATIONS[Cause.CUT_SHORT])
        return Item(offset, raw, Payload(raw[:start] + raw[end:], int.from_bytes(raw[start:end], "big")))


def encode_transparent(frame: Frame, *, with_info: bool, with_id: bool) -> bytes:
    info = bytes([information_byte(frame)]) if with_info else b""
    return info + (frame.id.to_bytes(id_size(frame.extended), "big") if with_id else b"") + frame.data
