"""Enters a converter's AT mode, over serial or UDP, and exchanges commands."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Protocol

from analyzer.core import stopping
from analyzer.core.clock import AwakeClock
from analyzer.errors import BenchError, InputError
from dissectors.framings.at import AT_ERRORS, AtDialogue
from dissectors.streams import AtKind, AtLine, Item

#: Seconds of silence before ``+++``, for each try in turn. No manual gives the figure.
GUARD_TIMES = (0.05, 0.3, 1.1)
REPLY_TIME = 1.0
#: How long a unit may take to restart.
RESTART_TIME = 15.0


class Channel(Protocol):
    def read(self, timeout: float) -> bytes: ...
    def write(self, data: bytes) -> None: ...


class NoAnswer(BenchError):
    """The unit did not take part in the AT dialogue."""


@dataclass(frozen=True)
class Reply:
    """`text` is the value line of a query, else ``OK`` or ``ERROR:n``, whichever way the unit spelt it."""

    text: str
    value: str | None = None
    error: str | None = None
    echoed: bool = False

    @property
    def explained(self) -> str:
        meaning = AT_ERRORS.get(int(self.error)) if self.error and self.error.isdecimal() else None
        return f"{self.text} ({meaning})" if meaning else self.text


def checked(command: str) -> str:
    """Raises InputError unless `command` is one line of plain ASCII."""
    if "\r" in command or "\n" in command:
        raise InputError(f"{command!r} has a line end in it, which would start another command")
    if not re.fullmatch(r"[ -~]+", command):
        raise InputError(f"{command!r} is not plain ASCII, as an AT command must be")
    return command


class AtClient:
    """With a `keyword` the channel is the CAN315's UDP port; without, the CAN316's serial port."""

    def __init__(self, channel: Channel, keyword: str | None = None, scale: float = 1.0) -> None:
        self._channel, self._keyword, self._scale = channel, keyword, scale
        self._now = AwakeClock(longest_tick=0.05)
        self.entered = False
        #: What the unit answered to the keyword.
        self.identity = ""

    @contextmanager
    def command_mode(self, patience: float = 0.0) -> Iterator[None]:
        self.enter(patience)
        try:
            yield
        finally:
            self.leave()

    def enter(self, patience: float = 0.0) -> None:
        """Raises NoAnswer after three tries, or after `patience` seconds if that is longer."""
        end, tries = self._now() + patience * self._scale, 0
        while tries < len(GUARD_TIMES) or self._now() < end:
            stopping.checkpoint()
            guard = GUARD_TIMES[min(tries, len(GUARD_TIMES) - 1)] * self._scale
            if self._greet(guard) if self._keyword else self._escape(guard):
                self.entered = True
                return
            tries += 1
        if not self._keyword:  # it may be in AT mode already, with echo off
            with suppress(NoAnswer):
                self._channel.write(b"\r")
                self._discard(0.05)
                self.entered = self.command("AT+VER").error is None
        if not self.entered:
            how = f"the keyword {self._keyword}" if self._keyword else "+++"
            raise NoAnswer(f"the unit does not answer {how}, so AT mode cannot be entered")

    def _discard(self, seconds: float) -> None:
        end = self._now() + seconds
        while self._channel.read(max(0.0, min(0.02, end - self._now()))) and self._now() < end + 0.2:
            pass
        while self._now() < end:
            self._channel.read(min(0.02, max(0.0, end - self._now())))

    def _await(self, pattern: bytes, seconds: float) -> re.Match[bytes] | None:
        data, end = b"", self._now() + seconds * self._scale
        while not (found := re.search(pattern, data, re.IGNORECASE)) and self._now() < end:
            data = data[-1024:] + self._channel.read(0.02)
        return found

    def _greet(self, guard: float) -> bool:
        self._discard(0)
        self._channel.write(str(self._keyword).encode())
        found = self._await(rb"\d+\.\d+\.\d+\.\d+,[ -~]+", 0.2 + guard / self._scale)
        self.identity = found[0].decode() if found else ""
        return found is not None

    def _escape(self, guard: float) -> bool:
        self._discard(guard)
        self._channel.write(b"+++")
        found = self._await(rb"\+\+\+|a\s*$", 0.5)
        if found and found[0] == b"+++":  # an echo: it is in AT mode already
            self._channel.write(b"\r")
            return self._await(rb"ERROR|OK", 0.5) is not None
        if found:
            self._channel.write(b"a")
        return found is not None and self._await(rb"\+ok", REPLY_TIME) is not None

    def command(self, command: str) -> Reply:
        """Raises NoAnswer."""
        stopping.checkpoint()
        request = checked(command).encode() + b"\r"
        self._discard(0)
        self._channel.write(request)
        value: AtLine | None = None
        echoed = False
        for line in self._lines():
            echoed |= line.text == command
            if line.kind is AtKind.VALUE:
                value = line
            elif line.kind is AtKind.ERROR:
                return Reply(f"ERROR:{line.arguments}", error=line.arguments, echoed=echoed)
            elif line.kind is AtKind.OK:
                self.entered &= not re.fullmatch(r"AT\+(ENTM|Z|RELD|CLEAR)", command, re.IGNORECASE)
                return Reply(value.text if value else "OK", value.arguments if value else None, echoed=echoed)
        raise NoAnswer(f"the unit does not answer {command}")

    def _lines(self) -> Iterator[AtLine]:
        decoder, end = AtDialogue().decoder(), self._now() + REPLY_TIME * self._scale
        last_chance = end + 10 * self._scale
        while True:
            data = self._channel.read(0.02)
            end = min(last_chance, self._now() + REPLY_TIME * self._scale) if data else end
            over = self._now() > end
            events = decoder.feed(data) + (decoder.flush() if over else [] if data else decoder.boundary())
            yield from (e.value for e in events if isinstance(e, Item) and isinstance(e.value, AtLine))
            if over:
                return

    def leave(self) -> None:
        if self.entered:
            self.entered = False
            with stopping.shielded(), suppress(NoAnswer):
                self.command("AT+ENTM")

    def restart(self) -> None:
        """Restart the unit, which applies its stored settings, and return once it is in AT mode again."""
        with suppress(NoAnswer):  # a unit may go down before its reply is out
            self.command("AT+Z")
        self.entered = False
        self.reenter()

    def reenter(self) -> None:
        """Enter AT mode after a command that restarts the unit, which may still answer for a moment first."""
        self._discard(0.02 * self._scale)
        self.enter(RESTART_TIME)
        try:
            self.command("AT+VER")
        except NoAnswer:
            self.enter(RESTART_TIME)
