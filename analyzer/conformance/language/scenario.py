"""A scenario, and the settings that it can run under."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from analyzer.conformance.language.device_steps import Allow, AtExchange, Wait
from analyzer.conformance.language.steps import Line, Step, Write, parse_steps
from analyzer.devices.adapter import rate_code
from analyzer.devices.settings import Settings, spell
from analyzer.errors import InputError
from dissectors.frame import format_id
from dissectors.streams import Command, Item, decoder

#: Each setting that matters, and the values that will do, the preferred one first.
Needs = Mapping[str, list[Any]]
STORED_ADAPTER_COMMANDS = frozenset({0x06, 0x07, 0x10, 0x11, 0x30, 0x32, 0x33, 0x34})
STORED_AT_COMMANDS = re.compile(rb"AT\+(RELD|CLEAR|CFGTF)", re.IGNORECASE)


class Grade(StrEnum):
    """How sure the fact is, which decides what a unit that differs gets."""

    DOCUMENTED = "documented"
    REPORTED = "reported"
    OPEN = "open"


@dataclass(frozen=True)
class Scenario:
    id: str
    title: str
    grade: Grade
    manual: str
    section: str
    file: str
    line: int
    lines: tuple[Line, ...] = field(repr=False)
    cleanup: tuple[Line, ...] = field(default=(), repr=False)
    needs: Needs = field(default_factory=dict, hash=False)
    avoid: Needs = field(default_factory=dict, hash=False)
    stored: bool = False
    slow: bool = False
    resync: bool = False
    chatty: bool = False
    consistent: bool = False

    @property
    def device(self) -> str:
        return self.id.partition("/")[0]

    @property
    def in_loopback(self) -> bool:
        """Whether it tests an adapter's data format through the loopback mode, and so needs no CAN interface."""
        return self.id.split("/")[1] == "loopback" and self.needs.get("can_mode") == ["loopback-silent"]

    def steps(self, settings: Settings) -> tuple[list[Step], list[Step]]:
        """The steps and the clean-up steps, with the unit's own settings filled in."""
        fills, tcp = placeholders(settings), settings.framing == "modbus-tcp"
        return parse_steps(self.lines, fills, tcp), parse_steps(self.cleanup, fills, tcp)

    def misfit(self, settings: Settings) -> str:
        """Why this scenario cannot run under `settings`; empty if it can."""
        values = settings.as_json()
        wanted = [
            " or ".join(spell(key, value) for value in accepted)
            for key, accepted in self.needs.items()
            if values[key] not in accepted
        ]
        wanted += [
            f"other than {spell(key, values[key])}" for key in self.avoid if values[key] in self.avoid[key]
        ]
        return "needs " + ", ".join(wanted) if wanted else ""


def placeholders(settings: Settings) -> dict[str, str]:
    """All that is ever filled in: the unit's own settings, and a byte that is none of them."""
    if settings.has("commands"):
        return {"rate": f"{rate_code(settings.bitrate):02X}"}
    return {
        "id": format_id(settings.can_id, settings.extended),
        "address": f"{settings.gateway_address:02X}",
        "mac": settings.mac,
        "ext": "00000" * settings.extended,
        "brs": str(int(settings.brs)),
        "fd": "3" if settings.brs else "2",
        "fd_ext": "B" if settings.brs else "A",
        "header": f"{settings.header:02X}",
        "tail": f"{settings.tail:02X}",
        "junk": f"{settings.junk_byte:02X}",
    }


def adapted(settings: Settings, needs: Needs, avoid: Needs) -> Settings:
    """`settings`, changed as little as `needs` and `avoid` ask. Raises InputError if they conflict."""
    values, factory = settings.as_json(), settings.factory.as_json()
    values |= {key: accepted[0] for key, accepted in needs.items() if values[key] not in accepted}
    values |= {key: factory[key] for key in avoid if values[key] in avoid[key]}
    try:
        return Settings.of(settings.profile, values)
    except InputError:  # an ID or ID length that suited extended frames
        return Settings.of(
            settings.profile,
            values | {k: factory[k] for k in ("can_id", "id_length") if k in values and k not in needs},
        )


def written(steps: Iterable[Step]) -> bytes:
    return b"".join(piece for step in steps if isinstance(step, Write) for piece in step.pieces)


def adapter_commands(steps: Iterable[Step]) -> set[int]:
    """The codes of the well-formed adapter commands that the steps write."""
    data = written(steps)
    if b"\xaa\x55" not in data:
        return set()
    items = (event.value for event in decoder("usbcan").decode(data) if isinstance(event, Item))
    return {item.code for item in items if isinstance(item, Command)}


def stores(steps: list[Step], settings: Settings) -> bool:
    """Whether the steps change something that the unit keeps when switched off."""
    if settings.has("commands"):
        return bool(adapter_commands(steps) & STORED_ADAPTER_COMMANDS)
    setting = any(isinstance(step, AtExchange) and "=" in step.command for step in steps)
    return setting or resets(steps)


def waits(steps: Iterable[Step]) -> bool:
    """Whether the steps wait for the unit's timers, which the built-in emulator can hurry."""
    return any(isinstance(step, Wait | Allow) for step in steps)


def resets(steps: list[Step]) -> bool:
    """Whether the steps ask a converter for its factory settings, or overwrite them."""
    commands = " ".join(step.command for step in steps if isinstance(step, AtExchange))
    return STORED_AT_COMMANDS.search(written(steps) + commands.encode()) is not None
