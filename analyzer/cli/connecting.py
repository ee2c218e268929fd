"""From the options that ``capture``, ``send`` and ``replay`` share to a connection."""

from pathlib import Path

from analyzer.cli.assignments import settings_given
from analyzer.cli.reading import say
from analyzer.devices.profile_file import chosen_device
from analyzer.devices.settings import parse_assignments
from analyzer.devices.unit import Description
from analyzer.live.connection import Connection


def connection_of(
    host: str | None,
    can: str | None,
    can_options: list[str] | None,
    device: str | None,
    profile: Path | None,
    framing: str | None,
    assignments: list[str] | None,
    baud: int | None,
    bitrate: str | None,
    can_mode: str | None,
) -> Connection:
    said = Description(chosen_device(device, profile), framing, settings_given(assignments), host, baud)
    return Connection(said, can, parse_assignments(can_options or ()), bitrate, can_mode, say)
