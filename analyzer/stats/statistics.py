"""Works out a capture's totals, IDs, bus load and faults in one pass, with bounded memory.

Frames come in NumPy batches. `per_id` keeps a row for each ID, and `timeline` keeps sums in bins of time.
"""

from collections import Counter
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from analyzer.core.entries import FrameBatch, Note, Problem, single_value
from analyzer.decode.records import Block, Record
from analyzer.stats.per_id import IdRow, PerId
from analyzer.stats.timeline import Timeline, bits_of_runs
from dissectors.frame import format_id
from dissectors.framings.usbcan import ADAPTER_BITRATES
from dissectors.streams import Command, Fault
from dissectors.streams.bulk.arrays import Array

FORMAT_VERSION = 1
#: How many channels get a bus load and a line in the plots.
MAX_CHANNELS = 16
#: The peak load is that of the busiest window of at least this many seconds.
PEAK_WINDOW = 0.1
ASSUMED_BITRATE, ASSUMED_DATA_BITRATE = 500_000, 2_000_000
#: The most bins in a plot, and the seconds in a bin until there are too many.
_PLOT_BINS, _FIRST_WIDTH = 300, 0.001
_FLAGS = ("extended", "remote", "fd", "brs", "error")
_SETTINGS_COMMANDS = (0x02, 0x12)


class Statistics:
    """Give it a file's blocks in order, then ask for the `report`."""

    def __init__(self, bitrate: int | None = None, data_bitrate: int | None = None) -> None:
        self._given = {"bitrate": bitrate, "data_bitrate": data_bitrate}
        self._stated: dict[str, set[int]] = {"bitrate": set(), "data_bitrate": set()}
        self._totals: Counter[str] = Counter()
        self._faults: Counter[str] = Counter()
        self._fault_bytes: Counter[str] = Counter()
        self._framings: dict[str, None] = {}
        self._ids = PerId()
        self._first, self._last = inf, -inf
        #: For each channel: frames, then the four sums of `frame_bits`.
        self._traffic: dict[str, Timeline] = {}
        #: Frames, other records and faults: over time, and over byte offsets for a file with no times.
        self._by_time, self._by_offset = Timeline(3, _FIRST_WIDTH), Timeline(3, 1)

    def add(self, block: Block) -> None:
        if block.records:
            self._records(block.records)
        if (batch := block.batch) is not None and batch.framing:
            self._framings[batch.framing] = None
            if batch.offset is not None and np.isnan(batch.time[0]):
                step = max(1, len(batch) // 256)
                starts = np.arange(0, len(batch), step)
                self._count(self._by_offset, 0, batch.offset[::step], np.diff(starts, append=len(batch)))
        in_any_order = batch is not None and np.isnan(batch.time[0])
        for part in (Block([], batch), Block(block.records)) if in_any_order else (block,):
            if (frames := part.frames()) is not None:
                self._frames(frames)

    def add_packets(self, count: int) -> None:
        """Count data packets whose frames came in batches."""
        self._totals["kind data"] += count

    def _records(self, records: list[Record]) -> None:
        places: dict[tuple[bool, int], list[float]] = {}
        for record in records:
            value, kind = record.value, record.kind
            self._totals["kind " + kind] += 1
            self._framings[record.framing] = None
            if isinstance(value, Fault | Problem):
                self._faults[str(value.cause)] += 1
                self._fault_bytes[str(value.cause)] += value.length if isinstance(value, Fault) else 0
            elif isinstance(value, Command) and value.code in _SETTINGS_COMMANDS:
                self.state({"bitrate": ADAPTER_BITRATES.get(value.body[0])})
            elif isinstance(value, Note):
                self.state(value.details.get("settings"))
                continue
            series = 0 if record.frames else 2 if kind == "fault" else 1
            if record.time is not None and series:
                places.setdefault((True, series), []).append(record.time)
            elif record.time is None and record.offset is not None:
                places.setdefault((False, series), []).append(record.offset)
        for (timed, series), where in places.items():
            self._count(self._by_time if timed else self._by_offset, series, np.array(where), 1)
            if timed:
                self._first, self._last = min(self._first, *where), max(self._last, *where)

    def state(self, settings: object) -> None:
        """Note the bit rates in a unit's settings."""
        for key, stated in self._stated.items():
            if isinstance(settings, dict) and type(settings.get(key)) is int and settings[key] > 0:
                stated.add(settings[key])

    @staticmethod
    def _count(timeline: Timeline, series: int, places: Array, counts: Array | int) -> None:
        values = np.zeros((3, len(places)))
        values[series] = counts
        timeline.add(places, values)

    def _frames(self, batch: FrameBatch) -> None:
        unknown = np.isnan(batch.time[:1] if batch.time.strides == (0,) else batch.time)
        timed = not unknown.any()
        if not timed and not unknown.all():
            self._frames(batch.select(unknown))
            self._frames(batch.select(~unknown))
            return
        totals, sent = self._totals, single_value(batch.sent)
        totals["frames"] += len(batch)
        totals["data_bytes"] += int(batch.data_length.sum(dtype=np.uint32))
        for name in _FLAGS:
            totals[name] += int(np.count_nonzero(getattr(batch, name)))
        for name, code in (("tx", 1), ("rx", 0)):
            if sent is None or sent == code:
                totals[name] += int(np.count_nonzero(batch.sent == code)) if sent is None else len(batch)
        self._ids.add(batch, timed)
        if timed:
            self._first, self._last = min(self._first, batch.time.min()), max(self._last, batch.time.max())
            self._count_runs(replace(batch, data=batch.data[:, :0]))  # which spares copying the data

    def _count_runs(self, batch: FrameBatch) -> None:
        """Add the frames to the timeline of all channels, and to that of their own if it has one."""
        rest = np.ones(len(batch.channels), bool)
        for number, name in enumerate(batch.channels):
            if name in self._traffic or len(self._traffic) < MAX_CHANNELS:
                rest[number] = False
                if part := batch if len(batch.channels) == 1 else batch.select(batch.channel == number):
                    self._load(self._traffic.setdefault(name, Timeline(5, _FIRST_WIDTH)), part)
        if rest.any() and len(times := batch.time[rest.take(batch.channel)]):
            self._count(self._by_time, 0, times, 1)

    def _load(self, timeline: Timeline, batch: FrameBatch) -> None:
        starts = timeline.runs(batch.time)
        times, counts = batch.time.take(starts), np.diff(starts, append=len(batch))
        self._count(self._by_time, 0, times, counts)
        timeline.add(times, np.vstack([counts, bits_of_runs(batch, starts)]))

    def _rate(self, key: str, assumed: int) -> tuple[int, str]:
        if given := self._given[key]:
            return given, "given"
        stated = self._stated[key]
        return (next(iter(stated)), "file") if len(stated) == 1 else (assumed, "assumed")

    def _bus_load(self, channel: str, timeline: Timeline, duration: float) -> dict[str, Any]:
        bitrate, source = self._rate("bitrate", ASSUMED_BITRATE)
        data_bitrate, _ = self._rate("data_bitrate", ASSUMED_DATA_BITRATE)

        def busy(first_row: int) -> Array:
            seconds: Array = timeline.sums[first_row] / bitrate + timeline.sums[first_row + 1] / data_bitrate
            return seconds

        span = max(1, round(min(PEAK_WINDOW, duration) / timeline.width))
        peak = np.convolve(busy(1), np.ones(span)).max() / (span * timeline.width)
        load = {
            "channel": channel,
            "bitrate": bitrate,
            "data_bitrate": data_bitrate if timeline.sums[2].any() else None,
            "bitrate_source": source,
            "bits_per_second": round(float(timeline.sums[1:3].sum()) / duration, 1),
            "percent": round(100 * float(busy(1).sum()) / duration, 3),
            "percent_with_most_stuffing": round(100 * float(busy(3).sum()) / duration, 3),
            "peak_percent": round(100 * float(peak), 3),
            "peak_window": round(span * timeline.width, 6),
        }
        _shorten(timeline)
        percent = (100 * busy(1) / timeline.width).round(3).tolist()
        return load | {"timeline": _axis(timeline) | {"percent": percent}}

    def report(self, most_ids: int | None = None) -> dict[str, Any]:
        """What ``stats --json`` writes, but for the names of the file and its format. Call it once."""
        totals, (ids, id_rows) = self._totals, self._ids.counts()
        timed = self._first <= self._last
        duration = round(float(self._last - self._first), 6) if timed else None
        timeline = self._by_time if timed else self._by_offset
        _shorten(timeline)
        series = dict(zip(("frames", "other", "faults"), timeline.sums.astype(int).tolist(), strict=True))
        return {
            "framings": [name for name in self._framings if name],
            "frames": totals["frames"],
            "totals": {
                **{name: totals[name] for name in ("frames", "data_bytes", *_FLAGS, "tx", "rx")},
                "ids": ids,
                "id_rows": id_rows,
                "frames_of_unlisted_ids": self._ids.unlisted - totals["error"],
                **{kind: totals["kind " + kind] for kind in ("command", "data", "modbus", "at")},
                "faults": self._faults.total(),
            },
            "start": round(float(self._first), 6) if timed else None,
            "duration": duration,
            "frames_per_second": round(totals["frames"] / duration, 3) if duration else None,
            "bus_load": [self._bus_load(*each, duration) for each in self._traffic.items() if duration],
            "faults": {
                cause: {"count": count, "bytes": self._fault_bytes[cause]}
                for cause, count in self._faults.most_common()
            },
            "ids": [_id_report(row) for row in self._ids.rows(most_ids)],
            "timeline": {"axis": "time" if timed else "offset", **_axis(timeline), **series},
        }


def _axis(timeline: Timeline) -> dict[str, Any]:
    return {"start": round(timeline.start, 6), "step": timeline.width}


def _shorten(timeline: Timeline) -> None:
    while timeline.sums.shape[1] > _PLOT_BINS:
        timeline.coarsen()


def _id_report(row: IdRow) -> dict[str, Any]:
    return {
        **vars(row),
        "id_text": format_id(row.id, row.extended),
        "changing_bytes": [number for number, bits in enumerate(row.changing_bits) if bits],
        "changing_bits": row.changing_bits.hex().upper(),
    }
