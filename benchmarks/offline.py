"""Times the commands for files beside their peers, and prints the tables of docs/performance.md.

    python benchmarks/offline.py                          # the groups main, other and raw
    python benchmarks/offline.py asc blf --frames 200000 --files /tmp/inputs
    python benchmarks/offline.py memory                   # peak memory at two sizes

Every figure is of a whole process, with the file in the page cache. Each count is checked, so that a wrong answer
cannot be a fast one. The peers need tshark, can-utils, and git with this project's history.
"""

import argparse
import compileall
import json
import os
import platform
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
CANPROOF = [sys.executable, "-m", "analyzer"]
#: The release that `audit` is compared with, as no other program does that work.
RELEASE = "cb487b9"
#: The number of frames in a tile of inputs.py. Importing that would add NumPy to each child's peak memory.
TILE = 20_000
#: Where asammdf is installed, python-can takes a second to import it. The peers are spared that.
PYTHON_PEER = 'import sys; sys.modules["asammdf"] = None\n'
LOGCONVERT = [sys.executable, "-c", PYTHON_PEER + "from can.logconvert import main; main()"]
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
CANTOOLS = """
import can, cantools, sys
database = cantools.database.load_file(sys.argv[2])
for message in can.LogReader(sys.argv[1]):
    signals = database.decode_message(message.arbitration_id, message.data, force_extended_id=message.is_extended_id)
    print(message.timestamp, message.arbitration_id, message.data.hex(), signals, sep=",")
"""


class Run(NamedTuple):
    seconds: float
    #: Peak resident memory.
    megabytes: float


class Bench:
    """Runs programs on the files in `folder`. What they write goes to `scratch`."""

    def __init__(self, folder: Path, scratch: Path, runs: int, cpu: bool) -> None:
        self.folder, self.scratch, self.runs, self.cpu = folder, scratch, runs, cpu
        self.printed = scratch / "printed"

    def file(self, name: str, frames: int) -> Path:
        path, draft = self.folder / f"{frames}-{name}", self.folder / f"draft-{os.getpid()}-{name}"
        if not path.exists():
            self.once([sys.executable, ROOT / "benchmarks" / "inputs.py", name, frames, draft])
            draft.replace(path)
        return path

    def once(self, command: list[object], source: Path = ROOT, status: int = 0) -> Run:
        """`source` is the folder that canproof is imported from."""
        environment = os.environ | {"PYTHONPATH": str(source)}
        with self.printed.open("wb") as output, tempfile.TemporaryFile() as errors:
            start = time.perf_counter()
            words = list(map(str, command))
            child = subprocess.Popen(words, stdout=output, stderr=errors, cwd=source, env=environment)
            _, ending, usage = os.wait4(child.pid, 0)
            seconds, child.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(ending)
            if child.returncode != status:
                errors.seek(0)
                sys.exit(f"failed: {' '.join(words)}\n{errors.read().decode(errors='replace')[-2000:]}")
        megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        return Run(usage.ru_utime + usage.ru_stime if self.cpu else seconds, megabytes)

    def best(self, command: list[object], source: Path = ROOT, status: int = 0) -> Run:
        results = [self.once(command, source, status) for _ in range(self.runs)]
        return Run(min(run.seconds for run in results), max(run.megabytes for run in results))

    def printing(self, command: list[object], lines: int, mark: bytes = b"\n") -> Run:
        """Checks how many of the printed lines have `mark`."""
        result = self.best(command)
        with self.printed.open("rb") as file:
            require(f"lines from {command}", sum(mark in line for line in file), lines)
        return result

    def totals(self) -> dict[str, int]:
        """From the report of `stats`. Reading a large one whole would add to the peak memory of each later child."""
        with self.printed.open() as file:
            return json.JSONDecoder().raw_decode(file.read(1 << 20).partition('"totals":')[2].lstrip())[0]

    def require_frames(self, path: Path, frames: int) -> None:
        self.once([*CANPROOF, "stats", path, "--json", "-"])
        require(f"frames in {path.name}", self.totals()["frames"], frames)

    def release(self) -> Path:
        folder = self.scratch / RELEASE
        if not folder.exists():
            folder.mkdir()
            self.once(["git", "archive", RELEASE, "analyzer", "dissectors", "-o", folder / "release.tar"])
            self.once(["tar", "-xf", "release.tar"], folder)
            compileall.compile_dir(folder, quiet=1)
        return folder


def require(what: str, found: object, expected: object) -> None:
    if found != expected:
        sys.exit(f"wrong {what}: {found}, not {expected}")


def stats(name: str, bench: Bench, frames: int, framing: str | None = None) -> Run:
    """With `framing` the file is noise, which must be found to be faulty."""
    options = ["--framing", framing] if framing else []
    result = bench.best([*CANPROOF, "stats", bench.file(name, frames), "--json", "-", *options])
    totals = bench.totals()
    require(f"faults in {name}", totals["faults"] > 0, bool(framing))
    if not framing:
        require(f"frames in {name}", totals["frames"], frames)
    return result


def damaged_stats(bench: Bench, frames: int) -> Run:
    result = bench.best([*CANPROOF, "stats", bench.file("damaged.log", frames), "--json", "-"])
    totals = bench.totals()
    require("frames and faults", (totals["frames"], totals["faults"]), (frames, frames // 1000))
    return result


def decode(name: str, options: list[str], bench: Bench, frames: int) -> Run:
    return bench.printing([*CANPROOF, "decode", bench.file(name, frames), *options], frames, b" can0 ")


def decode_signals(bench: Bench, frames: int) -> Run:
    files = bench.file("signals.log", frames), "--dbc", bench.file("signals.dbc", 0)
    return bench.printing([*CANPROOF, "decode", *files, "--format", "csv"], frames, b", State")


def convert(ending: str, bench: Bench, frames: int, program: list[str] | None = None) -> Run:
    output = bench.scratch / f"converted.{ending}"
    result = bench.best([*(program or [*CANPROOF, "convert"]), bench.file("mixed.log", frames), output])
    bench.require_frames(output, frames)
    output.unlink()
    return result


def audit(name: str, bench: Bench, frames: int, released: bool = False) -> Run:
    command = [*CANPROOF, "audit", bench.file(name, frames), "--json", "-"]
    result = bench.best(command, bench.release() if released else ROOT, status=1)
    report, lost = json.loads(bench.printed.read_text()), frames // 1000
    found = (
        sum(way["paired"] for way in report["ways"].values()),
        report["counts"]["lost"],
        len(report["findings"]),
    )
    require(f"numbers of paired frames, lost ones and findings in {name}", found, (frames - lost, lost, lost))
    return result


def replay(bench: Bench, frames: int) -> Run:
    """Into a socket on loopback that counts the bytes, with next to no pauses."""

    def drain(server: socket.socket) -> int:
        with server.accept()[0] as connection:
            return sum(map(len, iter(partial(connection.recv, 1 << 16), b"")))

    path = bench.file("classic.log", frames)
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as pool:
        server.settimeout(60 + frames / 10_000)
        received, host = pool.submit(drain, server), f"tcp://127.0.0.1:{server.getsockname()[1]}"
        try:
            result = bench.once(
                [*CANPROOF, "replay", path, "--host", host, "--framing", "standard", "--speed", 1e6]
            )
        finally:
            socket.create_connection(server.getsockname()).close()  # ends the wait if replay never connected
        require("number of bytes replayed", received.result(), 13 * frames)
    return result


def python_peer(program: str, name: str, bench: Bench, frames: int) -> Run:
    return bench.best([sys.executable, "-c", PYTHON_PEER + program, bench.file(name, frames), frames])


def cantools(bench: Bench, frames: int) -> Run:
    files = bench.file("signals.log", frames), bench.file("signals.dbc", 0)
    return bench.printing([sys.executable, "-c", PYTHON_PEER + CANTOOLS, *files], frames, b"State")


def tshark(bench: Bench, frames: int) -> Run:
    fields = [f"-e{name}" for name in ("frame.time_epoch", "can.id", "data.data")]
    return bench.printing(
        ["tshark", "-nr", bench.file("socketcan.pcap", frames), "-Tfields", *fields], frames
    )


def log2asc(bench: Bench, frames: int) -> Run:
    return bench.printing(["log2asc", "-I", bench.file("classic.log", frames), "can0"], frames, b" Rx ")


Work = Callable[[Bench, int], Run]
#: Name -> the peer in words, and its work.
PEERS: dict[str, tuple[str, Work]] = {
    **{
        name: ("`can.LogReader`", partial(python_peer, LOG_READER, name))
        for name in ("mixed.asc", "vector.asc", "mixed.trc", "mixed.blf", "classic.csv")
    },
    "candump": ("`can.LogReader`, candump log", partial(python_peer, LOG_READER, "classic.log")),
    "seeedstudio": ("the seeedstudio parser", partial(python_peer, SEEEDSTUDIO, "variable.bin")),
    "cantools": ("`can.LogReader` and cantools", cantools),
    **{
        f"to-{ending}": ("`can.logconvert`", partial(convert, ending, program=LOGCONVERT))
        for ending in ("asc", "blf")
    },
    **{
        name: (f"canproof {RELEASE}", partial(audit, name, released=True))
        for name in ("adapter.pcapng", "standard.pcapng")
    },
    "tshark": ("`tshark -T fields`", tshark),
    "log2asc": ("`log2asc`", log2asc),
}


class Row(NamedTuple):
    title: str
    work: Work
    peer: str
    #: How many times as fast as the peer it must be.
    target: int
    #: canproof gets so many times the frames, and the peer's time is multiplied by as much.
    scale: int = 1


MAIN = {
    "asc": Row("`stats`, ASC", partial(stats, "mixed.asc"), "mixed.asc", 6),
    "trc": Row("`stats`, TRC", partial(stats, "mixed.trc"), "mixed.trc", 4),
    "blf": Row("`stats`, BLF", partial(stats, "mixed.blf"), "mixed.blf", 4),
    "csv": Row("`stats`, python-can's CSV", partial(stats, "classic.csv"), "classic.csv", 3),
    "reads": Row(
        "`stats`, recording with reads of 1 to 32 bytes", partial(stats, "reads.pcapng"), "seeedstudio", 4
    ),
    "dbc": Row("`decode --dbc --format csv`", decode_signals, "cantools", 5),
    "to-asc": Row("`convert`, candump log to ASC", partial(convert, "asc"), "to-asc", 3),
    "to-blf": Row("`convert`, candump log to BLF", partial(convert, "blf"), "to-blf", 3),
    "audit-adapter": Row("`audit`, the adapter", partial(audit, "adapter.pcapng"), "adapter.pcapng", 10),
    "audit-standard": Row("`audit`, standard mode", partial(audit, "standard.pcapng"), "standard.pcapng", 10),
}
OTHER = {
    "candump": Row("`stats`, candump log", partial(stats, "classic.log"), "candump", 10),
    "vector": Row("`stats`, ASC as CANoe writes it", partial(stats, "vector.asc"), "vector.asc", 6),
    "damaged": Row("`stats`, candump log, 1 line in 1000 damaged", damaged_stats, "candump", 1),
    "screen": Row("`stats`, candump's screen format", partial(stats, "screen.txt"), "candump", 1),
    "terminal": Row("`stats`, a terminal's hex log", partial(stats, "terminal.txt"), "candump", 1),
    **{
        name.partition(".")[0]: Row(f"`stats`, {title}", partial(stats, name), "candump", 1)
        for name, title in {
            "canhacker.trc": "CANHacker",
            "busmaster.log": "BusMaster",
            "savvycan.csv": "SavvyCAN's CSV",
            "zlg.csv": "ZLG's CSV",
            "script-frames.txt": "a script's log of frames",
            "script-bytes.txt": "a script's log of hex bytes",
            "script-escapes.txt": "a script's log of Python bytes",
            "pasted.txt": "pasted hex",
        }.items()
    },
    "tcp": Row("`stats`, TCP capture", partial(stats, "tcp.pcap"), "candump", 1),
    "connections": Row(
        "`stats`, TCP, 100 frames a connection", partial(stats, "connections.pcap"), "candump", 1
    ),
    "usb": Row("`stats`, USB capture", partial(stats, "usb.pcap"), "candump", 1),
    **{
        mode: Row(f"`stats`, recording in {mode} mode", partial(stats, f"{mode}.pcapng"), "candump", 1)
        for mode in ("header-tail", "transparent", "transparent-id")
    },
    "table": Row("`decode`, candump log", partial(decode, "classic.log", []), "log2asc", 1),
    "pcap": Row(
        "`decode --format candump`, pcap", partial(decode, "socketcan.pcap", ["-fcandump"]), "tshark", 8
    ),
}
RAW = {
    name: Row(
        f"`stats`, raw {name}, 10 times the frames", partial(stats, f"{name}.bin"), "seeedstudio", 50, 10
    )
    for name in ("variable", "fixed", "standard")
}
#: These have no peer. Each runs at two sizes, and its peak memory may grow by `FLAT` at most.
MEMORY: dict[str, tuple[str, Work]] = {
    "memory-stats": ("`stats`, candump log", partial(stats, "mixed.log")),
    "memory-blf": ("`stats`, BLF", partial(stats, "mixed.blf")),
    "memory-reads": ("`stats`, recording of small reads", partial(stats, "reads.pcapng")),
    "memory-convert": ("`convert`, candump log to BLF", partial(convert, "blf")),
    "memory-audit": ("`audit`, standard mode", partial(audit, "standard.pcapng")),
    "memory-replay": ("`replay`, candump log to TCP", replay),
}
NOISE: dict[str, tuple[str, Work]] = {
    f"{name}-{framing}": (f"`stats`, {words} as `{framing}`", partial(stats, f"{name}.bin", framing=framing))
    for name, words in (("noise", "noise"), ("aa", "only `AA`"))
    for framing in ("usbcan", "standard")
}
FLAT = 1.3
GROUPS = {"main": MAIN, "other": OTHER, "raw": RAW, "memory": MEMORY, "noise": NOISE}


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def against_peers(bench: Bench, rows: list[Row], frames: int, reuse: bool) -> bool:
    """Returns whether every target is met."""
    print(f"\n{frames:,} frames\n")
    print_row("Work", "Seconds", "Peak MB", "Peer", "Peer's seconds", "Times as fast", "Target")
    print_row(*["---"] * 7)
    measured, met = set(), True
    for row in rows:
        ours, (peer, work) = row.work(bench, frames * row.scale), PEERS[row.peer]
        kept = bench.folder / f"{frames}-{row.peer}.{'cpu' if bench.cpu else 'wall'}"
        if not (kept in measured or (reuse and kept.exists())):
            kept.write_text(str(work(bench, frames).seconds))
            measured.add(kept)
        seconds = float(kept.read_text()) * row.scale
        ratio = seconds / ours.seconds
        met &= ratio >= row.target
        target = row.target if ratio >= row.target else f"{row.target}, **missed**"
        print_row(row.title, *figures(ours), peer, f"{seconds:.2f}", f"{ratio:.1f}", target)
    return met


def at_two_sizes(bench: Bench, rows: list[tuple[str, Work]], frames: int) -> bool:
    """Returns whether memory is flat."""
    print()
    print_row(
        "Work", f"Seconds for {frames:,}", "Peak MB", f"Seconds for {10 * frames:,}", "Peak MB", "Growth"
    )
    print_row(*["---"] * 6)
    met = True
    for title, work in rows:
        small, large = work(bench, frames), work(bench, 10 * frames)
        growth = large.megabytes / small.megabytes
        met &= growth <= FLAT
        verdict = "" if growth <= FLAT else ", **not flat**"
        print_row(title, *figures(small), *figures(large), f"{growth:.2f}{verdict}")
    return met


def figures(run: Run) -> tuple[str, str]:
    return f"{run.seconds:.2f}", f"{run.megabytes:.0f}"


def arguments() -> argparse.Namespace:
    listed = "\n".join(f"{group}: {' '.join(rows)}" for group, rows in GROUPS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=listed, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", default=["main", "other", "raw"], help="rows or groups, or all")
    parser.add_argument("--frames", type=int, default=10**6, help=f"a multiple of {TILE}; default 1000000")
    parser.add_argument("--runs", type=int, default=1, help="take the best of so many; default 1")
    parser.add_argument("--files", type=Path, help="keep the input files in this folder, and use them again")
    parser.add_argument(
        "--reuse-peers", action="store_true", help="take the peers' times from the last run there"
    )
    parser.add_argument(
        "--cpu", action="store_true", help="processor time, not wall time: for a busy machine"
    )
    given = parser.parse_args()
    if given.frames <= 0 or given.frames % TILE or given.runs < 1:
        parser.error(f"--frames must be a multiple of {TILE}, and --runs at least 1")
    if unknown := set(given.rows).difference(["all"], GROUPS, *GROUPS.values()):
        parser.error(f"no such row: {', '.join(unknown)}\n{listed}")
    return given


def main() -> None:
    given = arguments()

    def chosen(*groups: str) -> list:
        return [row for g in groups for name, row in GROUPS[g].items() if {"all", g, name} & set(given.rows)]

    for package in ("analyzer", "dissectors"):  # as pip does, except in an editable install
        compileall.compile_dir(ROOT / package, quiet=1)
    versions = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "Typer", "python-can", "cantools"))
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, {versions}")
    print(f"{'Processor' if given.cpu else 'Wall'} time; load average {os.getloadavg()[0]:.1f} at the start")
    with tempfile.TemporaryDirectory() as scratch:
        folder = (given.files or Path(scratch)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        bench, met = Bench(folder, Path(scratch), given.runs, given.cpu), True
        if rows := chosen("main", "other", "raw"):
            met &= against_peers(bench, rows, given.frames, given.reuse_peers)
        if rows := chosen("memory", "noise"):
            met &= at_two_sizes(bench, rows, given.frames)
        print(
            f"\n`canproof --help` takes {bench.best([*CANPROOF, '--help']).seconds:.2f} s; the target is 0.3 s."
        )
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
