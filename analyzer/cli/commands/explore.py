"""``canproof explore``"""

from __future__ import annotations

import secrets
from contextlib import ExitStack, closing
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from analyzer import stopping
from analyzer.cli import live_options as options
from analyzer.cli.live_options import option
from analyzer.errors import BenchError, InputError, reason
from analyzer.files import replacing, require_writable

if TYPE_CHECKING:
    from analyzer.live.explore.probe import Probe
    from analyzer.live.explore.search import Failure

FORMAT_VERSION = 1
_LIMITS = {
    "unit": "above that it lost or damaged frames",
    "bus": "the bus carries no more",
    "line": "the serial line carries no more",
    "bench": "this computer sent no faster",
}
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
    from analyzer.cli.reading import say, show
    from analyzer.conformance.bench import Bench
    from analyzer.conformance.configure import Unsupported
    from analyzer.devices.settings import parse_assignments
    from analyzer.live.explore.probe import Probe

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
        "settings": parse_assignments(assignments or ()),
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
    for path in (output, record, json):
        if path and str(path) != "-":
            require_writable(path)
            if path.is_file() and path is not json and not force:
                raise InputError(f"{path} exists; choose another name, or give --force to overwrite it")
    names = (Path(f"explore-{bench.device}-{seed}{f'-{n}' * (n > 1)}.toml") for n in count(1))
    output = output or next(name for name in names if not name.exists())

    stopping.take_over()
    lines: list[str] = []
    try:
        with ExitStack() as stack:
            file = stack.enter_context(record.open("wb", 0)) if record else None
            probe = stack.enter_context(closing(Probe(bench, file, strict, say)))
            probe.prove_ports()
            if ramp:
                report = _ramp(probe, step_seconds, lines)
            else:
                say(f"exploring the {bench.device} with seed {seed}")
                report = _search(probe, seed, seconds, rounds, output, lines)
    except Unsupported as refusal:
        raise BenchError(f"the declared settings cannot be used: {refusal}") from None
    except OSError as error:
        raise BenchError(f"cannot write {record}: {reason(error)}" if record else reason(error)) from error
    if json:
        options.write_json(json, {"format": FORMAT_VERSION, "device": bench.device, **report})
    if str(json) != "-":
        show(["".join(line + "\n" for line in lines).encode()])
    raise typer.Exit(report["verdict"] == "fail")


def _search(
    probe: Probe, seed: int, seconds: float, rounds: int | None, output: Path, lines: list[str]
) -> dict[str, Any]:
    from analyzer.audit.report import finding_json, finding_lines
    from analyzer.cli.reading import say
    from analyzer.live.explore.search import Search
    from analyzer.live.scenario_writer import needs
    from analyzer.text import printable

    bench = probe.rig.bench
    vary = probe.rig.configurator.automatic and bench.configure != "fixed"
    search, failure = Search(probe, seed, bench.settings, vary, say), None
    try:
        failure = search.run(seconds, rounds)
    except KeyboardInterrupt:
        say("interrupted")
    report = {
        "verdict": "fail" if failure else "pass",
        "seed": seed,
        "rounds": search.rounds,
        "messages": probe.played,
    }
    effort = f"{probe.played} messages in {search.rounds} rounds under {len(search.tried)} sets of settings"
    if failure is None:
        if not search.tried:
            raise BenchError("no round was played to its end, so nothing can be said of the unit")
        for once in search.unexplained:
            lines += ["seen once, and not again:", *finding_lines(once.finding)]
        lines.append(f"no failure in {effort}")
        return report | {"unexplained": [finding_json(once.finding) for once in search.unexplained]}
    _save(failure, probe, seed, output)
    size = f"{failure.messages} message{'s' * (failure.messages != 1)}"
    state = "intermittent, so it may pass" if failure.intermittent else f"shrunk to {size}"
    lines += [
        *finding_lines(failure.finding),
        f"failed after {effort}",
        printable(f"wrote {output}: {state}"),
    ]
    return report | {
        "finding": finding_json(failure.finding),
        "settings": needs(failure.settings),
        "scenario": str(output),
        "size": failure.messages,
        "intermittent": failure.intermittent,
    }


def _save(failure: Failure, probe: Probe, seed: int, output: Path) -> None:
    from analyzer.live.scenario_writer import scenario_file, scenario_table

    finding = failure.finding
    title = f"A frame is {finding.kind} on the way {finding.way} (explore, seed {seed})"
    name = f"{finding.kind}-{finding.way}-{seed}"
    table = scenario_table(name, title, failure.settings, failure.lines, strict=probe.rules.strict)
    with replacing(output) as file:
        file.write(scenario_file("explored", [table]))


def _ramp(probe: Probe, seconds: float, lines: list[str]) -> dict[str, Any]:
    from analyzer.cli.reading import say
    from analyzer.live.explore.ramp import Load, Ramp

    ramp, loads = Ramp(probe, seconds), list[Load]()
    lines.append(
        f"{'way':8}{'frames/s':>9}{'bus load':>10}{'sent':>8}{'faulty':>8}{'p50 ms':>9}{'p99 ms':>9}"
    )
    for load in ramp.run():
        say(f"{load.way} at {load.rate:.0f} frames/s: {load.faulty} of {load.sent} faulty")
        spans = "".join(f"{load.latency[name] * 1000:9.2f}" for name in ("p50", "p99") if load.latency)
        lines.append(f"{load.way:8}{load.rate:9.0f}{load.bus_load:10.0%}{load.sent:8}{load.faulty:8}{spans}")
        loads.append(load)
    if not loads:
        raise InputError("these settings let nothing through the unit")
    highest: dict[str, Any] = {}
    for way, limit in ramp.limited_by.items():
        ceiling = min((load.rate for load in loads if load.way == way and load.faulty), default=float("inf"))
        clean = [load for load in loads if load.way == way and not load.faulty and load.rate < ceiling]
        best = max(clean, key=lambda load: load.rate, default=None)
        highest[way] = best and asdict(best) | {"limited_by": limit}
        lines.append(
            f"{way}: {best.rate:.0f} frames/s without loss ({best.bus_load:.0%} of the bus), latency "
            f"p50 {best.latency['p50'] * 1000:.2f} ms, p99 {best.latency['p99'] * 1000:.2f} ms; {_LIMITS[limit]}"
            if best
            else f"{way}: frames were lost or damaged at every rate"
        )
    verdict = "pass" if all(highest.values()) else "fail"
    return {"verdict": verdict, "highest": highest, "steps": list(map(asdict, loads))}


def register(app: typer.Typer) -> None:
    app.command()(explore)
