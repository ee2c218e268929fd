"""`canproof at` and `check --configure at`."""

import os
import signal
import subprocess
import tomllib

import pytest

from analyzer.emulator import Emulator
from analyzer.emulator.quirks import VARIANTS
from analyzer.emulator.quirks.quirk import Quirk, result
from tests.bench import check, on
from tests.support import CANPROOF, canproof

FOUND = {"mode": "header-tail", "extended": True, "can_id": 0x1234, "with_id": True, "filter": "extended"}


@pytest.fixture(params=["can316", "can315"])
def unit(request):
    with Emulator(request.param, FOUND) as emulator:
        yield emulator


def at(unit, *arguments, **options):
    return canproof("at", "--host", unit.at or unit.host, *arguments, **options)


def test_commands_and_errors(unit):
    done = at(unit, "AT+TMODE?", "can", "AT+TMODE=X")
    assert done.stdout.splitlines() == ["+TMODE:USER", "+CAN:100,1234,EDTF", "ERROR:4 (bad value)"]
    assert done.returncode == 1


def test_prompt_goes_on_after_a_restart(unit):
    done = at(unit, input="AT+TMODE=MODBUS\n\nAT+Z\nAT+TMODE\n")
    assert (done.returncode, done.stdout.split()) == (0, ["OK", "OK", "+TMODE:MODBUS"])


def test_a_line_end_in_a_value_is_refused(unit):
    done = at(unit, "AT+MID=x\rAT+RELD")
    assert (done.returncode, "line end" in done.stderr) == (2, True)
    assert unit.settings["mode"] == "header-tail"


def test_dump_compare_apply(unit, tmp_path):
    path = tmp_path / "unit.toml"
    assert at(unit, "--dump", path).returncode == 0
    assert tomllib.loads(path.read_text())["settings"].items() >= FOUND.items()
    assert at(unit, "--compare", path).returncode == 0
    path.write_text(path.read_text().replace("header-tail", "standard"))
    done = at(unit, "--compare", path)
    assert (done.returncode, done.stdout) == (1, "mode=header-tail on the unit, mode=standard in the file\n")
    assert at(unit, "--apply", path).returncode == 0
    assert unit.settings["mode"] == "standard"
    path.write_text('[settings]\nmode = "modbus"\nheader = 0x7E')
    done = at(unit, "--apply", path)
    assert (done.returncode, "no known AT command sets header" in done.stderr) == (2, True)
    assert unit.settings["mode"] == "standard"


def test_search_at_a_named_address():
    with Emulator("can315") as unit:
        done = canproof("at", "--search", unit.at.removeprefix("udp://"))
        assert done.stdout == f"{unit.at}  127.0.0.1,020000000315,USR-CAN315,V1.0.0\n"
        assert (
            canproof(
                "at", "--search", unit.at, "--set", "at_keyword=other", "--timeout-scale", 0.2
            ).returncode
            == 1
        )


def test_a_unit_without_at_mode_is_a_bench_problem():
    with Emulator("can316", variants=["no-at-mode"]) as unit:
        done = at(unit, "AT+VER", "--timeout-scale", 0.2)
    assert (done.returncode, "+++" in done.stderr) == (3, True)


def at_options(unit):
    port = ["--set", f"at_port={unit.settings['at_port']}"] if unit.at else []
    return ["can315" if unit.at else "can316", *on(unit), "--configure", "at", *port]


def test_check_sets_each_scenarios_settings_and_leaves_the_unit_as_found(unit, tmp_path):
    before = unit.settings
    only = [
        f"--only={glob}"
        for glob in ("*example*", "fd-with-brs", "direction/modbus-*", "stx-etx", "at/range-checks")
    ]
    done, report = check(tmp_path, *at_options(unit), *only, "--allow-stored", stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout + done.stderr
    assert report["counts"]["pass"] >= 10
    [skipped] = [r for r in report["results"] if r["id"].endswith("stx-etx")]
    assert "no known AT command sets header, tail" in skipped["detail"]
    assert unit.settings == before


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_the_settings_are_put_back_after_ctrl_c(unit):
    before = unit.settings
    command = [*CANPROOF, "check", *at_options(unit), "-v", "--only", "standard"]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True) as run:
        run.stdout.readline()
        assert unit.settings != before
        run.send_signal(signal.SIGINT)
        run.communicate()
    assert (run.returncode, unit.settings) == (130, before)


def test_a_users_map_overrides_the_built_in_one(tmp_path):
    path = tmp_path / "map.toml"
    path.write_text('[[command]]\nname = "TMODE"\ngrade = "open"\nfields = [{ setting = "mode" }]')
    with Emulator("can316") as unit:
        assert "mode" not in tomllib.loads(at(unit, "--dump", "-", "--at-map", path).stdout)["settings"]
        path.write_text(path.read_text().replace('"mode"', '"mdoe"'))
        assert "did you mean mode?" in at(unit, "--dump", "-", "--at-map", path).stderr


@pytest.mark.skipif(os.name != "posix", reason="uses a POSIX shell")
def test_a_configure_command_may_use_the_units_serial_port(tmp_path):
    with Emulator("can316") as unit:
        at_command = f"{' '.join(CANPROOF)} at --host {unit.host}"
        command = f"if grep -q '\"modbus\"'; then m=MODBUS; else m=TRANS; fi; {at_command} AT+TMODE=$m AT+Z"
        done, report = check(
            tmp_path, "can316", *on(unit), "--configure-command", command, "--only", "modbus/example-*"
        )
    assert (done.returncode, report["counts"]["pass"]) == (0, 2)


def test_a_custom_bit_rate_is_read_and_never_written(tmp_path):
    path = tmp_path / "unit.toml"
    with Emulator("can316", {"bitrate": 666_660, "can_id": 0x123}) as unit:
        assert at(unit, "AT+CAN?").stdout == "+CAN:custom(666.66K),123,NDTF\n"
        assert at(unit, "--dump", path).returncode == 0
        assert tomllib.loads(path.read_text())["settings"]["bitrate"] == 666_660
        path.write_text("[settings]\ncan_id = 0x124")
        assert at(unit, "--compare", path).returncode == 1
        assert "no known AT command sets can_id" in at(unit, "--apply", path).stderr
        path.write_text("[settings]\nbitrate = 250000")
        assert (at(unit, "--apply", path).returncode, unit.settings["bitrate"]) == (0, 250_000)


def test_a_reply_that_cannot_be_read_is_an_error(tmp_path, monkeypatch):
    odd = result("at_command", lambda reply, line: "+CAN:fast,1,NDTF" if line == "AT+CAN?" else reply)
    monkeypatch.setitem(VARIANTS, "can316", [Quirk("odd", "", "", odd)])
    path = tmp_path / "unit.toml"
    path.write_text("[settings]\nbitrate = 250000")
    with Emulator("can316", variants=["odd"]) as unit:
        for option in ("--dump", "--compare", "--apply"):
            done = at(unit, option, path)
            assert (done.returncode, "+CAN:fast,1,NDTF" in done.stderr) == (3, True)
    assert path.read_text() == "[settings]\nbitrate = 250000"
