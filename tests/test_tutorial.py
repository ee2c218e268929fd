"""Runs the terminal sessions that the tutorial and the README show, and compares their output."""

import json
import re
import shlex
import sys
from contextlib import ExitStack
from pathlib import Path
from string import Template

import pytest

from tests.bench import emulate
from tests.support import canproof

ROOT = Path(__file__).parents[1]


def pattern(shown):
    """``...`` stands for any text in a line, or by itself for any lines."""
    return "".join(
        r"(?:.*\n)*?" if line == "..." else re.escape(line).replace(r"\.\.\.", ".*") + r"\n"
        for line in shown.splitlines()
    )


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells the speed of a pty")
@pytest.mark.parametrize("page", ["docs/tutorial.md", "README.md"])
def test_the_commands_print_what_the_page_shows(page, tmp_path):
    sessions = re.findall(r"```console\n\$ canproof (.*)\n((?s:.*?))```", (ROOT / page).read_text("utf-8"))
    assert sessions
    ports = {}
    with ExitStack() as stack:
        for command, shown in sessions:
            name, *arguments = shlex.split(Template(command).substitute(ports))
            if name == "emulate":
                printed, _ = stack.enter_context(emulate(*arguments))
                ports, output = {"PORT": printed["host"], "BUS": printed["can"]}, json.dumps(printed) + "\n"
            else:
                done = canproof(name, *arguments, cwd=tmp_path)
                assert done.returncode == ("--fault" in arguments), done.stdout + done.stderr
                output = done.stdout
            assert re.fullmatch(pattern(shown), output), f"canproof {command}\n{output}"
