"""Stream decoders that take runs of good frames with NumPy and judge the rest one position at a time.

They are optional short cuts for the framings that fill large files. They stand apart from those framings' modules
because importing NumPy is slow, and they take their offsets, widths and masks from the layers there.
"""

from dissectors.framings import Framing
from dissectors.framings.base import DataFraming
from dissectors.framings.standard import Records
from dissectors.framings.usbcan import UsbCan
from dissectors.scanner import Decoder
from dissectors.streams.bulk.columns import FrameColumns
from dissectors.streams.bulk.data import data_decoder
from dissectors.streams.bulk.engine import BulkDecoder, Harvest
from dissectors.streams.bulk.standard import BulkStandardDecoder
from dissectors.streams.bulk.usbcan import BulkUsbCanDecoder

__all__ = ["BulkDecoder", "FrameColumns", "Harvest", "fastest_decoder"]


def fastest_decoder(framing: Framing, frames_only: bool = False) -> Decoder:
    """A new bulk decoder, or the plain one if the framing has none. `data.py` says what `frames_only` allows."""
    if frames_only and isinstance(framing, DataFraming) and not framing.unknown:
        return data_decoder(framing) or framing.decoder()
    if isinstance(framing, UsbCan):
        return BulkUsbCanDecoder(framing)
    return BulkStandardDecoder(framing) if isinstance(framing, Records) else framing.decoder()
