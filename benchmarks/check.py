"""Times `canproof check` on the built-in emulators while another process keeps a core busy.

python benchmarks/check.py [--runs 20] [usbcan can316 all]
"""

import argparse
import subprocess
import sys
import time


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("devices", nargs="*", default=["usbcan", "can316", "all"])
    arguments = parser.parse_args()
    print("| `canproof check` | Runs that passed | Median | Slowest |\n|---|---|---|---|")
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            for device in arguments.devices:
                times, passed = [], 0
                for _ in range(arguments.runs):
                    start = time.perf_counter()
                    command = [
                        sys.executable,
                        "-m",
                        "analyzer",
                        "check",
                        *([] if device == "all" else [device]),
                    ]
                    done = subprocess.run(command, capture_output=True, text=True)
                    times.append(time.perf_counter() - start)
                    passed += done.returncode == 0
                    if done.returncode:
                        print(done.stdout, done.stderr, file=sys.stderr)
                times.sort()
                row = f"| {device} | {passed} of {len(times)} | {times[len(times) // 2]:.1f} s | {times[-1]:.1f} s |"
                print(row, flush=True)
        finally:
            busy.kill()


if __name__ == "__main__":
    main()
