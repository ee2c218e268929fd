"""The python-can interface ``canproof``. docs/python-can.md describes it."""

import threading
import time
from collections import Counter, deque
from concurrent.futures import Future, ThreadPoolExecutor
from copy import deepcopy
from typing import Any

import can

from analyzer.devices.adapter import SETTLING_TIME, settings_command
from analyzer.devices.addresses import host_side
from analyzer.devices.unit import Description
from analyzer.errors import BenchError, CanproofError
from analyzer.links import open_host
from analyzer.live.writes import spacing
from dissectors import Frame
from dissectors.framings import Framing
from dissectors.framings.usbcan import ADAPTER_COUNTED_COMMANDS, UsbCan
from dissectors.scanner import Edge, Verdict
from dissectors.streams import Event, Item

__all__ = ["CanproofBus"]

FRAMINGS = ("usbcan", "usbcan-variable", "usbcan-fixed", "standard", "standard-fd")
#: The waits that a time-out is made of. Each new value would reconfigure a serial port.
_WAITS = (0.05, 0.005, 0.001)
#: Seconds of silence after which frames that wait behind a cut one are released.
_SILENCE = 0.03
#: A write gets this long even when its time-out is shorter, since a port takes bytes at once unless it is stuck.
_LEAST_WRITE_TIME = 0.05


class _AdapterOutput(UsbCan):
    """An adapter never sends the long commands, so noise that looks like one must not hold frames back."""

    def judge(self, data: bytes, at: int, edge: Edge, in_step: bool) -> Verdict:
        if at + 2 < len(data) and data[at + 1] == 0x55 and data[at + 2] in ADAPTER_COUNTED_COMMANDS:
            return None
        return super().judge(data, at, edge, in_step)


class CanproofBus(can.BusABC):
    """The USB-CAN adapter, or a USR-CAN315 or USR-CAN316 in standard mode.

    :param channel: A serial port, or ``tcp://``, ``tcp-listen://`` or ``udp://`` HOST:PORT.
    :param framing: One of `FRAMINGS`. By default the adapter on a serial port, and a converter on a network.
    :param fd: The converter is set to CAN FD, so its records have 69 bytes.
    :param bitrate: The adapter is set to it. For a converter it only paces the writes.
    :param configure: False leaves the adapter's settings as they are.
    """

    def __init__(
        self,
        channel: str,
        can_filters: can.typechecking.CanFilters | None = None,
        *,
        framing: str | None = None,
        fd: bool = False,
        bitrate: int | None = None,
        data_bitrate: int | None = None,
        baudrate: int | None = None,
        frame_type: str = "STD",
        operation_mode: str = "normal",
        configure: bool = True,
        receive_own_messages: bool = False,
        **kwargs: Any,
    ) -> None:
        channel = str(channel)
        networked = host_side(channel) == "network"
        framing = framing or ("standard" if networked or fd else "usbcan")
        if framing not in FRAMINGS:
            raise ValueError(f"unknown framing {framing!r}; choose from {', '.join(FRAMINGS)}")
        if frame_type.upper() not in ("STD", "EXT"):
            raise ValueError(f"frame_type is STD or EXT, not {frame_type!r}")
        adapter, fd = framing.startswith("usbcan"), fd or framing == "standard-fd"
        if adapter and fd:
            raise ValueError("the USB-CAN adapter has no CAN FD")
        values: dict[str, object] = {"bitrate": bitrate, "baud": None if networked else baudrate}
        if adapter:
            values["extended"] = frame_type.upper() == "EXT"
            values["can_mode"] = operation_mode.replace("_and_", "-")
        else:
            values |= {"fd": fd, "data_bitrate": data_bitrate}
            values |= {key: kwargs.get(key) for key in ("parity", "stop_bits")}
        given = {key: value for key, value in values.items() if value is not None}
        try:
            self._unit = Description(None, framing, given).resolve()
        except CanproofError as error:
            raise ValueError(str(error)) from None
        #: How many runs of bad bytes of each cause have been passed over.
        self.faults: Counter[str] = Counter()
        self.channel_info = f"{framing} on {channel}"
        self._channel, self._datagrams = channel, channel.lower().startswith("udp://")
        self._hears_itself = receive_own_messages
        self._line_is_serial = not networked
        self._can_protocol = can.CanProtocol.CAN_FD if fd else can.CanProtocol.CAN_20
        self._decoder = (_AdapterOutput() if adapter else Framing(self._unit.settings.framing)).decoder()
        self._encode = self._unit.settings.host_framing().encoder()
        self._received: deque[can.Message] = deque()
        self._last_read: float | None = None
        self._stamp = self._free_at = 0.0
        self._sending = threading.Lock()
        self._writer = ThreadPoolExecutor(1, "canproof writer")
        self._last_write: Future[None] | None = None
        #: Whether this bus gives the unit its bit rate and mode. Otherwise the unit is used as it is set.
        self.sets_unit = adapter and configure
        self._open()
        super().__init__(channel, can_filters, **kwargs)

    def _open(self) -> None:
        try:
            self._link = open_host(self._channel, **self._unit.settings.serial_line())
            try:
                self.set_unit()
            except BenchError:
                self._link.close()
                raise
        except CanproofError as error:
            raise can.CanInitializationError(str(error)) from error

    def set_unit(self) -> None:
        """Send the adapter its settings command, if this bus sets it."""
        if self.sets_unit:
            self._link.write(settings_command(self._unit.settings))
            time.sleep(SETTLING_TIME)

    def shutdown(self) -> None:
        super().shutdown()
        self._link.close()
        self._writer.shutdown(wait=False)

    def _recv_internal(self, timeout: float | None) -> tuple[can.Message | None, bool]:
        if not self._received:
            end = time.perf_counter() + (float("inf") if timeout is None else timeout)
            while True:
                left = end - time.perf_counter()
                self._read(next((wait for wait in _WAITS if wait <= left), _WAITS[-1] * (left > 0)))
                if self._received or time.perf_counter() >= end:
                    break
        return self._received.popleft() if self._received else None, False

    def _read(self, timeout: float) -> None:
        if self._is_shutdown:
            raise can.CanOperationError("the bus has been shut down")
        try:
            data = self._link.read(timeout)
        except BenchError as error:
            self._take(self._decoder.flush())
            if self._received:
                return
            raise can.CanOperationError(str(error)) from error
        if data:
            self._stamp, self._last_read = time.time(), time.perf_counter()
            events = self._decoder.feed(data)
            self._take(events + (self._decoder.flush() if self._datagrams else self._decoder.boundary()))
        elif self._last_read is not None and time.perf_counter() - self._last_read > _SILENCE:
            self._last_read = None
            trial = deepcopy(self._decoder)  # half a frame alone may still get its rest
            if any(isinstance(event, Item) for event in trial.flush()):
                self._take(self._decoder.flush())

    def _take(self, events: list[Event]) -> None:
        for event in events:
            if not isinstance(event, Item):
                self.faults[str(event.cause)] += 1
            elif isinstance(event.value, Frame):
                message = event.value.to_message(self._stamp)
                message.channel = self._channel
                self._received.append(message)

    def send(self, msg: can.Message, timeout: float | None = None) -> None:
        """Waits until the bus has had time for the frame before, since a unit drops what it cannot send."""
        try:
            frame = Frame.from_message(msg)
            if frame.id != msg.arbitration_id:
                raise ValueError(f"ID {msg.arbitration_id:X} has more than 29 bits")
            frame.validate()
            data = self._encode(frame)
        except ValueError as error:
            raise can.CanOperationError(f"cannot send this frame: {error}") from None
        if self._is_shutdown:
            raise can.CanOperationError("the bus has been shut down")
        end = None if timeout is None else time.perf_counter() + timeout
        if not self._sending.acquire(timeout=-1 if timeout is None else max(0.0, timeout)):
            raise can.CanTimeoutError("another thread is still sending")
        try:
            if end is not None and self._free_at > end:
                raise can.CanTimeoutError("the bus is still busy with the frame before")
            if (left := self._free_at - time.perf_counter()) > 0:
                time.sleep(left)
            self._write(data, end)
            if self._hears_itself:
                own = frame.to_message(time.time())
                own.channel, own.is_rx = self._channel, False
                self._received.append(own)
            unit = self._unit
            gap = spacing(unit, data, (frame,)) if self._line_is_serial else unit.settings.bus_time(frame)
            self._free_at = time.perf_counter() + gap
        finally:
            self._sending.release()

    def _write(self, data: bytes, end: float | None) -> None:
        """A write that runs out of time is left to finish, so that no frame is ever cut."""

        def left() -> float | None:
            return None if end is None else max(_LEAST_WRITE_TIME, end - time.perf_counter())

        try:
            if self._last_write is not None:
                self._last_write.exception(left())
                self._last_write = None
            if end is None:
                self._link.write(data)
            else:
                self._last_write = self._writer.submit(self._link.write, data)
                self._last_write.result(left())
        except TimeoutError:
            raise can.CanTimeoutError(f"{self._channel} is not taking data") from None
        except BenchError as error:
            raise can.CanOperationError(str(error)) from error
