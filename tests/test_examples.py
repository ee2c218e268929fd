"""The files that the manual's examples name are shipped, and the examples that need no unit run as shown."""

import filecmp
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import canproof

ROOT = Path(__file__).parents[1]
#: The architecture page has the reader write the files that it names.
PAGES = [page for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if page.name != "architecture.md"]
FILE = re.compile(r"(?:\w+=)?([\w./*-]+(?:/|\.(?:toml|pcapng|log|blf|asc|csv|txt|dbc|html|json)))")
WRITERS = ("-w", "-o", "--html", "--json", "--dump", "--record", "--save-scenario")


def commands(page):
    """Each canproof command in a code block, as its arguments and the output that is shown under it."""
    for block in re.findall(r"^```\w*\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE):
        pattern = r"^(?:(\$) )?canproof (.*)\n((?:(?!\$ |canproof ).*\n)*)"
        for prompt, line, shown in re.findall(pattern, block.replace("\\\n", ""), re.MULTILINE):
            yield shlex.split(line, comments=True), shown if prompt else None


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_each_file_that_a_command_reads_is_shipped_or_written_on_that_page(page):
    read, written = set(), set()
    for arguments, _ in commands(page):
        for n, word in enumerate(arguments):
            if found := FILE.fullmatch(word):
                output = arguments[n - 1] in WRITERS or (arguments[0] == "convert" and n == 2)
                (written if output else read).add(found[1])
    # A run that was cut off leaves the settings file.
    missing = {name for name in read - written if not any(ROOT.glob(name)) and "-settings-" not in name}
    assert missing == set()


OFFLINE = [
    pytest.param(arguments, shown, id=" ".join(arguments))
    for page in sorted(PAGES)
    for arguments, shown in commands(page)
    if "examples/" in " ".join(arguments)
    and arguments[0] != "emulate"
    and not {"--host", "--can", "--scheduler"} & set(arguments)
]


@pytest.mark.parametrize(("arguments", "shown"), OFFLINE)
def test_a_command_on_an_example_file_runs_as_shown(arguments, shown, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    expanded = [path for word in arguments for path in (tmp_path.glob(word) if "*" in word else [word])]
    done = canproof(*expanded, cwd=tmp_path)
    # Both examples of `audit` have a finding.
    assert done.returncode == (arguments[0] == "audit"), done.stderr
    printed = (done.stdout + done.stderr).splitlines()
    assert [line for line in (shown or "").splitlines() if line not in printed] == []


@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("examples/mine.toml", "scenarios.md"),
        ("examples/clone.toml", "devices.md"),
        ("examples/points.csv", "gateway.md"),
        ("docs/drivers/glue.c", "drivers.md"),
        ("docs/drivers/glue.py", "drivers.md"),
    ],
)
def test_a_file_that_a_page_prints_is_the_shipped_one(name, page):
    assert (ROOT / name).read_text("utf-8") in (ROOT / "docs" / page).read_text("utf-8")


def test_the_made_up_files_are_what_their_script_writes(tmp_path):
    subprocess.run([sys.executable, ROOT / "examples/make.py", tmp_path], check=True)
    # The bytes of a BLF depend on the version of zlib.
    names = [path.relative_to(tmp_path) for path in tmp_path.rglob("*.*") if path.suffix != ".blf"]
    same, *others = filecmp.cmpfiles(tmp_path, ROOT / "examples", names, shallow=False)
    assert (len(same), others) == (7, [[], []])
