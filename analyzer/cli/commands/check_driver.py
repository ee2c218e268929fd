"""``canproof check-driver``."""

import time
from typing import Annotated

import typer

from analyzer.cli import checking
from analyzer.cli import live_options as options
from analyzer.cli.live_options import option
from analyzer.errors import InputError


def check_driver(
    device: options.DeviceArgument = None,
    profile: options.Profile = None,
    interface: Annotated[str | None, option("--interface", "NAME", "A python-can interface.")] = None,
    can_options: options.CanOptions = None,
    command: Annotated[
        str | None,
        option(
            "--command", "CMD", "A program that opens {host}, and prints and reads lines such as 123#1122."
        ),
    ] = None,
    assignments: Annotated[
        checking.Words,
        option("--set", "KEY=VALUE", "Test one framing: format=variable|fixed, or fd=true|false."),
    ] = None,
    host_port: Annotated[
        str | None,
        option("--host-port", "pty|tcp", "A serial device's port.  [default: pty; tcp on Windows]"),
    ] = None,
    paths: checking.ScenarioPaths = None,
    only: checking.Only = None,
    exclude: checking.Exclude = None,
    list_only: checking.ListOnly = False,
    fail_fast: checking.FailFast = False,
    strict: Annotated[
        bool, option("--strict", None, "Fail a driver that differs from a reported fact.")
    ] = False,
    timeout_scale: checking.TimeoutScale = None,
    json: checking.Json = None,
    junit: checking.Junit = None,
    html: checking.Html = None,
    record_file: options.Record = None,
    verbose: checking.Verbose = False,
) -> None:
    """Test a driver, by playing the unit to it.

    No hardware is needed: the driver gets a pty or a loopback socket.
    """
    from analyzer.cli.assignments import settings_given
    from analyzer.conformance.record import RunRecord
    from analyzer.devices.catalog import DEVICES, device_named
    from analyzer.devices.profile_file import chosen_device
    from analyzer.devices.settings import parse_assignments
    from analyzer.drivers.bench import DriverBench, driver_scenarios
    from analyzer.drivers.session import DriverSession

    if (device := chosen_device(device, profile)) is None:
        raise InputError(f"name the device that the driver is for: {', '.join(DEVICES)}")
    device = device_named(device).name
    scenarios = checking.chosen(driver_scenarios(device, paths or ()), [device], paths, only, exclude)
    if list_only:
        checking.list_scenarios(scenarios)
        return
    bench = DriverBench(
        device,
        command,
        interface,
        parse_assignments(can_options or ()),
        settings_given(assignments),
        host_port,
        1.0 if timeout_scale is None else timeout_scale,
    )
    checking.run_and_report(
        RunRecord(time.time(), strict, subject="driver"),
        [bench],
        scenarios,
        checking.Outputs(json, junit, html, record_file, verbose),
        fail_fast=fail_fast,
        open_session=DriverSession,
    )


def register(app: typer.Typer) -> None:
    app.command()(check_driver)
