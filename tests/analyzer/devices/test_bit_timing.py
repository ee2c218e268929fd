import json

import pytest

from analyzer.devices.bit_timing import ARBITRATION, DATA_PHASE
from dissectors.layers import UsbCanManualTiming
from tests.support import canproof


def test_the_six_rows_of_the_manuals_calculator():
    rows = [line.split() for line in canproof("bit-timing", "1000k").stdout.splitlines()[1:7]]
    assert [(*row[:3], *row[4:]) for row in rows] == [
        ("0", "50", "7", "86.67%", "1000", "0.00%"),
        ("1", "21", "6", "76.67%", "1000", "0.00%"),
        ("1", "22", "5", "80.00%", "1000", "0.00%"),
        ("1", "23", "4", "83.33%", "1000", "0.00%"),
        ("1", "24", "3", "86.67%", "1000", "0.00%"),
        ("2", "13", "4", "75.00%", "1000", "0.00%"),
    ]


def test_all_zero_is_20_mbit_at_two_thirds():
    timing = ARBITRATION.timing(0, 0, 0, 20e6)
    assert (timing.bitrate, round(timing.sample_point, 2)) == (20e6, 66.67)


def test_the_data_phase_keeps_to_its_ranges():
    found = list(DATA_PHASE.choices(5e6, 0))
    assert found
    assert all(t.bs1 <= 15 and t.sjw[-1] <= t.bs2 <= 7 for t in found)


def test_adapter_choices_agree_with_its_command():
    choices = json.loads(
        canproof("bit-timing", "33333", "--device", "usbcan", "--sample-point", 87.5, "--json").stdout
    )
    distances = [abs(choice["sample_point"] - 87.5) for choice in choices["choices"]]
    assert distances[0] == min(distances)
    for choice in choices["choices"]:
        command = UsbCanManualTiming(bs1=choice["bs1"] - 1, bs2=choice["bs2"] - 1, prescaler=choice["brp"])
        assert command.bitrate() == pytest.approx(33333, rel=0.0005)


@pytest.mark.parametrize("arguments", [["fast"], ["500"], ["1M", "--device", "usbcan", "--data"]])
def test_bad_input(arguments):
    done = canproof("bit-timing", *arguments)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
