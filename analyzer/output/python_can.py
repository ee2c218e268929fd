"""python-can's CSV: ``1700000000.000000,0x123,0,0,0,2,ESI=``, with the data in base64."""

from base64 import b64encode
from collections.abc import Iterable
from typing import BinaryIO

import numpy as np

from analyzer.core.entries import FrameBatch, Notify
from analyzer.output import cells
from dissectors.streams.bulk.arrays import Array

HEADER = b"timestamp,arbitration_id,extended,remote,error,dlc,data\n"


def _base64(batch: FrameBatch) -> Array:
    """Rows of a multiple of three bytes are encoded together, and each is then cut to its length."""
    padded = np.pad(batch.data, ((0, 0), (0, -batch.data.shape[1] % 3)))
    text = np.frombuffer(b64encode(padded.tobytes()), np.uint8).reshape(len(batch), -1)
    lengths, columns = batch.data_length.astype(np.intp)[:, None], np.arange(text.shape[1])
    cut: Array = np.where(columns < -(-lengths * 4 // 3), text, ord("=")) * (columns < -(-lengths // 3) * 4)
    return cut


def write_python_can_csv(batches: Iterable[FrameBatch], file: BinaryIO, notify: Notify) -> None:
    file.write(HEADER)
    has_fd = False
    for batch in batches:
        has_fd |= bool(batch.fd.any())
        micros = cells.microseconds(np.nan_to_num(batch.time))
        line = [
            cells.chosen(np.sign(micros) + 1, lambda sign: "" if sign else "-"),
            *cells.seconds(np.abs(micros)),
            b",0x",
            cells.bare_identifiers(batch)[0],
            cells.Shapes(batch).text(lambda f: f",{f.extended:d},{f.remote:d},{f.error:d},{f.length},"),
            _base64(batch),
            b"\n",
        ]
        file.write(cells.text_of(cells.joined(len(batch), line)))
    if has_fd:
        notify("python-can's CSV has no column for the CAN FD flags, so they are not kept")
