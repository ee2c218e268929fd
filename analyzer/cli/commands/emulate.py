"""``canproof emulate`` and ``canproof emulate-set``."""

import json
import sys
from typing import Annotated

import typer

from analyzer.cli import live_options as options
from analyzer.core import stopping
from analyzer.errors import BenchError, InputError

Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A setting of the unit.")
]


def emulate(
    device: options.DeviceArgument = None,
    profile: options.Profile = None,
    assignments: Assignments = None,
    fault: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Seed a firmware bug.")] = None,
    variant: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Read an open point in another lawful way.")
    ] = None,
    list_faults: Annotated[bool, typer.Option("--list-faults", help="List the faults and variants.")] = False,
    host_port: Annotated[
        str | None, typer.Option(metavar="pty|tcp", help="The serial side.  [default: pty; tcp on Windows]")
    ] = None,
    can_port: Annotated[str, typer.Option(metavar="tcp|pty", help="The slcan side.")] = "tcp",
    join: Annotated[
        str | None, typer.Option(metavar="INTERFACE:CHANNEL", help="Join this bus instead of offering one.")
    ] = None,
    can_option: Annotated[list[str] | None, typer.Option(metavar="KEY=VALUE", help="For --join.")] = None,
    check_rates: Annotated[
        bool, typer.Option("--check-rates", help="Do not understand a peer at another baud or bit rate.")
    ] = False,
    listen: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where a network unit has its sockets.")
    ] = "127.0.0.1",
    control: Annotated[bool, typer.Option("--control", help="Open a port for emulate-set.")] = False,
    timing: options.Timing = "instant",
    split_reads: Annotated[
        str,
        options.option(
            "--split-reads", "TIME", "Cut the output at random, with pauses up to this, such as 5ms."
        ),
    ] = "0",
    lose_bytes: Annotated[
        float, options.option("--lose-bytes", "RATE", "Lose this share of the output, such as 0.001.")
    ] = 0.0,
    status_frames: Annotated[
        float,
        options.option(
            "--status-frames", "RATE", "The adapter adds a status frame to this share of its messages."
        ),
    ] = 0.0,
    seed: Annotated[int, typer.Option(metavar="N", help="For these three.")] = 0,
) -> None:
    """Emulate a unit on real ports.

    Prints one JSON line with the values for --host and --can, then serves until stopped.
    """
    from analyzer.cli.assignments import settings_given
    from analyzer.devices.profile_file import chosen_device
    from analyzer.devices.settings import parse_assignments
    from analyzer.emulator import Emulator
    from analyzer.emulator.quirks import FAULTS, VARIANTS, quirks_of

    if (device := chosen_device(device, profile)) is None:
        raise InputError("name the device to emulate, or give --profile")
    if list_faults:
        for kind, quirks in (("fault", FAULTS), ("variant", VARIANTS)):
            for quirk in quirks_of(device, quirks):
                strict = " (fails only with --strict)" if quirk.strict else ""
                print(f"{kind:8}{quirk.name:30}{quirk.group:16}{quirk.summary}{strict}")
        return
    emulator = Emulator(
        device,
        settings_given(assignments),
        faults=fault or (),
        variants=variant or (),
        host_port=host_port,
        can_port=can_port,
        join=join,
        can_options=parse_assignments(can_option or ()),
        check_rates=check_rates,
        control=control,
        listen=listen,
        timing=timing,
        split_reads=options.seconds("--split-reads", split_reads),
        lose_bytes=lose_bytes,
        status_frames=status_frames,
        seed=seed,
    )
    stopping.take_over()
    ports = {"host": emulator.host, "can": emulator.can, "at": emulator.at, "control": emulator.control}
    print(json.dumps({name: url for name, url in ports.items() if url}), flush=True)
    emulator.serve(until=stopping.requested)


def emulate_set(
    control: Annotated[str, typer.Argument(help="The control address that `emulate --control` printed.")],
    assignments: Assignments = None,
) -> None:
    """Change a running emulator's settings.

    Without --set it reads a JSON object from standard input, so it serves as a --configure-command.
    """
    from analyzer.links.network import TcpLink

    if assignments:
        from analyzer.cli.assignments import settings_given
        from analyzer.formats.point_table import with_points

        request = json.dumps(with_points(settings_given(assignments)))
    else:
        request = sys.stdin.read().replace("\n", " ")
    with TcpLink(control) as link:
        link.write(request.encode() + b"\n")
        answer = link.read(10).decode(errors="replace").strip()
    if not answer:
        raise BenchError(f"{control} does not answer; is it the emulator's control address?")
    if answer != "ok":
        raise InputError(answer)


def register(app: typer.Typer) -> None:
    app.command()(emulate)
    app.command()(emulate_set)
