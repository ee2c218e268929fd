"""Our node on a CAN bus, whatever interface it is.

A frame leaves only when another node acknowledges it. Until then the controller repeats it, and the frames
behind it wait. So `send` waits while the queue is full, `flush` waits until it is empty, and `withdraw` gives
up what nobody takes. Errors on the bus are news, which `read` returns among the frames. Only an interface that
has gone raises BenchError.
"""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from analyzer.core import stopping
from analyzer.core.entries import BusFrame, Note
from analyzer.devices.timing import bus_time
from analyzer.errors import BenchError, CanproofError
from analyzer.links.base import CAN, Closing, loss_note
from analyzer.links.bus.backend import Backend
from analyzer.links.bus.drivers import DRIVERS, UNKNOWN
from analyzer.links.bus.model import BusSettings, State, Unacknowledged, Unsuited, same_rate, spell_rate
from analyzer.links.bus.opening import Options, keywords, split_can
from dissectors import Frame

#: Seconds for which a transmit queue may stand still before its frames count as unacknowledged.
ACK_PATIENCE = 2.0
#: Seconds between questions to the driver about its state.
POLL_EVERY = 0.05
#: Seconds from a frame's first attempt until its driver has reported that nobody acknowledges it.
REPORT_TIME = 0.2
#: A sender's error flag destroys an unacknowledged frame for everyone until the sender is error-passive, which
#: takes 16 attempts. A node that only listens hears it from then on. This is twice as many, to be sure.
ATTEMPTS_UNTIL_HEARD = 32


class CanLink(Closing):
    """One thread may read while another does the rest."""

    def __init__(self, name: str, options: Mapping[str, object], wanted: BusSettings) -> None:
        self.name = name
        self._interface, self._channel = split_can(name)
        self._driver = DRIVERS.get(self._interface, UNKNOWN)
        self._options, self._first = Options(options), wanted
        self._refusals: dict[BusSettings, Unsuited] = {}
        #: The kinds of frame that have crossed the bus under the present rates: classic, FD and BRS.
        self._proved: set[str] = set()
        self._retuned = False
        #: The last frame that was queued and may not have left, and when the bus will have carried it.
        self._last_sent: Frame | None = None
        self._busy_until = self._poll_at = 0.0
        #: How many frames were queued since the queue was last known to be empty.
        self._unflushed = 0
        self._reading, self._turnstile = threading.Lock(), threading.Lock()
        #: What the user should be told of the way in which the interface was opened.
        self.notices: list[str] = []
        self._backend = self._open_nearest(self._options.over(wanted))
        self.notices += self._backend.notices
        if wanted.passive and (problem := self._backend.active_problem):
            self.notices.append(
                f"{problem}, so it acknowledges frames, and flags errors if its bit rate is wrong"
            )

    def close(self) -> None:
        self._backend.close()

    # Settings

    @property
    def settings(self) -> BusSettings:
        """What the interface is set to. A rate is None if it is not known, or the bus has none."""
        return self._backend.settings

    @property
    def description(self) -> str:
        """Such as ``pcan:PCAN_USBBUS1 at 500 kbit/s``."""
        bitrate = self.settings.bitrate
        return f"{self.name} at {spell_rate(bitrate)}" if bitrate else self.name

    @property
    def may_use_fd(self) -> bool:
        """Whether the user's options leave CAN FD open."""
        return self._options.fd is not False

    @property
    def has_fd(self) -> bool:
        """Whether CAN FD frames may be given to it as it is set now."""
        return self._backend.fd is not False

    @property
    def data_bitrate_problem(self) -> str:
        """Why the data bit rate may not be the one that was asked for; empty if it is."""
        return self._backend.data_bitrate_problem

    def _open(self, wanted: BusSettings) -> Backend:
        driver = self._driver
        settings, words = keywords(self.name, driver, wanted, self._options)
        try:
            backend = driver.backend(self._interface, self._channel, driver, settings, words)
        except CanproofError:
            raise
        except Exception as error:  # each driver raises its own
            advice = driver.backend.advice(self._interface, self._channel, error)
            raise BenchError(f"cannot open the CAN interface {self.name}: {advice}") from error
        backend.reader_paused = self._reader_paused
        return backend

    def _open_nearest(self, wanted: BusSettings) -> Backend:
        """With assumed settings, give up CAN FD and then the rate rather than fail."""
        try:
            return self._open_or_blame_fd(wanted)
        except Unsuited as refusal:
            nearer = wanted.classic() if wanted.fd else replace(wanted, bitrate=None)
            if not wanted.assumed or nearer == wanted:
                raise
            self.notices[:] = [str(refusal)]
            return self._open_nearest(nearer)

    def _open_or_blame_fd(self, wanted: BusSettings) -> Backend:
        """A vendor's library refuses CAN FD with a code of its own. That classic CAN opens shows what it meant."""
        try:
            return self._open(wanted)
        except BenchError as error:
            if isinstance(error, Unsuited) or not (wanted.fd and self._driver.fd_clocks):
                raise
            self._open(wanted.classic()).close()
            raise Unsuited(f"needs a CAN FD interface; {error}") from error

    def tune(self, wanted: BusSettings) -> None:
        """Take other settings. Raises Unsuited, and then keeps the present ones."""
        if wanted in self._refusals:
            raise self._refusals[wanted]
        before = self.settings
        try:
            settings = self._with_options(wanted)
            found_fd = self._driver.fd is None and self._backend.fd  # only the open bus could tell
            if not found_fd:
                settings = keywords(self.name, self._driver, settings, self._options)[0]
            with self._driver_errors():
                taken = self._backend.take(settings)
            if not taken:
                self._reopen(settings)
        except Unsuited as refusal:
            self._refusals[wanted] = refusal
            raise
        if self.settings.bitrate != before.bitrate:
            self._proved.discard("classic")
            self._retuned = wanted.bitrate != self._first.bitrate
        if self.settings.fd and before.fd and self.settings.data_bitrate != before.data_bitrate:
            self._proved.discard("BRS")

    def _with_options(self, wanted: BusSettings) -> BusSettings:
        """A rate among the user's options stands for the unit's first rate, and gives way when that changes."""
        options = self._options
        if wanted.fd and not self.may_use_fd:
            raise Unsuited("needs a CAN FD interface, and the CAN options say that this is none")
        settings = options.over(wanted)
        for key in ("bitrate", "data_bitrate"):
            rate, fixed = getattr(wanted, key), options.rates.get(key)
            if rate != getattr(self._first, key) and not (rate and fixed and same_rate(rate, fixed)):
                if options.sets_timing and (key == "bitrate" or wanted.brs):
                    raise Unsuited(f"the CAN options fix the bit timing of {self.name}")
                settings = replace(settings, **{key: rate})
        return settings

    def _reopen(self, wanted: BusSettings) -> None:
        with self._reader_paused():
            old = self._backend
            old.close()
            try:
                self._backend = self._open(wanted)
            except BenchError as error:
                self._backend = self._open(old.settings)  # if this fails too, the interface has gone
                if isinstance(error, Unsuited):
                    raise
                needs = "needs a CAN FD interface" if wanted.fd and not old.fd else "needs other rates"
                raise Unsuited(f"{needs}; {error}") from error
            finally:
                self._last_sent, self._busy_until = None, 0.0
                if old.state is not self._backend.state:
                    self._backend.news.append(self._backend.state)

    def doubt(self, wanted: BusSettings) -> str:
        """Why the interface might not carry what `wanted` needs, if it has not yet been seen to; else empty."""
        backend = self._backend
        if self._retuned and not self._driver.obeys_bitrate and "classic" not in self._proved:
            return f"python-can's {self._interface} driver may not have taken the new bit rate"
        if wanted.fd and backend.fd is None and not self._options.fd and "FD" not in self._proved:
            return (
                f"needs a CAN FD interface, and {self.name} shows no sign of it; --can-option fd=true insists"
            )
        return backend.data_bitrate_problem if wanted.brs and "BRS" not in self._proved else ""

    def carried(self, fd: bool, brs: bool) -> None:
        """Note that a frame of this kind has crossed the bus."""
        self._proved.update(kind for kind, seen in (("classic", True), ("FD", fd), ("BRS", brs)) if seen)

    # Receiving

    @contextmanager
    def _reader_paused(self) -> Iterator[None]:
        """Locks are not fair, so the turnstile keeps the reader from coming back first."""
        with self._turnstile, self._reading:
            yield

    @contextmanager
    def _driver_errors(self) -> Iterator[None]:
        try:
            yield
        except CanproofError:
            raise
        except Exception as error:  # each driver raises its own
            raise BenchError(self._backend.lost(error)) from error

    def read(self, timeout: float) -> list[BusFrame | Note]:
        """The next frame of another node or error frame, and any news of the bus.

        A frame's time is its driver's stamp, or None if the driver makes none.
        """
        with self._turnstile:
            self._reading.acquire()
        backend = self._backend
        try:
            received = backend.read(timeout)
            if time.monotonic() > self._poll_at:
                self._poll_at = time.monotonic() + POLL_EVERY
                backend.poll()
        except Exception as error:
            raise BenchError(backend.lost(error)) from error
        finally:
            self._reading.release()
        events: list[BusFrame | Note] = []
        if received:
            frame, stamp = received
            events.append(BusFrame((self._driver.stamps and stamp) or None, frame, None, CAN))
            if not frame.error:
                self.carried(frame.fd, frame.brs)
        while backend.news:
            news = backend.news.popleft()
            if isinstance(news, State):
                events.append(Note(None, "bus", {"state": str(news)}))
            elif isinstance(news, Frame):
                events.append(BusFrame(None, news, None, CAN))
            else:
                events.append(loss_note(CAN, news))
        return events

    def receive(self, timeout: float) -> Frame | None:
        """The next data or remote frame of another node, for a caller that needs no news."""
        end = time.monotonic() + timeout
        while True:
            for event in self.read(max(0.0, end - time.monotonic())):
                if isinstance(event, BusFrame) and not event.frame.error:
                    return event.frame
            if time.monotonic() >= end:
                return None

    # Sending

    @property
    def attempts_until_heard(self) -> int:
        """How often to send a frame so that a node that does not acknowledge hears it."""
        return ATTEMPTS_UNTIL_HEARD if self._backend.may_send_once else 1

    def send(self, frame: Frame) -> None:
        """Queue a frame, waiting for room. Raises Unacknowledged if the queue stands still."""
        settings, blind_queue = self.settings, self._driver.blind_queue
        duration = bus_time(frame, settings.bitrate, settings.data_bitrate) if settings.bitrate else 0.0
        if blind_queue and (ahead := self._busy_until - (blind_queue - 1) * duration - time.monotonic()) > 0:
            time.sleep(ahead)
        if blind_queue and self._unflushed >= blind_queue and self.unacknowledged():
            self.flush()  # the device would drop this frame
        end = time.monotonic() + ACK_PATIENCE
        self._last_sent = self._last_sent or frame  # the queue may be full of another program's frames
        with self._driver_errors():
            while not self._backend.write(frame.to_message()):
                if time.monotonic() > end:
                    raise Unacknowledged(self._complaint(self._last_sent))
                stopping.sleep(max(duration, 0.0005))
        self._last_sent, self._busy_until = frame, max(self._busy_until, time.monotonic()) + duration
        self._unflushed += 1

    def answered(self) -> None:
        """Note that the last frame has had its answer, so the queue is empty."""
        self._busy_until = 0.0

    @property
    def blind(self) -> bool:
        """Whether a frame could be waiting with no sign of it."""
        return self._driver.stuck_at is None

    @property
    def bus_off(self) -> bool:
        return self._backend.state is State.BUS_OFF

    def backlog(self) -> int | None:
        """How many frames, at least, have not left; None if the driver cannot tell."""
        with self._driver_errors():
            return self._backend.backlog() if self._last_sent else 0

    def unacknowledged(self) -> str:
        """The complaint, if there is evidence that a frame is waiting for an acknowledgement; else empty."""
        with self._driver_errors():
            return self._complaint(self._last_sent) if self._last_sent and self._backend.stuck() else ""

    def _complaint(self, frame: Frame) -> str:
        state = f"; the controller is {self._backend.state}" if self._backend.state else ""
        return f"no node acknowledged {frame} on {self.description}{state}"

    def flush(self, patience: float = ACK_PATIENCE) -> None:
        """Wait until every frame has left. Raises Unacknowledged if the queue stands still for `patience` s."""
        backlog = self.backlog()
        if backlog is None:  # only time can show that they have left, and the error state that they have not
            end = self._busy_until + (REPORT_TIME if self._driver.stuck_at is not None else 0.0)
            while time.monotonic() < end and not self.unacknowledged():
                stopping.sleep(0.005)
        end = time.monotonic() + patience
        while complaint := self.unacknowledged():
            before, backlog = backlog, self.backlog()
            if backlog != before or (time.monotonic() < self._busy_until and not self._backend.state):
                end = time.monotonic() + patience
            if time.monotonic() > end:
                raise Unacknowledged(complaint)
            stopping.sleep(0.002)
        self._last_sent, self._unflushed = None, 0

    def withdraw(self) -> bool:
        """Give up the frames that have not left, and recover from bus-off. Returns whether none can be left."""
        if not self.bus_off and self.backlog() == 0 and not self.unacknowledged():
            return True
        with self._driver_errors():
            cleared = self._backend.withdraw()
        if cleared is None:
            self._reopen(self.settings)
            return self._driver is not UNKNOWN
        if cleared or self._backend.backlog() is None:
            self._last_sent, self._busy_until = None, 0.0
        return cleared

    def advice(self) -> str:
        """What to tell a user whose frames are not acknowledged."""
        checks = (
            "Check that another node is on the bus at the same bit rate and is not listen-only, "
            "and check CAN_H, CAN_L and the terminators."
        )
        return f"{checks} {self._backend.how_to_clear()}".rstrip()


def open_can(
    name: str, options: Mapping[str, object] | None = None, settings: BusSettings | None = None
) -> CanLink:
    """Open INTERFACE:CHANNEL with `settings`. `options` go to python-can, and win over the settings."""
    return CanLink(name, options or {}, settings or BusSettings())
