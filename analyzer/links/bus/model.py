"""The words that the CAN side is described in: what a bus needs, a controller's states, and what goes wrong."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

from analyzer.devices.settings import Settings
from analyzer.errors import BenchError
from dissectors import Frame

#: Error classes in the ID of a SocketCAN error frame, which is how recordings hold every driver's.
_CONTROLLER, _NO_ACK, _BUS_OFF, _BUS_ERROR, _RESTARTED = 0x04, 0x20, 0x40, 0x80, 0x100
#: Bits of such a frame's second data byte.
_OVERFLOW, _WARNING, _PASSIVE, _ACTIVE = 0x01, 0x0C, 0x30, 0x40
BUS_ERROR = Frame(_BUS_ERROR, bytes(8), error=True)
ACK_ERROR = Frame(_BUS_ERROR | _NO_ACK, bytes(8), error=True)


class Unsuited(BenchError):
    """The interface cannot be given these bus settings. It keeps working with those that it had."""


class Unacknowledged(BenchError):
    """No node acknowledges our frames, so they cannot leave. The interface itself works."""


@dataclass(frozen=True)
class BusSettings:
    """What an interface must match to share a bus. A rate of None leaves the choice to the driver."""

    bitrate: int | None = None
    fd: bool = False
    data_bitrate: int | None = None
    #: Whether frames switch to the data bit rate. If none does, any data bit rate will do.
    brs: bool = False
    #: Listen only: no acknowledgements and no error flags.
    passive: bool = False
    #: Nothing will be sent, so an interface that is listen-only will do.
    only_reads: bool = False
    #: The rates are a guess, so an interface that cannot take them is used as it is, with a notice.
    assumed: bool = False

    @classmethod
    def of(cls, unit: Settings) -> Self:
        """The settings of a node on the same bus as `unit`."""
        return cls(unit.bitrate, unit.fd, unit.data_bitrate if unit.has("fd") else None, unit.fd and unit.brs)

    def carrying(self, frames: Iterable[Frame]) -> Self:
        """These settings, with CAN FD and the bit rate switch if one of `frames` needs them."""
        fd_frames = [frame for frame in frames if frame.fd]
        return replace(self, fd=self.fd or bool(fd_frames), brs=self.brs or any(f.brs for f in fd_frames))

    def classic(self) -> Self:
        return replace(self, fd=False, brs=False)


def same_rate(one: float, other: float) -> bool:
    """CAN tolerates about half a percent between two nodes' clocks."""
    return abs(one / other - 1) < 0.005


def spell_rate(rate: float) -> str:
    return f"{rate / 1000:g} kbit/s"


class State(IntEnum):
    """A controller's error state, as its error counters reach 96, 128 and 256."""

    ERROR_ACTIVE = 0
    ERROR_WARNING = 1
    ERROR_PASSIVE = 2
    BUS_OFF = 3

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")


def worst_state(flags: int, bus_off: int, passive: int, warning: int) -> State:
    """The worst state whose bits are among a driver's `flags`."""
    if flags & bus_off:
        return State.BUS_OFF
    if flags & passive:
        return State.ERROR_PASSIVE
    return State.ERROR_WARNING if flags & warning else State.ERROR_ACTIVE


def state_in(error: Frame) -> State | None:
    """The state that a SocketCAN error frame announces, if it announces one."""
    status = _controller_status(error)
    if error.id & _BUS_OFF:
        return State.BUS_OFF
    announced = status & (_PASSIVE | _WARNING | _ACTIVE) or error.id & _RESTARTED
    return worst_state(status, 0, _PASSIVE, _WARNING) if announced else None


def is_overrun(error: Frame) -> bool:
    """Whether a SocketCAN error frame says that received frames were lost."""
    return bool(_controller_status(error) & _OVERFLOW)


def _controller_status(error: Frame) -> int:
    return error.data[1] if error.id & _CONTROLLER and len(error.data) > 1 else 0
