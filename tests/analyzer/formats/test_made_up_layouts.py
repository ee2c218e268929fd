"""Frames in layouts that no program is known to write are read right or refused, and never read as something else."""

import random

import pytest

from analyzer.errors import InputError
from tests.offline_support import Result, random_frames


def made_up_log(seed):
    chance = random.Random(seed)
    frames = [frame for frame in random_frames(24, seed) if frame.data]
    columns = [name for name in ("counter", "time", "dir") if chance.random() < 0.5] + ["id", "dlc", "data"]
    if chance.random() < 0.5:
        chance.shuffle(columns)
    separator, between = chance.choice([" ", "  ", "\t", ",", ";", " | "]), chance.choice([" ", " ", ""])
    identifier, length = chance.choice(["{:03X}", "0x{:x}", "{:08X}"]), chance.choice(["{}", "[{}]", "{:02}"])
    label = chance.choice(["", "", "{}=", "{}: "])
    lines = [separator.join(columns)] if not label and chance.random() < 0.5 else []
    for number, frame in enumerate(frames):
        cells = {
            "counter": str(number),
            "time": f"{12.5 + number / 8:.3f}",
            "dir": chance.choice(["RX", "TX"]),
            "id": identifier.format(frame.id),
            "dlc": length.format(frame.length),
            "data": between.join(f"{byte:02X}" for byte in frame.data),
        }
        lines.append(separator.join(label.format(name) + cells[name] for name in columns))
    return "\n".join([*lines, ""]), [(frame.id, frame.data) for frame in frames]


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_right_or_refused(first):
    right = 0
    for seed in range(first, first + 100):
        text, frames = made_up_log(seed)
        try:
            result = Result(text)
        except InputError:
            continue
        assert [(frame.id, frame.data) for record in result.records for frame in record.frames] == frames, (
            text
        )
        right += 1
    assert right >= 85
