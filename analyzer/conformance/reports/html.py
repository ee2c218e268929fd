"""The run record as one HTML page that needs no network and no script."""

from pathlib import Path

from jinja2 import Environment, StrictUndefined

from analyzer import __version__
from analyzer.conformance.record import RunRecord, Verdict
from analyzer.conformance.reports.json_report import FORMAT_VERSION, started
from analyzer.conformance.reports.text import changed_settings, cuts
from analyzer.core.text import printable

ORDER = (Verdict.FAIL, Verdict.ERROR, Verdict.OBSERVED, Verdict.PASS, Verdict.SKIPPED)


def _plain(value: object) -> object:
    return printable(value, keep="\n") if type(value) is str else value


def render(record: RunRecord) -> str:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True, finalize=_plain
    )
    template = environment.from_string(Path(__file__).with_name("report.html.j2").read_text(encoding="utf-8"))
    return template.render(
        record=record,
        results=sorted(record.results, key=lambda result: (ORDER.index(result.verdict), result.scenario.id)),
        order=ORDER,
        started=started(record),
        version=__version__,
        format_version=FORMAT_VERSION,
        changed_settings=changed_settings,
        cuts=cuts,
    )
