"""``canproof identify``."""

import json
import subprocess
import sys
import threading
import tomllib
from pathlib import Path

import pytest

from analyzer.emulator import Emulator
from analyzer.identify.identification import identify
from analyzer.links import open_can
from dissectors import Frame
from tests.bench import check, on
from tests.identifying import mistakes
from tests.live_support import Pty
from tests.support import canproof

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells the speed of a pty")


@pytest.mark.parametrize("seed", [0, 1, 4, 7, 10, 17, 31, 44])
def test_a_random_unit_without_at_mode_is_told(seed):
    assert mistakes(seed)[0] == []


def test_its_bench_file_passes_check_and_the_unit_is_as_it_was(tmp_path):
    values = {
        "mode": "header-tail",
        "header": 2,
        "tail": 3,
        "can_id": 0x123,
        "baud": 9600,
        "bitrate": 250_000,
    }
    bench = tmp_path / "bench.toml"
    with Emulator("can316", values | {"packet_length": 600}, check_rates=True) as unit:
        before = unit.settings
        done = canproof("identify", *on(unit), "--json", "-", "-o", bench)
        found = json.loads(done.stdout)
        assert (found["format"], found["device"], found["at"], found["unknown"]) == (1, "can316", True, [])
        assert found["settings"].items() >= (values | {"packet_length": 600}).items()
        assert tomllib.loads(bench.read_text())["host"] == unit.host
        assert unit.settings == before == unit._unit.saved.as_json()
        assert check(tmp_path, "--bench", bench, "--only", "header-tail/*length*")[0].returncode == 0
        assert "--force" in canproof("identify", *on(unit), "-o", bench).stderr


def test_nothing_is_written_to_the_host_port_at_a_wrong_baud_rate():
    with Emulator("can316", {"baud": 19_200}, check_rates=True) as unit:
        written, take = [], unit._side._received
        unit._side._received = lambda data: written.append(data) or take(data)
        assert identify(unit.host, unit.can, {}, {}).settings["baud"] == 19_200
    assert written and not any(set(data) <= {0x80, 0xF8} for data in written)  # the emulator's garbage


def test_a_rate_that_makes_no_difference_is_not_claimed():
    with Emulator("usbcan", {"format": "fixed"}) as unit:
        found = identify(unit.host, unit.can, {}, {})
    assert (found.device, found.settings) == ("usbcan", {"format": "fixed"})
    assert {"bitrate", "baud"} <= set(found.unknown)


def test_a_filter_list_is_found_by_trying_every_standard_id():
    values = {"mode": "transparent-id", "id_offset": 3, "filter": "list", "filter_ids": ["321"]}
    with Emulator("can316", values, variants=["no-at-mode"]) as unit:
        found = identify(unit.host, unit.can, {}, {"bitrate": "1M", "baud": 230_400})
    assert found.settings.items() >= {"filter": "list", "id_offset": 3, "direction": "both"}.items()
    assert "filter_ids" in found.unknown


def test_other_nodes_are_not_sent_every_id():
    with Emulator("can316", {"filter": "list", "filter_ids": ["321"]}) as unit, open_can(unit.can) as other:
        found = identify(unit.host, unit.can, {}, {"bitrate": "1M", "baud": 115_200}, shared=True)
        heard = {frame.id for frame in iter(lambda: other.receive(0.1), None)}
    assert found.settings["filter"] == "list"  # from AT
    assert 0 < len(heard) < 10


def test_a_network_unit_is_a_can315_if_it_answers_at():
    with Emulator("can315", {"mode": "standard", "socket_a": "udp-server"}) as unit:
        found = identify(unit.host, unit.can, {}, {"at_port": unit.settings["at_port"]})
    assert (found.device, found.settings["socket_a"], found.remarks) == ("can315", "udp-server", [])


def test_a_bus_with_other_nodes_is_refused_before_anything_is_sent():
    with Emulator("usbcan") as unit, open_can(unit.can) as other, Pty() as port:
        stop = threading.Event()

        def talk():
            while not stop.wait(0.05):
                other.send(Frame(0x6E1))

        chatter = threading.Thread(target=talk)
        chatter.start()
        done = canproof("identify", "--host", port.name, "--can", unit.can)
        stop.set()
        chatter.join()
        assert (other.receive(0), port.read()) == (None, b"")
    assert (done.returncode, "other nodes are sending on the bus (ID 6E1)" in done.stderr) == (3, True)


@pytest.mark.parametrize("interface", ["pcan", "slcan-canable2"])
def test_on_a_bus_that_needs_acknowledgements(interface):
    values = {"bitrate": 125_000, "fd": True, "brs": True, "data_bitrate": 5_000_000, "can_id": 0x123}
    bench = json.dumps({"interface": interface, "device": "can316", "settings": values})
    command = [sys.executable, "-m", "tests.stand_ins", bench, "identify", "--json", "-"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[3])
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert (found["settings"].items() >= values.items(), found["remarks"]) == (True, [])
