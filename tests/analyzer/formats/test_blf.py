"""BLF's objects are read in columns; python-can and objects built here say what they hold."""

import io
import struct
import zlib

import can
import pytest

from analyzer.formats.frame_log import BUS_ERROR
from analyzer.offline import BusFrame, Log
from dissectors import Frame
from tests.offline_support import Result, random_frames


def blf_object(kind, body, micros=0):
    size = 32 + len(body)
    return (
        struct.pack("<4sHHLLLHHQ", b"LOBJ", 32, 1, size, kind, 2, 0, 0, micros * 1000)
        + body
        + bytes(size % 4)
    )


def classic(identifier, data, flags=0):
    return blf_object(1, struct.pack("<HBBL8s", 1, flags, len(data), identifier, data))


def fd_64(identifier, length, data):
    return blf_object(101, struct.pack("<BBBxL4xL18xBB4x", 2, 15, length, identifier, 0x3000, 1, 0) + data)


def blf(stream, container=100):
    content = struct.pack("<4sL136x", b"LOGG", 144)
    for at in range(0, len(stream), container):
        packed = zlib.compress(stream[at : at + container])
        content += struct.pack("<4sHHLLH6xL4x", b"LOBJ", 16, 1, 32 + len(packed), 10, 2, container)
        content += packed + bytes(len(packed) % 4)
    return content


@pytest.mark.parametrize("block", [5000, 1 << 20])
def test_what_python_can_writes(block, tmp_path, monkeypatch):
    monkeypatch.setattr("analyzer.formats.blf.BLOCK", block)
    frames = list(random_frames(2000, fd=True, errors=True))
    with can.BLFWriter(tmp_path / "log.blf", max_container_size=1999) as writer:
        for n, frame in enumerate(frames):
            message = frame.to_message(n / 8)
            message.channel, message.is_rx = n % 3, n % 5 > 0
            writer.on_message_received(message)
            if n % 100 == 0:
                writer.log_event("LOBJ" * (n % 7) + "x" * (n % 3), n / 8)
    assert list(Log(tmp_path / "log.blf").entries()) == [
        BusFrame(n / 8, BUS_ERROR if f.error else f, None if f.error else n % 5 == 0, f"can{n % 3}")
        for n, f in enumerate(frames)
    ]


def test_an_object_inside_the_data_of_another_is_data():
    inner = classic(0x666, b"\x66")
    result = Result(blf(classic(1, b"\x01") + fd_64(2, 48, inner) + classic(3, b"\x03")))
    assert result.column("value") == [
        Frame(1, b"\x01"),
        Frame(2, inner, fd=True, brs=True),
        Frame(3, b"\x03"),
    ]


def test_requests_are_left_out_and_an_impossible_frame_is_reported_in_place():
    stream = classic(1, b"", flags=2) + fd_64(2, 12, b"\xff" * 9) + fd_64(3, 13, bytes(13)) + classic(4, b"")
    result = Result(blf(stream))
    assert result.column("kind") == ["frame", "fault", "frame"]
    assert result.frames == ["002##1" + "FF" * 9 + "000000", "004#"]
    assert "not CAN frames: 1" in result.said


@pytest.mark.parametrize("damage", [blf_object(1, bytes(8)), b"no object at all, but text"])
def test_the_frames_before_damage_are_kept(damage):
    entries = list(Log(io.BytesIO(blf(classic(1, b"") * 30 + damage + classic(2, b"")))).entries())
    assert [entry.frame for entry in entries[:-1]] == [Frame(1)] * 30
    assert "the rest is not read" in entries[-1].detail


def test_damage_is_reported_even_if_the_file_is_cut_short_further_on():
    content = blf(classic(1, b"") + b"no object at all, but text" + classic(2, b"") * 20)
    assert Result(content[:-9]).causes == ["unreadable", "file-cut-short"]


def test_a_large_container_and_one_that_does_not_unpack():
    content = bytearray(blf(classic(1, b"") * 30_000, container=48 * 29_000))
    content[-40:-30] = bytes(10)
    *batches, problem = Log(io.BytesIO(content)).columns()
    assert (sum(map(len, batches)), problem.cause) == (29_000, "unreadable")
