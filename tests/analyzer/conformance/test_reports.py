import json
import re
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest

from analyzer.conformance.reports import coverage
from tests.bench import check
from tests.support import canproof, require_tool

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def failed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    files = [f"--{name}={folder / name}" for name in ("junit", "html", "record")]
    only = [
        "--only",
        "modbus/example-*",
        "--only",
        "modbus/remote-frame",
        "--only",
        "transparent/fd-58-bytes",
    ]
    done, report = check(folder, "can316", "--fault", "crc-swapped", *only, *files)
    return done, report, folder


def test_terminal_gives_clause_place_and_marked_bytes(failed):
    done, _, _ = failed
    assert done.returncode == 1
    assert "USR-CAN316 User Manual, §4.4.2 (documented)" in done.stdout
    name, number = re.search(r"where +(\S+):(\d+):", done.stdout).groups()
    assert (
        (ROOT / "analyzer/conformance" / name).read_text().splitlines()[int(number) - 1].endswith("C8 4E 35")
    )
    assert "C8 35 4E\n" + " " * 83 + "^^ ^^\n" in done.stdout


def test_json(failed):
    _, report, _ = failed
    assert (report["format"], report["exit_status"]) == (1, 1)
    assert sorted(r["verdict"] for r in report["results"]) == ["fail", "observed", "pass", "pass"]
    [failure] = [r for r in report["results"] if r["verdict"] == "fail"]
    assert failure["difference"]["differing"] == [23, 24]
    assert failure["settings"]["mode"] == "modbus"
    assert failure["wire"][0]["data"] == "001# 81 03 14 00 0A 00 00 00"


def test_junit(failed):
    root = ElementTree.parse(failed[2] / "junit").getroot()
    assert [root.get(key) for key in ("tests", "failures", "errors", "skipped")] == ["4", "1", "0", "1"]
    assert "35 4E" in root.find(".//system-out").text


def test_html_stands_alone_and_marks_the_bytes(failed):
    page = (failed[2] / "html").read_text()
    assert "<mark>35</mark> <mark>4E</mark>" in page
    assert page.count("Wire log") == 4
    assert not re.search(r"<script|<link|src=|https?:", page)


def test_tshark_reads_the_recording(failed):
    fields = [
        "frame.interface_name",
        "frame.packet_flags_direction",
        "can.id",
        "frame.comment",
        "frame.time_epoch",
    ]
    command = [
        require_tool("tshark"),
        "-r",
        failed[2] / "record",
        "-Tfields",
        *(f"-e{field}" for field in fields),
    ]
    rows = [line.split("\t") for line in subprocess.check_output(command, text=True).splitlines()]
    assert {(row[0], int(row[1], 0)) for row in rows if row[1]} == {
        ("host", 1),
        ("host", 2),
        ("can", 1),
        ("can", 2),
    }
    assert ["can", "1"] in [[row[0], row[2]] for row in rows]
    notes = [json.loads(row[3]) for row in rows if row[3]]
    assert {n["settings"]["mode"] for n in notes if n["event"] == "settings"} == {"modbus", "transparent"}
    assert [float(row[4]) for row in rows] == sorted(float(row[4]) for row in rows)


def test_a_users_text_stays_text(tmp_path):
    path = tmp_path / "mine.toml"
    title = r"<script>x</script> [bold] \u001b[2J \u0000"
    path.write_text(
        f'[[scenario]]\ndevice = "usbcan"\nname = "a"\ntitle = "{title}"\nsteps = "expect host 00"\n'
    )
    files = [f"--{name}={tmp_path / name}" for name in ("junit", "html")]
    done, _ = check(tmp_path, "--scenarios", path, "--timeout-scale", "0.2", *files)
    assert r"<script>x</script> [bold] \x1b[2J \x00" in done.stdout
    assert "<script>" not in (tmp_path / "html").read_text()
    assert r"\x1b" in ElementTree.parse(tmp_path / "junit").find(".//failure").text


def test_a_run_in_which_nothing_passed_does_not_exit_0(tmp_path):
    done, report = check(tmp_path, "can316", "--only", "modbus/remote-frame")
    assert (done.returncode, report["counts"]["observed"]) == (2, 1)


def test_fail_fast(tmp_path):
    done, report = check(tmp_path, "usbcan", "--fault", "variable-55-ends-frame", "--fail-fast")
    assert (done.returncode, report["counts"]["fail"], report["counts"]["pass"]) == (1, 1, 0)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["can317"], "did you mean"),
        (["can316", "--set", "mod=standard"], "did you mean mode?"),
        (["can316", "--set", "can_id=0x800"], "extended = true"),
        (["can316", "--set", "header=ZZ"], "0x in front"),
        (["can316", "--set", "fd"], "KEY=VALUE"),
        (["can316", "--host", "COM3"], "both its ports"),
        (["--host", "COM3", "--can", "virtual:0"], "name the device"),
        (["can316", "--host", "loop://", "--can", "can0"], "INTERFACE:CHANNEL"),
        (["can316", "--host", "tcp://localhost", "--can", "virtual:0"], "HOST:PORT"),
        (["--only", "modbsu"], "did you mean modbus?"),
        (["usbcan", "--fault", "nonsense"], "--list-faults"),
        (["usbcan", "--json", "missing/report.json"], "does not exist"),
        (["usbcan", "--json", "same", "--html", "same"], "named twice"),
        (["--bench", "missing.toml"], "cannot read"),
        (["usbcan", "--timeout-scale", "0"], "timeout_scale"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_bad_usage_is_one_clear_line(tmp_path, arguments, words):
    done = canproof("check", *arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert words in done.stderr


def test_the_coverage_page_is_up_to_date():
    assert (ROOT / "docs/coverage.md").read_text(encoding="utf-8") == coverage.render(), "run `make docs`"
