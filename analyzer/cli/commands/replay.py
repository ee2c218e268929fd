"""``canproof replay``"""

from enum import StrEnum
from itertools import islice
from pathlib import Path
from typing import Annotated

import typer

from analyzer.cli import file_options
from analyzer.cli import live_options as options
from analyzer.cli.live_options import Side, option
from analyzer.errors import InputError

#: How many differences are printed.
SHOWN = 50


class Expectation(StrEnum):
    LAWFUL = "lawful"
    RECORDED = "recorded"


def replay(
    files: file_options.Files,
    host: options.Host = None,
    can: options.Can = None,
    framing: options.Framing = None,
    speed: Annotated[
        str, typer.Option(metavar="FACTOR|max", help="2 is twice as fast; max is as fast as the bus allows.")
    ] = "1",
    max_gap: Annotated[str | None, option("--max-gap", "TIME", "Shorten longer silences to this.")] = None,
    loop: Annotated[int, typer.Option(metavar="N", help="Times to play it; 0 is for ever.")] = 1,
    source: Annotated[Side | None, option("--from", "host|can", "The side of the file to play.")] = None,
    direction: Annotated[
        str | None,
        option("--direction", "tx|rx|both", "[default: what went into the unit, if the file tells]"),
    ] = None,
    ids: file_options.Ids = None,
    channels: file_options.Channels = None,
    since: file_options.Since = None,
    until: file_options.Until = None,
    verify: Annotated[bool, option("--verify", None, "Compare the answers with the recorded ones.")] = False,
    timeout: Annotated[
        str, typer.Option(metavar="TIME", help="How long --verify waits for an answer.")
    ] = "1s",
    configure_command: Annotated[
        str | None,
        option("--configure-command", "CMD", "For --verify: applies each recorded change of settings."),
    ] = None,
    json: options.Json = None,
    scenario: Annotated[
        Path | None, option("--save-scenario", "FILE.toml", "Write a scenario file instead of playing.")
    ] = None,
    expect: Annotated[
        Expectation,
        typer.Option(help="What the scenario expects: what the manual says, or what was recorded."),
    ] = Expectation.LAWFUL,
    device: options.Device = None,
    profile: options.Profile = None,
    assignments: options.Settings = None,
    can_options: options.CanOptions = None,
    baud: options.Baud = None,
    bitrate: options.Bitrate = None,
    can_mode: options.CanMode = None,
    input_framing: Annotated[
        str | None, option("--input-framing", "NAME", "That of the file's bytes, if it is not detected.")
    ] = None,
    input_format: file_options.InputFormat = None,
    unit: file_options.Unit = None,
    allow_stored: options.AllowStored = False,
    record: options.Record = None,
    force: options.Force = False,
) -> None:
    """Play a capture or log into a unit's host port, onto its bus, or both.

    Frames are framed anew if the target needs it. With --verify, exit status 1 means that the answers differ.
    """
    from analyzer.audit import report
    from analyzer.cli.connecting import connection_of
    from analyzer.cli.reading import opened, require_destination, show
    from analyzer.live.replay import Replaying

    if scenario and (host or can or verify or ids or channels or direction or source):
        raise InputError(
            "--save-scenario takes a span of the file (--since, --until), and no port or other filter"
        )
    if not (scenario or host or can):
        raise InputError("give a port to play into (--host, --can or both), or --save-scenario")
    if verify and (loop != 1 or ids or direction or source):
        raise InputError("--verify plays all the stimulus once; narrow it only with --since and --until")
    if (json or configure_command) and not verify:
        raise InputError("--json and --configure-command are for --verify")
    if loop < 0:
        raise InputError(f"--loop should be 0 or more, not {loop}")
    factor = None if speed.lower() == "max" else options.positive("--speed", options.number("--speed", speed))
    longest = None if max_gap is None else options.seconds("--max-gap", max_gap)
    patience = options.positive("--timeout", options.seconds("--timeout", timeout))
    for path in (scenario, record, json):
        if path and str(path) != "-":
            require_destination(path, *files)
    connection = connection_of(
        host, can, can_options, device, profile, framing, assignments, baud, bitrate, can_mode
    )
    replaying = Replaying(connection, record, force)
    replaying.read(opened(files), input_framing, input_format, unit, since, until)
    if scenario:
        replaying.save(scenario, recorded=expect is Expectation.RECORDED)
        return
    if verify:
        replaying.leave_out_unacknowledged()
    replaying.choose(
        source, direction, ids or (), channels or (), factor, longest, allow_stored, verbatim=verify
    )
    if not verify:
        replaying.play(loop)
        return
    played, comparison = replaying.verify(patience, configure_command)
    same, counts = comparison.same, comparison.counts
    if json:
        about: dict[str, object] = {
            "format": report.FORMAT_VERSION,
            "verdict": "fail" if counts else "pass",
            "same": same,
            "findings": [],
        }
        options.write_pieces(json, report.json_with_findings(about, comparison.findings()))
    lines = [
        line for finding in islice(comparison.findings(), SHOWN) for line in report.finding_lines(finding)
    ]
    lines.append(f"{played} played; answers as recorded: {same}; {report.verdict_line(counts)}")
    if str(json) != "-":
        show(["".join(line + "\n" for line in lines).encode()])
    if counts:
        raise typer.Exit(1)


def register(app: typer.Typer) -> None:
    app.command()(replay)
