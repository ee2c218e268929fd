"""The plugin beside tshark's built-in SocketCAN dissector, on the same frames.

    python benchmarks/wireshark.py [--frames N] [--rounds N]

Times are the processor's, of the whole tshark process. A machine's speed drifts, so each run is set against runs of
the built-in dissector just before and after it, and the median of the rounds counts.
"""

import argparse
import os
import random
import struct
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import median

from scapy.layers.inet import IP, TCP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from analyzer.formats.recording import RecordingWriter
from analyzer.wireshark.install import generate
from dissectors import Frame
from dissectors.framings.standard import encode_record
from dissectors.framings.usbcan import encode_fixed, encode_variable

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
    "-T fields, frame_fields off": ["-T", "fields", "-e", "can.id", "-o", "canproof.frame_fields:false"],
}
#: The least that any Lua dissector must do to show a fixed frame: add its fields and call the CAN dissector.
BARE_LUA = """
local proto = Proto("canproof", "Bare")
proto.prefs.frame_fields = Pref.bool("Fields", true, "")
local can = DissectorTable.get("wtap_encap"):get_dissector(wtap_encaps.SOCKETCAN)
local add, range, fields, wanted = TreeItem.add, Tvb.range, {}, nil
for n = 1, 10 do fields[n] = ProtoField.uint8("canproof.field" .. n, "Field") end
proto.fields = fields
collectgarbage("setpause", 120)
collectgarbage("setstepmul", 1000)
function proto.dissector(tvb, pinfo, tree)
    if wanted == nil then wanted = tree.visible and proto.prefs.frame_fields end
    if wanted then
        local item = add(tree, proto, range(tvb))
        for n = 1, 10 do add(item, fields[n], range(tvb, n, 1)) end
    end
    can:call(ByteArray.new("\\0\\0\\1\\1\\8\\0\\0\\0" .. tvb:raw(10, 8), true):tvb("CAN"), pinfo, tree)
end
"""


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


def write_tcp(path, frames, together):
    size, wire = 13 * together, b"".join(map(ENCODERS["standard"], frames))
    head = Ether(src="02:00:00:00:00:07", dst="02:00:00:00:00:01") / IP(src="192.0.2.7", dst="192.0.2.1")
    starts = range(0, len(wire), size)
    wrpcap(str(path), [head / TCP(sport=8234, seq=at, flags="PA") / wire[at : at + size] for at in starts])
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


def seconds(folder, arguments):
    start = clock()
    tshark(folder, *arguments)
    return clock() - start


def write_cases(folder, frames):
    """tshark's arguments for each case. Insists that the plugin finds the frames that were written."""
    load, cases = ["-X", f"lua_script:{generate(folder / 'plugin')[0]}"], {}
    for framing in ENCODERS:
        for together in FRAMES_A_PACKET:
            path = write_host(folder / f"{framing}-{together}.pcapng", frames, framing, together)
            cases[f"{framing}, {together} a packet"] = [*load, "-r", path]
    path = write_tcp(folder / "tcp.pcap", frames, 10)
    cases["standard on TCP, 10 a packet"] = [*load, "-r", path, "-d", "tcp.port==8234,canproof.standard"]
    for case, arguments in cases.items():
        printed = tshark(folder, *arguments, *OUTPUTS["-T fields"], output=subprocess.PIPE)
        if [int(word, 0) for word in printed.replace(b",", b" ").split()] != [frame.id for frame in frames]:
            raise SystemExit(f"{case}: tshark does not find the frames that were written")
    (folder / "bare.lua").write_text(BARE_LUA)
    bare = ["-X", f"lua_script:{folder / 'bare.lua'}", "-r", folder / "usbcan-fixed-1.pcapng"]
    return {**cases, "Lua that decodes nothing, 1 a packet": bare}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--frames", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, frames = Path(name), traffic(options.frames)
        cases, built_in = write_cases(folder, frames), ["-r", write_socketcan(folder / "can.pcap", frames)]
        times, shares = {output: [] for output in OUTPUTS}, {}
        for _ in range(options.rounds):
            for output, extra in OUTPUTS.items():
                reference = built_in + extra[:4]  # without the plugin's preference
                times[output].append(seconds(folder, reference))
                for case, arguments in cases.items():
                    taken = seconds(folder, arguments + extra)
                    times[output].append(seconds(folder, reference))
                    shares.setdefault((case, output), []).append(sum(times[output][-2:]) / 2 / taken)
        start_up = min(seconds(folder, [*built_in, "-c", "1"]) for _ in range(3))
        print(tshark(folder, "-v", output=subprocess.PIPE).decode().splitlines()[0])
    print(f"{options.frames} frames; every time includes {start_up:.2f} s of start-up; target {TARGET}\n")
    print("| Capture | " + " | ".join(OUTPUTS) + " |\n" + "|---" * (1 + len(OUTPUTS)) + "|")
    rates = [f"{options.frames / median(times[output]):,.0f}" for output in OUTPUTS]
    print("| built-in SocketCAN, frames a second | " + " | ".join(rates) + " |")
    for case in cases:
        row = [round(median(shares[case, output]), 2) for output in OUTPUTS]
        print(f"| {case} | " + " | ".join(f"{n:.2f}{', below' * (n < TARGET)}" for n in row) + " |")


if __name__ == "__main__":
    main()
