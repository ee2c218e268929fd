"""The two ports of a unit, each behind one small interface. A port that does not work raises BenchError."""

from analyzer.links.base import CAN, HOST
from analyzer.links.bus import BusSettings, CanLink, open_can
from analyzer.links.host import HostLink, open_host

__all__ = ["CAN", "HOST", "BusSettings", "CanLink", "HostLink", "open_can", "open_host"]
