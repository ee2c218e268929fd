"""One opened python-can bus, and the description of a driver that it is opened by."""

import logging
import re
import time
from collections import deque
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import can

from analyzer.errors import reason
from analyzer.links.bus.model import BUS_ERROR, BusSettings, State, is_overrun, same_rate, state_in
from dissectors import Frame

_FULL = re.compile(r"(queue|buffer|fifo).*(full|overflow)|no buffer space", re.IGNORECASE)

logging.getLogger("can").addHandler(logging.NullHandler())  # its errors reach us as exceptions


@dataclass(frozen=True)
class DriverFacts:
    """What is known of one of python-can's back ends. The defaults suit one of which nothing is known."""

    backend: "type[Backend]"
    #: Keywords that it always gets.
    options: Mapping[str, object] = field(default_factory=dict)
    #: Keywords that open it listen-only; None if it cannot be.
    passive: Mapping[str, object] | None = None

    #: Whether the rate that it is opened with is known to take effect.
    obeys_bitrate: bool = False
    #: The rate that it gets when nobody names one. With None it is left as it is.
    default_bitrate: int | None = None
    #: The rates that it takes as a number; None for any.
    bitrates: Collection[int] | None = None
    #: The clock from which a timing is computed for any other rate, in Hz.
    clock: int | None = None
    #: Whether any interface of this make has CAN FD. With None, the user or the open bus must say so.
    fd: bool | None = None
    #: The clocks from which a CAN FD timing may be computed, if it needs one.
    fd_clocks: tuple[int, ...] = ()
    #: For a driver that cannot take a timing object: its keyword for each of the timing's attributes.
    timing_keywords: Mapping[str, str] = field(default_factory=dict)
    #: Seconds from opening until it carries frames.
    ready_after: float = 0.0

    #: What `send` is given. Some drivers wait that long for room, and others for the acknowledgement.
    send_timeout: float | None = 5.0
    #: Whether a remote frame must be given as many filler bytes as its DLC says.
    pads_remote: bool = False
    #: The error codes that mean that the transmit queue is full.
    queue_full: tuple[int, ...] = ()
    #: For a device that drops frames in silence when its queue is full: how many it is sure to hold.
    blind_queue: int | None = None
    #: Whether it may give a frame up after one attempt.
    may_send_once: bool = False
    #: The error state that shows that our frames are not acknowledged; None if it reports no state.
    stuck_at: State | None = None

    #: Whether the device or the kernel stamps frames, rather than Python when it reads them.
    stamps: bool = False
    #: Whether its error frames have SocketCAN's layout. Those of other drivers are recorded without detail.
    socketcan_errors: bool = False


class Backend:
    """An open bus, seen only through python-can's common interface. A subclass adds what its driver also knows.

    `read` and `poll` are called from one thread and the rest from another. Any method may raise whatever the
    driver raises when the interface has gone.
    """

    #: Whether a backlog of 0 proves that every frame was acknowledged. The error state is weaker evidence, since an
    #: error counter falls by only 1 for each good frame.
    confirms = False

    def __init__(
        self,
        interface: str,
        channel: str,
        driver: DriverFacts,
        settings: BusSettings,
        keywords: dict[str, Any],
    ) -> None:
        self.interface, self.channel, self.driver, self.settings = interface, channel, driver, settings
        self.name = f"{interface}:{channel}"
        self.channel_argument = int(channel) if channel.isdecimal() else channel
        self.state = State.ERROR_ACTIVE
        #: What came to light while reading: a new state, an error frame, or a text on frames that were lost.
        self.news: deque[State | Frame | str] = deque()
        #: What the user should be told of the way in which it was opened.
        self.notices: list[str] = []
        self.may_send_once = driver.may_send_once
        #: Whether it carries CAN FD; None if only trying will tell.
        self.fd: bool | None = settings.fd
        #: Gives a block in which no other thread reads.
        self.reader_paused: Callable[[], AbstractContextManager[None]] = nullcontext
        self.bus: Any = self.open(keywords)
        try:
            self.prepare()
        except BaseException:
            self.close()
            raise
        time.sleep(driver.ready_after)

    def open(self, keywords: dict[str, Any]) -> can.BusABC:
        return can.Bus(self.channel_argument, self.interface, ignore_config=True, **keywords)

    def prepare(self) -> None:
        """Finish setting up the bus that was just opened. Raises Unsuited."""
        self.fd = self.fd or self.bus.protocol is not can.CanProtocol.CAN_20

    @classmethod
    def advice(cls, interface: str, channel: str, error: Exception) -> str:
        """Why the interface could not be opened, and what to do."""
        return f"{reason(error)}. Check the channel, the driver and any --can-option."

    def close(self) -> None:
        with suppress(Exception):
            self.bus.shutdown()

    # Settings

    def take(self, wanted: BusSettings) -> bool:
        """Take `wanted` while staying open. Returns False if it must be opened anew; raises Unsuited."""
        have = self.settings
        return (
            wanted.passive == have.passive
            and _agree(wanted.bitrate, have.bitrate)
            and bool(self.fd or not wanted.fd)
            and (not wanted.brs or _agree(wanted.data_bitrate, have.data_bitrate))
        )

    @property
    def data_bitrate_problem(self) -> str:
        """Why the data bit rate may not be the one in `settings`; empty if it is."""
        return ""

    @property
    def active_problem(self) -> str:
        """What to tell a user who asked for listen-only; empty if the interface is."""
        return "" if self.driver.passive is not None else f"python-can cannot open {self.name} listen-only"

    # Receiving

    def read(self, timeout: float) -> tuple[Frame, float] | None:
        """The next frame that we did not send ourselves, with the driver's time stamp."""
        message = self.bus.recv(timeout)
        if message is None or self.is_own(message):
            return None
        frame = Frame.from_message(message)
        if frame.error and not self.driver.socketcan_errors:
            frame = BUS_ERROR
        elif frame.error:
            self.enter(state_in(frame))
            if is_overrun(frame):
                self.news.append("the controller's receive buffer overran")
        elif len(frame.data) > message.dlc and not frame.fd:  # some drivers always give 8 bytes
            frame = replace(frame, data=frame.data[: message.dlc])
        return frame, message.timestamp

    def is_own(self, message: can.Message) -> bool:
        return not message.is_rx

    def poll(self) -> None:
        """Ask the driver for what it does not report unasked."""

    def enter(self, state: State | None) -> None:
        if state is not None and state is not self.state:
            self.state = state
            self.news.append(state)

    def lost(self, error: Exception) -> str:
        """What to say when the driver raises `error`."""
        return f"the CAN interface {self.name} stopped working: {reason(error)}. Was it unplugged?"

    # Sending

    def write(self, message: can.Message) -> bool:
        """Queue a frame. Returns False if the queue is full."""
        if message.is_remote_frame and self.driver.pads_remote:
            message.data = bytearray(message.dlc)
        try:
            self.bus.send(message, self.driver.send_timeout)
        except Exception as error:
            sources = error, error.__cause__
            codes = {getattr(e, name, None) for e in sources for name in ("error_code", "backend_error_code")}
            if codes & set(self.driver.queue_full) or _FULL.search(str(error)):
                return False
            raise
        return True

    def backlog(self) -> int | None:
        """How many frames, at least, are waiting to be acknowledged; None if the driver cannot tell."""
        return None

    def stuck(self) -> bool:
        """Whether there is evidence that a frame of ours is waiting for an acknowledgement."""
        stuck_at = self.driver.stuck_at
        return bool(self.backlog()) or (not self.confirms and stuck_at is not None and self.state >= stuck_at)

    def withdraw(self) -> bool | None:
        """Drop the frames that are waiting. Returns whether none can be left, or None to be opened anew."""
        return None

    def how_to_clear(self) -> str:
        """For a driver that cannot withdraw frames: what the user can do about those that wait."""
        return ""


class VirtualBackend(Backend):
    """python-can's bus within one process. It has no rates, and every frame arrives."""

    def prepare(self) -> None:
        self.fd = True

    def take(self, wanted: BusSettings) -> bool:
        return True

    def backlog(self) -> int:
        return 0


def _agree(wanted: int | None, actual: int | None) -> bool:
    return wanted is None or (actual is not None and same_rate(wanted, actual))
