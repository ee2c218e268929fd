"""Lua expressions that remember their Python type, and Python's operators on them.

Lua needs the type spelled out: there 0 and an empty string are true, `true` is no number, and offsets count from 1.
"""

import ast
from collections.abc import Mapping
from enum import Enum
from typing import Any, NamedTuple

from dissectors.lua.syntax import literal

_ARITHMETIC: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Mod: "%"}
_EQUALITY: dict[type, str] = {ast.Eq: "==", ast.NotEq: "~=", ast.Is: "==", ast.IsNot: "~="}
_COMPARISONS = _EQUALITY | {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_BITWISE: dict[type, str] = {ast.BitAnd: "band", ast.BitOr: "bor", ast.BitXor: "bxor", ast.LShift: "lshift"}


class Value(NamedTuple):
    """Lua source and its type: `int`, `bool`, `bytes` for any text, `Good` for any verdict, or else `object`."""

    source: str
    kind: type = int
    #: The Python object, where it is known while translating.
    known: Any = None

    @property
    def number(self) -> str:
        return f"({self.source} and 1 or 0)" if self.kind is bool else self.source

    @property
    def next(self) -> str:
        """An offset as Lua counts it. From the end, both count alike."""
        return str(self.known + (self.known >= 0)) if isinstance(self.known, int) else f"{self.source} + 1"

    @property
    def test(self) -> str:
        false = {int: "0", bytes: '""'}.get(self.kind)
        return f"({self.source} ~= {false})" if false else self.source


def constant(value: Any) -> Value:
    if isinstance(value, Enum):
        value = value.value if isinstance(value, str) else value.name.lower()
    kind = {int: int, bool: bool, bytes: bytes, str: bytes, type(None): object}.get(type(value))
    return Value(literal(value), kind, value) if kind else Value("", object, value)


def unit_of(framing: type) -> Value:
    """A framing's `self`. In Lua it is the table of the unit's options."""
    return Value("unit", object, framing)


def choice(test: Value, yes: Value, no: Value) -> Value:
    if yes.kind is no.kind is bool:
        return Value(f"({test.test} and {yes.source} or not {test.test} and {no.source})", bool)
    if yes.source == "nil":
        return Value(f"(not {test.test} and {no.number} or nil)", no.kind)
    return Value(f"({test.test} and {yes.number} or {no.number})", int if yes.kind is bool else yes.kind)


def operation(left: Value, operator: type, right: Value) -> Value | None:
    """None for an operator that has no translation."""
    a, b, fixed = left.number, right.number, right.known if isinstance(right.known, int) else 0
    if operator in _COMPARISONS:
        return Value(f"({a} {_COMPARISONS[operator]} {b})", bool)
    if left.kind is bytes:
        return Value(f"({a} .. {b})", bytes) if operator is ast.Add else None
    if operator is ast.BitAnd and fixed and (above := fixed + (fixed & -fixed)).bit_count() == 1:
        # A run of bits, by arithmetic: that is quicker than a call, and Wireshark's `bit` gives signed results.
        return Value(f"({a} % {above})" if fixed & 1 else f"({a} % {above} - {a} % {fixed & -fixed})")
    if operator is ast.FloorDiv or (operator is ast.RShift and fixed):
        return Value(f"floor({a} / {b if operator is ast.FloorDiv else 1 << fixed})")
    if operator in _BITWISE:
        return Value(f"bit.{_BITWISE[operator]}({a}, {b})")
    return Value(f"({a} {_ARITHMETIC[operator]} {b})") if operator in _ARITHMETIC else None


def from_zero(table: Any) -> Any:
    """Tuples become tables that count from 0, as Python's do."""
    if isinstance(table, tuple | list):
        table = dict(enumerate(table))
    return {key: from_zero(value) for key, value in table.items()} if isinstance(table, Mapping) else table
