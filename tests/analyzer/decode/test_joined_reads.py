"""Reads that are joined and decoded in bulk give what they give one at a time."""

import io
import json
import random

import pytest

from analyzer.core.entries import Traffic
from analyzer.formats.recording import RecordingWriter
from analyzer.offline import BusFrame, Chunk, Log
from analyzer.output.jsonl import JsonPrinter
from dissectors import Frame
from dissectors.framings import Framing
from dissectors.framings.usbcan import encode_command
from tests.offline_support import random_frames

#: A remote frame without its filler, one whose filler looks like an end byte, and a command.
ODD = [bytes.fromhex("AA D2 23 01 55"), bytes.fromhex("AA D2 23 01 55 00 55"), encode_command(4)]


def traffic(framing, seed, count=1500, damage=0.02):
    """Both directions of the host side in reads of 1 to 32 bytes or of whole messages, and the bus side."""
    chance, encode = random.Random(seed), Framing(framing).encode
    unread, time = {True: b"", False: b""}, 1_700_000_000
    for frame in random_frames(count, seed, fd=framing == "standard-fd"):
        sent, wire = chance.random() < 0.4, bytearray(encode(frame))
        if chance.random() < damage:
            at = chance.randrange(len(wire))
            wire[at : at + chance.randrange(3)] = chance.randbytes(chance.randrange(3))
        unread[sent] += wire + (chance.choice(ODD) if chance.random() < damage else b"")
        yield BusFrame((time := time + 0.000125), frame, not sent, "can")
        while unread[sent] and chance.random() < 0.8:
            size = chance.choice([chance.randint(1, 32), chance.randint(1, 32), 999])
            yield Chunk((time := time + 0.000125), unread[sent][:size], sent, "host")
            unread[sent] = unread[sent][size:]


def recorded(entries, framing=None):
    file = io.BytesIO()
    writer = RecordingWriter(file)
    if framing:
        writer.settings(1_700_000_000, None, framing, {})
    for number, entry in enumerate(entries):
        writer.entry(entry)
        if number % 100 == 99:
            writer.idle(entry.time)
        if number % 1500 == 1499:
            writer.note(entry.time, "remark")
    return file.getvalue()


def both_ways(content):
    """The share of the records that came in batches, once they are known to be those of the record path."""

    def seen(record):
        return record.time, record.channel, record.sent, record.offset, record.framing, record.value

    blocks = list(Log(io.BytesIO(content)).blocks())
    records = list(map(seen, Log(io.BytesIO(content)).records()))
    assert [seen(record) for block in blocks for record in block] == records
    return sum(len(block.batch or ()) for block in blocks) / len(records)


@pytest.mark.parametrize("noted", [True, False])
@pytest.mark.parametrize("framing", ["usbcan-variable", "usbcan-fixed", "standard", "standard-fd"])
def test_a_damaged_recording_of_both_sides(framing, noted, monkeypatch):
    monkeypatch.setattr("analyzer.formats.pcap.BLOCK", 60_000)
    monkeypatch.setattr("analyzer.decode.decoding._BLOCK_FRAMES", 300)
    assert both_ways(recorded(traffic(framing, seed=noted), framing if noted else None)) > 0.8


@pytest.mark.parametrize("framing", ["usbcan-variable", "standard"])
def test_a_terminal_log_with_at_talk_and_unreadable_lines(framing):
    lines = [
        f"{entry.time:.6f} {'TX' if entry.sent else 'RX'} {entry.data.hex(' ')}\n"
        for entry in traffic(framing, seed=2, count=3000)
        if isinstance(entry, Chunk)
    ]
    talk = [("TX", b"+++"), ("RX", b"a"), ("TX", b"a"), ("RX", b"+ok"), ("TX", b"AT+ENTM\r")]
    lines[1000:1000] = [f"{lines[999].split()[0]} {side} {data.hex(' ')}\n" for side, data in talk]
    lines[2000] = lines[2000].rstrip() + " 0Z\n"
    assert both_ways("".join(lines).encode()) > 0.7


def test_the_columns_of_a_recording_are_its_entries():
    entries = list(traffic("usbcan-variable", seed=3, count=300))
    # Data that looks like a whole block of pcapng must not be taken for one.
    entries.insert(50, Chunk(entries[49].time, recorded(entries[:3])[-200:], True, "host"))
    [columns] = Log(io.BytesIO(recorded(entries))).columns()
    assert isinstance(columns, Traffic)
    for number, (read, written) in enumerate(zip(columns.entries(), entries, strict=True), 1):
        assert read.time == pytest.approx(written.time, abs=1e-6)
        written.time = read.time
        if isinstance(written, Chunk):
            written.packet = number
        assert read == written


def test_only_the_frames_of_the_host_side_have_a_framing_and_an_offset():
    frame, wire = Frame(0x123, b"\x11"), Framing("usbcan").encode(Frame(0x123, b"\x11"))
    entries = [entry for n in range(500) for entry in (Chunk(n, wire, True), BusFrame(n, frame))]
    blocks = Log(io.BytesIO(recorded(entries, "usbcan"))).blocks()
    lines = b"".join(JsonPrinter().pages(blocks)).splitlines()
    places = [(line["framing"], line["offset"]) for line in map(json.loads, lines)]
    assert places == [place for n in range(500) for place in (("usbcan", 6 * n), (None, None))]


@pytest.mark.parametrize(
    ("framing", "settings"),
    [
        ("header-tail", {}),
        ("header-tail", {"header": 2, "tail": 2, "can_id": 0x12345, "fd": True, "brs": True}),
        ("transparent", {"can_id": 5}),
        ("transparent", {"with_id": True, "extended": True, "fd": True}),
        ("transparent", {"with_info": True, "with_id": True}),
        ("transparent", {"with_info": True}),
        ("transparent-id", {"id_offset": 3, "id_length": 2}),
        ("transparent-id", {"id_length": 4}),
    ],
)
def test_data_packets_give_the_same_frames(framing, settings):
    chance, unit, file = random.Random(1), Framing(framing, **settings), io.BytesIO()
    writer = RecordingWriter(file)
    writer.settings(0, None, framing, settings)
    for number, frame in enumerate(random_frames(1500, fd=True)):
        wire = unit.encode(frame) if chance.random() > 0.02 else chance.randbytes(chance.choice([1, 9, 1100]))
        cut = chance.choice([3, 999, 999])
        for piece in (wire[:cut], wire[cut:]):
            writer.host(number + len(piece) / 8192, piece, number % 7 == 0)
    records = list(Log(io.BytesIO(file.getvalue())).records())
    log = Log(io.BytesIO(file.getvalue()))
    blocks = list(log.blocks(frames_only=True))
    frames = [entry for block in blocks for entry in block.frames().entries()]
    assert frames == [entry for record in records for entry in record.bus_frames()]
    assert sum(len(block.batch or ()) for block in blocks) > len(frames) * 0.6
    left = [record for block in blocks for record in block.records]
    assert [r for r in left if r.kind == "fault"] == [r for r in records if r.kind == "fault"]
    assert log.packets.count + sum(r.kind == "data" for r in left) == sum(r.kind == "data" for r in records)
