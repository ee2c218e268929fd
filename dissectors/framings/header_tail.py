"""Header, length, data, tail."""

from dissectors.events import Cause, Payload
from dissectors.scanner import Bad, Edge, Good, More, Scanner, Verdict


class HeaderTailDecoder(Scanner):
    def __init__(self, *, header: int = 0xAA, tail: int = 0xFF) -> None:
        super().__init__()
        self.start_byte = header
        self.tail = tail

    def judge(self, data: bytes, at: int, edge: Edge) -> Verdict:
        if data[at] != self.start_byte:
            return None
        if at + 2 > len(data):
            return More(3)
        length = data[at + 1] + 3
        if at + length > len(data):
            return More(length)
        if data[at + length - 1] != self.tail:
            return Bad(length, Cause.END_BYTE)
        return Good(length, Payload(data[at + 2 : at + length - 1]))


def encode_header_tail(data: bytes, *, header: int, tail: int) -> bytes:
    return bytes([header, len(data)]) + data + bytes([tail])
