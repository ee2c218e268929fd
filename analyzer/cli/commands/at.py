"""``canproof at``."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from analyzer.core import stopping
from analyzer.core.files import replacing, require_writable
from analyzer.core.text import printable
from analyzer.errors import InputError

if TYPE_CHECKING:
    from analyzer.at.client import AtClient
    from analyzer.at.comparison import SettingsComparison
    from analyzer.at.store import Store

File = Path | None


def at(
    commands: Annotated[list[str] | None, typer.Argument(help="Such as AT+VER. None gives a prompt.")] = None,
    host: Annotated[
        str | None, typer.Option(metavar="URL", help="A CAN316's serial port, or udp://ADDRESS of a CAN315.")
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="baud, parity, stop_bits or at_keyword."),
    ] = None,
    search: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="List the units at this address, or broadcast address."),
    ] = None,
    dump: Annotated[File, typer.Option(metavar="FILE|-", help="Write the settings as TOML.")] = None,
    compare: Annotated[
        File, typer.Option(metavar="FILE", help="Exit 1 if the settings differ from these.")
    ] = None,
    apply: Annotated[
        File, typer.Option(metavar="FILE", help="Store these, read them back, and restart.")
    ] = None,
    at_map: Annotated[
        File, typer.Option(metavar="FILE", help="Your own map of settings to commands.")
    ] = None,
    timeout_scale: Annotated[float, typer.Option(metavar="N", min=0.01, help="Multiply every wait.")] = 1.0,
) -> None:
    """Send AT commands to a converter, find converters, or dump, compare and apply their settings."""
    from analyzer.at import settings_file
    from analyzer.at.client import AtClient, checked
    from analyzer.at.comparison import SettingsComparison
    from analyzer.at.store import Store, load_map
    from analyzer.devices.addresses import at_device
    from analyzer.devices.settings import Settings, Use, keys_for, parse_assignments
    from analyzer.links import open_host

    if sum(map(bool, (commands, search, dump, compare, apply))) > 1:
        raise InputError("give one of: commands, --search, --dump, --compare, --apply")
    if not (host or search):
        raise InputError("give --host, or --search to find a unit")
    url = f"udp://{search.removeprefix('udp://')}" if search else str(host)
    if url.startswith(("tcp://", "tcp-listen://")):
        raise InputError(
            "a CAN315 takes AT commands over UDP: give udp://ADDRESS. For a serial server, give socket://"
        )
    profile = at_device(url)
    device = profile.name
    given = parse_assignments(assignments or ())
    if others := given.keys() - keys_for(Use.AT_ACCESS):
        raise InputError(
            f"--set only says how to reach the unit; change {min(others)} with --apply or a command"
        )
    line = Settings.of(profile, given)
    keyword = line.at_keyword if profile.has("network") else None
    url += f":{line.at_port}" if keyword and url.count(":") == 1 else ""
    if search:
        raise typer.Exit(_search(url, str(keyword), timeout_scale))
    commands = [_prefixed(checked(command)) for command in commands or ()]
    wanted = settings_file.load(path, device) if (path := compare or apply) else None
    commands_map = load_map(profile, at_map)
    if dump and str(dump) != "-":
        require_writable(dump)

    stopping.take_over()
    with open_host(url, **line.serial_line()) as link:
        client = AtClient(link, keyword, timeout_scale)
        store = Store(client, commands_map)
        with client.command_mode():
            if dump:
                status = _dump(store, device, dump)
            elif wanted is not None:
                status = _report(client, SettingsComparison(store, profile, wanted), write=bool(apply))
            else:
                status = max(_send(client, command) for command in commands) if commands else _prompt(client)
    raise typer.Exit(status)


def _prefixed(command: str) -> str:
    return (
        command
        if command.upper() == "AT" or command.upper().startswith("AT+")
        else f"AT+{command.lstrip('+')}"
    )


def _send(client: "AtClient", command: str) -> int:
    if not client.entered:  # an earlier command restarted the unit
        client.reenter()
    reply = client.command(command)
    print(printable(reply.explained), flush=True)
    return int(reply.error is not None)


def _prompt(client: "AtClient") -> int:
    from analyzer.at.client import NoAnswer

    interactive, status = sys.stdin.isatty(), 0
    if interactive:
        print("Settings apply after AT+Z. End with an empty line.", file=sys.stderr)
    while True:
        print("at> " * interactive, end="", file=sys.stderr, flush=True)
        with stopping.interruptible():
            line = sys.stdin.readline()
        if not line or (interactive and not line.strip()):
            return 0 if interactive else status
        try:
            status |= _send(client, _prefixed(line.strip())) if line.strip() else 0
        except (NoAnswer, InputError) as error:
            if not interactive:
                raise
            client.entered &= not isinstance(error, NoAnswer)  # AT mode lapses when idle
            print(printable(str(error)), file=sys.stderr)


def _search(url: str, keyword: str, scale: float) -> int:
    from analyzer.at.search import search
    from analyzer.devices.addresses import address_of

    found = search(*address_of(url), keyword, scale)
    for (address, port), identity in found.items():
        print(f"udp://{address}:{port}  {printable(identity)}")
    if not found:
        print(f"no unit answered at {url.removeprefix('udp://')}", file=sys.stderr)
    return int(not found)


def _dump(store: "Store", device: str, path: Path) -> int:
    from analyzer.at.settings_file import render

    text = render(device, store.values(store.whole_snapshot()))
    if str(path) == "-":
        print(text, end="")
    else:
        with replacing(path) as file:
            file.write(text.encode())
    return 0


def _report(client: "AtClient", comparison: "SettingsComparison", write: bool) -> int:
    from analyzer.devices.settings import spell

    if write and comparison.unwritable:
        keys = ", ".join(comparison.unwritable)
        raise InputError(f"no known AT command sets {keys}, so nothing was changed; see --at-map")
    for key in comparison.unreadable:
        print(f"warning: no known AT command reads {key}", file=sys.stderr)
    for key, (present, wanted) in comparison.differing.items():
        print(printable(f"{spell(key, present)} on the unit, {spell(key, wanted)} in the file"))
    if write and comparison.apply(client):
        print("stored and read back; the unit is restarting")
    return int(bool(comparison.differing) and not write)


def register(app: typer.Typer) -> None:
    app.command()(at)
