"""Opens the host side by its name or URL."""

from analyzer.links.base import HostLink
from analyzer.links.network import TcpLink, TcpListenLink, UdpLink
from analyzer.links.serial_port import SerialLink

__all__ = ["HostLink", "open_host"]


def open_host(url: str, *, baud: int = 115_200, parity: str = "none", stop_bits: int = 1) -> HostLink:
    """Open a pyserial name or URL, or ``tcp://``, ``tcp-listen://`` or ``udp://`` HOST:PORT."""
    match url.partition("://")[0].lower() if "://" in url else "":
        case "tcp" | "socket":  # pyserial's own socket:// reads a byte at a time and delays small writes
            return TcpLink(url)
        case "tcp-listen":
            return TcpListenLink(url)
        case "udp":
            return UdpLink(url)
    return SerialLink(url, baud=baud, parity=parity, stop_bits=stop_bits)
