"""Feeds one parser with damaged inputs, and keeps those that end in a traceback, a hang or a huge allocation.

``python -m tests.fuzzing asc 600 /tmp/found`` runs the target `asc` for ten minutes; with no arguments it lists the
targets. Each input is a mutation of a sample file. If atheris is installed, its coverage chooses what is mutated
further; ``BLIND=1`` turns that off and is several times as fast.
The first input for each place of failure is saved, and the run goes on. It needs Linux, and opens no port.
"""

import io
import os
import random
import re
import resource
import signal
import sys
import time
import traceback
import warnings
from contextlib import nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import can

try:
    import atheris
except ImportError:
    atheris = None

GUIDED = atheris is not None and __name__ == "__main__" and not os.environ.get("BLIND")
with atheris.instrument_imports(include=["analyzer", "dissectors"]) if GUIDED else nullcontext():
    from analyzer.at import settings_file
    from analyzer.at.store import load_map
    from analyzer.conformance import Bench, load_scenarios
    from analyzer.devices.at_map import AtMap
    from analyzer.devices.catalog import DEVICES
    from analyzer.devices.profile_file import load_profile
    from analyzer.devices.settings import Settings
    from analyzer.errors import InputError
    from analyzer.formats import blf, mf4, packets, recognition, sigrok  # noqa: F401  (loaded now, to be instrumented)
    from analyzer.formats.point_table import with_points
    from analyzer.offline import Log
    from analyzer.output.conversion import text_printer
    from analyzer.stats.statistics import Statistics
    from dissectors.framings import HOST_FRAMINGS
    from dissectors.streams import AtLine, Item, decoder
    from tests.made_up_logs import made_up_bytes, made_up_frames
    from tests.offline_support import random_frames
    from tests.waveforms import archived, can_wire, uart_wire

    recognition._text_formats()

ROOT = Path(__file__).parent.parent
#: No input is longer than MAX_INPUT bytes, so one that needs this much CPU time or memory is a finding.
MAX_INPUT, MAX_SECONDS, MAX_GROWTH = 1 << 15, 5, 256 << 20
EXTREMES = (
    b"",
    b"0",
    b"-1",
    b"255",
    b"65536",
    b"4294967296",
    b"9" * 20,
    b"9" * 5000,
    b"1e999",
    b"nan",
    b"inf",
)
INSERTS = (*(bytes([byte]) for byte in b"\0\n\r\t ,;:.*#\"'\\[]{}()=-\xff"), "²".encode(), "٣".encode())
VALUES = (
    b"[]",
    b"{}",
    b"[[1]]",
    b"true",
    b"null",
    b'""',
    b"1.5",
    b"-1",
    b'{"a" = 1}',
    b"1979-05-27",
    b'["a"]',
)


def mutated(data, chance):
    """One to three changes, of the kinds that break parsers of text and of binary data."""
    for _ in range(chance.randint(1, 3)):
        start = chance.randrange(len(data) + 1)
        end = min(len(data), start + chance.choice([1, 1, 2, 4, 16, 80]))
        match chance.randrange(8):
            case 0 | 1 if number := re.compile(rb"\d+").search(data, start):
                (start, end), new = number.span(), chance.choice(EXTREMES)
            case 2 if value := re.compile(rb'(?<== ).+|(?<=":) ?[^,}]+').search(data, start):
                (start, end), new = value.span(), chance.choice(VALUES)
            case 3:
                new = data[start:end] * chance.choice([0, 0, 0, 2, 2, 2, 30, 3000])
            case 4:
                end, new = start, chance.choice(INSERTS)
            case 5:
                new = bytes([chance.choice([0, 0x7F, 0x80, 0xFF])]) * min(end - start, 8)
            case 6 if chance.random() < 0.3:
                end, new = len(data), b""
            case _:
                end, new = start + 1, chance.randbytes(1)
        data = (data[:start] + new + data[end:])[:MAX_INPUT]
    return data


def read_log(data, path):
    """As `decode`, `convert` and `stats` do."""
    with Log(io.BytesIO(data)) as log:
        blocks = list(log.blocks())
    statistics = Statistics()
    for block in blocks:
        statistics.add(block)
    statistics.report()
    list(text_printer(("jsonl", "csv", "candump")[len(data) % 3]).pages(blocks))


def read_session(data, path):
    metadata, _, samples = data.partition(b"\0")
    archive = archived(metadata, samples)
    read_log(archive if len(data) % 4 else mutated(archive, random.Random(data)), path)


def read_stream(data, path):
    """The first two bytes choose the framing and how the rest is cut. Each byte must be in exactly one event."""
    if len(data) > 2:
        stream, step = decoder(HOST_FRAMINGS[data[0] % len(HOST_FRAMINGS)]), data[1] + 1
        events = [event for at in range(2, len(data), step) for event in stream.feed(data[at : at + step])]
        assert sum(event.length for event in events + stream.flush()) == len(data) - 2


at_map = cache(AtMap)


def read_replies(data, path):
    stream = decoder("at")
    for event in stream.feed(data) + stream.flush():
        if isinstance(event, Item) and isinstance(line := event.value, AtLine):
            for device in DEVICES["can316"], DEVICES["can315"]:
                if line.verb in (commands := at_map(device)).names:
                    with suppress(ValueError, InputError):
                        Settings.of(device, commands.decode(line.verb, line.arguments))


def read_profile(path):
    known = dict(DEVICES)
    try:
        Settings.of(load_profile(path))
    finally:
        DEVICES.clear()
        DEVICES.update(known)


def read_points(path):
    Settings.of(DEVICES["can316"], with_points({"gateway": "slave", "gateway_table": str(path)}))


def document(load):
    def read(data, path):
        path.write_bytes(data)
        load(path)

    return read


def files(*patterns):
    return [path.read_bytes() for pattern in patterns for path in sorted(ROOT.glob(pattern))]


@cache
def _formats_of_files():
    found = {}
    for data in files("tests/analyzer/files/**/*.*", "captures/*.pcapng", "tests/released/rec*"):
        with suppress(InputError), Log(io.BytesIO(data)) as log:
            found[data] = log.format
    return found


def logs(*formats):
    """The sample files that are in one of these formats."""
    found = [data for data, name in _formats_of_files().items() if name in formats]
    return found + [longer for data in found[:4] if (longer := lengthened(data))]


def lengthened(data):
    """The same with its last records over and over, since only a long file takes the paths that read in bulk."""
    if data.startswith(b"\n\r\r\n"):  # a pcapng block ends in its length
        return data + data[-int.from_bytes(data[-4:], "little") :] * 80
    if data.startswith(b"\xd4\xc3\xb2\xa1"):
        return data + data[24:] * 20
    if data.startswith(b"LOGG"):
        writer = can.BLFWriter(file := io.BytesIO(), compression_level=0)
        for frame in random_frames(80, fd=True):
            writer.on_message_received(frame.to_message(1_700_000_000))
        file.close = lambda: None
        writer.stop()
        return file.getvalue()
    return data + b"".join(data.splitlines(keepends=True)[-4:]) * 25 if b"\0" not in data else None


def script_logs(name):
    make = made_up_bytes if name == "byte-lines" else made_up_frames
    return logs(name) + [make(seed, 5)[0].encode() for seed in range(60)]


def sessions():
    """The metadata, a zero byte and the samples. A changed archive would only fail its own CRC."""
    frames = list(random_frames(4, fd=True))
    metadata = b"capturefile=logic-1\nsamplerate=1 MHz\nprobe1=RX\nunitsize=1\n\0"
    wires = can_wire(frames, 4), can_wire(frames, 8, 2), uart_wire([bytes(range(0, 256, 9))], 4, "E1")
    return [metadata + bytes(wire.tolist()) for wire in wires]


def streams():
    wires = []
    for path in sorted(ROOT.glob("captures/*.pcapng")):
        with Log(path) as log:
            wires.append(b"".join(getattr(entry, "data", b"") for entry in log.entries()))
    return [bytes([number, 6]) + wire for number in range(len(HOST_FRAMINGS)) for wire in wires]


def replies():
    found = []
    for name in "can316", "can315":
        commands, values = load_map(DEVICES[name], None), Settings.of(DEVICES[name]).as_json()
        found += [f"+{verb}:{commands.encode(verb, values)}\r\nOK\r\n".encode() for verb in commands.names]
    return found


def scenarios():
    """The head of each built-in file with one of its scenarios, since a whole file takes long to load."""
    found = files("tests/released/scenario.toml", "tests/released/explored.toml")
    for data in files("analyzer/conformance/scenarios/*.toml"):
        head, *rest = re.split(rb"(?m)^(?=\[\[scenario)", data)
        found += [head + scenario for scenario in rest[::4]]
    return found


def profiles():
    """The built-in ones, as a user may write them."""
    built_in = files("analyzer/devices/profiles/*.toml")
    own = [re.sub(rb"(?m)^manual.*", b"", data).replace(b'name = "', b'name = "my-') for data in built_in]
    return [*own, b'name = "a"\nlike = "can316"\n[defaults]\nbaud = 9600\n[limits]\nbaud = [600, 9600]\n']


FORMATS = {
    "hex": ("hex", "hex-dump", "tagged-hex", "raw", "stamped-binary"),
    "terminals": (
        *("socat", "jpnevulator", "pyserial-spy", "netassist"),
        *("sscom", "docklight", "usr-config"),
    ),
    "dialects": (
        "canhacker",
        "busmaster",
        "crtd",
        "arduino-example",
        "kvaser",
        "kvaser-memorator",
        "python-can-printed",
        "slcan",
    ),
    "tables": ("savvycan", "python-can-csv", "canproof-csv", "frame-table"),
    "logic-exports": ("saleae", "saleae-can", "sigrok-text"),
    "pcap": ("pcap", "pcapng"),
    **{name: (name,) for name in ("canproof-jsonl", "recording", "strace")},
    **{name: (name,) for name in ("asc", "trc", "blf", "candump", "mf4")},
}
#: For each target, what reads an input, and what gives the samples.
TARGETS = {
    **{name: (read_log, partial(logs, *formats)) for name, formats in FORMATS.items()},
    **{name: (read_log, partial(script_logs, name)) for name in ("byte-lines", "frame-lines")},
    "sigrok": (read_session, sessions),
    "streams": (read_stream, streams),
    "at-replies": (read_replies, replies),
    "scenario": (document(lambda path: load_scenarios([path])), scenarios),
    "bench": (document(Bench.load), partial(files, "tests/released/bench*.toml")),
    "profile": (document(read_profile), profiles),
    "settings": (
        document(lambda path: Settings.of(DEVICES["can316"], settings_file.load(path, "can316"))),
        partial(files, "tests/released/settings.toml"),
    ),
    "at-map": (
        document(partial(load_map, DEVICES["can316"])),
        partial(files, "tests/released/at-map.toml", "analyzer/devices/at_commands.toml"),
    ),
    "point-table": (document(read_points), partial(files, "tests/released/points.csv")),
}


class Hang(BaseException):
    """No parser's own handler catches it."""


def _hang(number, frame):
    raise Hang


def _peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss << 10


def failure(read, data, path):
    """What went wrong and where, or None if the input was read or properly refused."""
    before = _peak_memory()
    signal.signal(signal.SIGPROF, _hang)
    signal.setitimer(signal.ITIMER_PROF, MAX_SECONDS)
    try:
        with suppress(InputError), warnings.catch_warnings(action="error", category=RuntimeWarning):
            read(data, path)
    except (Exception, Hang) as error:
        ours = [step for step in traceback.extract_tb(error.__traceback__) if str(ROOT) in step.filename]
        last = next(step for step in reversed(ours) if step.name != "_hang")
        return f"{type(error).__name__}-{Path(last.filename).stem}-{last.lineno}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return "memory" if _peak_memory() - before > MAX_GROWTH else None


def main(target, seconds, folder):
    read, samples = TARGETS[target][0], TARGETS[target][1]()
    resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
    folder.mkdir(parents=True, exist_ok=True)
    scratch = TemporaryDirectory()
    for beside in "points.csv", "at-map.toml":  # the sample files name these
        Path(scratch.name, beside).write_bytes((ROOT / "tests/released" / beside).read_bytes())
    start, cpu_start, count, found = time.monotonic(), time.process_time(), 0, set()

    def attempt(data):
        nonlocal count
        count += 1
        if (what := failure(read, data, Path(scratch.name, "input"))) and what not in found:
            found.add(what)
            (folder / f"{target}-{what}").write_bytes(data)
        if (wall := time.monotonic() - start) > seconds:
            cpu = time.process_time() - cpu_start
            print(
                f"{target}: {wall:.0f} s, {cpu:.0f} s of CPU, {count} inputs, found {sorted(found)}",
                flush=True,
            )
            scratch.cleanup()
            os._exit(bool(found))  # libFuzzer never returns

    def mutator(data, size, seed):
        chance = random.Random(seed)
        if len(data) > MAX_INPUT // 4:  # long inputs would crowd out the quick ones
            data = chance.choice(samples)
        if chance.random() < 0.3:
            return atheris.Mutate(data, size)
        return mutated(data if chance.random() < 0.5 else chance.choice(samples), chance)[:size]

    if GUIDED:
        options = [f"-max_len={MAX_INPUT}", "-len_control=0", "-verbosity=0", "-rss_limit_mb=0", "-seed=1"]
        atheris.Setup([target, *options], attempt, custom_mutator=mutator)
        atheris.Fuzz()
    chance = random.Random(1)
    while True:
        attempt(mutated(chance.choice(samples), chance))


if __name__ == "__main__":
    if len(sys.argv) != 4 or sys.argv[1] not in TARGETS:
        sys.exit(f"usage: python -m tests.fuzzing {'|'.join(TARGETS)} SECONDS FOLDER")
    main(sys.argv[1], float(sys.argv[2]), Path(sys.argv[3]))
