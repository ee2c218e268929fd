"""Turns the fields of a layer into Wireshark field declarations and the Lua that shows them.

The generated function walks a message that has already been found and checked; canproof_fields.lua describes its
arguments. It calls Wireshark directly, as a helper between the two costs a twentieth of the plugin's speed.
"""

import re
from dataclasses import dataclass, field

from dissectors.layout.fields import Field, Number, Numbers, Packed, Padded, TextPart, parameters
from dissectors.layout.layer import Layer
from dissectors.layout.source import FunctionSource
from dissectors.lua.patterns import lua_patterns
from dissectors.lua.syntax import UntranslatableError, literal, quoted
from dissectors.lua.translator import Program
from dissectors.lua.values import Value, unit_of

_ACRONYMS = re.compile(r"\b(?:dlc|crc|edl|brs|sjw|bs\d|id(?=s?\b))", re.IGNORECASE)


@dataclass
class Protocol:
    """The filter fields that the layers of one Wireshark protocol need."""

    name: str
    declarations: dict[str, str] = field(default_factory=dict)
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

    def number(self, number: Number, size: int, mask: int = 0) -> str:
        details = ["base.HEX" if number.hex else "base.DEC"]
        if number.names or mask:
            details.append(literal(number.names, " " * 12))
        if mask:
            details.append(f"0x{mask:0{size * 2}X}")
        return self.declare(number.name, f"uint{8 * size if size <= 4 else 64}", *details)


class Display:
    """The statements of the function that shows `layer`. `at` is the offset of the next field in `raw`."""

    def __init__(self, layer: type[Layer], framing: type, protocol: Protocol, program: Program) -> None:
        self._protocol, self._program, self._source = protocol, program, FunctionSource("show()")
        self._variables = {"unit": unit_of(framing)}
        fields = layer.own_fields()
        rules = [rule for f in fields for rule in (f.size, f.when, getattr(f, "used", None))]
        self._wanted = {name for rule in rules for name in parameters(rule)}
        self.lines = ["local at, count = 0"]
        for index, each in enumerate(fields):
            later = sum(f.fixed_size or 0 for f in fields[index + 1 :])
            self._variables["the_rest"] = Value(f"(#raw - at - {later})")
            try:
                self._field(each)
            except UntranslatableError as error:
                raise UntranslatableError(f"{layer.__name__}.{each.name}: {error}") from None

    def _lua(self, expression: str) -> Value:
        return self._program.expression(expression, self._source.names, self._variables)

    def _keep(self, name: str, value: Value) -> None:
        if name in self._wanted:
            self.lines.append(f"local the_{name} = {value.source}")
            self._variables[f"the_{name}"] = Value(f"the_{name}", value.kind)

    def _show(self, count: str, *fields: str, add: str = "add") -> None:
        """Show the next `count` bytes, if there are any, as each of `fields`, and move past them."""
        here = f"range(tvb, origin + at, {count})"
        shown = [f"{add}(item, {name}, {'here' if len(fields) > 1 else here})" for name in fields]
        lines = [*([f"local here = {here}"] if len(fields) > 1 else []), *shown, f"at = at + {count}"]
        self.lines += (
            lines if count.isdigit() else [f"if {count} > 0 then", *(f"    {x}" for x in lines), "end"]
        )

    def _count(self, field: Field) -> str:
        """The size of a field, in a variable if it is not fixed."""
        if isinstance(field, Padded):
            count = self._lua(f"min({self._source.amount(field.used)}, {field.size})").number
        elif field.fixed_size is not None:
            return str(field.fixed_size)
        elif isinstance(field, TextPart):
            count = f"made.matched(raw, at, {literal(lua_patterns(field.pattern), ' ' * 12)})"
            count = (
                f"{self._lua(self._source.amount(field.when)).test} and {count} or 0" if field.when else count
            )
        else:
            size = self._source.size(field)
            count = self._lua(f"min({size}, the_rest)" if getattr(field, "optional", False) else size).number
        self.lines.append(f"count = {count}")
        return "count"

    def _field(self, field: Field) -> None:
        protocol, count = self._protocol, self._count(field)
        text = f"sub(raw, at + 1, at + {count})"
        number = Value("byte(raw, at + 1)" if count == "1" else f"made.{field.order}_endian({text})")
        add = "add_le" if field.order == "little" else "add"
        if isinstance(field, Packed):
            if self._wanted & {part.name for part in field.parts}:
                self._wanted.add(field.name)
            self._keep(field.name, number)
            for part in field.shifts:
                if part.name in self._wanted:
                    self._keep(part.name, self._lua(self._source.bits(field, part)))
            size = sum(part.bits for part in field.shifts) // 8
            self._show(
                count, *(protocol.number(p, size, (1 << p.bits) - 1 << n) for p, n in field.shifts.items())
            )
        elif isinstance(field, Number):
            self._keep(field.name, number)
            *others, last = ((width, protocol.number(field, width)) for width in field.widths)
            self._show(
                count, "".join(f"count == {width} and {f} or " for width, f in others) + last[1], add=add
            )
        elif isinstance(field, Numbers):
            self.lines.append(f"for _ = 1, {count} / {field.item.size} do")
            first = len(self.lines)
            self._field(field.item)
            self.lines[first:] = [*(f"    {line}" for line in self.lines[first:]), "end"]
        else:
            self._keep(field.name, Value(text, bytes))
            self._show(
                count, protocol.declare(field.name, "string" if isinstance(field, TextPart) else "bytes")
            )
            if isinstance(field, Padded):
                self.lines.append(f"count = {field.size} - count")
                self._show(count, protocol.declare("filler", "bytes"))
