"""Writes the files that benchmarks/offline.py reads.

    python benchmarks/inputs.py NAME FRAMES PATH

A file repeats one tile of random traffic while its time goes on, which is quick at any size. The formats that
python-can can write whole are written by it.
"""

import io
import random
import struct
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import numpy as np

from analyzer.devices.catalog import DEVICES
from analyzer.devices.settings import Settings
from analyzer.formats.frame_log import BUS_ERROR
from analyzer.formats.recording import RecordingWriter
from dissectors import Frame
from dissectors.framings import Framing
from dissectors.framings.standard import encode_record
from dissectors.framings.usbcan import encode_fixed, encode_variable

TILE = 20_000
START = 1_700_000_000
FD_LENGTHS = (8, 12, 16, 20, 24, 32, 48, 64)
_chance = random.Random(0)
#: A third of the IDs are extended.
IDS = [(_chance.randrange(1 << 29), True) if n % 3 == 0 else (n * 10, False) for n in range(200)]
encode_standard = partial(encode_record, fd=False)


def traffic(*, fd: bool = False, errors: bool = False) -> list[Frame]:
    """The IDs in random order with random data. Half of the frames are full, and one in a hundred is remote.

    With `fd` one ID in twenty is CAN FD, and with `errors` one frame in a thousand is an error frame.
    """
    chance, frames = random.Random(1), []
    for _ in range(TILE):
        number, length, kind = chance.randrange(len(IDS)), min(8, chance.randrange(16)), chance.random()
        identifier, extended = IDS[number]
        if errors and kind < 0.001:
            frame = BUS_ERROR
        elif fd and number % 20 == 1:
            data = chance.randbytes(chance.choice(FD_LENGTHS))
            frame = Frame(identifier, data, extended=extended, fd=True, brs=True)
        elif kind > 0.99:
            frame = Frame(identifier, extended=extended, remote=True, remote_length=length)
        else:
            frame = Frame(identifier, chance.randbytes(length), extended=extended)
        frames.append(frame)
    return frames


def timed(tile: Iterable, count: int) -> Iterator[tuple[int, object]]:
    """Microseconds from the start, about 300 apart, each with the next item of the tile."""
    return ((300 * n + n * n % 97, item) for n, item in enumerate(islice(cycle(tile), count)))


def write_lines(path: Path, lines: Iterable[str], newline: str = "\n") -> None:
    with path.open("w", newline=newline) as file:
        file.writelines(lines)


def spaced(data: bytes) -> str:
    return data.hex(" ").upper()


def stamped(path: Path, count: int, rests: list[str], indent: str = "") -> None:
    lines = (f"{indent}({START + t // 10**6}.{t % 10**6:06}) {rest}\n" for t, rest in timed(rests, count))
    write_lines(path, lines)


def candump(path: Path, count: int, mixed: bool = False) -> None:
    stamped(path, count, [f"can0 {frame}" for frame in traffic(fd=mixed, errors=mixed)])


def screen(path: Path, count: int) -> None:
    """As ``candump -ta`` prints."""
    rests = [
        f" can0  {f.id_text:>8}   [{f.length}]  {'remote request' if f.remote else spaced(f.data)}"
        for f in traffic()
    ]
    stamped(path, count, rests, " ")


def signal_log(path: Path, count: int) -> None:
    """Every frame is a whole message of the database."""
    chance = random.Random(2)
    frames = [Frame(frame.id, chance.randbytes(8), extended=frame.extended) for frame in traffic()]
    stamped(path, count, [f"can0 {frame}" for frame in frames])


def database(path: Path, count: int) -> None:
    """A message for each ID with four signals: scaled, signed big-endian, a plain counter, and one with names."""
    lines = ['VERSION ""\n', "BS_:\n", "BU_: Node\n"]
    words = [identifier | extended << 31 for identifier, extended in IDS]
    for n, word in enumerate(words):
        lines += [
            f"BO_ {word} Message{n}: 8 Node\n",
            f' SG_ Speed{n} : 0|16@1+ ({(0.125, 0.01, 0.1, 0.00390625)[n % 4]},0) [0|0] "rpm" Node\n',
            f' SG_ Torque{n} : 23|{12 + n % 5}@0- (0.5,-40) [0|0] "Nm" Node\n',
            f' SG_ Count{n} : 32|{8 + n % 17}@1+ (1,0) [0|0] "" Node\n',
            f' SG_ State{n} : 56|2@1+ (1,0) [0|0] "" Node\n\n',
        ]
    lines += [f'VAL_ {word} State{n} 0 "Off" 1 "On" 2 "Error" ;\n' for n, word in enumerate(words)]
    write_lines(path, lines)


def by_python_can(path: Path, count: int, fd: bool = True) -> None:
    import can

    messages = [frame.to_message(0.0) for frame in traffic(fd=fd, errors=True)]
    with can.Logger(path) as writer:
        for micros, message in timed(messages, count):
            message.timestamp, message.is_rx = START + micros / 1e6, micros % 10 > 0
            writer.on_message_received(message)


def vector(path: Path, count: int) -> None:
    """ASC as CANoe writes it: CRLF, two channels, more fields after the data, and now and then a line of statistics."""

    def rest(number: int, frame: Frame) -> str:
        channel, side = number % 2 + 1, "Rx" if number % 10 else "Tx"
        mark, data = "x" if frame.extended else "", spaced(frame.data)
        name = f"{frame.id:X}{mark}"
        if frame.error:
            return f"{channel}  ErrorFrame"
        if frame.fd:
            fields = (
                f"1 0 {frame.dlc:x} {frame.length:2} {data}   102203  133   303000 e0006659 46500250 4b140250"
            )
            return f"CANFD {channel:3} {side} {name:>10}  {'':32} {fields} 20011736 2001040d"
        tail = f"Length = 240015 BitCount = 124 ID = {frame.id}{mark}"
        return f"{channel}  {name:15} {side}   {'r' if frame.remote else 'd'} {frame.length} {data}  {tail}"

    def lines() -> Iterator[str]:
        yield "date Tue Nov 14 10:13:20.000 pm 2023\nbase hex  timestamps absolute\ninternal events logged\n"
        rests = [rest(*each) for each in enumerate(traffic(fd=True, errors=True))]
        for number, (micros, text) in enumerate(timed(rests, count)):
            yield f"{micros / 1e6:11.6f} {text}\n"
            if number % 1000 == 0:
                yield f"{micros / 1e6:11.6f} 1  Statistic: D 2 R 0 XD 0 XR 0 E 0 O 0 B 0.04%\n"

    write_lines(path, lines(), "\r\n")


def damaged(path: Path, count: int) -> None:
    """A candump log with half a line more after each thousand."""
    rests = [f"can0 {frame}" for frame in traffic()]
    stamped(path, count, [text + "\n(17000" * (n % 1000 == 999) for n, text in enumerate(rests)])


def trc(path: Path, count: int) -> None:
    """Version 2.1. python-can writes no remote or CAN FD frames to it, and reads no error frames."""

    def rest(frame: Frame) -> str:
        kind = "FB" if frame.fd else "RR" if frame.remote else "DT"
        dlc = 8 + FD_LENGTHS.index(frame.length) if frame.fd else frame.length
        identifier = f"{frame.id:0{8 if frame.extended else 4}X}"
        return f"{kind} 1  {identifier:>8} Rx -  {dlc:<4} {spaced(frame.data)}"

    rows = enumerate(timed(list(map(rest, traffic(fd=True))), count), 1)
    with path.open("w", newline="\r\n") as file:
        file.write(";$FILEVERSION=2.1\n;$STARTTIME=45244.9259259259\n;$COLUMNS=N,O,T,B,I,d,R,L,D\n;\n")
        file.writelines(f"{n:>7} {micros / 1000:13.3f} {text}\n" for n, (micros, text) in rows)


def terminal(path: Path, count: int) -> None:
    """The adapter's bytes in a terminal's hex log, a frame a line."""
    rows = timed([spaced(encode_variable(frame)) for frame in traffic()], count)
    lines = (
        f"[{10 + t // 3_600_000_000}:{t // 60_000_000 % 60:02}:{t // 1000 % 60_000 / 1000:06.3f}] RX: {text}\n"
        for t, text in rows
    )
    write_lines(path, lines, "\r\n")


def printed(layout: str, path: Path, count: int, header: str = "") -> None:
    """Another program's log, or a script's. It has no remote frames."""
    cells = [
        {
            "f": frame,
            "kind": "sx"[frame.extended],
            "data": spaced(frame.data),
            "cells": ",".join(spaced(frame.data.ljust(8, b"\0")).split()),
            "wire": encode_variable(frame),
            "hex": spaced(encode_variable(frame)),
        }
        for frame in traffic()
        if not frame.remote
    ]
    lines = (
        layout.format(
            n=n,
            micros=START * 10**6 + t,
            minute=f"{10 + t // 3_600_000_000}:{t // 60_000_000 % 60:02}",
            second=f"{t // 10**6 % 60:02}",
            ms=f"{t // 1000 % 1000:03}",
            **each,
        )
        for n, (t, each) in enumerate(timed(cells, count))
    )
    with path.open("w", encoding="utf-8", newline="\r\n") as file:
        file.write(header)
        file.writelines(line + "\n" for line in lines)


def repeated(path: Path, count: int, tile: bytes) -> None:
    with path.open("wb") as file:
        file.writelines(tile for _ in range(count // TILE))


def raw(encode: Callable[[Frame], bytes], path: Path, count: int) -> None:
    repeated(path, count, b"".join(map(encode, traffic())))


def write_pcap(path: Path, link_type: int, packets: Iterable[tuple[int, bytes]]) -> None:
    with path.open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type))
        for micros, data in packets:
            file.write(
                struct.pack("<4I", START + micros // 10**6, micros % 10**6, len(data), len(data)) + data
            )


def socketcan(path: Path, count: int) -> None:
    packets = [struct.pack(">IB3x8s", frame.socketcan_id, frame.length, frame.data) for frame in traffic()]
    write_pcap(path, 227, timed(packets, count))


def tcp(path: Path, count: int, per_connection: int = 10**9) -> None:
    """A CAN315 in standard mode on Ethernet, one frame a segment."""
    unit, host = bytes([192, 168, 0, 7]), bytes([192, 168, 0, 201])
    syn, ack, fin = 2, 16, 1

    def segment(port: int, from_unit: bool, sequence: int, flags: int, data: bytes = b"") -> bytes:
        ends = (unit, host, 20001, port) if from_unit else (host, unit, port, 20001)
        ip = struct.pack(">12xHBxH4xBB2x", 0x0800, 0x45, 40 + len(data), 64, 6)
        return ip + struct.pack(">4s4sHHIIBBH4x", *ends, sequence, 1, 0x50, flags, 8192) + data

    def packets() -> Iterator[tuple[int, bytes]]:
        for number, (micros, record) in enumerate(timed(list(map(encode_standard, traffic())), count)):
            connection, place = divmod(number, per_connection)
            port = 1024 + connection % 18_000
            if not place:
                yield micros, segment(port, False, 0, syn)
                yield micros, segment(port, True, 0, syn | ack)
            yield micros, segment(port, True, 1 + 13 * place, ack, record)
            if place == per_connection - 1:
                yield micros, segment(port, True, 14 + 13 * place, fin | ack)
                yield micros, segment(port, False, 1, fin | ack)

    write_pcap(path, 1, packets())


def usb(path: Path, count: int) -> None:
    """The adapter under Linux usbmon: a submission and a completion for each frame."""
    heads = struct.Struct("<8xcBBBH18xI28x")
    packets = [
        packet
        for data in map(encode_variable, traffic())
        for packet in (heads.pack(b"S", 3, 0x82, 5, 1, 32), heads.pack(b"C", 3, 0x82, 5, 1, len(data)) + data)
    ]
    write_pcap(path, 220, timed(packets, 2 * count))


def recording(
    path: Path, count: int, device: str, settings: dict, fill: Callable[[RecordingWriter], None]
) -> None:
    """`fill` writes a tile at a millisecond a frame. Its packets are repeated with later times."""
    buffer, unit = io.BytesIO(), Settings.of(DEVICES[device], settings)
    writer = RecordingWriter(buffer)
    writer.settings(START, device, unit.framing, unit.as_json())
    head = buffer.getvalue()
    fill(writer)
    words = np.frombuffer(buffer.getvalue()[len(head) :], "<u4").copy()
    starts = [0]
    while (following := starts[-1] + int(words[starts[-1] + 1]) // 4) < len(words):
        starts.append(following)
    high, low = np.array(starts) + 3, np.array(starts) + 4
    micros = words[high].astype(np.int64) << 32 | words[low]
    with path.open("wb") as file:
        file.write(head)
        for _ in range(count // TILE):
            words[high], words[low] = micros >> 32, micros & 0xFFFFFFFF
            file.write(words.tobytes())
            micros += TILE * 1000


def small_reads(path: Path, count: int) -> None:
    """The bytes of `variable.bin` in reads of 1 to 32."""

    def fill(writer: RecordingWriter) -> None:
        chance, data, at = random.Random(3), b"".join(map(encode_variable, traffic())), 0
        while at < len(data):
            size = chance.randint(1, 32)
            writer.host(START + at / len(data) * TILE / 1000, data[at : at + size], False)
            at += size

    recording(path, count, "usbcan", {}, fill)


def whole_reads(settings: dict, path: Path, count: int) -> None:
    """A CAN316 in a mode that carries data, a frame a read."""
    encode = Framing(Settings.of(DEVICES["can316"], settings).framing).configured(settings).encode

    def fill(writer: RecordingWriter) -> None:
        for number, frame in enumerate(traffic()):
            writer.host(START + number / 1000, encode(Frame(frame.id & 0x7FF, frame.data or b"\0")), False)

    recording(path, count, "can316", settings, fill)


def both_sides(device: str, settings: dict, encode: Callable[[Frame], bytes], path: Path, count: int) -> None:
    """Half of the frames go each way, a quarter of the reads end inside a frame, and one frame in 1000 is lost."""

    def fill(writer: RecordingWriter) -> None:
        chance = random.Random(4)
        for number, frame in enumerate(traffic()):
            time, data, lost = START + number / 1000, encode(frame), number % 2000 in (500, 1501)
            later = time + chance.uniform(0.0003, 0.0008)
            if number % 2:
                writer.host(time, data, True)
                if not lost:
                    writer.can(later, frame, False)
                continue
            writer.can(time, frame, True)
            cut = chance.randrange(1, len(data)) if chance.random() < 0.25 else len(data)
            for delay, piece in ((0, data[:cut]), (0.0001, data[cut:])):
                if piece and not lost:
                    writer.host(later + delay, piece, False)

    recording(path, count, device, settings, fill)


WRITERS: dict[str, Callable[[Path, int], None]] = {
    "classic.log": candump,
    "mixed.log": partial(candump, mixed=True),
    "screen.txt": screen,
    "signals.log": signal_log,
    "signals.dbc": database,
    "mixed.asc": by_python_can,
    "vector.asc": vector,
    "damaged.log": damaged,
    "mixed.blf": by_python_can,
    "mixed.trc": trc,
    "classic.csv": partial(by_python_can, fd=False),
    "terminal.txt": terminal,
    "canhacker.trc": partial(
        printed, "{second},{ms} {f.id_text} {f.length} {data}", header="Time   ID     DLC Data   Comment\n"
    ),
    "busmaster.log": partial(
        printed,
        "{minute}:{second}:{ms}0 Rx 1 0x{f.id:03X} {kind} {f.length} {data}",
        header="***START DATE AND TIME 14:11:2023 10:0:0:0***\n***HEX***\n***SYSTEM MODE***\n",
    ),
    "savvycan.csv": partial(
        printed,
        "{micros},{f.id:08X},{f.extended},Rx,0,{f.length},{cells},",
        header="Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n",
    ),
    "zlg.csv": partial(
        printed,
        '{n},="{minute}:{second}.{ms}",ch1,接收,0x{f.id:08X},数据帧,0x{f.length:02X},x| {data} ',
        header="序号,系统时间,CAN通道,传输方向,ID号,帧类型,长度,数据\n",
    ),
    "script-frames.txt": partial(
        printed, "{minute}:{second}.{ms} RX ID: 0x{f.id:X} DLC: {f.length} Data: {data}"
    ),
    "script-bytes.txt": partial(printed, "2023-11-14 {minute}:{second},{ms} DEBUG [link] received {hex}"),
    "script-escapes.txt": partial(printed, "2023-11-14 {minute}:{second},{ms} DEBUG [link] received {wire}"),
    "pasted.txt": partial(printed, "{hex}"),
    "variable.bin": partial(raw, encode_variable),
    "fixed.bin": partial(raw, encode_fixed),
    "standard.bin": partial(raw, encode_standard),
    # These two have 13 bytes for each "frame", as standard.bin has.
    "noise.bin": lambda path, count: repeated(path, count, random.Random(5).randbytes(13 * TILE)),
    "aa.bin": lambda path, count: repeated(path, count, b"\xaa" * 13 * TILE),
    "socketcan.pcap": socketcan,
    "tcp.pcap": tcp,
    "connections.pcap": partial(tcp, per_connection=100),
    "usb.pcap": usb,
    **{
        f"{mode}.pcapng": partial(whole_reads, {"mode": mode})
        for mode in ("header-tail", "transparent", "transparent-id")
    },
    "reads.pcapng": small_reads,
    "adapter.pcapng": partial(both_sides, "usbcan", {}, encode_variable),
    "standard.pcapng": partial(both_sides, "can316", {"mode": "standard"}, encode_standard),
}

if __name__ == "__main__":
    WRITERS[sys.argv[1]](Path(sys.argv[3]), int(sys.argv[2]))
