"""What the adapter may do in both ways. Its commands change the settings as the capture goes on."""

from bisect import bisect_right
from collections.abc import Iterable
from copy import copy
from math import inf

from analyzer.analysis.audit.framed_input import IN_PIECES, MALFORMED, FramedInput, Reading
from analyzer.analysis.audit.host_input import TOO_FAST, HostInput, Witness
from analyzer.analysis.audit.model import Due, Form, Heard, Rules, packed, with_filler
from analyzer.devices.adapter import SETTLING_TIME, Adapter
from analyzer.devices.settings import AdapterSettings
from analyzer.devices.timing import bus_time
from dissectors import Frame
from dissectors.checks import sum8
from dissectors.frame import max_id
from dissectors.framings.usbcan import UsbCanDecoder, encode_command, encode_fixed, encode_variable
from dissectors.layers import UsbCanCommand
from dissectors.scanner import Bad, Edge, Good, More
from dissectors.streams import Cause, Command

SETTLING = "the settings were changing"
STATUS_REQUEST = 0x04
STATUS_REPLY = with_filler(b"\xaa\x55\x04", 16, encode_command(STATUS_REQUEST)[-1:], summed=True)
#: Commands after which the adapter sends of its own accord, or speaks another protocol.
UNKNOWN_EFFECT = (0x07, 0x32, 0x34)
#: Seconds before a command in which a frame from the bus may meet either settings.
CROSSING = 0.02
#: Writes closer than this may reach the adapter together.
CLUMP = 0.004


def host_forms(settings: AdapterSettings, frame: Frame) -> tuple[Form, ...]:
    if settings.format == "fixed":
        whole = encode_fixed(frame)
        return (with_filler(whole[: 10 + len(frame.data)], 8 - len(frame.data), whole[18:], summed=True),)
    whole = encode_variable(frame)
    if not frame.remote or not frame.length:
        return (whole,)
    head = whole[: -1 - frame.length]
    return with_filler(head, frame.length, b"\x55"), head + b"\x55"


class AdapterInput(FramedInput):
    """`unit` is a model that obeys the commands; it is left in the state that they lead to."""

    HASTE = (TOO_FAST,)

    def __init__(self, unit: Adapter, written: HostInput, witness: Witness, rules: Rules) -> None:
        super().__init__(written, witness, rules)
        self.unit = unit
        #: The unit's state from each moment on, and whether it is sure to have taken the command.
        self._states: list[tuple[float, Adapter, bool]] = [(-inf, copy(unit), True)]
        #: From when on nothing can be said, if a command with an unknown effect was sent.
        self.unknown_from = inf
        self._replies: list[Due] = []
        self._decoder = UsbCanDecoder()
        self._frame = Frame(0)
        #: When the last frame was written, and how long it takes on the bus.
        self._last_written = -inf, 0.0
        self._busy_until = -inf

    # Host to CAN

    def read(self, at: int, alone: bool) -> Reading:
        written, data = self.written, self.written.data
        write_end = written.starts[written.piece_at(at) + 1]
        if data[at] != 0xAA:
            start = data.find(0xAA, at, write_end)
            return Reading(start if start >= 0 else write_end, [write_end])
        verdict = self._decoder.judge(data, at, Edge.FINAL)
        if not isinstance(verdict, Good):
            return self._bad(at, verdict, write_end)
        end, value = at + verdict.length, verdict.value
        rests = range(written.piece_at(at), written.piece_at(end - 1))
        paused = any(written.silence_after(number) >= self.rules.idle_gap for number in rests)
        others = [at + 1, *written.edges(at, end)] if paused else []
        time = written.time_at(end - 1)
        if isinstance(value, Command):
            self._obey(time, value, data[at:end], sure=alone and not paused)
            return Reading(end, others)
        assert isinstance(value, Frame)
        self._frame, settings, doubts = value, self.unit.settings, []
        fixed = data[at + 1] == 0x55
        if fixed != (settings.format == "fixed"):
            doubts.append("a frame in the other data format")
            others += [at + 1, write_end]
        if fixed and data[at + 18]:
            doubts.append("a reserved byte that is not zero")
        if not fixed and value.remote and value.length:
            body = at + (7 if value.extended else 5)
            if verdict.note or not self.rules.strict:
                doubts.append(f"a remote frame {'without' if verdict.note else 'with'} filler bytes")
                others += [at + 1, body, body + value.length, write_end]
        if settings.can_mode != "normal":
            self._echo(time, data[at:end], value, sure=alone and not doubts and not paused)
            if self.rules.strict and "silent" in settings.can_mode:
                return Reading(end, others)
            doubts.append(f"the adapter is in {settings.can_mode} mode")
        options = [[(packed(value),)]]
        changed, _, sure = self._states[-1]
        if paused or not sure or time < changed + SETTLING_TIME:
            return Reading(end, others, options, IN_PIECES if paused else SETTLING)
        return Reading(end, others, options, ", ".join(doubts), trait=True)

    def _bad(self, at: int, verdict: Bad | More | None, write_end: int) -> Reading:
        raw = self.written.data[at : at + 24].ljust(24, b"\0")
        frames: list[Frame] = []
        if raw[1] == 0x55:
            ends = [at + (verdict.length if verdict else 20)]
            if (
                isinstance(verdict, Bad)
                and verdict.cause is not Cause.CHECK_CODE
                and raw[19] == sum8(raw[2:19])
            ):
                kinds = [(e, r) for e in (False, True) for r in (False, True)]
                frames = [_mended(raw[5:9], raw[9], raw[10:], *kind) for kind in kinds]
        else:
            extended, remote, code = bool(raw[1] & 0x20), bool(raw[1] & 0x10), raw[1] & 0x0F
            body = 6 if extended else 4
            sizes = dict.fromkeys([code, min(code, 8), *[0] * remote])
            ends = [at + body + size + 1 for size in sizes]
            if any(raw[body + size] == 0x55 for size in sizes):
                frames = [_mended(raw[2:body], code, raw[body:], extended, remote)]
        others = [at + 1, write_end, *ends, *self.written.edges(at, ends[0])]
        complete = frames and ends[-1] <= len(self.written.data)
        return Reading(ends[-1], others, [[tuple(map(packed, frames))]] if complete else (), MALFORMED)

    def haste(self, at: int, end: int, seen: bool) -> tuple[str, bool]:
        written, witness = self.written, self.witness
        time, (written_at, took) = written.time_at(end - 1), self._last_written
        if (
            self.converted == at
        ):  # if the frame before came out late, it may have held the bus when this one came
            sure = (
                time - written_at < CLUMP
                or witness.last_time < time
                or not self.is_repeated(*self.last_claim)
            )
            self._busy_until = witness.last_time - witness.fastest + took if sure else -inf
        busy = time < self._busy_until and not self.rules.strict
        self._last_written = time, bus_time(self._frame, self.unit.bitrate)
        return TOO_FAST * (busy or time < written_at + took or not written.is_edge(end)), False

    def _obey(self, time: float, command: Command, raw: bytes, sure: bool) -> None:
        if command.code == STATUS_REQUEST:
            if self.rules.strict and sure:
                self._replies.append(Due(time, raw, (STATUS_REPLY,)))
        elif command.code in UNKNOWN_EFFECT:
            self.unknown_from = min(self.unknown_from, time)
        else:
            self.unit.obey(UsbCanCommand(raw))
            self._states.append((time, copy(self.unit), sure))

    def _echo(self, time: float, raw: bytes, frame: Frame, sure: bool) -> None:
        settings = self.unit.settings
        promised = "loopback" in settings.can_mode and self.unit.accepts(frame)
        if promised or not self.rules.strict:
            sure &= self.rules.strict and frame.extended == settings.extended
            excuse = "" if sure else f"an echo in {settings.can_mode} mode"
            self._replies.append(Due(time, raw, host_forms(settings, frame), excuse))

    # CAN to host

    def host_dues(self, heard: Iterable[Heard]) -> tuple[list[Due], list[Due]]:
        """What is due on the host side, and what is barred from it. Call `dues` first."""
        dues: list[Due] = []
        barred: list[Due] = []
        moments = [moment for moment, _, _ in self._states]
        for time, frame, _ in heard:
            if frame.fd:
                continue
            latest = bisect_right(moments, time + CROSSING) - 1
            changed, unit, sure = self._states[latest]
            forms = host_forms(unit.settings, frame)
            if not sure or time < changed + SETTLING_TIME:
                before = host_forms(self._states[latest - 1][1].settings, frame)
                dues.append(Due(time, frame, tuple(dict.fromkeys(forms + before)), SETTLING))
            elif self.rules.strict and not unit.accepts(frame):
                barred.append(Due(time, frame, forms, "the adapter's filter or ID list stops it"))
            else:
                dues.append(Due(time, frame, forms, self._doubts(unit, frame), trait=True))
        return sorted(dues + self._replies, key=lambda due: due.time) if self._replies else dues, barred

    def _doubts(self, unit: Adapter, frame: Frame) -> str:
        settings, doubts = unit.settings, []
        if frame.extended != settings.extended and (settings.extended or not self.rules.strict):
            doubts.append(
                f"{'an extended' if frame.extended else 'a standard'} frame, unlike the adapter's setting"
            )
        if settings.can_mode != "normal":
            doubts.append(f"the adapter is in {settings.can_mode} mode")
        if (settings.filter_mask or unit.listed) and not self.rules.strict:
            doubts.append(
                f"the adapter's filter, as reported, {'passes' if unit.accepts(frame) else 'stops'} it"
            )
        return ", ".join(doubts)


def _mended(identifier: bytes, length: int, data: bytes, extended: bool, remote: bool) -> Frame:
    number, length = int.from_bytes(identifier, "little") & max_id(extended), min(length, 8)
    return Frame(
        number,
        b"" if remote else data[:length],
        extended=extended,
        remote=remote,
        remote_length=length * remote,
    )
