"""The steps of ``canproof replay``, and what each says to the user."""

import gc
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from analyzer.audit import report
from analyzer.audit.stretches import CONFIGURING
from analyzer.audit.stretches import CaptureSplitter as Cutting
from analyzer.audit.stretches import Overrides as Told
from analyzer.cli.live_options import write_json
from analyzer.cli.live_setup import Setup
from analyzer.cli.reading import say, show
from analyzer.conformance.configure import COMMON_KEYS, Command, Unsupported
from analyzer.devices.settings import Settings, parse_assignments
from analyzer.errors import BenchError, InputError
from analyzer.files import replacing
from analyzer.formats.entries import BusFrame, Chunk, Entry, Note
from analyzer.formats.recognition import RAW, TEXT
from analyzer.links import CAN, HOST
from analyzer.live import scenario_writer
from analyzer.live.playing import Cue, Playing, looped
from analyzer.live.playlist import Choice, Playlist, find_directions, is_two_sided, retimed, within
from analyzer.live.verify import Verification
from analyzer.offline.framing import checked_settings, framing_name
from analyzer.offline.log import Log, fault_summary

#: How many differences are printed.
SHOWN = 50
#: Seconds to keep the ports open after the last cue, for what is still in their buffers.
LINGER = 0.1
_LAYOUT_KEYS = (
    "header",
    "tail",
    "id_offset",
    "id_length",
    "with_info",
    "with_id",
    "can_id",
    "extended",
    "fd",
    "brs",
)


class Replaying:
    def __init__(self, setup: Setup, record: Path | None, force: bool) -> None:
        self._setup, self._record, self._force = setup, record, force
        self._sides = [side for side, port in ((HOST, setup.host), (CAN, setup.can)) if port]
        self._given = parse_assignments(setup.assignments or ())
        self._entries: list[Entry] = []
        self._cues: list[Cue] = []
        self._timed: list[Cue] = []

    def read(
        self,
        file: str,
        framing: str | None,
        input_format: str | None,
        unit: str | None,
        since: str | None,
        until: str | None,
    ) -> None:
        """All of it is read first, so that neither the disk nor a bad line can disturb the playing."""
        gc.disable()  # a collection would stop the clock too
        self._framing, setup = framing and framing_name(framing), self._setup
        source = sys.stdin.buffer if file == "-" else file
        with Log(source, input_format=input_format, unit=unit, on_notice=say) as log:
            entries: list[Entry] = list(log.entries())
        if log.faults:
            say(f"{log.name} has {fault_summary(log.faults)}; canproof decode --faults lists them")
        self._formless = log.format in (RAW, TEXT)
        self._name = Path(log.name).name
        self._entries = within(entries, since, until)
        self._notes = [e for e in self._entries if isinstance(e, Note) and e.event == "settings"]
        self._target = setup.target(self._notes[0].details if self._notes else None)
        self._told = Told(
            setup.device, self._framing or (setup.framing and framing_name(setup.framing)), self._given
        )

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
        if CAN in self._sides:  # the target's description is the file's too, unless the file has its own
            find_directions(self._entries, Told() if self._notes else self._told)
        layout = (
            {} if self._notes else {key: value for key, value in self._given.items() if key in _LAYOUT_KEYS}
        )
        choice = Choice(source, direction, ids, channels, self._framing, checked_settings(layout)[1])
        if self._sides == [CAN] and self._setup.framing and not self._framing:
            choice = replace(choice, framing=framing_name(self._setup.framing))
        described = self._setup.device or self._setup.framing or "mode" in self._given
        refusal = f"{self._name} is in no known format" if self._formless and not described else None
        choice = replace(choice, verbatim=verbatim or not described, refusal=refusal)
        playlist = Playlist(
            self._entries, choice, self._target, say, fastest=speed is None, allow_stored=allow_stored
        )
        self._cues = playlist.cues(self._sides)
        for reason, count in playlist.left_out.most_common(10):
            say(f"{count} left out: {reason}")
        if not self._cues:
            raise InputError(f"nothing in {self._name} is left to play")
        if playlist.fastest:
            cause = "" if speed is None else "the file has no times, so it is "
            say(f"{cause}paced for {self._target.settings.bitrate} bit/s, the target's bit rate")
        self._paced = playlist.fastest
        self._timed = retimed(self._cues, None if playlist.fastest else speed, max_gap)

    def play(self, loops: int) -> None:
        cues = self._timed
        period = cues[-1].time * len(cues) / max(1, len(cues) - 1)  # a mean gap separates the turns
        with self._setup.playing(
            self._target, self._cues, self._record, self._force, lambda events: None
        ) as playing:
            with suppress(KeyboardInterrupt):
                playing.play(looped(cues, loops, period))
                playing.wait(LINGER)
            self._summary(playing)

    def _summary(self, playing: Playing) -> None:
        late = ", ".join(
            f"{name} {playing.late_by(share) * 1000:g} ms" for name, share in (("p99", 0.99), ("max", 1))
        )
        say(f"{playing.played} played" + ("" if self._paced else f"; late by: {late}"))

    def verify(self, patience: float, command: str | None, json: Path | None) -> bool:
        stimulated = {HOST if isinstance(e, Chunk) else CAN for e in self._entries if _stimulus(e)}
        if not stimulated:
            raise InputError(
                f"{self._name} does not say what went into the unit, so there is nothing to verify"
            )
        for side in stimulated - set(self._sides):
            raise InputError(f"{self._name} has stimulus for the {side} side too; give --{side}")
        verification = Verification(self._entries, self._sides, self._target, patience)
        if verification.expects_nothing:
            hint = "; give both --host and --can" * (is_two_sided(self._entries) and len(self._sides) == 1)
            raise InputError(
                f"{self._name} has no answer on the ports given, so there is nothing to compare{hint}"
            )
        changes = self._changes(command)
        with self._setup.playing(
            self._target, self._cues, self._record, self._force, verification.deliver
        ) as playing:
            ways = verification.run(playing, self._cues, self._timed, changes)
        findings = sorted((f for tally in ways.values() for f in tally.findings), key=lambda f: f.time)
        same = sum(tally.paired for tally in ways.values())
        if json:
            listed = list(map(report.finding_json, findings))
            verdict = "fail" if findings else "pass"
            write_json(
                json, {"format": report.FORMAT_VERSION, "verdict": verdict, "same": same, "findings": listed}
            )
        lines = [line for finding in findings[:SHOWN] for line in report.finding_lines(finding)]
        lines.append(f"{playing.played} played; answers as recorded: {same}; {report.verdict_line(findings)}")
        if str(json) != "-":
            show(["".join(line + "\n" for line in lines).encode()])
        return not findings

    def _changes(self, command: str | None) -> list[tuple[float, Callable[[], None]]]:
        """The adapter's are in the stimulus; a converter's need the command."""
        plain = replace(self._setup, device=None, framing=None, assignments=None, bitrate=None, can_mode=None)
        targets = [(note.time or 0.0, plain.target(note.details)) for note in self._notes]
        if len({target.device for _, target in targets}) > 1:
            raise InputError(
                f"{self._name} is of more than one device; choose a span with --since and --until"
            )
        changes = [(time, target.settings) for time, target in targets if not target.is_adapter]
        if command and changes:
            values = [settings.as_json() for _, settings in changes]
            changing = [key for key in values[0] if any(other[key] != values[0][key] for other in values)]
            applier = Command(command, [*COMMON_KEYS, *changing], 1.0)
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

    def save(self, path: Path, *, recorded: bool) -> None:
        if path.exists() and not self._force:
            raise InputError(f"{path} exists; choose another name, or give --force to overwrite it")
        find_directions(self._entries, self._told)
        for entry in () if is_two_sided(self._entries) else self._entries:
            if isinstance(entry, BusFrame) or (isinstance(entry, Chunk) and entry.sent is None):
                entry.sent = True
        stem = re.sub(r"[^A-Za-z0-9._+-]+", "-", path.stem).strip("._+-") or "recorded"
        tables: list[Iterator[str]] = []
        for stretch in Cutting(self._told).stretches(self._entries):
            if stretch.skipped:
                if stretch.skipped != CONFIGURING:
                    say(f"{len(stretch)} packets left out: {stretch.skipped}")
            elif steps := scenario_writer.steps_of(stretch):
                unit = stretch.device, stretch.settings
                lines = (
                    scenario_writer.recorded_lines(steps)
                    if recorded
                    else scenario_writer.lawful_lines(*unit, steps)
                )
                name = f"{stem}-{len(tables) + 1}" if tables else stem
                title = f"{self._name} from {stretch.start:.3f} to {stretch.end:.3f}"
                tables.append(scenario_writer.scenario_table(name, title, *unit, lines))
        if not tables:
            raise InputError(f"nothing in that part of {self._name} went into the unit")
        with replacing(path) as file:
            file.write(scenario_writer.scenario_file("recorded", tables))
        say(f"wrote {len(tables)} scenario{'s' * (len(tables) > 1)}; run canproof check --scenarios {path}")


def _stimulus(entry: Entry) -> bool:
    return isinstance(entry, Chunk | BusFrame) and bool(entry.sent)


def _apply(command: Command, settings: Settings) -> None:
    try:
        command.apply(settings)
    except Unsupported as refusal:
        raise BenchError(str(refusal)) from None
