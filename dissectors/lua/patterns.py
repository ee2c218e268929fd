"""Translates the regular expressions of text fields into Lua patterns.

Lua patterns have no alternation and no optional groups, so one expression becomes a list to try in order.
"""

import importlib
import re
from collections.abc import Iterable
from itertools import groupby
from typing import Any, NamedTuple

from dissectors.lua.syntax import UntranslatableError

_parser: Any = importlib.import_module("re._parser")
_CLASSES = {"CATEGORY_DIGIT": "0-9", "CATEGORY_WORD": "0-9a-z_", "CATEGORY_SPACE": "%s"}
_REPEATS = {(0, 1): "?", (0, _parser.MAXREPEAT): "*", (1, _parser.MAXREPEAT): "+"}


class _Way(NamedTuple):
    pattern: str = ""
    unless: tuple[str, ...] = ()


def lua_patterns(expression: re.Pattern[bytes]) -> list[list[str]]:
    """For lower-cased text: each entry is a pattern, then patterns that must not match at the same place."""
    if not expression.flags & re.IGNORECASE:
        raise UntranslatableError("a text field must ignore case")
    ways = _sequence(_parser.parse(expression.pattern), [_Way()])
    return [list(entry) for entry, _ in groupby(["^" + p for p in (w.pattern, *w.unless)] for w in ways)]


def _sequence(nodes: Iterable[Any], ways: list[_Way]) -> list[_Way]:
    for operation, argument in nodes:
        ways = [longer for way in ways for longer in _extend(way, operation.name, argument)]
    return ways


def _extend(way: _Way, operation: str, argument: Any) -> list[_Way]:
    if single := _single(operation, argument):
        return [way._replace(pattern=way.pattern + single)]
    match operation, argument:
        case "BRANCH", (_, branches):
            return [longer for branch in branches for longer in _sequence(branch, [way])]
        case "AT", place if place.name == "AT_END":
            return [way._replace(pattern=way.pattern + "$")]
        case "SUBPATTERN", (_, 0, 0, body):
            return _sequence(body, [way])
        case "ASSERT_NOT", (1, body):
            return [way._replace(unless=(*way.unless, *(w.pattern for w in _sequence(body, [way]))))]
        case "MAX_REPEAT", (least, most, body):
            single = _single(body[0][0].name, body[0][1]) if len(body) == 1 else ""
            if single and (least, most) in _REPEATS:
                return [way._replace(pattern=way.pattern + single + _REPEATS[least, most])]
            if most <= 16:
                return [w for n in range(most, least - 1, -1) for w in _sequence([*body] * n, [way])]
    raise UntranslatableError(f"Lua patterns have nothing for this use of {operation}")


def _single(operation: str, argument: Any) -> str:
    """The pattern for one character, or nothing if the node stands for more."""
    match operation:
        case "LITERAL":
            return _character(argument)
        case "NOT_LITERAL":
            return f"[^{_character(argument)}]"
        case "ANY":
            return "[^\n]"
        case "IN":
            return "[" + "".join(_member(kind.name, value) for kind, value in argument) + "]"
    return ""


def _member(kind: str, value: Any) -> str:
    if kind == "NEGATE":
        return "^"
    if kind == "RANGE":
        return "".join(map(_character, range(value[0], value[1] + 1)))
    if kind == "CATEGORY" and value.name not in _CLASSES:
        raise UntranslatableError(f"Lua patterns have nothing for {value.name}")
    return _CLASSES[value.name] if kind == "CATEGORY" else _character(value)


def _character(code: int) -> str:
    character = chr(code).lower()
    return "%" + character if character in "^$()%.[]*+-?" else character
