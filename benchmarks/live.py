"""Measures the commands for live work, and prints the tables of docs/performance.md.

    python benchmarks/live.py [capture] [replay] [interface] [verdicts] [explore] [--seconds 60] [--jobs 1]

With no name it runs them all, which takes about an hour. It needs ptys, and so Linux or macOS.
"""

import argparse
import hashlib
import json
import os
import platform
import random
import select
import signal
import statistics
import subprocess
import sys
import tempfile
import time
import tty
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import can

from analyzer.emulator.quirks import FAULTS, VARIANTS
from analyzer.offline import Chunk, Log
from dissectors import Frame
from dissectors.framings.usbcan import encode_variable

CANPROOF = [sys.executable, "-m", "analyzer"]
CAPTURE_RATE = 2_000_000
REPLAY_GAP = 0.005
#: The groups of seeded faults that are in the path of data from one port to the other.
DATA_PATH = ("variable", "fixed", "transparent", "transparent-id", "standard", "modbus", "header-tail")
DATA_PATH += ("direction", "filter", "mode", "packet")
WRITER = """
import os, sys
data, at = open(sys.argv[2], "rb").read(), 0
while at < len(data):
    at += os.write(int(sys.argv[1]), data[at : at + 4096])
"""


def table(head: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    head = list(head)
    print("| " + " | ".join(head) + " |\n|" + "---|" * len(head))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def canproof(*words: object) -> subprocess.CompletedProcess[str]:
    return subprocess.run([*CANPROOF, *map(str, words)], capture_output=True, text=True)


def pty() -> tuple[int, int, str]:
    near, far = os.openpty()
    tty.setraw(far)
    return near, far, os.ttyname(far)


def frames(count: int) -> list[Frame]:
    pick = random.Random(1)
    return [Frame(pick.randrange(0x800), number.to_bytes(4) + pick.randbytes(4)) for number in range(count)]


def resident_megabytes(process: int) -> float:
    path = Path(f"/proc/{process}/statm")
    return (
        int(path.read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6 if path.exists() else float("nan")
    )


def capture(folder: Path, options: argparse.Namespace) -> None:
    """The writer waits while the pty is full, so a capture that falls behind shows as a lower rate."""
    tile, rows = b"".join(map(encode_variable, frames(20_000))), []
    for view in ("none", "scroll"):
        near, far, name = pty()
        file = folder / "capture.pcapng"
        command = [
            *CANPROOF,
            "capture",
            "--host",
            name,
            "--framing",
            "usbcan",
            "-w",
            str(file),
            "--view",
            view,
        ]
        child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        assert child.stderr and b"capturing" in child.stderr.readline()
        written, size, memory, behind = hashlib.sha256(), 0, [], 0.0
        start = time.perf_counter()
        while size < CAPTURE_RATE * options.seconds:
            late = time.perf_counter() - start - size / CAPTURE_RATE
            time.sleep(max(0.0, -late))
            behind, at = max(behind, late), size % len(tile)
            count = os.write(near, tile[at : at + 2000])
            written.update(tile[at : at + count])
            size += count
            if size // CAPTURE_RATE > len(memory):
                memory.append(resident_megabytes(child.pid))
        rate = size / (time.perf_counter() - start)
        time.sleep(0.3)
        child.send_signal(signal.SIGINT)
        child.communicate()
        kept = hashlib.sha256()
        with Log(file) as log:
            for entry in log.entries():
                kept.update(entry.data if isinstance(entry, Chunk) else b"")
        same = "yes" if kept.digest() == written.digest() else "NO"
        early = memory[len(memory) // 6]
        rows.append(
            [
                view,
                f"{size / 1e6:.0f}",
                f"{rate / 1e6:.2f}",
                f"{behind * 1e3:.0f}",
                same,
                f"{early:.0f}, {memory[-1]:.0f}",
            ]
        )
        file.unlink()
        os.close(near)
        os.close(far)
    head = [
        "View",
        "MB",
        "MB/s",
        "Writer behind at most, ms",
        "Every byte in the file",
        "Memory early and at the end, MB",
    ]
    table(head, rows)


def replay(folder: Path, options: argparse.Namespace) -> None:
    """Both play one candump log to slcan on a pty, whose other end notes when each frame arrives."""
    count, log = round(options.seconds / REPLAY_GAP), folder / "replay.log"
    log.write_text(
        "".join(f"({1e9 + n * REPLAY_GAP:.6f}) can0 {frame}\n" for n, frame in enumerate(frames(count)))
    )
    players: dict[str, Callable[[str], list[str]]] = {
        "canproof replay": lambda name: [*CANPROOF, "replay", str(log), "--can", f"slcan:{name}"],
        "can.player": lambda name: [sys.executable, "-m", "can.player", "-i", "slcan", "-c", name, str(log)],
    }
    rows = []
    for title, command in players.items():
        near, far, name = pty()
        child = subprocess.Popen(command(name), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        arrivals: list[float] = []
        while len(arrivals) < count and select.select([near], [], [], 20)[0]:
            moment = time.perf_counter()
            arrivals += [moment] * os.read(near, 4096).count(b"t")
        child.wait()
        offsets = [(moment - n * REPLAY_GAP) * 1e6 for n, moment in enumerate(arrivals)]
        middle, tenth = statistics.median(offsets), len(offsets) // 10
        errors = sorted(abs(offset - middle) for offset in offsets)
        drift = statistics.median(offsets[-tenth:]) - statistics.median(offsets[:tenth])
        spread = [f"{errors[int(share * (len(errors) - 1))]:.0f}" for share in (0.5, 0.99, 1)]
        rows.append([title, len(arrivals), *spread, f"{drift:+.0f}"])
        os.close(near)
        os.close(far)
    table(["Player", "Frames", "Error p50, µs", "p99", "max", "Drift, µs"], rows)


def interface(folder: Path, options: argparse.Namespace) -> None:
    """Another process fills the pty as fast as it empties."""
    count, stream = 200_000, folder / "stream.bin"
    stream.write_bytes(b"".join(map(encode_variable, frames(count))))
    rates = {}
    for name in ("canproof", "seeedstudio"):
        near, far, port = pty()
        with can.Bus(port, name, ignore_config=True) as bus:
            writer = subprocess.Popen([sys.executable, "-c", WRITER, str(near), str(stream)], pass_fds=[near])
            assert bus.recv(10)
            start = time.perf_counter()
            assert all(bus.recv(1) for _ in range(count - 1))
            rates[name] = (count - 1) / (time.perf_counter() - start)
        writer.wait()
        os.close(near)
        os.close(far)
    rows = ([name, f"{rate:,.0f}", f"{rate / rates['seeedstudio']:.1f}"] for name, rate in rates.items())
    table(["Interface", "Frames a second", "Times the stock driver"], rows)


def data_path_faults() -> list[tuple[str, str, str, bool]]:
    return [
        (device, quirk.name, quirk.group, quirk.strict)
        for device, quirks in FAULTS.items()
        for quirk in quirks
        if quirk.group in DATA_PATH
    ]


def verdicts(folder: Path, options: argparse.Namespace) -> None:
    """Audits what ``check --record`` records of each kind of emulator."""

    def findings(device: str, name: str, *words: str) -> bool:
        file = folder / f"{device}-{name}.pcapng"
        canproof("check", device, *words, "--record", file)
        status = canproof("audit", file, *["--strict"] * ("--strict" in words)).returncode
        file.unlink()
        return status != 0

    sound = [(device, "sound") for device in FAULTS]
    lawful = [(d, q.name, "--variant", q.name, "--only", q.group) for d in VARIANTS for q in VARIANTS[d]]
    faulty = [
        (device, name, "--fault", name, "--only", group, "--fail-fast", *["--strict"] * strict)
        for device, name, group, strict in data_path_faults()
    ]
    rows = []
    with ThreadPoolExecutor(options.jobs) as pool:
        for title, runs in (("sound", sound), ("lawful variant", lawful), ("data-path fault", faulty)):
            found = list(pool.map(lambda run: findings(*run), runs))
            odd = [" ".join(run[:2]) for run, hit in zip(runs, found, strict=True) if hit != (runs is faulty)]
            rows.append([title, len(runs), sum(found), ", ".join(odd) or "none"])
    table(["Emulator", "Recordings", "With findings", "Misjudged"], rows)


def explore(folder: Path, options: argparse.Namespace) -> None:
    """Each run is a whole process on the built-in emulator. Its file is then played by ``check``."""

    def one(device: str, name: str, group: str, strict: bool) -> tuple[float, int] | None:
        file, flags = folder / f"{device}-{name}.toml", ["--strict"] * strict
        start = time.perf_counter()
        done = canproof(
            "explore", device, "--fault", name, "--seed", options.seed, "-o", file, "--json", "-", *flags
        )
        seconds = time.perf_counter() - start
        good = done.returncode == 1 and seconds <= 20
        good = (
            good and canproof("check", device, "--scenarios", file, "--fault", name, *flags).returncode == 1
        )
        good = good and canproof("check", device, "--scenarios", file, *flags).returncode == 0
        print(
            f"{device} {name}: exit {done.returncode}, {seconds:.1f} s, {'good' if good else 'MISSED'}",
            file=sys.stderr,
        )
        return (seconds, json.loads(done.stdout)["size"]) if good else None

    faults = [fault for fault in data_path_faults() if options.only in (None, fault[0])]
    with ThreadPoolExecutor(options.jobs) as pool:
        results = dict(zip(faults, pool.map(lambda fault: one(*fault), faults), strict=True))
    rows = []
    for device in dict.fromkeys(fault[0] for fault in faults):
        own = {fault[1]: result for fault, result in results.items() if fault[0] == device}
        seconds, sizes = zip(*filter(None, own.values()), strict=True)
        missed = ", ".join(f"`{name}`" for name, result in own.items() if not result) or "none"
        times = f"{statistics.median(seconds):.1f}, {max(seconds):.1f}"
        rows.append([device, len(own), len(seconds), times, sum(size <= 2 for size in sizes), missed])
    table(["Device", "Faults", "Found", "Seconds: median, most", "Shrunk to 1 or 2 messages", "Missed"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (capture, replay, interface, verdicts, explore)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--seconds", type=float, default=60, help="how long capture and replay run")
    parser.add_argument("--jobs", type=int, default=1, help="emulators at once, for verdicts and explore")
    parser.add_argument("--seed", type=int, default=1, help="for explore")
    parser.add_argument("--only", metavar="DEVICE", help="for explore")
    options = parser.parse_args()
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"there is no part {unknown.pop()}")
    versions = f"Python {platform.python_version()}, python-can {can.__version__}"
    print(f"{platform.machine()}, {os.cpu_count()} cores, {versions}\n")
    with tempfile.TemporaryDirectory() as folder:
        for name in options.parts or parts:
            print(f"{name} (load average {os.getloadavg()[0]:.1f} at the start)\n")
            parts[name](Path(folder), options)


if __name__ == "__main__":
    main()
