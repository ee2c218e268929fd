"""Helpers for the tests of reading files."""

import io
import random
import struct
from pathlib import Path

from analyzer.offline import Log
from dissectors import Frame
from dissectors.frame import FD_LENGTHS

FILES = Path(__file__).parent / "analyzer" / "files"
#: What the files in that folder hold.
FRAMES = ["321#0102030405060708", "18DAF110#AA55", "055#0A0D00", "700#"]
SENT = [True, False, False, True]


class Result:
    """All that reading a file, or some bytes, gives."""

    def __init__(self, content, **options):
        content = content.encode() if isinstance(content, str) else content
        self.notices = []
        file = io.BytesIO(content) if isinstance(content, bytes) else content
        with Log(file, on_notice=self.notices.append, **options) as log:
            self.records = list(log.records())
        self.format = log.format
        self.frames = [str(frame) for record in self.records for frame in record.frames]
        self.faults = [record.value for record in self.records if record.kind == "fault"]
        self.causes = [fault.cause for fault in self.faults]
        self.said = "\n".join(self.notices)

    def column(self, name):
        return [getattr(record, name) for record in self.records]


def random_frames(count, seed=0, fd=False, errors=False):
    chance = random.Random(seed)
    ids = [
        (chance.randrange(1 << 29), True) if n % 3 == 0 else (chance.randrange(2048), False)
        for n in range(30)
    ]
    for _ in range(count):
        (identifier, extended), luck = chance.choice(ids), chance.random()
        if luck < 0.1:
            yield Frame(identifier, extended=extended, remote=True, remote_length=chance.randrange(9))
        elif luck < 0.3 and fd:
            data = chance.randbytes(chance.choice(FD_LENGTHS))
            yield Frame(identifier, data, extended=extended, fd=True, brs=luck < 0.2, esi=luck < 0.12)
        elif luck > 0.97 and errors:
            yield Frame(chance.choice([4, 0x20, 0x88]), chance.randbytes(8), error=True)
        else:
            yield Frame(identifier, chance.randbytes(chance.randrange(9)), extended=extended)


def candump_log(frames, start=1_700_000_000, step=0.00125, channels=("can0",)):
    return "".join(
        f"({start + n * step:.6f}) {channels[n % len(channels)]} {f}\n" for n, f in enumerate(frames)
    )


def pcap(link_type, packets, order="<"):
    """A packet is bytes, or bytes and their length on the wire. Packet `n` has the time 1000 + `n`."""
    out = struct.pack(order + "IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type)
    for number, packet in enumerate(packets):
        data, size = packet if isinstance(packet, tuple) else (bytes(packet), len(packet))
        out += struct.pack(order + "4I", 1000 + number, 0, len(data), size) + data
    return out


def encode_header_tail(data, *, header, tail):
    return bytes([header, len(data), *data, tail])
