"""Firmware bugs for the USB-CAN adapter."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from analyzer.emulator.quirks.quirk import (
    Quirk,
    argument,
    around,
    every,
    later,
    misread,
    poke,
    received,
    result,
    sent,
    with_data,
    without_id_bit,
    written,
)
from dissectors.checks import sum8
from dissectors.framings.usbcan import UsbCan
from dissectors.streams import Cause, Event, Fault

VARIABLE, FIXED = {"format": "variable"}, {"format": "fixed"}


def resummed(data: bytes) -> bytes:
    return poke(data, -1, sum8(data[2:-1]))


def _overlooks(cause: Cause, mend: Callable[[bytes], bytes]) -> Callable[[Event], Any]:
    def change(event: Event) -> Any:
        mended = isinstance(event, Fault) and event.cause is cause
        return UsbCan().decoder().decode(mend(event.raw)) if mended else event

    return change


def _loses_frame_after_fault(unit: Any, handle: Callable[[Event], None], event: Event) -> None:
    if not getattr(unit, "stumbled", False):
        handle(event)
    unit.stumbled = isinstance(event, Fault)


def _end_byte_in_data(data: bytes) -> bytes:
    return data.split(b"\x55")[0]


def _short_list(command: Any) -> Any:
    if command.code == 0x10:
        command.ids = command.ids[:1]
    return command


# fmt: off
FAULTS = [
    Quirk("variable-end-byte-unchecked", "variable", "sends a frame whose end byte is wrong",
          argument("handle", _overlooks(Cause.END_BYTE, lambda raw: poke(raw, -1, 0x55)), **VARIABLE)),
    Quirk("variable-no-recovery", "variable", "loses the good frame that follows a bad one",
          around("handle", _loses_frame_after_fault, **VARIABLE)),
    Quirk("variable-55-ends-frame", "variable", "takes a 55 in the data for the end byte",
          sent(with_data(_end_byte_in_data), **VARIABLE)),
    Quirk("variable-aa-restarts", "variable", "drops a frame with AA in its ID",
          sent(lambda f: None if 0xAA in f.id.to_bytes(4) else f, **VARIABLE)),
    Quirk("variable-id-bit-10", "variable", "clears ID bit 10 on the way to the bus",
          sent(without_id_bit(10), **VARIABLE)),
    Quirk("variable-id-bit-28", "variable", "clears ID bit 28 on the way to the host",
          received(without_id_bit(28), **VARIABLE)),
    Quirk("variable-id-big-endian", "variable", "writes a standard ID high byte first",
          written(lambda d: d if d[1] & 0x20 or d[1] == 0x55 else d[:2] + d[3:1:-1] + d[4:], **VARIABLE)),
    Quirk("variable-small-extended-id", "variable", "sends an extended ID below 800 as a standard frame",
          sent(lambda f: replace(f, extended=f.id > 0x7FF), **VARIABLE)),
    Quirk("variable-dlc-0", "variable", "drops frames without data from the bus",
          received(lambda f: f if f.length or f.remote else None, **VARIABLE)),
    Quirk("variable-dlc-7", "variable", "zeroes the last byte of a 7-byte frame",
          sent(with_data(lambda d: poke(d, 6, 0) if len(d) == 7 else d), **VARIABLE)),
    Quirk("variable-remote-as-data", "variable", "reports a remote frame as a data frame",
          written(lambda d: poke(d, 1, d[1] & ~0x10) if d[1] >= 0xC0 else d, **VARIABLE)),
    Quirk("variable-remote-dlc", "variable", "sends every remote frame with DLC 0",
          sent(lambda f: replace(f, remote_length=0), **VARIABLE)),
    Quirk("variable-lf-to-crlf", "variable", "puts a 0D before every 0A",
          written(lambda d: d.replace(b"\n", b"\r\n"), **VARIABLE)),
    Quirk("variable-echo", "variable", "reports its own frames back in normal mode",
          around("transmit", lambda unit, call, f: (call(f), unit.receive(f)), can_mode="normal", **VARIABLE)),
    Quirk("variable-ring-wrap", "variable", "loses every 256th frame from the bus",
          every(256, "from_can", lambda f: None, **VARIABLE)),
    Quirk("variable-late-duplicate", "variable", "sends each frame again 150 ms later",
          later("to_can", 0.15, again=True, **VARIABLE)),
    Quirk("fixed-check-unchecked", "fixed", "sends a frame whose check code is wrong",
          argument("handle", _overlooks(Cause.CHECK_CODE, resummed), **FIXED)),
    Quirk("fixed-check-low-7-bits", "fixed", "compares only seven bits of the check code",
          argument("handle", _overlooks(Cause.CHECK_CODE, lambda raw: poke(raw, -1, raw[-1] ^ 0x80)), **FIXED)),
    Quirk("fixed-check-from-frame-type", "fixed", "leaves the type byte out of the sum, as the manual's table reads",
          written(lambda d: poke(d, -1, d[-1] - 1), **FIXED)),
    Quirk("fixed-id-big-endian", "fixed", "writes the ID high byte first, as the manual's table reads",
          written(lambda d: d[:5] + d[8:4:-1] + d[9:], **FIXED)),
    Quirk("fixed-reserved-byte", "fixed", "leaves FF in the reserved byte",
          written(lambda d: resummed(poke(d, 18, 0xFF)), **FIXED)),
    Quirk("fixed-dlc-always-8", "fixed", "sends all eight data bytes whatever the length",
          sent(lambda f: f if f.remote else replace(f, data=f.data.ljust(8, b"\0")), **FIXED)),
    Quirk("fixed-id-bit-17", "fixed", "clears ID bit 17 on the way to the bus",
          sent(without_id_bit(17), **FIXED)),
    Quirk("fixed-extended-remote", "fixed", "drops extended remote frames from the bus",
          received(lambda f: None if f.remote and f.extended else f, **FIXED)),
    Quirk("fixed-duplicate", "fixed", "sends every 100th frame twice",
          every(100, "to_can", lambda f: [f, f], **FIXED)),
    Quirk("fixed-no-recovery", "fixed", "loses the good frame that follows a bad one",
          around("handle", _loses_frame_after_fault, **FIXED)),
    Quirk("mask-bit-3", "filter", "ignores bit 3 of the mask",
          misread(lambda s: {"filter_mask": s.filter_mask & ~8}), strict=True),
    Quirk("silent-transmits", "mode", "transmits in silent mode",
          around("transmit", lambda unit, call, f: unit.to_can(f), can_mode="silent"), strict=True),
    Quirk("loopback-no-echo", "mode", "reports nothing in loopback mode",
          result("accepts", lambda accepted, f: False, can_mode="loopback"), strict=True),
    Quirk("loopback-byte-lost", "loopback", "hands back a full frame without its last byte",
          argument("receive", with_data(lambda d: d[:7]), can_mode="loopback-silent")),
    Quirk("status-unanswered", "settings", "does not answer the status request",
          argument("obey", lambda command: None if command.code == 0x04 else command), strict=True),
    Quirk("rate-125k", "settings", "runs at 100 kbit/s when asked for 125",
          misread(lambda s: {"bitrate": 100_000} if s.bitrate == 125_000 else {}), strict=True),
    Quirk("allow-list-one-entry", "stored", "keeps only the first ID of an allow list",
          argument("obey", _short_list), strict=True),
]
# fmt: on
