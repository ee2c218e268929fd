import subprocess
import sys
from pathlib import Path

import pytest

from analyzer.errors import InputError
from analyzer.wireshark.install import install, launcher, personal_places
from tests.support import canproof
from tests.wireshark.peers import LOAD, ROOT, column

CAPTURE = ROOT / "captures/standard.pcapng"


def files_in(folder):
    return sorted(path.name for path in folder.rglob("*") if path.is_file() and ".cache" not in path.parts)


def test_install_and_uninstall(home):
    plugin = personal_places().plugin
    plugin.mkdir(parents=True)
    (plugin.parent / "mine.lua").write_text("-- someone else's")
    (plugin / "canproof_of_an_earlier_release.lua").write_text("error('stale')")
    for _ in range(2):
        done = canproof("wireshark", "install")
        assert done.returncode == 0
    assert all(Path(line).is_file() for line in done.stdout.splitlines())
    identifiers = column(CAPTURE, "canproof.standard.identifier", load=[])
    assert identifiers[0] == "0x12345678"
    assert column(CAPTURE, "canproof.standard.identifier", load=LOAD) == identifiers

    assert canproof("wireshark", "uninstall").returncode == 0
    assert files_in(home) == ["mine.lua"]
    assert "Nothing was installed" in canproof("wireshark", "uninstall").stderr


def test_a_home_that_cannot_be_written_is_named(home):
    (home / ".local").write_text("")
    done = canproof("wireshark", "install")
    assert done.returncode == 2
    assert f"cannot make the folder {home}" in done.stderr


def test_the_folders_of_each_system(tmp_path):
    windows = personal_places("win32", {"APPDATA": str(tmp_path)})
    assert windows.plugin == tmp_path / "Wireshark/plugins/canproof"
    assert install(windows)[-1] == tmp_path / "Wireshark/extcap/canproof.bat"
    for platform in ("linux", "darwin"):
        places = personal_places(platform, {"HOME": str(tmp_path)})
        assert places.plugin == tmp_path / ".local/lib/wireshark/plugins/canproof"
        folders = [str(path.parent.relative_to(tmp_path).as_posix()) for path in places.extcaps]
        assert folders == [".config/wireshark/extcap", ".local/lib/wireshark/extcap"]


def test_an_old_configuration_folder_is_not_hidden_by_a_new_one(tmp_path):
    (tmp_path / ".wireshark").mkdir()
    install(personal_places("linux", {"HOME": str(tmp_path)}))
    assert (tmp_path / ".wireshark/extcap/canproof").is_file()
    assert not (tmp_path / ".config").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="runs a shell script")
def test_the_path_of_python_stays_text_in_the_launcher(tmp_path):
    python = tmp_path / "it's $HOME `here` 100%"
    python.write_text('#!/bin/sh\necho "$@"\n')
    python.chmod(0o755)
    done = subprocess.run(["sh", "-c", launcher(str(python), batch=False), "-", "*"], capture_output=True)
    assert done.stdout == b"-P -m analyzer.wireshark.extcap *\n"
    assert '"C:\\100%% & more\\python.exe" -P' in launcher("C:\\100% & more\\python.exe", batch=True)


@pytest.mark.parametrize("sign", ["its name", "where a file lands"])
def test_a_python_from_the_microsoft_store_does_not_claim_to_have_installed(home, monkeypatch, sign):
    roaming = home / "AppData/Roaming"
    if sign == "its name":
        monkeypatch.setattr(
            sys, "base_prefix", r"C:\Program Files\WindowsApps\PythonSoftwareFoundation.Python.3.12"
        )
    else:
        private = home / "AppData/Local/Packages/Python/LocalCache/Roaming"
        private.mkdir(parents=True)
        roaming.symlink_to(private)
    with pytest.raises(InputError) as raised:
        install(personal_places("win32", {"APPDATA": str(roaming)}))
    staged = home / "canproof-wireshark"
    assert str(raised.value).endswith(f'xcopy /E /I /Y "{staged}" "{roaming / "Wireshark"}"')
    assert (staged / "extcap/canproof.bat").is_file()
    assert (staged / "plugins/canproof/canproof.lua").is_file()
    assert files_in(home / "AppData") == []
