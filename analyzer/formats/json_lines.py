"""Reads back what ``decode --format jsonl`` and ``convert`` write."""

import json
import re
from collections.abc import Iterable

from analyzer.core.entries import BUS, SERIAL, BusFrame, Chunk, Entry, Note, Problem
from analyzer.formats.lines import matching
from analyzer.formats.pasted_hex import hex_bytes
from analyzer.formats.stencil_lines import StencilLines
from analyzer.formats.stencils import Fields, Notation
from analyzer.formats.tables import checked, direction, integer, number, truth
from dissectors import Frame
from dissectors.frame import FLAG_NAMES

_OWN_KEYS = re.compile(r'\{(?=.*"kind"\s*:)(?=.*"direction"\s*:)(?=.*"framing"\s*:)')
#: A frame as canproof writes it, with no signals.
_FRAME = re.compile(
    r'\{"time":(?:null|(?P<time>[\d.]+)),.*"kind":"frame",.*"offset":(?:null|(?P<offset>\d+)),"id":(?P<id>\d+),'
    r'.*"data":"(?P<data>\w*)","frame":"(?P<text>[\w#]+)"\}'
)


class _Cells(dict[str, str]):
    """An object's values as text, since a data frame library writes 8 back as 8.0."""

    def __missing__(self, key: str) -> str:
        raise ValueError(f'"{key}" is missing')


def _frame(cells: _Cells) -> Frame:
    flags = {name: truth(cells[name]) for name in FLAG_NAMES}
    length, data = integer(cells["length"]), hex_bytes(cells["data"])
    return checked(Frame(integer(cells["id"]), data, remote_length=length * flags["remote"], **flags), length)


class CanproofJsonLines(StencilLines):
    """``{"time":0.1,"channel":"can0","direction":"rx","kind":"frame","framing":null,"id":291,...}``"""

    name = "canproof-jsonl"
    notation = Notation(id_base=10)

    @classmethod
    def claims(cls, lines: list[str]) -> int:
        return matching(_OWN_KEYS, lines)

    def fields(self, line: str) -> Fields | None:
        if (found := _FRAME.fullmatch(line)) is None:
            return None
        time, offset = ([found.span(name)] if found[name] else [] for name in ("time", "offset"))
        return Fields([found.span("data")], found.span("id"), time, offset, [found.span("text")])

    def significant(self, piece: bytes) -> bytes:
        """A number with a leading zero is not JSON, so its line must not fit a stencil."""
        return re.sub(rb":0(?=\d)", b":?", piece)

    def read(self, line: str) -> Iterable[Entry]:
        try:
            record = json.loads(line)
            cells = _Cells({key: str(value).strip() for key, value in record.items() if value is not None})
        except (ValueError, RecursionError, AttributeError):
            raise ValueError("not a JSON object") from None
        time = number(cells["time"]) if "time" in cells else None
        kind, channel, sent = (
            cells["kind"].lower(),
            cells.get("channel", ""),
            direction(cells.get("direction", "")),
        )
        if kind == "frame":
            return [BusFrame(time, _frame(cells), sent, channel or BUS)]
        if kind == "note":
            details = record.get("details")
            return [Note(time, cells["event"], details if isinstance(details, dict) else {})]
        if kind == "fault":
            return [Problem(cells["cause"], cells["meaning"], time, sent, channel)]
        if cells.get("framing") == "modbus-segments":  # it is made of frames that are in the file too
            return []
        if "raw" not in cells:
            raise ValueError(f"a record of the kind {kind[:20]!r} without raw bytes")
        return [Chunk(time, hex_bytes(cells["raw"]), sent, channel or SERIAL)]
