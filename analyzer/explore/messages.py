"""Random settings and random messages, valid and nearly valid, and the stimulus that each message is.

A `RandomMessage` says what is to cross the unit, in which direction, and with what damage; `stimuli` turns it into the
writes or bus frames for given settings, so that it can be tried again as those are simplified. The `Dealer` makes
up both. What a framing can carry and how it can be damaged is asked of the framing.
"""

import random
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeVar

from analyzer.audit.converter_input import LAST_ADDRESS
from analyzer.conformance.language.steps import Way
from analyzer.devices.settings import Settings, keys_of
from analyzer.errors import InputError
from analyzer.live.damage import Damage, kinds
from analyzer.live.scenario_writer import Stimulus
from dissectors import Frame
from dissectors.frame import FD_LENGTHS, format_id, max_id, parse_id
from dissectors.framings import FRAMINGS, OPTIONS, Framing
from dissectors.framings.base import DataFraming
from dissectors.framings.modbus_segments import SEGMENT_DAMAGES, segment_frames
from dissectors.modbus import MODBUS_MAX_PDU

T = TypeVar("T")
_BOTH = False, True
#: Bytes that parsers, terminals and C strings treat specially.
SPECIAL = b"\x00\x00\x0a\x0d\x11\x13\x55\x7f\x80\xaa\xff"
#: A whole packet is written only if it is shorter than this, which the dealt lengths of 512 and 520 are.
LONGEST_WRITE = 600
#: What could start an adapter command, for a parser in step or not, or take a converter into AT mode.
_RISKY = re.compile(rb"\xaa\x55[\x02-\x3f]|\+\+\+|[Aa][Tt]\+")
#: The options that are a framing's first and last bytes, which data should often contain too.
_MARKERS = [key for kind in FRAMINGS.values() for key in kind.markers()]


@dataclass(frozen=True)
class RandomMessage:
    """`frame` may hold more data than a frame can: a payload, or a Modbus PDU. It is written `copies` times at once."""

    way: Way
    frame: Frame
    damage: Damage | None = None
    copies: int = 1


def stimuli(settings: Settings, message: RandomMessage) -> list[Stimulus]:
    """Raises ValueError if the message makes no sense under these settings, or is not safe to write."""
    frame, damage, framing = message.frame, message.damage, settings.host_framing()
    if message.way is Way.TO_HOST:
        frames = [frame]
        if framing.segments_on_bus and not frame.remote:
            frames = segment_frames(frame, *((damage.kind, damage.value or 0) if damage else ("", 0)))
        for each in frames:
            each.validate()
        return list(frames)
    if not isinstance(framing, DataFraming):
        frame.validate()
    if not framing.segments_on_bus and (refusal := framing.refusal(frame)):
        raise ValueError(refusal)
    data = framing.encode(frame) * message.copies
    pieces = damage.apply(data, framing) if damage else (data,)
    if is_risky(b"".join(pieces)):
        raise ValueError("it could be taken for a command")
    if damage and damage.kind == "cut" and _is_counted(framing):
        return [pieces, (bytes(len(data) - len(pieces[0])),)]  # so that a unit that only counts stays in step
    return [pieces]


def _is_counted(framing: Framing) -> bool:
    """Whether its messages have one size and no start byte, so that a unit can find them only by counting."""
    return framing.start_byte is None and all(field.fixed_size for field in framing.layers[0].own_fields())


def _has_length_byte(framing: Framing) -> bool:
    """Whether a message says how long its data is, which a unit then splits into frames."""
    return isinstance(framing, DataFraming) and "length" in framing.damages()


def is_risky(data: bytes) -> bool:
    return _RISKY.search(data) is not None


class Dealer:
    """Each choice is dealt from a deck of its own, so that every value comes up before any comes twice."""

    def __init__(self, seed: int) -> None:
        self._random = random.Random(seed)
        self._decks: dict[object, list[Any]] = {}

    def deal(self, deck: object, values: Iterable[T]) -> T:
        if not self._decks.get(deck):
            self._decks[deck] = list(values)
            self._random.shuffle(self._decks[deck])
        value: T = self._decks[deck].pop()
        return value

    # Settings

    def settings(self, declared: Settings, pinned: Collection[str], strict: bool) -> Settings:
        """The declared settings with all that bears on conversion drawn anew, but for the `pinned` keys."""
        fixed = {key: value for key, value in declared.as_json().items() if key in pinned}
        for _ in range(20):
            drawn = self._adapter(strict) if declared.has("commands") else self._converter(declared, fixed)
            try:
                return declared.replace(
                    **{k: v for k, v in drawn.items() if k in keys_of(declared.profile)} | fixed
                )
            except InputError:  # an ID that does not suit a pinned frame type
                continue
        return declared

    def _adapter(self, strict: bool) -> dict[str, object]:
        data_format, extended = self.deal("format", product(("variable", "fixed"), _BOTH))
        values: dict[str, object] = {"format": data_format, "extended": extended}
        if strict:
            values["can_mode"] = self.deal("can_mode", ["normal"] * 3 + ["loopback", "silent"])
            values["filter_id"] = self._identifier(extended)
            values["filter_mask"] = self.deal("mask", [0, max_id(extended)])
        return values

    def _converter(self, declared: Settings, fixed: Mapping[str, Any]) -> dict[str, object]:
        modes = declared.profile.modes  # the first has the most options, so it is dealt twice
        mode, fd = self.deal("mode", product((*modes, next(iter(modes))), _BOTH))
        mode = fixed.get("mode", mode)
        extended = fixed.get("extended", self.deal(("extended", mode), _BOTH))
        direction, kind = self.deal(("gate", mode), _GATES)
        with_info, with_id = self.deal(("heads", mode, fd), product(_BOTH, _BOTH))
        factory = [OPTIONS[key].default for key in _MARKERS]
        markers = self.deal("ends", [factory, self._random.sample(range(256), len(_MARKERS))])
        small = mode == "modbus"
        types = [
            extended if small else self._random.random() < 0.5
            for _ in range(self.deal("listed", [32, 32, 3]))
        ]
        return {
            "mode": mode,
            "fd": fd,
            "brs": self.deal(("brs", mode, fd), _BOTH),
            "extended": extended,
            "can_id": self._identifier(extended) | self._random.randint(0, max_id(extended)),
            "with_info": with_info,
            "with_id": with_id,
            "id_offset": self.deal(("offset", mode), range(8)),
            "id_length": self.deal(("length", mode, extended), range(1, 5 if extended else 3)),
            **dict(zip(_MARKERS, markers, strict=True)),
            "direction": direction,
            "can_mode": self.deal("can_mode", ["normal"] * 10 + ["silent", "loopback"]),
            "filter": kind,
            "filter_ids": [
                format_id(self._random.randint(1, 0xF7 if small else max_id(e)), e) for e in types
            ],
            "packet_length": self.deal("packet", [512, 520, 1024]),
        }

    # Messages

    def messages(self, settings: Settings, count: int) -> list[RandomMessage]:
        """About `count` for each way, some of them damaged, each of those with a good one behind it."""
        messages = [self._to_host(settings) for _ in range(count)]
        messages += [
            RandomMessage(Way.TO_HOST, self._typed(settings, *parse_id(name)))
            for name in self._listed(settings)
        ]
        shut = settings.direction == "to-host" or settings.can_mode == "silent"
        messages += [self._to_can(settings) for _ in range(1 if shut else count)]
        if settings.mode == "transparent" and self.deal("long", [True, False, False]):
            size = settings.packet_length if settings.has("packet-length") else 512
            whole_packet = RandomMessage(Way.TO_CAN, Frame(0, self._data(settings, size)))
            messages += [whole_packet] if size < LONGEST_WRITE and not shut else []
        self._random.shuffle(messages)
        documented = bool(settings.profile.manual)  # otherwise nobody says what bad input may do
        for _ in range(1 + count // 12 if documented and not shut else 0):
            if damaged := self._damaged(settings):
                at = self._random.randrange(len(messages))
                messages[at:at] = [damaged, self._to_can(settings)]
        return [message for message in messages if _possible(settings, message)]

    def _identifier(self, extended: bool) -> int:
        top, chance = max_id(extended), self._random.random()
        if chance < 0.15:
            return self._random.choice([0, 1, 0x7FF, top, 0xAA, 0x55, 0x55AA & top])
        return self._random.randint(0, 0x7FF if chance < 0.3 else top)

    def _data(self, settings: Settings, size: int) -> bytes:
        special = SPECIAL + bytes(getattr(settings, key, 0) for key in _MARKERS) * 2
        pick = self._random
        return bytes(
            pick.choice(special) if pick.random() < 0.25 else pick.randrange(256) for _ in range(size)
        )

    def _typed(self, settings: Settings, identifier: int, extended: bool, *, any_kind: bool = False) -> Frame:
        """A frame with this ID, of a kind that the unit may be sent."""
        fd, mode = settings.fd, settings.mode
        kind = self.deal(("kind", mode), ["data"] * 5 + ["remote", "classic"]) if any_kind else "data"
        if kind == "remote":
            return Frame(identifier, extended=extended, remote=True, remote_length=self._random.randint(0, 8))
        fd &= kind != "classic"
        size = self.deal(("size", mode, fd), FD_LENGTHS if fd else range(9))
        if mode == "modbus":
            size = self._pdu_size(fd, Way.TO_HOST) if any_kind else 3
        brs = fd and self._random.random() < 0.5
        return Frame(identifier, self._data(settings, size), extended=extended, fd=fd, brs=brs)

    def _pdu_size(self, fd: bool, way: Way) -> int:
        room = 63 if fd else 7
        edges = [n * room + step for n in (1, 2, 3) for step in (-1, 0, 1)]
        return self.deal(("pdu", fd, way), [1, 2, 5, 7, 8, 11, *edges, 120, min(31 * room, MODBUS_MAX_PDU)])

    def _address(self) -> int:
        return self.deal("address", [0, 1, LAST_ADDRESS, *self._random.sample(range(2, LAST_ADDRESS), 5)])

    def _listed(self, settings: Settings) -> list[str]:
        """Every ID that a filter names, and near misses of them."""
        if settings.has("commands"):
            top = max_id(settings.extended)
            flips = [0, *(1 << bit for bit in range(top.bit_length()))] if settings.filter_mask else []
            return [format_id((settings.filter_id ^ flip) & top, settings.extended) for flip in flips]
        if settings.filter != "list":
            return []
        ids = [parse_id(name) for name in settings.filter_ids]
        near = [(n ^ 1 << self.deal(("bit", e), range(max_id(e).bit_length())), e) for n, e in ids]
        twins = [(number, not extended) for number, extended in ids if number <= max_id(False)][:3]
        return [format_id(*pair) for pair in [*ids, *near, *twins, (0, False)]]

    def _to_host(self, settings: Settings) -> RandomMessage:
        if settings.mode == "modbus":
            frame = self._typed(settings, self._address(), settings.extended, any_kind=True)
            kind = self.deal("segments", [*SEGMENT_DAMAGES, *[""] * 8])
            return RandomMessage(
                Way.TO_HOST, frame, Damage(kind, self._random.randrange(32)) if kind else None
            )
        return RandomMessage(Way.TO_HOST, self._any_frame(settings))

    def _any_frame(self, settings: Settings) -> Frame:
        """About a third are not of the frame type that the unit is set to."""
        extended = settings.extended ^ (self._random.random() < 0.35)
        return self._typed(settings, self._identifier(extended), extended, any_kind=True)

    def _to_can(self, settings: Settings) -> RandomMessage:
        framing = settings.host_framing()
        if not isinstance(framing, DataFraming):
            frame = self._any_frame(settings)
            several = bool(settings.profile.manual) and _is_counted(framing) and self._random.random() < 0.15
            return RandomMessage(Way.TO_CAN, frame, copies=1 + several)
        fd = framing.fd
        if framing.segments_on_bus:
            return RandomMessage(
                Way.TO_CAN, Frame(self._address(), self._data(settings, self._pdu_size(fd, Way.TO_CAN)))
            )
        sizes: Sequence[int] = range(1, 67) if fd else [*range(1, 10), 16, 17, 24]
        size = self.deal(
            ("payload", framing.name, fd), [*sizes, *([130, 255] if _has_length_byte(framing) else [])]
        )
        size = max(size, getattr(framing, "id_offset", 0))
        identifier = self._identifier(settings.extended) & (1 << 8 * getattr(framing, "id_length", 4)) - 1
        return RandomMessage(Way.TO_CAN, Frame(identifier, self._data(settings, size)))

    def _damaged(self, settings: Settings) -> RandomMessage | None:
        framing = settings.host_framing()
        name, possible = framing.name, kinds(framing)
        if not framing.self_delimiting:  # any piece of such a message is a good message
            return None
        extra = ["check-code"] * 2 if "check-code" in possible else []
        kind = self.deal(("damage", name), possible + extra)
        inverts_bits = kind in ("check-code", "end-byte")
        value = self.deal(("bits", name), [0x01, 0x80, 0x80, 0x10]) if inverts_bits else None
        message = self._to_can(settings)
        if kind == "length" and _has_length_byte(framing):
            value = len(message.frame.data) - 1  # a longer one would swallow the next frames
        return RandomMessage(Way.TO_CAN, message.frame, Damage(kind, value))


#: Direction and filter. Most rounds let everything through, so that conversion gets most of the time.
_GATES = [
    *[("both", "off")] * 4,
    *(("both", "list"), ("both", "list"), ("both", "standard"), ("both", "extended")),
    *(("to-can", "off"), ("to-host", "list")),
]


def _possible(settings: Settings, message: RandomMessage) -> bool:
    try:
        return bool(stimuli(settings, message))
    except ValueError:
        return False
