"""Times `canproof check` on the built-in emulators while another process keeps a core busy.

python benchmarks/check.py [--runs 20] [--timing real --jobs 4] [usbcan can316 all]
"""

import argparse
import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack


def run(device, timing):
    """Whether one run passed, how many intermittent differences it saw, and its seconds."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "analyzer", "check", "--timing", timing, "--json", "-"]
    done = subprocess.run(command + ([] if device == "all" else [device]), capture_output=True, text=True)
    seconds = time.perf_counter() - start
    intermittent = sum(result["intermittent"] for result in json.loads(done.stdout)["results"])
    if done.returncode or intermittent:
        print(done.stderr, file=sys.stderr)
    print(f"{device}: exit status {done.returncode} in {seconds:.0f} s", file=sys.stderr, flush=True)
    return done.returncode == 0, intermittent, seconds


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--timing", default="instant")
    parser.add_argument("--jobs", type=int, default=1, help="runs at the same time")
    parser.add_argument("--busy", type=int, default=1, help="cores to keep busy")
    parser.add_argument("devices", nargs="*", default=["usbcan", "can316", "all"])
    arguments = parser.parse_args()
    print("| `canproof check` | Runs that passed | Intermittent | Median | Slowest |\n|---|---|---|---|---|")
    with ExitStack() as stack:
        for _ in range(arguments.busy):
            busy = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            stack.callback(busy.kill)
        pool = stack.enter_context(ThreadPoolExecutor(arguments.jobs))
        for device in arguments.devices:
            runs = pool.map(run, [device] * arguments.runs, [arguments.timing] * arguments.runs)
            passed, intermittent, times = zip(*runs, strict=True)
            median = sorted(times)[len(times) // 2]
            counts = f"{sum(passed)} of {len(times)} | {sum(intermittent)}"
            print(f"| {device} | {counts} | {median:.1f} s | {max(times):.1f} s |", flush=True)


if __name__ == "__main__":
    main()
