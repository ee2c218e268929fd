"""A session of sigrok or PulseView: a zip archive with a `metadata` file and the raw samples of a logic analyser.

It says nothing of what the probes were on. The first pulses of each are tried as CAN and then as a UART, and the
probes that are either are read side by side, in the order of time.
"""

import heapq
import re
import zlib
from collections.abc import Iterator
from itertools import islice
from operator import itemgetter
from zipfile import BadZipFile, ZipFile

import numpy as np

from analyzer.core.entries import BUS, Entries, Notify
from analyzer.errors import InputError, reason
from analyzer.formats.logic.can import find_can
from analyzer.formats.logic.pulses import MIN_SAMPLES, Pulse, Timed
from analyzer.formats.logic.uart import find_uart
from analyzer.formats.source import Source
from analyzer.formats.terminals import SnifferPorts
from analyzer.formats.wording import direction_in
from dissectors.streams.bulk.arrays import Array

#: How many pulses of each probe its protocol is told from, and how many samples are read at a time.
_LEARNT, _BLOCK = 2000, 1 << 18
_MAX_METADATA, _MAX_SAMPLE_SIZE = 1 << 16, 32
_RATE = re.compile(r"(\d{1,12}(?:\.\d+)?) ?([kmg]?)(?:hz)?", re.IGNORECASE)
#: What zipfile raises for a damaged, an encrypted or an oddly compressed archive.
_DAMAGE = (BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


class _Session:
    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        if not {"version", "metadata"} <= set(archive.namelist()):
            raise ValueError("it has no version and metadata")
        if (version := self._text("version").strip()) not in ("1", "2"):
            raise ValueError(f"it has version {version[:20]!r}, and only 1 and 2 are known")
        pairs = (line.partition("=") for line in self._text("metadata").splitlines())
        keys = {key.strip(): value.strip() for key, _, value in pairs}
        rate = _RATE.fullmatch(keys.get("samplerate", ""))
        if rate is None or not float(rate[1]):
            raise ValueError("it does not give its sample rate")
        self.sample_rate = float(rate[1]) * 1000 ** ("", "k", "m", "g").index(rate[2].lower())
        size = keys.get("unitsize", "")
        self._size = int(size) if re.fullmatch(r"[0-9]{1,2}", size) else 0
        if not 0 < self._size <= _MAX_SAMPLE_SIZE:
            raise ValueError("it has no logic samples")
        #: The name of each probe, by its bit in a sample.
        self.probes = {n: keys[key] for n in range(self._size * 8) if (key := f"probe{n + 1}") in keys}
        whole = keys.get("capturefile", "logic-1")
        parts = [
            f"{whole}-{n + 1}"
            for n in range(sum(name.startswith(f"{whole}-") for name in archive.namelist()))
        ]
        self._members = parts or [whole]
        if missing := set(self._members) - set(archive.namelist()):
            raise ValueError(f"its samples in {min(missing)} are missing")

    def _text(self, name: str) -> str:
        with self._archive.open(name) as member:
            return member.read(_MAX_METADATA).decode(errors="replace")

    def _blocks(self) -> Iterator[Array]:
        """The samples, one in each row."""
        for name in self._members:
            with self._archive.open(name) as member:
                while data := member.read(_BLOCK * self._size):
                    yield np.frombuffer(data, np.uint8, len(data) - len(data) % self._size).reshape(
                        -1, self._size
                    )

    def pulses(self, probe: int) -> Iterator[Pulse]:
        start, done, high = 0, 0, None
        for block in filter(len, self._blocks()):
            levels = block[:, probe // 8] & 1 << probe % 8 != 0
            high = bool(levels[0]) if high is None else high
            for edge in (np.flatnonzero(np.diff(levels, prepend=high)) + done).tolist():
                yield Pulse(start, edge - start, high)
                start, high = edge, not high
            done += len(levels)
        if high is not None:
            yield Pulse(start, done - start, high)

    def active(self) -> list[int]:
        """The probes whose level ever changes."""
        ones, zeros = np.zeros((2, self._size), np.uint8)
        for block in self._blocks():
            ones |= np.bitwise_or.reduce(block)
            zeros |= np.bitwise_or.reduce(~block)
        both = int.from_bytes((ones & zeros).tobytes(), "little")
        return [probe for probe in self.probes if both >> probe & 1]


def read_session(source: Source, notify: Notify) -> Entries:
    with source.copied(".sr") as path:
        try:
            with ZipFile(path) as archive:
                wires = _wires(_Session(archive), notify)
                yield from (entry for _, entry in heapq.merge(*wires, key=itemgetter(0)))
        except _DAMAGE as error:
            raise InputError(f"{source.name} cannot be read as a sigrok session: {reason(error)}") from None


def _wires(session: _Session, notify: Notify) -> list[Iterator[Timed]]:
    rate, buses, uarts, unknown = session.sample_rate, {}, {}, []
    for probe in session.active():
        first = list(islice(session.pulses(probe), _LEARNT))
        if can := find_can(first, rate):
            buses[probe] = can
        elif uart := find_uart(first, rate):
            uarts[probe] = uart
        else:
            unknown.append(session.probes[probe])
    advice = f"each bit needs {MIN_SAMPLES} samples or more, and a UART 8 data bits"
    if not buses and not uarts:
        raise ValueError(f"no probe shows CAN or a UART; {advice}")
    if unknown:
        notify(f"probes left out, as they show neither CAN nor a UART ({advice}): {', '.join(unknown)}")
    for probe, protocol in (*buses.items(), *uarts.items()):
        notify(f"probe {session.probes[probe]} is read as {protocol}")
    wires, ports = [], SnifferPorts(notify)
    for probe, can in buses.items():
        wires.append(can.entries(session.pulses(probe), session.probes[probe] if len(buses) > 1 else BUS))
    # Probes that are named for a direction get theirs first. A lone one may carry both, as on RS-485.
    sides = {probe: direction_in(session.probes[probe]) for probe in uarts}
    for probe in sorted(uarts, key=lambda probe: sides[probe] is None):
        name, side = session.probes[probe], sides[probe]
        if side is not None and list(sides.values()).count(side) == 1:
            name = "tx" if side else "rx"
        elif len(uarts) == 1:
            name = ""
        elif side is not None or list(session.probes.values()).count(name) > 1:
            name = f"{name} ({probe + 1})"
        wires.append(uarts[probe].entries(session.pulses(probe), *ports.place(name)))
    return wires
