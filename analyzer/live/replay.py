"""The steps of ``canproof replay``, and what each says to the user."""

import gc
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise, tee
from pathlib import Path

from analyzer.audit.stretches import CONFIGURING, CaptureSplitter
from analyzer.conformance.bench.configure import ConfigureCommand, Unsupported
from analyzer.core.entries import BusFrame, Chunk, Entry
from analyzer.core.files import replacing
from analyzer.core.spool import Spool
from analyzer.decode.framing import checked_settings
from analyzer.decode.log import Log, fault_summary
from analyzer.decode.series import Files
from analyzer.devices.framings import framing_name
from analyzer.devices.settings import Settings, Use, keys_for
from analyzer.devices.unit import Description
from analyzer.errors import BenchError, InputError
from analyzer.formats.recognition import RAW, TEXT
from analyzer.links import CAN, HOST, BusSettings
from analyzer.links.bus import Unsuited
from analyzer.links.ports import Event
from analyzer.live import scenario_writer
from analyzer.live.connection import Connection
from analyzer.live.playing import Cue, Playback, looped
from analyzer.live.playlist import Choice, Playlist, retimed
from analyzer.live.recorded import Recorded, acknowledged, with_directions, within
from analyzer.live.verify import AnswerComparison, Verification
from dissectors import Frame
from dissectors.framings import OPTIONS

#: Seconds to keep the ports open after the last cue, for what is still in their buffers.
LINGER = 0.1


class Replaying:
    def __init__(self, connection: Connection, record: Path | None, force: bool) -> None:
        self._connection, self._record, self._force = connection, record, force
        self._sides = [side for side, port in ((HOST, connection.host), (CAN, connection.can)) if port]
        self._said, self._say = connection.said, connection.say
        self._entries = Recorded(())
        #: What is to be played, at the file's times; and one cue for each kind of frame among it.
        self._cues: Spool[Cue] = Spool()
        self._kinds: dict[tuple[bool, bool], Cue] = {}
        #: The time of the last cue in the file, and from the start of the playing.
        self._last_time = self._duration = 0.0
        #: Why the CAN interface could not follow a change of rate in the file.
        self._untuned = ""

    def read(
        self,
        files: Files,
        framing: str | None,
        input_format: str | None,
        unit: str | None,
        since: str | None,
        until: str | None,
    ) -> None:
        """All of it is read first, so that a bad line cannot disturb the playing."""
        self._framing = framing and framing_name(framing)
        with Log(files, input_format=input_format, unit=unit, on_notice=self._say) as log:
            self._entries = Recorded(within(log.entries(), since, until))
        if log.faults:
            self._say(f"{log.name} has {fault_summary(log.faults)}; canproof decode --faults lists them")
        self._formless = log.format in (RAW, TEXT)
        self._name = Path(log.name).name
        self._notes = self._entries.settings_notes
        self._unit = self._connection.unit(self._notes[0].details if self._notes else None)
        #: What the user says of the unit in the file.
        self._of_file = Description(self._said.device, self._framing or self._said.framing, self._said.values)

    def leave_out_unacknowledged(self) -> None:
        """For `verify`."""
        self._entries = acknowledged(self._entries, self._say)

    def choose(
        self,
        source: str | None,
        direction: str | None,
        ids: Sequence[str],
        channels: Sequence[str],
        speed: float | None,
        max_gap: float | None,
        allow_stored: bool,
        verbatim: bool,
    ) -> None:
        said = self._said
        if CAN in self._sides:  # the target's description is the file's too, unless the file has its own
            self._entries = with_directions(self._entries, Description() if self._notes else self._of_file)
        layout = {} if self._notes else {key: value for key, value in said.values.items() if key in OPTIONS}
        framing = self._framing or (said.framing if self._sides == [CAN] else None)
        choice = Choice(source, direction, ids, channels, framing, checked_settings(layout)[1])
        refusal = f"{self._name} is in no known format" if self._formless and not said.says_framing else None
        choice = replace(choice, verbatim=verbatim or not said.says_framing, refusal=refusal)
        playlist = Playlist(
            self._entries, choice, self._unit, self._say, fastest=speed is None, allow_stored=allow_stored
        )
        self._retimed = partial(retimed, speed=None if playlist.fastest else speed, max_gap=max_gap)
        cues, copies = tee(playlist.cues(self._sides))
        for cue, timed in zip(cues, self._retimed(copies), strict=True):
            self._cues.append(cue)
            self._last_time, self._duration = cue.time, timed.time
            if isinstance(cue.item, Frame):
                self._kinds[cue.item.fd, cue.item.brs] = cue
        for reason, count in playlist.left_out.most_common(10):
            self._say(f"{count} left out: {reason}")
        if not self._cues:
            raise InputError(f"nothing in {self._name} is left to play")
        if playlist.fastest:
            cause = "" if speed is None else "the file has no times, so it is "
            self._say(f"{cause}paced for {self._unit.settings.bitrate} bit/s, the target's bit rate")
        self._paced = playlist.fastest

    def play(self, loops: int) -> None:
        count = len(self._cues)
        period = self._duration * count / max(1, count - 1)  # a mean gap separates the turns
        with self._playing(lambda events: None) as playing:
            with suppress(KeyboardInterrupt):
                playing.play(looped(partial(self._retimed, self._cues), loops, period))
                playing.wait(LINGER)
            self._summary(playing)

    @contextmanager
    def _playing(self, deliver: Callable[[list[Event]], None]) -> Iterator[Playback]:
        with self._connection.playing(
            self._unit, self._kinds.values(), self._record, self._force, deliver
        ) as playing:
            gc.disable()  # a collection would stop the clock too
            try:
                yield playing
            finally:
                gc.enable()

    def _summary(self, playing: Playback) -> None:
        late = ", ".join(
            f"{name} {playing.late_by(share) * 1000:g} ms" for name, share in (("p99", 0.99), ("max", 1))
        )
        self._say(f"{playing.played} played" + ("" if self._paced else f"; late by: {late}"))

    def verify(self, patience: float, command: str | None) -> tuple[int, AnswerComparison]:
        """How many cues were played, and how the answers compare with the recorded ones."""
        directions = self._entries.directions
        stimulated = {side for side, kind in ((HOST, Chunk), (CAN, BusFrame)) if True in directions[kind]}
        if not stimulated:
            raise InputError(
                f"{self._name} does not say what went into the unit, so there is nothing to verify"
            )
        for side in stimulated - set(self._sides):
            raise InputError(f"{self._name} has stimulus for the {side} side too; give --{side}")
        verification = Verification(self._entries, self._sides, self._unit, patience)
        if verification.expects_nothing:
            hint = "; give both --host and --can" * (self._entries.is_two_sided and len(self._sides) == 1)
            raise InputError(
                f"{self._name} has no answer on the ports given, so there is nothing to compare{hint}"
            )
        changes = self._changes(command)
        with self._playing(verification.deliver) as playing:
            cues, copies = tee(self._cues)
            verification.run(playing, cues, self._retimed(copies), changes + self._retunings(playing))
        comparison = verification.compare(self._cues)
        if comparison.counts and self._untuned:
            raise BenchError(f"the answers differ, but the CAN interface may be the cause: {self._untuned}")
        return playing.played, comparison

    def _changes(self, command: str | None) -> list[tuple[float, Callable[[], None]]]:
        """The adapter's are in the stimulus; a converter's need the command."""
        noted = self._entries.noted_settings()
        if len({settings.profile for _, settings in noted}) > 1:
            raise InputError(
                f"{self._name} is of more than one device; choose a span with --since and --until"
            )
        changes = [(time, settings) for time, settings in noted if not settings.has("commands")]
        if command and changes:
            values = [settings.as_json() for _, settings in changes]
            changing = [key for key in values[0] if any(other[key] != values[0][key] for other in values)]
            applier = ConfigureCommand(command, [*keys_for(Use.COMMON), *changing], 1.0)
            return [(time, partial(_apply, applier, settings)) for time, settings in changes]
        last = self._last_time
        if later := next(
            (time for time, settings in changes if settings != changes[0][1] and time <= last), None
        ):
            raise InputError(
                f"the unit's settings change at {later:.6f} in {self._name}; "
                "give --configure-command, or choose a span with --since and --until"
            )
        return []

    def _retunings(self, playing: Playback) -> list[tuple[float, Callable[[], None]]]:
        """The CAN interface follows each change of the unit's rates."""

        def retune(bus: BusSettings) -> None:
            try:
                playing.retune(bus)
            except Unsuited as refusal:
                self._untuned = self._untuned or str(refusal)
                self._say(str(refusal))

        buses = [
            (time, BusSettings.of(settings))
            for time, settings in self._entries.noted_settings()
            if CAN in self._sides
        ]
        return [(time, partial(retune, bus)) for (_, before), (time, bus) in pairwise(buses) if bus != before]

    def save(self, path: Path, *, recorded: bool) -> None:
        if path.exists() and not self._force:
            raise InputError(f"{path} exists; choose another name, or give --force to overwrite it")
        directed = with_directions(self._entries, self._of_file)
        entries = directed if directed.is_two_sided else map(_as_stimulus, directed)
        stem = re.sub(r"[^A-Za-z0-9._+-]+", "-", path.stem).strip("._+-") or "recorded"
        tables: list[str] = []
        for stretch in CaptureSplitter(self._of_file).stretches(entries):
            if stretch.skipped:
                if stretch.skipped != CONFIGURING:
                    self._say(f"{len(stretch)} packets left out: {stretch.skipped}")
            elif steps := scenario_writer.steps_of(stretch):
                lines = (
                    scenario_writer.recorded_lines(steps)
                    if recorded
                    else scenario_writer.lawful_lines(stretch.settings, steps)
                )
                name = f"{stem}-{len(tables) + 1}" if tables else stem
                title = f"{self._name} from {stretch.start:.3f} to {stretch.end:.3f}"
                tables.append(scenario_writer.scenario_table(name, title, stretch.settings, lines))
        if not tables:
            raise InputError(f"nothing in that part of {self._name} went into the unit")
        with replacing(path) as file:
            file.write(scenario_writer.scenario_file("recorded", tables))
        self._say(
            f"wrote {len(tables)} scenario{'s' * (len(tables) > 1)}; run canproof check --scenarios {path}"
        )


def _as_stimulus(entry: Entry) -> Entry:
    """In a log of one side, all frames are taken to have gone into the unit, and so are bytes with no direction."""
    if isinstance(entry, BusFrame) or (isinstance(entry, Chunk) and entry.sent is None):
        entry.sent = True
    return entry


def _apply(command: ConfigureCommand, settings: Settings) -> None:
    try:
        command.apply(settings)
    except Unsupported as refusal:
        raise BenchError(str(refusal)) from None
