"""Predicts the USB-CAN adapter's output in both ways.

The host sends its settings as commands among the frames. The reader gives each command to a model of the adapter
and keeps the model's state from that time on. A frame from the bus is then judged by the state at its own time.
"""

from bisect import bisect_right
from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from itertools import product
from math import inf

from analyzer.audit.framed_input import IN_PIECES, MALFORMED, FramedReader, Parse
from analyzer.audit.host_input import TOO_FAST, WRITE_JITTER, BusLookup, HostWrites
from analyzer.audit.model import AdapterState, ExpectedOutput, Form, Rules, TimedFrame, packed, with_filler
from analyzer.devices.adapter import SETTLING_TIME, Adapter
from analyzer.devices.settings import Settings
from analyzer.devices.timing import bus_time
from dissectors.checks import sum8
from dissectors.frame import Frame, max_id
from dissectors.framings.usbcan import UsbCan, encode_command, encode_fixed, encode_variable
from dissectors.scanner import Bad, Edge, Good, More
from dissectors.streams import Cause, Command

SETTLING = "the settings were changing"
STATUS_REQUEST = 0x04
STATUS_REPLY = with_filler(b"\xaa\x55\x04", 16, encode_command(STATUS_REQUEST)[-1:], summed=True)
#: Commands after which the adapter sends of its own accord, or speaks another protocol.
UNKNOWN_EFFECT = (0x07, 0x32, 0x34)
#: Seconds before a command in which a frame from the bus may still be inside the adapter, and meet either settings.
CROSSING = 0.02


def host_forms(settings: Settings, frame: Frame) -> tuple[Form, ...]:
    """How the adapter may hand a frame to the host. Unused data bytes may hold anything."""
    if settings.format == "fixed":
        whole = encode_fixed(frame)
        return (with_filler(whole[: 10 + len(frame.data)], 8 - len(frame.data), whole[18:], summed=True),)
    whole = encode_variable(frame)
    if not frame.remote or not frame.length:
        return (whole,)
    head = whole[: -1 - frame.length]
    return with_filler(head, frame.length, b"\x55"), head + b"\x55"


class AdapterReader(FramedReader):
    TOO_SOON = TOO_FAST

    def __init__(self, state: AdapterState, written: HostWrites, bus: BusLookup, rules: Rules) -> None:
        super().__init__(written, bus, rules)
        self._model, self._framing = copy(state.model), UsbCan()
        self.states = [state]
        #: When the host asked for the adapter's status, if the reply is not required.
        self.status_requests: list[float] = []
        #: The time of the first command with an unknown effect.
        self.unknown_from = inf
        #: What the host's own bytes call for on the host side: status replies and loopback echoes.
        self._replies: list[ExpectedOutput] = []
        #: The frame just parsed; and when the one before it was written, and how long that takes on the bus.
        self._frame, self._last_written = Frame(0), (-inf, 0.0)
        self._busy_until = -inf

    def parse(self, at: int, in_step: bool) -> Parse:
        written, data, strict = self.written, self.written.data, self.rules.strict
        write_end = written.starts[written.piece_at(at) + 1]
        if data[at] != 0xAA:
            start = data.find(0xAA, at, write_end)
            return Parse(start if start >= 0 else write_end, [write_end])
        verdict = self._framing.judge(data, at, Edge.FINAL, True)
        if not isinstance(verdict, Good):
            return self._bad(at, verdict, write_end)
        end, frame = at + verdict.length, verdict.value
        rests = range(written.piece_at(at), written.piece_at(end - 1))
        # Nothing says that a frame may have a pause in it. `strict` takes a short one to be harmless.
        longest = self.rules.idle_gap if strict else 0
        paused = any(written.silence_after(number) > longest for number in rests)
        others = [at + 1, *written.edges(at, end)] if paused else []
        time, settings, open_points = written.time_at(end - 1), self._model.settings, []
        if isinstance(frame, Command):
            self._obey(time, frame, data[at:end], sure=in_step and not paused)
            return Parse(end, others)
        assert isinstance(frame, Frame)
        self._frame, fixed = frame, data[at + 1] == 0x55
        if fixed != (settings.format == "fixed"):
            open_points.append("a frame in the other data format")
            others += [at + 1, write_end]
        if fixed and data[at + 18]:
            open_points.append("a reserved byte that is not zero")
        if not fixed and frame.remote and frame.length and (verdict.note or not strict):
            open_points.append(f"a remote frame {'without' if verdict.note else 'with'} filler bytes")
            bare_end = at + (7 if frame.extended else 5)
            others += [at + 1, bare_end, bare_end + frame.length, write_end]
        if settings.can_mode != "normal":
            self._echo(time, data[at:end], frame, sure=in_step and not open_points and not paused)
            if strict and "silent" in settings.can_mode:
                return Parse(end, others)
            open_points.append(f"the adapter is in {settings.can_mode} mode")
        changed, _, sure = self.states[-1]
        if paused or not sure or time < changed + SETTLING_TIME:
            return Parse(end, others, [[(packed(frame),)]], IN_PIECES if paused else SETTLING)
        return Parse(end, others, [[(packed(frame),)]], ", ".join(open_points), learnable=True)

    def _bad(self, at: int, verdict: Bad | More | None, write_end: int) -> Parse:
        """A frame whose check code or end byte is right may be repaired and sent, whatever else is wrong."""
        raw = self.written.data[at : at + 24].ljust(24, b"\0")  # more than any type byte can announce
        frames: list[Frame] = []
        if raw[1] == 0x55:
            ends = [at + (verdict.length if verdict else 20)]
            summed = raw[19] == sum8(raw[2:19])
            if isinstance(verdict, Bad) and verdict.cause is not Cause.CHECK_CODE and summed:
                kinds = product((False, True), repeat=2)
                frames = [_repaired(raw[5:9], raw[9], raw[10:], *kind) for kind in kinds]
        else:
            extended, remote, code = bool(raw[1] & 0x20), bool(raw[1] & 0x10), raw[1] & 0x0F
            body = 6 if extended else 4
            sizes = dict.fromkeys([code, min(code, 8), 0 if remote else code])
            ends = [at + body + size + 1 for size in sizes]
            if any(raw[body + size] == 0x55 for size in sizes):
                frames = [_repaired(raw[2:body], code, raw[body:], extended, remote)]
        others = [at + 1, write_end, *ends, *self.written.edges(at, ends[0])]
        complete = frames and ends[-1] <= len(self.written.data)
        return Parse(ends[-1], others, [[tuple(map(packed, frames))]] if complete else (), MALFORMED)

    def timing(self, at: int, end: int, seen: bool) -> tuple[str, bool]:
        """The adapter is reported to drop a frame that comes while the one before is still on the bus."""
        bus, time, (written_at, took) = self.bus, self.written.time_at(end - 1), self._last_written
        if self.converted_end == at:  # if the frame before came out late, it may still have held the bus
            sure = time - written_at < WRITE_JITTER or bus.last_time < time
            sure = sure or not self.is_repeated(self.converted_start, at, self.converted_at)
            self._busy_until = bus.last_time - bus.fastest + took if sure else -inf
        self._last_written = time, bus_time(self._frame, self._model.bitrate)
        busy = (time < self._busy_until and not self.rules.strict) or time < written_at + took
        return TOO_FAST if busy or not self.written.is_edge(end) else "", False

    def _obey(self, time: float, command: Command, raw: bytes, sure: bool) -> None:
        if command.code in UNKNOWN_EFFECT:
            self.unknown_from = min(self.unknown_from, time)
        elif command.code != STATUS_REQUEST:
            self._model.take_command(raw)
            self.states.append(AdapterState(time, copy(self._model), sure))
        elif self.rules.strict and sure:
            self._replies.append(ExpectedOutput(time, raw, (STATUS_REPLY,)))
        else:
            self.status_requests.append(time)

    def _echo(self, time: float, raw: bytes, frame: Frame, sure: bool) -> None:
        settings = self._model.settings
        if not self.rules.strict or ("loopback" in settings.can_mode and self._model.accepts(frame)):
            required = sure and self.rules.strict and frame.extended == settings.extended
            reason = "" if required else f"an echo in {settings.can_mode} mode"
            self._replies.append(ExpectedOutput(time, raw, host_forms(settings, frame), reason))

    def for_host(self, frames: Iterable[TimedFrame]) -> tuple[list[ExpectedOutput], list[ExpectedOutput]]:
        """What these frames call for on the host side, and what is forbidden there. Call `read` first."""
        expected, forbidden, times = [], [], [time for time, _, _ in self.states]
        for time, frame, _ in frames:
            if frame.fd:
                continue
            latest = bisect_right(times, time + CROSSING) - 1
            changed, model, sure = self.states[latest]
            forms = host_forms(model.settings, frame)
            if not sure or time < changed + SETTLING_TIME:
                before = host_forms(self.states[latest - 1][1].settings, frame)
                expected.append(ExpectedOutput(time, frame, tuple(dict.fromkeys(forms + before)), SETTLING))
            elif self.rules.strict and not model.accepts(frame):
                reason = "the adapter's filter or ID list stops it"
                forbidden.append(ExpectedOutput(time, frame, forms, why_forbidden=reason))
            else:
                expected.append(ExpectedOutput(time, frame, forms, self._why_optional(model, frame), True))
        if self._replies:
            expected = sorted(expected + self._replies, key=lambda item: item.time)
        return expected, forbidden

    def _why_optional(self, model: Adapter, frame: Frame) -> str:
        settings, found = model.settings, []
        if frame.extended != settings.extended and (settings.extended or not self.rules.strict):
            kind = "an extended" if frame.extended else "a standard"
            found.append(f"{kind} frame, unlike the adapter's setting")
        if settings.can_mode != "normal":
            found.append(f"the adapter is in {settings.can_mode} mode")
        if (settings.filter_mask or model.listed) and not self.rules.strict:
            effect = "passes" if model.accepts(frame) else "stops"
            found.append(f"the adapter's filter, as reported, {effect} it")
        return ", ".join(found)


def _repaired(identifier: bytes, length: int, data: bytes, extended: bool, remote: bool) -> Frame:
    frame = Frame(int.from_bytes(identifier, "little") & max_id(extended), extended=extended)
    length = min(length, 8)
    return replace(frame, remote=True, remote_length=length) if remote else replace(frame, data=data[:length])
