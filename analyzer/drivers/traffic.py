"""What a sound driver may put out beside frames: commands to the adapter, and an echo of what it sends."""

import re

from analyzer.conformance.bench.traffic import OtherTraffic
from analyzer.core.patterns import Fit
from analyzer.devices.settings import Settings
from dissectors import Frame
from dissectors.checks import sum8
from dissectors.framings.usbcan import ADAPTER_COUNTED_COMMANDS, LONG_START, UsbCan, UsbCanFixed
from dissectors.scanner import Edge, Good, More

COMMAND_SIZE = UsbCanFixed.size()
DATA, STATUS = 0x01, 0x04
#: The format that each settings command chooses.
SETTINGS_CODES = {
    0x02: "usbcan-fixed",
    0x03: "usbcan-fixed",
    0x12: "usbcan-variable",
    0x13: "usbcan-variable",
}


def command_at_start(data: bytes | bytearray) -> tuple[Fit, int]:
    """Whether `data` starts with a well-formed command, even one that we do not know, and its length."""
    if not LONG_START.startswith(data[:2]) or data[2:3] == bytes([DATA]):
        return Fit.NO, 0
    if len(data) > 3 and data[2] in ADAPTER_COUNTED_COMMANDS:
        verdict = UsbCan().judge(bytes(data), 0, Edge.OPEN, in_step=True)
        if isinstance(verdict, Good):
            return Fit.YES, verdict.length
        return Fit.NOT_YET if isinstance(verdict, More) else Fit.NO, 0
    if len(data) < COMMAND_SIZE:
        return Fit.NOT_YET, 0
    if sum8(data[2 : COMMAND_SIZE - 1]) == data[COMMAND_SIZE - 1]:
        return Fit.YES, COMMAND_SIZE
    return Fit.NO, 0


def split_commands(data: bytes) -> tuple[list[bytes], bytes]:
    """The well-formed commands in `data`, and all else. It is for a driver's start, whose frames hold no AA 55."""
    commands, rest = [], b""
    while (at := data.find(LONG_START)) >= 0:
        fit, length = command_at_start(data[at:])
        if fit is Fit.YES:
            commands.append(data[at : at + length])
        rest += data[: at if length else at + 1]
        data = data[at + (length or 1) :]
    return commands, rest + data


def settings_command(data: bytes) -> bytes:
    """The first command in `data` that is malformed, or else its last settings command; empty if it has neither."""
    commands, rest = split_commands(data)
    if malformed := re.search(LONG_START + b"[^\x01].{0,%d}" % (COMMAND_SIZE - 3), rest, re.DOTALL):
        return malformed[0]
    return next((command for command in reversed(commands) if command[2] in SETTINGS_CODES), b"")


class DriverTraffic(OtherTraffic):
    """Takes the place of other nodes' traffic, so that the player passes over it in the same way."""

    def __init__(self) -> None:
        super().__init__(tolerated=False)
        self.ignores_commands = self.ignores_echoes = False
        #: The frames that this run of the driver was asked to send.
        self.sent: set[Frame] = set()

    def is_other(self, frame: Frame) -> bool:
        return self.ignores_echoes and frame in self.sent

    def note_received(self, frame: Frame, settings: Settings) -> None:
        """An echo has no further effect."""

    def echo(self, data: bytes | bytearray) -> tuple[Fit, int]:
        return command_at_start(data) if self.ignores_commands else (Fit.NO, 0)
