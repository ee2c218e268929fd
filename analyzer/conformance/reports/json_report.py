"""The run record as JSON. docs/check.md lists the keys."""

import json
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

from analyzer import __version__
from analyzer.conformance.record import Result, RunRecord

FORMAT_VERSION = 1


def started(record: RunRecord) -> str:
    return datetime.fromtimestamp(record.started, UTC).isoformat(timespec="seconds")


def _result(result: Result) -> dict[str, Any]:
    keys = ("title", "grade", "manual", "section", "file", "line")
    return {
        "id": result.scenario.id,
        "verdict": result.verdict,
        "detail": result.detail,
        **{key: getattr(result.scenario, key) for key in keys},
        "behaviours": result.behaviours,
        "difference": asdict(result.difference) if result.difference else None,
        "intermittent": result.intermittent,
        "differed": result.differed,
        "played": result.played,
        "settings": result.settings,
        "duration": round(result.duration, 4),
        **result.attachments,
        "wire": [vars(entry) for entry in result.wire],
    }


def render(record: RunRecord) -> str:
    document = {
        "format": FORMAT_VERSION,
        "canproof": __version__,
        "started": started(record),
        "duration": round(record.duration, 3),
        "exit_status": record.exit_status,
        "strict": record.strict,
        "interrupted": record.interrupted,
        "problem": record.problem or None,
        "warnings": record.warnings,
        "benches": record.benches,
        "counts": record.counts(),
        "results": [_result(result) for result in record.results],
    }
    return json.dumps(document, indent=1) + "\n"
