"""Reads what the host writes in the two transparent modes, where only silence ends a packet.

No manual says how long that silence is, so a unit may join writes. Each reader first takes a write for one packet.
If the bus does not show those frames, it tries the other places where the packet may have ended.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

from analyzer.audit.host_input import TOO_CLOSE, ConverterReader
from analyzer.audit.model import HEAD_SIZE, ExpectedOutput, packed, reasons, unpacked
from dissectors.frame import MAX_EXTENDED_ID, fitting_length, max_id

#: A longer write may reach the unit in pieces. These are the largest packet length and TCP's default segment size.
WHOLE_SERIAL_WRITE, WHOLE_NETWORK_WRITE = 1024, 536
#: Writes are tried as one packet up to this many idle gaps apart, since the host's time stamps are not the unit's.
JOINING_GAPS = 2


class TransparentReader(ConverterReader):
    """Goes a frame at a time, since the data is the same wherever packets end, and only the frames' lengths differ."""

    def read(self) -> list[ExpectedOutput]:
        written, bus = self.written, self.bus
        self._packet_starts = set(written.starts)
        if written.packet_length:
            self._packet_starts.add(-(written.since_rest.get(0, 0) % written.packet_length))
        at, number, source, last_seen = 0, -1, b"", True
        while at < len(written.data):
            continues = at < written.starts[number + 1]
            if not continues:
                number = written.piece_at(at)
                source = written.piece(number)
            place, size = bus.cursor, fitting_length(written.starts[number + 1] - at, self.settings.fd)
            if not bus.is_next(*self._frame(at, size)):
                place, size = self._choose(at, size, last_seen)
            frame, time = self._frame(at, size)
            last_seen = bus.claim(place, time)
            self.expected.append(
                ExpectedOutput(time, source, (frame,), continues=continues, place=(at, at + size))
            )
            at += size
            if size < self.full_length:
                self._packet_starts.add(at)
        return self.expected

    def _frame(self, at: int, size: int) -> tuple[bytes, float]:
        data = self.written.data[at : at + size]
        return self.data_frame(self.settings.can_id, data), self.written.time_at(at + size - 1)

    def _sizes(self, at: int) -> list[int]:
        """The lengths that a frame from `at` on may have: one for each place where the packet may end."""
        written, limit, number = self.written, self.written.packet_length, self.written.piece_at(at)
        reach = min(at + self.full_length, len(written.data))
        ends = [*range(at + 1, reach)]
        largest_whole = WHOLE_SERIAL_WRITE if limit else WHOLE_NETWORK_WRITE
        if written.starts[number + 1] - written.starts[number] <= largest_whole:
            ends = [e for e in ends if written.is_edge(e) or (limit and e - limit in self._packet_starts)]
        return sorted({fitting_length(end - at, self.settings.fd) for end in [*ends, reach]}, reverse=True)

    def _seen(self, at: int, sizes: list[int]) -> tuple[int, int] | None:
        """The place and size of the first frame that came out with data from `at` on."""
        frames = {size: self._frame(at, size) for size in sizes}
        found = [(self.bus.find((frame,), time), size) for size, (frame, time) in frames.items()]
        return min((hit for hit in found if hit[0] >= 0), default=None)

    def _choose(self, at: int, usual: int, last_seen: bool) -> tuple[int, int]:
        """The place, or -1, and the size of a frame that did not come next with its `usual` size."""
        sizes = self._sizes(at)
        if hit := self._seen(at, sizes):
            return hit
        if last_seen:  # this frame is lost or altered; the next one tells how long it was
            inner = [size for size in sizes if at + size < len(self.written.data)]
            nexts = [(self._seen(at + size, self._sizes(at + size)), size) for size in inner]
            ranked = [(hit[0], size != usual, size) for hit, size in nexts if hit]
            usual = min(ranked)[2] if ranked else usual
        return -1, usual


class TransparentIdReader(ConverterReader):
    """Goes a packet at a time, since a write that is joined to the one before has its ID taken for data."""

    def read(self) -> list[ExpectedOutput]:
        written, bus = self.written, self.bus
        self._limit = written.packet_length or 1 << 16  # no datagram is larger
        number, ahead = 0, self._frames_of(0, 1)
        while number < len(written.times):
            items, end, ahead = ahead, number + 1, self._frames_of(number + 1, number + 2)
            if self._may_join(number) and not self._come_next(items + ahead[:1]):
                end, items = self._joined(number, items, ahead)
                ahead = self._frames_of(end, end + 1)
            busy = bus.last_time > written.times[number] and written.silence_after(number - 1) < bus.short_gap
            for item in items:
                item.place = written.starts[number], written.starts[end]
                seen = bus.claim(bus.find(item.forms, item.time), item.time)
                if busy and not seen and not self.rules.strict:  # joined, and then cut to one frame
                    item.why_optional, item.learnable = TOO_CLOSE, False
                elif busy and not item.why_optional:
                    item.why_optional, item.learnable = TOO_CLOSE, True
            self.expected += items
            number = end
        return self.expected

    def _may_join(self, number: int) -> bool:
        return self.written.silence_after(number) < JOINING_GAPS * self.rules.idle_gap

    def _come_next(self, items: list[ExpectedOutput]) -> bool:
        at = self.bus.cursor
        for item in items:
            if not self.bus.is_next(item.forms[0], item.time, at):
                return False
            at += len(item.forms[0])
        return bool(items)

    def _joined(
        self, first: int, alone: list[ExpectedOutput], ahead: list[ExpectedOutput]
    ) -> tuple[int, list[ExpectedOutput]]:
        """The end and the frames of the most writes that came out as one packet. The lists are those if none joined."""
        written, find, best = self.written, self.bus.find, (first + 1, alone)
        for end in range(first + 2, len(written.times) + 1):
            if written.starts[end - 1] - written.starts[first] > self._limit:
                break
            items = self._frames_of(first, end)
            places = [find(item.forms, written.times[first]) for item in items]
            same = 0
            while same < min(len(items), len(alone)) and items[same].forms == alone[same].forms:
                same += 1
            unjoined = [at for item in alone[same:] + ahead[:1] if (at := find(item.forms, item.time)) >= 0]
            if places[same:] and min(places) >= 0 and all(places[same] < at for at in unjoined):
                best = end, items
            # Joining more writes cannot change a full frame, so if one is missing there is no use in going on.
            full = [len(item.forms[0]) == HEAD_SIZE + self.full_length for item in items]
            if any(at < 0 for at in compress(places, full)) or not self._may_join(end - 1):
                break
        for item in best[1] if best[0] > first + 1 else ():
            item.time = written.times[first]
        return best

    def _frames_of(self, first: int, end: int) -> list[ExpectedOutput]:
        """The frames if the writes from `first` to before `end` are joined. There are none past the last write."""
        if end > len(self.written.times):
            return []
        data = self.written.data[self.written.starts[first] : self.written.starts[end]]
        packets = (data[at : at + self._limit] for at in range(0, len(data), self._limit))
        return [item for packet in packets for item in self._packet(packet, self.written.times[end - 1])]

    def _packet(self, packet: bytes, time: float) -> Iterator[ExpectedOutput]:
        settings, largest = self.settings, max_id(self.settings.extended)
        start, end = settings.id_offset, settings.id_offset + settings.id_length
        identifier = int.from_bytes(packet[start:end].ljust(settings.id_length, b"\0"), "big")
        pieces = self.split(packet[:start] + packet[end:])
        open_points = {
            "input that ends before its ID": len(packet) < end,
            "an ID with no data": not pieces[0],
            "an ID too large for its frame type": identifier > largest,
            "more data than one frame holds": len(pieces) > 1 and not self.rules.strict,
        }
        reason = reasons(open_points)
        for number, piece in enumerate(pieces):
            forms = [self.data_frame(identifier & largest, piece)]
            if not settings.extended and identifier > largest:
                widened = replace(unpacked(forms[0]), id=identifier & MAX_EXTENDED_ID, extended=True)
                forms.append(packed(widened))
            why = f"{reason}, after the first frame" if reason and number else reason
            yield ExpectedOutput(time, packet, tuple(forms), why, len(packet) >= end, continues=number > 0)
