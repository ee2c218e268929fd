"""The frames due in the two transparent modes, where only silence ends a packet.

No manual says how long that silence is, so a unit may join writes. The output shows where it did.
"""

from dataclasses import replace

from analyzer.analysis.audit.host_input import TOO_CLOSE, HostInput, Witness, data_frame, split
from analyzer.analysis.audit.model import Due, Rules, packed, unpacked
from analyzer.devices.settings import ConverterSettings
from dissectors.frame import MAX_EXTENDED_ID, fitting_length, max_id

#: A longer write may reach the unit in pieces: over a serial port, and over a network.
WHOLE_SERIAL_WRITE, WHOLE_NETWORK_WRITE = 1024, 536


class Transparent:
    def __init__(self, settings: ConverterSettings, written: HostInput, witness: Witness) -> None:
        self._settings, self._written, self._witness = settings, written, witness
        self._limit: int | None = getattr(settings, "packet_length", None)
        self._full = 64 if settings.fd else 8
        self._packet_starts = set(written.starts)

    def dues(self) -> list[Due]:
        written, witness = self._written, self._witness
        dues: list[Due] = []
        at, number, source, in_step = 0, -1, b"", True
        while at < len(written.data):
            continues = at < written.starts[number + 1]
            if not continues:
                number = written.piece_at(at)
                source = written.piece(number)
            size = fitting_length(written.starts[number + 1] - at, self._settings.fd)
            place = witness.cursor
            if not witness.is_next(*self._frame(at, size)):
                size, place = self._choose(at, size, in_step)
            frame, time = self._frame(at, size)
            if in_step := place >= 0:
                witness.claim(place, time)
            dues.append(Due(time, source, (frame,), continues=continues))
            at += size
            if size < self._full:
                self._packet_starts.add(at)
        return dues

    def _frame(self, at: int, size: int) -> tuple[bytes, float]:
        data = self._written.data[at : at + size]
        return data_frame(self._settings, self._settings.can_id, data), self._written.time_at(at + size - 1)

    def _sizes(self, at: int) -> list[int]:
        """The lengths that a frame from `at` on may have: one for each place where the packet may end."""
        written, limit = self._written, self._limit
        number = written.piece_at(at)
        start = written.starts[number]
        whole = written.starts[number + 1] - start <= (WHOLE_SERIAL_WRITE if limit else WHOLE_NETWORK_WRITE)
        reach = min(at + self._full, len(written.data))
        ends = [
            end
            for end in range(at + 1, reach + 1)
            if end == reach
            or not whole
            or written.is_edge(end)
            or (limit and end - limit in self._packet_starts)
        ]
        return sorted({fitting_length(end - at, self._settings.fd) for end in ends}, reverse=True)

    def _seen(self, at: int, sizes: list[int]) -> tuple[int, int] | None:
        """The place and size of the first frame that came out with data from `at` on."""
        found = []
        for size in sizes:
            frame, time = self._frame(at, size)
            found.append((self._witness.find((frame,), time), size))
        return min((hit for hit in found if hit[0] >= 0), default=None)

    def _choose(self, at: int, usual: int, in_step: bool) -> tuple[int, int]:
        sizes = self._sizes(at)
        if hit := self._seen(at, sizes):
            return hit[1], hit[0]
        if in_step:  # this frame is lost or altered; the next one tells how long it was
            inner = [size for size in sizes if at + size < len(self._written.data)]
            nexts = [(self._seen(at + size, self._sizes(at + size)), size) for size in inner]
            ranked = [(hit[0], size != usual, size) for hit, size in nexts if hit]
            usual = min(ranked)[2] if ranked else usual
        return usual, -1


class TransparentId:
    def __init__(
        self, settings: ConverterSettings, written: HostInput, witness: Witness, rules: Rules
    ) -> None:
        self._settings, self._written, self._witness, self._rules = settings, written, witness, rules
        self._limit: int = getattr(settings, "packet_length", 1 << 16)

    def dues(self) -> list[Due]:
        written, witness = self._written, self._witness
        dues: list[Due] = []
        number, ahead = 0, self._packets(0, 1) if written.times else []
        while number < len(written.times):
            alone, end = ahead, number + 1
            ahead = self._packets(end, end + 1) if end < len(written.times) else []
            own = alone
            if written.silence_after(number) < 2 * self._rules.idle_gap and not self._in_turn(
                alone + ahead[:1]
            ):
                end, own = self._joined(number, alone, ahead)
                ahead = self._packets(end, end + 1) if end < len(written.times) else []
            after_close = written.silence_after(number - 1) < witness.short_gap
            unanswered = witness.last_time > written.times[number] and after_close
            for due in own:
                if (place := witness.find(due.forms, due.time)) >= 0:
                    witness.claim(place, due.time)
                elif unanswered and not self._rules.strict:  # joined, and then cut to one frame
                    due.excuse, due.trait = TOO_CLOSE, False
                if unanswered and not due.excuse:
                    due.excuse, due.trait = TOO_CLOSE, True
            dues += own
            number = end
        return dues

    def _in_turn(self, dues: list[Due]) -> bool:
        at = self._witness.cursor
        for due in dues:
            if not self._witness.is_next(due.forms[0], due.time, at):
                return False
            at += len(due.forms[0])
        return bool(dues)

    def _joined(self, first: int, alone: list[Due], ahead: list[Due]) -> tuple[int, list[Due]]:
        """The most writes from `first` on that came out as one packet, and its dues."""
        written, find = self._written, self._witness.find
        best, full = (first + 1, alone), 64 if self._settings.fd else 8
        for end in range(first + 2, len(written.times) + 1):
            if written.starts[end - 1] - written.starts[first] > self._limit:
                break
            dues = self._packets(first, end)
            places = [find(due.forms, written.times[first]) for due in dues]
            shared = 0
            while shared < min(len(dues), len(alone)) and dues[shared].forms == alone[shared].forms:
                shared += 1
            rivals = [at for due in alone[shared:] + ahead[:1] if (at := find(due.forms, due.time)) >= 0]
            if places[shared:] and min(places) >= 0 and all(places[shared] < rival for rival in rivals):
                best = end, dues
            fixed = (at for at, due in zip(places, dues, strict=True) if len(due.forms[0]) > full + 5)
            if any(at < 0 for at in fixed) or written.silence_after(end - 1) >= 2 * self._rules.idle_gap:
                break
        for due in best[1] if best[0] > first + 1 else ():
            due.time = written.times[first]
        return best

    def _packets(self, first: int, end: int) -> list[Due]:
        data = self._written.data[self._written.starts[first] : self._written.starts[end]]
        time = self._written.times[end - 1]
        packets = (data[at : at + self._limit] for at in range(0, len(data), self._limit))
        return [due for packet in packets for due in self._packet(packet, time)]

    def _packet(self, packet: bytes, time: float) -> list[Due]:
        settings = self._settings
        start, end = settings.id_offset, settings.id_offset + settings.id_length
        identifier = int.from_bytes(packet[start:end].ljust(settings.id_length, b"\0"), "big")
        pieces = split(packet[:start] + packet[end:], settings.fd) or [b""]
        doubts = {
            "input that ends before its ID": len(packet) < end,
            "an ID with no data": not pieces[0],
            "an ID too large for its frame type": identifier > max_id(settings.extended),
            "more data than one frame holds": len(pieces) > 1 and not self._rules.strict,
        }
        excuse = ", ".join(doubt for doubt, applies in doubts.items() if applies)
        dues = []
        for number, piece in enumerate(pieces):
            forms = [data_frame(settings, identifier & max_id(settings.extended), piece)]
            if not settings.extended and identifier > max_id(False):
                forms.append(
                    packed(replace(unpacked(forms[0]), id=identifier & MAX_EXTENDED_ID, extended=True))
                )
            reason = excuse and excuse + ", after the first frame" * bool(number)
            dues.append(Due(time, packet, tuple(forms), reason, len(packet) >= end, continues=number > 0))
        return dues
