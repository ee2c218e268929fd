import pytest

from analyzer.core.clock import DriverClock, now


def test_a_drivers_stamps_keep_their_spacing_and_never_pass_the_time_of_reading():
    start = now() + 1
    times = DriverClock().times([(7.00, start + 0.030), (7.01, start + 0.031), (7.02, start + 0.032)])
    assert [time - start for time in times] == pytest.approx([0.012, 0.022, 0.032], abs=1e-6)


@pytest.mark.parametrize("ppm", [-100, 100])
def test_a_crystal_that_drifts_is_followed_for_a_day(ppm):
    clock, start = DriverClock(), now()
    for second in range(1, 86_400, 10):
        latency = 0.001 if second % 60 == 1 else 0.004
        [time] = clock.times([(second * (1 + ppm / 1e6), start + second + latency)])
        assert 0 < time - (start + second) <= latency + 1e-6


@pytest.mark.parametrize("together", [True, False])
def test_a_counter_that_wraps(together):
    clock, start = DriverClock(), now() + 1
    frames = [(4294.9, start), (4294.96, start + 0.06), (0.03, start + 0.1), (0.04, start + 0.11)]
    times = clock.times(frames) if together else [clock.times([frame])[0] for frame in frames]
    assert [time - start for time in times] == pytest.approx([0, 0.06, 0.1, 0.11], abs=1e-4)
