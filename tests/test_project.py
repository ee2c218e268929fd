"""The project as users install it."""

import re
import subprocess
import sys
import zipfile
from collections import Counter
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_runs_check_from_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    [wheel] = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    code = "import analyzer.cli.main as cli; print(cli.__file__); cli.main()"
    command = [sys.executable, "-c", code, "check", "--only", "*example*", "--html", "report.html"]
    done = subprocess.run(command, cwd=tmp_path / "site", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert Path(done.stdout.splitlines()[0]).is_relative_to(tmp_path)


def test_dissectors_never_import_analyzer():
    importing = [
        p
        for p in (ROOT / "dissectors").rglob("*.py")
        if re.search(r"(from|import) analyzer", p.read_text("utf-8"))
    ]
    assert importing == []


def test_help_loads_no_heavy_library():
    code = "import sys, analyzer.cli.main as cli; cli.build_app(); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"scapy", "numpy", "can", "pydantic", "jinja2", "cantools", "pymodbus"}


def test_the_declared_api_exists():
    rows = re.findall(r"^\| `([a-z_.]+)` \|(.*?)\|", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    assert len(rows) >= 6
    for module, names in rows:
        for name in re.findall(r"`(\w+)`", names):
            assert hasattr(import_module(module), name), f"{module}.{name}"


def test_no_two_classes_share_a_name():
    sources = [path for folder in ("analyzer", "dissectors") for path in (ROOT / folder).rglob("*.py")]
    names = Counter(
        name
        for path in sources
        for name in re.findall(r"^class ([A-Z]\w*)", path.read_text("utf-8"), re.MULTILINE)
    )
    assert [name for name, count in names.items() if count > 1] == []
