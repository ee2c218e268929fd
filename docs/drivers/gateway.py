"""A small driver for a 13-byte Ethernet gateway, as an example for docs/drivers.md."""

import socket
import struct

RECORD = struct.Struct(">BI8s")
EXTENDED, REMOTE, LENGTH = 0x80, 0x40, 0x0F


class Gateway:
    def __init__(self, address, port):
        self._socket = socket.create_connection((address, port))

    def send(self, can_id, extended, remote, length, data):
        self._socket.sendall(RECORD.pack(extended * EXTENDED | remote * REMOTE | length, can_id, data))

    def frames(self):
        """Yields (ID, extended, remote, length, data) until the gateway hangs up."""
        stream = self._socket.makefile("rb")
        while len(record := stream.read(RECORD.size)) == RECORD.size:
            info, can_id, data = RECORD.unpack(record)
            extended, length = bool(info & EXTENDED), info & LENGTH
            if length <= 8 and can_id < 1 << (29 if extended else 11):
                yield can_id, extended, bool(info & REMOTE), length, data[:length]
