"""Interrupts `canproof check` at a random moment, and looks at what it left behind.

``python -m tests.interrupting 200`` does so 200 times, four at once.
"""

import json
import random
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from analyzer.devices.settings import spell
from analyzer.emulator import Emulator
from tests.bench import on
from tests.support import CANPROOF

#: Settings that are not the factory's, and the groups of scenarios that change them most.
FOUND = {
    "can316": {"mode": "standard", "can_id": 0x123, "bitrate": 250_000, "packet_length": 600},
    "can315": {"mode": "header-tail", "extended": True, "can_id": 0x1234567, "with_id": True},
    "usbcan": {"format": "fixed", "extended": True},
}
GROUPS = {
    "can316": ["transparent", "modbus", "direction", "at"],
    "can315": ["transparent", "standard", "direction", "at"],
    "usbcan": ["settings", "stored", "filter", "variable"],
}


def interrupted_run(chance, device, folder):
    """What went wrong, or nothing. One to three signals come at up to 2.5 s into the run."""
    with Emulator(device, FOUND[device]) as unit:
        before = unit._unit.settings
        words = ["check", device, *on(unit), "--allow-stored", "--only", chance.choice(GROUPS[device])]
        if device == "usbcan":
            words += [f"--set={spell(key, value)}" for key, value in FOUND[device].items()]
        else:
            words += ["--configure", "at", *([f"--set=at_port={before.at_port}"] if unit.at else [])]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        with subprocess.Popen(
            [*CANPROOF, *words, "--json=report.json"], cwd=folder, text=True, **pipes
        ) as run:
            said = run.stderr.readline()
            time.sleep(chance.uniform(0, 2.5))
            for _ in range(chance.randint(1, 3)):
                run.send_signal(chance.choice([signal.SIGINT, signal.SIGTERM, signal.SIGHUP]))
                time.sleep(chance.uniform(0, 0.3))
            try:
                run.wait(60)
            except subprocess.TimeoutExpired:
                run.kill()
                return f"it hung: {words}"
            said += run.stderr.read()
        time.sleep(0.1)
        problems = {
            f"exit status {run.returncode}": run.returncode not in (0, 130),
            "a traceback": "Traceback" in said,
            "other settings": {unit._unit.settings, unit._unit.saved} != {before} and device != "usbcan",
            "the adapter was left changed": device == "usbcan"
            and (unit._unit.settings != before or unit._unit.listed),
            "the saved settings are still there": list(folder.glob("canproof-*")),
            "no report": not (folder / "report.json").exists(),
        }
    found = [problem for problem, there in problems.items() if there]
    if not found and json.loads((folder / "report.json").read_text())["counts"]["fail"]:
        found.append("a scenario failed")
    return f"{', '.join(found)}: {words}\n{said}" if found else ""


def _one(seed):
    with tempfile.TemporaryDirectory() as folder:
        problem = interrupted_run(random.Random(seed), list(FOUND)[seed % 3], Path(folder))
        report = Path(folder, "report.json")
        return problem, report.exists() and json.loads(report.read_text())["interrupted"]


if __name__ == "__main__":
    with ThreadPoolExecutor(4) as pool:
        runs = list(pool.map(_one, range(int(sys.argv[1]))))
    problems = [problem for problem, _ in runs if problem]
    print(*problems, sep="\n")
    interrupted = sum(early for _, early in runs)
    print(
        f"{len(runs)} runs, {interrupted} interrupted before their end, {len(problems)} left something wrong"
    )
    sys.exit(bool(problems))
