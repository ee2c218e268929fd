"""``canproof explore``"""

import secrets
from contextlib import ExitStack, closing
from itertools import count
from pathlib import Path
from typing import Annotated, Any, BinaryIO, cast

import typer

from analyzer.cli import live_options as options
from analyzer.cli.live_options import option
from analyzer.core import stopping
from analyzer.core.files import LateFile, require_outputs
from analyzer.errors import BenchError, InputError, reason

FORMAT_VERSION = 1
Words = list[str] | None


def explore(
    device: options.DeviceArgument = None,
    profile: options.Profile = None,
    host: options.Host = None,
    can: options.Can = None,
    can_options: options.CanOptions = None,
    bench_file: Annotated[Path | None, option("--bench", "FILE.toml", "The bench from a file.")] = None,
    assignments: Annotated[
        Words, option("--set", "KEY=VALUE", "A setting that the unit has, and keeps.")
    ] = None,
    configure: Annotated[
        str | None, option("--configure", "fixed|at", "How settings change; fixed keeps them all.")
    ] = None,
    configure_command: Annotated[
        str | None,
        option("--configure-command", "CMD", "A command that applies the JSON settings on its input."),
    ] = None,
    seed: Annotated[
        int | None, option("--seed", "N", "Gives the same traffic again.  [default: random]")
    ] = None,
    duration: Annotated[str, typer.Option(metavar="TIME", help="How long to search.")] = "15s",
    rounds: Annotated[int | None, option("--rounds", "N", "Stop after N rounds.")] = None,
    output: Annotated[
        Path | None, option("--output -o", "FILE.toml", "The scenario.  [default: explore-DEVICE-SEED.toml]")
    ] = None,
    ramp: Annotated[bool, option("--ramp", None, "Find the highest load without loss instead.")] = False,
    step: Annotated[str, typer.Option(metavar="TIME", help="How long each rate of the ramp lasts.")] = "1s",
    strict: options.Strict = False,
    timeout_scale: Annotated[float | None, option("--timeout-scale", "N", "Multiply every wait.")] = None,
    faults: Annotated[Words, option("--fault", "NAME", "Seed a bug in the built-in emulator.")] = None,
    variants: Annotated[Words, option("--variant", "NAME", "Make it a lawful unit of another kind.")] = None,
    json: options.Json = None,
    record: options.Record = None,
    force: options.Force = False,
) -> None:
    """Send random valid and nearly valid traffic, and shrink a failure to a scenario file.

    This transmits on the CAN bus. Without ports it explores the built-in emulator.
    """
    from analyzer.cli.assignments import settings_given
    from analyzer.cli.reading import say, show
    from analyzer.conformance.bench.bench_file import Bench
    from analyzer.conformance.bench.configure import Unsupported
    from analyzer.devices.settings import parse_assignments
    from analyzer.explore.probe import UnitProbe
    from analyzer.explore.verdict import ramp_report, search_report

    given: dict[str, Any] = {
        "device": device,
        "profile": profile,
        "host": host,
        "can": can,
        "faults": faults,
        "variants": variants,
    }
    given |= {
        "can_options": parse_assignments(can_options or ()),
        "settings": settings_given(assignments),
    }
    given |= {"configure": configure, "configure_command": configure_command, "timeout_scale": timeout_scale}
    given = {key: value for key, value in given.items() if value not in (None, {}, [])}
    if not (device or profile or bench_file):
        raise InputError("name the device to explore, or give --bench")
    bench = Bench.load(bench_file, **given) if bench_file else Bench.of(**given)
    seconds, step_seconds = (
        options.positive(name, options.seconds(name, text))
        for name, text in (("--duration", duration), ("--step", step))
    )
    options.positive("--rounds", 1 if rounds is None else rounds)
    seed = secrets.randbelow(10**6) if seed is None else seed
    require_outputs((output, record, json))
    for path in (output, record):
        if path and path.is_file() and not force:
            raise InputError(f"{path} exists; choose another name, or give --force to overwrite it")
    names = (Path(f"explore-{bench.device}-{seed}{f'-{n}' * (n > 1)}.toml") for n in count(1))
    output = output or next(name for name in names if not name.exists())

    stopping.take_over()
    try:
        with ExitStack() as stack:
            file = stack.enter_context(LateFile(record)) if record else None
            probe = stack.enter_context(closing(UnitProbe(bench, cast(BinaryIO | None, file), strict, say)))
            if file:
                file.begin()
            probe.prove_ports()
            if ramp:
                lines, report = ramp_report(probe, step_seconds, say)
            else:
                say(f"exploring the {bench.device} with seed {seed}")
                lines, report = search_report(probe, seed, seconds, rounds, output, say)
    except Unsupported as refusal:
        raise BenchError(f"the declared settings cannot be used: {refusal}") from None
    except OSError as error:
        raise BenchError(f"cannot write {record}: {reason(error)}" if record else reason(error)) from error
    if json:
        options.write_json(json, {"format": FORMAT_VERSION, "device": bench.device, **report})
    if str(json) != "-":
        show(["".join(line + "\n" for line in lines).encode()])
    raise typer.Exit(report["verdict"] == "fail")


def register(app: typer.Typer) -> None:
    app.command()(explore)
