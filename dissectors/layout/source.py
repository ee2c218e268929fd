"""Writes the Python source of the functions that read and build a layer's messages.

Walking a layout for every message would be slow, so it is walked once, and each entry adds a line or two to a
function. `print(Standard.reader().text)` shows one. The plugin's readers are the same text, translated to Lua.

A reader is lazy about bytes and eager about sizes. It asks for bytes only when a check or a size needs them, so
garbage is refused at its first wrong byte. It works out each size as soon as it can, so that a bad or unfinished
message is reported with the length that it claims.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from dissectors.checks import sum8
from dissectors.events import Cause
from dissectors.layout.fields import (
    Amount,
    CheckCode,
    End,
    Entry,
    Field,
    Filler,
    Number,
    Numbers,
    Option,
    Packed,
    Padded,
    Remark,
    Require,
    Rule,
    Start,
    parameters,
)
from dissectors.scanner import Bad, Good, More

#: How many of a message's first bytes a reader for Lua takes in one call, since calls are what costs time there.
_PREFETCH = 24
#: A field with one of these names carries that attribute of a `Frame`.
FRAME_FIELDS = {"identifier": "id", "edl": "fd"} | {
    name: name for name in ("data", "extended", "remote", "brs")
}


class FunctionSource:
    """The text of one function, and the objects that it names."""

    def __init__(self, signature: str) -> None:
        self.lines = [f"def {signature}:"]
        self.names: dict[str, Any] = {kind.__name__: kind for kind in (Good, Bad, More, Cause)}

    @property
    def text(self) -> str:
        return "\n    ".join(self.lines)

    def compiled(self) -> Any:
        defined: dict[str, Any] = {}
        exec(self.text, self.names, defined)
        return defined.popitem()[1]

    def name(self, value: object) -> str:
        self.names[name := f"given_{len(self.names)}"] = value
        return name

    def amount(self, amount: Amount) -> str:
        if not callable(amount):
            return f"unit.{amount.name}" if isinstance(amount, Option) else repr(amount)
        arguments = [name if name == "unit" else self.variable(f"the_{name}") for name in parameters(amount)]
        return f"{self.name(amount)}({', '.join(arguments)})"

    def variable(self, name: str) -> str:
        return name

    def bits(self, packed: Any, part: Number) -> str:
        """The expression for one number of a `Packed` field."""
        shift = packed.shifts[part]
        low_bits = f"({self.variable(f'the_{packed.name}')} & {(1 << part.bits + shift) - 1})"
        if part.bits == 1:
            return f"{low_bits} >= {1 << shift}"
        return f"{low_bits} >> {shift}" if shift else low_bits

    def size(self, field: Field) -> str:
        size = self.amount(field.size)
        return f"({size} if {self.amount(field.when)} else 0)" if field.when else size


def _plus(base: str, offset: int) -> str:
    return f"{base} + {offset}" if offset else base


class ReaderSource(FunctionSource):
    """`read(data, at, end, unit)` gives the verdict on the bytes from `at` up to at most `end`.

    With no `value` rule it builds nothing, and returns the cause or remark, or else an empty string.
    """

    def __init__(
        self, layer: type, layout: Sequence[Entry], value: Rule | None, prefetch: bool = False
    ) -> None:
        name, kind = ("read", "Verdict") if value else ("flaw", "str")
        super().__init__(f"{name}_{layer.__name__}(data, at, end, unit) -> {kind!r}")
        self._layer, self._value, self._prefetch = layer, value, prefetch
        self._fields = [entry for entry in layout if isinstance(entry, Field)]
        #: The fields whose size is in a variable, and those that have been passed but may not have arrived.
        self._sized: list[Field] = []
        self._awaited: list[tuple[Field, str, int]] = []
        #: The names that rules can have by now, and for each variable that is not set yet, how to get its value.
        self._known = {"unit"}
        self._unset: dict[str, Callable[[], str]] = {}
        # A place in the message is a variable and an offset from it.
        self._place, self._arrived, self._fetched, self._note = ("at", 0), ("at", 1), 0, "''"
        for entry in layout:
            if isinstance(entry, Field):
                self._pass(entry)
            else:
                self._check(entry)
        self._arrive()
        if self._value:
            self._unset["the_raw"] = lambda: f"data[at : {_plus(*self._place)}]"
            found = f"{self.amount(self._value)}, {self._note}, {self.name(self._layer)}"
            self.lines.append(f"return Good({self._length}, {found})")
        else:
            self.lines.append(f"return {self._note}")
        if self._fetched:
            names = "".join(f"byte_{n}, " for n in range(self._fetched))
            self.lines.insert(1, f"{names}= data[at : at + {self._fetched}]")

    def variable(self, name: str) -> str:
        """Set a variable when it is first needed, so that a check that fails has not paid for later ones."""
        if name in self._unset:
            self.lines.append(f"{name} = {self._unset.pop(name)()}")
        return name

    @property
    def _length(self) -> str:
        """The length of the message, as far as it is known."""
        fixed = sum(field.fixed_size or 0 for field in self._fields)
        return " + ".join([str(fixed), *(f"{field.name}_size" for field in self._sized)])

    def _refuse(self, test: str, cause: Cause | None) -> None:
        """Return if `test` holds: for want of bytes, or else with a cause."""
        verdict = f"Bad({self._length}, Cause.{cause.name})" if cause else f"More({self._length})"
        if not self._value:
            verdict = f"Cause.{(cause or Cause.CUT_SHORT).name}"
        elif cause is Cause.NOISE:
            verdict = "None"
        self.lines.append(f"if {test}: return {verdict}")

    def _await(self, base: str, offset: int) -> None:
        if base != self._arrived[0] or offset > self._arrived[1]:
            self._work_out_sizes()
            self._refuse(f"{_plus(base, offset)} > end", None)
            self._arrived = base, offset

    def _work_out_sizes(self) -> None:
        for field in self._fields:
            needed = {*parameters(field.size), *parameters(field.when)}
            if field.fixed_size is None and field not in self._sized and needed <= self._known:
                self.lines.append(f"{field.name}_size = {self.size(field)}")
                self._sized.append(field)

    def _pass(self, field: Field) -> None:
        base, offset = self._place
        if field.fixed_size is None and field not in self._sized:
            self._arrive()
            if "rest" in parameters(field.size):
                later = sum(f.fixed_size or 0 for f in self._fields[self._fields.index(field) :])
                self.lines.append(f"the_rest = end - ({_plus(base, offset + later)})")
                self.lines += ["if the_rest < 0: the_rest = 0"] if later else []
                self._known.add("rest")
            self._work_out_sizes()
            if field not in self._sized:
                raise ValueError(f"the size of {self._layer.__name__}.{field.name} names no earlier field")
        if field.fixed_size is None:
            self.lines.append(f"{field.name}_end = {_plus(base, offset)} + {field.name}_size")
            self._place = f"{field.name}_end", 0
        else:
            self._place = base, offset + field.fixed_size
        self._awaited.append((field, base, offset))
        for part in field.parts:
            if isinstance(part, Start | End | CheckCode):
                self._compare(part, field, base, offset)

    def _compare(self, field: Number, whole: Field, base: str, offset: int) -> None:
        """Check a field that can have only one value."""
        if isinstance(field, Start) and isinstance(field.default, int):
            # Byte by byte, since the first can be wrong before the next arrives.
            size, shift = whole.fixed_size or 0, whole.shifts[field] if isinstance(whole, Packed) else 0
            masks = ((1 << (field.bits or 8 * size)) - 1 << shift).to_bytes(size, field.order)
            for n, byte in enumerate((field.default << shift).to_bytes(size, field.order)):
                self._await(base, offset + n + 1)
                found = self._byte(base, offset + n) + ("" if masks[n] == 0xFF else f" & {masks[n]}")
                self._refuse(f"{found} != {byte}", Cause.NOISE)
            return
        self._arrive()
        found = self.variable(f"the_{field.name}")
        if isinstance(field, CheckCode):
            code = f"{self.name(field.function)}(data[{_plus('at', field.first)} : {_plus(base, offset)}])"
            if field.function is sum8 and self._prefetch and base == "at" and offset <= _PREFETCH:
                code = f"({' + '.join(self._byte(base, at) for at in range(field.first, offset))}) & 255"
            self._refuse(f"{found} != {code}", Cause.CHECK_CODE)
        else:
            cause = Cause.NOISE if isinstance(field, Start) else Cause.END_BYTE
            self._refuse(f"{found} != {self.amount(field.default)}", cause)

    def _check(self, entry: Require | Remark) -> None:
        self._arrive()
        self._work_out_sizes()
        if isinstance(entry, Require):
            self._refuse(f"not {self.amount(entry.holds)}", entry.cause)
        else:
            self.lines.append(f"note = {entry.text!r} if {self.amount(entry.applies)} else {self._note}")
            self._note = "note"

    def _arrive(self) -> None:
        """Wait for the fields that have been passed, after which rules can have their values."""
        self._await(*self._place)
        for field, base, offset in self._awaited:
            self._known.update(part.name for part in field.parts)
            self._unset |= self._variables(field, base, offset)
        self._awaited = []

    def _variables(self, field: Field, base: str, offset: int) -> dict[str, Callable[[], str]]:
        start, size = _plus(base, offset), field.fixed_size
        end = f"{field.name}_end" if size is None else _plus(base, offset + size)
        if isinstance(field, Padded):
            return {
                "used": lambda: self.amount(field.used),
                "data_end": lambda: f"{start} + ({self.variable('used')} if used < {size} else {size})",
                "the_data": lambda: f"data[{start} : {self.variable('data_end')}]",
                "the_filler": lambda: f"data[{self.variable('data_end')} : {end}]",
            }

        def value() -> str:
            if not isinstance(field, Number | Packed):
                return f"data[{start} : {end}]"
            if size is not None:
                return self._number(field, base, offset, size)
            widths = field.widths
            if not isinstance(field.size, int) and len(widths) == 1:
                return f"int.from_bytes(data[{start} : {end}], {field.order!r})"
            choices = {width: self._number(field, base, offset, width) for width in widths}
            *others, (_, last) = (choices | ({0: "0"} if field.when else {})).items()
            return "".join(f"{text} if {field.name}_size == {n} else " for n, text in others) + last

        parts = field.shifts if isinstance(field, Packed) else ()
        return {f"the_{field.name}": value} | {f"the_{p.name}": partial(self.bits, field, p) for p in parts}

    def _number(self, field: Field, base: str, offset: int, size: int) -> str:
        places = range(offset, offset + size)[:: 1 if field.order == "little" else -1]
        return " + ".join(self._byte(base, at) + (f" * {256**n}" if n else "") for n, at in enumerate(places))

    def _byte(self, base: str, offset: int) -> str:
        if self._prefetch and base == "at" and offset < _PREFETCH:
            self._fetched = max(self._fetched, offset + 1)
            return f"byte_{offset}"
        return f"data[{_plus(base, offset)}]"


class WriterSource(FunctionSource):
    """`write(values, unit)` gives the bytes of a message. Fields that `values` lacks are computed or default.

    With `from_frame` it is `encode(frame, unit)`, and that says where the fields come from which are not among
    `FRAME_FIELDS`.
    """

    def __init__(self, layout: Sequence[Entry], from_frame: Mapping[str, Rule] | None = None) -> None:
        super().__init__("write(values, unit)" if from_frame is None else "encode(the_frame, unit)")
        fields = [entry for entry in layout if isinstance(entry, Field)]
        parts = [part for field in fields for part in field.parts if not isinstance(part, CheckCode | Filler)]
        for part in sorted(parts, key=lambda part: part.computed is not None):
            self.lines.append(f"the_{part.name} = {self._value(part, from_frame)}")
        pieces: list[str] = []
        for field in fields:
            if isinstance(field, CheckCode):
                self.lines.append(f"out = b''.join(({', '.join(pieces)},))")
                self.lines.append(f"the_{field.name} = {self.name(field.function)}(out[{field.first} :])")
                pieces = ["out"]
            piece = self._piece(field, f"the_{field.name}")
            pieces.append(f"({piece} if {self.amount(field.when)} else b'')" if field.when else piece)
        self.lines.append(f"return b''.join(({', '.join(pieces)},))")

    def _value(self, field: Field, from_frame: Mapping[str, Rule] | None) -> str:
        name, default = field.name, self.amount(field.computed or field.default)
        if isinstance(field, Start | End):
            return default
        if from_frame is None:
            return f"values[{name!r}] if {name!r} in values else {default}"
        if name in from_frame:
            return self.amount(from_frame[name])
        if name == "dlc":  # a remote frame has no data to work it out from
            return f"the_frame.dlc if the_frame.remote else {default}"
        return f"the_frame.{FRAME_FIELDS[name]}" if name in FRAME_FIELDS else default

    def _piece(self, field: Field, value: str) -> str:
        size = self.amount(field.size)
        if isinstance(field, Numbers):
            return f"b''.join({self._piece(field.item, 'item')} for item in {value})"
        if isinstance(field, Packed):
            shifted = " | ".join(f"the_{part.name} << {shift}" for part, shift in field.shifts.items())
            return f"({shifted}).to_bytes({size})"
        if isinstance(field, Start | End) and isinstance(field.default, int) and field.fixed_size:
            return repr(field.default.to_bytes(field.fixed_size, field.order))
        if isinstance(field, Number) and field.wraps:
            low_bytes = f": {size}" if field.order == "little" else f"8 - {size} :"
            return f"{value}.to_bytes(8, {field.order!r})[{low_bytes}]"
        if isinstance(field, Number):
            return f"{value}.to_bytes({size}, {field.order!r})"
        if isinstance(field, Filler):
            return f"b'\\0' * {size}"
        return value if field.fixed_size is None else f"{value}.ljust({size}, b'\\0')"


class Compiled:
    """A class's generated function. It is compiled when first used, and then takes this object's place."""

    def __init__(self, name: str, source: Callable[[], FunctionSource]) -> None:
        self._name, self._source = name, source

    def __get__(self, instance: object, owner: type) -> Any:
        setattr(owner, self._name, staticmethod(function := self._source().compiled()))
        return function
