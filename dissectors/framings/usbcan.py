"""The USB-CAN adapter's serial stream: two data formats (USB-CAN protocol, sections 1 and 2), and commands.

Every message starts with AA. A second byte from C0 up makes it a variable frame, and 55 a fixed frame or a command.
No manual has the commands; they are known from public drivers.
"""

from operator import attrgetter
from typing import Any, ClassVar

from dissectors.checks import sum8
from dissectors.events import Cause, Command, Item
from dissectors.fit import Evidence
from dissectors.frame import Frame, max_id
from dissectors.framings.base import Framing
from dissectors.framings.standard import DLC, EXTENDED, REMOTE, VALID_ID
from dissectors.layout.fields import (
    Bytes,
    CheckCode,
    End,
    Entry,
    Field,
    Filler,
    Length,
    Number,
    Numbers,
    Packed,
    Padded,
    Remark,
    Require,
    Start,
)
from dissectors.layout.layer import FrameLayer, Layer
from dissectors.scanner import Bad, Edge, Good, More, Verdict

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
#: Commands whose length follows from their count byte: code -> the bytes of an entry.
ADAPTER_COUNTED_COMMANDS = {0x10: 4, 0x11: 4, 0x30: 18, 0x33: 20}
ADAPTER_BITRATES = dict(
    enumerate((1000000, 800000, 500000, 400000, 250000, 200000, 125000, 100000, 50000, 20000, 10000, 5000), 1)
)
ADAPTER_BAUDS = dict(enumerate((2000000, 1228800, 115200, 38400, 19200, 9600)))
ADAPTER_MODES = {0: "normal", 1: "loopback", 2: "silent", 3: "loopback-silent"}
ADAPTER_CLOCK = 36_000_000
UNPADDED_REMOTE = "remote frame without filler bytes"
MAX_DLC = 8
_VALID_DLC = Require(Cause.DLC, lambda dlc: dlc <= MAX_DLC)
LONG_START = b"\xaa\x55"
_START = Start("start", int.from_bytes(LONG_START), 2, hex=True)
_FRAME_TYPE = Number("frame_type", 1, names={1: "standard", 2: "extended"})
_CHECK = CheckCode("check", sum8, first=2)


class _DataFormat(FrameLayer):
    @classmethod
    def refusal(cls, frame: Frame, unit: Any) -> str:
        return "the adapter has no CAN FD" if frame.fd else ""


class UsbCanVariable(_DataFormat):
    """``AA C2 03 01 11 22 55``"""

    title = "USB-CAN variable"
    layout: ClassVar[tuple[Entry, ...]] = (
        Start("start", 0xAA, hex=True),
        Packed(Start("marker", 3, bits=2), EXTENDED, REMOTE, DLC),
        _VALID_DLC,
        Number("identifier", 0, lambda extended: 4 if extended else 2, little=True, hex=True, widths=(4, 2)),
        Bytes("data", lambda remote, dlc: 0 if remote else dlc),
        Filler("filler", lambda remote, dlc: dlc if remote else 0, optional=True),
        End("end", 0x55, hex=True),
        VALID_ID,
    )

    @staticmethod
    def value(identifier: int, data: bytes, extended: bool, remote: bool, dlc: int) -> Frame:
        return Frame(identifier, data, extended=extended, remote=remote, remote_length=dlc if remote else 0)


_KIND_AT, _REMOTE_BIT = attrgetter("offset", "mask")(UsbCanVariable.places()["remote"])


class _UnpaddedRemote(UsbCanVariable):
    """``AA D8 23 01 55``: a remote frame as python-can sends it."""

    layout = (
        *(entry for entry in UsbCanVariable.layout if not isinstance(entry, Filler)),
        Remark(UNPADDED_REMOTE, lambda remote: remote),
    )


class UsbCanFixed(_DataFormat):
    """``AA 55 01 01 01 23 01 00 00 08 11 22 33 44 55 66 77 88 00 93``"""

    title = "USB-CAN fixed"
    layout = (
        _START,
        Start("code", 1, names=ADAPTER_COMMANDS),
        _FRAME_TYPE,
        Number("frame_format", 1, names={1: "data", 2: "remote"}),
        Number("identifier", 0, 4, little=True, hex=True),
        Length("dlc", lambda data: len(data)),
        Padded(8, lambda frame_format, dlc: 0 if frame_format == 2 else dlc),
        Number("reserved", hex=True),
        _CHECK,
        Require(
            Cause.FLAGS, lambda frame_type, frame_format: frame_type in (1, 2) and frame_format in (1, 2)
        ),
        _VALID_DLC,
        Require(Cause.ID, lambda identifier, frame_type: identifier <= max_id(frame_type == 2)),
    )
    carries: ClassVar = {
        "frame_type": lambda frame: 1 + frame.extended,
        "frame_format": lambda frame: 1 + frame.remote,
    }

    @staticmethod
    def value(identifier: int, data: bytes, frame_type: int, frame_format: int, dlc: int) -> Frame:
        return Frame(
            identifier,
            data,
            extended=frame_type == 2,
            remote=frame_format == 2,
            remote_length=dlc if frame_format == 2 else 0,
        )


def _command(codes: tuple[int, ...], *body: Field) -> tuple[Entry, ...]:
    """The layout of the commands with these codes. The first is the default."""
    code = Number("code", codes[0], names=ADAPTER_COMMANDS)
    return _START, code, Require(Cause.NOISE, lambda code: code in codes), *body, _CHECK


_ACCEPTANCE = _FRAME_TYPE, *(Number(name, 0, 4, little=True, hex=True) for name in ("filter", "mask"))


class _Command(Layer):
    protocol = "command", "USB-CAN adapter command"

    @staticmethod
    def value(code: int, raw: bytes) -> Command:
        return Command(code, raw[3:-1])


class UsbCanSettings(_Command):
    """Bit rate, acceptance and mode. The code chooses the format: 02 fixed, 12 variable."""

    title = "USB-CAN settings"
    layout = _command(
        (0x12, 0x02),
        Number("rate", 3, names={code: f"{rate // 1000} kbit/s" for code, rate in ADAPTER_BITRATES.items()}),
        *_ACCEPTANCE,
        Number("mode", names=ADAPTER_MODES),
        Number("once", names={0: "retransmit", 1: "send once"}),
        Bytes("reserved", 4),
    )


class UsbCanManualTiming(_Command):
    """Settings with a hand-made bit timing (03 fixed, 13 variable). SJW, BS1 and BS2 are stored less one."""

    title = "USB-CAN manual timing"
    layout = _command(
        (0x13, 0x03),
        Number("manual", 1),
        *_ACCEPTANCE,
        *map(Number, ("sjw", "bs1", "bs2")),
        Number("prescaler", 1, 2, little=True),
        Number("unknown", hex=True),
    )

    def bitrate(self) -> float:
        clocks: int = (self.bs1 + self.bs2 + 3) * self.prescaler
        return ADAPTER_CLOCK / clocks if clocks else 0.0


class UsbCanStatus(_Command):
    """The status request (all zero) and its reply."""

    title = "USB-CAN status"
    layout = _command(
        (0x04,),
        Number("receive_errors"),
        Number("transmit_errors"),
        Number("flags", 0, 2, hex=True),
        Bytes("reserved", 12),
    )


class UsbCanBaud(_Command):
    """The serial baud rate. The unit stores it."""

    title = "USB-CAN serial baud"
    layout = _command(
        (0x06,),
        Number("baud", names={code: f"{baud} baud" for code, baud in ADAPTER_BAUDS.items()}),
        Bytes("reserved", 15),
    )


class UsbCanIdList(_Command):
    """The IDs to allow (10) or block (11); an empty list turns it off. The unit stores it."""

    title = "USB-CAN ID list"
    layout = _command(
        (0x10, 0x11),
        Length("id_count", lambda ids: len(ids)),
        Numbers(Number("ids", 0, 4, little=True, hex=True), lambda id_count: 4 * id_count),
    )


class UsbCanTable(_Command):
    """The offline send table (30) or reply table (33). The layout of an entry is not known."""

    title = "USB-CAN table"
    layout = _command(
        (0x30, 0x33),
        Length("entry_count", lambda code, entries: len(entries) // ADAPTER_COUNTED_COMMANDS.get(code, 1)),
        Number("unknown", hex=True),
        Bytes("entries", lambda code, entry_count: entry_count * ADAPTER_COUNTED_COMMANDS.get(code, 1)),
    )


class UsbCanCommand(_Command):
    """A 20-byte command of unknown layout. Given bytes, Scapy returns the layer that their code selects."""

    title = "USB-CAN command"
    layout = (
        _START,
        Number("code", 0x07, names=ADAPTER_COMMANDS),
        Require(Cause.NOISE, lambda code: code != 1 and code in ADAPTER_COMMANDS),
        Bytes("body", 16),
        _CHECK,
    )

    @classmethod
    def dispatch_hook(cls: Any, _pkt: bytes | None = None, *args: Any, **kwargs: Any) -> Any:
        head = LONG_START + (_pkt or b"")[2:3]
        known = (layer for layer in _COMMANDS if isinstance(layer.read(head, 0, len(head), cls.unit), More))
        return cls.sibling(next(known, UsbCanCommand)) if len(head) > 2 else cls


_COMMANDS = (
    UsbCanSettings,
    UsbCanManualTiming,
    UsbCanStatus,
    UsbCanBaud,
    UsbCanIdList,
    UsbCanTable,
    UsbCanCommand,
)


class UsbCan(Framing):
    """Both data formats and the commands. In the two framings below, the other data format is noise."""

    name = "usbcan"
    title = "USB-CAN adapter frame"
    layers: ClassVar[tuple[type[Layer], ...]] = UsbCanVariable, UsbCanFixed, *_COMMANDS
    order = 10
    evidence: ClassVar[Evidence | None] = Evidence.CHECKED

    def judge(self, data: bytes, at: int, edge: Edge, in_step: bool) -> Verdict:
        """A remote frame is taken without its filler bytes once it is clear that it does not have them."""
        for layer in self.layers:
            verdict = layer.read(data, at, len(data), self)
            if verdict is not None or data[at : at + 2] != LONG_START:  # as all but the first layer start
                break
        if isinstance(verdict, Good) or verdict is None:
            return verdict
        wrong_end = isinstance(verdict, Bad) and verdict.cause is Cause.END_BYTE
        unfinished = isinstance(verdict, More) and edge is not Edge.OPEN
        if (wrong_end or unfinished) and at + _KIND_AT < len(data) and data[at + _KIND_AT] & _REMOTE_BIT:
            short = _UnpaddedRemote.read(data, at, len(data), self)
            if isinstance(short, Good) or (isinstance(short, Bad) and short.cause is Cause.ID):
                ends_here = edge is Edge.FINAL or at + short.length == len(data)
                return short if wrong_end or ends_here else verdict
        return verdict

    def described(self, items: list[Item]) -> str:
        found = {self.layer_of(item.raw) for item in items if isinstance(item.value, Frame)}
        formats = [kind.name for kind in (FixedFormat, VariableFormat) if kind.layers[0] in found]
        return f"{self} ({' and '.join(formats)} frames)" if formats else str(self)


class VariableFormat(UsbCan):
    name = "usbcan-variable"
    layers = UsbCanVariable, *_COMMANDS
    evidence = None


class FixedFormat(UsbCan):
    name = "usbcan-fixed"
    layers = UsbCanFixed, *_COMMANDS
    evidence = None


encode_variable, encode_fixed = VariableFormat().encode, FixedFormat().encode


def encode_command(code: int, body: bytes = b"") -> bytes:
    """A command, padded to 20 bytes unless its length follows from a count."""
    if code not in ADAPTER_COUNTED_COMMANDS:
        return UsbCanCommand.write({"code": code, "body": body}, None)
    head = LONG_START + bytes([code]) + body
    return bytes([*head, sum8(head[_CHECK.first :])])
