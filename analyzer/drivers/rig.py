"""Starts a driver and waits until it works, without knowing how it starts.

A driver may take seconds to open its port, and may then sleep and throw away what has come. So it is offered markers,
each as soon as it has taken the one before, until it delivers a frame. A last marker then shows that nothing more is on
its way.
"""

from enum import IntEnum
from itertools import count, cycle

from analyzer.conformance.bench.patience import Floors, Patience
from analyzer.conformance.language import markers
from analyzer.conformance.language.steps import Way
from analyzer.core.patterns import FramePattern
from analyzer.drivers.traffic import split_commands
from analyzer.drivers.wire import DriverWire
from dissectors import Frame

#: A driver has no idle gap of its own; these allow for its polling, and its measured latency comes on top.
FLOORS = Floors(idle=0.04, silence=0.1, afterglow=0.005, settling=0.0)
#: Seconds that a driver may take to open its port, which is enough for a compiler or a virtual machine.
START_LIMIT = 20.0
#: Seconds between markers while the driver takes them, and while it does not: it may be waiting for more bytes.
OFFER_GAP, UNREAD_GAP = 0.04, 1.0
#: A driver that has taken this many markers is reading. The first may have fallen to a flush.
READS = 3
#: Seconds that a driver gets for its first answer in each direction, before its latency is known.
FIRST_ANSWER = 3.0
#: The serial numbers of the markers that are offered, and of the one that ends the offers.
_OFFERED, _LAST = 0, 1
#: The markers that a driver is asked to send have an ID of their own, so that no offer is taken for their echo.
_SENT_ID = markers.MARKER_ID + 1


class Hearing(IntEnum):
    """What a driver made of the markers that it received."""

    NOTHING = 0
    GARBAGE = 1
    RECOGNISABLE = 2
    GOOD = 3


def is_marker(frame: Frame) -> bool:
    return markers.SIGNATURE in frame.data or markers.SIGNATURE[::-1] in frame.data


class DriverPatience(Patience):
    @property
    def afterglow(self) -> float:
        """A driver's output is in order, so nothing straggles after the closing marker, however slow it is."""
        return FLOORS.afterglow * self.scale


class DriverRig:
    def __init__(self, wire: DriverWire, timeout_scale: float) -> None:
        self.wire, self.patience = wire, DriverPatience(timeout_scale, FLOORS)
        #: How many markers the present run of the driver has taken from its port.
        self.reads = 0
        self._serials = count()

    def launch(self) -> None:
        self.reads = 0
        self.wire.launch()

    @property
    def port_was_used(self) -> bool:
        return bool(self.reads or self.wire.opening or self.wire.port.is_used)

    def delivered(self) -> list[Frame]:
        """The frames that the driver has printed, but for an echo of those that it was asked to send."""
        return [frame for frame in self.wire.frames if frame not in self.wire.other.sent]

    def offer_markers(self, window: float, wake_sender: bool = False) -> bool:
        """Returns whether a frame was delivered before the driver had been reading for `window` seconds.

        With `wake_sender`, a driver that does not read is given a frame to send, in case that is all that it does.
        """
        wire, scale = self.wire, self.patience.scale
        # A driver with a bug may lose one of these kinds, and must still be seen to work.
        kinds = (wire.settings, True), (wire.settings, False), (wire.settings.replace(extended=True), True)
        offers = cycle(markers.to_can(settings, _OFFERED, long).stimulus for settings, long in kinds)
        started, offered, reads = wire.now(), None, 0
        give_up = started + START_LIMIT * scale
        while not self.delivered():
            moment = wire.now()
            if moment > give_up:
                return False
            if wire.port.is_open:
                taken = offered is not None and wire.port.is_read
                reads, self.reads = reads + taken, self.reads + taken
                if taken and reads == READS:
                    give_up = moment + window * scale
                if taken or offered is None or moment > offered + UNREAD_GAP:
                    offer, offered = next(offers), moment
                    assert isinstance(offer, bytes)
                    wire.offer(offer)
            if wake_sender and reads < READS:
                if not wire.other.sent and moment > started + UNREAD_GAP:
                    wire.send(self._frame_to_send())
                if markers.SIGNATURE in wire.opening:
                    give_up = min(give_up, moment + FIRST_ANSWER * scale)
            self._await_frame(moment + OFFER_GAP)
        return True

    def _await_frame(self, end: float) -> None:
        while not self.delivered() and (left := end - self.wire.now()) > 0:
            self.wire.pump(left)

    def end_offers(self, timeout: float) -> Hearing:
        """Send the last marker, wait for it while frames keep coming, and take all markers out of `wire.frames`."""
        wire = self.wire
        stimulus, (form, *_) = markers.to_can(wire.settings, _LAST, long=True)
        assert isinstance(stimulus, bytes) and isinstance(form, FramePattern)
        wire.offer(stimulus)
        sent = wire.now()
        limit = sent + START_LIMIT * self.patience.scale
        while wire.now() < min(max(sent, wire.last_heard) + timeout, limit):
            if any(frame.data == form.frame.data for frame in wire.frames):
                self.patience.measured(Way.TO_CAN, max(0.0, wire.last_heard - sent))
                break
            wire.pump(timeout)
        frames = self.delivered()
        wire.frames[:] = [frame for frame in frames if not is_marker(frame)]
        if any(map(form.matches, frames)):
            return Hearing.GOOD
        return Hearing.RECOGNISABLE if any(map(is_marker, frames)) else Hearing.GARBAGE

    def _frame_to_send(self) -> Frame:
        """A classic marker, which a driver can send whatever its framing."""
        classic = self.wire.settings.replace(fd=False) if self.wire.settings.fd else self.wire.settings
        frame = markers.to_host(classic, (_SENT_ID, False), next(self._serials), long=True).stimulus
        assert isinstance(frame, Frame)
        return frame

    def ask_to_send(self, timeout: float, intact: bool = True) -> tuple[Frame, bytes]:
        """Give the driver a marker to send. Returns it, and all but commands that the driver then wrote.

        Unless the marker's data is expected to come `intact`, any bytes end the wait.
        """
        wire, frame = self.wire, self._frame_to_send()
        wire.pump(0)
        before, asked = len(wire.data), wire.now()
        wire.send(frame)

        def written() -> bytes:
            data = bytes(wire.data[before:])
            return split_commands(data)[1] if wire.settings.has("commands") else data

        while wire.now() < asked + timeout and not (frame.data in written() if intact else written()):
            wire.pump(timeout)
        if frame.data in written():
            self.patience.measured(Way.TO_HOST, max(0.0, wire.last_heard - asked))
        wire.wait_until(wire.now() + self.patience.idle)  # for the rest of it, and any echo
        return frame, written()
