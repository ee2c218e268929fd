"""How long a frame occupies the bus."""

from dissectors import Frame


def bus_time(frame: Frame, bitrate: float, data_bitrate: float | None = None) -> float:
    """Seconds from one frame's start to the next's, with the most stuff bits that there can be."""
    arbitration = 33 if frame.extended else 14
    body = 8 * len(frame.data) + (28 if frame.fd else 21)
    body_rate = data_bitrate if frame.brs and data_bitrate else bitrate
    return (1.25 * arbitration + 13) / bitrate + 1.25 * body / body_rate
