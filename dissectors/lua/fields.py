"""Turns the fields of a Scapy layer into Wireshark field declarations and the Lua that shows them.

The generated function walks a frame that the runtime has already found and checked; canproof_fields.lua describes
its arguments. It calls Wireshark directly, as a helper between the two costs a twentieth of the plugin's speed.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from scapy import fields as scapy
from scapy.packet import Packet

from dissectors.layers.at import TextField
from dissectors.layers.fields import RestField, SizedIdField
from dissectors.lua.expressions import Expression, translate
from dissectors.lua.patterns import lua_patterns
from dissectors.lua.syntax import UntranslatableError, literal, quoted

#: Class attributes of layers that stand for a unit's settings, and the settings' names.
SETTINGS = {
    "with_info": "with_info",
    "with_id": "with_id",
    "extended_unit": "extended",
    "id_offset": "id_offset",
    "id_length": "id_length",
}
_ACRONYMS = re.compile(r"\b(?:dlc|crc|edl|brs|sjw|bs\d|id(?=s?\b))", re.IGNORECASE)


@dataclass
class Protocol:
    """The filter fields and constant tables that the layers of one Wireshark protocol need."""

    name: str
    declarations: dict[str, str] = field(default_factory=dict)
    tables: dict[str, str] = field(default_factory=dict)
    _families: dict[str, str] = field(default_factory=dict)

    def declare(self, name: str, kind: str, *details: str) -> str:
        """The Lua for a filter field, declared on first use."""
        family = kind.rstrip("0123456789")
        if self._families.setdefault(name, family) != family:
            raise UntranslatableError(f"another layer has {self.name}.{name} with another type")
        label = _ACRONYMS.sub(lambda found: found[0].upper(), name.replace("_", " ").capitalize())
        arguments = ", ".join([quoted(kind), quoted(f"{self.name}.{name}"), quoted(label), *details])
        declaration = f"declare({arguments})"
        key = name
        while self.declarations.setdefault(quoted(key), declaration) != declaration:
            key += "'"  # the same filter name in another width
        return f"f[{quoted(key)}]"


def layer_body(layer: type[Packet], protocol: Protocol) -> list[str]:
    """The statements of the function that shows `layer`."""
    first = _Body(layer, protocol, wanted=set())
    first.statements()  # finds out which values later fields depend on
    lines = _Body(layer, protocol, wanted=first.wanted).statements()
    counts = any(line.lstrip().startswith("count = ") for line in lines)
    return [f"local at, size{', count' * counts} = 0, #raw", *lines, "return at"]


def _unwrapped(definition: Any) -> tuple[Any, Any]:
    """The field without its condition, and the condition if it has one."""
    while isinstance(definition, scapy.Emph):
        definition = definition.fld
    if isinstance(definition, scapy.ConditionalField):
        return definition.fld, definition.cond
    return definition, None


def _is_bits(definition: Any) -> bool:
    return isinstance(definition, scapy._BitField)


def _fixed_bits(definition: Any) -> int:
    """The size of a number that is always there; 0 for any other field."""
    if _is_bits(definition):
        return int(definition.size)
    plain = isinstance(definition, scapy.Field) and not isinstance(
        definition, scapy._StrField | scapy.FieldListField | SizedIdField
    )
    if not plain or definition.fmt[1:] not in "BHIQbhiq":
        return 0
    return 24 if re.search("Three|3Bytes", type(definition).__name__) else int(definition.sz) * 8


def _indented(lines: list[str]) -> list[str]:
    return ["    " + line for line in lines]


def _step(count: str, add: str, *fields: str) -> list[str]:
    """Shows the next `count` bytes as `fields`, if there are any and the frame has them, and moves past them."""
    start = [] if count.isdigit() else [f"count = {count}"]
    test, count = ("count > 0 and ", "count") if start else ("", count)
    here = f"range(tvb, origin + at, {count})"
    shown = [f"{add}(item, {fields[0]}, {here})"]
    if len(fields) > 1:
        shown = [f"local here = {here}", *(f"{add}(item, {name}, here)" for name in fields)]
    return [*start, f"if {test}at + {count} <= size then", *_indented([*shown, f"at = at + {count}"]), "end"]


def _peek(count: str, little: bool = False) -> str:
    return "(byte(raw, at + 1) or 0)" if count == "1" else f"peek(raw, at, {count}, {literal(little)})"


class _Body:
    def __init__(self, layer: type[Packet], protocol: Protocol, wanted: set[str]) -> None:
        self.layer = layer
        self.protocol = protocol
        self.wanted = wanted
        self.known: set[str] = set()
        self._branching = False

    def attribute(self, name: str) -> Expression:
        if name in self.known:
            self.wanted.add(name)
            return Expression(f"the_{name}")
        value = getattr(self.layer, name, None)
        if not isinstance(value, int) or any(name == f.name for f in self.layer.fields_desc):
            raise UntranslatableError(f"`{name}` is neither an earlier field nor a class attribute")
        source = f"unit.{SETTINGS[name]}" if name in SETTINGS else literal(value)
        return Expression(source, isinstance(value, bool))

    def length(self, name: str) -> Expression:
        """For bytes, text and lists, the variable holds the length."""
        return Expression("(size - at)") if name == "original" else self.attribute(name)

    def table(self, name: str, entries: Mapping[int, object]) -> str:
        self.protocol.tables[name] = literal(entries, " " * 8)
        return name

    def statements(self) -> list[str]:
        lines: list[str] = []
        for run, condition, later in self._runs():
            # A value that is set inside a branch is declared before it.
            self._branching = bool(condition) or isinstance(run[0], scapy.MultipleTypeField)
            lines += [f"local the_{d.name} = 0" for d in run if self._branching and d.name in self.wanted]
            try:
                test = condition and translate(condition, self).test
                shown = self._bits(run) if _is_bits(run[0]) else self._field(run[0], later)
            except UntranslatableError as error:
                raise UntranslatableError(f"{self.layer.__name__}.{run[0].name}: {error}") from None
            self.known.update(definition.name for definition in run)
            lines += [f"if {test} then", *_indented(shown), "end"] if test else shown
        return lines

    def _runs(self) -> Iterator[tuple[list[Any], Any, int]]:
        """Fields that share bytes, their condition, and how many bytes of numbers must still follow."""
        run: list[Any] = []
        for index, wrapped in enumerate(self.layer.fields_desc):
            definition, condition = _unwrapped(wrapped)
            run.append(definition)
            if sum(map(_fixed_bits, run)) % 8 == 0:
                yield run, condition, sum(map(_fixed_bits, self.layer.fields_desc[index + 1 :])) // 8
                run = []
        if run:
            raise UntranslatableError(f"{self.layer.__name__} ends in the middle of a byte")

    def _keep(self, name: str, value: str) -> list[str]:
        return [f"{'' if self._branching else 'local '}the_{name} = {value}"] if name in self.wanted else []

    def _integer(self, definition: Any, bits: int, mask: int = 0) -> str:
        signed = not _is_bits(definition) and definition.fmt[-1].islower()
        hexadecimal = isinstance(definition, scapy.FlagsField) or any(
            kind.__name__.startswith("X") for kind in type(definition).__mro__
        )
        details = ["base.HEX" if hexadecimal and not signed else "base.DEC"]
        names = getattr(definition, "i2s", None)
        if names or mask:
            details.append(literal({k: str(v) for k, v in names.items()} if names else None, " " * 12))
        if mask:
            details.append(f"0x{mask:0{bits // 4}X}")
        return self.protocol.declare(definition.name, f"{'int' if signed else 'uint'}{bits}", *details)

    def _bits(self, run: list[Any]) -> list[str]:
        total = left = sum(definition.size for definition in run)
        if total > 32 or any(not _is_bits(definition) or definition.rev for definition in run):
            raise UntranslatableError("bit fields must be big-endian and end on a byte within 32 bits")
        lines, declared, count = [], [], str(total // 8)
        for definition in run:
            left -= definition.size
            values = 1 << definition.size
            declared.append(self._integer(definition, total, values - 1 << left))
            shifted = f"floor({_peek(count)} / {1 << left})" if left else _peek(count)
            lines += self._keep(definition.name, f"{shifted} % {values}")
        return [*lines, *_step(count, "add", *declared)]

    def _number(self, definition: Any, size: str, bits: int) -> list[str]:
        little = definition.fmt[0] == "<" or type(definition).__name__.lstrip("X").startswith("LE")
        shown = _step(size, "add_le" if little else "add", self._integer(definition, bits))
        return [*self._keep(definition.name, _peek(size, little)), *shown]

    def _span(self, name: str, kind: str, size: str) -> list[str]:
        shown = _step(size, "add", self.protocol.declare(name, kind))
        return [*shown, *self._keep(name, "count > 0 and count or 0")]

    def _field(self, definition: Any, later: int) -> list[str]:
        name, rest = definition.name, f"size - at - {later}" if later else "size - at"
        if bits := _fixed_bits(definition):
            return self._number(definition, str(bits // 8), bits)
        if isinstance(definition, SizedIdField):
            return self._number(definition, translate(definition.size_from, self).number, 32)
        if isinstance(definition, scapy.MultipleTypeField):
            lines = []
            for index, (choice, condition) in enumerate(definition.flds):
                if not callable(condition):
                    raise UntranslatableError("each choice needs one function of the packet")
                lines.append(f"{'elseif' if index else 'if'} {translate(condition, self).test} then")
                lines += _indented(self._field(choice, later))
            return [*lines, "else", *_indented(self._field(definition.dflt, later)), "end"]
        if isinstance(definition, scapy.FieldListField) and definition.count_from:
            item = definition.field.copy()
            item.name = name
            count = translate(definition.count_from, self).number
            each = _Body(self.layer, self.protocol, wanted=set())._field(item, later)
            return [*self._keep(name, count), f"for _ = 1, {count} do", *_indented(each), "end"]
        if isinstance(definition, TextField):
            size = f"matched(raw, at, {literal(lua_patterns(definition.pattern), ' ' * 12)})"
            if definition.when:
                size = f"{translate(definition.when, self).test} and {size} or 0"
            return self._span(name, "string", size)
        if isinstance(definition, RestField) or type(definition) in (scapy.StrField, scapy.XStrField):
            return self._span(name, "bytes", rest)
        if isinstance(definition, scapy.StrLenField | scapy.StrFixedLenField) and definition.length_from:
            size = translate(definition.length_from, self).number
            return self._span(name, "bytes", f"min({size}, {rest})")
        raise UntranslatableError(f"the generator does not know {type(definition).__name__}")
