"""Stream decoders that take runs of good frames with NumPy and judge the rest one position at a time."""

from dissectors.streams.bulk.columns import FrameColumns
from dissectors.streams.bulk.engine import BulkDecoder, Harvest
from dissectors.streams.bulk.standard import BulkStandardDecoder
from dissectors.streams.bulk.usbcan import BulkUsbCanDecoder

__all__ = ["BulkDecoder", "FrameColumns", "Harvest", "bulk_decoder"]


def bulk_decoder(framing: str) -> BulkDecoder | None:
    """A new bulk decoder, or None if the framing has none."""
    if framing in ("usbcan", "usbcan-variable", "usbcan-fixed"):
        return BulkUsbCanDecoder(variable=framing != "usbcan-fixed", fixed=framing != "usbcan-variable")
    if framing in ("standard", "standard-fd"):
        return BulkStandardDecoder(fd=framing == "standard-fd")
    return None
