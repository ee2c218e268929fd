"""The two ports of a unit, each behind one small interface. A port that does not work raises BenchError."""

from analyzer.links.bus import CanLink, open_can
from analyzer.links.host import HostLink, open_host

__all__ = ["CanLink", "HostLink", "open_can", "open_host"]
