"""Reads what the host writes to a converter in standard or Modbus mode, or in one that its framing's layer describes.

Each reader says what one position may hold: a good message, a bad one that a unit may repair, or neither.
`framed_input` walks the positions.
"""

from dataclasses import replace
from functools import cached_property

from analyzer.audit.framed_input import IN_PIECES, MALFORMED, FramedReader, MessageFrames, Parse
from analyzer.audit.host_input import SHARED_WRITE, TOO_CLOSE, ConverterReader
from analyzer.audit.model import HEAD_SIZE, Form, packed, reasons
from analyzer.core.patterns import Pattern
from dissectors.checks import modbus_crc
from dissectors.frame import FD_LENGTHS, Frame, dlc_code, max_id
from dissectors.framings import Framing
from dissectors.framings.modbus_rtu import MAX_FRAME
from dissectors.framings.modbus_segments import COUNTER_MASK, FIRST, LAST, MIDDLE, TYPE_MASK, segment
from dissectors.framings.standard import BRS, EDL, FF, RTR, record_fault, record_frame, record_size
from dissectors.scanner import Edge, Good
from dissectors.streams import Payload

CLASSIC_INTO_FD = "a classic frame into a unit set to CAN FD"
#: Modbus reserves the addresses above this one.
LAST_ADDRESS = 247
#: The bytes of a Modbus message in a full CAN FD segment, after its control byte.
FD_SEGMENT = 63


class _PacketReader(ConverterReader, FramedReader):
    """A converter parses packets, which a rest of the line or its packet length ends."""

    @cached_property
    def _burst_starts(self) -> list[int]:
        """For each write, where the line last rested before it."""
        starts, since_rest = list[int](), self.written.since_rest
        for number, start in enumerate(self.written.starts[:-1]):
            rested = start in since_rest or self.written.silence_after(number - 1) > 0
            starts.append(start - since_rest.get(start, 0) if rested else starts[-1])
        return starts

    def bad(self, at: int, end: int, options: list[MessageFrames] | None = None) -> Parse:
        """Bytes that announce a message up to `end`, and are none."""
        others = [at + 1, *self.written.edges(at, end), *self.written.packet_ends(at), *self._cuts(at, end)]
        return Parse(end, others, options or (), MALFORMED)

    def good(self, at: int, end: int, options: list[MessageFrames], why_optional: str = "") -> Parse:
        in_pieces = end > self.written.starts[self.written.piece_at(at) + 1]
        if in_pieces or self._cuts(at, end):
            reason = IN_PIECES if in_pieces else "cut by the packet length"
            return Parse(end, self.bad(at, end).other_ends, options, reason)
        return Parse(end, (), options, why_optional, learnable=True)

    def _cuts(self, at: int, end: int) -> list[int]:
        """Where the packet length may cut between `at` and `end`."""
        if (limit := self.written.packet_length) is None:
            return []
        number = self.written.piece_at(at)
        starts = self.written.starts[number], self._burst_starts[number]
        return [cut for start in starts if (cut := at + limit - (at - start) % limit) < end]


class RecordReader(_PacketReader):
    #: The number of the write that was checked last, and whether all its records are good.
    _checked = -1, True

    def parse(self, at: int, in_step: bool) -> Parse:
        settings, end = self.settings, at + record_size(self.settings.fd)
        record = self.written.data[at:end]
        if len(record) < end - at:
            return self.bad(at, end)
        if record_fault(record):
            return self.bad(at, end, [[_repaired(record)]])
        frames = [frame := record_frame(record)]
        classic, unwanted_brs = settings.fd and not frame.fd, frame.brs and not settings.brs
        if classic and not frame.remote:
            frames += [replace(frame, fd=True, brs=brs) for brs in (False, True)]
        if frame.fd and frame.brs != settings.brs:  # the record or the setting may decide
            frames.append(replace(frame, brs=settings.brs))
        open_points = {
            CLASSIC_INTO_FD: classic,
            "BRS in a record while the setting is off": unwanted_brs,
            "padding that is not zero": record[5 + len(frame.data) :].strip(b"\0"),
        }
        number = self.written.piece_at(at)
        parse = self.good(at, end, [[tuple(map(packed, frames))]], reasons(open_points))
        if (at - self.written.starts[number]) % len(record) and not in_step:
            return parse._replace(other_ends=self.written.packet_ends(at), why_optional=MALFORMED)
        if not parse.other_ends and not self._all_good(number):
            return parse._replace(why_optional="shares a write with a bad record", learnable=False)
        return parse

    def _all_good(self, number: int) -> bool:
        if self._checked[0] != number:
            write, size = self.written.piece(number), record_size(self.settings.fd)
            records = (write[at : at + size] for at in range(0, len(write), size))
            self._checked = number, len(write) % size == 0 and not any(map(record_fault, records))
        return self._checked[1]


def _repaired(record: bytes) -> tuple[Form, ...]:
    """The frames that a bad record gives if its impossible bits are ignored or obeyed."""
    info, data = record[0], record[5:]
    extended, code = bool(info & FF), info & 0x0F
    frame = Frame(int.from_bytes(record[1:5], "big") & max_id(extended), extended=extended)
    frames = [replace(frame, data=data[: min(code, 8)])]
    if info & RTR:
        frames.append(replace(frame, remote=True, remote_length=min(code, 8)))
    if info & EDL:
        fd_frame = replace(frame, data=data[: FD_LENGTHS[code]], fd=True)
        frames += [replace(fd_frame, brs=brs) for brs in {False, bool(info & BRS)}]
    return tuple(map(packed, frames))


class _OneToAPacket(_PacketReader):
    """A unit may drop a packet that holds more than one message, or all of it but the first."""

    #: The end of the last message, if it did not come out and the next write was close behind it.
    _dropped = -1

    def timing(self, at: int, end: int, seen: bool) -> tuple[str, bool]:
        written, gap = self.written, self.bus.short_gap
        first, last = written.piece_at(at), written.piece_at(end - 1)
        follows_dropped, self._dropped = self._dropped == at, -1
        if not (written.is_edge(at) and written.is_edge(end)):
            return SHARED_WRITE, False
        if seen and follows_dropped:  # had the two been one packet, this one would not have come out
            self.require(TOO_CLOSE, at)
        close_behind = written.silence_after(first - 1) < gap
        if close_behind and self.converted_end != at:
            return TOO_CLOSE, False
        if written.silence_after(last) < gap and not seen:
            self._dropped = end
            return TOO_CLOSE, False
        busy = close_behind and self.bus.last_time > written.times[first]
        return (TOO_CLOSE, True) if busy else ("", False)


class LayerReader(_OneToAPacket):
    """For a framing whose layer says where a message ends and what it holds."""

    @cached_property
    def _framing(self) -> Framing:
        return self.settings.host_framing()

    def parse(self, at: int, in_step: bool) -> Parse:
        data, framing = self.written.data, self._framing
        verdict = framing.judge(data, at, Edge.FINAL, True)
        if verdict is None:
            ends, first = self.written.packet_ends(at), framing.start_byte
            start = at + 1 if first is None else data.find(first, at + 1, ends[0])
            return Parse(start if start >= 0 else ends[0], ends)
        end = at + verdict.length
        if not isinstance(verdict, Good) or not isinstance(message := verdict.value, Frame | Payload):
            return self.bad(at, end)
        if isinstance(message, Frame):
            return self.good(at, end, [[(packed(message),)]])
        identifier = self.settings.can_id if message.id is None else message.id
        frames = [(self.data_frame(identifier, piece),) for piece in self.split(message.data)]
        return self.good(at, end, [frames], "" if message.data else "a frame with no data")


class ModbusReader(_OneToAPacket):
    def parse(self, at: int, in_step: bool) -> Parse:
        data, ends = self.written.data, self.written.packet_ends(at)
        whole = (end for end in ends if 4 <= end - at <= MAX_FRAME and not modbus_crc(data[at:end]))
        end = next(whole, None) or self._first_good_crc(at, ends[0])
        if end is None:
            return Parse(ends[0], ends)
        address, pdu = data[at], data[at + 1 : end - 2]
        pieces = segment(pdu, self.settings.fd)
        open_points = {
            "a reserved Modbus address": address > LAST_ADDRESS,
            "more segments than the counter counts": len(pieces) > COUNTER_MASK,
        }
        # Past its highest value the counter may wrap to 0 or to 1, or stop, so its bits are not compared.
        frames = [(self._form(address, piece),) for piece in pieces[:COUNTER_MASK]]
        frames += [(self._form(address, piece, control=TYPE_MASK),) for piece in pieces[COUNTER_MASK:]]
        odd_tail = self.settings.fd and len(pdu) % FD_SEGMENT + 1 not in FD_LENGTHS
        options = [frames, *self._fd_tails(address, pdu)] if odd_tail else [frames]
        parse = self.good(at, end, list(options), reasons(open_points))
        return parse if end in ends else parse._replace(other_ends=ends)

    def _first_good_crc(self, at: int, limit: int) -> int | None:
        """The end of a message that has more bytes behind it in its write."""
        running = modbus_crc(self.written.data[at : at + 3])
        for end in range(at + 4, min(limit, at + MAX_FRAME + 1)):
            if (running := modbus_crc(self.written.data[end - 1 : end], running)) == 0:
                return end
        return None

    def _form(self, address: int, piece: bytes, filler: int = 0, control: int = 0xFF) -> Form:
        """`control` masks the first data byte. That of an unsegmented message is only known to lack bit 7."""
        values = self.data_frame(address, piece + bytes(filler))
        if not piece[0] & FIRST and not self.rules.strict:
            control = FIRST
        if control == 0xFF and not filler:
            return values
        masks = b"\xff" * HEAD_SIZE + bytes([control]) + b"\xff" * (len(piece) - 1) + bytes(filler)
        return Pattern(values, masks)

    def _fd_tails(self, address: int, pdu: bytes) -> list[list[tuple[Form]]]:
        """Full segments and then a tail that no DLC encodes: padded, or split with no further control byte."""
        chunks = [pdu[at : at + FD_SEGMENT] for at in range(0, len(pdu), FD_SEGMENT)]
        kinds = [FIRST, *[MIDDLE] * (len(chunks) - 2), LAST]
        *full, tail = [bytes([kinds[n] | n + 1 if chunks[1:] else 0]) + part for n, part in enumerate(chunks)]
        head = [(self._form(address, piece),) for piece in full]
        first, *rest = self.split(tail)
        return [
            [*head, (self._form(address, tail, FD_LENGTHS[dlc_code(len(tail))] - len(tail)),)],
            [*head, (self._form(address, first),), *((self.data_frame(address, piece),) for piece in rest)],
        ]
