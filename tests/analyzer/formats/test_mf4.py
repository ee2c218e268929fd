import gc
import sys
from importlib.util import find_spec

import can
import pytest

from analyzer.errors import InputError
from tests.offline_support import FILES, Result, random_frames

UNFINALISED = FILES / "cases" / "mf4-unfinalized.mf4"
needs_asammdf = pytest.mark.skipif(find_spec("asammdf") is None, reason="asammdf is not installed")


def test_without_asammdf_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setattr("analyzer.formats.mf4.find_spec", lambda name: None)
    with pytest.raises(InputError, match="needs asammdf: pip install"):
        Result(UNFINALISED)


@needs_asammdf
def test_an_unfinalised_file():
    result = Result(UNFINALISED)
    assert (result.frames, result.faults) == ((FILES / "cases/usual.expected").read_text().split(), [])


@needs_asammdf
def test_what_python_can_writes(tmp_path):
    frames = list(random_frames(40, fd=True))
    with can.MF4Writer(tmp_path / "log.mf4") as writer:
        for number, frame in enumerate(frames):
            writer.on_message_received(frame.to_message(1_700_000_000 + number))
    assert Result(tmp_path / "log.mf4").frames == list(map(str, frames))


@needs_asammdf
def test_a_canedge_file(samples):
    result = Result(samples / "canedge/00000170.MF4")
    assert (len(result.frames), result.faults) == (2010, [])


@needs_asammdf
def test_a_damaged_file_leaves_nothing_that_prints_a_traceback_later(monkeypatch):
    reports = []
    monkeypatch.setattr(sys, "unraisablehook", reports.append)
    with pytest.raises(InputError, match="damaged or cut short"):
        Result(UNFINALISED.read_bytes()[:600])
    gc.collect()
    assert reports == []
