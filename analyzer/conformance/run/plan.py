"""Chooses each scenario's settings, and an order that changes them seldom."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from analyzer.conformance.language.scenario import Grade, Scenario, adapted
from analyzer.devices.settings import Settings, Use, keys_for
from analyzer.errors import InputError

#: The settings that the bench's own ports must follow.
PORT_KEYS = (*keys_for(Use.LINE), "socket_a")
#: The most changes of settings that a quick run makes.
QUICK_CHANGES = 12
Plan = list[tuple[Scenario, Settings]]


def changes_in(plan: Plan) -> int:
    """How often the unit is given other settings than it has just had."""
    return sum(before != after for (_, before), (_, after) in pairwise(plan))


def _surest_first(scenarios: list[Scenario]) -> list[Scenario]:
    """Open points last: their odd input is the likeliest to upset a unit, and gives no verdict."""
    return sorted(scenarios, key=lambda scenario: scenario.grade is Grade.OPEN)


def _line(settings: Settings) -> tuple[object, ...]:
    return tuple(getattr(settings, key) for key in PORT_KEYS)


def reproducible_plan(scenarios: Sequence[Scenario], declared: Settings) -> Plan:
    """Each scenario runs under the declared settings plus its own, whatever else is selected."""
    groups: dict[Settings, list[Scenario]] = {declared: []}
    for scenario in scenarios:
        groups.setdefault(adapted(declared, scenario.needs, scenario.avoid), []).append(scenario)
    order = sorted(groups, key=lambda settings: _line(settings) != _line(declared))
    return [(scenario, settings) for settings in order for scenario in _surest_first(groups[settings])]


@dataclass
class _Group:
    scenarios: list[Scenario] = field(default_factory=list)
    needs: dict[str, list[Any]] = field(default_factory=dict)
    avoid: dict[str, list[Any]] = field(default_factory=dict)

    def admit(self, scenario: Scenario, declared: Settings) -> bool:
        needs = self.needs | {
            k: [v for v in ok if v in self.needs.get(k, ok)] for k, ok in scenario.needs.items()
        }
        avoid = self.avoid | {k: bad + self.avoid.get(k, []) for k, bad in scenario.avoid.items()}
        if not all(needs.values()):
            return False
        try:
            settings = adapted(declared, needs, avoid)
        except InputError:
            return False
        if self.scenarios and any(member.misfit(settings) for member in (*self.scenarios, scenario)):
            return False
        self.scenarios.append(scenario)
        self.needs, self.avoid = needs, avoid
        return True


def _distance(one: Settings, other: Settings) -> int:
    return sum(a != b for a, b in zip(one.as_json().values(), other.as_json().values(), strict=True))


def _groups(scenarios: Sequence[Scenario], declared: Settings) -> list[_Group]:
    """The scenarios that need other settings than the declared ones, in groups that can share theirs."""
    by_line: dict[tuple[object, ...], list[_Group]] = {}  # so that none is dragged to a slow rate
    for scenario in sorted((s for s in scenarios if s.misfit(declared)), key=lambda s: -len(s.needs)):
        groups = by_line.setdefault(_line(adapted(declared, scenario.needs, scenario.avoid)), [])
        if not any(group.admit(scenario, declared) for group in groups):
            groups.append(_Group())
            groups[-1].admit(scenario, declared)
    return [group for groups in by_line.values() for group in groups]


def shared_plan(scenarios: Sequence[Scenario], declared: Settings) -> Plan:
    """For a unit that restarts at each change: scenarios share settings wherever they can."""
    groups = [(declared, [scenario for scenario in scenarios if not scenario.misfit(declared)])]
    groups += [
        (adapted(declared, group.needs, group.avoid), [s for s in scenarios if s in group.scenarios])
        for group in _groups(scenarios, declared)
    ]
    groups.sort(key=lambda group: _line(group[0]) != _line(declared))
    return [(scenario, settings) for settings, members in groups for scenario in _surest_first(members)]


def quick_plan(scenarios: Sequence[Scenario], declared: Settings) -> Plan:
    """At most `QUICK_CHANGES` changes of settings, each the one that adds most. Other scenarios are not in the plan."""
    options = [
        declared,
        *(adapted(declared, group.needs, group.avoid) for group in _groups(scenarios, declared)),
    ]
    fitting = {settings: [s for s in scenarios if not s.misfit(settings)] for settings in options}
    chosen = {s.id: (s, declared) for s in fitting.pop(declared)}

    def clauses(some: Iterable[Scenario]) -> set[tuple[str, str]]:
        return {(s.manual, s.section) for s in some if s.grade is Grade.DOCUMENTED}

    def gain(settings: Settings) -> tuple[int, int]:
        new = [s for s in fitting[settings] if s.id not in chosen]
        return len(clauses(new) - clauses(s for s, _ in chosen.values())), len(new)

    for _ in range(min(QUICK_CHANGES, len(fitting))):
        best = max(fitting, key=gain)
        chosen |= {s.id: (s, best) for s in _surest_first(fitting.pop(best)) if s.id not in chosen}
    return list(chosen.values())


def frugal_plan(scenarios: Sequence[Scenario], declared: Settings) -> Plan:
    """For an operator: scenarios share settings wherever they can, and the best bargain comes first."""
    plan = [(scenario, declared) for scenario in scenarios if not scenario.misfit(declared)]
    groups = _groups(scenarios, declared)
    current = declared
    while groups:
        options = [(group, adapted(current, group.needs, group.avoid)) for group in groups]
        group, current = max(options, key=lambda o: len(o[0].scenarios) / (2 + _distance(current, o[1])))
        groups.remove(group)
        plan += [(scenario, current) for scenario in scenarios if scenario in group.scenarios]
    return plan
