"""CAN interfaces that python-can drives through libusb: candleLight (gs_usb) and the CANalyst-II."""

import threading
import time
from contextlib import suppress
from functools import partial
from typing import Any

import can

from analyzer.links.bus.backend import Backend
from analyzer.links.bus.model import State, Unsuited, spell_rate
from analyzer.links.bus.timing import classic_timing
from dissectors import Frame

_LISTEN_ONLY, _HW_TIMESTAMP = 0x01, 0x10


class _GsDevice:
    """The gs_usb library's device as python-can sees it, started with our timing and mode.

    python-can finds no timing for the lowest rates and has no listen-only mode. Correcting either after it has
    opened the device would disturb the bus for a moment.
    """

    def __init__(self, device: Any, bitrate: int, flags: int) -> None:
        self._device, self._bitrate, self._flags = device, bitrate, flags

    def __getattr__(self, name: str) -> Any:
        return getattr(self._device, name)

    def set_timing(self, **python_cans: int) -> None:
        clock = self._device.device_capability.fclk_can
        for divider in range(1, 64):  # a BitTiming's prescaler ends at 64, and the device's at 512 or more
            with suppress(ValueError):
                timing = classic_timing(clock // divider, self._bitrate)
                if clock % divider == 0:
                    self._device.set_timing(
                        1, timing.tseg1 - 1, timing.tseg2, timing.sjw, timing.brp * divider
                    )
                    return
        raise Unsuited(f"the device's clock of {clock / 1e6:g} MHz cannot make {spell_rate(self._bitrate)}")

    def start(self) -> None:
        self._device.start(self._flags)

    def read(self, frame: object, timeout_ms: int) -> bool:
        return bool(self._device.read(frame, max(1, timeout_ms)))  # to libusb, 0 means for ever


class GsUsbBackend(Backend):
    def open(self, keywords: dict[str, Any]) -> can.BusABC:
        from can.interfaces.gs_usb import GsUsbBus

        flags = _HW_TIMESTAMP | (_LISTEN_ONLY if self.settings.passive else 0)
        wrap = self._wrap = partial(_GsDevice, bitrate=keywords.pop("bitrate"), flags=flags)

        class Bus(GsUsbBus):
            def __setattr__(self, name: str, value: Any) -> None:
                super().__setattr__(name, wrap(value) if name == "gs_usb" else value)

        return Bus(self.channel_argument, **keywords)

    @property
    def active_problem(self) -> str:
        if self.bus.gs_usb.device_capability.feature & _LISTEN_ONLY:
            return ""
        return f"the firmware of {self.name} has no listen-only mode"

    def poll(self) -> None:
        _ = self.bus.gs_usb.device_info  # raises if the device has gone, which `recv` takes for silence

    def close(self) -> None:
        """python-can starts and stops the device once more, or it would not open again; we do so in our mode."""
        index, self.bus._index = self.bus._index, None
        super().close()
        with suppress(Exception):
            device = self._wrap(self.bus.gs_usb.scan()[index])
            device.set_timing()
            device.start()
            device.stop()


class CanalystBackend(Backend):
    """The device is polled, and every question goes through one USB endpoint, so threads must take turns."""

    #: Seconds between polls. python-can would spin or sleep for 20 ms.
    POLL = 0.001
    #: The bus-off bit of the SJA1000's status register.
    BUS_OFF = 0x80

    def prepare(self) -> None:
        self._turn = threading.Lock()

    def read(self, timeout: float) -> tuple[Frame, float] | None:
        end = time.monotonic() + timeout
        while True:
            with self._turn:
                received = super().read(0)
            if received or time.monotonic() >= end:
                return received
            time.sleep(self.POLL)

    def poll(self) -> None:
        with self._turn, suppress(Exception):
            status = self.bus.device.get_can_status(self.bus.channels[0])
            errors = max(status.reg_te_counter, status.reg_re_counter)
            counted = State.ERROR_PASSIVE if errors >= 128 else State.ERROR_WARNING if errors >= 96 else None
            self.enter(State.BUS_OFF if status.reg_status & self.BUS_OFF else counted or State.ERROR_ACTIVE)

    def write(self, message: can.Message) -> bool:
        with self._turn:
            return super().write(message)

    def backlog(self) -> int:
        with self._turn:
            return 0 if self.bus.device.flush_tx_buffer(self.bus.channels[0], 0) else 1
