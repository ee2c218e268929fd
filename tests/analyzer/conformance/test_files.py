"""Scenario files and bench files."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from analyzer.conformance import Bench, load_scenarios
from analyzer.core.patterns import Fit, Pattern
from analyzer.errors import InputError
from tests.bench import SCENARIOS, bad, chosen, results

ROOT = Path(__file__).parents[3]
#: Format 1, as users have it. It must keep loading.
MINE = '''# Prüfstand 3
format = 1
device = "can316"
group = "mine"
settings = { mode = "header-tail", header = "0x7E" }

[[scenario]]
name = "ping"
steps = """
# a comment
send host {header} 02 "hi" {tail}   # another
expect can {id}#68.69

repeat 2
    send can 123#0A
    either long
        expect host 7E 01 0A {tail} 00
    or short
        expect host 7E 01 [0000xxxx] ??
    end
end
expect nothing
"""
'''


def load(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "mine.toml"
    path.write_bytes(text.encode(encoding))
    return load_scenarios([path])


def test_a_users_file_runs(tmp_path):
    [result] = results({"device": "can316"}, load(tmp_path, MINE))
    assert (result.scenario.id, result.verdict, result.behaviours) == ("can316/mine/ping", "pass", ["short"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252", "gbk"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_end_gives_the_same_scenario(tmp_path, encoding, line_end):
    assert load(tmp_path, MINE.replace("\n", line_end), encoding) == load(tmp_path, MINE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("expect can", "expect cna", r":12: unknown step .* did you mean expect can\?"),
        ("68.69", "68 6", r":12: '6' is not bytes"),
        ("{id}", "{idd}", r":12: unknown placeholder"),
        ("123#0A", "123#0A*9", r":15: a classic frame holds 8 bytes"),
        ("123#0A", "123#??", r":15: .*wildcards"),
        ("end\nexpect", "expect", r":14: this block has no `end`"),
        ("repeat 2", "repeat 999999", r":14: this makes more than"),
        ('name = "ping"', 'nam = "ping"', r":7: unknown key nam; did you mean name\?"),
        ('"0x7E"', "256", r":7: setting header = 256"),
        ("format = 1", "format = 3", "reads up to format 2"),
        ('device = "can316"', "", "device is missing"),
        ("[[scenario]]", "[scenario]", r"no \[\[scenario\]\]"),
        ("group =", "group", "not valid TOML"),
        ('"hi"', '"AT+RELD"', "stored = true"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, MINE.replace(old, new))


def test_a_scenario_that_expects_nothing_at_all_is_refused(tmp_path):
    with pytest.raises(InputError, match="expects nothing at all"):
        load(tmp_path, 'device = "usbcan"\n[[scenario]]\nname = "a"\nsteps = "send host 00"')


def test_an_unexpected_extra_frame_fails(tmp_path):
    text = (
        'device = "can316"\n[[scenario]]\nname = "a"\nsteps = ["send host 01..09", "expect can {id}# 01..08"]'
    )
    [result] = results({"device": "can316"}, load(tmp_path, text))
    assert (result.verdict, result.difference.actual) == ("fail", "001# 09")


def test_patterns():
    assert Pattern.parse('01..03 0A*2 1B2C "a\\r" 03..01').values == bytes.fromhex(
        "010203 0a0a 1b2c 610d 030201"
    )
    summed = Pattern.parse("AA 55 01 ?? sum")
    assert [summed.fit(bytes.fromhex(h)) for h in ("aa55010203", "aa55010204", "aa5501")] == [
        Fit.YES,
        Fit.NO,
        Fit.NOT_YET,
    ]


def test_built_in_scenarios_cite_a_clause_and_know_their_lines():
    texts = {
        name: (ROOT / "analyzer/conformance" / name).read_text().splitlines()
        for name in {s.file for s in SCENARIOS}
    }
    for scenario in SCENARIOS:
        assert scenario.title != scenario.id
        assert (scenario.manual and scenario.section) or scenario.id.startswith("canet/frames/")
        for line in scenario.lines + scenario.cleanup:
            written = texts[line.file][line.number - 1].strip()
            assert re.fullmatch(re.sub(r"(\\ )*<\w+>", ".*", re.escape(written)), line.text)


def test_ids_are_stable():
    released = (Path(__file__).with_name("released_ids.txt")).read_text().split()
    assert set(released) <= {scenario.id for scenario in SCENARIOS}


def test_expected_bytes_do_not_come_from_the_emulators_code():
    code = "import sys, analyzer.conformance.language.markers; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not [
        name
        for name in loaded
        if re.match(r"dissectors\.(streams|layers)|analyzer\.devices\.(conv|adap)", name)
    ]


def test_a_bench_file(tmp_path):
    path = tmp_path / "bench.toml"
    path.write_text(
        'format = 1\ndevice = "USR-CAN316"\nconfigure = "fixed"\n[settings]\nmode = "Modbus"\n', "utf-16"
    )
    bench = Bench.load(path, settings={"can_id": "0x10"})
    assert (bench.device, bench.declared().mode, bench.declared().can_id) == ("can316", "modbus", 16)
    assert bad(results(bench, chosen("can316", "modbus/example-*"))) == {}
    path.write_text('device = "can316"\nhots = "COM3"')
    with pytest.raises(InputError, match=r"bench.toml: unknown key hots; did you mean host\?"):
        Bench.load(path)
