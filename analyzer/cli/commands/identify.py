"""``canproof identify``"""

from pathlib import Path
from typing import Annotated

import typer

from analyzer.cli import live_options as options
from analyzer.cli.live_options import option
from analyzer.core import stopping
from analyzer.core.files import replacing, require_outputs
from analyzer.errors import InputError


def identify(
    host: options.Host = None,
    can: options.Can = None,
    can_options: options.CanOptions = None,
    assignments: Annotated[
        list[str] | None,
        option("--set", "KEY=VALUE", "What you know: bitrate, baud, parity, stop_bits, at_port, at_keyword."),
    ] = None,
    unrelated: Annotated[bool, option("--unrelated-traffic", None, "Tolerate other nodes' frames.")] = False,
    timeout_scale: Annotated[float, typer.Option(metavar="N", min=0.01, help="Multiply every wait.")] = 1.0,
    json: options.Json = None,
    output: Annotated[Path | None, option("--output -o", "BENCH.toml", "Write a bench file.")] = None,
    force: options.Force = False,
) -> None:
    """Find out what unit is on two ports, and how it is set. This transmits on the CAN bus.

    It stores nothing on the unit, and says what it could not tell.
    """
    from analyzer.at.settings_file import render
    from analyzer.cli.reading import say, show
    from analyzer.devices.catalog import DEVICES
    from analyzer.devices.settings import parse_assignments, spell
    from analyzer.identify import identification

    if host is None or can is None:
        raise InputError("a unit is told by what crosses it, so give both --host and --can")
    require_outputs((json, output))
    if output and output.is_file() and not force:
        raise InputError(f"{output} exists; choose another name, or give --force to overwrite it")
    can_values, values = parse_assignments(can_options or ()), parse_assignments(assignments or ())
    stopping.take_over()
    found = identification.identify(host, can, can_values, values, unrelated, timeout_scale, say)
    if output:
        ports = {"host": host, "can": can, "can_options": can_values, "unrelated_traffic": unrelated}
        with replacing(output) as file:
            file.write(render(found.device, found.settings | found.assumed, ports).encode())
    if json:
        options.write_json(json, found.as_json())
    lines = [f"{found.device}: {DEVICES[found.device].title}" + (", which answers AT" if found.at else "")]
    lines += [f"  {spell(key, value)}" for key, value in found.settings.items()]
    if found.unknown:
        doubts = (
            f"{key} (most likely {spell(key, found.assumed[key]).partition('=')[2]})"
            if key in found.assumed
            else key
            for key in found.unknown
        )
        lines.append(f"could not tell: {', '.join(doubts)}")
    if str(json) != "-":
        show(["".join(f"{line}\n" for line in lines + found.remarks).encode()])


def register(app: typer.Typer) -> None:
    app.command()(identify)
