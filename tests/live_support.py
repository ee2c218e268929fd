"""Helpers for the tests of live work and of the audit."""

import os
import select
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from analyzer.audit.model import Rules
from analyzer.audit.report import AuditReport
from analyzer.audit.stretches import CaptureSplitter
from analyzer.audit.windows import WINDOW_SIZE, WindowJudge
from analyzer.devices.unit import Description
from analyzer.emulator.quirks import fault_named, variant_named
from analyzer.formats.recording import RecordingWriter
from analyzer.live.simulation import Simulation
from analyzer.offline import BusFrame, Chunk, Log, Note
from dissectors import Frame
from tests.support import CANPROOF, settings_of

START = 1_700_000_000.0
LATENCY = 0.0004
needs_ptys = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no ptys")


class Pty:
    """Stands for a unit: the test reads and writes here, and the program under test opens `name`."""

    def __init__(self):
        import tty

        self.near, self.far = os.openpty()
        tty.setraw(self.far)
        self.name = os.ttyname(self.far)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        os.close(self.near)
        os.close(self.far)

    def write(self, data):
        while data:
            data = data[os.write(self.near, data) :]

    def read(self, size=None, timeout=10.0):
        """`size` bytes; or, without one, whatever is there."""
        data, end = b"", time.monotonic() + (timeout if size else 0.05)
        while (size is None or len(data) < size) and select.select(
            [self.near], [], [], max(0, end - time.monotonic())
        )[0]:
            data += os.read(self.near, size - len(data) if size else 65536)
        return data


def until(condition, timeout=20.0):
    end = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.02)
    return result


class Running(subprocess.Popen):
    said = ""

    def await_line(self, text):
        while line := self.stderr.readline().decode():
            self.said += line
            if text in line:
                return line
        raise AssertionError(f"no {text!r} in: {self.said}")

    def finish(self, interrupt=True):
        if interrupt:
            self.send_signal(signal.SIGINT)
        self.output, rest = self.communicate(timeout=30)
        self.said += rest.decode()
        assert "Traceback" not in self.said, self.said
        return self.returncode


@contextmanager
def capturing(*words, **options):
    command = [*CANPROOF, "capture", *map(str, words)]
    with Running(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0, **options) as child:
        try:
            child.await_line("capturing on")
            yield child
        finally:
            child.kill()


def entries(path):
    with Log(path) as log:
        return list(log.entries())


def host_bytes(path, sent=False):
    return b"".join(e.data for e in entries(path) if isinstance(e, Chunk) and e.sent is sent)


def simulate(device, values, inputs, *, faults=(), variants=(), gap=0.01):
    """The entries that a bench would record of a model. An input that is a number is a pause."""
    settings = settings_of(device, values)
    quirks = [*(variant_named(device, v) for v in variants), *(fault_named(device, f) for f in faults)]
    model = Simulation(settings, quirks)
    unit = model.unit
    log = [
        Note(
            START, "settings", {"device": device, "framing": settings.framing, "settings": settings.as_json()}
        )
    ]

    def collect(outputs):
        moment = START + unit.now + LATENCY
        log.extend((BusFrame if isinstance(out, Frame) else Chunk)(moment, out, False) for out in outputs)

    collect(model.wait(0))
    for item in [1.0, *inputs, 1.5]:
        if not isinstance(item, float):
            log.append((BusFrame if isinstance(item, Frame) else Chunk)(START + unit.now, item, True))
            collect(model.feed(item, 0))
            item = gap + (len(item) * settings.byte_time if isinstance(item, bytes) else 0)
        clock = unit.now + item
        while unit.deadline is not None and unit.deadline <= clock:
            unit.advance(unit.deadline)
            collect(model.wait(0))
        unit.advance(clock)
    return sorted([*log, Note(START + clock, "end", {})], key=lambda entry: entry.time)


def audited(log, said=None, *, window=WINDOW_SIZE, bulk=True, **rules):
    """`window` is how many packets are judged at a time."""
    parts = CaptureSplitter(said or Description()).parts(log, window / 4)
    return AuditReport.of(parts, WindowJudge(Rules(**rules), window, bulk=bulk))


def saved(path, log):
    with path.open("wb") as file:
        writer = RecordingWriter(file)
        for entry in log:
            writer.entry(entry)
    return path
