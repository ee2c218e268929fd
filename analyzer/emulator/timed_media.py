"""A serial line and a CAN bus that take time, for ``--timing real``. Both put each arrival on an `Agenda`."""

import heapq
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import count
from math import ceil, inf

from analyzer.devices.model import Model
from dissectors import Frame

#: A CH340 hands over what it has at each USB frame, in packets of at most this many bytes.
USB_FRAME, USB_PACKET = 0.001, 32
#: How many bytes may wait for the serial line.
LINE_BUFFER = 16_384
#: Seconds between two attempts at a frame that nobody acknowledges. Back to back, they would keep a core busy.
REPEAT_GAP = 0.001


class Agenda:
    """Actions that wait for their moment on the unit's clock."""

    def __init__(self) -> None:
        self._actions: list[tuple[float, int, Callable[[], None]]] = []
        self._order = count()

    def at(self, moment: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._actions, (moment, next(self._order), action))

    @property
    def next(self) -> float:
        return self._actions[0][0] if self._actions else inf

    def run_next(self) -> None:
        heapq.heappop(self._actions)[2]()


class TimedLine:
    """A serial line at the unit's baud rate. Bytes go to the unit by `to_unit`, and to the port by `to_port`."""

    def __init__(
        self, agenda: Agenda, unit: Model, to_unit: Callable[[bytes], None], to_port: Callable[[bytes], None]
    ) -> None:
        self._agenda, self._unit, self._to_unit, self._to_port = agenda, unit, to_unit, to_port
        self._input_free = self._output_free = 0.0

    def receive(self, data: bytes) -> None:
        unit = self._unit
        for at in range(0, len(data), USB_PACKET):
            piece, start = data[at : at + USB_PACKET], max(unit.now, self._input_free)
            self._input_free = start + len(piece) * unit.settings.byte_time
            self._agenda.at(start, unit.host_busy)
            self._agenda.at(self._input_free, partial(self._to_unit, piece))

    def send(self, data: bytes) -> None:
        """Output that does not fit in the buffer is dropped whole."""
        now, byte_time = self._unit.now, self._unit.settings.byte_time
        start = max(now, self._output_free)
        if (start - now) / byte_time + len(data) > LINE_BUFFER:
            return
        self._output_free, done = start + len(data) * byte_time, 0
        while done < len(data):
            poll = ceil((start + (done + 1) * byte_time) / USB_FRAME) * USB_FRAME
            end = min(done + USB_PACKET, max(done + 1, int((poll - start) / byte_time)))
            self._agenda.at(poll, partial(self._to_port, data[done:end]))
            done = end


class TimedBus:
    """Carries one frame at a time, the lowest ID first, and repeats a frame until it is acknowledged.

    ``carry(sender, frame)`` gives a frame to the other nodes and says whether its sender is done with it.
    """

    def __init__(self, agenda: Agenda, unit: Model, carry: Callable[[object, Frame], bool]) -> None:
        self._agenda, self._unit, self._carry = agenda, unit, carry
        self._queues: dict[object, deque[Frame]] = {}
        self._repeat_at: dict[object, float] = {}
        self._busy = False

    def offer(self, sender: object, frame: Frame, room: float) -> bool:
        """Returns False, and drops the frame, if `room` frames of this sender are waiting already."""
        queue = self._queues.setdefault(sender, deque())
        if fits := len(queue) < room:
            queue.append(frame)
            self._arbitrate()
        return fits

    def withdraw(self, sender: object) -> None:
        self._queues.pop(sender, None)
        self._repeat_at.pop(sender, None)

    def _rank(self, sender: object) -> tuple[float, int]:
        frame = self._queues[sender][0]
        # The first 11 bits of an extended ID meet a standard one.
        return max(self._unit.now, self._repeat_at.get(sender, 0.0)), frame.id << (
            0 if frame.extended else 18
        )

    def _arbitrate(self) -> None:
        if self._queues and not self._busy:
            sender = min(self._queues, key=self._rank)
            queue, self._busy = self._queues[sender], True
            end = self._rank(sender)[0] + self._unit.settings.bus_time(queue[0])
            self._agenda.at(end, partial(self._sent, sender, queue))

    def _sent(self, sender: object, queue: deque[Frame]) -> None:
        if self._queues.get(sender) is queue:  # unless it was withdrawn meanwhile
            if self._carry(sender, queue[0]):
                queue.popleft()
            else:
                self._repeat_at[sender] = self._unit.now + REPEAT_GAP
            if not queue:
                self.withdraw(sender)
        self._busy = False
        self._arbitrate()
