"""Logs in random layouts that no program is known to write, with what each should be read as."""

import random
from datetime import datetime

from dissectors.framings.usbcan import encode_variable
from tests.offline_support import random_frames

_START = datetime(2026, 3, 14, 9, 41, 7).timestamp()
_STAMPS = ("%Y-%m-%d %H:%M:%S.%f", "[%d.%m.%Y %H:%M:%S,%f]", "%d %b %Y %H:%M:%S.%f", "%Y%m%dT%H%M%S.%f")


def _times(chance):
    """A function that gives a line's time as text and in seconds."""
    stamp, kind = chance.choice(_STAMPS), chance.randrange(4)

    def time(number):
        seconds = (12.5 if kind == 0 else _START) + number / 8
        texts = f"{seconds:.3f}", f"{seconds:.6f}", f"{seconds * 1000:.0f}"
        return (*texts, datetime.fromtimestamp(seconds).strftime(stamp))[kind], seconds

    return time


def made_up_frames(seed, count=24):
    """The text, and the ID, the data, the time and the direction of each frame."""
    chance = random.Random(seed)
    frames = [frame for frame in random_frames(count, seed) if not frame.remote]
    optional = ("counter", "time", "dir", "level", "bus")
    columns = [name for name in optional if chance.random() < 0.4] + ["id", "dlc", "data"]
    if chance.random() < 0.5:
        chance.shuffle(columns)
    separator, between = (
        chance.choice([" ", "  ", "\t", ",", ";", " | "]),
        chance.choice([" ", " ", "", ":", "-"]),
    )
    identifier = chance.choice(["{:03X}", "0x{:x}", "{:08X}", "{:X}", "{}"])
    length, byte = (
        chance.choice(["{}", "[{}]", "{:02}"]),
        chance.choice(["{:02X}", "{:02x}", "0x{:02X}", "{:X}", "{}"]),
    )
    byte = byte if between else "{:02X}"
    label, first, time = (
        chance.choice(["", "", "{}=", "{}: "]),
        chance.choice([0, 8, 98, 1000]),
        _times(chance),
    )
    lines, truth = [separator.join(columns)] if not label and chance.random() < 0.5 else [], []
    for number, frame in enumerate(frames):
        (stamp, seconds), sent = time(number), chance.random() < 0.5
        cells = {
            "counter": str(first + number),
            "time": stamp,
            "dir": "TX" if sent else "RX",
            "level": chance.choice(["INFO", "DEBUG"]),
            "bus": chance.choice("01"),
            "id": identifier.format(frame.id),
            "dlc": length.format(frame.length),
            "data": between.join(map(byte.format, frame.data)),
        }
        lines.append(separator.join(label.format(name) + cells[name] for name in columns))
        truth.append(
            (frame.id, frame.data, seconds if "time" in columns else None, sent if "dir" in columns else None)
        )
    return "\n".join([*lines, ""]), truth


def made_up_bytes(seed, count=24):
    """The same for a log of the adapter's bytes."""
    chance = random.Random(seed)
    columns = [name for name in ("counter", "time", "level", "dir", "len") if chance.random() < 0.5] + [
        "data"
    ]
    if chance.random() < 0.3:
        chance.shuffle(columns)
    separator, label = (
        chance.choice([" ", "\t", ",", ";", " | ", " - "]),
        chance.choice(["", "", "{}=", "{}: "]),
    )
    spell = chance.choice(
        [
            *(bytes.hex, repr, lambda data: data.hex(" ").upper(), lambda data: data.hex(":")),
            *(lambda data: str(list(data)), lambda data: " ".join(map(hex, data))),
        ]
    )
    lines, truth, time = [], [], _times(chance)
    for number, frame in enumerate(random_frames(count, seed)):
        (stamp, seconds), sent, wire = time(number), chance.random() < 0.5, encode_variable(frame)
        cells = {"counter": str(100 + number), "time": stamp, "level": "INFO", "dir": "TX" if sent else "RX"}
        cells |= {"len": str(len(wire)), "data": spell(wire)}
        lines.append(separator.join(label.format(name) + cells[name] for name in columns))
        truth.append(
            (frame.id, frame.data, seconds if "time" in columns else None, sent if "dir" in columns else None)
        )
    return "\n".join([*lines, ""]), truth
