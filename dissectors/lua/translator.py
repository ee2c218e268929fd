"""Translates the framings' Python into Lua, so that the plugin has no second copy of any rule.

It reads a function's source and follows the type of each value; a verdict becomes three Lua values. Classes,
functions and tables are known while translating, so a call of a one-line function is written inline, and a loop
over a tuple of layers is unrolled. It understands:

- assignment, `if`, `while`, `break`, `return`, and `for` over a `range`, bytes or a constant tuple;
- arithmetic, single comparisons, `and`, `or`, `not`, conditionals, and `in` or look-ups in constant tables;
- indexing, slicing and joining bytes, `len`, `min`, `max`, `any`, and `isinstance` of a verdict;
- calls of functions and methods that keep to the same, and of those in `_BUILT_IN`.

Anything else raises `UntranslatableError`, which quotes it.
"""

import ast
import builtins
import inspect
import re
from collections import ChainMap
from collections.abc import Mapping, Sequence
from functools import cache, partial
from textwrap import indent
from types import FunctionType, ModuleType
from typing import Any

from dissectors import checks, events
from dissectors.frame import Frame
from dissectors.framings import at
from dissectors.layout.fields import Option, matched
from dissectors.layout.layer import Layer
from dissectors.layout.source import FunctionSource
from dissectors.lua.patterns import lua_patterns
from dissectors.lua.syntax import UntranslatableError, literal
from dissectors.lua.values import Value, choice, constant, from_zero, operation
from dissectors.scanner import Bad, Good, More

#: Lua's keywords, and the names that the generated code has for itself.
_TAKEN = re.compile(
    "do|end|false|function|goto|local|nil|repeat|then|true|until|"
    "bit|byte|char|find|floor|frame|item|made|message|rules|sub"
)
_KINDS = {"int": int, "bool": bool, "bytes": bytes, "str": bytes, "Verdict": Good}
_NOTHING = constant("")
_VERDICTS = {Good: '"good"', Bad: '"bad"', More: '"more"'}
#: What canproof_values.lua provides: the Lua for a call, with the arguments by name, and the type of the result.
_BUILT_IN: dict[Any, tuple[str, type]] = {
    checks.sum8: ("made.sum8({data})", int),
    checks.modbus_crc: ("made.modbus_crc({data}, {running})", int),
    matched: ("(made.matched({text}, 0, {pattern}))", int),
    at.classify: ("made.classify({text})", object),
    Frame: ("frame(item, {id}, {data}, {extended}, {remote} and {remote_length}, {fd}, {brs})", object),
    events.Payload: ("{{payload = {data}, id = {id}}}", object),
    events.Command: ("{{code = {code}}}", object),
    events.ModbusMessage: ("{{address = {address}, pdu = {pdu}}}", object),
    events.AtLine: ("{{kind = {kind}, text = {text}}}", object),
}


@cache
def _functions(module: ModuleType) -> list[ast.Lambda | ast.FunctionDef]:
    nodes = ast.walk(ast.parse(inspect.getsource(module)))
    return [node for node in nodes if isinstance(node, ast.Lambda | ast.FunctionDef)]


def _definition(function: object) -> tuple[ast.Lambda | ast.FunctionDef, Mapping[str, Any]]:
    """The syntax tree of a function, and what the names in it mean."""
    if isinstance(function, FunctionSource):
        [tree] = ast.parse(function.text).body
        assert isinstance(tree, ast.FunctionDef)
        return tree, ChainMap(function.names, vars(builtins))
    if not isinstance(function, FunctionType) or (module := inspect.getmodule(function)) is None:
        raise UntranslatableError(f"{function!r} has no source")
    # Several lambdas may share a line, so take the innermost definition around the last instruction.
    last = max((line, column or 0) for line, _, column, _ in function.__code__.co_positions() if line)
    around = [
        node
        for node in _functions(module)
        if function.__code__.co_firstlineno <= node.lineno
        and (node.lineno, node.col_offset) <= last < (node.end_lineno, node.end_col_offset)
    ]
    closure = dict(inspect.getclosurevars(function).nonlocals)
    return around[-1], ChainMap(closure, function.__globals__, vars(builtins))


class Program:
    """The functions and tables of one Lua file. They are members of its table `rules`."""

    def __init__(self) -> None:
        self._members: dict[str, str] = {}

    @property
    def source(self) -> str:
        return "".join(f"rules.{name} = {text}\n" for name, text in self._members.items())

    def member(self, name: str, text: str) -> str:
        """Add a member unless it is there. One that comes out differently for another framing gets a number."""
        key, count = name.strip("_"), 1
        while self._members.setdefault(key, text) != text:
            key = f"{name.strip('_')}_{(count := count + 1)}"
        return f"rules.{key}"

    def call(self, function: object, arguments: Sequence[Value]) -> Value:
        tree, names = _definition(function)
        body = [] if isinstance(tree, ast.Lambda) else tree.body[ast.get_docstring(tree) is not None :]
        if len(arguments) != len(tree.args.args):
            raise UntranslatableError(f"a call of {function!r} must give every argument, by position")
        given = dict(zip((argument.arg for argument in tree.args.args), arguments, strict=True))
        if isinstance(tree, ast.Lambda):
            return _Function(self, names, given).value(tree.body)
        kind = _KINDS.get(ast.unparse(tree.returns).strip("'") if tree.returns else "", object)
        if kind is not Good and len(body) == 1 and isinstance(body[0], ast.Return) and body[0].value:
            return _Function(self, names, given).value(body[0].value)
        passed = {name: value for name, value in given.items() if value.source not in ("", "unit")}
        parameters = {name: Value(_local(name), value.kind) for name, value in passed.items()}
        local = _Function(self, names, given | parameters)
        lines = indent("\n".join(map(local.outer_statement, body)), "    ")
        declared = [f"    local {', '.join(local.declared)}"] if local.declared else []
        head = f"function({', '.join([*map(_local, passed), 'unit', 'item'])})"
        name = self.member(tree.name, "\n".join([head, *declared, lines, "end"]))
        sources = [value.source for value in passed.values()]
        return Value(f"{name}({', '.join([*sources, 'unit', 'item'])})", kind)

    def expression(self, text: str, names: Mapping[str, Any], variables: dict[str, Value]) -> Value:
        """Translate one expression that `layout/source.py` has written."""
        known = ChainMap(dict(names), {"min": min})
        return _Function(self, known, variables).value(ast.parse(text, mode="eval").body)


def _local(name: str) -> str:
    return f"{name}_" if _TAKEN.fullmatch(name) else name


class _Function:
    """One function's body. `names` are Python objects, and `variables` what the Lua has at run time."""

    def __init__(self, program: Program, names: Mapping[str, Any], variables: dict[str, Value]) -> None:
        self.program, self.names, self.variables = program, names, variables
        self.declared: list[str] = []

    # Statements

    def block(self, statements: Sequence[ast.stmt]) -> str:
        return indent("\n".join(map(self.statement, statements)), "    ")

    def outer_statement(self, node: ast.stmt) -> str:
        """A variable that is first set outside any block is declared there, which is quicker than beforehand."""
        before, text = len(self.declared), self.statement(node)
        if isinstance(node, ast.Assign) and text.startswith(", ".join(self.declared[before:]) + " = "):
            del self.declared[before:]
            return f"local {text}"
        return text

    def statement(self, node: ast.stmt) -> str:
        match node:
            case ast.Assign([ast.Name(name)], value):
                return self._assign([name], [self.value(value)])
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                return self._assign(list(map(ast.unparse, targets)), list(map(self.value, values)))
            case ast.Assign([ast.Tuple(targets)], ast.Subscript() as part):  # the bytes of a slice
                names = self._declare({ast.unparse(target): int for target in targets})
                return f"{names} = byte{self.value(part).source.removeprefix('sub')}"
            case ast.AugAssign(ast.Name(name) as target, operator, value):
                return self._assign([name], [self.value(ast.BinOp(target, operator, value))])
            case ast.Return(ast.IfExp(test, yes, no)):
                return self.statement(ast.If(test, [ast.Return(yes)], [ast.Return(no)]))
            case ast.Return(ast.Call(ast.Name("Good"), arguments, [])):
                return self._good(*map(self.value, arguments))
            case ast.Return(ast.expr() as value):
                return f"return {self.value(value).source}"
            case ast.If(test, body, orelse):
                head, then = f"if {self.value(test).test} then", self.block(body)
                if orelse:
                    return f"{head}\n{then}\nelse\n{self.block(orelse)}\nend"
                return f"{head}\n{then}\nend" if "\n" in then else f"{head} {then.strip()} end"
            case ast.While(test, body, []):
                return f"while {self.value(test).test} do\n{self.block(body)}\nend"
            case ast.For(ast.Name(name), items, body, []):
                return self._loop(name, items, body)
            case ast.Break():
                return "break"
        raise UntranslatableError(f"`{ast.unparse(node)}` cannot be translated")

    def _good(self, length: Value, message: Value, note: Value = _NOTHING, layer: Value = _NOTHING) -> str:
        """In Lua a good message carries its own remark, and the title of the layer that shows it."""
        remark = "false" if note.known == "" else f"{note.test} and {note.source}"
        lines = [f"local message = {message.source}", f"message.remark = {remark}"]
        lines += [f"message.layer = {literal(layer.known.title)}"] if layer.known else []
        return "\n".join([*lines, f'return "good", {length.source}, message'])

    def _declare(self, kinds: dict[str, type]) -> str:
        for name, kind in kinds.items():
            parts = [_local(name), *([f"{name}_length", f"{name}_detail"] if kind is Good else [])]
            self.declared += [] if name in self.variables else parts
            self.variables[name] = Value(", ".join(parts), kind)
        return ", ".join(self.variables[name].source for name in kinds)

    def _assign(self, names: list[str], values: list[Value]) -> str:
        targets = self._declare({name: value.kind for name, value in zip(names, values, strict=True)})
        return f"{targets} = {', '.join(value.source for value in values)}"

    def _loop(self, name: str, items: ast.expr, body: list[ast.stmt]) -> str:
        if isinstance(items, ast.Call) and ast.unparse(items.func) == "range" and len(items.args) < 3:
            first, end = ["0", *(self.value(argument).number for argument in items.args)][-2:]
            self.variables[name] = Value(_local(name))
            return f"for {_local(name)} = {first}, {end} - 1 do\n{self.block(body)}\nend"
        over = self.value(items)
        if over.kind is bytes:
            each = self._assign([name], [Value(f"byte({over.source}, {name}_at)")])
            return f"for {name}_at = 1, #{over.source} do\n    {each}\n{self.block(body)}\nend"
        if not isinstance(over.known, tuple):
            raise UntranslatableError(f"a loop over `{ast.unparse(items)}` cannot be translated")
        turns = []
        for item in over.known:
            self.variables[name] = constant(item)
            turns.append(self.block(body))
        return "\n".join(["repeat", *turns, "until true"])  # which gives `break` something to leave

    # Expressions

    def value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value):
                return constant(value)
            case ast.UnaryOp(ast.USub(), ast.Constant(int(number))):
                return constant(-number)
            case ast.Name(name) if name in self.variables:
                return self.variables[name]
            case ast.Name(name) if name in self.names:
                return constant(self.names[name])
            case ast.Tuple(items) if None not in (known := tuple(self.value(item).known for item in items)):
                return constant(known)
            case ast.Attribute(owner, name) if found := self._attribute(self.value(owner), name):
                return found
            case ast.IfExp(test, yes, no):
                return choice(self.value(test), self.value(yes), self.value(no))
            case ast.BoolOp(operator, [first, *others]):
                left, either = self.value(first), isinstance(operator, ast.Or)
                for right in map(self.value, others):
                    if bool in (left.kind, right.kind):
                        left = Value(f"({left.test} {'or' if either else 'and'} {right.test})", bool)
                    else:
                        left = choice(left, left, right) if either else choice(left, right, left)
                return left
            case ast.UnaryOp(ast.Not(), operand):
                return Value(f"(not {self.value(operand).test})", bool)
            case ast.Compare(first, [ast.In() | ast.NotIn() as operator], [second]):
                member = self._contains(second, self.value(first))
                return Value(member if isinstance(operator, ast.In) else f"(not {member})", bool)
            case ast.BinOp(first, sign, second) | ast.Compare(first, [sign], [second]):
                if found := operation(self._single(first), type(sign), self._single(second)):
                    return found
            case ast.Subscript(data, ast.Slice(lower, upper, None)):
                start, stop = (
                    self.value(lower or ast.Constant(0)),
                    self.value(upper) if upper else Value("-1"),
                )
                last = stop.known - 1 if isinstance(stop.known, int) and stop.known < 0 else stop.number
                return Value(f"sub({self.value(data).source}, {start.next}, {last})", bytes)
            case ast.Subscript(owner, key):
                return self._look_up(owner, self.value(key))
            case ast.Call() if found := self._call(node):
                return found
        raise UntranslatableError(f"`{ast.unparse(node)}` cannot be translated")

    def _single(self, node: ast.expr) -> Value:
        """Of a verdict, only the word for its kind."""
        value = self.value(node)
        return Value(value.source.split(",")[0], bytes) if value.kind is Good else value

    def _attribute(self, owner: Value, name: str) -> Value | None:
        if owner.kind is Good:
            _, length, detail = owner.source.split(", ")
            parts = {"length": Value(length), "cause": Value(detail, bytes), "value": Value(detail, object)}
            return Value(f'({detail}.remark or "")', bytes) if name == "note" else parts.get(name)
        if owner.known is None:
            return Value(f"{owner.source}.kind", bytes) if name == "kind" else None
        if name in ("read", "flaw") and issubclass(owner.known, Layer):
            return constant(owner.known.reader(name, prefetch=True))
        found = getattr(owner.known, name, None)
        if isinstance(found, Option):
            return Value(f"unit.{name}", type(found.default))
        if isinstance(found, property):
            return self.program.call(found.fget, [owner])
        bound = owner.source == "unit" and isinstance(found, FunctionType)
        return None if found is None else constant(partial(found, owner) if bound else found)

    def _table(self, node: ast.expr, entries: Mapping[Any, object]) -> str:
        name = node.id if isinstance(node, ast.Name) else "choices"
        return self.program.member(name, literal(entries))

    def _contains(self, container: ast.expr, item: Value) -> str:
        members = self.value(container).known
        if members is None:
            raise UntranslatableError(f"`{ast.unparse(container)}` is not a constant table")
        if len(members) <= 4:
            return "(" + " or ".join(f"{item.number} == {literal(member)}" for member in members) + ")"
        table = members if isinstance(members, Mapping) else dict.fromkeys(members, True)
        return f"(rawget({self._table(container, from_zero(table))}, {item.number}) ~= nil)"

    def _look_up(self, node: ast.expr, key: Value) -> Value:
        owner = self.value(node)
        if isinstance(owner.known, tuple) and key.known is not None:
            return constant(owner.known[key.known])
        if owner.kind is bytes:
            return Value(f"byte({owner.source}, {key.next})")
        if owner.known is None:  # a tuple out of a table
            return Value(f"{owner.source}[{key.number}]")
        table = from_zero(owner.known)
        kind = constant(next(iter(table.values()))).kind
        # Not table[key], which Lua 5.4.4 miscompiles when the key has a comparison in it.
        return Value(f"rawget({self._table(node, table)}, {key.number})", kind)

    def _call(self, node: ast.Call) -> Value | None:
        match node.func, node.args:
            case ast.Attribute(text, "decode"), []:
                return self.value(text)
            case ast.Attribute(table, "get"), [key, default]:
                entry = self._look_up(table, self.value(key))
                return Value(f"({entry.source} or {self.value(default).number})")
            case ast.Attribute(ast.Name("int"), "from_bytes"), [text, ast.Constant(str(order))]:
                return Value(f"made.{order}_endian({self.value(text).source})")
            case ast.Attribute(number, "to_bytes"), []:
                return Value(f"char({self.value(number).number})", bytes)
            case ast.Name("bytes"), [ast.List(items)]:
                return Value(f"char({', '.join(self.value(item).number for item in items)})", bytes)
            case ast.Name("isinstance"), [verdict, kind] if self.value(kind).known in _VERDICTS:
                return Value(f"({self._single(verdict).source} == {_VERDICTS[self.value(kind).known]})", bool)
        function: Any = self.value(node.func).known
        arguments = list(map(self.value, node.args))
        if function in (min, max) and len(arguments) == 2:  # by a comparison, which is quicker than a call
            a, b = (argument.number for argument in arguments)
            return Value(f"({a} {'<' if function is min else '>'} {b} and {a} or {b})")
        if function is len:
            known = arguments[0].known
            return Value(f"#{arguments[0].source}") if known is None else constant(len(known))
        if function is any:
            return Value(f'({arguments[0].test} and find({arguments[0].source}, "[^\\0]") ~= nil)', bool)
        if function in (Bad, More):
            return Value(", ".join([_VERDICTS[function], *(argument.source for argument in arguments)]), Good)
        if function in _BUILT_IN:
            return self._built_in(function, arguments, node.keywords)
        if isinstance(function, partial):  # a method
            return self.program.call(function.func, [*function.args, *arguments])
        return (
            self.program.call(function, arguments)
            if isinstance(function, FunctionType | FunctionSource)
            else None
        )

    def _built_in(self, function: Any, arguments: list[Value], keywords: list[ast.keyword]) -> Value:
        signature, (template, kind) = inspect.signature(function), _BUILT_IN[function]
        values = {name: constant(parameter.default) for name, parameter in signature.parameters.items()}
        values |= signature.bind(*arguments, **{k.arg or "": self.value(k.value) for k in keywords}).arguments
        texts = {name: value.source for name, value in values.items()}
        if function is matched:
            texts["pattern"] = self.program.member("pattern", literal(lua_patterns(values["pattern"].known)))
        elif function is Frame:
            texts |= {name: values[name].test for name in ("extended", "remote", "fd", "brs")}
        return Value(template.format(**texts), kind)
