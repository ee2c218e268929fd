"""What a framing is: a way to put messages into the byte stream between a host and a unit.

A subclass of `Framing` with a `name` is one framing, and an instance is that framing with a unit's options:

    framing = Framing("transparent-id", id_offset=2)
    framing.encode(Frame.parse("123#112233"))      # 11 22 01 23 33
    framing.decoder().decode(data)                 # items and faults

A subclass must give its `name`, `title` and `layers`. Every method has a default that follows from the layers, and
is overridden only where the layouts do not say it all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from copy import copy
from typing import TYPE_CHECKING, Any, ClassVar, Self

from dissectors.events import Cause, Item, Payload
from dissectors.fit import Evidence, SampleFit
from dissectors.frame import MAX_EXTENDED_ID, MAX_STANDARD_ID, Frame, split_data
from dissectors.layout.damage import damaged, damaged_fields
from dissectors.layout.fields import End, Option, Start
from dissectors.layout.layer import FrameLayer, Layer
from dissectors.scanner import MAX_PACKET, Bad, Decoder, Edge, Good, More, Verdict

#: Every subclass that has a name, in the order of loading.
NAMED: dict[str, type[Framing]] = {}
UNSENDABLE_ERROR = "an error frame cannot be sent"
#: A CAN315's own packets: the setting that has the bytes -> the setting and value that switch them on.
EXTRAS = {
    "mac": ("registration", "mac"),
    "registration_data": ("registration", "custom"),
    "heartbeat_data": ("heartbeat", "network"),
}


class Framing:
    name: ClassVar[str]
    #: The title of its Wireshark protocol.
    title: ClassVar[str]
    #: The kinds of message, in the order in which they are tried. The first is the one that frames are sent in.
    layers: ClassVar[tuple[type[Layer], ...]]
    #: Its place in lists of framings.
    order: ClassVar[int] = 100
    #: How it can be told from bytes. With None it is used only when it is named.
    evidence: ClassVar[Evidence | None] = None
    #: Whether a unit turns its messages into CAN frames.
    converts: ClassVar[bool] = True
    #: Whether it travels inside CAN frames, and whether a unit that uses it has Modbus segments on its bus.
    on_bus: ClassVar[bool] = False
    segments_on_bus: ClassVar[bool] = False
    #: Its `Option` attributes by name.
    options: ClassVar[dict[str, Option[Any]]] = {}

    #: Set where no framing fits, and the bytes are only being shown.
    unknown = False
    #: What a CAN315 sends between messages, as (name, bytes): its registration packet and its heartbeat.
    extras: tuple[tuple[str, bytes], ...] = ()

    def __init_subclass__(cls) -> None:
        cls.options = cls.options | {
            key: value for key, value in vars(cls).items() if isinstance(value, Option)
        }
        if "name" in vars(cls) and NAMED.setdefault(cls.name, cls) is not cls:
            raise ValueError(f"two framings are named {cls.name}")

    def __new__(cls, name: str | None = None, /, **options: Any) -> Framing:
        if name is not None and name not in NAMED:
            raise ValueError(f"unknown framing {name!r}; choose from {', '.join(sorted(NAMED))}")
        return super().__new__(cls if name is None else NAMED[name])

    def __init__(self, name: str | None = None, /, *, unknown: bool = False, **options: Any) -> None:
        """Options that only other framings have are ignored, so that a unit's settings can be passed whole."""
        vars(self).update({key: option.default for key, option in self.options.items()}, unknown=unknown)
        #: The options that were given, and so are known and not assumed.
        self.given = options.keys() & self.options
        for key, value in options.items():
            if option := self.options.get(key):
                if value not in option.allowed:
                    raise ValueError(f"{key} is {option.allowed[0]} to {option.allowed[-1]}, not {value!r}")
                setattr(self, key, type(option.default)(value))
            elif not any(key in kind.options for kind in NAMED.values()):
                raise TypeError(f"no framing has the option {key!r}")

    if TYPE_CHECKING:  # each framing has its own options

        def __getattr__(self, option: str) -> Any: ...

    # Options

    def configured(self, settings: Mapping[str, Any]) -> Self:
        """With those of a unit's `settings` that it knows. A recording may hold anything, so the rest is ignored."""
        extras = dict(self.extras)
        for key, (switch, value) in EXTRAS.items():
            with suppress(KeyError, TypeError, ValueError):
                if settings[switch] == value and not str(settings.get("socket_a")).endswith("server"):
                    extras[switch] = bytes.fromhex(settings[key])
        known = {
            key: settings[key] for key, option in self.options.items() if option.accepts(settings.get(key))
        }
        packets = tuple((name, data) for name, data in extras.items() if data)
        return self._with(**known, given=self.given | known.keys(), extras=packets)

    def toward(self, sent: bool | None) -> Self:
        """For one direction: `sent` is true for what the host writes, which lacks what only a unit adds."""
        return self._with(extras=()) if sent else self

    def _with(self, **attributes: Any) -> Self:
        changed = copy(self)
        vars(changed).update(attributes)
        return changed

    @property
    def settings(self) -> dict[str, Any]:
        """The options that differ from the factory's."""
        return {key: getattr(self, key) for key, o in self.options.items() if getattr(self, key) != o.default}

    @classmethod
    def markers(cls) -> list[str]:
        """The options that are the first or last bytes of its messages."""
        ends = (
            field for layer in cls.layers for field in layer.own_fields() if isinstance(field, Start | End)
        )
        return [field.default.name for field in ends if isinstance(field.default, Option)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Framing) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[object, ...]:
        return type(self), *self.settings.items(), self.unknown, self.extras

    def __str__(self) -> str:
        markers = ", ".join(
            f"{key} {self.options[key].spelled(getattr(self, key))}" for key in self.markers()
        )
        return f"{self.name} ({markers})" if markers else self.name

    # Decoding. The plugin has `judge` and the two properties after it too, translated to Lua.

    def judge(self, data: bytes, at: int, edge: Edge, in_step: bool) -> Verdict:
        """Whether a message starts at `at`, and where it ends. More bytes must never change a verdict but `More`.

        `edge` is what follows `data`. `in_step` says that `at` is the start of the stream or the end of a good message.
        """
        if not self.self_delimiting:
            return self.judge_packet(self.layers[0], data, at, edge)
        for layer in self.layers:
            verdict = layer.read(data, at, len(data), self)
            if verdict is not None:
                return verdict
        return None

    def judge_packet(self, layer: type[Layer], data: bytes, at: int, edge: Edge) -> Verdict:
        """Where only silence ends a message, it is all that has arrived, up to the longest packet."""
        length = len(data) - at
        if length >= MAX_PACKET:
            length = MAX_PACKET
        elif edge is Edge.OPEN:
            return More(length + 1)
        verdict = layer.read(data, at, at + length, self)
        return Bad(length, Cause.CUT_SHORT) if isinstance(verdict, More) else verdict

    @property
    def self_delimiting(self) -> bool:
        """False where only silence on the line ends a message."""
        return True

    @property
    def sends_extended(self) -> bool:
        """Whether the frames that are made of a `Payload` are extended even if the ID is short."""
        return False

    @property
    def start_byte(self) -> int | None:
        """The byte that every message starts with, if there is one."""
        firsts = [layer.layout[0] for layer in self.layers]
        starts = {first.first_byte(self) if isinstance(first, Start) else None for first in firsts}
        return starts.pop() if len(starts) == 1 and self.self_delimiting else None

    def decoder(self) -> Decoder:
        return Decoder(self)

    def layer_of(self, message: bytes) -> type[Layer] | None:
        verdict = self.judge(message, 0, Edge.FINAL, True)
        return verdict.layer if isinstance(verdict, Good) else None

    def frames(self, payload: Payload) -> tuple[Frame, ...]:
        """The frames that a unit so set makes of a payload, or made it from."""
        return ()

    @property
    def lacks_id(self) -> bool:
        """Whether its frames get the factory ID for want of the real one."""
        return False

    # Encoding

    def encode(self, frame: Frame) -> bytes:
        """The message with the ID and data of `frame`. Data that a unit splits may be longer than a frame."""
        return self.layers[0].encode(frame, self)  # type: ignore[attr-defined, no-any-return]

    def refusal(self, frame: Frame) -> str:
        """Why no message makes a unit send `frame`, if so."""
        layer = self.layers[0]
        assert issubclass(layer, FrameLayer)
        return layer.refusal(frame, self)

    def encoder(self) -> Callable[[Frame], bytes]:
        """A function from each frame to the bytes that make a unit send it. It raises ValueError if there are none."""
        framing = self.toward(True)

        def encode(frame: Frame) -> bytes:
            if refusal := UNSENDABLE_ERROR if frame.error else framing.refusal(frame):
                raise ValueError(refusal)
            return framing.encode(frame)

        return encode

    def damages(self) -> list[str]:
        """The kinds of damage that its messages have a field for."""
        return list(damaged_fields(self.layers[0], self))

    def damaged(self, message: bytes, kind: str, value: int | None) -> bytes:
        """`message` with one of the `damages`. Raises ValueError if it cannot have that."""
        return damaged(self.layers[0], self, message, kind, value)

    # Detection. The defaults suit `Evidence.CHECKED`.

    def candidates(self, streams: list[bytes], at_start: bool) -> Iterable[Self]:
        """This framing with each set of options that is worth trying on a sample. The `given` ones stay."""
        return [self]

    def is_evidence(self, item: Item) -> bool:
        """Zeros read as messages in several framings."""
        return any(item.raw)

    def explained(self, items: list[Item]) -> float:
        """How many bytes these items account for."""
        return sum(item.length for item in items)

    def is_convinced(self, fit: SampleFit) -> bool:
        """A check code needs little: a quarter of the sample, or three messages in the midst of other traffic."""
        return fit.share >= 0.25 or (len(fit.items) >= 3 and fit.share >= 0.05)

    def rank(self, fit: SampleFit) -> float:
        """The best rank wins. Checks that hold for two thirds of a sample outrank any framing that has none."""
        if self.evidence is Evidence.CHECKED:
            return fit.share * 1.5
        return fit.share * (0.8 if fit.faults else 1)  # a fault leaves room for a flawless guess to win

    def described(self, items: list[Item]) -> str:
        """What to tell the user was detected."""
        return str(self)


class DataFraming(Framing):
    """A framing whose messages are a `Payload`: the unit's options supply the frame type, and perhaps the ID."""

    can_id = Option(
        1, "Unit's CAN ID", "The ID of frames whose ID is not in the stream", range(MAX_EXTENDED_ID + 1), 3
    )
    extended = Option(False, "Unit sends extended frames", "The frame type that the unit is set to")
    fd = Option(False, "Unit is set to CAN FD", "Decides how long data is cut into frames")
    brs = Option(False, "Unit switches the bit rate", "The BRS flag of the CAN FD frames made of data")

    @property
    def settings(self) -> dict[str, Any]:
        """The factory's ID is among them if it was given."""
        return super().settings | ({"can_id": self.can_id} if "can_id" in self.given else {})

    @property
    def sends_extended(self) -> bool:
        return self.extended

    @property
    def lacks_id(self) -> bool:
        identifier = self.layers[0].places(unit=self).get("identifier")
        return not (self.unknown or "can_id" in self.given or (identifier and identifier.size))

    def frames(self, payload: Payload) -> tuple[Frame, ...]:
        if self.unknown:
            return ()
        identifier = (self.can_id if payload.id is None else payload.id) & MAX_EXTENDED_ID
        extended = self.sends_extended or identifier > MAX_STANDARD_ID
        return tuple(
            Frame(identifier, data, extended=extended, fd=self.fd, brs=self.fd and self.brs)
            for data in split_data(payload.data, self.fd) or [b""]
        )

    def refusal(self, frame: Frame) -> str:
        return f"{self.name} mode has no remote frames" if frame.remote else super().refusal(frame)
