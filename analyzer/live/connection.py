"""What ``capture``, ``send`` and ``replay`` share: a unit's ports, opened as the user's options ask."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from analyzer.core import stopping
from analyzer.core.clock import now
from analyzer.core.entries import Note
from analyzer.devices.adapter import SETTLING_TIME, settings_command
from analyzer.devices.unit import Description, Unit
from analyzer.errors import InputError
from analyzer.links import CAN, BusSettings
from analyzer.links.bus import Unacknowledged, Unsuited
from analyzer.links.ports import Event, Ports
from analyzer.live.capture import news
from analyzer.live.capture_file import CaptureFile
from analyzer.live.playing import Cue, Playback
from dissectors import Frame


@dataclass(frozen=True)
class Connection:
    """`said` is what the user says of the unit, and has its host port. `say` gets notices.

    `bitrate` and `can_mode` are given to the adapter at the host port, or without one to the CAN interface.
    """

    said: Description
    can: str | None
    can_options: Mapping[str, object]
    bitrate: str | None
    can_mode: str | None
    say: Callable[[str], None]

    @property
    def host(self) -> str | None:
        return self.said.host

    @property
    def sets_adapter(self) -> bool:
        return self.host is not None and (self.bitrate is not None or self.can_mode is not None)

    def unit(self, recorded: Mapping[str, object] | None = None) -> Unit:
        """`recorded` is a recording's settings note, which stands in if the options do not describe the unit."""
        said = self.said.over(recorded) if recorded and not self.said.says_framing else self.said
        if self.sets_adapter:
            said = replace(said, framing=said.framing or (None if said.says_framing else "usbcan"))
            if not said.profile().has("commands"):
                raise InputError(
                    "--bitrate and --can-mode set the USB-CAN adapter at --host; "
                    "declare a converter's settings with --set"
                )
            given = {"bitrate": self.bitrate, "can_mode": self.can_mode}
            said = said.with_values(**{key: value for key, value in given.items() if value is not None})
        elif self.host is None:
            if self.can_mode not in (None, "normal", "silent"):
                raise InputError(
                    f"--can-mode {self.can_mode} is the adapter's; a CAN interface is normal or silent"
                )
            if rate := self.bitrate or self.can_options.get("bitrate"):
                said = said.with_values(bitrate=said.values.get("bitrate", rate))
        return said.resolve()

    def _bus(self, unit: Unit) -> BusSettings:
        """The unit's rates, if anything is known of it. They are a guess unless the user gave a device or a rate."""
        if unit.framing is None and not unit.stated - {"baud", "socket_a"}:
            return BusSettings(assumed=True)
        named = self.said.device or self.bitrate or "bitrate" in self.said.values
        return replace(BusSettings.of(unit.settings), assumed=not named)

    def note(self, unit: Unit) -> Note | None:
        """The note with which a recording of the host port says what is known of the unit."""
        return Note(now(), "settings", unit.known()) if self.host and unit.framing else None

    def listening(self, unit: Unit) -> Ports:
        """Open ports for a capture. If the unit is silent, so is the CAN interface."""
        silent = "silent" in (self.can_mode or unit.settings.can_mode)
        bus = replace(self._bus(unit), passive=silent, only_reads=True)
        ports = Ports(reconnect=True, driver_times=True)
        ports.open(self.host, unit.line, self.can, self.can_options, bus)
        if CAN in ports and (doubt := ports.can.doubt(bus)):
            ports.can.notices.append(doubt)
        return ports

    @contextmanager
    def playing(
        self,
        unit: Unit,
        cues: Iterable[Cue],
        record: Path | None,
        force: bool,
        deliver: Callable[[list[Event]], None],
    ) -> Iterator[Playback]:
        """Open ports that can carry `cues` and are being read, with the adapter set up if that was asked for."""
        if self.host is None and self.can_mode == "silent":
            raise InputError("a CAN interface that is silent cannot send")
        file = CaptureFile(record, force=force) if record else None
        frames = [cue.item for cue in cues if isinstance(cue.item, Frame)]
        bus = replace(self._bus(unit), only_reads=not frames).carrying(frames)
        stopping.take_over()

        def keep(events: list[Event]) -> None:
            if file:
                file.write(events)
            for text in filter(None, (news(event) for event in events if isinstance(event, Note))):
                self.say(text)
            deliver(events)

        with ExitStack() as stack:
            ports = stack.enter_context(Ports().open(self.host, unit.line, self.can, self.can_options, bus))
            if CAN in ports:
                if any(frame.fd for frame in frames) and not ports.can.has_fd:
                    ports.can.tune(replace(bus, bitrate=ports.can.settings.bitrate))  # raises the reason
                doubt = ports.can.doubt(bus)
                wrong_rate = "data_bitrate" in unit.stated and ports.can.data_bitrate_problem
                if wrong_rate and any(frame.brs for frame in frames):
                    raise Unsuited(wrong_rate)
                for notice in filter(None, (*ports.can.notices, doubt)):
                    self.say(notice)
            if file:
                stack.enter_context(closing(file))
            note = self.note(unit)
            keep([note] if note else [])
            if file:
                file.write([ports.opening_note()])
            ports.start()
            if self.sets_adapter:
                setting = Playback(ports, keep)
                setting.put(Cue(0.0, settings_command(unit.settings)))
                setting.wait(SETTLING_TIME)
            playing = Playback(ports, keep, unit.settings.frame_gap)
            try:
                yield playing
            except Unacknowledged as error:
                ports.post(Note(None, "unacknowledged", {"detail": str(error), "since": playing.start}))
                keep(ports.take())
                raise Unacknowledged(f"{error}. {ports.can.advice()}") from None
