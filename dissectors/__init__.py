"""Bytes to meaning and back, with no I/O and no clock. docs/api.md lists the public names."""

from dissectors.frame import Frame

__all__ = ["Frame"]
