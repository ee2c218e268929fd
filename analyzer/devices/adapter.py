"""The CH340 USB-CAN adapter."""

from typing import Any

from analyzer.devices.model import Model
from analyzer.devices.settings import Settings
from dissectors import Frame
from dissectors.frame import MAX_EXTENDED_ID
from dissectors.framings.usbcan import (
    ADAPTER_BAUDS,
    ADAPTER_BITRATES,
    ADAPTER_MODES,
    UsbCan,
    encode_fixed,
    encode_variable,
)
from dissectors.streams import Command, Event, Item

#: Seconds of silence after which half a frame is given up.
PATIENCE = 1.0
#: Seconds to leave the unit alone after a settings command.
SETTLING_TIME = 0.12


def rate_code(bitrate: int) -> int:
    return next(code for code, rate in ADAPTER_BITRATES.items() if rate == bitrate)


def settings_command(settings: Settings) -> bytes:
    """The command that puts an adapter into `settings`, all but the stored serial baud."""
    from dissectors.layers import UsbCanSettings  # Scapy is slow to load, and most audits meet no command

    return bytes(
        UsbCanSettings(
            code=f"settings-{settings.format}",
            rate=rate_code(settings.bitrate),
            frame_type=1 + settings.extended,
            filter=settings.filter_id,
            mask=settings.filter_mask,
            mode=settings.can_mode,
            once=int(settings.send_once),
        )
    )


class Adapter(Model):
    """On the open points: the frame type blocks nothing, and the other data format is ignored."""

    def __init__(self, settings: Settings) -> None:
        self.decoder = UsbCan().decoder()
        self.listed: tuple[int, ...] = ()
        self.list_allows = True
        self.manual_bitrate: float | None = None
        super().__init__(settings)

    @property
    def bitrate(self) -> float:
        return self.manual_bitrate or self.settings.bitrate

    def from_host(self, data: bytes) -> None:
        for event in self.decoder.feed(data) + self.decoder.boundary():
            self.handle(event)
        self.after("idle", PATIENCE, self._give_up)

    def _give_up(self) -> None:
        for event in self.decoder.flush():
            self.handle(event)

    def handle(self, event: Event) -> None:
        if not isinstance(event, Item):
            return
        if isinstance(event.value, Command):
            self.take_command(event.raw)
        elif isinstance(event.value, Frame) and self.takes("fixed" if event.raw[1] == 0x55 else "variable"):
            self.transmit(event.value)

    def takes(self, data_format: str) -> bool:
        return data_format == self.settings.format

    def transmit(self, frame: Frame) -> None:
        if "silent" not in self.settings.can_mode:
            self.to_can(frame)
        if "loopback" in self.settings.can_mode:
            self.receive(frame)

    def from_can(self, frame: Frame) -> None:
        if not frame.fd and "loopback" not in self.settings.can_mode:
            self.receive(frame)

    def receive(self, frame: Frame) -> None:
        if self.accepts(frame):
            self.to_host(self.encode(frame))

    def accepts(self, frame: Frame) -> bool:
        masked = (frame.id ^ self.settings.filter_id) & self.settings.filter_mask == 0
        return masked and (not self.listed or (frame.id in self.listed) == self.list_allows)

    def encode(self, frame: Frame) -> bytes:
        return encode_fixed(frame) if self.settings.format == "fixed" else encode_variable(frame)

    def take_command(self, raw: bytes) -> None:
        from dissectors.layers import UsbCanCommand

        self.obey(UsbCanCommand(raw))

    def obey(self, command: Any) -> None:
        if command.code in (0x02, 0x12):
            if command.rate in ADAPTER_BITRATES and command.mode in ADAPTER_MODES:
                rate, mode = ADAPTER_BITRATES[command.rate], ADAPTER_MODES[command.mode]
                self._set(command, None, bitrate=rate, can_mode=mode, send_once=bool(command.once))
        elif command.code in (0x03, 0x13):
            self._set(command, command.bitrate(), can_mode="normal")
        elif command.code == 0x04:
            from dissectors.layers import UsbCanStatus

            self.to_host(bytes(UsbCanStatus()))
        elif command.code == 0x06 and command.baud in ADAPTER_BAUDS:
            self.configure(self.settings.replace(baud=ADAPTER_BAUDS[command.baud]))
        elif command.code in (0x10, 0x11):
            self.listed, self.list_allows = tuple(command.ids), command.code == 0x10

    def _set(self, command: Any, manual_bitrate: float | None, **more: object) -> None:
        self.manual_bitrate = manual_bitrate
        self.configure(
            self.settings.replace(
                format="variable" if command.code & 0x10 else "fixed",
                extended=command.frame_type == 2,
                filter_id=command.filter & MAX_EXTENDED_ID,
                filter_mask=command.mask,
                **more,
            )
        )
