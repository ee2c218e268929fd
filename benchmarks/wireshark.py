"""The plugin beside tshark's built-in SocketCAN dissector, on the same frames.

    python benchmarks/wireshark.py [--frames N] [--rounds N]

Times are the processor's, of the whole tshark process. Each round runs every case once, and the best round counts.
"""

import argparse
import os
import random
import struct
import subprocess
import tempfile
import time
from pathlib import Path

from analyzer.formats.recording import RecordingWriter
from analyzer.wireshark.install import generate
from dissectors import Frame
from dissectors.streams.standard import encode_record
from dissectors.streams.usbcan import encode_fixed, encode_variable

TARGET = 0.3
ENCODERS = {
    "usbcan-variable": encode_variable,
    "usbcan-fixed": encode_fixed,
    "standard": lambda frame: encode_record(frame, fd=False),
}
FRAMES_A_PACKET = (1, 10)
OUTPUTS = {
    "packet list": [],
    "-Y can.id==N": ["-Y", "can.id == 0x100"],
    "-T fields": ["-T", "fields", "-e", "can.id"],
}


def traffic(count):
    """Eight data bytes under 200 IDs, half of them extended."""
    rng = random.Random(1)
    ids = [(0x100 + n, False) for n in range(100)] + [(rng.randrange(1 << 29), True) for _ in range(100)]
    return [Frame(i, rng.randbytes(8), extended=extended) for i, extended in rng.choices(ids, k=count)]


def write_socketcan(path, frames):
    with path.open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 227))
        for n, frame in enumerate(frames):
            file.write(struct.pack("<4I", *divmod(n * 1000, 10**6), 16, 16))
            file.write(struct.pack(">IB3x", frame.socketcan_id, 8) + frame.data)
    return path


def write_host(path, frames, framing, together):
    with path.open("wb") as file:
        writer = RecordingWriter(file)
        writer.settings(0, None, framing, {})
        for n in range(0, len(frames), together):
            writer.host(n / 1000, b"".join(map(ENCODERS[framing], frames[n : n + together])), sent=False)
    return path


def tshark(home, *arguments, output=subprocess.DEVNULL):
    environment = {**os.environ, "HOME": str(home), "APPDATA": str(home)}  # no installed plugin, no settings
    command = ["tshark", "-n", *arguments]
    return subprocess.run(
        command, stdout=output, stderr=subprocess.DEVNULL, env=environment, check=True
    ).stdout


def clock():
    """Seconds of computing by child processes; on Windows, which does not count them, of the wall clock."""
    return time.perf_counter() if os.name == "nt" else sum(os.times()[2:4])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--frames", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, frames = Path(name), traffic(options.frames)
        load = ["-X", f"lua_script:{generate(folder / 'plugin')[0]}"]
        cases = {"built-in SocketCAN": ["-r", write_socketcan(folder / "can.pcap", frames)]}
        for framing in ENCODERS:
            for together in FRAMES_A_PACKET:
                path = write_host(folder / f"{framing}-{together}.pcapng", frames, framing, together)
                cases[f"{framing}, {together} a packet"] = [*load, "-r", path]
        for case, arguments in cases.items():
            printed = tshark(folder, *arguments, *OUTPUTS["-T fields"], output=subprocess.PIPE)
            if [int(word, 0) for word in printed.replace(b",", b" ").split()] != [
                frame.id for frame in frames
            ]:
                raise SystemExit(f"{case}: tshark does not find the frames that were written")
        best = {}
        for _ in range(options.rounds):
            for output, extra in OUTPUTS.items():
                for case, arguments in cases.items():
                    start = clock()
                    tshark(folder, *arguments, *extra)
                    best[case, output] = min(clock() - start, best.get((case, output), 1e9))
        print(tshark(folder, "-v", output=subprocess.PIPE).decode().splitlines()[0])
    print(f"{options.frames} frames; frames a second, and the share of the built-in rate (target {TARGET})\n")
    print("| Capture | " + " | ".join(OUTPUTS) + " |\n" + "|---" * (1 + len(OUTPUTS)) + "|")
    for case in cases:
        rates = [
            (options.frames / best[case, o], best["built-in SocketCAN", o] / best[case, o]) for o in OUTPUTS
        ]
        cells = [f"{rate:,.0f} ({share:.2f}{', a miss' * (share < TARGET)})" for rate, share in rates]
        print(f"| {case} | " + " | ".join(cells) + " |")


if __name__ == "__main__":
    main()
