"""Matrices, loops and named tables in scenario files."""

import re
import time
from pathlib import Path

import pytest

from analyzer.conformance import load_scenarios
from analyzer.errors import InputError
from tests.bench import results

FILE = '''format = 2
device = "can316"
settings = { mode = "transparent-id", fd = false, id_length = 2 }

[[table]]
name = "ids"
rows = """
low | data
# a comment
01  | 11
FF  |
"""

[[scenario]]
name = "<type>-<offset>"
title = "An ID at <offset>"
settings = { id_offset = "<offset>" }
matrix = ["types", """
offset | before
0      |
1      | AB
"""]
steps = """
for row in ids
    send can    <high><low># <before> <data>
    expect host <before> 00 <low> <data>
end
"""

[[table]]
name = "types"
rows = """
type     | high   | settings
standard | 0      | extended=false
extended | 000000 | extended=true can_id=0x10
"""
'''


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "mine.toml").write_text(text)
        return load_scenarios([tmp_path / "mine.toml"])

    return load


def words(lines):
    return [" ".join(line.text.split()) for line in lines]


def table(name, rows):
    return f'[[table]]\nname = "{name}"\nrows = """\n{name}\n' + "\n".join(map(str, rows)) + '\n"""\n'


def scenario(steps, keys='name = "a"'):
    return f"format = 2\ndevice = 'can316'\n[[scenario]]\n{keys}\nsteps = '''\n{steps}\n'''\n"


def test_a_matrix_makes_every_combination_and_each_runs(load):
    scenarios = load(FILE)
    assert [(s.id.split("/")[2], s.title, s.needs["id_offset"], s.needs["extended"]) for s in scenarios] == [
        ("standard-0", "An ID at 0", [0], [False]),
        ("standard-1", "An ID at 1", [1], [False]),
        ("extended-0", "An ID at 0", [0], [True]),
        ("extended-1", "An ID at 1", [1], [True]),
    ]
    assert ["can_id" in s.needs for s in scenarios] == [False, False, True, True]
    assert words(scenarios[3].lines) == [
        "send can 00000001# AB 11",
        "expect host AB 00 01 11",
        "send can 000000FF# AB",
        "expect host AB 00 FF",
    ]
    assert [result.verdict for result in results({"device": "can316"}, scenarios)] == ["pass"] * 4


def test_a_failure_gives_the_steps_line_and_the_rows_bytes(load):
    wrong = load(FILE.replace("00 <low> <data>", "00 01 <data>"))[1]
    [result] = results({"device": "can316"}, [wrong])
    difference = result.difference
    assert (result.verdict, Path(difference.file).name, difference.line) == ("fail", "mine.toml", 26)
    assert (difference.step, difference.actual) == ("expect host AB 00 01", "AB 00 FF")


def test_loops_nest_and_mix_with_other_blocks(load):
    steps = """for row in a  # outer
        repeat 2
            send host <a>
        end
        either one
            for row in b
                expect can {id}# <a> <b>
            end
        end
    end"""
    [loaded] = load(scenario(steps) + table("a", ["01", "02"]) + table("b", ["0A", "0B"]))
    once = "repeat 2;send host X;end;either one;expect can {id}# X 0A;expect can {id}# X 0B;end"
    assert words(loaded.lines) == [line.replace("X", a) for a in ("01", "02") for line in once.split(";")]


def test_a_row_can_choose_the_device_the_table_and_the_cleanup(load):
    keys = 'name = "a"\ndevice = "<unit>"\nmatrix = "unit"\ncleanup = "for row in <unit>\\npause 1ms\\nend"'
    tables = table("unit", ["can316", "can315"]) + table("can316", [1]) + table("can315", [1, 2])
    loaded = load(scenario("expect nothing", keys) + tables)
    assert [(s.id, len(s.cleanup)) for s in loaded] == [("can316/custom/a", 1), ("can315/custom/a", 2)]


def test_quoted_text_and_comments_stay_and_a_cell_may_hold_a_bar(load):
    keys = """name = "a"\nmatrix = '''\npieces\n01 \\| "<b>"\n'''"""
    [loaded] = load(scenario('# <c>\nsend host <pieces> "<a>"  # <d>\nexpect nothing', keys))
    assert words(loaded.lines)[:2] == ["# <c>", 'send host 01 | "<b>" "<a>" # <d>']


def test_without_tables_angle_brackets_are_plain_text(load):
    [loaded] = load(scenario("at enter\nat AT+X -> <ok>", 'name = "a"\ntitle = "<b>"'))
    assert (loaded.title, loaded.lines[1].text) == ("<b>", "at AT+X -> <ok>")


def test_a_named_table_can_be_a_point_table(load):
    csv = '"""\nmessage name,frame type,frame ID,data size,offset,register address\nm,A,401,ALL,0,10\n"""\n'
    keys = 'name = "a"\nsettings.gateway = "slave"\nsettings.gateway_table = '
    [pasted] = load(scenario("expect nothing", keys + csv))
    [named] = load(
        scenario("expect nothing", keys + '{ table = "p" }') + f'[[table]]\nname = "p"\nrows = {csv}'
    )
    assert named.needs == pasted.needs and len(named.needs["gateway_table"][0]) == 1
    with pytest.raises(InputError, match=r":3: settings.gateway_table: unknown table p; this file has no"):
        load(scenario("expect nothing", keys + '{ table = "p" }'))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 2", "format = 1", r":5: \[\[table\]\] needs `format = 2`"),
        (
            "FF  |",
            "FF  | 1",
            r":25: '1' is not bytes.* line 34 and the row at line 20 and the row at line 11\)",
        ),
        ("1      | AB", "9      | AB", r":14: setting id_offset = .* the row at line 21\)"),
        ("FF  |", "FF", r":11: table ids: this row should have a cell for each of low \| data"),
        ("0      |\n", "0 | |\n", r":20: matrix: this row should have"),
        ("low | data", "low | the data", r":8: table ids: 'the data' is not a column name"),
        ("low | data", "low | low", r":8: table ids: two columns have the same name"),
        ("low | data", "low | high", r":24: steps: two tables have a column high"),
        ("offset | before", "offset | type", r":18: matrix: two tables have a column type"),
        ("01  | 11\nFF  |\n", "", r":5: table ids needs a line of column names and at least one row"),
        ("00 <low>", "00 <lwo>", r":26: steps: unknown column <lwo>; choose from type, high"),
        (
            '"<offset>" }',
            '"<ofset>" }',
            r":17: settings.id_offset: unknown column <ofset>; did you mean offset",
        ),
        ("in ids", "in idss", r":24: steps: unknown table idss; did you mean ids\?"),
        ('["types"', '["tyeps"', r":18: matrix: unknown table tyeps; did you mean types\?"),
        ('["types"', "[1", r":18: matrix should be a table's name"),
        ("matrix =", "matrx =", r":14: unknown key matrx; did you mean matrix\?"),
        ("for row in", "for each", r":24: a loop is written `for row in TABLE`"),
        ("end\n", "", r":24: this block has no `end`"),
        ("for row in ids", "for row in ids\nend\nrepeat 1", r":24: this block has no steps"),
        ("<type>-<offset>", "<type>", r":14: can316/custom/standard is made twice"),
        ("<type>-<offset>", "<type> <offset>", r":14: name = 'standard 0'.* the row at line 20\)"),
        (
            "extended=false",
            "extended",
            r":34: table types: 'extended' in the settings column is not KEY=VALUE",
        ),
        ('name = "types"', 'name = "ids"', r":30: table ids is also at line 5"),
        ('name = "types"', 'nam = "types"', r":30: unknown key nam; did you mean name\?"),
    ],
)
def test_a_mistake_is_named_with_its_line_and_key(load, old, new, message):
    assert old in FILE
    with pytest.raises(InputError, match="mine.toml" + message):
        load(FILE.replace(old, new))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            scenario("expect nothing", 'name = "a"\nmatrix = "a"').replace("format = 2", ""),
            ":5: matrix needs",
        ),
        (scenario("expect nothing") + "[table]\nname = 'a'", r"should be written \[\[table\]\]"),
        (
            scenario("for row in settings\npause 1s\nend") + table("settings", ["fd=true"]),
            ":6: .* cannot change",
        ),
    ],
)
def test_a_table_where_it_cannot_be_is_refused(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_the_largest_matrix_loads(load):
    keys = 'name = "<a>-<b>"\nmatrix = ["a", "b"]'
    assert (
        len(load(scenario("expect nothing", keys) + table("a", range(10)) + table("b", range(100)))) == 1000
    )


@pytest.mark.parametrize(
    ("steps", "matrix", "message"),
    [
        ("expect nothing", '["a", "b", "c", "d"]', ":5: matrix makes 100000000 scenarios; the limit is 1000"),
        ("expect nothing", str(list("abcdefghi")), ":5: matrix takes up to 8 tables"),
        ("for row in b\nfor row in c\nfor row in d\npause 1s\nend\nend\nend", '"a"', "more than 4 MB"),
        ("send host " + "<wide> " * 1000, '"wide"', "more than 4 MB"),
        ("".join(f"for row in {n}\n" for n in "abcdefghi") + "pause 1s" + "\nend" * 9, '"wide"', "8 deep"),
    ],
    ids=["rows", "tables", "steps", "cells", "depth"],
)
def test_too_much_is_refused_before_it_is_built(load, steps, matrix, message):
    tables = "".join(table(name, range(100)) for name in "abcdefghi") + table("wide", ["00" * 50_000])
    started = time.process_time()
    with pytest.raises(InputError, match=message):
        load(scenario(steps, f'name = "a"\nmatrix = {matrix}') + tables)
    assert time.process_time() - started < 5


def test_the_examples_in_the_docs_pass(load):
    page = (Path(__file__).parents[3] / "docs/scenarios.md").read_text(encoding="utf-8")
    scenarios = [s for text in re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[:2] for s in load(text)]
    assert [result.verdict for result in results({"device": "can316"}, scenarios)] == ["pass"] * 3
