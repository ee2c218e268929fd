"""Writes a file's content in another format.

The format is named by `--to` or by the ending of the file's name. Each writer is imported only when it is used.
"""

import gzip
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from analyzer.core.entries import Notify
from analyzer.core.text import choices
from analyzer.decode.records import Block
from analyzer.errors import InputError
from analyzer.output.printer import Printer

#: Format -> the endings of file names that mean it.
TARGETS = {
    "pcapng": (".pcapng", ".ntar"),
    "candump": (".log", ".candump"),
    "asc": (".asc",),
    "blf": (".blf",),
    "csv": (".csv",),
    "jsonl": (".jsonl", ".ndjson"),
    "parquet": (".parquet",),
    "python-can-csv": (),
}
#: The formats that hold nothing but CAN frames.
FRAMES_ONLY = ("candump", "asc", "blf", "parquet", "python-can-csv")


def ending(kind: str) -> str:
    return (TARGETS[kind] or TARGETS["csv"])[0]


def named_format(path: Path) -> str | None:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    return next((kind for kind, endings in TARGETS.items() if suffix in endings), None)


def target_format(path: Path, name: str | None) -> str:
    if name is not None:
        for kind, endings in TARGETS.items():
            if name.lower() == kind or f".{name.lower()}" in endings:
                return kind
        raise InputError(f"unknown output format {name!r}; {choices(name.lower(), TARGETS)}")
    if by_ending := named_format(path):
        return by_ending
    known = ", ".join(endings[0] for endings in TARGETS.values() if endings)
    raise InputError(f"cannot tell a format from the name {path}; end it in {known}, or give --to")


@contextmanager
def compressed(file: BinaryIO, path: Path, kind: str) -> Iterator[BinaryIO]:
    """The file, through gzip if its name says so."""
    if path.suffix.lower() != ".gz":
        yield file
    elif kind in ("blf", "parquet"):
        raise InputError(f"{kind} is compressed already; leave .gz off the name")
    else:
        with gzip.GzipFile(path.name, "wb", 6, file, mtime=0) as packed:
            yield cast("BinaryIO", packed)


def text_printer(kind: str) -> Printer:
    from analyzer.output.candump import CandumpPrinter
    from analyzer.output.csv import CsvPrinter
    from analyzer.output.jsonl import JsonPrinter

    return CandumpPrinter() if kind == "candump" else CsvPrinter() if kind == "csv" else JsonPrinter()


def write(kind: str, blocks: Iterable[Block], file: BinaryIO, notify: Notify) -> None:
    """For pcapng the blocks must have every byte."""
    batches = filter(None, map(Block.frames, blocks))
    if kind == "pcapng":
        from analyzer.output.pcapng import PcapngWriter

        writer = PcapngWriter(file)
        for block in blocks:
            writer.block(block)
        writer.finish()
    elif kind == "parquet":
        from analyzer.output.parquet import write_parquet

        write_parquet(batches, file)
    elif kind == "asc":
        from analyzer.output.asc import write_asc

        write_asc(batches, file, notify)
    elif kind == "blf":
        from analyzer.output.blf import write_blf

        write_blf(batches, file, notify)
    elif kind == "python-can-csv":
        from analyzer.output.python_can import write_python_can_csv

        write_python_can_csv(batches, file, notify)
    else:
        file.writelines(text_printer(kind).pages(blocks))
