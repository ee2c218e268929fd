"""``canproof send``"""

import re
import sys
from contextlib import closing, suppress
from itertools import pairwise
from typing import Annotated

import typer

from analyzer.cli import live_options as options
from analyzer.cli.live_options import Side, option
from analyzer.core import stopping
from analyzer.errors import InputError


def send(
    words: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="FRAME...", help="123#1122, 12345678#R4, 123##1AABB, or raw bytes as for --raw."
        ),
    ] = None,
    host: options.Host = None,
    can: options.Can = None,
    framing: options.Framing = None,
    raw: Annotated[
        list[str] | None,
        option(
            "--raw",
            "BYTES",
            "Such as 'AA 55 04 00*16 sum', '01 03 0000 0001 crc' or '\"AT\\r\"'. Repeatable.",
        ),
    ] = None,
    to: Annotated[
        Side | None, option("--to", "host|can", "With both ports: where to send.  [default: host]")
    ] = None,
    repeat: Annotated[
        int, typer.Option("--repeat", "-n", metavar="N", help="Times to send all; 0 is for ever.")
    ] = 1,
    interval: Annotated[
        str, option("--interval", "TIME", "From one frame to the next.  [default: as fast as the bus allows]")
    ] = "0",
    damages: Annotated[
        list[str] | None,
        option("--damage", "KIND[=N]", "check-code, end-byte, length, header, cut or split. Repeatable."),
    ] = None,
    wait: Annotated[str, typer.Option(metavar="TIME", help="How long to listen after the last.")] = "300ms",
    quiet: Annotated[bool, option("--quiet -q", None, "Do not show the traffic.")] = False,
    device: options.Device = None,
    profile: options.Profile = None,
    assignments: options.Settings = None,
    can_options: options.CanOptions = None,
    baud: options.Baud = None,
    bitrate: options.Bitrate = None,
    can_mode: options.CanMode = None,
    allow_stored: options.AllowStored = False,
    record: options.Record = None,
    force: options.Force = False,
) -> None:
    """Send frames or raw bytes, sound or damaged, and show what comes back."""
    from analyzer.cli.connecting import connection_of
    from analyzer.cli.reading import say
    from analyzer.core.entries import BusFrame, Note
    from analyzer.links.ports import Event
    from analyzer.live.damage import Damage
    from analyzer.live.playing import looped
    from analyzer.live.send import bus_cues, host_cues, parse_item, parse_raw, refuse_stored
    from analyzer.live.view import ScrollingView

    connection = connection_of(
        host, can, can_options, device, profile, framing, assignments, baud, bitrate, can_mode
    )
    unit = connection.unit()
    items = [*map(parse_item, words or ()), *map(parse_raw, raw or ())]
    step, linger = options.seconds("--interval", interval), options.seconds("--wait", wait)
    to = to or (Side.CAN if host is None and can else Side.HOST)
    if not items:
        raise InputError("give something to send, such as 123#1122 or --raw 'AA 55'")
    if (host if to is Side.HOST else can) is None:
        raise InputError(f"give the port to send to with --{to}")
    if repeat < 0:
        raise InputError(f"--repeat should be 0 or more, not {repeat}")
    if to is Side.CAN and damages:
        raise InputError("a CAN controller sends only sound frames; --damage is for the host side")
    harm = [Damage.parse(text) for text in damages or ()]
    cues = bus_cues(items, step, unit) if to is Side.CAN else host_cues(items, step, unit, harm)
    if not allow_stored:
        refuse_stored(cues)

    stopping.take_over()
    if not repeat and record is None:
        stopping.end_with_reader()
    for frame, word in pairwise(words or ()):
        if "#" in frame and re.fullmatch("([0-9A-Fa-f]{2})+", word):
            say(
                f"warning: {word} is sent as raw bytes, apart from {frame}; one frame is written {frame}{word}"
            )
    answers = errors = 0
    with closing(ScrollingView(sys.stdout, complete=bool(repeat))) as view:

        def deliver(events: list[Event]) -> None:
            nonlocal answers, errors
            for event in events:
                if isinstance(event, BusFrame) and event.frame.error:
                    errors += 1
                elif not isinstance(event, Note) and not event.sent:
                    answers += 1
            view.show(() if quiet else events)

        with connection.playing(unit, cues, record, force, deliver) as playing, suppress(KeyboardInterrupt):
            playing.play(looped(lambda: cues, repeat, step * len(items)))
            playing.wait(linger)
    say(
        f"{playing.played} sent; "
        + (f"{answers} came back" if answers else "nothing came back on the ports given")
        + (f"; {errors} error frames" if errors else "")
    )


def register(app: typer.Typer) -> None:
    app.command()(send)
