"""A fail must be the unit's: what a sound unit does on a real bench, and what only a broken one does."""

import json
import shlex
import socketserver
import sys
import threading
import time
from contextlib import contextmanager

import pytest

from analyzer.conformance import Verdict, load_scenarios
from analyzer.conformance.reports.text import account
from analyzer.conformance.run import confirmation
from analyzer.emulator import Emulator
from analyzer.emulator.quirks.quirk import argument, around, every
from analyzer.errors import BenchError
from analyzer.links import open_can
from dissectors import Frame
from dissectors.layers import UsbCanStatus
from tests.bench import bad, check, chosen, on, results

ONE_FRAME = ["send host AA C1 23 01 11 55", "expect can 123#11"]


@contextmanager
def unit_with(device, *patches, **options):
    with Emulator(device, **options) as unit:
        for patch in patches:
            patch.install(unit._unit)
        yield unit, {"device": device, "host": unit.host, "can": unit.can}


def scenario(tmp_path, steps, device="usbcan", grade="documented"):
    path = tmp_path / "one.toml"
    path.write_text(
        f'device = "{device}"\n[[scenario]]\nname = "one"\ngrade = "{grade}"\nsteps = {steps!r}\n'
    )
    return load_scenarios([path])


def losing(*numbers):
    """Loses these of the frames with ID 123, counted from 1."""
    seen = []

    def change(frame):
        seen.extend([frame] if frame.id == 0x123 else [])
        return None if frame.id == 0x123 and len(seen) in numbers else frame

    return argument("to_can", change)


def test_a_failure_is_played_twice_and_shows_its_writes(tmp_path):
    steps = ["send host AA C1 | 23 01 11 55", "expect can 123#12"]
    [result] = results({"device": "usbcan"}, scenario(tmp_path, steps))
    assert (result.verdict, result.differed, result.played) == (Verdict.FAIL, 2, 2)
    assert [write.data for write in result.difference.writes] == ["AA C1", "23 01 11 55"]
    assert result.difference.writes[1].pause >= 0.001
    lines = account(result)
    assert [
        line for line in lines if line.startswith("writes    AA C1 |") and line.endswith(" ms| 23 01 11 55")
    ]
    assert "seen      in 2 of 2 playings" in lines


def test_a_difference_that_never_comes_again_is_intermittent(tmp_path):
    scenario(tmp_path, ONE_FRAME)
    with unit_with("usbcan", losing(1)) as (unit, _):
        only = ["--scenarios", tmp_path / "one.toml", "--timeout-scale", "0.5"]
        done, report = check(tmp_path, "usbcan", *on(unit), *only, "--html", tmp_path / "page.html")
    [result] = report["results"]
    assert (result["verdict"], result["intermittent"], result["differed"]) == ("observed", True, 1)
    assert result["played"] > 10
    assert result["detail"] == f"intermittent, seen once in {result['played']} playings: no frame on the bus"
    assert f"one, once in {result['played']} playings" in done.stdout
    assert "intermittent and does not count" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(("grade", "strict"), [("documented", False), ("reported", True)])
def test_a_difference_that_comes_again_later_fails(tmp_path, grade, strict):
    with unit_with("usbcan", losing(1, 5)) as (_, bench):
        [result] = results(bench, scenario(tmp_path, ONE_FRAME, grade=grade), strict=strict)
    assert (result.verdict, result.differed, result.played) == (Verdict.FAIL, 2, 5)


def test_a_short_scenario_is_played_until_a_rare_loss_has_had_its_chance(tmp_path, monkeypatch):
    monkeypatch.setattr(confirmation, "REPLAY_SECONDS", 200)
    with unit_with("usbcan", losing(1, 301)) as (_, bench):
        [result] = results(bench, scenario(tmp_path, ONE_FRAME))
    assert (result.verdict, result.played) == (Verdict.FAIL, 301)


@pytest.mark.parametrize(("count", "way"), [(400, "to_can"), (700, "from_can")])
def test_a_unit_that_loses_one_frame_in_a_few_hundred_fails(count, way):
    with unit_with("usbcan", every(count, way, lambda frame: None)) as (_, bench):
        found = results(bench, chosen("usbcan", "usbcan/variable", volume=True), stop_at_failure=True)
    assert found[-1].verdict is Verdict.FAIL


def test_a_scenario_that_stores_a_setting_is_not_played_hundreds_of_times(tmp_path):
    steps = ["send host AA 55 10 00 10", "pause 120ms", *ONE_FRAME]
    path = tmp_path / "stored.toml"
    path.write_text(
        f'device = "usbcan"\n[[scenario]]\nname = "one"\nstored = true\nsteps = {steps!r}\ncleanup = {steps[:1]!r}\n'
    )
    with unit_with("usbcan", losing(1, 2, 3)) as (_, bench):  # with longer pauses it is tried three times
        [result] = results(bench, load_scenarios([path]), allow_stored=True)
    assert (result.intermittent, result.played) == (True, 3)


def test_the_second_playing_follows_a_restart(tmp_path):
    """This unit is upset by an odd byte until it restarts, which no manual forbids."""

    def upset(unit, call, data):
        unit.upset = getattr(unit, "upset", 0) or (data == b"\xee" and unit.starts)
        call(b"wrong" if data == b"hi" and unit.upset == unit.starts else data)

    path = tmp_path / "two.toml"
    path.write_text(
        'device = "can316"\n'
        '[[scenario]]\nname = "odd"\nsteps = ["send host EE", "discard can"]\n'
        "[[scenario]]\nname = 'plain'\nsteps = ['send host \"hi\"', 'expect can 001#6869']\n"
    )
    with unit_with("can316", around("packet", upset)) as (unit, bench), hasty_command(unit, 0) as command:
        found = results(bench | {"configure_command": command, "timeout_scale": 0.5}, load_scenarios([path]))
    assert (bad(found), found[1].intermittent) == ({}, True)


def test_a_node_that_sends_every_few_seconds_fails_no_scenario(tmp_path):
    with unit_with("can316") as (unit, bench), open_can(unit.can) as other:
        stop = threading.Event()

        def seldom():
            while not stop.wait(4):
                other.send(Frame(0x6E1, b"\x7b"))

        node = threading.Thread(target=seldom)
        node.start()
        try:
            with pytest.raises(BenchError, match=r"other nodes are sending on the bus \(ID 6E1\)"):
                results(bench, scenario(tmp_path, ["expect quiet 5s"], "can316"))
        finally:
            stop.set()
            node.join()


def test_a_unit_that_sends_a_wrong_id_is_not_taken_for_another_node(tmp_path):
    with unit_with("usbcan", argument("to_can", lambda f: Frame(0x6E1) if f.id == 0x123 else f)) as (
        _,
        bench,
    ):
        start = time.monotonic()
        [result] = results(bench, scenario(tmp_path, ONE_FRAME))
    assert (result.verdict, result.difference.actual) == (Verdict.FAIL, "6E1#")
    assert time.monotonic() - start > confirmation.SHORT_LISTEN


def late_after_restart(method, in_order):
    """For a second after a restart the output is held back: all of it, or only the first."""

    def wrapper(unit, call, value):
        if getattr(unit, method + "_start", None) != unit.starts:
            setattr(unit, method + "_start", unit.starts)
            unit.release = unit.now + 1
        elif not in_order:
            call(value)
            return
        unit.after(object(), max(0, unit.release - unit.now), lambda: call(value))

    return around(method, wrapper)


@pytest.mark.parametrize("in_order", [True, False])
@pytest.mark.parametrize("method", ["to_can", "to_host"])
def test_our_own_marker_that_comes_a_second_late_fails_nothing(tmp_path, method, in_order):
    scenarios = scenario(tmp_path, ["expect quiet 1s", "probe to-can", "probe to-host"], "can316")
    with unit_with("can316", late_after_restart(method, in_order)) as (_, bench):
        [result] = results(bench, scenarios)
    assert (result.verdict, result.played) == (Verdict.PASS, 0), result.detail


@contextmanager
def hasty_command(unit, delay):
    """A configure command that hands the settings to a thread here, which applies them after `delay` seconds."""

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            values = json.loads(self.rfile.readline())
            timers.append(threading.Timer(delay, unit.configure, [values]))
            timers[-1].start()

    timers = []
    with socketserver.TCPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        client = f"import socket; s = socket.create_connection({server.server_address})"
        try:
            yield shlex.join(
                [sys.executable, "-Sc", f"{client}; s.sendall(input().encode() + b'\\n'); s.recv(1)"]
            )
        finally:
            server.shutdown()
            for timer in timers:
                timer.join()


@pytest.mark.parametrize("delay", [0, 0.7])
@pytest.mark.parametrize("device", ["can316", "can315"])
def test_a_configure_command_that_returns_before_the_restart_ends_or_begins(device, delay):
    only = [
        "modbus/example-to-*",
        "transparent/lengths-to-can",
        "header-tail/lengths-to-can",
        "gateway/write-one-and-read",
    ]
    with unit_with(device, timing="real") as (unit, bench), hasty_command(unit, delay) as command:
        bench |= {"configure_command": command, "all_keys": True, "settings": unit.settings}
        found = results(bench, chosen(device, *only), warn=lambda text: None)
    assert (bad(found), [result.scenario.id for result in found if result.intermittent]) == ({}, [])
    assert sum(result.verdict is Verdict.PASS for result in found) >= 4


@pytest.mark.parametrize("data_format", ["variable", "fixed"])
def test_status_frames_that_the_adapter_sends_unasked_fail_nothing(data_format):
    def report(unit):
        unit.to_host(bytes(UsbCanStatus()))
        unit.after("status", 0.05, lambda: report(unit))

    talkative = around("configure", lambda unit, call, settings: (call(settings), report(unit)))
    scenarios = chosen(
        "usbcan", f"{data_format}/example-*", f"{data_format}/wrong-*", f"status-{data_format}"
    )
    with unit_with("usbcan", talkative) as (_, bench):
        found = results(bench, scenarios)
    assert (bad(found), [result.scenario.id for result in found if result.intermittent]) == ({}, [])
    assert sum(result.verdict is Verdict.PASS for result in found) >= 6
