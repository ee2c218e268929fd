"""What ``canproof send`` puts on a port: frames and raw bytes, perhaps damaged.

Everything is turned into timed cues before the port is opened, so a word that cannot be sent sends nothing at all.
"""

import re
from collections.abc import Sequence

from analyzer.core.patterns import Pattern, show
from analyzer.devices.unit import Unit
from analyzer.errors import InputError
from analyzer.live.damage import Damage
from analyzer.live.playing import Cue
from analyzer.live.stored import StoredCommands
from analyzer.live.writes import spacing
from dissectors import Frame
from dissectors.checks import modbus_crc

#: Seconds between the pieces of a split write.
PIECE_GAP = 0.005


def parse_raw(text: str) -> bytes:
    """Bytes as a scenario writes them. A last word ``crc`` is the Modbus CRC."""
    body, count = re.subn(r"\s+crc\s*$", "", text, flags=re.IGNORECASE)
    try:
        data = Pattern.parse(body).literal()
    except ValueError as error:
        raise InputError(f"{error}; a frame is written 123#1122") from None
    if not data:
        raise InputError("an empty word is neither bytes nor a frame")
    return data + (modbus_crc(data).to_bytes(2, "little") if count else b"")


def parse_item(text: str) -> bytes | Frame:
    if "#" not in text or '"' in text:
        return parse_raw(text)
    try:
        return Frame.parse(text)
    except ValueError as error:
        raise InputError(f"{text}: {error}") from None


def bus_cues(items: Sequence[bytes | Frame], interval: float, unit: Unit) -> list[Cue]:
    frames = [item for item in items if isinstance(item, Frame)]
    if len(frames) < len(items):
        raise InputError("raw bytes go to the host port; the bus takes only frames")
    paced = "bitrate" in unit.stated
    return [Cue(n * interval, f, unit.settings.bus_time(f) if paced else 0.0) for n, f in enumerate(frames)]


def _needs_framing(frame: Frame) -> bytes:
    raise InputError(f"say how to frame {frame}: give --framing, or --device and its settings")


def host_cues(
    items: Sequence[bytes | Frame], interval: float, unit: Unit, damages: Sequence[Damage]
) -> list[Cue]:
    """The writes for each item. Damage to a field comes first, then a cut, and a split last."""
    framing = unit.host_framing()
    encode = framing.encoder() if framing else _needs_framing
    # The adapter has no queue, so after raw bytes it gets the time of the longest frame that they could be.
    raw_frames = (Frame(0, bytes(8), extended=True),) if unit.settings.has("commands") else ()
    cues: list[Cue] = []
    for number, item in enumerate(items):
        try:
            data = encode(item) if isinstance(item, Frame) else item
            if not data and number == len(items) - 1:
                raise ValueError("the Modbus message has no last segment")
            pieces = [data] if data else []
            for damage in sorted(damages, key=lambda d: (d.kind == "split", d.kind == "cut")):
                pieces = [p for piece in pieces for p in damage.apply(piece, framing)]
        except ValueError as error:
            raise InputError(f"{item if isinstance(item, Frame) else show(item)}: {error}") from None
        frames = (item,) if isinstance(item, Frame) else raw_frames
        gaps = [PIECE_GAP + len(piece) * unit.settings.byte_time for piece in pieces[:-1]]
        cues += map(Cue, [number * interval] * len(pieces), pieces, [*gaps, spacing(unit, data, frames)])
    return cues


def refuse_stored(cues: Sequence[Cue]) -> None:
    """Twice over, since a repeat joins the end to the start."""
    guard = StoredCommands()
    if any(isinstance(cue.item, bytes) and guard.without(cue.item) != cue.item for cue in [*cues, *cues]):
        raise InputError("these bytes hold a command that the unit stores; give --allow-stored to send it")
