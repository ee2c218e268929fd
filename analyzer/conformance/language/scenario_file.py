"""Reads scenario files, built-in or a user's, and selects among their scenarios.

Each ``[[scenario]]`` is first written out as cases: one, or one for each row of its matrix. Each case then becomes a
`Scenario` for each device that it names, or that has the capabilities that it requires. Its steps are parsed here
once, so that a mistake shows before anything runs.
"""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from analyzer.conformance.language.device_steps import AtAction
from analyzer.conformance.language.scenario import Grade, Needs, Scenario, adapted, stores
from analyzer.conformance.language.scenario_source import ScenarioSource, TomlBlock
from analyzer.conformance.language.scenario_tables import TableRow, Tables
from analyzer.conformance.language.steps import Baud, Line, Pause, Send, Step, Way, Write, ways_used
from analyzer.core.document import explain, parse_versioned_toml, read_text
from analyzer.core.text import choices
from analyzer.devices.catalog import DEVICES, device_named
from analyzer.devices.profile import CAPABILITIES, DERIVED, Profile
from analyzer.devices.settings import (
    GATEWAY_SOCKETS,
    KEYS,
    Settings,
    factory_settings,
    keys_of,
    neutral_values,
    spell,
)
from analyzer.devices.values import Word
from analyzer.errors import InputError
from analyzer.formats.point_table import with_points

#: Format 2 added `[[table]]`, `matrix`, `requires` and `layout`.
FORMAT_VERSION = 2
BUILT_IN = Path(__file__).parents[1] / "scenarios"
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._+-]*$")]
Names = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


def _capabilities(names: list[str]) -> list[str]:
    known = ["serial", "network", *CAPABILITIES, *DERIVED]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"{unknown[0]!r} is no capability; {choices(unknown[0], known)}")
    return names


class _Shared(BaseModel):
    """Keys that a file may give once for all its scenarios."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)
    device: Names = []
    requires: Annotated[Names, AfterValidator(_capabilities)] | None = None
    layout: bool = False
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


class _NamedTable(BaseModel):
    model_config = ConfigDict(extra="forbid")
    name: Name
    rows: str


class _Case(NamedTuple):
    """A scenario as it would be written without tables."""

    header: Line
    entry: _Entry
    steps: tuple[Line, ...]
    cleanup: tuple[Line, ...]


_Model = TypeVar("_Model", bound=BaseModel)


def _validated(model: type[_Model], values: object, header: Line, *other_keys: str) -> _Model:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        raise header.error(explain(error.errors(), [*model.model_fields, *other_keys])) from None


def _accepted(device: Profile, given: dict[str, Any]) -> dict[str, list[Any]]:
    """Each key's values in their canonical spelling. A list is a choice, where the setting is not itself a list."""
    needs = {}
    for key, value in given.items():
        values = value if isinstance(value, list) and key not in ("filter_ids", "gateway_table") else [value]
        if not values:
            raise InputError(f"setting {key} lists no value")
        # A device that lacks a setting has its neutral value, which a table's cell gives as text.
        lacks = key in KEYS and key not in keys_of(device)
        if not lacks or spell(key, getattr(factory_settings(device), key)) not in (
            spell(key, v) for v in values
        ):
            needs[key] = [Settings.spelling(device, key, each) for each in values]
    return needs


def _implied(device: Profile, steps: list[Step]) -> Needs:
    """What a scenario needs without saying so: that nothing blocks what it sends, or adds to it."""
    ways = ways_used(steps)
    needs = {key: [value] for key, value in neutral_values(device).items()}
    if ways and device.has("direction"):
        needs["direction"] = ["both"] if len(ways) == 2 else ["both", *map(str, ways)]
    if Way.TO_HOST in ways and device.has("filter"):
        needs["filter"] = ["off"]
    return needs


def _takes(device: Profile, entry: _Entry) -> bool:
    """Whether a scenario that does not name a device may be for it all the same."""
    if entry.requires is None:
        return device.like in entry.device
    return device.has(*entry.requires)


def _case(header: Line, entry: _Entry, steps: Iterable[Line], cleanup: Iterable[Line] = ()) -> _Case:
    """Reads the point table, if there is one, once for all the entry's devices."""
    try:
        entry.settings = with_points(entry.settings, Path(header.file).parent)
    except InputError as error:
        raise header.error(error) from None
    return _Case(header, entry, tuple(steps), tuple(cleanup))


def _scenarios(case: _Case, devices: Container[str] | None) -> Iterator[Scenario]:
    """The case for each of `devices` that it names, and for each other one that can have its settings."""
    header, entry = case.header, case.entry
    try:
        named = [device_named(name) for name in entry.device]
    except InputError as error:
        raise header.error(error) from None
    for device in [
        *named,
        *(other for other in DEVICES.values() if other not in named and _takes(other, entry)),
    ]:
        if devices is not None and device.name not in devices:
            continue
        try:
            needs, avoid = _accepted(device, entry.settings), _accepted(device, entry.avoid)
            if device.has("network") and (role := needs.get("gateway", ["off"])[0]) != "off":
                needs.setdefault("socket_a", [GATEWAY_SOCKETS[role]])
            settings = adapted(factory_settings(device), needs, avoid)
        except InputError as error:
            if device in named:
                raise header.error(error) from None
        else:
            yield _scenario(case, settings, needs, avoid)


def _scenario(case: _Case, settings: Settings, needs: dict[str, list[Any]], avoid: Needs) -> Scenario:
    """What one device's manual says is only reported of another, unless it is the layout of their framing."""
    header, entry, device = case.header, case.entry, settings.profile
    names = [device_named(name).name for name in entry.device]
    cited = next(
        (name for name in (device.name, device.like) if name in names), names[0] if names else device.name
    )
    holds = entry.layout or cited in (device.name, device.like) or entry.grade is not Grade.DOCUMENTED
    scenario = Scenario(
        id=f"{device.name}/{entry.group}/{entry.name}",
        title=entry.title or entry.name,
        grade=entry.grade if holds else Grade.REPORTED,
        manual=entry.manual or (DEVICES[cited].manual if entry.section else ""),
        section=entry.section if isinstance(entry.section, str) else entry.section.get(cited, ""),
        file=header.file,
        line=header.number,
        lines=case.steps,
        cleanup=case.cleanup,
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
    entry = _Entry(name="steps", device=[device], steps=steps, settings=dict(settings))
    block = ScenarioSource("steps", steps).whole
    return next(_scenarios(_case(block.header, entry, block.lines("steps", steps)), None))


def _cases(
    block: TomlBlock, values: dict[str, Any], tables: Tables, devices: Container[str] | None
) -> Iterator[_Case]:
    """The cases of one ``[[scenario]]`` for these devices. An unknown device stays, to be refused by name."""
    rows, templates = [TableRow()], {}
    if "matrix" in values:
        rows = list(tables.matrix(block, values.pop("matrix")))
        templates = {key: block.key(key) for key in values if key not in ("steps", "cleanup")}
    written: dict[str, list[Line]] = {}
    for row in rows:
        header = row.at(block.header)
        filled = {key: tables.fill(line, key, values[key], row) for key, line in templates.items()}
        entry = _validated(_Entry, values | filled, header, "matrix")
        if not entry.device and entry.requires is None:
            raise header.error('device is missing; say, for example, device = "can316" or requires = ["fd"]')
        named = (name for name in entry.device if devices is None or name in devices or name not in DEVICES)
        others = (d for d in DEVICES.values() if (devices is None or d.name in devices) and _takes(d, entry))
        if not any(named) and not any(others):
            continue
        entry.settings = {key: tables.setting(header, key, value) for key, value in entry.settings.items()}
        entry.settings |= row.settings
        written = written or {key: block.lines(key, getattr(entry, key)) for key in ("steps", "cleanup")}
        yield _case(header, entry, *(tables.steps(key, lines, row) for key, lines in written.items()))


def _is_array_of_tables(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _load_file(path: Path, name: str, devices: Container[str] | None) -> list[Scenario]:
    text = read_text(path)
    version, shared = parse_versioned_toml(path, text, FORMAT_VERSION)
    source, entries, named = ScenarioSource(name, text), shared.pop("scenario", None), shared.pop("table", [])
    try:
        _Shared.model_validate(shared)
    except ValidationError as error:
        raise InputError(
            f"{name}: {explain(error.errors(), [*_Shared.model_fields, 'scenario', 'table'])}"
        ) from None
    if not entries or not _is_array_of_tables(entries):
        raise InputError(f"{name} has no [[scenario]] table")
    if not _is_array_of_tables(named):
        raise source.whole.key("table").error("table should be written [[table]], with a name and rows")
    tables = Tables()
    for index, table in enumerate(named):
        block = source.block("table", index)
        if version < 2:
            raise block.header.error("[[table]] needs `format = 2` at the top of the file")
        checked = _validated(_NamedTable, table, block.header)
        tables.define(block, checked.name, checked.rows)
    # All cases are written out before any is parsed, so that a file that is too large is refused at once.
    cases: list[_Case] = []
    for index, own in enumerate(entries):
        block = source.block("scenario", index)
        for key in ("matrix", "requires", "layout") if version < 2 else ():
            if key in own or key in shared:
                line = (block if key in own else source.whole).key(key)
                raise line.error(f"{key} needs `format = 2` at the top of the file")
        values = shared | own
        if "device" in own and "requires" not in own:  # it is for those devices alone
            values.pop("requires", None)
        if isinstance(own.get("settings"), dict):
            values["settings"] = shared.get("settings", {}) | own["settings"]
        cases += _cases(block, values, tables, devices)
    return [scenario for case in cases for scenario in _scenarios(case, devices)]


def load_scenarios(
    paths: Sequence[str | Path] = (), devices: Container[str] | None = None, built_in: Path = BUILT_IN
) -> list[Scenario]:
    """The scenarios in these files and folders, or the built-in ones, for these devices or all. Raises InputError."""
    files = [] if paths else [(file, f"scenarios/{file.name}") for file in sorted(built_in.glob("*.toml"))]
    for path in map(Path, paths):
        found = sorted(path.rglob("*.toml")) if path.is_dir() else [path]
        if not found:
            raise InputError(f"{path} holds no .toml file")
        files += [(file, str(file)) for file in found]
    by_id: dict[str, Scenario] = {}
    for file, name in dict.fromkeys(files):
        for scenario in _load_file(file, name, devices):
            if (first := by_id.setdefault(scenario.id, scenario)) is not scenario:
                again = f"is also at {first.file}:{first.line}"
                if (first.file, first.line) == (name, scenario.line):
                    again = "is made twice; each device and each row of a matrix needs its own name"
                raise InputError(f"{name}:{scenario.line}: {scenario.id} {again}")
    return list(by_id.values())


def _matches(scenario: Scenario, glob: str) -> bool:
    """A glob names a whole id or any run of its three parts, such as a group alone. One like *.toml names files."""
    if glob.endswith(".toml"):
        return fnmatchcase(Path(scenario.file).name, glob)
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
