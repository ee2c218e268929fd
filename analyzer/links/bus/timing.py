"""Bit timings for drivers that need one, made with python-can's timing classes."""

from contextlib import suppress
from functools import lru_cache

import can

#: The sample points that CiA recommends, in percent.
CLASSIC_SAMPLE_POINT, FD_SAMPLE_POINT = 87.5, 80.0


@lru_cache
def classic_timing(clock: int, bitrate: int) -> can.BitTiming:
    """The timing nearest to the usual sample point. Raises ValueError if `clock` cannot make the rate.

    `BitTiming.from_sample_point` keeps to prescalers up to 32, and so finds nothing for the lowest rates.
    """
    found = []
    for tseg1 in range(16, 3, -1):
        for tseg2 in range(2, 9):
            with suppress(ValueError):
                found.append(
                    can.BitTiming.from_bitrate_and_segments(clock, bitrate, tseg1, tseg2, min(tseg2, 4))
                )
    if not found:
        raise ValueError(f"no bit timing makes {bitrate} bit/s from {clock} Hz")
    return min(found, key=lambda t: (abs(t.bitrate - bitrate), abs(t.sample_point - CLASSIC_SAMPLE_POINT)))


@lru_cache
def fd_timing(clock: int, bitrate: int, data_bitrate: int) -> can.BitTimingFd:
    """Raises ValueError if `clock` cannot make both rates."""
    return can.BitTimingFd.from_sample_point(clock, bitrate, FD_SAMPLE_POINT, data_bitrate, FD_SAMPLE_POINT)
