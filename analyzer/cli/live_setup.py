"""What ``capture``, ``send`` and ``replay`` share: from options to a target, open ports and a recording."""

import signal
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from analyzer.devices.adapter import SETTLING_TIME, settings_command
from analyzer.devices.settings import AdapterSettings, parse_assignments
from analyzer.errors import InputError
from analyzer.live.capture_file import CaptureFile
from analyzer.live.playing import Cue, Playing
from analyzer.live.ports import HOST, Event, Ports, now
from analyzer.live.target import Target


@dataclass
class Setup:
    host: str | None
    can: str | None
    can_options: list[str] | None
    device: str | None
    framing: str | None
    assignments: list[str] | None
    baud: int | None
    bitrate: str | None
    can_mode: str | None

    @property
    def sets_adapter(self) -> bool:
        return self.bitrate is not None or self.can_mode is not None

    def target(self, recorded: Mapping[str, object] | None = None) -> Target:
        """`recorded` is a recording's settings note, which stands in if the options do not describe the unit."""
        device, framing, values = self.device, self.framing, parse_assignments(self.assignments or ())
        if recorded and not (device or framing or "mode" in values):
            device, framing = (
                str(recorded[key]) if recorded.get(key) else None for key in ("device", "framing")
            )
            if isinstance(known := recorded.get("settings"), dict):
                fields = Target.of(device, framing, {}).settings.as_json()
                values = {key: value for key, value in known.items() if key in fields} | values
        rate = parse_assignments(self.can_options or ()).get("bitrate")
        if self.sets_adapter:
            if (
                self.host is None
                or not Target.of(device, framing or (None if device else "usbcan"), {}).is_adapter
            ):
                raise InputError(
                    "--bitrate and --can-mode set the USB-CAN adapter at --host; "
                    "a CAN interface takes --can-option bitrate=RATE"
                )
            framing = framing or "usbcan"
            values |= {
                k: v for k, v in (("bitrate", self.bitrate), ("can_mode", self.can_mode)) if v is not None
            }
        if rate is not None and "bitrate" not in values and self.host is None:
            values["bitrate"] = rate
        target = Target.of(device, framing, values)
        if self.baud is not None and "baud" in target.settings.as_json():
            if self.baud < 1:
                raise InputError(f"--baud should be above 0, not {self.baud}")
            settings = target.settings.model_copy(update={"baud": self.baud})  # any port may be listened to
            return Target(target.device, settings, target.framing, target.device_named, target.stated)
        return target

    def ports(self, target: Target, *, reconnect: bool = False) -> Ports:
        options = parse_assignments(self.can_options or ())
        return Ports(self.host, self.can, options, target.settings.serial_line(), reconnect=reconnect)

    @contextmanager
    def playing(
        self, target: Target, record: Path | None, force: bool, deliver: Callable[[list[Event]], None]
    ) -> Iterator[Playing]:
        """Open ports that are being read, with the adapter set up if that was asked for."""
        file = CaptureFile(record, force=force) if record else None
        signal.signal(signal.SIGTERM, signal.default_int_handler)

        def keep(events: list[Event]) -> None:
            if file:
                file.write(events)
            deliver(events)

        with ExitStack() as stack:
            ports = stack.enter_context(self.ports(target))
            if file:
                stack.enter_context(closing(file))
            note = target.note(now()) if HOST in ports else None
            keep([note] if note else [])
            ports.start()
            if self.sets_adapter and isinstance(target.settings, AdapterSettings):
                setting = Playing(ports, keep)
                setting.put(Cue(0.0, settings_command(target.settings)))
                setting.wait(SETTLING_TIME)
            yield Playing(ports, keep)
