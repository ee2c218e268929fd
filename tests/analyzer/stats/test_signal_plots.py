"""The plots of ``stats --dbc --html``."""

import io
import re
import struct
import subprocess
import sys

import numpy as np
import pytest

from analyzer.offline import Log
from analyzer.output.signals import Signals
from analyzer.stats import signal_history
from analyzer.stats.signal_history import SignalHistory
from analyzer.stats.signal_plots import HEIGHT, signal_section
from analyzer.stats.timeline import Extremes
from dissectors import Frame
from tests.offline_support import candump_log

DBC = """VERSION ""
BU_: ECU
BO_ 256 Motor: 8 ECU
 SG_ speed : 0|16@1+ (0.5,0) [0|8000] "<b>rpm" Vector__XXX
 SG_ gear : 16|8@1+ (1,0) [0|0] "" Vector__XXX
BO_ 257 Real: 8 ECU
 SG_ level : 0|64@1- (1,0) [0|0] "" Vector__XXX
BO_ 2564423934 Engine: 1 ECU
 SG_ heat : 0|8@1+ (1,-40) [0|0] "C" Vector__XXX
VAL_ 256 gear 3 "<third>" ;
SIG_VALTYPE_ 257 level : 2;
"""


@pytest.fixture
def database(tmp_path):
    (tmp_path / "car.dbc").write_text(DBC)
    return tmp_path / "car.dbc"


def history_of(database, text):
    history = SignalHistory(Signals([database]))
    for block in Log(io.BytesIO(text.encode())).blocks():
        history.add(block)
    return history


def test_each_bin_has_the_extremes_of_its_values_in_whatever_order_they_came():
    chance, extremes = np.random.default_rng(1), Extremes(2.0**-15)
    places, values = 1.7e9 + chance.uniform(0, 900, 5000), chance.normal(size=5000)
    places[:4000].sort()
    for part in np.split(np.arange(5000), 50):
        extremes.add(places[part], values[part])
    middles, lows, highs = extremes.filled()
    bins = [values[abs(places - middle) <= extremes.width / 2] for middle in middles]
    assert 256 <= len(bins) <= 512 and sum(map(len, bins)) == 5000
    assert (lows.tolist(), highs.tolist()) == (list(map(min, bins)), list(map(max, bins)))


def test_the_page_shows_a_spike_of_one_frame_with_unit_and_range(database, tmp_path):
    frames = [Frame(0x100, struct.pack("<HB", 20_000 if n == 15_000 else 2000, 3)) for n in range(30_000)]
    (tmp_path / "log").write_text(candump_log(frames))
    command = [sys.executable, "-m", "analyzer", "stats", "log", "--dbc", database, "--html", "page.html"]
    subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert (
        "1000 to 10000 &lt;b&gt;rpm in 30,000 frames; outside the database&#39;s range of 0 to 8000" in page
    )
    assert "&lt;third&gt;" in page and "<b>" not in page and len(page) < 100_000
    outline = re.search(r'<use href="#axis" y="90"/><path d="([^"]*)', page)[1]
    [spike] = [float(x) for x, y in re.findall(r"([\d.]+),([\d.]+)", outline) if float(y) < HEIGHT / 2]
    assert spike == pytest.approx(450, abs=3)


def test_senders_and_channels_have_curves_of_their_own(database, monkeypatch):
    lines = ["can0 18DA0001#32", "can0 18DA0002#3C", "can1 18DA0001#46"]
    curves = history_of(database, "".join(f"{line}\n" for line in lines)).curves
    assert [curve.extremes.filled()[1].tolist() for curve in curves] == [[10], [20], [30]]
    monkeypatch.setattr(signal_history, "MAX_CURVES", 2)
    history = history_of(database, "".join(f"{line}\n" for line in lines))
    assert (len(history.curves), history.left_out, history.timed) == (2, 1, False)


@pytest.mark.parametrize(
    "values", [[0], [1e308, -1e308], [5e-324, 0], [1e15, 1e15 + 1], [np.nan, np.inf, -0.25]]
)
def test_any_float_can_be_drawn(database, values):
    history = history_of(database, candump_log(Frame(0x101, struct.pack("<d", value)) for value in values))
    [[plot]] = signal_section(history, 1_700_000_000, 0.0025).messages.values()
    heights = [float(y) for y in re.findall(r",([^ Z]+)", plot.outline)]
    assert heights and all(0 <= y <= HEIGHT for y in heights)
    assert history.left_out == np.count_nonzero(~np.isfinite(values))
