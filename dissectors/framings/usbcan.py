"""The adapter's serial stream: both data formats and the commands."""

from dissectors.checks import sum8
from dissectors.events import Cause, Command
from dissectors.frame import Frame, max_id
from dissectors.scanner import Bad, Edge, Good, More, Scanner, Verdict

ADAPTER_COMMANDS = {
    0x01: "data",
    0x02: "settings-fixed",
    0x03: "manual-timing-fixed",
    0x04: "status",
    0x06: "serial-baud",
    0x07: "transparent-mode",
    0x10: "allow-list",
    0x11: "block-list",
    0x12: "settings-variable",
    0x13: "manual-timing-variable",
    0x30: "offline-send-table",
    0x32: "offline-send",
    0x33: "reply-table",
    0x34: "offline-reply",
}
#: Commands whose length follows from their count byte: code -> (bytes besides entries, bytes an entry).
ADAPTER_COUNTED_COMMANDS = {0x10: (5, 4), 0x11: (5, 4), 0x30: (6, 18), 0x33: (6, 20)}
ADAPTER_BITRATES = dict(
    enumerate((1000000, 800000, 500000, 400000, 250000, 200000, 125000, 100000, 50000, 20000, 10000, 5000), 1)
)
ADAPTER_BAUDS = dict(enumerate((2000000, 1228800, 115200, 38400, 19200, 9600)))
ADAPTER_MODES = {0: "normal", 1: "loopback", 2: "silent", 3: "loopback-silent"}
ADAPTER_CLOCK = 36_000_000
UNPADDED_REMOTE = "remote frame without filler bytes"


class UsbCanDecoder(Scanner):
    """Commands are always read; a data format that is switched off is noise."""

    start_byte = 0xAA

    def __init__(self, *, variable: bool = True, fixed: bool = True) -> None:
        super().__init__()
        self.variable = variable
        self.fixed = fixed

    def judge(self, data: bytes, at: int, edge: Edge) -> Verdict:
        if data[at] != 0xAA:
            return None
        if at + 2 > len(data):
            return More(2)
        if data[at + 1] >= 0xC0:
            return self._variable(data, at, edge) if self.variable else None
        if data[at + 1] != 0x55:
            return None
        if at + 3 > len(data):
            return More(20)
        if data[at + 2] == 0x01:
            return self._fixed(data, at) if self.fixed else None
        return self._command(data, at) if data[at + 2] in ADAPTER_COMMANDS else None

    def _variable(self, data: bytes, at: int, edge: Edge) -> Verdict:
        kind = data[at + 1]
        extended, remote, dlc = bool(kind & 0x20), bool(kind & 0x10), kind & 0x0F
        body = at + (6 if extended else 4)
        end = body + dlc
        length = end + 1 - at
        if dlc > 8:
            return Bad(length, Cause.DLC)
        note = ""
        if end >= len(data) or data[end] != 0x55:
            unpadded = remote and body < len(data) and data[body] == 0x55
            if end >= len(data):
                ends_here = edge is Edge.FINAL or (edge is Edge.BOUNDARY and body + 1 == len(data))
                if not (unpadded and ends_here):
                    return More(length)
            elif not unpadded:
                return Bad(length, Cause.END_BYTE)
            length, note = body + 1 - at, UNPADDED_REMOTE
        identifier = int.from_bytes(data[at + 2 : body], "little")
        if identifier > max_id(extended):
            return Bad(length, Cause.ID)
        if remote:
            return Good(length, Frame(identifier, extended=extended, remote=True, remote_length=dlc), note)
        return Good(length, Frame(identifier, data[body:end], extended=extended))

    def _fixed(self, data: bytes, at: int) -> Verdict:
        raw = data[at : at + 20]
        if len(raw) < 20:
            return More(20)
        if sum8(raw[2:19]) != raw[19]:
            return Bad(20, Cause.CHECK_CODE)
        if raw[3] not in (1, 2) or raw[4] not in (1, 2):
            return Bad(20, Cause.FLAGS)
        extended, identifier, dlc = raw[3] == 2, int.from_bytes(raw[5:9], "little"), raw[9]
        if dlc > 8:
            return Bad(20, Cause.DLC)
        if identifier > max_id(extended):
            return Bad(20, Cause.ID)
        if raw[4] == 2:
            return Good(20, Frame(identifier, extended=extended, remote=True, remote_length=dlc))
        return Good(20, Frame(identifier, raw[10 : 10 + dlc], extended=extended))

    def _command(self, data: bytes, at: int) -> Verdict:
        code, length = data[at + 2], 20
        if code in ADAPTER_COUNTED_COMMANDS:
            if at + 4 > len(data):
                return More(20)
            overhead, entry = ADAPTER_COUNTED_COMMANDS[code]
            length = overhead + entry * data[at + 3]
        if at + length > len(data):
            return More(length)
        if sum8(data[at + 2 : at + length - 1]) != data[at + length - 1]:
            return Bad(length, Cause.CHECK_CODE)
        return Good(length, Command(code, data[at + 3 : at + length - 1]))


def encode_variable(frame: Frame) -> bytes:
    kind = 0xC0 | frame.extended << 5 | frame.remote << 4 | frame.length
    identifier = frame.id.to_bytes(4 if frame.extended else 2, "little")
    return bytes([0xAA, kind]) + identifier + frame.data.ljust(frame.length, b"\0") + b"\x55"


def encode_fixed(frame: Frame) -> bytes:
    kinds = bytes([1 + frame.extended, 1 + frame.remote])
    return encode_command(0x01, kinds + frame.id.to_bytes(4, "little") + bytes([frame.length]) + frame.data)


def encode_command(code: int, body: bytes = b"") -> bytes:
    """A command, padded to 20 bytes unless its length follows from a count."""
    summed = bytes([code]) + (body if code in ADAPTER_COUNTED_COMMANDS else body.ljust(16, b"\0"))
    return b"\xaa\x55" + summed + bytes([sum8(summed)])
