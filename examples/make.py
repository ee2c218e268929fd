"""Writes the made-up logs and recordings in this folder: python examples/make.py [FOLDER]"""

import math
import os
import subprocess
import sys
from pathlib import Path

from analyzer.formats.recording import RecordingWriter
from dissectors import Frame
from dissectors.layers import Standard

#: 2026-04-01 09:15:00 UTC.
START = 1_775_034_900.0
LATENCY = 0.0004
#: The frame that the unit of `field.pcapng` loses.
LOST = 10


def drive():
    """Four seconds of the two messages of `drive.dbc`, as (time, frame)."""
    for tick in range(80):
        rpm = round(2 * (2000 + 1200 * math.sin(tick / 12)))
        yield START + tick / 20, Frame(0x123, rpm.to_bytes(2, "little") + bytes([1 + tick // 20]))
        if tick % 10 == 0:
            yield START + tick / 20 + 0.002, Frame(0x18FEEE00, bytes([110 + tick // 10]), extended=True)


def exchange(lost=None):
    """A CAN316 in standard mode passes twenty frames each way: (time, frame or host bytes, toward the unit)."""
    for number in range(20):
        time = START + number / 4
        for to_can in True, False:
            frame = Frame((0x200 if to_can else 0x100) + number, bytes([number, 1 + to_can, 2, 3, 4, number]))
            record = bytes(Standard.from_frame(frame))
            time += 0.1
            yield time, record if to_can else frame, True
            if to_can or number != lost:
                yield time + LATENCY, frame if to_can else record, False


def record(path, events):
    with path.open("wb") as file:
        writer = RecordingWriter(file)
        writer.settings(START, "can316", "standard", {"mode": "standard"})
        for time, message, sent in events:
            (writer.can if isinstance(message, Frame) else writer.host)(time, message, sent)


def candump(path, frames):
    path.write_text("".join(f"({time:.6f}) can0 {frame}\n" for time, frame in frames), newline="\n")


def main(folder):
    (folder / "logs").mkdir(exist_ok=True)
    frames = list(drive())
    candump(folder / "drive.log", frames)
    candump(folder / "logs/part1.log", frames[:11])
    candump(folder / "logs/part2.log", frames[11:22])
    convert = [sys.executable, "-m", "analyzer", "convert", folder / "drive.log", folder / "drive.blf"]
    subprocess.run(convert, check=True, env={**os.environ, "TZ": "UTC"})

    record(folder / "good.pcapng", exchange())
    record(folder / "field.pcapng", exchange(LOST))
    # The same as `field.pcapng`, logged by two computers whose clocks are 90 s apart.
    events = list(exchange(LOST))
    candump(folder / "candump.log", [(t - 90, what) for t, what, _ in events if isinstance(what, Frame)])
    lines = [
        f"{time:.6f} {'TX' if sent else 'RX'}: {what.hex(' ').upper()}\n"
        for time, what, sent in events
        if isinstance(what, bytes)
    ]
    (folder / "serial.log").write_text("".join(lines), newline="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
