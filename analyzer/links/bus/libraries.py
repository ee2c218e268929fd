"""CAN interfaces behind a vendor's library: PEAK, Kvaser, Vector and IXXAT.

Each library reports the controller's state and its own losses in a way that python-can drops, logs, raises or
passes on as data. The classes here turn those into news. python-can's modules for them are imported only once a
bus is open, since importing one loads its library.
"""

import ctypes
import logging
import threading
from contextlib import suppress
from typing import Any

import can

from analyzer.links.bus.backend import Backend
from analyzer.links.bus.model import ACK_ERROR, BUS_ERROR, State, Unsuited, worst_state
from dissectors import Frame

OVERRUN = "the driver's receive queue overran"


class _Library(Backend):
    _overrun = False

    def _note_overrun(self, flagged: object) -> None:
        """A library keeps its flag up for a while, which is one piece of news."""
        if flagged and not self._overrun:
            self.news.append(OVERRUN)
        self._overrun = bool(flagged)


class PcanBackend(_Library):
    """PCAN-Basic puts status messages in the receive queue, and python-can gives them as frames with a low ID."""

    STATUS_MESSAGE = 0x80
    #: Bits of a TPCANStatus.
    FULL, OVERRUN, LIGHT, HEAVY, BUS_OFF, EMPTY, PASSIVE = 0x81, 0x42, 0x04, 0x08, 0x10, 0x20, 0x40000
    ON_THE_BUS = OVERRUN | LIGHT | HEAVY | BUS_OFF | PASSIVE

    def prepare(self) -> None:
        super().prepare()
        library, suffix = self.bus.m_objPCANBasic, "FD" if self.fd else ""
        self._read, self._write = getattr(library, f"Read{suffix}"), getattr(library, f"Write{suffix}")
        setattr(library, f"Read{suffix}", self._read_frame)
        setattr(library, f"Write{suffix}", self._write_frame)
        self._refused = False

    def _read_frame(self, handle: object) -> tuple[int, Any, Any]:
        while True:
            result, message, stamp = self._read(handle)
            if result & ~(self.ON_THE_BUS | self.EMPTY):
                return result, message, stamp
            if result & self.ON_THE_BUS:
                self._status(result)
                return self.EMPTY, message, stamp
            if result or not message.MSGTYPE & self.STATUS_MESSAGE:
                return result, message, stamp
            self._status(int.from_bytes(bytes(message.DATA[:4]), "big"))

    def _write_frame(self, handle: object, message: object) -> int:
        result: int = self._write(handle, message)
        self._refused = bool(result and not result & ~(self.FULL | self.ON_THE_BUS))
        return 0 if self._refused else result

    def _status(self, status: int) -> None:
        # On classic CAN, heavy is 128 errors.
        passive = self.PASSIVE if self.fd else self.PASSIVE | self.HEAVY
        self.enter(worst_state(status, self.BUS_OFF, passive, self.LIGHT | self.HEAVY))
        self._note_overrun(status & self.OVERRUN)

    def poll(self) -> None:
        with suppress(Exception):
            if not (status := self.bus.status()) & ~(self.ON_THE_BUS | self.FULL | self.EMPTY):
                self._status(status)

    def write(self, message: can.Message) -> bool:
        return super().write(message) and not self._refused


class KvaserBackend(_Library):
    """CANlib can tell whether its transmit queue is empty. python-can does not wrap its call for the state."""

    confirms = True
    TIMEOUT = -7
    #: Bits that canReadStatus gives.
    PASSIVE, BUS_OFF, WARNING, OVERRUN = 0x01, 0x02, 0x04, 0x600

    def prepare(self) -> None:
        from can.interfaces.kvaser import canlib

        super().prepare()
        self._canlib: Any = canlib

    def poll(self) -> None:
        with suppress(Exception):
            library, flags = vars(self._canlib)["__canlib"], ctypes.c_ulong()
            library.canRequestChipStatus(self.bus._read_handle)
            if library.canReadStatus(self.bus._read_handle, ctypes.byref(flags)) == 0:
                self.enter(worst_state(flags.value, self.BUS_OFF, self.PASSIVE, self.WARNING))
                self._note_overrun(flags.value & self.OVERRUN)

    def backlog(self) -> int:
        try:
            self._canlib.canWriteSync(self.bus._write_handle, 1)
        except can.CanError as error:
            if error.error_code != self.TIMEOUT:
                raise
            return 1
        return 0


class VectorBackend(Backend):
    """The XL library reports errors and the chip's state as events, which python-can leaves to two hooks."""

    CHIP_STATE, FD_CHIP_STATE, FD_ERRORS = 4, 0x409, (0x401, 0x402)
    #: The bits of a chip state for bus-off, error-passive and warning.
    STATE_BITS = 0x01, 0x02, 0x04
    #: In a classic event's flags, and in a CAN FD event's chip flags.
    OVERRUN = 0x01

    def open(self, keywords: dict[str, Any]) -> can.BusABC:
        try:
            return super().open(keywords)
        except can.CanError as error:
            if "xlGetApplConfig" not in str(error) or "app_name" in keywords:
                raise
        bus = super().open(keywords | {"app_name": None})
        self.notices.append(
            f"CANalyzer has no channel {self.channel}, so it is taken as the driver's channel index"
        )
        return bus

    def prepare(self) -> None:
        super().prepare()
        self.bus.handle_can_event, self.bus.handle_canfd_event = self._event, self._fd_event

    def _event(self, event: Any) -> None:
        if event.tag == self.CHIP_STATE:
            self.enter(worst_state(event.tagData.chipState.busStatus, *self.STATE_BITS))
        if event.flags & self.OVERRUN:
            self.news.append(OVERRUN)

    def _fd_event(self, event: Any) -> None:
        if event.tag == self.FD_CHIP_STATE:
            self.enter(worst_state(event.tagData.canChipState.busStatus, *self.STATE_BITS))
        elif event.tag in self.FD_ERRORS:
            self.news.append(BUS_ERROR)
        if event.flagsChip & self.OVERRUN:
            self.news.append(OVERRUN)

    def poll(self) -> None:
        with suppress(Exception):
            self.bus.xldriver.xlCanRequestChipState(self.bus.port_handle, self.bus.mask)


class _IxxatLog(logging.Handler):
    """python-can's IXXAT driver only logs error frames and status. Each thread collects the lines of its own."""

    def __init__(self) -> None:
        super().__init__()
        self.thread = threading.local()

    def emit(self, record: logging.LogRecord) -> None:
        getattr(self.thread, "lines", []).append(record.getMessage())


_IXXAT_LOG = _IxxatLog()


class IxxatBackend(_Library):
    """On classic CAN, `recv` raises for as long as an error counter is high or an overrun is flagged."""

    HAS_FD = 0x2000
    #: The bit of the line status that says that a frame is being sent.
    PENDING = 0x01

    def prepare(self) -> None:
        super().prepare()
        if self.fd and not self.bus.bus._channel_capabilities.dwFeatures & self.HAS_FD:
            raise Unsuited(f"needs a CAN FD interface, and {self.name} has no CAN FD")
        log = logging.getLogger("can.ixxat")
        log.addHandler(_IXXAT_LOG)
        log.setLevel(min(log.getEffectiveLevel(), logging.INFO))

    def read(self, timeout: float) -> tuple[Frame, float] | None:
        lines = _IXXAT_LOG.thread.lines = list[str]()
        try:
            received = super().read(timeout)
            if received is None and not self.fd:  # the driver has looked at the status, and found it clear
                self._status("")
        except can.CanOperationError as error:
            text, received = str(error).lower(), None
            if not any(word in text for word in ("overrun", "warning limit", "bus off", "busoff")):
                raise
            self._status("bus off" if not self.fd and self.bus.state is can.BusState.ERROR else text)
        finally:
            del _IXXAT_LOG.thread.lines
        for line in map(str.lower, lines):
            if "status message" in line:
                self._status(line)
            elif "overrun" in line:
                self.news.append(OVERRUN)
            elif line.endswith(" error"):
                self.news.append(ACK_ERROR if "acknowledg" in line else BUS_ERROR)
        return received

    def _status(self, text: str) -> None:
        self._note_overrun("overrun" in text)
        if "bus off" in text or "busoff" in text:
            self.enter(State.BUS_OFF)
        else:
            self.enter(State.ERROR_WARNING if "warning limit" in text else State.ERROR_ACTIVE)

    def stuck(self) -> bool:
        """The warning lasts for some 30 good frames, so a frame must be pending too."""
        from can.interfaces.ixxat import canlib_vcinpl, canlib_vcinpl2, structures

        if not super().stuck():
            return False
        module: Any = canlib_vcinpl2 if self.fd else canlib_vcinpl
        status = structures.CANLINESTATUS2() if self.fd else structures.CANLINESTATUS()
        module._canlib.canControlGetStatus(self.bus.bus._control_handle, ctypes.byref(status))
        return bool(status.dwStatus & self.PENDING)

    def write(self, message: can.Message) -> bool:
        try:
            return super().write(message)
        except can.CanTimeoutError:  # it waited for room in vain
            return False
