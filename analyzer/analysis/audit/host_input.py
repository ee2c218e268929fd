"""What the host wrote, and which of its lawful readings the unit's frames bear out."""

from collections.abc import Sequence
from math import inf

from analyzer.analysis.audit.model import Form, Rules, Stretch, packed
from analyzer.analysis.audit.stream import TRIES, Stream
from analyzer.devices.settings import ConverterSettings
from dissectors import Frame
from dissectors.frame import fitting_length

TOO_FAST = "written faster than the bus carries frames"
SHARED_WRITE = "shares a write with other input"
TOO_CLOSE = "written too close to other input to be a packet of its own"


class HostInput(Stream):
    """Each piece is one write. The bytes of a logic analyser's log are joined where the line never rested."""

    def __init__(self, stretch: Stretch, rules: Rules) -> None:
        self.byte_time, self._rules = stretch.settings.byte_time, rules
        writes: list[tuple[float, bytes]] = []
        last_byte = -inf
        for time, data in stretch.writes:
            if len(data) == 1 and time - last_byte < 1.5 * self.byte_time and len(writes[-1][1]) < 4096:
                writes[-1] = writes[-1][0], writes[-1][1] + data
            else:
                writes.append((time, data))
            last_byte = time if len(data) == 1 else -inf
        super().__init__(writes)

    def silence_after(self, number: int) -> float:
        """Seconds for which the line rested after a write."""
        if not 0 <= number < len(self.times) - 1:
            return inf
        size = self.starts[number + 1] - self.starts[number]
        return self.times[number + 1] - self.times[number] - (size + 3.5) * self.byte_time

    def packet_ends(self, at: int) -> list[int]:
        """Everywhere that the packet with the byte at `at` may end."""
        first = last = self.piece_at(at)
        while last - first < TRIES and self.silence_after(last) < self._rules.idle_gap:
            last += 1
        return self.starts[first + 1 : last + 2]


class Witness:
    """Says whether a frame came out. It only guides the reading of input; the alignment has the last word."""

    def __init__(self, output: Stream, rules: Rules) -> None:
        self.output, self._rules = output, rules
        #: The end of the frame claimed last, and when it came.
        self.cursor, self.last_time = 0, -inf
        #: The unit's shortest latency, which its idle gap cannot exceed.
        self.fastest = inf
        self._claimed: set[int] = set()

    def is_next(self, form: Form, time: float, at: int | None = None) -> bool:
        at = self.cursor if at is None else at
        return (
            self.output.fits(form, at)
            and at not in self._claimed
            and -self._rules.skew <= self.output.time_at(at) - time
            and self.output.time_at(at) <= max(time, self.last_time) + self._rules.timeout
        )

    def find(self, forms: Sequence[Form], time: float) -> int:
        """Where the first unclaimed frame in one of the `forms` is, for input at `time`; -1 if nowhere."""
        if any(self.is_next(form, time) for form in forms):
            return self.cursor
        return min((at for form in forms if (at := self._search(form, time)) >= 0), default=-1)

    def _search(self, form: Form, time: float) -> int:
        earliest = self.output.offset_at(time - self._rules.skew)
        stop = self.output.offset_at(max(time, self.last_time) + self._rules.timeout)
        for at in dict.fromkeys((earliest, max(earliest, self.cursor))):
            for _ in range(TRIES):
                at = self.output.find(form, at, stop)
                if at < 0:
                    break
                if at not in self._claimed:
                    return at
                at += 1
        return -1

    def is_prompt(self, at: int, time: float) -> bool:
        """Whether a frame came so soon that it is hardly the work of later input."""
        allowed = self._rules.idle_gap + 2 * min(self.fastest, self._rules.idle_gap)
        return self.output.time_at(at) <= max(time, self.last_time) + allowed

    def claim(self, at: int, time: float) -> None:
        number = self.output.piece_at(at)
        self._claimed.add(at)
        self.cursor, self.last_time = self.output.starts[number + 1], self.output.times[number]
        self.fastest = min(self.fastest, self.last_time - time)

    @property
    def short_gap(self) -> float:
        """A silence that this unit may fail to notice."""
        return min(self._rules.idle_gap, 2 * max(0.0, self.fastest) + 0.004)


def split(data: bytes, fd: bool) -> list[bytes]:
    """The data fields that carry one packet."""
    pieces, at = [], 0
    while at < len(data):
        pieces.append(data[at : at + fitting_length(len(data) - at, fd)])
        at += len(pieces[-1])
    return pieces


def data_frame(settings: ConverterSettings, identifier: int, data: bytes) -> bytes:
    """A packed frame of the type that the settings choose."""
    fd = settings.fd
    return packed(Frame(identifier, data, extended=settings.extended, fd=fd, brs=fd and settings.brs))
