"""Translates the functions in field definitions (`length_from`, conditions) into Lua expressions.

It reads their source, so a layer is written as any Scapy layer is. Arithmetic, comparisons, conditionals,
`min`, `max`, `len`, look-ups in constant tables and calls of functions made of the same are understood.
"""

import ast
import inspect
from collections.abc import Callable, Mapping
from functools import cache
from types import FunctionType, ModuleType
from typing import Any, NamedTuple, Protocol

from dissectors.lua.syntax import UntranslatableError, literal

_COMPARISONS = {ast.Eq: "==", ast.NotEq: "~=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_ARITHMETIC = {
    ast.Add: "({} + {})",
    ast.Sub: "({} - {})",
    ast.Mult: "({} * {})",
    ast.Mod: "({} % {})",
    ast.FloorDiv: "floor({} / {})",
    ast.BitAnd: "bit.band({}, {})",
    ast.BitOr: "bit.bor({}, {})",
    ast.LShift: "bit.lshift({}, {})",
    ast.RShift: "bit.rshift({}, {})",
}


class Expression(NamedTuple):
    """Lua source. In Lua 0 is true and `true` is no number, so the type is kept beside it."""

    source: str
    boolean: bool = False

    @property
    def number(self) -> str:
        return f"({self.source} and 1 or 0)" if self.boolean else self.source

    @property
    def test(self) -> str:
        return self.source if self.boolean else f"({self.source} ~= 0)"


class Scope(Protocol):
    """What the generated code knows where the expression stands."""

    def attribute(self, name: str) -> Expression: ...

    def length(self, name: str) -> Expression: ...

    def table(self, name: str, entries: Mapping[int, object]) -> str: ...


def translate(function: Callable[[Any], object], scope: Scope) -> Expression:
    """`function` takes the packet."""
    try:
        constant = function(None)
    except AttributeError:  # it looks at the packet
        return _Translator(function, [_PACKET], scope).result()
    return Expression(literal(constant), isinstance(constant, bool))


_PACKET = Expression("packet")


@cache
def _functions(module: ModuleType) -> list[ast.Lambda | ast.FunctionDef]:
    nodes = ast.walk(ast.parse(inspect.getsource(module)))
    return [node for node in nodes if isinstance(node, ast.Lambda | ast.FunctionDef)]


def _definition(function: Callable[..., object]) -> ast.Lambda | ast.FunctionDef:
    """The innermost definition around the function's last instruction that has a place in the source."""
    module = inspect.getmodule(function)
    if not isinstance(function, FunctionType) or module is None:
        raise UntranslatableError(f"{function!r} has no source")
    code = function.__code__
    place = max((line, column or 0) for line, _, column, _ in code.co_positions() if line)
    around = [
        node
        for node in _functions(module)
        if node.lineno == code.co_firstlineno
        and (node.lineno, node.col_offset) <= place < (node.end_lineno, node.end_col_offset)
    ]
    if not around:
        raise UntranslatableError(f"the source of {function.__qualname__} was not found")
    return around[-1]


class _Translator:
    def __init__(self, function: Callable[..., object], arguments: list[Expression], scope: Scope) -> None:
        self.definition = _definition(function)
        self.scope = scope
        names = [argument.arg for argument in self.definition.args.args]
        self.locals = dict(zip(names, arguments, strict=False))
        seen = inspect.getclosurevars(function)
        defaults = {name: p.default for name, p in inspect.signature(function).parameters.items()}
        self.constants = {**seen.builtins, **seen.globals, **seen.nonlocals, **defaults}

    def result(self) -> Expression:
        if isinstance(self.definition, ast.Lambda):
            return self.visit(self.definition.body)
        for statement in self.definition.body:
            match statement:
                case ast.Expr(ast.Constant()):  # the docstring
                    pass
                case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(
                    ast.Name(name), _, ast.expr() as value
                ):
                    self.locals[name] = self.visit(value)
                case ast.Return(ast.expr() as value):
                    return self.visit(value)
                case _:
                    break
        raise UntranslatableError(f"{self.definition.name}() must be assignments and then one return")

    def visit(self, node: ast.expr) -> Expression:
        match node:
            case ast.Constant(int(value)):
                return Expression(literal(value), isinstance(value, bool))
            case ast.Name(name) if name in self.locals:
                return self.locals[name]
            case ast.Name(name) if isinstance(self.constants.get(name), int):
                return self.visit(ast.Constant(self.constants[name]))
            case ast.Attribute(owner, name) if self.visit(owner) is _PACKET:
                return self.scope.attribute(name)
            case ast.IfExp(test, body, orelse):
                return self._choice(self.visit(test), self.visit(body), self.visit(orelse))
            case ast.BoolOp(operator, [first, *others]):
                left = self.visit(first)
                for right in map(self.visit, others):
                    pair = (left, right) if isinstance(operator, ast.Or) else (right, left)
                    left = self._choice(left, *pair)
                return left
            case ast.UnaryOp(ast.Not(), operand):
                return Expression(f"(not {self.visit(operand).test})", True)
            case ast.BinOp(first, operator, second) if type(operator) in _ARITHMETIC:
                operands = self.visit(first).number, self.visit(second).number
                return Expression(_ARITHMETIC[type(operator)].format(*operands))
            case ast.Compare(first, [ast.In()], [ast.Tuple(items) | ast.List(items) | ast.Set(items)]):
                tests = (f"{self.visit(first).number} == {self.visit(item).number}" for item in items)
                return Expression(f"({' or '.join(tests)})", True)
            case ast.Compare(first, [comparison], [second]) if type(comparison) in _COMPARISONS:
                sign = _COMPARISONS[type(comparison)]
                return Expression(f"({self.visit(first).number} {sign} {self.visit(second).number})", True)
            case ast.Subscript(ast.Name(name), key):
                return Expression(self._lookup(name, key))
            case ast.Call(ast.Attribute(ast.Name(name), "get"), [key, default], []):
                return Expression(f"({self._lookup(name, key)} or {self.visit(default).number})")
            case ast.Call(ast.Name("len"), [ast.Attribute(owner, name)], []) if self.visit(owner) is _PACKET:
                return self.scope.length(name)
            case ast.Call(ast.Name("min" | "max" as name), arguments, []):
                function = "min" if name == "min" else "math.max"  # the first is a local, for speed
                return Expression(f"{function}({', '.join(self.visit(a).number for a in arguments)})")
            case ast.Call(ast.Name(name), arguments, []) if name in self.constants:
                values = [self.visit(argument) for argument in arguments]
                return _Translator(self.constants[name], values, self.scope).result()
        raise UntranslatableError(f"`{ast.unparse(node)}` cannot be translated")

    @staticmethod
    def _choice(test: Expression, yes: Expression, no: Expression) -> Expression:
        source = f"({test.test} and {yes.number} or {no.number})"  # safe, as every number is true in Lua
        return Expression(source)

    def _lookup(self, name: str, key: ast.expr) -> str:
        table = self.constants.get(name)
        if not isinstance(table, Mapping | tuple | list):
            raise UntranslatableError(f"{name} is not a constant table")
        entries = table if isinstance(table, Mapping) else dict(enumerate(table))
        # Not table[key], which Lua 5.4.4 miscompiles when the key has a comparison in it.
        return f"rawget({self.scope.table(name, entries)}, {self.visit(key).number})"
