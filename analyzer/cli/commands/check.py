"""``canproof check``."""

import time
from pathlib import Path
from typing import Annotated

import typer

from analyzer.cli import checking
from analyzer.cli import live_options as options
from analyzer.cli.live_options import option

Words = list[str] | None


def check(
    device: options.DeviceArgument = None,
    profile: options.Profile = None,
    host: Annotated[str | None, option("--host", "URL", "The unit's serial or network port.")] = None,
    can: Annotated[
        str | None, option("--can", "INTERFACE:CHANNEL", "A python-can interface on its bus.")
    ] = None,
    can_options: Annotated[Words, option("--can-option", "KEY=VALUE", "An option for python-can.")] = None,
    bench_file: Annotated[Path | None, option("--bench", "FILE.toml", "All of this from a file.")] = None,
    assignments: Annotated[Words, option("--set", "KEY=VALUE", "A setting that the unit has.")] = None,
    configure: Annotated[
        str | None,
        option("--configure", "fixed|prompt|at", "How a converter's settings change.  [default: fixed]"),
    ] = None,
    configure_command: Annotated[
        str | None,
        option("--configure-command", "CMD", "A command that applies the JSON settings on its input."),
    ] = None,
    all_keys: Annotated[bool, option("--all-keys", None, "That command knows every setting.")] = False,
    at_map: Annotated[
        str | None, option("--at-map", "FILE", "Your own map of settings to AT commands.")
    ] = None,
    paths: checking.ScenarioPaths = None,
    only: checking.Only = None,
    exclude: checking.Exclude = None,
    list_only: checking.ListOnly = False,
    fail_fast: checking.FailFast = False,
    quick: Annotated[bool, option("--quick", None, "Change the settings at most 12 times.")] = False,
    strict: Annotated[
        bool, option("--strict", None, "Fail a unit that differs from a reported fact.")
    ] = False,
    allow_stored: Annotated[
        bool, option("--allow-stored", None, "Also send, and undo, commands that the unit stores.")
    ] = False,
    allow_slow: Annotated[
        bool, option("--allow-slow", None, "Also wait for timers of up to minutes.")
    ] = False,
    timeout_scale: checking.TimeoutScale = None,
    unrelated: Annotated[bool, option("--unrelated-traffic", None, "Tolerate other nodes' frames.")] = False,
    faults: Annotated[Words, option("--fault", "NAME", "Seed a bug in the built-in emulator.")] = None,
    variants: Annotated[Words, option("--variant", "NAME", "Make it a lawful unit of another kind.")] = None,
    timing: options.Timing = "",
    json: checking.Json = None,
    junit: checking.Junit = None,
    html: checking.Html = None,
    record_file: Annotated[Path | None, option("--record", "FILE.pcapng", "Record both sides.")] = None,
    verbose: checking.Verbose = False,
) -> None:
    """Test a unit against its manual. This transmits on the CAN bus.

    Without ports it tests the built-in emulator; without a device, all of them. An adapter with --host alone is
    tested in its loopback mode.
    """
    from analyzer.cli.assignments import settings_given
    from analyzer.conformance.bench.bench_file import benches_for
    from analyzer.conformance.language.scenario_file import load_scenarios
    from analyzer.conformance.record import RunRecord
    from analyzer.devices.settings import parse_assignments

    given = {
        "device": device,
        "profile": profile,
        "host": host,
        "can": can,
        "can_options": parse_assignments(can_options or ()),
        "settings": settings_given(assignments),
        "configure": configure,
        "configure_command": configure_command,
        "all_keys": all_keys,
        "at_map": at_map,
        "unrelated_traffic": unrelated,
        "faults": faults,
        "variants": variants,
        "timing": timing or None,
    }
    given = {key: value for key, value in given.items() if value or value == ""}
    benches = benches_for(
        bench_file, given if timeout_scale is None else given | {"timeout_scale": timeout_scale}
    )
    devices = [bench.device for bench in benches]
    scenarios = checking.chosen(load_scenarios(paths or (), devices), devices, paths, only, exclude)
    if list_only:
        checking.list_scenarios(scenarios)
        return

    measuring = {}
    if not benches[0].emulated:
        from analyzer.identify.declared import benches_to_try

        measuring["benches_to_try"] = benches_to_try
    checking.run_and_report(
        RunRecord(time.time(), strict),
        benches,
        scenarios,
        checking.Outputs(json, junit, html, record_file, verbose),
        fail_fast=fail_fast,
        allow_stored=allow_stored,
        allow_slow=allow_slow,
        quick=quick,
        **measuring,
    )


def register(app: typer.Typer) -> None:
    app.command()(check)
