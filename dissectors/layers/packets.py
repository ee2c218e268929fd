"""Makes the Scapy class of a layer: a Scapy field for each of its fields, and conversions to and from frames."""

from __future__ import annotations

import struct
from functools import cache
from operator import methodcaller
from typing import TYPE_CHECKING, Any, ClassVar, Self

from scapy import fields as scapy
from scapy.packet import Packet
from scapy.volatile import RandBin, RandNum

from dissectors.frame import MAX_STANDARD_ID, Frame
from dissectors.framings.base import Framing
from dissectors.layout import fields
from dissectors.layout.layer import FrameLayer, Layer
from dissectors.layout.source import FRAME_FIELDS

if TYPE_CHECKING:
    from can import Message
    from scapy.layers.can import CAN

_FORMATS = {1: "B", 2: "H", 4: "I", 8: "Q"}


class LayerPacket(Packet):
    """A packet with no payload: bytes after its end are Scapy padding."""

    definition: ClassVar[Any]
    #: The framing, with the options of the unit that this class is for.
    unit: ClassVar[Framing]

    @classmethod
    def configured(cls, **options: Any) -> Any:
        """This layer for a unit so set. Raises ValueError for a value that no unit can have."""
        return packet_class(cls.definition, type(cls.unit)(**cls.unit.settings | options))

    @classmethod
    def sibling(cls, layer: type[Layer]) -> Any:
        """The class of another layer, for the same unit."""
        return packet_class(layer, cls.unit)

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s

    def evaluate(self, amount: fields.Amount, **given: Any) -> Any:
        """What a rule of the layout comes to for this packet. A field that is still to be computed counts as 0."""

        def lookup(name: str) -> Any:
            if name in given or name == "unit":
                return given.get(name, self.unit)
            value = self.getfieldval(name)
            if getattr(self.get_field(name), "size", 0) == 1:  # one bit
                return bool(value)
            return 0 if value is None else value

        return fields.evaluate(amount, lookup)


class FramePacket(LayerPacket):
    """Where the bytes leave out the ID or the frame type, `like` is a frame that supplies them."""

    @classmethod
    def from_frame(cls, frame: Frame) -> Self:
        """Raises ValueError if this framing cannot carry `frame`."""
        if frame.error:
            raise ValueError("no framing carries error frames")
        frame.validate()
        if refusal := cls.definition.refusal(frame, cls.unit):
            raise ValueError(refusal)
        values = {name: getattr(frame, attribute) for name, attribute in FRAME_FIELDS.items()}
        values |= {name: int(value) for name, value in values.items() if isinstance(value, bool)}
        values |= {"dlc": frame.dlc} if frame.remote else {}
        for name, rule in cls.definition.carries.items():
            values[name] = fields.evaluate(rule, {"frame": frame, "unit": cls.unit}.get)
        return cls(**{field.name: values[field.name] for field in cls.fields_desc if field.name in values})

    def to_frame(self, like: Frame | None = None) -> Frame:
        """Data that `like` cannot hold makes it a CAN FD frame, and a long ID an extended one."""
        like, raw = like or Frame(0), bytes(self)
        unit = self.unit.configured({"can_id": like.id})
        value = type(self)(raw).evaluate(self.definition.value, raw=raw, unit=unit)
        if isinstance(value, Frame):
            return value
        identifier = like.id if value.id is None else value.id
        extended = like.extended or unit.sends_extended or identifier > MAX_STANDARD_ID
        frame = Frame(
            identifier, value.data, extended=extended, fd=like.fd or len(value.data) > 8, brs=like.brs
        )
        frame.validate()
        return frame

    @classmethod
    def from_message(cls, message: Message) -> Self:
        return cls.from_frame(Frame.from_message(message))

    def to_message(self, like: Frame | None = None) -> Message:
        return self.to_frame(like).to_message()

    @classmethod
    def from_can(cls, packet: CAN) -> Self:
        return cls.from_frame(Frame.from_scapy(packet))

    def to_can(self, like: Frame | None = None) -> CAN:
        return self.to_frame(like).to_scapy()


class _Ruled(scapy.ConditionalField):
    """A field that is there only `when` a rule holds, and is `computed` by another if it is left at None."""

    __slots__ = ["computed"]

    def __init__(self, field: Any, when: fields.Rule | None, computed: fields.Rule | None) -> None:
        super().__init__(field, lambda pkt: when is None or pkt.evaluate(when))
        self.computed = computed

    def addfield(self, pkt: Any, s: bytes, val: Any) -> bytes:
        if val is None and self.computed:
            val = pkt.evaluate(self.computed, raw=s)
        return super().addfield(pkt, s, val)


class _NumberField(scapy.Field[int, int]):
    __slots__ = ["number"]

    def __init__(self, number: fields.Number, default: int | None) -> None:
        super().__init__(number.name, default, _FORMATS.get(min(number.widths), "H"))
        self.number = number

    def addfield(self, pkt: Any, s: bytes, val: int | None) -> bytes:
        size, value = pkt.evaluate(self.number.size), int(val or 0)
        if not (self.number.wraps or 0 <= value < 256**size):
            raise ValueError(f"{value} does not fit the {size}-byte field {self.name}")
        return s + int(value % 256**size).to_bytes(size, self.number.order)

    def getfield(self, pkt: Any, s: bytes) -> tuple[bytes, int]:
        size = pkt.evaluate(self.number.size)
        if len(s) < size:
            raise struct.error(f"the bytes end inside the field {self.name}")  # as Scapy's own fields do
        return s[size:], int.from_bytes(s[:size], self.number.order)

    def i2repr(self, pkt: Packet | None, x: int) -> str:
        return hex(x) if self.number.hex and isinstance(x, int) else repr(x)


class _BytesField(scapy.XStrField):
    """It is read from at most `room` bytes, and the `later` fields follow it."""

    __slots__ = ["field", "later", "room"]

    def __init__(self, field: fields.Field, room: int | None, later: list[fields.Field]) -> None:
        super().__init__(field.name, field.default)
        self.field, self.room, self.later = field, room, later

    def addfield(self, pkt: Any, s: bytes, val: bytes | None) -> bytes:
        if val is None and isinstance(self.field, fields.Filler):
            return s + bytes(max(0, pkt.evaluate(self.field.size)))
        return s + (val or b"").ljust(self.field.fixed_size or 0, b"\0")[: self.field.fixed_size]

    def getfield(self, pkt: Any, s: bytes) -> tuple[bytes, bytes]:
        rest = len(s) - sum(field.fixed_size or 0 for field in self.later)
        size = min(max(0, pkt.evaluate(self.field.size, rest=rest)), self.room or len(s))
        if isinstance(self.field, fields.Filler) and self.field.optional:
            end = bytes([self.later[0].default])
            size = 0 if s[size : size + 1] != end and s[:1] == end else size
        return s[size:], s[:size]

    def randval(self) -> RandBin:
        """For `fuzz`: no more than a length field can tell."""
        return RandBin(self.field.fixed_size or RandNum(0, self.room or 64))


class _TextField(scapy.StrField):
    """It refuses a line end, which would start another command."""

    __slots__ = ["text"]

    def __init__(self, text: fields.TextPart) -> None:
        super().__init__(text.name, text.default)
        self.text = text

    def getfield(self, pkt: Any, s: bytes) -> tuple[bytes, bytes]:
        present = self.text.when is None or pkt.evaluate(self.text.when)
        end = fields.matched(self.text.pattern, s) if present else 0
        return s[end:], s[:end]

    def i2m(self, pkt: Packet | None, x: bytes | None) -> bytes:
        text = x or b""
        if (b"\r" in text or b"\n" in text) and not self.text.pattern.fullmatch(text):
            raise ValueError(f"the {self.name} {text!r} has a line end in it")
        return text


def _scapy_field(part: fields.Field, whole: fields.Field, later: list[fields.Field], unit: Framing) -> Any:
    made: Any
    when = whole.when
    if isinstance(part, fields.Number):
        default, names = fields.evaluate(part.default, lambda name: unit), dict(part.names or {})
        if part.bits:
            made = scapy.BitEnumField(part.name, default, part.bits, names)
        elif names:
            made = scapy.EnumField(
                part.name, default, names, ("<" if part.order == "little" else ">") + _FORMATS[part.widths[0]]
            )
        else:
            made = _NumberField(part, default)
    elif isinstance(part, fields.Numbers):
        size = methodcaller("evaluate", part.size)
        made = scapy.FieldListField(
            part.name, [], _NumberField(part.item, 0), length_from=size, max_count=256
        )
    elif isinstance(part, fields.TextPart):
        made, when = _TextField(part), None  # text that is absent is empty
    else:
        made = _BytesField(part, whole.fixed_size, later)
    return _Ruled(made, when, part.computed) if when or part.computed else made


def packet_class(layer: Any, unit: Framing) -> Any:
    """The Scapy class of `layer`, for a unit with the options of `unit`."""
    return _packet_class(layer, unit)


@cache
def _packet_class(layer: Any, unit: Framing) -> Any:
    own = layer.own_fields()
    described = [_scapy_field(part, f, own[n + 1 :], unit) for n, f in enumerate(own) for part in f.parts]
    members = {"name": layer.title, "fields_desc": described, "definition": layer, "unit": unit}
    members |= {key: getattr(unit, key) for key in unit.options.keys() - {f.name for f in described}}
    if "dispatch_hook" in vars(layer):  # Scapy does not look for it in base classes
        members["dispatch_hook"] = vars(layer)["dispatch_hook"]
    base: Any = FramePacket if issubclass(layer, FrameLayer) else LayerPacket
    return type(base)(
        layer.__name__,
        (layer, base),
        {"__module__": "dissectors.layers", "__doc__": layer.__doc__, **members},
    )
