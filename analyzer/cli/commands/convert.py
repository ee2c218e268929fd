"""``canproof convert``"""

from pathlib import Path
from typing import Annotated

import typer

from analyzer.cli import file_options as options
from analyzer.cli.tuning import tune_for_files
from analyzer.errors import InputError


def convert(
    file: Annotated[
        str, typer.Argument(metavar="IN", help="Anything that decode reads; - is standard input.")
    ],
    destination: Annotated[
        Path,
        typer.Argument(
            metavar="OUT",
            help="Ends in .pcapng, .log (candump), .asc, .blf, .csv, .jsonl or .parquet, and may add .gz; "
            "- is standard output.",
        ),
    ],
    framing: options.Framing = None,
    target: Annotated[
        str | None,
        typer.Option(
            "--to", metavar="FORMAT", help="pcapng, candump, asc, blf, csv, jsonl, parquet or python-can-csv."
        ),
    ] = None,
    frames: Annotated[
        bool,
        typer.Option(
            "--frames", help="Write only the CAN frames; Wireshark then needs no plugin for a pcapng."
        ),
    ] = False,
    settings: options.Settings = None,
    ids: options.Ids = None,
    direction: options.Direction = None,
    channels: options.Channels = None,
    since: options.Since = None,
    until: options.Until = None,
    input_format: options.InputFormat = None,
    unit: options.Unit = None,
    strict: options.Strict = False,
) -> None:
    """Write a capture or log in another format.

    OUT appears only once it is complete, and is never the input.
    """
    tune_for_files()
    from analyzer.cli.reading import Reading, require_destination, say, standard_output
    from analyzer.core.files import replacing
    from analyzer.decode.records import Block
    from analyzer.decode.selection import Selection
    from analyzer.output import conversion

    piped = str(destination) == "-"
    if not piped:
        require_destination(destination, file)
    kind = conversion.target_format(destination, target)
    if piped and kind in ("pcapng", "blf", "parquet") and typer.get_binary_stream("stdout").isatty():
        raise InputError(f"{kind} is not text; send it to a file or a pipe")
    selection = Selection(ids or (), direction, channels or (), since, until)
    reading = Reading([file], framing, settings, input_format, unit)
    host_bytes = kind == "pcapng" and not frames
    blocks = map(selection.apply, reading.watched(reading.log.blocks(every_byte=host_bytes)))
    with (
        standard_output() if piped else replacing(destination) as raw,
        conversion.compressed(raw, destination, kind) as output,
    ):
        if frames or kind in conversion.FRAMES_ONLY:
            blocks = map(Block.only_frames, reading.frames_only(blocks))
        conversion.write(kind, blocks, output, say)
    reading.finish(strict, selection.warnings())


def register(app: typer.Typer) -> None:
    app.command()(convert)
