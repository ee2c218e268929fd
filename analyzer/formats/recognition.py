"""Tells a file's format from its content, and gives its reader."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from analyzer.core.entries import BusFrame, Chunk, Entries, Notify, Problem
from analyzer.core.text import choices
from analyzer.errors import InputError
from analyzer.formats.lines import MAX_TITLE, LineFormat, Text, is_prose
from analyzer.formats.scrutiny import require_content, watch_time
from analyzer.formats.source import Source
from analyzer.formats.stamped_binary import FIRST_STAMP, read_stamped
from dissectors.scanner import Edge

RAW, TEXT, RECORDING = "raw", "text", "recording"
NO_FIT = "no framing fits these bytes"
TRANSPARENT_HINT = (
    "transparent data has none to find, so name it with --framing transparent or transparent-id"
)
_PCAP = (b"\xd4\xc3\xb2\xa1", b"\x4d\x3c\xb2\xa1", b"\x34\xcd\xb2\xa1")
_PCAPNG_MARK = b"\x4d\x3c\x2b\x1a"
#: Lines that pass for pasted hex, but say more: a list of decimal numbers, libmodbus's directions, or a time.
_PRINTED = re.compile(r"\[\d{1,3}(?:, \d{1,3})*\]$|[\[<]\w\w[\]>][\[<]|1\d{9}\W+\w")
#: A script's log may look like one of these at first sight.
_OFTEN_IMITATED = ("candump", "frame-table")
#: Formats that a general reader has taken over.
_FORMER_NAMES = {"usbcan-program": "frame-lines"}
#: A sigrok session is a zip archive that starts with one of these members.
_SIGROK = re.compile(
    rb"PK\x03\x04.{26}(?:version|metadata|logic-1|mimetypeapplication/vnd.sigrok)", re.DOTALL
)
_FOREIGN = {
    b"PK\x03\x04": "a zip archive (unpack it, or export a Saleae session or a spreadsheet as CSV)",
    b"7z\xbc\xaf\x27\x1c": "a 7z archive (unpack it first)",
    b"Rar!\x1a\x07": "a RAR archive (unpack it first)",
    b"\x28\xb5\x2f\xfd": "compressed with zstd (pipe it through zstdcat)",
    b"\x04\x22\x4d\x18": "compressed with lz4 (pipe it through lz4cat)",
    b"\xd0\xcf\x11\xe0": "an Office document (save it as CSV)",
    b"<SALEAE>": "a Saleae binary export (export the serial analyser's table as CSV)",
    b"PAR1": "a Parquet file",
    b"%PDF-": "a PDF document",
    b"\x89PNG\r\n": "a PNG image",
    b"\xff\xd8\xff\xe0": "a JPEG image",
    b"\x7fELF": "a program",
    b"MZ\x90\0": "a program",
    b"SQLite format 3": "an SQLite database",
}


@dataclass(frozen=True)
class Reader:
    format: str
    entries: Callable[[], Entries]
    #: Whether times are those of a clock with no date.
    time_of_day: bool = False
    #: For a file that only a framing can vouch for: the error if none fits its bytes.
    refusal: str | None = None


def _text_formats() -> list[type[LineFormat]]:
    """The formats that have marks of their own, and then the four loose ones."""
    from analyzer.formats.arduino import ArduinoExample
    from analyzer.formats.asc import Asc
    from analyzer.formats.byte_lines import ByteLines
    from analyzer.formats.candump import Candump
    from analyzer.formats.dialects import DIALECTS
    from analyzer.formats.dumps import HexDump
    from analyzer.formats.frame_lines import FrameLines
    from analyzer.formats.frame_tables import CanproofCsv, SavvyCan
    from analyzer.formats.json_lines import CanproofJsonLines
    from analyzer.formats.named_columns import FrameTable
    from analyzer.formats.pasted_hex import PastedHex
    from analyzer.formats.python_can import PythonCanCsv
    from analyzer.formats.saleae import Saleae, SaleaeCan
    from analyzer.formats.sigrok_text import SigrokText
    from analyzer.formats.strace import Strace
    from analyzer.formats.terminals import TERMINALS, TaggedHex
    from analyzer.formats.trc import Trc

    tables = CanproofCsv, CanproofJsonLines, SavvyCan, PythonCanCsv, SaleaeCan, Saleae
    return [
        *tables,
        Asc,
        Trc,
        Candump,
        FrameTable,
        Strace,
        SigrokText,
        *TERMINALS,
        *DIALECTS,
        ArduinoExample,
        HexDump,
        FrameLines,
        TaggedHex,
        PastedHex,
        ByteLines,
    ]


def _common_formats() -> Iterator[type[LineFormat]]:
    """Those of most large files. They need not wait a tenth of a second for the other readers to load and look."""
    from analyzer.formats.candump import Candump

    yield Candump
    from analyzer.formats.asc import Asc
    from analyzer.formats.python_can import PythonCanCsv
    from analyzer.formats.trc import Trc

    yield from (PythonCanCsv, Asc, Trc)


def _text_format(lines: list[str]) -> type[LineFormat] | None:
    for common in _common_formats():
        if common.claims(lines[:60]) > 35:
            return common
    *marked, learnt, tagged, pasted, printed = _text_formats()
    claims = {kind: kind.claims(lines) for kind in marked}
    best = max(marked, key=claims.__getitem__)
    loose = tagged.claims(lines)
    # A stray line that fits, in prose or source code, is no evidence.
    early = best.claims(lines[: MAX_TITLE + 1]) and sum(map(is_prose, lines)) * 2 <= len(lines)
    evident = claims[best] >= min(10, len(lines) / 10) or early
    if claims[best] and evident and claims[best] * 4 >= loose:
        return best
    if learnt.claims(lines) * 4 >= len(lines):
        return learnt
    plain = pasted.claims(lines)
    general = printed.claims(lines)
    explained = loose and loose + sum(pasted.claims([line]) for line in lines if not tagged.claims([line]))
    if general * 4 >= len(lines) and general > explained and (general > plain or _PRINTED.match(lines[-1])):
        return printed
    return tagged if loose and (plain or loose * 4 >= len(lines)) else pasted if plain else None


def _misfits(kind: type[LineFormat], text: Text, lines: list[str]) -> int:
    """How many of these lines are faults, or have a long number in the place of the channel, as a time would be."""
    trial = kind(text, lambda notice: None)
    entries = [entry for line in lines for entry in trial.take(line)]
    frames = [entry for entry in entries if isinstance(entry, BusFrame)]
    numbered = sum(frame.channel[:1].isdigit() and len(frame.channel) > 2 for frame in frames)
    return sum(isinstance(entry, Problem) for entry in entries) + numbered


def _better_of(kind: type[LineFormat], text: Text) -> type[LineFormat]:
    """`kind`, unless a quarter of the first lines misfit it, and a layout that is learnt from them fits far better."""
    lines = text.head[:40]
    misfits = _misfits(kind, text, lines)
    if misfits * 4 < len(lines) or misfits < min(2, len(lines)):
        return kind
    from analyzer.formats.frame_lines import FrameLines

    learnt = FrameLines.claims(text.head) and _misfits(FrameLines, text, lines) * 2 < misfits
    return FrameLines if learnt else kind


def _is_mangled(head: bytes) -> bool:
    """Whether it is UTF-8 throughout and has replacement characters, which wire bytes next to never are."""
    replaced = head.count("\ufffd".encode())
    return replaced > 0 and head.decode(errors="replace").count("\ufffd") <= replaced + 1


def _raw(text: Text, name: str) -> Reader:
    blocks = text.transcoded() if name == TEXT else text.source.blocks()
    refusal = f"{text.source.name} is in no known format, and {NO_FIT}; {TRANSPARENT_HINT}"
    if name == TEXT:
        refusal = f"{text.source.name} is text in no known log format, and {NO_FIT}; {_advice(text)}"
    return Reader(name, lambda: (Chunk(None, block, edge=Edge.OPEN) for block in blocks), refusal=refusal)


def _typical(text: Text) -> str:
    """The first line that looks like a record, since the lines before it may be a title."""
    return next((line for line in text.head if not is_prose(line)), "".join(text.head[:1]))[:100]


def _advice(text: Text) -> str:
    return (
        f"this line is not understood: {_typical(text)!r}. If it is a log, export it as candump, ASC or lines of hex, "
        "or name its format with --input-format; if these characters were themselves on the wire, "
        "give --input-format raw"
    )


def recognise(source: Source, notify: Notify, name: str | None = None, unit: str | None = None) -> Reader:
    """`name` overrules the content. What is in no known format is read as raw bytes."""
    notices: list[str] = []

    def remember(text: str) -> None:
        notices[:] = [text]
        notify(text)

    def refusal(damage: Problem | None) -> str:
        line = f"line {damage.line}: " if damage and damage.line else ""
        why = line + damage.detail if damage else source.damage or "".join(notices)
        return f"{source.name}: no frame and no byte could be read from it as {reader.format}; {why or 'it holds none'}"

    def entries() -> Entries:
        found = require_content(reader.entries(), refusal)
        # A recording's streams are stamped by separate threads, and TCP's are put in the order of their bytes.
        return found if reader.format in (RECORDING, "pcap", "pcapng") else watch_time(found, notify)

    reader = _reader(source, remember, name, unit)
    return replace(reader, entries=entries)


def _reader(source: Source, notify: Notify, name: str | None, unit: str | None) -> Reader:
    head = source.head
    pcapng = head.startswith(b"\n\r\r\n") and _PCAPNG_MARK in (head[8:12], head[8:12][::-1])
    if name is None and (pcapng or head[:4] in _PCAP or head[:4][::-1] in _PCAP):
        from analyzer.formats.packets import PacketReader

        container = "pcap" if not pcapng else RECORDING if b'{"canproof":' in head[:64] else "pcapng"
        return Reader(container, PacketReader(source, notify, unit).entries)
    if name is None and head.startswith(b"LOGG"):
        from analyzer.formats.blf import BlfReader

        return Reader("blf", BlfReader(source, notify).entries)
    if name is None and head.startswith((b"MDF     ", b"UnFinMF ")):
        from analyzer.formats.mf4 import read_mf4

        return Reader("mf4", lambda: read_mf4(source, notify))
    if name is None and _SIGROK.match(head):
        from analyzer.formats.sigrok import read_session

        return Reader("sigrok", lambda: read_session(source, notify))
    text = Text(source)
    if name == RAW:
        return _raw(text, RAW)
    option = ""
    if name is not None:
        name, _, option = _FORMER_NAMES.get(name, name).partition(":")
        known = {kind.name: kind for kind in _text_formats()}
        if name not in known:
            raise InputError(f"unknown input format {name!r}; {choices(name, [RAW, *known])}")
        kind: type[LineFormat] | None = known[name]
    else:
        for magic, what in _FOREIGN.items():
            if head.startswith(magic):
                raise InputError(f"{source.name} is not a capture or log: it is {what}")
        kind = _text_format(text.head) if text.head else None
        if kind and kind.name in _OFTEN_IMITATED:
            kind = _better_of(kind, text)
    if kind is None:
        if FIRST_STAMP.match(head) and not text.certain:
            return Reader("stamped-binary", lambda: read_stamped(source, notify))
        if _is_mangled(head):
            raise InputError(
                f"{source.name} was saved as UTF-8 text by a terminal or editor, which replaced bytes above 7F with "
                "EF BF BD; they are lost, so log again in binary or hex (--input-format raw reads it as it is)"
            )
        if text.certain and not text.head and len(head) < 1 << 16:
            raise InputError(f"{source.name} is empty but for blank lines and comments")
        if text.certain:
            notify("it is text in no known log format, so its characters are taken as the bytes on the wire")
        return _raw(text, TEXT if text.certain else RAW)
    reader = kind.with_option(text, notify, option) if option else kind(text, notify)
    if name is None and (doubt := reader.doubt()):
        raise InputError(f"{source.name}: {doubt}")
    refusal = None
    if reader.needs_framing and name is None:
        refusal = (
            f"{source.name} is text in no known log format; this line is not understood: {_typical(text)!r}. "
            f"It may hold bytes, but {NO_FIT}; if they are what was on the wire, give --input-format {kind.name}. "
            "If each line is a CAN frame, name its numbers in order, as in --input-format frame-lines:seconds,id,data"
        )
    return Reader(kind.name, reader.entries, reader.time_of_day, refusal)
