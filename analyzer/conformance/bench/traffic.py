"""Tells a scenario's own traffic from what a sound unit may put out beside it.

That is the frames of other nodes and what the unit makes of them, our own markers that were held up by a restart,
and an adapter's status frames.
"""

import time
from collections import deque
from dataclasses import replace

from analyzer.conformance.language import markers
from analyzer.core.patterns import Fit, FramePattern, Pattern
from analyzer.devices.settings import Settings
from dissectors import Frame
from dissectors.streams import Item, ModbusMessage, Reassembler

#: How many unrelated frames may be on their way through the unit at once.
IN_FLIGHT = 256
#: For how many seconds a marker that was given up may still turn up.
OVERDUE_SECONDS = 5.0
#: An adapter's status frame. Nobody says whether it sends one only on request.
STATUS = Pattern.parse("AA 55 04 ??*16 sum")


class OtherTraffic:
    """`tolerated` is False for none, the IDs to ignore, or True for every ID that is not the scenario's."""

    def __init__(self, tolerated: bool | tuple[str, ...]) -> None:
        self.tolerated = tolerated
        #: IDs known to belong to other nodes.
        self.ids = set(tolerated) if isinstance(tolerated, tuple) else set()
        self.seen = 0
        self._own_ids: set[str] = set()
        self._written = b""
        self._echoes: deque[list[Pattern]] = deque(maxlen=IN_FLIGHT)
        self._reassembler = Reassembler()
        #: Whether status frames are passed over.
        self.ignores_status = False
        self._overdue: list[tuple[float, Pattern | FramePattern]] = []

    def begin(self, own_ids: set[str]) -> None:
        self._own_ids, self.seen = own_ids, 0

    def wrote(self, data: bytes) -> None:
        self._written = (self._written + data)[-4096:]

    def is_other(self, frame: Frame) -> bool:
        if frame.id_text in self.ids:
            return True
        ours = frame.id_text in self._own_ids or frame.id == markers.MARKER_ID
        made_of_our_bytes = len(frame.data) >= 2 and frame.data.strip(b"\0") and frame.data in self._written
        return self.tolerated is True and not ours and not made_of_our_bytes

    def expect_late(self, marker: markers.Marker) -> None:
        """Pass over this marker, which got no answer in time, if it still comes."""
        self._overdue += [(time.monotonic() + OVERDUE_SECONDS, form) for form in marker.forms]

    def _late_forms(self) -> list[Pattern | FramePattern]:
        self._overdue = [(end, form) for end, form in self._overdue if end > time.monotonic()]
        return [form for _, form in self._overdue]

    def is_ignored(self, frame: Frame) -> bool:
        late = (form for form in self._late_forms() if isinstance(form, FramePattern))
        return self.is_other(frame) or any(form.matches(frame) for form in late)

    def note_received(self, frame: Frame, settings: Settings) -> None:
        """Note that the unit may now hand this unrelated frame to the host."""
        self.seen += 1
        frames = [frame]
        if settings.mode == "modbus":
            values = [event.value for event in self._reassembler.feed(frame) if isinstance(event, Item)]
            frames = [replace(frame, data=b"\0" + v.pdu) for v in values if isinstance(v, ModbusMessage)]
            if len(frame.data) == 1:
                frames.append(frame)
        self._echoes.extend(markers.host_forms(settings, each) for each in frames)

    def echo(self, data: bytes | bytearray) -> tuple[Fit, int]:
        """Whether `data` starts with something that is to be passed over, and the length of that."""
        best = Fit.NO
        own = [form for form in self._late_forms() if isinstance(form, Pattern)]
        own += [STATUS] if self.ignores_status else []
        for form in (form for forms in (*reversed(self._echoes), own) for form in forms):
            if not (data[0] ^ form.values[0]) & form.masks[0] and (fit := form.fit(data)) is not Fit.NO:
                if fit is Fit.YES:
                    return fit, len(form)
                best = fit
        return best, 0

    def forget(self) -> None:
        self._echoes.clear()
