"""The CAN side, over any python-can interface."""

import logging
import socket
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

import can
from can.util import cast_from_string

from analyzer.errors import BenchError, InputError, reason
from analyzer.text import choices
from dissectors import Frame

SEND_TIMEOUT = 5.0
#: Interfaces that carry CAN FD without being asked and without saying so.
_SILENTLY_FD = ("slcan", "virtual")

logging.getLogger("can").addHandler(logging.NullHandler())  # its errors reach us as exceptions


class CanLink:
    """One thread may receive while another sends."""

    def __init__(self, name: str, bus: can.BusABC, fd: bool) -> None:
        self.name = name
        #: Whether the interface is taken to carry CAN FD.
        self.fd = fd
        self._bus = bus

    def receive(self, timeout: float) -> Frame | None:
        """The next frame that another node sent, or None."""
        try:
            message = self._bus.recv(timeout)
        except Exception as error:  # each driver raises its own
            raise self._lost(error) from error
        return Frame.from_message(message) if message is not None and message.is_rx else None

    def send(self, frame: Frame) -> None:
        try:
            self._bus.send(frame.to_message(), SEND_TIMEOUT)
        except Exception as error:
            raise self._lost(error) from error

    def retune(self, bitrate: int) -> bool:
        """Change the bit rate in place, if the driver can."""
        try:
            self._bus.set_bitrate(bitrate)  # type: ignore[attr-defined]
        except Exception:
            return False
        return True

    def close(self) -> None:
        with suppress(Exception):
            self._bus.shutdown()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _lost(self, error: Exception) -> BenchError:
        return BenchError(
            f"the CAN interface {self.name} stopped working: {reason(error)}. Was it unplugged?"
        )


def split_can(name: str) -> tuple[str, str]:
    """Split and check INTERFACE:CHANNEL."""
    interface, _, channel = name.partition(":")
    if not channel:
        raise InputError(f"{name!r} should be INTERFACE:CHANNEL, such as socketcan:can0 or slcan:COM4")
    if interface not in can.VALID_INTERFACES:
        known = choices(interface, sorted(can.VALID_INTERFACES))
        raise InputError(f"python-can has no interface {interface!r}; {known}")
    return interface, channel


def open_can(name: str, options: Mapping[str, object] | None = None) -> CanLink:
    """Open INTERFACE:CHANNEL. `options` go to python-can; text that reads as a number or a boolean is one."""
    interface, channel = split_can(name)
    settings: dict[str, Any] = {
        k: cast_from_string(v) if isinstance(v, str) else v for k, v in (options or {}).items()
    }
    if interface == "slcan" and channel.startswith(("socket://", "/dev/pts/")):
        settings.setdefault("sleep_after_open", 0)  # the default waits 2 s for a board to boot
    try:
        bus = can.Bus(
            int(channel) if channel.isdecimal() else channel, interface, ignore_config=True, **settings
        )
        if interface == "slcan":
            _tune_slcan(bus, settings)
    except Exception as error:
        advice = "Check the channel, the driver and any --can-option."
        raise BenchError(f"cannot open the CAN interface {name}: {reason(error)}. {advice}") from error
    fd = settings.get("fd", interface in _SILENTLY_FD or bus.protocol is not can.CanProtocol.CAN_20)
    return CanLink(name, bus, bool(fd))


def _tune_slcan(bus: Any, settings: Mapping[str, Any]) -> None:
    if "bitrate" in settings and settings.get("data_bitrate") in (2_000_000, 5_000_000):
        bus.set_bitrate(settings["bitrate"], settings["data_bitrate"])  # the constructor ignores the second
    connection = getattr(bus.serialPortOrig, "_socket", None)
    if isinstance(connection, socket.socket):  # or a frame waits up to 200 ms for the one before it
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
