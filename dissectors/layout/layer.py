"""A layer: the one definition of a kind of message.

    class Reading(Layer):
        title = "Sensor reading"
        layout = (Start("start", 0x7E), Bytes("data", 4), CheckCode("check", sum8))
        value = staticmethod(lambda data: Payload(data))

Everything else is made from the `layout`: the functions `read`, `flaw` and `write` here, the Scapy class of the
same name in `dissectors.layers`, the offsets that the bulk decoders use, and the plugin's fields and readers.
The Scapy class inherits from the layer, so other methods of a layer are methods of its packets.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from dissectors.frame import Frame
from dissectors.layout.fields import Entry, Field, Packed, Rule, evaluate
from dissectors.layout.source import Compiled, ReaderSource, WriterSource
from dissectors.scanner import Good, Verdict


class Place(NamedTuple):
    """Where a field lies in a message. A number inside `Packed` has the bytes of the whole, and its own `mask`."""

    field: Field
    offset: int
    size: int
    mask: int

    @property
    def end(self) -> int:
        return self.offset + self.size

    @property
    def step(self) -> int:
        """The value of its lowest bit."""
        return self.mask & -self.mask


class Layer:
    title: ClassVar[str]
    layout: ClassVar[tuple[Entry, ...]]
    #: The rule that says what a good message means, such as a `Frame` or a `Payload`.
    value: ClassVar[Rule]
    #: The name and title of its Wireshark protocol, where that is not the framing's own.
    protocol: ClassVar[tuple[str, str] | None] = None
    #: The options that its Scapy class takes to be switched on.
    assumed: ClassVar[tuple[str, ...]] = ()

    #: `read(data, at, end, unit)`: the verdict on the bytes from `at`, which is below `end`.
    read: ClassVar[Callable[[bytes, int, int, Any], Verdict]]
    #: The same but quicker: only the cause or the remark, which is empty for a flawless message.
    flaw: ClassVar[Callable[[bytes, int, int, Any], str]]
    #: `write(values, unit)`: the message with these values in its fields.
    write: ClassVar[Callable[[Mapping[str, Any], Any], bytes]]

    def __init_subclass__(cls) -> None:
        sources = {
            "read": cls.reader,
            "flaw": lambda: cls.reader("flaw"),
            "write": lambda: WriterSource(cls.layout),
        }
        for name, source in sources.items():
            setattr(cls, name, Compiled(name, source))

    @classmethod
    def reader(cls, name: str = "read", prefetch: bool = False) -> ReaderSource:
        """The source of `read` or `flaw`."""
        return ReaderSource(cls, cls.layout, cls.value if name == "read" else None, prefetch)

    @classmethod
    def own_fields(cls) -> list[Field]:
        return [entry for entry in cls.layout if isinstance(entry, Field)]

    @classmethod
    def places(cls, **values: Any) -> dict[str, Place]:
        """Each field's place in a message with these values. Other values that sizes depend on count as 0."""
        places, offset = {}, 0
        for field in cls.own_fields():
            present = field.when is None or evaluate(field.when, lambda name: values.get(name, 0))
            size = evaluate(field.size, lambda name: values.get(name, 0)) if present else 0
            places[field.name] = Place(field, offset, size, 256**size - 1)
            for part, shift in field.shifts.items() if isinstance(field, Packed) else ():
                places[part.name] = Place(part, offset, size, (1 << part.bits) - 1 << shift)
            offset += size
        return places

    @classmethod
    def size(cls, **values: Any) -> int:
        """The length of a message with these values."""
        return max(place.end for place in cls.places(**values).values())

    if TYPE_CHECKING:  # only Scapy's packets are ever instances, and those have an attribute for each field

        def __init__(self, *args: Any, **fields: Any) -> None: ...
        def __getattr__(self, name: str) -> Any: ...


class FrameLayer(Layer):
    """A layer whose message stands for one CAN frame. Its packets have `from_frame`, `to_frame` and the like."""

    #: For each field that is not among `FRAME_FIELDS` but comes from the frame, a rule that asks for `frame`.
    carries: ClassVar[Mapping[str, Rule]] = {}
    #: `encode(frame, unit)`: the message that carries a frame.
    encode: ClassVar[Callable[[Frame, Any], bytes]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.encode = Compiled("encode", lambda: WriterSource(cls.layout, cls.carries))  # type: ignore[assignment]

    @classmethod
    def refusal(cls, frame: Frame, unit: Any) -> str:
        """Why no message can hold `frame`, if so. By default a message is built, and must read back the same."""
        try:
            message = cls.encode(frame, unit)
        except OverflowError:
            return f"its ID or length does not fit the fields of {cls.title}"
        verdict = cls.read(message, 0, len(message), unit)
        kept = isinstance(verdict, Good) and (verdict.value == frame or not isinstance(verdict.value, Frame))
        return "" if kept else f"{cls.title} cannot carry a frame of this kind"
