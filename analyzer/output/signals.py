"""Signals from DBC and other CAN databases, through cantools."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import cantools.database
from cantools.database.can import Database, Message

from analyzer.errors import InputError, reason
from analyzer.formats.lines import Text, tidy
from analyzer.formats.source import Source
from dissectors import Frame

_NULL_ADDRESS = 0xFE
_FORMATS = ("dbc", "kcd", "sym", "arxml")
logging.getLogger("cantools").addHandler(logging.NullHandler())


@dataclass
class Decoded:
    message: str
    values: dict[str, int | float | str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    #: Why there are no values, if so.
    failure: str = ""

    def spelled(self, name: str) -> str:
        value = self.values[name]
        text = f"{value:.10g}" if isinstance(value, float) else str(value)
        return f"{text} {self.units[name]}" if name in self.units and not isinstance(value, str) else text

    def __str__(self) -> str:
        values = ", ".join(f"{name} = {self.spelled(name)}" for name in self.values)
        return f"{self.message}: {self.failure or values}" if self.failure or values else self.message


def _pgn(identifier: int) -> int:
    """J1939's parameter group: without priority and source, and without the destination if there is one."""
    group = identifier >> 8 & 0x3FFFF
    return group if group >> 8 & 0xFF >= 240 else group & 0x3FF00


def _load(path: Path) -> Database:
    source = Source(path)
    try:
        text = "\n".join(tidy(line) for block in Text(source).blocks() for line in block.split(b"\n"))
    finally:
        source.close()
    kind = path.suffix.lower()[1:]
    try:
        database = cantools.database.load_string(text, kind if kind in _FORMATS else "dbc", strict=False)
    except Exception as error:  # its parsers let all kinds through
        raise InputError(f"cannot read {path} as a CAN database: {reason(error)[:200]}") from None
    if not isinstance(database, Database) or not database.messages:
        raise InputError(f"{path} describes no CAN messages")
    return database


class Signals:
    """A frame matches by its ID, or else by its PGN where the message is J1939's or has the null source."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._by_id: dict[tuple[int, bool], Message] = {}
        self._by_pgn: dict[int, Message] = {}
        for message in (message for path in paths for message in _load(path).messages):
            self._by_id.setdefault((message.frame_id, message.is_extended_frame), message)
            any_source = message.protocol == "j1939" or message.frame_id & 0xFF == _NULL_ADDRESS
            if message.is_extended_frame and any_source:
                self._by_pgn.setdefault(_pgn(message.frame_id), message)

    def message(self, identifier: int, extended: bool) -> Message | None:
        return self._by_id.get((identifier, extended)) or (
            self._by_pgn.get(_pgn(identifier)) if extended else None
        )

    def decode(self, frame: Frame) -> Decoded | None:
        message = None if frame.error else self.message(frame.id, frame.extended)
        if message is None or frame.remote:
            return Decoded(message.name) if message else None
        if message.length > 8 and not frame.fd:
            return Decoded(message.name, failure=f"one piece of a {message.length}-byte message")
        try:
            values = message.decode_simple(frame.data, allow_truncated=True)
        except Exception as error:  # a database that is not strict can fail in any way
            return Decoded(message.name, failure=f"not decoded: {reason(error)}")
        plain = {name: v if isinstance(v, int | float) else str(v) for name, v in values.items()}
        return Decoded(
            message.name, plain, {signal.name: signal.unit for signal in message.signals if signal.unit}
        )
