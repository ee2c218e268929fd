"""Frames as a Parquet table, for DuckDB, Spark and pandas."""

from collections.abc import Iterable
from typing import Any, BinaryIO

import numpy as np

from analyzer.core.entries import FrameBatch
from analyzer.errors import InputError
from dissectors.frame import FLAG_NAMES

try:
    import pyarrow as pa
    import pyarrow.parquet as pq
except ImportError:
    raise InputError("Parquet needs pyarrow: pip install 'canproof[parquet]'") from None

FORMAT_VERSION = 1
_ROW_GROUP = 1 << 18
SCHEMA = pa.schema(
    [
        ("time", pa.float64()),
        ("channel", pa.string()),
        ("direction", pa.string()),
        ("id", pa.int32()),  # signed, as Spark has no other kind; an ID has 29 bits
        *((name, pa.bool_()) for name in FLAG_NAMES),
        ("length", pa.int8()),
        ("data", pa.binary()),
    ],
    metadata={"canproof": str(FORMAT_VERSION)},
)


def _columns(batch: FrameBatch) -> Any:
    counts = batch.data_length
    octets = batch.data[np.arange(batch.data.shape[1]) < counts[:, None]]
    ends = np.concatenate([[0], counts.cumsum(dtype=np.int64)]).astype(np.int32)
    columns = [
        pa.array(np.ascontiguousarray(batch.time), from_pandas=True),
        pa.array(batch.channels, pa.string()).take(np.ascontiguousarray(batch.channel)),
        pa.array(["rx", "tx", None], pa.string()).take(batch.sent % 3),
        pa.array(batch.id.astype(np.int32)),
        *(pa.array(getattr(batch, name)) for name in FLAG_NAMES),
        pa.array(batch.length.astype(np.int8)),
        pa.Array.from_buffers(pa.binary(), len(batch), [None, pa.py_buffer(ends), pa.py_buffer(octets)]),
    ]
    return pa.record_batch(columns, schema=SCHEMA)


def write_parquet(batches: Iterable[FrameBatch], file: BinaryIO) -> None:
    with pq.ParquetWriter(file, SCHEMA, compression="zstd") as writer:
        held, rows = [], 0
        for batch in batches:
            held.append(_columns(batch))
            rows += len(batch)
            if rows >= _ROW_GROUP:
                writer.write_table(pa.Table.from_batches(held, SCHEMA))
                held, rows = [], 0
        if held:
            writer.write_table(pa.Table.from_batches(held, SCHEMA))
