"""``canproof capture``"""

import re
import sys
from contextlib import ExitStack, closing, suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from analyzer.cli import live_options as options
from analyzer.cli.live_options import option
from analyzer.core import stopping
from analyzer.errors import BenchError, InputError


class ViewName(StrEnum):
    SCROLL = "scroll"
    IDS = "ids"
    NONE = "none"


def capture(
    host: options.Host = None,
    can: options.Can = None,
    output: Annotated[
        str | None, option("--write -w", "FILE.pcapng", "The file; - is standard output.")
    ] = None,
    framing: options.Framing = None,
    device: options.Device = None,
    profile: options.Profile = None,
    assignments: options.Settings = None,
    can_options: options.CanOptions = None,
    baud: options.Baud = None,
    bitrate: options.Bitrate = None,
    can_mode: options.CanMode = None,
    tap: Annotated[
        str | None,
        option(
            "--tap", "PORT", "Serve the unit to a program here: pty, pty:LINK, tcp-listen://HOST:PORT, COM9."
        ),
    ] = None,
    view: Annotated[
        ViewName | None,
        option(
            "--view", "scroll|ids|none", "[default: scroll, but none if a file is written off a terminal]"
        ),
    ] = None,
    duration: Annotated[str | None, option("--duration", "TIME", "Stop after 30, 500ms, 5m or 2h.")] = None,
    count: Annotated[int | None, option("--count -c", "N", "Stop after N frames or messages.")] = None,
    rotate_size: Annotated[
        str | None, option("--rotate-size", "SIZE", "A new file after 500k, 100M or 1G.")
    ] = None,
    rotate_every: Annotated[
        str | None, option("--rotate-every", "TIME", "A new file after this long.")
    ] = None,
    keep: Annotated[int | None, option("--keep", "N", "Keep only the last N files.")] = None,
    force: options.Force = False,
    audit: Annotated[
        bool, option("--audit", None, "Judge the unit too, and print each finding once it is sure.")
    ] = False,
    strict: options.Strict = False,
    timeout: Annotated[
        str | None, option("--timeout", "TIME", "For --audit: output later than this is lost.  [default: 2]")
    ] = None,
    idle_gap: Annotated[
        str | None,
        option("--idle-gap", "TIME", "For --audit: silence that surely ends a packet.  [default: 0.1]"),
    ] = None,
    json: Annotated[Path | None, option("--json", "FILE", "For --audit: write its report.")] = None,
) -> None:
    """Record a unit's host side, its CAN side or both, on one clock.

    It sends nothing, but for the adapter's settings if --bitrate or --can-mode is given. With
    --can-mode silent the CAN interface does not acknowledge frames either. Ctrl-C ends it.
    With --audit, exit status 1 means findings.
    """
    stopping.take_over()

    from analyzer.cli.connecting import connection_of
    from analyzer.cli.reading import say
    from analyzer.core.files import require_outputs
    from analyzer.live.capture import Capture
    from analyzer.live.capture_file import CaptureFile, ReaderGone, Rotation
    from analyzer.live.tap import Tap
    from analyzer.live.view import IdView, ScrollingView

    connection = connection_of(
        host, can, can_options, device, profile, framing, assignments, baud, bitrate, can_mode
    )
    unit = connection.unit()
    seconds = _time("--duration", duration)
    rotation = Rotation(
        (rotate_size and _size(rotate_size)) or None, _time("--rotate-every", rotate_every), keep
    )
    for name, value in (("--count", count), ("--keep", keep)):
        options.positive(name, 1 if value is None else value)
    if keep and not rotation:
        raise InputError("--keep needs --rotate-size or --rotate-every")
    if rotation and output is None:
        raise InputError("--rotate-size and --rotate-every need -w FILE")
    if tap is not None and host is None:
        raise InputError("--tap stands between a program and the unit's host port, so it needs --host")
    if (strict or timeout or idle_gap or json) and not audit:
        raise InputError("--strict, --timeout, --idle-gap and --json are for --audit")
    if audit and not (host and can and unit.framing):
        raise InputError(
            "--audit needs both sides and what the unit is: give --host, --can, and --framing or --device"
        )
    if str(json) == "-":
        raise InputError("--json needs a file here, since the findings are printed as they come")
    require_outputs([json, Path(output) if output and json else None])
    longest, gap = _time("--timeout", timeout), _time("--idle-gap", idle_gap)
    file = (
        None
        if output is None
        else CaptureFile(None if output == "-" else Path(output), rotation, force=force)
    )
    screen = sys.stderr if output == "-" else sys.stdout
    scrolls = not audit and (file is None or (sys.stdout.isatty() and output != "-"))
    view = view or (ViewName.SCROLL if scrolls else ViewName.NONE)

    if file is None and tap is None:
        stopping.end_with_reader()
    sys.setswitchinterval(0.0005)  # or a busy view would keep the readers from a port with a small buffer
    with ExitStack() as outer, ExitStack() as stack:
        soak = None
        if audit:
            from analyzer.audit.model import Rules
            from analyzer.live.soak import Soak

            rules = Rules(strict, longest or Rules.timeout, gap or Rules.idle_gap)
            soak = outer.enter_context(closing(Soak(rules, screen, say, profile)))
        ports = stack.enter_context(connection.listening(unit))
        tapped = stack.enter_context(closing(Tap(tap, unit.line, ports))) if tap else None
        if file:
            stack.enter_context(closing(file))
        shown = None
        if view is not ViewName.NONE:
            shown = stack.enter_context(closing((IdView if view is ViewName.IDS else ScrollingView)(screen)))
        session = Capture(
            ports,
            unit.settings,
            connection.note(unit),
            file,
            shown,
            say,
            set_up=connection.sets_adapter,
            watch=soak.add if soak else None,
        )
        speed = unit.line.get("baud") if host and "://" not in host else None
        where = [ports.can.description] if can else []
        where += [ports.host.url + (f" at {speed} baud" if speed else "")] if host else []
        with suppress(ReaderGone):
            session.begin(ports.opening_note())
            if tapped:
                tapped.start()
                say(f"tap: point the program at {tapped.url}")
            say(f"capturing on {' and '.join(where)}")
            if soak and not tapped:
                say("without --tap the host's writes are not seen, so every frame on the bus counts as input")
            try:
                session.run(seconds, count)
            except BenchError:  # the disk is full, say; what was judged until then still counts
                if soak:
                    with suppress(InputError):
                        soak.finish(json)
                raise
        stack.close()
        paths = list(file.paths) if file else []
        files = f" in {paths[0]}" + (f" to {paths[-1]}" if paths[1:] else "") if paths else ""
        say(f"{session.totals}{files}")
        if soak and soak.finish(json):
            raise typer.Exit(1)


def _time(name: str, text: str | None) -> float | None:
    return None if text is None else options.positive(name, options.seconds(name, text))


def _size(text: str) -> int:
    found = re.fullmatch(r"(\d{1,12}(?:\.\d+)?) ?([kmg]?)b?", text.strip().lower())
    if found is None or (size := int(float(found[1]) * 1000 ** " kmg".index(found[2] or " "))) < 1000:
        raise InputError(f"--rotate-size {text!r} is not a size of 1k or more, such as 500k, 100M or 1G")
    return size


def register(app: typer.Typer) -> None:
    app.command()(capture)
