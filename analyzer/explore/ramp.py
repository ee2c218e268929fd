"""Raises the rate of traffic one way at a time, to find the highest that a unit carries without loss."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from analyzer.audit.judge import judge
from analyzer.audit.report import latency
from analyzer.conformance.language import markers
from analyzer.conformance.language.steps import Way
from analyzer.core.clock import now, sleep_until
from analyzer.explore.messages import is_risky
from analyzer.explore.probe import UnitProbe
from dissectors import Frame

#: The first step's share of the limit, and how often the gap between a good and a bad step is halved.
FIRST_SHARE, HALVINGS = 1 / 16, 3
#: A step that reaches less than this share of its rate shows the limit of the bench, not of the unit.
KEPT_UP = 0.9
#: Watching the clock keeps the reading threads waiting, which would pass for latency; so it is done briefly.
SPIN = 0.00015


@dataclass
class Load:
    """One step. `rate` is the frames a second that went in; `faulty` of them did not come out right."""

    way: str
    rate: float
    bus_load: float
    sent: int
    faulty: int
    latency: dict[str, float]


class Ramp:
    """The limit is the bus's, or for frames from the host the serial line's if that is lower."""

    def __init__(self, probe: UnitProbe, seconds: float) -> None:
        self._probe, self._seconds, self._settings = probe, seconds, probe.declared
        self._encode = self._settings.host_framing().encoder()
        #: For each way, why the ramp ended: "unit", "bus", "line" or "bench".
        self.limited_by: dict[str, str] = {}

    def run(self) -> Iterator[Load]:
        self._probe.enter(self._settings)
        for way in markers.open_ways(self._settings):
            if way is Way.TO_CAN or self._probe.may_send_frames(self._settings):
                yield from self._climb(way)

    def _climb(self, way: Way) -> Iterator[Load]:
        frame = self._frame(way, 0)
        on_bus = self._probe.rig.wire.frame_time(frame)
        on_line = len(self._encode(frame)) * self._settings.byte_time if way is Way.TO_CAN else 0.0
        limit = 1 / max(on_bus, on_line)
        good, bad, rate, halvings = 0.0, None, limit * FIRST_SHARE, 0
        self.limited_by[way] = "bus" if on_bus >= on_line else "line"
        while True:
            load = self._step(way, rate, on_bus)
            yield load
            if load.faulty:
                bad, self.limited_by[way] = rate, "unit"
            elif load.rate < KEPT_UP * rate:
                self.limited_by[way] = "bench"
                return
            else:
                good = rate
            halvings += bad is not None
            if halvings > HALVINGS or good >= limit:
                return
            rate = min(limit, 2 * rate) if bad is None else (good + bad) / 2

    def _frame(self, way: Way, number: int) -> Frame:
        """Full and numbered. As a Modbus message it asks to read, which changes nothing."""
        settings = self._settings
        identifier, extended = (markers.MARKER_ID, settings.extended)
        if way is Way.TO_HOST:
            identifier, extended = markers.admitted_ids(settings)[0]
        count = bytes(0x40 | number >> shift & 0x3F for shift in (18, 12, 6, 0))
        frame = Frame(identifier, b"\x00\x03" + count + markers.SIGNATURE, extended=extended)
        if settings.fd:
            return replace(frame, data=frame.data * 8, fd=True, brs=settings.brs)
        return frame

    def _step(self, way: Way, rate: float, on_bus: float) -> Load:
        probe, wire = self._probe, self._probe.rig.wire
        frames = [self._frame(way, number) for number in range(max(10, round(rate * self._seconds)))]
        items = (
            frames
            if way is Way.TO_HOST
            else [data for data in map(self._encode, frames) if not is_risky(data)]
        )
        probe.settle(anyway=True)
        stretch = probe.begin()
        start = next_time = now()
        for item in items:
            sleep_until(next_time, SPIN)
            sent = probe.put(item)
            # After a stall of ours, a burst to catch up would be a higher load than the step's.
            next_time = max(next_time + 1 / rate, sent + max(on_bus, KEPT_UP / rate))
        elapsed = next_time - start
        wire.drain(2 * probe.rig.patience.silence, limit=30)
        stretch.end = now()
        stretch.frames.sort(key=lambda frame: frame.time)
        tally = judge(stretch, probe.rules)[way]
        faulty = len(tally.findings) + len(tally.lawful_losses)  # under load, a lawful drop is a loss too
        achieved = len(items) / elapsed
        return Load(way, achieved, achieved * on_bus, len(items), faulty, latency(tally.latencies))
