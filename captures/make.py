"""Writes the captures in this folder: python captures/make.py [FOLDER]

Input is fed to the emulator's device models on a made-up clock, so the files come out the same every time.
"""

import sys
from pathlib import Path

from analyzer.devices.adapter import settings_command
from analyzer.devices.catalog import DEVICES
from analyzer.devices.models import model_for
from analyzer.devices.settings import Settings
from analyzer.devices.sockets import Transmit
from analyzer.formats.recording import RecordingWriter
from dissectors import Frame
from dissectors.framings.modbus_rtu import encode_rtu
from dissectors.layers import ModbusTcp, UsbCanBaud, UsbCanIdList, UsbCanManualTiming, UsbCanStatus

H, F = bytes.fromhex, Frame.parse
START, STEP, LATENCY = 1_700_000_000.0, 0.1, 0.001
#: The host's reads are cut to this size, as a serial port would cut them.
READ = 32
ON_THE_BUS = [F("3A9#9E2937551835"), F("18FEF100#AA55AA55AA55AA55"), F("7FF#R2"), F("100#")]
MODBUS_REPLY = H("01 03 14 00 0A 00 00 00 00 00 14 00 00 00 00 00 17 00 2C 00 37 00 C8 4E 35")
MODBUS_SEGMENTS = [
    F(f"001#{d}") for d in ("810314000A000000", "A200001400000000", "A30017002C003700", "C4C8")
]

#: Name -> device, its settings, and its input: bytes from the host and frames from the bus.
EMULATED = {
    "usbcan-variable": (
        "usbcan",
        {},
        [
            settings_command(Settings.of(DEVICES["usbcan"])),
            H("AA C8 23 01 11 22 33 44 55 66 77 88 55  AA C2 03 01 11 22 55"),
            H("AA E8 67 45 23 01 11 22 33 44 55 66 77 88 55"),
            *ON_THE_BUS,
            bytes(UsbCanStatus()),
        ],
    ),
    "usbcan-fixed": (
        "usbcan",
        {},
        [
            settings_command(Settings.of(DEVICES["usbcan"], {"format": "fixed"})),
            H("AA 55 01 01 01 23 01 00 00 08 11 22 33 44 55 66 77 88 00 93"),
            H("AA 55 01 02 01 78 56 34 12 08 01 02 03 04 05 06 07 08 00 44"),
            *ON_THE_BUS,
        ],
    ),
    "usbcan-commands": (
        "usbcan",
        {},
        [
            bytes(UsbCanManualTiming(bs1=5, bs2=1, prescaler=8)),
            bytes(UsbCanIdList(ids=[0x3A9, 0x12345678])),
            *ON_THE_BUS[:2],
            bytes(UsbCanIdList()),
            bytes(UsbCanBaud(baud="115200 baud")),
        ],
    ),
    "usbcan-damaged": (
        "usbcan",
        {},
        [
            H(f"{bad} AA C2 03 01 11 22 55")
            for bad in (
                "00 13 7F",
                "AA C2 03 01 11 22 54",
                "AA C8 03 01 11 22 33",
                "AA C9 03 01 01 02 03 04 05 06 07 08 09 55",
                "AA C0 00 08 55",
                "AA 55 01 01 01 23 01 00 00 08 11 22 33 44 55 66 77 88 00 94",
                "AA 55 01 03 01 23 01 00 00 08 11 22 33 44 55 66 77 88 00 95",
            )
        ],
    ),
    "standard": ("can316", {"mode": "standard"}, [H("88 12345678 1122334455667788"), *ON_THE_BUS]),
    "standard-fd": (
        "can316",
        {"mode": "standard", "fd": True, "brs": True},
        [H("3F 00000123") + bytes(range(64)), F("12345678##1" + "5A" * 12)],
    ),
    "transparent": ("can316", {}, [b"Hello, CAN bus", F("001#1122334455667788")]),
    "transparent-info": (
        "can316",
        {"with_info": True, "with_id": True},
        [F("001#1122334455667788"), *ON_THE_BUS[:2], H("01 02 03")],
    ),
    "transparent-id": (
        "can316",
        {"mode": "transparent-id", "id_offset": 2, "id_length": 3, "extended": True},
        [H("00 01 12 34 56 02 03 04 05 06 07"), F("00654321#0706050403020100")],
    ),
    "header-tail": (
        "can316",
        {"mode": "header-tail"},
        [
            H("AA 03 01 02 04 FF"),
            H("AA 03 01 02 03 04 FF"),
            H("AA 0A 00010203040506070809 FF"),
            F("001#AAFF"),
        ],
    ),
    "modbus-rtu": (
        "can316",
        {"mode": "modbus"},
        [
            F("001#00030063000A"),
            MODBUS_REPLY,
            encode_rtu(8, H("06 0001 0055")),
            F("008#008602"),
            H("01 06 00 01 00 55 18 36"),
            encode_rtu(1, H("03 0063 000A")),
            *MODBUS_SEGMENTS,
        ],
    ),
}
#: (toward the unit, bytes). The manuals show these requests and the form of the replies.
AT_DIALOGUE = [
    *((True, b"+++"), (False, b"a"), (True, b"a"), (False, b"+ok")),
    *((True, b"AT+PACKLEN?\r"), (False, b"\r\n+PACKLEN:1024\r\n\r\nOK\r\n")),
    *((True, b"AT+CANLT?\r"), (False, b"\r\n+CANLT:OFF\r\n\r\nOK\r\n")),
    *((True, b"AT+CANMODE=NORMAL\r"), (False, b"\r\n+OK\r\n")),
    *((True, b"AT+CANMODE=FAST\r"), (False, b"\r\nERROR:4\r\n")),
]


def emulated(writer, name, values, inputs):
    settings = Settings.of(DEVICES[name], values)
    unit = model_for(settings)
    writer.settings(START, name, settings.framing, settings.in_effect())
    size = READ if settings.framing.startswith(("usbcan", "standard")) else 1024
    for number, step in enumerate(inputs, 1):
        time = START + number * STEP
        unit.advance(time)
        if isinstance(step, Frame):
            writer.can(time, step, True)
            unit.from_can(step)
        else:
            writer.host(time, step, True)
            unit.from_host(step)
        unit.advance(time + STEP / 2)
        for output in unit.take():
            if isinstance(output, Frame):
                writer.can(time := time + LATENCY, output, False)
            else:
                for at in range(0, len(output), size):
                    writer.host(time := time + LATENCY, output[at : at + size], False)


def client(writer):
    """A CAN315 connects, registers, passes frames on, and beats when the line is idle."""
    own = {
        "registration": "mac",
        "mac": "D4AD20010203",
        "heartbeat": "network",
        "heartbeat_data": "text:alive",
    }
    settings = Settings.of(
        DEVICES["can315"], {"mode": "standard", "socket_a": "tcp-client", "heartbeat_time": 1, **own}
    )
    unit = model_for(settings)
    writer.settings(START, "can315", settings.framing, settings.in_effect())
    unit.advance(START)
    unit.connected("a", "the connection")
    for number, frames in enumerate([[], ON_THE_BUS[:2], *[[]] * 12, ON_THE_BUS[2:]], 1):
        time = START + number * STEP
        for frame in frames:
            writer.can(time - STEP / 2, frame, True)
            unit.from_can(frame)
        unit.advance(time)
        for output in unit.take():
            if isinstance(output, Transmit):
                writer.host(time, output.data, False)


def at(writer):
    writer.settings(START, "can316", "at", {})
    for number, (sent, data) in enumerate(AT_DIALOGUE, 1):
        writer.host(START + number * STEP, data, sent)


def segments(writer):
    """The manual's example, then the same without its second segment."""
    writer.settings(START, "can316", "modbus-segments", {})
    request = F("001#00030063000A")
    frames = [request, *MODBUS_SEGMENTS, request, MODBUS_SEGMENTS[0], *MODBUS_SEGMENTS[2:]]
    for number, frame in enumerate(frames, 1):
        writer.can(START + number * STEP, frame, frame is request)


def modbus_tcp(writer):
    """Two registers are read from a gateway, and then one that it does not have."""
    writer.settings(START, "can315", "modbus-tcp", {})
    for number, pdu in enumerate(map(H, ("03 0000 0002", "03 04 000A 0014", "03 0063 0001", "83 02"))):
        message = ModbusTcp(transaction=1 + number // 2, function=pdu[0], data=pdu[1:])
        writer.host(START + (1 + number) * STEP, bytes(message), number % 2 == 0)


def main(folder):
    for name, case in EMULATED.items():
        with (folder / f"{name}.pcapng").open("wb") as file:
            emulated(RecordingWriter(file), *case)
    for name, write in (
        ("at", at),
        ("can315-client", client),
        ("modbus-segments", segments),
        ("modbus-tcp", modbus_tcp),
    ):
        with (folder / f"{name}.pcapng").open("wb") as file:
            write(RecordingWriter(file))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
