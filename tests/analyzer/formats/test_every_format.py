"""One contract, run over the project's own file of each format, and the answers for the public samples."""

import bz2
import gzip
import lzma
import random

import can
import pytest

from analyzer.errors import InputError
from dissectors import Frame
from tests.offline_support import FILES, FRAMES, SENT, Result

#: file -> format, whether it has times, whether it has directions
TEXT = {
    "pasted.txt": ("hex", False, False),
    "xxd-p.txt": ("hex", False, False),
    **dict.fromkeys(("xxd.txt", "hexdump-C.txt", "hexdump.txt", "od.txt"), ("hex-dump", False, False)),
    **dict.fromkeys(("socat-x.log", "socat-x-v.log"), ("socat", True, True)),
    "jpnevulator.log": ("jpnevulator", True, True),
    "pyserial-spy.log": ("pyserial-spy", True, True),
    "netassist.txt": ("netassist", True, True),
    "sscom.txt": ("sscom", True, True),
    "docklight.txt": ("docklight", True, True),
    "tagged.txt": ("tagged-hex", True, True),
    "saleae.csv": ("saleae", True, False),
    "saleae-logic2.csv": ("saleae", True, True),
    "usbcan-program.txt": ("frame-lines", True, True),
    **dict.fromkeys(("candump.log", "candump-screen.txt"), ("candump", True, False)),
    "candump-old.txt": ("candump", False, False),
    "savvycan.csv": ("savvycan", True, True),
    "vector.asc": ("asc", True, True),
    "peak.trc": ("trc", True, True),
    "python-can.csv": ("python-can-csv", True, False),
}
ALL = {
    **TEXT,
    "raw.bin": ("raw", False, False),
    "vector.blf": ("blf", True, True),
    "socketcan.pcap": ("pcap", True, False),
    **dict.fromkeys(
        ("cooked.pcap", "udp-loopback.pcap", "usbmon.pcap", "usbpcap.pcap"), ("pcap", True, True)
    ),
    "tcp.pcapng": ("pcapng", True, True),
}


def text_of(name):
    return (FILES / name).read_bytes().decode("gbk").replace("\r\n", "\n")


@pytest.mark.parametrize("name", ALL)
def test_frames_times_and_directions(name):
    kind, timed, directed = ALL[name]
    result = Result(FILES / name)
    assert (result.format, result.frames, result.faults) == (kind, FRAMES, [])
    assert result.column("sent") == (SENT if directed else [None] * 4)
    times = result.column("time")
    if timed:
        assert [time - times[0] for time in times] == pytest.approx([0, 0.125, 0.25, 0.375], abs=0.005)
    else:
        assert times == [None] * 4


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress], ids=["gzip", "bzip2", "xz"])
def test_compressed(name, pack):
    assert Result(pack((FILES / name).read_bytes())).records == Result(FILES / name).records


@pytest.mark.parametrize("name", [*TEXT, "usr-config.txt"])
def test_encodings_line_ends_blank_lines_and_a_title_change_nothing(name):
    text, clean = text_of(name), Result(FILES / name).records
    titled = "现场记录 of bench 2\n\n" + text
    variants = [
        *(
            text.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(titled.encode(encoding) for encoding in ("utf-8", "gbk", "utf-16")),
        *(text.replace("\n", end).encode() for end in ("\r", "\r\n", "\r\r\n", "\n\n \t\n")),
        text.rstrip().encode(),
    ]
    for number, variant in enumerate(variants):
        assert Result(variant).records == clean, number
    assert "line 1 is taken as a title" in Result(titled).said


@pytest.mark.parametrize("name", TEXT)
def test_a_line_that_cannot_be_read_is_reported_with_its_number(name):
    lines = text_of(name).splitlines()
    at = len(lines) - 1
    result = Result("\n".join([*lines[:at], "?! what is this", *lines[at:], ""]))
    assert [(fault.cause, fault.line) for fault in result.faults] == [("unreadable", at + 1)]
    assert result.frames == FRAMES


@pytest.mark.parametrize("name", ALL)
def test_a_file_cut_anywhere_yields_a_start_of_its_frames_and_never_a_wrong_one_unannounced(name):
    content, most = (FILES / name).read_bytes(), 0
    for size in range(1, len(content), 3):
        try:
            result = Result(content[:size])
        except InputError:
            assert most < 2, size
            continue
        if result.format == ALL[name][0] and "may be cut short" not in result.said:
            assert result.frames == FRAMES[: len(result.frames)], size
            most = max(most, len(result.frames))
    assert most >= 3


@pytest.mark.parametrize("name", [*ALL, "usr-config.txt"])
def test_damage_never_raises_anything_but_input_error(name):
    content, chance, read = (FILES / name).read_bytes(), random.Random(name), 0
    for _ in range(40):
        damaged = bytearray(content)
        for _ in range(chance.randint(1, 4)):
            at = chance.randrange(len(damaged))
            damaged[at : at + chance.randrange(2)] = chance.choice(
                [chance.randbytes(1), b"9", b" ", b"-", b"\xff", b""]
            )
        try:
            read += bool(Result(bytes(damaged)).records)
        except InputError as error:
            assert "\n" not in str(error)
    assert read >= 5


def test_a_cut_gzip_file_yields_what_it_holds():
    packed = gzip.compress(b"".join(b"(%d.000000) can0 123#%016X\n" % (n, n**3) for n in range(5000)))
    result = Result(packed[: len(packed) // 2])
    assert len(result.frames) > 2000
    assert "the gzip data is cut short" in result.faults[-1].detail


@pytest.mark.parametrize(
    ("name", "count", "first"),
    [
        ("canboat/candumpSample1.txt", 6026, None),
        ("canboat/candumpSample2.txt", 402, "09F8027F#00FCFFFF0000FFFF"),
        ("canboat/candumpSample3.txt", 2368, None),
        ("canboat/actisense-522.candump.log", 106, "11FC1063#003DFFFF02000100"),
        ("canboat/sample3_PCAN-View.trc", 12274, "09F11201#FF507AFF7FFF7FFD"),
        ("canboat/can0-2.pcap", 47166, "09F11217#00529CFF7FFF7FFD"),
        ("savvycan/candump.log", 12974, "21A#FE3612FE690507AD"),
        ("savvycan/GVRET_Log.csv", 12974, "21A#FE3612FE690507AD"),
        ("scapy/canfd.pcap.gz", 4, "123##1223344556677889933000000"),
    ],
)
def test_public_can_logs(samples, name, count, first):
    result = Result(samples / name)
    assert (len(result.frames), result.faults) == (count, [])
    assert first in (None, result.frames[0])


def test_python_cans_files_read_as_python_can_reads_them(samples):
    paths = [path for path in (samples / "python-can").iterdir() if path.name != "LICENSE.txt"]
    assert len(paths) > 20
    for path in paths:
        messages, result = list(can.LogReader(path)), Result(path)
        ours, theirs = result.column("time"), [message.timestamp for message in messages]
        since_first = [time - theirs[0] for time in theirs]
        assert [time - ours[0] for time in ours] == pytest.approx(since_first, abs=1e-6), path.name
        if path.name == "single_frame.asc":  # python-can keeps only 8 of its bytes
            assert result.records[0].value.data == bytes(range(64))
            continue
        for frame, message in zip(result.column("value"), messages, strict=True):
            theirs = Frame.from_message(message)
            assert frame.error == theirs.error
            assert frame.error or (frame.id, frame.data) == (theirs.id, theirs.data), path.name
            assert frame.error or frame.remote or frame.fd == theirs.fd, path.name


def test_public_terminal_logs(samples):
    expected = [
        line.split(maxsplit=1) for line in (samples / "terminal-modbus/expected.txt").read_text().splitlines()
    ]
    for path in (samples / "terminal-modbus").iterdir():
        result = Result(path)
        assert result.column("raw") == [bytes.fromhex(wire) for _, wire in expected], path.name
        assert result.column("reply") == [side == "device" for side, _ in expected], path.name
        assert path.suffix != ".log" or result.column("sent") == [side == "host" for side, _ in expected]
    expected = [line.split() for line in (samples / "terminal-usbcan/expected.txt").read_text().splitlines()]
    for path in (samples / "terminal-usbcan").iterdir():
        result = Result(path)
        assert (result.frames, result.faults) == ([frame for _, frame in expected], []), path.name
        if path.name not in ("saleae.csv", "expected.txt"):
            assert result.column("sent") == [side == "to-device" for side, _ in expected]


@pytest.mark.parametrize("name", ["brainchild", "flowmeter"])
def test_public_modbus_lines_keep_the_time_of_each_first_byte(samples, name):
    lines = [
        line.split(maxsplit=2)
        for line in (samples / f"modbus-rtu/{name}.frames.txt").read_text().splitlines()
    ]
    records = Result(samples / f"modbus-rtu/{name}.bytes.csv").records
    assert [(r.time, r.sent, r.raw) for r in records] == [
        (float(t), s == "tx", bytes.fromhex(w)) for t, s, w in lines
    ]


def test_public_network_and_usb_captures(samples):
    modbus = Result(samples / "modbus-tcp/plc4x-manual-test-capture.pcapng").records
    assert [(record.value.pdu[0], record.reply) for record in modbus] == [(3, False), (3, True)] * 1515
    usb = Result(samples / "usb/cdc-acm-usbmon.dev10.pcapng").records
    out, back = (b"".join(record.raw for record in usb if record.sent is sent) for sent in (True, False))
    assert (len(out), out[-14:], back) == (48, b"testing\rhello\r", out)
