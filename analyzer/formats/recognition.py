"""Tells a file's format from its content, and gives its reader."""

from collections.abc import Callable
from dataclasses import dataclass

from analyzer.core.entries import Chunk, Entries, Notify
from analyzer.core.text import choices
from analyzer.errors import InputError
from analyzer.formats.lines import LineFormat, Text
from analyzer.formats.source import Source
from dissectors.scanner import Edge

RAW, TEXT, RECORDING = "raw", "text", "recording"
_PCAP = (b"\xd4\xc3\xb2\xa1", b"\x4d\x3c\xb2\xa1", b"\x34\xcd\xb2\xa1")
_PCAPNG_MARK = b"\x4d\x3c\x2b\x1a"
_FOREIGN = {
    b"PK\x03\x04": "a zip archive (unpack it, or export a Saleae session or a spreadsheet as CSV)",
    b"7z\xbc\xaf\x27\x1c": "a 7z archive (unpack it first)",
    b"Rar!\x1a\x07": "a RAR archive (unpack it first)",
    b"\x28\xb5\x2f\xfd": "compressed with zstd (pipe it through zstdcat)",
    b"\x04\x22\x4d\x18": "compressed with lz4 (pipe it through lz4cat)",
    b"\xd0\xcf\x11\xe0": "an Office document (save it as CSV)",
    b"<SALEAE>": "a Saleae binary export (export the serial analyser's table as CSV)",
    b"MDF     ": "an MDF file (python-can's can_logconvert turns it into BLF)",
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


def _text_formats() -> list[type[LineFormat]]:
    """The formats that have marks of their own, and then the two loose ones."""
    from analyzer.formats.candump import Candump
    from analyzer.formats.dumps import HexDump
    from analyzer.formats.frame_tables import AdapterProgram, CanproofCsv, SavvyCan
    from analyzer.formats.json_lines import CanproofJsonLines
    from analyzer.formats.pasted_hex import PastedHex
    from analyzer.formats.python_can import Asc, PythonCanCsv, Trc
    from analyzer.formats.saleae import Saleae
    from analyzer.formats.terminals import TERMINALS, TaggedHex

    tables = CanproofCsv, CanproofJsonLines, SavvyCan, PythonCanCsv, Saleae, AdapterProgram
    return [*tables, Asc, Trc, Candump, *TERMINALS, HexDump, TaggedHex, PastedHex]


def _text_format(lines: list[str]) -> type[LineFormat] | None:
    from analyzer.formats.candump import Candump

    if Candump.claims(lines[:40]) > 30:  # the commonest large file need not wait for the other readers
        return Candump
    *marked, tagged, pasted = _text_formats()
    claims = {kind: kind.claims(lines) for kind in marked}
    best = max(marked, key=claims.__getitem__)
    loose = tagged.claims(lines)
    if claims[best] and claims[best] * 4 >= loose:
        return best
    plain = pasted.claims(lines)
    return tagged if loose and (plain or loose * 4 >= len(lines)) else pasted if plain else None


def _raw(text: Text, name: str) -> Reader:
    blocks = text.transcoded() if name == TEXT else text.source.blocks()
    return Reader(name, lambda: (Chunk(None, block, edge=Edge.OPEN) for block in blocks))


def recognise(source: Source, notify: Notify, name: str | None = None, unit: str | None = None) -> Reader:
    """`name` overrules the content. What is in no known format is read as raw bytes."""
    head = source.head
    pcapng = head.startswith(b"\n\r\r\n") and _PCAPNG_MARK in (head[8:12], head[8:12][::-1])
    if name is None and (pcapng or head[:4] in _PCAP or head[:4][::-1] in _PCAP):
        from analyzer.formats.packets import PacketReader

        container = "pcap" if not pcapng else RECORDING if b'{"canproof":' in head[:64] else "pcapng"
        return Reader(container, PacketReader(source, notify, unit).entries)
    if name is None and head.startswith(b"LOGG"):
        from analyzer.formats.blf import read_blf

        return Reader("blf", lambda: read_blf(source))
    text = Text(source)
    if name == RAW:
        return _raw(text, RAW)
    if name is not None:
        known = {kind.name: kind for kind in _text_formats()}
        if name not in known:
            raise InputError(f"unknown input format {name!r}; {choices(name, [RAW, *known])}")
        kind: type[LineFormat] | None = known[name]
    else:
        for magic, what in _FOREIGN.items():
            if head.startswith(magic):
                raise InputError(f"{source.name} is not a capture or log: it is {what}")
        kind = _text_format(text.head) if text.head else None
    if kind is None:
        if text.certain and not text.head and len(head) < 1 << 16:
            raise InputError(f"{source.name} is empty but for blank lines and comments")
        return _raw(text, TEXT if text.certain else RAW)
    reader = kind(text, notify)
    return Reader(kind.name, reader.entries, reader.time_of_day)
