"""What ``capture``, ``send`` and ``replay`` share: from options to a target, open ports and a recording."""

import signal
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from analyzer.devices.adapter import SETTLING_TIME, settings_command
from analyzer.devices.declared import device_for
from analyzer.devices.settings import AdapterSettings, parse_assignments
from analyzer.errors import InputError
from analyzer.links.addresses import implied_by
from analyzer.live.capture_file import CaptureFile
from analyzer.live.playing import Cue, Playing
from analyzer.live.ports import HOST, Event, Ports, now
from analyzer.live.target import Target
from analyzer.offline.framing import framing_name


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
            device, framing, values = _overlaid(recorded, values)
        if self.sets_adapter:
            framing = framing_name(framing or "usbcan")
            if (
                self.host is None
                or not framing.startswith("usbcan")
                or device_for(device, None, ["format"]).name != "usbcan"
            ):
                raise InputError(
                    "--bitrate and --can-mode set the USB-CAN adapter at --host; "
                    "a CAN interface takes --can-option bitrate=RATE"
                )
            values |= {
                k: v for k, v in (("bitrate", self.bitrate), ("can_mode", self.can_mode)) if v is not None
            }
        if self.host is None and (rate := parse_assignments(self.can_options or ()).get("bitrate")):
            values.setdefault("bitrate", rate)
        if (
            self.host
            and not self.host.startswith("socket://")
            and (role := implied_by(self.host).get("socket_a"))
        ):
            kind = device_for(device, framing and framing_name(framing), {"socket_a", *values})
            if kind.name == "can315" and values.keys() <= kind.settings.model_fields.keys():
                values["socket_a"] = role
        if self.baud is not None and self.baud < 1:
            raise InputError(f"--baud should be above 0, not {self.baud}")
        target = Target.of(device, framing, values)
        return target.at_baud(self.baud) if self.baud else target

    def ports(self, target: Target, *, reconnect: bool = False) -> Ports:
        options = parse_assignments(self.can_options or ())
        return Ports(self.host, self.can, options, target.line, reconnect=reconnect)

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
            if file:
                file.write([ports.opening_note()])
            ports.start()
            if self.sets_adapter and isinstance(target.settings, AdapterSettings):
                setting = Playing(ports, keep)
                setting.put(Cue(0.0, settings_command(target.settings)))
                setting.wait(SETTLING_TIME)
            yield Playing(ports, keep)


def _overlaid(
    recorded: Mapping[str, object], values: dict[str, object]
) -> tuple[str | None, str | None, dict[str, object]]:
    """A settings note's device, framing and settings, with `values` on top."""
    device, framing = (str(recorded[key]) if recorded.get(key) else None for key in ("device", "framing"))
    noted = recorded.get("settings")
    noted = noted if isinstance(noted, dict) else {}
    framing = None if recorded.get("unknown") else framing
    fields = device_for(device, framing, {*noted, *values}).settings.model_fields
    return device, framing, {key: value for key, value in noted.items() if key in fields} | values
