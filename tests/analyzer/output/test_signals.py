"""Signals taken from columns, against cantools on one frame at a time."""

import io
import random

import cantools
import numpy as np
import pytest

from analyzer.core.entries import BusFrame, FrameBatch
from analyzer.decode.records import Block
from analyzer.offline import Log
from analyzer.output.conversion import text_printer
from analyzer.output.signals import Signals
from analyzer.output.table import TablePrinter
from analyzer.output.times import Times
from dissectors import Frame
from dissectors.frame import FD_LENGTHS
from dissectors.framings.usbcan import encode_variable
from tests.offline_support import FILES, random_frames

SCALES = [
    "1,0",
    "1,0",
    "0.1,-40",
    "2,-7",
    "-0.5,0",
    "1e-07,0",
    "0.00390625,0",
    "1000000,0",
    "3,0.25",
    "1,1e18",
]
UNITS = ["", "rpm", "%", "°C", "m,s"]
NAMES = ["Off", "100% on", "a, b", "Öl"]
HOSTILE = ['say \\"x\\"', "a;=b", "bell\a"]


def random_database(chance, texts):
    """Messages of any length, with signals in both byte orders, nested multiplexers, and some that overlap."""
    lines, notes = ['VERSION ""', "BS_:", "BU_: N"], []

    def signals(number, size, at, role, depth):
        order = chance.choice("01")
        while at < 8 * size and chance.random() < 0.85:
            name, selects = f"s{len(lines)}", depth < 2 and chance.random() < 0.15
            length = min(2 if selects else chance.choice([1, 3, 8, 12, 16, 32, 32, 57, 64]), 8 * size - at)
            start = at if order == "1" else at ^ 7
            scale = "1,0" if selects and chance.random() < 0.9 else chance.choice(SCALES)
            mark, sign = (f"m{role[1]}" if role else "") + "M" * selects, chance.choice("++-")
            lines.append(
                f' SG_ {name} {mark} : {start}|{length}@{order}{sign} ({scale}) [0|0] "{chance.choice(UNITS)}" N'
            )
            if role:
                notes.append(f"SG_MUL_VAL_ {number} {name} {role[0]} {role[1]}-{role[1]};")
            if length in (32, 64) and chance.random() < 0.5:
                notes.append(f"SIG_VALTYPE_ {number} {name} : {length // 32};")
            if chance.random() < 0.25:
                raws = (0, 1, -1, 2**length - 1)[: chance.randint(1, 4)]
                notes.append(
                    f"VAL_ {number} {name} " + " ".join(f'{r} "{chance.choice(texts)}"' for r in raws) + ";"
                )
            at += length + chance.choice([0] * 30 + [1, 5, 8, 8, -1 if length > 1 else 0])
            if selects:
                for value in range(3):
                    signals(number, size, at, (name, value), depth + 1)
                at += 16
            if at % 8 == 0:
                order = chance.choice("01")

    for number in range(1, 61):
        size = chance.choice([8, 8, 8, 8, 3, 0, 16, 64])
        lines.append(f"BO_ {number} M{number}: {size} N")
        signals(number, size, 0, None, 0)
    return "\n".join(lines + notes) + "\n"


def random_batch(chance):
    def frame():
        number, luck = chance.randrange(64), chance.random()
        if luck < 0.05:
            return Frame(number, remote=luck < 0.03, error=luck >= 0.03)
        size = chance.choice(FD_LENGTHS) if luck < 0.3 else min(8, chance.randrange(30))
        edges = bytes(chance.choice(b"\0\0\0\xff\xff\x80\x7f\x01") for _ in range(size))
        return Frame(number, chance.choice([edges, chance.randbytes(size)]), fd=luck < 0.3)

    return FrameBatch.collect([BusFrame(n / 100, frame()) for n in range(1500)])


def printed(kind, signals, blocks):
    printer = TablePrinter(Times("auto", False)) if kind == "table" else text_printer(kind)
    printer.signals = signals
    return b"".join(printer.pages(blocks)).decode().splitlines()


def assert_prints_as_its_records(signals, blocks):
    assert any(block.batch for block in blocks)
    for kind in ("csv", "jsonl", "table"):
        singly = printed(kind, signals, [Block(list(block)) for block in blocks])
        for line, expected in zip(printed(kind, signals, blocks), singly, strict=True):
            assert line == expected


@pytest.fixture(params=range(4))
def case(request, tmp_path):
    chance, path = random.Random(request.param), tmp_path / "random.dbc"
    path.write_text(random_database(chance, NAMES + HOSTILE * (request.param % 2)), "utf-8")
    return path, random_batch(chance)


def test_a_batch_with_signals_prints_as_its_records_do(case):
    signals, batch = Signals([case[0]]), case[1]
    messages, decodable = signals.matched(batch)
    values = signals.table.values(batch, decodable.nonzero()[0], messages[decodable])
    assert 0 < len(values.declined) < len(set(values.row.tolist()))
    assert_prints_as_its_records(signals, [Block([], batch), Block([], batch.select(slice(1)))])


def test_traces_have_the_values_of_cantools(case):
    database, batch = cantools.database.load_file(case[0], encoding="utf-8", strict=False), case[1]
    expected = {}
    for row, frame in enumerate(batch.frames()):
        if 1 <= frame.id <= 60 and not (frame.remote or frame.error):
            message = database.get_message_by_frame_id(frame.id)
            try:
                values = message.decode(frame.data, decode_choices=False, allow_truncated=True)
            except (cantools.database.DecodeError, KeyError, TypeError, ValueError, OverflowError):
                continue
            for name, value in values.items() if frame.fd or message.length <= 8 else ():
                expected.setdefault(name, []).append((row, float(value)))
    traces = {trace.signal.name: trace for trace in Signals([case[0]]).traces(batch)}
    assert traces.keys() == expected.keys() and len(traces) > 50
    for name, trace in traces.items():
        np.testing.assert_allclose(np.c_[trace.rows, trace.values], expected[name], rtol=1e-15, err_msg=name)


def test_signals_of_frames_between_faults():
    frames = [Frame.parse("321#0102030405060708"), Frame.parse("0CDAF110#AA55"), *random_frames(3)] * 100
    data = b"".join(encode_variable(frame) + b"\xaa" * (n % 90 == 0) for n, frame in enumerate(frames))
    assert_prints_as_its_records(Signals([FILES / "signals.dbc"]), list(Log(io.BytesIO(data)).blocks()))


def test_a_public_database_in_columns(samples):
    path, chance = samples / "canboat/canboat.dbc", random.Random(1)
    signals = Signals([path])
    ids = [message.frame_id for message, _ in signals.table.signals]
    frames = [Frame(chance.choice(ids), chance.randbytes(8), extended=True) for _ in range(2000)]
    assert_prints_as_its_records(signals, [Block([], FrameBatch.collect([BusFrame(1.0, f) for f in frames]))])
