"""A sound driver never fails, however odd, and each seeded bug does."""

import re
import shlex
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pytest

from analyzer.conformance.language.scenario_file import inline_scenario, select
from analyzer.conformance.language.steps import Either, Expect, Write
from analyzer.drivers.bench import DriverBench, driver_scenarios
from analyzer.drivers.port import UnitPort
from analyzer.drivers.program import frame_in
from analyzer.drivers.session import DriverSession
from analyzer.drivers.traffic import settings_command, split_commands
from analyzer.errors import BenchError
from dissectors import Frame
from dissectors.framings import Framing
from dissectors.scanner import Edge, Good

pytest.importorskip("termios")
from tests.analyzer.drivers import toy_driver

DEVICES = {
    "usbcan-variable": "usbcan",
    "usbcan-fixed": "usbcan",
    "standard": "canet",
    "standard-fd": "can315",
}
scenarios_of = cache(driver_scenarios)


def toy(framing, *traits):
    return f"{shlex.join([sys.executable, '-S', toy_driver.__file__])} {framing} {{host}} {' '.join(traits)}"


def judged(device, command, only=(), exclude=(), **options):
    """Each result by its id without the device, and the warnings."""
    warnings = []
    scenarios = select(scenarios_of(device), only, exclude)
    with DriverSession(DriverBench(device, command, **options), warn=warnings.append) as session:
        return {s.id.partition("/")[2]: session.run(s) for s, _ in session.plan(scenarios)}, warnings


def having(verdict, results):
    return {name: result.detail for name, result in results.items() if result.verdict == verdict}


def side_by_side(work, cases):
    """Nearly all the time goes on waiting for drivers."""
    with ThreadPoolExecutor(6) as pool:
        return dict(zip(cases, pool.map(lambda case: work(*case), cases), strict=True))


def test_the_sound_twin_passes_in_every_framing():
    def run(device):
        return judged(device, toy("{framing}", "reconnects"))

    for (device,), (results, warnings) in side_by_side(run, [("usbcan",), ("can315",)]).items():
        unsettled = {name for name, result in results.items() if result.verdict != "pass"}
        assert unsettled == {name for name, result in results.items() if result.scenario.grade == "open"}, (
            device
        )
        assert having("fail", results) == {} and warnings == []


def test_each_seeded_bug_fails_the_scenario_that_is_meant_for_it():
    """Each bug is tried in one framing, and the framings take turns."""

    def run(bug, framing):
        name = f"{framing.removeprefix('usbcan-')}/{toy_driver.BUGS[bug][1]}"
        return judged(DEVICES[framing], toy(framing, bug), [name])[0][name].verdict

    cases = [
        (bug, framings[n % len(framings)]) for n, (bug, (framings, _)) in enumerate(toy_driver.BUGS.items())
    ]
    assert side_by_side(run, cases) == dict.fromkeys(cases, "fail")


def test_odd_habits_fail_nothing():
    only = ["*-lengths", "receive-cuts", "*-mid-*", "receive-backlog", "*-length-15", "settings-*"]
    cases = {
        ("usbcan-variable", "slow-start flushes chatty"): "variable/settings-fields",
        ("usbcan-fixed", "no-settings receive-only polls"): "fixed/receive-from-mid-frame",
        ("usbcan-fixed", "asks-status echoes"): "fixed/send-lengths",
        ("usbcan-variable", "send-only"): "variable/send-lengths",
        ("standard", "flushes slides time-out"): "standard/receive-backlog",
        ("standard", "send-only"): "standard/send-lengths",
        ("standard-fd", "receive-only slow-start"): "standard-fd/receive-fd-lengths",
    }
    runs = side_by_side(lambda framing, habits: judged(DEVICES[framing], toy(framing, habits), only), cases)
    for case, (results, warnings) in runs.items():
        assert having("fail", results) == having("error", results) == {}, case
        assert {name.partition("/")[0] for name in having("pass", results)} == {cases[case].partition("/")[0]}
        assert results[cases[case]].verdict == "pass", case
        assert bool(warnings) == bool(re.search("only|echoes", case[1])), case


def test_another_baud_rate_than_the_factorys_is_warned_of():
    results, [warning] = judged("usbcan", toy("usbcan-variable", "other-baud"), ["variable/send-lengths"])
    assert list(having("pass", results)) == ["variable/send-lengths"]
    assert "at 115200 baud, and a usbcan leaves the factory at 2000000" in warning


def test_a_slow_driver_is_seen_to_work_at_each_start():
    """While it sleeps it is asked to send a marker, which must not be confused with those that it is offered."""
    with DriverSession(DriverBench("can316", toy("{framing}", "slow-start", "echoes")), warn=id) as session:
        assert [len(claim.working) for claim in session._claims.values()] == [2, 2]


def test_commands_are_told_from_all_else():
    allow_list, status = bytes.fromhex("AA5510017856341225"), bytes.fromhex("AA5504" + "00" * 16 + "04")
    settings = bytes.fromhex("AA55120301" + "00" * 9 + "0100000000" + "17")
    assert split_commands(b"\0" + allow_list + settings + b"\r" + status) == (
        [allow_list, settings, status],
        b"\0\r",
    )
    assert settings_command(allow_list + settings + status) == settings
    assert settings_command(status + settings[:-2]) == settings[:-2]
    assert settings_command(status + allow_list) == b""


def test_a_crash_fails_with_its_traceback_and_its_bytes_and_the_driver_is_started_again():
    results, _ = judged(
        "canet", toy("standard", "raises-on-split"), ["receive-long-pause", "receive-burst", "*-15"]
    )
    crash = results["standard/receive-long-pause"]
    assert (crash.verdict, crash.scenario.grade) == ("fail", "open")
    assert crash.detail == "the driver exited with status 1"
    assert "IndexError: the frame is not all there" in crash.attachments["stderr"]
    assert eval(crash.attachments["paste"]) == [(0, bytes.fromhex("080000012311"))]
    assert results["standard/receive-after-length-15"].verdict == "pass"


def test_a_failure_gives_the_cut():
    results, _ = judged("usbcan", toy("usbcan-variable", "short-time-out"), ["variable/receive-pauses"])
    (_, head), (pause, tail) = eval(results["variable/receive-pauses"].attachments["paste"])
    assert head + tail == bytes.fromhex("AAC82301111213141516171855") and 0.09 <= pause <= 0.1


def test_a_pause_that_the_computer_stretched_fails_nobody(monkeypatch):
    write = UnitPort.write
    stalls = iter([0.2, 0.2])

    def stalled(port, data):
        if data.startswith(b"\x12"):
            toy_driver.time.sleep(next(stalls, 0))
        write(port, data)

    monkeypatch.setattr(UnitPort, "write", stalled)
    steps = "send host 02 00 00 01 23 11 \n pause 20ms \n send host 12 00*6 \n expect can 123#1112"
    with DriverSession(DriverBench("canet", toy("standard", "time-out"))) as session:
        result = session.run(inline_scenario("canet", steps, {}))
    assert (result.verdict, next(stalls, None)) == ("pass", None)


def test_a_difference_that_does_not_come_again_is_intermittent(tmp_path):
    once = tmp_path / "started"
    command = (
        f"if [ -e {once} ]; then {toy('standard')}; else touch {once}; {toy('standard', 'no-remote')}; fi"
    )
    result = judged("canet", command, ["receive-remote"])[0]["standard/receive-remote"]
    assert (result.verdict, result.intermittent) == ("observed", True)


@pytest.mark.parametrize(
    ("command", "problem"),
    [
        ("head -c 1 {host} > /dev/null; kill -SEGV $$", "the driver was ended by SIGSEGV"),
        ("yes '123#11'; : {host}", "the driver was stopped, since its output has no end"),
    ],
)
def test_a_driver_that_breaks_down_at_once_fails(command, problem):
    results, _ = judged("can316", command, ["standard/receive-ids"], settings={"fd": False})
    assert having("fail", results) == {"standard/receive-ids": problem}


def test_a_declared_format_is_not_skipped():
    results, _ = judged("usbcan", toy("usbcan-variable"), ["*/send-ids"], settings={"format": "fixed"})
    assert [results[f"{group}/send-ids"].verdict for group in ("fixed", "variable")] == ["fail", "skipped"]


@pytest.mark.parametrize(
    ("command", "advice"),
    [
        ("no-such-program {host}", "(?s)status 127 at its start.*no-such-program"),
        ("sleep 60; : {host}", "did not use its port within 2 s"),
        (
            "head -c 1 {host} > /dev/null & sleep 0.3; echo no such rate >&2; exit 4",
            "(?s)4 at its start.*no such rate",
        ),
        ("od {host}", "neither receives nor sends a frame in standard"),
    ],
)
def test_a_program_that_is_no_driver_gets_no_verdict(command, advice):
    with pytest.raises(BenchError, match=advice):
        judged("can316", command, ["receive-ids"], settings={"fd": False}, timeout_scale=0.1)


@pytest.mark.parametrize(
    ("line", "frame"),
    [
        (" 1ab#0a.0b ", Frame(0x1AB, b"\x0a\x0b")),
        ("00000123#r", Frame(0x123, extended=True, remote=True)),
        ("123##3 11 22", Frame(0x123, b"\x11\x22", fd=True, brs=True)),
        ("F923#" + "11" * 9, Frame(0xF923, b"\x11" * 9)),
        ("sent 123#11", None),
        ("123#11 was sent", None),
        ("# 1", None),
    ],
)
def test_only_a_whole_line_is_a_frame(line, frame):
    assert frame_in(line) == frame


def test_damage_leaves_no_doubt():
    """No bytes of a scenario about damage, at any offset and in either format, are a frame that it does not expect."""
    adapter, framings = Framing("usbcan"), DriverBench("usbcan", "{host}").framings().values()
    scenarios = select(scenarios_of("usbcan"), ["receive-after-*", "receive-from-*", "receive-cut-status"])
    for scenario in scenarios:
        steps, _ = scenario.steps(next(settings for settings in framings if not scenario.misfit(settings)))
        data = b"".join(piece for step in steps if isinstance(step, Write) for piece in step.pieces)
        verdicts = (adapter.judge(data, at, Edge.FINAL, True) for at in range(len(data)))
        found = [v.value for v in verdicts if isinstance(v, Good) and isinstance(v.value, Frame)]
        expected = [step.pattern.frame for step in steps if isinstance(step, Expect)]
        expected += [
            i.pattern.frame for step in steps if isinstance(step, Either) for i in step.outcomes[0].items
        ]
        assert found == expected, scenario.id
    assert len(scenarios) > 20
