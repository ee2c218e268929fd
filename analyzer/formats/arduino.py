"""What the receive examples of two Arduino libraries print: a line with the ID, and then one with the data."""

import re
from collections.abc import Iterable

from analyzer.core.entries import FILE_CUT, UNREADABLE, BusFrame, Entry, Notify, Problem
from analyzer.formats.clock import STAMP, undated
from analyzer.formats.frame_fields import data_of
from analyzer.formats.frame_log import FrameLog, logged_frame
from analyzer.formats.lines import Text, matching

#: The serial monitor may put a time before each line.
_STAMPED = re.compile(rf"(?:(?P<stamp>{STAMP}) ->\s*)?(?P<rest>.*)")
_HEADING = re.compile(
    rf"(?:{STAMP} ->\s*)?(?:get data from ID: *|received (?P<extended>extended )?(?P<remote>RTR )?packet with id )"
    r"0x(?P<id>[0-9a-f]{1,8})(?: and (?:requested )?length (?P<length>\d))?$",
    re.IGNORECASE,
)


class ArduinoExample(FrameLog):
    """``Get data from ID: 0x2A4`` (Seeed) or ``Received packet with id 0x2A4 and length 2``, and then ``7F 2``"""

    name = "arduino-example"
    #: The heading whose data has not come yet, and its time.
    _open: tuple[re.Match[str], float | None] | None = None

    def __init__(self, text: Text, notify: Notify) -> None:
        super().__init__(text, notify)
        self.time_of_day = undated(text.head)

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        return min(len(lines), 3 * matching(_HEADING, lines))

    def read(self, line: str) -> Iterable[Entry]:
        parts = _STAMPED.match(line)
        assert parts
        if found := _HEADING.match(line):
            time = self.clock.seconds(parts["stamp"]) if parts["stamp"] else None
            done, self._open = self.pause(None), (found, time)
            return done
        if not parts["rest"].strip("-"):
            return self.pause(None)
        if self._open is None:
            raise ValueError("no line with an ID comes before it")
        data = data_of([word.zfill(2) for word in parts["rest"].split()], 16)
        self.warn_if_cut(data)
        return [self._frame(data)]

    def _frame(self, data: bytes) -> BusFrame:
        assert self._open
        (found, time), self._open = self._open, None
        length = int(found["length"] or len(data))
        frame = logged_frame(
            int(found["id"], 16), length, data, extended=bool(found["extended"]), remote=bool(found["remote"])
        )
        return BusFrame(time, frame, False)

    def pause(self, line: str | None) -> list[Entry]:
        """A heading with nothing under it is a frame with no data, unless its data is what could not be read."""
        if line is not None or self._open is None:
            self._open = None
            return []
        try:
            return [self._frame(b"")]
        except ValueError as error:
            return [
                Problem(FILE_CUT if self.text.unterminated else UNREADABLE, str(error), line=self.text.number)
            ]
