"""Runs `identify` on an emulator with random settings and no AT mode, and lists what it got wrong.

``python -m tests.identifying 200`` does so 200 times, eight at once.
"""

import random
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from analyzer.emulator import Emulator
from analyzer.errors import BenchError
from analyzer.identify.identification import identify

SLCAN_RATES = [k * 1000 for k in (10, 20, 50, 100, 125, 250, 500, 1000)]


def random_unit(seed):
    pick = random.Random(seed)
    device = pick.choice(["usbcan", "canet", *["can316", "can315"] * 4])
    values = {"bitrate": pick.choice(SLCAN_RATES), "extended": pick.random() < 0.5}
    if device == "usbcan":
        values |= {
            "format": pick.choice(["fixed", "variable"]),
            "baud": pick.choice([2_000_000, 115_200, 9600]),
        }
    elif device != "canet":
        values |= {key: pick.random() < 0.4 for key in ("fd", "brs", "with_info", "with_id")}
        values |= {
            "mode": pick.choice(["transparent", "transparent-id", "standard", "modbus", "header-tail"]),
            "can_id": pick.randrange(0x2000_0000 if values["extended"] else 0x800),
            "id_offset": pick.randrange(8),
            "id_length": pick.randint(1, 4 if values["extended"] else 2),
            "direction": pick.choice(["both"] * 4 + ["to-can", "to-host"]),
            "filter": pick.choice(["off"] * 4 + ["standard", "extended"]),
        }
        if values["direction"] == "to-can":  # nothing shows other ends then, and each rate costs seconds
            values["bitrate"] = pick.choice([100_000, 500_000])
        else:
            values |= {"header": pick.randrange(256), "tail": pick.randrange(256)}
    if device == "can316":
        values["baud"] = pick.choice([1200, 9600, 19_200, 57_600, 115_200, 230_400])
        values["packet_length"] = pick.randint(512, 1024)
    return device, values


def mistakes(seed):
    """What was said and is not so, or was not said although it shows on the wire; and the seconds taken."""
    device, values = random_unit(seed)
    variants = ["no-at-mode"] if device == "can316" else []
    with Emulator(device, values, variants=variants, check_rates=True) as unit:
        start = time.monotonic()
        try:  # a network unit's AT port is a free one, so ask at a port of ours where nobody answers
            closed = {"at_port": int(unit.host.rpartition(":")[2])} if "://" in unit.host else {}
            found = identify(unit.host, unit.can, {}, closed)
        except BenchError as error:
            return [str(error)], time.monotonic() - start
        truth = unit.settings | closed
    wrong = [f"{key}={value}" for key, value in found.settings.items() if truth[key] != value]
    if found.device != device and not (found.device == "canet" and found.remarks):
        wrong.append(found.device)
    hidden = {"data_bitrate", "packet_length", "can_mode", "filter_mask", "extended", "brs"}
    if truth.get("direction", "both") != "both" or truth.get("mode") == "modbus":
        hidden |= truth.keys() - {"bitrate", "baud"}
    elif truth.get("mode", "standard") != "standard":
        hidden -= {"extended", "brs"}
    return wrong + [f"{key} unknown" for key in found.unknown if key not in hidden], time.monotonic() - start


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]))
    with ProcessPoolExecutor(8) as pool:
        results = list(pool.map(mistakes, seeds))
    for seed, (wrong, taken) in enumerate(results):
        if wrong or taken > 60:
            print(seed, f"{taken:.0f} s", wrong, *random_unit(seed))
    seconds = sorted(taken for _, taken in results)
    right = sum(not wrong for wrong, _ in results)
    print(
        f"{right} of {len(seeds)} right; median {seconds[len(seconds) // 2]:.1f} s, slowest {seconds[-1]:.1f} s"
    )
