"""A scenario's own sockets to a CAN315, beside or in place of the host port."""

from analyzer.conformance.bench.wire import Wire
from analyzer.core.patterns import Fit, Pattern, show
from analyzer.errors import BenchError
from analyzer.links import HostLink, open_host
from analyzer.links.network import TcpListenLink, segments_received


class Peer:
    """On UDP an expectation is one whole datagram; on TCP it is the next bytes."""

    def __init__(self, name: str, url: str, wire: Wire) -> None:
        self._name, self._wire = name, wire
        self._datagrams = url.startswith("udp://")
        self._received: list[bytes] = []
        self._link: HostLink | None = None
        wire.remark(f"{name} opens {url}")
        try:
            self._link = open_host(url)
        except BenchError:
            if not url.startswith("tcp://"):
                raise
            wire.remark(f"{name} is refused")

    @property
    def connected(self) -> bool:
        return self._link.connected if isinstance(self._link, TcpListenLink) else self._link is not None

    @property
    def segments_received(self) -> int | None:
        return segments_received(self._link) if self._link else None

    @property
    def unread(self) -> bytes:
        return b"".join(self._received[:1] if self._datagrams else self._received)

    def poll(self) -> bool:
        """Take in what has arrived, and say whether anything is unread."""
        try:
            while self._link and (data := self._link.read(0)):
                self._wire.remark(f"{self._name} received {show(data)}")
                self._received.append(data)
        except BenchError:
            self._wire.remark(f"the unit closed {self._name}")
            self.close()
        return bool(self._received)

    def send(self, data: bytes) -> None:
        self._wire.remark(f"{self._name} sent {show(data)}")
        self._wire.last_sent = data
        try:
            if self._link:
                self._link.write(data)
        except BenchError:
            self.close()

    def take(self, pattern: Pattern) -> Fit:
        data = self.unread
        fit = pattern.fit(data)
        if self._datagrams and data and len(data) != len(pattern):
            return Fit.NO
        if fit is Fit.YES:
            self._received = (
                self._received[1:] if self._datagrams else [data[len(pattern) :]] * (len(data) > len(pattern))
            )
        return fit

    def close(self) -> None:
        if self._link:
            self._link.close()
            self._link = None
