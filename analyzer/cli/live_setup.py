"""What ``capture``, ``send`` and ``replay`` share: from options to a target, open ports and a recording."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from analyzer import stopping
from analyzer.cli.reading import say
from analyzer.clock import now
from analyzer.devices.adapter import SETTLING_TIME, settings_command
from analyzer.devices.declared import device_for
from analyzer.devices.settings import AdapterSettings, parse_assignments
from analyzer.errors import InputError
from analyzer.formats.entries import Note
from analyzer.links import CAN, HOST, BusSettings
from analyzer.links.addresses import implied_by
from analyzer.links.bus import Unacknowledged
from analyzer.links.ports import Event, Ports
from analyzer.live.capture import news
from analyzer.live.capture_file import CaptureFile
from analyzer.live.playing import Cue, Playing
from analyzer.live.target import Target
from analyzer.offline.framing import framing_name
from dissectors import Frame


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
        return self.host is not None and (self.bitrate is not None or self.can_mode is not None)

    def target(self, recorded: Mapping[str, object] | None = None) -> Target:
        """`recorded` is a recording's settings note, which stands in if the options do not describe the unit."""
        device, framing, values = self.device, self.framing, parse_assignments(self.assignments or ())
        if recorded and not (device or framing or "mode" in values):
            device, framing, values = _overlaid(recorded, values)
        if self.sets_adapter:
            framing = framing_name(framing or "usbcan")
            if not framing.startswith("usbcan") or device_for(device, None, ["format"]).name != "usbcan":
                raise InputError(
                    "--bitrate and --can-mode set the USB-CAN adapter at --host; "
                    "declare a converter's settings with --set"
                )
            values |= {
                k: v for k, v in (("bitrate", self.bitrate), ("can_mode", self.can_mode)) if v is not None
            }
        if self.host is None:
            if self.can_mode not in (None, "normal", "silent"):
                raise InputError(
                    f"--can-mode {self.can_mode} is the adapter's; a CAN interface is normal or silent"
                )
            if rate := self.bitrate or parse_assignments(self.can_options or ()).get("bitrate"):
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

    def _bus(self, target: Target) -> BusSettings:
        """The unit's rates, if anything is known of it. They are a guess unless the user gave a device or a rate."""
        if target.framing is None and not target.stated:
            return BusSettings(assumed=True)
        named = self.device or self.bitrate or "bitrate" in parse_assignments(self.assignments or ())
        return replace(BusSettings.of(target.settings), assumed=not named)

    def _open(self, ports: Ports, target: Target, bus: BusSettings) -> Ports:
        return ports.open(self.host, target.line, self.can, parse_assignments(self.can_options or ()), bus)

    def listening(self, target: Target) -> Ports:
        """Open ports for a capture. If the unit is silent, so is the CAN interface."""
        silent = "silent" in (self.can_mode or getattr(target.settings, "can_mode", ""))
        bus = replace(self._bus(target), passive=silent, only_reads=True)
        return self._open(Ports(reconnect=True, driver_times=True), target, bus)

    @contextmanager
    def playing(
        self,
        target: Target,
        cues: Iterable[Cue],
        record: Path | None,
        force: bool,
        deliver: Callable[[list[Event]], None],
    ) -> Iterator[Playing]:
        """Open ports that can carry `cues` and are being read, with the adapter set up if that was asked for."""
        if self.host is None and self.can_mode == "silent":
            raise InputError("a CAN interface that is silent cannot send")
        file = CaptureFile(record, force=force) if record else None
        frames = [cue.item for cue in cues if isinstance(cue.item, Frame)]
        bus = replace(self._bus(target), only_reads=not frames).carrying(frames)
        stopping.take_over()

        def keep(events: list[Event]) -> None:
            if file:
                file.write(events)
            for text in filter(None, (news(event) for event in events if isinstance(event, Note))):
                say(text)
            deliver(events)

        with ExitStack() as stack:
            ports = stack.enter_context(self._open(Ports(), target, bus))
            if CAN in ports:
                if any(frame.fd for frame in frames) and not ports.can.has_fd:
                    ports.can.tune(replace(bus, bitrate=ports.can.settings.bitrate))  # raises the reason
                for notice in ports.can.notices:
                    say(notice)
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
            playing = Playing(ports, keep, target.settings.frame_gap)
            try:
                yield playing
            except Unacknowledged as error:
                ports.post(Note(None, "unacknowledged", {"detail": str(error), "since": playing.start}))
                keep(ports.take())
                raise Unacknowledged(f"{error}. {ports.can.advice()}") from None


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
