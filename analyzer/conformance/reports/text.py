"""The plain-text account of one result, which the terminal, JUnit and pytest share."""

from analyzer.conformance.record import Difference, Result
from analyzer.core.text import printable
from analyzer.devices.catalog import DEVICES
from analyzer.devices.settings import factory_settings, spell

WORDS_PER_ROW = 32
MAX_ROWS = 6
#: How many of an attachment's last lines are shown, which is enough for the end of a traceback.
ATTACHED_LINES = 12


def changed_settings(result: Result) -> str:
    """The result's settings where they are not the factory's."""
    factory = factory_settings(DEVICES[result.scenario.device]).as_json()
    changed = {k: v for k, v in result.settings.items() if v != factory[k] and not k.endswith("_port")}
    return " ".join(spell(key, value) for key, value in changed.items()) or "as from the factory"


def _comparison(difference: Difference) -> list[str]:
    """Expected above actual, a row at a time, with carets under the words that differ."""
    expected, actual = difference.expected[0].split(), difference.actual.split()
    if ["nothing"] in (expected, actual):
        return [
            f"{'expected':10}{_short(' or '.join(difference.expected))}",
            f"{'actual':10}{_short(difference.actual)}",
        ]
    marked = set(difference.differing)
    total = max(len(expected), len(actual))
    first = min(marked, default=0) // WORDS_PER_ROW * WORDS_PER_ROW if total > WORDS_PER_ROW * MAX_ROWS else 0
    rows = [f"          ({first} equal words before these)"] if first else []
    for start in range(first, total, WORDS_PER_ROW)[:MAX_ROWS]:
        columns = range(start, min(total, start + WORDS_PER_ROW))
        cells = [[words[n] if n < len(words) else "" for n in columns] for words in (expected, actual)]
        widths = [max(len(a), len(b)) for a, b in zip(*cells, strict=True)]
        carets = ["^" * width * (n in marked) for n, width in zip(columns, widths, strict=True)]
        for label, row in (("expected", cells[0]), ("actual", cells[1]), ("", carets)):
            if any(row):
                rows.append(f"{label:10}" + " ".join(map(str.ljust, row, widths)).rstrip())
    return rows + [f"{'or':10}{_short(other)}" for other in difference.expected[1:]]


def _short(text: str) -> str:
    return text if len(text) <= 300 else f"{text[:200]}... {text[-90:]}"


def cuts(difference: Difference) -> str:
    """How the bytes were cut into writes, with the silence between: ``AA C2 |2.1 ms| 03 01``."""
    first, *others = difference.writes
    if not others:
        return f"{len(first.data.split())} bytes in one write"
    return first.data + "".join(f" |{write.pause * 1000:.1f} ms| {write.data}" for write in others)


def account(result: Result) -> list[str]:
    """Clause, place, settings, and expected against actual."""
    scenario, difference = result.scenario, result.difference
    place = (
        f"{difference.file}:{difference.line}: {difference.step}"
        if difference
        else f"{scenario.file}:{scenario.line}"
    )
    lines = [
        scenario.title,
        f"{'clause':10}{result.clause or 'none cited'} ({scenario.grade})",
        f"{'where':10}{_short(place)}",
        f"{'settings':10}{changed_settings(result)}",
        f"{'problem':10}{difference.problem if difference else result.detail}",
    ]
    if difference:
        lines.append(f"{'sent':10}{_short(difference.sent)}")
        lines += [f"{'writes':10}{_short(cuts(difference))}"] if difference.writes else []
        lines += _comparison(difference)
    if result.differed:
        lines.append(f"{'seen':10}in {result.differed} of {result.played} playings")
    for name, text in result.attachments.items():
        last_lines = text.splitlines()[-ATTACHED_LINES:]
        lines += [f"{'' if n else name:10}{_short(line)}" for n, line in enumerate(last_lines)]
    return [printable(line) for line in lines]
