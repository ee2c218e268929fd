"""The tokenizer's readers take what real programs write, and agree with the line readers on any damage."""

import io
import random
import re
import subprocess
from datetime import datetime, timedelta
from types import SimpleNamespace

import can
import pytest

from analyzer.errors import InputError
from analyzer.formats.bulk_lines import Blockwise
from analyzer.formats.tokens import Cursor
from analyzer.offline import Log
from dissectors import Frame
from dissectors.framings.usbcan import encode_variable
from tests.made_up_logs import made_up_bytes, made_up_frames
from tests.offline_support import candump_log, random_frames
from tests.support import canproof, require_tool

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


def printed(layout, header="", fd=False, remote=False, step=0.37, byte="{:02X}", between=" "):
    """A line for each frame. Few IDs and lengths, since the first line of each kind is read by itself."""

    def write(folder):
        lines, chance = [header] if header else [], random.Random(3)
        for n in range(COUNT):
            identifier, size = chance.choice(
                [(0x2A4, 8), (0x1B3, 8), (0x18FE4A21, 2), (0x7E8, 12 if fd else 2)]
            )
            f = Frame(
                identifier,
                bytes(chance.choices(range(100, 256), k=size)),
                extended=identifier > 0x7FF,
                fd=size > 8,
            )
            if remote and n % 50 == 7:
                f = Frame(identifier, extended=f.extended, remote=True, remote_length=2)
            t = datetime(2026, 3, 2, 23, 58, 1, 125000) + timedelta(seconds=n * step)
            cells = {
                "n": 1000 + n,
                "t": t,
                "ms": t.microsecond // 1000,
                "count": 100.5 + n * step,
                "within": round(n * step * 1000) % 60_000,
                "side": "RT"[n % 3 == 0],
                "data": between.join(map(byte.format, f.data)),
                "wire": between.join(map(byte.format, encode_variable(f))),
            }
            lines.append(
                layout(SimpleNamespace(**cells), f) if callable(layout) else layout.format(f=f, **cells)
            )
        return "\n".join([*lines, ""])

    return write


def by_canproof(form):
    def write(folder):
        (folder / "in.log").write_text(printed("({count:.6f}) can0 {f}", fd=True, remote=True)(folder))
        return canproof("decode", folder / "in.log", "--format", form).stdout

    return write


def as_text(data):
    return "".join(chr(byte - 100) if 133 < byte < 220 else "." for byte in data)


QUOTES = b"'\""
BUSMASTER = "***START DATE AND TIME 2:3:2026 23:58:1:0***\n***{}***\n***SYSTEM MODE***"
MEMORATOR = (
    "Kvaser Memorator Log\nFormat of data field: HEX\nFormat of id field: HEX\nTime Chan Identifier Flags"
)
STENCILLED = {
    "canhacker": printed(
        lambda c, f: f"{c.within // 1000:02},{c.within % 1000:03} {f.id_text} {f.length} {c.data or 'RTR'}",
        "Time   ID     DLC Data                    Comment",
        remote=True,
    ),
    "canhacker 3": printed(
        lambda c, f: (
            f"{c.within / 1000:09.6f}\t1\t{4 + f.extended:08}\t{f.id_text}\t{f.length}\t{c.data}\t00000000\t"
            + as_text(f.data)
        ),
        "@ TEXT @ 3 @ 64 @ 0 @ 6 @ 50 @ 00:00:00.050 @",
    ),
    "busmaster": printed(
        lambda c, f: (
            f"{c.t:%H:%M:%S}:{c.ms:03}0 {c.side}x 1 0x{f.id:03X} {'sx'[f.extended]}{'r' * f.remote} "
            f"{f.length} {c.data}"
        ),
        BUSMASTER.format("HEX"),
        remote=True,
    ),
    "busmaster decimal": printed(
        lambda c, f: f"{c.t:%H:%M:%S}:{c.ms:03}0 {c.side}x 1 {f.id} {'sx'[f.extended]} {f.length} {c.data}",
        BUSMASTER.format("DEC"),
        byte="{:03}",
    ),
    "crtd": printed(
        lambda c, f: f"{c.t.timestamp():.6f} 1{c.side}{29 if f.extended else 11} {f.id_text} {c.data}"
    ),
    "kvaser": printed(
        lambda c, f: f" 0  {f.id:08X} {' X'[f.extended]}  {f.length}  {c.data:32} {c.count:12.6f} {c.side}",
        between="  ",
    ),
    "kvaser-memorator": printed(
        lambda c, f: (
            f"{c.count:12.6f}  1  {f.id:X}{'x' * f.extended}  {c.side}x  {f.length}  {c.data}  {c.n}"
        ),
        MEMORATOR,
    ),
    "python-can-printed": printed(lambda c, f: str(f.to_message(c.t.timestamp())), fd=True, remote=True),
    "slcan": printed(
        lambda c, f: f"{'tT'[f.extended]}{f.id_text}{f.length}{c.data}{c.within:04X}", between=""
    ),
    "savvycan": printed(
        lambda c, f: (
            f"{c.t.timestamp() * 1e6:.0f},{f.id:08X},{f.extended},{c.side}x,0,{f.length},"
            + c.data
            + ",00" * (8 - f.length)
        ),
        "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8",
        between=",",
    ),
    "canproof-csv": by_canproof("csv"),
    "canproof-jsonl": by_canproof("jsonl"),
    "zlg": printed(
        lambda c, f: (
            f'{c.n:05},="{c.t:%H:%M:%S}.{c.ms:03}",0x{c.n * 77:06X},ch1,接收,0x{f.id:08X},数据帧,'
            f"{'扩展帧' if f.extended else '标准帧'},0x{f.length:02X},x| {c.data} "
        ),
        "序号,系统时间,时间标识,CAN通道,传输方向,ID号,帧类型,帧格式,长度,数据",
    ),
    "table with ticks": printed("0x{n:08X};{f.id:X};{f.length};{data}", "时间标识;帧ID;数据长度;数据"),
    "table with a date": printed(
        '{t:%d.%m.%Y},{t:%H:%M:%S.%f},{f.id},"[{data}]"',
        "Date,Time,can_id_dec,data_dec",
        byte="{}",
        between=", ",
    ),
    "script": printed(
        "{t:%Y-%m-%d %H:%M:%S},{ms:03} INFO #{n} {side}X ID: 0x{f.id:X} DLC: {f.length} Data: {data}"
    ),
    "script in ms": printed("{n}ms id={f.id:X} ext={f.extended:d} len={f.length} data={data}", between=""),
    "script with a zone": printed(
        "{t:%d %b %Y %I:%M:%S.%f %p} +0100 {f.id:X} [{f.length}] {data}", step=0.11
    ),
    "bytes": printed("{t:%Y-%m-%d %H:%M:%S},{ms:03} DEBUG [{n}] COM3 {side}X {wire}", between=":"),
    "Python bytes": printed(lambda c, f: f"{c.t:%H:%M:%S.%f} read {encode_variable(f) + QUOTES[: c.n % 3]}"),
    "decimal bytes": printed("t={count:.3f} got [{wire}]", byte="{:03}", between=", "),
    "bytes in JSON": printed('{{"ts": {count:.3f}, "dir": "{side}X", "hex": "{wire}"}}', between=""),
    "pasted": printed("{wire},", byte="0x{:02x}", between=", "),
}
WRITERS = {
    **STENCILLED,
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
    assert len(singly) < (150 if writer in STENCILLED else 75), singly[20:24]


@pytest.mark.parametrize("writer", WRITERS)
def test_damaged_lines_are_read_the_same(writer, tmp_path, monkeypatch):
    text = damaged(WRITERS[writer](tmp_path), writer)
    assert read(text) == by_line(text, monkeypatch)


def with_wrong_digits(text, seed):
    """One line in eight keeps its outline, but has another digit somewhere."""
    chance, lines = random.Random(seed), text.splitlines()
    for number in chance.sample(range(60, len(lines)), len(lines) // 8):
        line = lines[number]
        at = chance.choice([found.start() for found in re.finditer("[0-9A-Fa-f]", line)])
        lines[number] = line[:at] + chance.choice("000123789aBDeF") + line[at + 1 :]
    return "\n".join([*lines, ""])


@pytest.mark.parametrize("writer", STENCILLED)
def test_a_line_that_fits_a_stencil_but_means_something_else_is_read_the_same(writer, tmp_path, monkeypatch):
    text = with_wrong_digits(WRITERS[writer](tmp_path), writer)
    assert read(text)[:2] == by_line(text, monkeypatch)[:2]


@pytest.mark.parametrize("make", [made_up_frames, made_up_bytes])
def test_made_up_layouts_are_read_the_same(make, monkeypatch):
    for seed in range(8):
        text, _ = make(seed, 300)
        assert read(text)[:2] == by_line(text, monkeypatch)[:2], seed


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
