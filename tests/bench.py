"""Helpers for tests that drive an emulator or the conformance engine."""

import asyncio
import json
import shlex
import subprocess
import threading
import time
from contextlib import contextmanager

import can

from analyzer.conformance import Bench, Session, Verdict, load_scenarios
from analyzer.conformance.language.scenario_file import select
from tests.support import CANPROOF, canproof

SCENARIOS = load_scenarios()
#: The option that leaves out the scenarios of thousands of frames, which test_volume.py plays.
BRIEF = "--exclude=volume.toml"


def chosen(device, *only, volume=False):
    own = [scenario for scenario in SCENARIOS if scenario.device == device]
    return select(own, only, [] if volume else ["volume.toml"])


def results(bench, scenarios, stop_at_failure=False, **options):
    found = []
    with Session(bench if isinstance(bench, Bench) else Bench.of(**bench), **options) as session:
        for scenario, settings in session.plan(scenarios):
            found.append(session.run(scenario, settings))
            if stop_at_failure and found[-1].verdict is Verdict.FAIL:
                break
    return found


def bad(found):
    return {r.scenario.id: r.detail for r in found if r.verdict in (Verdict.FAIL, Verdict.ERROR)}


@contextmanager
def emulate(*arguments):
    """`canproof emulate` in another process. Yields its ports and the process."""
    with subprocess.Popen([*CANPROOF, "emulate", *arguments], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield json.loads(process.stdout.readline()), process
        finally:
            process.kill()


def on(emulator):
    """The options that point `check` at an emulator, or at the ports that one printed."""
    ports = emulator if isinstance(emulator, dict) else {"host": emulator.host, "can": emulator.can}
    return ["--host", ports["host"], "--can", ports["can"]]


def setter(control):
    return shlex.join([*CANPROOF, "emulate-set", control])


def check(tmp_path, *arguments, **options):
    """Run `canproof check`. Returns the process and its JSON report."""
    report = tmp_path / "report.json"
    report.unlink(missing_ok=True)
    done = canproof("check", *arguments, "--json", report, **options)
    return done, json.loads(report.read_text()) if report.exists() else None


def slcan(emulator, **options):
    return can.Bus(emulator.can.partition(":")[2], "slcan", sleep_after_open=0, **options)


def read_exactly(link, size, timeout=10):
    data, end = b"", time.monotonic() + timeout
    while len(data) < size and time.monotonic() < end:
        data += link.read(0.05)
    return data


@contextmanager
def modbus_server(make):
    """Runs the pymodbus server that `make` returns."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()

    async def start():
        server = make()
        await server.serve_forever(background=True)
        return server

    try:
        server = asyncio.run_coroutine_threadsafe(start(), loop).result(10)
        yield server
        asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(10)
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
