"""Reading captures and logs from Python. docs/offline.md describes these names."""

from analyzer.core.entries import BusFrame, Chunk, FrameBatch, Note, Problem
from analyzer.decode.log import Log, read_batches, read_frames, read_records
from analyzer.decode.records import Record

__all__ = [
    "BusFrame",
    "Chunk",
    "FrameBatch",
    "Log",
    "Note",
    "Problem",
    "Record",
    "read_batches",
    "read_frames",
    "read_records",
]
