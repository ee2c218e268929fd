"""Times ``decode`` and ``stats`` beside their peers, and prints the tables of docs/performance.md.

    python benchmarks/offline.py [--runs 3] [--skip-scaling]

Every figure is the wall time of a whole process, the best of several runs, with the file in the page cache.
It needs tshark, can-utils and 2.5 GB of temporary space, and takes about three minutes.
"""

import argparse
import compileall
import json
import os
import platform
import random
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import analyzer
import dissectors
from dissectors import Frame
from dissectors.framings.standard import encode_record
from dissectors.framings.usbcan import encode_fixed, encode_variable

CANPROOF = [sys.executable, "-m", "analyzer"]
MILLION = 10**6
TILE = 100_000
ENCODERS: dict[str, Callable[[Frame], bytes]] = {
    "variable": encode_variable,
    "fixed": encode_fixed,
    "13-byte": lambda frame: encode_record(frame, fd=False),
}
#: The stock driver's parser, given its bytes from memory so that no system call slows it.
SEEEDSTUDIO = """
import io, sys, types
from can.interfaces.seeedstudio import SeeedBus
read = io.BytesIO(open(sys.argv[1], "rb").read()).read
bus = SeeedBus.__new__(SeeedBus)
bus._is_shutdown, bus.ser = True, types.SimpleNamespace(read=lambda size=1: read(size))
assert all(bus._recv_internal(0)[0] is not None for _ in range(int(sys.argv[2])))
"""
LOG_READER = "import can, sys; assert sum(1 for _ in can.LogReader(sys.argv[1])) == int(sys.argv[2])"


class Run(NamedTuple):
    seconds: float
    #: Peak resident memory, where the system tells.
    megabytes: float


def run(command: list[object], runs: int) -> Run:
    results = []
    for _ in range(runs):
        start = time.perf_counter()
        child = subprocess.Popen(
            list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        peak = float("nan")
        if hasattr(os, "wait4"):
            _, child.returncode, usage = os.wait4(child.pid, 0)
            peak = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        if child.wait():
            sys.exit(f"failed: {command}")
        results.append(Run(time.perf_counter() - start, peak))
    return Run(min(result.seconds for result in results), max(result.megabytes for result in results))


def traffic() -> Iterator[Frame]:
    """200 IDs in random order, a third of them extended; half of the frames are full, and all data is random."""
    chance = random.Random(1)
    ids = [(chance.randrange(1 << 29), True) if n % 3 == 0 else (n * 10, False) for n in range(200)]
    for _ in range(TILE):
        identifier, extended = chance.choice(ids)
        yield Frame(identifier, chance.randbytes(min(8, chance.randrange(16))), extended=extended)


def write_repeated(path: Path, tile: bytes, count: int) -> Path:
    with path.open("wb") as file:
        file.writelines(tile for _ in range(count))
    return path


def write_logs(folder: Path) -> tuple[Path, Path]:
    """The same million frames as a candump log and as a SocketCAN pcap."""
    log, pcap, micros = folder / "bus.log", folder / "bus.pcap", 1_700_000_000 * MILLION
    with log.open("w", newline="\n") as text, pcap.open("wb") as packets:
        packets.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 227))
        for _ in range(MILLION // TILE):
            for frame in traffic():
                micros += 250 + frame.id % 97
                seconds, fraction = divmod(micros, MILLION)
                text.write(f"({seconds}.{fraction:06}) can0 {frame}\n")
                packets.write(struct.pack("<4I", seconds, fraction, 16, 16))
                packets.write(struct.pack(">IB3x8s", frame.socketcan_id, frame.length, frame.data))
    return log, pcap


def stats(path: Path, frames: int | None, runs: int, *options: str) -> Run:
    """Also checks the count, so that a wrong answer cannot be a fast one."""
    report = path.with_suffix(".json")
    result = run([*CANPROOF, "stats", path, "--json", report, *options], runs)
    totals = json.loads(report.read_text())["totals"]
    if frames is not None and (totals["frames"], totals["faults"]) != (frames, 0):
        sys.exit(f"wrong totals for {path.name}: {totals}")
    return result


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def compare(work: str, ours: Run, peer: str, seconds: float, target: int) -> None:
    ratio = seconds / ours.seconds
    verdict = f"{target}" if ratio >= target else f"{target}, **missed**"
    row(work, f"{ours.seconds:.2f}", f"{ours.megabytes:.0f}", peer, f"{seconds:.2f}", f"{ratio:.1f}", verdict)


def against_peers(folder: Path, runs: int) -> None:
    row("Work", "Seconds", "Peak MB", "Peer", "Peer's seconds", "Times as fast", "Target")
    row(*["---"] * 7)
    tiles = {name: b"".join(map(encode, traffic())) for name, encode in ENCODERS.items()}
    stream = write_repeated(folder / "stream.bin", tiles["variable"], MILLION // TILE)
    peer = 10 * run([sys.executable, "-c", SEEEDSTUDIO, stream, MILLION], runs).seconds
    for name, tile in tiles.items():
        ours = stats(write_repeated(stream, tile, 10 * MILLION // TILE), 10 * MILLION, runs)
        compare(f"`stats`, 10 million frames, {name}", ours, "python-can's seeedstudio parser", peer, 50)
    log, pcap = write_logs(folder)
    fields = [f"-e{name}" for name in ("frame.time_epoch", "can.id", "data.data")]
    peer = run(["tshark", "-n", "-r", pcap, "-T", "fields", *fields], runs).seconds
    ours = run([*CANPROOF, "decode", pcap, "--format", "candump"], runs)
    compare("`decode --format candump`, pcap of 1 million frames", ours, "`tshark -T fields`", peer, 8)
    peer = run([sys.executable, "-c", LOG_READER, log, MILLION], runs).seconds
    compare(
        "`stats`, candump log of 1 million lines",
        stats(log, MILLION, runs),
        "python-can's `LogReader`",
        peer,
        10,
    )
    peer = run(["log2asc", "-I", log, "can0"], runs).seconds
    compare("`decode`, that log", run([*CANPROOF, "decode", log], runs), "`log2asc`", peer, 1)


def scaling(folder: Path, runs: int) -> None:
    row("`stats` on", "Seconds", "Peak MB", "Seconds for 10 times as much", "Peak MB", "Ratio")
    row(*["---"] * 6)
    path = folder / "stream.bin"
    cases = [
        (f"10 million frames, {name}", b"".join(map(encode, traffic())), [])
        for name, encode in ENCODERS.items()
    ]
    for framing in ("usbcan", "standard"):
        cases.append(
            (f"20 MB of noise, as `{framing}`", random.Random(2).randbytes(200_000), ["--framing", framing])
        )
        cases.append((f"20 MB of `AA`, as `{framing}`", b"\xaa" * 200_000, ["--framing", framing]))
    for name, tile, options in cases:
        small, large = (
            stats(write_repeated(path, tile, count), None if options else count * TILE, runs, *options)
            for count in (100, 1000)
        )
        figures = (
            text for result in (small, large) for text in (f"{result.seconds:.2f}", f"{result.megabytes:.0f}")
        )
        row(name, *figures, f"{large.seconds / small.seconds:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--skip-scaling", action="store_true")
    arguments = parser.parse_args()
    for package in (analyzer, dissectors):  # as pip does, except in an editable install
        compileall.compile_dir(package.__path__[0], quiet=1)
    versions = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "Typer", "python-can"))
    load = f", load average {os.getloadavg()[0]:.1f} at the start" if hasattr(os, "getloadavg") else ""
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, {versions}{load}\n"
    )
    with tempfile.TemporaryDirectory() as folder:
        against_peers(Path(folder), arguments.runs)
        if not arguments.skip_scaling:
            print()
            scaling(Path(folder), arguments.runs)
    print(f"\n`canproof --help` takes {run([*CANPROOF, '--help'], 10).seconds:.2f} s; the target is 0.3 s.")


if __name__ == "__main__":
    main()
