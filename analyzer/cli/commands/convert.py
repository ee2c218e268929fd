"""``canproof convert``"""

from pathlib import Path
from typing import Annotated

import typer

from analyzer.cli import file_options as options
from analyzer.cli.tuning import tune_for_files
from analyzer.errors import InputError


def convert(
    file: Annotated[
        str,
        typer.Argument(metavar="IN", help="Anything that decode reads, or a folder; - is standard input."),
    ],
    destination: Annotated[
        Path,
        typer.Argument(
            metavar="OUT",
            help="Ends in .pcapng, .log (candump), .asc, .blf, .csv, .jsonl or .parquet, and may add .gz; "
            "- is standard output. For a folder it may be a folder, with --to.",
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
    jobs: Annotated[
        int | None,
        typer.Option(
            "--jobs", "-j", metavar="N", help="For a folder: files at a time.  [default: all cores]"
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option("--scheduler", metavar="ADDRESS", help="For a folder: convert on this Dask cluster."),
    ] = None,
) -> None:
    """Write a capture or log in another format, or each file of a folder into another folder.

    An output appears only once it is complete, and is never an input. In a folder, what is done already is
    skipped, and a bad file is listed at the end.
    """
    tune_for_files()
    from analyzer.cli.converting import FileConverter
    from analyzer.cli.reading import require_destination
    from analyzer.output import conversion

    piped, parallel = str(destination) == "-", jobs is not None or scheduler is not None
    of_folder = file != "-" and Path(file).is_dir()
    names_file = piped or (conversion.named_format(destination) and not (destination.is_dir() or parallel))
    to_folder = of_folder and not names_file
    if jobs is not None and (jobs < 1 or scheduler is not None):
        raise InputError("--jobs takes 1 or more, and is not for --scheduler: a cluster has its own workers")
    if parallel and not to_folder:
        raise InputError("--jobs and --scheduler are for converting a folder to a folder")
    if to_folder and target is None:
        raise InputError(
            f"{destination} does not end as a known format does, so it is taken for a folder; "
            "give --to with the format of its files, such as --to parquet"
        )
    if not (piped or to_folder):
        require_destination(destination, file)
    kind = conversion.target_format(destination, target)
    if piped and kind in ("pcapng", "blf", "parquet") and typer.get_binary_stream("stdout").isatty():
        raise InputError(f"{kind} is not text; send it to a file or a pipe")
    converter = FileConverter(
        kind,
        frames,
        framing,
        settings,
        input_format,
        unit,
        ids or [],
        direction,
        channels or [],
        since,
        until,
    )
    if to_folder:
        converter.to_folder(Path(file), destination, strict, jobs, scheduler)
    else:
        converter.to_file(file, destination, strict)


def register(app: typer.Typer) -> None:
    app.command()(convert)
