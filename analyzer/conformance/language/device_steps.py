"""Steps for what lies beside the data path: timers, further sockets, AT commands and the gateway."""

import re
from dataclasses import dataclass

from analyzer.conformance.language.step import Line, Step, seconds, some_bytes
from analyzer.core.patterns import FramePattern, Pattern

FORMS = ("wait", "allow", "restart", "await can", "open", "close", "at", "slave", "expect slave")
PEER_KINDS = ("client", "target", "target-b")
_RESERVED = ("host", "can", "modbus", "slave", "nothing", "quiet", "echo")
_REGISTERS = r"(\d{1,3}) (holding|input) (\d{1,5}) = (.+)"


@dataclass(frozen=True)
class Wait(Step):
    """Let the unit's timers run. The built-in emulator's clock is put forward instead."""

    seconds: float


@dataclass(frozen=True)
class Allow(Step):
    """Wait until something arrives, for at most this long."""

    seconds: float


@dataclass(frozen=True)
class Restart(Step):
    pass


@dataclass(frozen=True)
class Await(Step):
    """A frame must come; other frames before it are passed over."""

    pattern: FramePattern


@dataclass(frozen=True)
class Open(Step):
    name: str
    kind: str


@dataclass(frozen=True)
class Close(Step):
    names: tuple[str, ...]


@dataclass(frozen=True)
class PeerSend(Step):
    name: str
    data: bytes


@dataclass(frozen=True)
class PeerExpect(Step):
    """`wanted` is bytes, or "quiet" (for `seconds`, if given), "keep-alive" (within them), "closed" or "connected"."""

    name: str
    wanted: Pattern | str
    seconds: float | None = None


@dataclass(frozen=True)
class AtAction(Step):
    """`action` is one of `_AT_ACTIONS`."""

    action: str


@dataclass(frozen=True)
class AtExchange(Step):
    command: str
    replies: tuple[str, ...]


@dataclass(frozen=True)
class Registers(Step):
    """Sets registers of the harness's Modbus slave, or, with `expected`, waits for them to hold one of these."""

    address: int
    table: str
    start: int
    patterns: tuple[Pattern, ...]
    expected: bool


_AT_ACTIONS = ("enter", "must enter", "leave", "restart", "save", "restore", "echoes", "does not echo")


def device_step(line: Line, text: str, peers: set[str]) -> Step | None:
    """None if `text` is no such step. `peers` collects the names that have been opened."""
    text = " ".join(text.split()) if '"' not in text else text
    verb, name, rest = [*text.split(None, 2), "", ""][:3]
    if registers := re.fullmatch(rf"(expect )?slave {_REGISTERS}", text):
        patterns = tuple(some_bytes(part) for part in registers[5].split("|"))
        if any(len(pattern) % 2 for pattern in patterns):
            raise ValueError("a register is two bytes")
        if not registers[1]:
            patterns[0].literal()
        return Registers(
            line, int(registers[2]), registers[3], int(registers[4]), patterns, bool(registers[1])
        )
    match verb:
        case "wait" | "allow":
            return (Wait if verb == "wait" else Allow)(line, seconds(f"{name} {rest}".strip()))
        case "restart" if not name:
            return Restart(line)
        case "await" if name == "can":
            return Await(line, FramePattern.parse(rest))
        case "open" if name and name not in _RESERVED and rest in PEER_KINDS:
            peers.add(name)
            return Open(line, name, rest)
        case "close" if name and peers.union(["host"]).issuperset(names := (name, *rest.split())):
            return Close(line, names)
        case "send" if name in peers:
            return PeerSend(line, name, some_bytes(rest).literal())
        case "expect" if name in peers and rest.startswith(("quiet ", "keep-alive ")):
            wanted, time = rest.split(None, 1)
            return PeerExpect(line, name, wanted, seconds(time))
        case "expect" if name in peers:
            return PeerExpect(
                line, name, rest if rest in ("quiet", "closed", "connected") else some_bytes(rest)
            )
        case "at" if text[3:] in _AT_ACTIONS:
            return AtAction(line, text[3:])
        case "at" if exchange := re.fullmatch(r"at ([ -~]+?) -> (.+)", text):
            return AtExchange(line, exchange[1], tuple(reply.strip() for reply in exchange[2].split("|")))
    return None
