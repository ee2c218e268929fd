"""Which settings would explain what a unit did. There is no I/O here.

A *guess* is a framing with its options, as settings: ``{"mode": "transparent", "with_id": True, ...}``. Every guess is
tried on a device model, and those whose output is the unit's are kept.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

from analyzer.conformance.language import markers
from analyzer.core.patterns import Fit
from analyzer.devices.settings import Settings
from analyzer.devices.unit import Description
from analyzer.live.simulation import Simulation
from dissectors import Frame
from dissectors.frame import max_id
from dissectors.framings import FRAMINGS, HOST_FRAMINGS

Guess = dict[str, Any]
#: A request to read registers, so that a unit in Modbus mode converts it too.
SHORT = [Frame(0x65, bytes.fromhex("00031C2D0041"), extended=extended) for extended in (False, True)]
#: No byte stands twice in one of these, so the place of each shows.
LONG = [
    Frame(identifier, bytes.fromhex("002B0E1C2D4F3E19"), extended=identifier > 0x7FF)
    for identifier in (0x5A3, 0x1B4735A3)
]
#: What is written to a unit in a transparent mode: long enough for the last place of the longest ID.
PLAIN = bytes(range(1, 13))
#: The options of a framing whose values are read from the first and last byte of the output.
_ENDS = {"header": 0, "tail": -1}
#: The options that shape what the host gets, and have few enough values to try them all.
_TRIED = ("with_info", "with_id", "id_offset", "id_length")


def settings_of(guess: Mapping[str, Any]) -> Settings:
    """Those of a serial device that has this framing, and lets everything through."""
    return Description(values=guess).resolve().settings


def guesses(output: bytes = b"") -> Iterator[Guess]:
    """Every framing of the built-in devices, with every value of its options. `output` is a sample of the unit's."""
    for name in HOST_FRAMINGS:
        if not FRAMINGS[name].converts or name == "usbcan":
            continue
        unit = Description(framing=name).resolve()
        if not unit.profile.speaks(name):
            continue
        values, options = unit.settings.as_json(), FRAMINGS[name].options
        base = {"format": values["format"]} if "format" in values else {"mode": values["mode"]}
        base |= {"fd": values["fd"]} if values.get("mode") == "standard" else {}
        base |= {key: output[at] if output else values[key] for key, at in _ENDS.items() if key in options}
        tried = {key: options[key] for key in _TRIED if key in options}
        for chosen in product(*(map(type(option.default), option.allowed) for option in tried.values())):
            guess = base | dict(zip(tried, chosen, strict=True))
            yield guess | ({"extended": True} if guess.get("id_length", 0) > 2 else {})


def explaining(seen: Mapping[tuple[Frame, ...], bytes]) -> list[Guess]:
    """The guesses under which these frames give this output. Frames that gave none say nothing here."""
    seen = {frames: _without_repeats(output) for frames, output in seen.items() if output}
    candidates = [(guess, settings_of(guess)) for guess in guesses(next(iter(seen.values()), b""))]
    for fits in (_is_the_models, _is_lawful):  # no manual gives the width or the byte order of an ID
        found = [
            guess
            for guess, settings in candidates
            if all(
                fits(settings, frames, output) or (settings.mode == "modbus" and frames[0].id > 0xFF)
                for frames, output in seen.items()
            )
        ]
        if found:
            return found
    return []


def _is_the_models(settings: Settings, frames: Sequence[Frame], output: bytes) -> bool:
    model = Simulation(settings.replace(fd=True) if frames[0].fd and settings.has("fd") else settings)
    return output == b"".join(out for f in frames for out in model.feed(f, 1.0) if isinstance(out, bytes))


def _is_lawful(settings: Settings, frames: Sequence[Frame], output: bytes) -> bool:
    forms = markers.host_forms(settings, frames[0])
    return any(len(form) == len(output) and form.fit(output) is Fit.YES for form in forms)


def _without_repeats(output: bytes) -> bytes:
    """A unit that does not acknowledge converts each repeat of a frame."""
    return output[: (output + output).find(output, 1)] if len(set(output)) > 2 else output


def from_plain(frames: Sequence[Frame]) -> Guess | None:
    """The transparent mode in which `PLAIN` gives these frames, if there is one."""
    data = b"".join(frame.data for frame in frames)
    if data == PLAIN:
        return {"mode": "transparent"}
    for offset, length in product(range(8), range(1, 5)) if frames else ():
        identifier = int.from_bytes(PLAIN[offset : offset + length], "big") & max_id(frames[0].extended)
        rest = PLAIN[:offset] + PLAIN[offset + length :]
        if identifier == frames[0].id and data in (rest, rest[:8]):
            return {"mode": "transparent-id", "id_offset": offset, "id_length": length}
    return None


def packet_lengths(settings: Settings, written: bytes, frames: Sequence[Frame]) -> list[int]:
    """The packet lengths at which one long write gives these frames."""
    model, limits = Simulation(settings), settings.profile.limits["packet_length"]

    def predicted(length: int) -> list[bytes | Frame]:
        model.unit.configure(settings.model_copy(update={"packet_length": length}))
        return model.feed(written, 1.0)

    return [length for length in range(limits["min"], limits["max"] + 1) if predicted(length) == list(frames)]


def agreed(found: Sequence[Guess]) -> Guess:
    """The settings that are the same in every guess."""
    return {key: value for key, value in found[0].items() if all(g.get(key) == value for g in found)}
