"""However a run is stopped, the unit gets its settings back and the reports are written."""

import json
import os
import random
import signal
import subprocess
import sys
import threading
import time

import pytest

from analyzer.core import stopping
from analyzer.emulator import Emulator
from analyzer.links import open_can
from dissectors import Frame
from tests.bench import on
from tests.interrupting import FOUND, interrupted_run
from tests.live_support import until
from tests.support import CANPROOF, canproof

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and ptys")


@pytest.fixture(autouse=True)
def hang_ups_reach_children():
    """They would inherit the deafness of a test run under nohup."""
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGHUP, before)


@pytest.mark.parametrize("seed", range(9))
def test_a_run_that_is_interrupted_at_any_moment_restores_the_unit(tmp_path, seed):
    assert interrupted_run(random.Random(seed), ("can316", "can315", "usbcan")[seed % 3], tmp_path) == ""


def changing(unit, folder, **options):
    """`check --configure at`, at a moment when it has the unit in another mode."""
    command = [*CANPROOF, "check", "can316", *on(unit), "--configure", "at", "--only", "modbus"]
    run = subprocess.Popen([*command, "--json", "report.json"], cwd=folder, **options)
    until(lambda: unit.settings["mode"] == "modbus")
    return run


def test_a_terminal_that_hangs_up(tmp_path):
    import fcntl
    import termios

    terminal, far = os.openpty()
    with Emulator("can316", FOUND["can316"]) as unit:
        before = unit.settings
        own_it = {"start_new_session": True, "preexec_fn": lambda: fcntl.ioctl(0, termios.TIOCSCTTY)}
        with changing(unit, tmp_path, stdin=far, stdout=far, stderr=far, **own_it) as run:
            os.close(far)
            os.close(terminal)
        assert (run.returncode, unit.settings) == (130, before)
    assert json.loads((tmp_path / "report.json").read_text())["interrupted"]


def test_after_a_power_cut_the_saved_file_puts_the_unit_back(tmp_path):
    with Emulator("can316", FOUND["can316"]) as unit:
        before = unit.settings
        with changing(unit, tmp_path, stdin=subprocess.DEVNULL) as run:
            run.kill()
        [saved] = tmp_path.glob("canproof-can316-settings-*.toml")
        again = canproof(
            "check", "can316", *on(unit), "--configure", "at", "--only", "modbus/example-*", cwd=tmp_path
        )
        assert saved.name in again.stderr
        assert list(tmp_path.glob("canproof-*")) == [saved]
        assert canproof("at", "--host", unit.host, "--apply", saved).returncode == 0
        assert unit.settings == before


def test_a_restore_that_fails_names_the_file(tmp_path):
    with Emulator("can316") as unit:
        run = changing(unit, tmp_path, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    said = run.communicate()[1]
    [saved] = tmp_path.glob("canproof-*.toml")
    assert run.returncode == 3
    assert f'Run: canproof at --host {unit.host} --apply "{saved}"' in said


def test_ctrl_c_reaches_the_configure_command_too_and_the_restore_survives_it(tmp_path):
    (given := tmp_path / "given").touch()
    command = "tee -a given >/dev/null; sleep 0.5; echo done >>given"
    with Emulator("can316") as unit:
        words = "check", "can316", *on(unit), "--configure-command", command, "--only", "modbus"
        with subprocess.Popen([*CANPROOF, *words], cwd=tmp_path, start_new_session=True) as run:
            for lines in (1, 2):
                until(lambda lines=lines: given.read_text().count("\n") == lines)
                os.killpg(run.pid, signal.SIGINT)
    *_, restored, done = given.read_text().splitlines()
    assert (run.returncode, json.loads(restored)["mode"], done) == (130, "transparent", "done")


def test_a_prompt_can_be_interrupted():
    with Emulator("can316") as unit:
        pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(
            [*CANPROOF, "check", "can316", *on(unit), "--configure", "prompt"], **pipes
        ) as run:
            while "Set the unit" not in run.stderr.readline():
                pass
            run.send_signal(signal.SIGHUP)
            assert run.wait(30) == 130


def test_under_nohup_a_hang_up_is_ignored():
    code = "from analyzer.core import stopping; import signal\n"
    code += "signal.signal(1, signal.SIG_IGN); stopping.take_over()\n"
    code += "signal.raise_signal(1); print(stopping.requested()); signal.raise_signal(2); print(stopping.requested())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["False", "True"]


def test_a_closing_windows_console_asks_to_stop_and_holds_the_process_until_it_is_done(monkeypatch):
    monkeypatch.setattr(stopping, "_requested", False)
    monkeypatch.setattr(stopping, "_finished", threading.Event())
    assert not stopping.console_event(0)  # Ctrl-C is left to Python
    handler = threading.Thread(target=stopping.console_event, args=(2,))
    handler.start()
    until(stopping.requested)
    time.sleep(0.05)
    assert handler.is_alive()
    stopping._finished.set()
    handler.join()


def test_a_program_that_uses_a_session_gets_its_unit_and_its_handlers_back(tmp_path):
    code = """if True:
        import os, signal, threading
        from analyzer.conformance import Bench, Session
        from analyzer.emulator import Emulator
        from tests.bench import chosen
        with Emulator("can316") as unit:
            before = unit.settings
            try:
                with Session(Bench.of(device="can316", host=unit.host, can=unit.can, configure="at")) as session:
                    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
                    for scenario in chosen("can316", "modbus"):
                        session.run(scenario)
            except KeyboardInterrupt:
                print(unit.settings == before, signal.getsignal(signal.SIGINT) is signal.default_int_handler)
    """
    start = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), "stdin": subprocess.DEVNULL}
    assert subprocess.check_output([sys.executable, "-c", code], text=True, **start).split() == [
        "True",
        "True",
    ]


@pytest.mark.parametrize("words", [["capture"], ["send", "123#11", "-n", "0", "--interval", "20ms"]], ids=str)
def test_a_command_that_only_shows_traffic_ends_when_its_reader_leaves(words):
    with Emulator("usbcan") as unit, open_can(unit.can) as bus:
        command = [*CANPROOF, *words, "--device", "usbcan", "--host", unit.host]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
            child.stdout.close()
            until(lambda: bus.send(Frame(1)) or child.poll() is not None)
    assert child.returncode == 0
