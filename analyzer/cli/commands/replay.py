"""``canproof replay``"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from analyzer.cli import file_options
from analyzer.cli import live_options as options
from analyzer.cli.live_options import Side, option
from analyzer.errors import InputError


class Expect(StrEnum):
    LAWFUL = "lawful"
    RECORDED = "recorded"


def replay(
    file: file_options.File,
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
        Expect, typer.Option(help="What the scenario expects: what the manual says, or what was recorded.")
    ] = Expect.LAWFUL,
    device: options.Device = None,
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
    from analyzer.cli.live_setup import Setup
    from analyzer.cli.reading import require_destination
    from analyzer.cli.replaying import Replaying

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
            require_destination(path, file)
    setup = Setup(host, can, can_options, device, framing, assignments, baud, bitrate, can_mode)
    replaying = Replaying(setup, record, force)
    replaying.read(file, input_framing, input_format, unit, since, until)
    if scenario:
        replaying.save(scenario, recorded=expect is Expect.RECORDED)
        return
    replaying.choose(
        source, direction, ids or (), channels or (), factor, longest, allow_stored, verbatim=verify
    )
    if not verify:
        replaying.play(loop)
    elif not replaying.verify(patience, configure_command, json):
        raise typer.Exit(1)


def register(app: typer.Typer) -> None:
    app.command()(replay)
