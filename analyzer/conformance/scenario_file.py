"""Reads scenario files, built-in or a user's, and selects among their scenarios."""

import re
from collections.abc import Container, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from analyzer.conformance.device_steps import AtAction
from analyzer.conformance.scenario import Grade, Needs, Scenario, adapted, stores
from analyzer.conformance.steps import Baud, Line, Pause, Send, Step, Way, Write, ways_used
from analyzer.devices.catalog import DEVICES, Device, device_named
from analyzer.devices.settings import GATEWAY_SOCKETS, AdapterSettings, Can315Settings
from analyzer.devices.values import Word
from analyzer.errors import InputError
from analyzer.formats.document import explain, parse_toml, read_text
from analyzer.formats.point_table import with_points
from analyzer.text import choices

FORMAT_VERSION = 1
BUILT_IN = Path(__file__).with_name("scenarios")
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._+-]*$")]
Names = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


class _Shared(BaseModel):
    """Keys that a file may give once for all its scenarios."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)
    device: Names = []
    group: Name = "custom"
    manual: str = ""
    section: str | dict[str, str] = ""
    grade: Annotated[Grade, Word] = Grade.DOCUMENTED
    settings: dict[str, Any] = {}


class _Entry(_Shared):
    name: Name
    title: str = ""
    avoid: dict[str, list[Any]] = {}
    stored: bool = False
    slow: bool = False
    resync: bool = False
    chatty: bool = False
    consistent: bool = False
    steps: str | list[str]
    cleanup: str | list[str] = ""


class _Source:
    """Finds line numbers, which tomllib does not keep, by reading along in the text."""

    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self._lines = text.split("\n")
        header = re.compile(r"""\s*\[\[\s*["']?scenario["']?\s*\]\]""")
        self._headers = [number for number, line in enumerate(self._lines, 1) if header.match(line)]

    def header(self, index: int) -> Line:
        return Line(self.name, self._headers[index] if index < len(self._headers) else 1, "")

    def lines(self, index: int, key: str, steps: str | list[str]) -> tuple[Line, ...]:
        end = self._headers[index + 1] if index + 1 < len(self._headers) else len(self._lines) + 1
        numbers = range(self.header(index).number, end)
        at = next((n for n in numbers if re.match(rf"\s*{key}\s*=", self._lines[n - 1])), numbers.start)
        found: list[Line] = []
        for text in filter(
            None, map(str.strip, (steps if isinstance(steps, str) else "\n".join(steps)).split("\n"))
        ):
            same_line = bool(found) and not isinstance(steps, str) and f'"{text}"' in self._lines[at - 1]
            later = range(at + (bool(found) and not same_line), end)
            at = next((n for n in later if text in self._lines[n - 1]), at)
            found.append(Line(self.name, at, text))
        return tuple(found)


def _accepted(device: Device, given: dict[str, Any]) -> Needs:
    """Each key's values in their canonical spelling. A list is a choice, where the setting is not itself a list."""
    needs = {}
    for key, value in given.items():
        values = value if isinstance(value, list) and key not in ("filter_ids", "gateway_table") else [value]
        if not values:
            raise InputError(f"setting {key} lists no value")
        needs[key] = [device.settings.spelling(key, each) for each in values]
    return needs


def _implied(device: Device, steps: list[Step]) -> Needs:
    """What a scenario needs without saying so: that nothing blocks what it sends."""
    if issubclass(device.settings, AdapterSettings):
        return {"can_mode": ["normal"], "filter_mask": [0]}
    ways = ways_used(steps)
    needs: dict[str, list[Any]] = {"gateway": ["off"]}
    if device.settings is Can315Settings:
        needs |= {
            "can_mode": ["normal"],
            "heartbeat": ["off"],
            "registration": ["off"],
            "short_connection": [False],
        }
    if ways:
        needs["direction"] = ["both"] if len(ways) == 2 else ["both", *map(str, ways)]
    if Way.TO_HOST in ways:
        needs["filter"] = ["off"]
    return needs


def _scenario(source: _Source, index: int, entry: _Entry, device_name: str) -> Scenario:
    header = source.header(index)
    try:
        device = device_named(device_name)
        needs, avoid = (
            dict(_accepted(device, with_points(entry.settings, Path(source.name).parent))),
            _accepted(device, entry.avoid),
        )
        if device.settings is Can315Settings and (role := needs.get("gateway", ["off"])[0]) != "off":
            needs.setdefault("socket_a", [GATEWAY_SOCKETS[role]])
        settings = adapted(device.settings.of({}), needs, avoid)
    except InputError as error:
        raise header.error(error) from None
    scenario = Scenario(
        id=f"{device.name}/{entry.group}/{entry.name}",
        title=entry.title or entry.name,
        grade=entry.grade,
        manual=entry.manual or (device.manual if entry.section else ""),
        section=entry.section if isinstance(entry.section, str) else entry.section.get(device.name, ""),
        file=source.name,
        line=header.number,
        lines=source.lines(index, "steps", entry.steps),
        cleanup=source.lines(index, "cleanup", entry.cleanup),
        needs=needs,
        avoid=avoid,
        stored=entry.stored,
        slow=entry.slow,
        resync=entry.resync,
        chatty=entry.chatty,
        consistent=entry.consistent,
    )
    steps, cleanup = scenario.steps(settings)
    if all(isinstance(step, Write | Send | Pause | Baud) for step in steps):
        raise header.error(
            f"{entry.name} expects nothing at all; end it with `expect nothing` if that is meant"
        )
    if stores(steps + cleanup, settings) and not entry.stored:
        raise header.error(f"{entry.name} sends a command that the unit stores; say `stored = true`")
    saves = any(isinstance(step, AtAction) and step.action == "save" for step in steps)
    if entry.stored and not cleanup and not saves:
        raise header.error(f"{entry.name} is stored, so it needs `at save` or `cleanup` steps that undo it")
    needs |= {key: values for key, values in _implied(device, steps).items() if key not in needs}
    return scenario


def inline_scenario(device: str, steps: str, settings: Mapping[str, object]) -> Scenario:
    """A scenario from steps that are in no file."""
    entry = _Entry(name="steps", steps=steps, settings=dict(settings))
    return _scenario(_Source("steps", steps), 0, entry, device)


def _load_file(path: Path, name: str, devices: Container[str] | None) -> list[Scenario]:
    text = read_text(path)
    table = parse_toml(path, text, FORMAT_VERSION)
    source, entries = _Source(name, text), table.pop("scenario", None)
    try:
        _Shared.model_validate(table)
    except ValidationError as error:
        raise InputError(f"{name}: {explain(error.errors(), [*_Shared.model_fields, 'scenario'])}") from None
    if not entries or not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{name} has no [[scenario]] table")
    scenarios = []
    for index, own in enumerate(entries):
        merged = table | own
        if isinstance(own.get("settings"), dict):
            merged["settings"] = table.get("settings", {}) | own["settings"]
        try:
            entry = _Entry.model_validate(merged)
        except ValidationError as error:
            raise source.header(index).error(explain(error.errors(), _Entry.model_fields)) from None
        if not entry.device:
            raise source.header(index).error('device is missing; say, for example, device = "can316"')
        scenarios += [
            _scenario(source, index, entry, device)
            for device in entry.device
            if devices is None or device in devices or device not in DEVICES
        ]
    return scenarios


def load_scenarios(paths: Sequence[str | Path] = (), devices: Container[str] | None = None) -> list[Scenario]:
    """The scenarios in these files and folders, or the built-in ones, for these devices or all. Raises InputError."""
    files = [] if paths else [(file, f"scenarios/{file.name}") for file in sorted(BUILT_IN.glob("*.toml"))]
    for path in map(Path, paths):
        found = sorted(path.rglob("*.toml")) if path.is_dir() else [path]
        if not found:
            raise InputError(f"{path} holds no .toml file")
        files += [(file, str(file)) for file in found]
    by_id: dict[str, Scenario] = {}
    for file, name in dict.fromkeys(files):
        for scenario in _load_file(file, name, devices):
            if (first := by_id.setdefault(scenario.id, scenario)) is not scenario:
                raise InputError(
                    f"{name}:{scenario.line}: {scenario.id} is also at {first.file}:{first.line}"
                )
    return list(by_id.values())


def _matches(scenario: Scenario, glob: str) -> bool:
    """A glob names a whole id or any run of its three parts, such as a group alone."""
    parts = scenario.id.lower().split("/")
    runs = ("/".join(parts[start:end]) for start in range(3) for end in range(start + 1, 4))
    return any(fnmatchcase(run, glob.lower().strip("/")) for run in runs)


def select(
    scenarios: Sequence[Scenario], only: Sequence[str] = (), exclude: Iterable[str] = ()
) -> list[Scenario]:
    """Raises InputError if the selection is empty."""
    chosen = [s for s in scenarios if not only or any(_matches(s, glob) for glob in only)]
    if only and not chosen:
        groups = dict.fromkeys(scenario.id.split("/")[1] for scenario in scenarios)
        raise InputError(
            f"no scenario matches {', '.join(only)}; {choices(only[0], groups)} (--list shows all)"
        )
    for glob in exclude:
        chosen = [scenario for scenario in chosen if not _matches(scenario, glob)]
    if not chosen:
        raise InputError("no scenario is left to run")
    return chosen
