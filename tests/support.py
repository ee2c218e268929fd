"""Helpers that tests of several packages share."""

import os
import shutil
import subprocess
import sys

import pytest

from analyzer.devices.catalog import DEVICES
from analyzer.devices.settings import Settings

CANPROOF = [sys.executable, "-m", "analyzer"]


def canproof(*arguments, **options):
    """Run the command as a user would, and insist that it never shows a traceback."""
    done = subprocess.run([*CANPROOF, *map(str, arguments)], capture_output=True, text=True, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def require_tool(name):
    """The path of a peer program. Its absence skips the test on a desk, and fails it in CI."""
    path = shutil.which(name)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


def settings_of(device, values=None):
    return Settings.of(DEVICES[device], values or {})
