"""The entries of a layer's `layout`: its fields in the order of the wire, and the checks between them.

    Number("identifier", size=lambda extended: 4 if extended else 2, little=True)
    Require(Cause.DLC, lambda dlc: dlc <= 8)

Whatever depends on the message is a *rule*: a function whose parameters name the fields that it needs. It may
also ask for `unit`, the framing with the unit's options; `rest`, the number of bytes that the other fields leave
over; and `raw`, the message so far. Rules are translated to Lua, so they keep to what `lua/translator.py` lists.

These are not Scapy's own fields because importing Scapy takes longer than decoding a million frames.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any, Generic, Literal, NamedTuple, Self, TypeVar, overload

from dissectors.events import Cause

T = TypeVar("T", int, bool)
Rule = Callable[..., Any]


class Option(Generic[T]):
    """A setting of the unit that shapes a framing. Declared on the framing's class, it is read from instances.

    `label` and `description` make its Wireshark preference. With `hex_digits` people write it in hex.
    """

    def __init__(
        self, default: T, label: str, description: str, allowed: range = range(2), hex_digits: int = 0
    ) -> None:
        self.default: T = default
        self.label, self.description, self.allowed, self.hex_digits = label, description, allowed, hex_digits

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, instance: None, owner: type) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type) -> T: ...
    def __get__(self, instance: object, owner: type) -> Self | T:
        return self if instance is None else self.default

    def accepts(self, value: object) -> bool:
        return type(value) is type(self.default) and value in self.allowed

    def spelled(self, value: int) -> str:
        return f"0x{value:0{self.hex_digits}X}" if self.hex_digits else str(value).lower()


#: A number that is fixed, set on the unit, or worked out from the message.
Amount = int | Option[int] | Rule


def parameters(rule: object) -> tuple[str, ...]:
    """The names that a rule asks for. A number or an option asks for none."""
    return rule.__code__.co_varnames[: rule.__code__.co_argcount] if isinstance(rule, FunctionType) else ()


def evaluate(amount: Amount, lookup: Callable[[str], Any]) -> Any:
    """What a number, an option or a rule comes to, where `lookup` gives the value of each name."""
    if isinstance(amount, Option):
        return getattr(lookup("unit"), amount.name)
    return amount(*map(lookup, parameters(amount))) if callable(amount) else amount


class Field:
    """`size` bytes of a message, which are left out unless the rule `when` holds."""

    #: For a field that is worked out when a message is built, unless the user sets it.
    computed: Rule | None = None
    order: Literal["big", "little"] = "big"

    def __init__(self, name: str, default: Any, size: Amount, when: Rule | None = None) -> None:
        self.name, self.default, self.size, self.when = name, default, size, when
        #: The fields that users see. Only `Packed` and `Padded` have more than themselves.
        self.parts: tuple[Field, ...] = (self,)

    @property
    def fixed_size(self) -> int | None:
        return self.size if isinstance(self.size, int) and self.when is None else None


class Number(Field):
    """An unsigned number, big-endian unless `little`. Inside `Packed` it has `bits` in place of a size.

    `names` are the words for its values. Where a rule chooses among a few sizes, `widths` lists them, which makes it
    quicker to read and shorter in Wireshark. If it `wraps`, a message is built without high bytes that do not fit.
    """

    def __init__(
        self,
        name: str,
        default: int | Option[int] | None = 0,
        size: Amount = 1,
        *,
        bits: int = 0,
        little: bool = False,
        hex: bool = False,
        names: Mapping[int, str] | None = None,
        when: Rule | None = None,
        widths: tuple[int, ...] = (4,),
        wraps: bool = False,
    ) -> None:
        super().__init__(name, default, size, when)
        self.bits, self.hex, self.names, self.wraps = bits, hex, names, wraps
        self.order = "little" if little else "big"
        self.widths = (size,) if isinstance(size, int) else widths


class Start(Number):
    """A number that always has its default. Where it differs, no message starts."""

    def first_byte(self, unit: object) -> int:
        value: int = evaluate(self.default, lambda name: unit)
        return value.to_bytes(self.widths[0], self.order)[0]


class End(Number):
    """A number that always has its default. Where it differs, the message has a wrong end byte."""


class Length(Number):
    """A number that tells how much data follows. The rule `computed` gives it from that data."""

    def __init__(self, name: str, computed: Rule, size: int = 1, **details: Any) -> None:
        super().__init__(name, None, size, **details)
        self.computed = computed


class CheckCode(Number):
    """What `function` gives for all earlier bytes from offset `first` on."""

    def __init__(
        self, name: str, function: Callable[[bytes], int], size: int = 1, first: int = 0, little: bool = False
    ) -> None:
        super().__init__(name, None, size, little=little, hex=True)
        self.function, self.first = function, first
        self.computed = lambda raw: function(raw[first:])


class Packed(Field):
    """Numbers that share bytes, the highest bits first. Rules get a number of one bit as a boolean."""

    def __init__(self, *numbers: Number, when: Rule | None = None) -> None:
        left = sum(number.bits for number in numbers)
        if left % 8 or not 0 < left <= 32:
            raise ValueError(f"{numbers[-1].name} must end on a byte, within 32 bits")
        super().__init__(f"{numbers[0].name}_bits", 0, left // 8, when)
        self.parts, self.widths = numbers, (left // 8,)
        #: Each number, with how many bits lie to the right of it.
        self.shifts = {number: (left := left - number.bits) for number in numbers}


class Bytes(Field):
    """Bytes of a given size, or else all that the other fields leave over."""

    def __init__(self, name: str, size: Amount = lambda rest: rest) -> None:
        super().__init__(name, bytes(size) if isinstance(size, int) else b"", size)


class Filler(Bytes):
    """Bytes that mean nothing, zeros unless set. If `optional`, Scapy also reads a message that leaves them out."""

    def __init__(self, name: str, size: Amount, optional: bool = False) -> None:
        super().__init__(name, size)
        self.default, self.optional = None, optional


class Padded(Field):
    """The fields `data`, with as many bytes as the rule `used` gives, and `filler`, which makes them up to `size`."""

    def __init__(self, size: int, used: Rule) -> None:
        super().__init__("data", b"", size)
        self.used = used
        self.parts = Bytes("data", used), Filler("filler", lambda data: size - len(data))


class Numbers(Field):
    """A list of numbers like `item`, which takes `size` bytes in all."""

    def __init__(self, item: Number, size: Amount) -> None:
        super().__init__(item.name, [], size)
        self.item = item


class TextPart(Field):
    """What `pattern` matches in either case. A line's end is found by its framing, so this only names its parts."""

    def __init__(self, name: str, default: bytes | Rule, pattern: bytes, when: Rule | None = None) -> None:
        super().__init__(name, None if callable(default) else default, lambda rest: rest, when)
        self.computed = default if callable(default) else None
        self._pattern = pattern

    @property
    def pattern(self) -> re.Pattern[bytes]:
        return re.compile(self._pattern, re.IGNORECASE)


def matched(pattern: re.Pattern[bytes], text: bytes) -> int:
    """How many bytes at the start of `text` the pattern matches."""
    found = pattern.match(text)
    return found.end() if found else 0


class Require(NamedTuple):
    """A check that is made once the fields before it have arrived. With `Cause.NOISE`, no message starts here."""

    cause: Cause
    holds: Rule


class Remark(NamedTuple):
    """A lawful oddity, which becomes the note of a good message."""

    text: str
    applies: Rule


Entry = Field | Require | Remark
