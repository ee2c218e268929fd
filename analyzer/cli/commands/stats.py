"""``canproof stats``"""

from pathlib import Path
from typing import Annotated

import typer

from analyzer.cli import file_options as options
from analyzer.cli.tuning import tune_for_files
from analyzer.errors import InputError


def _rate(option: str, text: str | None) -> int | None:
    if text is None:
        return None
    scale = {"k": 1e3, "m": 1e6}.get(text.lower()[-1:], 1)
    try:
        rate = float(text if scale == 1 else text[:-1]) * scale
    except ValueError:
        rate = 0
    if not 1000 <= rate <= 2e7:
        raise InputError(f"{option} {text!r} is not a bit rate such as 250000, 250k or 1M")
    return round(rate)


def stats(
    files: options.Files,
    framing: options.Framing = None,
    json_file: Annotated[
        Path | None,
        typer.Option("--json", metavar="FILE", help="Write the report as JSON; - prints only that."),
    ] = None,
    html_file: Annotated[
        Path | None,
        typer.Option(
            "--html", metavar="FILE", help="Write a page with plots over time, of signals too with --dbc."
        ),
    ] = None,
    bitrate: Annotated[
        str | None, typer.Option("--bitrate", metavar="RATE", help="The bus's bit rate, for the load: 250k.")
    ] = None,
    data_bitrate: Annotated[
        str | None, typer.Option("--data-bitrate", metavar="RATE", help="The same for the CAN FD data phase.")
    ] = None,
    settings: options.Settings = None,
    databases: options.Databases = None,
    ids: options.Ids = None,
    direction: options.Direction = None,
    channels: options.Channels = None,
    since: options.Since = None,
    until: options.Until = None,
    input_format: options.InputFormat = None,
    unit: options.Unit = None,
    strict: options.Strict = False,
) -> None:
    """Sum up a capture or log: totals, each ID, bus load and faults."""
    tune_for_files()
    from analyzer.cli.reading import Reading, opened, require_report_destination, show
    from analyzer.core.entries import Problem
    from analyzer.core.files import replacing
    from analyzer.decode.selection import Selection
    from analyzer.stats.statistics import FORMAT_VERSION, Statistics
    from analyzer.stats.text import MAX_ROWS, as_json, as_text

    only_json = str(json_file) == "-"
    for path in filter(None, (None if only_json else json_file, html_file)):
        require_report_destination(path, *files, *databases or ())
    if json_file and html_file and json_file.resolve() == html_file.resolve():
        raise InputError("--json and --html name the same file")
    statistics = Statistics(_rate("--bitrate", bitrate), _rate("--data-bitrate", data_bitrate))
    selection = Selection(ids or (), direction, channels or (), since, until)
    signals = history = None
    if databases:
        from analyzer.output.signals import Signals
        from analyzer.stats.signal_history import SignalHistory

        signals = Signals(databases)
        history = SignalHistory(signals) if html_file else None
    reading = Reading(opened(files), framing, settings, input_format, unit)
    statistics.state(reading.log.settings)
    for block in reading.watched(reading.log.blocks(frames_only=not selection), report=(Problem,)):
        statistics.add(selected := selection.apply(block))
        if history:
            history.add(selected)
    statistics.add_packets(reading.log.packets.count)
    report = {"format": FORMAT_VERSION, "file": reading.log.name, "input_format": reading.log.format}
    report |= (found := statistics.report(None if json_file else MAX_ROWS))
    for row in found["ids"]:
        if signals and (message := signals.message(row["id"], row["extended"])):
            row["name"] = message.name
    if json_file and not only_json:
        with replacing(json_file) as output:
            output.write(as_json(report).encode())
    if html_file:
        from analyzer.stats.html import as_html

        with replacing(html_file) as output:
            output.write(as_html(report, history).encode())
    show([(as_json if only_json else as_text)(report).encode()])
    reading.finish(strict, selection.warnings())


def register(app: typer.Typer) -> None:
    app.command()(stats)
