"""Times whole runs of ``canproof check-driver``, and shows that each driver gets the verdict that it should.

python benchmarks/drivers.py [NAME...]      only the drivers with one of these words in their name
"""

import json
import shlex
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.analyzer.drivers import toy_driver

DEVICES = {
    "usbcan-variable": "usbcan",
    "usbcan-fixed": "usbcan",
    "standard": "canet",
    "standard-fd": "can315",
}


def toy(framing, *traits):
    program = shlex.join([sys.executable, "-S", toy_driver.__file__])
    return [DEVICES[framing], "--command", f"{program} {framing} {{host}} {' '.join(traits)}"]


def drivers():
    """Each one's name, its arguments and the exit status that it should get. The framings take turns at the bugs."""
    for device in ("usbcan", "can316", "can315", "canet"):
        yield f"interface canproof, {device}", [device, "--interface", "canproof"], 0
    yield "interface seeedstudio", ["usbcan", "--interface", "seeedstudio"], 1
    for framing in DEVICES:
        yield f"sound, {framing}", toy(framing), 0
    for number, (bug, (framings, _)) in enumerate(toy_driver.BUGS.items()):
        framing = framings[number % len(framings)]
        yield f"bug {bug}, {framing}", toy(framing, bug), 1


def main():
    wrong = 0
    for name, arguments, expected in drivers():
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        command = [sys.executable, "-m", "analyzer", "check-driver", *arguments, "--json", "-"]
        start = time.perf_counter()
        done = subprocess.run(command, capture_output=True)
        seconds = time.perf_counter() - start
        counts = ", ".join(f"{n} {verdict}" for verdict, n in json.loads(done.stdout)["counts"].items() if n)
        wrong += done.returncode != expected
        remark = "" if done.returncode == expected else f"  EXIT {done.returncode}, NOT {expected}"
        print(f"{name:50}{seconds:6.1f} s  {counts}{remark}", flush=True)
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
