"""The names of the two sides, and the interface of the host side."""

from abc import ABC, abstractmethod
from typing import Self

from analyzer.core.entries import GAP, Note
from analyzer.errors import BenchError, reason

HOST, CAN = "host", "can"


def loss_note(side: str, what: str) -> Note:
    """The note that this computer, and not the unit, lost some of what came from `side`."""
    return Note(None, "problem", {"cause": GAP, "detail": what, "channel": side, "sent": False})


class Closing(ABC):
    """Something that a ``with`` block closes."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class HostLink(Closing):
    """One thread may read while another writes."""

    url: str

    @abstractmethod
    def read(self, timeout: float) -> bytes:
        """Whatever has arrived, as soon as anything has; empty after `timeout` seconds."""

    @abstractmethod
    def write(self, data: bytes) -> None: ...

    def set_line(self, *, baud: int = 115_200, parity: str = "none", stop_bits: int = 1) -> None:
        """Change a serial port's parameters. Network links have none."""

    def overran(self) -> bool:
        """Whether the system has dropped received bytes since the last call, where it tells."""
        return False

    def interrupt(self) -> None:
        """Before `close`: end another thread's read early, where the link can."""

    def _lost(self, error: Exception, advice: str = "") -> BenchError:
        return BenchError(f"{self.url} stopped working: {reason(error)}{advice}")
