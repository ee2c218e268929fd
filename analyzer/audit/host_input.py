"""What the readers of the host's bytes share. A reader lists the frames that those bytes call for.

The manuals leave open where a packet ends and how a parser recovers, so the same bytes may lawfully give different
frames. A reader therefore looks up what came out on the bus, and takes the lawful reading that agrees with it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import inf

from analyzer.audit.model import TO_CAN, ExpectedOutput, Form, History, Rules, Stretch, packed
from analyzer.audit.timed_bytes import TRIES, TimedBytes
from analyzer.devices.settings import Settings
from dissectors.frame import Frame, fitting_length

TOO_FAST = "written faster than the bus carries frames"
SHARED_WRITE = "shares a write with other input"
TOO_CLOSE = "written too close to other input to be a packet of its own"
#: Gaps in byte times, as Modbus RTU has them: under the first the line never rested, and the second ends a packet.
BACK_TO_BACK, END_OF_PACKET = 1.5, 3.5
#: Single bytes are joined into writes of at most this size, which bounds the copying.
MAX_JOINED = 4096
#: Writes that are closer than this many seconds, a few USB polls, may reach a unit together.
WRITE_JITTER = 0.004


class HostWrites(TimedBytes):
    """Each piece is one write. The bytes of a logic analyser's log are joined where the line never rested."""

    def __init__(self, stretch: Stretch, rules: Rules) -> None:
        self.packet_length = stretch.settings.packet_length if stretch.settings.has("packet-length") else None
        self._byte_time, self._rules = stretch.settings.byte_time, rules
        self.since_rest = stretch.history.since_rest
        writes: list[tuple[float, bytes]] = []
        last_byte = -inf
        for time, data in stretch.writes:
            joins = len(data) == 1 and time - last_byte < BACK_TO_BACK * self._byte_time
            if joins and len(writes[-1][1]) < MAX_JOINED:
                writes[-1] = writes[-1][0], writes[-1][1] + data
            else:
                writes.append((time, data))
            last_byte = time if len(data) == 1 else -inf
        super().__init__(writes)

    def silence_after(self, number: int) -> float:
        """Seconds for which the line rested after a write, beyond the least gap that can end a packet."""
        if not 0 <= number < len(self.times) - 1:
            return inf
        size = self.starts[number + 1] - self.starts[number]
        return self.times[number + 1] - self.times[number] - (size + END_OF_PACKET) * self._byte_time

    def packet_ends(self, at: int) -> list[int]:
        """Everywhere that the packet with the byte at `at` may end."""
        first = last = self.piece_at(at)
        while last - first < TRIES and self.silence_after(last) < self._rules.idle_gap:
            last += 1
        return self.starts[first + 1 : last + 2]


class BusLookup:
    """Says whether a frame came out. A reader claims each one that it explains. The alignment has the last word."""

    def __init__(self, output: TimedBytes, rules: Rules, history: History) -> None:
        self.output, self._rules = output, rules
        #: The end of the frame claimed last, and when it came.
        self.cursor, self.last_time = 0, history.ways[TO_CAN].last_output
        #: The unit's shortest latency, which its idle gap cannot exceed.
        self.fastest = history.fastest
        self._claimed: set[int] = set()

    def is_next(self, form: Form, time: float, at: int | None = None) -> bool:
        at = self.cursor if at is None else at
        if not self.output.fits(form, at) or at in self._claimed:
            return False
        came = self.output.time_at(at)
        return -self._rules.skew <= came - time and came <= max(time, self.last_time) + self._rules.timeout

    def find(self, forms: Sequence[Form], time: float) -> int:
        """Where the first unclaimed frame in one of the `forms` is, for input at `time`; -1 if nowhere."""
        for form in forms:
            if self.is_next(form, time):
                return self.cursor
        return min((at for form in forms if (at := self._search(form, time)) >= 0), default=-1)

    def _search(self, form: Form, time: float) -> int:
        earliest = self.output.offset_at(time - self._rules.skew)
        stop = self.output.offset_at(max(time, self.last_time) + self._rules.timeout)
        places = self.output.occurrences(form, dict.fromkeys((earliest, max(earliest, self.cursor))), stop)
        return next((at for at in places if at not in self._claimed), -1)

    def is_prompt(self, at: int, time: float) -> bool:
        """Whether a frame came within the idle gap and twice the unit's latency, and so hardly from later input."""
        allowed = self._rules.idle_gap + 2 * min(self.fastest, self._rules.idle_gap)
        return self.output.time_at(at) <= max(time, self.last_time) + allowed

    def claim(self, at: int, time: float) -> bool:
        """Takes the frame at `at` for the output of input at `time`. Returns False if `at` is -1."""
        if at >= 0:
            number = self.output.piece_at(at)
            self._claimed.add(at)
            self.cursor, self.last_time = self.output.starts[number + 1], self.output.times[number]
            self.fastest = min(self.fastest, self.last_time - time)
        return at >= 0

    @property
    def short_gap(self) -> float:
        """A silence that this unit may fail to notice: its longest possible idle gap, doubled for safety."""
        return min(self._rules.idle_gap, 2 * max(0.0, self.fastest) + WRITE_JITTER)


class InputReader(ABC):
    def __init__(self, written: HostWrites, bus: BusLookup, rules: Rules) -> None:
        self.written, self.bus, self.rules = written, bus, rules
        self.expected: list[ExpectedOutput] = []
        #: The writes that the unit should drop, each as forbidden output with no form.
        self.bad_input: list[ExpectedOutput] = []

    @abstractmethod
    def read(self) -> list[ExpectedOutput]:
        """Fills and returns `expected`. Call it once."""


class ConverterReader(InputReader):
    def __init__(self, settings: Settings, written: HostWrites, bus: BusLookup, rules: Rules) -> None:
        super().__init__(written, bus, rules)
        self.settings, self.full_length = settings, 64 if settings.fd else 8

    def split(self, data: bytes) -> list[bytes]:
        """The data fields that carry one packet. An empty packet has one empty field."""
        pieces, at = [], 0
        while at < len(data):
            pieces.append(data[at : at + fitting_length(len(data) - at, self.settings.fd)])
            at += len(pieces[-1])
        return pieces or [b""]

    def data_frame(self, identifier: int, data: bytes) -> bytes:
        """A packed frame of the type that the settings choose."""
        fd, extended = self.settings.fd, self.settings.extended
        return packed(Frame(identifier, data, extended=extended, fd=fd, brs=fd and self.settings.brs))
