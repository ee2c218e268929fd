"""Firmware bugs in the converters' Modbus gateway and AT mode."""

from collections.abc import Callable
from typing import Any

from analyzer.emulator.quirks.quirk import Patch, Quirk, around, misread, poke, result


def _messages(change: Callable[[Any], dict[str, object]]) -> Patch:
    return misread(
        lambda s: {"gateway_table": tuple(m.model_copy(update=change(m)) for m in s.gateway_table)}
    )


def _variables(change: Callable[[Any], dict[str, object]]) -> Patch:
    return _messages(lambda m: {"variables": tuple(v.model_copy(update=change(v)) for v in m.variables)})


def _wraps_at(limit: int) -> Callable[..., bytes]:
    def serve(unit: Any, call: Callable[[bytes], bytes], pdu: bytes) -> bytes:
        reply = call(pdu[:1] + (int.from_bytes(pdu[1:3]) % limit).to_bytes(2) + pdu[3:])
        return pdu[:5] if reply[0] in (6, 16) else reply

    return serve


def _applies_at_once(unit: Any, call: Callable[[str], str], line: str) -> str:
    reply = call(line)
    unit.settings = unit.saved
    return reply


# fmt: off
FAULTS = [
    Quirk("registers-wrap-at-2048", "gateway", "keeps registers from 2048 on in the first ones",
          around("serve", _wraps_at(2048))),
    Quirk("register-2400", "gateway", "takes register 2400 for register 0", around("serve", _wraps_at(2400))),
    Quirk("exception-codes-swapped", "gateway", "answers a bad address with exception 03",
          result("serve", lambda reply, pdu: poke(reply, 1, 3) if reply[0] & 0x80 and reply[1] == 2 else reply)),
    Quirk("read-at-most-124", "gateway", "refuses to read 125 registers",
          result("serve", lambda reply, pdu: b"\x83\x03" if len(reply) == 252 else reply)),
    Quirk("byte-order-ignored", "points", "treats every variable as big-endian",
          _variables(lambda v: {"byte_order": "big"})),
    Quirk("offset-ignored", "points", "puts a DWORD at offset 0",
          _variables(lambda v: {"offset": 0} if v.size == "DWORD" else {})),
    Quirk("input-as-holding", "points", "reads register type 04 with function 03",
          _variables(lambda v: {"register_type": 3})),
    Quirk("message-64", "points", "holds 63 messages", misread(lambda s: {"gateway_table": s.gateway_table[:63]})),
    Quirk("variable-32", "points", "holds 31 variables a message",
          _messages(lambda m: {"variables": m.variables[:31]})),
    Quirk("on-change-always", "points", "sends an on-change message every period",
          _messages(lambda m: {"rule": "periodic"} if m.rule == "on-change" else {})),
    Quirk("once-repeats", "points", "repeats a once message",
          _messages(lambda m: {"rule": "periodic"} if m.rule == "once" else {})),
    Quirk("period-halved", "points", "sends twice as often", _messages(lambda m: {"period": m.period // 2})),
    Quirk("trigger-type-ignored", "points", "waits for a standard trigger whatever the table says",
          _messages(lambda m: {"trigger_extended": False})),
    Quirk("at-applies-at-once", "at", "applies a setting before the restart",
          around("at_command", _applies_at_once), strict=True),
    Quirk("at-no-range-check", "at", "answers OK to a bad value",
          result("at_command", lambda reply, line: "OK" if reply == "ERROR:4" else reply), strict=True),
    Quirk("at-reset-refused", "at", "does not know its factory reset command",
          around("at_command", lambda unit, call, line: "ERROR:2" if line in ("AT+RELD", "AT+CLEAR") else call(line))),
]

SERIAL_FAULTS = [
    Quirk("any-slave-address", "gateway", "answers at every address",
          result("is_own_address", lambda own, address: True)),
    Quirk("at-escape-in-data", "at", "takes +++ at the start of data for the escape",
          result("is_escape", lambda escape, packet: packet.startswith(b"+++"))),
    Quirk("at-handshake-never-lapses", "at", "waits a minute for the end of the handshake",
          around("handshake_time", lambda unit, call: 60), strict=True),
]
# fmt: on
