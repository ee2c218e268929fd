"""The tokenizer's readers take what real programs write, and agree with the line readers on any damage."""

import io
import random
import subprocess
from datetime import datetime, timedelta

import can
import pytest

from analyzer.errors import InputError
from analyzer.formats.bulk_lines import Blockwise
from analyzer.formats.tokens import Cursor
from analyzer.offline import Log
from dissectors.framings.usbcan import encode_variable
from tests.offline_support import candump_log, random_frames
from tests.support import require_tool

COUNT = 900


def frames(fd=True, errors=False):
    return list(random_frames(COUNT, fd=fd, errors=errors))


def spaced(frame):
    return frame.data.hex(" ").upper()


def by_python_can(ending, fd=True, start=1_700_000_000):
    def write(folder):
        with can.Logger(folder / f"log.{ending}") as writer:
            for n, frame in enumerate(frames(fd)):
                message = frame.to_message(start + n / 777)
                message.channel, message.is_rx = n % 3, n % 5 > 0
                writer.on_message_received(message)
        return (folder / f"log.{ending}").read_text()

    return write


def by_log2asc(*options):
    def write(folder):
        log = candump_log(frames(fd=bool(options)), channels=("can0", "can1"))
        command = [require_tool("log2asc"), *options, "can0", "can1"]
        return subprocess.run(command, input=log, text=True, capture_output=True, check=True).stdout

    return write


def vector(base="hex", times="absolute"):
    """As CANoe writes: with names, requests to send, and the ID again at the end."""
    number, byte = ("{:X}", "{:02X}") if base == "hex" else ("{}", "{:3}")
    lines = ["date Tue Mar 10 09:41:07.250 am 2026", f"base {base}  timestamps {times}"]
    for n, f in enumerate(frames()):
        time, mark = 0.0001 * (n % 7) if times == "relative" else n / 77, "x" * f.extended
        side, name = ("Rx", "Tx", "Rx", "TxRq")[n % 4], ("", "Engine_1", "", "", "ABC")[n % 5]
        word, data = number.format(f.id) + mark, " ".join(map(byte.format, f.data))
        if f.fd or n % 3 == 0:
            flags = f.remote * 0x10 | f.fd * 0x1000 | f.brs * 0x2000
            fields = (
                f"{f.brs:d} {f.esi:d} {f.dlc:x} {len(f.data):2} {data} {102203:8} {133:4} {flags:8x} e0006659"
            )
            lines.append(f"{time:11.6f} CANFD {n % 2 + 1:3} {side:4} {word:>9}  {name:32} {fields}")
        else:
            rest = f"Length = 240015 BitCount = 124 ID = {f.id}{mark}"
            kind = "r" if f.remote else "d"
            lines.append(
                f"{time:11.6f} {n % 2 + 1}  {name or word:15} {side:4} {kind} {f.length} {data}  {rest}"
            )
    lines[500:500] = ["   0.015991 1  Statistic: D 0 R 0 XD 0 XR 0 E 0 O 0 B 0.00%", "   0.5 2 ErrorFrame"]
    lines[700:700] = ["date Wed Mar 11 09:41:07.250 am 2026", f"base {base}  timestamps {times}"]
    return "\n".join([*lines, ""])


def trc(version):
    layout = {
        "1.0": "{n:6}) {time:9.0f}  {id:>8}  {f.length}  {data}",
        "1.1": "{n:6}) {time:11.1f}  {side}     {id:>8}  {f.length}  {data} ",
        "1.3": "{n:6}) {time:13.3f} {bus}  {side}    {id:>8} -  {f.length}    {data}",
        "2.0": "{n:7} {time:13.3f} {kind} {id:>8} {side} {f.length:<2} {data}",
        "2.1": "{n:7} {time:13.3f} {kind} {bus}  {id:>8} {side} -  {f.dlc:<4} {data}",
    }[version]
    lines = [f";$FILEVERSION={version}", ";$STARTTIME=45244.9259259259"]
    for n, f in enumerate(frames(fd=version > "2"), 1):
        kind = "RR" if f.remote else ("FD", "FB", "FE", "BI")[f.brs + 2 * f.esi] if f.fd else "DT"
        data = "RTR" if f.remote and version < "2" else spaced(f)
        cells = {
            "time": n * 1.301,
            "id": f"{f.id:0{8 if f.extended else 4}X}",
            "side": "RT"[n % 3 == 0] + "x",
        }
        lines.append(layout.format(n=n, f=f, kind=kind, data=data, bus=n % 2 + 1, **cells))
    return "\n".join([*lines, ""])


def screen(stamp, extra=False):
    lines = []
    for n, f in enumerate(frames()):
        length = f"[{f.length:02}]" if f.fd else f" [{f.length}]"
        side = f"{'RT'[n % 2]}X {'-B'[f.brs]} {'-E'[f.esi]}  " if extra else ""
        data = "remote request" if f.remote else spaced(f) + "   '.a.'" * extra
        lines.append(f"{stamp(n)}  can{n % 2}  {side}{f.id_text:>8}  {length}  {data}\n")
    return "".join(lines)


def logged(start):
    text = candump_log(frames(errors=True), start, channels=("can0", "vcan10", "a-long-name-0"))
    return "".join(line + ("\n", "\n", " R\n", " T\n")[n % 4] for n, line in enumerate(text.splitlines()))


def terminal(layout, sides=("RX", "TX"), case=str.upper, step=0.37):
    """Two reads in three are received. The clock runs through many minutes."""

    def write(folder):
        text = ""
        for n, frame in enumerate(frames()):
            data, time = (
                encode_variable(frame),
                datetime(2026, 3, 2, 9, 58, 1, 125000) + timedelta(seconds=n * step),
            )
            rows = "\n".join(case(data[at : at + 16].hex(" ")) for at in range(0, len(data), 16))
            fields = {"ms": time.microsecond // 1000, "count": n * step + 0.5, "size": len(data), "n": 13 * n}
            text += layout.format(
                t=time, side=sides[n % 3 == 0], rows=rows, line=rows.replace("\n", " "), **fields
            )
        return text

    return write


WRITERS = {
    "tagged": terminal("[{t:%H:%M:%S}.{ms:03}] {side}: {line}\n"),
    "tagged seconds": terminal("{count:.6f} {side} {line}\n", case=str.lower),
    "docklight": terminal("{t:%d.%m.%Y %I:%M:%S}.{ms:03} {t:%p} [{side}] - {line} \n", step=17.01),
    "sscom": terminal("[{t:%H:%M:%S}.{ms:03}]{side}{line} □\n", ("收←◆", "发→◇")),
    "jpnevulator": terminal("{t:%Y-%m-%d %H:%M:%S.%f}: {side}\n{rows}\n", ("device", "host")),
    "netassist": terminal(
        "[{t:%Y-%m-%d %H:%M:%S}.{ms:03}]# {side} HEX/{size} >>>\n{line} \n\n", ("RECV", "SEND")
    ),
    "socat": terminal("{side} {t:%Y/%m/%d %H:%M:%S.000%f}  length={size} from={n} to={n}\n {line}\n", "<>"),
    "python-can asc": by_python_can("asc"),
    "python-can trc": lambda folder: by_python_can("trc", fd=False)(folder),
    "python-can csv": by_python_can("csv"),
    "python-can csv from 0": by_python_can("csv", start=10),
    "python-can log": by_python_can("log"),
    "log2asc": by_log2asc(),
    "log2asc -f": by_log2asc("-f"),
    "vector": lambda folder: vector(),
    "vector decimal relative": lambda folder: vector("dec", "relative"),
    **{f"trc {v}": lambda folder, v=v: trc(v) for v in ("1.0", "1.1", "1.3", "2.0", "2.1")},
    "candump -L": lambda folder: logged(99_999_999.5),
    "candump": lambda folder: screen(lambda n: ""),
    "candump -ta -x -a": lambda folder: screen(lambda n: f" ({1_700_000_000 + n / 777:.6f})", extra=True),
    "candump -tA": lambda folder: screen(
        lambda n: f" ({datetime.fromtimestamp(1.7e9 + n / 3):%Y-%m-%d %H:%M:%S.%f})"
    ),
    "candump, oldest": lambda folder: "".join(
        f"<0x{f.id_text.lower()}> [{f.length}] {spaced(f)} \n" for f in frames(fd=False) if not f.remote
    ),
    "candump -td": lambda folder: screen(lambda n: f" ({n * n % 7 / 1000:010.6f})"),
}


def read(text):
    """The entries, the error that ended them, and the notices."""
    entries, notices, error = [], [], None
    try:
        entries.extend(Log(io.BytesIO(text.encode()), on_notice=notices.append).entries())
    except InputError as raised:
        error = str(raised)
    return entries, error, sorted(notice for notice in notices if not notice.startswith("time goes back"))


def by_line(text, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("analyzer.formats.bulk_lines.MIN_BLOCK", 10**9)
        return read(text)


def damaged(text, seed):
    chance, lines = random.Random(seed), text.splitlines()
    for number in chance.sample(range(60, len(lines)), len(lines) // 2):
        line, at = lines[number], chance.randrange(len(lines[number]) + 1)
        new = chance.choice([*"0189aFGx#RTrd ,.-_=()[]'/:\té\0", "", "", "  ", " 00", " Length = 1"])
        lines[number] = line[:at] + new + line[at + chance.choice([0, 1, 1, 3, 999]) :]
    return "\n".join(lines)


@pytest.mark.parametrize("writer", WRITERS)
def test_nearly_every_line_is_taken_in_bulk_and_read_the_same(writer, tmp_path, monkeypatch):
    text, singly, read_line = WRITERS[writer](tmp_path).replace("\n", "\r\n"), [], Blockwise._line
    expected = by_line(text, monkeypatch)
    monkeypatch.setattr(Blockwise, "_line", lambda self, line: singly.append(line) or read_line(self, line))
    assert read(text) == expected
    assert len(expected[0]) > COUNT * 0.7
    assert len(singly) < 75, singly[20:24]


@pytest.mark.parametrize("writer", WRITERS)
def test_damaged_lines_are_read_the_same(writer, tmp_path, monkeypatch):
    text = damaged(WRITERS[writer](tmp_path), writer)
    assert read(text) == by_line(text, monkeypatch)


def test_the_frames_before_a_header_that_is_refused_are_kept(monkeypatch):
    text = trc("2.1") + ";$FILEVERSION=9.9\n" + trc("2.1")
    entries, error, _ = found = read(text)
    assert (len(entries), "version 9.9" in error, found) == (COUNT, True, by_line(text, monkeypatch))


def test_numbers_are_rounded_as_python_rounds_them():
    chance = random.Random(1)
    numbers = [
        f"{chance.randrange(10 ** chance.randint(1, 12))}.{chance.randrange(10**places):0{places}}"
        for places in range(1, 17)
        for _ in range(1000)
    ]
    lines = Cursor("\n".join([*numbers, ""]).encode())
    assert (lines.number().tolist(), lines.good.all()) == (list(map(float, numbers)), True)
