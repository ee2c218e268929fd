"""Transparent mode with the ID inside the data."""

from dissectors.frame import Frame


def encode_transparent_id(frame: Frame, *, id_offset: int, id_length: int) -> bytes:
    """Data shorter than the offset is simply followed by the ID."""
    return frame.data[:id_offset] + frame.id.to_bytes(4, "big")[-id_length:] + frame.data[id_offset:]
