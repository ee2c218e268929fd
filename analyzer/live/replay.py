"""The steps of ``canproof replay``, and what each says to the user."""

import gc
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

from analyzer.audit.model import Finding
from analyzer.audit.stretches import CONFIGURING, CaptureSplitter
from analyzer.conformance.bench.configure import Command, Unsupported
from analyzer.core.entries import BusFrame, Chunk, Entry, Note
from analyzer.core.files import replacing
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
from analyzer.live import scenario_writer
from analyzer.live.connection import Connection
from analyzer.live.playing import Cue, Playing, looped
from analyzer.live.playlist import Choice, Playlist, find_directions, is_two_sided, retimed, within
from analyzer.live.verify import Verification
from dissectors.framings import OPTIONS

#: Seconds to keep the ports open after the last cue, for what is still in their buffers.
LINGER = 0.1


class Replaying:
    def __init__(self, connection: Connection, record: Path | None, force: bool) -> None:
        self._connection, self._record, self._force = connection, record, force
        self._sides = [side for side, port in ((HOST, connection.host), (CAN, connection.can)) if port]
        self._said, self._say = connection.said, connection.say
        self._entries: list[Entry] = []
        self._cues: list[Cue] = []
        self._timed: list[Cue] = []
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
        """All of it is read first, so that neither the disk nor a bad line can disturb the playing."""
        gc.disable()  # a collection would stop the clock too
        self._framing = framing and framing_name(framing)
        with Log(files, input_format=input_format, unit=unit, on_notice=self._say) as log:
            entries: list[Entry] = list(log.entries())
        if log.faults:
            self._say(f"{log.name} has {fault_summary(log.faults)}; canproof decode --faults lists them")
        self._formless = log.format in (RAW, TEXT)
        self._name = Path(log.name).name
        self._entries = within(entries, since, until)
        self._notes = [e for e in self._entries if isinstance(e, Note) and e.event == "settings"]
        self._unit = self._connection.unit(self._notes[0].details if self._notes else None)
        #: What the user says of the unit in the file.
        self._of_file = Description(self._said.device, self._framing or self._said.framing, self._said.values)

    def leave_out_unacknowledged(self) -> None:
        """For `verify`: drop the spans in which frames went to a unit that does not acknowledge them.

        How often an interface repeats such a frame, and so how often the unit converts it, differs from run to run.
        """
        spans: list[list[Entry]] = [[]]
        for entry in self._entries:
            spans += [[]] if isinstance(entry, Note) and entry.event == "settings" else []
            spans[-1].append(entry)
        for span, (_, settings) in zip(spans[1:], self._noted(), strict=True):
            if not settings.acknowledges and any(isinstance(e, BusFrame) and e.sent for e in span):
                self._say(f"left out from {span[0].time or 0:.6f}: the unit was in {settings.can_mode} mode")
                span[:] = [e for e in span if isinstance(e, Note) or _sets_adapter(e)]
        self._entries = [entry for span in spans for entry in span]

    def _noted(self) -> list[tuple[float, Settings]]:
        """The unit's settings in the file, each with the time from which they hold."""
        return [(n.time or 0.0, Description().over(n.details).resolve().settings) for n in self._notes]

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
            find_directions(self._entries, Description() if self._notes else self._of_file)
        layout = {} if self._notes else {key: value for key, value in said.values.items() if key in OPTIONS}
        framing = self._framing or (said.framing if self._sides == [CAN] else None)
        choice = Choice(source, direction, ids, channels, framing, checked_settings(layout)[1])
        refusal = f"{self._name} is in no known format" if self._formless and not said.says_framing else None
        choice = replace(choice, verbatim=verbatim or not said.says_framing, refusal=refusal)
        playlist = Playlist(
            self._entries, choice, self._unit, self._say, fastest=speed is None, allow_stored=allow_stored
        )
        self._cues = playlist.cues(self._sides)
        for reason, count in playlist.left_out.most_common(10):
            self._say(f"{count} left out: {reason}")
        if not self._cues:
            raise InputError(f"nothing in {self._name} is left to play")
        if playlist.fastest:
            cause = "" if speed is None else "the file has no times, so it is "
            self._say(f"{cause}paced for {self._unit.settings.bitrate} bit/s, the target's bit rate")
        self._paced = playlist.fastest
        self._timed = retimed(self._cues, None if playlist.fastest else speed, max_gap)

    def play(self, loops: int) -> None:
        cues = self._timed
        period = cues[-1].time * len(cues) / max(1, len(cues) - 1)  # a mean gap separates the turns
        with self._connection.playing(
            self._unit, self._cues, self._record, self._force, lambda events: None
        ) as playing:
            with suppress(KeyboardInterrupt):
                playing.play(looped(cues, loops, period))
                playing.wait(LINGER)
            self._summary(playing)

    def _summary(self, playing: Playing) -> None:
        late = ", ".join(
            f"{name} {playing.late_by(share) * 1000:g} ms" for name, share in (("p99", 0.99), ("max", 1))
        )
        self._say(f"{playing.played} played" + ("" if self._paced else f"; late by: {late}"))

    def verify(self, patience: float, command: str | None) -> tuple[int, int, list[Finding]]:
        """How many cues were played, how many answers were as recorded, and the differences."""
        stimulated = {HOST if isinstance(e, Chunk) else CAN for e in self._entries if _stimulus(e)}
        if not stimulated:
            raise InputError(
                f"{self._name} does not say what went into the unit, so there is nothing to verify"
            )
        for side in stimulated - set(self._sides):
            raise InputError(f"{self._name} has stimulus for the {side} side too; give --{side}")
        verification = Verification(self._entries, self._sides, self._unit, patience)
        if verification.expects_nothing:
            hint = "; give both --host and --can" * (is_two_sided(self._entries) and len(self._sides) == 1)
            raise InputError(
                f"{self._name} has no answer on the ports given, so there is nothing to compare{hint}"
            )
        changes = self._changes(command)
        with self._connection.playing(
            self._unit, self._cues, self._record, self._force, verification.deliver
        ) as playing:
            ways = verification.run(playing, self._cues, self._timed, changes + self._retunings(playing))
        findings = sorted((f for tally in ways.values() for f in tally.findings), key=lambda f: f.time)
        if findings and self._untuned:
            raise BenchError(f"the answers differ, but the CAN interface may be the cause: {self._untuned}")
        return playing.played, sum(tally.paired for tally in ways.values()), findings

    def _changes(self, command: str | None) -> list[tuple[float, Callable[[], None]]]:
        """The adapter's are in the stimulus; a converter's need the command."""
        noted = self._noted()
        if len({settings.profile for _, settings in noted}) > 1:
            raise InputError(
                f"{self._name} is of more than one device; choose a span with --since and --until"
            )
        changes = [(time, settings) for time, settings in noted if not settings.has("commands")]
        if command and changes:
            values = [settings.as_json() for _, settings in changes]
            changing = [key for key in values[0] if any(other[key] != values[0][key] for other in values)]
            applier = Command(command, [*keys_for(Use.COMMON), *changing], 1.0)
            return [(time, partial(_apply, applier, settings)) for time, settings in changes]
        last = self._cues[-1].time
        if later := next(
            (time for time, settings in changes if settings != changes[0][1] and time <= last), None
        ):
            raise InputError(
                f"the unit's settings change at {later:.6f} in {self._name}; "
                "give --configure-command, or choose a span with --since and --until"
            )
        return []

    def _retunings(self, playing: Playing) -> list[tuple[float, Callable[[], None]]]:
        """The CAN interface follows each change of the unit's rates."""

        def retune(bus: BusSettings) -> None:
            try:
                playing.retune(bus)
            except Unsuited as refusal:
                self._untuned = self._untuned or str(refusal)
                self._say(str(refusal))

        buses = [(time, BusSettings.of(settings)) for time, settings in self._noted() if CAN in self._sides]
        return [(time, partial(retune, bus)) for (_, before), (time, bus) in pairwise(buses) if bus != before]

    def save(self, path: Path, *, recorded: bool) -> None:
        if path.exists() and not self._force:
            raise InputError(f"{path} exists; choose another name, or give --force to overwrite it")
        find_directions(self._entries, self._of_file)
        for entry in () if is_two_sided(self._entries) else self._entries:
            if isinstance(entry, BusFrame) or (isinstance(entry, Chunk) and entry.sent is None):
                entry.sent = True
        stem = re.sub(r"[^A-Za-z0-9._+-]+", "-", path.stem).strip("._+-") or "recorded"
        tables: list[Iterator[str]] = []
        for stretch in CaptureSplitter(self._of_file).stretches(self._entries):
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


def _stimulus(entry: Entry) -> bool:
    return isinstance(entry, Chunk | BusFrame) and bool(entry.sent)


def _sets_adapter(entry: Entry) -> bool:
    return (
        isinstance(entry, Chunk) and bool(entry.sent) and entry.data[:3] in (b"\xaa\x55\x02", b"\xaa\x55\x12")
    )


def _apply(command: Command, settings: Settings) -> None:
    try:
        command.apply(settings)
    except Unsupported as refusal:
        raise BenchError(str(refusal)) from None
