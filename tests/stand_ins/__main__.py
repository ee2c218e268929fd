"""Runs a canproof command on a bench of two nodes: a stand-in interface and an emulated unit.

    python -m tests.stand_ins '{"interface": "pcan", "device": "can316"}' check can316

The command gets ``--host`` and ``--can``. Further keys: the unit's `settings`, `faults` and `restart_time`, and
`link`, the attributes of the interface. Without a `device` the interface is alone on the bus.
"""

import json
import sys

import pytest

from analyzer.cli.main import main
from tests.stand_ins import STAND_INS
from tests.stand_ins.bus import Bus, Unit

bench, bus = json.loads(sys.argv.pop(1)), Bus()
interface = STAND_INS[bench["interface"]](bus)
interface.install(pytest.MonkeyPatch())
sys.argv += ["--can", interface.name]
if "device" in bench:
    unit = Unit(bus, bench["device"], bench.get("settings"), faults=bench.get("faults", ()))
    unit.restart_time = bench.get("restart_time", 0.0)
    unit.emulator.__enter__()
    sys.argv += ["--host", unit.emulator.host]
    sys.argv += ["--set", f"at_port={unit.emulator.settings['at_port']}"] if unit.emulator.at else []
    if bench["interface"] == "socketcan":  # as its user would have brought it up
        interface.bitrate, interface.data_bitrate, interface.fd = unit.bitrate, unit.data_bitrate, unit.fd
vars(interface).update(bench.get("link", {}))
main()
