"""Writes the table of manual sections and their scenarios: ``python -m analyzer.conformance.reports.coverage``."""

import tomllib
from collections import Counter
from pathlib import Path

from analyzer.conformance.language.scenario import Grade, Scenario
from analyzer.conformance.language.scenario_file import load_scenarios
from analyzer.devices.catalog import DEVICES

HEAD = """# Coverage

Each section of the manuals, and the scenarios that cite it. A name is a scenario's id without the device;
ʳ marks a reported fact and ᵒ an open point. `make docs` writes this page from the scenario files.
We have no manual of the `canet`, so it is in the first table only.
"""
MARKS = {Grade.DOCUMENTED: "", Grade.REPORTED: "ʳ", Grade.OPEN: "ᵒ"}


def _names(scenarios: list[Scenario], device: str) -> str:
    groups: dict[str, list[str]] = {}
    for scenario in scenarios:
        group, _, name = scenario.id.removeprefix(f"{device}/").rpartition("/")
        groups.setdefault(group, []).append(name + MARKS[scenario.grade])
    return "<br>".join(f"**{group}/** {', '.join(names)}" for group, names in groups.items())


def render() -> str:
    """Raises ValueError if a scenario cites no listed section, or a section has neither scenario nor reason."""
    scenarios = load_scenarios()
    manuals = tomllib.loads(Path(__file__).with_name("manual_sections.toml").read_text(encoding="utf-8"))[
        "manual"
    ]
    lines = [
        HEAD,
        "| Device | Scenarios | " + " | ".join(grade.capitalize() for grade in Grade) + " |",
        "|---" * 5 + "|",
    ]
    for device in sorted({scenario.device for scenario in scenarios}):
        counts = Counter(scenario.grade for scenario in scenarios if scenario.device == device)
        lines.append(
            f"| `{device}` | {counts.total()} | " + " | ".join(str(counts[grade]) for grade in Grade) + " |"
        )
    scenarios = [scenario for scenario in scenarios if DEVICES[scenario.device].manual]
    uncited = {scenario.id for scenario in scenarios}
    for manual in manuals:
        lines += [
            "",
            f"## {manual['title']}",
            "",
            "| Section | Scenarios | Left out, and why |",
            "|---|---|---|",
        ]
        for number, subject, *reason in manual["sections"]:
            citing = [s for s in scenarios if (s.manual, s.section) == (manual["title"], number)]
            if not citing and not reason:
                raise ValueError(f"{manual['title']}, {number} has no scenario and no reason")
            uncited -= {scenario.id for scenario in citing}
            name = f"{number} {subject}" if number[0].isdigit() else f"{number}: {subject}"
            lines.append(f"| {name} | {_names(citing, manual['device']) or 'none'} | {' '.join(reason)} |")
    if uncited:
        raise ValueError(f"{min(uncited)} cites a section that is not listed")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    Path("docs/coverage.md").write_text(render(), encoding="utf-8", newline="\n")
