"""Start times, zones, day order, differences, and time that runs backward."""

import subprocess
import sys
from datetime import UTC, datetime

import can
import pytest

from analyzer.formats import source
from tests.offline_support import FILES, Result

CASES = FILES / "cases"
ROW = "[TX] - AA C2 23 01 11 22 55\n"
TWO_BUSES = (
    "(1700000010.000120) can0 123#01\n(1700000009.999100) can1 456#02\n(1700000010.010000) can0 123#03\n"
)


def convert(folder, text, name):
    (folder / "in.log").write_text(text)
    command = [sys.executable, "-m", "analyzer", "convert", "in.log", name]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    "name", ["blf-start-time-zone.blf", "trc-start-time-zone.trc", "asc-txrq.asc", "busmaster.log"]
)
def test_a_start_is_wall_clock_time(any_zone, name):
    first = datetime.fromtimestamp(Result(CASES / name).records[0].time)
    assert first.replace(microsecond=0) == datetime(2026, 3, 10, 9, 41, 7)


def test_a_zone_in_the_file_is_obeyed(any_zone):
    start = datetime(2026, 3, 10, 8, 41, 7, 250000, UTC).timestamp()
    assert Result(CASES / "iso-time-with-zone.txt").records[0].time == start
    assert Result(FILES / "peak.trc").records[0].time == datetime(2026, 4, 1, 10, 20, 30, 0, UTC).timestamp()


@pytest.mark.parametrize("date", ["Die Mär 10 21:41:07.250 2026", "Tue Mar 10 09:41:07.250 PM 2026"])
def test_asc_dates(date):
    [time] = Result(f"date {date}\n1.0 1 123 Rx d 0\n").column("time")
    assert time == datetime(2026, 3, 10, 21, 41, 8, 250000).timestamp()


@pytest.mark.parametrize("name", ["out.asc", "out.blf"])
def test_convert_keeps_every_time_even_before_the_first(any_zone, tmp_path, name):
    assert convert(tmp_path, TWO_BUSES, name).returncode == 0
    times = Result(TWO_BUSES).column("time")
    assert Result(tmp_path / name).column("time") == pytest.approx(times, abs=1e-6, rel=0)
    theirs = [message.timestamp for message in can.LogReader(tmp_path / name)]
    assert [time - theirs[0] for time in theirs] == pytest.approx([0, -0.00102, 0.00988], abs=2e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(0.000000) can0 123#11\n(99999999999.000000) can0 123#11\n", "BLF cannot hold times"),
        ("base hex timestamps absolute\n1.5 1 123 Rx d 8 11\n", "no frame and no byte could be read"),
    ],
)
def test_a_refused_conversion_leaves_the_output_alone(tmp_path, text, message):
    (tmp_path / "out.blf").write_text("kept")
    done = convert(tmp_path, text, "out.blf")
    assert (done.returncode, message in done.stderr, (tmp_path / "out.blf").read_text()) == (2, True, "kept")


@pytest.mark.parametrize(
    "days",
    [("04/04", "05/04"), ("12/04", "13/04"), ("04/04", "04/05"), ("04/12", "04/13"), ("02/03", "03/03")],
)
def test_one_day_order_for_the_whole_file(days):
    first, second = Result(f"{days[0]}/2026 23:59:59.900 {ROW}{days[1]}/2026 00:00:00.100 {ROW}").column(
        "time"
    )
    assert second - first == pytest.approx(0.2, abs=1e-6)


def test_the_end_of_a_long_file_settles_the_day_order_and_a_pipe_gets_a_notice(tmp_path):
    text = f"12/04/2026 23:59:59.900 {ROW}" * (source.HEAD // 40) + f"13/04/2026 00:00:00.100 {ROW}"
    (tmp_path / "log").write_text(text)
    times = Result(tmp_path / "log").column("time")
    assert times[-1] - times[0] == pytest.approx(0.2, abs=1e-6)
    assert "the dates before it were misread" in Result(text).said


@pytest.mark.parametrize("frame", ["123#11", "123  [1]  11"])
@pytest.mark.parametrize("first", [[], [0]])
@pytest.mark.parametrize("count", [1, 50])
def test_differences_are_added_up(frame, first, count):
    deltas = first + [0.010021, 0.009987, 0.010013, 0.00999] * count
    result = Result("".join(f"({delta:010.6f}) can0 {frame}\n" for delta in deltas))
    assert result.records[-1].time == pytest.approx(sum(deltas))


def test_times_from_the_start_stay_so_where_two_buses_are_out_of_step():
    times = [0, 0.01, 0.00999, 0.02, 0.01999, 0.03]
    result = Result("".join(f"({time:010.6f}) can{n % 2} 123#11\n" for n, time in enumerate(times)))
    assert (result.column("time"), result.said) == (times, "")


@pytest.mark.parametrize("count", [2, 500])
def test_time_that_goes_back_gets_a_notice(count):
    log = "".join(f"({1000 + n}.000000) can0 123#11\n" for n in range(count))
    assert f"time goes back, first from {999 + count}.000000 to 1000.000000" in Result(log * 2).said


def test_canhackers_clock_runs_on_past_the_minute():
    result = Result("Time   ID     DLC Data\n59,990 2A4 1 11\n00,010 2A4 1 11\n")
    assert result.column("time") == pytest.approx([59.99, 60.01])
