"""What a converter may make of records, header/tail frames and Modbus messages."""

from dataclasses import replace

from analyzer.analysis.audit.framed_input import IN_PIECES, MALFORMED, FramedInput, Frames, Reading
from analyzer.analysis.audit.host_input import SHARED_WRITE, TOO_CLOSE, HostInput, Witness, data_frame, split
from analyzer.analysis.audit.model import HEAD_SIZE, Form, Rules, packed
from analyzer.conformance.patterns import Pattern
from analyzer.devices.settings import ConverterSettings
from dissectors import Frame
from dissectors.checks import modbus_crc
from dissectors.frame import FD_LENGTHS, dlc_code, max_id
from dissectors.framings.modbus_rtu import MAX_FRAME
from dissectors.framings.modbus_segments import COUNTER_MASK, FIRST, LAST, MIDDLE, segment
from dissectors.framings.standard import BRS, EDL, FF, RTR, record_fault, record_frame, record_size

CUT_BY_LENGTH = "cut by the packet length"
#: Modbus reserves the addresses above this one.
LAST_ADDRESS = 247


class ConverterInput(FramedInput):
    def __init__(
        self, settings: ConverterSettings, written: HostInput, witness: Witness, rules: Rules
    ) -> None:
        super().__init__(written, witness, rules)
        self.settings = settings
        self._limit: int | None = getattr(settings, "packet_length", None)
        #: For each write, where the line last rested before it.
        self._rested: list[int] = []
        for number, start in enumerate(written.starts[:-1]):
            self._rested.append(start if written.silence_after(number - 1) > 0 else self._rested[-1])

    def bad(self, at: int, end: int, options: list[Frames] | None = None) -> Reading:
        """Bytes that announce a frame up to `end`, and are none."""
        others = [at + 1, *self.written.edges(at, end), *self.written.packet_ends(at), *self.cuts(at, end)]
        return Reading(end, others, options or (), MALFORMED)

    def good(self, at: int, end: int, options: list[Frames], excuse: str = "") -> Reading:
        if end > self.written.starts[self.written.piece_at(at) + 1]:
            return Reading(end, self.bad(at, end).others, options, IN_PIECES)
        if self.cuts(at, end):
            return Reading(end, self.bad(at, end).others, options, CUT_BY_LENGTH)
        return Reading(end, (), options, excuse, trait=True)

    def cuts(self, at: int, end: int) -> list[int]:
        """Where the packet length may cut between `at` and `end`."""
        if self._limit is None:
            return []
        number = self.written.piece_at(at)
        starts = self.written.starts[number], self._rested[number]
        return [cut for start in starts if (cut := at + self._limit - (at - start) % self._limit) < end]


class Records(ConverterInput):
    _judged = -1, True

    def read(self, at: int, alone: bool) -> Reading:
        settings = self.settings
        end = at + record_size(settings.fd)
        record = self.written.data[at:end]
        if len(record) < end - at:
            return self.bad(at, end)
        if record_fault(record):
            return self.bad(at, end, [[_mended(record)]])
        frame = record_frame(record)
        forms, doubts = [frame], []
        if settings.fd and not frame.fd:
            doubts.append("a classic frame into a unit set to CAN FD")
            forms += [] if frame.remote else [replace(frame, fd=True, brs=brs) for brs in (False, True)]
        if frame.brs and not settings.brs:
            doubts.append("BRS in a record while the setting is off")
            forms.append(replace(frame, brs=False))
        if record[5 + len(frame.data) :].strip(b"\0"):
            doubts.append("padding that is not zero")
        number = self.written.piece_at(at)
        reading = self.good(at, end, [[tuple(map(packed, forms))]], ", ".join(doubts))
        if (at - self.written.starts[number]) % len(record) and not alone:
            return reading._replace(others=self.written.packet_ends(at), excuse=MALFORMED)
        if not reading.others and not self._all_good(number):
            return reading._replace(excuse="shares a write with a bad record", trait=False)
        return reading

    def _all_good(self, number: int) -> bool:
        if self._judged[0] != number:
            write, size = self.written.piece(number), record_size(self.settings.fd)
            records = (write[at : at + size] for at in range(0, len(write), size))
            self._judged = number, len(write) % size == 0 and not any(map(record_fault, records))
        return self._judged[1]


def _mended(record: bytes) -> tuple[Form, ...]:
    """A bad record with its impossible bits ignored or obeyed."""
    info, data = record[0], record[5:]
    extended, code = bool(info & FF), info & 0x0F
    frame = Frame(int.from_bytes(record[1:5], "big") & max_id(extended), extended=extended)
    frames = [replace(frame, data=data[: min(code, 8)])]
    if info & RTR:
        frames.append(replace(frame, remote=True, remote_length=min(code, 8)))
    if info & EDL:
        frames += [
            replace(frame, data=data[: FD_LENGTHS[code]], fd=True, brs=b) for b in {False, bool(info & BRS)}
        ]
    return tuple(map(packed, frames))


class _OneToAPacket(ConverterInput):
    """A unit may drop a packet that holds more than one message, or all of it but the first."""

    _dropped = -1

    def haste(self, at: int, end: int, seen: bool) -> tuple[str, bool]:
        written, gap = self.written, self.witness.short_gap
        first, last = written.piece_at(at), written.piece_at(end - 1)
        dropped, self._dropped = self._dropped == at, -1
        if not (written.is_edge(at) and written.is_edge(end)):
            return SHARED_WRITE, False
        if seen and dropped:  # had the two been one packet, this one would not have come out
            self.revoke(TOO_CLOSE, at)
        if written.silence_after(first - 1) < gap and self.converted != at:
            return TOO_CLOSE, False
        if written.silence_after(last) < gap and not seen:
            self._dropped = end
            return TOO_CLOSE, False
        if written.silence_after(first - 1) < gap and self.witness.last_time > written.times[first]:
            return TOO_CLOSE, True
        return "", False


class HeaderTail(_OneToAPacket):
    def read(self, at: int, alone: bool) -> Reading:
        data, settings = self.written.data, self.settings
        if data[at] != settings.header:
            ends = self.written.packet_ends(at)
            header = data.find(settings.header, at, ends[0])
            return Reading(header if header >= 0 else ends[0], ends)
        end = at + 3 + (data[at + 1] if at + 1 < len(data) else 0)
        if end > len(data) or data[end - 1] != settings.tail:
            return self.bad(at, end)
        pieces = split(data[at + 2 : end - 1], settings.fd) or [b""]
        frames = [(data_frame(settings, settings.can_id, piece),) for piece in pieces]
        return self.good(at, end, [frames], "" if pieces[0] else "a frame with no data")


class Modbus(_OneToAPacket):
    def read(self, at: int, alone: bool) -> Reading:
        data, ends = self.written.data, self.written.packet_ends(at)
        whole = (end for end in ends if 4 <= end - at <= MAX_FRAME and not modbus_crc(data[at:end]))
        end = next(whole, None) or self._first_check(at, ends[0])
        if end is None:
            return Reading(ends[0], ends)
        address, pdu = data[at], data[at + 1 : end - 2]
        pieces = segment(pdu, self.settings.fd)
        doubts = {
            "a reserved Modbus address": address > LAST_ADDRESS,
            "more segments than the counter counts": len(pieces) > COUNTER_MASK,
        }
        options = [[(self._form(address, piece),) for piece in pieces]]
        if self.settings.fd and len(pdu) % 63 + 1 not in FD_LENGTHS:
            options += self._fd_tails(address, pdu)
        if len(pieces) > COUNTER_MASK:  # the counter may wrap to 1 instead of 0, or stop
            options[0][COUNTER_MASK:] = [
                (self._form(address, p, control=0xE0),) for p in pieces[COUNTER_MASK:]
            ]
        reading = self.good(at, end, list(options), ", ".join(d for d, applies in doubts.items() if applies))
        return reading if end in ends else reading._replace(others=ends)

    def _first_check(self, at: int, limit: int) -> int | None:
        """The end of a message that has more bytes behind it in its write."""
        running = modbus_crc(self.written.data[at : at + 3])
        for end in range(at + 4, min(limit, at + MAX_FRAME + 1)):
            running = modbus_crc(self.written.data[end - 1 : end], running)
            if running == 0:
                return end
        return None

    def _form(self, address: int, piece: bytes, filler: int = 0, control: int = 0xFF) -> Form:
        """`control` masks the first data byte. That of an unsegmented message is only known to lack bit 7."""
        values = data_frame(self.settings, address, piece + bytes(filler))
        if not piece[0] & FIRST and not self.rules.strict:
            control = FIRST
        if control == 0xFF and not filler:
            return values
        masks = b"\xff" * HEAD_SIZE + bytes([control]) + b"\xff" * (len(piece) - 1) + bytes(filler)
        return Pattern(values, masks)

    def _fd_tails(self, address: int, pdu: bytes) -> list[list[tuple[Form]]]:
        """Full segments and then a tail that no DLC encodes: padded, or split with no further control byte."""
        chunks = [pdu[at : at + 63] for at in range(0, len(pdu), 63)]
        kinds = [FIRST, *[MIDDLE] * (len(chunks) - 2), LAST]
        *full, tail = [
            bytes([kinds[n] | n + 1 if chunks[1:] else 0]) + chunk for n, chunk in enumerate(chunks)
        ]
        head = [(self._form(address, piece),) for piece in full]
        first, *rest = split(tail, fd=True)
        bare: list[tuple[Form]] = [(data_frame(self.settings, address, piece),) for piece in rest]
        return [
            [*head, (self._form(address, tail, FD_LENGTHS[dlc_code(len(tail))] - len(tail)),)],
            [*head, (self._form(address, first),), *bare],
        ]
