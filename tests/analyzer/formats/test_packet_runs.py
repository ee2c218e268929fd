"""Packets that are taken as columns give what they give one at a time."""

import io
import random
import struct

import numpy as np
import pytest

from analyzer.core.entries import Traffic
from analyzer.decode import decoding
from analyzer.offline import Log
from dissectors.framings.standard import encode_record
from dissectors.framings.usbcan import encode_variable
from tests.offline_support import Result, pcap, random_frames

SYN, ACK, FIN = 2, 16, 1


def packet(port, from_unit, sequence, flags, data=b"", ack=0, unit_port=8234):
    """TCP, or UDP if there are no flags."""
    unit, host = bytes([192, 168, 0, 7]), bytes([192, 168, 0, 201])
    ends = (unit, host, unit_port, port) if from_unit else (host, unit, port, unit_port)
    inner = struct.pack(">IIBBH4x", sequence % 2**32, ack % 2**32, 0x50, flags, 99) if flags else bytes(4)
    ip = struct.pack(">12xHBxH4xBB2x", 0x0800, 0x45, 24 + len(inner + data), 64, 6 if flags else 17)
    return (ip + struct.pack(">4s4sHH", *ends) + inner + data).ljust(60, b"\0")


def connection(chance, port, count, trouble, encode=lambda frame: encode_record(frame, False)):
    """With the chance `trouble`, a segment is lost, repeated, late or cut, or a frame is damaged."""
    positions = [chance.choice([5, 2**32 - 200]) for _ in "ht"]
    packets = [packet(port, False, positions[0] - 1, SYN), packet(port, True, positions[1] - 1, SYN | ACK)]
    for frame in random_frames(count, seed=port):
        side, data = chance.random() < 0.7, encode(frame)[: 5 if chance.random() < trouble else None]
        for piece in filter(None, (data[: (cut := chance.choice([99, 99, 4]))], data[cut:])):
            whole = packet(port, side, positions[side], ACK, piece, positions[not side])
            positions[side] += len(piece)
            odd = chance.choice([[], [whole, whole], [(whole[:56], len(whole))], [whole]])
            at = len(packets) - chance.randrange(2)
            packets[at:at] = odd if (troubled := chance.random() < trouble) else []
            packets += [] if troubled else [whole]
        if chance.random() < 0.3:
            packets.append(packet(port, not side, positions[not side], ACK, ack=positions[side]))
    return [
        *packets,
        packet(port, True, positions[1], FIN | ACK),
        packet(port, False, positions[0], FIN | ACK),
    ]


def shuffled_together(chance, conversations, at_once):
    waiting, running = [iter(each) for each in conversations], []
    while waiting or running:
        running += [waiting.pop(0) for _ in range(min(len(waiting), at_once - len(running)))]
        if (found := next(chosen := chance.choice(running), None)) is None:
            running.remove(chosen)
        else:
            yield found


def check(capture, monkeypatch):
    """Returns the share of the records that came in batches."""

    def seen(record):
        return record.time, record.channel, record.sent, record.offset, record.framing, record.value

    notices = []
    blocks = list(Log(io.BytesIO(capture), on_notice=notices.append).blocks())
    monkeypatch.setattr("analyzer.formats.packets._ip_packets", lambda *_: np.zeros((3, 0), int))
    monkeypatch.setattr("analyzer.formats.usb.Usb.take_reads", lambda *_: None)
    singly = Result(capture)
    assert [seen(record) for block in blocks for record in block] == list(map(seen, singly.records))
    assert sorted(notices) == sorted(singly.notices)
    return sum(len(block.batch or ()) for block in blocks) / len(singly.records)


@pytest.mark.parametrize("seed", range(3))
def test_long_conversations_with_losses_repeats_and_other_traffic(seed, monkeypatch):
    monkeypatch.setattr("analyzer.formats.pcap.BLOCK", 100_000)
    chance = random.Random(seed)
    conversations = [
        connection(chance, 50_000, 1000, 0.002) + connection(chance, 50_000, 50, 0),
        connection(chance, 50_001, 300, 0.05),
        [packet(50_002, True, 0, 0, encode_record(frame, False)) for frame in random_frames(600)],
        [packet(50_003, True, 13 * n, ACK, bytes(13), unit_port=22) for n in range(100)],
        [packet(50_004, False, 0, 0, b"www.usr.cn", unit_port=48899)] * 3 * seed,
    ]
    assert check(pcap(1, shuffled_together(chance, conversations, 9)), monkeypatch) > 0.3 * (not seed)


@pytest.mark.parametrize("at_once", [1, 7])
def test_many_short_connections_are_decoded_together(at_once, monkeypatch):
    chance = random.Random(at_once)
    conversations = [connection(chance, 50_000 + n % 90, 8, 0.01) for n in range(120)]
    assert check(pcap(1, shuffled_together(chance, conversations, at_once)), monkeypatch) > 0.5


def test_connections_to_one_service_are_not_each_detected_but_a_new_framing_is(monkeypatch):
    chance, calls, detect = random.Random(1), [], decoding.detect
    monkeypatch.setattr(decoding, "detect", lambda sample: calls.append(1) or detect(sample))
    packets = [each for n in range(80) for each in connection(chance, 50_000 + n, 5, 0)]
    result = Result(pcap(1, packets + connection(chance, 51_000, 5, 0, encode_variable)))
    assert (result.column("framing"), len(calls) < 50) == (["standard"] * 400 + ["usbcan"] * 5, True)


@pytest.mark.parametrize("link_type", [189, 220, 249])
def test_usb(link_type, monkeypatch):
    monkeypatch.setattr("analyzer.formats.pcap.BLOCK", 40_000)

    def transfer(device, kind, endpoint, data, returning, size):
        if link_type == 249:
            return struct.pack("<H14xBHHBBI", 27, returning, 1, device, endpoint, kind, size) + data
        head = struct.pack("<8xcBBBH18xI", b"SC"[returning : returning + 1], kind, endpoint, device, 1, size)
        return head.ljust(48 if link_type == 189 else 64, b"\0") + data

    ftdi = bytes.fromhex("12 01 0002 000000 08 0304 0160 0006 01 02 03 01")
    chance, packets = random.Random(link_type), [transfer(6, 2, 0x80, ftdi, True, 18)]
    for frame in random_frames(2000):
        device, inward, data = chance.choice([5, 5, 6]), chance.random() < 0.7, encode_variable(frame)
        data = b"\x01\x60" + data if device == 6 and inward else data
        size = len(data) + (chance.random() < 0.002)
        packets += [transfer(device, 3, 2 | inward << 7, data, inward, size)]
        packets += [transfer(device, chance.choice([1, 3]), 0x82, b"", chance.random() < 0.1, 0)]
    capture = pcap(link_type, packets)
    assert sum(len(each) for each in Log(io.BytesIO(capture)).columns() if isinstance(each, Traffic)) > 1500
    check(capture, monkeypatch)
