import pytest

from tests.support import require_tool

pytest.register_assert_rewrite("tests.wireshark.agreement", "tests.wireshark.peers")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """No test sees the user's Wireshark settings and plugins, or writes among them."""
    folder = tmp_path / "home of the user"
    folder.mkdir()
    for name in ("HOME", "APPDATA"):
        monkeypatch.setenv(name, str(folder))
    for name in ("XDG_CONFIG_HOME", "WIRESHARK_CONFIG_DIR", "WIRESHARK_APPDATA"):
        monkeypatch.delenv(name, raising=False)
    return folder


@pytest.fixture
def needs_tshark():
    require_tool("tshark")
