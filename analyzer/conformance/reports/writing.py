"""Writes each report that was asked for, whatever becomes of the others."""

import sys
from collections.abc import Callable, Iterable
from pathlib import Path

from analyzer.conformance.record import RunRecord
from analyzer.core.files import replacing
from analyzer.errors import InputError, reason


def write_reports(record: RunRecord, reports: Iterable[tuple[Path, Callable[[RunRecord], str]]]) -> list[str]:
    """The path ``-`` is the standard output. Returns a complaint for each report that was not written.

    A run that never began says nothing of the unit, so it does not replace the report of one that did.
    """
    complaints = []
    for path, render in reports:
        try:
            if str(path) == "-":
                sys.stdout.buffer.write(render(record).encode())
                sys.stdout.buffer.flush()
            elif path.is_file() and not record.benches:
                complaints.append(f"the run did not begin, so {path} is still that of an earlier run")
            else:
                with replacing(path) as file:
                    file.write(render(record).encode())
        except InputError as error:
            complaints.append(str(error))
        except OSError as error:
            complaints.append(f"cannot write {path}: {reason(error)}")
    return complaints
